"""A Monte Carlo study of voltage errors, shared among all the devices of one or more hosts.

On one host:

    python examples/monte_carlo_hosts.py

On two, start one process on each. Both name the address of the first:

    python examples/monte_carlo_hosts.py --coordinator 10.0.0.1:7000 --processes 2 --rank 0
    python examples/monte_carlo_hosts.py --coordinator 10.0.0.1:7000 --processes 2 --rank 1

To try that on one machine, use 127.0.0.1:7000 in two terminals.
"""

import argparse

import jax
import numpy as np

import jaxcse


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--coordinator", help="address:port at which process 0 listens")
    parser.add_argument("--processes", type=int, default=1, help="how many take part")
    parser.add_argument("--rank", type=int, default=0, help="this one's number, from 0")
    parser.add_argument("--case", default="case1888rte", help="a case name, or a path")
    parser.add_argument("--count", type=int, default=2000, help="draws, over all the hosts")
    parser.add_argument("--out", help="a .npz file for the mean and the standard deviation")
    arguments = parser.parse_args()
    if arguments.processes > 1 and not arguments.coordinator:
        parser.error("several processes need a --coordinator")
    return arguments


def magnitude(estimate: jaxcse.Estimate) -> jax.Array:
    return abs(estimate.voltage)


def main() -> None:
    arguments = parse_arguments()
    if arguments.coordinator:  # This must come before JAX makes its first array
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.processes,
            arguments.rank,
            coordinator_bind_address=arguments.coordinator,
            cluster_detection_method="deactivate",
        )

    # Every process builds the same study, and makes the same call.
    network = jaxcse.load_network(arguments.case)
    exact = jaxcse.simulate(network, None)
    estimator = jaxcse.Estimator(network, exact)
    mesh = jax.sharding.Mesh(jax.devices(), "draws")
    study = jaxcse.monte_carlo(
        estimator, exact, jax.random.key(0), arguments.count, statistic=magnitude, mesh=mesh
    )

    if arguments.out:
        np.savez(arguments.out, mean=study.mean, std=study.std, status=study.status)
    if jax.process_index() == 0:
        worst = study.std.argmax()
        print(f"{study.count} draws on {mesh.size} devices, {study.failed} failed")
        print(f"Least sure: bus {network.bus_ids[worst]}, at +/- {study.std[worst]:.4f} pu")


if __name__ == "__main__":
    main()
