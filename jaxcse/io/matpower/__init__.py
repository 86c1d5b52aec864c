"""MATPOWER case files.

A `.m` case is a MATLAB program. It passes through `scanner`, `parser` and `evaluator`, which know
the small part of the language that cases use and refuse the rest. A `.mat` file passes through
`matfile`. Both give a `Case`, which `convert` checks and turns into a `Network`.
"""

from pathlib import Path

from jaxcse.grid.network import Network
from jaxcse.io.matpower.convert import to_network
from jaxcse.io.matpower.evaluator import evaluate
from jaxcse.io.matpower.matfile import unpack
from jaxcse.io.matpower.parser import parse
from jaxcse.io.matpower.syntax import Source
from jaxcse.io.text import read_bytes, read_text


def read_m_file(path: Path, name: str) -> Network:
    """The network of a case that is written as a MATLAB function or script."""
    return to_network(evaluate(parse(Source(str(path), read_text(path)))), name)


def read_mat_file(path: Path, name: str) -> Network:
    """The network of a case that is saved in MATLAB's binary format."""
    return to_network(unpack(read_bytes(path), str(path)), name)
