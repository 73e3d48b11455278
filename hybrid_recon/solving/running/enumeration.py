"""Trying every radial configuration: the one rule for when that pays, and the threads that do it.

Enumeration pays if it takes no more power flows than the other way to the answer would. The
constants below say what each other way costs, counted in power flows of the same network.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.topology import count_configurations, count_loops
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import SwitchStateRows
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.enumeration.enumeration import configurations, configurations_near
from hybrid_recon.solving.running.engines import Engines

FLOWS_OF_A_TREE_NODE = 500
FLOWS_OF_A_WARM_SOLVE = 500
FLOWS_OF_A_DESCENT = 1000
FLOWS_OF_BUILDING_A_MODEL = 20_000
FLOWS_OF_A_SECOND = 100_000
FLOWS_OF_CLUSTERING = 500_000
FLOWS_OF_LINDISTFLOW = 1_000_000
FLOWS_OF_A_FRONT_BY_CAPS = 2_000_000
FLOWS_OF_A_WEAK_BOUND = 3_000_000
MOST_FLOWS = 10**9  # More are never begun.

# A worker takes a batch of configurations, and says whether it got through them all.
Worker = Callable[[SwitchStateRows], bool]

_MOST_LOOPS_TO_COUNT = 40
_MOST_FLOWS_IN_A_BATCH = 2**16
_SAMPLING_S = 3.0  # after which the pace tells how long the whole would take
_PACE_UNCERTAINTY = 1.5  # The rest may go this much faster than the sample.


class Enumeration:
    """The radial configurations of a study that keep its cap on operations.

    Under a cap, those near the present state are listed ahead, if there are at most `most_near`.
    """

    def __init__(self, study: Study, engines: Engines, most_near: int = 300_000) -> None:
        self._circuit = study.circuit
        self._max_operations = study.max_operations
        self._use = engines.enumeration
        self._most_near = most_near
        # The best configuration for means of load cases proves nothing about the cases.
        self._flows_each = math.inf if study.has_means else study.circuit.case_count

    @cached_property
    def _count_without_cap(self) -> float:
        if count_loops(self._circuit) > _MOST_LOOPS_TO_COUNT:
            return math.inf
        return count_configurations(self._circuit)

    @cached_property
    def _near_batches(self) -> list[SwitchStateRows] | None:
        return configurations_near(self._circuit, self._max_operations, self._most_near)

    @cached_property
    def count(self) -> float:
        """How many there are to try. Where single conductors are switched, it is an estimate."""
        graph = self._circuit.phase_graph
        if graph and not graph.follows_buses and self._max_operations < math.inf:
            exchanges = self._max_operations // 2
            estimate = count_loops(self._circuit) * len(graph.pairs) ** exchanges
            return min(self._count_without_cap, estimate)
        if self._near_batches is None:
            return self._count_without_cap
        return sum(len(batch) for batch in self._near_batches)

    @property
    def flows(self) -> float:
        """How many power flows it takes to try them."""
        return self.count * self._flows_each

    def pays(self, flows_otherwise: float, *, within_cap: bool = False) -> bool:
        """Say whether trying all configurations is quicker than a way that costs so many flows.

        With `within_cap`, only those count that the cap on operations leaves.
        """
        count = self.count if within_cap else self._count_without_cap
        flows = count * self._flows_each
        return flows <= MOST_FLOWS and self._use.applies(pays=flows <= flows_otherwise)

    def run(self, clock: Clock, workers: list[Worker], most_in_a_batch: int = 2**20) -> bool:
        """Hand the configurations to the workers, one thread each, and say whether all were tried.

        The workers give up as soon as it is clear that they cannot finish in time.
        """
        if self.flows > MOST_FLOWS:
            return False
        batch_size = math.ceil(min(most_in_a_batch, _MOST_FLOWS_IN_A_BATCH / self._flows_each))
        queue = _BatchQueue(self._batches(batch_size), self.count, clock)

        def work(worker: Worker) -> None:
            while (batch := queue.take()) is not None:
                if not worker(self._within_the_cap(batch)):
                    queue.give_up()

        with ThreadPoolExecutor(len(workers)) as pool:
            helpers = [pool.submit(work, worker) for worker in workers[1:]]
            work(workers[0])
        for helper in helpers:
            helper.result()
        return not queue.was_given_up

    def _batches(self, batch_size: int) -> Iterator[SwitchStateRows]:
        most_exchanges = math.inf if self._circuit.follows_buses else self._max_operations / 2
        for states in self._near_batches or configurations(self._circuit, most_exchanges):
            # Neighbours are alike, so rows from all over tell sooner how long the whole takes.
            batch_count = math.ceil(len(states) / batch_size)
            for first in range(batch_count):
                yield np.ascontiguousarray(states[first::batch_count])

    def _within_the_cap(self, states: SwitchStateRows) -> SwitchStateRows:
        """Leave out the configurations that take more operations than the cap allows."""
        if math.isinf(self._max_operations):
            return states
        moved_edges = np.flatnonzero((states != self._circuit.present).any(axis=0))
        operations_by_edge = self._circuit.edges["operations"][moved_edges, states[:, moved_edges]]
        return states[operations_by_edge.sum(axis=1) <= self._max_operations]


class _BatchQueue:
    """Batches that several threads take in turn. `total` is the number of configurations."""

    def __init__(self, batches: Iterator[SwitchStateRows], total: float, clock: Clock) -> None:
        self.was_given_up = False
        self._batches = batches
        self._total = total
        self._taken = 0
        self._clock = clock
        self._started_s = clock.seconds
        self._lock = threading.Lock()

    def take(self) -> SwitchStateRows | None:
        """Return the next batch, or None if there is none or the work is given up."""
        with self._lock:
            if self._cannot_finish():
                self.was_given_up = True
            if self.was_given_up:
                return None
            batch = next(self._batches, None)
            if batch is not None:
                self._taken += len(batch)
            return batch

    def give_up(self) -> None:
        with self._lock:
            self.was_given_up = True

    def _cannot_finish(self) -> bool:
        """Say whether, at the pace so far, the rest takes clearly more time than is left."""
        elapsed_s = self._clock.seconds - self._started_s
        if elapsed_s <= _SAMPLING_S:
            return False
        needed_s = elapsed_s * (self._total / max(self._taken, 1) - 1)
        return needed_s > _PACE_UNCERTAINTY * self._clock.seconds_left
