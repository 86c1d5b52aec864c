"""Run the speed benchmark. A whole run rewrites the figures in docs/performance.md."""

import argparse
from pathlib import Path

from benchmarks.speed import against_peer, kernel, report, studies
from benchmarks.speed.stages import stages

PARTS = {
    "single": against_peer.single_estimates,
    "batches": against_peer.batches,
    "streams": against_peer.streams,
    "kernel": kernel.factorisation,
    "command": against_peer.command,
    "huge": studies.huge_network,
    "transforms": studies.transforms,
    "backend": studies.jax_backend,
    "memory": studies.memory,
    "pandapower": against_peer.pandapower,
    "set-up": against_peer.break_even,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*PARTS, "stages"], help="print just these")
    only = parser.parse_args().only

    rows = []
    for name, part in PARTS.items():
        for row in part() if not only or name in only else ():
            print(*filter(None, report.cells(row)), sep=" | ", flush=True)
            rows.append(row)
    shares = stages() if not only or "stages" in only else {}
    print("\n" + report.text(rows, shares))
    if not only:
        report.write(rows, shares, Path(__file__).parents[2] / "docs")


if __name__ == "__main__":
    main()
