"""The two names that benchmarks/pandapower_peer.py imports from here."""

from jaxcse.pandapower.tables import SIDES, Net

__all__ = ["SIDES", "Net"]
