"""OpenDSS scripts, which the engine in dss-python runs."""

from pathlib import Path

from jaxcse.grid.feeder import Feeder
from jaxcse.io.opendss.circuit import read_circuit
from jaxcse.io.opendss.convert import to_feeder
from jaxcse.io.opendss.engine import engine
from jaxcse.io.opendss.script import run_script


def read_dss_file(path: Path, name: str) -> Feeder:
    """A feeder takes the name of its circuit, since so many scripts are called Master."""
    with engine(path) as dss:
        run_script(dss, path)
        return to_feeder(read_circuit(dss, path))
