"""What the report's map is given: the drawing once, and each state as its changes from the last.

Figures are whole numbers, with `_DECIMALS` implied, and -1 where they are not known.
"""

import itertools
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import is_own_switch, name_of_switch, switches_of
from hybrid_recon.report.canvas import GREY, INK, PALETTE, PURPLE, RED
from hybrid_recon.report.drawing import (
    Drawing,
    closed_branches,
    feeder_numbers,
    feeders,
    lay_out,
    place_of_switch,
)
from hybrid_recon.report.scenes import Scene, Story
from hybrid_recon.report.transfers import (
    CHANGES,
    DARK,
    MOVED,
    RESTORED,
    Transfer,
    changes,
    loads_kw,
    transfers,
)
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

_DECIMALS = {"voltage": 4, "current": 1, "loading": 1, "loss": 3, "load": 1}
_OF_BUSES = ("voltage", "load")
_WIDTH, _HEIGHT = 160_000, 100_000  # of the drawing, in the map's whole units
# States beyond either budget are left out, the steps from half of it on.
_MOST_CHANGES, _MOST_SECONDS = 1_400_000, 30.0  # A changed figure takes about 5 bytes.
_MOST_TRANSFERS_LABELLED = 12
_COOL_TO_HOT = ["#2563eb", "#0891b2", "#65a30d", "#eab308", "#ea580c", RED]
_OF_CHANGES = ["#b8c2cc", "#d97706", "#0d9488", "#3730a3"]  # as `CHANGES` lists them


def map_data(stories: Iterable[Story]) -> dict[str, Any] | None:
    """Gather what the map shows, or None without any story.

    Stories are taken one at a time, since each holds power flows and there may be thousands.
    """
    remaining = iter(stories)
    first = next(remaining, None)
    if first is None:
        return None
    second = list(itertools.islice(remaining, 1))
    network = circuit_of(first.scenes[0].flow()).network
    drawing = _scaled(lay_out(network))
    compared = [scene.flow() for scene in first.scenes if scene.button][-2:]
    states, told = _States(drawing, feeder_numbers(map(feeders, compared))), {}
    # With other stories to come, steps may take only half of the room.
    share_for_steps = 0.5 if second else 1.0
    for story in itertools.chain([first], second, remaining):
        told[story.key] = _told(network, drawing, story, states, share_for_steps)
        if states.share_spent >= 1:
            break
    return {
        "buses": _buses(network, drawing),
        "branches": _branches(network, drawing),
        "switches": _switches(network, drawing),
        "states": states.listed,
        "stories": told,
        "order": list(told),
        "sizes": {name: len(values) for name, values in states.last.items()},
        "decimals": _DECIMALS,
        "scales": states.scales() | {"change": {"labels": CHANGES, "colours": _OF_CHANGES}},
        "colours": {"feeders": PALETTE, "ink": INK, "dark": GREY, "open": "#7b8794"}
        | {"unknown": "#cbd2d9", "found": PURPLE, "fault": RED},
    }


def _told(
    network: Network, drawing: Drawing, story: Story, states: "_States", share_for_steps: float
) -> dict[str, Any]:
    """A step that is left out has no state."""
    scenes = []
    for scene in story.scenes:
        has_room = scene.button or states.share_spent < share_for_steps
        state = states.add(scene, story.in_service) if has_room else None
        rings = [_place_of(network, drawing, name) for name in scene.switches]
        scenes.append(
            {"title": scene.title, "button": scene.button, "state": state, "rings": rings}
        )
    marks, legend = _marks(network, drawing, story)
    return {
        "title": story.title,
        "scenes": scenes,
        "first_step": story.first_step,
        "marks": marks,
        "legend": legend,
    }


def _scaled(drawing: Drawing) -> Drawing:
    """A schematic is stretched to fill the map, within reason. Geography keeps its shape."""
    corner, extent = drawing.points.min(axis=0), np.ptp(drawing.points, axis=0)
    scale = np.array([_WIDTH, _HEIGHT]) / np.maximum(extent, extent.max() / 1e3 or 1)
    scale = np.minimum(scale, scale.min() if drawing.geographic else [np.inf, 2 * scale[0]])
    paths = [((path - corner) * scale).round().astype(int) for path in drawing.paths]
    points = ((drawing.points - corner) * scale).round().astype(int)
    return Drawing(points, paths, drawing.geographic)


def _place_of(network: Network, drawing: Drawing, switch: str) -> list[int]:
    return place_of_switch(network, drawing.paths, switch).astype(int).tolist()


def _buses(network: Network, drawing: Drawing) -> dict[str, Any]:
    return {
        "id": [bus.id for bus in network.buses],
        "name": {number: bus.name for number, bus in enumerate(network.buses) if bus.name},
        "x": drawing.points[:, 0].tolist(),
        "y": drawing.points[:, 1].tolist(),
    }


def _switches(network: Network, drawing: Drawing) -> list[dict[str, Any]]:
    """Those with ids of their own. Any other branch is its own switch."""
    return [
        {"id": name, "name": name_of_switch(branch, name), "branch": number}
        | {"at": _place_of(network, drawing, name)}
        for number, branch in enumerate(network.branches)
        if not is_own_switch(branch)
        for name in switches_of(branch)
    ]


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
        verb = label.removeprefix("to ") if label.startswith(("to", "failed")) else ""
        groups[label, colour] = [
            (_place_of(network, drawing, name), f"{verb} {index.name_of(name) or name}".strip())
            for name in names
        ]
    marks = [
        {"x": x, "y": y, "label": label, "colour": colour}
        for (_, colour), members in groups.items()
        for (x, y), label in members
    ]
    return marks, [kind for kind, members in groups.items() if members]


class _States:
    def __init__(self, drawing: Drawing, numbers_as_plotted: dict[int, int]) -> None:
        self.listed: list[dict[str, Any]] = []
        self.last: dict[str, Array] = {}
        self._points, self._changes, self._started = drawing.points, 0, time.perf_counter()
        self._feeder_numbers = {-2: -2, -1: -1} | numbers_as_plotted
        self._ranges: dict[str, list[int]] = {name: [] for name in _DECIMALS}

    @property
    def share_spent(self) -> float:
        seconds = time.perf_counter() - self._started
        return max(self._changes / _MOST_CHANGES, seconds / _MOST_SECONDS)

    def add(self, scene: Scene, in_service: Array) -> int:
        """Returns the state's number."""
        flow = scene.flow()
        base = scene.base() if scene.base else flow
        values, steps = self._values(flow), {}
        values["change"] = changes(base, flow, in_service)
        for name, new in values.items():
            step = new - self.last.get(name, 0)
            where = np.flatnonzero(step)
            steps[name] = np.diff(where, prepend=0).tolist(), step[where].tolist()
            self._changes += len(where)
            if name in self._ranges and len(known := new[new >= 0]):
                self._ranges[name] += [known.min(), known.max()]
        self.last, moved = values, transfers(base, flow, in_service)
        v_pu = reading.v_low if (reading := detail_of(flow).reading) else np.zeros(0)
        self.listed.append(
            {"note": _note(flow, moved), "changes": steps, "transfers": self._labels(moved)}
            | {"weakest": None if np.isnan(v_pu).all() else int(np.nanargmin(v_pu))}
        )
        return len(self.listed) - 1

    def _labels(self, moved: list[Transfer]) -> list[dict[str, Any]]:
        """Each at the bus nearest to the middle of its buses."""
        labels = []
        for change, buses, load_kw in moved[:_MOST_TRANSFERS_LABELLED]:
            points = self._points[buses]
            bus = int(buses[np.hypot(*(points - points.mean(axis=0)).T).argmin()])
            labels.append(
                {"bus": bus, "change": change, "label": f"{load_kw:,.0f} kW {CHANGES[change]}"}
            )
        return labels

    def _values(self, flow: Flow) -> dict[str, Array]:
        reading, numbers = detail_of(flow).reading, self._feeder_numbers
        closed = closed_branches(flow)
        heads = [numbers.setdefault(head, len(numbers) - 2) for head in feeders(flow).tolist()]
        figures = {
            name: np.full(len(heads if name in _OF_BUSES else closed), np.nan) for name in _DECIMALS
        }
        figures["load"] = loads_kw(flow)
        if reading:
            figures["voltage"], figures["current"] = reading.v_low, reading.amperes
            figures["loading"] = 100 * reading.loading
            figures["loss"] = reading.end_kva.real.sum(axis=1)
        whole = {
            name: np.nan_to_num(np.clip(own * 10 ** _DECIMALS[name], 0, 1e9).round(), nan=-1)
            for name, own in figures.items()
        }
        values = {"closed": closed, "feeder": np.array(heads)} | whole | _faults(flow)
        return {name: own.astype(int) for name, own in values.items()}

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


def _faults(flow: Flow) -> dict[str, Array]:
    """Whether each bus, and each branch, breaks a limit."""
    index = circuit_of(flow).index
    buses, branches = np.zeros(len(index.buses)), np.zeros(len(index.branches))
    for fault in flow.violations:
        if fault.kind in ("v_min", "v_max", "phase"):
            buses[index.bus[str(fault.id)]] = 1
        elif fault.kind in ("current", "transit"):
            branches[index.branch[str(fault.id)]] = 1
    return {"bus_fault": buses, "branch_fault": branches}


def _note(flow: Flow, moved: list[Transfer]) -> str:
    if not flow.converged:
        return "The power flow diverges."
    broken = sum(fault.kind != "unfed" for fault in flow.violations)
    note = f"The loss is {flow.loss_kw:.3f} kW and the lowest voltage {flow.v_min_pu:.4f} pu."
    note += " A loop is closed." * bool(flow.loops) + f" Broken limits: {broken}." * bool(broken)
    for change, words in (
        (MOVED, "fed another way"),
        (RESTORED, "restored"),
        (DARK, "without supply"),
    ):
        if own := [transfer for transfer in moved if transfer.change == change]:
            buses, load_kw = sum(len(t.buses) for t in own), sum(t.load_kw for t in own)
            note += f" Buses {words}: {buses:,}, with {load_kw:,.1f} kW."
    return note
