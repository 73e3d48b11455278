"""The plots of a description, drawn as SVG for the page."""

import io
import re
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure

from hybrid_recon.report import plots
from hybrid_recon.report.plotting.network import network_size
from hybrid_recon.report.plotting.schedules import timeline_height
from hybrid_recon.results.describing.description import Plot

_WIDTH_INCHES = 10
_USUAL_HEIGHT_INCHES = 3.4


def _gaps_height(comparison: Any, network: str) -> float:
    """Give the inches that the gaps on a network need, with a line for each method."""
    methods = [row for row in comparison.methods if row["network"] == network]
    return 1.2 + 0.35 * len(methods)


# The kinds of plot that need another height. Each function takes the plot's subject and options.
_HEIGHT_INCHES: dict[str, Callable[..., float]] = {
    "network": lambda result, **_: network_size(result)[1],
    "progress": lambda _: 3,
    "front": lambda _: 4.6,
    "timeline": timeline_height,
    "critical_difference": lambda comparison: 1.6 + 0.2 * len(comparison.ranks),
    "gaps": _gaps_height,
}


def svg_of(plot: Plot) -> Markup:
    """Draw a plot as an SVG element. Matplotlib escapes all its text, so it is safe to embed."""
    height = _USUAL_HEIGHT_INCHES
    if plot.kind in _HEIGHT_INCHES:
        height = _HEIGHT_INCHES[plot.kind](plot.subject, **plot.options)
    figure = Figure(figsize=(_WIDTH_INCHES, height), layout="constrained")
    draw = getattr(plots, plot.kind)
    file = io.StringIO()
    no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    # The browser draws the text, so glyphs that Matplotlib's font lacks do not matter.
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings(action="ignore"):
        draw(plot.subject, ax=figure.add_subplot(), **plot.options)
        figure.savefig(file, format="svg", dpi=150, metadata=no_metadata)
    document = file.getvalue()
    element = document[document.index("<svg") :]
    # HTML needs neither of the two namespaces, whose addresses look like links to the internet.
    return Markup(re.sub(r' xmlns(:xlink)?="[^"]*"', "", element, count=2))
