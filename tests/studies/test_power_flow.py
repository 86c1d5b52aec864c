"""The power flow and simulated scans."""

import jax
import numpy as np
import pytest

import jaxcse
from jaxcse.grid.network import PQ, SLACK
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
