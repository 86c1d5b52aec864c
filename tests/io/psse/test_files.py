"""The forms that a PSS/E file takes, and its refusals."""

import gzip
import json
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcse import InputError, load_network
from jaxcse.grid.network import ARRAYS, SLACK
from tests.io.psse.cases import PLANT, RATES, edited, injecting, load, raw

CASE = PLANT.read_text()


def assert_same(network, other):
    assert network.topology.structure == other.topology.structure
    for name in ARRAYS:
        assert_array_equal(getattr(network, name), getattr(other, name))


def test_a_case_keeps_its_numbers_order_and_base():
    network = load_network(PLANT)
    assert network.bus_ids == (907, 101, 205, 206, 33, 310, 400, "T-205-206-33-1-Star-Bus")
    assert network.branch_ids[2:6] == (
        "L-310-205-1 ",
        "T-101-907-1 ",
        "T-101-310-1 ",
        "T-205-206-33-1-Leg1",
    )
    assert network.base_mva == 200 and network.topology.bus_type[0] == SLACK
    assert network.topology.base_kv.tolist()[:7] == [20, 345, 345, 138, 13.8, 345, 0]
    assert injecting(network) == {206, 33}
    assert_allclose(np.asarray(network.shunt)[3:5] * 200, [0.5 + 25j, 10j])


def test_it_needs_no_extra():
    script = (
        "import sys; sys.modules.update(pypowsybl=None, pandas=None); import jaxcse; "
        "print(jaxcse.load_network(sys.argv[1]).n_buses)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, PLANT], text=True) == "8\n"


def in_version(version):
    """One network. Each field that is read has a value that no neighbour of it has."""
    old, new = version <= 30, version >= 34
    nreg, rates = "0," * (version == 35), RATES if new else ",0,0,0"
    sections = {
        "bus": [
            f"1,'A',230,3,{'0,0,' * old}1,1,{'1,' * (not old)}1.02,0.0,1",
            f"2,'B',110,1,{'2,9,' * old}1,1,{'1,' * (not old)}0.97,-3,1",
        ],
        "load": ["2,'1',1,1,1,40,10,0,0,0,0,1"],
        "gen": [f"1,'1',40,10,99,-99,1.03,0,{nreg}100,0,0,0,0,0,1,0,250,0"],
        "line": [f"1,2,'1',0.01,0.1,0.2{',X' * new}{rates},0.001,0.002,0.003,0.004,0,1"],
        "trafo": [
            "1,2,0,'T',1,1,1,0,0,2,'',1,1,1",
            "0.002,0.08,100",
            f"1.05,0,0{rates},0,0,{nreg}1.1,0.9,1.1,0.9,33,6,0,0",
            "1,0",
        ],
        "table": ["6,0.9,1.2,0,1.1,0.8,0,0,0,0" if new else "6,0.9,1.2,1.1,0.8"],
        "switched": [
            {
                29: "2,0,1.1,0.9,0,'',28,1,60",
                30: "2,0,1.1,0.9,0,100,'',28,1,60",
                31: "2,0,1.1,0.9,0,100,'',28,1,60",
                35: "2,'1',0,0,1,1.1,0.9,0,0,100,'',28,1,1,60",
            }.get(version, "2,0,0,1,1.1,0.9,0,100,'',28,1,60")
        ],
    }
    sections |= {} if old else {"shunt": ["2,'1',1,2,9"]}
    sections |= {"system": ["GENERAL, THRSHZ=0.0001", 'RATING, 1, "A", "B"']} if new else {}
    return raw(version, **sections)


@pytest.mark.parametrize("version", range(29, 36))
def test_each_version_has_its_fields_in_its_own_places(version, tmp_path):
    network = load(tmp_path, in_version(version))
    assert network.topology.case_vm.tolist() == [1.02, 0.97]
    assert network.in_service.tolist() == [False, True]
    assert_allclose(network.shunt, [0, 0.02 + 0.37j])
    assert_allclose([network.x[1], network.g[0], network.b[0]], [0.072, 0.002, 0.204])
    assert_allclose([network.setpoint[0], network.topology.generator_capacity[0]], [1.03, 2.5])


@pytest.mark.parametrize(("version", "heading"), [(29, "0, 100.0 / PSS/E-29.0"), (30, "0 100.0")])
def test_an_old_file_need_not_have_rev(version, heading, tmp_path):
    case = in_version(version)
    assert_same(load(tmp_path, edited(case, case.split("\n")[0], heading)), load(tmp_path, case))


def test_the_system_wide_section_may_be_missing(tmp_path):
    assert load(tmp_path, edited(raw(34), "0 / system\n", "")).bus_ids == (1, 2, 3)


def test_rawx_is_the_same_case(tmp_path):
    def table(fields, *rows):
        return {"fields": fields.split(), "data": list(rows)}

    network = {
        "caseid": table("ic sbase rev", 0, 100.0, 35),
        "bus": table("ibus baskv ide vm va", [1, 230, 3, 1.02, 0], [2, 110, None, 0.97, -3]),
        "load": table("ibus loadid pl ql", [2, "1", 40, 10]),
        "fixshunt": table("ibus shntid stat gl bl", [2, "1", 1e-07, 2, 9]),
        "generator": table("ibus machid pg qg vs pt", [1, "1", 40, 10, 1.03, 250]),
        "acline": table(
            "ibus jbus ckt rpu xpu bpu gi bi gj bj stat",
            [1, 2, "1", 0.01, 0.1, 0.2, 0.001, 0.002, 0.003, 0.004, 0],
        ),
        "transformer": table(
            "ibus jbus ckt r1_2 x1_2 windv1 tab1", [1, 2, "T", 0.002, 0.08, 1.05, 6]
        ),
        "impcor": table("itable tap refact imfact", [6, 0.9, 1.2, 0], [6, 1.1, 0.8, 0]),
        "swshunt": table("ibus binit", [2, 28]),
    }
    text = json.dumps({"network": network})
    assert_same(load(tmp_path, text, "a.rawx"), load(tmp_path, in_version(35)))
    for wrong, message in [
        (edited(text, "0.08", '"x"'), "transformer row 1: X1-2 is 'x', but must be a number"),
        (edited(text, "[2, 28]", "[2, 28, 1]"), "swshunt row 1: a row is a list of up to 2"),
        (edited(text, "35]", "36]"), "caseid row 1: REV is '36'"),
        (edited(text, '"fields"', '"names"'), "caseid: a table must have"),
        (text[:99], "cut off"),
        ("[]", "not a PSS/E case"),
    ]:
        with pytest.raises(InputError, match=message):
            load(tmp_path, wrong, "a.rawx")


def body(change):
    heading, rest = CASE.split("\n0\n", 1)
    return f"{heading}\n0\n{change(rest)}"


@pytest.mark.parametrize(
    "content",
    [
        body(lambda text: text.replace(",", " ")),
        body(lambda text: text.replace(",", " ,\t")),
        body(lambda text: text.replace("'", '"')),
        body(lambda text: text.replace("\n", ",,,\n\n")),
        body(lambda text: text.replace("\n", " / it's a remark\n@! I,'NAME'\n")),
        body(lambda text: text.replace("0 / END", "0 END")),
        edited(CASE, "MILL HV", "O'NEIL's"),
        edited(CASE, "0.00400", "4.0D-3"),
        edited(CASE, "0 / END OF ZONE", "0,'ZONE 0'\n0 /"),
        "@!IC,SBASE,REV\n" + CASE + "\x1a",
        CASE.removesuffix("Q\n"),
        *(
            gzip.compress(
                CASE.replace("TOWN", "TÖWN").replace("\n", "\r\n").encode(encoding), mtime=0
            )
            for encoding in ("cp1252", "utf-8-sig", "utf-16")
        ),
    ],
    ids=lambda content: "",
)
def test_a_file_as_people_and_programs_write_it_reads_the_same(content, tmp_path):
    assert_same(load(tmp_path, content), load_network(PLANT))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("200.00, 33,", "200.00, 36,", "line 1: REV is '36', but must be a version from 29 to 35"),
        ("200.00, 33,", "200.00, ,", "line 1: REV is blank"),
        ("0,   200.00", "1,   200.00", "line 1: IC is '1', .* only changes"),
        ("0,   200.00", "0,   -200", "line 1: SBASE is '-200', but must be positive"),
        ("  400,'SPARE", "  310,'SPARE", "line 10: I is '310', but an earlier bus has that number"),
        ("13.8000,1,", "13.8000,5,", "line 8: IDE is '5', but must be one of 1, 2, 3, 4"),
        ("'SPARE       '", "'SPARE", "line 10: the quote of field 2 is not closed"),
        ("   33,'1 ',1,", "   34,'1 ',1,", "line 13: I is '34', but there is no such bus"),
        ("   33,'1 ',1,", "   33.5,'1 ',1,", "line 13: I is '33.5', but must be a whole number"),
        ("0 / END OF FIXED", "206,1,1,0,5\n0 /", "line 17: ID is '1', but bus 206 already has"),
        ("205,'2 ', 0.004", "205,'1', 0.004", "line 21: CKT is '1', .* circuit, at line 20"),
        ("310,   205,", "310,   310,", "line 22: J is '310', but a branch cannot have two ends"),
        ("0.00500, 0.06000", "0.00500, O.06000", "line 22: X is 'O.06000', but must be a number"),
        ("0.00500, 0.06000", "0.00500, nan", "line 22: X is 'nan', but must be a number"),
        ("0.00500, 0.06000", "0.00500,", "line 22: X is blank, but has no default"),
        ("0,'1 ',1,1,1, 0.001", "0,'1 ',1,4,1, 0.001", "line 24: CZ is '4'"),
        ("1.02500,", "-1.025,", "line 26: WINDV1 is '-1.025', but must be positive"),
        ("0 / END OF IMPED", "1,1.1,1,0.9,1\n0 /", "line 41: T is '0.9', but the points .* ascend"),
        ("0 / END OF GNE", "'X','M',1,205,0,0,0\n1,1,0\n0 /", "line 50: NAME is 'X', .* a GNE"),
        ("'            ',   10.00", "10.00", "line 48: RMIDNT is '10.00', but must be a name"),
        ("\nQ", "\n1,'S'\nQ", "line 52: this record follows the last section of version 33"),
    ],
)
def test_a_refusal_gives_the_line_and_the_field(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load(tmp_path, edited(CASE, old, new))


def test_a_file_that_is_cut_off_is_refused_but_may_end_early_with_q(tmp_path):
    assert load(tmp_path, CASE.partition("0 / END OF AREA")[0] + "Q\n").n_branches == 8
    for line in re.finditer("\n", CASE[: CASE.index("0 / END OF SWITCHED")]):
        with pytest.raises(InputError, match=r"line \d+: the file is cut off"):
            load(tmp_path, CASE[: line.start()])


def test_any_damage_gives_a_network_or_a_refusal(tmp_path, recwarn):
    random, case = np.random.default_rng(0), in_version(35)
    cells = list(re.finditer(r"[^,\n]+", case))
    refused = 0
    for _ in range(300):
        cell = cells[random.integers(len(cells))]
        new = random.choice(["", "0", "-1", "2", "1e308", "1e-320", "'", "x", "Q", "\n", "/"])
        try:
            load(tmp_path, case[: cell.start()] + new + case[cell.end() :])
        except InputError:
            refused += 1
    assert 30 < refused < 270
