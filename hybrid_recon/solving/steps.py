"""The order in which to operate the switches, with every state on the way checked."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hybrid_recon.engine.balanced.newton import newton
from hybrid_recon.engine.balanced.solution import Solution, measure
from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.forest import find_loop, loop_buffer, rehang
from hybrid_recon.engine.graph.topology import Survey, loop_of, survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.results.result import known

_SPARE_CHECKS = 300  # for backtracking, beyond the steps themselves
_SLACK = 1 + 1e-6

Move = tuple[int, str, int]  # the edge, the switch's id, and its bits


@dataclass(frozen=True)
class Step:
    """One operation, and the AC power flow after it. What was not computed is None."""

    action: str  # "close" or "open"
    switch: str
    meshed: bool
    within_limits: bool | None = None
    loss_kw: float | None = None
    v_min_pu: float | None = None
    max_loading_percent: float | None = None


@dataclass(frozen=True, eq=False)
class _Stage:
    state: Array
    found: Survey
    solution: Solution | None
    violation: float
    step: Step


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
    planner = _Planner(circuit, target, max_transit_kw, deadline)
    first = planner.stage(start, None, Step("open", "", False))
    path = planner.search(first, first.violation) or planner.search(first, math.inf) or [first]
    unchecked: list[Step] = []
    if (path[-1].state != target).any():  # The time ran out.
        while len(path) > 1 and path[-1].step.meshed:
            path.pop()
        found = survey(circuit, path[-1].state)
        if len(found.extra) or (found.fed != planner.needed).any():
            return (), ["the time limit left no time to order the switching steps"]
        unchecked = list(_exchanges(circuit, path[-1].state, found.up, target))
    steps = (*(stage.step for stage in path[1:]), *unchecked)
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


def _exchanges(circuit: Circuit, state: Array, up: Array, target: Array) -> Iterator[Step]:
    """From one radial state to another in any order that stays radial, with no power flow."""
    edges, buffer = circuit.edges, loop_buffer(len(circuit.nodes))

    def steps(action: str, edge: int, bits: int) -> list[Step]:
        names = [name for name, own in circuit.branch(edge)._switches.items() if own & bits]
        closes = action == "close" and bits == state[edge]
        return [Step(action, name, closes and name == names[-1]) for name in names]

    for tie in np.flatnonzero((state != 0) & (state != target)).tolist():
        yield from steps("close", tie, state[tie] & ~target[tie])
        opened = tie
        if not target[tie]:
            size, middle = find_loop(edges, up, tie, buffer)
            position = int(np.argmax(target[buffer[:size]] != 0))
            opened = int(buffer[position])
            rehang(edges, up, tie, opened, position < middle)
        yield from steps("open", opened, target[opened] & ~state[opened])


class _Planner:
    def __init__(
        self, circuit: Circuit, target: Array, max_transit_kw: float, deadline: float
    ) -> None:
        self.circuit, self.target, self.max_transit_kw = circuit, target, max_transit_kw
        self.deadline = deadline
        self.needed = survey(circuit, target).fed
        self.evaluator = Evaluator(circuit, cache_size=1)
        self.regulated = bool(circuit.nodes["holds_voltage"].any())

    def search(self, start: _Stage, most_violation: float) -> list[_Stage] | None:
        """Depth first, through states that violate no more than this, while time lasts."""
        path, options = [start], [self._moves(start)]
        seen, spare = set(), _SPARE_CHECKS + 3 * np.count_nonzero(start.state != self.target)
        while path and (path[-1].state != self.target).any():
            if time.perf_counter() > self.deadline:
                break
            if not spare:
                return None
            move = next(options[-1], None)
            if move is None:
                del path[-1], options[-1]
                continue
            edge, name, bits = move
            state = path[-1].state.copy()
            state[edge] ^= bits
            if (key := hash(state.tobytes())) in seen:
                continue
            seen.add(key)
            step = Step("open" if state[edge] & bits else "close", name, False)
            stage, spare = self.stage(state, path[-1], step), spare - 1
            if stage.violation <= most_violation * _SLACK:
                path.append(stage)
                options.append(self._moves(stage))
                if len(path) > 50:  # A long plan keeps only its recent power flows.
                    path[-50] = replace(path[-50], solution=None)
        return path or None

    def _moves(self, stage: _Stage) -> Iterator[Move]:
        """Openings that cut off nothing we need; else openings in a loop; else closings."""
        state, found = stage.state, stage.found
        closing, opening = state & ~self.target, self.target & ~state
        openings = np.flatnonzero(opening)
        free = openings[self._harmless(stage)[openings] & (closing[openings] == 0)]
        on_loop = [loop_of(self.circuit, found, extra) for extra in found.extra[:3]]
        in_loop = np.intersect1d(openings, np.concatenate([free[:0], *on_loop]))
        for edges, pending in (
            (free[:1], opening),
            (in_loop, opening),
            (np.flatnonzero(closing), closing),
            (openings, opening),
        ):
            for edge in edges.tolist():
                switches = self.circuit.branch(edge)._switches.items()
                yield from ((edge, name, bits) for name, bits in switches if pending[edge] & bits)
            if len(edges):
                return

    def _harmless(self, stage: _Stage) -> Array:
        """The edges that are open already, dead, or feed only what the target leaves unfed."""
        edges, found = self.circuit.edges, stage.found
        harmless = (stage.state != 0) | ~found.fed[edges["tail"]]
        if (found.fed & ~self.needed).any() and not len(found.extra):
            needed = self.needed.copy()
            for node in found.order[::-1]:
                if (edge := found.up[node]) >= 0:
                    harmless[edge] = not needed[node]
                    needed[edges["tail"][edge] + edges["head"][edge] - node] |= needed[node]
        return harmless

    def stage(self, state: Array, before: _Stage | None, step: Step) -> _Stage:
        found = survey(self.circuit, state)
        step = replace(step, meshed=len(found.extra) > 0)
        solution = self._solve(state, found, before)
        if solution is None:
            return _Stage(state, found, None, math.inf, replace(step, within_limits=False))
        reading = measure(self.circuit, solution)
        violation = reading.violation(self.max_transit_kw)
        step = replace(
            step,
            within_limits=not violation,
            loss_kw=reading.loss_kw,
            v_min_pu=float(reading.magnitude[found.fed].min()),
            max_loading_percent=known(100 * np.fmax.reduce(reading.loading)),
        )
        return _Stage(state, found, solution, violation, step)

    def _solve(self, state: Array, found: Survey, before: _Stage | None) -> Solution | None:
        circuit, edges = self.circuit, self.circuit.edges
        if not len(found.extra) and not self.regulated:
            return self.evaluator.sweep(state)
        old = before.solution if before else None
        if old is None or old.shifted or found.angle.any():
            return newton(circuit, state)
        # A closing changes only the feeders that it joins.
        ends = np.concatenate([edges["tail"][found.extra], edges["head"][found.extra]])
        joined = np.isin(found.feeder, found.feeder[ends]) & (found.feeder >= 0)
        if (part := newton(circuit, state, joined)) is None:
            return None
        inside = joined[edges["tail"]] | joined[edges["head"]] | (part.current != 0)
        voltage = np.where(joined, part.voltage, old.voltage)
        return Solution(state, voltage, np.where(inside, part.current, old.current), shifted=True)
