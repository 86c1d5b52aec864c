"""The variance that further meters would leave, by low-rank updates of one factor.

Let Z be the state's covariance, and Q the Jacobian of the quantities, whose summed variance is
tr(Q Z Q^T). A *device* has some rows C, each divided by its sigma. Adding it gives

    Z' = Z - Z C^T N C Z,    N = (I + A)^-1,    A = C Z C^T,

which lowers that variance by tr(N B), with B = (Q Z C^T)^T (Q Z C^T). Finding every device's small
A and B takes one solve for each row. After that they follow each change of Z by its low rank.

Z keeps the angles that the estimator holds. But a device that reads an angle *releases* those of
its island, so they are further unknowns with no prior. The columns of R say how the state follows
each of them, and F is the information on them. They add tr(F^-1 G) to the variance, with
G = (Q R)^T (Q R), over the released angles. A device changes R, F and G by its low rank too.

A vector of the state is a row of an array here, so an array holds the transpose of R.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

# A released angle has a prior with this variance, which keeps F regular. No reading is as weak. If
# an angle keeps more than `BLIND_ANGLE` of that variance, it is unobservable.
ANGLE_VARIANCE, BLIND_ANGLE = 1e3, 1.0

# An update leaves a rounding error of about 1e-14 of the largest B that a device has had. So A and
# B are worked out anew once that was this many times both the present B and the variance.
STALE = 1e8

# Rounding blurs the small entries of I + A by 1e-16 of its large ones. So a row whose own entry of
# A would exceed this gets a larger sigma. It still takes nearly all the variance of what it reads.
MOST_PRECISE = 1e10

ROWS_AT_ONCE = 64  # The dense rows that `_tables` holds, unless one device has more


class Problem(NamedTuple):
    covariance_times: Callable[[np.ndarray], np.ndarray]  # Z, with no further meter
    variance: float  # tr(Q Z Q^T)
    quantities: sparse.csr_array  # (quantities, state) Q
    rows: sparse.csr_array  # (rows, state) Every device's C, one after another
    first_row: np.ndarray  # (devices + 1,) Each device's first row, and the number of rows
    turns: np.ndarray  # (angles, state) R
    information: np.ndarray  # (angles, angles) F
    releases: np.ndarray  # (devices, angles) Whether a device releases an angle

    def of_device(self, device: int) -> sparse.csr_array:
        return self.rows[self.first_row[device] : self.first_row[device + 1]]

    def seen(self, vectors: np.ndarray) -> np.ndarray:
        """(k, quantities) Q v for each row v."""
        return (self.quantities @ vectors.T).T


class Posterior:
    """Z, R and F with some devices added. This depends on no earlier update."""

    def __init__(self, problem: Problem, responses: dict[int, np.ndarray]) -> None:
        """`responses` has the first Z times the rows of each of those devices."""
        self.problem, self.responses = problem, responses
        self.y = np.concatenate([problem.turns[:0], *responses.values()])
        own = [np.arange(*problem.first_row[k : k + 2]) for k in responses]
        self.rows = problem.rows[np.concatenate([np.zeros(0, int), *own])]
        used = np.unique(self.rows.indices)
        a = self.rows[:, used] @ self.y[:, used].T
        self.factor = scipy.linalg.lu_factor(np.eye(len(a)) + a)

        d = self.rows @ problem.turns.T
        weighted = scipy.linalg.lu_solve(self.factor, d)
        self.turns = problem.turns - weighted.T @ self.y
        self.information = problem.information + d.T @ weighted
        self.released = problem.releases[list(responses)].sum(axis=0) > 0

    def plus(self, device: int) -> "Posterior":
        response = self.problem.covariance_times(self.problem.of_device(device).toarray())
        return Posterior(self.problem, self.responses | {device: response})

    def minus(self, device: int) -> "Posterior":
        return Posterior(self.problem, {k: y for k, y in self.responses.items() if k != device})

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """(k, state) Z v for each row v."""
        found = self.problem.covariance_times(vectors)
        if self.responses:
            found -= scipy.linalg.lu_solve(self.factor, self.rows @ found.T).T @ self.y
        return found

    def root_of_change(self, device: int) -> np.ndarray:
        """(rows, state) The W with which this device would take W^T W off Z."""
        rows = self.problem.of_device(device)
        y = self.times(rows.toarray())
        amounts, directions = np.linalg.eigh(rows @ y.T)
        return (directions / np.sqrt(1 + amounts.clip(0))).T @ y

    def of_angles(self) -> float:
        """What the released angles add to the variance. It is infinite if one is unobservable."""
        covariance = _angles_covariance(self.information, self.released)
        if (covariance.diagonal() > BLIND_ANGLE).any():
            return np.inf
        seen = self.problem.seen(self.turns)
        return float(np.sum(covariance * (seen @ seen.T)))


class _Table(NamedTuple):
    """The devices that have one number of rows."""

    device: np.ndarray  # (devices,)
    rows: np.ndarray  # (devices, rows)
    a: np.ndarray  # (devices, rows, rows)
    b: np.ndarray  # (devices, rows, rows)
    largest: np.ndarray  # (devices,) The largest trace of B since it was worked out


class Selection(NamedTuple):
    """Some chosen devices, with every device's A and B beside those."""

    posterior: Posterior
    held: float  # tr(Q Z Q^T), the variance if no angle were released
    tables: Sequence[_Table]

    @classmethod
    def empty(cls, problem: Problem) -> "Selection":
        posterior, sizes, tables = Posterior(problem, {}), np.diff(problem.first_row), []
        scale = np.ones(problem.first_row[-1])
        for size in np.unique(sizes):
            device = np.flatnonzero(sizes == size)
            rows = problem.first_row[device, None] + np.arange(size)
            a, b = _tables(posterior, rows)
            scale[rows] = own = np.maximum(a.diagonal(0, 1, 2) / MOST_PRECISE, 1) ** -0.5
            a, b = (each * own[:, None] * own[:, :, None] for each in (a, b))
            tables.append(_Table(device, rows, a, b, _trace(b)))
        problem = problem._replace(rows=sparse.diags_array(scale, format="csr") @ problem.rows)
        return cls(Posterior(problem, {}), problem.variance, tables)

    @property
    def devices(self) -> list[int]:
        return list(self.posterior.responses)

    @property
    def variance(self) -> float:
        return max(self.held, 0) + self.posterior.of_angles()

    def plus(self, device: int) -> "Selection":
        return self._changed(self.posterior.plus(device), self.posterior, device, -1)

    def minus(self, device: int) -> "Selection":
        without = self.posterior.minus(device)
        return self._changed(without, without, device, 1)

    def _changed(self, new: Posterior, without: Posterior, device: int, sign: int) -> "Selection":
        """Z changes by sign W^T W, where W is what the device takes off the Z `without` it."""
        problem, w = new.problem, without.root_of_change(device)
        seen = problem.seen(w)
        gram = seen @ seen.T
        u = problem.rows @ w.T
        v = problem.rows @ self.posterior.times(seen @ problem.quantities).T
        v, held = sign * v + u @ gram / 2, self.held + sign * np.trace(gram)

        def changed(table: _Table) -> _Table:
            own = u[table.rows]
            half = own @ v[table.rows].mT
            a, b = table.a + sign * own @ own.mT, table.b + half + half.mT
            largest = np.maximum(table.largest, size := _trace(b))
            if (stale := largest > STALE * np.maximum(size, held)).any():
                a[stale], b[stale] = _tables(new, table.rows[stale])
                largest[stale] = _trace(b[stale])
            return table._replace(a=a, b=b, largest=largest)

        return Selection(new, held, [*map(changed, self.tables)])

    def with_each(self) -> np.ndarray:
        """(devices,) The variance if each device were added. It is infinite for a chosen one."""
        posterior, problem = self.posterior, self.posterior.problem
        seen, found = problem.seen(posterior.turns), np.empty(len(problem.releases))
        pulled = posterior.times(seen @ problem.quantities)
        by_turns, by_pulled = problem.rows @ posterior.turns.T, problem.rows @ pulled.T
        for device, rows, a, b, _ in self.tables:
            n, d = np.linalg.inv(np.eye(rows.shape[1]) + a), by_turns[rows]
            half = (weighted := n @ d).mT @ (by_pulled[rows] - b @ weighted / 2)
            released = posterior.released | problem.releases[device]
            covariance = _angles_covariance(posterior.information + d.mT @ weighted, released)
            of_angles = np.sum(covariance * (seen @ seen.T - half - half.mT), axis=(1, 2))
            found[device] = self.held - np.sum(n * b, axis=(1, 2)) + of_angles
        found[self.devices] = np.inf
        return found


def _tables(posterior: Posterior, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the devices that have these rows, (devices, rows)."""
    problem, (count, size), found = posterior.problem, rows.shape, []
    for own in np.array_split(rows, min(count, -(-rows.size // ROWS_AT_ONCE))):
        c = problem.rows[own.ravel()].toarray()
        y = posterior.times(c)
        c, y, seen = (each.reshape(len(own), size, -1) for each in (c, y, problem.seen(y)))
        a = c @ y.mT
        found.append(((a + a.mT) / 2, seen @ seen.mT))
    a, b = map(np.concatenate, zip(*found, strict=True))
    return a, b


def _angles_covariance(information: np.ndarray, released: np.ndarray) -> np.ndarray:
    """(..., angles, angles) F^-1 over the released angles, and 0 at the others."""
    both = released[..., None] & released[..., None, :]
    return both * np.linalg.inv(both * information + np.eye(released.shape[-1]) / ANGLE_VARIANCE)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=1, axis2=2)
