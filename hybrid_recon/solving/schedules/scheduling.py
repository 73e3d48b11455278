"""The search for a schedule, and a bound on it.

The bound: a schedule makes at least as many operations as any one of its configurations is
from the present state. So it costs at least the sum of the periods' own optima, when each
period pays a share of the price for that distance and the shares add up to one.
"""

import itertools
import math

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.topology import (
    count_configurations,
    count_loops,
    nearest_radial_state,
)
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.heuristics.enumeration import configurations
from hybrid_recon.heuristics.local.exchange import BranchExchange
from hybrid_recon.models.mesh_bound import mesh_bound_kw
from hybrid_recon.solving.hybrid import Hybrid, Memory
from hybrid_recon.solving.schedules.load_cases import LoadCases
from hybrid_recon.solving.schedules.sequencing import Terms, cheapest_sequence, switch_vectors

_MOST_ENUMERATED_FLOWS = 3_000_000
_MOST_DESCENTS = 300
_MOST_SCORES = 3_000_000  # periods × configurations that are kept to choose from
_SOLVES_PER_S = 5  # about; with more cases than that, each first gets the quick mesh bound


class Scheduler:
    """The incumbent of its `clock` is a sequence of configurations."""

    def __init__(
        self, cases: LoadCases, hours: Array, terms: Terms, gap: float, clock: Progress
    ) -> None:
        self.cases, self.hours, self.terms, self.gap, self.clock = cases, hours, terms, gap, clock
        # Shares that follow the loss give every period the same trade-off, which is tightest.
        squares = cases.sizes() ** 2
        self.prices = terms.switch_cost_kwh * squares / (squares @ cases.hours or 1.0)
        self.pool: dict[bytes, Array] = {}  # each configuration's [case, (score, lowest voltage)]
        self.bounds_kw = np.zeros(len(cases))

    @property
    def hopeless(self) -> Array:
        """The periods in which nothing keeps the limits."""
        return np.flatnonzero(self.bounds_kw[self.cases.of_period] == math.inf)

    def run(self) -> None:
        clock, circuit = self.clock, self.cases.circuit
        self._add(nearest_radial_state(circuit), Progress())
        self._choose_from_pool()
        self._descend_each()
        size = count_configurations(circuit) if count_loops(circuit) < 20 else math.inf
        can_list = size * len(self.hours) <= _MOST_ENUMERATED_FLOWS
        if size > 1000 or not can_list:
            self._bound_each()
        if can_list and not clock.proven_within(self.gap):
            self._enumerate()

    def figures(self, state: Array) -> Array:
        """[case, (score, lowest voltage)]"""
        self._add(state, Progress(), always=True)
        return self.pool[state.tobytes()]

    def _add(self, state: Array, clock: Progress, *, always: bool = False) -> None:
        has_room = always or len(self.pool) * len(self.hours) < _MOST_SCORES
        if has_room and state.tobytes() not in self.pool:
            scores = self.cases.scores(state[None], clock)
            self.pool |= {} if scores is None else {state.tobytes(): scores[:, 0]}

    def _states(self) -> Array:
        return np.array([np.frombuffer(key, dtype=np.int8) for key in self.pool])

    def _goal(self, case: int) -> Goal:
        return Goal(
            per_operation=float(self.prices[case]), max_operations=self.terms.max_operations
        )

    def _descend_each(self) -> None:
        """Local optima of some cases, each from its neighbour's, going forwards and then back."""
        state, stage = nearest_radial_state(self.cases.circuit), self.clock.stage(0.3)
        chosen = sorted({*self.cases.spread_out()[:_MOST_DESCENTS], len(self.cases) - 1})
        plain_loss = Goal(max_operations=self.terms.max_operations)
        for case, goal in [
            *((c, self._goal(c)) for c in chosen),
            *((c, plain_loss) for c in chosen[::-1]),
        ]:
            if stage.stopped:
                break
            evaluator = Evaluator(
                self.cases.circuit_of(case), goal, stage.stage(), cache_size=2**10
            )
            state = BranchExchange(evaluator).descend(state)[1]
            self._add(state, stage)
        self._choose_from_pool()

    def _bound_each(self) -> None:
        """Prove the optimum of as many cases as there is time for, reusing one model."""
        cases, memory, clock = self.cases, Memory(), self.clock.stage(0.93)
        if not cases.scale_alike and len(cases) > _SOLVES_PER_S * clock.seconds_left:
            stage = clock.stage(0.7)
            for case in itertools.takewhile(lambda _: not stage.stopped, cases.spread_out()):
                self._raise_bound(case, mesh_bound_kw(cases.circuit_of(case)))
        for done, case in enumerate(cases.spread_out()):
            if clock.stopped or len(self.hopeless) or self.clock.proven_within(self.gap):
                break
            progress = clock.stage(min(0.9, 2 / (min(len(cases) - done, 24) + 1)))
            starts, gap = tuple(self._states()[-100:]), self.gap / 2
            Hybrid(
                cases.circuit_of(case),
                self._goal(case),
                progress,
                gap,
                starts=starts,
                memory=memory,
            ).run()
            clock.absorb(progress)
            self._raise_bound(case, min(progress.bound, progress.value))
            if progress.state is not None:
                self._add(progress.state, clock)
        self.clock.absorb(clock)
        self._choose_from_pool()

    def _raise_bound(self, case: int, bound_kw: float) -> None:
        load, bounds_kw = self.cases.load, self.bounds_kw
        bounds_kw[case] = max(bounds_kw[case], bound_kw)
        if self.cases.scale_alike and load[case] and bound_kw > 0:
            bounds_kw[case:] = np.maximum(
                bounds_kw[case:], bound_kw * (load[case:] / load[case]) ** 2
            )
        self.clock.raise_bound(float(bounds_kw @ self.cases.hours))

    def _enumerate(self) -> None:
        states = np.concatenate(list(configurations(self.cases.circuit)))
        if (scores := self.cases.scores(states, self.clock)) is None:
            return
        self.bounds_kw[(scores[:, :, 0] >= INFEASIBLE).all(axis=1)] = math.inf
        if (total := self._choose(states, scores[:, :, 0])) is not None:
            self.clock.raise_bound(min(total, self.clock.value))

    def _choose_from_pool(self) -> None:
        states, scores = self._states(), np.stack([one[:, 0] for one in self.pool.values()], axis=1)
        # If there are too many to compare, keep those that serve the most hours best.
        served = np.bincount(scores.argmin(axis=1), self.cases.hours, len(states))
        kept = np.argsort(-served, kind="stable")
        while len(kept) and self._choose(states[kept], scores[:, kept]) is None:
            kept = kept[: len(kept) // 2]

    def _choose(self, states: Array, scores: Array) -> float | None:
        """Offer the best schedule of these configurations. Returns its total, if it finishes."""
        loss_kw = np.where(scores < INFEASIBLE, scores, np.inf)[self.cases.of_period]
        vectors, seconds = (
            switch_vectors(self.cases.circuit, states),
            max(self.clock.seconds_left / 2, 0.3),
        )
        found = cheapest_sequence(
            loss_kw * self.hours[:, None], vectors, self.terms, self.clock.value, seconds
        )
        if found is None:
            return None
        self.clock.offer(found[0], states[found[1]])
        return found[0]
