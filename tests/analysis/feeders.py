"""Two small feeders, and scans of what OpenDSS finds when the field differs from the script."""

import numpy as np

import jaxcse
from jaxcse.errors import quietly
from tests.feeders.circuits import HEAD, TAIL, bank
from tests.feeders.opendss import Solution, scan_of

# A ring that is open at `tie`, with a capacitor in service and one that is off. `main` is so short
# that its currents are states.
TOWN = """\
new line.main bus1=mid bus2=east switch=yes r1=1e-4 r0=1e-4 x1=0 x0=0
new line.link bus1=east bus2=mill linecode=three length=3 units=km
new line.loop bus1=grid bus2=west linecode=three length=4 units=km
new line.tie bus1=mill bus2=west switch=yes
new line.spur bus1=mill.3 bus2=hut.3 linecode=one length=2 units=km
new capacitor.mill bus1=mill kv=11 kvar=450
new capacitor.west bus1=west kv=11 kvar=300 enabled=no
new load.mill bus1=mill kv=11 kw=2400 kvar=900
new load.pump bus1=mill.1 phases=1 kv=6.35 kw=500 kvar=100
new load.west bus1=west kv=11 kw=700 kvar=200
new load.shop bus1=west.2 phases=1 kv=6.35 kw=200 kvar=20
new load.hut bus1=hut.3 phases=1 kv=6.35 kw=120 kvar=50
open line.tie 1
"""
HOUSES = 9


def street(neutral):
    """A low-voltage street whose house k is on node 1 + k % 3, to ground or to a neutral wire."""
    wires, back, code = (".1.2.3.4", ".4", "four") if neutral else ("", "", "three")
    text = bank("delta wye", low=f"h0{wires}")
    text += "new reactor.rod bus1=h0.4 phases=1 r=2 x=0\n" * neutral
    for k in range(1, HOUSES + 1):
        ends = f"bus1=h{k - 1}{wires} bus2=h{k}{wires}"
        text += f"new line.l{k} {ends} linecode={code} length=40 units=m\n"
        text += f"new load.h{k} bus1=h{k}.{1 + k % 3}{back} phases=1 kv=0.23 kw=4 pf=0.95\n"
    return text


def load(folder, circuit):
    """The feeder, and the path of its script."""
    (path := folder / "master.dss").write_text(HEAD + circuit + TAIL)
    return jaxcse.load_network(path), path


def town_rows(solution):
    """Every load's power and voltage, the source's, and the flows into two lines."""
    rows = []
    for bus in ["grid.1", "grid.2", "grid.3", "mid.2", "hut.3", *nodes("mill"), *nodes("west")]:
        rows += power_rows(bus, "", solution.injected[bus], 5)
        rows.append(("vm", bus, "", "", abs(solution.volts[bus]), 10, "V"))
    for branch, site in ("line.link", "east"), ("line.loop", "grid"):
        for bus in nodes(site):
            rows += power_rows(bus, branch, solution.flow[branch, bus], 5)
    return rows


def street_rows(solution, moved):
    """A smart meter at each house, under the node that the script has. `moved` gives the real node
    of some houses, by their numbers."""
    rows = [row for row in solution.rows() if row[1].startswith(("grid", "mid"))]
    for k in range(1, HOUSES + 1):
        given, real = (f"h{k}.{node}" for node in (1 + k % 3, moved.get(k, 1 + k % 3)))
        rows += power_rows(given, "", solution.injected[real], 0.05)
        rows.append(("vm", given, "", "", abs(solution.volts[real]), 0.5, "V"))
    return rows


def street_scans(feeder, path, moved, count, neutral=False):
    """So many scans at random loads."""
    rng, scans = np.random.default_rng(0), []
    moves = [f"edit load.h{k} bus1=h{k}.{node}{'.4' * neutral}" for k, node in moved.items()]
    for seed in range(count):
        loads = [f"edit load.h{k + 1} kw={kw}" for k, kw in enumerate(rng.uniform(1, 8, HOUSES))]
        solution = Solution(path, "\n".join(moves + loads))
        scans.append(noisy(feeder, street_rows(solution, moved), seed))
    return scans


def nodes(site):
    return [f"{site}.{k}" for k in (1, 2, 3)]


def power_rows(bus, branch, kva, sigma):
    parts = ("p", kva.real, "kW"), ("q", kva.imag, "kvar")
    return [(kind, bus, branch, "", value, sigma, unit) for kind, value, unit in parts]


def noisy(feeder, rows, seed=0):
    with quietly():
        scan = scan_of(feeder, rows)
    value, sigma = np.asarray(scan.value), np.asarray(scan.sigma)
    return scan.replace(value=np.random.default_rng(seed).normal(value, sigma))
