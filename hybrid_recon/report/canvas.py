"""What all plots share: an axis to draw on, colours, safe labels, and saving."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_target, replacing
from hybrid_recon.results.plan import Plan

Target = str | Path | None
INK, GREY, BLUE, GREEN, RED = "#1f2933", "#9aa5b1", "#2563eb", "#15803d", "#dc2626"
PURPLE = "#a21caf"
# Red and green are kept for switches and violations.
PALETTE = (
    *("#2563eb", "#d97706", "#7c3aed", "#0891b2", "#be185d", "#78716c"),
    *("#a3a30b", "#60a5fa", "#92400e", "#c084fc", "#155e75", "#f9a8d4"),
)


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def literal(name: object, most: int = 28) -> str:
    """A user's name as a label, which Matplotlib will not read as mathematics."""
    text = re.sub(r"[\x00-\x1f]", "?", str(name))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


@contextmanager
def canvas(ax: Axes | None, path: Target, size: tuple[float, float] = (8, 3.6)) -> Iterator[Axes]:
    """The given axis or a new one. With a path, its figure is saved there afterwards."""
    if ax is None and path is None:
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
    check_target(path)
    figure = ax.get_figure(root=True)
    if figure is None or path.suffix.lower() not in (".pdf", ".svg", ".png"):
        raise InputError(f"cannot write {path}: a plot is saved as .pdf, .svg or .png")
    with replacing(path) as draft, mpl.rc_context({"pdf.fonttype": 42}):
        figure.savefig(draft, dpi=200)


def finish(ax: Axes, x_label: str, y_label: str, *, beside: bool = False) -> None:
    """Axis labels, a light grid, and a legend that covers no data."""
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(color="#e4e7eb", linewidth=0.7)
    artists: list[Any] = [*ax.lines, *ax.collections, *ax.patches, *ax.containers]
    named = [
        one
        for one in artists
        if not re.match(r"_(child|nolegend|container)|$", str(one.get_label() or ""))
    ]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if not beside:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 6, "borderaxespad": 0.2}
    if named:
        ax.legend(
            named, [str(one.get_label()) for one in named], frameon=False, fontsize=9, **place
        )


def moved_by(plan: Plan) -> dict[tuple[str, str], tuple[str, ...]]:
    """The switches of a plan, by the label and the colour of their marks."""
    return {
        ("to close", GREEN): plan.to_close,
        ("to open", RED): plan.to_open,
        ("failed", PURPLE): tuple(
            step.switch for step in plan.steps if step.is_failed and not step.disconnects_a_source
        ),
    }


def axis_label(objective: str) -> str:
    usual = {"loss": "loss, kW", "ens": "energy not supplied, MWh a year"}
    return usual.get(objective, objective[:70])
