"""What it costs to identify one error on the largest network."""

from collections.abc import Iterator
from functools import partial

import jaxcse
from benchmarks.accuracy.identification import KINDS, Experiment, names
from benchmarks.speed.timing import Row, beside_estimate

LARGE = "case9241pegase"
SEEDS = 3  # Errors of each kind


def one_error() -> Iterator[Row]:
    """The mean for each kind of error, over that of an estimate of a clean scan. The figure is that
    of the slowest kind."""
    experiment, ratios, plain = Experiment(LARGE), dict.fromkeys(KINDS, 0.0), 0.0
    _, usual, clean = experiment.trial([], 0)
    for kind in KINDS:
        for seed in range(SEEDS):
            (error,), estimator, scan = experiment.trial([kind], seed)
            identify = partial(jaxcse.identify_errors, estimator, scan)
            first = identify().suspects[0]
            if experiment.name(error) not in names(first, *first.rivals):
                raise AssertionError(f"{error} was taken for {first!r}.")
            plain, times = beside_estimate(lambda: usual(clean).voltage, {kind: identify}, 3)
            ratios[kind] += times[kind] / plain / SEEDS
    each = ", ".join(f"{kind.replace('_', ' ')} {ratio:.0f}" for kind, ratio in ratios.items())
    work = "`identify_errors`, 9241 buses, the slowest kind of error"
    yield Row(work, each, max(ratios.values()), 40, True, "estimates")
