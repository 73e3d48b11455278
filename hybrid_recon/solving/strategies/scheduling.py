"""The search for a schedule, and a bound on it.

The bound: a schedule makes at least as many operations as any one of its configurations is
from the present state. So it costs at least the sum of the periods' own optima, when each
period pays a share of the price for that distance and the shares add up to one.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in, scale_alike
from hybrid_recon.engine.circuit.topology import (
    nearest_radial_state,
)
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator, scanner
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, OPERATIONS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.models.enumeration.enumeration import configurations
from hybrid_recon.models.enumeration.sequencing import Terms, cheapest_sequence, switch_vectors
from hybrid_recon.models.formulation.mesh_bound import mesh_bound_kw
from hybrid_recon.solving.strategies.by_parts import prover_for
from hybrid_recon.solving.strategies.listing import Listing
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy

_MOST_ENUMERATED_FLOWS = 3_000_000
_FEW_CONFIGURATIONS = 1000
_MOST_DESCENTS = 300
_MOST_SCORES = 3_000_000  # periods × configurations that are kept to choose from
_SOLVES_PER_S = 5  # about; with more cases than that, each first gets the quick mesh bound


class Scheduling(Strategy):
    """Its incumbent is a sequence of configurations, and its values are in kWh."""

    needs, takes = (Feature.SCHEDULE, Feature.LOAD_CASES), (Feature.THREE_PHASES,)

    def __post_init__(self) -> None:
        super().__post_init__()
        study = self.study
        self.cases = cases = cases_of(self.circuit)
        self.hours, self.scale_alike = cases.profile.hours, scale_alike(self.circuit)
        self.terms = Terms(study.objective.weight(OPERATIONS), study.max_operations)
        self.scanner = scanner(self.circuit, [LOSS, INVERSE_V_MIN])
        # Shares that follow the loss give every period the same trade-off, which is tightest.
        self.prices = self.terms.switch_cost_kwh * cases.sizes / (cases.sizes @ cases.hours or 1.0)
        self.pool: dict[bytes, Array] = {}  # each configuration's [case, (score, lowest voltage)]
        self.bounds_kw = np.zeros(len(cases))

    @property
    def hopeless(self) -> Array:
        """The periods in which nothing keeps the limits."""
        return np.flatnonzero(self.bounds_kw[self.cases.of_row] == math.inf)

    def run(self) -> None:
        try:
            self._add(nearest_radial_state(self.circuit))
            self._choose_from_pool()
            self._descend_each()
            listing = Listing(self.study)
            can_list = listing.is_quick(_MOST_ENUMERATED_FLOWS * len(self.cases) / len(self.hours))
            is_tiny = can_list and listing.is_quick(_FEW_CONFIGURATIONS * len(self.cases))
            if not (is_tiny or self.circuit.is_three_phase):
                self._bound_each()
            if can_list and not self.progress.proven_within(self.settings.gap):
                self._enumerate()
        except KeyboardInterrupt:
            self.clock.interrupt()

    def figures(self, state: Array) -> Array:
        """[case, (score, lowest voltage)]"""
        self._add(state, always=True)
        return self.pool[state.tobytes()]

    def _add(self, state: Array, clock: Clock | None = None, *, always: bool = False) -> None:
        has_room = always or len(self.pool) * len(self.hours) < _MOST_SCORES
        if has_room and state.tobytes() not in self.pool and not (clock and clock.stopped):
            self.pool[state.tobytes()] = self._scan(state)

    def _scan(self, state: Array) -> Array:
        found = self.scanner.by_case(state, sweep_only=True)
        scores = np.where(found.violation == 0, found.totals[LOSS.name], INFEASIBLE)
        return np.column_stack([scores, 1 / found.totals[INVERSE_V_MIN.name]])

    def _states(self) -> Array:
        return np.array([np.frombuffer(key, dtype=np.int8) for key in self.pool])

    def _study_of(self, case: int, *, pays: bool = True) -> Study:
        weights = {LOSS: 1.0, OPERATIONS: float(self.prices[case]) * pays}
        return Study(circuit_in(self.circuit, case), self.study.objective.minimising(weights))

    def _descend_each(self) -> None:
        """Local optima of some cases, each from its neighbour's, going forwards and then back."""
        state, clock = nearest_radial_state(self.circuit), self.clock.share(0.3)
        chosen = sorted({*self.cases.spread_out()[:_MOST_DESCENTS], len(self.cases) - 1})
        for turn, case in enumerate([*chosen, *chosen[::-1]]):
            if clock.stopped:
                break
            study = self._study_of(case, pays=turn < len(chosen))
            state = BranchExchange(Evaluator(study, cache_size=2**10)).descend(state)[1]
            self._add(state, clock)
        self._choose_from_pool()

    def _bound_each(self) -> None:
        """Prove the optimum of as many cases as there is time for, reusing one model."""
        cases, memory, clock = self.cases, Memory(), self.clock.share(0.93)
        if not self.scale_alike and len(cases) > _SOLVES_PER_S * clock.seconds_left:
            quick = clock.share(0.7)
            for case in itertools.takewhile(lambda _: not quick.stopped, cases.spread_out()):
                self._raise_bound(case, mesh_bound_kw(circuit_in(self.circuit, case)))
        settings = replace(self.settings, gap=self.settings.gap / 2)
        for done, case in enumerate(cases.spread_out()):
            if (
                clock.stopped
                or len(self.hopeless)
                or self.progress.proven_within(self.settings.gap)
            ):
                break
            stage = Progress(clock.share(min(0.9, 2 / (min(len(cases) - done, 24) + 1))))
            starts = tuple(map(Start, self._states()[-100:]))
            study = self._study_of(case)
            prover = prover_for(study, settings)
            prover(study, settings, stage, starts, memory).run()
            self._raise_bound(case, min(stage.bound, stage.value))
            if stage.state is not None:
                self._add(stage.state, clock)
        self._choose_from_pool()

    def _raise_bound(self, case: int, bound_kw: float) -> None:
        load, bounds_kw = self.cases.values[:, -1], self.bounds_kw
        bounds_kw[case] = max(bounds_kw[case], bound_kw)
        if self.scale_alike and load[case] and bound_kw > 0:
            bounds_kw[case:] = np.maximum(
                bounds_kw[case:], bound_kw * (load[case:] / load[case]) ** 2
            )
        is_hopeless = math.inf in bounds_kw  # It may be a case without hours.
        self.progress.raise_bound(math.inf if is_hopeless else float(bounds_kw @ self.cases.hours))

    def _enumerate(self) -> None:
        states = np.concatenate(list(configurations(self.circuit)))
        if (scores := self._score_all(states)) is None:
            return
        self.bounds_kw[(scores >= INFEASIBLE).all(axis=1)] = math.inf
        if (total := self._choose(states, scores)) is not None:
            self.progress.raise_bound(min(total, self.progress.value))

    def _score_all(self, states: Array) -> Array | None:
        """[case, state], or None if the time runs out. Compiled code loops over the longer side."""
        scores = np.empty((len(self.cases), len(states)))
        by_state = len(states) <= len(self.cases) or self.circuit.is_three_phase
        for index in range(len(states) if by_state else len(self.cases)):
            if self.clock.stopped:
                return None
            if by_state:
                scores[:, index] = self._scan(states[index])[:, 0]
            else:
                own = Evaluator(Study(circuit_in(self.circuit, index)), cache_size=1)
                scores[index] = own.evaluate_all(states)
        return scores

    def _choose_from_pool(self) -> None:
        states, scores = self._states(), np.stack([one[:, 0] for one in self.pool.values()], axis=1)
        # If there are too many to compare, keep those that serve the most hours best.
        served = np.bincount(scores.argmin(axis=1), self.cases.hours, len(states))
        kept = np.argsort(-served, kind="stable")
        while len(kept) and self._choose(states[kept], scores[:, kept]) is None:
            kept = kept[: len(kept) // 2]

    def _choose(self, states: Array, scores: Array) -> float | None:
        """Offer the best schedule of these configurations. Returns its total, if it finishes."""
        scores = scores[self.cases.of_row]
        is_feasible = scores < INFEASIBLE
        energy_kwh = np.where(
            is_feasible, np.where(is_feasible, scores, 0) * self.hours[:, None], np.inf
        )
        vectors, seconds = (
            switch_vectors(self.circuit, states),
            max(self.clock.seconds_left / 2, 0.3),
        )
        found = cheapest_sequence(energy_kwh, vectors, self.terms, self.progress.value, seconds)
        if found is None:
            return None
        self.progress.offer(found[0], states[found[1]])
        return found[0]
