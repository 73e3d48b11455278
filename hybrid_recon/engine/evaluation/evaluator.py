"""The one evaluator that serves every method."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.circuit.build import with_placed
from hybrid_recon.engine.circuit.circuit import Circuit, apparent_loads
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in, heaviest_circuit
from hybrid_recon.engine.circuit.topology import Topology, topology_of
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.case_loop import some_cases
from hybrid_recon.engine.evaluation.engines import PhasedEngine, new_engine, with_tie_break
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.siting import keep_best_units, owners_units, siting_of
from hybrid_recon.engine.flow.balanced.measure import Phasors, measure
from hybrid_recon.engine.flow.balanced.newton import newton
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED
from hybrid_recon.engine.flow.reading import ByCase, Reading, Solved
from hybrid_recon.engine.flow.unbalanced.judge import DEAD_PHASE
from hybrid_recon.engine.flow.unbalanced.measure import read_phases
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.callback import Callback
from hybrid_recon.engine.native.layout import (
    KW_PER_UNIT,
    TALLY,
)
from hybrid_recon.engine.study.measures import LOSS, PLAIN, SLOT, Measure, measurable
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.network.placing import Unit

NO_BUDGET = 2**62
_USUAL_LOSS_SHARE = 0.03
_NODES_IN_A_BATCH = 4_000_000  # of all its load cases together; about a quarter of a second
_MOST_KEPT_SCANS = 32
# By circuit and state: the totals and the violation in each case.
_kept_scans: WeakKeyDictionary[Circuit, dict[bytes, tuple[dict[str, Array], Array]]]
_kept_scans = WeakKeyDictionary()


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
        self.engine = new_engine(study, clock.stop_flag, cache_size)
        self._counters = counters = self.engine.counters[0]
        counters["may_shed"] = study.may_shed
        _enter_objective(counters, objective, circuit)
        self._callback = None
        if objective.function:
            self._callback = Callback(self._value_by_function, clock.stop_flag)
            counters["function"] = self._callback.address
        self.budget = counters["budget"] = min(
            NO_BUDGET if clock.budget is None else clock.budget, NO_BUDGET
        )
        clock.count(self.engine.counters)

    @property
    def evaluations(self) -> int:
        return int(self._counters["evaluations"])

    @property
    def spent(self) -> bool:
        return self.progress.clock.stopped or self.evaluations >= self.budget

    @property
    def best_score(self) -> float:
        return float(self._counters["best_score"])

    @property
    def outcome(self) -> np.void:
        """The record of the configuration that was evaluated last."""
        return self.engine.cache[self._counters["key"] % np.uint64(len(self.engine.cache))]

    def improvements(self) -> list[tuple[int, float]]:
        """(evaluations, value) each time that it found a better feasible configuration."""
        trace = self.engine.trace[: self._counters["improvements"]]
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
        reader = self._reader
        if units:
            reader = Evaluator(Study(with_placed(self.circuit, units)), cache_size=1)
        found = topology_of(reader.circuit, state)
        reading = reader.read(state, found)
        if reading is None:
            return None
        by_case = None
        if self.circuit.cases:
            by_case = self._scanner.kept_by_case(state, lambda: self.progress.clock.stopped)
            if not np.isfinite(by_case.violation).all():
                return None
        return Solved(reader.circuit, state.copy(), found, reading, by_case=by_case)

    def by_case(
        self,
        state: Array,
        must_stop: Callable[[], bool] = lambda: False,
        *,
        sweep_only: bool = False,
    ) -> ByCase:
        """Give the objective's measures in each load case, for any state. It is not counted.

        Cases that are left when it must stop stay unknown. So do those that the sweep cannot
        solve, which take far longer, if `sweep_only` is set.
        """
        circuit = self.circuit
        measures = self.study.objective.measures
        tallies = self._sweep_cases(state, must_stop)
        violation = tallies["violation"].copy()
        totals = {}
        for wanted in measures:
            parts = tallies["totals"][:, SLOT[wanted]], wanted.at_sources_by_case(circuit)
            totals[wanted.name] = np.maximum(*parts) if wanted.is_maximum else np.add(*parts)
        is_unfit = self.engine.feeders["meshed"].any() or circuit.nodes["holds_voltage"].any()
        for case in np.flatnonzero(is_unfit | (violation >= DEAD_PHASE)).tolist():
            solved = None
            if not (is_unfit or circuit.is_three_phase) and violation[case] >= DIVERGED:
                violation[case] = math.inf
            elif sweep_only or must_stop():
                violation[case] = math.nan
            else:
                solved = Evaluator(Study(circuit_in(circuit, case)), cache_size=1).solved(state)
                violation[case] = solved.reading.violation() if solved else math.inf
            for wanted in measures:
                totals[wanted.name][case] = wanted.of_flow(solved) if solved else math.nan
        return ByCase(circuit, totals, violation)

    def kept_by_case(self, state: Array, must_stop: Callable[[], bool]) -> ByCase:
        """Like `by_case` on an evaluator of all measures, but keep the answers of a long profile.

        A year of a large grid takes seconds, and the search, the audit and the report all ask.
        """
        if not self.study.has_many_cases:
            return self.by_case(state)
        kept = _kept_scans.setdefault(self.circuit, {})
        key = state.tobytes()
        if key in kept:
            return ByCase(self.circuit, *kept[key])
        by_case = self.by_case(state, must_stop)
        if not np.isnan(by_case.violation).any():
            if len(kept) == _MOST_KEPT_SCANS:
                del kept[list(kept)[1]]  # The first is usually of the present state.
            kept[key] = by_case.totals, by_case.violation
        return by_case

    def _sweep_cases(self, state: Array, must_stop: Callable[[], bool]) -> Array:
        """Tally each case by the compiled sweep, in batches between which it can stop."""
        engine = cast(Any, self.engine)
        count = len(cases_of(self.circuit))
        tallies = np.zeros(count, TALLY)
        tallies["violation"] = tallies["totals"] = math.nan
        batch_size = math.ceil(_NODES_IN_A_BATCH / len(self.circuit.nodes))
        scoring.set_state(engine, state)
        for first in range(0, count, batch_size):
            if first and must_stop():
                break
            batch = slice(first, first + batch_size)
            tables = some_cases(engine.cases, batch)
            scoring.forget(engine)
            scoring.refresh(engine.replacing(cases=tables))
            tallies[batch] = tables.tallies[:-1]
        scoring.forget(engine)
        return tallies

    def _value_by_function(self) -> float:
        solved = self.solved(self.engine.state)
        objective = self.study.objective
        return objective.value(solved) / objective.scale if solved else math.nan

    @cached_property
    def _reader(self) -> "Evaluator":
        """Another one, since this one may be in the middle of a search."""
        return Evaluator(Study(heaviest_circuit(self.circuit)), cache_size=1)

    @cached_property
    def _scanner(self) -> "Evaluator":
        return scanner(self.circuit, measurable(self.circuit))

    def assess(self, state: Array) -> Assessment:
        """Like `evaluate`, with the value and the violation kept apart."""
        if self.evaluate(state) == np.inf:
            return _UNUSABLE
        return Assessment(float(self.outcome["value"]), float(self.outcome["violation"]))

    def assess_whole_flow(self, state: Array, *, keep: bool = True) -> Assessment:
        """Assess any state that feeds every bus, even a meshed one, from its whole power flow.

        `keep` lets it be the best.
        """
        if self.spent:
            return _UNUSABLE
        self._counters["evaluations"] += 1
        return self.score_whole_flow(state, keep=keep)

    def score_whole_flow(self, state: Array, *, keep: bool = True) -> Assessment:
        """Like `assess_whole_flow`, but it is not counted."""
        solved, study = self.solved(state), self.study
        if solved is None or (self.circuit.to_feed & ~solved.topology.fed).any():
            return _UNUSABLE
        value = study.objective.value(solved) / study.objective.scale
        if math.isnan(value):
            return _UNUSABLE
        violation = solved.reading.violation(study.max_transit_kw)
        violation += float(solved.by_case.violation.sum()) if solved.by_case else 0.0
        violation += sum(now - cap.highest for cap, now in study.objective.broken_caps(solved))
        if keep and self.circuit.operations(state) <= study.max_operations:
            scoring.set_state(self.engine, state)
            score = with_tie_break(value, LOSS.value(solved), self._counters["tie_loss_kw"])
            score = scoring.INFEASIBLE * (1 + violation) if violation else score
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

    def read(self, state: Array, found: Topology) -> Reading | None:
        """Everything about any state, for reports: it is not counted. None if it diverges."""
        assert self.circuit.cases is None, "a reading is of one load case"
        if isinstance(self.engine, PhasedEngine):
            return read_phases(self.circuit, self.engine.phases, state, found.fed)
        if len(found.extra) or self.circuit.nodes["holds_voltage"][found.fed].any():
            solution = newton(self.circuit, state)
        else:
            solution = self.sweep(state)
        return measure(self.circuit, solution, found.angle) if solution else None

    def sweep(self, state: Array) -> Phasors | None:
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
        return Phasors(state.copy(), voltage, current, shifted=False)


def scanner(circuit: Circuit, measures: Iterable[Measure]) -> Evaluator:
    """An evaluator whose `by_case` gives these measures."""
    return Evaluator(Study(circuit, Objective(dict.fromkeys(measures, 1.0))), cache_size=1)


def _enter_objective(counters: np.void, objective: Objective, circuit: Circuit) -> None:
    counters["caps"], counters["slots"] = np.inf, len(PLAIN)
    for wanted in objective.measures:
        slot = SLOT[wanted]
        counters["weights"][slot], counters["caps"][slot] = (
            objective.weight(wanted),
            objective.cap(wanted),
        )
        counters["is_wanted"][slot], counters["slots"] = True, max(counters["slots"], slot + 1)
        counters["at_sources"][slot] = wanted.at_sources(circuit)
    if objective.has_maximum:
        counters["tie_loss_kw"] = _USUAL_LOSS_SHARE * KW_PER_UNIT * apparent_loads(circuit).sum()
