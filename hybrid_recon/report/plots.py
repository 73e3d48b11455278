"""Every plot of the report, for a paper or a notebook.

Each takes a result, draws on `ax` or on a new figure, and returns the axis. With a `path`
ending in .pdf, .svg or .png, it also saves the figure.
"""

from hybrid_recon.report.plotting.comparisons import (
    convergence,
    critical_difference,
    ecdf,
    gaps,
    pooled_ecdf,
)
from hybrid_recon.report.plotting.flows import case_losses, loading, voltages
from hybrid_recon.report.plotting.network import network
from hybrid_recon.report.plotting.schedules import period_losses, timeline
from hybrid_recon.report.plotting.studies import front, operations, outages, progress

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
    "pooled_ecdf",
    "progress",
    "timeline",
    "voltages",
]
