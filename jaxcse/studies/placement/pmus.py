"""The fewest PMUs that make a network observable, with error bars that are of use."""

import dataclasses
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from jaxcse._compile import eagerly
from jaxcse._display import summary
from jaxcse._traced import refuse_traced
from jaxcse.analysis.observability import observe
from jaxcse.errors import InputError, UnobservableError, check_type, listing, quietly
from jaxcse.estimation.checks import check_single
from jaxcse.grid.feeder import refuse_feeder
from jaxcse.grid.network import Identifier, Network
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Side, plain_layout
from jaxcse.measurements.scan import Measurements, new_scan
from jaxcse.studies.flow_plan import known_network
from jaxcse.studies.layouts import PMU_ANGLE_SIGMA, PMU_SIGMA
from jaxcse.studies.placement.coverage import Coverage, find_coverage
from jaxcse.studies.placement.error_bars import narrowed, voltage_sigmas
from jaxcse.studies.placement.search import fewest

TIME_LIMIT = 20.0  # Seconds. With the analysis and the check, 10,000 buses take under a minute
MAX_SIGMA = 0.05  # Per unit. This is as wide as a voltage's usual band, either way.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """What `place_pmus` finds.

    Attributes:
        buses: The identifiers of the buses that get a PMU, in the network's order.
        measurements: The new PMUs' polar phasors, with values of 0: a layout for `simulate`.
        lower_bound: No fewer PMUs than this would do.
    """

    buses: tuple[Identifier, ...]
    measurements: Measurements
    lower_bound: int

    @property
    def optimal(self) -> bool:
        """Whether it is proved that no fewer PMUs would do."""
        return len(self.buses) <= self.lower_bound

    def __repr__(self) -> str:
        count = f"{len(self.buses)} PMU{'s' * (len(self.buses) != 1)}"
        proof = "optimal" if self.optimal else f"at least {self.lower_bound} needed"
        return f"Placement({count}, {proof}{': bus ' * bool(self.buses)}{listing(self.buses)})"

    def _repr_html_(self) -> str:
        facts = {
            "Buses": listing(self.buses, 60) or "none",
            "Optimal": "yes" if self.optimal else f"not proved; {self.lower_bound} may do",
        }
        return summary(f"Placement of {len(self.buses)} PMU{'s' * (len(self.buses) != 1)}", facts)


def place_pmus(
    network: Network,
    *,
    zero_injection: str | Iterable[Identifier] = "auto",
    existing: Measurements | None = None,
    forbidden: Iterable[Identifier] = (),
    survive_loss: bool = False,
    time_limit: float = TIME_LIMIT,
    max_sigma: float = MAX_SIGMA,
) -> Placement:
    """The fewest PMUs that make every energised bus observable, as `observe` judges it, and any
    more that `max_sigma` takes. Each reads its bus's voltage, and the current into each branch in
    service there.

    Args:
        zero_injection: As for `Estimator`.
        existing: A scan of the meters that are there already. Absent rows do not count.
        forbidden: The identifiers of buses that cannot have a PMU.
        survive_loss: Whether the network must stay observable after the loss of any one new PMU.
        time_limit: Seconds for the search, and again for removing PMUs if `max_sigma` adds any.
            The placement then meets every demand, but may not be `optimal`.
        max_sigma: In per unit, the limit on each voltage phasor's standard deviation at the
            network's power flow, with no PMU lost. `inf` asks only for observability.

    Raises `UnobservableError` if no placement would do.

    >>> import jaxcse
    >>> jaxcse.place_pmus(jaxcse.load_network("case14"))
    Placement(3 PMUs, optimal: bus 2, 6, 9)
    """
    check_type("network", network, Network)
    refuse_feeder(network, "place_pmus", "jaxcse.observe suggests readings for a feeder.")
    given = {"network": network, "existing": existing, "forbidden": forbidden}
    limits = {"time_limit": time_limit, "max_sigma": max_sigma}
    refuse_traced("Placing PMUs", **given, survive_loss=survive_loss, **limits)
    if existing is not None:
        check_type("existing scan", existing, Measurements)
        existing.layout.check_network(network.topology)
        check_single(None, existing)
    if not isinstance(survive_loss, bool | np.bool_):
        raise InputError(f"survive_loss must be True or False, not {survive_loss!r}.")
    if not (isinstance(time_limit, Real) and time_limit >= 0):
        raise InputError(f"time_limit must be 0 seconds or more, not {time_limit!r}.")
    if not (isinstance(max_sigma, Real) and max_sigma > 0):
        raise InputError(f"max_sigma must be a positive number, or inf, not {max_sigma!r}.")
    case, allowed = known_network(network), _allowed(network, forbidden)
    if isinstance(zero_injection, Iterable) and not isinstance(zero_injection, str):
        zero_injection = list(zero_injection)  # It is read twice

    with eagerly():
        coverage = find_coverage(network, existing, zero_injection)
        _check_possible(case, coverage, allowed, survive_loss)
        search = allowed, bool(survive_loss), float(time_limit)
        chosen, bound = fewest(coverage, *search)
        if max_sigma < np.inf:
            every = pmu_scan(case, allowed)
            layout = every if existing is None else Measurements.concatenate([existing, every])
            owner = layout.layout.bus(case.topology)
            owner[: len(layout) - len(every)] = -1
            sigmas = voltage_sigmas(network, layout, owner, zero_injection)
            if sigmas(chosen).max() > max_sigma:
                _check_accurate(case, sigmas(allowed), max_sigma)
                chosen = narrowed(coverage, sigmas, max_sigma, chosen, *search)
                bound = max(bound, 1)
        pmus = pmu_scan(case, chosen)
        if chosen.any():
            whole = pmus if existing is None else Measurements.concatenate([existing, pmus])
            with quietly():
                _check_observed(observe(network, whole, zero_injection=zero_injection))
    return Placement(tuple(network.bus_ids[k] for k in np.flatnonzero(chosen)), pmus, bound)


def _allowed(network: Network, forbidden: Any) -> np.ndarray:
    if isinstance(forbidden, str) or not isinstance(forbidden, Iterable):
        raise InputError(f"forbidden must be a list of buses, not {forbidden!r}.")
    position = network.topology.bus_position
    buses = [bus.tolist() if hasattr(bus, "tolist") else bus for bus in forbidden]
    if unknown := [repr(b) for b in buses if type(b) not in (int, float, str) or b not in position]:
        raise InputError(f"forbidden: the network has no bus {listing(unknown)}.")
    return ~np.isin(np.arange(network.n_buses), [position[bus] for bus in buses])


def _check_possible(case: Network, coverage: Coverage, allowed: np.ndarray, survive: bool) -> None:
    for loses in sorted({False, survive}):
        states = np.unique(coverage.blind_spots(allowed, loses).indices)
        if buses := [case.bus_ids[k] for k in states[states < case.n_buses]]:
            raise UnobservableError(
                f"Even with a PMU at every bus that is not forbidden, bus {listing(buses, 30)} "
                f"would be unobservable{' after the loss of one' * bool(loses)}.",
                buses,
            )


def _check_accurate(case: Network, sigma: np.ndarray, max_sigma: float) -> None:
    if buses := [case.bus_ids[k] for k in np.flatnonzero(sigma > max_sigma)]:
        raise UnobservableError(
            f"Even with a PMU at every bus that is not forbidden, bus {listing(buses, 30)} would "
            f"have a standard deviation of up to {sigma.max():.2g} pu. Raise max_sigma, which is "
            f"{max_sigma:g}.",
            buses,
        )


def _check_observed(found: Any) -> None:
    if buses := found.unobservable_buses:
        raise UnobservableError(
            f"The placement sees bus {listing(buses, 30)} only through equations so weak that "
            "rounding hides it. List fewer buses in zero_injection.",
            buses,
        )


def pmu_scan(case: Network, chosen: np.ndarray) -> Measurements:
    """Each PMU's voltage, then its currents, each as a magnitude and an angle."""
    every, branch = np.arange(case.n_buses), np.flatnonzero(np.asarray(case.in_service))
    bus = np.concatenate([every, case.from_bus[branch], case.to_bus[branch]])
    side = np.repeat([Side.BUS, Side.FROM, Side.TO], [len(every), len(branch), len(branch)])
    order = np.argsort(bus, kind="stable")
    phasor = order[chosen[bus[order]]].repeat(2)
    is_angle = np.arange(len(phasor)) % 2
    kind = np.array([[Kind.VM, Kind.VA], [Kind.IM, Kind.IA]])[np.sign(side[phasor]), is_angle]
    index, partner = np.concatenate([every, branch, branch])[phasor], np.arange(len(phasor)) ^ 1
    device = [f"pmu {case.bus_ids[k]}" for k in bus[phasor]]
    layout = plain_layout(case.topology, kind, side[phasor], index, partner, device)
    return new_scan(layout, np.zeros(len(kind)), np.where(is_angle, PMU_ANGLE_SIGMA, PMU_SIGMA))
