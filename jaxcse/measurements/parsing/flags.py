"""Quality flags: which columns hold them, and which rows they mark as bad.

A column whose heading is plainly that of a flag is *heeded*. Any other column that may mark rows
must be refused, since to ignore it would use the bad readings.
"""

import re
from enum import Enum, auto
from functools import partial

import numpy as np

from jaxcse.measurements.parsing.cells import BAD_WITH_REASON, BLANKS, Labels, folded, is_state
from jaxcse.measurements.parsing.row_errors import RowErrors, quoted

FLAG_COLUMNS = ("quality", "status")

# OPC UA adds a reason to its three words, as in BadSensorFailure or "Good (Clamped)".
_WITH_REASON = re.compile(r"(?i:good|bad|uncertain)(?![a-z])")
_GOOD = {"good", "ok", "valid", "normal"}
_BAD = {"bad", "uncertain", "invalid", "suspect", "questionable", "stale", "failed", "comm fail"}

# These speak of a reading only under the heading of a flag.
_ON = {"true", "on", "online", "active", "in service"}
_OFF = {"false", "off", "offline", "inactive", "out of service"}

# These do so only under a heading that asks a question.
_YES, _NO = {"yes", "y", "1", "true"}, {"no", "n", "0", "false"}

# The patterns of headings match their words, in lower case and with one space between them.
_SUFFIX = r"( ?(flags?|codes?|bits?|word|text|string))?"
_QUALITY = re.compile(rf"status|.*(quality|validity){_SUFFIX}")
_QUESTION = re.compile(rf"(.* |is)?(valid|good|ok){_SUFFIX}")
_ASKS_IF_BAD = re.compile(
    rf"(is ?)?(bad|invalid|suspect|questionable|stale|fail(ed|ure)?|disabled|offline){_SUFFIX}"
)
_SUGGESTIVE = re.compile(
    rf"q|.*(qualit|status).*|(.* )?(flags?|q[cf]|qual|qlty|bad|invalid|suspect|questionable|stale"
    rf"|fail(ed|ure)?|health|enabled|disabled|o(n|ff)line|(in|out of) ?service){_SUFFIX}"
)


class Question(Enum):
    """What the heading of a column of flags asks, which says what true and false mean there."""

    QUALITY = auto()
    IS_GOOD = auto()
    IS_BAD = auto()
    UNCLEAR = auto()


# The good and the bad flags that each heading takes, besides those that are clear under any.
_ANSWERS: dict[Question, tuple[set[str], set[str]]] = {
    Question.QUALITY: (_ON, _OFF),
    Question.IS_GOOD: (_ON | _YES, _OFF | _NO),
    Question.IS_BAD: (_NO, _YES),
    Question.UNCLEAR: (set(), set()),
}


def is_heeded(heading: str) -> bool:
    """Whether a heading, such as "OPC Quality" or "IsValid", is plainly that of a flag."""
    plain = words(heading)
    return bool(_QUALITY.fullmatch(plain)) or _asks_if_valid(plain)


def is_suggestive(heading: str) -> bool:
    """Whether a heading, such as "Status Code" or "Invalid", may be that of a flag."""
    plain = words(heading)
    return bool(_SUGGESTIVE.fullmatch(plain) or _QUESTION.fullmatch(plain))


def question(heading: str) -> Question:
    if _asks_if_valid(plain := words(heading)):
        return Question.IS_GOOD
    if _ASKS_IF_BAD.fullmatch(plain):
        return Question.IS_BAD
    return Question.QUALITY if is_heeded(heading) else Question.UNCLEAR


def says_bad(flag: str, asked: Question) -> bool | None:
    """Whether a flag marks its reading as bad, or None if the flag is not known."""
    good, bad = _ANSWERS[asked]
    if (word := _word(flag)) in BLANKS or word in _GOOD or word in good:
        return False
    return True if word in bad or is_state(word) else None


def flagged(heading: str, cells: Labels, errors: RowErrors) -> np.ndarray:
    """Returns which rows a heeded column marks as bad, and blames those with an unknown flag."""
    verdict = cells.map(partial(says_bad, asked=question(heading)), float)
    errors.add(np.isnan(verdict), lambda row: unknown_flag(heading, cells[row]))
    return verdict == 1


def unknown_flag(heading: str, flag: str) -> str:
    name = f"the {heading}" if heading in FLAG_COLUMNS else f"in column {quoted(heading)}, the flag"
    return (
        f"{name} {quoted(flag)} is not known. Write good or bad, or rename the column if it does "
        "not say whether the reading can be trusted"
    )


def may_mark_rows(heading: str, cells: Labels) -> bool:
    """Whether a column that is not heeded may say that some reading is not good."""
    others = [text for text in cells.texts if _word(text) not in _GOOD | BLANKS]
    if not others:
        return False
    if any(folded(text) in _GOOD or _is_bad_flag(text) for text in cells.texts):
        return True
    # One code in every row, such as 0 or 192, can only mean good.
    return is_suggestive(heading) and (len(cells.texts) > 1 or _word(others[0]) in _OFF)


def _is_bad_flag(text: str) -> bool:
    return folded(text.replace("_", " ")) in _BAD or bool(BAD_WITH_REASON.match(text))


def _asks_if_valid(plain: str) -> bool:
    return bool(_QUESTION.fullmatch(plain)) and not {"not", "no", "non"} & {*plain.split()}


def words(heading: str) -> str:
    """The words of a heading: "isValid?" gives "is valid"."""
    return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading))))


def _word(flag: str) -> str:
    """The flag in lower case, without its reason."""
    first = _WITH_REASON.match(flag)
    return first[0].lower() if first else folded(flag.replace("_", " "))
