"""Turn an export's cells into records, one for each reading that can be used."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, repeat

import numpy as np

from jaxcse.errors import InputError, listing, warn
from jaxcse.io.decimals import Marks, doubt
from jaxcse.io.historian.header import (
    Columns,
    find_columns,
    is_part_of,
    names_flags,
    stated_unit,
    with_second_row,
)
from jaxcse.io.historian.quality import Qualities, Verdict, text_of
from jaxcse.io.historian.spool import RECORD
from jaxcse.io.historian.table import Batch, Table
from jaxcse.io.historian.tags import Tags
from jaxcse.io.tables import unguard
from jaxcse.measurements.kinds import KINDS, Kind
from jaxcse.measurements.parsing.cells import Encoder, as_text, number_in
from jaxcse.measurements.parsing.row_errors import RowErrors, about, quoted

MAX_STAMPS = 5_000_000  # Distinct ones, which stay in memory
MOST_NAMED = 10_000  # Of the names that have no tag, and of the words that are not known


class Reader:
    """Goes through an export once. A record's stamp is a position in `stamps`."""

    def __init__(self, table: Table, tags: Tags, decimal: str | None, source: str) -> None:
        self._tags, self._source = tags, source
        self.columns, self._batches = _read_header(table, tags, source)
        self.qualities = Qualities(self.columns, source)
        self.stamps: dict[str, int] = {}  # Each distinct text, and its position
        self.stamp_lines: list[int] = []  # Where each first stands
        self._marks = Marks(decimal, table.decimal_point)
        self._largest = np.array([KINDS[Kind(k)].largest for k in tags.layout.kind.tolist()])
        self._is_exported = np.isin(np.arange(len(tags.sigma)), self.columns.tags)
        self._untagged: dict[str, None] = {}
        self._words: dict[str, None] = {}
        for tag, unit in zip(self.columns.tags.tolist(), self.columns.units, strict=True):
            if unit and tag >= 0 and stated_unit(unit) != tags.layout.unit[tag]:
                raise InputError(about(source, self._other_unit(unit, tag)))

    def records(self) -> Iterator[np.ndarray]:
        """The records of each batch, in the order of the file."""
        for batch in self._batches:
            batch, tag = self._tagged(batch)
            if len(batch.lines):
                yield self._records(batch, tag)

    def warn(self) -> None:
        """After the last batch, name all that was left out."""
        columns, names = self.columns, self._tags.layout.name
        if columns.name is None:
            # A first column with no heading only counts the rows.
            for k, has_numbers in zip(columns.others, self.qualities.has_numbers, strict=True):
                if columns.header[k] or (k and has_numbers):
                    self._untagged[columns.header[k] or f"number {k + 1}"] = None
        untagged = [name for name in self._untagged if not is_part_of(name, self._untagged)]
        noun = "column" if columns.name is None else "name"
        for found, cause in (
            (untagged, f"no tag is given for the {noun} {{}}, which is left out"),
            (names[~self._is_exported], "the export lacks the tag {}, which is absent throughout"),
            (self._words, "a reading is taken as absent where its value is {}"),
        ):
            if len(found):
                warn(about(self._source, cause.format(listing(map(quoted, found)))))

    def _tagged(self, batch: Batch) -> tuple[Batch, np.ndarray]:
        """The rows that may have a reading, and the tag of each, of shape (rows, value columns)."""
        columns, (lines, cells) = self.columns, batch
        first = columns.values[0]
        is_kept = cells[:, first] != columns.header[first]
        for row in np.flatnonzero(~is_kept).tolist():  # A repeat of the header is left out.
            is_kept[row] = list(map(as_text, cells[row])) != columns.header
        if columns.name is None:
            tag = np.broadcast_to(columns.tags, (len(lines), len(columns.tags)))
        else:
            names = text_of(cells[:, columns.name]).merged(unguard)
            tag = names.map(self._tags.names.position)[:, None]
            is_filled = text_of(cells[:, first]).map(bool, bool)
            errors = RowErrors(self._source, lines)
            errors.add(is_filled & ~names.map(bool, bool), "the value has no name")
            errors.check()
            for code in np.unique(names.code[is_kept & is_filled & (tag[:, 0] < 0)]).tolist():
                self._note_untagged(names.texts[code])
            is_kept &= tag[:, 0] >= 0
            self._is_exported[tag[is_kept]] = True
        if is_kept.all():
            return batch, tag
        return Batch(lines[is_kept], cells[is_kept]), tag[is_kept]

    def _note_untagged(self, name: str) -> None:
        if name not in self._untagged and names_flags(name, self._tags.names):
            cause = (
                f"the rows named {quoted(name)} seem to hold the flags of a tag. Put the flags in "
                "a column 'quality', or remove these rows"
            )
            raise InputError(about(self._source, cause))
        _note(self._untagged, name)

    def _records(self, batch: Batch, tag: np.ndarray) -> np.ndarray:
        columns, (lines, cells) = self.columns, batch
        errors = RowErrors(self._source, lines)
        verdict = self.qualities.verdicts(cells)
        given = np.where(verdict == Verdict.BAD, "", cells[:, columns.values])
        value, is_wrong = self._numbers(given)
        has_value = ~np.isnan(value)
        stamp = np.stack([self._stamps(batch, time) for time in columns.times], 1)
        stamp = stamp[:, columns.time_of]
        with np.errstate(over="ignore"):
            value /= self._tags.layout.scale[tag]

        def blame(wrong: np.ndarray, cause: str | Callable[[str, int, int], str]) -> None:
            def message(row: int) -> str:
                k = int(wrong[row].argmax())
                name = quoted(self._tags.layout.name[tag[row, k]])
                cell = f"the value {quoted(as_text(given[row, k]))} of {name}"
                return cause(cell, row, k) if callable(cause) else f"{cell} {cause}"

            errors.add(wrong.any(axis=1), message)

        blame(is_wrong, lambda cell, row, k: self._no_number(cell, as_text(given[row, k])))
        blame(np.isinf(value), "is infinite; leave it empty if it is absent")
        blame(abs(value) > self._largest[tag], "is too large for its kind: check its unit")
        blame(has_value & (stamp < 0), "has no time")
        is_unknown = has_value & (verdict == Verdict.UNKNOWN)
        blame(is_unknown, lambda _, row, k: self.qualities.unknown_flag(cells[row], k))
        if columns.unit is not None or (columns.name is not None and columns.units[0]):
            units = np.array([columns.units[0]]) if columns.unit is None else cells[:, columns.unit]
            unit = np.broadcast_to(text_of(units).map(stated_unit, str), len(lines))[:, None]
            differs = has_value & (unit != "") & (unit != self._tags.layout.unit[tag])
            blame(differs, lambda _, row, k: self._other_unit(unit[row, 0], tag[row, 0]))
        errors.check()

        records = np.empty(np.count_nonzero(has_value), RECORD)
        records["line"] = np.broadcast_to(lines[:, None], value.shape)[has_value]
        records["is_coded"] = verdict[has_value] == Verdict.BAD_IF_OPC
        for name, array in ("stamp", stamp), ("tag", tag), ("value", value):
            records[name] = array[has_value]
        return records

    def _numbers(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The number in each cell or NaN, and whether the cell is wrong. Any word is a state."""
        is_text = np.fromiter(map(isinstance, cells.flat, repeat(str)), bool).reshape(cells.shape)
        labels = Encoder(map(str.strip, cells[is_text].tolist())).labels()
        plain = self._marks.settle(labels.texts)
        texts = (plain.get(text, text) for text in labels.texts)
        read = [None if text is None else number_in(text) for text in texts]
        is_no_word = np.zeros(len(read), bool)
        for k, text in enumerate(labels.texts):
            if read[k] is None:
                is_no_word[k] = any(map(str.isdigit, text)) or self._is_name(text)
                _note(self._words, text)
        numbers, is_wrong = np.empty(cells.shape), np.zeros(cells.shape, bool)
        numbers[~is_text] = cells[~is_text]
        numbers[is_text] = np.array(read, float)[labels.code]
        is_wrong[is_text] = is_no_word[labels.code]
        return numbers, is_wrong

    def _no_number(self, cell: str, text: str) -> str:
        if self._marks.settle([text]).get(text, text) is None:
            return doubt(cell, text, self._marks.decimal)
        if self._is_name(text):
            return f"{cell} is the name of a tag. An export has one header, so split the file here"
        return f"{cell} is not a number"

    def _is_name(self, text: str) -> bool:
        return self._tags.names.position(text) >= 0

    def _stamps(self, batch: Batch, positions: list[int]) -> np.ndarray:
        """(rows,) The position of each row's stamp, or -1 if a part of it is blank."""
        labels = text_of(batch.cells[:, positions[0]])
        is_blank = ~labels.map(bool, bool)
        for part in (text_of(batch.cells[:, k]) for k in positions[1:]):
            is_blank |= ~part.map(bool, bool)
            labels = text_of(labels.map(str, object) + " " + part.map(str, object))
        rows = np.unique(labels.code, return_index=True)[1]
        codes = np.full(len(rows), -1)
        for k in np.flatnonzero(~is_blank[rows]).tolist():
            codes[k] = self.stamps.setdefault(labels.texts[k], len(self.stamps))
            if codes[k] == len(self.stamp_lines):
                self.stamp_lines.append(batch.lines[rows[k]])
        if len(self.stamps) > MAX_STAMPS:
            cause = f"the export is over the limit of {MAX_STAMPS:,} distinct time stamps"
            raise InputError(about(self._source, cause))
        return codes[labels.code]

    def _other_unit(self, unit: str, tag: int) -> str:
        layout = self._tags.layout
        return (
            f"the export has {quoted(layout.name[tag])} in {stated_unit(unit)}, but the tags have "
            f"it in {layout.unit[tag]}"
        )


def _note(found: dict[str, None], text: str) -> None:
    if len(found) < MOST_NAMED:
        found[text] = None


def _read_header(table: Table, tags: Tags, source: str) -> tuple[Columns, Iterator[Batch]]:
    """The columns, and the rows of readings. Rows of words may follow the header, with no time:
    its second half, units, or descriptions."""
    header = [as_text(each) for each in table.header]
    lines, cells = next(table.batches, Batch(np.zeros(0, int), np.zeros((0, len(header)), object)))
    if len(lines) and (joined := with_second_row(header, cells[0].tolist(), tags.names)):
        header, lines, cells = joined, lines[1:], cells[1:]
    columns = find_columns(header, tags.names, source)
    while len(lines) and _has_only_words(cells[0], columns):
        for k, text in enumerate(map(as_text, cells[0, columns.values].tolist())):
            if stated_unit(text := text.strip("()[]")):
                columns.units[k] = text
        lines, cells = lines[1:], cells[1:]
    return columns, chain([Batch(lines, cells)], table.batches)


def _has_only_words(row: np.ndarray, columns: Columns) -> bool:
    stamps = "".join(as_text(row[k]) for time in columns.times for k in time)
    numbers = (number_in(as_text(row[k]).replace(",", "")) for k in columns.values.tolist())
    has_number = any(each is not None and not math.isnan(each) for each in numbers)
    return not has_number and not any(map(str.isdigit, stamps))
