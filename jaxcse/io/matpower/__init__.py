"""MATPOWER case files.

A `.m` case is a MATLAB program. It passes through `scanner`, `parser` and `evaluator`, which know
the small part of the language that cases use and refuse the rest. A `.mat` file passes through
`matlimits` and `matfile`, and a dictionary through `pypower`. Each gives a `Case`, which `convert`
checks and turns into a `Network`. `writer` goes the other way.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxcse.grid.network import Network
from jaxcse.io.matpower.convert import to_network
from jaxcse.io.matpower.evaluator import evaluate
from jaxcse.io.matpower.matfile import unpack
from jaxcse.io.matpower.parser import parse
from jaxcse.io.matpower.pypower import as_case
from jaxcse.io.matpower.syntax import Source
from jaxcse.io.text import read_bytes, read_text


def read_m_file(path: Path, name: str) -> Network:
    """The network of a case that is written as a MATLAB function or script."""
    return to_network(evaluate(parse(Source(str(path), read_text(path)))), name)


def read_mat_file(path: Path, name: str) -> Network:
    """The network of a case that is saved in MATLAB's binary format."""
    return to_network(unpack(read_bytes(path), str(path)), name)


def read_dictionary(dictionary: Mapping[str, Any]) -> Network:
    """The network of a case in PYPOWER's form."""
    return to_network(as_case(dictionary), "case")
