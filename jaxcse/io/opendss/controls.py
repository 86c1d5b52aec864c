"""Copy out the tap changers of the engine's transformers, and what its controls act on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcse.grid.grounding import GROUND
from jaxcse.io.opendss.engine import Engine


class TapChanger(NamedTuple):
    winding: int  # Counted from 0
    tap: float  # The ratio in the solved case
    lowest: float
    highest: float
    step: float


def read_controls(
    dss: Engine, branches: Mapping[str, Any]
) -> tuple[dict[str, TapChanger], set[str]]:
    """The tap changers, and the branches that a control acts on, by their names in lower case.
    `branches` are those of circuit.py, by the engine's names, with None for a disabled one.

    A transformer's tap is on the winding that its regulator moves, or else on the first that is
    off its rating, or else on the first. A winding that shares a node with another gets none.
    """
    circuit, changers = dss.ActiveCircuit, {}
    regulated = {  # A regulator whose tap may change by 0 steps is locked.
        each.Transformer.lower(): each.TapWinding - 1
        for each in circuit.RegControls
        if each.MaxTapChange
    }
    controlled = {f"capacitor.{each.Capacitor.lower()}" for each in circuit.CapControls}
    for name, branch in branches.items():
        kind, _, own = name.partition(".")
        if kind in ("transformer", "autotrans") and own.lower() in regulated:
            controlled.add(name.lower())
        if kind == "transformer":
            circuit.Transformers.Name = own
            changer = _tap_changer(circuit.Transformers, regulated.get(own.lower()))
            if branch is None or not _shares_a_node(branch.nodes, changer.winding):
                changers[name.lower()] = changer
    return changers, controlled


def _tap_changer(transformer: Any, winding: int | None) -> TapChanger:
    def tap(winding: int) -> float:
        transformer.Wdg = winding + 1
        return transformer.Tap

    if winding is None:
        winding = next((k for k in range(transformer.NumWindings) if tap(k) != 1), 0)
    ratio, low, high = tap(winding), transformer.MinTap, transformer.MaxTap
    step = (high - low) / transformer.NumTaps if high > low and transformer.NumTaps > 0 else np.nan
    return TapChanger(winding, ratio, low, high, step)


def _shares_a_node(nodes: np.ndarray, winding: int) -> bool:
    terminals = [set(each) - {GROUND} for each in nodes.tolist()]
    own = terminals.pop(winding)
    return any(own & other for other in terminals)
