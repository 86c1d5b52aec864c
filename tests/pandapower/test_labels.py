"""The index labels of a pandapower net may be time stamps and asset numbers."""

import numpy as np
import pytest

import jaxcse
from jaxcse.pandapower import convert

pp = pytest.importorskip("pandapower")

import pandas as pd  # noqa: E402

from tests.pandapower import nets  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@pytest.fixture
def net():
    return nets.set_rows(nets.everything(), [("v", "bus", bus, 1.0, 0.01) for bus in (40, 7)])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([2**31, 2**32 + 5]),
        pd.Index([2**53 + 1, 2**63 - 1]),
        pd.Index([2**53 + 1, 2**63 - 1], "uint64"),
        pd.Index([2**53 + 1, -(2**40)], object),
        pd.Index([2.0**40, 7.0]),
        pd.Index([str(2**53 + 1), "7"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_rows_label_is_kept(net, index):
    net.measurement.index = index
    assert convert(net)[1].layout.line[:2].tolist() == list(map(int, index))

    net.measurement["std_dev"] = [0.01, -1]
    with pytest.raises(jaxcse.InputError, match=f"row {int(index[1])}: std_dev"):
        convert(net)


def test_a_time_stamp_is_kept_as_its_count(net):
    stamps = pd.to_datetime(["2024-05-01 12:00:00.000000001", "2024-05-01 12:00:00.000000002"])
    net.measurement.index = stamps
    assert pd.to_datetime(convert(net)[1].layout.line[:2]).equals(stamps)


@pytest.mark.parametrize("label", [2**63, 2**70, 1.5, 2.0**53, np.nan, "meter"])
def test_a_label_that_cannot_be_kept_is_named(net, label):
    net.measurement.index = [1, label]
    with pytest.raises(jaxcse.InputError, match=f"row {label}: the index must be"):
        convert(net)


@pytest.mark.parametrize("offset", [1_700_000_000, 2**53 + 1, 2**62 + 1])
def test_the_labels_of_elements_change_nothing_but_names(net, offset, tmp_path):
    rows = [("p", "line", 9, 1, 1, "to"), ("q", "gen", 8, 1, 1), ("p", "ext_grid", 2, 1, 1)]
    rows += [("q", "trafo3w", 6, 1, 1, "mv"), ("p", "load", 7, 1, 1)]
    net.xward["bus"] = 23  # The generator is then alone at its bus
    network, scan = convert(nets.set_rows(net, rows))

    for table in (*nets.SIDES, "impedance", "switch", "shunt", "ext_grid", "gen", "load", "xward"):
        net[table].index += offset
    net.switch.loc[net.switch.et != "b", "element"] += offset
    net.measurement["element"] += offset
    found, found_scan = convert(net)

    assert {f"line {offset + 9}", f"xward {offset + 14}"} < set(found.branch_ids)
    assert f"xward {offset + 14} source" in found.bus_ids
    for name in ("from_bus", "to_bus", "x", "shunt", "load", "generation", "setpoint"):
        np.testing.assert_array_equal(getattr(found, name), getattr(network, name))
    np.testing.assert_array_equal(found_scan.layout.index, scan.layout.index)

    pp.to_json(net, str(tmp_path / "grid.json"))
    loaded = jaxcse.load_network(tmp_path / "grid.json")
    assert loaded.topology.connectivity_digest == found.topology.connectivity_digest


def test_an_element_that_pandapower_cut_to_32_bits_is_not_taken_for_another(net):
    pp.create_line(net, 21, 25, 1, CABLE, index=2**32 + 9)
    net.measurement = pp.create_empty_network().measurement
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 40)
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 2**32 + 9, "to")
    with pytest.raises(jaxcse.InputError, match=f"row 1: the element 9 may be line {2**32 + 9}"):
        convert(net)

    net.measurement = net.measurement.iloc[:1].astype({"element": "int64"})  # As it advises
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 2**32 + 9, "to")
    network, scan = convert(net)
    assert network.branch_ids[scan.layout.index[1]] == f"line {2**32 + 9}"


def test_a_column_of_floats_does_not_round_one_line_to_another(net):
    for label in (2**53, 2**53 + 1):
        pp.create_line(net, 21, 25, 1, CABLE, index=label)
    nets.set_rows(net, [("p", "line", 2**53 + 1, 1, 1, "to")])
    net.measurement = net.measurement.astype({"element": float})
    with pytest.raises(jaxcse.InputError, match=f"row 10: .* may be line {2**53 + 1}"):
        convert(net)

    pp.create_switch(net, 21, 2**53 + 1, "l", closed=False, index=50)
    net.switch = net.switch.astype({"element": float})
    with pytest.raises(jaxcse.InputError, match=f"switch 50: .* may be line {2**53 + 1}"):
        convert(net)
