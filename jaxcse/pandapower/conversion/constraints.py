"""What the net itself says about the state: zero injections, slack angles and extended wards."""

from collections.abc import Iterable

import numpy as np

from jaxcse.errors import InputError
from jaxcse.estimation.checks import zero_injection_buses
from jaxcse.grid.network import PQ, SLACK
from jaxcse.io.pandapower.model import Model
from jaxcse.io.pandapower.tables import CONVERTERS
from jaxcse.pandapower.conversion.readings import Reading, warn_of
from jaxcse.pandapower.conversion.slacks import warn_of_set_angles

ZeroInjection = str | Iterable[int] | None

_RULES = ("aux_bus", "no_inj_bus", "zero_pwr_bus", "auto", "none")


class Constraints:
    """All masks have one entry for each bus. A *group* is a set of fused buses, or a lone bus."""

    def __init__(self, model: Model, readings: list[Reading]) -> None:
        self.model, self.readings, self.topology = model, readings, model.network.topology
        self.injections = [r for r in readings if r.reads_injection and r.present]
        self.has_row = self._at(r for r in readings if r.reads_injection)  # Even an absent one
        self.has_element = np.array([bus in model.injectors for bus in self.topology.bus_ids])

    def zero_injections(self, rule: ZeroInjection) -> np.ndarray:
        """The buses that inject nothing, by one of pandapower's rules or by their labels."""
        model, topology = self.model, self.topology
        position = np.arange(len(topology.bus_ids))
        named, rule = position < model.n_named, "none" if rule is None else rule
        zero = ~named & ~np.isin(position, model.sources)

        if not isinstance(rule, str) and isinstance(rule, Iterable):
            zero[zero_injection_buses(topology, rule)] = True
        elif rule not in _RULES:
            raise InputError(
                f"zero_injection must be one of {', '.join(_RULES)}, or a list of buses, "
                f"not {rule!r}."
            )
        elif rule == "none":
            zero[model.stars] = False
        elif rule != "aux_bus":
            powerless = (topology.bus_type == PQ) & (np.asarray(model.network.load) == 0)
            for bus, elements in model.injectors.items():  # A converter's power is unknown
                if any(table in CONVERTERS for table, _ in elements):
                    powerless[topology.bus_position[bus]] = False
            idle = {
                "no_inj_bus": ~self.has_element,
                "zero_pwr_bus": powerless,
                "auto": ~topology.may_inject,
            }
            zero |= named & idle[rule] & ~self.has_row

        # A group injects only at its members that have an element or a row. If there are none, and
        # nothing says that the group is a zero injection, one member stands for all.
        injects = self.has_element | self.has_row
        first = np.unique(model.fused, return_index=True)[1]
        stands_for_all = np.isin(position, first) & ~self._in_group(injects | zero)
        return zero | (named & ~injects & ~stands_for_all)

    def warn_of_partial_sums(self, zero: np.ndarray) -> None:
        """Warn of the injection readings that a switch lets an unmetered neighbour absorb."""
        position = self.topology.bus_position
        for kind in ("p", "q"):
            partial = ~self._has_total(kind, zero, self.injections)
            warn_of(
                (r for r in self.injections if r.kind == kind and partial[position[r.bus]]),
                "of no effect on the voltages, because a closed switch joins the bus to one whose "
                f"injection has no {kind} reading",
            )

    def ward_sources(self, zero: np.ndarray) -> list[Reading]:
        """Exact readings for the source inside each extended ward.

        As in pandapower, the readings of the injection at the ward's bus determine the source.
        Where there are none, it gives no active power and keeps its set voltage. A reading of the
        whole xward includes the source, and so does not determine it.
        """
        model, topology, exact = self.model, self.topology, []
        setpoint = dict(
            zip(topology.generator_bus, np.asarray(model.network.setpoint), strict=True)
        )
        apart = [reading for reading in self.injections if reading.terminal != "xward"]
        settled = {"p": self._has_total("p", zero, apart), "vm": self._has_total("q", zero, apart)}
        for source in model.sources[model.live[model.sources]]:
            group = model.fused[topology.from_bus[topology.to_bus == source][0]]
            bus = topology.bus_ids[source]
            for kind, value in (("p", 0.0), ("vm", setpoint[source])):
                if not settled[kind][group]:
                    exact.append(Reading(kind, bus, value, 0.0, f"set point of {bus}"))
                settled[kind][group] = False  # One reading determines one source
        return exact

    def slack_angles(self, reference: str) -> list[Reading]:
        """Exact readings that hold the angle of every slack in an island that has several."""
        model, topology = self.model, self.topology
        slacks = np.flatnonzero(topology.bus_type == SLACK)
        slacks = slacks[np.unique(model.fused[slacks], return_index=True)[1]]
        island = model.reference[slacks]
        counts = np.ones(len(topology.bus_ids), bool)
        if reference == "slack":  # The estimator holds one of them by itself
            held = model.fused[slacks] != model.fused[island]
        else:
            on = np.asarray(model.network.in_service)
            clocks = self._at(
                r
                for r in self.readings
                if r.kind in ("va", "ia") and r.present
                if not r.branch or on[topology.branch_position[r.branch]]
            )
            counts = ~np.isin(model.reference, model.reference[clocks])
            held = (np.bincount(island)[island] > 1) & counts[slacks]
        warn_of_set_angles(model, counts)
        return [
            Reading("va", topology.bus_ids[k], np.degrees(topology.case_va[k]), 0.0, "slack angle")
            for k in slacks[held]
        ]

    def _at(self, readings: Iterable[Reading]) -> np.ndarray:
        found = np.zeros(len(self.topology.bus_ids), bool)
        found[[self.topology.bus_position[reading.bus] for reading in readings]] = True
        return found

    def _in_group(self, mask: np.ndarray) -> np.ndarray:
        """Whether the mask is true anywhere in each bus's group."""
        return np.isin(self.model.fused, self.model.fused[mask])

    def _has_total(self, kind: str, zero: np.ndarray, readings: list[Reading]) -> np.ndarray:
        """Whether the "p" or the "q" of each bus's whole group is known."""
        return ~self._in_group(~zero & ~self._at(r for r in readings if r.kind == kind))
