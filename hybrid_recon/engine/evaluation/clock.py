"""When to stop: the time limit, the budget of evaluations, and Ctrl-C."""

from __future__ import annotations

import math

import numpy as np

from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.arrays import Array

# Finishing a result may overrun the time limit by this share of it, and these seconds more.
_OVERRUN_SHARE, _OVERRUN_S = 0.05, 0.4
_SECONDS_AFTER_CTRL_C = 2.0


class Clock:
    """A task makes one, and hands a share of it to each solve.

    A share stops when its parent does. Its evaluations, and a Ctrl-C, count for its parent too.
    """

    def __init__(
        self,
        time_limit_s: float | None = None,
        budget: int | None = None,
        parent: Clock | None = None,
    ) -> None:
        self._limit_s = math.inf if time_limit_s is None else time_limit_s
        self.started = compile_clock.now()
        self.deadline, self.budget = self.started + self._limit_s, budget
        self.stop_flag = np.zeros(1, dtype=bool)  # an array, so that compiled loops can read it
        self.interrupted = False
        self._lineage: list[Clock] = [self, *(parent._lineage if parent else ())]
        self._counters: list[Array] = []  # of each evaluator that runs on it

    @property
    def root(self) -> Clock:
        """The whole task's clock."""
        return self._lineage[-1]

    @property
    def seconds(self) -> float:
        return compile_clock.now() - self.started

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.root.interrupted else max(0.0, self.deadline - compile_clock.now())

    @property
    def stopped(self) -> bool:
        has_flag = any(clock.stop_flag[0] for clock in self._lineage)
        return has_flag or compile_clock.now() >= self.deadline

    @property
    def last_moment(self) -> float:
        """When the work that follows a search, such as ordering the steps, must end too."""
        root = self.root
        overrun = root.started + (1 + _OVERRUN_SHARE) * root._limit_s + _OVERRUN_S
        hurry = compile_clock.now() + _SECONDS_AFTER_CTRL_C if root.interrupted else math.inf
        return min(overrun, hurry)

    @property
    def evaluations(self) -> int:
        return sum(int(counters["evaluations"][0]) for counters in self._counters)

    @property
    def cache_hits(self) -> int:
        return sum(int(counters["cache_hits"][0]) for counters in self._counters)

    @property
    def power_flows(self) -> int:
        """The evaluations that were neither answered from a cache nor only estimated."""
        estimates = sum(int(counters["estimates"][0]) for counters in self._counters)
        return self.evaluations - self.cache_hits - estimates

    @property
    def budget_left(self) -> int | None:
        return None if self.budget is None else self.budget - self.evaluations

    def share(self, fraction: float = 1.0, most_s: float = math.inf) -> Clock:
        """A clock with a fraction of the time that is left, and all of the budget."""
        return Clock(min(fraction * self.seconds_left, most_s), self.budget_left, self)

    def reserve(self, seconds: float, most_share: float) -> None:
        """Stop searching earlier, to leave time for what must follow."""
        self.deadline -= min(seconds, most_share * self._limit_s)

    def count(self, counters: Array) -> None:
        for clock in self._lineage:
            clock._counters.append(counters)

    def stop(self) -> None:
        self.stop_flag[0] = True

    def interrupt(self) -> None:
        for clock in self._lineage:
            clock.interrupted = True
            clock.stop()
