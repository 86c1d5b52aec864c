"""The power flow and simulated scans."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.grid.network import PQ, SLACK
from jaxcse.studies.power_flow import solve_flow
from tests import support


@pytest.mark.parametrize(
    "name", ["case14", "case1888rte", "small-two-islands", "small-vector-group", "small-dead-bus"]
)
def test_meets_the_power_flow_equations(name):
    case = support.small(name)[0] if name.startswith("small") else support.network(name)
    u, topology = np.asarray(jaxcse.power_flow(case)), case.topology
    on = topology.generator_in_service
    at, live = topology.generator_bus[on], u != 0
    mismatch = u * (support.admittances(case)[0] @ u).conj() + np.asarray(case.load)
    np.subtract.at(mismatch, at, np.asarray(case.generation)[on])

    slack, controls = topology.bus_type == SLACK, topology.bus_type[at] != PQ
    assert abs(mismatch.real[live & ~slack]).max() < 1e-8
    assert abs(np.delete(mismatch.imag * live, at[controls])).max() < 1e-8
    np.testing.assert_allclose(
        abs(u[at[controls]]), np.asarray(case.setpoint)[on][controls], atol=1e-9
    )
    np.testing.assert_allclose(np.angle(u[slack]), topology.case_va[slack], atol=1e-12)
    assert abs(u[live]).min() > 0.8 and (~live).sum() == (name == "small-dead-bus")


def test_too_much_load_has_no_solution():
    case = support.network("case14")
    with pytest.raises(jaxcse.ConvergenceError, match="no power flow"):
        jaxcse.power_flow(case.replace(load=10 * case.load))


def test_simulated_noise_has_the_scans_sigmas():
    case, layout, truth = support.network("case14"), support.every_kind(), support.truth("case14")
    exact = jaxcse.simulate(case, None, layout, voltage=truth)
    np.testing.assert_allclose(support.dense_residuals(case, exact)(truth), 0, atol=1e-9)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.jit(jax.vmap(lambda key: jaxcse.simulate(case, key, layout, voltage=truth).value))(
        keys
    )
    errors = np.asarray((draws - exact.value) / exact.sigma)
    assert abs(errors.mean(axis=0)).max() < 0.07 and abs(errors.std(axis=0) - 1).max() < 0.05


def test_an_unknown_layout_is_named():
    with pytest.raises(jaxcse.InputError, match="no layout 'E': choose from scada"):
        jaxcse.simulate(support.network("case14"), None, "E", voltage=support.truth("case14"))


CASE = support.network("case14")
GROWTH = np.array([0.9, 20.0, 1.2])  # The second has no solution


def grown(growth):
    return CASE.replace(load=growth * np.asarray(CASE.load))


def worst_mismatch(case, u, load):
    """Of the powers that a power flow holds, in each scenario."""
    topology = case.topology
    mismatch = u * (u @ support.admittances(case)[0].T).conj() + load
    at = topology.generator_bus[on := topology.generator_in_service]
    np.subtract.at(mismatch.T, at, np.asarray(case.generation)[on, None])
    holds_q = (topology.bus_type == PQ) | ~np.isin(np.arange(case.n_buses), at)
    held = mismatch.real[:, topology.bus_type != SLACK], mismatch.imag[:, holds_q]
    return abs(np.hstack(held)).max(axis=1)


def test_one_hopeless_scenario_in_1000_is_the_only_nan():
    loads = np.asarray(CASE.load) * np.random.default_rng(0).uniform(0.5, 1.5, (1000, 14))
    loads[417] *= 20
    u = jax.vmap(lambda load: jaxcse.power_flow(CASE.replace(load=load), throw=False))(loads)
    assert np.isnan(np.asarray(u)[417].view(float)).all()
    u, loads = np.delete(np.asarray(u), 417, 0), np.delete(loads, 417, 0)
    assert worst_mismatch(CASE, u, loads).max() < 1e-8 and abs(u).min() > 0.9
    np.testing.assert_allclose(
        abs(u[:, CASE.topology.generator_bus]) - np.asarray(CASE.setpoint), 0, atol=1e-9
    )


@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["plain", "jit"]
)
def test_a_large_batch_shares_one_factor(transform):
    """The first scenarios have no solution, or a load of NaN. Three others are far from the case,
    and would reach another root from their neighbours' solutions."""
    case = support.network("case1888rte")
    shares = np.random.default_rng(0).uniform(0.9, 1.1, (11, case.n_buses))
    shares[0], shares[1, np.flatnonzero(case.load)[0]] = 3, np.nan
    shares[2:5] = np.array([[0.56], [0.6], [1.16]])
    loads = shares * np.asarray(case.load)

    def solve(load):
        flow = solve_flow(case.replace(load=load))
        return flow.checked(flow.state.voltage, throw=False), flow.state.factorizations

    u, factorizations = map(np.asarray, transform(jax.vmap(solve))(loads))
    assert np.isnan(u[:2]).all() and factorizations[2:5].all() and not factorizations[5:].any()
    assert worst_mismatch(case, u[2:], loads[2:]).max() < 1e-7
    np.testing.assert_allclose(u[2:], [solve(load)[0] for load in loads[2:]], atol=1e-12, rtol=0)


def unsolved(case):
    """Only the slack keeps its angle."""
    old = case.topology
    flat = {"case_vm": np.ones(case.n_buses), "case_va": old.case_va * (old.bus_type == SLACK)}
    return dataclasses.replace(case, topology=dataclasses.replace(old, **flat))


def test_a_slacks_angle_alone_is_no_stored_solution():
    case = support.network("case1888rte")
    u = jaxcse.power_flow(unsolved(case))
    np.testing.assert_allclose(u, jaxcse.power_flow(case), atol=1e-8)


@pytest.mark.slow
def test_a_start_that_must_turn_far_reaches_the_operating_point():
    """The stored angles are about a radian from the solution. Newton's method in polar form, in
    SciPy, finds at most 24.41 degrees across a branch."""
    case = jaxcse.load_network("case13659pegase")
    u = np.asarray(jaxcse.power_flow(case))
    across = u[case.from_bus] / u[case.to_bus] * np.exp(-1j * np.asarray(case.shift))
    assert np.degrees(abs(np.angle(across)).max()) == pytest.approx(24.41, abs=0.01)


@pytest.mark.slow
def test_a_root_with_a_generator_out_of_step_is_refused():
    case = unsolved(jaxcse.load_network("case2848rte"))
    with pytest.raises(jaxcse.ConvergenceError, match="over 90 degrees across a branch"):
        jaxcse.power_flow(case)
    with pytest.raises(jaxcse.ConvergenceError, match="over 90 degrees across a branch"):
        jax.vmap(lambda load: jaxcse.power_flow(case.replace(load=load)))(case.load[None])


def test_several_slacks_each_hold_their_phasor():
    topology = CASE.topology
    slacks, setpoint = topology.generator_bus[[0, 2]], np.array([1.06, 1.045, 0.99, 1.07, 1.09])
    bus_type = np.where(np.isin(np.arange(14), slacks), SLACK, topology.bus_type)
    case = dataclasses.replace(CASE, topology=dataclasses.replace(topology, bus_type=bus_type))
    u = np.asarray(jaxcse.power_flow(case.replace(setpoint=setpoint)))
    assert worst_mismatch(case, u[None], np.asarray(case.load)) < 1e-8
    np.testing.assert_allclose(abs(u[topology.generator_bus]), setpoint, atol=1e-9)
    np.testing.assert_allclose(np.angle(u[slacks]), topology.case_va[slacks], atol=1e-9)


def test_a_failure_in_a_batch_raises_or_is_nan():
    def voltage(growth):
        return jaxcse.power_flow(grown(growth))

    with pytest.raises(jaxcse.ConvergenceError, match=r"too great\. With throw=False"):
        jax.vmap(voltage)(GROWTH)
    with pytest.raises(jaxcse.InputError, match="a number is not finite"):
        jax.vmap(voltage)(np.array([1, np.nan, 1]))
    assert np.isnan(np.asarray(jaxcse.simulate(grown(20), 0, throw=False).value)).all()


def test_each_outage_has_its_own_islands_and_slacks():
    """Bus 8 is left alone with its generator, bus 14 is cut off, and the network splits in two."""
    on = np.ones((3, 20), bool)
    on[0, 13], on[1, [16, 19]], on[2, [7, 8, 9]] = False, False, False
    light = grown(0.5)

    def voltage(on):
        return jaxcse.power_flow(light.replace(in_service=on))

    u = np.asarray(jax.vmap(voltage)(on))
    np.testing.assert_allclose(u, [voltage(each) for each in on], atol=1e-9)
    assert u[1, 13] == 0 and abs(u[0, 7]) == pytest.approx(1.09)


@pytest.mark.slow
def test_a_whole_network_with_a_coupler_passes_through_jit():
    case = support.small("small-bus-coupler")[0]
    compiled = jax.jit(lambda case: jaxcse.simulate(case, 0, "mixed"))
    found, expected = compiled(case), jaxcse.simulate(case, 0, "mixed")
    assert found.layout == expected.layout
    np.testing.assert_allclose(found.value, expected.value, atol=1e-8)
    with pytest.raises((RuntimeError, ValueError), match="the load may be too great"):
        compiled(case.replace(load=1000 * np.asarray(case.load))).value.block_until_ready()


def test_loads_to_readings_to_an_estimate_has_a_gradient_despite_a_failed_scenario():
    estimator = support.estimator("case14", "scada", tolerance=1e-10)

    def results(shared, growth):
        scan = jaxcse.simulate(grown(shared * growth), 0, throw=False)
        return estimator(scan, throw=False).voltage[13].imag, scan.value[0]

    found, pull_back = jax.vjp(lambda s: jax.vmap(results, (None, 0))(s, GROWTH), 1.0)
    assert np.isnan(found).tolist() == [[False, True, False]] * 2
    above, below = (sum(results(1 + h, g)[0] for g in GROWTH[::2]) for h in (1e-4, -1e-4))
    solved, none = np.array([1.0, 0, 1]), np.zeros(3)
    np.testing.assert_allclose(pull_back((solved, none)), (above - below) / 2e-4, rtol=1e-5)
    assert np.isnan(pull_back((none, np.ones(3)))[0])


def test_bad_numbers_and_batches_are_named():
    for arrays, words in [
        ({"setpoint": [1, 1, np.nan, 1, 1]}, "At bus 3, setpoint cannot be nan"),
        ({"load": np.ones((2, 14))}, r"network.load has shape \(2, 14\).*jax.vmap"),
    ]:
        with pytest.raises(jaxcse.InputError, match=words):
            jaxcse.power_flow(CASE.replace(**arrays))


@pytest.mark.parametrize("name", ["case30", "case118"])
def test_the_steps_are_newtons(name):
    """Each is about the square of the one before, down to rounding."""
    state = solve_flow(support.network(name)).state
    steps = np.asarray(state.steps)[: state.iterations]
    assert len(steps) >= 3 and (steps[1:] < 10 * steps[:-1] ** 2 + 1e-12).all()


def test_a_stored_solution_on_the_unstable_side_of_a_radial_line_is_refused():
    """A line of 0.5 pu carries 1 pu at 30 degrees, and also at 150."""

    def plant_at(degrees):
        return jaxcse.Network.from_arrays(
            bus_ids=[1, 2, 3], from_bus=[1, 1], to_bus=[2, 3], r=[0.0, 0.0], x=[0.5, 0.1],
            generator_bus=[1, 2], slack=[1], generation=[0, 1.0], setpoint=[1.0, 1.0],
            case_va=np.radians([0, degrees, 0]),
        )  # fmt: skip

    assert np.degrees(np.angle(jaxcse.power_flow(plant_at(20))[1])) == pytest.approx(30)
    with pytest.raises(jaxcse.ConvergenceError, match="over 90 degrees across a branch"):
        jaxcse.power_flow(plant_at(140))
