"""The derivatives of a scan's rows by the state, as sparse matrices in SciPy.

A row's model h is real, so its change is dh = Re(J dx) for a complex row J. Autodiff gives the
slopes of h by the few ports that it reads, and the circuit's matrix A carries them to the state.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jax import Array

from jaxcse._compile import compiled
from jaxcse._padding import padded, standard_size
from jaxcse.grid.circuit import Circuit
from jaxcse.measurements.custom import Parameters, Signature
from jaxcse.measurements.functions import IDLE_POWER
from jaxcse.measurements.kinds import Kind
from jaxcse.measurements.layout import Span
from jaxcse.measurements.scan import Measurements
from jaxcse.measurements.wirtinger import slopes
from jaxcse.planning.meters import TOTAL, custom_meters, total_meters
from jaxcse.planning.setup import Setup
from jaxcse.planning.unknowns import PRODUCT_LAW
from jaxcse.solving.results import Flows, predict

# A tap's voltage w follows the buses' voltages, a coupler's current follows both, and a tap's
# current j follows all three.
LONGEST_CHAIN = 4


class State(NamedTuple):
    """A known state of a circuit, in NumPy."""

    circuit: Circuit
    matrix: sparse.csr_array  # (ports, states) A
    port: np.ndarray  # (ports,) y = A x
    is_live: np.ndarray  # (buses,)


class Rows(NamedTuple):
    """What some rows read in a state, without their common errors."""

    h: np.ndarray  # (rows,)
    jacobian: sparse.csr_array  # (rows, states) J


def differentiate_rows(
    state: State, scan: Measurements, functions: Sequence[Signature], blur: np.ndarray | float = 0.0
) -> Rows:
    """The rows need not be an estimator's, nor be present. `functions` are the scan's custom ones.
    `blur`, (rows,), lengthens the phasor at which a row is differentiated, as problem/terms.py
    does for a PMU, so that an idle line's angle has a finite derivative."""
    h, entries = np.zeros(len(scan)), []
    for rows, ports, value, slope in _by_ports(state, scan, functions, blur):
        h[rows], by_port = value, slope[::2] - 1j * slope[1::2]
        entries.append((by_port.ravel(), np.tile(rows, len(by_port)), ports.T.ravel()))
    slope, *places = map(np.concatenate, zip(*entries, strict=True))
    return Rows(h, sparse.csr_array((slope, places), (len(scan), len(state.port))) @ state.matrix)


def _by_ports(
    state: State, scan: Measurements, functions: Sequence[Signature], blur: np.ndarray | float
) -> Iterator[tuple[np.ndarray, ...]]:
    """Tables of rows: their positions, their ports, (rows, ports), their values, and their real
    slopes, (2 * ports, rows)."""
    layout, circuit = scan.layout, state.circuit
    port = layout.port(circuit)
    ports = np.stack([port, circuit.port_bus[port]], 1)
    y, u = state.port[ports.T]
    y = np.where(abs(y) < IDLE_POWER, 0, y)  # The direction of a smaller current is rounding.
    blurred = np.where(blur == 0, y, np.hypot(abs(y), blur) * np.exp(1j * np.angle(y)))
    columns = y, blurred, u, layout.kind, np.nan_to_num(np.asarray(scan.value))
    size = standard_size(len(layout), 2 * circuit.capacity)
    h, slope = map(np.asarray, _built_in(*(padded(column, size) for column in columns)))
    rows = np.flatnonzero((layout.kind != Kind.CUSTOM) & (layout.span != Span.TOTAL))
    yield rows, ports[rows], h[rows], slope[:, rows]

    totals = [(meters, TOTAL, None) for meters in total_meters(layout, circuit)]
    custom = zip(custom_meters(layout, circuit), functions, scan.parameters, strict=True)
    for meters, function, parameters in [*totals, *custom]:
        is_live = state.is_live[meters.bus].all(axis=1)
        h, slope = map(np.asarray, _custom(function, state.port[meters.ports], is_live, parameters))
        for rows, part in zip(meters.rows.T, (np.real, np.imag), strict=True):
            own = rows >= 0
            yield rows[own], meters.ports[own], part(h[own]), part(slope[:, own])


@compiled
def _built_in(y: Array, blurred: Array, u: Array, kind: Array, value: Array) -> tuple[Array, Array]:
    """The rows' values at y, and their slopes at the `blurred` y. All the arguments are (rows,)."""

    def h(ports: Sequence[Array]) -> Array:
        own, yes = Flows(*ports, *ports), jnp.array(True)
        return predict(own, kind, jnp.arange(len(kind)), value, yes, yes)

    return h([y, u]), jnp.asarray(slopes(h, [blurred, u]))


def _site_slopes(
    function: Signature, ports: Array, used: Array, parameters: Parameters
) -> tuple[Array, Array]:
    """A function's values, and its slopes, (2 * ports, sites), from its ports, (sites, ports)."""

    def h(y: Sequence[Array]) -> Array:
        return function(jnp.stack(y, 1), used, parameters).astype(complex)

    return h(list(ports.T)), jnp.asarray(slopes(h, ports.T))


_custom = compiled(_site_slopes, static=[0])


def following_voltages(setup: Setup, state: State) -> sparse.csr_array:
    """(states, buses) How each state changes with the voltages while the unknowns stay as they are.

    Each coupler's current, sum and product has a law, which is then linear, and gives that state
    from earlier ones. The law of a coupler that has no impedance does not, so its current stays.
    """
    circuit, states = state.circuit, state.matrix.shape[1]
    laws = [state.matrix[circuit.law_ports], state.matrix[circuit.busbars.law_ports]]
    follower = [circuit.n_buses + np.arange(len(circuit.couplers)), circuit.busbars.states]
    for group, ports in zip(setup.plan.groups, setup.meter_ports, strict=True):
        if group.custom == PRODUCT_LAW:
            by_port = _custom(PRODUCT_LAW, state.port[ports], np.ones(len(ports), bool), None)[1]
            each = zip(np.asarray(by_port)[::2], ports.T, strict=True)
            laws.append(sum(sparse.diags_array(slope) @ state.matrix[own] for slope, own in each))
            follower.append(state.matrix[ports[:, 0]].indices)
    law, own = sparse.vstack(laws, format="csr"), np.concatenate(follower)
    pivot = law[:, own].diagonal()
    inverse = np.divide(1, pivot, np.zeros_like(pivot), where=pivot != 0)
    correction = sparse.csr_array((inverse, (own, np.arange(len(own)))), (states, len(own))) @ law
    moves = sparse.eye_array(states, circuit.n_buses, dtype=complex, format="csr")
    for _ in range(LONGEST_CHAIN):
        moves = moves - correction @ moves
    return moves
