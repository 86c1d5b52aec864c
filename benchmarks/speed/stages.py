"""Where the time of one estimate goes, from XLA's own trace."""

import re
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import quantiles

import jax

import jaxcse
from benchmarks.speed.timing import scan_of, seconds
from jaxcse.solving.attempts.plain import attempt_plain

CALLS = 50
STAGES = {
    "factor": "Assemble and factor (kernel)",
    "solve": "Substitution (kernel)",
    "sample": "Currents and right sides (kernel)",
    "spread": "Currents and right sides (kernel)",
}
XLA = "Measurement functions, autodiff, weights and control (XLA)"


def stages(case: str = "case9241pegase") -> dict[str, float]:
    """Each stage's share of the time, for the SCADA scan."""
    network, analysed, scan = scan_of(case, "scada")
    estimator = jaxcse.Estimator(network, analysed)
    solved, cache = estimator(scan)._solved, estimator._cache
    arguments = solved.plan, solved.inputs, estimator._start, cache
    program = jax.jit(attempt_plain).lower(*arguments).compile()
    text = program.as_text()
    operations = dict.fromkeys(re.findall(r"%(\S+) = .* (?:fusion|copy|custom-call)\(", text), XLA)
    for name, routine in re.findall(r'%(\S+) = .*custom_call_target="jaxcse_(\w+)"', text):
        operations[name] = STAGES.get(routine, XLA)

    options, spent = jax.profiler.ProfileOptions(), defaultdict[str, float](float)
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            for _ in range(CALLS):
                seconds(partial(program, *arguments))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    events = [e for plane in trace.planes for line in plane.lines for e in line.events]
    for name, stage in operations.items():
        if times := [event.duration_ns for event in events if event.name == name]:
            spent[stage] += len(times) * _quartile(times)
    if set(spent) != {*STAGES.values(), XLA}:
        raise AssertionError("The trace lacks some of the stages.")
    ranked = sorted(spent, key=spent.__getitem__, reverse=True)
    return {stage: spent[stage] / sum(spent.values()) for stage in ranked}


def _quartile(times: list[float]) -> float:
    """The lower one. Under the profiler, a call's first use of each buffer faults its pages."""
    return quantiles(times)[0]
