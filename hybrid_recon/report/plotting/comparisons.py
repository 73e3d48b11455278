"""Plots of a campaign that compares methods. Those of one network take the first by default."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from hybrid_recon.engine.evaluation.progress import gap_percent
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.report.colours import GREY, INK, palette_colour
from hybrid_recon.report.plotting.canvas import SavePath, canvas, finish, literal
from hybrid_recon.results.result import Row

if TYPE_CHECKING:
    from hybrid_recon.comparison.results import Comparison
    from hybrid_recon.comparison.statistics import Reference

_LINEAR_BELOW_PERCENT = 0.1  # An axis of gaps is logarithmic above this, and so can show 0.


def _reference_of(comparison: Comparison, network: str | None) -> Reference:
    """Find the best value and bound of the named network, or of the first if none is named."""
    references = {reference.network: reference for reference in comparison.references}
    name = network or next(iter(references))
    require_choice("network", name, references)
    return references[name]


def _by_method(rows: list[Row], network: str) -> dict[str, list[Row]]:
    """Group one network's rows by their method."""
    grouped: dict[str, list[Row]] = {}
    for row in rows:
        if row["network"] == network:
            grouped.setdefault(row["method"], []).append(row)
    return grouped


def _colour_of(comparison: Comparison, method: str) -> str:
    """Give a method its colour, which is the same in every plot and on every network."""
    methods = list(dict.fromkeys(row["method"] for row in comparison.methods))
    return palette_colour(methods.index(method))


def _column(rows: list[Row], name: str) -> Floats:
    """Take a column of numbers, with NaN where one is not known."""
    return np.array([row[name] for row in rows], dtype=float)


def _range_of_evaluations(curves: dict[str, list[Row]]) -> tuple[float, float]:
    """Give the limits of a logarithmic axis that holds every method's curve."""
    last_evaluations = [rows[-1]["evaluations"] for rows in curves.values()]
    return 1, max([2, *last_evaluations])


def _range_of_gaps(largest_percent: float) -> tuple[float, float]:
    """Give the limits of an axis of gaps: from just below 0 to above the largest, or to 1 %."""
    return -0.01, max(1.0, 1.3 * largest_percent)


def gaps(
    comparison: Comparison,
    ax: Axes | None = None,
    path: SavePath = None,
    *,
    network: str | None = None,
) -> Axes:
    """Plot each method's feasible runs as gaps to the bound, or to the best found without one."""
    reference = _reference_of(comparison, network)
    runs_by_method = _by_method(comparison.runs, reference.network)
    has_bound = reference.lower_bound is not None
    column = "gap_percent" if has_bound else "gap_to_best_percent"
    # The table's median, which counts the runs without a feasible result too.
    summaries = _by_method(comparison.methods, reference.network)
    medians = {method: _column(rows, f"median_{column}")[0] for method, rows in summaries.items()}
    with canvas(ax, path, (8, 1.4 + 0.35 * len(runs_by_method))) as ax:
        for position, (method, runs) in enumerate(runs_by_method.items()):
            gaps_percent = [run[column] for run in runs if run[column] is not None]
            ax.boxplot(
                [gaps_percent],
                positions=[position],
                orientation="horizontal",
                widths=0.6,
                showfliers=False,
                usermedians=[medians[method]],
                medianprops={"color": INK, "linewidth": 2},
            )
            # The dots are spread across the box, so that equal runs do not hide each other.
            heights = position + np.linspace(-0.2, 0.2, len(gaps_percent))
            colour = _colour_of(comparison, method)
            ax.scatter(gaps_percent, heights, 12, colour, alpha=0.7, linewidths=0, zorder=3)
        ax.set_yticks(range(len(runs_by_method)), map(literal, runs_by_method))
        ax.invert_yaxis()
        ax.set_xscale("symlog", linthresh=_LINEAR_BELOW_PERCENT)
        ax.set_xlim(_range_of_gaps(ax.dataLim.x1))
        ax.xaxis.set_major_formatter("{x:g}")
        yardstick = "proven bound" if has_bound else "best found"
        finish(ax, f"gap to the {yardstick}, % of the run's value", "")
    return ax


def convergence(
    comparison: Comparison,
    ax: Axes | None = None,
    path: SavePath = None,
    *,
    network: str | None = None,
) -> Axes:
    """Plot each method's median of the best so far, with a band between its quartiles."""
    reference = _reference_of(comparison, network)
    curves = _by_method(comparison.curves, reference.network)

    def percent_above_best(rows: list[Row], name: str) -> Floats:
        return np.array([gap_percent(row[name], reference.best_found) for row in rows], dtype=float)

    with canvas(ax, path) as ax:
        for method, rows in curves.items():
            colour = _colour_of(comparison, method)
            evaluations = _column(rows, "evaluations")
            median = percent_above_best(rows, "median")
            ax.step(evaluations, median, where="post", color=colour, label=literal(method))
            ax.fill_between(
                evaluations,
                percent_above_best(rows, "q1"),
                percent_above_best(rows, "q3"),
                step="post",
                color=colour,
                alpha=0.15,
                linewidth=0,
            )
        ax.set_yscale("symlog", linthresh=_LINEAR_BELOW_PERCENT)
        # Limits first: a logarithmic axis without any data cannot choose its own.
        ax.set(xlim=_range_of_evaluations(curves), xscale="log", ylim=_range_of_gaps(ax.dataLim.y1))
        ax.yaxis.set_major_formatter("{x:g}")
        finish(ax, "evaluations", "gap to the best found, % of the value", legend_beside=True)
    return ax


def ecdf(
    comparison: Comparison,
    ax: Axes | None = None,
    path: SavePath = None,
    *,
    network: str | None = None,
) -> Axes:
    """Plot the share of each method's runs that have reached the target, against evaluations."""
    curves = _by_method(comparison.curves, _reference_of(comparison, network).network)
    with canvas(ax, path) as ax:
        _draw_shares(ax, comparison, curves, "share_at_target")
        finish(ax, "evaluations", "share of runs at the target", legend_beside=True)
    return ax


def pooled_ecdf(comparison: Comparison, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot the share of all networks' targets that each method has reached, against evaluations."""
    if not comparison.pooled_curves:
        raise InputError("the pooled ECDF needs several networks, on which every method has run")
    curves: dict[str, list[Row]] = {}
    for row in comparison.pooled_curves:
        curves.setdefault(row["method"], []).append(row)
    with canvas(ax, path) as ax:
        _draw_shares(ax, comparison, curves, "share_of_targets")
        finish(ax, "evaluations", "share of targets reached", legend_beside=True)
    return ax


def _draw_shares(
    ax: Axes, comparison: Comparison, curves: dict[str, list[Row]], column: str
) -> None:
    """Draw a column of shares against the evaluations, with a line for each method of `curves`."""
    for method, rows in curves.items():
        ax.step(
            _column(rows, "evaluations"),
            _column(rows, column),
            where="post",
            color=_colour_of(comparison, method),
            label=literal(method),
        )
    ax.set(xlim=_range_of_evaluations(curves), xscale="log", ylim=(-0.03, 1.03))


def critical_difference(
    comparison: Comparison, ax: Axes | None = None, path: SavePath = None
) -> Axes:
    """Plot mean ranks over networks. A bar joins methods that Nemenyi's test cannot tell apart."""
    if comparison.friedman is None:
        raise InputError("a critical difference needs two methods that ran on two networks")
    difference = comparison.friedman.critical_difference
    methods = [row["method"] for row in comparison.ranks]
    ranks = _column(comparison.ranks, "mean_rank")
    positions = np.arange(len(ranks))
    with canvas(ax, path, (8, 1.4 + 0.2 * len(ranks))) as ax:
        colours = [_colour_of(comparison, method) for method in methods]
        ax.scatter(ranks, positions, 40, colours, zorder=3)
        for number, (first, last) in enumerate(_groups_within(ranks, difference)):
            bar_position = -1 - 0.4 * number
            ends = ranks[[first, last]]
            ax.plot(ends, [bar_position, bar_position], "|-", color=INK, linewidth=2)
            ax.vlines(ends, bar_position, [first, last], GREY, ":")
        ax.set_yticks(positions, [literal(method) for method in methods])
        ax.invert_yaxis()
        finish(ax, f"mean rank; the critical difference is {difference:.2f}", "")
    return ax


def _groups_within(ranks: Floats, difference: float) -> list[tuple[int, int]]:
    """List the first and last index of each longest run of sorted ranks within a difference.

    A run of one rank is left out, and so is a run that lies inside another.
    """
    groups: list[tuple[int, int]] = []
    for first, rank in enumerate(ranks):
        last = int(np.searchsorted(ranks, rank + difference, side="right")) - 1
        is_inside_previous = bool(groups) and groups[-1][1] == last
        if first < last and not is_inside_previous:
            groups.append((first, last))
    return groups
