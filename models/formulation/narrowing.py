"""Ranges worked out again from the states that a node still allows.

What arrives at a junction is what its other chains draw, and its voltage is one that an allowed
arc can pass on. Each range narrows its neighbours', and a state that no longer fits the limits
is ruled out. Every junction must be fed.
"""

from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.jit import Array, as_int, inner, kernel
from hybrid_recon.engine.layout import record
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.formulation.linearise import WORK
from hybrid_recon.models.formulation.pieces import Pieces
from hybrid_recon.models.formulation.spans import (
    HIGH,
    LOW,
    PART_SPANS,
    PIECE_SPANS,
    SPAN,
    narrow,
    span_piece,
)

_JUNCTION = record(first="i8", end="i8", is_source="?", v=SPAN)
# The end of a chain at a junction, or the junction's own piece.
_END = record(
    first="i8",  # the pieces that may hang here
    end="i8",
    arc="i8",  # the piece that may feed the junction through it instead, or -1
    can_hang="?",
    drawn_p=SPAN,  # by any of the allowed pieces
    drawn_q=SPAN,
)

_MOST_SWEEPS = 8
_WORTH_A_PASS = 0.8  # A piece is worked out again once a span has shrunk to this share.
_THIN = 1e-6


class _Spans(NamedTuple):
    parts: Array
    pieces: Array
    ends: Array
    junctions: Array  # those near the sources first
    of_pieces: Array
    of_parts: Array
    work: Array


class Narrowing:
    """One thread's ranges. `pieces` is a copy of the model's, with those of the latest node."""

    def __init__(self, chains: Chains, layout: Pieces) -> None:
        self.pieces = layout.pieces.copy()
        arriving = _arriving_arcs(chains, layout)
        junctions, ends = _junctions_and_ends(chains, layout, arriving)
        longest = layout.pieces["count"].max()
        self._root = _Spans(
            parts=layout.parts,
            pieces=self.pieces,
            ends=ends,
            junctions=junctions,
            of_pieces=_widest_spans(layout, arriving),
            of_parts=np.zeros(longest, PART_SPANS),
            work=np.zeros(longest, WORK),
        )
        self._possible = np.ones(len(chains.states) + 1, dtype=bool)
        self._possible &= _narrow(self._root, self._possible)

    def apply(self, allowed: Array) -> Array | None:
        """The allowed states that are still possible, or None if no configuration is."""
        root, possible = self._root, self._possible.copy()
        possible[:-1] &= allowed
        spans = root._replace(junctions=root.junctions.copy(), of_pieces=root.of_pieces.copy())
        return possible[:-1] if _narrow(spans, possible) else None


def _arriving_arcs(chains: Chains, layout: Pieces) -> dict[tuple[int, int], tuple[int, int]]:
    """By (chain, the side at which it arrives): the piece, and the junction's own piece."""
    own = {junction: piece for piece, junction in enumerate(chains.junctions)}
    arcs = {}
    for group in layout.groups:
        if group.arc is not None:
            receiver = own[chains.arc_ends(group.arc)[1]]
            arcs[chains.states[group.arc].chain, 1 - group.side] = group.pieces[0], receiver
    return arcs


def _widest_spans(layout: Pieces, arriving: dict[tuple[int, int], tuple[int, int]]) -> Array:
    pieces, spans = layout.pieces, np.zeros(len(layout.pieces), PIECE_SPANS)
    spans["drawn_p"] = spans["drawn_q"] = spans["last_v"] = -np.inf, np.inf
    spans["widths"] = np.inf
    spans["passed_p"] = np.column_stack([pieces["least_flow"].real, pieces["most_flow"]])
    spans["passed_q"] = np.column_stack([pieces["least_flow"].imag, pieces["most_flow"]])
    for arc, own in arriving.values():
        spans["last_v"][arc] = pieces["bottom"][own], pieces["top"][own]
    return spans


def _junctions_and_ends(
    chains: Chains, layout: Pieces, arriving: dict[tuple[int, int], tuple[int, int]]
) -> tuple[Array, Array]:
    hanging: dict[tuple[int, int], list[int]] = {}
    for group in layout.groups[len(chains.junctions) :]:
        chain = chains.states[layout.pieces["state"][group.pieces[0]]].chain
        hanging.setdefault((chain, group.side), []).extend(group.pieces)
    ends_at = {node: [(own, own + 1, -1)] for own, node in enumerate(chains.junctions)}
    for key in sorted(hanging.keys() | arriving.keys()):
        pieces = hanging.get(key, [0])
        arc = arriving[key][0] if key in arriving else -1
        end = (pieces[0], pieces[0] + len(hanging.get(key, [])), arc)
        ends_at[chains.chains[key[0]].end(key[1])].append(end)

    circuit, found = chains.circuit, survey(chains.circuit, chains.closed)
    distance = dict(zip(found.order.tolist(), range(len(found.order)), strict=True))
    junctions, ends = [], []
    for node in sorted(ends_at, key=lambda node: distance.get(node, -1)):
        own, first = layout.pieces[ends_at[node][0][0]], len(ends)
        ends += [(*end, False, (0, 0), (0, 0)) for end in ends_at[node]]
        junctions.append((first, len(ends), circuit.nodes["is_source"][node], (own["bottom"], own["top"])))
    return np.array(junctions, _JUNCTION), np.array(ends, _END)


@kernel
def _narrow(spans: _Spans, allowed: Array) -> bool:
    """`allowed` has a last entry for the junctions' own pieces, which have no state."""
    count = len(spans.junctions)
    for sweep in range(_MOST_SWEEPS):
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
    end.drawn_p[LOW] = end.drawn_q[LOW] = np.inf
    end.drawn_p[HIGH] = end.drawn_q[HIGH] = -np.inf
    for number in range(end.first, end.end):
        piece, own = spans.pieces[number], spans.of_pieces[number]
        if allowed[piece.state] and _has_shrunk(own, junction.v):
            changes += 1
            fits = span_piece(spans.parts, piece, junction.v, own, spans.work, spans.of_parts)
            allowed[piece.state] = fits
        if allowed[piece.state]:
            end.can_hang = True
            _widen(end.drawn_p, own.drawn_p)
            _widen(end.drawn_q, own.drawn_q)
    return changes


@inner
def _widen(span: Array, other: Array) -> None:
    span[LOW], span[HIGH] = min(span[LOW], other[LOW]), max(span[HIGH], other[HIGH])


@inner
def _has_shrunk(own: Any, v: Array) -> bool:
    now = (v[HIGH] - v[LOW], own.passed_p[HIGH] - own.passed_p[LOW], own.passed_q[HIGH] - own.passed_q[LOW])
    shrunk = False
    for index in range(3):
        shrunk |= now[index] < _WORTH_A_PASS * own.widths[index] - _THIN
    for index in range(3 if shrunk else 0):
        own.widths[index] = now[index]
    return shrunk


@inner
def _pass_flows_up(spans: _Spans, junction: Any, allowed: Array) -> None:
    """An arc that feeds the junction delivers what hangs on all its other ends."""
    for index in range(junction.first, junction.end):
        if not _may_feed(spans, spans.ends[index], allowed):
            continue
        low = high = 0j
        for other in range(junction.first, junction.end):
            if other != index:
                low += complex(spans.ends[other].drawn_p[LOW], spans.ends[other].drawn_q[LOW])
                high += complex(spans.ends[other].drawn_p[HIGH], spans.ends[other].drawn_q[HIGH])
        arc = spans.ends[index].arc
        own = spans.of_pieces[arc]
        allowed[spans.pieces[arc].state] = (
            low.real < np.inf  # Otherwise another chain must feed it.
            and narrow(own.passed_p, low.real, high.real)
            and narrow(own.passed_q, low.imag, high.imag)
        )


@inner
def _write_ranges(spans: _Spans) -> None:
    for junction in spans.junctions:
        for end in spans.ends[junction.first : junction.end]:
            for number in range(end.first, end.end):
                piece, own = spans.pieces[number], spans.of_pieces[number]
                piece.bottom, piece.top = junction.v[LOW], junction.v[HIGH]
                piece.least_flow = complex(own.passed_p[LOW], own.passed_q[LOW])
