"""The parts of a problem that most scans share, and what an estimator keeps of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcse._arrays import reduced, stored, total
from jaxcse._host import Rows
from jaxcse.measurements.functions import PAIRED
from jaxcse.planning.plan import Admittances, Inputs, Plan
from jaxcse.posing.census import FIRST, INVALID, SECOND, Census, take_census
from jaxcse.posing.problem import Fixed, pose


class Tally(NamedTuple):
    """The scalars of a census, and those of the cache if it serves. They travel as one array."""

    valid: Any
    degrees_of_freedom: Any
    has_factor: Any
    observable: Any
    narrow: Any
    rate: Any


class Survey(NamedTuple):
    census: Census
    fixed: Fixed
    tally: Any


class Usual(NamedTuple):
    """Spares a direct call the survey of a scan that has the cache's sigmas."""

    absent: Any  # The rows that have no value
    survey: Survey


class Cache(NamedTuple):
    """What an estimator keeps from the scan that it analysed. None of it changes an answer."""

    sigma: Any  # It serves the scans that have these sigmas,
    census: Census  # and this census
    factor: Any  # The blocks of the first step's
    has_factor: Any
    observable: Any  # True if that is certain
    narrow: Any  # Whether the readings alone determine the state, so the narrow pattern is safe
    rate: Any  # For a linear problem: the share of the error that a step with `factor` leaves
    usual: Any = None  # A `Usual`, unless a scan's values can change its census

    def usual_survey(self, admittances: Admittances) -> Survey | None:
        """That of a usual scan, though the network may have other admittances."""
        is_one = self.usual is not None and Rows not in map(type, jax.tree.leaves(self))
        if not (is_one and np.asarray(admittances.valid).all()):
            return None
        tally = Tally(*np.asarray(self.usual.survey.tally).tolist())
        tally = tally._replace(
            has_factor=tally.has_factor and bool(self.has_factor),
            observable=tally.observable and bool(self.observable),
        )
        return self.usual.survey._replace(tally=np.array(tally, float))

    def for_another_network(self, switched: bool) -> "Cache":
        """An outage can change what an injection reading sees, and leave the census as it is."""
        other = self._replace(has_factor=np.False_, observable=np.False_)
        return other._replace(narrow=np.False_, usual=None) if switched else other


def survey(plan: Plan, inputs: Inputs, cache: Cache) -> Survey:
    census, sigma, before = take_census(plan, inputs), inputs.readings.sigma, cache.census
    spare, differs = reduced(
        ("sum", -census.freedom * plan.is_state), ("max", census.freedom != before.freedom)
    )
    changed = total((sigma != cache.sigma) & (sigma == sigma))
    valid, differs = inputs.admittances.valid, differs + changed
    for used, known in zip(census.used, before.used, strict=True):
        parts = 1.0 * (used & FIRST != 0) + (used & SECOND != 0)
        count, changed, worst = reduced(("sum", parts), ("max", used != known), ("max", used))
        spare, differs, valid = spare + count, differs + changed, valid & (worst < INVALID)
    kept = (flag & (differs == 0) for flag in (cache.has_factor, cache.observable, cache.narrow))
    tally = jnp.array(Tally._make([valid, spare, *kept, cache.rate]), float)

    problem = pose(plan, inputs, census)
    each = zip(plan.groups, problem.terms, strict=True)
    weights = (terms[2:] if group.has(*PAIRED) is False else None for group, terms in each)
    return Survey(census, Fixed(tuple(weights), problem.flat), stored(tally))
