"""The order of a RAW file's sections, and of the fields on each line, in each version."""

from functools import cache

_RATINGS = " ." * 12

# For each kind of line, its fields from each version on. A dot is a field that is not read, and a
# layout ends at the last one that is. A winding's or a converter's suffix stands in place of #.
_FIELDS = {
    "caseid": {29: "ic sbase rev"},
    "bus": {29: "ibus . baskv ide gl bl . . vm va", 31: "ibus . baskv ide . . . vm va"},
    "load": {
        29: "ibus loadid stat . . pl ql ip iq yp yq",
        34: "ibus loadid stat . . pl ql ip iq yp yq . . . dgenp dgenq dgenm",
    },
    "fixshunt": {31: "ibus shntid stat gl bl"},
    "generator": {
        29: "ibus machid pg qg qt qb vs ireg . . . . . . stat . pt",
        35: "ibus machid pg qg qt qb vs ireg . . . . . . . stat . pt",
    },
    "acline": {
        29: "ibus jbus ckt rpu xpu bpu . . . gi bi gj bj stat",
        34: f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat",
    },
    "sysswd": {34: f"ibus jbus ckt xpu {_RATINGS} stat"},
    "transformer": {
        29: "ibus jbus kbus ckt cw cz cm mag1 mag2 . . stat",
        34: "ibus jbus kbus ckt cw cz cm mag1 mag2 . . stat . . . . . . . . . zcod",
    },
    "impedances": {29: "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1"},
    "winding": {
        29: "windv# nomv# ang# . . . . . . . . . . tab#",
        34: f"windv# nomv# ang# {_RATINGS} . . . . . . . tab#",
        35: f"windv# nomv# ang# {_RATINGS} . . . . . . . . tab#",
    },
    "twotermdc": {29: "name mdc . setvl vschd"},
    "bridges": {29: "ip# nb# . . . . ebas# tr# tap#"},
    "vscdc": {29: "name mdc"},
    "vsc": {29: "ibus# type# mode# dcset# acset#"},
    "impcor": {29: "itable"},
    "ntermdc": {29: "name nconv ndcbs ndcln mdc"},
    "ntermdcconv": {29: "ib"},
    "facts": {29: "name ibus jbus mode . . vset"},
    "swshunt": {
        29: "ibus . . . . rmidnt binit",
        30: "ibus . . . . . rmidnt binit",
        32: "ibus . . stat . . . . rmidnt binit",
        35: "ibus shntid . . stat . . . . . rmidnt binit",
    },
    "gne": {31: "name"},
    "indmach": {31: "ibus imid stat"},
    "sub": {34: "isub"},
    "subnode": {34: "inode . ibus stat"},
    "subswd": {34: "inode jnode . . . stat"},
    "subterm": {34: "ibus inode type eqid"},
    "subterm B": {34: "ibus inode type jbus eqid"},
    "subterm 2": {34: "ibus inode type jbus eqid"},
    "subterm 3": {34: "ibus inode type jbus kbus eqid"},
}

_SECTIONS = {
    29: "bus load generator acline transformer area twotermdc vscdc swshunt impcor ntermdc msline "
    "zone iatrans owner facts",
    31: "bus load fixshunt generator acline transformer area twotermdc vscdc impcor ntermdc msline "
    "zone iatrans owner facts swshunt gne indmach",
    34: "bus load fixshunt generator acline sysswd transformer area twotermdc vscdc impcor ntermdc "
    "msline zone iatrans owner facts swshunt gne indmach sub",
}


def sections(version: int) -> list[str]:
    return _in_force(_SECTIONS, version).split()


@cache
def fields(kind: str, version: int, suffix: str = "") -> dict[str, int]:
    """The position of each field that is read. A line that we pass over has none."""
    names = _in_force(_FIELDS.get(kind, {}), version).replace("#", suffix).split()
    return {name: position for position, name in enumerate(names) if name != "."}


def _in_force(layouts: dict[int, str], version: int) -> str:
    return next((layouts[first] for first in reversed(layouts) if first <= version), "")
