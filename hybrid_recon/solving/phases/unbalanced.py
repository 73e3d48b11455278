"""The hybrid for three-phase feeders. Its MILP only guides, so only enumeration proves."""

import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import (
    count_configurations,
    count_loops,
    nearest_radial_state,
)
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.heuristics.enumeration import configurations
from hybrid_recon.heuristics.local.shedding import polish_restoration
from hybrid_recon.heuristics.papers.ioaco import IoacoParameters, run_ioaco
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.lindistflow import lindistflow_states
from hybrid_recon.solving.threads import supervise

_MOST_LOOPS_TO_COUNT = 40
_MOST_CONFIGURATIONS = 10**9
_FEW_CONFIGURATIONS = 1000  # too few for a search to save any time
_TRIAL_S = 3.0  # of enumeration, to see how long all of it would take
_COLONY = IoacoParameters(iterations=2)
_FRUITLESS_ROUNDS = 3


@dataclass
class UnbalancedHybrid:
    circuit: Circuit
    goal: Goal
    progress: Progress
    seed: int
    budget: int | None
    threads: int
    starts: tuple[Array, ...]

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _evaluator(self) -> Evaluator:
        return Evaluator(self.circuit, self.goal, self.progress, budget=self.budget)

    def _work(self) -> None:
        search, nearest = Search(self._evaluator(), self.seed), nearest_radial_state(self.circuit)
        for state in (nearest, *self.starts):
            search.evaluator.evaluate(state)
        if self.goal.may_shed:  # Restoration has exact searches of its own.
            if self.progress.value == 0:
                self.progress.raise_bound(0.0)
            polish_restoration(search, nearest)
            return
        loops = count_loops(self.circuit)
        count = count_configurations(self.circuit) if loops <= _MOST_LOOPS_TO_COUNT else math.inf
        if count > _FEW_CONFIGURATIONS:
            search.exchange.descend(nearest)
            for state in lindistflow_states(search.evaluator, time_share=0.1)[-1:]:
                search.exchange.descend(state)
            search.exchange.descend(self._incumbent(), thorough=True)
        if count <= _MOST_CONFIGURATIONS and self._enumerate(search.evaluator, count):
            self.progress.raise_bound(self.progress.value)
        elif loops:
            self._refine(search)

    def _incumbent(self) -> Array:
        return (
            nearest_radial_state(self.circuit)
            if self.progress.state is None
            else self.progress.state
        )

    def _refine(self, search: Search) -> None:
        run_ioaco(
            Search(search.evaluator, self.seed, self._incumbent()),
            _COLONY,
            colony_system=True,
            bounded=False,
        )
        fruitless = 0
        while fruitless < _FRUITLESS_ROUNDS and not search.evaluator.spent:
            before = self.progress.score
            search.iterate(self._incumbent())
            fruitless = 0 if self.progress.score < before else fruitless + 1

    def _enumerate(self, evaluator: Evaluator, count: float) -> bool:
        """Whether every configuration was judged. It gives up once that cannot be done in time."""
        batches, lock, started = (
            configurations(self.circuit),
            threading.Lock(),
            self.progress.seconds,
        )
        taken = judged = 0

        def next_batch() -> Array | None:
            nonlocal taken
            with lock:
                elapsed = self.progress.seconds - started
                is_hopeless = (
                    elapsed > _TRIAL_S
                    and elapsed * (count / max(taken, 1) - 1) > 1.5 * self.progress.seconds_left
                )
                batch = None if is_hopeless else next(batches, None)
                taken += 0 if batch is None else len(batch)
                return batch

        def work(own: Evaluator) -> None:
            nonlocal judged
            while not own.spent and (batch := next_batch()) is not None:
                states, before = self._within_the_cap(batch), own.evaluations
                own.evaluate_all(states)
                with lock:
                    judged += len(batch) if own.evaluations == before + len(states) else 0

        helpers = 0 if self.budget is not None else min(self.threads, os.cpu_count() or 1) - 1
        with ThreadPoolExecutor(max(helpers, 1)) as pool:
            helping = [pool.submit(work, self._evaluator()) for _ in range(helpers)]
            work(evaluator)
        for helper in helping:
            helper.result()
        return judged == count

    def _within_the_cap(self, states: Array) -> Array:
        if math.isinf(self.goal.max_operations):
            return states
        varied = np.flatnonzero((states != self.circuit.present).any(axis=0))
        operations = self.circuit.edges["operations"][varied, states[:, varied]].sum(axis=1)
        return states[operations <= self.goal.max_operations]
