"""The states of the network that the page's map can show, stored compactly.

A state is a few *series* of whole numbers, each by bus or by branch: "closed", "feeder", "change",
"bus_fault", "branch_fault", and the figures of DECIMALS. A figure has that many decimals implied,
and is -1 where it is not known. Each state is stored as its differences from the one before it.
"""

import time
from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Floats, Integers
from hybrid_recon.report.colours import BLUE, ORANGE, RED
from hybrid_recon.report.grid.drawing import Points
from hybrid_recon.report.grid.feeders import AT_SUBSTATION, UNFED, closed_branches, feeder_heads
from hybrid_recon.report.grid.transfers import (
    CHANGE_NAMES,
    DARK,
    MOVED,
    RESTORED,
    Transfer,
    loads_kw,
    supply_changes,
    transfers_between,
)
from hybrid_recon.results.describing.description import Scene
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of, paragraph
from hybrid_recon.results.violations import BRANCH_VIOLATIONS, VOLTAGE_VIOLATIONS

DECIMALS = {"voltage": 4, "current": 1, "loading": 1, "loss": 3, "load": 1}
_UNKNOWN = -1
_LARGEST_STORED = 1e9  # The page holds them in 32 bits.
# The budget of a page. A difference takes about 5 bytes.
_MOST_DIFFERENCES = 1_400_000
_MOST_SECONDS = 30.0
_MOST_TRANSFERS_LABELLED = 12
_COOL_TO_HOT = [BLUE, "#0891b2", "#65a30d", "#eab308", "#ea580c", RED]
_LOADING_EDGES_PERCENT = np.array([20, 40, 60, 80, 100])  # between those colours
_COLOURS_OF_CHANGES = ["#b8c2cc", ORANGE, "#0d9488", "#3730a3"]  # in the order of CHANGE_NAMES
_WORDS_OF_CHANGE = {MOVED: "fed another way", RESTORED: "restored", DARK: "without supply"}


class MapStates:
    """Collects the states of a map, and keeps count of the page's budget of size and time."""

    def __init__(self, points: Points, feeder_numbers: dict[int, int]) -> None:
        """Start without states. `points` is by bus, and `feeder_numbers` by a feeder's head."""
        self.stored: list[dict[str, Any]] = []
        self._points = points
        self._feeder_numbers = dict(feeder_numbers)
        self._last_series: dict[str, Integers] = {}
        # By figure: its least and its greatest stored value in each state.
        self._extremes: dict[str, list[int]] = {name: [] for name in DECIMALS}
        self._difference_count = 0
        self._started = time.perf_counter()

    @property
    def share_of_budget_spent(self) -> float:
        """The share that is spent of the page's size or of its time, whichever is more."""
        seconds = time.perf_counter() - self._started
        return max(self._difference_count / _MOST_DIFFERENCES, seconds / _MOST_SECONDS)

    def sizes(self) -> dict[str, int]:
        """Give the length of each series."""
        return {name: len(values) for name, values in self._last_series.items()}

    def add(self, scene: Scene, in_service: Flags) -> int:
        """Store a scene's state, and return its index. `in_service` is the owner's, by bus."""
        flow = scene.flow()
        earlier = scene.compared_with() if scene.compared_with else flow
        figures = _figures(flow)
        self._note_extremes(figures)
        series = {
            "closed": closed_branches(flow).astype(int),
            "feeder": self._feeders(flow),
            **figures,
            **_faults(flow),
            "change": supply_changes(earlier, flow, in_service),
        }
        differences = {name: self._differences(name, values) for name, values in series.items()}
        self._last_series = series
        transfers = transfers_between(earlier, flow, in_service)
        self.stored.append(
            {
                "note": _note(flow, transfers),
                "changes": differences,
                "transfers": [self._label(one) for one in transfers[:_MOST_TRANSFERS_LABELLED]],
                "weakest": _weakest_bus(flow),
            }
        )
        return len(self.stored) - 1

    def _differences(self, name: str, values: Integers) -> tuple[list[int], list[int]]:
        """Say where a series differs from the last state's, and by how much.

        Each place is given as its distance from the place before it, which takes fewer digits.
        """
        difference = values - self._last_series.get(name, 0)
        places = np.flatnonzero(difference)
        self._difference_count += len(places)
        return np.diff(places, prepend=0).tolist(), difference[places].tolist()

    def _note_extremes(self, figures: dict[str, Integers]) -> None:
        """Note the range of each figure's known values, for the colour scales."""
        for name, values in figures.items():
            known = values[values != _UNKNOWN]
            if len(known):
                self._extremes[name] += [known.min(), known.max()]

    def _feeders(self, flow: Flow) -> Integers:
        """Give each bus its feeder's number, or AT_SUBSTATION or UNFED. Number any new feeder."""
        numbers = self._feeder_numbers
        by_bus = []
        for head in feeder_heads(flow).tolist():
            if head in (AT_SUBSTATION, UNFED):
                by_bus.append(head)
            else:
                by_bus.append(numbers.setdefault(head, len(numbers)))
        return np.array(by_bus)

    def _label(self, transfer: Transfer) -> dict[str, Any]:
        """Label a transfer with its load, at the bus nearest to the middle of its buses."""
        points = self._points[transfer.buses]
        distances = np.hypot(*(points - points.mean(axis=0)).T)
        return {
            "bus": int(transfer.buses[distances.argmin()]),
            "change": transfer.change,
            "label": f"{transfer.load_kw:,.0f} kW {CHANGE_NAMES[transfer.change]}",
        }

    def colour_scales(self) -> dict[str, dict[str, Any]]:
        """Give the scale of each way to colour the map. One serves all states, so they compare."""
        return {
            "voltage": self._voltage_scale() | {"colours": _COOL_TO_HOT[::-1]},
            "loading": self._loading_scale() | {"colours": _COOL_TO_HOT},
            "change": {"labels": CHANGE_NAMES, "colours": _COLOURS_OF_CHANGES},
        }

    def _voltage_scale(self) -> dict[str, Any]:
        """Divide the range of all voltages evenly among the colours."""
        one_pu = 10 ** DECIMALS["voltage"]
        extremes = self._extremes["voltage"] or [one_pu]
        edges_pu = _even_edges(min(extremes), max(extremes)) / one_pu
        return _scale("voltage", edges_pu, ".3f", "pu")

    def _loading_scale(self) -> dict[str, Any]:
        """Give the scale of loading, or of current if no branch has a rating."""
        if self._extremes["loading"]:
            return _scale("loading", _LOADING_EDGES_PERCENT, "g", "%") | {"of": "loading"}
        highest = max(self._extremes["current"], default=0)
        edges_a = _even_edges(0, highest) / 10 ** DECIMALS["current"]
        return _scale("current", edges_a, ".0f", "A") | {"of": "current"}


def _even_edges(lowest: float, highest: float) -> Floats:
    """Give the values that divide a range into one equal band for each colour."""
    return np.linspace(lowest, highest, len(_COOL_TO_HOT) + 1)[1:-1]


def _scale(figure: str, edges: Floats, format_spec: str, unit: str) -> dict[str, Any]:
    """Give the `edges` between a figure's colours as they are stored, and a label for each band."""
    labels = [f"up to {edge:{format_spec}} {unit}" for edge in edges]
    labels.append(f"above {edges[-1]:{format_spec}} {unit}")
    return {"edges": (edges * 10 ** DECIMALS[figure]).tolist(), "labels": labels}


def _figures(flow: Flow) -> dict[str, Integers]:
    """Give the series of DECIMALS as whole numbers. A flow that diverges has only its loads."""
    reading = detail_of(flow).reading
    network = circuit_of(flow).network
    unknown_by_bus = np.full(len(network.buses), np.nan)
    unknown_by_branch = np.full(len(network.branches), np.nan)
    figures = {
        "voltage": reading.v_low if reading else unknown_by_bus,
        "current": reading.amperes if reading else unknown_by_branch,
        "loading": 100 * reading.loading if reading else unknown_by_branch,
        "loss": reading.end_kva.real.sum(axis=1) if reading else unknown_by_branch,
        "load": loads_kw(flow),
    }
    return {name: _as_whole_numbers(values, DECIMALS[name]) for name, values in figures.items()}


def _as_whole_numbers(values: Floats, decimals: int) -> Integers:
    """Shift values by some decimals and round them. A negative one becomes 0, and NaN unknown."""
    shifted = np.clip(values * 10**decimals, 0, _LARGEST_STORED).round()
    return np.nan_to_num(shifted, nan=_UNKNOWN).astype(int)


def _faults(flow: Flow) -> dict[str, Integers]:
    """Give the series that are 1 for each bus, and each branch, that breaks a limit."""
    index = circuit_of(flow).index
    by_bus = np.zeros(len(index.buses), dtype=int)
    by_branch = np.zeros(len(index.branches), dtype=int)
    for violation in flow.violations:
        if violation.kind in (*VOLTAGE_VIOLATIONS, "phase"):
            by_bus[index.bus[str(violation.id)]] = 1
        elif violation.kind in BRANCH_VIOLATIONS:
            by_branch[index.branch[str(violation.id)]] = 1
    return {"bus_fault": by_bus, "branch_fault": by_branch}


def _weakest_bus(flow: Flow) -> int | None:
    """Find the bus with the lowest voltage, if any voltage is known."""
    reading = detail_of(flow).reading
    if reading is None or np.isnan(reading.v_low).all():
        return None
    return int(np.nanargmin(reading.v_low))


def _note(flow: Flow, transfers: list[Transfer]) -> str:
    """Sum a state up for the line above the map: its loss, its faults, and the load that moves."""
    if not flow.converged:
        return "The power flow diverges."
    sentences = [
        f"The loss is {flow.loss_kw:.3f} kW and the lowest voltage {flow.v_min_pu:.4f} pu."
    ]
    if flow.loops:
        sentences.append("A loop is closed.")
    broken = [violation for violation in flow.violations if violation.kind != "unfed"]
    if broken:
        sentences.append(f"Broken limits: {len(broken)}.")
    for change, words in _WORDS_OF_CHANGE.items():
        alike = [transfer for transfer in transfers if transfer.change == change]
        if alike:
            bus_count = sum(len(transfer.buses) for transfer in alike)
            load_kw = sum(transfer.load_kw for transfer in alike)
            sentences.append(f"Buses {words}: {bus_count:,}, with {load_kw:,.1f} kW.")
    return paragraph(*sentences)
