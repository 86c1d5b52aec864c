"""Estimate pandapower networks. pandapower itself is imported only when a function needs it."""

from jaxcse.pandapower.interface import Outcome, convert, estimate

__all__ = ["Outcome", "convert", "estimate"]
