"""The states of the network that the page's map can show, stored compactly.

A state is a few *series* of whole numbers, each by bus or by branch: "open_ends", "feeder",
"change", "transfer", "bus_fault", "branch_fault", and one for each `Quantity`, under its name.
A quantity has its decimals implied, and is UNKNOWN where it is not known. Each series is stored as
its differences from the last state that has it.
"""

import json
import time
from collections import defaultdict
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import Floats, Integers
from hybrid_recon.network.network import Network
from hybrid_recon.report.colours import LOADING_SCALE, ORANGE, ColourScale, even_scale
from hybrid_recon.report.grid.bus_values import scale_of, with_voltages
from hybrid_recon.report.grid.feeders import AT_SUBSTATION, UNFED, feeder_name
from hybrid_recon.report.grid.routes import Points
from hybrid_recon.report.grid.transfers import (
    CHANGE_NAMES,
    CHANGES_FEEDER,
    DARK,
    REROUTED,
    RESTORED,
    SWITCHED_OFF,
    Transfer,
    supply_changes,
    transfer_row,
    transfers_of,
)
from hybrid_recon.report.page.series import (
    CURRENT,
    LOADING,
    Quantity,
    extremes_of,
    further_figures,
    main_figures,
    quantity_of,
)
from hybrid_recon.results.describing.description import BusValues, Scene
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import cell_text, paragraph
from hybrid_recon.results.violations import BRANCH_VIOLATIONS, VOLTAGE_VIOLATIONS

UNKNOWN = -(10**12)
# The budget of a page
_MOST_BYTES = 7_000_000  # of all states
_MOST_SECONDS = 30.0
_SHARE_FOR_FURTHER_FIGURES = 0.25  # of the budget. Once it is spent, scenes get the main ones only.
_COLOURS_OF_CHANGES = ["#b8c2cc", "#60a5fa", ORANGE, "#0d9488", "#3730a3", "#be185d"]  # as named
_WORDS_OF_CHANGE = {
    CHANGES_FEEDER: "that change feeder",
    REROUTED: "rerouted within their feeder",
    RESTORED: "restored",
    DARK: "without supply",
    SWITCHED_OFF: "switched off",
}


class MapStates:
    """Collects the states of a map, and keeps count of the page's budget of size and time."""

    def __init__(self, network: Network, points: Points, feeder_numbers: dict[int, int]) -> None:
        """Start without states. `points` is by bus, and `feeder_numbers` by a feeder's head."""
        self.stored: list[dict[str, Any]] = []
        self._network = network
        self._points = points
        self._feeder_numbers = dict(feeder_numbers)
        self._last_series: dict[str, Integers] = {}
        # The least and the greatest known figure of each quantity, in each state.
        self._ranges: dict[Quantity, list[float]] = defaultdict(list)
        self._bus_values: dict[Quantity, BusValues] = {}  # the first of each kind
        self._byte_count = 0
        self._started = time.perf_counter()

    @property
    def share_of_budget_spent(self) -> float:
        """The share that is spent of the page's size or of its time, whichever is more."""
        seconds = time.perf_counter() - self._started
        return max(self._byte_count / _MOST_BYTES, seconds / _MOST_SECONDS)

    def sizes(self) -> dict[str, int]:
        """Give the length of each series."""
        return {name: len(values) for name, values in self._last_series.items()}

    def quantities(self) -> list[dict[str, Any]]:
        """List the quantities of which any state knows a figure, those that colour buses first."""
        known = sorted(self._ranges, key=lambda quantity: quantity not in self._bus_values)
        return [quantity._asdict() for quantity in known]

    def feeder_names(self) -> list[str | None]:
        """Name each feeder, in the order of their numbers."""
        return [feeder_name(self._network, head) for head in self._feeder_numbers]

    def add(self, scene: Scene, intact: Circuit) -> int:
        """Store a scene's state, and return its index. `intact` is the owner's circuit."""
        flow = scene.flow()
        changes = supply_changes(scene, intact)
        transfers = transfers_of(changes, flow)
        series = {
            "open_ends": np.array(circuit_of(flow).index.states_with_open(flow.open), dtype=int),
            "feeder": self._feeders(changes.heads_after),
            "change": changes.change,
            "transfer": self._transfer_numbers(transfers),
            **_faults(flow),
            **self._figures(scene, flow),
        }
        differences = {name: self._differences(name, values) for name, values in series.items()}
        self._last_series |= series
        self.stored.append(
            {
                "note": _note(flow, transfers),
                "changes": differences,
                "transfers": [self._transfer_data(transfer) for transfer in transfers],
                "extremes": extremes_of(flow),
            }
        )
        self._byte_count += len(json.dumps(self.stored[-1], separators=(",", ":")))
        return len(self.stored) - 1

    def _figures(self, scene: Scene, flow: Flow) -> dict[str, Integers]:
        """Give the series of a scene's quantities, and note their ranges for the colour scales."""
        bus_values = with_voltages(scene.bus_values, flow)
        for values in bus_values:
            self._bus_values.setdefault(quantity_of(values), values)
        figures = main_figures(flow, bus_values)
        if scene.button and self.share_of_budget_spent < _SHARE_FOR_FURTHER_FIGURES:
            figures |= further_figures(flow)
        series = {}
        for quantity, numbers in figures.items():
            known = numbers[np.isfinite(numbers)]
            if len(known):
                self._ranges[quantity] += [known.min(), known.max()]
                series[quantity.name] = _as_whole_numbers(numbers, quantity.decimals)
        return series

    def _differences(self, name: str, values: Integers) -> tuple[list[int], list[int]]:
        """Say where a series differs from the last one of its name, and by how much.

        Each place is given as its distance from the place before it, which takes fewer digits.
        """
        difference = values - self._last_series.get(name, 0)
        places = np.flatnonzero(difference)
        return np.diff(places, prepend=0).tolist(), difference[places].tolist()

    def _feeders(self, heads: Integers) -> Integers:
        """Give each bus its feeder's number, or AT_SUBSTATION or UNFED. Number any new feeder."""
        numbers = self._feeder_numbers
        by_bus = []
        for head in heads.tolist():
            if head in (AT_SUBSTATION, UNFED):
                by_bus.append(head)
            else:
                by_bus.append(numbers.setdefault(head, len(numbers)))
        return np.array(by_bus)

    def _transfer_numbers(self, transfers: list[Transfer]) -> Integers:
        """Give each bus the number of its transfer, counted from 1, or else 0."""
        by_bus = np.zeros(len(self._points), dtype=int)
        for number, transfer in enumerate(transfers, start=1):
            by_bus[transfer.buses] = number
        return by_bus

    def _transfer_data(self, transfer: Transfer) -> dict[str, Any]:
        """Give a transfer's cells, and its label at the bus nearest to the middle of its buses."""
        points = self._points[transfer.buses]
        distances = np.hypot(*(points - points.mean(axis=0)).T)
        row = transfer_row(transfer, self._network)
        row["load kW"] = f"{transfer.load_kw:.1f}"
        return {
            "bus": int(transfer.buses[distances.argmin()]),
            "change": transfer.change,
            "label": f"{transfer.load_kw:,.0f} kW {CHANGE_NAMES[transfer.change]}",
            "cells": [cell_text(cell) for cell in row.values()],
        }

    def colour_scales(self) -> dict[str, dict[str, Any]]:
        """Give the scale of each way to colour the map. One serves all states, so they compare."""
        scales = {"change": {"labels": CHANGE_NAMES, "colours": _COLOURS_OF_CHANGES}}
        for quantity, values in self._bus_values.items():
            if quantity in self._ranges:
                scale = scale_of(values, np.array(self._ranges[quantity]))
                scales[quantity.name] = _scale_data(quantity, scale)
        if LOADING in self._ranges:
            scales["loading"] = _scale_data(LOADING, LOADING_SCALE)
        elif CURRENT in self._ranges:  # No branch has a rating.
            amperes = np.array([0, *self._ranges[CURRENT]])
            scale = even_scale(amperes, CURRENT.unit, CURRENT.decimals, low_is_bad=False)
            scales["loading"] = _scale_data(CURRENT, scale)
        return scales


def _scale_data(quantity: Quantity, scale: ColourScale) -> dict[str, Any]:
    """Give a quantity's scale as the map takes it, with edges like the stored figures."""
    return {
        "of": quantity.name,
        "element": quantity.element,
        "edges": _as_whole_numbers(np.array(scale.edges), quantity.decimals).tolist(),
        "labels": scale.labels,
        "colours": scale.colours,
    }


def _as_whole_numbers(values: Floats, decimals: int) -> Integers:
    """Shift values by some decimals and round them. NaN becomes UNKNOWN."""
    shifted = np.clip(values * 10**decimals, UNKNOWN + 1, -UNKNOWN).round()
    return np.nan_to_num(shifted, nan=UNKNOWN).astype(np.int64)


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
    changes = {transfer.change for transfer in transfers}
    if REROUTED in changes and CHANGES_FEEDER not in changes:
        sentences.append("No load changes feeder.")
    for change, words in _WORDS_OF_CHANGE.items():
        alike = [transfer for transfer in transfers if transfer.change == change]
        if alike:
            bus_count = sum(len(transfer.buses) for transfer in alike)
            load_kw = sum(transfer.load_kw for transfer in alike)
            sentences.append(f"Buses {words}: {bus_count:,}, with {load_kw:,.1f} kW.")
    return paragraph(*sentences)
