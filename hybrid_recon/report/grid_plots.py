"""Plots of one network: its drawing, its voltages and loading, and a solve's progress."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.errors import InputError
from hybrid_recon.network.placing import Unit
from hybrid_recon.report.canvas import (
    BLUE,
    GREEN,
    GREY,
    INK,
    PURPLE,
    RED,
    Target,
    axis_label,
    canvas,
    colour,
    finish,
    literal,
    moved_by,
)
from hybrid_recon.report.drawing import (
    Drawing,
    distances,
    feeder_numbers,
    feeders,
    lay_out,
    place_of_switch,
)
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.restoration import Restoration
from hybrid_recon.results.result import detail_of

_MOST_LABELLED_BUSES = 140
_MOST_LABELLED_SWITCHES = 30
_MOST_AS_VECTORS = 3000


def _flows(result: Plan | Flow) -> dict[str, Flow]:
    """For a restoration, before is after the fault."""
    if isinstance(result, Flow):
        return {"": result}
    detail = detail_of(result)
    before = detail.start if isinstance(result, Restoration) else None
    return {"before": before or detail.before, "after": detail.after}


def _shades(heads: list[Array]) -> dict[int, str]:
    return {head: colour(number) for head, number in feeder_numbers(heads).items()}


def _drawing_of(result: Plan | Flow) -> Drawing:
    return lay_out(
        circuit_of(result if isinstance(result, Flow) else detail_of(result).before).network
    )


def network_size(result: Plan | Flow) -> tuple[float, float]:
    """Inches that suit the drawing."""
    drawing = _drawing_of(result)
    rows = np.ptp(drawing.points[:, 1])
    return 10, 7 if drawing.geographic else float(np.clip(1.2 + 0.36 * rows, 2.6, 11))


def network(
    result: Plan | Flow, ax: Axes | None = None, path: Target = None, *, before: bool = False
) -> Axes:
    """The network with its feeders in colour, after a plan's switching or `before` it."""
    flows = list(_flows(result).values())
    flow, drawing = flows[0 if before else -1], _drawing_of(result)
    heads = [feeders(one) for one in flows]
    shades, own = _shades(heads), heads[0 if before else -1]
    scale = float(np.clip(9 / np.sqrt(len(own)), 0.3, 1.2))
    with canvas(ax, path, network_size(result)) as ax:
        _draw_branches(ax, flow, drawing, own, shades, scale)
        _draw_buses(ax, flow, drawing, [shades.get(head, INK) for head in own], scale)
        if isinstance(result, Plan):
            _mark_switches(ax, result, drawing, scale)
        if not before and (units := getattr(result, "placed", ())):
            _mark_units(
                ax, units, drawing.points[[circuit_of(flow).index.bus[u.bus] for u in units]]
            )
        finish(ax, "", "")
        ax.set_axis_off()
        ax.margins(0.03, 0.06)
        if drawing.geographic:
            ax.set_aspect("equal", adjustable="datalim")
    return ax


def _draw_branches(
    ax: Axes, flow: Flow, drawing: Drawing, heads: Array, shades: dict[int, str], scale: float
) -> None:
    index = circuit_of(flow).index.bus
    overloaded = {fault.id for fault in flow.violations if fault.kind in ("current", "transit")}
    rows = list(zip(flow.branches, drawing.paths, strict=True))
    closed = [(row, path) for row, path in rows if row["closed"]]
    fed_by = [max(heads[index[row["from_bus"]]], heads[index[row["to_bus"]]]) for row, _ in closed]
    colours = [GREY if head == -2 else shades.get(head, INK) for head in fed_by]
    opened = [path for row, path in rows if not row["closed"]]
    hot = [path for row, path in rows if row["branch"] in overloaded]
    for paths, style in (
        (
            opened,
            {"colors": GREY, "linewidths": 0.5 + 0.5 * scale, "linestyles": "--", "label": "open"},
        ),
        (hot, {"colors": RED, "linewidths": 3 + 5 * scale, "alpha": 0.4, "label": "overloaded"}),
        ([path for _, path in closed], {"colors": colours, "linewidths": 0.6 + 1.4 * scale}),
    ):
        if paths:
            ax.add_collection(
                LineCollection(paths, rasterized=len(rows) > _MOST_AS_VECTORS, **style)
            )


def _draw_buses(ax: Axes, flow: Flow, drawing: Drawing, colours: list[str], scale: float) -> None:
    buses, points, area = circuit_of(flow).network.buses, drawing.points, 26 * scale**2
    outside = {fault.id for fault in flow.violations if fault.kind in ("v_min", "v_max")}
    fed = np.array([row["fed"] for row in flow.buses])
    many = len(buses) > _MOST_AS_VECTORS
    ax.scatter(
        *points[fed].T, area, np.array(colours)[fed], linewidths=0, zorder=3, rasterized=many
    )
    for label, mask, style in (
        ("source", [bus.kind == "source" for bus in buses], {"marker": "s", "color": INK}),
        ("unserved", ~fed, {"marker": "o", "facecolors": "white", "edgecolors": INK}),
        ("voltage outside limits", [b.id in outside for b in buses], {"color": RED, "alpha": 0.35}),
    ):
        if np.any(mask):
            size = 14 + area * (1.3 if label == "unserved" else 3)
            ax.scatter(*points[mask].T, size, label=label, zorder=4, linewidths=0.8, **style)
    if len(buses) <= (40 if drawing.geographic else _MOST_LABELLED_BUSES):
        for bus, point in zip(buses, points, strict=True):
            where = {"xytext": (3, 4 + 4 * (bus.kind == "source")), "textcoords": "offset points"}
            ax.annotate(
                literal(bus.id, 7), point, fontsize=4.5 + 3 * scale, color="#52606d", **where
            )


def _mark_switches(ax: Axes, plan: Plan, drawing: Drawing, scale: float) -> None:
    network = circuit_of(plan.flow).network
    styles = ("P", 11), ("X", -12), ("D", -12)
    for ((label, shade), names), (marker, rise) in zip(moved_by(plan).items(), styles, strict=True):
        middles = [place_of_switch(network, drawing.paths, name) for name in names]
        if middles:
            style = {"marker": marker, "edgecolors": "white", "linewidths": 0.6, "zorder": 5}
            ax.scatter(*np.array(middles).T, 45 + 60 * scale, shade, label=label, **style)
        if plan.operations <= _MOST_LABELLED_SWITCHES:
            text = {"fontsize": 8, "color": shade, "weight": "bold", "ha": "center", "va": "center"}
            text |= {"bbox": {"facecolor": "white", "edgecolor": "none", "pad": 0.4, "alpha": 0.8}}
            for name, point in zip(names, middles, strict=True):
                ax.annotate(
                    literal(name, 12),
                    point,
                    (0, rise),
                    textcoords="offset points",
                    zorder=6,
                    **text,
                )


def _mark_units(ax: Axes, units: Sequence[Unit], points: Array) -> None:
    ax.scatter(*points.T, 130, PURPLE, marker="^", edgecolors="white", label="placed", zorder=5)
    text: dict[str, Any] = {"fontsize": 8, "color": PURPLE, "weight": "bold", "ha": "center"}
    for unit, point in zip(units, points, strict=True):
        ax.annotate(unit.size, point, (0, -15), textcoords="offset points", zorder=6, **text)


def voltages(result: Plan | Flow, ax: Axes | None = None, path: Target = None) -> Axes:
    """Voltage against distance from the source, feeder by feeder, and the limits that are near."""
    flows = _flows(result)
    heads = [feeders(flow) for flow in flows.values()]
    shades = _shades(heads)
    with canvas(ax, path) as ax:
        for (label, flow), own in zip(flows.items(), heads, strict=True):
            colours = [GREY if label == "before" else shades.get(head, INK) for head in own]
            unit = _draw_profile(ax, flow, np.array(colours), label)
        low, high = ax.get_ylim()
        loads = [bus for bus in circuit_of(flow).network.buses if bus.kind != "source"]
        for name, label in (("v_min_pu", "lower limit"), ("v_max_pu", "upper limit")):
            for limit, _ in Counter(getattr(bus, name) for bus in loads).most_common(1):
                if low - 0.03 < limit < high + 0.03:
                    ax.axhline(limit, color=RED, linewidth=1, linestyle="--", label=label)
        finish(ax, f"distance from the source, {unit}", "voltage, pu")
    return ax


def _draw_profile(ax: Axes, flow: Flow, colours: Array, label: str) -> str:
    """One line for each colour, broken between branches. Returns the unit of distance."""
    above, distance, unit = distances(flow)
    v_pu = np.array([row["v_pu"] for row in flow.buses], dtype=float)
    style: dict[str, Any] = {"markersize": 3 * (len(v_pu) < 150), "linewidth": 1.2}
    style["rasterized"] = len(v_pu) > _MOST_AS_VECTORS
    for number, shade in enumerate(np.unique(colours)):
        buses = np.flatnonzero(colours == shade)
        x, y = (
            np.column_stack([own[above[buses]], own[buses], np.full(len(buses), np.nan)]).ravel()
            for own in (distance, v_pu)
        )
        name = "after, by feeder" if label == "after" else label
        ax.plot(x, y, "o-", color=shade, label=name * (not number), **style)
    return unit


def name_ticks(ax: Axes, names: list[str], most: int = 34) -> None:
    """Label as many of the positions 0, 1, … as there is room for."""
    widest = min(max(map(len, names)), 20)
    room = min(most, 75 // (widest + 1)) if widest < 6 else most // 2
    ticks = MaxNLocator(room, integer=True).tick_values(0, max(len(names) - 1, 1))
    kept = [int(tick) for tick in ticks if 0 <= tick < len(names)]
    slant = {"rotation": 35, "ha": "right"} if widest >= 6 else {}
    ax.set_xticks(kept, [literal(names[tick], 20) for tick in kept], fontsize=8, **slant)


def loading(result: Plan | Flow, ax: Axes | None = None, path: Target = None) -> Axes:
    """The most loaded branches: against their ratings if there are any, and else in amperes."""
    flows = _flows(result)
    last = list(flows.values())[-1]
    rated = any(flow.max_loading_percent is not None for flow in flows.values())
    name = "loading_percent" if rated else "current_a"
    values = np.array([[row[name] or 0 for row in flow.branches] for flow in flows.values()])
    top = np.argsort(-values.max(axis=0))[:20]
    with canvas(ax, path) as ax:
        for offset, (label, row) in enumerate(zip(flows, values, strict=True)):
            places = np.arange(len(top)) + 0.4 * offset - 0.2 * (len(flows) - 1)
            ax.bar(places, row[top], 0.4, color=GREY if label == "before" else BLUE, label=label)
        if rated and values.max() > 60:
            ax.axhline(100, color=RED, linewidth=1, linestyle="--", label="limit")
        names = [literal(last.branches[branch]["branch"], 14) for branch in top]
        slant = {"rotation": 35, "ha": "right"} if max(map(len, names), default=0) > 4 else {}
        ax.set_xticks(range(len(top)), names, fontsize=8, **slant)
        finish(ax, "branch", "loading, %" if rated else "current, A")
    return ax


def case_losses(result: Plan | Flow, ax: Axes | None = None, path: Target = None) -> Axes:
    """Under a profile: the loss in each case, or of many rows the hours above each loss."""
    by_case = {label: detail_of(flow).by_case for label, flow in _flows(result).items()}
    if (last := [*by_case.values()][-1]) is None:
        raise InputError("this plot needs a result with a profile")
    cases = cases_of(last.circuit)
    with canvas(ax, path) as ax:
        for offset, (label, own) in enumerate(by_case.items()):
            loss_kw, shade = cast(ByCase, own).totals["loss"], GREY if label == "before" else BLUE
            if len(cases.of_row) <= FEW_CASES:
                places = np.arange(len(cases.of_row)) + 0.4 * offset - 0.2 * (len(by_case) - 1)
                ax.bar(places, loss_kw[cases.of_row], 0.4, color=shade, label=label)
                name_ticks(ax, list(cases.profile.labels))
            else:
                order = np.argsort(-loss_kw)
                ax.plot(np.cumsum(cases.hours[order]), loss_kw[order], color=shade, label=label)
        finish(
            ax, "" if len(cases.of_row) <= FEW_CASES else "hours with this loss or more", "loss, kW"
        )
    return ax


def progress(plan: Plan, ax: Axes | None = None, path: Target = None) -> Axes:
    """The incumbent and the lower bound over time."""
    seconds, value, bound = np.array(detail_of(plan).history).T
    with canvas(ax, path) as ax:
        for series, shade, label in (
            (value, BLUE, "best found"),
            (bound, GREEN, "proven lower bound"),
        ):
            shown = np.isfinite(series) & (series > 0)
            if shown.any():
                ax.step(seconds[shown], series[shown], where="post", color=shade, label=label)
        ax.set_xlim(left=0)
        finish(ax, "seconds", axis_label(plan.objective))
    return ax
