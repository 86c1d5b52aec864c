"""The search for the most accurate meters: greedy picks, and then exchanges."""

import numpy as np

from jaxcse.studies.placement.updates import Problem, Selection

WORTHWHILE = 1e-6  # An exchange must lower the variance by this share, which rounding cannot.

# No single exchange may lead from good picks to the best ones. So the search starts again from
# other first picks, for as long as its work stays within `WORK`, which is a second or two. A pick's
# work is the number of the candidates' rows, plus `OVERHEAD`.
WORK, OVERHEAD = 500_000, 2000


def best_picks(problem: Problem, count: int) -> tuple[list[int], list[float]]:
    """The devices, in the order of their worth, and the variance after each."""
    if not count:
        return [], []
    empty, least = Selection.empty(problem), np.inf
    best: list[int] = []
    starts = max(WORK // (count * (problem.first_row[-1] + OVERHEAD)), 1) if count > 1 else 1
    tried: set[frozenset[int]] = set()
    for first in np.argsort(empty.with_each(), kind="stable")[:starts].tolist():
        chosen = empty.plus(first)
        for _ in range(count - 1):
            chosen = chosen.plus(int(chosen.with_each().argmin()))
        chosen = _exchanged(chosen, tried)
        if not best or chosen.variance < least * (1 - WORTHWHILE):
            least, best = chosen.variance, chosen.devices

    ordered, variance = empty, []
    while best:
        ordered = ordered.plus(best.pop(ordered.with_each()[best].argmin()))
        variance.append(ordered.variance)
    return ordered.devices, variance


def _exchanged(chosen: Selection, tried: set[frozenset[int]]) -> Selection:
    """Each pick in turn makes way for the best other device, until none of them has to. The search
    also stops at picks that it has `tried` before."""
    waiting = chosen.devices[:-1]  # The last pick is the best one beside the others already.
    while waiting and (picks := frozenset(chosen.devices)) not in tried:
        tried.add(picks)
        while waiting:
            each = (others := chosen.minus(device := waiting.pop(0))).with_each()
            if each.min() < each[device] - WORTHWHILE * abs(each[device]):
                chosen = others.plus(int(each.argmin()))
                waiting = list(dict.fromkeys(waiting + others.devices))
                break
    return chosen
