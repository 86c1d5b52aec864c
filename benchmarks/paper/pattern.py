"""The non-zeros of Theorem 1's matrix. The kernel never forms that matrix, since half of it is the
conjugate of the other half, so its pattern is worked out here from where the meters sit."""

import numpy as np
import scipy.sparse as sparse

from jaxcse import Measurements, Network
from jaxcse.grid.network import SLACK
from jaxcse.measurements.kinds import Kind

from .instances import zero_injections


def nonzeros(network: Network, scan: Measurements, method: str, with_zeros: bool) -> int:
    """On and above the diagonal, for "cec" or "cne", and a scan of flows and polar phasors."""
    layout, bus = scan.layout, sparse.eye_array(network.n_buses, format="csr")
    ends = bus[network.from_bus] + bus[network.to_bus]
    zeros = zero_injections(network) if with_zeros else np.zeros(0, int)

    def of(kind: Kind) -> np.ndarray:
        return layout.index[layout.kind == kind]

    def with_conjugate(by_u: sparse.sparray, by_conjugate: sparse.sparray) -> sparse.sparray:
        return sparse.block_array([[by_u, by_conjugate], [by_conjugate, by_u]])

    # A power u conj(i) depends on its own bus's u, and on the conj(u) of all that its current does.
    flows = with_conjugate(
        bus[layout.bus(network.topology)[layout.kind == Kind.P]], ends[of(Kind.P)]
    )
    injections = with_conjugate(bus[zeros], (bus + ends.T @ ends).tocsr()[zeros])
    linear = sparse.vstack([bus[of(Kind.VA)], ends[of(Kind.IA)]])
    readings = [flows, with_conjugate(linear, sparse.csr_array(linear.shape))]

    h = sparse.vstack([*readings, injections] if method == "cne" else readings)
    gain = sparse.triu(h.T @ h).count_nonzero()
    if method == "cne":
        return int(gain)
    slacks = (network.topology.bus_type == SLACK).sum()
    return int(gain + injections.count_nonzero() + 2 * slacks)
