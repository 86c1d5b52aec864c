"""Which of two minima is the better, and whether the readings tell them apart at all."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcse._arrays import dot
from jaxcse._loops import choose
from jaxcse.solving.lagrangian import Lagrangian, Summand
from jaxcse.solving.plausibility import out_of_range

# These are differences of the objective.
BETTER = 1e-3  # A minimum replaces another if it is lower by this.
TIE = 6.0  # Two minima that differ by less fit about equally well: the odds are within 20 to 1.
CLEARLY_WORSE = 25.0  # Noise does not explain this, and a voltage out of range counts as much.

DISTANT = 10.0  # Two states are distant if the error bars put so many sigmas between them.


class Minimum(NamedTuple):
    x: Array  # (nodes,)
    score: Array  # The objective, plus `CLEARLY_WORSE` if need be; infinite if x is no minimum

    @classmethod
    def at(cls, lagrangian: Lagrangian, x: Array, converged: Array) -> "Minimum":
        objective = 2 * lagrangian.value(lagrangian.ports(x))
        score = objective + CLEARLY_WORSE * out_of_range(lagrangian, x).any()
        return cls(x, jnp.where(converged, score, jnp.inf))


def compare(lagrangian: Lagrangian, old: Minimum, new: Minimum) -> tuple[Array, Array]:
    """Whether the new minimum wins; and whether the two are *rivals*, which are distant and yet fit
    about equally well."""
    wins = new.score < old.score - BETTER
    better, other = choose(wins, (new.x, old.x), (old.x, new.x))
    slopes = lagrangian.each(Summand.slopes, lagrangian.ports(better))
    changes = lagrangian.each(Summand.linear_change, slopes, lagrangian.ports(other - better))
    is_distant = sum(dot(t, t).sum() for t in changes) > DISTANT**2
    return wins, is_distant & (abs(new.score - old.score) < TIE)
