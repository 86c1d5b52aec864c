"""Pictures of an estimate. They need matplotlib, the extra `plot`, which loads on the first call.

Each function takes one `Estimate` or `Diagnosis`, except that `bands` takes a `Track`. It draws on
`ax` or on a new pyplot figure, and returns the axes.
"""

from jaxcse.plot.bands import bands
from jaxcse.plot.charts import convergence, residuals, voltages
from jaxcse.plot.embedding import positions
from jaxcse.plot.graph import network
from jaxcse.plot.profile import profile

__all__ = ["bands", "convergence", "network", "positions", "profile", "residuals", "voltages"]
