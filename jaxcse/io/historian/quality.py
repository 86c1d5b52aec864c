"""What an export's columns of flags say of its readings."""

import re
from collections import defaultdict
from enum import IntEnum
from functools import partial

import numpy as np

from jaxcse.errors import InputError, listing
from jaxcse.io.historian.header import ALL, Columns, Flags, is_part_of
from jaxcse.measurements.parsing import flags
from jaxcse.measurements.parsing.cells import BLANKS, Encoder, Labels, as_text, is_state, number_in
from jaxcse.measurements.parsing.flags import Question
from jaxcse.measurements.parsing.row_errors import about, quoted

OPC_GOOD = range(192, 224)  # Among the codes of OPC DA, all the others are bad or uncertain.
UA_NOT_GOOD = 2**30  # From here up, a status code of OPC UA is uncertain or bad.
_OPC = re.compile(r"opc ?quality.*|quality ?detail")  # The words of a heading over codes of OPC DA


class Verdict(IntEnum):
    """Of several flags on one reading, the highest counts."""

    GOOD = 0
    BAD_IF_OPC = 1  # A number, which is bad if the export turns out to have the codes of OPC DA
    UNKNOWN = 2
    BAD = 3


def text_of(cells: np.ndarray) -> Labels:
    """The text of some cells, row after row."""
    return Encoder(cells.ravel().tolist()).labels().merged(as_text)


class Qualities:
    """Reads the flags batch by batch. What its numbers mean is known only after the last."""

    def __init__(self, columns: Columns, source: str) -> None:
        self._columns, self._source = columns, source
        self._codes: set[int] = set()
        # Beside a column that is plainly OPC's, the numbers of other columns are not read.
        opc = {each for each in columns.qualities if _OPC.fullmatch(flags.words(each.heading))}
        covered, self._is_opc = {each.of for each in opc}, bool(opc)
        self._groups: dict[tuple[Question, bool], list[Flags]] = defaultdict(list)
        for each in columns.qualities:
            is_coded = each in opc or not covered & {each.of, ALL}
            self._groups[flags.question(each.heading), is_coded].append(each)
        self._seen = np.zeros((4, len(columns.others)), bool)  # Each `_sort` in the other columns

    def verdicts(self, cells: np.ndarray) -> np.ndarray:
        """(rows, value columns) The `Verdict` on each reading of a batch."""
        found = np.zeros((len(cells), len(self._columns.values)), np.int8)
        for key, group in self._groups.items():
            of, given = np.array([f.of for f in group]), cells[:, [f.position for f in group]]
            verdict = text_of(given).map(partial(self._verdict, *key), np.int8).reshape(given.shape)
            np.maximum.at(found.T, of[of != ALL], verdict.T[of != ALL])
            found = np.maximum(found, verdict[:, of == ALL].max(axis=1, initial=0, keepdims=True))
        sorts = text_of(cells[:, self._columns.others]).map(_sort)
        self._seen[sorts, np.tile(np.arange(self._seen.shape[1]), len(cells))] = True
        return found

    @property
    def has_numbers(self) -> np.ndarray:
        """(other columns,) Whether each has held a number."""
        return self._seen[3]

    def unknown_flag(self, row: np.ndarray, value: int) -> str:
        """The message on a reading whose verdict is `UNKNOWN`."""
        return next(
            flags.unknown_flag(self._columns.header[k], as_text(row[k]))
            for key, group in self._groups.items()
            for k, of, _ in group
            if of in (ALL, value) and self._verdict(*key, as_text(row[k])) == Verdict.UNKNOWN
        )

    def has_opc_codes(self) -> bool:
        """After the last batch: whether `BAD_IF_OPC` is bad. Flags that stay in doubt raise."""
        self._refuse_unheeded()
        if self._is_opc or OPC_GOOD[0] in self._codes:
            return True
        # One code on every reading can only mean good.
        of = {each.of for each in self._columns.qualities}
        if len(self._codes) > (ALL in of or len(of) == len(self._columns.values)):
            headings = (quoted(self._columns.header[k]) for k, _, _ in self._columns.qualities)
            cause = (
                f"the quality codes {listing(sorted(self._codes))} in column "
                f"{listing(headings, 3)} are not known, since 0 means good in some systems and "
                "bad in others. Write good or bad, or remove the column"
            )
            raise InputError(about(self._source, cause))
        return False

    def _verdict(self, asked: Question, is_coded: bool, flag: str) -> Verdict:
        flag = flag.removesuffix(".0")
        if (is_bad := flags.says_bad(flag, asked)) is not None:
            return Verdict.BAD if is_bad else Verdict.GOOD
        try:
            code = int(flag, 16 if flag[:2].lower() == "0x" else 10)
        except ValueError:
            return Verdict.UNKNOWN
        if asked in (Question.IS_GOOD, Question.IS_BAD):
            return Verdict.UNKNOWN
        if abs(code) >= UA_NOT_GOOD:
            return Verdict.BAD
        if not is_coded:
            return Verdict.GOOD
        if len(self._codes) < 100 or code == OPC_GOOD[0]:
            self._codes.add(code)
        return Verdict.GOOD if code in OPC_GOOD else Verdict.BAD_IF_OPC

    def _refuse_unheeded(self) -> None:
        """To ignore a column of flags under an unknown heading would use the bad readings. But
        a column with no tag may hold nothing but state words, and have flags of its own."""
        columns = self._columns
        _, good, bad, number = self._seen
        others = {columns.header[k] for k in columns.others}
        for k in np.array(columns.others, int)[bad & ~number & (good | (columns.name is not None))]:
            if not is_part_of(heading := columns.header[k], others):
                cause = (
                    f"the column {quoted(heading)} holds quality flags. Rename it to 'quality', or "
                    "to the name of its tag and then 'quality', or remove it"
                )
                raise InputError(about(self._source, cause))


def _sort(text: str) -> int:
    """1 for a good flag, 2 for a bad one, 3 for a number, and 0 for anything else."""
    if text.lower() in ("good", "ok", "valid"):
        return 1
    if not text[:1].isalpha() and text.lower() not in BLANKS and number_in(text) is not None:
        return 3
    return 2 * is_state(text)
