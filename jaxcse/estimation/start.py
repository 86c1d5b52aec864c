"""The start: from the topology and the readings, never from the case's voltages."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import take, unit_phasor
from jaxcse.estimation.batching import anyone, only_if
from jaxcse.estimation.grid import Grid
from jaxcse.estimation.lagrangian import Lagrangian
from jaxcse.estimation.plan import Plan
from jaxcse.estimation.problem import UNCONSTRAINED, Problem, Terms, diagonal
from jaxcse.kkt.solver import Factor
from jaxcse.measurements.meters import Meters

# In the opening step a current phasor has this share of its weight's root. It is read in the PMUs'
# frame, so it contradicts the powers for as long as the voltages are flat.
OPENING_CURRENT = 1e-2

# Lone magnitudes and angles of currents have no useful derivative until the currents are roughly
# right. They wait for at least, and at most, so many steps, and for one that is this short.
WARM_UP_STEPS = 2, 8
WARM = 0.1


def flat_start(grid: Grid, problem: Problem) -> Array:
    return jnp.where(problem.nodes.freedom > 0, grid.flat, 0)


def flat_in_frame(plan: Plan, grid: Grid, problem: Problem) -> Array:
    """A flat start, turned into the frame of the voltage phasors."""
    x = flat_start(grid, problem)
    error = jnp.where(problem.held, 0, _frame_error(plan, grid, problem, x, voltages=True))
    return x * grid.at(_unit(error), plan.bus_of_node)


def given_start(plan: Plan, grid: Grid, problem: Problem, voltage: Array) -> Array:
    """The user's voltages, turned so that each held reference has its angle. A bus that has no
    usable voltage there, having been dead, say, starts flat."""
    x = take(voltage, plan.bus_of_node)
    usable = plan.is_bus & jnp.isfinite(x) & (x != 0)
    x = jnp.where(usable, x, grid.flat)
    error = grid.total(
        plan.bus_of_node, jnp.where(problem.nodes.freedom == 1, grid.flat * x.conj(), 0)
    )
    return jnp.where(problem.nodes.freedom > 0, x * grid.at(_unit(error), plan.bus_of_node), 0)


class Opening:
    """One Gauss-Newton step from a flat start, taken in polar form. Powers are nearly linear in
    the angles, so this lands close even where those span a whole turn.

    The step is taken in the flat start's own frame, with weights that are equal on both parts of
    a phasor. Its matrix then depends on no reading's value, and an estimator can keep the factor.
    """

    def __init__(self, plan: Plan, grid: Grid, problem: Problem) -> None:
        self.plan, self.grid, self.problem = plan, grid, problem
        self.flat = flat_start(grid, problem)
        error = _frame_error(plan, grid, problem, self.flat, voltages=True)
        self.frame = _unit(jnp.where(problem.held, 0, error))

        # If currents alone set an island's frame, hold its reference now and find the frame after.
        self.adrift = ~problem.held & (error == 0)
        freedom = problem.nodes.freedom
        self.holds = grid.is_reference & grid.at(self.adrift, plan.bus_of_node) & (freedom > 0)
        terms = {g: self._terms(plan.banks[g].meters, terms) for g, terms in problem.terms.items()}
        nodes = problem.nodes._replace(diagonal=diagonal(plan, terms), freedom=freedom - self.holds)
        self.lagrangian = Lagrangian(plan, problem._replace(terms=terms, nodes=nodes), robust=False)
        self.ports = self.lagrangian.ports(self.flat)

    def factor(self) -> Factor:
        return self.lagrangian.factor(self.ports)

    def take(self, kept: Factor | None, fits: Array) -> tuple[Array, Array]:
        """The point that the step reaches, and the step's size. `kept` is used if it `fits`."""
        plan, grid, gradient = self.plan, self.grid, self.lagrangian.gradient(self.ports)

        def afresh() -> Array:
            return -plan.solver.solve(self.factor(), gradient)

        if kept is None:
            step = afresh()
        else:
            step = lax.cond(anyone(~fits), afresh, lambda: -plan.solver.solve(kept, gradient))
        x = polar_step(plan, self.flat, step) * grid.at(self.frame, plan.bus_of_node)
        x = jnp.where(plan.state_of_node >= 0, x, 0)

        def find_frame() -> Array:
            error = _frame_error(plan, grid, self.problem, x, voltages=False)
            return x * grid.at(_unit(jnp.where(self.adrift, error, 0)), plan.bus_of_node)

        if any(b.meters.absolute and not b.meters.reads_voltage.all() for b in plan.banks):
            x = only_if(self.holds.any(), find_frame, x)
        return x, self.lagrangian.largest(step)

    def _terms(self, meters: Meters, terms: Terms) -> Terms:
        if meters.origin != "scan":
            return terms
        if terms.softness is not None:
            terms = terms._replace(softness=jnp.full_like(terms.softness, UNCONSTRAINED * (1 + 1j)))
        if meters.model != "polar":
            terms = _warming_up(meters, terms, True)
        if meters.custom is not None or not meters.absolute:
            return terms

        frame = self.grid.at(self.frame, meters.bus[:, 0])
        if meters.model == "rectangular":
            weight = jnp.minimum(terms.weight.real, terms.weight.imag)
            terms = terms._replace(target=terms.target * frame.conj())
        else:
            weight, (turn, *radius) = terms.weight.real, terms.parameters
            terms = terms._replace(parameters=(turn * frame, *map(jnp.zeros_like, radius)))
        if meters.model == "angle":
            return terms
        weight *= np.where(meters.reads_voltage, 1, OPENING_CURRENT)
        terms = terms._replace(weight=lax.complex(weight, weight))
        if not len(index := np.flatnonzero(meters.reads_voltage)):
            return terms

        # Aim each voltage phasor at the point whose straight step, taken in polar form, hits it.
        h, z, _ = _at_voltages(self.plan, meters, terms, self.flat, index)
        ratio = z / jnp.where(h == 0, 1, h)
        aim = h * lax.complex(abs(ratio), jnp.angle(ratio))
        return terms._replace(target=terms.target.at[index].set(aim))


def polar_step(plan: Plan, x: Array, step: Array) -> Array:
    """The step as a change of each voltage's magnitude and angle."""
    squared = x.real**2 + x.imag**2
    is_voltage = plan.is_bus & (squared > 0)
    change = step * x.conj() * (1 / jnp.where(is_voltage, squared, 1))
    turn = unit_phasor(change.imag)
    return jnp.where(is_voltage, x * (1 + change.real) * turn, x + step)


def needs_warm_up(meters: Meters) -> bool:
    return meters.model in ("magnitude", "angle", "polar") and not meters.reads_voltage.all()


def is_early(steps: Array, last: Array) -> Array:
    fewest, most = WARM_UP_STEPS
    return (steps < fewest) | ((last > WARM) & (steps < most))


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
        z = jnp.ones_like(z) if meters.model == "angle" else z
        error += grid.total(meters.bus[index, 0], jnp.where(weight != 0, z * h.conj(), 0))
    return error


def _unit(z: Array) -> Array:
    """z / |z|, and 1 for 0."""
    return jnp.where(z == 0, 1, z / jnp.where(z == 0, 1, abs(z)))
