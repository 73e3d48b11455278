"""The switching steps of a plan: what each is for, and what it leaves dark."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.native.arrays import Array, SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.errors import listed
from hybrid_recon.network.protection import substation_busbars
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.plan import Step
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.answers.step_search import (
    LEAST_SHIFT_DEG,
    Figures,
    InterimState,
    Move,
    OutOfTime,
    StepSearch,
    degrees_apart,
)


class Switching(NamedTuple):
    """How to get from one configuration to another."""

    steps: tuple[Step, ...] = ()
    interrupted_kw: float | None = 0.0  # has supply before and after, but not throughout
    warnings: tuple[str, ...] = ()


OUT_OF_TIME = Switching(
    interrupted_kw=None,
    warnings=("the time limit left no time to check the switching steps, so none are given",),
)
_NO_SAFE_ORDER = Switching(
    interrupted_kw=None,
    warnings=("no order of the switching was found that keeps the limits, so no steps are given",),
)


def switching_steps(
    circuit: Circuit,
    target: SwitchStates,
    max_transit_kw: float = math.inf,
    deadline: float = math.inf,
    start: SwitchStates | None = None,
    other_cases: Sequence[Circuit] = (),
) -> Switching:
    """Order the operations from `start`, or the present state, to the target.

    A step that is not known to be safe is never given. The steps hold in the `other_cases` too.
    """
    start = circuit.present if start is None else start
    if (start == target).all():
        return Switching()
    try:
        stages = StepSearch([circuit, *other_cases], max_transit_kw, deadline).find(start, target)
    except OutOfTime:
        return OUT_OF_TIME
    if stages is None:
        return _NO_SAFE_ORDER
    steps = tuple(_steps_through(circuit, stages))
    always_fed = np.logical_and.reduce([stage.topology.fed for stage in stages])
    is_interrupted = stages[0].topology.fed & stages[-1].topology.fed & ~always_fed
    return Switching(steps, _load_kw(circuit, is_interrupted), tuple(_warnings(steps)))


def _steps_through(circuit: Circuit, stages: list[InterimState]) -> Iterator[Step]:
    """Yield a step for each switch. Ganged switches move together, and share their figures."""
    fed_at_first = stages[0].topology.fed
    fed_at_last = stages[-1].topology.fed
    substations = _Substations(circuit)
    for last, stage in itertools.pairwise(stages):
        move = stage.move
        assert move is not None
        changed = last.topology.fed != stage.topology.fed
        for name, ends in circuit.switches(move.edge):
            if not ends & move.ends:
                continue
            step = Step(
                action="open" if move.opens else "close",
                switch=name,
                meshed=len(stage.topology.extra) > 0,
                name=circuit.index.name_of(name),
                purpose=_purpose(circuit, move, changed, fed_at_first, fed_at_last),
                unserved_kw=_load_kw(circuit, circuit.to_feed & ~stage.topology.fed),
                parallels=substations.joined_by(move.edge, last.topology, stage.topology),
            )
            yield step_with(step, stage.figures)


class _Substations:
    """Tells which source or transformer feeds each node of a circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._busbar_of_node = np.full(len(circuit.nodes), -1)  # as the row of a bus
        np.maximum.at(
            self._busbar_of_node, circuit.node_of_bus, substation_busbars(circuit.network)
        )

    def joined_by(self, edge: int, before: Topology, after: Topology) -> tuple[str, ...]:
        """Name the two busbars that a move of an edge puts in parallel, or none."""
        if len(after.extra) <= len(before.extra):
            return ()
        record = self._circuit.edges[edge]
        busbars = {self._nearest_busbar(record[end], before) for end in ("tail", "head")}
        if len(busbars) < 2:
            return ()
        return tuple(self._circuit.network.buses[row].id for row in sorted(busbars))

    def _nearest_busbar(self, node: int, topology: Topology) -> int:
        """Find the first busbar of a substation on a fed node's way to its source."""
        while self._busbar_of_node[node] < 0 and topology.up[node] >= 0:
            edge = self._circuit.edges[topology.up[node]]
            node = edge["tail"] + edge["head"] - node
        return int(self._busbar_of_node[node])


def _purpose(
    circuit: Circuit, move: Move, changed: Array, fed_at_first: Array, fed_at_last: Array
) -> str:
    """Say what a move is for. `changed` marks the nodes that it gives supply or takes it from."""
    edge = circuit.edges[move.edge]
    ends = [node for node in (edge["tail"], edge["head"]) if circuit.nodes["in_service"][node]]
    is_in_the_dead_area = not fed_at_first[ends].any()
    if move.opens and (changed & ~fed_at_last).any():
        return "shed"
    if len(ends) < 2:  # It moves the open point of a cable that leads to the fault.
        return "isolate"
    if move.opens and is_in_the_dead_area and not fed_at_last[ends].all():
        return "shed"
    if is_in_the_dead_area or (not move.opens and (changed & ~fed_at_first).any()):
        return "restore"
    return "transfer"


def _load_kw(circuit: Circuit, nodes: Array) -> float:
    """Add up the load of the marked nodes, without the rounding of per-unit values."""
    return round(KW_PER_UNIT * float(circuit.nodes["demand_mw"][nodes].sum()), 9)


def _warnings(steps: tuple[Step, ...]) -> Iterator[str]:
    if broken := sum(not step.within_limits for step in steps):
        yield (
            f"the state before the switching breaks limits, and {broken} of the {len(steps)} "
            "steps still do, though none is worse"
        )


def step_with(step: Step, figures: Figures | None) -> Step:
    """Add the figures of the power flow after a step to it."""
    if figures is None:
        return replace(step, within_limits=False)
    return replace(
        step,
        within_limits=not figures.is_broken.any(),
        loss_kw=figures.loss_kw,
        v_min_pu=figures.v_min_pu,
        max_loading_percent=figures.max_loading_percent,
    )


def phase_shift_warnings(before: Flow, after: Flow) -> list[str]:
    """Say why load is interrupted that moves between areas of different phase shift."""
    old = detail_of(before)
    new = detail_of(after)
    old_node = old.circuit.node_of_bus
    new_node = new.circuit.node_of_bus
    turned_deg = degrees_apart(new.topology.angle[new_node] - old.topology.angle[old_node])
    is_live = old.topology.fed[old_node] & new.topology.fed[new_node]
    moved = np.flatnonzero(is_live & (turned_deg > LEAST_SHIFT_DEG))
    if not len(moved):
        return []
    buses = listed(new.circuit.network.buses[index].id for index in moved)
    return [
        f"bus {buses} moves to an area whose phase shift differs by up to "
        f"{turned_deg[moved].max():.1f}°, so the steps open first and interrupt its supply; "
        "lock the tie to avoid that"
    ]
