"""The records of a RAWX file, in which each section is a JSON table with its fields' names."""

import json
from collections import defaultdict
from pathlib import Path

from jaxcse.errors import InputError
from jaxcse.io.psse.record import Record, Records, version_of


def rawx_records(path: Path, text: str) -> Records:
    try:
        document = json.loads(text, parse_float=str, parse_int=str, strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: the JSON is cut off or damaged: {error}.") from None
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict) or "caseid" not in network:
        raise InputError(f"{path}: this JSON file is not a PSS/E case: it has no network.caseid.")

    records: Records = defaultdict(list)
    for section, table in network.items():
        records[section] = _table(f"{path}, {section}", table)
    if not records["caseid"]:
        raise InputError(f"{path}, caseid: the table is empty.")
    version_of(records["caseid"][0], default=35)
    for device in records["gne"]:
        raise device.error("name", "jaxcse does not model a GNE device")
    return records


def _table(place: str, table: object) -> list[Record]:
    parts = table if isinstance(table, dict) else {}
    names, rows = parts.get("fields"), parts.get("data")
    if not isinstance(names, list) or not isinstance(rows, list):
        raise InputError(f"{place}: a table must have the lists `fields` and `data`.")
    names = [str(name).lower() for name in names]
    if rows and not isinstance(rows[0], list):  # A table that can have only one row is that row
        rows = [rows]
    records = []
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) > len(names):
            raise InputError(f"{place} row {number}: a row is a list of up to {len(names)} values.")
        cells = zip(names, row, strict=False)
        given: dict[str, str | None] = {name: str(cell) for name, cell in cells if cell is not None}
        records.append(Record(f"{place} row", number, given))
    return records
