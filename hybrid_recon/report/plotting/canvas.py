"""What all plots share: an axis to draw on, safe labels, a legend, and saving."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target, replacing
from hybrid_recon.report.colours import LIGHT_GREY
from hybrid_recon.results.result import unit_of_measure

SavePath = str | Path | None  # where a plot is saved, if anywhere
Inches = tuple[float, float]  # width and height
Style = dict[str, Any]  # keywords of Matplotlib's

MOST_AS_VECTORS = 3000  # More buses or branches are drawn as pixels, to keep a file small.
SLANTED: Style = {"rotation": 35, "ha": "right"}
_TRUETYPE_FONTS = {"pdf.fonttype": 42}  # Publishers refuse Matplotlib's usual Type 3 fonts.
_UNNAMED_ARTIST = re.compile(r"_(child|nolegend|container)|$")  # Matplotlib's own labels, or none
_LONGEST_AXIS_LABEL = 70
_LONGEST_TICK_LABEL = 20
_LONGEST_UPRIGHT_TICK_LABEL = 5
_CHARACTERS_ALONG_AXIS = 75


def literal(name: object, longest: int = 28) -> str:
    """Make a user's name into a short label that Matplotlib will not read as mathematics."""
    text = re.sub(r"[\x00-\x1f]", "?", str(name))
    if len(text) > longest:
        text = text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def axis_label(objective: str) -> str:
    """Label an axis that shows an objective, with its unit if it is a measure that has one."""
    usual = {
        "loss": "loss, kW",
        "ens": "energy not supplied, MWh a year",
        "unserved_kw": "unserved load, kW",
    }
    name = literal(objective, _LONGEST_AXIS_LABEL)
    unit = unit_of_measure(objective)
    return usual.get(objective, f"{name}, {unit}" if unit else name)


@contextmanager
def canvas(ax: Axes | None, path: SavePath, size: Inches = (8, 3.6)) -> Iterator[Axes]:
    """Yield the given axis, or else a new one. With a path, save its figure there afterwards."""
    if ax is None and path is None:
        # Only a figure of pyplot's shows in a notebook or a window.
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    elif ax is None:
        ax = Figure(figsize=size, layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    yield ax
    if path is not None:
        _save(ax, Path(path))


def _save(ax: Axes, path: Path) -> None:
    """Save an axis's whole figure, in the format that the file's ending names."""
    check_target(path)
    figure = ax.get_figure(root=True)
    if figure is None or path.suffix.lower() not in (".pdf", ".svg", ".png"):
        raise InputError(f"cannot write {path}: a plot is saved as .pdf, .svg or .png")
    with replacing(path) as draft, mpl.rc_context(_TRUETYPE_FONTS):
        figure.savefig(draft, dpi=200)


def finish(ax: Axes, x_label: str, y_label: str, *, legend_beside: bool = False) -> None:
    """Add the axis labels, a light grid, and a legend above the plot or beside it."""
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(color=LIGHT_GREY, linewidth=0.7)
    # Matplotlib's own choice would leave out a user's name that starts with an underscore.
    artists = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
    named = [artist for artist in artists if not _UNNAMED_ARTIST.match(artist.get_label() or "")]
    if not named:
        return
    position: Style
    if legend_beside:
        position = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    else:
        position = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 6, "borderaxespad": 0.2}
    labels = [artist.get_label() for artist in named]
    ax.legend(named, labels, frameon=False, fontsize=9, **position)


def name_ticks(ax: Axes, names: list[str], most_ticks: int = 34) -> None:
    """Label the positions 0, 1, … of the x axis with their names, as many of them as fit."""
    longest = max(map(len, names))
    if longest <= _LONGEST_UPRIGHT_TICK_LABEL:
        tick_count = min(most_ticks, _CHARACTERS_ALONG_AXIS // (longest + 1))
        slant = {}
    else:
        tick_count = most_ticks // 2
        slant = SLANTED
    ticks = MaxNLocator(tick_count, integer=True).tick_values(0, max(len(names) - 1, 1))
    positions = [int(tick) for tick in ticks if 0 <= tick < len(names)]
    labels = [literal(names[position], _LONGEST_TICK_LABEL) for position in positions]
    ax.set_xticks(positions, labels, fontsize=8, **slant)
