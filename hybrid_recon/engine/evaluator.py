"""The one evaluator that serves every method."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from hybrid_recon.engine import scoring
from hybrid_recon.engine.balanced.measure import Solution, measure
from hybrid_recon.engine.balanced.newton import newton
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import Survey, survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import (
    BOOKS,
    FEEDER,
    FEEDERS_PER_SUM,
    OUTCOME,
    PLACE,
    ROW,
    SUM,
    Engine,
)
from hybrid_recon.engine.measures import MEASURES
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.reading import Reading, Solved
from hybrid_recon.engine.scoring import PhasedEngine
from hybrid_recon.engine.siting import keep_best_units, owners_units, siting_of
from hybrid_recon.engine.study import Study
from hybrid_recon.engine.unbalanced.measure import read_phases
from hybrid_recon.engine.unbalanced.wiring import wiring_of
from hybrid_recon.network.placing import Unit

NO_BUDGET = 2**62
_MOST_IMPROVEMENTS = 4096


class Assessment(NamedTuple):
    value: float
    violation: float


_UNUSABLE = Assessment(np.inf, np.inf)


class Evaluator:
    """Runs the AC power flow, applies the limits, counts, caches and records improvements.

    Every request counts against the budget, cache hits too, so that a budget means the same
    for every method. An evaluator belongs to one thread; threads meet in their `Progress`.
    """

    def __init__(
        self, study: Study, progress: Progress | None = None, *, cache_size: int = 2**16
    ) -> None:
        self.study, self.circuit, self.progress = study, study.circuit, progress or Progress()
        circuit, objective, clock = study.circuit, study.objective, self.progress.clock
        self.siting = siting_of(circuit, study.choice) if study.choice and study.places else None
        # Units change an engine's loads, so it then needs nodes of its own.
        own = replace(circuit, nodes=circuit.nodes.copy()) if study.places else circuit
        self.engine = _engine(own, clock.stop_flag, cache_size)
        self._books = books = self.engine.books[0]
        books["caps"], books["may_shed"] = np.inf, study.may_shed
        for wanted in objective.measures:
            slot = MEASURES.index(wanted)
            books["weights"][slot] = objective.weight(wanted)
            books["caps"][slot] = objective.cap(wanted)
            books["is_wanted"][slot] = True
        self.budget = books["budget"] = min(
            NO_BUDGET if clock.budget is None else clock.budget, NO_BUDGET
        )
        clock.count(self.engine.books)

    @property
    def evaluations(self) -> int:
        return int(self._books["evaluations"])

    @property
    def spent(self) -> bool:
        return self.progress.clock.stopped or self.evaluations >= self.budget

    @property
    def best_score(self) -> float:
        return float(self._books["best_score"])

    @property
    def outcome(self) -> np.void:
        """The record of the configuration that was evaluated last."""
        return self.engine.cache[self._books["key"] % np.uint64(len(self.engine.cache))]

    def improvements(self) -> list[tuple[int, float]]:
        """(evaluations, value) each time that it found a better feasible configuration."""
        trace = self.engine.trace[: self._books["improvements"]]
        return [(int(count), float(score)) for count, score in trace if score < scoring.INFEASIBLE]

    def evaluate(self, state: Array) -> float:
        """The score of a radial configuration, as `scoring` defines it."""
        score = scoring.evaluate_state(self.engine, state)
        self.publish()
        return score

    def evaluate_all(self, states: Array) -> Array:
        """The score of each row."""
        scores = np.empty(len(states))
        scoring.evaluate_states(self.engine, states, scores)
        self.publish()
        return scores

    def assess(self, state: Array) -> Assessment:
        """Like `evaluate`, with the value and the violation kept apart."""
        if self.evaluate(state) == np.inf:
            return _UNUSABLE
        return Assessment(float(self.outcome["value"]), float(self.outcome["violation"]))

    def assess_meshed(self, state: Array, *, keep: bool = True) -> Assessment:
        """Assess any state that feeds every bus, by Newton–Raphson. `keep` lets it be the best."""
        if self.spent:
            return _UNUSABLE
        self._books["evaluations"] += 1
        found, study = survey(self.circuit, state), self.study
        reading = self.read(state, found)
        if reading is None or (self.circuit.to_feed & ~found.fed).any():
            return _UNUSABLE
        value = study.objective.value(Solved(self.circuit, state, found, reading))
        violation = reading.violation(study.max_transit_kw)
        if keep and self.circuit.operations(state) <= study.max_operations:
            scoring.set_state(self.engine, state)
            score = scoring.INFEASIBLE * (1 + violation) if violation else value
            scoring.record_score(self.engine, score)
            self.publish()
        return Assessment(value, violation)

    def publish(self) -> None:
        """Share the best configuration with the other threads."""
        units: tuple[Unit, ...] = ()
        if self.siting is not None and self.best_score < self.progress.score:
            keep_best_units(self.engine, self.siting)
            units = owners_units(self.circuit, self.siting, self.siting.best)
        self.progress.offer(self.best_score, self.engine.best, units)

    def read(self, state: Array, found: Survey) -> Reading | None:
        """Everything about any state, for reports: it is not counted. None if it diverges."""
        if isinstance(engine := cast(Any, self.engine), PhasedEngine):
            return read_phases(self.circuit, cast(Any, engine).phases, state, found.fed)
        if len(found.extra) or self.circuit.nodes["holds_voltage"][found.fed].any():
            solution = newton(self.circuit, state)
        else:
            solution = self.sweep(state)
        return measure(self.circuit, solution, found.angle) if solution else None

    def sweep(self, state: Array) -> Solution | None:
        """Voltages and currents of a state without loops, for reports: it is not counted."""
        engine = self.engine
        scoring.set_state(engine, state)
        scoring.refresh(engine)
        if engine.feeders["diverged"].any() or engine.feeders["meshed"].any():
            return None
        nodes, places = self.circuit.nodes, engine.places
        below = np.flatnonzero(places["stamp"] == engine.feeders["stamp"][places["feeder"]])
        voltage = np.where(nodes["is_source"], nodes["v_set"], 0j)
        voltage[below] = places["voltage"][below]
        edge = engine.up[below]
        current = np.zeros(len(state), dtype=complex)
        sign = np.where(self.circuit.edges["head"][edge] == below, 1, -1)
        current[edge] = sign * places["current"][below]
        return Solution(state.copy(), voltage, current, shifted=False)


def _engine(circuit: Circuit, stop: Array, cache_size: int) -> Engine:
    nodes, edges, links = circuit.nodes, circuit.edges, circuit.links
    heads = np.flatnonzero(links["feeder"] >= 0)[: 1 if circuit.is_three_phase else None]
    # Unclaimed nodes point at feeder 0, so there is always one. Without a link it is never solved.
    feeders = np.zeros(max(len(heads), 1), FEEDER)
    feeders["link"][: len(heads)] = heads
    feeders["source"][: len(heads)] = np.searchsorted(nodes["end_link"], heads, side="right")
    feeders["stale"] = True
    places = np.zeros(len(nodes), PLACE)
    places["stamp"] = -1
    state = circuit.present
    books = np.zeros(1, BOOKS)
    books["nodes_to_feed"] = circuit.to_feed.sum()
    books["best_score"] = np.inf
    feeders["next_stale"], books["first_stale"] = np.arange(len(feeders)) - 1, len(heads) - 1
    books["key"] = np.bitwise_xor.reduce(edges["key"][np.arange(len(state)), state], initial=1)
    engine = Engine(
        nodes=nodes,
        edges=edges,
        links=links,
        current_limits=circuit.current_limits,
        feeders=feeders,
        sums=np.ones(math.ceil(len(feeders) / FEEDERS_PER_SUM), SUM),  # all stale
        places=places,
        up=np.full(len(nodes), -1, dtype=np.int64),
        rows=np.zeros(1 if circuit.is_three_phase else len(nodes) + 1, ROW),
        state=state,
        best=state.copy(),
        books=books,
        cache=np.zeros(cache_size, OUTCOME),
        trace=np.zeros((_MOST_IMPROVEMENTS, 2)),
        stop=stop,
    )
    return (
        cast(Engine, cast(Any, PhasedEngine)(*engine, wiring_of(circuit).fresh()))
        if circuit.is_three_phase
        else engine
    )
