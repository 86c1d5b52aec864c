"""From a scan to its optimum and a status. Nothing here is differentiated: see implicit.py.

The first attempt takes plain steps. If they give no plausible answer, or give it only slowly, a
second takes damped ones. If readings such as ammeters leave a current's direction in doubt, a third
tries its mirror image. Each attempt is compiled on its own, so a call with known numbers compiles a
later one only once a scan needs it.
"""

from jaxcse._loops import if_any
from jaxcse._padding import trim
from jaxcse.planning.padding import pad_inputs
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.cache import Cache
from jaxcse.solving.attempts.damped import attempt_damped
from jaxcse.solving.attempts.mirrors import attempt_mirrors, doubts_after
from jaxcse.solving.attempts.plain import FirstAttempt, attempt_plain
from jaxcse.solving.loop.start import Start
from jaxcse.solving.solution import Solution


def solve(plan: Plan, inputs: Inputs, start: Start, cache: Cache, *, buses: int) -> Solution:
    """An estimate as one pure function. It pads the readings, and trims the voltages to `buses`."""
    inputs = pad_inputs(plan, inputs)
    found = attempt_twice(plan, inputs, attempt_plain(plan, inputs, start, cache))
    if plan.has_mirrors:
        doubts = doubts_after(plan, inputs, found, start)
        found = if_any(doubts.is_any, lambda old: attempt_mirrors(plan, inputs, old, doubts), found)
    return found._replace(voltage=trim(found.voltage, buses))


def attempt_twice(plan: Plan, inputs: Inputs, first: FirstAttempt) -> Solution:
    """The first attempt's solution, or that of a second attempt if one is needed."""

    def second(_: Solution) -> Solution:
        return attempt_damped(plan, inputs, first)

    return first.solution if plan.linear else if_any(first.needs_damping, second, first.solution)
