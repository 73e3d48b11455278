"""Going through every configuration on several threads, for as long as that can end in time."""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import count_configurations, count_loops
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.heuristics.enumeration import configurations, configurations_near

# It takes configurations, one in each row, and says whether it got through them all.
Worker = Callable[[Array], bool]

MOST_CONFIGURATIONS = 10**9
_MOST_LOOPS_TO_COUNT = 40
_MOST_NEAR = 300_000
_TRIAL_S = 3.0  # of listing, to see how long all of it would take


class Listing:
    """The configurations that keep the operations cap."""

    def __init__(self, circuit: Circuit, goal: Goal) -> None:
        self._circuit, self._cap = circuit, goal.max_operations
        self._near = configurations_near(circuit, self._cap, _MOST_NEAR)
        self.count: float = math.inf  # of those to go through; by conductor, an estimate
        if self._near is not None:
            self.count = sum(map(len, self._near))
        elif count_loops(circuit) <= _MOST_LOOPS_TO_COUNT:
            self.count = count_configurations(circuit)
        if circuit.phase_graph and not circuit.follows_buses and self._cap < math.inf:
            switches = len(circuit.phase_graph.pairs)
            self.count = min(self.count, count_loops(circuit) * switches ** (self._cap // 2))

    def share_out(self, progress: Progress, workers: list[Worker], most_rows: int = 2**20) -> bool:
        """Whether the workers got through all. They give up once that cannot be done in time."""
        if self.count > MOST_CONFIGURATIONS:
            return False
        batches, lock, started = self._batches(most_rows), threading.Lock(), progress.seconds
        taken, is_whole = 0, True

        def next_batch() -> Array | None:
            nonlocal taken, is_whole
            with lock:
                elapsed = progress.seconds - started
                still_needed = elapsed * (self.count / max(taken, 1) - 1)
                is_hopeless = elapsed > _TRIAL_S and still_needed > 1.5 * progress.seconds_left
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
