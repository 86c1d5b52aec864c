"""The hypotheses that a whole class of readings follows a wrong convention of sign or unit."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxcse.analysis.hypotheses.kinds import CONVENTION, Edit, Hypothesis
from jaxcse.analysis.hypotheses.residuals import POSSIBLE_VOLTAGE
from jaxcse.analysis.hypotheses.trials import Candidate, Trial, Trials
from jaxcse.grid.network import Network
from jaxcse.measurements.kinds import (
    ANGLE_KINDS,
    FLOW_KINDS,
    PMU_ANGLE_KINDS,
    POWER_KINDS,
    Kind,
)
from jaxcse.measurements.layout import Side
from jaxcse.measurements.scan import Measurements
from jaxcse.reporting.consistency import fit_test

# A power or a current times the impedance that it meets is a voltage drop, in per unit.
HEAVY_DROP, IMPOSSIBLE_DROP = 0.5, 3.0
CLEAR_OF_NOISE = 3.0  # A reading below so many sigmas would fit whatever its scale
SMALLEST_DISTINCT_BASE_MVA = 100.0  # A smaller factor cannot be told from other errors

# A trial that diverges takes all its iterations, so a large network gets few trials.
MOST_WORK = 3_000_000  # This limits rows times iterations, summed over the trials
MOST_MISMATCH = 4.0  # The model's curvature can put a predicted objective off by this factor
FEW_ROWS = 0.02  # A bad fit is local if its large residuals lie in this share of the rows

_CURRENT_MAGNITUDES = (Kind.IM, Kind.I_RE, Kind.I_IM)
_VOLTAGE_MAGNITUDES = (Kind.VM, Kind.V_RE, Kind.V_IM)


class Convention(NamedTuple):
    """A wrong sign or unit that many readings share."""

    words: str  # These words complete "The readings fit if"
    rows: np.ndarray  # (rows,): whether each row has the error
    factor: float | np.ndarray  # () or (rows,): multiplying by this factor corrects the rows


class _Readings(NamedTuple):
    """A scan as NumPy arrays, each shaped (rows,)."""

    value: np.ndarray
    sigma: np.ndarray
    kind: np.ndarray
    impedance: np.ndarray  # The impedance that a power or a current meets; 0 for other rows


def try_conventions(trials: Trials, as_given: Trial | None) -> Iterator[Candidate]:
    """The conventions whose correction makes the readings fit. `as_given` is the trial with no
    correction, or None if the scan as given has no estimate."""
    proposals = [
        (_mismatch(trials.scan, as_given, value), variants)
        for value, variants in _proposals(trials.network, trials.scan, as_given is not None)
    ]
    # A bad fit all over the network is far from linear, so there the mismatch only orders trials.
    limit, work = MOST_MISMATCH if as_given and _is_local(as_given) else np.inf, 0
    for mismatch, variants in sorted(proposals, key=itemgetter(0)):
        if mismatch > limit or work > MOST_WORK:
            return
        for hypothesis in variants:
            candidate = trials.test(hypothesis)
            work += len(trials.scan) * int(candidate.trial.estimate.iterations)
            if candidate.trial.fits:
                yield candidate
                break


def _conventions(network: Network, scan: Measurements) -> Iterator[Convention]:
    """The table of conventions. Where two change the same rows alike, the first is named."""
    topology, layout = network.topology, scan.layout
    kind, bus, at_bus = layout.kind, layout.bus(topology), layout.side == Side.BUS
    power, p, q = np.isin(kind, POWER_KINDS), kind == Kind.P, kind == Kind.Q
    at_plant = np.isin(bus, topology.generator_bus)
    powers = {
        "all the injections": power & at_bus,
        "all the power flows": power & ~at_bus,
        "all the powers": power,
        "all the active powers": p,
        "all the reactive powers": q,
    }
    signed = powers | {
        "the active injections": p & at_bus,
        "the reactive injections": q & at_bus,
        "the injections at buses without a generator": power & at_bus & ~at_plant,
        "the injections at buses with a generator": power & at_bus & at_plant,
        "the power flows at to ends": power & (layout.side == Side.TO),
        "all the angles": np.isin(kind, ANGLE_KINDS),
    }
    for name, rows in signed.items():
        yield Convention(f"the signs of {name} are reversed", rows, -1.0)

    mva = topology.base_mva
    for name, rows in powers.items():
        yield Convention(f"{name} are divided by 1000, as for kW given as MW", rows, 1e-3)
        yield Convention(f"{name} are multiplied by 1000, as for MW given as kW", rows, 1e3)
        yield Convention(f"{name} are divided by a million, as for W given as MW", rows, 1e-6)
        if mva >= SMALLEST_DISTINCT_BASE_MVA:
            yield Convention(f"{name} are divided by {mva:g}, as for MW given as pu", rows, 1 / mva)
            yield Convention(f"{name} are multiplied by {mva:g}, as for pu given as MW", rows, mva)

    rows = np.isin(kind, _CURRENT_MAGNITUDES)
    yield Convention("all the currents are divided by 1000, as for A given as kA", rows, 1e-3)
    yield Convention("all the currents are multiplied by 1000, as for kA given as A", rows, 1e3)

    rows, kv, name = np.isin(kind, _VOLTAGE_MAGNITUDES), topology.known_kv[bus], "all the voltages"
    yield Convention(f"{name} are divided by their base, as for kV given as pu", rows, 1 / kv)
    yield Convention(f"{name} are divided by 1000, as for V given as kV", rows, 1e-3)
    words = f"{name} are multiplied by sqrt(3), as for voltages to neutral"
    yield Convention(words, rows, np.sqrt(3))
    if topology.voltages_are_to_ground:
        words = f"{name} are divided by sqrt(3), as for voltages between lines"
        yield Convention(words, rows, 3**-0.5)

    rows, name = np.isin(kind, PMU_ANGLE_KINDS), "all the angles"
    yield Convention(f"{name} are taken as radians, not degrees", rows, 180 / np.pi)
    yield Convention(f"{name} are taken as degrees, not radians", rows, np.pi / 180)


def _proposals(
    network: Network, scan: Measurements, has_estimate: bool
) -> Iterator[tuple[np.ndarray, list[Hypothesis]]]:
    """For each convention, the corrected values, (rows,), and the variants that deserve a trial.

    A wrong unit has two variants: the sigmas share it, or they do not. A variant is dropped if no
    state could fit its readings, or if their fit would prove nothing.
    """
    value, sigma = np.asarray(scan.value), np.asarray(scan.sigma)
    given = _Readings(value, sigma, scan.layout.kind, _impedance(network, scan))
    measured, seen = np.isfinite(value) & (sigma > 0) & (sigma < np.inf), set()
    for words, rows, factor in _conventions(network, scan):
        rows = rows & measured
        factors = np.where(rows, factor, 1.0)
        if not rows.any() or np.isnan(factors).any() or factors.tobytes() in seen:
            continue
        seen.add(factors.tobytes())
        is_sign, variants = bool(np.all(abs(factors) == 1)), []
        for scales_sigma in [False] if is_sign else [True, False]:
            new = given._replace(value=value * factors, sigma=sigma * factors**scales_sigma)
            # Shrinking the powers hides any small error, so only a heavy load justifies the trial.
            needs_heavy_load = not is_sign and not (scales_sigma and has_estimate)
            if needs_heavy_load and _shrinks_a_light_load(given, factors):
                continue
            if _is_possible(new, measured) and (is_sign or _is_clear_of_noise(new, rows)):
                edits = Edit("value", rows, new.value[rows]), Edit("sigma", rows, new.sigma[rows])
                variants.append(Hypothesis(CONVENTION, -1, edits, words=words))
        if variants:
            yield value * factors, variants


def _mismatch(scan: Measurements, as_given: Trial | None, corrected_value: np.ndarray) -> float:
    """The factor, 1 or more, between the objective and what wrong powers would add to it.

    To first order, weighted errors e leave the residuals r = S e, where S is a projection. So if
    the convention made those errors, then r . e = r . r, but for the noise. Where this predicts
    nothing, the result is `MOST_MISMATCH`, so that the convention is still tried.
    """
    error = np.nan_to_num(np.asarray(scan.value) - corrected_value)
    rows = np.flatnonzero(error)
    if as_given is None or not np.isin(scan.layout.kind[rows], POWER_KINDS).all():
        return MOST_MISMATCH
    estimate, options = as_given.estimate, as_given.options
    if not fit_test(estimate, options).alarming:
        return MOST_MISMATCH
    sigma = np.asarray(scan.sigma)[rows] if options.weights == "sigma" else 1.0
    explained = np.asarray(estimate.residual)[rows] @ (error[rows] / sigma)
    share = explained / (float(estimate.objective) - _objective_of_noise(as_given))
    return max(share, 1 / share) if share > 0 else np.inf


def _is_local(trial: Trial) -> bool:
    """Whether noise explains the objective, once the few largest residuals are set aside."""
    squares = np.sort(np.asarray(trial.estimate.residual) ** 2)[::-1]
    return bool(squares[int(FEW_ROWS * len(squares)) :].sum() < _objective_of_noise(trial))


def _objective_of_noise(trial: Trial) -> float:
    return int(trial.estimate.degrees_of_freedom) * np.square(trial.noise)


def _impedance(network: Network, scan: Measurements) -> np.ndarray:
    """The impedance that each power or current meets, and 0 for the other rows: (rows,). It is
    that of the meter's branch, or of all its bus's branches in parallel, with their shunts."""
    layout, topology, branches = scan.layout, network.topology, network._branch_summary()
    of_bus, of_branch = abs(np.asarray(network.shunt)), 1 / branches.impedance + branches.charging
    np.add.at(of_bus, topology.conductor_bus, of_branch[topology.conductor_branch])
    place = layout.index + np.where(layout.side == Side.BUS, 0, network.n_buses)
    admittance = np.append(of_bus, of_branch)[place]
    carries = np.isin(layout.kind, FLOW_KINDS) & (admittance > 0)
    return np.where(carries, 1 / admittance, 0)


def _shrinks_a_light_load(given: _Readings, factors: np.ndarray) -> bool:
    """Whether the factors shrink powers or currents that the network could well carry as given."""
    rows = (factors < 1) & np.isin(given.kind, FLOW_KINDS)
    return bool(rows.any() and (abs(given.value) * given.impedance)[rows].max() < HEAVY_DROP)


def _is_possible(readings: _Readings, measured: np.ndarray) -> bool:
    """Whether no reading exceeds, by more than noise, what a working network can show."""
    least = abs(readings.value) - 2 * CLEAR_OF_NOISE * readings.sigma
    most = np.select(
        [np.isin(readings.kind, _VOLTAGE_MAGNITUDES), np.isin(readings.kind, ANGLE_KINDS)],
        [POSSIBLE_VOLTAGE[1], 2 * np.pi],
        IMPOSSIBLE_DROP / readings.impedance,
    )
    return not (measured & (least > most)).any()


def _is_clear_of_noise(readings: _Readings, rows: np.ndarray) -> bool:
    """Whether a quarter of the rows stand clear of their noise. One wild reading is not enough."""
    return bool(np.mean((abs(readings.value) > CLEAR_OF_NOISE * readings.sigma)[rows]) >= 0.25)
