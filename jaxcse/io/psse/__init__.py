"""PSS/E cases: `.raw` text of versions 29 to 35, and `.rawx`.

`raw` and `rawx` each turn a file into the same `Records`, whose fields have the names that RAWX
gives them. `convert` makes a network of those, with the help of `buses`, `branches`,
`transformers` and `injections`.
"""

from pathlib import Path

from jaxcse.io.balance import Snapshot
from jaxcse.io.psse.convert import to_snapshot
from jaxcse.io.psse.raw import raw_records
from jaxcse.io.psse.rawx import rawx_records
from jaxcse.io.text import read_text


def read_raw(path: Path, name: str) -> Snapshot:
    """A case in PSS/E's text form."""
    return to_snapshot(raw_records(path, read_text(path)), name)


def read_rawx(path: Path, name: str) -> Snapshot:
    """A case in PSS/E's JSON form."""
    return to_snapshot(rawx_records(path, read_text(path)), name)
