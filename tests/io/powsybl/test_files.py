"""PSS/E, CGMES, UCTE and XIIDM files, and the equipment that pypowsybl would drop from them."""

import csv
import gzip
import io
import json
import re
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pypowsybl
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.formats import bundled, exact_readings, save, solve, solved_buses
from jaxcse import InputError, JaxcseWarning, load_network
from jaxcse.cli import main
from jaxcse.grid.network import SLACK
from jaxcse.io import text
from tests.io.powsybl.flows import assert_same_flows
from tests.io.powsybl.test_grids import BELGIUM, EUROSTAG, SUBSTATIONS, injecting

RAW, UCTE = (Path(__file__).with_name(name) for name in ("plant.raw", "border.uct"))
DC_LINE = """'DC',1,1.0,80.0,400.0
205,1,20.0,5.0,0.0,10.0,345.0
310,1,20.0,5.0,0.0,10.0,345.0"""


@pytest.fixture
def load(tmp_path):
    def load(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_network(tmp_path / name)

    return load


@cache
def exported(name, kind, **options):
    """Each file of a bundled network in a format."""
    options = {f"psse.export.{key.replace('_', '-')}": value for key, value in options.items()}
    archive = zipfile.ZipFile(bundled(name).save_to_binary_buffer(kind, options))
    return {file: archive.read(file).decode() for file in archive.namelist()}


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in files.items():
            archive.writestr(name, file)
    return content.getvalue()


def edited(case, old, new):
    assert old in case
    return case.replace(old, new, 1)


def added(case, section, *lines):
    return edited(case, end := f"0 / END OF {section}", "\n".join([*lines, end]))


def in_service(network):
    return dict(zip(network.branch_ids, network.in_service.tolist(), strict=True))


@pytest.mark.parametrize(
    ("source", "suffix"),
    [
        (RAW, ".raw"),
        (UCTE, ".uct"),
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


def test_a_psse_case_keeps_its_numbers_order_and_base():
    network = load_network(RAW)
    assert network.bus_ids == (907, 101, 205, 206, 33, 310, 400, "T-205-206-33-1-Star-Bus")
    assert network.base_mva == 200 and network.topology.bus_type[0] == SLACK
    assert network.topology.base_kv.tolist()[:7] == [20, 345, 345, 138, 13.8, 345, 0]
    assert injecting(network) == {206, 33}
    assert_allclose([network.r.tolist()[0], network.x.tolist()[0]], [0.004, 0.05])
    assert_allclose(np.asarray(network.shunt)[3:5] * 200, [0.5 + 25j, 10j])


@pytest.mark.parametrize("path", [RAW, UCTE])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_file_from_windows_reads_the_same_even_gzipped(path, encoding, load):
    case = path.read_text().replace("Town 220", "Töwn 220").replace("TOWN", "TÖWN", path == RAW)
    content = gzip.compress(case.replace("\n", "\r\n").encode(encoding))
    network, plain = load(f"{path.stem}{path.suffix.upper()}.gz", content), load_network(path)
    assert network.topology == plain.topology and network.load.tolist() == plain.load.tolist()


@pytest.mark.parametrize(
    ("section", "lines", "buses"),
    [
        ("INDUCTION", ["205,'1',1,1,2,1,1,1,1,1,10,14,1,5", "310,'1',0,1,2"], {205}),
        ("TWO-TERMINAL", [DC_LINE], {205, 310}),
        ("FACTS", ["'UPFC',101,310,1,10.0,0.0,1.0", "'OFF',205,0,0,0.0,0.0,1.0"], {101, 310}),
        (
            "MULTI-TERMINAL",
            [
                "'MT',2,2,1,1,205,0.0,0",
                "205,2,20.0,5.0,0.0,10.0,345.0,1.0,1.0,1.5,0.5,0.01,500.0,1.0,0.0,1",
                "310,2,20.0,5.0,0.0,10.0,345.0,1.0,1.0,1.5,0.5,0.01,100.0,1.0,0.0,1",
                "1,205,1,1,'A',0,0.0,1",
                "101,310,1,1,'B',0,0.0,1",
                "1,101,'1',1,5.0,0.0",
            ],
            {205, 310},
        ),
    ],
)
def test_psse_equipment_that_we_do_not_model_is_an_injection(section, lines, buses, load):
    assert injecting(load("a.raw", added(RAW.read_text(), section, *lines))) == {206, 33} | buses


def test_psse_switching_devices_are_branches(load):
    rest = "0.0002" + ",0" * 12
    raw = exported("ieee9", "PSS/E")["file.raw"]
    raw = added(raw, "SYSTEM SWITCHING", f"4,6,'@1',{rest},1,1,1,2,'A'", f"7,9,'*2',{rest},0,1,1,3")
    rawx = json.loads(exported("ieee9", "PSS/E", raw_format="false")["file.rawx"])
    rawx["network"]["sysswd"] = {
        "fields": ["ibus", "jbus", "ckt", "xpu", "stat"],
        "data": [[4, 6, "@1", 0.0002, None], [7, 9, "*2", 0.0002, 0]],
    }
    for network in (load("a.raw", raw), load("a.rawx", json.dumps(rawx))):
        assert list(in_service(network).items())[-2:] == [("S-4-6-@1", True), ("S-7-9-*2", False)]
        assert [network.bus_ids[end[-1]] for end in (network.from_bus, network.to_bus)] == [7, 9]
        assert_allclose(network.x.tolist()[-2:], 0.0002)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "   33,'1 ',1,",
            "   34,'1 ',1,",
            "line 13: there is no bus 34",
        ),
        ("205,'2 ', 0.004", "205,'1 ', 0.004", "line 21: .* branch '1' at bus 101, 205.* twice"),
        ("310,   205,", "310,  -205,", "line 22: there is no bus -205"),
        ("  400,'SPARE", "  310,'SPARE", "line 10: bus 310 is defined twice"),
        ("0 / END OF TWO-", f"{DC_LINE.replace('310', '311')}\n0 /", "line 39: .* no bus 311"),
        ("0.00500, 0.06000", "0.00500, O.06000", "line 22: 'O.06000' is not a number"),
        ("200.00, 33,", "200.00, 34,", "line 1: .* versions 32, 33, 35, and this file's .* is 34"),
        ("0 / END OF GNE", "'X','M',1,205,0,0,0\n1,1,0\n0 /", "line 50: .* not model GNE 'X'"),
    ],
)
def test_a_psse_record_that_would_be_lost_is_refused_by_line(old, new, message, load):
    with pytest.raises(InputError, match=message):
        load("a.raw", edited(RAW.read_text(), old, new))


def test_a_psse_file_that_is_cut_off_is_refused_but_may_end_early_with_q(load):
    start = RAW.read_text().partition("0 / END OF AREA")[0]
    assert load("a.raw", start + "Q\n").n_branches == 8
    for name, case in [("a.raw", start), ("a.rawx", '{"network": {"bus"')]:
        with pytest.raises(InputError, match="cut off"):
            load(name, case)
    for name, case in [("a.raw", ""), ("a.rawx", "[]"), ("a.uct", "")]:
        with pytest.raises(InputError, match=name):
            load(name, case)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  33, 0, 0.0", "  33, 1, 0.0", "impedance correction table of T-101-907-1"),
        ("   10.00, 3,", "   11.00, 3,", "rounds BINIT to the nearest step of B33-SwSH1"),
        ("13.8000,1,", "13.8000,4,", "in service at type 4 bus 33"),
    ],
)
def test_where_pypowsybl_departs_from_a_psse_file_there_is_a_warning(old, new, message, load):
    with pytest.warns(JaxcseWarning, match=message):
        load("a.raw", edited(RAW.read_text(), old, new))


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
        assert load("a.raw", edited(case, "_COUPLER',2,1", "_COUPLER',2,0")).n_buses == 6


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
    with pytest.warns(JaxcseWarning, match="##TT table of transformer BTOWN 1  BTOWN 21 1"):
        load("a.uct", case + "##TT\nBTOWN 1  BTOWN 21 1  -2 0.6000 37.000 -2.50  0.00\n")
    with pytest.warns(JaxcseWarning, match="injection at X-node XBE_NL11"):
        load(
            "a.uct",
            edited(case, "Border       0 0            0.0", "Border       0 0           30.0"),
        )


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
