"""The order in which to operate the switches, with every state on the way checked."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.balanced.measure import measure
from hybrid_recon.engine.balanced.one_loop import solve_one_loop
from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.forest import find_loop, loop_buffer, rehang
from hybrid_recon.engine.graph.topology import Survey, can_close, loop_of, survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.results.flow import Flow, highest_loading_percent, lowest_voltage
from hybrid_recon.results.plan import Step
from hybrid_recon.results.result import detail_of

_SPARE_CHECKS = 300  # for backtracking, beyond the steps themselves
_SLACK = 1 + 1e-6
_LEAST_SHIFT_DEG = 0.01


class _Move(NamedTuple):
    edge: int
    bits: int  # of the edge's switches that change


@dataclass(frozen=True, eq=False)
class _Stage:
    bits: Array  # by edge: the ends at which the owner's switches are open
    found: Survey
    violation: float
    steps: tuple[Step, ...]  # of the move that led here: several, if switches move together


def switching_steps(
    circuit: Circuit,
    target: Array,
    max_transit_kw: float = math.inf,
    deadline: float = math.inf,
    start: Array | None = None,
) -> tuple[tuple[Step, ...], list[str]]:
    """The steps from `start`, or the present state, to the target, and warnings about them."""
    start = circuit.present if start is None else start
    if (start == target).all():
        return (), []
    planner = _Planner(circuit, start, target, max_transit_kw, deadline)
    first = planner.first
    path = planner.search(first.violation) or planner.search(math.inf) or [first]
    unchecked: list[Step] = []
    if (path[-1].bits != planner.target).any():  # The time ran out.
        while path and not planner.is_radial(path[-1]):
            path.pop()
        if not path:
            return (), ["the time limit left no time to order the switching steps"]
        unchecked = list(planner.exchanges(path[-1]))
    steps = (*(step for stage in path for step in stage.steps), *unchecked)
    broken = [number for number, step in enumerate(steps, 1) if step.within_limits is False]
    warnings = []
    if unchecked:
        warnings.append(f"the time limit left no time to check the last {len(unchecked)} steps")
    if broken and first.violation and max(s.violation for s in path) <= first.violation * _SLACK:
        warnings.append(
            f"the present state breaks limits, and {len(broken)} of the {len(steps)} switching "
            "steps still do, though none is worse"
        )
    elif broken:
        warnings.append(
            f"no switching order was found that keeps the limits: step {broken[0]} breaks them"
        )
    return steps, warnings


def step_with(step: Step, reading: Reading | None, violation: float) -> Step:
    """The step, with the figures of the power flow after it."""
    if reading is None:
        return replace(step, within_limits=False)
    return replace(
        step,
        within_limits=not violation,
        loss_kw=reading.loss_kw,
        v_min_pu=lowest_voltage(reading),
        max_loading_percent=highest_loading_percent(reading),
    )


def phase_shift_warnings(before: Flow, after: Flow) -> list[str]:
    """Closing a tie between areas of different phase shift drives a large circulating current."""
    old, new = detail_of(before), detail_of(after)
    old_node, new_node = old.circuit.node_of_bus, new.circuit.node_of_bus
    turned = _degrees_apart(new.survey.angle[new_node] - old.survey.angle[old_node])
    live = old.survey.fed[old_node] & new.survey.fed[new_node]
    moved = np.flatnonzero(live & (turned > _LEAST_SHIFT_DEG))
    if not len(moved):
        return []
    buses = listed(new.circuit.network.buses[index].id for index in moved)
    return [
        f"bus {buses} moves to an area whose phase shift differs by up to "
        f"{turned[moved].max():.1f}°, so the steps open first and interrupt its supply; "
        "lock the tie to avoid that"
    ]


def _degrees_apart(radians: Array) -> Array:
    return np.degrees(abs(np.angle(np.exp(1j * radians))))


class _Planner:
    def __init__(
        self, circuit: Circuit, start: Array, target: Array, max_transit_kw: float, deadline: float
    ) -> None:
        self.circuit, self.max_transit_kw, self.deadline = circuit, max_transit_kw, deadline
        self.forced = circuit.forced_open[circuit.branch_of_edge]
        self.target, self.needed = circuit.switch_bits(target), survey(circuit, target).fed
        self.has_shifts = bool(circuit.edges["shift"].any() or circuit.nodes["angle"].any())
        bits = circuit.switch_bits(start)
        changing = np.flatnonzero(bits != self.target).tolist()
        self.switches = {edge: circuit.switches(edge) for edge in changing}
        self.first = self._stage(bits, self._survey(bits), ())

    def search(self, most_violation: float) -> list[_Stage] | None:
        """Depth first, through states that violate no more than this, while time lasts."""
        path, options = [self.first], [self._moves(self.first)]
        seen, spare = set(), _SPARE_CHECKS + 3 * len(self.switches)
        while path and (path[-1].bits != self.target).any():
            if time.perf_counter() > self.deadline:
                break
            if not spare:
                return None
            move, last = next(options[-1], None), path[-1]
            if move is None:
                del path[-1], options[-1]
                continue
            bits = last.bits.copy()
            bits[move.edge] ^= move.bits
            found = self._survey(bits)
            if (key := hash(bits.tobytes())) in seen or not self._is_safe(last, move, found):
                continue
            seen.add(key)
            steps = self._steps(move, bool(bits[move.edge] & move.bits), len(found.extra) > 0)
            stage, spare = self._stage(bits, found, steps), spare - 1
            if stage.violation <= most_violation * _SLACK:
                path.append(stage)
                options.append(self._moves(stage))
        return path or None

    def is_radial(self, stage: _Stage) -> bool:
        return not len(stage.found.extra) and bool((stage.found.fed == self.needed).all())

    def _survey(self, bits: Array) -> Survey:
        return survey(self.circuit, bits | self.forced)

    def _moves(self, stage: _Stage) -> Iterator[_Move]:
        """Every move that is left, the usual ones first: shed, break a loop, close."""
        closing, opening = stage.bits & ~self.target, self.target & ~stage.bits
        # An edge that must never close, as at a fault, opens at one end before the other closes.
        closing[~can_close(self.circuit) & (opening != 0)] = 0
        openings, closings, found = opening.nonzero()[0], closing.nonzero()[0], stage.found
        is_free = self._harmless(stage)[openings] & (closing[openings] == 0)
        yield from self._moves_of(openings[is_free], opening)
        if len(found.extra):
            is_on_loop = np.zeros(len(opening), dtype=bool)
            for extra in found.extra[:3]:
                is_on_loop[loop_of(self.circuit, found, extra)] = True
            yield from self._moves_of(openings[is_on_loop[openings]], opening)
        tail, head = self.circuit.edges["tail"][closings], self.circuit.edges["head"][closings]
        feeds = found.fed[tail] != found.fed[head]
        yield from self._moves_of(closings[feeds], closing)
        yield from self._moves_of(closings[~feeds], closing)
        yield from self._moves_of(openings, opening)

    def _moves_of(self, edges: Array, pending: Array) -> Iterator[_Move]:
        for edge in edges.tolist():
            own = dict.fromkeys(bits for _, bits in self.switches[edge] if pending[edge] & bits)
            yield from (_Move(edge, bits) for bits in own)

    def _harmless(self, stage: _Stage) -> Array:
        """The edges that are open already, dead, or feed only what the target leaves unfed."""
        edges, found = self.circuit.edges, stage.found
        harmless = (stage.bits | self.forced != 0) | ~found.fed[edges["tail"]]
        if (found.fed & ~self.needed).any() and not len(found.extra):
            needed = self.needed.copy()
            for node in found.order[::-1]:
                if (edge := found.up[node]) >= 0:
                    harmless[edge] = not needed[node]
                    needed[edges["tail"][edge] + edges["head"][edge] - node] |= needed[node]
        return harmless

    def _is_safe(self, last: _Stage, move: _Move, found: Survey) -> bool:
        """No loop is closed across a phase shift, and only to avoid that is a supply cut off."""
        closes = last.bits[move.edge] & move.bits
        if closes:
            before = self._across_shifts(last.found, last.found.extra)
            return len(self._across_shifts(found, found.extra)) <= len(before)
        darkened = last.found.fed & ~found.fed
        if not (darkened & self.needed).any():
            return True
        ties = np.flatnonzero((last.bits != 0) & (self.target | self.forced == 0))
        shifted = self.circuit.edges[self._across_shifts(last.found, ties)]
        return bool((darkened[shifted["tail"]] | darkened[shifted["head"]]).any())

    def _across_shifts(self, found: Survey, ties: Array) -> Array:
        """Those of the ties whose two live ends are out of phase."""
        if not self.has_shifts:
            return ties[:0]
        own = self.circuit.edges[ties]
        tail, head = own["tail"], own["head"]
        apart = _degrees_apart(found.angle[tail] - own["shift"] - found.angle[head])
        return ties[found.fed[tail] & found.fed[head] & (apart > _LEAST_SHIFT_DEG)]

    def _steps(self, move: _Move, opens: bool, meshed: bool) -> tuple[Step, ...]:
        return tuple(
            Step("open" if opens else "close", name, meshed, name=self.circuit.index.name_of(name))
            for name, bits in self.switches[move.edge]
            if bits & move.bits
        )

    def _stage(self, bits: Array, found: Survey, steps: tuple[Step, ...]) -> _Stage:
        reading = self._read(bits | self.forced, found)
        violation = reading.violation(self.max_transit_kw) if reading else math.inf
        steps = tuple(step_with(step, reading, violation) for step in steps)
        return _Stage(bits, found, violation, steps)

    def _read(self, state: Array, found: Survey) -> Reading | None:
        circuit = self.circuit
        if not circuit.is_three_phase and (solution := solve_one_loop(circuit, state, found)):
            return measure(circuit, solution)
        return self._evaluator.read(state, found)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(Study(self.circuit), cache_size=1)

    def exchanges(self, stage: _Stage) -> Iterator[Step]:
        """From a radial stage to the target in any order that stays radial, with no power flow."""
        bits, up, target = stage.bits.copy(), stage.found.up, self.target
        edges, loop = self.circuit.edges, loop_buffer(len(self.circuit.nodes))
        for tie in np.flatnonzero((bits | self.forced != 0) & (bits != target)).tolist():
            opened, opens_first = tie, True
            if not target[tie] | self.forced[tie]:
                size, middle = find_loop(edges, up, tie, loop)
                position = int(np.argmax(target[loop[:size]] != 0))
                opened = int(loop[position])
                opens_first = self.has_shifts and bool(
                    len(self._across_shifts(self._survey(bits), np.array([tie])))
                )
                rehang(edges, up, tie, opened, position < middle)
            closing = self._steps(_Move(tie, bits[tie] & ~target[tie]), False, False)
            opening = self._steps(_Move(opened, target[opened] & ~bits[opened]), True, False)
            bits[[tie, opened]] = target[[tie, opened]]
            if opens_first:
                yield from (*opening, *closing)
            else:
                yield from (*closing[:-1], replace(closing[-1], meshed=True), *opening)
