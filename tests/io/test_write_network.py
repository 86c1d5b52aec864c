"""A network goes out as a MATPOWER case, and comes in as a PYPOWER dictionary."""

import copy
import dataclasses
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcse import InputError, Network, power_flow
from jaxcse.grid.network import ARRAYS
from jaxcse.io.networks import load_network, write_network
from tests.io.test_matpower import CASE, DATA, NAMES, load

# `python -m benchmarks.accuracy.formats` does the large cases too.
SMALL = [name for name in NAMES if (DATA / f"{name}.m").stat().st_size < 100_000]

PPC = {
    "version": "2",
    "baseMVA": 50.0,
    "bus": [
        [30, 3, 0, 0, 0, 0, 1, 1.02, 90, 220, 1, 1.1, 0.9],
        [10, 1, 40, 15, 5, -10, 1, 1, 0, 110, 1, 1.1, 0.9],
        [20, 2, 0, 0, 0, 0, 1, 0.98, 0, 110, 1, 1.1, 0.9],
        [7, 4, 1, 0, 0, 0, 1, 1, 0, 0, 1, 1.1, 0.9],
    ],
    "gen": np.array([
        [30, 25, -5, 99, -99, 1.02, 100, 1, 200, 0],
        [20, 10, 0, 99, -99, 0.98, 100, 0, np.inf, 0],
        [7, 5, 0, 99, -99, 1, 100, 1, 50, 0],
    ]),
    "branch": np.array([
        [30, 10, 0.01, 0.08, 0, 0, 0, 0, 0.95, -30, 1],
        [10, 20, 0, 0, 0.02, 0, 0, 0, 0, 0, 1],
        [20, 10, 0.03, 0.09, 0, 0, 0, 0, 0, 0, 0],
        [20, 7, 0.04, 0.07, 0, 0, 0, 0, 0, 0, 1],
    ], complex),
    "gencost": [[2, 0, 0, 3, 1, 2, 3], [2, 0, 0, 2, 1, 2]],
    "bus_name": ["a", "b", "c", "d"],
    "order": {"state": "e"},
}  # fmt: skip


def assert_equal(network, other):
    assert network.topology == dataclasses.replace(other.topology, name=network.topology.name)
    for name in ARRAYS:
        assert_array_equal(getattr(network, name), getattr(other, name), strict=True)


def line(**changes):
    plain = {"bus_ids": [1, 2, 3], "from_bus": [1, 2], "to_bus": [2, 3], "r": 0.01, "x": 0.1}
    return Network.from_arrays(**plain | changes)


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.filterwarnings("ignore:.*stores a solved state")  # Some PEGASE cases do miss theirs.
def test_a_case_reads_back_equal(name, tmp_path):
    network = load_network(name)
    write_network(tmp_path / "copy.m", network)
    assert_equal(load_network(tmp_path / "copy.m"), network)


def test_the_file_has_matpowers_columns_and_units(tmp_path):
    write_network(tmp_path / "copy.m", load(tmp_path, CASE))
    text = (tmp_path / "copy.m").read_text().replace("\t", " ")
    assert text.startswith("function mpc = copy\n") and "mpc.baseMVA = 50;" in text
    assert " 10 1 40 15 5 -10 1 1 0 110 1 Inf 0;" in text
    assert " 20 10 0 Inf -Inf 0.98 50 0 Inf 0" + " 0" * 11 + ";" in text
    assert " 30 10 0.01 0.08 0 0 0 0 0.95 -30 1 -360 360;" in text
    assert " 20 10 0.03 0.09 0 0 0 0 0 0 0 -360 360;" in text


@pytest.mark.parametrize("name", ["end.m", "2 peaks; x=1.m", "réseau.M.gz"])
def test_any_name_will_do_and_so_will_empty_tables(name, tmp_path):
    network = line(bus_ids=[0], from_bus=[], to_bus=[], slack=[])
    write_network(tmp_path / name, network)
    assert_equal(load_network(tmp_path / name), network)


def test_arbitrary_numbers_move_by_at_most_one_unit_in_the_last_place(tmp_path):
    draw, bus = np.random.default_rng(0).normal(size=(4, 300)), np.arange(300)
    network = line(bus_ids=bus, from_bus=0, to_bus=bus, load=draw[0], shift=draw[1], x=draw[2])
    write_network(tmp_path / "copy.m", network)
    back = load_network(tmp_path / "copy.m")
    assert_array_equal(back.x, draw[2])
    np.testing.assert_array_max_ulp(np.array([np.real(back.load), back.shift]), draw[:2])


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: line(g=[0, 1e-9]), "g other than 0 (branch 2)"),
        (lambda: line(series_asymmetry=1j), "series_asymmetry other than 0 (branch 1, 2)"),
        (lambda: line(shunt_asymmetry=[1, 0]), "shunt_asymmetry other than 0 (branch 1)"),
        (lambda: line(bus_ids=[1, 2, 3, "4"]), "whole numbers below 2^53 (bus '4')"),
        (lambda: line(bus_ids=[1, 2, 3, 2**53]), "bus_ids other than"),
        (lambda: line(branch_ids=[2, 1]), "branch_ids other than the rows"),
        (lambda: line().replace(tap=np.array([1.0, 0])), "tap that is not positive (branch 2)"),
        (lambda: line().replace(setpoint=np.array([np.nan])), "not finite (generator 1)"),
        (lambda: line().replace(x=np.ones((5, 2))), "one network, but x has shape (5, 2)"),
        (lambda: "case14", "The network must be a Network"),
    ],
)
def test_what_the_format_cannot_hold_is_named_and_the_old_file_stays(network, message, tmp_path):
    (path := tmp_path / "copy.m").write_text("old")
    with pytest.raises(InputError, match=re.escape(message)):
        write_network(path, network())
    assert path.read_text() == "old"


def test_a_wrong_path_or_a_traced_network_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"ends in \.m"):
        write_network(tmp_path / "copy.mat", line())
    with pytest.raises(InputError, match="cannot write the file"):
        write_network(tmp_path / "nowhere/copy.m", line())
    with pytest.raises(InputError, match="The path must be"):
        write_network(line(), tmp_path / "copy.m")
    with pytest.raises(InputError, match=r"network\.r, .* are traced"):
        jax.jit(lambda network: write_network(tmp_path / "copy.m", network))(line())


def test_a_dictionary_is_read_as_the_file_is_and_stays_as_it_was(tmp_path):
    ppc = copy.deepcopy(PPC)
    assert_equal(load_network(ppc), load(tmp_path, CASE))
    np.testing.assert_equal(ppc, PPC)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bus": PPC["bus"][:3]}, "The case dictionary: branch row 4: T_BUS is 7, but there is no"),
        ({"bus": [*PPC["bus"], [1, 2]]}, "bus must be a full matrix of real numbers"),
        ({"branch": PPC["branch"] + 1j}, "branch must be a full matrix of real numbers"),
        ({"gen": PPC["gen"].astype(str)}, "gen must be a full matrix of real numbers"),
        ({"baseMVA": None}, "baseMVA must be one positive number"),
        ({"svc": [[1, 2]]}, "svc holds equipment that jaxcse does not model"),
    ],
)
def test_a_fault_in_a_dictionary_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        load_network(PPC | changes)


def test_another_dictionary_is_told_what_it_lacks():
    with pytest.raises(InputError, match="has no baseMVA and no gen and no branch"):
        load_network({"bus": []})


def test_pandapowers_dictionaries_keep_their_iron_losses():
    import pandapower as pp
    from pandapower.converter.pypower import to_ppc

    net = pp.create_empty_network()
    high, low = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.3)
    pp.runpp(net, numba=False, tolerance_mva=1e-11)
    expected = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    wider = net._ppc | {"branch": np.pad(net._ppc["branch"], ((0, 0), (0, 17)), constant_values=1)}
    for ppc in (net._ppc, wider, to_ppc(net, init="results")):
        assert_allclose(power_flow(load_network(ppc)), expected, atol=1e-9)
