"""Pictures of an estimate. They need matplotlib, the extra `plot`, which loads on the first call.

Each function takes one `Estimate` or `Diagnosis`, draws on `ax` or on a new pyplot figure, and
returns the axes. `accuracy` takes a `MeterChoice` instead, and `bands` a `Track`.

`matplotlib.style.use("jaxcse.plot.style")` gives your own figures the same look.
"""

from jaxcse.plot.bands import bands
from jaxcse.plot.charts import accuracy, convergence, residuals, voltages
from jaxcse.plot.embedding import positions
from jaxcse.plot.graph import network
from jaxcse.plot.profile import profile

__all__ = [
    "accuracy",
    "bands",
    "convergence",
    "network",
    "positions",
    "profile",
    "residuals",
    "voltages",
]
