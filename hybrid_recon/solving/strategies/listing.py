"""Going through every configuration on several threads, for as long as that can end in time."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.topology import count_configurations, count_loops
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.enumeration.enumeration import configurations, configurations_near

# It takes configurations, one in each row, and says whether it got through them all.
Worker = Callable[[Array], bool]

MOST_CONFIGURATIONS = 10**9
_MOST_LOOPS_TO_COUNT = 40
_QUICK_FLOWS = 100_000  # under a second
_MOST_FLOWS_IN_A_BATCH = 2**16
_SAMPLING_S = 3.0  # of listing, to see how long all of it would take


class Listing:
    """The configurations that keep the operations cap."""

    def __init__(self, study: Study, most_near: int = 300_000) -> None:
        self._circuit, self._cap, self._most_near = study.circuit, study.max_operations, most_near
        # Means of load cases prove nothing, so to list under them is never worth it.
        self._flows_each = math.inf if study.has_means else study.case_count

    @cached_property
    def _all(self) -> float:
        is_countable = count_loops(self._circuit) <= _MOST_LOOPS_TO_COUNT
        return count_configurations(self._circuit) if is_countable else math.inf

    @cached_property
    def _near(self) -> list[Array] | None:
        return configurations_near(self._circuit, self._cap, self._most_near)

    @cached_property
    def count(self) -> float:
        """Of those to go through. Where they are told by conductor, it is an estimate."""
        graph = self._circuit.phase_graph
        if graph and not graph.follows_buses and self._cap < math.inf:
            return min(self._all, count_loops(self._circuit) * len(graph.pairs) ** (self._cap // 2))
        return self._all if self._near is None else sum(map(len, self._near))

    @property
    def flows(self) -> float:
        """How many power flows they take."""
        return self.count * self._flows_each

    def is_quick(self, most_flows: float = _QUICK_FLOWS) -> bool:
        """The one rule for when to enumerate: all configurations take no more power flows."""
        return self._all * self._flows_each <= most_flows

    def share_out(self, clock: Clock, workers: list[Worker], most_rows: int = 2**20) -> bool:
        """Whether the workers got through all. They give up once that cannot be done in time."""
        if self.flows > MOST_CONFIGURATIONS:
            return False
        most_rows = math.ceil(min(most_rows, _MOST_FLOWS_IN_A_BATCH / self._flows_each))
        batches, lock, started = self._batches(most_rows), threading.Lock(), clock.seconds
        taken, is_whole = 0, True

        def next_batch() -> Array | None:
            nonlocal taken, is_whole
            with lock:
                elapsed = clock.seconds - started
                still_needed = elapsed * (self.count / max(taken, 1) - 1)
                is_hopeless = elapsed > _SAMPLING_S and still_needed > 1.5 * clock.seconds_left
                is_whole &= not is_hopeless
                batch = next(batches, None) if is_whole else None
                taken += 0 if batch is None else len(batch)
                return batch

        def work(worker: Worker) -> None:
            nonlocal is_whole
            while (batch := next_batch()) is not None:
                if not worker(self._within_the_cap(batch)):
                    with lock:
                        is_whole = False

        with ThreadPoolExecutor(len(workers)) as pool:
            helping = [pool.submit(work, worker) for worker in workers[1:]]
            work(workers[0])
        for helper in helping:
            helper.result()
        return is_whole

    def _batches(self, most_rows: int) -> Iterator[Array]:
        exchanges = math.inf if self._circuit.follows_buses else self._cap / 2
        for batch in self._near or configurations(self._circuit, exchanges):
            # Neighbours are alike, so rows from all over tell sooner how long the whole takes.
            parts = math.ceil(len(batch) / most_rows)
            yield from (np.ascontiguousarray(batch[first::parts]) for first in range(parts))

    def _within_the_cap(self, states: Array) -> Array:
        if math.isinf(self._cap):
            return states
        varied = np.flatnonzero((states != self._circuit.present).any(axis=0))
        operations = self._circuit.edges["operations"][varied, states[:, varied]].sum(axis=1)
        return states[operations <= self._cap]
