"""A file that stores a solved state is its own check."""

import dataclasses
import re

import numpy as np
import pytest

from benchmarks.accuracy.formats import as_raw, bundled, save, solve
from jaxcse import JaxcseWarning, load_network, write_network
from jaxcse.io.balance import balances
from jaxcse.io.powsybl import read_xiidm
from tests.io.psse.cases import edited, load

MISS = "the file stores a solved state, but the network does not balance there, at bus "


def named(path):
    """The buses that the warning names, in its order, and the MVA of each."""
    with pytest.warns(JaxcseWarning, match=re.escape(f"{path}: {MISS}")) as caught:
        load_network(path)
    found = re.findall(r"(\S+) \(([\d.]+) MVA\)", str(caught.pop(JaxcseWarning).message))
    return {bus: float(mva) for bus, mva in found}


def changed(array, index, amount):
    return np.asarray(array) + amount * (np.arange(len(array)) == index)


def write_raw(path, network):
    path.write_text(as_raw(network))


@pytest.mark.parametrize(("name", "write"), [("a.m", write_network), ("a.raw", write_raw)])
def test_the_worst_buses_are_named_with_their_mismatch(name, write, tmp_path):
    network, path = load_network("case39"), tmp_path / name
    write(path, network)
    assert load_network(path).n_buses == 39
    shunt, load = changed(network.shunt, 3, 0.5j), changed(network.load, 26, 0.8)
    write(path, network.replace(shunt=shunt, load=load))
    found = named(path)
    assert list(found) == ["27", "4"]
    assert list(found.values()) == pytest.approx(
        [80, 50 * network.topology.case_vm[3] ** 2], abs=0.2
    )
    write(path, network.replace(x=changed(network.x, 0, 0.01)))
    assert set(named(path)) == {"1", "2"}


@pytest.mark.parametrize(
    "name", ["case9", "case14", "case30", "case33bw", "case57", "case118", "case145"]
)
def test_a_flat_or_a_rough_state_is_no_solution(name, tmp_path):
    write_network(tmp_path / "a.m", network := load_network(name))
    assert load_network(tmp_path / "a.m").n_buses == network.n_buses


@pytest.mark.parametrize("name", ["ieee9", "ieee300"])
def test_a_solution_that_was_cut_to_three_or_four_decimals_raises_no_alarm(name, tmp_path):
    """Most of its balances hold by luck, and a few miss by over ten times the usual rounding."""
    found = balances(read_xiidm(path := save(bundled(name), tmp_path / "a.xiidm"), name))
    assert (found.mismatch > 10 * found.rounding).any()
    assert load_network(path).n_buses == int(name[4:])


@pytest.mark.parametrize("decimals", [2, 3, 4, 5])
def test_rounding_a_solution_raises_no_alarm(decimals, tmp_path):
    network = load_network("case_ACTIVSg200")
    vm, va = network.topology.case_vm, np.degrees(network.topology.case_va)
    rounded = {"case_vm": vm.round(decimals), "case_va": np.radians(va.round(decimals - 1))}
    topology = dataclasses.replace(network.topology, **rounded)
    write_network(tmp_path / "a.m", dataclasses.replace(network, topology=topology))
    assert load_network(tmp_path / "a.m").n_buses == 200


def test_a_case_is_checked_as_a_file_and_not_by_its_name(tmp_path):
    """The phase shifter between these buses of MATPOWER's case300 has lost its angle."""
    write_network(tmp_path / "a.m", load_network("case300"))
    assert list(named(tmp_path / "a.m"))[:2] == ["2040", "196"]


def test_buses_that_a_tie_joins_have_one_balance_and_a_converters_bus_has_none(tmp_path):
    """Bus 4's load moves to a new bus with the same voltage, and then becomes a converter."""
    case = as_raw(load_network("case39"))
    bus = next(line for line in case.split("\n") if line.startswith("4,''"))
    case = edited(edited(case, bus, f"{bus}\n40{bus[1:]}"), "\n4,'1',1,1,1,", "\n40,'1',1,1,1,")
    case = edited(case, "0 / branches", "4,40,'1',0,0.0001\n0 / branches")
    assert load(tmp_path, case).n_buses == 40
    (tmp_path / "a.raw").write_text(case := edited(case, "\n40,'1',1,1,1,", "\n40,'1',0,1,1,"))
    assert list(named(tmp_path / "a.raw")) == ["4"]
    assert load(tmp_path, edited(case, "Q\n", "0\n'DC',1,0,10,500\n40\n39\nQ\n")).n_buses == 40


def test_a_star_points_voltage_follows_from_its_windings(tmp_path):
    """The stored state is that of the MicroGrid's solved taps, and not of those it began at."""
    grid = bundled("micro_grid_be_network")
    grid.merge([bundled("micro_grid_nl_network")])
    assert max(named(save(grid, tmp_path / "a.xiidm")).values()) > 800
    grid.apply_solved_tap_position_and_section_count_values()
    assert load_network(save(grid, tmp_path / "a.xiidm")).n_buses == 11
    found = balances(read_xiidm(tmp_path / "a.xiidm", "a"))
    assert found.mismatch.shape == (2, 11) and found.mismatch.max() < 0.07  # So none is NaN


def test_a_cgmes_model_is_held_against_its_sv_file(tmp_path):
    grid = bundled("ieee9")
    assert solve(grid)
    assert load_network(save(grid, tmp_path / "a.zip")).n_buses == 9
    grid.update_lines(id="L7-8-0", x=50)
    assert set(named(save(grid, tmp_path / "a.zip"))) == {
        *grid.get_lines().loc["L7-8-0", ["bus1_id", "bus2_id"]]
    }
    assert load_network(grid).n_buses == 9  # An object in memory is there to be changed


@pytest.mark.parametrize("with_angles", [True, False])
def test_a_pandapower_file_is_held_against_its_results(with_angles, tmp_path):
    import pandapower as pp
    from pandapower.networks import case14

    net, path = case14(), tmp_path / "a.json"
    pp.create_dcline(net, 3, 9, 20, 1, 0.1, 1.02, 1.04)
    low = pp.create_bus(net, 20)
    pp.create_transformer(net, 4, low, "25 MVA 110/20 kV")  # It shifts by 150 degrees
    pp.create_load(net, low, 10)
    pp.runpp(
        net, calculate_voltage_angles=with_angles, init="dc" if with_angles else "flat", numba=False
    )
    net.load.p_mw *= 2  # The results have the powers that were solved for
    pp.to_json(net, str(path))
    assert load_network(path).n_buses == 15
    net.line.loc[2, "length_km"] *= 2
    pp.to_json(net, str(path))
    assert set(named(path)) == {"1", "2"}
