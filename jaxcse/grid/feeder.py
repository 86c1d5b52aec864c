"""A three-phase network: each node is a bus, and each branch is a matrix of admittances."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from jaxcse._compile import uncompiled
from jaxcse._structure import replaced
from jaxcse.errors import InputError
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.feeder_circuit import feeder_circuit
from jaxcse.grid.feeder_topology import FeederTopology
from jaxcse.grid.islands import BranchSummary
from jaxcse.grid.network import Network


class NotOnFeeder(InputError, AttributeError):
    """A feeder was asked for an array of the balanced branch model."""


class _Balanced:
    """A descriptor for an array of `Network` that a `Feeder` lacks. Reading it raises."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, feeder: Network | None, owner: type | None = None) -> Self:
        if feeder is None:
            return self
        raise NotOnFeeder(
            f"This needs the branches' `{self.name}`, which a three-phase feeder does not have: "
            "each of its branches is a matrix, in `admittance`."
        )


class Feeder(Network):
    """A three-phase network, as `load_network` reads it from an OpenDSS script. In per unit.

    Per branch: `in_service`, and a square matrix from the voltages of its nodes to the currents
    into it. `admittance` holds those matrices one after another, and `entries` finds one.

    Per bus: the complex `load`, net of any generation, and a further admittance `shunt` to ground.
    Per node of a source: its `generation`, and its voltage `setpoint`.
    """

    topology: FeederTopology = eqx.field(static=True)
    admittance: jax.Array

    r: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    x: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    g: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    b: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    tap: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    shift: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    series_asymmetry: ClassVar[Any] = _Balanced()  # type: ignore[misc]
    shunt_asymmetry: ClassVar[Any] = _Balanced()  # type: ignore[misc]

    def replace(self, **arrays: Any) -> "Feeder":
        """A copy with some arrays replaced. An `Estimator` takes it without recompiling."""
        return replaced(self, arrays, ARRAYS)

    @property
    def conductors(self) -> tuple[tuple[str, str], ...]:
        """The branch and the bus of each conductor, such as `("line.650632", "632.1")`."""
        topology = self.topology
        pairs = zip(
            topology.conductor_branch.tolist(), topology.conductor_bus.tolist(), strict=True
        )
        return tuple((str(self.branch_ids[b]), str(self.bus_ids[k])) for b, k in pairs)

    def entries(self, branch: str) -> np.ndarray:
        """The positions in `admittance` of a branch's matrix, as a square array. Its rows and
        columns are the branch's `conductors`, in their order."""
        topology = self.topology
        if (k := topology.branch_position.get(str(branch).lower())) is None:
            raise InputError(f"{topology.name} has no branch {branch!r}.")
        count = topology.first_conductor[k + 1] - topology.first_conductor[k]
        return np.arange(*topology.first_entry[k : k + 2]).reshape(count, count)

    def _circuit(self, with_couplers: bool = True) -> Circuit:
        return feeder_circuit(self.topology, np.asarray(self.admittance) if with_couplers else None)

    def _branch_summary(self) -> BranchSummary:
        """A branch's impedance is taken as the inverse of its largest admittance."""
        starts = self.topology.first_entry[:-1]
        largest = np.maximum.reduceat(abs(np.asarray(self.admittance)), starts)
        none = np.zeros(self.n_branches)
        return BranchSummary(np.asarray(self.in_service), 1 / largest.clip(1e-30), none, none)

    def _ratios(self) -> jax.Array:
        return uncompiled(self.topology.ratios, self.admittance)

    def __repr__(self) -> str:
        return (
            f"Feeder({self.topology.name!r}: {self.n_buses} nodes at "
            f"{len(self.topology.site_ids)} sites, {self.n_branches} branches)"
        )


ARRAYS = tuple(field.name for field in dataclasses.fields(Feeder) if field.name != "topology")


def refuse_feeder(network: object, work: str, advice: str = "") -> None:
    """Raise if the network is a feeder. `work` names the function that cannot take one."""
    if isinstance(network, Feeder):
        raise InputError(
            f"{work} takes a balanced network, and {network.topology.name} is a three-phase "
            f"feeder. {advice}".strip()
        )
