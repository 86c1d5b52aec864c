"""CGMES, UCTE and XIIDM files, and PSS/E files with pypowsybl as a peer."""

import csv
import gzip
import io
import re
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pypowsybl
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.formats import (
    UCTE_FILE,
    bundled,
    exact_readings,
    save,
    solve,
    solved_buses,
    voltage_error,
)
from jaxcse import InputError, JaxcseWarning, load_network
from jaxcse.cli import main
from jaxcse.io import text
from tests.io.powsybl.flows import assert_same_flows
from tests.io.powsybl.test_grids import BELGIUM, EUROSTAG, SUBSTATIONS
from tests.io.psse.cases import PLANT, edited, in_service, seen_from_buses

UCTE = Path(__file__).with_name("border.uct")


@pytest.fixture
def load(tmp_path):
    def load(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_network(tmp_path / name)

    return load


@cache
def exported(name, kind):
    """Each file of a bundled network in a format."""
    archive = zipfile.ZipFile(bundled(name).save_to_binary_buffer(kind))
    return {file: archive.read(file).decode() for file in archive.namelist()}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in files.items():
            archive.writestr(name, file)
    return content.getvalue()


@pytest.mark.parametrize(
    ("source", "suffix"),
    [
        (PLANT, ".raw"),
        (UCTE_FILE, ".uct"),
        (SUBSTATIONS, ".zip"),
        (BELGIUM, ".xiidm"),
        ("ieee14", ".rawx"),
    ],
)
def test_the_command_gives_back_the_voltages_of_pypowsybls_load_flow(source, suffix, tmp_path):
    path = source if isinstance(source, Path) else save(bundled(source), tmp_path / f"a{suffix}")
    grid = pypowsybl.network.load(path)
    assert solve(grid)
    exact_readings(grid, suffix).to_csv(scan := tmp_path / "scan.csv", index=False)
    assert main(["estimate", str(path), str(scan), "--out", str(tmp_path / "out")]) == 0
    with open(tmp_path / "out/buses.csv") as file:
        rows = {row["bus"]: row for row in csv.DictReader(file)}
    buses = solved_buses(grid, suffix)
    vm, va = (np.array([float(rows[str(b)][k]) for b in buses.ours]) for k in ("vm_pu", "va_deg"))
    assert_allclose(vm * np.exp(1j * np.radians(va)), buses.voltage, atol=1e-8)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same_even_gzipped(encoding, load):
    case = UCTE.read_text().replace("Town 220", "Töwn 220")
    content = gzip.compress(case.replace("\n", "\r\n").encode(encoding))
    network, plain = load("border.UCT.gz", content), load_network(UCTE)
    assert network.topology == plain.topology and network.load.tolist() == plain.load.tolist()


def test_psse_substations_keep_their_bus_numbers(tmp_path):
    """Two of this network's buses share a voltage level."""
    path = save(bundled("metrix_tutorial_six_buses_network"), tmp_path / "a.raw")
    grid = pypowsybl.network.load(path)
    assert solve(grid)
    network = load_network(path)
    assert sorted(network.bus_ids) == [1, 2, 3, 4, 5, 6]
    assert_same_flows(network, grid, ".raw")


def test_in_a_psse_substation_both_switches_and_statuses_count(load):
    case = exported(SUBSTATIONS, "PSS/E")["file.raw"]
    off = edited(edited(case, "'TWT',1,", "'TWT',0,"), "'01',1,0.0,-1920", "'01',0,0.0,-1920")
    network = load("a.raw", edited(off, "LINES3S4_BREAKER',2,1", "LINES3S4_BREAKER',2,0"))
    assert in_service(network) == {"L-3-4-01": True, "L-4-5-01": True, "T-2-1-01": False}
    assert network.bus_ids == (1, 2, 3, 4, 5, "L-4-5-01-Open1") and not np.any(network.shunt)
    with pytest.warns(JaxcseWarning, match="split or merge bus 1"):
        split = load("a.raw", edited(case, "_COUPLER',2,1", "_COUPLER',2,0"))
    assert split.bus_ids == (1, 2, 3, 4, 5, "VL1_2")


def test_ucte_nodes_stay_apart_and_couplers_are_branches():
    network = load_network(UCTE)
    nodes = "BMILL 11", "BMILL 12", "BMILL 13", "BTOWN 1 ", "BTOWN 21", "BSHIFT11", "NDUNE 11"
    assert network.bus_ids == nodes
    assert network.topology.bus_type.tolist() == [3, 1, 1, 1, 1, 1, 2]
    status = in_service(network)
    assert status["BMILL 11 BMILL 12 1"] and status["BTOWN 1  XBE_NL11 1 + XBE_NL11 NDUNE 11 1"]
    assert not (status["BMILL 11 BMILL 13 1"] or status["BMILL 11 BTOWN 1  2"])
    assert_allclose(network.load.tolist()[3], 1.5 + 0.4j + 0.8 + 0.2j)  # With the X-node's


def test_what_pypowsybl_drops_from_a_ucte_file_is_named(load):
    case = UCTE.read_text()
    with pytest.raises(InputError, match="line 20: BMILL 11 BTOWN 1  1 is defined on line 19 too"):
        load("a.uct", edited(case, "BTOWN 1  2 8", "BTOWN 1  1 0"))
    with pytest.raises(InputError, match="line 21: there is no node 'BNONE 11'"):
        load("a.uct", edited(case, "BMILL 13 BTOWN", "BNONE 11 BTOWN"))
    with pytest.raises(InputError, match=r"a\.uct"):
        load("a.uct", "")


CHANGER, SHIFTER = "BTOWN 1  BTOWN 21 1", "BMILL 12 BSHIFT11 1"


def with_table(*rows):
    """Each row is a transformer, a tap, ohms, ohms, percent and degrees."""
    lines = ["{}   {:3} {:6} {:6} {:5} {:5}\n".format(*row) for row in rows]
    return UCTE.read_text() + "##TT\n" + "".join(lines)


@pytest.mark.parametrize(
    ("percent", "ratio"), [(-2.5, 0.975), (-3.1, 0.969), (0.0, 1), ("", 0.975)]
)
def test_a_ucte_table_gives_the_numbers_at_the_present_tap(load, percent, ratio):
    rows = [(CHANGER, -1, 0.7, 36.0, -1.25, 0), (CHANGER, -2, 0.9, 31.0, percent, 0)]
    network = load("a.uct", with_table(*rows, (SHIFTER, 3, 0.4, 17.0, 0.0, 2.58)))
    plain, own = load_network(UCTE), [network.branch_ids.index(k) for k in (CHANGER, SHIFTER)]
    for name, factors in (
        ("r", [0.9 / 0.6, 0.4 / 0.3]),
        ("x", [31 / 38, 17 / 14]),
        ("tap", [ratio / 0.975, 1]),  # The regulated winding is at the from end.
        ("shift", 1),
        ("b", 1),
    ):
        expected = np.array(getattr(plain, name))
        expected[own] *= factors
        assert_allclose(getattr(network, name), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(CHANGER, 1, 0.7, 36.0, 1.25, 0)], "no row for its tap, which is -2"),
        ([(CHANGER, -2, 0.7, 36.0, -2.5, 0)] * 2, "has the tap -2 on line 33 too"),
        ([(CHANGER, -2, 0.7, "", -2.5, 0)], "columns 34 to 39 must hold a number"),
        ([(CHANGER, -2, 0.7, 36.0, -2.5, 4.0)], "cannot apply a table of angles"),
        ([(SHIFTER, 3, 0.4, 17.0, 0.0, 2.9)], "cannot apply a table of angles"),
        ([("BTOWN 1  BTOWN 21 2", 0, 0.7, 36.0, 0, 0)], "no ##T row"),
    ],
)
def test_a_ucte_table_that_cannot_be_applied_is_refused(load, rows, cause):
    with pytest.raises(InputError, match=rf"line 3[34]: transformer {rows[0][0]}: .*{cause}"):
        load("a.uct", with_table(*rows))


@pytest.mark.parametrize("mw", [" 0.0", "30.0"])
def test_a_ucte_x_node_between_two_lines_acts_as_any_node(mw, load, tmp_path):
    """The truth is pypowsybl's load flow of the same file, with an ordinary node in its place."""
    case = edited(
        UCTE.read_text(), "Border       0 0            0.0", f"Border       0 0           {mw}"
    )
    ordinary = edited(case, "##ZXX\n", "").replace("XBE_NL11", "NBORD 11")
    (tmp_path / "b.uct").write_text(edited(ordinary, "XBE_FR11 Export", "##ZXX\nXBE_FR11 Export"))
    grid, truth = pypowsybl.network.load(tmp_path / "b.uct"), load_network(tmp_path / "b.uct")
    assert solve(grid) and voltage_error(truth, grid, ".uct") < 1e-9

    network, is_bus = load("a.uct", case), mw != " 0.0"
    assert network.bus_ids[7:] == ("XBE_NL11",) * is_bus
    assert np.asarray(network.load)[7:].tolist() == [0.3] * is_bus
    finite = [each.replace(x=np.where(each.x == 0, 1e-3, each.x)) for each in (network, truth)]
    assert_allclose(*(seen_from_buses(each, 7 + is_bus) for each in finite), atol=1e-9)
    if is_bus:
        k = network.branch_ids.index("XBE_NL11 NDUNE 11 1")
        assert (network.from_bus[k], network.to_bus[k]) == (7, 6)


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_loading_uses_nothing_that_is_deprecated(load):
    assert load_network(UCTE).n_buses == 7
    for name in (SUBSTATIONS, EUROSTAG):
        assert load("a.zip", zipped(exported(name, "CGMES"))).n_buses == len(
            bundled(name).get_buses()
        )
    assert load_network(bundled(BELGIUM)).n_branches == 8


def test_cgmes_comes_as_an_archive_a_folder_or_archives_within_them(tmp_path, load):
    files = exported(EUROSTAG, "CGMES")
    inner = {f"day/{name}.ZIP": zipped({name: file}) for name, file in files.items()}
    litter = {"__MACOSX/._file_EQ.xml": b"\0", "notes.xml": "<notes/>", "read me.txt": "Hello"}
    (folder := tmp_path / "hour.1").mkdir()
    for name, file in files.items():
        (folder / name).write_text(file)
    plain = load("a.zip", zipped(files))
    for network in (load("b.zip", zipped(inner | litter)), load_network(folder)):
        assert network.topology.structure == plain.topology.structure
        assert network.x.tolist() == plain.x.tolist()


def test_a_cgmes_model_that_is_not_whole_is_refused(load, monkeypatch):
    files = exported(EUROSTAG, "CGMES")
    eq, ssh = files["file_EQ.xml"], files["file_SSH.xml"]
    unknown = re.sub("cim:(ConformLoad|EnergyConsumer)(?=[ >])", "cim:FrequencyConverter", eq)
    for changes, message in [
        ({"file_EQ.xml": unknown}, "leaves out FrequencyConverter 'LOAD'"),
        ({"file_TP.xml": "<a/>"}, "leaves out .*ACLineSegment 'NHV1_NHV2_1'.* the TP file"),
        ({"file_EQ.xml": "<a/>"}, "cannot read this as CGMES"),
        ({"file_SSH.xml": "<a/>"}, "there is no SSH file"),
        ({"later_SSH.xml": ssh}, "file_SSH.xml, later_SSH.xml are SSH files of one network"),
        ({"file_EQ.xml": eq[:5000]}, "a.zip/file_EQ.xml: the XML is cut off"),
        ({"b.zip": zipped(files)[:999]}, "a.zip/b.zip: cannot open the archive"),
        ({"b.zip": zipped({"c.zip": zipped({"d.zip": b""})})}, "nested more than 3 deep"),
        (dict.fromkeys(files, "<a/>"), "holds no CGMES files"),
    ]:
        with pytest.raises(InputError, match=message):
            load("a.zip", zipped(files | changes))
    monkeypatch.setattr(text, "MAX_BYTES", len(eq))
    with pytest.raises(InputError, match="over the limit"):
        load("a.zip", zipped(files))


def test_a_generator_without_a_reactive_target_keeps_its_power(load):
    (whole,) = exported(EUROSTAG, "XIIDM").values()
    stripped, count = re.subn(r' (targetQ|localTargetQ)="[^"]*"', "", whole)  # By IIDM's version
    assert count == 2
    without = load("grid.xiidm", stripped)
    assert_allclose(without.generation, load("grid.xiidm", whole).generation.real)
    assert without.generation.real.sum() > 6
