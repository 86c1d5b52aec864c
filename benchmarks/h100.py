"""Compile for an H100 on a machine that has no GPU, and count each program's memory and launches.

Nothing runs, so this tells no time. `make compile-gpu` installs what it needs, except CUDA's ptxas.
"""

import argparse
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import jaxcse
from jaxcse.studies.draws import Study

# A batch of estimates may take so many megabytes for each scan, and so many launches.
LIMITS = {"batch": (8.0, 5000)}

# What XLA would ask of the device itself
DEVICE = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
}


def h100() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"dnn_version_info {{ major: 9 minor: 12 }} gpu_device_info {{ {fields} }}"
    )
    found = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return found.devices[0]


def launches(program: str) -> int:
    """The kernels in the text of a compiled program. Every branch counts. The kernels in the body
    of a loop count for every turn if its turns are fixed, as those of a factorisation are. Any
    other loop, such as the iteration, counts as one turn, and so does a branch within a loop."""
    found = re.findall(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", program, re.S | re.M)
    bodies = {name: body for _, name, body in found}

    def count(name: str, turns: int = 1) -> int:
        total = 0
        for line in bodies[name].splitlines():
            if re.search(r" (fusion|copy|custom-call)\(", line):
                total += turns
            elif re.search(r" (while|conditional|call)\(", line):
                fixed = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
                for called in bodies.keys() & re.findall(r"%([\w.\-]+)", line):
                    repeats = fixed and re.search(rf"body=%{re.escape(called)}(?![\w.\-])", line)
                    own = int(fixed[1]) if repeats else 1
                    total += count(called, own * (1 if " conditional(" in line else turns))
        return total

    return count(next(name for is_entry, name, _ in found if is_entry))


def programs(case: str) -> dict[str, tuple[Callable[..., Any], tuple[int, ...], type]]:
    """Each is a function of a batch, with the shape and the type of one scenario's argument."""
    network = jaxcse.load_network(case)
    scan = jaxcse.simulate(network, 0, "scada")
    estimator = jaxcse.Estimator(network, scan)
    study = Study(estimator, scan, None, jax.random.key(0), lambda found: found.voltage, False)

    def voltage(value: jax.Array) -> jax.Array:
        return estimator(scan.replace(value=value), throw=False).voltage

    def error_bars(value: jax.Array) -> jax.Array:
        return estimator.diagnose(scan.replace(value=value), throw=False).vm_sigma

    readings = (len(scan),), np.float64
    return {
        "batch": (jax.vmap(voltage), *readings),
        "gradient": (jax.vmap(jax.grad(lambda value: abs(voltage(value)[-1]))), *readings),
        "diagnose": (jax.vmap(error_bars), *readings),
        "monte_carlo": (lambda k: study.chunk(study.readings(k), k < len(k)), (), np.uint32),
    }


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.h100", description=__doc__)
    parser.add_argument("--case", default="case9241pegase")
    parser.add_argument("--scans", type=int, default=1024)
    parser.add_argument("--only", help="batch, gradient, diagnose or monte_carlo")
    options = parser.parse_args(arguments)
    jax.config.update("jax_platforms", "cpu")
    there, is_within = jax.sharding.SingleDeviceSharding(h100()), True

    for name, (function, shape, dtype) in programs(options.case).items():
        if options.only in (None, name):
            batch = jax.ShapeDtypeStruct((options.scans, *shape), dtype, sharding=there)
            compiled = jax.jit(function).lower(batch).compile()
            megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6 / options.scans
            found = megabytes, launches(compiled.as_text())
            is_over = name in LIMITS and any(np.greater(found, LIMITS[name]))
            verdict = f", which is OVER the limits of {LIMITS[name]}" if is_over else ""
            print(f"{name}: {megabytes:.1f} MB a scan, {found[1]:,} launches{verdict}", flush=True)
            is_within &= not is_over
    return int(not is_within)


if __name__ == "__main__":
    sys.exit(main())
