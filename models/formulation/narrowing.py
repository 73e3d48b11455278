"""Ranges worked out again from the states that a node of the search tree still allows.

What arrives at a junction is what its other chains draw, and its voltage is one that an allowed
arc can pass on. Each range narrows its neighbours', and a state that no longer fits the limits
is ruled out. Every junction must be fed. See "Ranges at a node" in docs/bound.md.

A *span* is a range as the pair (LOW, HIGH). An *end* is a place at a junction where one piece
hangs, or through which an *arc* feeds the junction instead. A junction *dominates* what no source
can reach but through it. In compiled code, `allowed` has a flag for each state, and a last one
that the junctions' own pieces read, since their state is -1.
"""

from collections.abc import Callable

import numpy as np

from hybrid_recon.engine.native.arrays import ComplexRows, Flags, FloatRows, Floats, IntegerRows
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.incidence import (
    DominatedChainTable,
    EndRecord,
    EndTable,
    JunctionRecord,
    JunctionTable,
)
from hybrid_recon.models.formulation.linearise import WORK, WorkTable
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import Pieces, PieceTable, SegmentTable
from hybrid_recon.models.formulation.spans import (
    HIGH,
    LOW,
    PIECE_SPANS,
    SEGMENT_SPANS,
    PieceSpansRecord,
    PieceSpansTable,
    SegmentSpansTable,
    greater,
    lesser,
    narrow,
    narrow_power,
    span_piece,
)

_MOST_SWEEPS = 8
# A piece is worked out again once a span has shrunk to this share of its width, and by this much.
_WORTH_A_PASS = 0.8
_LEAST_SHRINKING = 1e-6
_PLAY_IN_VOLTAGE = 3e-4
_PLAY_IN_FLOW = 2e-3  # as a share of it
_INFINITE_POWER = complex(np.inf, np.inf)


class _Spans(Struct):
    """One load case's pieces and junctions, with their spans."""

    segments: SegmentTable
    pieces: PieceTable
    junctions: JunctionTable
    ends: EndTable
    dominated_chains: DominatedChainTable
    pieces_of_state: IntegerRows
    of_pieces: PieceSpansTable
    of_segments: SegmentSpansTable  # working memory for one piece
    work: WorkTable
    passes: int  # through a piece, each time that it is worked out


class Narrowing:
    """One thread's ranges for one load case.

    `pieces` is a copy of the model's, and has the ranges of the latest states that were applied.
    """

    def __init__(self, model: Model, layout: Pieces | None = None, passes: int = 2) -> None:
        layout = layout or model.layout
        incidence = model.incidence.for_loads(layout)
        longest = layout.pieces["count"].max()
        self.pieces = layout.pieces.copy()
        self._chain_of_state = model.chains.chain_of_state
        self._spans = _Spans(
            segments=layout.segments,
            pieces=self.pieces,
            **incidence._asdict(),
            of_pieces=_widest_spans(self.pieces, incidence.junctions, incidence.ends),
            of_segments=np.zeros(longest, SEGMENT_SPANS),
            work=np.zeros(longest, WORK),
            passes=passes,
        )
        # A junction's own piece has the junction's index in the chains.
        self._junction_indices = incidence.ends["first"][incidence.junctions["first"]]
        self._possible = np.ones(len(model.chains.states) + 1, dtype=bool)
        # No chain can feed the junction that dominates it.
        ends = incidence.ends
        backward_arcs = ends["arc"][ends["is_dominated"] & (ends["arc"] >= 0)]
        self._possible[self.pieces["state"][backward_arcs]] = False
        self._is_empty = not _narrow(self._spans, self._possible)
        # Each use starts from these spans. As bytes they are copied far faster than as records.
        tables = (self._spans.junctions.view(np.uint8), self._spans.of_pieces.view(np.uint8))
        self._copies = [(table, table.copy()) for table in tables]

    def apply(
        self, allowed: Flags, voltages: FloatRows | None = None, passed: ComplexRows | None = None
    ) -> Flags | None:
        """Return the allowed states that are still possible, or None if no configuration is.

        `voltages` has a span for each junction, if anything is known of that from elsewhere.
        `passed` has a span of what each piece passes on. With it, the layout's segments may have
        been given new loads, within the ranges of their first.
        """
        if self._is_empty:
            return None
        possible = self._possible.copy()
        possible[:-1] &= allowed
        spans = self._spans
        for working_bytes, root_bytes in self._copies:
            working_bytes[:] = root_bytes
        if passed is not None:
            spans.of_pieces["passed"] = passed
            spans.of_pieces["widths"] = np.inf  # So every piece is worked out again.
        if voltages is not None:
            low, high = spans.junctions["v"].T
            np.maximum(low, voltages[self._junction_indices, LOW], out=low)
            np.minimum(high, voltages[self._junction_indices, HIGH], out=high)
            if (high < low).any():
                return None
        return possible[:-1] if _narrow(spans, possible) else None

    def apply_again(self, possible: Flags, times: int) -> Flags | None:
        """Go on from the spans that `apply` has just left, with that many times the effort."""
        spans = self._spans.replacing(passes=times * self._spans.passes)
        with_own_pieces = np.append(possible, True)
        for _ in range(times):
            spans.of_pieces["widths"] = np.inf
            if not _narrow(spans, with_own_pieces):
                return None
        return with_own_pieces[:-1]

    @property
    def widest_passed(self) -> ComplexRows:
        """The span of what each piece passes on, whichever states are allowed."""
        _, of_pieces = self._copies[1]
        return of_pieces.view(PIECE_SPANS)["passed"]

    def probe(
        self, allowed: Flags, voltages: FloatRows | None, stopped: Callable[[], bool]
    ) -> Flags | None:
        """Do as `apply`, and rule out each state that leaves no configuration if it is chosen.

        That is repeated until it rules nothing more out, or `stopped` says so.
        """
        possible = self.apply(allowed, voltages)
        count_before = len(allowed) + 1
        while possible is not None and possible.sum() < count_before:
            count_before = possible.sum()
            for state in np.flatnonzero(possible).tolist():
                if stopped():
                    break
                if_chosen = possible & (self._chain_of_state != self._chain_of_state[state])
                if_chosen[state] = True
                possible[state] = self.apply(if_chosen, voltages) is not None
            possible = self.apply(possible, voltages)
        return possible


def any_voltages(model: Model) -> FloatRows:
    """Give each junction a span of squared voltage that rules nothing out."""
    return np.tile([0.0, np.inf], (len(model.chains.junctions), 1))


def flow_spans(pieces: PieceTable) -> ComplexRows:
    """Give each piece's range of flows as a span."""
    return np.column_stack([pieces["least_flow"], pieces["most_flow"] * (1 + 1j)])


def _widest_spans(pieces: PieceTable, junctions: JunctionTable, ends: EndTable) -> PieceSpansTable:
    """Make each piece's first spans, which know only its flow's range and its receiver's."""
    spans = np.zeros(len(pieces), PIECE_SPANS)
    spans["passed"] = flow_spans(pieces)
    spans["used"] = -_INFINITE_POWER, _INFINITE_POWER
    spans["widths"] = np.inf
    spans["first_v"] = spans["last_v"] = -np.inf, np.inf
    v_by_end = np.repeat(junctions["v"], junctions["end"] - junctions["first"], axis=0)
    has_arc = ends["arc"] >= 0
    spans["last_v"][ends["arc"][has_arc]] = v_by_end[has_arc]
    return spans


@kernel
def _narrow(spans: _Spans, allowed: Flags) -> bool:
    """Narrow all spans and rule states out, sweep by sweep. False if no configuration is left."""
    count = len(spans.junctions)
    for sweep in range(_MOST_SWEEPS):
        _add_up_dominated(spans, allowed)
        # Flows settle towards the sources and voltages away from them, so the sweeps alternate.
        is_outwards = sweep % 2 == 1
        changes = 0
        for step in range(count):
            junction = spans.junctions[step if is_outwards else count - 1 - step]
            if not (junction.is_source or _narrow_voltage(spans, junction, allowed)):
                return False
            for end in spans.ends[junction.first : junction.end]:
                changes += _span_end(spans, junction, end, allowed)
                if not (end.can_hang or _may_feed(spans, end, allowed)):
                    return False
            _narrow_arriving_flows(spans, junction, allowed)
        if sweep > 0 and changes == 0:
            break
    _write_ranges(spans)
    return True


@inner
def _add_up_dominated(spans: _Spans, allowed: Flags) -> None:
    """Work out each junction's span `dominated`, of the power used by all that it dominates.

    However those chains are switched, they draw just that from the junction.
    """
    for junction in spans.junctions:
        junction.dominated[LOW] = junction.dominated[HIGH] = 0j
    # A chain uses what its one or two pieces do, in any allowed state.
    for chain in spans.dominated_chains:
        least = _INFINITE_POWER
        most = -_INFINITE_POWER
        for state in range(chain.first, chain.end):
            low = high = 0j
            for side in range(2):
                piece = spans.pieces_of_state[state, side]
                if piece >= 0:
                    low += spans.of_pieces[piece].used[LOW]
                    high += spans.of_pieces[piece].used[HIGH]
            if allowed[state]:
                least = lesser(least, low)
                most = greater(most, high)
        spans.junctions[chain.dominator].dominated[LOW] += least
        spans.junctions[chain.dominator].dominated[HIGH] += most
    # Towards the sources, each junction hands its own piece and its total to its dominator.
    for index in range(len(spans.junctions) - 1, -1, -1):
        junction = spans.junctions[index]
        if junction.dominator >= 0:
            used = spans.of_pieces[spans.ends[junction.first].first].used
            dominator = spans.junctions[junction.dominator]
            dominator.dominated[LOW] += used[LOW] + junction.dominated[LOW]
            dominator.dominated[HIGH] += used[HIGH] + junction.dominated[HIGH]


@inner
def _may_feed(spans: _Spans, end: EndRecord, allowed: Flags) -> bool:
    """Say whether an allowed arc can feed the junction through this end."""
    return end.arc >= 0 and allowed[spans.pieces[end.arc].state]


@inner
def _narrow_voltage(spans: _Spans, junction: JunctionRecord, allowed: Flags) -> bool:
    """Narrow a junction's voltage to what the arcs that may feed it pass on. False if none fits.

    If only one arc may feed it, all other states of that chain are ruled out.
    """
    low = np.inf
    high = -np.inf
    arc_count = 0
    feeding_end = as_int(0)
    for index in range(junction.first, junction.end):
        if _may_feed(spans, spans.ends[index], allowed):
            arriving = spans.of_pieces[spans.ends[index].arc].last_v
            low = min(low, arriving[LOW])
            high = max(high, arriving[HIGH])
            arc_count += 1
            feeding_end = index
    if arc_count == 1:
        for piece in range(spans.ends[feeding_end].first, spans.ends[feeding_end].end):
            allowed[spans.pieces[piece].state] = False
    return arc_count > 0 and narrow(junction.v, low, high)


@inner
def _span_end(spans: _Spans, junction: JunctionRecord, end: EndRecord, allowed: Flags) -> int:
    """Find what the pieces at an end can draw, and rule out those that break a limit.

    Returns how many pieces were worked out again.
    """
    end.can_hang = False
    end.drawn[LOW] = _INFINITE_POWER
    end.drawn[HIGH] = -_INFINITE_POWER
    changes = 0
    for number in range(end.first, end.end):
        piece = spans.pieces[number]
        of_piece = spans.of_pieces[number]
        if allowed[piece.state] and _note_shrinking(of_piece, junction.v):
            changes += 1
            allowed[piece.state] = span_piece(
                spans.segments,
                piece,
                junction.v,
                of_piece,
                spans.work,
                spans.of_segments,
                spans.passes,
            )
        if allowed[piece.state]:
            end.can_hang = True
            end.drawn[LOW] = lesser(end.drawn[LOW], of_piece.used[LOW] + of_piece.passed[LOW])
            end.drawn[HIGH] = greater(end.drawn[HIGH], of_piece.used[HIGH] + of_piece.passed[HIGH])
    return changes


@inner
def _note_shrinking(of_piece: PieceSpansRecord, junction_v: Floats) -> bool:
    """Say whether a piece's inputs have shrunk enough to work it out again, and if so note them."""
    flow_width = of_piece.passed[HIGH] - of_piece.passed[LOW]
    widths = (junction_v[HIGH] - junction_v[LOW], flow_width.real, flow_width.imag)
    has_shrunk = False
    for index in range(3):
        if widths[index] < _WORTH_A_PASS * of_piece.widths[index] - _LEAST_SHRINKING:
            has_shrunk = True
    if has_shrunk:
        for index in range(3):
            of_piece.widths[index] = widths[index]
    return has_shrunk


@inner
def _narrow_arriving_flows(spans: _Spans, junction: JunctionRecord, allowed: Flags) -> None:
    """Narrow the flow of each arc into a junction to what hangs on all its other ends."""
    ends = spans.ends[junction.first : junction.end]
    # What the dominated chains draw is known in two ways, and both hold.
    low = high = 0j
    for end in ends:
        if end.is_dominated:
            low += end.drawn[LOW]
            high += end.drawn[HIGH]
    dominated_low = greater(low, junction.dominated[LOW])
    dominated_high = lesser(high, junction.dominated[HIGH])
    for index in range(len(ends)):
        if not _may_feed(spans, ends[index], allowed):
            continue
        low = dominated_low
        high = dominated_high
        for other in range(len(ends)):
            if other != index and not ends[other].is_dominated:
                low += ends[other].drawn[LOW]
                high += ends[other].drawn[HIGH]
        arc = ends[index].arc
        # If nothing can hang on some other end, `low` is infinite: that chain must feed instead.
        fits = low.real < np.inf and narrow_power(spans.of_pieces[arc].passed, low, high)
        allowed[spans.pieces[arc].state] = fits


@inner
def _write_ranges(spans: _Spans) -> None:
    """Write the spans into the pieces' ranges of voltage and flow.

    They get some play, or the small errors of the search for prices could leave it no solution.
    """
    for junction in spans.junctions:
        play = 0.0 if junction.is_source else _PLAY_IN_VOLTAGE
        for end in spans.ends[junction.first : junction.end]:
            for number in range(end.first, end.end):
                piece = spans.pieces[number]
                first_v = spans.of_pieces[number].first_v
                passed = spans.of_pieces[number].passed
                piece.bottom = max(junction.v[LOW], first_v[LOW]) - play
                piece.top = max(min(junction.v[HIGH], first_v[HIGH]) + play, piece.bottom)
                piece.least_flow = passed[LOW] - _PLAY_IN_FLOW * abs(passed[LOW]) * (1 + 1j)
                piece.most_flow = abs(greater(-passed[LOW], passed[HIGH]))
                for side in range(2):
                    piece.last_power[side] = spans.of_pieces[number].last_power[side]
                    piece.last_v[side] = spans.of_pieces[number].last_v[side]
