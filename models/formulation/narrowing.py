"""Ranges worked out again from the states that a node still allows.

What arrives at a junction is what its other chains draw, and its voltage is one that an allowed
arc can pass on. Each range narrows its neighbours', and a state that no longer fits the limits
is ruled out. Every junction must be fed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Flags, IntegerRows
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.incidence import DominatedChainTable, EndTable, JunctionTable
from hybrid_recon.models.formulation.linearise import WORK, WorkTable
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import PieceTable, SegmentTable
from hybrid_recon.models.formulation.spans import (
    HIGH,
    LOW,
    PART_SPANS,
    PIECE_SPANS,
    PartSpansTable,
    PieceSpansTable,
    greater,
    lesser,
    narrow,
    narrow_power,
    span_piece,
)

_MOST_SWEEPS = 8
_WORTH_A_PASS = 0.8  # A piece is worked out again once a span has shrunk to this share.
_THIN = 1e-6
_PLAY_IN_VOLTAGE, _PLAY_IN_FLOW = 3e-4, 2e-3
_ANY = complex(np.inf, np.inf)


class _Spans(Struct):
    segments: SegmentTable
    pieces: PieceTable
    junctions: JunctionTable
    ends: EndTable
    dominated_chains: DominatedChainTable
    pieces_of_state: IntegerRows
    of_pieces: PieceSpansTable
    of_segments: PartSpansTable
    work: WorkTable


class Narrowing:
    """One thread's ranges. `pieces` is a copy of the model's, with those of the latest node."""

    def __init__(self, model: Model, case: int = 0) -> None:
        chains, layout = model.chains, model.layouts[case]
        self.pieces, self._chain_of_state = layout.pieces.copy(), chains.chain_of_state
        incidence, longest = model.incidence.for_loads(layout), layout.pieces["count"].max()
        self._root = _Spans(
            segments=layout.segments,
            pieces=self.pieces,
            **incidence._asdict(),
            of_pieces=_widest_spans(self.pieces, incidence.junctions, incidence.ends),
            of_segments=np.zeros(longest, PART_SPANS),
            work=np.zeros(longest, WORK),
        )
        # The last entry is for the junctions' own pieces, which have no state.
        self._possible = np.ones(len(chains.states) + 1, dtype=bool)
        backwards = incidence.ends["arc"][
            incidence.ends["is_dominated"] & (incidence.ends["arc"] >= 0)
        ]
        self._possible[self.pieces["state"][backwards]] = False
        self._is_empty = not _narrow(self._root, self._possible)

    def apply(self, allowed: Array) -> Array | None:
        """The allowed states that are still possible, or None if no configuration is."""
        root, possible = self._root, self._possible.copy()
        possible[:-1] &= allowed
        spans = root.replacing(junctions=root.junctions.copy(), of_pieces=root.of_pieces.copy())
        return None if self._is_empty or not _narrow(spans, possible) else possible[:-1]

    def probe(self, allowed: Array, stopped: Callable[[], bool]) -> Array | None:
        """Like `apply`, and rule out each state that leaves no configuration if it is chosen."""
        possible, before = self.apply(allowed), len(allowed) + 1
        while possible is not None and possible.sum() < before:
            before = possible.sum()
            for state in np.flatnonzero(possible).tolist():
                alone = possible & (self._chain_of_state != self._chain_of_state[state])
                alone[state] = True
                possible[state] = stopped() or self.apply(alone) is not None
            possible = self.apply(possible)
        return possible


def _widest_spans(pieces: Array, junctions: Array, ends: Array) -> Array:
    spans = np.zeros(len(pieces), PIECE_SPANS)
    spans["passed"] = np.column_stack([pieces["least_flow"], pieces["most_flow"] * (1 + 1j)])
    spans["used"], spans["widths"] = (-_ANY, _ANY), np.inf
    spans["first_v"] = spans["last_v"] = -np.inf, np.inf
    receivers = np.repeat(junctions["v"], junctions["end"] - junctions["first"], axis=0)
    spans["last_v"][ends["arc"][ends["arc"] >= 0]] = receivers[ends["arc"] >= 0]
    return spans


@kernel
def _narrow(spans: _Spans, allowed: Flags) -> bool:
    count = len(spans.junctions)
    for sweep in range(_MOST_SWEEPS):
        _add_up_dominated(spans, allowed)
        changes = 0
        for step in range(count):  # Flows settle towards the sources, and voltages away from them.
            junction = spans.junctions[step if sweep % 2 else count - 1 - step]
            if not (junction.is_source or _take_voltage(spans, junction, allowed)):
                return False
            for end in spans.ends[junction.first : junction.end]:
                changes += _span_end(spans, junction, end, allowed)
                if not (end.can_hang or _may_feed(spans, end, allowed)):
                    return False
            _pass_flows_up(spans, junction, allowed)
        if sweep and not changes:
            break
    _write_ranges(spans)
    return True


@inner
def _add_up_dominated(spans: _Spans, allowed: Array) -> None:
    """However it is switched, what a junction dominates draws from it all that it uses."""
    for junction in spans.junctions:
        junction.dominated[LOW] = junction.dominated[HIGH] = 0j
    for chain in spans.dominated_chains:
        least, most = _ANY, -_ANY
        for state in range(chain.first, chain.end):
            low = high = 0j
            for side in range(2):
                piece = spans.pieces_of_state[state, side]
                if piece >= 0:
                    low += spans.of_pieces[piece].used[LOW]
                    high += spans.of_pieces[piece].used[HIGH]
            if allowed[state]:
                least, most = lesser(least, low), greater(most, high)
        spans.junctions[chain.dominator].dominated[LOW] += least
        spans.junctions[chain.dominator].dominated[HIGH] += most
    for index in range(len(spans.junctions) - 1, -1, -1):
        junction = spans.junctions[index]
        own = spans.of_pieces[spans.ends[junction.first].first]
        for end in range(2 if junction.dominator >= 0 else 0):
            spans.junctions[junction.dominator].dominated[end] += (
                own.used[end] + junction.dominated[end]
            )


@inner
def _may_feed(spans: _Spans, end: Any, allowed: Array) -> bool:
    return end.arc >= 0 and allowed[spans.pieces[end.arc].state]


@inner
def _take_voltage(spans: _Spans, junction: Any, allowed: Array) -> bool:
    """From the arcs that may feed it. If only one may, its chain can do nothing else."""
    low, high, feeders, only = np.inf, -np.inf, 0, as_int(0)
    for index in range(junction.first, junction.end):
        if _may_feed(spans, spans.ends[index], allowed):
            arriving = spans.of_pieces[spans.ends[index].arc].last_v
            low, high = min(low, arriving[LOW]), max(high, arriving[HIGH])
            feeders, only = feeders + 1, index
    if feeders == 1:
        for piece in range(spans.ends[only].first, spans.ends[only].end):
            allowed[spans.pieces[piece].state] = False
    return feeders > 0 and narrow(junction.v, low, high)


@inner
def _span_end(spans: _Spans, junction: Any, end: Any, allowed: Array) -> int:
    """Find what can be drawn at an end. Returns how many pieces were worked out again."""
    end.can_hang, changes = False, 0
    end.drawn[LOW], end.drawn[HIGH] = _ANY, -_ANY
    for number in range(end.first, end.end):
        piece, own = spans.pieces[number], spans.of_pieces[number]
        if allowed[piece.state] and _has_shrunk(own, junction.v):
            changes += 1
            fits = span_piece(spans.segments, piece, junction.v, own, spans.work, spans.of_segments)
            allowed[piece.state] = fits
        if allowed[piece.state]:
            end.can_hang = True
            end.drawn[LOW] = lesser(end.drawn[LOW], own.used[LOW] + own.passed[LOW])
            end.drawn[HIGH] = greater(end.drawn[HIGH], own.used[HIGH] + own.passed[HIGH])
    return changes


@inner
def _has_shrunk(own: Any, v: Array) -> bool:
    passed = own.passed[HIGH] - own.passed[LOW]
    now, shrunk = (v[HIGH] - v[LOW], passed.real, passed.imag), False
    for index in range(3):
        shrunk |= now[index] < _WORTH_A_PASS * own.widths[index] - _THIN
    for index in range(3 if shrunk else 0):
        own.widths[index] = now[index]
    return shrunk


@inner
def _pass_flows_up(spans: _Spans, junction: Any, allowed: Array) -> None:
    """An arc that feeds the junction delivers what hangs on all its other ends."""
    ends, low, high = spans.ends[junction.first : junction.end], 0j, 0j
    for end in ends:
        if end.is_dominated:
            low, high = low + end.drawn[LOW], high + end.drawn[HIGH]
    dominated = greater(low, junction.dominated[LOW]), lesser(high, junction.dominated[HIGH])
    for index in range(len(ends)):
        if not _may_feed(spans, ends[index], allowed):
            continue
        low, high = dominated
        for other in range(len(ends)):
            if other != index and not ends[other].is_dominated:
                low, high = low + ends[other].drawn[LOW], high + ends[other].drawn[HIGH]
        arc = ends[index].arc
        # If nothing can hang on some other end, its chain must feed the junction.
        fits = low.real < np.inf and narrow_power(spans.of_pieces[arc].passed, low, high)
        allowed[spans.pieces[arc].state] = fits


@inner
def _write_ranges(spans: _Spans) -> None:
    """With some play, or the small errors of the search for prices could leave it no solution."""
    for junction in spans.junctions:
        play = 0.0 if junction.is_source else _PLAY_IN_VOLTAGE
        for end in spans.ends[junction.first : junction.end]:
            for number in range(end.first, end.end):
                piece, own = spans.pieces[number], spans.of_pieces[number]
                piece.bottom = max(junction.v[LOW], own.first_v[LOW]) - play
                piece.top = max(min(junction.v[HIGH], own.first_v[HIGH]) + play, piece.bottom)
                passed = own.passed
                piece.least_flow = passed[LOW] - _PLAY_IN_FLOW * abs(passed[LOW]) * (1 + 1j)
                piece.most_flow = abs(greater(-passed[LOW], passed[HIGH]))
