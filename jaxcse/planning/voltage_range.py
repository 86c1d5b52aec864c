"""The voltages that a network can plausibly have. An optimum beyond them may be a false root."""

import numpy as np

from jaxcse.grid.topology import Topology

LOWEST, HIGHEST = 0.6, 1.5  # As shares of a bus's nominal voltage

# A few real cases have a bus below `LOWEST`. Such a bus may fall to this share of the voltage that
# its case stores, unless that is so low that the case has the bus dead.
SAG = 0.8
DEAD_BELOW = 0.3


def lowest_share(topology: Topology) -> np.ndarray:
    """(buses,) The lowest plausible voltage of each bus, as a share of its nominal one."""
    stored = topology.case_vm / topology.nominal_vm
    return np.where(stored > DEAD_BELOW, np.minimum(LOWEST, SAG * stored), LOWEST)


def is_out_of_range(topology: Topology, voltage: np.ndarray) -> np.ndarray:
    """(..., buses) Whether a bus is live and known, and its voltage implausible. A neutral's never
    is. The voltages may be JAX's."""
    share = abs(voltage) / topology.nominal_vm
    return (share > 0) & ((share <= lowest_share(topology)) | (share >= HIGHEST))
