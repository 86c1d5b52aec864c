"""A network from a user's arrays."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcse
from jaxcse import InputError, Network
from jaxcse.grid.network import ARRAYS, PQ, PV, SLACK

TRIANGLE = {
    "bus_ids": [30, 10, 20], "from_bus": [30, 10, 20], "to_bus": [10, 20, 30], "r": 0.01,
    "x": [0.1, 0.2, 0.3],
}  # fmt: skip


def triangle(**changes):
    return Network.from_arrays(**TRIANGLE | changes)


def test_a_case_is_rebuilt_from_its_arrays():
    case = jaxcse.load_network("case300")  # Its buses are not numbered by position
    topology, ids = case.topology, np.array(case.bus_ids)
    plain = "base_kv", "case_vm", "case_va", "generator_capacity"
    network = Network.from_arrays(
        bus_ids=ids,
        from_bus=ids[case.from_bus],
        to_bus=ids[case.to_bus],
        generator_bus=ids[topology.generator_bus],
        slack=7049,
        **{name: getattr(case, name) for name in ARRAYS},
        **{name: getattr(topology, name) for name in plain},
    )
    assert network.topology == dataclasses.replace(topology, name="network")
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(network, name), getattr(case, name), strict=True)


def test_two_buses_have_the_power_flow_of_the_closed_form():
    network = Network.from_arrays(
        bus_ids=["town", "mill"], from_bus="mill", to_bus="town", r=0, x=0.2, load=[1, 0],
        slack="mill", setpoint=1.05,
    )  # fmt: skip
    angle = np.arcsin(2 * 0.2 / 1.05**2) / 2
    expected = [1.05 * np.cos(angle) * np.exp(-1j * angle), 1.05]
    np.testing.assert_allclose(jaxcse.power_flow(network), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("given", "bus_type", "generator_bus"),
    [
        ({}, [SLACK, PQ, PQ], [0]),
        ({"slack": 20}, [PQ, PQ, SLACK], [2]),
        ({"slack": [20, 30, 20]}, [SLACK, PQ, SLACK], [2, 0]),
        ({"generator_bus": [20, 10]}, [PQ, PV, SLACK], [2, 1]),
        ({"generator_bus": 20, "slack": 10}, [PQ, SLACK, PV], [2, 1]),
        ({"generator_bus": [], "slack": []}, [PQ, PQ, PQ], []),
        ({"generator_bus": [20], "bus_type": [1, 3, 1]}, [PQ, SLACK, PQ], [2, 1]),
    ],
)
def test_the_slack_and_the_generators_stand_in_for_each_other(given, bus_type, generator_bus):
    topology = triangle(**given).topology
    assert topology.bus_type.tolist() == bus_type
    assert topology.generator_bus.tolist() == generator_bus


def test_the_generator_of_a_bare_slack_comes_last_and_shares_a_scalar_setpoint():
    network = triangle(slack=30, generator_bus=[10, 20], generation=0.5, setpoint=1.03)
    assert network.generation.tolist() == [0.5, 0.5, 0]
    assert network.setpoint.tolist() == [1.03] * 3
    assert triangle(slack=30, generator_bus=[10], setpoint=[1.03]).setpoint.tolist() == [1.03, 1]


def test_no_bus_is_a_zero_injection_unless_the_loads_are_given():
    assert triangle().topology.may_inject.all()
    assert not triangle(load=[0, 0, 1]).topology.may_inject.any()


def test_columns_of_a_data_frame_are_read_by_position():
    table = pd.DataFrame({"f": [30.0, 10.0], "t": [10, 20], "x": [0.1, 0.2]}, index=["b", "a"])
    network = triangle(from_bus=table.f, to_bus=table.t, x=table.x, branch_ids=table.index)
    assert (network.branch_ids, network.from_bus.tolist()) == (("b", "a"), [0, 1])
    assert network.x.tolist() == [0.1, 0.2]


def test_the_arrays_may_be_traced_but_not_the_structure():
    def total(x):
        network = triangle(x=[x, 2 * x, 0.3], slack=30, generator_bus=10, setpoint=x)
        return network.x.sum() + network.setpoint.sum()

    assert jax.jit(jax.grad(total))(0.1) == 5
    with pytest.raises(InputError, match="base_kv is traced"):
        jax.grad(lambda kv: triangle(base_kv=kv).x.sum())(110.0)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"from_bus": [0, 1, 2]}, r"from_bus\[0\] is 0, but bus_ids has no such bus"),
        ({"slack": "30"}, r"slack\[0\] is '30', but"),
        ({"generator_bus": [10, 11]}, r"generator_bus\[1\] is 11"),
        ({"to_bus": [10, 20]}, "to_bus must be a scalar or have one entry for each branch"),
        ({"bus_ids": [30, 10, 20, 10]}, "bus 10 is defined more than once"),
        ({"bus_ids": [30, 10, 20.5]}, r"bus_ids\[2\] must be a whole number or text"),
        ({"bus_ids": 3}, "bus_ids must be a list"),
        ({"bus_ids": []}, "bus_ids must be a list"),
        ({"branch_ids": ["a", "b", None]}, r"branch_ids\[2\] must be"),
        ({"r": [0.1]}, r"r must be a scalar or .* makes 3, but it has shape \(1,\)"),
        ({"load": np.zeros((5, 3))}, r"load must be .* shape \(5, 3\)"),
        ({"x": [0.1, np.nan, 0.3]}, "branch 2: x cannot be nan"),
        ({"x": [0.1, None, 0.3]}, "x must be an array of numbers"),
        ({"x": [0.1, [1, 2], 0.3]}, "x must be an array of numbers"),
        ({"x": "0.1"}, "x must be an array of numbers"),
        ({"x": 0.1j}, "x must be real"),
        ({"tap": [1, 0, 1]}, "branch 2: tap cannot be 0"),
        ({"in_service": [1, np.nan, 1]}, "branch 2: in_service must be one of 0, 1, not nan"),
        ({"bus_type": [3, 4, 1]}, "bus 10: bus_type must be one of 1, 2, 3, not 4"),
        ({"bus_type": [3, 1, 1], "slack": 30}, "slack or bus_type, not both"),
        ({"generation": [1, 2]}, "generation must be .* each generator, which makes 1"),
        ({"taps": 1}, "A network has no taps: choose from .*tap"),
        ({"base_mva": "100"}, "base_mva must be one number"),
        ({"base_mva": 0}, "base power must be positive"),
    ],
)
def test_a_fault_is_named(given, message):
    with pytest.raises(InputError, match=message):
        triangle(**given)
