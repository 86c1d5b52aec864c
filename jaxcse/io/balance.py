"""A file that stores a solved state is its own check: the network must balance at that state.

No format says whether its voltages are a solution, a rough one or a mere start, so the balances
decide. Where most of them hold to the last digits, the state is a solution, and those that miss by
far show that the network is not the one that was solved.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import splu

from jaxcse.errors import listing, warn
from jaxcse.grid.feeder import Feeder
from jaxcse.grid.graph import components
from jaxcse.grid.network import PQ, SLACK, Network

VOLTAGE_ROUNDING = 2e-5  # Per unit, across a branch: five decimals at each end, and the angles'
POWER_ROUNDING = 1e-3  # As a share of a bus's flows: impedances often have only three digits
FAR = 10  # A balance misses by far at so many times its rounding, if it is also an outlier
OUTLIER = 100  # Times the median balance's miss, which is large in a file with fewer decimals
TIE_IMPEDANCE = 3e-4  # Per unit. PSS/E solves a shorter branch as a tie, with one voltage
_LEAST_IMPEDANCE = 1e-6  # Per unit. It stands in for a smaller one
_BUSES_NAMED = 5


class Snapshot(NamedTuple):
    """A network, and the state that its file stores: per unit for each bus, or NaN for none."""

    network: Network
    voltage: np.ndarray
    injection: np.ndarray  # Without the shunts. P and Q may each be NaN


class Balances(NamedTuple):
    """Buses that ties join have one balance. Each array is shaped (2, balances), for P and Q."""

    bus: np.ndarray  # The position of each balance's first bus, shaped (balances,)
    mismatch: np.ndarray  # The size of the difference, in per unit. NaN where it is not known
    rounding: np.ndarray  # What the file's digits can explain
    flow: np.ndarray  # The summed sizes of the balance's terms


def snapshot_of(
    network: Network, *, has_voltage: ArrayLike = True, has_power: ArrayLike = True
) -> Snapshot:
    """For a file whose starting voltages, loads and generation are its state. Writers often leave
    what a power flow finds as it was: a slack's P, and the Q of a bus that holds its voltage."""
    topology, running = network.topology, network.topology.generator_in_service
    injection = -np.array(network.load)
    np.add.at(injection, topology.generator_bus[running], np.asarray(network.generation)[running])
    generates = np.isin(np.arange(network.n_buses), topology.generator_bus[running])
    injection.real[topology.bus_type == SLACK] = np.nan
    injection.imag[(topology.bus_type == SLACK) | generates & (topology.bus_type != PQ)] = np.nan
    voltage = topology.case_vm * np.exp(1j * topology.case_va)
    unknown = complex(np.nan, np.nan)
    return Snapshot(
        network, np.where(has_voltage, voltage, unknown), np.where(has_power, injection, unknown)
    )


def checked(loaded: Network | Snapshot, place: object) -> Network:
    """The network, after a warning if it contradicts the solution in its file."""
    if isinstance(loaded, Feeder):
        return loaded
    if isinstance(loaded, Network):  # Only a DC link marks a bus of a MATPOWER case so
        loaded = snapshot_of(loaded, has_power=~loaded.topology.may_inject)
    network, found = loaded.network, balances(loaded)
    if (misses := contradictions(found)).any():
        mva = np.hypot(*np.where(misses, found.mismatch, 0)) * network.base_mva
        worst = np.argsort(-mva, kind="stable")[: np.count_nonzero(mva)]
        names = (f"{network.bus_ids[found.bus[k]]} ({_rounded(mva[k])} MVA)" for k in worst)
        warn(
            f"{place}: the file stores a solved state, but the network does not balance there, at "
            f"bus {listing(names, _BUSES_NAMED)}. Either the file was changed after it was solved, "
            "or jaxcse reads the equipment at these buses differently from the program that did."
        )
    return network


def contradictions(found: Balances) -> np.ndarray:
    """Which balances miss by far: none, if the state is no solution. Only those whose flows stand
    well above their rounding can tell whether it is one."""
    tells = np.isfinite(found.mismatch) & (found.flow > FAR * found.rounding)
    miss = found.mismatch[tells] / found.rounding[tells]
    if 2 * np.count_nonzero(miss <= 1) <= len(miss):
        return np.zeros_like(tells)
    return found.mismatch > max(FAR, OUTLIER * np.median(miss)) * found.rounding


@np.errstate(all="ignore")  # A balance that overflows is not known
def balances(snapshot: Snapshot) -> Balances:
    network, n = snapshot.network, snapshot.network.n_buses
    on = np.asarray(network.in_service)
    ends = np.stack([network.from_bus[on], network.to_bus[on]])
    z = (np.asarray(network.r) + 1j * np.asarray(network.x))[on]
    blocks, shunt = _admittances(network, z), np.asarray(network.shunt)
    voltage = _with_passive_buses(snapshot, ends, blocks)

    is_tie = abs(z) < TIE_IMPEDANCE
    label = components(n, *ends[:, is_tie])
    first = np.unique(label, return_index=True)[1]

    def total(at: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(label[at].ravel(), values.ravel(), len(first))

    # A balance's terms are the flows into its branches and shunts, less its injections. A tie's
    # two flows count as one term, since the voltages are too coarse to give either.
    flows = voltage[ends] * np.conj((blocks * voltage[ends]).sum(axis=1))
    terms = [
        (ends[:, ~is_tie], flows[:, ~is_tie]),
        (ends[0, is_tie], flows[:, is_tie].sum(axis=0)),
        (np.arange(n), abs(voltage) ** 2 * shunt.conj()),
        (np.arange(n), -snapshot.injection),
    ]
    at, power = (np.concatenate([term[k].ravel() for term in terms]) for k in (0, 1))
    parts = power.real, power.imag
    mismatch = abs(np.stack([total(at, part) for part in parts]))
    flow = np.stack([total(at, np.nan_to_num(abs(part))) for part in parts]) / 2
    stiffness = total(ends[:, ~is_tie], np.tile(1 / abs(z[~is_tie]), (2, 1)))
    rounding = VOLTAGE_ROUNDING * stiffness + POWER_ROUNDING * np.hypot(*flow)

    # A bus that no branch reaches is dead, and its load is no part of the solution.
    mismatch[:, stiffness == 0] = np.nan
    return Balances(first, mismatch, np.broadcast_to(rounding, flow.shape), flow)


def _admittances(network: Network, z: np.ndarray) -> np.ndarray:
    """Each branch in service, from its ends' voltages to their currents: (2, 2, branches)."""
    names = "g", "b", "tap", "shift", "series_asymmetry", "shunt_asymmetry"
    on = np.asarray(network.in_service)
    g, b, tap, shift, more_z, more_y = (np.asarray(getattr(network, name))[on] for name in names)
    y_from, y_to = (
        1 / np.where(abs(each) < _LEAST_IMPEDANCE, 1j * _LEAST_IMPEDANCE, each)
        for each in (z, z + more_z)
    )
    charging, ratio = (g + 1j * b) / 2, tap * np.exp(1j * shift)
    at_from = (y_from + charging) / tap**2, -y_from / ratio.conj()
    at_to = -y_to / ratio, y_to + charging + more_y / 2
    return np.array([at_from, at_to])


def _with_passive_buses(snapshot: Snapshot, ends: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The stored voltages, and those that they imply where a bus has none and injects nothing, as
    at a star point or at a line's open end."""
    voltage, n = snapshot.voltage.copy(), len(snapshot.voltage)
    passive = np.flatnonzero(np.isnan(voltage) & (snapshot.injection == 0))
    if len(passive) in (0, n):
        return voltage
    rows, columns = np.broadcast_arrays(ends[:, None], ends[None])
    y = sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (n, n))
    leak = 1e-9  # It gives a dead part of the network the voltage 0, in place of none
    y = (y + sparse.diags_array(np.asarray(snapshot.network.shunt) + leak))[passive]
    voltage[passive] = 0
    try:
        voltage[passive] = splu(y[:, passive].tocsc()).solve(-(y @ voltage))
    except RuntimeError:  # The matrix is singular
        voltage[passive] = np.nan
    return voltage


def _rounded(number: float) -> str:
    return np.format_float_positional(number, precision=3, fractional=False, trim="-")
