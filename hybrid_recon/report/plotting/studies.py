"""Plots of a solve's progress, a front, the worth of operations, and the worst outages."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.report.colours import BLUE, GREEN, GREY, INK, ORANGE, RED
from hybrid_recon.report.plotting.canvas import SavePath, axis_label, canvas, finish, literal
from hybrid_recon.results.front import Front, present_point
from hybrid_recon.results.operations import OperationsCurve
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.restoration import OutageTable
from hybrid_recon.results.result import detail_of

_MOST_POINTS_NUMBERED = 40
_MOST_OUTAGES_SHOWN = 15
_LEAST_OUTAGE_LINES = 8  # Fewer bars would each grow too thick.


def progress(plan: Plan, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot the incumbent and the lower bound over time."""
    seconds, best_values, bounds = np.array(detail_of(plan).history).T
    with canvas(ax, path) as ax:
        _draw_history(ax, seconds, best_values, BLUE, "best found")
        _draw_history(ax, seconds, bounds, GREEN, "proven lower bound")
        ax.set_xlim(left=0)
        finish(ax, "seconds", axis_label(plan.objective))
    return ax


def _draw_history(ax: Axes, seconds: Floats, values: Floats, colour: str, label: str) -> None:
    """Draw values over time as steps, from when they are finite and above 0."""
    is_shown = np.isfinite(values) & (values > 0)
    if is_shown.any():
        ax.step(seconds[is_shown], values[is_shown], where="post", color=colour, label=label)


def front(
    found: Front, ax: Axes | None = None, path: SavePath = None, *, exact: Front | None = None
) -> Axes:
    """Plot a front's points beside the present state, and the `exact` front if it is given.

    A third objective is shown by colour.
    """
    with canvas(ax, path, (8, 4.2)) as ax:
        true_front = found if found.proven else exact
        if true_front and true_front.front:
            _draw_true_front(ax, true_front)
        if found.chosen:
            _draw_points(ax, found)
            _number_points(ax, found)
            ax.scatter(
                *found.chosen.objective_values[:2],
                220,
                label="chosen: most even voltages",
                facecolors="none",
                edgecolors=ORANGE,
                linewidths=2,
                zorder=4,
            )
        present = present_point(found)
        if present:
            ax.scatter(*present.objective_values[:2], 60, INK, marker="s", label="present state")
        finish(ax, axis_label(found.objectives[0]), axis_label(found.objectives[1]))
    return ax


def _draw_true_front(ax: Axes, exact: Front) -> None:
    """Draw an exact front as rings. With two objectives, a staircase joins them."""
    x, y = np.array([point.objective_values[:2] for point in exact.front]).T
    ax.step(
        x,
        y,
        "o-" if len(exact.objectives) == 2 else "o",
        where="post",
        color=GREY,
        markersize=9,
        markerfacecolor="white",
        label="true front" if exact.proven else "part of the true front",
    )


def _draw_points(ax: Axes, found: Front) -> None:
    """Draw a front's points as dots, coloured by the third objective if there is one."""
    values = np.array([point.objective_values for point in found.front]).T  # by objective
    label = f"found by {found.method}"
    if len(found.objectives) == 2:
        ax.scatter(values[0], values[1], 18, BLUE, zorder=3, label=label)
    else:
        dots = ax.scatter(values[0], values[1], 30, values[2], zorder=3, label=label)
        ax.figure.colorbar(dots, ax=ax, label=axis_label(found.objectives[2]))


def _number_points(ax: Axes, found: Front) -> None:
    """Write beside the points their numbers in the table: all of them, or of many a selection."""
    stride = math.ceil(len(found.front) / _MOST_POINTS_NUMBERED)
    for index, point in enumerate(found.front):
        if index % stride == 0 or point is found.chosen:
            x, y = point.objective_values[:2]
            ax.annotate(str(index + 1), (x, y), (7, 7), textcoords="offset points", fontsize=8)


def operations(curve: OperationsCurve, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot the objective's least value against the number of operations allowed."""
    caps = [plan.max_operations for plan in curve.curve]
    values = np.array([plan.objective_value for plan in curve.curve], dtype=float)
    with canvas(ax, path) as ax:
        ax.plot(caps, values, "o-", color=BLUE, label="the least")
        uncapped = curve.best_objective_value
        if uncapped is not None:
            ax.axhline(uncapped, color=GREY, linestyle="--", label="without a cap")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        finish(ax, "operations allowed", axis_label(curve.objective))
    return ax


def outages(table: OutageTable, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot the outages that leave the most load unserved, hatched where that is not proven."""
    harmful = [plan for plan in table.outages if plan.unserved_kw]
    harmful.sort(key=lambda plan: -(plan.unserved_kw or 0))
    worst = harmful[:_MOST_OUTAGES_SHOWN]
    lines = np.arange(len(worst))
    unserved_kw = np.array([plan.unserved_kw for plan in worst])
    is_proven = np.array([plan.proven["served_load"] for plan in worst], dtype=bool)
    with canvas(ax, path) as ax:
        if is_proven.any():
            ax.barh(lines[is_proven], unserved_kw[is_proven], label="proven", color=RED)
        if not is_proven.all():
            label = "at most: not proven"
            ax.barh(lines[~is_proven], unserved_kw[~is_proven], label=label, color=GREY, hatch="//")
        ax.set_yticks(lines, [literal(plan.outage[0]) for plan in worst], fontsize=8)
        ax.set_ylim(max(len(worst), _LEAST_OUTAGE_LINES) - 0.5, -0.6)  # The worst is at the top.
        finish(ax, "unserved load, kW", "id of the outage")
    return ax
