"""Where the iteration starts: from the topology and the readings, never from the case's voltages."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse.estimation.batching import only_if
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.lagrangian import Lagrangian, by_part
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import UNCONSTRAINED, Problem, Terms, diagonal
from jaxcse.kkt.pure import take
from jaxcse.measurements.meters import Meters

# In the opening step a current phasor has this share of its weight's root. It is read in the PMUs'
# frame, so it contradicts the powers for as long as the voltages are flat.
OPENING_CURRENT = 1e-2

# Lone magnitudes and angles of currents have no useful derivative until some current flows.
STEPS_WITHOUT_AMMETERS = 2


def flat_start(grid: Grid, problem: Problem) -> Array:
    return jnp.where(problem.nodes.freedom > 0, grid.flat, 0)


def given_start(plan: Plan, grid: Grid, problem: Problem, voltage: Array) -> Array:
    """The user's voltages, turned so that each held reference has its angle. A bus that has no
    usable voltage there, having been dead, say, starts flat."""
    x = take(voltage, plan.bus_of_node)
    usable = plan.is_bus & jnp.isfinite(x) & (x != 0)
    x = jnp.where(usable, x, grid.flat)
    error = grid.total(plan.bus_of_node, jnp.where(problem.nodes.freedom == 1, grid.flat * x.conj(), 0))
    return jnp.where(problem.nodes.freedom > 0, _turned(plan, grid, x, error), 0)


def opening_step(plan: Plan, grid: Grid, problem: Problem) -> Array:
    """One Gauss-Newton step from a flat start, taken in polar form: u exp(du / u). Powers are
    nearly linear in angles, so this lands close even where the angles span a whole turn."""
    x = flat_start(grid, problem)
    error = _frame_error(plan, grid, problem, x, voltages=True)
    x = _turned(plan, grid, x, jnp.where(problem.held, 0, error))

    # If currents alone set an island's frame, hold its reference now and find the frame after.
    adrift = ~problem.held & (error == 0)
    freedom = problem.nodes.freedom
    holds = grid.is_reference & grid.at(adrift, plan.bus_of_node) & (freedom > 0)
    terms = {g: _opening_terms(plan, g, problem.terms[g], x) for g in problem.terms}
    nodes = problem.nodes._replace(diagonal=diagonal(plan, terms), freedom=freedom - holds)

    opening = Lagrangian(plan, problem._replace(terms=terms, nodes=nodes), robust=False)
    ports = opening.ports(x)
    step = -plan.solver.solve(opening.factor(ports), opening.gradient(ports))
    x = jnp.where(plan.state_of_node >= 0, polar_step(plan, x, step), 0)

    if not any(b.meters.absolute and not b.meters.reads_voltage.all() for b in plan.banks):
        return x

    def find_frame() -> Array:
        error = _frame_error(plan, grid, problem, x, voltages=False)
        return _turned(plan, grid, x, jnp.where(adrift, error, 0))

    return only_if(holds.any(), find_frame, x)


def polar_step(plan: Plan, x: Array, step: Array) -> Array:
    """The step as a change of each voltage's magnitude and angle."""
    squared = x.real**2 + x.imag**2
    is_voltage = plan.is_bus & (squared > 0)
    change = step * x.conj() / jnp.where(is_voltage, squared, 1)
    turn = lax.complex(jnp.cos(change.imag), jnp.sin(change.imag))
    return jnp.where(is_voltage, x * (1 + change.real) * turn, x + step)


def needs_warm_up(meters: Meters) -> bool:
    return meters.model in ("magnitude", "angle", "polar") and not meters.reads_voltage.all()


def warming_up(plan: Plan, problem: Problem, early: Array) -> Problem:
    """The problem of the first steps, where `early` is set, with no currents in polar form."""
    terms = {g: _warming_up(plan.banks[g].meters, t, early) for g, t in problem.terms.items()}
    return problem._replace(terms=terms)


def _warming_up(meters: Meters, terms: Terms, early: Array | bool) -> Terms:
    if not needs_warm_up(meters):
        return terms
    waits = early & ~meters.reads_voltage
    if meters.model == "polar":
        turn, radius = terms.parameters
        return terms._replace(parameters=(turn, jnp.where(waits, 0, radius)))
    return terms._replace(weight=jnp.where(waits, 0, terms.weight))


def _opening_terms(plan: Plan, g: int, terms: Terms, x: Array) -> Terms:
    meters = plan.banks[g].meters
    if meters.origin != "scan":
        return terms
    terms = _warming_up(meters, terms, True)
    if terms.softness is not None:
        terms = terms._replace(softness=jnp.full_like(terms.softness, UNCONSTRAINED * (1 + 1j)))
    if meters.model not in ("phasor", "polar", "rectangular"):
        return terms

    weakest = jnp.minimum(terms.weight.real, terms.weight.imag)
    current = by_part(lambda w: OPENING_CURRENT * jnp.where(weakest > 0, weakest, w), terms.weight)
    terms = terms._replace(weight=jnp.where(meters.reads_voltage, terms.weight, current))
    if meters.model == "polar" or not len(index := np.flatnonzero(meters.reads_voltage)):
        return terms

    # Aim each voltage phasor at the point whose straight step, taken in polar form, hits it.
    h, z, weight = _at_voltages(plan, meters, terms, x, index)
    ratio = z / jnp.where(h == 0, 1, h)
    aim = h * lax.complex(abs(ratio), jnp.angle(ratio))
    whole = weight.real * weight.imag > 0
    if meters.is_phasor:  # Its two weights belong to the measured direction, not to the start's
        terms = terms._replace(weight=terms.weight.at[index].set(take(weakest, index) * (1 + 1j)))
    return terms._replace(target=terms.target.at[index].set(jnp.where(whole, aim, z)))


def _at_voltages(
    plan: Plan, meters: Meters, terms: Terms, x: Array, index: np.ndarray
) -> tuple[Array, Array, Array]:
    """h, z and the weight of some meters that read voltages, with h as a turned phasor."""
    h = take(x, plan.bus_node[meters.bus[index, 0]])
    h = h * take(terms.parameters[0], index) if terms.parameters else h
    return h, take(terms.target, index), take(terms.weight, index)


def _frame_error(plan: Plan, grid: Grid, problem: Problem, x: Array, voltages: bool) -> Array:
    """Per island, the sum of z conj(h) over the phasors of voltages, or of currents. Its angle is
    the turn that best brings x into the PMUs' frame."""
    error = jnp.zeros((), complex)
    ports = {} if voltages else plan.solver.sample(problem.coefficients, x)
    for g, terms in problem.terms.items():
        meters = plan.banks[g].meters
        index = np.flatnonzero(meters.reads_voltage == voltages)
        if meters.custom is not None or not meters.absolute or not len(index):
            continue
        if voltages:
            h, z, weight = _at_voltages(plan, meters, terms, x, index)
        else:
            h = ports[g][:, 0] * (terms.parameters[0] if terms.parameters else 1)
            h, z, weight = (take(array, index) for array in (h, terms.target, terms.weight))
        z = 1 if meters.model == "angle" else z
        error += grid.total(meters.bus[index, 0], jnp.where(weight != 0, z * h.conj(), 0))
    return error


def _turned(plan: Plan, grid: Grid, x: Array, error: Array) -> Array:
    """x, with each island turned by the angle of its `error`, where that is not 0."""
    turn = jnp.where(error == 0, 1, error / jnp.where(error == 0, 1, abs(error)))
    return x * grid.at(turn, plan.bus_of_node)
