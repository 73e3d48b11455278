"""Plots of a power flow's voltages, loading and losses, with a plan's state before in grey.

Under a profile, `row` is the label of the row that is plotted. By default it is the heaviest.
"""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes

from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of
from hybrid_recon.engine.native.arrays import Floats, Integers
from hybrid_recon.errors import InputError
from hybrid_recon.report.colours import BLUE, GREY, INK, RED
from hybrid_recon.report.grid.feeders import SourceDistances, feeder_heads, source_distances
from hybrid_recon.report.plotting.canvas import (
    MOST_AS_VECTORS,
    SLANTED,
    SavePath,
    canvas,
    finish,
    literal,
    name_ticks,
)
from hybrid_recon.report.plotting.network import feeder_colours
from hybrid_recon.results.describing.description import GridResult, plotted_grid
from hybrid_recon.results.describing.stories import plotted_in_row
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

_NEAR_LIMIT_PU = 0.03  # A voltage limit is drawn if it is this near to the plotted range.
_NEAR_LIMIT_PERCENT = 60  # The rating is drawn if some loading is above this.
_DOTTED_BELOW_BUSES = 150
_MOST_BRANCHES_SHOWN = 20
_LONGEST_UPRIGHT_NAME = 4
_BAR_WIDTH = 0.4


def voltages(
    result: GridResult, ax: Axes | None = None, path: SavePath = None, *, row: str | None = None
) -> Axes:
    """Plot voltage against distance from the source, by feeder, and the limits that are near."""
    grid = plotted_in_row(result, row)
    heads_by_flow = [feeder_heads(flow) for flow in grid.flows.values()]
    colour_of_head = feeder_colours(heads_by_flow)
    with canvas(ax, path) as ax:
        for (label, flow), heads in zip(grid.flows.items(), heads_by_flow, strict=True):
            distances = source_distances(flow)
            if label == "before":
                colours = [GREY] * len(heads)
            else:
                colours = [colour_of_head.get(head, INK) for head in heads]
            legend = label if label in ("", "before") else f"{label}, by feeder"
            _draw_voltages(ax, flow, distances, colours, legend)
        _draw_voltage_limits(ax, grid.last_flow)
        finish(ax, f"distance from the source, {distances.unit}", "voltage, pu")
    return ax


def _draw_voltages(
    ax: Axes, flow: Flow, distances: SourceDistances, colours: list[str], legend: str
) -> None:
    """Join each bus's voltage to its parent's, with one Matplotlib line for each colour."""
    v_pu = np.array([row["v_pu"] for row in flow.buses], dtype=float)
    colour_by_bus = np.array(colours)
    for number, colour in enumerate(np.unique(colour_by_bus)):
        buses = np.flatnonzero(colour_by_bus == colour)
        parents = distances.parent[buses]
        ax.plot(
            _segments(distances.distance, parents, buses),
            _segments(v_pu, parents, buses),
            "o-",
            color=colour,
            label=legend if number == 0 else "",
            markersize=3 if len(v_pu) < _DOTTED_BELOW_BUSES else 0,
            linewidth=1.2,
            rasterized=len(v_pu) > MOST_AS_VECTORS,
        )


def _segments(by_bus: Floats, parents: Integers, buses: Integers) -> Floats:
    """List the value at each parent and at its bus, and then a NaN, at which a line breaks."""
    breaks = np.full(len(buses), np.nan)
    return np.column_stack([by_bus[parents], by_bus[buses], breaks]).ravel()


def _draw_voltage_limits(ax: Axes, flow: Flow) -> None:
    """Draw the lower and the upper limit that most buses have, if they are near what is plotted."""
    lowest_shown, highest_shown = ax.get_ylim()
    buses = [bus for bus in circuit_of(flow).network.buses if bus.kind != "source"]
    if not buses:
        return
    limits_by_label = {
        "lower limit": [bus.v_min_pu for bus in buses],
        "upper limit": [bus.v_max_pu for bus in buses],
    }
    for label, limits in limits_by_label.items():
        limit_pu, _ = Counter(limits).most_common(1)[0]
        if lowest_shown - _NEAR_LIMIT_PU < limit_pu < highest_shown + _NEAR_LIMIT_PU:
            ax.axhline(limit_pu, color=RED, linewidth=1, linestyle="--", label=label)


def _colour_of(label: str) -> str:
    """Give a flow its colour by its label: grey before switching, and otherwise blue."""
    return GREY if label == "before" else BLUE


def _draw_bars(ax: Axes, heights_by_label: dict[str, Floats]) -> None:
    """Draw the bars of one or two flows side by side, centred on the positions 0, 1, …"""
    centring = _BAR_WIDTH / 2 * (len(heights_by_label) - 1)
    for number, (label, heights) in enumerate(heights_by_label.items()):
        positions = np.arange(len(heights)) + _BAR_WIDTH * number - centring
        ax.bar(positions, heights, _BAR_WIDTH, color=_colour_of(label), label=label)


def loading(
    result: GridResult, ax: Axes | None = None, path: SavePath = None, *, row: str | None = None
) -> Axes:
    """Plot the most loaded branches: against their ratings if there are any, or else in amperes."""
    grid = plotted_in_row(result, row)
    has_ratings = any(flow.max_loading_percent is not None for flow in grid.flows.values())
    column = "loading_percent" if has_ratings else "current_a"
    values_by_label = {
        label: np.array([branch[column] or 0 for branch in flow.branches])
        for label, flow in grid.flows.items()
    }
    highest = np.max(list(values_by_label.values()), axis=0)  # by branch
    shown = np.argsort(-highest)[:_MOST_BRANCHES_SHOWN]
    names = [literal(grid.last_flow.branches[branch]["branch"], 14) for branch in shown]
    with canvas(ax, path) as ax:
        _draw_bars(ax, {label: values[shown] for label, values in values_by_label.items()})
        if has_ratings and highest.max() > _NEAR_LIMIT_PERCENT:
            ax.axhline(100, color=RED, linewidth=1, linestyle="--", label="limit")
        slant = SLANTED if any(len(name) > _LONGEST_UPRIGHT_NAME for name in names) else {}
        ax.set_xticks(range(len(shown)), names, fontsize=8, **slant)
        finish(ax, "branch id", "loading, %" if has_ratings else "current, A")
    return ax


def case_losses(result: GridResult, ax: Axes | None = None, path: SavePath = None) -> Axes:
    """Plot the loss in each row of a short profile, or the loss duration curve of a long one."""
    losses_by_label = {}  # in kW, by load case
    for label, flow in plotted_grid(result).flows.items():
        by_case = detail_of(flow).by_case
        if by_case is None:
            raise InputError("this plot needs a result with a profile")
        losses_by_label[label] = by_case.totals["loss"]
        cases = cases_of(by_case.circuit)
    with canvas(ax, path) as ax:
        if len(cases.of_row) <= FEW_CASES:
            _draw_bars(ax, {label: kw[cases.of_row] for label, kw in losses_by_label.items()})
            name_ticks(ax, list(cases.profile.labels))
            finish(ax, "", "loss, kW")
        else:
            for label, loss_kw in losses_by_label.items():
                highest_first = np.argsort(-loss_kw)
                hours = np.cumsum(cases.hours[highest_first])
                ax.plot(hours, loss_kw[highest_first], color=_colour_of(label), label=label)
            finish(ax, "hours with this loss or more", "loss, kW")
    return ax
