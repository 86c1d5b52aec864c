"""Which readings are too accurate for the gain matrix, and get a multiplier as constraints do.

A reading adds about |A|^2 / sigma^2 to the gain matrix, where A is its row of admittances. That is
its *stiffness*. Once a stiffness dwarfs what holds the network's weakest direction, rounding erases
that direction. So a *constrained* reading is split. It enters the gain matrix as if its variance
were sigma^2 + scale^2, which caps its stiffness, and a multiplier carries the rest of its weight.
This standard deviation `scale` is the reading's *constraint scale*.

With sigma = 0 that is Theorem 1's constraint, plus a term rho J^H J in the gain matrix that leaves
the solution as it is. That term is what lets the pivots be static: a bus that only a constraint
sees would otherwise have a zero pivot. Absent readings can leave any bus in that position, so every
constraint has the term. A large network's zero injections go without it in those scans whose
readings are known to see every bus by themselves: that is the solver's narrow pattern.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcse._arrays import constant
from jaxcse.grid.circuit import Circuit
from jaxcse.grid.parameters import CircuitParameters
from jaxcse.measurements.kinds import ABSOLUTE, PAIRED
from jaxcse.measurements.layout import ABSENT_SIGMA, PAPER_PMU_WEIGHT, Side
from jaxcse.planning.meters import Meters, Source
from jaxcse.planning.options import Options

ORDINARY_WEIGHT = 0.005**-2  # The weight of a common voltmeter

# A reading that is stiffer than the first of these is constrained, and its stiffness is then capped
# at the second. Both are in units of the base weight. Rounding costs 1e-16 of the first, times the
# condition of a pivot, which is about the ratio of the two. The cap leaves room on both sides for
# later scans whose sigmas differ from the analysed ones.
CONSTRAINED_STIFFNESS = 1e10
CAPPED_STIFFNESS = 1e5

# A reading whose meter's other part is absent, or has this many times its sigma, is *lone*. It is
# stiff in one direction only, so its pivots are ill-conditioned, and rounding costs 1e-16 of the
# square of its stiffness. It is constrained once its weight alone is so many base weights.
LONE_RATIO = 10.0
CONSTRAINED_LONE_WEIGHT = 1e6

# The absolute loss spreads the weights further, so it constrains readings from this stiffness on.
# A lower limit saves a few steps, but doubles the fill of the factor.
CONSTRAINED_UNDER_ABSOLUTE = 1e8

# People write a tiny sigma for "exact". So a constrained reading is exact up to this sigma.
EXACT_SIGMA = 1e-8

VANISHING_SIGMA = 1e-150  # The weight of a smaller sigma is more than a float can hold.

# Huber's loss does not apply to constrained readings, so it constrains none above this sigma.
NEARLY_EXACT_SIGMA = 1e-7


@np.errstate(all="ignore")
def port_sizes(circuit: Circuit, network: CircuitParameters) -> tuple[np.ndarray, np.ndarray]:
    """The size |A| of each port with every branch in service, (ports,), rounded to a power of two;
    and a list of the *resonant* buses, whose own admittance nearly cancels, as it does between a
    line and its series capacitor."""
    port, state, source = circuit.entries
    closed = network._replace(in_service=constant(np.ones_like(network.in_service)))
    values = circuit.values(closed)[source]
    size = np.sqrt(np.bincount(port, abs(values) ** 2))

    injection = circuit.current_port(Side.BUS, np.arange(circuit.n_buses))

    # A busbar's injection and the laws of its sums are all as stiff as its largest section.
    np.maximum.at(size, injection[circuit.busbars.bus], size[circuit.busbars.law_ports])
    size[circuit.busbars.law_ports] = size[injection[circuit.busbars.bus]]

    own = (state < circuit.n_buses) & (port == circuit.current_port(Side.BUS, state))
    np.add.at(diagonal := np.zeros(circuit.n_buses, complex), state[own], values[own])
    resonant = np.flatnonzero(abs(diagonal) < 1e-3 * size[injection])
    return 2 ** np.round(np.log2(np.where((size > 0) & (size < np.inf), size, 1))), resonant


@np.errstate(over="ignore", invalid="ignore")
def constrain(
    tables: Sequence[Meters],
    value: np.ndarray,
    sigma: np.ndarray,
    port_size: np.ndarray,
    n_buses: int,
    options: Options,
) -> tuple[list[Meters], float]:
    """The tables of meters with their constraint scales filled in, and the base weight."""
    sizes = [port_size[meters.ports].max(axis=1, keepdims=True) for meters in tables]
    sigmas = [_part_sigmas(meters, value, sigma, options) for meters in tables]
    stiffness = (np.concatenate(sizes) / np.maximum(np.concatenate(sigmas), 1e-200)) ** 2
    base = _base_weight(stiffness, np.concatenate([m.ports.max(1) < n_buses for m in tables]))

    most = CONSTRAINED_UNDER_ABSOLUTE if options.loss == "absolute" else CONSTRAINED_STIFFNESS
    found = []
    for meters, size, own in zip(tables, sizes, sigmas, strict=True):
        scale, limit = size * unit_scale(base), size / np.sqrt(most * base)
        limit = np.maximum(limit, np.minimum(scale, EXACT_SIGMA))
        is_lone = (own[:, ::-1] > LONE_RATIO * own) & ~meters.has(*PAIRED)[:, None]
        limit = np.maximum(limit, is_lone * lone_limit(base))
        limit = np.minimum(limit, NEARLY_EXACT_SIGMA) if options.loss == "huber" else limit
        is_zero = (meters.source == Source.ZERO_INJECTION) & (options.method != "cne")
        chosen = (own <= limit) | (is_zero | (meters.source == Source.OHMS_LAW))[:, None]
        found.append(dataclasses.replace(meters, scale=chosen * scale))
    return found, base


def unit_scale(base_weight: float) -> float:
    """The standard deviation at which a voltmeter has the capped stiffness."""
    return (CAPPED_STIFFNESS * base_weight) ** -0.5


def lone_limit(base_weight: float) -> float:
    """The sigma up to which a lone reading is constrained."""
    return (CONSTRAINED_LONE_WEIGHT * base_weight) ** -0.5


def _part_sigmas(
    meters: Meters, value: np.ndarray, sigma: np.ndarray, options: Options
) -> np.ndarray:
    """(meters, 2) The sigma of each part, or infinity if it has no row. A row whose value is NaN
    keeps its sigma, since a later scan may have that reading."""
    own = np.where(meters.rows >= 0, sigma[meters.rows], np.inf)
    own[~(own >= 0)] = np.inf
    if options.weights == "paper":
        fixed = np.where(meters.has(*ABSOLUTE), PAPER_PMU_WEIGHT**-0.5, 1.0)
        return np.where(own < ABSENT_SIGMA, fixed[:, None], np.inf)
    length = np.hypot(np.nan_to_num(value[meters.rows[:, 0]], nan=1.0), own[:, 0])
    own[:, 1] *= np.where(meters.has(*PAIRED), length, 1)
    return own


def _base_weight(stiffness: np.ndarray, reads_voltage: np.ndarray) -> float:
    """The weight of the weakest readings that matter, as a power of ten."""
    usable = (stiffness > ABSENT_SIGMA**-2) & (stiffness < 1e200)
    every, voltage = stiffness[usable], stiffness[usable & reads_voltage[:, None]]
    if not len(every):
        return ORDINARY_WEIGHT
    typical = min(np.quantile(every, 0.1), np.median(voltage) if len(voltage) else np.inf)
    return float(10 ** np.round(np.log10(np.clip(ORDINARY_WEIGHT, every.min(), typical))))
