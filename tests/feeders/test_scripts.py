"""Loading a script: files from Windows, errors, and what a script may not do."""

import os
import sys

import numpy as np
import pytest
from dss import DSS

import jaxcse
from jaxcse.io.opendss import script
from tests.feeders.circuits import CIRCUITS, HEAD, TAIL
from tests.feeders.opendss import Solution

BODY = CIRCUITS["laterals"]
AFTER_HEAD = HEAD.count("\n") + 1


def load(folder, text):
    (folder / "Master.dss").write_text(text)
    return jaxcse.load_network(folder / "Master.dss")


def assert_same(feeder, other):
    assert (feeder.bus_ids, feeder.branch_ids) == (other.bus_ids, other.branch_ids)
    np.testing.assert_allclose(feeder.admittance, other.admittance, rtol=1e-12)
    np.testing.assert_allclose(feeder.load, other.load, rtol=1e-8)


def test_files_from_windows_load(small, tmp_path, monkeypatch):
    (parts := tmp_path / "My Parts" / "Deep").mkdir(parents=True)
    (parts.parent / "Head.DSS").write_text(
        f"! Caf\xe9\n{HEAD}Redir deep\\BODY", "cp1252", newline="\r\n"
    )
    shape = (
        "New LoadShape.day npts=2 mult=(file=..\\DAY.csv)\nnew loadshape.b npts=2 csv=..\\day.CSV\n"
    )
    (parts / "body.dss").write_text(f"/* one\nnew nonsense\n*/\n{BODY}{shape}\x1a", "utf-16")
    (parts.parent / "Day.csv").write_text("0.5\n1\n")
    text = f'var @head="my parts\\HEAD.dss"\nRedirect @head ! All\n{TAIL}'
    (tmp_path / "RUN.DSS").write_text(text, "utf-8-sig")
    monkeypatch.chdir(parts)
    assert_same(jaxcse.load_network("../../RUN.DSS"), small("laterals")[0])


def test_a_data_file_may_lie_in_a_folder_with_brackets_and_quotes(tmp_path):
    (folder := tmp_path / "Ann's feeder (1)").mkdir()
    (folder / "day.txt").write_text("0.5\n1\n")
    shape = "new loadshape.day npts=2 interval=1 mult=(file=day.txt)\n"
    assert load(folder, HEAD + shape + TAIL).n_buses == 6
    assert sorted(path.name for path in folder.iterdir()) == ["Master.dss", "day.txt"]


def test_compile_moves_to_its_folder_and_redirect_does_not(small, tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/head.dss").write_text(HEAD)
    (tmp_path / "sub/body.dss").write_text(BODY + TAIL)
    assert_same(load(tmp_path, "compile (sub/head.dss)\nredirect body.dss"), small("laterals")[0])
    with pytest.raises(jaxcse.InputError, match=r"line 2: there is no file 'body.dss'"):
        load(tmp_path, "redirect sub/head.dss\nredirect body.dss")


def test_a_script_writes_nothing_and_runs_nothing(small, tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    flags = DSS.AllowEditor, DSS.AllowChangeDir, DSS.AllowDOScmd
    reports = f"""\
set datapath="{tmp_path}" recorder=yes tracecontrol=yes editor=touch
new loadshape.day npts=2 mult=[0.5 1] action=dblsave
new energymeter.head element=line.trunk
new monitor.head element=line.trunk
pvsystem.roof.debugtrace=yes
set demandinterval=true
solve mode=yearly number=3
show voltages
exp voltages {tmp_path}/voltages.csv
save circuit dir={tmp_path}/saved
plot profile
buscoords missing.csv
doscmd touch {tmp_path}/ran
"""
    with pytest.warns(
        jaxcse.JaxcseWarning, match=r"Master.dss, line \d+: the shell command was not"
    ):
        assert_same(load(tmp_path, HEAD + BODY + TAIL + reports), small("laterals")[0])
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["Master.dss", "work"]
    assert os.getcwd() == str(work)
    assert flags == (DSS.AllowEditor, DSS.AllowChangeDir, DSS.AllowDOScmd)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("new line.bad bus1=mid bus2=x linecode=nothing", "OpenDSS says.*nothing"),
        ("new line.bad bus1=mid colour=red", "OpenDSS says.*colour"),
        ("frobnicate all", "'frobnicate' is not a command"),
        ("set frobs=2", "'frobs' is not an option"),
        ("redirect master.dss", "master.dss is already being read"),
        ("new loadshape.a npts=1 mult=(file=gone.csv)", "there is no file 'gone.csv'"),
        ("new generator.g bus1=mid model=6 usermodel=mine", "a user-written model is a program"),
        ("new generator.g bus1=mid d=1 mine", "a user-written model is a program"),
        ("new storage.s bus1=mid, dyna='mine'", "a user-written model is a program"),
        ("new load.a bus1=mid kw=5\0\0", "the line holds zero bytes"),
        ("new load.a bus1=mid kw=5\0 kvar=2", "the line holds zero bytes"),
        ("new loadshape.a/../../b npts=1 mult=[1] action=dblsave", "a name may not hold"),
    ],
)
def test_an_error_has_its_file_and_line(tmp_path, line, cause):
    (tmp_path / "part.dss").write_text(f"{HEAD}{line}\n")
    with pytest.raises(jaxcse.InputError, match=rf"part.dss, line {AFTER_HEAD}: {cause}"):
        load(tmp_path, "redirect part.dss")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("! Nothing", "defines no circuit"),
        (HEAD + "set allowduplicates=yes\nnew load.farm bus1=mid", "more than one.*Load.farm"),
        ("new circuit.bare", "no line and no transformer"),
        (HEAD + "new load.huge bus1=mid kv=11 kw=1e6 vminpu=0 vlowpu=0\n" + TAIL, "no power flow"),
    ],
)
def test_a_circuit_that_cannot_be_used_is_refused(tmp_path, text, cause):
    with pytest.raises(jaxcse.InputError, match=f"Master.dss: .*{cause}"):
        load(tmp_path, text)


def test_the_lines_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "MOST_LINES", 5)
    with pytest.raises(jaxcse.InputError, match="line 6: the script is over the limit of 5 lines"):
        load(tmp_path, HEAD)


@pytest.mark.parametrize("name", ["delta-wye", "centre tap", "autotransformer"])
def test_missing_bases_come_from_the_ratings(small, tmp_path, name):
    found = load(tmp_path, HEAD + CIRCUITS[name]).topology.base_kv
    np.testing.assert_allclose(found, small(name)[0].topology.base_kv, rtol=1e-3)


def test_distances_follow_the_lines(small):
    feeder = small("laterals")[0]
    distance = dict(zip(feeder.bus_ids, feeder.topology.distance_km, strict=True))
    assert [distance[bus] for bus in ("grid.1", "mid.2", "fork.1", "hut.3")] == [0, 2.5, 3.2, 3.6]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dss", None)
    with pytest.raises(jaxcse.JaxcseError, match="install the `opendss` extra"):
        load(tmp_path, HEAD)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("~ userm=mine", "user-written model"),
        ("usermodel=mine", "user-written model"),
        ("g.shaftmodel=mine", "user-written model"),
        ("new line.x\nselect generator.g\nmore d=1 mine", "user-written model"),
        ("new line.x\nbatchedit generator..* usermodel=mine", "user-written model"),
        ("var @c=edit @o=generator\n@c @o.g usermodel=mine", "user-written model"),
        ("var @n=../b\nnew loadshape.@n npts=1 mult=[1] action=dblsave", "a name may not hold"),
    ],
)
def test_the_checks_hold_however_an_object_is_named(tmp_path, lines, cause):
    with pytest.raises(jaxcse.InputError, match=cause):
        load(tmp_path, f"{HEAD}new generator.g bus1=mid\n{lines}")


def test_an_abbreviation_is_read_in_its_own_class(tmp_path):
    lines = "new generator.g bus1=mid kv=11 kw=9 usermodel=none\nedit line.trunk\n~ u=km\n"
    assert load(tmp_path, HEAD + lines + TAIL).n_buses == 6


def test_a_stray_zero_byte_at_the_end_of_a_line_is_passed_over(small, tmp_path):
    (tmp_path / "tail.dss").write_text(TAIL + "\x1a")
    text = HEAD + BODY.replace("pmpp=80\n", "pmpp=80 enabled=y\0\r\n") + "redirect tail.dss"
    assert_same(load(tmp_path, text), small("laterals")[0])


def test_names_keep_their_letters(tmp_path):
    sites = "µgrid", "kırık", "kirik", "straße", "strasse", "οδος"  # noqa: RUF001
    lines = [f"new line.{each} bus1=mid bus2={each} length=1\n" for each in sites]
    lines += [f"new load.{s} bus1={s} kv=11 kw={30 * k}\n" for k, s in enumerate(sites, 1)]
    feeder = load(tmp_path, HEAD + "".join(lines) + TAIL)
    assert feeder.branch_ids[1:] == tuple(f"line.{each}" for each in sites)
    kw = [1e3 * feeder.load[feeder.bus_ids.index(f"{each}.1")].real for each in sites]
    np.testing.assert_allclose(kw, [10, 20, 30, 40, 50, 60], rtol=1e-6)


def test_a_guessed_code_page_is_owned_up_to_if_it_reaches_a_name(tmp_path):
    (tmp_path / "part.dss").write_text(f"{HEAD}new line.a bus1=mid bus2=süd\n{TAIL}", "cp1252")
    with pytest.warns(jaxcse.JaxcseWarning, match="part.dss: .* read as cp1252.*'süd.1'"):
        load(tmp_path, "redirect part.dss")


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (DSS, "AdvancedTypes", True),
        (DSS, "COMErrorResults", False),
        (DSS, "CompatFlags", 0x62),  # Less precision, and no side effects of a property
        (DSS.Error, "UseExceptions", False),
        (DSS.Error, "EarlyAbort", False),
        (DSS.Error, "ExtendedErrors", False),
    ],
)
def test_the_users_settings_neither_reach_us_nor_change(small, tmp_path, owner, name, value):
    expected = small("delta-wye")[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        assert_same(load(tmp_path, HEAD + CIRCUITS["delta-wye"] + TAIL), expected)
        with pytest.raises(jaxcse.InputError, match="nothing"):
            load(tmp_path, HEAD + "new line.bad bus1=mid bus2=x linecode=nothing")
        assert getattr(owner, name) == value


def test_an_autotransformers_low_side_is_its_second_terminal(small):
    topology = small("autotransformer")[0].topology
    own = topology.conductor_branch == topology.branch_ids.index("autotrans.t")
    buses = np.array(topology.bus_ids)[topology.conductor_bus[own]]
    assert buses.tolist() == ["mid.1", "mid.2", "mid.3", "low.1", "low.2", "low.3"]
    assert topology.conductor_terminal[own].tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize(
    "lines",
    [
        "new energymeter.m line.trunk peakcurrent=[30 30 30]\nedit load.farm xfkva=500\nestimate",
        "edit regcontrol.r1 vreg=128\nsolve\nedit regcontrol.r1 vreg=120\n_initsnap\n"
        "_solvenocontrol\n_samplecontrols\n_docontrolactions\nset controlmode=off",
    ],
)
def test_commands_that_change_the_circuit_are_run(tmp_path, monkeypatch, lines):
    feeder = load(tmp_path, HEAD + CIRCUITS["regulators"] + TAIL + lines)
    monkeypatch.setattr(DSS, "AllowEditor", False)  # `Estimate` exports a table, and shows it
    monkeypatch.setattr(DSS, "AllowChangeDir", False)
    monkeypatch.setattr(DSS, "DataPath", str(tmp_path))
    expected = Solution(tmp_path / "Master.dss").voltage(feeder)
    np.testing.assert_allclose(feeder.topology.case_vm, abs(expected), rtol=0, atol=1e-7)
