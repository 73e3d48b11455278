"""The ranges of one load case, for every amount of an addition between two.

Each load is linear in the amount. So over a span of amounts it lies in a box, which the pieces take
as a load and an unsure load. See "Hosting capacity" in docs/bound.md.
"""

import math
from collections.abc import Callable

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, only_consumes
from hybrid_recon.engine.circuit.growth import Growing
from hybrid_recon.engine.circuit.load_cases import circuit_in
from hybrid_recon.engine.native.arrays import (
    ComplexBlocks,
    Complexes,
    ComplexRows,
    Flags,
    FloatRows,
    Floats,
)
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.narrowing import Narrowing, any_voltages, flow_spans
from hybrid_recon.models.formulation.pieces import SegmentTable
from hybrid_recon.models.formulation.ranges import highest_voltages, with_loads, with_ranges
from hybrid_recon.models.formulation.spans import HIGH, LOW
from hybrid_recon.models.formulation.tap_sources import changers_at_sources

# A proof to a thousandth of the amount needs the voltages inside a piece far closer than that.
_PASSES = 4
_TIMES_AS_LONG_IF_THOROUGH = 6  # Under heavy losses the spans shrink slowly.
_LOAD_FIELDS = ("load", "bus_shunt", "unsure_load")


class AmountRanges:
    """One load case's ranges for the amounts from `least` to `most`, and for any span within."""

    def __init__(
        self, model: Model, growing: Growing, case: int, least: float, most: float
    ) -> None:
        self._least = least
        self._has_addition = bool(growing.has_addition[case])
        amounts = (0.0, least, most) if model.arcs else (least, most)
        circuits = [model.as_modelled(circuit_in(growing.at(each), case)) for each in amounts]
        _make_limits_alike(circuits)
        layouts = [with_loads(circuit, model.chains, model.unloaded) for circuit in circuits]
        first, last = layouts[-2:]
        self._segments = first.segments
        self._segments["most_current"] = _most_currents(first.segments, last.segments)
        self._loads = _covering_loads(first.segments, last.segments, most - least)
        self._amounts = (math.nan, math.nan)
        self._cover(least, most)
        circuit = min(circuits, key=only_consumes)  # Its voltages may be the highest.
        self._narrowing = Narrowing(model, with_ranges(circuit, model.chains, first), _PASSES)

        self._widest_passed = self._narrowing.widest_passed
        self._passed_off_path = self._widest_passed
        if model.arcs:
            without = flow_spans(with_ranges(circuit, model.chains, layouts[0]).pieces)
            self._passed_off_path = _common_spans(self._widest_passed, without)

        junctions = model.chains.junctions
        self._any_voltages = any_voltages(model)
        self._taps = []  # each one's junction, and its squared voltages
        for changer, factors in changers_at_sources(circuit):
            source = circuit.edges["tail"][changer.edge_in(circuit)]
            voltages = (circuit.nodes["v_set"][source] * factors) ** 2
            self._taps.append((junctions.index(source), voltages))

    def _cover(self, low: float, high: float) -> None:
        """Give the segments loads that cover all amounts from `low` to `high`."""
        if (low, high) != self._amounts:
            self._amounts = low, high
            constant, per_amount, per_width = self._loads
            loads = constant + (low - self._least) * per_amount + (high - low) * per_width
            for name, values in zip(_LOAD_FIELDS, loads, strict=True):
                self._segments[name] = values

    def narrow(
        self, allowed: Flags, low: float, high: float, is_off_path: Flags, *, thoroughly: bool
    ) -> Flags | None:
        """Return the states that are possible at some amount from `low` to `high`, or None.

        `is_off_path` flags the pieces that are known to pass none of the addition on.
        """
        passed = None
        if self._has_addition:
            self._cover(low, high)
            passed = np.where(is_off_path[:, None], self._passed_off_path, self._widest_passed)

        def within(states: Flags, positions: list[range]) -> Flags | None:
            possible = self._narrowing.apply(states, self._voltages(positions), passed)
            if possible is not None and thoroughly:
                return self._narrowing.apply_again(possible, _TIMES_AS_LONG_IF_THOROUGH)
            return possible

        positions = [range(len(voltages)) for _, voltages in self._taps]
        possible = within(allowed, positions)
        if possible is None or not _has_position(possible, positions, within):
            return None
        return possible

    def _voltages(self, positions: list[range]) -> FloatRows | None:
        """Give each junction's span of voltage, with any taps within these positions."""
        if not positions:
            return None
        spans = self._any_voltages.copy()
        for (junction, voltages), among in zip(self._taps, positions, strict=True):
            spans[junction] = voltages[[among[0], among[-1]]] * (1 - 1e-12, 1 + 1e-12)
        return spans


def _has_position(
    allowed: Flags, positions: list[range], narrow: Callable[[Flags, list[range]], Flags | None]
) -> bool:
    """Say whether the ranges leave a configuration at some whole position of each tap."""
    if all(len(among) == 1 for among in positions):
        return True
    widest = max(range(len(positions)), key=lambda tap: len(positions[tap]))
    middle = len(positions[widest]) // 2
    for half in (positions[widest][:middle], positions[widest][middle:]):
        fewer = [*positions[:widest], half, *positions[widest + 1 :]]
        possible = narrow(allowed, fewer)
        if possible is not None and _has_position(possible, fewer, narrow):
            return True
    return False


def _covering_loads(first: SegmentTable, last: SegmentTable, width: float) -> ComplexBlocks:
    """Give the `_LOAD_FIELDS` that cover a span of amounts, as [term, field, segment].

    `last` has `width` more of the amount than `first`. The three terms are constant, for each unit
    from the first amount to the span, and for each unit of the span's width.
    """
    load, shunt, unsure = ((last[name] - first[name]) / width for name in _LOAD_FIELDS)
    growths = (load, shunt.conj() * first["v_top"], unsure)
    least_growth = sum(_negative_part(growth) for growth in growths)
    terms = [
        [
            first["load"] + _negative_part(first["unsure_load"]),
            load + _negative_part(unsure),
            least_growth,
        ],
        [first["bus_shunt"], shunt, 0 * shunt],
        [_sizes(first["unsure_load"]), _sizes(unsure), sum(_sizes(growth) for growth in growths)],
    ]
    return np.ascontiguousarray(np.array(terms).transpose(1, 0, 2))


def _sizes(powers: Complexes) -> Complexes:
    """Give |P| + j · |Q|."""
    return abs(powers.real) + 1j * abs(powers.imag)


def _negative_part(powers: Complexes) -> Complexes:
    """Give min(P, 0) + j · min(Q, 0)."""
    return np.minimum(powers.real, 0) + 1j * np.minimum(powers.imag, 0)


def _common_spans(one: ComplexRows, other: ComplexRows) -> ComplexRows:
    """Give what two spans of power have in common, piece by piece."""
    low = one[:, LOW] - _negative_part(one[:, LOW] - other[:, LOW])
    high = one[:, HIGH] + _negative_part(other[:, HIGH] - one[:, HIGH])
    return np.column_stack([low, high])


def _make_limits_alike(circuits: list[Circuit]) -> None:
    """Give some circuits, in place, voltage limits that hold at all loads between theirs."""
    v_min = np.min([circuit.nodes["v_min"] for circuit in circuits], axis=0)
    v_max = np.max([circuit.nodes["v_max"] for circuit in circuits], axis=0)
    highest = np.max([highest_voltages(circuit) for circuit in circuits], axis=0)
    for circuit in circuits:
        circuit.nodes["v_min"] = v_min
        circuit.nodes["v_max"] = np.minimum(v_max, highest)


def _most_currents(first: SegmentTable, last: SegmentTable) -> Floats:
    """Bound each current at all amounts between two, on the stable side of the voltage's nose.

    The bound from the loads is convex in the amount. A branch that drops more than the voltage
    behind it is past the nose, where the equations have a second solution that no grid runs at.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        at_the_nose = np.sqrt(first["far_gain"] * first["v_top"]) / abs(first["z"])
    return np.fmin(np.maximum(first["most_current"], last["most_current"]), at_the_nose)
