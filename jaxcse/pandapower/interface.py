"""The functions of `pandapower.estimation`, with the arguments that its users know."""

from typing import Any

import numpy as np

from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, listing
from jaxcse.grid.network import Network
from jaxcse.io.pandapower.model import Model, blank_results
from jaxcse.io.pandapower.tables import Net, check_is_net
from jaxcse.measurements.scan import Measurements
from jaxcse.pandapower.conversion.constraints import ZeroInjection
from jaxcse.pandapower.conversion.posing import pose
from jaxcse.pandapower.conversion.results import Fusing
from jaxcse.pandapower.errors import as_user_warnings
from jaxcse.pandapower.state_estimation import RN_MAX_THRESHOLD, Outcome, StateEstimation

_STARTS = ("flat", "slack", "results")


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
        algorithm: "wls", "wls_with_zero_constraint", "irwls", "opt" or "lp". All hold zero
            injections exactly.
        init: "flat" and "slack" take jaxcse's own start; "results" starts from `net.res_bus`.
        zero_injection: "aux_bus", "no_inj_bus", "zero_pwr_bus", "auto", None, or bus labels.
        fuse_buses_with_bb_switch: The buses whose group, joined by closed switches, reports its
            power in one row of `res_bus_est`: "all", None, or labels. Voltages are not affected.
        debug_mode: Has no effect; the objective is always reported.
        options: Those of `jaxcse.Estimator`; and `estimator`, which is "wls", "shgm" for "irwls",
            or "lav", "ql" or "qc" for "opt". `a` is its threshold in sigmas, if it has one.
    """
    estimation = _begin(net, init, tolerance, maximum_iterations, algorithm)
    fuse = fuse_buses_with_bb_switch
    return estimation.estimate(init, init, zero_injection, fuse, throw=throw, **options)


def chi2_analysis(
    net: Net,
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 50,
    calculate_voltage_angles: bool = True,
    chi2_prob_false: float = 0.05,
) -> bool:
    """Estimate, fill the `res_*_est` tables, and say whether the chi-square test finds bad data.

    `chi2_prob_false` is the rate of false alarms. `calculate_voltage_angles` has no effect, and the
    other arguments are those of `estimate`. An estimate that fails raises.
    """
    estimation = _begin(net, init, tolerance, maximum_iterations)
    return estimation.perform_chi2_test(init, init, calculate_voltage_angles, chi2_prob_false)


def remove_bad_data(
    net: Net,
    init: str = "flat",
    tolerance: float = 1e-6,
    maximum_iterations: int = 50,
    calculate_voltage_angles: bool = True,
    rn_max_threshold: float = RN_MAX_THRESHOLD,
) -> bool:
    """Drop from `net.measurement`, one at a time, the rows whose normalised residual is the largest
    and above `rn_max_threshold`. Then fill the `res_*_est` tables from the rows that are left.

    A threshold that you give is used as it is. The default is 3 only for the smallest tables: it
    grows with the size, so that a clean table loses a row once in 100 times at most.

    The result is false if the estimate does not converge, or if a suspect had to stay. A warning
    says which, and also names suspects that the readings cannot tell apart.
    `calculate_voltage_angles` has no effect, and the other arguments are those of `estimate`.
    """
    estimation = _begin(net, init, tolerance, maximum_iterations)
    return estimation.perform_rn_max_test(init, init, calculate_voltage_angles, rn_max_threshold)


@as_user_warnings
def convert(net: Net, *, zero_injection: ZeroInjection = "aux_bus") -> tuple[Network, Measurements]:
    """The network and the scan on which a `jaxcse.Estimator` gives the voltages of `estimate`.

    The first `len(net.bus)` buses are the net's, in its order. The scan is in per unit and
    radians, with injections positive for generation. `scan.layout.line` is each row's label in
    `net.measurement`, or -1 for an exact row that holds a slack's angle or an xward's source.
    Only `estimate` tests those angles against the readings.
    """
    refuse_traced("Converting a pandapower net", zero_injection=zero_injection)
    network, scan, zero, _ = pose(net, Model(net), zero_injection, "auto")
    busy = (np.asarray(network.load) != 0) | np.isin(
        np.arange(network.n_buses), network.topology.generator_bus
    )
    if clash := [network.bus_ids[k] for k in np.flatnonzero(zero & busy)]:
        raise InputError(
            f"zero_injection: bus {listing(clash)} has a load or a generator, so a Network cannot "
            "mark it as a zero injection. Take them out of service first."
        )
    return network, scan


@as_user_warnings
def _begin(net: Net, init: str, *settings: Any) -> StateEstimation:
    check_is_net(net)
    blank_results(net)
    if not isinstance(init, str) or init not in _STARTS:
        raise InputError(f"init must be one of {', '.join(_STARTS)}, not {init!r}.")
    return StateEstimation(net, *settings)
