"""Which currents may have a second minimum at a mirror image, and how to get there.

The arrays here have an entry for every meter, counted through all the groups.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcse._arrays import direction_of, dot, take
from jaxcse._compile import to_numpy_if_on_cpu
from jaxcse.kkt.arrays import Factor
from jaxcse.solving.lagrangian import Lagrangian, Ports, Summand

# To learn what the other readings know, each of these meters holds its current only to within so
# many times that current's size.
LOOSE = 10.0
LEAST_RIDGE = 1e-3  # A lower ridge of the objective between two points is rounding.
LEAST_MOVE = 0.1  # In the meter's own sigmas. An image that is nearer is the current itself.

# An image is out of the question if it costs this much more than the whole objective. The margin is
# wide, since a linear model overrates the cost: it has the losses change, and they do not.
MOST_COST = 1e4


class Doubts(NamedTuple):
    """Both are (4, meters), since each current has four images."""

    reflection: Array  # The mirror image of the current y is reflection * conj(y).
    cost: Array  # What the other readings hold against that image; infinite if there is no doubt

    @property
    def is_any(self) -> Array:
        return to_numpy_if_on_cpu(self.cost).min() < np.inf


def currents(ports: Ports) -> Array:
    """(meters,) Each meter's first port."""
    return jnp.concatenate([y[0] for y in ports])


def spread_from_currents(lagrangian: Lagrangian, like: Ports, values: Array) -> Array:
    """(nodes,) The transpose of `currents`: from a gradient by those ports to one by the nodes."""
    parts = jnp.split(values, np.cumsum([len(y[0]) for y in like])[:-1])
    each = zip(like, parts, strict=True)
    return lagrangian.spread([jnp.zeros_like(jnp.asarray(y)).at[0].set(own) for y, own in each])


def loosened_factor(
    lagrangian: Lagrangian, ports: Ports, looseness: float, into: Factor, wanted: Array
) -> Factor:
    """The gain's factor, if each meter that has a mirror read its whole current, with a sigma of
    `looseness` times that current's size."""
    terms, slopes = [], []
    each = lagrangian.plan.groups, lagrangian.problem.terms, lagrangian.each(Summand.slopes, ports)
    for group, own, slope, y in zip(*each, ports, strict=True):
        # The size is at least the meter's own sigma, as a current. An absent meter has no slope.
        steepness = _steepness(slope)
        weight = jnp.sqrt(steepness / (1 + steepness * dot(y[0], y[0]))) / looseness
        whole = jnp.zeros_like(slope).at[0].set(weight).at[1].set(1j * weight)
        slopes.append(jnp.where(group.has_mirror, whole, slope))
        terms.append(own.unconstrained(group.has_mirror))
    loosened = lagrangian.with_problem(terms=tuple(terms))
    return loosened.factor(loosened.nodes(), slopes, into=into, wanted=wanted)


def find_doubts(
    lagrangian: Lagrangian, x: Array, into: Factor, wanted: Array
) -> tuple[Doubts, Factor]:
    """The doubts at x. The factor that this forms overwrites `into`."""
    ports = lagrangian.ports(x)
    factor = loosened_factor(lagrangian, ports, LOOSE, into, wanted)
    inverse = lagrangian.solver.invert(factor)
    found = [_in_group(lagrangian, g, x, list(y), inverse) for g, y in enumerate(ports)]
    reflection, cost = map(jnp.hstack, zip(*found, strict=True))
    is_possible = wanted & (cost < 2 * lagrangian.value(ports) + MOST_COST)
    return Doubts(reflection, jnp.where(is_possible, cost, jnp.inf)), factor


def _in_group(
    lagrangian: Lagrangian, g: int, x: Array, ports: list[Array], inverse: Array
) -> Doubts:
    """A current's images have the opposite Q, the opposite P, the opposite of both, and the
    opposite of whatever part the other readings know least. An image is in doubt if a ridge of the
    objective parts it from the current.

    A voltmeter at a phase that rides on a neutral has images too, which lie across the line of the
    service's own voltage. The way there is straight, since the service's other phase holds it.
    """
    plan, summand, y = lagrangian.plan, lagrangian.summands[g], ports[0]
    if not any(model.has_mirror for model in summand.group.models):
        return Doubts(jnp.ones((4, len(y)), complex), jnp.full((4, len(y)), jnp.inf))
    mean, skew = _covariance(lagrangian, g, len(ports), inverse)
    determinant = jnp.maximum(mean**2 - dot(skew, skew), 1e-12 * mean**2)

    def own_share(current: Array) -> Array:
        return 2 * summand.loss(summand.residual([current, *summand.split(ports)[0][1:]]))

    def objective_at(current: Array) -> Array:
        """The meter's own share, and that of the other readings to second order."""
        move = current - y
        return own_share(current) + dot(move, mean * move - skew * move.conj()) / determinant

    node = take(plan.state_node, plan.groups[g].bus[:, 0])
    is_voltmeter, voltage = plan.groups[g].reads_voltage, take(x, node)
    phase = direction_of(jnp.where(is_voltmeter, take(lagrangian.problem.flat, node), voltage))
    reflection = jnp.stack([phase**2, -(phase**2), -(direction_of(y) ** 2), -direction_of(skew)])
    images = reflection * y.conj()
    halfway = direction_of(images + (1 + 1e-6j) * y) * abs(y)  # The way to -y turns left.
    halfway = jnp.where(is_voltmeter, (images + y) / 2, halfway)
    here, there, ridge = objective_at(y), *map(jax.vmap(objective_at), (images, halfway))

    # At a minimum, the rest pulls on the current as hard as the meter itself does. That may be
    # the pull of other such meters, so it counts only where it favours an image.
    pull = jax.grad(lambda current: own_share(current).sum())(y).conj()
    there -= jnp.maximum(dot(pull, images - y), 0)

    is_parted = ridge > jnp.maximum(here, there) + LEAST_RIDGE
    is_parted &= dot(images - y, images - y) * _steepness(summand.slopes(ports)) > LEAST_MOVE**2
    is_doubtful = plan.groups[g].has_mirror & is_parted & (mean > 0)
    return Doubts(reflection, jnp.where(is_doubtful, there - here, jnp.inf))


def _steepness(slopes: Array) -> Array:
    """(meters,) The inverse of each meter's variance, as one of its current."""
    return dot(slopes[0], slopes[0]) + dot(slopes[1], slopes[1])


def _covariance(lagrangian: Lagrangian, g: int, ports: int, inverse: Array) -> tuple[Array, Array]:
    """The covariance of each current's two parts, as the map z -> mean z + skew conj(z)."""
    coefficient = lagrangian.problem.coefficients[g]

    def variances(turn: complex) -> Array:
        """Those of the real and the imaginary part of `turn` times the current."""
        column = np.zeros((2 * ports, 1), complex)
        column[:2, 0] = turn, 1j * turn
        slopes = jnp.broadcast_to(column, (2 * ports, len(lagrangian.plan.groups[g].model)))
        return lagrangian.solver.propagate(inverse, g, coefficient, slopes)[0]

    straight, slanted = variances(1), variances(np.exp(-0.25j * np.pi))
    skew = lax.complex(straight.real - straight.imag, slanted.real - slanted.imag) / 2
    return (straight.real + straight.imag) / 2, skew
