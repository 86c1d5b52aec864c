"""The voltages that a network can plausibly have. An optimum beyond them may be a false root."""

import numpy as np

from jaxcse.grid.topology import Topology

LOWEST, HIGHEST = 0.6, 1.5  # As shares of a bus's nominal voltage

# A few real cases have a bus below `LOWEST`. Such a bus may fall to this share of the voltage that
# its case stores, unless that is so low that the case has the bus dead.
SAG = 0.8
DEAD_BELOW = 0.3

# A phase that rides on a neutral may have nearly any voltage to ground. But below this share its
# powers read 0 whatever its current is, which makes a false root.
AT_GROUND = 0.1


def lowest_share(topology: Topology) -> np.ndarray:
    """(buses,) The lowest plausible voltage of each bus, as a share of its nominal one. It is 0
    for a phase that rides on a neutral, whose voltage to ground may have any size."""
    lowest = _lowest_share(topology)
    lowest[[bus for bus, _ in topology.grounding.riders]] = 0
    return lowest


def voltage_share(topology: Topology, voltage: np.ndarray) -> np.ndarray:
    """(..., buses) Each voltage as a share of its nominal one, or NaN for a neutral. A phase that
    rides on a neutral counts from that neutral. The voltages may be JAX's."""
    if riders := topology.grounding.riders:
        neutral = np.full(voltage.shape[-1], -1)
        neutral[[bus for bus, _ in riders]] = [own for _, own in riders]
        voltage = voltage - voltage[..., neutral] * (neutral >= 0)
    return abs(voltage) / topology.nominal_vm


def _lowest_share(topology: Topology) -> np.ndarray:
    stored = voltage_share(topology, topology.case_vm * np.exp(1j * topology.case_va))
    return np.where(stored > DEAD_BELOW, np.minimum(LOWEST, SAG * stored), LOWEST)


def is_out_of_range(topology: Topology, voltage: np.ndarray) -> np.ndarray:
    """(..., buses) Whether a bus is live and known, and its voltage implausible. A neutral's never
    is. The voltages are complex, and may be JAX's."""
    share = voltage_share(topology, voltage)
    is_low = (share <= _lowest_share(topology)) | (abs(voltage) < AT_GROUND * topology.nominal_vm)
    return (share > 0) & (is_low | (share >= HIGHEST))
