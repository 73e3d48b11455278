"""The one evaluator that serves every method.

A *score* is the objective's value if a configuration is feasible, and otherwise at least
`INFEASIBLE`. The evaluator's compiled *engine* scores radial configurations quickly. A *whole flow*
is the slower power flow that reports use. It gives every figure, and takes meshed states too.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in, heaviest_circuit
from hybrid_recon.engine.circuit.taps import at_settings, positions_at, within_bands
from hybrid_recon.engine.circuit.topology import Topology, topology_of
from hybrid_recon.engine.circuit.units import with_placed
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.case_tables import some_cases
from hybrid_recon.engine.evaluation.engines import MeasuringEngine, with_tie_break
from hybrid_recon.engine.evaluation.flow_models import flow_model_of, swept_phasors
from hybrid_recon.engine.evaluation.outages import OutageStudy
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.siting import keep_best_units, owners_units, siting_of
from hybrid_recon.engine.flow.balanced.measure import Phasors
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED
from hybrid_recon.engine.flow.reading import ByCase, Reading, SingleOutages, Solved
from hybrid_recon.engine.flow.unbalanced.judge import DEAD_PHASE
from hybrid_recon.engine.native.arrays import (
    FloatRows,
    Floats,
    IntegerRows,
    SwitchStateRows,
    SwitchStates,
)
from hybrid_recon.engine.native.callback import Callback
from hybrid_recon.engine.study.measures import LOSS, MEASURES, N1_UNSERVED, SLOT, measurable
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.network.network import unchecked_copy
from hybrid_recon.network.placing import Unit

NO_BUDGET = 2**62
_NODES_IN_A_BATCH = 4_000_000  # of all its load cases together; about a quarter of a second
_MOST_KEPT_SCANS = 32

# A state's figures in each load case: each measure's by its name, and the violation.
_Scan = tuple[dict[str, Floats], Floats]
# By circuit and state. A `ByCase` would refer to its circuit, and so keep that alive.
_kept_scans: WeakKeyDictionary[Circuit, dict[bytes, _Scan]] = WeakKeyDictionary()


class Assessment(NamedTuple):
    """A configuration's objective value, and its violation, which is 0 if it is feasible."""

    value: float
    violation: float


_UNUSABLE = Assessment(np.inf, np.inf)


class Evaluator:
    """Runs the AC power flow, applies the limits, counts, caches and records improvements.

    Every request for a score counts against the budget, cache hits too, so that a budget means the
    same for every method. An evaluator belongs to one thread; threads meet in their `Progress`.
    """

    def __init__(
        self, study: Study, progress: Progress | None = None, *, cache_size: int = 2**16
    ) -> None:
        """Set up for one study. The cache holds the outcomes of `cache_size` configurations."""
        self.study = study
        self.circuit = study.circuit
        self.progress = progress or Progress()
        clock = self.progress.clock
        self._flow_model = flow_model_of(self.circuit)
        self.engine = self._flow_model.new_engine(study, clock.stop_flag, cache_size)
        self._counters = self.engine.counters[0]
        self.siting = None
        if study.choice and study.places:
            placed = cast(MeasuringEngine, self.engine).cases.placed if self.circuit.cases else None
            self.siting = siting_of(self.circuit, study.choice, placed)

        # A proof needs no N-1 of a configuration that could not become the incumbent anyway.
        self.skips_caps_above_incumbent = False
        self._callbacks: list[Callback] = []
        if study.constraints or study.objective.function:
            self._call_back("python_check", self._check_in_python)
        if N1_UNSERVED in study.objective.measures:
            self._call_back("python_measure", self._current_n1_unserved_kw)

        self.budget = NO_BUDGET if clock.budget is None else min(clock.budget, NO_BUDGET)
        self._counters["budget"] = self.budget
        clock.count(self.engine.counters)

    def _call_back(self, counter: str, function: Callable[[], float]) -> None:
        """Have the engine call a function, by putting its address in one of the counters."""
        callback = Callback(function, self.progress.clock.stop_flag)
        self._callbacks.append(callback)
        self._counters[counter] = callback.address

    @property
    def evaluations(self) -> int:
        """How many scores it has been asked for."""
        return int(self._counters["evaluations"])

    def reduce_budget(self) -> None:
        """Give up what other evaluators on the same clock have spent of the budget meanwhile."""
        budget_left = self.progress.clock.budget_left
        if budget_left is not None:
            self.budget = min(self.budget, self.evaluations + max(budget_left, 0))
            self._counters["budget"] = self.budget

    @property
    def spent(self) -> bool:
        """Whether the search must end, since its clock has stopped or its budget is used up."""
        return self.progress.clock.stopped or self.evaluations >= self.budget

    @property
    def best_score(self) -> float:
        """The least score that this evaluator has given. Other threads may know a better one."""
        return float(self._counters["best_score"])

    @property
    def outcome(self) -> np.void:
        """The record of the configuration that was evaluated last."""
        return self.engine.cache[self._counters["key"] % np.uint64(len(self.engine.cache))]

    def improvements(self) -> list[tuple[int, float]]:
        """List (evaluations, value) for each time that it found a better feasible configuration."""
        rows = self.engine.improvements[: self._counters["improvements"]]
        return [(int(count), float(score)) for count, score in rows if score < scoring.INFEASIBLE]

    def evaluate(self, state: SwitchStates) -> float:
        """Score a configuration. The score is infinite if it is not radial, or once `spent`."""
        score = scoring.evaluate_state(self.engine, state)
        self.publish()
        return score

    def evaluate_all(self, states: SwitchStateRows) -> Floats:
        """Score the configuration in each row."""
        return self.evaluate_points(states)[:, 0]

    def evaluate_points(self, states: SwitchStateRows) -> FloatRows:
        """Give, for the configuration in each row, its score and a front's further objectives."""
        points = np.empty((len(states), 1 + len(self.study.objective.watched)))
        scoring.evaluate_states(self.engine, states, points)
        self.publish()
        return points

    def assess(self, state: SwitchStates) -> Assessment:
        """Evaluate a configuration, and give its value and its violation apart."""
        if self.evaluate(state) == np.inf:
            return _UNUSABLE
        return Assessment(float(self.outcome["value"]), float(self.outcome["violation"]))

    def publish(self) -> None:
        """Share the best configuration with the other threads, or raise a Python check's error."""
        for callback in self._callbacks:
            callback.raise_any_error()
        units: tuple[Unit, ...] = ()
        if self.study.choice and self.siting is not None and self.best_score < self.progress.score:
            keep_best_units(self.engine, self.siting)
            units = owners_units(self.circuit, self.study.choice, self.siting, self.siting.best)
        self.progress.offer(self.best_score, self.engine.best, units)

    def _current_n1_unserved_kw(self) -> float:
        """Give the measure n1_unserved of the current configuration, or NaN if the clock stops."""
        if self.skips_caps_above_incumbent and self.outcome["value"] > self.progress.score:
            return 0.0
        return self._single_outages(self.engine.state, self.current_units()).unserved_kw

    def _single_outages(self, state: SwitchStates, units: tuple[Unit, ...]) -> SingleOutages:
        """Work out what stays dark after each line's outage, with these units in place."""
        if not units:
            return self._outage_study.of(state)
        return OutageStudy(with_placed(self.circuit, units), self.engine.stop).of(state)

    @cached_property
    def _outage_study(self) -> OutageStudy:
        return OutageStudy(self.circuit, self.engine.stop, len(self.engine.cache))

    def _check_in_python(self) -> float:
        """Give the current configuration's violation of the constraints, and any function's value.

        The engine calls this last, only for a configuration that keeps all limits and caps. If the
        objective is a user's function, its value goes into the outcome.
        """
        state = self.engine.state
        if violation := self._violation_of_constraints(state):
            self.outcome["bad_currents"] += 1  # Some methods steer by the count of broken limits.
            return violation
        objective = self.study.objective
        if not objective.function:
            return 0.0
        solved = self.solved(state)
        value = objective.value(solved) / objective.scale if solved else math.nan
        self.outcome["value"] = value
        has_usable_value = abs(value) < scoring.INFEASIBLE
        return 0.0 if has_usable_value else 1.0

    def _violation_of_constraints(self, state: SwitchStates) -> float:
        """Add up the amounts by which a state, with the current units, breaks the constraints."""
        if not self.study.constraints:
            return 0.0
        circuit = with_placed(self.circuit, self.current_units())
        return sum(constraint.violation(circuit, state) for constraint in self.study.constraints)

    def current_units(self) -> tuple[Unit, ...]:
        """List the generators and capacitors that are in the engine's loads now."""
        if self.study.choice is None or self.siting is None:
            return ()
        return owners_units(self.circuit, self.study.choice, self.siting, self.siting.units)

    def assess_whole_flow(self, state: SwitchStates, *, keep: bool = True) -> Assessment:
        """Assess any state that feeds every bus, even a meshed one, from its whole flow.

        It counts as one evaluation. Unless `keep` is set, the state cannot become the best.
        """
        if self.spent:
            return _UNUSABLE
        self._counters["evaluations"] += 1
        return self.score_whole_flow(state, keep=keep)

    def score_whole_flow(self, state: SwitchStates, *, keep: bool = True) -> Assessment:
        """Return the value and the violation of any state that feeds every bus, at no evaluation.

        With `keep`, the state may become the best, unless it takes more operations than the cap
        allows. Its score then has a trace of the loss in it, which decides between equal maxima.
        """
        solved = self.solved(state)
        if solved is None or (self.circuit.to_feed & ~solved.topology.fed).any():
            return _UNUSABLE
        objective = self.study.objective
        value = objective.value(solved) / objective.scale
        if math.isnan(value):
            return _UNUSABLE
        violation = self._violation_of(solved)
        if keep and self.circuit.operations(state) <= self.study.max_operations:
            if violation:
                score = scoring.INFEASIBLE * (1 + violation)
            else:
                score = with_tie_break(value, LOSS.value(solved), self._counters["tie_loss_kw"])
            scoring.set_state(self.engine, state)
            scoring.record_score(self.engine, score)
            self.publish()
        return Assessment(value, violation)

    def _violation_of(self, solved: Solved) -> float:
        """Add up a whole flow's excesses over limits and caps, or else over the constraints."""
        violation = solved.reading.violation(self.study.max_transit_kw)
        if solved.by_case:
            violation += float(solved.by_case.violation.sum())
        broken_caps = self.study.objective.broken_caps(solved)
        violation += sum(value - cap.highest for cap, value in broken_caps)
        return violation or self._violation_of_constraints(solved.state)

    def solved(self, state: SwitchStates) -> Solved | None:
        """Give a state's whole flow with the current units, or None if it diverges.

        It is not counted. Under a profile, the reading is that of the heaviest load case.
        """
        units = self.current_units()
        placed = self
        if units:
            placed = Evaluator(Study(with_placed(self.circuit, units)), cache_size=1)
        reader = placed if units and not self.circuit.cases else placed._reader
        reader = reader.with_taps_set_for(state)
        topology = topology_of(reader.circuit, state)
        reading = reader.read(state, topology)
        if reading is None:
            return None
        by_case = None
        if self.circuit.cases:
            by_case = placed._scanner.kept_by_case(state, lambda: self.progress.clock.stopped)
            if not np.isfinite(by_case.violation).all():
                return None
        state = state.copy()
        outages = cache(partial(self._single_outages, state, units))
        return Solved(reader.circuit, state, topology, reading, outages, by_case=by_case)

    @cached_property
    def _reader(self) -> "Evaluator":
        """An evaluator of the heaviest load case. This one may be in the middle of a search."""
        return Evaluator(Study(heaviest_circuit(self.circuit)), cache_size=1)

    @cached_property
    def _scanner(self) -> "Evaluator":
        """An evaluator that gives every measure in each load case."""
        return scanner(self.circuit, measurable(self.circuit))

    def read(self, state: SwitchStates, topology: Topology) -> Reading | None:
        """Give every figure of any state, or None if it diverges. It is not counted."""
        assert self.circuit.cases is None, "a reading is of one load case"
        if self.circuit.changers:
            return self.with_taps_set_for(state).read(state, topology)
        return self._flow_model.read(self.circuit, self.engine, state, topology)

    def tap_settings(self, state: SwitchStates) -> IntegerRows:
        """Give the settings that the taps take in a state, [load case, changer], for no count."""
        return self._flow_model.tap_settings(self.circuit, self.engine, state)

    def with_taps_set_for(self, state: SwitchStates) -> "Evaluator":
        """Give an evaluator of this one load case, with the taps held where a state has them."""
        if not self.circuit.changers:
            return self
        (settings,) = self.tap_settings(state)
        circuit = at_settings(self.circuit, settings)
        if warnings := self._flow_model.warnings_of_taps(self.circuit, self.engine):
            circuit = replace(circuit, network=unchecked_copy(circuit.network, warnings=warnings))
        held = Evaluator(Study(circuit), cache_size=1)
        # A controller that hunts has no position within its band, which must show as a violation.
        has_band = any(changer.band for changer in self.circuit.changers)
        if has_band and (phasors := held.sweep(state)):
            limited = within_bands(held.circuit, self.circuit.changers, settings, phasors.voltage)
            if limited is not held.circuit:
                return Evaluator(Study(limited), cache_size=1)
        return held

    def sweep(self, state: SwitchStates) -> Phasors | None:
        """Give the voltages and currents of a balanced state without loops. It is not counted."""
        return swept_phasors(self.engine, state)

    def by_case(
        self,
        state: SwitchStates,
        must_stop: Callable[[], bool] = lambda: False,
        *,
        sweep_only: bool = False,
    ) -> ByCase:
        """Give the objective's measures in each load case, for any state. It is not counted.

        Load cases that are left when it must stop stay unknown. So do those that the engine cannot
        solve, which take far longer, if `sweep_only` is set.
        """
        circuit = self.circuit
        measures = [measure for measure in self.study.objective.measures if measure.is_by_feeder]
        totals, violation = self._scan_by_engine(state, measures, must_stop)
        # The engine takes no loop and no generator that holds its voltage. And where a phase is
        # dead or the flow diverges, its violation says only that.
        needs_whole_flows = (
            self.engine.feeders["meshed"].any() or circuit.nodes["holds_voltage"].any()
        )
        trusts_divergence = self._flow_model.is_divergence_final and not needs_whole_flows
        for case in np.flatnonzero(needs_whole_flows | (violation >= DEAD_PHASE)).tolist():
            solved = None
            if trusts_divergence and violation[case] >= DIVERGED:
                violation[case] = math.inf
            elif sweep_only or must_stop():
                violation[case] = math.nan
            else:
                solved = Evaluator(Study(circuit_in(circuit, case)), cache_size=1).solved(state)
                violation[case] = solved.reading.violation() if solved else math.inf
            for measure in measures:
                totals[measure.name][case] = measure.of_flow(solved) if solved else math.nan
        return ByCase(circuit, totals, violation)

    def kept_by_case(self, state: SwitchStates, must_stop: Callable[[], bool]) -> ByCase:
        """Give `by_case`, and remember it for a long profile. The evaluator must have all measures.

        A year of a large grid takes seconds, and the search, the audit and the report all ask.
        """
        if not self.study.has_many_cases:
            return self.by_case(state)
        kept = _kept_scans.setdefault(self.circuit, {})
        key = state.tobytes()
        if key in kept:
            return ByCase(self.circuit, *kept[key])
        by_case = self.by_case(state, must_stop)
        is_complete = not np.isnan(by_case.violation).any()
        if is_complete:
            if len(kept) == _MOST_KEPT_SCANS:
                del kept[list(kept)[1]]  # The oldest stays, since it is usually the present state.
            kept[key] = by_case.totals, by_case.violation
        return by_case

    def _scan_by_engine(
        self, state: SwitchStates, measures: list[Measure], must_stop: Callable[[], bool]
    ) -> _Scan:
        """Solve a state in each load case by the engine, in batches between which it can stop.

        The figures of the load cases that it does not reach are NaN.
        """
        engine = cast(MeasuringEngine, self.engine)
        case_count = len(cases_of(self.circuit))
        violation = np.full(case_count, math.nan)
        of_feeders = np.full((case_count, len(MEASURES)), math.nan)
        batch_size = math.ceil(_NODES_IN_A_BATCH / len(self.circuit.nodes))
        scoring.set_state(engine, state)
        for first in range(0, case_count, batch_size):
            if first and must_stop():
                break
            batch = slice(first, first + batch_size)
            tables = some_cases(engine.cases, batch)
            scoring.forget(engine)
            scoring.refresh(engine.replacing(cases=tables))
            # The last tally is not a load case's.
            violation[batch] = tables.tallied_faults["violation"][:-1]
            of_feeders[batch] = tables.tallied_measures[:-1]
        scoring.forget(engine)  # Its feeders hold the totals of the last batch alone.

        totals = {}
        for measure in measures:
            join = np.maximum if measure.is_maximum else np.add
            at_sources = measure.at_sources_by_case(self.circuit)
            totals[measure.name] = join(of_feeders[:, SLOT[measure]], at_sources)
        return totals, violation


def scanner(circuit: Circuit, measures: Iterable[Measure]) -> Evaluator:
    """Make an evaluator whose `by_case` gives these measures."""
    return Evaluator(Study(circuit, Objective(dict.fromkeys(measures, 1.0))), cache_size=1)


def with_taps_set(circuit: Circuit, state: SwitchStates) -> Circuit:
    """Give the circuit of one load case with its taps held where a state has them."""
    if not circuit.changers:
        return circuit
    return Evaluator(Study(circuit), cache_size=1).with_taps_set_for(state).circuit


def taps_by_row(circuit: Circuit, states: SwitchStateRows) -> dict[str, list[int]]:
    """Give each moving transformer's position in each row, for one state or one for each row."""
    if not circuit.changers:
        return {}
    case_of_row = circuit.cases.of_row if circuit.cases else np.zeros(1, dtype=np.int64)
    distinct, state_of_row = np.unique(states, axis=0, return_inverse=True)
    evaluator = Evaluator(Study(circuit), cache_size=1)
    by_state = np.array([evaluator.tap_settings(state) for state in distinct])
    positions = positions_at(circuit, by_state[state_of_row.ravel(), case_of_row])
    return {name: by_row.tolist() for name, by_row in positions.items()}
