"""Plots of comparisons, fronts, schedules and other studies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.report.canvas import (
    BLUE,
    GREY,
    INK,
    RED,
    Target,
    axis_label,
    canvas,
    colour,
    finish,
    literal,
)
from hybrid_recon.report.grid_plots import name_ticks
from hybrid_recon.results.front import Front, present_point
from hybrid_recon.results.result import Row, detail_of

if TYPE_CHECKING:
    from hybrid_recon.comparison.results import Comparison
    from hybrid_recon.comparison.statistics import Reference
    from hybrid_recon.results.operations import OperationsCurve
    from hybrid_recon.results.restoration import OutageTable
    from hybrid_recon.results.schedule import Schedule

_LINEAR_BELOW_PERCENT = 0.1


def _by_method(
    comparison: Comparison, rows: list[Row], network: str | None
) -> tuple[Reference, dict[str, list[Row]]]:
    references = {reference.network: reference for reference in comparison.references}
    name = network or next(iter(references))
    require_choice("network", name, references)
    grouped: dict[str, list[Row]] = {}
    for row in (row for row in rows if row["network"] == name):
        grouped.setdefault(row["method"], []).append(row)
    return references[name], grouped


def _colour_of(comparison: Comparison, method: str) -> str:
    """The same in every plot, on every network."""
    return colour([*dict.fromkeys(row["method"] for row in comparison.methods)].index(method))


def _evaluations_shown(curves: dict[str, list[Row]]) -> tuple[float, float]:
    return 1, max([2, *(rows[-1]["evaluations"] for rows in curves.values())])


def gaps(
    comparison: Comparison,
    ax: Axes | None = None,
    path: Target = None,
    *,
    network: str | None = None,
) -> Axes:
    """Each method's feasible runs on one network, the first by default, as gaps to the bound."""
    reference, runs = _by_method(comparison, comparison.runs, network)
    bounded = reference.lower_bound is not None
    name = "gap_percent" if bounded else "gap_to_best_percent"
    with canvas(ax, path, (8, 1.4 + 0.35 * len(runs))) as ax:
        for place, (method, rows) in enumerate(runs.items()):
            values = [row[name] for row in rows if row[name] is not None]
            style = {
                "widths": 0.6,
                "showfliers": False,
                "medianprops": {"color": INK, "linewidth": 2},
            }
            ax.boxplot([values], positions=[place], orientation="horizontal", **style)
            spread = place + np.linspace(-0.2, 0.2, len(values))
            ax.scatter(
                values,
                spread,
                12,
                _colour_of(comparison, method),
                alpha=0.7,
                linewidths=0,
                zorder=3,
            )
        ax.set_yticks(range(len(runs)), map(literal, runs))
        ax.invert_yaxis()
        ax.set_xscale("symlog", linthresh=_LINEAR_BELOW_PERCENT)
        ax.set_xlim(-0.01, max(1.0, 1.3 * ax.dataLim.x1))
        ax.xaxis.set_major_formatter("{x:g}")
        finish(ax, f"gap to the {'proven bound' if bounded else 'best found'}, %", "")
    return ax


def convergence(
    comparison: Comparison,
    ax: Axes | None = None,
    path: Target = None,
    *,
    network: str | None = None,
) -> Axes:
    """The median of the best so far, with a band between its quartiles."""
    reference, curves = _by_method(comparison, comparison.curves, network)
    best = reference.best_found or 1.0
    with canvas(ax, path) as ax:
        for method, rows in curves.items():
            shade = _colour_of(comparison, method)
            counts = [row["evaluations"] for row in rows]
            values = np.array(
                [[row[name] for row in rows] for name in ("q1", "median", "q3")], float
            )
            q1, median, q3 = 100 * (values / best - 1)
            ax.step(counts, median, where="post", color=shade, label=literal(method))
            ax.fill_between(counts, q1, q3, step="post", color=shade, alpha=0.15, linewidth=0)
        ax.set_yscale("symlog", linthresh=_LINEAR_BELOW_PERCENT)
        # Limits first: a logarithmic axis without any data cannot choose its own.
        ax.set(
            xlim=_evaluations_shown(curves),
            xscale="log",
            ylim=(-0.01, max(1.0, 1.3 * ax.dataLim.y1)),
        )
        ax.yaxis.set_major_formatter("{x:g}")
        finish(ax, "evaluations", "above the best found, %", beside=True)
    return ax


def ecdf(
    comparison: Comparison,
    ax: Axes | None = None,
    path: Target = None,
    *,
    network: str | None = None,
) -> Axes:
    """The share of runs that have reached the target, against evaluations."""
    curves = _by_method(comparison, comparison.curves, network)[1]
    with canvas(ax, path) as ax:
        for method, rows in curves.items():
            shade = _colour_of(comparison, method)
            counts, shares = (
                [row[name] for row in rows] for name in ("evaluations", "share_at_target")
            )
            ax.step(counts, shares, where="post", color=shade, label=literal(method))
        ax.set(xlim=_evaluations_shown(curves), xscale="log", ylim=(-0.03, 1.03))
        finish(ax, "evaluations", "share of runs at the target", beside=True)
    return ax


def critical_difference(
    comparison: Comparison, ax: Axes | None = None, path: Target = None
) -> Axes:
    """Mean ranks over networks. A bar joins methods that Nemenyi's test cannot tell apart."""
    if comparison.friedman is None:
        raise InputError("a critical difference needs two methods that ran on two networks")
    ranks = np.array([row["mean_rank"] for row in comparison.ranks])
    difference, rows = comparison.friedman.critical_difference, np.arange(len(ranks))
    # The ranks are in order, so each bar runs from one method to the last that is near enough.
    ends = np.searchsorted(ranks, ranks + difference, side="right") - 1
    bars = [(first, last) for last, first in zip(*np.unique(ends, return_index=True), strict=True)]
    with canvas(ax, path, (8, 1.4 + 0.2 * len(ranks))) as ax:
        shades = [_colour_of(comparison, row["method"]) for row in comparison.ranks]
        ax.scatter(ranks, rows, 40, shades, zorder=3)
        for number, (first, last) in enumerate(bar for bar in bars if bar[0] < bar[1]):
            ax.plot(ranks[[first, last]], [-1 - 0.4 * number] * 2, "|-", color=INK, linewidth=2)
            ax.vlines(ranks[[first, last]], -1 - 0.4 * number, [first, last], GREY, ":")
        ax.set_yticks(rows, [literal(row["method"]) for row in comparison.ranks])
        ax.invert_yaxis()
        finish(ax, f"mean rank; the critical difference is {difference:.2f}", "")
    return ax


def front(
    found: Front, ax: Axes | None = None, path: Target = None, *, exact: Front | None = None
) -> Axes:
    """A front's points beside the present state, and the `exact` front if it is given.

    A third objective is shown by colour.
    """
    with canvas(ax, path, (8, 4.2)) as ax:
        if (truth := found if found.proven else exact) and truth.front:
            line = np.array([point.objective_values[:2] for point in truth.front]).T
            label = "true front" if truth.proven else "part of the true front"
            style = "o-" if len(found.objectives) == 2 else "o"
            ax.step(*line, style, where="post", color=GREY, markersize=9, mfc="white", label=label)
        if found.chosen:
            x, y, *third = np.array([point.objective_values for point in found.front]).T
            shade: Any = third[0] if third else BLUE
            dots = ax.scatter(
                x, y, 30 if third else 18, shade, zorder=3, label=f"found by {found.method}"
            )
            if third:
                ax.figure.colorbar(dots, ax=ax, label=literal(axis_label(found.objectives[2]), 70))
            ring = {"facecolors": "none", "edgecolors": colour(1), "linewidths": 2, "zorder": 4}
            ax.scatter(*found.chosen.objective_values[:2], 220, label="most even voltages", **ring)
        if now := present_point(found):
            ax.scatter(*now.objective_values[:2], 60, INK, marker="s", label="present state")
        finish(ax, *(literal(axis_label(name), 70) for name in found.objectives[:2]))
    return ax


def _clock(ax: Axes, schedule: Schedule) -> np.ndarray:
    """The hours at which the periods start and end, with some of them labelled."""
    edges = np.cumsum([0, *(period.hours for period in schedule.periods)])
    name_ticks(ax, [period.time for period in schedule.periods], most=16)
    labels = [label.get_text() for label in ax.get_xticklabels()]
    ax.set_xticks(edges[ax.get_xticks().astype(int)], labels)
    ax.set_xlim(0, edges[-1])
    return edges


def moved_switches(schedule: Schedule) -> list[str]:
    states = [detail_of(schedule).initial_open, *(period.open for period in schedule.periods)]
    always = set(states[0]).intersection(*states)
    return list(dict.fromkeys(name for state in states for name in state if name not in always))


def timeline(schedule: Schedule, ax: Axes | None = None, path: Target = None) -> Axes:
    """When each switch that moves is open, beside its present state."""
    names = moved_switches(schedule)
    with canvas(ax, path, (8, 1.6 + 0.2 * len(names))) as ax:
        edges = _clock(ax, schedule)
        now = -0.09 * edges[-1], 0.06 * edges[-1]  # The present state stands before the start.
        for place, name in enumerate(names):
            bars = [
                (at, p.hours)
                for at, p in zip(edges, schedule.periods, strict=False)
                if name in p.open
            ]
            bars += [now] * (name in detail_of(schedule).initial_open)
            whole, height = [now, (0, edges[-1])], (place - 0.35, 0.7)
            ax.broken_barh(whole, height, color="#e4e7eb", label="closed" * (not place))
            ax.broken_barh(bars, height, color=BLUE, label="open" * (not place))
        times = [label.get_text() for label in ax.get_xticklabels()]
        ax.set_xticks([now[0] + now[1] / 2, *ax.get_xticks()], ["now", *times])
        ax.set_xlim(now[0], edges[-1])
        ax.set_yticks(range(len(names)), list(map(literal, names)), fontsize=8)
        ax.invert_yaxis()
        finish(ax, "time", "switch")
    return ax


def period_losses(schedule: Schedule, ax: Axes | None = None, path: Target = None) -> Axes:
    """The loss in each period, with and without the schedule."""
    with canvas(ax, path) as ax:
        edges, scheduled = _clock(ax, schedule), [period.loss_kw for period in schedule.periods]
        for losses, shade, label in (
            (detail_of(schedule).initial_kw, GREY, "without switching"),
            (scheduled, BLUE, "scheduled"),
        ):
            ax.stairs(
                np.array(losses, float), edges, baseline=None, color=shade, linewidth=2, label=label
            )
        finish(ax, "time", "loss, kW")
    return ax


def operations(curve: OperationsCurve, ax: Axes | None = None, path: Target = None) -> Axes:
    """The least loss against the number of operations allowed."""
    with canvas(ax, path) as ax:
        points = [(plan.max_operations, plan.objective_value) for plan in curve.curve]
        ax.plot(*np.array(points, float).reshape(-1, 2).T, "o-", color=BLUE, label="the least")
        if curve.best_objective_value is not None:
            ax.axhline(
                curve.best_objective_value, color=GREY, linestyle="--", label="without a cap"
            )
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        finish(ax, "operations allowed", axis_label(curve.objective))
    return ax


def outages(table: OutageTable, ax: Axes | None = None, path: Target = None) -> Axes:
    """The outages that leave the most load unserved."""
    worst = sorted(
        (plan for plan in table.outages if plan.unserved_kw), key=lambda p: -(p.unserved_kw or 0)
    )[:15]
    with canvas(ax, path) as ax:
        for is_proven, style in ((True, {"color": RED}), (False, {"color": GREY, "hatch": "//"})):
            rows = [n for n, plan in enumerate(worst) if plan.proven["served_load"] == is_proven]
            label = "proven" if is_proven else "at most: not proven"
            if rows:
                ax.barh(rows, [worst[n].unserved_kw for n in rows], label=label, **style)
        ax.set_yticks(range(len(worst)), [literal(plan.outage[0]) for plan in worst], fontsize=8)
        ax.set_ylim(max(len(worst), 8) - 0.5, -0.6)
        finish(ax, "unserved load, kW", "outage")
    return ax
