"""The `jaxcse` command. docs/command.md is its manual."""

import argparse
import gc
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from jaxcse import __version__
from jaxcse.cli import compilation, demo, estimate, observe, place, simulate, track
from jaxcse.cli.console import Exit, Stopped, complain, say
from jaxcse.errors import EstimationError, JaxcseError, JaxcseWarning

COMMANDS = {
    "estimate": estimate,
    "track": track,
    "observe": observe,
    "place": place,
    "simulate": simulate,
    "demo": demo,
}

EPILOG = """\
To try it:
  jaxcse simulate case1888rte --out example_scan.csv
  jaxcse estimate case1888rte example_scan.csv --out results

Exit status: 0 done, 2 bad input, 3 unobservable or not converged."""


def script() -> int:
    """The command as a process of its own. Tracing makes many objects and few cycles, so it
    collects them seldom, and never those of the imports."""
    gc.freeze()
    gc.set_threshold(100_000)
    return main()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command on `arguments`, or else on the process's, and return its exit status."""
    try:
        given = build_parser().parse_args(arguments)
        given.warnings = []  # The warnings so far, which summary.json lists
        with _plain_warnings(given.warnings):
            return int(COMMANDS[given.command].run(given))
    except SystemExit as stop:  # From argparse, which has said why
        say()
        return int(stop.code or 0)
    except JaxcseError as error:
        complain("error", error)
        return int(Exit.NO_ESTIMATE if isinstance(error, EstimationError) else Exit.BAD_INPUT)
    except KeyboardInterrupt:
        complain("error", "Interrupted.")
        return int(Exit.INTERRUPTED)
    except Stopped as stop:
        complain("error", f"Stopped by {stop.signal.name}.")
        return 128 + stop.signal
    except Exception as error:
        if os.environ.get("JAXCSE_DEBUG"):
            raise
        cause = ": ".join([type(error).__name__, *str(error).splitlines()[:1]])
        complain("error", f"Unexpected {cause}. JAXCSE_DEBUG=1 shows where.")
        return int(Exit.UNEXPECTED)


def build_parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="jaxcse",
        description="Estimate the state of a power system from SCADA and PMU readings.",
        epilog=EPILOG,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"jaxcse {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, module in COMMANDS.items():
        module.add_arguments(
            commands.add_parser(
                name,
                help=module.HELP,
                description=module.DESCRIPTION,
                formatter_class=layout,
                allow_abbrev=False,
            )
        )
    return parser


@contextmanager
def _plain_warnings(shown: list[str]) -> Iterator[None]:
    """Turn on the cache. Print each warning once, without its place in the source, and add it to
    `shown`. JAX's warnings about the cache are left out, since the cache changes no result."""
    own_cache = None

    def show(message: Warning | str, *_: object) -> None:
        if "persistent compilation cache" not in (text := str(message)):
            if text not in shown:
                complain("warning", text)
                shown.append(text)
        elif own_cache and (unread := re.match(r"Error reading .*? for '([\w.-]+)'", text)):
            compilation.remove_damaged(own_cache, unread[1])

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxcseWarning)
        warnings.filterwarnings("always", ".*persistent compilation cache")
        warnings.showwarning = show  # type: ignore[assignment]
        own_cache = compilation.use_cache()
        yield
