"""The open nodes of a branch-and-cut tree, shared by the threads that work on it."""

import heapq
import itertools
import math
import threading
from dataclasses import dataclass, field

from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.prices.dual import Prices

PATIENCE = 4


@dataclass(eq=False, slots=True)
class Fork:
    """How a proof split a node, so that the next proof can go straight to the leaves."""

    split: int = -1
    sides: "tuple[Fork, ...]" = ()
    prices: Prices | None = None  # that closed it last, if it is a leaf


@dataclass(eq=False, slots=True)
class Node:
    """The configurations that use only the allowed states. None is better than the bound."""

    bound: float
    allowed: Array
    fork: Fork = field(default_factory=Fork)
    # How it was made, for the pseudo-costs: the split, the side kept, the weight cut away, and
    # the value of its parent's LP.
    origin: tuple[int, int, float, float] | None = None
    prices: Prices | None = None  # its own, or its parent's
    patience: int = PATIENCE  # how many more nodes in a row prices may fail on, before the LP

    def part(self, allowed: Array, fork: Fork | None = None) -> "Node":
        """A node with some of this one's configurations."""
        return Node(self.bound, allowed, fork or Fork(), None, self.prices, self.patience)


class Frontier:
    """Every configuration is in a waiting node, in a node that a thread holds, or closed."""

    def __init__(self, root: Node, progress: Progress) -> None:
        self._progress = progress
        self._ticket = itertools.count()
        self._waiting = [(root.bound, next(self._ticket), root)]
        self._held: dict[int, float] = {}  # by thread
        self._outdated: set[int] = set()  # the threads that hold nodes from before a restart
        self._closed_bound = math.inf
        self._changed = threading.Condition()
        self.hungry = False  # whether a thread is waiting for work
        self.nodes = 0
        self.bound = root.bound

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def close(self, bound: float) -> None:
        """Note that some configurations were set aside, none of them better than `bound`."""
        with self._changed:
            self._closed_bound = min(self._closed_bound, bound)

    def hold(self, bound: float) -> None:
        """Note the least bound of the nodes that this thread holds."""
        with self._changed:
            self._held[threading.get_ident()] = bound
            self._publish()

    def restart(self, root: Node) -> None:
        """Drop all open nodes, waiting or held, for one that covers them."""
        with self._changed:
            self._waiting = [(root.bound, next(self._ticket), root)]
            self._outdated = set(self._held)

    def trade(self, nodes: list[Node]) -> Node | None:
        """Take back all that this thread holds and give it the best node, or None at the end."""
        worker = threading.get_ident()
        with self._changed:
            for node in [] if worker in self._outdated else nodes:
                heapq.heappush(self._waiting, (node.bound, next(self._ticket), node))
            self._held.pop(worker, None)
            self._outdated.discard(worker)
            self._publish()
            self._changed.notify_all()
            while not self._waiting and self._held and not self._progress.clock.stopped:
                self.hungry = True
                self._changed.wait(0.05)
            self.hungry = False
            if not self._waiting or self._progress.clock.stopped:
                return None
            node = heapq.heappop(self._waiting)[2]
            self._held[worker] = node.bound
            return node

    def _publish(self) -> None:
        waiting = self._waiting[0][0] if self._waiting else math.inf
        self.bound = min(waiting, self._closed_bound, *self._held.values())
        self._progress.raise_bound(self.bound)
