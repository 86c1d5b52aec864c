"""The paper's claims, each with the rule that decides it from the results."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from . import published
from .accuracy import Factor
from .experiments import Results
from .stress import Convergence

REAL_TIME_MS = 300
SIMILAR_NONZEROS = 0.05
CLEAR_SPEED_UP = 1.02  # A ratio of times that is nearer to 1 is a tie
STANDARD_ERRORS = 2  # And so is an improvement factor within so many of 1


class Finding(NamedTuple):
    holds: bool | None  # None if it cannot be checked
    figure: str

    @property
    def verdict(self) -> str:
        return {True: "reproduced", False: "not reproduced", None: "not checkable"}[self.holds]


NOT_RUN = Finding(None, "This run left it out")


def _span(values: Iterable[float], form: str) -> str:
    ordered = sorted(values)
    low, high = format(ordered[0], form), format(ordered[-1], form)
    return low if low == high else f"{low} to {high}"


def _cells(results: Results) -> list[tuple[bool, str, str]]:
    """Every combination in the paper's tables of matrices and times."""
    return [(z, name, m) for z in (False, True) for name in results.counts for m in ("cne", "cec")]


def _published(quantity: str, with_zeros: bool, name: str, method: str) -> float:
    return getattr(published.SPEED[with_zeros][name], f"{quantity}_{method}")


def sizes(results: Results) -> Finding:
    equal = [
        results.speed[z][n][m].size == _published("size", z, n, m) for z, n, m in _cells(results)
    ]
    return Finding(all(equal), f"{sum(equal)} of {len(equal)} are equal")


def nonzeros(results: Results) -> Finding:
    off = [
        results.nonzeros[z][n][m] / _published("nonzeros", z, n, m) - 1
        for z, n, m in _cells(results)
    ]
    return Finding(max(map(abs, off)) <= SIMILAR_NONZEROS, f"Ours differ by {_span(off, '+.1%')}")


def iterations(results: Results) -> Finding:
    found = [
        (results.speed[z][n][m], _published("iterations", z, n, m)) for z, n, m in _cells(results)
    ]
    off = [ours.iterations - theirs for ours, theirs in found]
    close = [
        abs(round(d)) <= 1 and not ours.failures for d, (ours, _) in zip(off, found, strict=True)
    ]
    return Finding(
        all(close), f"{sum(close)} of {len(close)} agree; ours differ by {_span(off, '+.2f')}"
    )


def one_step(results: Results) -> Finding:
    found = [speed["cec"] for name, speed in results.speed[False].items() if name.endswith("D")]
    if not found:
        return NOT_RUN
    counted = _span((speed.iterations for speed in found), ".2f")
    holds = all(speed.iterations <= 2 and not speed.failures for speed in found)
    return Finding(holds, f"{counted} iterations, of which the last only confirms")


def faster(results: Results, method: str, with_zeros: bool) -> Finding:
    timed = {name: speed for name, speed in results.speed[with_zeros].items() if method in speed}
    if not timed:
        return NOT_RUN
    ratios = [results.slowdown(with_zeros, name, method) for name in timed]
    wins = [
        ratio > CLEAR_SPEED_UP and not speed["cec"].failures
        for ratio, speed in zip(ratios, timed.values(), strict=True)
    ]
    figure = f"Speed-up {_span(ratios, '.2f')}; CEC is ahead on {sum(wins)} of {len(wins)}"
    return Finding(all(wins), figure)


def real_time(results: Results) -> Finding:
    found = [results.speed[True].get(f"9241_{placement}", {}) for placement in "ABCD"]
    if not all(found):
        return NOT_RUN
    cec, default = (_span((s[m].ms for s in found), ".1f") for m in ("cec", "default"))
    holds = all(s["cec"].ms < REAL_TIME_MS and not s["cec"].failures for s in found)
    return Finding(holds, f"{cec} ms; with jaxcse's defaults, {default} ms")


def _factors(results: Results, weights: str, method: str, indices: Iterable[str]) -> list[Factor]:
    return [
        found.factor(i, method) for found in results.accuracy[weights].values() for i in indices
    ]


def more_accurate(results: Results, method: str, weights: str) -> Finding:
    if not (factors := _factors(results, weights, method, published.INDICES)):
        return NOT_RUN
    ahead = sum(value - 1 > STANDARD_ERRORS * error for value, error in factors)
    behind = sum(1 - value > STANDARD_ERRORS * error for value, error in factors)
    return Finding(
        ahead == len(factors),
        f"Factor {_span((factor.value for factor in factors), '.3f')}; CEC is ahead in {ahead}, "
        f"level in {len(factors) - ahead - behind} and behind in {behind}",
    )


def threefold(results: Results) -> Finding:
    if results.accuracy["paper"].keys() != published.XI_Z.keys():
        return NOT_RUN
    cne, rec = (max(_factors(results, "paper", m, ["xi_z"])).value for m in ("cne", "rec"))
    return Finding(bool(max(cne, rec) > 3), f"At most {cne:.2f} over CNE and {rec:.2f} over REC")


def stress_voltages(results: Results) -> Finding:
    if not results.has_papers_stress:
        return NOT_RUN
    ours = {load.multiplier: load.lowest_voltage for load in results.stress}
    first, last = min(published.STRESS), max(published.STRESS)
    return Finding(
        all(abs(ours[m] - paper.lowest_voltage) < 1e-3 for m, paper in published.STRESS.items()),
        f"{ours[first]:.5f} to {ours[last]:.5f}. The power flow solves up to {max(ours):.4f}",
    )


def stress_iterations(results: Results, at_limit: bool) -> Finding:
    if not results.has_papers_stress:
        return NOT_RUN
    loads = {load.multiplier: load.methods for load in results.stress}
    multiplier = max(loads if at_limit else published.STRESS)
    cec, rec = loads[multiplier]["cec"], loads[multiplier]["rec"]
    figure = f"At {multiplier:.4f}, CEC {_outcome(cec)} and REC {_outcome(rec)}"
    saves_one = rec.failures > 0 or rec.iterations - cec.iterations >= 1
    return Finding(saves_one and not cec.failures, figure)


def _outcome(found: Convergence) -> str:
    return f"fails on {found.failures} draws" if found.failures else f"takes {found.iterations:.2f}"


def avx2(results: Results) -> Finding:
    if not results.updates:
        return Finding(None, "Needs a processor with AVX2, and a C compiler")
    scalar, vector, real = (results.updates[name].ns for name in ("scalar", "complex", "real"))
    return Finding(
        scalar / vector > CLEAR_SPEED_UP,
        f"Speed-up {scalar / vector:.2f}. That of the kernel's real basis is {scalar / real:.2f}",
    )


CLAIMS: dict[str, Callable[[Results], Finding]] = {
    "The sizes of the matrices": sizes,
    f"Their non-zeros, to {SIMILAR_NONZEROS:.0%}": nonzeros,
    "The mean iterations, to one whole step": iterations,
    "One step solves set D without zero injections": one_step,
    f"CEC takes under {REAL_TIME_MS} ms on 9241 buses, on all four sets": real_time,
    "CEC is faster than CNE without zero injections (1.00 to 1.65)": partial(
        faster, method="cne", with_zeros=False
    ),
    "CEC is faster than CNE with zero injections (1.03 to 1.49)": partial(
        faster, method="cne", with_zeros=True
    ),
    "CEC is faster than REC": partial(faster, method="rec", with_zeros=True),
    "CEC is more accurate than CNE (1.004 to 3.037)": partial(
        more_accurate, method="cne", weights="paper"
    ),
    "CEC is more accurate than REC (1.106 to 3.635)": partial(
        more_accurate, method="rec", weights="paper"
    ),
    "The same, if both have the true weights (our extension)": partial(
        more_accurate, method="rec", weights="sigma"
    ),
    "The improvement in `xi_z` can exceed 3": threefold,
    "The values of the two indices": lambda _: Finding(
        None, "They depend on the placements and the full scale, which the paper does not give"
    ),
    "The stress test's lowest voltages (0.83151 to 0.76614), to 0.001": stress_voltages,
    "Under stress CEC saves at least one iteration on REC (7 and 10)": partial(
        stress_iterations, at_limit=False
    ),
    "The same, at the last load that solves (our extension)": partial(
        stress_iterations, at_limit=True
    ),
    "AVX2 speeds up complex arithmetic": avx2,
}
