"""Repeat the paper's experiments, and write the manual's claims, tables and figure."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import jax

from .claims import CLAIMS
from .experiments import FULL, SMALL, run
from .page import CLAIMS_PAGE, DOCS, TABLES_PAGE, write_pages


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--small", action="store_true", help="one instance, and few draws")
    parser.add_argument(
        "--instances", nargs="+", choices=FULL.instances, metavar="NAME", help="such as 1888_A"
    )
    parser.add_argument(
        "--out", type=Path, help="the folder for the pages: docs for a full run, else build/paper"
    )
    options = parser.parse_args(arguments)
    scope = SMALL if options.small else FULL
    if options.instances:
        scope = scope._replace(instances=tuple(dict.fromkeys(options.instances)))
    folder = options.out or (DOCS if scope == FULL else DOCS.parent / "build" / "paper")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {folder}: {error.strerror}")

    began = time.monotonic()

    def say(message: str) -> None:
        minutes, seconds = divmod(round(time.monotonic() - began), 60)
        print(f"{minutes:2}:{seconds:02}  {message}", flush=True)

    with jax.default_device(jax.devices("cpu")[0]):
        results = run(scope, say)
    write_pages(results, folder)
    say(f"wrote {folder / CLAIMS_PAGE} and {folder / TABLES_PAGE}\n")
    for claim, check in CLAIMS.items():
        found = check(results)
        print(f"{found.verdict:15} {claim}: {found.figure}")


if __name__ == "__main__":
    main()
