"""The drawing of a network, with its feeders in colour and a plan's switches marked.

`scale` shrinks lines, dots and text as the network grows. It is about 1 for 80 buses.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.errors import require_choice
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.report.colours import (
    COLOUR_OF_MARK,
    GREY,
    INK,
    NO_VALUE,
    PURPLE,
    RED,
    SLATE,
    palette_colour,
)
from hybrid_recon.report.grid.bus_values import numbers_of, scale_of, with_voltages
from hybrid_recon.report.grid.drawing import Drawing, lay_out, place_of_switch, places_of_failed
from hybrid_recon.report.grid.feeders import UNFED, branch_ends, feeder_heads, feeder_numbers
from hybrid_recon.report.grid.routes import Points
from hybrid_recon.report.plotting.canvas import (
    MOST_AS_VECTORS,
    Inches,
    SavePath,
    canvas,
    finish,
    literal,
)
from hybrid_recon.results.describing.description import (
    GridResult,
    PlottedGrid,
    SwitchMark,
    plotted_grid,
)
from hybrid_recon.results.describing.stories import plotted_in_row
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.violations import BRANCH_VIOLATIONS, VOLTAGE_VIOLATIONS

_MOST_LABELLED_BUSES_IN_SCHEMATIC = 140
_MOST_LABELLED_BUSES_IN_GEOGRAPHY = 40
_MOST_LABELLED_SWITCHES = 30
_LONGEST_LEGEND = 60
_MARKER_OF_MARK = {
    SwitchMark.CLOSED: "P",
    SwitchMark.OPEN: "X",
    SwitchMark.FAILED: "D",
    SwitchMark.UNCHANGED: "X",
}


def network(
    result: GridResult,
    ax: Axes | None = None,
    path: SavePath = None,
    *,
    before: bool = False,
    row: str | None = None,
    colour_by: str | None = None,
) -> Axes:
    """Draw the network with its feeders in colour, after a plan's switching or `before` it.

    Under a profile, `row` is the label of the row to draw. With `colour_by`, the buses are coloured
    by a value in place of their feeder: by "voltage", or by one that the result has for each bus.
    """
    grid = plotted_in_row(result, row)
    flows = list(grid.flows.values())
    heads_by_flow = [feeder_heads(flow) for flow in flows]
    colour_of_head = feeder_colours(heads_by_flow)
    shown = 0 if before else -1
    flow = flows[shown]
    heads = heads_by_flow[shown]
    drawing = lay_out(grid.network)
    scale = float(np.clip(9 / np.sqrt(len(heads)), 0.3, 1.2))
    with canvas(ax, path, _size_of(drawing)) as ax:
        if colour_by is None:
            branch_colours = _branch_colours(flow, heads, colour_of_head)
            bus_colours = [colour_of_head.get(head, INK) for head in heads]
        else:
            branch_colours = [GREY] * len(drawing.paths)
            bus_colours = _colour_by_value(ax, grid, flow, colour_by)
        _draw_branches(ax, flow, drawing, branch_colours, scale)
        _draw_buses(ax, flow, drawing, bus_colours, scale)
        _label_buses(ax, circuit_of(flow).network, drawing, scale)
        _mark_switches(ax, grid, drawing, scale)
        _mark_failed(ax, grid, drawing)
        if grid.units and not before:
            _mark_units(ax, grid, drawing)
        finish(ax, "", "", legend_beside=colour_by is not None)
        ax.set_axis_off()
        ax.margins(0.03, 0.06)
        if drawing.geographic:
            ax.set_aspect("equal", adjustable="datalim")
    return ax


def _colour_by_value(ax: Axes, grid: PlottedGrid, flow: Flow, name: str) -> list[str]:
    """Give each bus the colour of its value of this name, and add the scale to the legend."""
    values_by_name = {values.name: values for values in with_voltages(grid.bus_values, flow)}
    require_choice("colour_by", name, values_by_name)
    numbers = numbers_of(values_by_name[name], grid.network)
    colour_scale = scale_of(values_by_name[name], numbers)
    for label, colour in zip(colour_scale.labels, colour_scale.colours, strict=True):
        ax.scatter([], [], color=colour, label=literal(f"{name} {label}", _LONGEST_LEGEND))
    if np.isnan(numbers[detail_of(flow).is_fed]).any():
        ax.scatter([], [], color=NO_VALUE, label="no value")
    return colour_scale.colours_of(numbers)


def feeder_colours(heads_by_flow: Sequence[Integers]) -> dict[int, str]:
    """Give each feeder of several flows a colour, by the branch at its head."""
    numbers = feeder_numbers(heads_by_flow)
    return {head: palette_colour(number) for head, number in numbers.items()}


def network_size(result: GridResult) -> Inches:
    """Give the size of figure that suits the drawing of a result's network."""
    return _size_of(lay_out(plotted_grid(result).network))


def _size_of(drawing: Drawing) -> Inches:
    """Give a figure's size: a schematic's height grows with its rows, within limits."""
    if drawing.geographic:
        return 10, 7
    rows = np.ptp(drawing.points[:, 1])
    return 10, float(np.clip(1.2 + 0.36 * rows, 2.6, 11))


def _branch_colours(flow: Flow, heads: Integers, colour_of_head: dict[int, str]) -> list[str]:
    """Give each branch its feeder's colour. `heads` names each bus's feeder."""
    colours = []
    for from_bus, to_bus in branch_ends(circuit_of(flow).network):
        # A feeder's head is above the negative codes for the substation and for no supply.
        head = max(heads[from_bus], heads[to_bus])
        colours.append(GREY if head == UNFED else colour_of_head.get(head, INK))
    return colours


def _draw_branches(
    ax: Axes, flow: Flow, drawing: Drawing, colours: list[str], scale: float
) -> None:
    """Draw open branches dashed, overloaded ones on red, and closed ones in their `colours`."""

    def draw(branches: list[int], **style: object) -> None:
        if branches:
            paths = [drawing.paths[branch] for branch in branches]
            as_pixels = len(drawing.paths) > MOST_AS_VECTORS
            ax.add_collection(LineCollection(paths, rasterized=as_pixels, **style))

    overloaded_ids = {fault.id for fault in flow.violations if fault.kind in BRANCH_VIOLATIONS}
    rows = list(enumerate(flow.branches))
    opened = [branch for branch, row in rows if not row["closed"]]
    overloaded = [branch for branch, row in rows if row["branch"] in overloaded_ids]
    closed = [branch for branch, row in rows if row["closed"]]
    draw(opened, colors=GREY, linewidths=0.5 + 0.5 * scale, linestyles="--", label="open")
    draw(overloaded, colors=RED, linewidths=3 + 5 * scale, alpha=0.4, label="overloaded")
    draw(closed, colors=[colours[branch] for branch in closed], linewidths=0.6 + 1.4 * scale)


def _draw_buses(ax: Axes, flow: Flow, drawing: Drawing, colours: list[str], scale: float) -> None:
    """Draw the fed buses in their `colours`, and mark sources, unfed buses and bad voltages."""

    def mark(points: Points, dot_areas: float, label: str, **style: object) -> None:
        if len(points):
            size = 14 + area * dot_areas
            ax.scatter(*points.T, size, label=label, zorder=4, linewidths=0.8, **style)

    buses = circuit_of(flow).network.buses
    points = drawing.points
    area = 26 * scale**2
    is_fed = detail_of(flow).is_fed
    fed_colours = np.array(colours)[is_fed]
    as_pixels = len(buses) > MOST_AS_VECTORS
    ax.scatter(*points[is_fed].T, area, fed_colours, linewidths=0, zorder=3, rasterized=as_pixels)

    violating_ids = {fault.id for fault in flow.violations if fault.kind in VOLTAGE_VIOLATIONS}
    is_source = [bus.kind == "source" for bus in buses]
    is_violating = [bus.id in violating_ids for bus in buses]
    mark(points[is_source], 3, "source", marker="s", color=INK)
    mark(points[~is_fed], 1.3, "unserved", marker="o", facecolors="white", edgecolors=INK)
    mark(points[is_violating], 3, "voltage outside limits", color=RED, alpha=0.35)


def _label_buses(ax: Axes, drawn: Network, drawing: Drawing, scale: float) -> None:
    """Write each bus's id beside it, unless there are too many to read."""
    if drawing.geographic:
        most = _MOST_LABELLED_BUSES_IN_GEOGRAPHY
    else:
        most = _MOST_LABELLED_BUSES_IN_SCHEMATIC
    if len(drawn.buses) > most:
        return
    for bus, point in zip(drawn.buses, drawing.points, strict=True):
        ax.annotate(
            literal(bus.id, 7),
            point,
            xytext=(3, 8 if bus.kind == "source" else 4),
            textcoords="offset points",
            fontsize=4.5 + 3 * scale,
            color=SLATE,
        )


def _mark_switches(ax: Axes, grid: PlottedGrid, drawing: Drawing, scale: float) -> None:
    """Mark the switches that a plan operates or that have failed, and name them if they are few."""
    operated = [group for group in grid.marked if group.mark is not SwitchMark.FAILED]
    are_few = sum(len(group.switches) for group in operated) <= _MOST_LABELLED_SWITCHES
    for group in grid.marked:
        if not group.switches:
            continue
        colour = COLOUR_OF_MARK[group.mark]
        places = [place_of_switch(grid.network, drawing.paths, name) for name in group.switches]
        ax.scatter(
            *np.array(places).T,
            45 + 60 * scale,
            colour,
            label=group.label,
            marker=_MARKER_OF_MARK[group.mark],
            edgecolors="white",
            linewidths=0.6,
            zorder=5,
        )
        if not are_few:
            continue
        for switch, place in zip(group.switches, places, strict=True):
            ax.annotate(
                literal(switch, 12),
                place,
                xytext=(0, 11 if group.mark is SwitchMark.CLOSED else -12),
                textcoords="offset points",
                fontsize=8,
                color=colour,
                weight="bold",
                ha="center",
                va="center",
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.4, "alpha": 0.8},
                zorder=6,
            )


def _mark_failed(ax: Axes, grid: PlottedGrid, drawing: Drawing) -> None:
    """Mark the branches and sources that have failed."""
    failed = places_of_failed(grid.network, drawing.points, drawing.paths, grid.failed)
    if failed:
        points = np.array([place for _, place in failed])
        ax.scatter(*points.T, 220, PURPLE, marker="*", edgecolors="white", label="failed", zorder=6)


def _mark_units(ax: Axes, grid: PlottedGrid, drawing: Drawing) -> None:
    """Mark each placed unit at its bus, with its size below."""
    bus_index = index_of(grid.network).bus
    points = drawing.points[[bus_index[unit.bus] for unit in grid.units]]
    ax.scatter(*points.T, 130, PURPLE, marker="^", edgecolors="white", label="placed", zorder=5)
    for unit, point in zip(grid.units, points, strict=True):
        ax.annotate(
            unit.size,
            point,
            xytext=(0, -15),
            textcoords="offset points",
            fontsize=8,
            color=PURPLE,
            weight="bold",
            ha="center",
            zorder=6,
        )
