"""pypowsybl's networks in memory, against its own load flow."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcse
from benchmarks.accuracy.formats import BUNDLED, bundled, save, solve, solved_buses, voltage_error
from jaxcse import InputError, load_network
from jaxcse.grid.network import ARRAYS
from jaxcse.io.powsybl import convert
from tests.io.powsybl.flows import assert_same_flows
from tests.io.psse.cases import injecting

EUROSTAG, TIES = BUNDLED[6:8]
SUBSTATIONS, BELGIUM = "four_substations_node_breaker_network", "micro_grid_be_network"


@pytest.mark.parametrize("name", ["ieee14", "ieee57", *BUNDLED[6:]])
def test_the_branches_and_shunts_carry_what_pypowsybls_do(name):
    grid = bundled(name)
    assert solve(grid)
    network = load_network(grid)
    assert network.bus_ids[: len(grid.get_buses())] == tuple(grid.get_buses().index)
    assert_same_flows(network, grid)


def test_the_power_flow_is_pypowsybls_where_both_hold_the_same():
    """Here are both kinds of HVDC converter, a static var compensator, and two islands."""
    grid = bundled(SUBSTATIONS)
    grid.create_extensions(
        "slackTerminal", voltage_level_id=["S1VL2", "S3VL1"], element_id=["GH1", "GTH2"]
    )
    assert solve(grid, distributed_slack=False, use_reactive_limits=False)
    assert_allclose(jaxcse.power_flow(load_network(grid)), solved_buses(grid).voltage, atol=1e-8)


def test_two_operators_grids_join_by_tie_lines():
    grid = bundled(BELGIUM)
    grid.merge([bundled("micro_grid_nl_network")])
    assert solve(grid)
    network = load_network(grid)
    assert len(set(grid.get_tie_lines().index) & set(network.branch_ids)) == 5
    assert_same_flows(network, grid)


@pytest.mark.parametrize("side", [1, 2])
def test_a_branch_that_is_open_at_one_end_still_charges(side):
    grid = bundled(EUROSTAG)
    grid.update_loads(id="LOAD", p0=200, q0=50)
    grid.update_lines(id="NHV1_NHV2_1", **{f"connected{side}": False})
    assert solve(grid) and grid.get_lines()[f"q{3 - side}"]["NHV1_NHV2_1"] < -50
    network = load_network(grid)
    assert network.bus_ids[4:] == (f"NHV1_NHV2_1-Open{side}",)
    assert voltage_error(network, grid) < 1e-9


def test_a_winding_and_half_a_tie_line_may_be_open():
    grid = bundled(BELGIUM)
    grid.update_3_windings_transformers(
        id=grid.get_3_windings_transformers().index, connected2=[False]
    )
    assert solve(grid)
    assert_same_flows(load_network(grid), grid)
    grid = bundled(TIES)
    grid.update_loads(id="LOAD", p0=200, q0=50)
    grid.update_boundary_lines(id=grid.get_tie_lines().boundary_line2_id.iloc[0], connected=False)
    assert solve(grid)
    assert_same_flows(load_network(grid), grid)


def test_a_branch_that_is_open_at_both_ends_can_be_switched_in():
    whole, grid = load_network(bundled(EUROSTAG)), bundled(EUROSTAG)
    grid.disconnect("NHV1_NHV2_2")
    network = load_network(grid)
    assert network.topology.structure == whole.topology.structure
    assert network.in_service.tolist() == [True, False, True, True]


def test_breakers_split_a_substation_and_isolate_a_line():
    grid = bundled(SUBSTATIONS)
    for breaker in ("S1VL2_COUPLER", "S3VL1_LINES3S4_BREAKER", "S4VL1_LINES3S4_BREAKER"):
        grid.open_switch(breaker)
    network = load_network(grid)
    assert network.bus_ids == (*grid.get_buses().index, "LINE_S3S4-Open1", "LINE_S3S4-Open2")
    assert sum(bus.startswith("S1VL2") for bus in network.bus_ids) == 2
    assert not network.in_service[network.branch_ids.index("LINE_S3S4")]


def test_a_load_of_zero_and_a_battery_are_no_zero_injections_but_a_disconnected_load_is():
    grid = bundled(EUROSTAG)
    grid.update_loads(id="LOAD", connected=False)
    grid.create_loads(id="IDLE", voltage_level_id="VLHV1", bus_id="NHV1", p0=0, q0=0)
    grid.create_batteries(
        id="CELL",
        voltage_level_id="VLHV2",
        bus_id="NHV2",
        min_p=-9,
        max_p=9,
        target_p=5,
        target_q=1,
    )
    network = load_network(grid)
    assert injecting(network) == {"VLHV1_0"} and not np.any(network.load)
    assert network.bus_ids[network.topology.generator_bus[-1]] == "VLHV2_0"
    assert network.generation.tolist()[-1] == 0.05 + 0.01j


@pytest.mark.parametrize(
    "name", ["dc_detailed_lcc_bipole_metallic_return_network", "ac_dc_monopolar_network"]
)
def test_the_converters_of_a_detailed_dc_grid_are_injections(name):
    grid = bundled(name)
    grid.remove_elements(list(grid.get_loads().index))
    converters = grid.get_identifiables().query("type.str.endswith('_CONVERTER')").index
    assert injecting(load_network(grid)) == set(grid.get_terminals().bus_id[converters]) != set()


def test_a_ground_on_a_live_bus_and_unknown_equipment_are_refused_by_name(monkeypatch):
    grid = bundled(EUROSTAG)
    grid.create_grounds(id="EARTH", voltage_level_id="VLHV2", bus_id="NHV2")
    with pytest.raises(InputError, match="ground EARTH is connected to a live part"):
        load_network(grid)
    for branch in ("NHV1_NHV2_1", "NHV1_NHV2_2", "NHV2_NLOAD"):
        grid.disconnect(branch)
    assert load_network(grid).in_service.tolist().count(True) == 1
    monkeypatch.setattr(convert, "_MODELLED", set(convert._MODELLED) - {"LOAD"})
    with pytest.raises(InputError, match="LOAD is a LOAD, which jaxcse does not model"):
        load_network(grid)


def test_a_grid_in_per_unit_gives_the_same_and_stays_so():
    grid = bundled(BELGIUM)
    plain, grid.per_unit = load_network(grid), True
    network = load_network(grid)
    assert grid.per_unit and network.topology == plain.topology
    for name in ARRAYS:
        assert_array_equal(getattr(network, name), getattr(plain, name))


def test_an_empty_grid_and_a_damaged_file_are_refused(tmp_path):
    with pytest.raises(InputError, match="has no bus"):
        load_network(bundled("empty"))
    path = save(bundled("ieee9"), tmp_path / "cut.xiidm")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"cut\.xiidm: pypowsybl cannot read this as XIIDM: .*row"):
        load_network(path)


def test_the_library_is_not_loaded_until_needed_and_its_absence_is_explained(tmp_path):
    (path := tmp_path / "grid.xiidm").touch()
    script = (
        "import sys, jaxcse; assert not {'pypowsybl', 'pandas'} & set(sys.modules); "
        "sys.modules['pypowsybl'] = None; jaxcse.load_network(sys.argv[1])"
    )
    said = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "InputError" in said.stderr and "Install the `powsybl` extra" in said.stderr
