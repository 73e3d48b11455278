"""Every plot of the report, for a paper or a notebook.

Each takes a result, draws on `ax` or on a new figure, and returns the axis. With a `path`
ending in .pdf, .svg or .png, it also saves the figure.
"""

from hybrid_recon.report.grid_plots import case_losses, loading, network, progress, voltages
from hybrid_recon.report.study_plots import (
    convergence,
    critical_difference,
    ecdf,
    front,
    gaps,
    operations,
    outages,
    period_losses,
    timeline,
)

__all__ = [
    "case_losses",
    "convergence",
    "critical_difference",
    "ecdf",
    "front",
    "gaps",
    "loading",
    "network",
    "operations",
    "outages",
    "period_losses",
    "progress",
    "timeline",
    "voltages",
]
