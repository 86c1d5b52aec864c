"""What pypowsybl passes over in a CGMES model, on small models of version 3."""

import re
from zipfile import ZipFile

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy.formats import bundled, solve
from jaxcse import InputError, load_network
from tests.io.powsybl.test_files import exported, zipped
from tests.io.powsybl.test_grids import EUROSTAG, SUBSTATIONS
from tests.io.psse.cases import in_service, injecting, load, reduced, seen_from_buses

OHMS = 400**2 / 100  # The base impedance
PROFILES = {"EQ": "CoreEquipment", "SSH": "SteadyStateHypothesis", "EQ_BD": "EquipmentBoundary"}


def described(kind, key, attribute="about", **properties):
    """`A_b=1` is the property cim:A.b, and a text that begins with # is a reference."""
    inner = "".join(
        f'<cim:{name} rdf:resource="#_{value[1:]}"/>'
        if str(value)[0] == "#"
        else f"<cim:{name}>{value}</cim:{name}>"
        for name, value in ((name.replace("_", "."), value) for name, value in properties.items())
    )
    subject = f"#_{key}" if attribute == "about" else f"_{key}"
    return f'<cim:{kind} rdf:{attribute}="{subject}">{inner}</cim:{kind}>'


def new(kind, key, *nodes, **properties):
    """An object, with a terminal at each of the nodes."""
    terminals = (
        new(
            "Terminal",
            f"{key}.{k}",
            ACDCTerminal_sequenceNumber=k,
            Terminal_ConductingEquipment=f"#{key}",
            Terminal_ConnectivityNode=f"#n{node}",
        )
        for k, node in enumerate(nodes, 1)
    )
    return described(kind, key, "ID", IdentifiedObject_name=key, **properties) + "".join(terminals)


def node(name, container):
    return new("ConnectivityNode", f"n{name}", ConnectivityNode_ConnectivityNodeContainer=container)


def station(name):
    return [
        new("GeographicalRegion", f"G{name}"),
        new("SubGeographicalRegion", f"R{name}", SubGeographicalRegion_Region=f"#G{name}"),
        new("Substation", f"S{name}", Substation_Region=f"#R{name}"),
        new(
            "VoltageLevel",
            name,
            VoltageLevel_Substation=f"#S{name}",
            VoltageLevel_BaseVoltage="#kv",
        ),
        node(name, f"#{name}"),
        new("EnergyConsumer", f"load{name}", name, Equipment_EquipmentContainer=f"#{name}"),
    ]


def line(key, *nodes):
    numbers = {"ACLineSegment_r": 1, "ACLineSegment_x": 16, "ACLineSegment_bch": 2e-4}
    return new("ACLineSegment", key, *nodes, ConductingEquipment_BaseVoltage="#kv", **numbers)


def transformer(key, nodes, clocks=(0, 0), rated_kv=(400, 400, 400)):
    ends = (
        new(
            "PowerTransformerEnd", f"{key}.end{k}", TransformerEnd_endNumber=k,
            PowerTransformerEnd_PowerTransformer=f"#{key}", TransformerEnd_Terminal=f"#{key}.{k}",
            TransformerEnd_BaseVoltage="#kv", PowerTransformerEnd_ratedU=rated_kv[k - 1],
            PowerTransformerEnd_r=0, PowerTransformerEnd_x=8, PowerTransformerEnd_b=-1e-5,
            PowerTransformerEnd_phaseAngleClock=clock,
        )
        for k, clock in enumerate(clocks, 1)
    )  # fmt: skip
    return new("PowerTransformer", key, *nodes, Equipment_EquipmentContainer="#SA") + "".join(ends)


def model(*equipment, opened=(), ssh=(), stations="AB"):
    """The stations, an inner node Y at the first, a boundary node X, and this equipment."""
    eq = [
        *(part for name in stations for part in station(name)),
        node("Y", "#A"),
        *equipment,
    ]
    terminals = re.findall('<cim:Terminal rdf:ID="_(.*?)"', "".join(eq))
    ssh = [
        *ssh,
        *(
            described("Terminal", t, ACDCTerminal_connected=str(t not in opened).lower())
            for t in terminals
        ),
    ]
    boundary = [
        new("BaseVoltage", "kv", BaseVoltage_nominalVoltage=400),
        new("Line", "border"),
        node("X", "#border"),
        '<eu:BoundaryPoint rdf:ID="_point"><cim:IdentifiedObject.name>X</cim:IdentifiedObject.name>'
        '<eu:BoundaryPoint.ConnectivityNode rdf:resource="#_nX"/></eu:BoundaryPoint>',
    ]
    return zipped({
        f"a_{part}.xml": '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
        'xmlns:cim="http://iec.ch/TC57/CIM100#" xmlns:eu="http://iec.ch/TC57/CIM100-European#" '
        'xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
        f'<md:FullModel rdf:about="urn:uuid:{part}"><md:Model.profile>'
        f"http://iec.ch/TC57/ns/CIM/{PROFILES[part]}-EU/3.0</md:Model.profile>"
        "<md:Model.modelingAuthoritySet>x</md:Model.modelingAuthoritySet></md:FullModel>"
        f"{''.join(body)}</rdf:RDF>"
        for part, body in zip(PROFILES, (eq, ssh, boundary), strict=True)
    })  # fmt: skip


def between_stations(network):
    """The admittance matrix as the buses of the two stations' loads see it."""
    order = np.argsort(~network.topology.may_inject, kind="stable")
    return reduced(seen_from_buses(network, network.n_buses)[np.ix_(order, order)], 2)


@pytest.fixture
def read(tmp_path):
    return lambda *equipment, **more: load(tmp_path, model(*equipment, **more), "a.zip")


def test_equipment_that_is_out_of_service_is_open(read):
    shunt = new(
        "LinearShuntCompensator", "cap", "B", Equipment_EquipmentContainer="#B",
        ShuntCompensator_maximumSections=1, ShuntCompensator_normalSections=1,
        ShuntCompensator_nomU=400, LinearShuntCompensator_bPerSection=1 / OHMS,
        LinearShuntCompensator_gPerSection=0,
    )  # fmt: skip
    breaker = new("Breaker", "cb", "A", "Y", Equipment_EquipmentContainer="#A")
    equipment = line("off", "A", "B"), line("behind", "Y", "B"), shunt, breaker
    whole = read(*equipment)
    assert whole.n_buses == 2 and all(whole.in_service) and whole.shunt[1] == pytest.approx(1j)
    off = [
        described("Equipment", key, Equipment_inService="false")
        for key in ("off", "cap", "cb", "loadB")
    ]
    network = read(*equipment, ssh=off)
    assert in_service(network) == {"off": False, "behind": True} and not any(network.shunt)
    assert network.from_bus[network.branch_ids.index("behind")] > 1 and injecting(network) == {
        "A_0"
    }


@pytest.mark.parametrize(
    ("opened", "branches"),
    [((), {"a + b"}), (["a.2"], {"a", "b"}), (["a.2", "b.1"], {"a", "b"})],
)
def test_a_tie_line_is_two_lines_that_may_be_open_at_the_boundary(opened, branches, read):
    border, inner = (read(line("a", "A", at), line("b", at, "B"), opened=opened) for at in "XY")
    assert set(border.branch_ids) == branches
    assert_allclose(between_stations(border), between_stations(inner), atol=1e-9)
    assert (abs(between_stations(border)[0, 1]) < 1e-9) == bool(opened)


@pytest.mark.parametrize("order", [1, -1])
def test_a_transformer_that_ends_at_the_boundary_keeps_its_ratio_and_its_angle(order, read):
    changer = new(
        "PhaseTapChangerLinear", "tap", PhaseTapChanger_TransformerEnd="#pst.end1",
        TapChanger_lowStep=-10, TapChanger_highStep=10, TapChanger_neutralStep=0,
        TapChanger_normalStep=0, PhaseTapChangerLinear_stepPhaseShiftIncrement=2,
        TapChanger_neutralU=400, TapChanger_ltcFlag="true",
        PhaseTapChangerLinear_xMin=16, PhaseTapChangerLinear_xMax=16,
    )  # fmt: skip
    step = described(
        "PhaseTapChangerLinear", "tap", TapChanger_step=5, TapChanger_controlEnabled="false"
    )
    border, inner = (
        read(
            transformer("pst", ("A", at)[::order], (0, 1), (400, 420)),
            changer,
            line("b", "B", at),
            ssh=[step],
        )
        for at in "XY"
    )
    assert border.bus_ids == ("A_0", "B_0", "nX") and set(border.branch_ids) == {"pst", "b"}
    k = border.branch_ids.index("pst")
    assert abs(np.degrees(border.shift[k]) - 30) == pytest.approx(10) and border.tap[k] != 1
    assert_allclose(between_stations(border), between_stations(inner), atol=1e-9)


def test_each_winding_lags_by_its_clock(read):
    network = read(
        transformer("two", "AB", (0, 5)), transformer("three", "ABC", (0, 0, 11)), stations="ABC"
    )
    degrees = dict(
        zip(network.branch_ids, np.degrees(network.shift).round(9).tolist(), strict=True)
    )
    assert degrees == {"two": 150, "three-Leg1": 0, "three-Leg2": 0, "three-Leg3": -330}
    with pytest.raises(InputError, match=r"phaseAngleClock of .*'two.end2'.* is 'five'"):
        read(transformer("two", "AB", (0, "five")))


def test_an_equivalent_branch_has_its_own_impedance_from_each_end(read):
    numbers = {f"EquivalentBranch_{k}": v for k, v in dict(r=1, x=10, r21=2, x21=12).items()}
    network = read(
        new("EquivalentBranch", "e", "A", "B", ConductingEquipment_BaseVoltage="#kv", **numbers)
    )
    assert_allclose(
        [network.r + 1j * network.x, network.series_asymmetry], np.c_[[1 + 10j, 1 + 2j]] / OHMS
    )


def test_a_converter_with_no_dc_link_is_an_injection(read):
    converter = new("VsConverter", "vsc", "Y", Equipment_EquipmentContainer="#A")
    power = described("VsConverter", "vsc", ACDCConverter_p=70, ACDCConverter_q=-5)
    network = read(line("a", "A", "B"), line("b", "Y", "B"), converter, ssh=[power])
    bus = network.from_bus[network.branch_ids.index("b")]
    assert network.topology.may_inject[bus] and network.load[bus] == pytest.approx(0.7 - 0.05j)


def test_converters_of_a_dc_grid_that_pypowsybl_cannot_reduce_are_injections(tmp_path):
    files = exported(SUBSTATIONS, "CGMES")
    broken = {
        name: re.sub("cim:DCLineSegment(?=[ >])", "cim:DCChopper", xml)
        for name, xml in files.items()
    }
    whole, network = (load(tmp_path, zipped(each), "a.zip") for each in (files, broken))
    assert network.bus_ids == whole.bus_ids and injecting(network) == set(whole.bus_ids)
    assert injecting(whole) != set(whole.bus_ids)  # There the VSCs are generators


@pytest.fixture(scope="module")
def solved():
    """The files of a load flow that has moved a tap changer, and the network at that tap."""
    grid = bundled(EUROSTAG)
    grid.update_ratio_tap_changers(id="NHV2_NLOAD", tap=0, regulating=False)
    assert solve(grid)
    archive = ZipFile(grid.save_to_binary_buffer("CGMES"))
    files = {name: archive.read(name).decode() for name in archive.namelist()}
    files["file_SSH.xml"], count = re.subn(
        r"(TapChanger.step>)\d[^<]*", r"\g<1>2", files["file_SSH.xml"]
    )
    assert count == 1
    return files, load_network(grid)


def taps(network):
    return sorted(network.tap.tolist())


def test_the_taps_are_the_sv_files_or_else_the_ssh_files(solved, tmp_path):
    files, truth = solved
    assert_allclose(taps(load(tmp_path, zipped(files), "a.zip")), taps(truth))
    unsolved = load(tmp_path, zipped(files | {"file_SV.xml": "<a/>"}), "a.zip")
    assert not np.allclose(taps(unsolved), taps(truth), atol=0.1)


@pytest.mark.parametrize("degrees", [0, 150])
def test_the_clocks_count_unless_the_sv_file_was_solved_without_them(degrees, solved, tmp_path):
    files = dict(solved[0])
    eq, clock = files["file_EQ.xml"], "cim:PowerTransformerEnd.phaseAngleClock"
    at = eq.index("</cim:PowerTransformerEnd>", eq.index('rdf:ID="_NHV2_NLOAD_TW2"'))
    files["file_EQ.xml"] = f"{eq[:at]}<{clock}>5</{clock}>{eq[at:]}"
    lowest = min(re.findall("<cim:SvVoltage.angle>([^<]+)<", files["file_SV.xml"]), key=float)
    files["file_SV.xml"] = files["file_SV.xml"].replace(lowest, str(float(lowest) - degrees))
    network = load(tmp_path, zipped(files), "a.zip")
    assert np.degrees(network.shift).sum() == pytest.approx(degrees)


def test_a_ground_at_a_bus_that_the_sv_file_has_live_is_no_short_circuit(solved, tmp_path):
    files = dict(solved[0])
    bus = re.search('TopologicalNode rdf:ID="_(NHV2[^"]*)"', files["file_TP.xml"])[1]
    terminal = new(
        "Terminal", "E.1", Terminal_ConductingEquipment="#EARTH", ACDCTerminal_sequenceNumber=1
    )
    for name, more in {
        "file_EQ.xml": new("Ground", "EARTH", Equipment_EquipmentContainer="#VLHV2") + terminal,
        "file_TP.xml": described("Terminal", "E.1", Terminal_TopologicalNode=f"#{bus}"),
    }.items():
        files[name] = files[name].replace("</rdf:RDF>", f"{more}</rdf:RDF>")
    assert load(tmp_path, zipped(files), "a.zip").n_buses == 4
    with pytest.raises(InputError, match="ground EARTH is connected to a live part"):
        load(tmp_path, zipped(files | {"file_SV.xml": "<a/>"}), "a.zip")
