"""The search for an order of switch operations in which no step breaks a limit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import Topology, can_close, can_open, loop_of, topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.flow.balanced.measure import measure
from hybrid_recon.engine.flow.balanced.one_loop import solve_one_loop
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Array, SwitchStates
from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.flow import highest_loading_percent, lowest_voltage

OpenEnds = Array  # by edge: the ends at which the owner's switches are open
LEAST_SHIFT_DEG = 0.01

_SPARE_CHECKS = 300  # for backtracking, beyond the steps themselves
_ROUNDING = 1e-6  # of the amount by which a limit is broken
_MOST_LOOPS_TRACED = 3


class OutOfTime(Exception):
    """The deadline came before the steps were in order."""


class Move(NamedTuple):
    """A change of the switches at one or both ends of an edge."""

    edge: int
    ends: int
    opens: bool


class Figures(NamedTuple):
    """What a step shows of the power flow after it."""

    loss_kw: float
    v_min_pu: float
    max_loading_percent: float | None
    is_broken: Array  # for every limit of the network
    worst_excess: Array  # for each kind of limit


@dataclass(frozen=True, eq=False)
class InterimState:
    """A state on the way, and the move that led to it."""

    open_ends: OpenEnds
    topology: Topology
    figures: Figures | None  # None if its power flow diverges
    move: Move | None


def figures_of(readings: list[Reading | None], max_transit_kw: float = math.inf) -> Figures | None:
    """Take the figures of the first load case, and the broken limits of all."""
    solved = [reading for reading in readings if reading is not None]
    if len(solved) < len(readings):
        return None
    excesses = [excess for reading in solved for excess in reading.excesses(max_transit_kw)]
    return Figures(
        loss_kw=solved[0].loss_kw,
        v_min_pu=lowest_voltage(solved[0]),
        max_loading_percent=highest_loading_percent(solved[0]),
        is_broken=np.concatenate(excesses) > 0,
        worst_excess=np.array([excess.max(initial=0) for excess in excesses]),
    )


def degrees_apart(radians: Array) -> Array:
    return np.degrees(abs(np.angle(np.exp(1j * radians))))


class StepSearch:
    """Finds the stages between two configurations of a circuit.

    A step is safe if every limit that held before it still holds, and if no kind of limit is
    broken further than at the start. That must be so in each of the load cases.
    """

    def __init__(self, cases: Sequence[Circuit], max_transit_kw: float, deadline: float) -> None:
        self._circuit = circuit = cases[0]
        self._cases = cases
        self._evaluators: dict[Circuit, Evaluator] = {}
        self._max_transit_kw = max_transit_kw
        self._deadline = deadline
        self._forced_open = circuit.forced_open[circuit.branch_of_edge]
        self._has_shifts = bool(circuit.edges["shift"].any() or circuit.nodes["angle"].any())

    def find(self, start: SwitchStates, target: SwitchStates) -> list[InterimState] | None:
        """Return the stages from the start to the target, or None if no safe order was found.

        It tries to keep all load supplied, then to open some switches first. As a last resort it
        switches the feeders off at their heads, rearranges them dead, and switches them on again.
        """
        start_ends = self._circuit.switch_bits(start)
        target_ends = self._circuit.switch_bits(target)
        self._first = self._stage(start_ends, self._topology_of(start_ends), None)
        for may_interrupt in (False, True):
            if stages := self._search(self._first, target_ends, may_interrupt):
                return stages
        dead_ends = self._with_feeders_off(start_ends, target_ends)
        switching_off = self._search(self._first, dead_ends, may_interrupt=True)
        if not switching_off:
            return None
        switching_on = self._search(switching_off[-1], target_ends, may_interrupt=True)
        return switching_on and switching_off + switching_on[1:]

    def _search(
        self, start: InterimState, target: OpenEnds, may_interrupt: bool
    ) -> list[InterimState] | None:
        """Go depth first through safe steps, each of which sets switches as the target has them."""
        needed = self._topology_of(target).fed
        path = [start]
        untried = [self._moves(start, target, needed)]
        seen: set[int] = set()
        checks_left = _SPARE_CHECKS + 3 * np.count_nonzero(start.open_ends != target)
        while path and (path[-1].open_ends != target).any():
            if compile_clock.now() > self._deadline:
                raise OutOfTime
            if not checks_left:
                return None
            last = path[-1]
            move = next(untried[-1], None)
            if move is None:
                path.pop()
                untried.pop()
                continue
            open_ends = last.open_ends.copy()
            open_ends[move.edge] ^= move.ends
            key = hash(open_ends.tobytes())
            if key in seen:
                continue
            topology = self._topology_of(open_ends)
            if move.opens:
                is_allowed = may_interrupt or self._may_darken(last, topology, target, needed)
            else:
                is_allowed = not self._closes_across_a_shift(last.topology, topology)
            if not is_allowed:
                continue
            seen.add(key)
            checks_left -= 1
            stage = self._stage(open_ends, topology, move)
            if self._is_safe(last, stage):
                path.append(stage)
                untried.append(self._moves(stage, target, needed))
        return path or None

    def _is_safe(self, last: InterimState, stage: InterimState) -> bool:
        if last.figures is None:
            return True
        if stage.figures is None or (stage.figures.is_broken & ~last.figures.is_broken).any():
            return False
        at_first = self._first.figures or last.figures
        return bool((stage.figures.worst_excess <= at_first.worst_excess * (1 + _ROUNDING)).all())

    def _moves(self, stage: InterimState, target: OpenEnds, needed: Array) -> Iterator[Move]:
        """Yield every move that is left, the usual ones first: shed, break a loop, close."""
        edges = self._circuit.edges
        topology = stage.topology
        to_close = stage.open_ends & ~target
        to_open = target & ~stage.open_ends
        # An edge that must never close, as at a fault, opens at one end before the other closes.
        to_close[~can_close(self._circuit) & (to_open != 0)] = 0
        openings = to_open.nonzero()[0]
        closings = to_close.nonzero()[0]

        is_harmless = self._harmless_to_open(stage, needed)[openings] & (to_close[openings] == 0)
        yield from self._moves_of(openings[is_harmless], to_open, opens=True)
        is_on_loop = np.zeros(len(edges), dtype=bool)
        for tie in topology.extra[:_MOST_LOOPS_TRACED]:
            is_on_loop[loop_of(self._circuit, topology, tie)] = True
        yield from self._moves_of(openings[is_on_loop[openings]], to_open, opens=True)
        feeds = topology.fed[edges["tail"][closings]] != topology.fed[edges["head"][closings]]
        yield from self._moves_of(closings[feeds], to_close, opens=False)
        yield from self._moves_of(closings[~feeds], to_close, opens=False)
        load_mw = self._beyond_each_edge(topology, self._circuit.nodes["demand_mw"])
        least_load_first = openings[np.argsort(load_mw[openings], kind="stable")]
        yield from self._moves_of(least_load_first, to_open, opens=True)

    def _moves_of(self, edges: Array, pending: OpenEnds, *, opens: bool) -> Iterator[Move]:
        for edge in edges.tolist():
            switches = self._circuit.switches(edge)
            for ends in dict.fromkeys(ends for _, ends in switches if pending[edge] & ends):
                yield Move(edge, ends, opens)

    def _harmless_to_open(self, stage: InterimState, needed: Array) -> Array:
        """Mark the edges that are open already, dead, or feed only what the target leaves dark."""
        topology = stage.topology
        is_open = stage.open_ends | self._forced_open != 0
        is_harmless = is_open | ~topology.fed[self._circuit.edges["tail"]]
        if (topology.fed & ~needed).any() and not len(topology.extra):
            is_harmless |= self._beyond_each_edge(topology, needed) == 0
        return is_harmless

    def _beyond_each_edge(self, topology: Topology, by_node: Array) -> Array:
        """Add up, for each edge, the values of all the nodes that it feeds."""
        edges = self._circuit.edges
        sum_of_ends = (edges["tail"] + edges["head"]).tolist()
        feeding_edge = topology.up.tolist()
        totals = by_node.astype(float).tolist()
        by_edge = np.zeros(len(edges))
        for node in reversed(topology.order.tolist()):
            if (edge := feeding_edge[node]) >= 0:
                by_edge[edge] = totals[node]
                totals[sum_of_ends[edge] - node] += totals[node]
        return by_edge

    def _may_darken(
        self, last: InterimState, topology: Topology, target: OpenEnds, needed: Array
    ) -> bool:
        """Say whether an opening darkens only what stays dark, or must change its phase shift."""
        darkened = last.topology.fed & ~topology.fed
        if not (darkened & needed).any():
            return True
        ties = np.flatnonzero((last.open_ends != 0) & (target | self._forced_open == 0))
        shifted = self._circuit.edges[self._across_shifts(last.topology, ties)]
        return bool((darkened[shifted["tail"]] | darkened[shifted["head"]]).any())

    def _closes_across_a_shift(self, before: Topology, after: Topology) -> bool:
        count_before = len(self._across_shifts(before, before.extra))
        return len(self._across_shifts(after, after.extra)) > count_before

    def _across_shifts(self, topology: Topology, ties: Array) -> Array:
        """Pick the ties whose two live ends are out of phase."""
        if not self._has_shifts:
            return ties[:0]
        edges = self._circuit.edges[ties]
        tail = edges["tail"]
        head = edges["head"]
        apart_deg = degrees_apart(topology.angle[tail] - edges["shift"] - topology.angle[head])
        return ties[topology.fed[tail] & topology.fed[head] & (apart_deg > LEAST_SHIFT_DEG)]

    def _with_feeders_off(self, start: OpenEnds, target: OpenEnds) -> OpenEnds:
        """Return the target, but with each feeder that changes open at its first switch."""
        edges = self._circuit.edges
        changing = edges[start != target]
        touched = np.zeros(len(self._circuit.nodes))
        touched[changing["tail"]] = 1
        touched[changing["head"]] = 1
        usual_ends = self._circuit.switch_bits(edges["usual_open"])
        dead_ends = target.copy()
        for open_ends in (start, target):
            topology = self._topology_of(open_ends)
            is_head = self._first_switches(topology) & (target == 0)
            is_head &= self._beyond_each_edge(topology, touched) > 0
            dead_ends[is_head] = np.where(start != 0, start, usual_ends)[is_head]
        return dead_ends

    def _first_switches(self, topology: Topology) -> Array:
        """Mark the edges that can open, and have no other such edge on their way to the source."""
        edges = self._circuit.edges
        is_switch = can_open(self._circuit)
        is_behind_a_switch = np.zeros(len(topology.up), dtype=bool)
        is_first = np.zeros(len(edges), dtype=bool)
        for node in topology.order.tolist():
            if (edge := topology.up[node]) >= 0:
                parent = edges["tail"][edge] + edges["head"][edge] - node
                is_first[edge] = is_switch[edge] and not is_behind_a_switch[parent]
                is_behind_a_switch[node] = is_switch[edge] or is_behind_a_switch[parent]
        return is_first

    def _topology_of(self, open_ends: OpenEnds) -> Topology:
        return topology_of(self._circuit, open_ends | self._forced_open)

    def _stage(self, open_ends: OpenEnds, topology: Topology, move: Move | None) -> InterimState:
        state = open_ends | self._forced_open
        readings = [self._read(circuit, state, topology) for circuit in self._cases]
        return InterimState(open_ends, topology, figures_of(readings, self._max_transit_kw), move)

    def _read(self, circuit: Circuit, state: SwitchStates, topology: Topology) -> Reading | None:
        if not circuit.is_three_phase and (solution := solve_one_loop(circuit, state, topology)):
            return measure(circuit, solution)
        if circuit not in self._evaluators:
            self._evaluators[circuit] = Evaluator(Study(circuit), cache_size=1)
        return self._evaluators[circuit].read(state, topology)
