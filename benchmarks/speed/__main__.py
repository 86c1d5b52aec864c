"""Run the speed benchmark, and rewrite the figures in the manual."""

import argparse
import json
from pathlib import Path

from benchmarks.speed import (
    absolute,
    against_peer,
    field,
    inference,
    kernel,
    report,
    studies,
    tracking,
    waiting,
)
from benchmarks.speed.feeders import feeders
from benchmarks.speed.identification import one_error
from benchmarks.speed.power_flows import power_flows
from benchmarks.speed.stages import stages
from benchmarks.speed.timing import Row

ROOT = Path(__file__).parents[2]
SAVED = ROOT / "build/speed.json"  # So that a run that was cut short can be completed
PARTS = {
    "field": field.single_estimates,
    "single": against_peer.single_estimates,
    "batches": against_peer.batches,
    "meters-out": field.meters_out,
    "outages": field.outages,
    "monte-carlo": against_peer.monte_carlo,
    "gridstate": against_peer.gridstate,
    "streams": against_peer.streams,
    "flows": power_flows,
    "feeders": feeders,
    "kernel": kernel.factorisation,
    "command": against_peer.command,
    "huge": studies.huge_network,
    "transforms": studies.transforms,
    "inference": inference.studies,
    "choice": studies.choice_of_meters,
    "identify": one_error,
    "absolute": absolute.cost,
    "track": tracking.cost,
    "backend": studies.jax_backend,
    "memory": studies.memory,
    "pandapower": against_peer.pandapower,
    "nets": waiting.many_nets,
    "waiting": waiting.newcomer,
    "set-up": against_peer.break_even,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    names = [*PARTS, "stages"]
    parser.add_argument("--only", nargs="+", choices=names, help="measure just these again")
    only = parser.parse_args().only

    found = json.loads(SAVED.read_text()) if only and SAVED.exists() else {}
    SAVED.parent.mkdir(exist_ok=True)
    for name in only or names:
        print(f"Measuring: {name}", flush=True)
        found[name] = stages() if name == "stages" else list(PARTS[name]())
        SAVED.write_text(json.dumps(found))

    rows = [Row(*row) for name in PARTS for row in found.get(name, [])]
    shares, missing = found.get("stages", {}), [name for name in names if name not in found]
    print("\n" + report.with_targets(rows))
    if missing:
        print(f"The manual is left as it is, since these parts are missing: {', '.join(missing)}.")
    else:
        report.write(rows, shares, ROOT / "docs")


if __name__ == "__main__":
    main()
