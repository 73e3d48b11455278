"""The open nodes of a branch-and-bound tree, shared by the threads that work on it."""

import heapq
import itertools
import math
import threading
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import Array, Flags, Floats
from hybrid_recon.models.prices.dual import Prices

PRICE_ATTEMPTS = 4  # on how many nodes in a row prices may fail, before the LP takes over
_WAKE_AFTER_S = 0.05  # A thread that waits for work looks at the clock this often.


@dataclass(eq=False, slots=True)
class Fork:
    """How a proof split a node, so that the next proof can go straight to the leaves."""

    split: int = -1
    sides: "tuple[Fork, ...]" = ()  # none, if it is a leaf
    prices: Prices | None = None  # that closed it last, if it is a leaf


class Branching(NamedTuple):
    """How a node was made from its parent, from which the split's pseudo-cost is learnt."""

    split: int
    side: int
    weight_cut_away: float
    parents_estimate: float


@dataclass(eq=False, slots=True)
class Node:
    """The configurations that use only the allowed states. None is better than the bound."""

    bound: float
    allowed: Flags
    fork: Fork = field(default_factory=Fork)
    origin: Branching | None = None
    prices: Prices | None = None  # its own, or its parent's
    price_attempts: int = PRICE_ATTEMPTS  # that are left
    # By junction: the highest squared voltage of any configuration here that is below the cutoff.
    ceilings: Floats | None = None
    positions: Array | None = None  # of the taps, as tap_ranges.py has them; None allows all

    def child(self, allowed: Flags, fork: Fork | None = None) -> "Node":
        """Make a node with some of this one's configurations, and all that is known of them."""
        return replace(self, allowed=allowed, fork=fork or Fork(), origin=None)


class Frontier:
    """Keeps the tree's bound: the least over the nodes that wait, are held, or were closed.

    Every configuration is in one of those three.
    """

    def __init__(self, root: Node, progress: Progress, name: str = "milp") -> None:
        """Start with the root. `name` is what a plan says has proven the tree's bound."""
        self._name = name
        self._progress = progress
        self._ticket = itertools.count()  # Of nodes with equal bounds, the earlier goes first.
        self._waiting = [(root.bound, next(self._ticket), root)]  # a heap
        self._held: dict[int, float] = {}  # by thread: the least bound of its nodes
        self._outdated: set[int] = set()  # the threads that hold nodes from before a restart
        self._closed_bound = math.inf
        self._changed = threading.Condition()
        self.has_idle_thread = False
        self.nodes = 0  # that have been expanded
        self.bound = root.bound

    @property
    def waiting(self) -> int:
        """Count the nodes that no thread holds."""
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
        """Take back all the nodes that this thread holds, and give it the best one that waits.

        While only other threads have nodes, it waits for them. It returns None at the end.
        """
        thread = threading.get_ident()
        clock = self._progress.clock
        with self._changed:
            if thread not in self._outdated:
                for node in nodes:
                    heapq.heappush(self._waiting, (node.bound, next(self._ticket), node))
            self._held.pop(thread, None)
            self._outdated.discard(thread)
            self._publish()
            self._changed.notify_all()
            while not self._waiting and self._held and not clock.stopped:
                self.has_idle_thread = True
                self._changed.wait(_WAKE_AFTER_S)
            self.has_idle_thread = False
            if not self._waiting or clock.stopped:
                return None
            _, _, node = heapq.heappop(self._waiting)
            self._held[thread] = node.bound
            return node

    def _publish(self) -> None:
        """Work out the tree's bound, and report it. The caller must hold the lock."""
        best_waiting = self._waiting[0][0] if self._waiting else math.inf
        self.bound = min(best_waiting, self._closed_bound, *self._held.values())
        self._progress.raise_bound(self.bound, self._name)
