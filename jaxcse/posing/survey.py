"""The parts of a problem that most scans share, and what an estimator keeps of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcse._arrays import reduced, stored, total
from jaxcse._compile import uncompiled
from jaxcse.measurements.functions import PAIRED
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.posing.census import FIRST, INVALID, SECOND, Census, take_census
from jaxcse.posing.problem import Weighting, pose


class Tally(NamedTuple):
    """What is known of a scan before it is solved. These travel as one array."""

    valid: Any
    degrees_of_freedom: Any

    # A scan has these from the cache, if it has the same sigmas and the same census.
    has_factor: Any = False
    known_observable: Any = False
    narrow: Any = False  # Whether the readings alone determine the state, so that pattern is safe

    rate: Any = 1.0  # For a linear problem: what a step with that factor may leave of the error


class Survey(NamedTuple):
    census: Census
    weighting: Weighting
    tally: Any

    def with_tally(self, **numbers: Any) -> "Survey":
        changed = Tally(*np.asarray(self.tally))._replace(**numbers)
        return self._replace(tally=np.array(changed, float))


class Cache(NamedTuple):
    """What an estimator keeps from the scan that it analysed. None of it changes an answer."""

    sigma: Any
    survey: Survey
    factor: Any  # The blocks of the first step's

    # The rows that have no value. A scan that has these and `sigma` is *usual*, and takes the
    # survey as it is. None if that would not do, as when the values can change the census.
    absent: Any = None

    def for_another_network(self, switched: bool) -> "Cache":
        """An outage can change what an injection reading sees, and leave the census as it is."""
        kept = np.array(Tally(valid=1, degrees_of_freedom=1, narrow=not switched))
        survey = self.survey._replace(tally=uncompiled(lambda own: own * kept, self.survey.tally))
        return self._replace(survey=survey, absent=None if switched else self.absent)


def survey(plan: Plan, inputs: Inputs, cached_sigma: Array, before: Census, tally: Array) -> Survey:
    """The last three are the cache's."""
    census, sigma, cache = take_census(plan, inputs), inputs.readings.sigma, Tally(*tally)
    spare, differs = reduced(
        ("sum", -census.freedom * plan.is_state), ("max", census.freedom != before.freedom)
    )
    changed = total((sigma != cached_sigma) & (sigma == sigma))
    valid, differs = inputs.admittances.valid, differs + changed
    for used, known in zip(census.used, before.used, strict=True):
        parts = 1.0 * (used & FIRST != 0) + (used & SECOND != 0)
        count, changed, worst = reduced(("sum", parts), ("max", used != known), ("max", used))
        spare, differs, valid = spare + count, differs + changed, valid & (worst < INVALID)
    flags = cache.has_factor, cache.known_observable, cache.narrow
    kept = (flag * (differs == 0) for flag in flags)
    tally = jnp.array(Tally._make([valid, spare, *kept, cache.rate]), float)

    problem = pose(plan, inputs, census)
    each = zip(plan.groups, problem.terms, strict=True)
    weights = (terms[2:] if group.has(*PAIRED) is False else None for group, terms in each)
    return Survey(census, Weighting(tuple(weights), problem.flat), stored(tally))
