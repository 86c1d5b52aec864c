"""`estimate` and `convert`, with the arguments that pandapower's users know."""

import inspect
from typing import Any

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.analysis import single
from jaxcse.errors import InputError, listing
from jaxcse.estimation import estimator
from jaxcse.grid.network import Network
from jaxcse.measurements.scan import Measurements
from jaxcse.pandapower.constraints import Constraints, ZeroInjection
from jaxcse.pandapower.model import Model, blank_results
from jaxcse.pandapower.readings import read_table, to_scan
from jaxcse.pandapower.results import Fusing, reporting_bus, result_tables, stored_voltages
from jaxcse.pandapower.slacks import warn_of_refuted_angles
from jaxcse.pandapower.tables import Net, check_is_net

_ALGORITHMS = ("wls", "wls_with_zero_constraint")
_STARTS = ("flat", "slack", "results")


class Outcome(dict[str, Any]):
    """pandapower's `success`, `num_iterations` and `objective_function_value`, and jaxcse's whole
    `estimate`. It is true if the estimate converged."""

    def __bool__(self) -> bool:
        return self["success"]


def estimate(
    net: Net,
    algorithm: str = "wls",
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 50,
    zero_injection: ZeroInjection = "aux_bus",
    fuse_buses_with_bb_switch: Fusing = "all",
    debug_mode: bool = False,
    *,
    throw: bool = True,
    **options: Any,
) -> Outcome:
    """Estimate from `net.measurement`, and fill `net.res_bus_est` and the other `res_*_est` tables.

    Signs and units are pandapower's, and nothing else in the net changes. After any failure the
    tables hold NaN. A failure raises, unless `throw` is false and the input is well formed.

    Args:
        algorithm: "wls" or "wls_with_zero_constraint". Both hold zero injections exactly.
        init: "flat" and "slack" take jaxcse's own start; "results" starts from `net.res_bus`.
        zero_injection: "aux_bus", "no_inj_bus", "zero_pwr_bus", "auto", None, or bus labels.
        fuse_buses_with_bb_switch: The buses whose group, joined by closed switches, reports its
            power in one row of `res_bus_est`: "all", None, or labels. Voltages are not affected.
        debug_mode: Has no effect; the objective is always reported.
        options: Those of `jaxcse.Estimator`.
    """
    check_is_net(net)
    blank_results(net)
    options = {"tolerance": tolerance, "max_iterations": maximum_iterations, **options}
    _check_arguments(algorithm, init, options)
    buses = {
        "zero_injection": zero_injection,
        "fuse_buses_with_bb_switch": fuse_buses_with_bb_switch,
    }
    refuse_traced("Estimating a pandapower net", **buses, **options)

    model = Model(net)
    reporter = reporting_bus(model, fuse_buses_with_bb_switch)
    network, scan, zero = _pose(net, model, zero_injection, options.get("reference", "auto"))
    options["zero_injection"] = [network.bus_ids[k] for k in np.flatnonzero(zero)]
    start = stored_voltages(net, model) if init == "results" else None
    warn_of_refuted_angles(model, network, scan, options)
    found = single.estimate(network, scan, start=start, throw=throw, **options)
    if found.converged:
        net.update(result_tables(model, found, reporter))
    return Outcome(
        success=bool(found.converged),
        num_iterations=int(found.iterations),
        objective_function_value=float(found.objective),
        estimate=found,
    )


def convert(net: Net, *, zero_injection: ZeroInjection = "aux_bus") -> tuple[Network, Measurements]:
    """The network and the scan on which a `jaxcse.Estimator` gives the voltages of `estimate`.

    The first `len(net.bus)` buses are the net's, in its order. The scan is in per unit and
    radians, with injections positive for generation. `scan.layout.line` is each row's label in
    `net.measurement`, or -1 for an exact row that holds a slack's angle or an xward's source.
    """
    refuse_traced("Converting a pandapower net", zero_injection=zero_injection)
    network, scan, zero = _pose(net, Model(net), zero_injection, "auto")
    busy = (np.asarray(network.load) != 0) | np.isin(
        np.arange(network.n_buses), network.topology.generator_bus
    )
    if clash := [network.bus_ids[k] for k in np.flatnonzero(zero & busy)]:
        raise InputError(
            f"zero_injection: bus {listing(clash)} has a load or a generator, so a Network cannot "
            "mark it as a zero injection. Take them out of service first."
        )
    return network, scan


def _pose(
    net: Net, model: Model, zero_injection: ZeroInjection, reference: str
) -> tuple[Network, Measurements, np.ndarray]:
    readings = read_table(net, model)
    constraints = Constraints(model, readings)
    zero = constraints.zero_injections(zero_injection)
    constraints.warn_of_partial_sums(zero)
    readings = [*readings, *constraints.ward_sources(zero), *constraints.slack_angles(reference)]
    network = model.with_topology(may_inject=~zero)
    return network, to_scan(network, readings), zero


def _check_arguments(algorithm: str, init: str, options: dict[str, Any]) -> None:
    if algorithm not in _ALGORITHMS:
        raise InputError(
            f"algorithm must be {' or '.join(_ALGORITHMS)}, not {algorithm!r}. For an estimate "
            'that resists bad data, pass loss="huber".'
        )
    if not isinstance(init, str) or init not in _STARTS:
        raise InputError(f"init must be one of {', '.join(_STARTS)}, not {init!r}.")
    if not options.pop("calculate_voltage_angles", True):
        raise InputError("calculate_voltage_angles cannot be false: phase shifts always count.")
    parameters = inspect.signature(estimator.Estimator).parameters.values()
    known = [each.name for each in parameters if each.kind == each.KEYWORD_ONLY]
    if unknown := [name for name in options if name not in known]:
        raise InputError(f"There is no option {listing(unknown)}: choose from {', '.join(known)}.")
