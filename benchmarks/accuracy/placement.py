"""The fewest PMUs on MATPOWER's cases, with the lower bound where the search ran out of time."""

import time

import jaxcse
from benchmarks.markdown import table

CASES = "case14", "case57", "case118", "case300", "case2383wp", "case9241pegase"
TASKS = {
    "No zero injections": {"zero_injection": "none"},
    "With them": {},
    "With them, and surviving a loss": {"survive_loss": True},
}


def cell(network: jaxcse.Network, options: dict) -> str:
    began = time.perf_counter()
    found = jaxcse.place_pmus(network, **options)
    bound = "" if found.optimal else f", at least {found.lower_bound}"
    return f"{len(found.buses)}{bound} ({time.perf_counter() - began:.1f} s)"


def main() -> None:
    networks = {name: jaxcse.load_network(name) for name in CASES}
    rows = [[name, *(cell(each, o) for o in TASKS.values())] for name, each in networks.items()]
    print(table(["Network", *TASKS], rows))


if __name__ == "__main__":
    main()
