"""The third attempt, for a scan in which the direction of some current is in doubt."""

import jax.numpy as jnp

from jaxcse._arrays import take
from jaxcse._compile import compiled
from jaxcse._loops import choose
from jaxcse.planning.plan import Inputs, Plan
from jaxcse.problem.terms import build_problem
from jaxcse.solving.accelerators import only_where_needed
from jaxcse.solving.attempts.conclusion import conclude
from jaxcse.solving.lagrangian import Lagrangian
from jaxcse.solving.loop.convergence import Progress
from jaxcse.solving.loop.start import Start
from jaxcse.solving.minima.doubts import Doubts, find_doubts
from jaxcse.solving.minima.mirrors import search
from jaxcse.solving.probe import probe_afresh
from jaxcse.solving.solution import Solution, Status


@compiled
def doubts_after(plan: Plan, inputs: Inputs, found: Solution, start: Start) -> Doubts:
    """The doubts about a solution. A user who gives a start has chosen a minimum."""
    report = found.report
    has_ended = report.converged | (report.status == Status.NOT_CONVERGED.value)
    wanted = start.is_flat & plan.settings.safeguarded & has_ended & jnp.isfinite(found.x).all()
    lagrangian = Lagrangian(plan, build_problem(plan, inputs, found.masks))
    return find_doubts(lagrangian, found.x, plan.solver.reserve(found.x), wanted)[0]


@compiled
@only_where_needed(lambda plan, inputs, old, doubts: (doubts.is_any, old))
def attempt_mirrors(plan: Plan, inputs: Inputs, old: Solution, doubts: Doubts) -> Solution:
    """The best minimum that the search finds. Its trials are not counted among the steps."""
    lagrangian = Lagrangian(plan, build_problem(plan, inputs, old.masks))
    room = plan.solver.reserve(old.x)
    (x, score), is_ambiguous, room = search(lagrangian, old.x, old.report.converged, doubts, room)
    has_moved = (score < jnp.inf) & jnp.any(x != old.x)
    probed, gain = probe_afresh(lagrangian, x, room, has_moved)
    history = old.step_norms, old.report.iterations, old.report.factorizations
    progress = Progress.begin(plan, x, no := jnp.array(False), no, *history)
    new = conclude(plan, progress._replace(converged=~no), probed, gain.failed, old.masks, ~no, no)
    found = choose(has_moved, new, old)
    is_ambiguous = take(is_ambiguous, plan.state_node) & found.report.converged
    return found._replace(is_ambiguous=found.is_ambiguous | is_ambiguous)
