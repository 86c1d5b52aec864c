"""Estimate pandapower networks. pandapower itself is imported only when a function needs it."""

from jaxcse.pandapower.interface import chi2_analysis, convert, estimate, remove_bad_data
from jaxcse.pandapower.state_estimation import Outcome, StateEstimation

__all__ = ["Outcome", "StateEstimation", "chi2_analysis", "convert", "estimate", "remove_bad_data"]
