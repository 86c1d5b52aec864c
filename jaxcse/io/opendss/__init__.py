"""OpenDSS scripts, which the engine in dss-python runs."""

from pathlib import Path

from jaxcse.errors import warn
from jaxcse.grid.feeder import Feeder
from jaxcse.io.opendss.circuit import read_circuit
from jaxcse.io.opendss.convert import to_feeder
from jaxcse.io.opendss.engine import engine
from jaxcse.io.opendss.script import run_script
from jaxcse.io.text import FALLBACK


def read_dss_file(path: Path, name: str) -> Feeder:
    """A feeder takes the name of its circuit, since so many scripts are called Master."""
    with engine(path) as dss:
        guessed = run_script(dss, path)
        feeder = to_feeder(read_circuit(dss, path))
    names = map(str, (*feeder.bus_ids, *feeder.branch_ids))
    if guessed and (example := next((each for each in names if not each.isascii()), None)):
        warn(
            f"{guessed[0]}: the file is not UTF-8 and was read as {FALLBACK}. If that garbles a "
            f"name, such as {example!r}, save the file as UTF-8."
        )
    return feeder
