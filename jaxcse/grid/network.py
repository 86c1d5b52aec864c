"""The network: a fixed topology, and electrical parameters that JAX can trace."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike

from jaxcse._structure import replaced
from jaxcse._traced import refuse_traced
from jaxcse.errors import InputError, listing
from jaxcse.grid.circuit import COUPLER_IMPEDANCE, Circuit, balanced_circuit
from jaxcse.grid.columns import COLUMNS, read_columns
from jaxcse.grid.columns import PQ as PQ
from jaxcse.grid.columns import PV as PV
from jaxcse.grid.columns import SLACK as SLACK
from jaxcse.grid.columns import Identifier as Identifier
from jaxcse.grid.islands import BranchSummary
from jaxcse.grid.parameters import CircuitParameters
from jaxcse.grid.topology import Side, Topology


class Network(eqx.Module):
    """A network in MATPOWER's branch model, in per unit and radians, in the file's order.

    Per branch: the series impedance `r + jx`; the total charging `g + jb`; `tap` and `shift`, the
    ideal transformer at the from end; and `in_service`. `series_asymmetry` and `shunt_asymmetry`
    are what the to end adds to `r + jx` and to `g + jb`; only pandapower networks have them.

    Per bus: the admittance `shunt`, and the complex `load`. Per generator: the complex
    `generation`, and the voltage `setpoint`. An estimate uses `load` only to find the zero
    injections; `power_flow` uses all three.

    >>> import jaxcse
    >>> network = jaxcse.load_network("case14")
    >>> network.n_buses, network.n_branches
    (14, 20)
    >>> outage = network.replace(in_service=network.in_service.at[3].set(False))
    """

    topology: Topology = eqx.field(static=True)
    r: jax.Array
    x: jax.Array
    g: jax.Array
    b: jax.Array
    tap: jax.Array
    shift: jax.Array
    in_service: jax.Array
    series_asymmetry: jax.Array
    shunt_asymmetry: jax.Array
    shunt: jax.Array
    load: jax.Array
    generation: jax.Array
    setpoint: jax.Array

    @staticmethod
    def from_arrays(
        *,
        bus_ids: Any,
        from_bus: Any,
        to_bus: Any,
        r: Any,
        x: Any,
        slack: Any = None,
        generator_bus: Any = None,
        branch_ids: Any = None,
        base_mva: float = 100.0,
        name: str = "network",
        **arrays: Any,
    ) -> "Network":
        """A network from arrays in per unit and radians, of which a scalar fills its column.

        `bus_ids` and `branch_ids` are whole numbers or text; by default branches count from 1.
        `from_bus`, `to_bus`, `slack` and `generator_bus` hold identifiers, not positions.
        `arrays` are the other arrays of a `Network`, which may be traced, and `base_kv`.

        A generator holds its bus's voltage. `slack` is one bus or several: by default that of the
        first generator, or else the first bus. A slack that has no generator is given one. Without
        `load`, no bus is taken for a zero injection.

        >>> Network.from_arrays(
        ...     bus_ids=["mill", "town", "farm"], from_bus="mill", to_bus=["town", "farm"],
        ...     r=0.01, x=[0.05, 0.08], load=[0, 0.6 + 0.2j, 0.1], slack="mill", setpoint=1.02,
        ... )
        Network('network': 3 buses, 2 branches, 1 generators, base 100 MVA)
        """
        given = dict(arrays, from_bus=from_bus, to_bus=to_bus, r=r, x=x)
        given.update(slack=slack, generator_bus=generator_bus, base_mva=base_mva)
        columns, traced = read_columns(bus_ids, branch_ids, given, traceable=ARRAYS)
        return build_network(str(name), **columns).replace(**traced)

    def replace(self, **arrays: Any) -> "Network":
        """A copy with some arrays replaced. An `Estimator` takes it without recompiling."""
        return replaced(self, arrays, ARRAYS)

    def admittance_matrix(self) -> sparse.csr_array:
        """(buses, buses) The complex matrix from the voltages to the injected currents, with the
        shunts and without the loads. Every branch in service must have an impedance.

        >>> import jaxcse
        >>> jaxcse.load_network("case14").admittance_matrix().nnz
        54
        """
        refuse_traced("An admittance matrix", network=self)
        if shaped := [array.shape for array in jax.tree.leaves(self) if array.ndim != 1]:
            raise InputError(f"The network must be one scenario, but has the shape {shaped[0]}.")
        branches = self._branch_summary()
        if len(shorted := np.flatnonzero(branches.in_service & (branches.impedance == 0))):
            raise InputError(
                f"Branch {listing(self.branch_ids[k] for k in shorted)} has no impedance, so the "
                "network has no admittance matrix. Give it a small x with network.replace."
            )
        circuit = self._circuit(with_couplers=False)
        injections = circuit.current_port(Side.BUS, np.arange(self.n_buses))
        return port_matrix(circuit, circuit.parameters(self))[injections]

    @property
    def n_buses(self) -> int:
        """How many buses there are, de-energised ones included."""
        return len(self.topology.bus_ids)

    @property
    def n_branches(self) -> int:
        """How many branches there are, in service or not."""
        return len(self.topology.branch_ids)

    @property
    def base_mva(self) -> float:
        """The power that is 1 per unit."""
        return self.topology.base_mva

    @property
    def bus_ids(self) -> tuple[Identifier, ...]:
        """The file's own identifier of each bus."""
        return self.topology.bus_ids

    @property
    def branch_ids(self) -> tuple[Identifier, ...]:
        """The identifier of each branch: for MATPOWER, its row counted from 1."""
        return self.topology.branch_ids

    @property
    def from_bus(self) -> np.ndarray:
        """The position, not the identifier, of each branch's from bus."""
        return self.topology.from_bus

    @property
    def to_bus(self) -> np.ndarray:
        """The position, not the identifier, of each branch's to bus."""
        return self.topology.to_bus

    # The package learns what a network's numbers mean through these three methods, which `Feeder`
    # overrides. They are not for users. The numbers that the first two read must not be traced.

    def _circuit(self, with_couplers: bool = True) -> Circuit:
        """The network's circuit. A circuit without couplers reads none of the numbers."""
        if not with_couplers:
            return Circuit(self.topology, np.zeros(0, np.int32), 1.0)
        impedance = np.asarray(self.r) + 1j * np.asarray(self.x)
        return balanced_circuit(self.topology, impedance, np.asarray(self.series_asymmetry))

    def _branch_summary(self) -> BranchSummary:
        r, x, g, b, shift = map(np.asarray, (self.r, self.x, self.g, self.b, self.shift))
        return BranchSummary(np.asarray(self.in_service), np.hypot(r, x), np.hypot(g, b), shift)

    def _ratios(self) -> jax.Array:
        """(branches,) The ratio of each branch's tap."""
        return self.tap

    def __repr__(self) -> str:
        return (
            f"Network({self.topology.name!r}: {self.n_buses} buses, {self.n_branches} branches, "
            f"{len(self.topology.generator_bus)} generators, base {self.base_mva:g} MVA)"
        )


ARRAYS = tuple(field.name for field in dataclasses.fields(Network) if field.name != "topology")


def port_matrix(circuit: Circuit, parameters: CircuitParameters) -> sparse.csr_array:
    """(ports, states) The circuit's matrix, for these known numbers of a network."""
    port, state, source = circuit.entries
    values = circuit.values(jax.device_get(parameters))[source]
    matrix = sparse.csr_array((values, (port, state)), (len(circuit.port_bus), circuit.n_states))
    matrix.eliminate_zeros()
    return matrix


def build_network(
    name: str,
    base_mva: float,
    bus_ids: Sequence[Identifier],
    branch_ids: Sequence[Identifier],
    **columns: ArrayLike,
) -> Network:
    """Check and assemble a network from the fields of `Topology` and `Network`."""
    if not 0 < base_mva < np.inf:
        raise InputError(f"{name}: the base power must be positive, not {base_mva}.")
    if not len(bus_ids):
        raise InputError(f"{name}: the network has no bus.")
    ids: dict[str, Sequence[Identifier]] = {
        "bus": tuple(np.asarray(bus_ids, dtype=object).tolist()),
        "branch": tuple(np.asarray(branch_ids, dtype=object).tolist()),
        "generator": range(1, np.size(columns["generator_bus"]) + 1),
    }
    for element in ("bus", "branch"):
        if twice := [item for item, count in Counter(ids[element]).items() if count > 1]:
            raise InputError(f"{name}: {element} {listing(twice)} is defined more than once.")

    arrays: dict[str, Any] = {}  # By the name of a field of `Topology` or of `Network`
    for column, (element, dtype, default) in COLUMNS.items():
        given = columns.pop(column) if default is None else columns.pop(column, default)
        array: np.ndarray = np.broadcast_to(np.asarray(given, dtype), len(ids[element]))
        wrong = np.isnan(array) if column == "generator_capacity" else ~np.isfinite(array)
        if column == "tap":
            wrong |= array <= 0
        if wrong.any():
            where = listing(ids[element][k] for k in np.flatnonzero(wrong).tolist())
            raise InputError(f"{name}: {element} {where}: {column} cannot be {array[wrong][0]}.")
        arrays[column] = array
    if columns:
        raise TypeError(f"Unknown network columns: {listing(columns)}")

    arrays["case_in_service"], arrays["case_has_load"] = arrays["in_service"], arrays["load"] != 0
    arrays["case_is_short"] = np.hypot(arrays["r"], arrays["x"]) < COUPLER_IMPEDANCE
    numbers = {column: jax.device_put(arrays.pop(column).copy()) for column in ARRAYS}
    topology = Topology(
        name, float(base_mva), tuple(ids["bus"]), branch_ids=tuple(ids["branch"]), **arrays
    )
    return Network(topology, **numbers)
