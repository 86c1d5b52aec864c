"""Small PSS/E cases, and the admittances of PSS/E's own model to hold them against."""

from pathlib import Path

import numpy as np

from jaxcse import load_network
from tests import support

PLANT = Path(__file__).with_name("plant.raw")
RATES = ",0" * 12

_MIDDLE = "area dc vsc table mdc ms zone transfer owner facts"
_ORDER = {
    29: "bus load gen line trafo area dc vsc switched table mdc ms zone transfer owner facts",
    31: f"bus load shunt gen line trafo {_MIDDLE} switched",
    33: f"bus load shunt gen line trafo {_MIDDLE} switched gne machine",
    34: f"system bus load shunt gen line switch trafo {_MIDDLE} switched gne machine substation",
}
BUSES = ["1,'NORTH',230,3,1,1,1,1,0", "2,'SOUTH',110,1,1,1,1,1,0", "3,'LOW',20,1,1,1,1,1,0"]


def raw(version=33, **sections):
    """The lines of each section by name. There are three buses unless they are given."""
    order = _ORDER[max(first for first in _ORDER if first <= version)].split()
    assert set(sections) <= set(order)
    parts = {"bus": BUSES} | sections
    body = "".join(f"{row}\n" for name in order for row in [*parts.get(name, []), f"0 / {name}"])
    return f"0,100,{version},0,1,50\n\n\n{body}Q\n"


def load(folder, text, name="a.raw"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_network(folder / name)


def edited(case, old, new):
    assert old in case
    return case.replace(old, new, 1)


def injecting(network):
    return {network.bus_ids[k] for k in np.flatnonzero(network.topology.may_inject)}


def in_service(network):
    return dict(zip(network.branch_ids, network.in_service.tolist(), strict=True))


def reduced(y, kept):
    """An admittance matrix as seen from its first buses, if the others inject nothing."""
    return y[:kept, :kept] - y[:kept, kept:] @ np.linalg.pinv(y[kept:, kept:]) @ y[kept:, :kept]


def seen_from_buses(network, kept=3):
    y, on = support.admittances(network)[0], np.asarray(network.in_service)
    np.add.at(y, (network.to_bus, network.to_bus), on * np.asarray(network.shunt_asymmetry) / 2)
    return reduced(y, kept)


def windings(impedances, ratios, magnetising=0):
    """PSS/E's transformer: from each bus an ideal ratio, and then an impedance to a common point.
    The magnetising admittance is at the first bus."""
    incidence = np.c_[np.diag(1 / np.array(ratios, complex)), -np.ones(len(ratios))]
    y = incidence.conj().T @ np.diag(1 / np.array(impedances)) @ incidence
    y[0, 0] += magnetising
    return reduced(y, len(ratios))


def turned(ratio, degrees):
    return ratio * np.exp(1j * np.radians(degrees))
