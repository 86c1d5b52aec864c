"""Runs the experiments, and collects what they find."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax

from . import published
from .accuracy import Accuracy, measure_accuracy
from .block_update import Update, time_block_update
from .instances import count, make_instance
from .pattern import nonzeros
from .speed import Speed, measure_speed
from .stress import Load, stress_test


class Scope(NamedTuple):
    instances: tuple[str, ...]
    stressed: str  # The stress test runs if this is among the instances
    draws: int  # For accuracy
    runs: int  # For times and iterations
    sweeps: int  # In a round of the micro-benchmark
    extras: bool = True  # Whether to try jaxcse's default options and the true weights as well


FULL = Scope(tuple(published.COUNTS), published.STRESS_INSTANCE, draws=200, runs=50, sweeps=200)
SMALL = Scope(("118_C",), "118_C", draws=8, runs=4, sweeps=2, extras=False)


@dataclasses.dataclass
class Results:
    """Of each instance, by its name. A bool says whether zero injections were used."""

    scope: Scope
    counts: dict[str, published.Counts]
    nonzeros: dict[bool, dict[str, dict[str, int]]]
    speed: dict[bool, dict[str, dict[str, Speed]]]
    accuracy: dict[str, dict[str, Accuracy]]  # First by the weights, "paper" or "sigma"
    stress: list[Load]
    updates: dict[str, Update]

    @property
    def has_papers_stress(self) -> bool:
        return bool(self.stress) and self.scope.stressed == published.STRESS_INSTANCE

    def slowdown(self, with_zeros: bool, name: str, method: str) -> float:
        """The method's time over CEC's: the paper's speed-up factor."""
        speeds = self.speed[with_zeros][name]
        return speeds[method].ms / speeds["cec"].ms


def run(scope: Scope, say: Callable[[str], None]) -> Results:
    say("the block update")
    updates = time_block_update(scope.sweeps)
    results = Results(
        scope,
        {},
        {False: {}, True: {}},
        {False: {}, True: {}},
        {"paper": {}, "sigma": {}},
        [],
        updates,
    )
    for done, name in enumerate(scope.instances):
        if done:  # No program serves two instances, so free them
            jax.clear_caches()
        _measure(name, results, f"{name} ({done + 1} of {len(scope.instances)})", say)
    return results


def _measure(name: str, results: Results, label: str, say: Callable[[str], None]) -> None:
    scope, has_accuracy = results.scope, name in published.XI_Z
    instance = make_instance(name, scope.draws)
    results.counts[name] = count(instance.network, instance.true)

    for with_zeros in (False, True):
        say(f"{label}: times {'with' if with_zeros else 'without'} zero injections")
        results.nonzeros[with_zeros][name] = {
            m: nonzeros(instance.network, instance.true, m, with_zeros) for m in ("cne", "cec")
        }
        others = ("rec",) * has_accuracy + ("default",) * scope.extras
        methods = ("cne", "cec", *others) if with_zeros else ("cne", "cec")
        results.speed[with_zeros][name] = measure_speed(instance, methods, with_zeros, scope.runs)

    if has_accuracy:
        for weights in ("paper", "sigma") if scope.extras else ("paper",):
            say(f"{label}: accuracy with weights={weights!r}")
            results.accuracy[weights][name] = measure_accuracy(instance, weights)
    if name == scope.stressed:
        say(f"{label}: the stress test")
        results.stress = stress_test(instance, scope.runs, scope.extras)
