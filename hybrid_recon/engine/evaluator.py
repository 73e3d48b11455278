"""The one evaluator that serves every method."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from hybrid_recon.engine import scoring
from hybrid_recon.engine.balanced.measure import Solution, measure
from hybrid_recon.engine.balanced.newton import newton
from hybrid_recon.engine.callback import Callback
from hybrid_recon.engine.graph.build import with_placed
from hybrid_recon.engine.graph.circuit import Circuit, apparent_loads
from hybrid_recon.engine.graph.topology import Survey, survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import (
    BOOKS,
    FEEDER,
    FEEDERS_PER_SUM,
    KW_PER_UNIT,
    OUTCOME,
    PLACE,
    ROW,
    SUM,
    Engine,
)
from hybrid_recon.engine.measures import PLAIN, SLOT
from hybrid_recon.engine.objective import Objective
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.reading import Reading, Solved
from hybrid_recon.engine.scoring import MeasuringEngine, PhasedEngine
from hybrid_recon.engine.siting import keep_best_units, owners_units, siting_of
from hybrid_recon.engine.study import Study
from hybrid_recon.engine.unbalanced.measure import read_phases
from hybrid_recon.engine.unbalanced.wiring import wiring_of
from hybrid_recon.network.placing import Unit

NO_BUDGET = 2**62
_MOST_IMPROVEMENTS = 4096
_USUAL_LOSS_SHARE = 0.03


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
        self.engine = _engine(own, objective, clock.stop_flag, cache_size)
        self._books = books = self.engine.books[0]
        books["may_shed"] = study.may_shed
        _enter_objective(books, objective, circuit)
        self._callback = None
        if objective.function:
            self._callback = Callback(self._value_by_function, clock.stop_flag)
            books["function"] = self._callback.address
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
        return self.evaluate_points(states)[:, 0]

    def evaluate_points(self, states: Array) -> Array:
        """For each row: its score, and the further objectives of a front."""
        points = np.empty((len(states), 1 + len(self.study.objective.watched)))
        scoring.evaluate_states(self.engine, states, points)
        self.publish()
        return points

    def solved(self, state: Array) -> Solved | None:
        """A state's whole power flow, with the units in hand. It is not counted."""
        units = owners_units(self.circuit, self.siting, self.siting.units) if self.siting else ()
        circuit = with_placed(self.circuit, units)
        reader = Evaluator(Study(circuit), cache_size=1) if units else self._reader
        found = survey(circuit, state)
        reading = reader.read(state, found)
        return Solved(circuit, state.copy(), found, reading) if reading else None

    def _value_by_function(self) -> float:
        solved = self.solved(self.engine.state)
        return self.study.objective.value(solved) if solved else math.nan

    @cached_property
    def _reader(self) -> "Evaluator":
        """Another one, since this one may be in the middle of a search."""
        return Evaluator(Study(self.circuit), cache_size=1)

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
        solved = Solved(self.circuit, state, found, reading)
        value, violation = study.objective.value(solved), reading.violation(study.max_transit_kw)
        violation += sum(now - cap for _, now, cap in study.objective.broken_caps(solved))
        if keep and self.circuit.operations(state) <= study.max_operations:
            scoring.set_state(self.engine, state)
            score = scoring.INFEASIBLE * (1 + violation) if violation else value
            scoring.record_score(self.engine, score)
            self.publish()
        return Assessment(value, violation)

    def publish(self) -> None:
        """Share the best configuration with the other threads."""
        if self._callback:
            self._callback.raise_any_error()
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


def _enter_objective(books: np.void, objective: Objective, circuit: Circuit) -> None:
    books["caps"], books["slots"] = np.inf, len(PLAIN)
    for wanted in objective.measures:
        slot = SLOT[wanted]
        books["weights"][slot], books["caps"][slot] = (
            objective.weight(wanted),
            objective.cap(wanted),
        )
        books["is_wanted"][slot], books["slots"] = True, max(books["slots"], slot + 1)
        books["at_sources"][slot] = 0.0 if circuit.is_three_phase else wanted.at_sources(circuit)
    if objective.has_maximum:
        books["tie_loss_kw"] = _USUAL_LOSS_SHARE * KW_PER_UNIT * apparent_loads(circuit).sum()


def _engine(circuit: Circuit, objective: Objective, stop: Array, cache_size: int) -> Engine:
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
        sums=np.ones(math.ceil(len(feeders) / FEEDERS_PER_SUM) + 1, SUM),  # all stale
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
    if circuit.is_three_phase:
        return cast(Any, PhasedEngine)(*engine, objective.program(), wiring_of(circuit).fresh())
    return (
        engine if objective.is_plain else cast(Any, MeasuringEngine)(*engine, objective.program())
    )
