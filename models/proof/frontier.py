"""The open nodes of a branch-and-cut tree, shared by the threads that work on it."""

import heapq
import itertools
import math
import threading
from dataclasses import dataclass, field

from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress


@dataclass(eq=False, slots=True)
class Fork:
    """How a proof split a node, so that the next proof can go straight to the leaves."""

    split: int = -1
    sides: "tuple[Fork, ...]" = ()


@dataclass(eq=False, slots=True)
class Node:
    """The configurations that use only the allowed states. None is better than the bound."""

    bound: float
    allowed: Array
    fork: Fork = field(default_factory=Fork)
    # How it was made, for the pseudo-costs: the split, the side kept, the weight cut away, and
    # the value of its parent's LP.
    origin: tuple[int, int, float, float] | None = None


class Frontier:
    """Every configuration is in a waiting node, in a node that a thread holds, or closed."""

    def __init__(self, root: Node, progress: Progress) -> None:
        self._progress = progress
        self._ticket = itertools.count()
        self._waiting = [(root.bound, next(self._ticket), root)]
        self._held: dict[object, float] = {}
        self._closed_bound = math.inf
        self._changed = threading.Condition()
        self.hungry = False  # whether a thread is waiting for work
        self.nodes = 0

    def close(self, bound: float) -> None:
        """Note that some configurations were set aside, none of them better than `bound`."""
        with self._changed:
            self._closed_bound = min(self._closed_bound, bound)

    def hold(self, worker: object, bound: float) -> None:
        """Note the least bound of the nodes that a worker holds."""
        with self._changed:
            self._held[worker] = bound
            self._publish()

    def trade(self, worker: object, nodes: list[Node]) -> Node | None:
        """Take back all that a worker holds and give it the best node, or None at the end."""
        with self._changed:
            for node in nodes:
                heapq.heappush(self._waiting, (node.bound, next(self._ticket), node))
            self._held.pop(worker, None)
            self._publish()
            self._changed.notify_all()
            while not self._waiting and self._held and not self._progress.stopped:
                self.hungry = True
                self._changed.wait(0.05)
            self.hungry = False
            if not self._waiting or self._progress.stopped:
                return None
            node = heapq.heappop(self._waiting)[2]
            self._held[worker] = node.bound
            return node

    def _publish(self) -> None:
        waiting = self._waiting[0][0] if self._waiting else math.inf
        self._progress.raise_bound(min(waiting, self._closed_bound, *self._held.values()))
