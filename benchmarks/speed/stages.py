"""Where the time of one estimate goes, from XLA's own trace."""

import re
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import jax

import jaxcse
from benchmarks.speed.timing import scan_of, seconds

CALLS = 50
STAGES = {
    "factor": "Assemble and factor (kernel)",
    "solve": "Substitution (kernel)",
    "sample": "Currents and right sides (kernel)",
    "spread": "Currents and right sides (kernel)",
}


def stages(case: str = "case9241pegase") -> dict[str, float]:
    """Each stage's share of the time, for the SCADA scan."""
    network, analysed, scan = scan_of(case, "scada")
    estimator = jaxcse.Estimator(network, analysed)
    program = jax.jit(lambda scan: estimator(scan, throw=False)).lower(scan).compile()
    routines = dict(re.findall(r'%(\S+) = .*custom_call_target="jaxcse_(\w+)"', program.as_text()))
    seconds(partial(program, scan))

    options, spent = jax.profiler.ProfileOptions(), Counter[str]()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            total = sum(seconds(partial(program, scan)) for _ in range(CALLS))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for event in (e for plane in trace.planes for line in plane.lines for e in line.events):
        if routines.get(event.name) in STAGES:
            spent[STAGES[routines[event.name]]] += event.duration_ns
    if set(spent) != set(STAGES.values()):
        raise AssertionError("The trace lacks some of the kernel's routines.")
    shares = {stage: time / 1e9 / total for stage, time in spent.most_common()}
    return shares | {
        "Measurement functions, autodiff, weights and control (XLA)": 1 - sum(shares.values())
    }
