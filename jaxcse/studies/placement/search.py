"""The fewest PMUs that leave no blind spot, by integer programming.

There are too many blind spots to list. So the program starts from a count: each bus is covered, or
has equations of its own, two real ones, that no other bus uses. Every observable placement passes
that count, so the program's optimum is a lower bound. Where its placement is not observable, the
blind spots become constraints and the program runs again. Meanwhile a greedy repair of each
placement keeps an answer at hand for when the time runs out.
"""

import time

import numpy as np
import scipy  # It imports `optimize`, which is large, only when that is used
import scipy.sparse as sparse

from jaxcse.studies.placement.coverage import Coverage

ROUNDING = 1e-4  # Far above the solver's tolerances, and far below one PMU


def fewest(
    coverage: Coverage, allowed: np.ndarray, survive_loss: bool, seconds: float
) -> tuple[np.ndarray, int]:
    """A mask of the chosen buses, and a lower bound on their number. PMUs at all the `allowed`
    buses must leave no blind spot."""
    deadline, need = time.monotonic() + seconds, 1 + survive_loss
    alone = coverage.is_open & (coverage.pattern.sum(axis=0) == 0)
    cuts = [coverage.covers.T.tocsr()[np.flatnonzero(alone[: coverage.n_buses])]]
    count = _count(coverage)

    def repaired(chosen: np.ndarray) -> np.ndarray:
        while (spots := coverage.blind_spots(chosen, survive_loss)).shape[0]:
            cuts.append((spots @ coverage.covers.T).sign())
            chosen = _with_greedy(chosen, allowed, cuts[-1], need)
        return chosen

    best, bound = None, int(coverage.is_open.any())
    while (best is None or best.sum() > bound) and (left := deadline - time.monotonic()) > 0:
        chosen, least = _solve(count, sparse.vstack(cuts, format="csr"), need, allowed, left)
        bound = max(bound, least)
        if chosen is None:
            break
        chosen = repaired(chosen)
        best = chosen if best is None or chosen.sum() < best.sum() else best
    return repaired(np.zeros_like(allowed)) if best is None else best, bound


def _count(coverage: Coverage) -> "scipy.optimize.LinearConstraint":
    """On a variable for each bus's PMU, and one for the share of each equation that each of its
    buses uses. The shares can be fractions, since a matching's polytope has whole corners."""
    n, pattern = coverage.n_buses, coverage.pattern[:, : coverage.n_buses]

    # The two halves of a complex equation have one pattern, and share their variables.
    tags = pattern @ np.random.default_rng(0).random((n, 2))
    _, first, repeats = np.unique(tags, axis=0, return_index=True, return_counts=True)
    equation, bus = pattern[first].nonzero()
    share = np.ones(len(bus)), np.arange(len(bus))
    uses = sparse.csr_array((share[0], (bus, share[1])), (n, len(bus)))
    gives = sparse.csr_array((share[0], (equation, share[1])), (len(first), len(bus)))
    matrix = sparse.block_array([[coverage.covers[:, :n].T, uses], [None, -gives]], format="csr")
    least = np.append(1.0 * coverage.is_open[:n], -repeats / 2)
    return scipy.optimize.LinearConstraint(matrix, least)


def _solve(
    count: "scipy.optimize.LinearConstraint",
    cuts: sparse.csr_array,
    need: int,
    allowed: np.ndarray,
    seconds: float,
) -> tuple[np.ndarray | None, int]:
    """The best placement that the solver found in time, if any, and its lower bound."""
    variables = count.A.shape[1]
    is_pmu = np.arange(variables) < len(allowed)
    cuts.resize(cuts.shape[0], variables)
    result = scipy.optimize.milp(
        1.0 * is_pmu,
        integrality=is_pmu,
        bounds=(0, np.append(allowed, np.ones(variables - len(allowed)))),
        constraints=[count, scipy.optimize.LinearConstraint(cuts, need)],
        options={"time_limit": seconds, "mip_rel_gap": 0},
    )
    if result.x is None:
        return None, 0
    return result.x[is_pmu] > 0.5, int(np.ceil(max(result.mip_dual_bound, 0) - ROUNDING))


def _with_greedy(
    chosen: np.ndarray, allowed: np.ndarray, cuts: sparse.csr_array, need: int
) -> np.ndarray:
    """Give each cut that is short of PMUs the free bus that is in the most cuts."""
    chosen, merit = chosen.copy(), cuts.sum(axis=0)
    for buses in np.split(cuts.indices, cuts.indptr[1:-1]):
        if chosen[buses].sum() < need:
            free = buses[allowed[buses] & ~chosen[buses]]
            chosen[free[merit[free].argmax()]] = True
    return chosen
