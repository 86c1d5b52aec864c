"""A random three-phase feeder of any size, as an OpenDSS script and for power-grid-model."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

import jaxcse
from jaxcse.measurements.kinds import Kind

KV, HERTZ = 12.47, 50
TOTAL_KW = 5000
LOADED = 0.6  # The share of the sites
NODE = 9  # The peer's MeasuredTerminalType

# For each km of an untransposed line: ohms, and nanofarads.
RESISTANCE = np.array([[0.215, 0.097, 0.098], [0.097, 0.210, 0.095], [0.098, 0.095, 0.212]])
REACTANCE = np.array([[0.632, 0.312, 0.263], [0.312, 0.651, 0.239], [0.263, 0.239, 0.643]])
CAPACITANCE = np.array([[10.4, -3.3, -2.1], [-3.3, 9.8, -1.2], [-2.1, -1.2, 9.3]])


class Design(NamedTuple):
    """Site 0 is the source, and line k runs from site `parent[k]` to site k + 1."""

    parent: np.ndarray
    km: np.ndarray
    loaded: np.ndarray  # Sites
    kva: np.ndarray  # (loaded, 3)

    @classmethod
    def random(cls, sites: int) -> "Design":
        rng = np.random.default_rng(0)
        parent = (np.arange(1, sites) * rng.uniform(0.5, 1, sites - 1)).astype(int)  # Some 25 deep
        loaded = 1 + np.flatnonzero(rng.random(sites - 1) < LOADED)
        kw = rng.uniform(0.2, 1.8, (len(loaded), 3)) * [1.2, 1, 0.8] * TOTAL_KW / len(loaded) / 3
        km = rng.uniform(0.2, 0.6, sites - 1)
        return cls(parent, km, loaded, kw * (1 + 1j * rng.uniform(0.1, 0.5, kw.shape)))

    def script(self) -> str:
        """The source is so stiff that its angles are 120 degrees apart, as the peer holds them."""
        names = "rmatrix", "xmatrix", "cmatrix"
        matrices = (
            f"{name}=[{' | '.join(' '.join(map(str, row)) for row in matrix)}]"
            for name, matrix in zip(names, (RESISTANCE, REACTANCE, CAPACITANCE), strict=True)
        )
        lines = [
            f"set defaultbasefrequency={HERTZ}",
            f"new circuit.generated basekv={KV} pu=1.03 bus1=s0 r1=0 x1=1e-7 r0=0 x0=1e-7",
            f"new linecode.overhead nphases=3 units=km {' '.join(matrices)}",
        ]
        for k, (parent, km) in enumerate(zip(self.parent, self.km, strict=True), 1):
            lines.append(
                f"new line.l{k} bus1=s{parent} bus2=s{k} linecode=overhead length={km} units=km"
            )
        for site, powers in zip(self.loaded, self.kva, strict=True):
            lines += [
                f"new load.s{site}_{k} bus1=s{site}.{k} phases=1 kv=7.2 kw={s.real} kvar={s.imag}"
                for k, s in enumerate(powers, 1)
            ]
        return "\n".join([*lines, f"set voltagebases=[{KV}]", "calcvoltagebases"])

    def feeder(self) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "generated.dss")).write_text(self.script())
            return jaxcse.load_network(path)


class FeederPeer:
    """power-grid-model's asymmetric estimator, for a scan of injections and voltage magnitudes."""

    def __init__(self, design: Design, feeder: Any, scan: jaxcse.Measurements) -> None:
        self.data: dict[Any, Any] = {}
        count, self.topology = len(design.km) + 1, feeder.topology
        self.site = np.array([int(name[1:]) for name in self.topology.site_ids])[self.topology.site]
        self._add("node", count, u_rated=1e3 * KV)
        matrices = {
            f"{name}_{'abc'[i]}{'abc'[j]}": matrix[i, j] * design.km
            for name, matrix in (("r", RESISTANCE), ("x", REACTANCE), ("c", 1e-9 * CAPACITANCE))
            for i, j in zip(*np.tril_indices(3), strict=True)
        }
        ends = {"from_node": design.parent, "to_node": np.arange(1, count)}
        self._add("asym_line", count - 1, **ends, from_status=1, to_status=1, **matrices)
        self._add("source", 1, node=0, status=1, u_ref=1.03)
        idle = {"status": 1, "type": 0, "p_specified": 0, "q_specified": 0}
        self._add("asym_load", len(design.loaded), node=design.loaded, **idle)

        sites, p, p_sigma = self._by_site(scan, Kind.P, 1e6)
        _, q, q_sigma = self._by_site(scan, Kind.Q, 1e6)
        powers = {"p_measured": p, "q_measured": q, "p_sigma": p_sigma, "q_sigma": q_sigma}
        place = {"measured_object": sites, "measured_terminal_type": NODE}
        self._add("asym_power_sensor", len(sites), **place, **powers)
        sites, vm, sigma = self._by_site(scan, Kind.VM, 1e3 * KV / np.sqrt(3))
        voltages = {"u_measured": vm, "u_sigma": sigma[:, 0]}
        self._add("asym_voltage_sensor", len(sites), measured_object=sites, **voltages)
        self.model = PowerGridModel(self.data, system_frequency=HERTZ)

    def estimate(self, method: str, update: Any = None, tolerance: float = 1e-6) -> np.ndarray:
        """The complex voltages, in the feeder's order."""
        nodes = self.model.calculate_state_estimation(
            symmetric=False,
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=200,
            output_component_types={"node": ["u_pu", "u_angle"]},
            update_data=update,
        )["node"]
        at = self.site, self.topology.phase - 1
        return nodes["u_pu"][at] * np.exp(1j * nodes["u_angle"][at])

    def _add(self, component: str, count: int, **columns: Any) -> None:
        first = sum(map(len, self.data.values()))
        array = self.data[component] = initialize_array("input", component, count)
        for name, column in {"id": first + np.arange(count), **columns}.items():
            array[name] = column

    def _by_site(self, scan: jaxcse.Measurements, kind: Kind, unit: float) -> tuple[Any, ...]:
        """The sites that read this kind, and the values and the sigmas of their three phases."""
        rows = np.flatnonzero(scan.layout.kind == kind)
        bus = scan.layout.index[rows]
        order = np.lexsort((self.topology.phase[bus], self.site[bus])).reshape(-1, 3)
        numbers = (unit * np.asarray(each)[rows][order] for each in (scan.value, scan.sigma))
        return self.site[bus][order[:, 0]], *numbers
