"""What the report's map is given: the drawing once, and each state as its changes from the last.

Figures are whole numbers, with `_DECIMALS` implied, and -1 where they are not known.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.engine.jit import Array
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import is_own_switch, name_of_switch, switches_of
from hybrid_recon.report.canvas import GREY, INK, PALETTE, PURPLE, RED
from hybrid_recon.report.drawing import (
    Drawing,
    closed_branches,
    feeder_numbers,
    feeders,
    lay_out,
    middle,
)
from hybrid_recon.report.scenes import Story
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

_DECIMALS = {"voltage": 4, "current": 1, "loading": 1, "loss": 3}
_WIDTH, _HEIGHT = 160_000, 100_000  # of the drawing, in the map's whole units
# Steps beyond either budget are left out. A changed figure takes about 5 bytes.
_MOST_CHANGES, _MOST_SECONDS = 1_400_000, 30.0
_COOL_TO_HOT = ["#2563eb", "#0891b2", "#65a30d", "#eab308", "#ea580c", RED]


@dataclass(frozen=True)
class MapData:
    content: dict[str, Any]
    state_of_row: dict[int, int]  # for the table of steps


def map_data(story: Story) -> MapData:
    network = circuit_of(story.scenes[0].flow()).network
    drawing = _scaled(lay_out(network))
    compared = [scene.flow() for scene in story.scenes if scene.button][-2:]
    states = _States(feeder_numbers(map(feeders, compared)))
    state_of_row, deadline = {}, time.perf_counter() + _MOST_SECONDS
    for scene in story.scenes:
        if scene.row is not None:
            if states.changes > _MOST_CHANGES or time.perf_counter() > deadline:
                continue
            state_of_row[scene.row] = len(states.listed)
        rings = [_place_of(network, drawing, name) for name in scene.switches]
        states.add(scene.flow(), title=scene.title, button=scene.button, rings=rings)
    marks, legend = _marks(network, drawing, story)
    content = {
        "buses": _buses(network, drawing, story),
        "branches": _branches(network, drawing),
        "states": states.listed,
        "first_shown": max(0, *(i * bool(one["button"]) for i, one in enumerate(states.listed))),
        "sizes": {name: len(values) for name, values in states.last.items()},
        "decimals": _DECIMALS,
        "scales": states.scales(),
        "marks": marks,
        "legend": [*legend, *[("no supply", GREY)] * states.has_dark, ("dashed: open", "white")],
        "colours": {"feeders": PALETTE, "ink": INK, "dark": GREY, "open": "#7b8794"}
        | {"unknown": "#cbd2d9", "found": PURPLE},
    }
    return MapData(content, state_of_row)


def _scaled(drawing: Drawing) -> Drawing:
    """A schematic is stretched to fill the map, within reason. Geography keeps its shape."""
    corner, extent = drawing.points.min(axis=0), np.ptp(drawing.points, axis=0)
    scale = np.array([_WIDTH, _HEIGHT]) / np.maximum(extent, extent.max() / 1e3 or 1)
    scale = np.minimum(scale, scale.min() if drawing.geographic else [np.inf, 2 * scale[0]])
    paths = [((path - corner) * scale).round().astype(int) for path in drawing.paths]
    points = ((drawing.points - corner) * scale).round().astype(int)
    return Drawing(points, paths, drawing.geographic)


def _place_of(network: Network, drawing: Drawing, switch: str) -> list[int]:
    return middle(drawing.paths[index_of(network).switch[switch][0]]).astype(int).tolist()


def _buses(network: Network, drawing: Drawing, story: Story) -> dict[str, Any]:
    notes = {n: f"load {bus.p_kw:.4g} kW" for n, bus in enumerate(network.buses) if bus.p_kw}
    for unit in story.units:
        number = index_of(network).bus[unit.bus]
        notes[number] = f"{notes.get(number, '')}\nplaced: {unit}".strip()
    return {
        "id": [bus.id for bus in network.buses],
        "name": {number: bus.name for number, bus in enumerate(network.buses) if bus.name},
        "note": notes,
        "x": drawing.points[:, 0].tolist(),
        "y": drawing.points[:, 1].tolist(),
    }


def _branches(network: Network, drawing: Drawing) -> dict[str, Any]:
    branches, number_of = network.branches, index_of(network).bus
    return {
        "id": [branch.id for branch in branches],
        "name": {number: branch.name for number, branch in enumerate(branches) if branch.name},
        "from": [number_of[branch.from_bus] for branch in branches],
        "to": [number_of[branch.to_bus] for branch in branches],
        "path": {
            number: path.tolist()
            for number, path in enumerate(drawing.paths)
            if len(path) > 2 and np.ptp(path, axis=0).all()
        },
        "switches": {
            number: [(name, name_of_switch(branch, name)) for name in switches_of(branch)]
            for number, branch in enumerate(branches)
            if not is_own_switch(branch)
        },
    }


def _marks(
    network: Network, drawing: Drawing, story: Story
) -> tuple[list[dict[str, Any]], list[tuple[str, str]]]:
    """The labelled dots, and their legend."""
    index, points = index_of(network), drawing.points.tolist()
    groups = {
        ("source", "black"): [
            (points[n], bus.name or bus.id)
            for n, bus in enumerate(network.buses)
            if bus.kind == "source"
        ],
        ("placed unit", PURPLE): [(points[index.bus[u.bus]], u.size) for u in story.units],
    }
    for (label, colour), names in story.switches.items():
        verb = label.removeprefix("to ")
        groups[label, colour] = [
            (_place_of(network, drawing, name), f"{verb} {index.name_of(name) or name}")
            for name in names
        ]
    marks = [
        {"x": x, "y": y, "label": label, "colour": colour}
        for (_, colour), members in groups.items()
        for (x, y), label in members
    ]
    return marks, [kind for kind, members in groups.items() if members]


class _States:
    def __init__(self, numbers_as_plotted: dict[int, int]) -> None:
        self.listed: list[dict[str, Any]] = []
        self.last: dict[str, Array] = {}
        self.changes = 0
        self.has_dark = False
        self._feeder_numbers = {-2: -2, -1: -1} | numbers_as_plotted
        self._ranges: dict[str, list[int]] = {name: [] for name in _DECIMALS}

    def add(self, flow: Flow, **labels: Any) -> None:
        values, changes = self._values(flow), {}
        for name, new in values.items():
            change = new - self.last.get(name, 0)
            where = np.flatnonzero(change)
            changes[name] = np.diff(where, prepend=0).tolist(), change[where].tolist()
            self.changes += len(where)
            if name in self._ranges and len(known := new[new >= 0]):
                self._ranges[name] += [known.min(), known.max()]
        self.last, self.has_dark = values, self.has_dark or bool((values["feeder"] == -2).any())
        self.listed.append(labels | {"note": _note(flow), "changes": changes})

    def _values(self, flow: Flow) -> dict[str, Array]:
        reading, numbers = detail_of(flow).reading, self._feeder_numbers
        closed = closed_branches(flow)
        heads = [numbers.setdefault(head, len(numbers) - 2) for head in feeders(flow).tolist()]
        figures = dict.fromkeys(_DECIMALS, np.full(len(closed), np.nan))
        figures["voltage"] = np.full(len(heads), np.nan)
        if reading:
            figures["voltage"], figures["current"] = reading.v_low, reading.amperes
            figures["loading"] = 100 * reading.loading
            figures["loss"] = reading.end_kva.real.sum(axis=1)
        return {"closed": closed.astype(int), "feeder": np.array(heads)} | {
            name: np.nan_to_num(
                np.clip(own * 10 ** _DECIMALS[name], 0, 1e9).round(), nan=-1
            ).astype(int)
            for name, own in figures.items()
        }

    def scales(self) -> dict[str, dict[str, Any]]:
        """One scale for all states, so that they can be compared. Without ratings, amperes."""
        voltages = self._ranges["voltage"] or [10_000]
        edges = np.linspace(min(voltages), max(voltages), 7)[1:-1]
        voltage = _scale(edges / 1e4, "{:.3f}", "pu", 4) | {"colours": _COOL_TO_HOT[::-1]}
        if self._ranges["loading"]:
            loading = _scale(np.array([20, 40, 60, 80, 100]), "{:g}", "%", 1) | {"of": "loading"}
        else:
            edges = np.linspace(0, max(self._ranges["current"], default=0), 7)[1:-1]
            loading = _scale(edges / 10, "{:.0f}", "A", 1) | {"of": "current"}
        return {"voltage": voltage, "loading": loading | {"colours": _COOL_TO_HOT}}


def _scale(edges: Array, form: str, unit: str, decimals: int) -> dict[str, Any]:
    labels = [f"up to {form.format(edge)} {unit}" for edge in edges]
    labels.append(f"above {form.format(edges[-1])} {unit}")
    return {"edges": (edges * 10**decimals).tolist(), "labels": labels}


def _note(flow: Flow) -> str:
    if not flow.converged:
        return "The power flow diverges."
    detail, buses = detail_of(flow), circuit_of(flow).network.buses
    dark = np.flatnonzero(~detail.survey.fed[detail.circuit.node_of_bus])
    broken = sum(fault.kind != "unfed" for fault in flow.violations)
    note = f"The loss is {flow.loss_kw:.3f} kW and the lowest voltage {flow.v_min_pu:.4f} pu."
    note += " A loop is closed." * bool(flow.loops) + f" Broken limits: {broken}." * bool(broken)
    dark_kw = sum(max(buses[bus].p_kw, 0) for bus in dark)
    return note + f" Buses without supply: {len(dark)}, with {dark_kw:.1f} kW." * bool(len(dark))
