"""A small network and a clean scan of it, for the tests of scans as tables."""

import numpy as np

from jaxcse.grid.network import build_network

# Branches 2 and 3 are parallel, and entered opposite ways round. Bus 1000 has no base voltage.
NETWORK = build_network(
    "five",
    100.0,
    [1, 5, 7, "Süd", 1000],
    [1, 2, 3, "line 4", 5],
    base_kv=[400, 110, 110, 20, 0],
    from_bus=[0, 1, 2, 2, 3],
    to_bus=[1, 2, 1, 3, 4],
    r=0.01,
    x=0.1,
    generator_bus=[0],
)

HEADER = "kind,bus,branch,side,value,sigma,unit,device\n"
CLEAN = HEADER + (
    "vm,5,,,1.021,0.005,pu,pmu\n"
    "va,5,,,-3.25,0.1,deg,pmu\n"
    "p,,2,from,-27013.5,500,kW,rtu\n"
    "q,,line 4,to,7.125,0.5,Mvar,rtu\n"
    "p,Süd,,,12,2,MW,rtu\n"
)
VALUE = [1.021, -3.25 * np.pi / 180, -0.270135, 0.07125, 0.12]
SIGMA = [0.005, 0.1 * np.pi / 180, 0.005, 0.005, 0.02]


def assert_clean(layout, value, sigma):
    """That a scan is the one in `CLEAN`."""
    assert layout.kind.tolist() == [0, 1, 4, 5, 4]
    assert layout.side.tolist() == [0, 0, 1, 2, 0]
    assert layout.index.tolist() == [1, 1, 1, 3, 3]
    assert layout.partner.tolist() == [1, 0, -1, -1, -1]
    np.testing.assert_allclose(value, VALUE, rtol=1e-15)
    np.testing.assert_allclose(sigma, SIGMA, rtol=1e-15)
