"""The search for a schedule, and a bound on it.

The search gathers a pool of good configurations, scores each in every load case, and picks the
cheapest sequence of them by dynamic programming. Periods with the same loads share a load case.

The bound: a schedule makes at least as many operations as any one of its configurations is
from the present state. So it costs at least the sum of the periods' own optima, when each
period pays a share of the cost of that distance and the shares add up to one.
"""

import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in, scale_alike
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array, Integers, SwitchStateRows, SwitchStates
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.models.enumeration.enumeration import configurations
from hybrid_recon.models.enumeration.sequencing import Terms, cheapest_sequence, switch_vectors
from hybrid_recon.models.formulation.mesh_bound import mesh_bound_kw
from hybrid_recon.solving.running.enumeration import FLOWS_OF_A_DESCENT, FLOWS_OF_A_WEAK_BOUND
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy

CaseFigures = Array  # a row for each load case, with a configuration's score and lowest voltage
ScoreTable = Array  # a row for each load case, and a column for each configuration

_MOST_DESCENTS = 300
_MOST_SCORES = 3_000_000  # periods × configurations in the pool
_MOST_STARTS = 100
_SOLVES_PER_S = 5  # about; with more load cases than that, each first gets the quick mesh bound
_MOST_CASES_SHARING_THE_TIME = 24
_LEAST_SECONDS_FOR_A_SEQUENCE = 0.3


class Scheduling(Strategy):
    """Its incumbent is a sequence of configurations, and its values are in kWh."""

    def __post_init__(self) -> None:
        super().__post_init__()
        cases = cases_of(self.circuit)
        self.cases = cases
        self.terms = Terms(self.study.objective.weight(OPERATIONS), self.study.max_operations)
        self.scanner = scanner(self.circuit, [LOSS, INVERSE_V_MIN])
        self._period_hours = cases.profile.hours
        self._scales_alike = scale_alike(self.circuit)  # All loads follow one factor.
        # Each load case's share of an operation's cost, in kW. Shares that follow the loss give
        # every period the same trade-off, which gives the tightest bound.
        weighted_hours = cases.sizes @ cases.hours or 1.0
        self._operation_cost_kw = self.terms.switch_cost_kwh * cases.sizes / weighted_hours
        self._pool: dict[bytes, CaseFigures] = {}  # by the configuration's bytes
        self._bounds_kw = np.zeros(len(cases))

    @property
    def infeasible_periods(self) -> Integers:
        """The periods in which no configuration keeps the limits."""
        return np.flatnonzero(self._bounds_kw[self.cases.of_row] == math.inf)

    def run(self) -> None:
        try:
            self._add_to_pool(nearest_radial_state(self.circuit))
            self._choose_from_pool()
            self._descend_in_each_case()
            self._prove()
        except KeyboardInterrupt:
            self.clock.interrupt()

    def _prove(self) -> None:
        """Bound each load case, unless the network is tiny, and enumerate if that fails."""
        enumeration = self.enumeration()
        case_count = len(self.cases)
        # The sequence is chosen period by period, so its work counts for each, not for each case.
        can_enumerate = enumeration.pays(
            FLOWS_OF_A_WEAK_BOUND * case_count / len(self._period_hours)
        )
        is_tiny = can_enumerate and enumeration.pays(FLOWS_OF_A_DESCENT * case_count)
        if not is_tiny and not self.circuit.is_three_phase:
            self._bound_each_case()
        if can_enumerate and not self.progress.proven_within(self.settings.gap):
            self._enumerate()

    def figures(self, state: SwitchStates) -> CaseFigures:
        """Return a configuration's figures in each load case, which the pool then keeps."""
        key = state.tobytes()
        if key not in self._pool:
            self._pool[key] = self._scan(state)
        return self._pool[key]

    def _add_to_pool(self, state: SwitchStates, clock: Clock | None = None) -> None:
        """Add a configuration, unless the pool is full or this clock has stopped."""
        is_full = len(self._pool) * len(self._period_hours) >= _MOST_SCORES
        is_late = clock is not None and clock.stopped
        if not is_full and not is_late:
            self.figures(state)

    def _scan(self, state: SwitchStates) -> CaseFigures:
        scan = self.scanner.by_case(state, sweep_only=True)
        scores = np.where(scan.violation == 0, scan.totals[LOSS.name], INFEASIBLE)
        return np.column_stack([scores, 1 / scan.totals[INVERSE_V_MIN.name]])

    def _pool_states(self) -> SwitchStateRows:
        return np.array([np.frombuffer(key, dtype=np.int8) for key in self._pool])

    def _study_of(self, case: int, *, pays_for_operations: bool = True) -> Study:
        """Return the study of one load case: its loss, and its share of the operations' cost."""
        weights = {LOSS: 1.0}
        if pays_for_operations:
            weights[OPERATIONS] = float(self._operation_cost_kw[case])
        return Study(circuit_in(self.circuit, case), self.study.objective.minimising(weights))

    def _descend_in_each_case(self) -> None:
        """Add a local optimum of each of some load cases, each found from its neighbour's.

        The cases are gone through forwards, paying for operations, and then backwards for free.
        """
        clock = self.clock.share(0.3)
        cases = sorted({*self.cases.spread_out()[:_MOST_DESCENTS], len(self.cases) - 1})
        forwards = [(case, True) for case in cases]
        backwards = [(case, False) for case in reversed(cases)]
        state = nearest_radial_state(self.circuit)
        for case, pays_for_operations in forwards + backwards:
            if clock.stopped:
                break
            study = self._study_of(case, pays_for_operations=pays_for_operations)
            _, state = BranchExchange(Evaluator(study, cache_size=2**10)).descend(state)
            self._add_to_pool(state, clock)
        self._choose_from_pool()

    def _bound_each_case(self) -> None:
        """Prove the optimum of as many load cases as there is time for, all with one model."""
        clock = self.clock.share(0.93)
        if not self._scales_alike and len(self.cases) > _SOLVES_PER_S * clock.seconds_left:
            self._bound_by_mesh(clock.share(0.7))
        settings = replace(self.settings, gap=self.settings.gap / 2)
        memory = Memory()
        for cases_done, case in enumerate(self.cases.spread_out()):
            is_infeasible = len(self.infeasible_periods) > 0
            if clock.stopped or is_infeasible or self.progress.proven_within(self.settings.gap):
                break
            # A solve may take twice its even share of the time, since most end sooner.
            sharing = min(len(self.cases) - cases_done, _MOST_CASES_SHARING_THE_TIME)
            stage = Progress(clock.share(min(0.9, 2 / (sharing + 1))))
            starts = tuple(Start(state) for state in self._pool_states()[-_MOST_STARTS:])
            self.solve_step(self._study_of(case), settings, stage, starts, memory)
            self._raise_bound(case, min(stage.bound, stage.value))
            if stage.state is not None:
                self._add_to_pool(stage.state, clock)
        self._choose_from_pool()

    def _bound_by_mesh(self, clock: Clock) -> None:
        """Bound each load case by its loss with every switch closed, while the clock runs."""
        for case in self.cases.spread_out():
            if clock.stopped:
                return
            self._raise_bound(case, mesh_bound_kw(circuit_in(self.circuit, case)))

    def _raise_bound(self, case: int, bound_kw: float) -> None:
        """Take in a bound on one load case, and raise the bound on the whole schedule.

        Where all loads follow one factor, the cases are in its order, and the loss grows at least
        with its square. The bound then carries over to all heavier cases.
        """
        bounds_kw = self._bounds_kw
        bounds_kw[case] = max(bounds_kw[case], bound_kw)
        factors = self.cases.values[:, -1]
        if self._scales_alike and factors[case] and bound_kw > 0:
            scaled_kw = bound_kw * (factors[case:] / factors[case]) ** 2
            bounds_kw[case:] = np.maximum(bounds_kw[case:], scaled_kw)
        if math.inf in bounds_kw:  # Even a case without hours must keep the limits.
            self.progress.raise_bound(math.inf)
        else:
            self.progress.raise_bound(float(bounds_kw @ self.cases.hours))

    def _enumerate(self) -> None:
        """Choose the cheapest sequence of all radial configurations, which proves it."""
        states = np.concatenate(list(configurations(self.circuit)))
        scores = self._score_all(states)
        if scores is None:
            return
        self._bounds_kw[(scores >= INFEASIBLE).all(axis=1)] = math.inf
        total_kwh = self._choose_sequence(states, scores)
        if total_kwh is not None:
            self.progress.raise_bound(min(total_kwh, self.progress.value))

    def _score_all(self, states: SwitchStateRows) -> ScoreTable | None:
        """Score configurations in every load case. Return None if the time runs out.

        Compiled code loops over whichever are more, the cases or the configurations.
        """
        scores = np.empty((len(self.cases), len(states)))
        if len(states) <= len(self.cases) or self.circuit.is_three_phase:
            for column, state in enumerate(states):
                if self.clock.stopped:
                    return None
                scores[:, column] = self._scan(state)[:, 0]
            return scores
        for case in range(len(self.cases)):
            if self.clock.stopped:
                return None
            evaluator = Evaluator(Study(circuit_in(self.circuit, case)), cache_size=1)
            scores[case] = evaluator.evaluate_all(states)
        return scores

    def _choose_from_pool(self) -> None:
        """Offer the cheapest sequence of the pool's configurations.

        If they are too many to compare in time, those are kept that are the best for most hours.
        """
        states = self._pool_states()
        scores = np.stack([figures[:, 0] for figures in self._pool.values()], axis=1)
        hours_as_the_best = np.bincount(scores.argmin(axis=1), self.cases.hours, len(states))
        kept = np.argsort(-hours_as_the_best, kind="stable")
        while len(kept) and self._choose_sequence(states[kept], scores[:, kept]) is None:
            kept = kept[: len(kept) // 2]

    def _choose_sequence(self, states: SwitchStateRows, scores: ScoreTable) -> float | None:
        """Offer the best schedule of these configurations, and return its total in kWh.

        Returns None if it was not found in time.
        """
        by_period = scores[self.cases.of_row]
        is_feasible = by_period < INFEASIBLE
        energy_kwh = np.where(is_feasible, by_period, 0) * self._period_hours[:, None]
        energy_kwh[~is_feasible] = np.inf
        vectors = switch_vectors(self.circuit, states)
        seconds = max(self.clock.seconds_left / 2, _LEAST_SECONDS_FOR_A_SEQUENCE)
        cheapest = cheapest_sequence(energy_kwh, vectors, self.terms, self.progress.value, seconds)
        if cheapest is None:
            return None
        total_kwh, sequence = cheapest
        self.progress.offer(total_kwh, states[sequence])
        return total_kwh
