"""Copy out the tap changers of the engine's transformers, and what its controls act on."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxcse.io.opendss.engine import Engine


class TapChanger(NamedTuple):
    winding: int  # Counted from 0
    tap: float  # The ratio in the solved case
    lowest: float
    highest: float
    step: float


class Controlled(NamedTuple):
    """Each field goes by the branches' names in lower case."""

    tap_changers: dict[str, TapChanger]
    regulators: set[str]  # The transformers that a control acts on
    capacitors: dict[str, float]  # The controlled ones, each with its whole over its closed part


def read_controls(dss: Engine, branches: Iterable[str]) -> Controlled:
    """`branches` has the engine's names.

    A transformer's tap is on the winding that its regulator moves, or else on the first that is
    off its rating, or else on the first. One whose regulators move two windings gets none.
    """
    circuit, found = dss.ActiveCircuit, Controlled({}, set(), {})
    regulated: dict[str, set[int]] = defaultdict(set)
    for each in circuit.RegControls:
        if each.MaxTapChange:  # A regulator whose tap may change by 0 steps is locked.
            regulated[each.Transformer.lower()].add(each.TapWinding - 1)
    switched = {each.Capacitor.lower() for each in circuit.CapControls}
    for name in branches:
        kind, _, own = name.lower().partition(".")
        if kind == "capacitor" and own in switched:
            circuit.SetActiveElement(name)
            steps, is_on = _numbers(dss, "cuf"), _numbers(dss, "states")
            found.capacitors[name.lower()] = steps.sum() / on if (on := steps @ is_on) else 1.0
        elif kind in ("transformer", "autotrans"):
            if windings := regulated[own]:
                found.regulators.add(name.lower())
            if len(windings) <= 1:
                circuit.SetActiveElement(name)
                found.tap_changers[name.lower()] = _tap_changer(dss, min(windings, default=None))
    return found


def _numbers(dss: Engine, name: str) -> np.ndarray:
    """A property of the active element that is an array."""
    text = dss.ActiveCircuit.ActiveCktElement.Properties(name).Val
    return np.array(text.strip("[] ").replace(",", " ").split(), float)


def _tap_changer(dss: Engine, winding: int | None) -> TapChanger:
    """That of the active element. The engine shows an autotransformer only by its properties."""
    properties, taps = dss.ActiveCircuit.ActiveCktElement.Properties, _numbers(dss, "taps")
    if winding is None:
        winding = next((k for k, tap in enumerate(taps) if tap != 1), 0)
    properties("wdg").Val = winding + 1
    low, high, count = (float(properties(name).Val) for name in ("mintap", "maxtap", "numtaps"))
    step = (high - low) / count if high > low and count > 0 else np.nan
    return TapChanger(winding, taps[winding], low, high, step)
