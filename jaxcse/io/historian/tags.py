"""The table of tags, which says what each of a historian's names reads, where, and how well."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcse.errors import InputError
from jaxcse.grid.network import Network
from jaxcse.io.decimals import use_decimal_points
from jaxcse.io.forms import read_sheet, warn_of_code_page
from jaxcse.io.sheet import Form, check_rows
from jaxcse.measurements.layout import Layout
from jaxcse.measurements.parsing.cells import Labels, as_array, as_labels, as_numbers, number_in
from jaxcse.measurements.parsing.columns import parse_rows
from jaxcse.measurements.parsing.flags import words
from jaxcse.measurements.parsing.headings import column_of, find_columns
from jaxcse.measurements.parsing.places import Directory
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted
from jaxcse.measurements.parsing.screening import Unused, screen

# The headings of a column of names, in the tags or in a long export. The earliest one counts.
NAME_HEADINGS = (
    *("name", "tagname", "tag", "pointname", "pointtag", "point", "signalname", "signal"),
    *("tagid", "pointid", "fqn", "itemname", "item", "metername", "meter", "meterid", "id"),
)
_IGNORED = "value", "date", "time"  # So that a scan with names can serve as tags
_SCALING = re.compile(r"(.* )?(scale|scaling|factor|multiplier|sign)")


class Tags(NamedTuple):
    layout: Layout
    sigma: np.ndarray  # (tags,) In per unit and radians. It is infinite for a tag flagged as bad.
    names: Directory


def read_tags(tags: Any, network: Network, encoding: str | None) -> Tags:
    """From a file, a data frame or a mapping of columns. `encoding` is that of the export, and
    serves for a file of tags that is not Unicode."""
    if isinstance(tags, str | os.PathLike):
        sheet, guessed = read_sheet(tags, _FORM)
        if guessed and encoding:
            sheet, guessed = read_sheet(tags, _FORM, encoding)
        use_decimal_points(sheet, None, "write it with one more decimal, or with none")
        return _parse(network, sheet.columns, sheet.unused, sheet.errors, guessed)
    if not isinstance(tags, Mapping) and not hasattr(tags, "columns"):
        raise InputError(f"tags must be a file or a data frame, not a {type(tags).__name__}.")
    headings = list(tags if isinstance(tags, Mapping) else tags.columns)
    positions = _find(headings, "tags")
    arrays = [as_array(str(heading), tags[heading]) for heading in headings]
    if len(lengths := {len(array) for array in arrays if array.ndim} or {1}) > 1:
        raise InputError(about("tags", "the columns differ in length"))
    check_rows("tags", count := lengths.pop())
    arrays = [np.broadcast_to(array, count) for array in arrays]
    others = sorted(set(range(len(arrays))) - set(positions.values()))
    columns = {name: arrays[k] for name, k in positions.items()}
    unused = [(str(headings[k]), arrays[k]) for k in others]
    return _parse(network, columns, unused, RowErrors("tags", np.arange(1, count + 1)))


def name_position(headings: Sequence[object]) -> int | None:
    """Which of these headings is that of the names."""
    plain = [words(str(heading)).replace(" ", "") for heading in headings]
    return next((plain.index(each) for each in NAME_HEADINGS if each in plain), None)


def _score(cells: Sequence[object]) -> tuple[bool, int]:
    columns = set(map(column_of, cells)) - {None}
    return columns >= {"kind", "sigma"}, len(columns)


def _find(headings: Sequence[object], source: str) -> dict[str, int]:
    if (name := name_position(headings)) is None:
        raise InputError(about(source, "the tags need a column 'name', with the export's names"))
    found = find_columns(headings, source, required=("kind", "sigma"))
    return found | {"name": name}


_FORM = Form(
    "tags",
    "A table of tags starts with a row such as name,kind,bus,branch,side,sigma,unit.",
    _score,
    _find,
)


def _parse(
    network: Network,
    given: Mapping[str, np.ndarray | Labels],
    unused: Sequence[Unused],
    errors: RowErrors,
    is_code_page_guessed: bool = False,
) -> Tags:
    if not len(errors.lines):
        raise InputError(about(errors.source, "the table has no tags"))
    columns = {name: cells for name, cells in given.items() if name not in _IGNORED}
    labels = {name: as_labels(cells) for name, cells in columns.items()}
    names = labels["name"]
    first = np.unique(names.code, return_index=True)[1][names.code]
    errors.add(~names.map(bool, bool), "the tag has no name")
    errors.add(
        first != np.arange(len(first)),
        lambda row: f"the name {quoted(names[row])} is also in row {errors.lines[first[row]]}",
    )
    errors.add(np.isnan(as_numbers("sigma", columns["sigma"], errors)), "the tag has no sigma")
    for heading, cells in unused:
        if _SCALING.fullmatch(words(heading)):
            errors.add(
                as_labels(cells).map(lambda text: text != "" and number_in(text) != 1, bool),
                f"the column {quoted(heading)} is not applied to the readings. Export them scaled, "
                "and remove the column",
            )
    is_bad = screen(labels, unused, errors)
    rows = parse_rows(network, columns | {"value": np.zeros(len(is_bad))}, errors)
    if is_code_page_guessed:
        warn_of_code_page(rows)
    return Tags(rows.layout, np.where(is_bad, np.inf, rows.sigma), Directory(names.texts))
