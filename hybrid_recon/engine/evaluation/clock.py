"""When to stop: the time limit, the budget of evaluations, and Ctrl-C.

Times are those of `compile_clock`, which stands still while code is being compiled.
"""

from __future__ import annotations

import math

import numpy as np

from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.native.layout import CountersTable

# Finishing a result may overrun the time limit by this share of it, and these seconds more.
_OVERRUN_SHARE = 0.05
_OVERRUN_S = 0.4
_SECONDS_AFTER_CTRL_C = 2.0


class Clock:
    """A time limit and a budget of evaluations. A task hands a share of its clock to each solve.

    A share stops when its parent does. Its evaluations, and a Ctrl-C, count for its parent too.
    """

    def __init__(
        self,
        time_limit_s: float | None = None,
        budget: int | None = None,
        parent: Clock | None = None,
    ) -> None:
        """Start now. A limit of None is no limit, and only a share has a parent."""
        self._limit_s = math.inf if time_limit_s is None else time_limit_s
        self.started = compile_clock.now()
        self.deadline = self.started + self._limit_s
        self.budget = budget
        self.stop_flag = np.zeros(1, dtype=bool)  # an array, so that compiled loops can read it
        self.interrupted = False
        self._lineage: list[Clock] = [self]  # this one, its parent, and so on up to the task's
        if parent:
            self._lineage += parent._lineage
        self._counters: list[CountersTable] = []  # of each evaluator that runs on it

    @property
    def root(self) -> Clock:
        """The whole task's clock."""
        return self._lineage[-1]

    @property
    def seconds(self) -> float:
        """The time since it started."""
        return compile_clock.now() - self.started

    @property
    def seconds_left(self) -> float:
        """The time until its deadline, which is 0 after Ctrl-C."""
        return 0.0 if self.root.interrupted else max(0.0, self.deadline - compile_clock.now())

    @property
    def stopped(self) -> bool:
        """Whether its time is up, or it or any clock above it was told to stop."""
        has_flag = any(clock.stop_flag[0] for clock in self._lineage)
        return has_flag or compile_clock.now() >= self.deadline

    @property
    def last_moment(self) -> float:
        """When the work that follows a search, such as ordering the steps, must end too."""
        root = self.root
        overrun = root.started + (1 + _OVERRUN_SHARE) * root._limit_s + _OVERRUN_S
        if root.interrupted:
            return min(overrun, compile_clock.now() + _SECONDS_AFTER_CTRL_C)
        return overrun

    @property
    def evaluations(self) -> int:
        """How many evaluations were made on this clock and its shares."""
        return sum(int(counters["evaluations"][0]) for counters in self._counters)

    @property
    def cache_hits(self) -> int:
        """How many of those evaluations were answered from a cache."""
        return sum(int(counters["cache_hits"][0]) for counters in self._counters)

    @property
    def power_flows(self) -> int:
        """The evaluations that were neither answered from a cache nor only estimated."""
        estimates = sum(int(counters["estimates"][0]) for counters in self._counters)
        return self.evaluations - self.cache_hits - estimates

    @property
    def budget_left(self) -> int | None:
        """How many more evaluations are allowed, or None if there is no budget."""
        return None if self.budget is None else self.budget - self.evaluations

    def share(self, fraction: float = 1.0, most_s: float = math.inf) -> Clock:
        """Start a clock with a fraction of the time left, up to `most_s`, and all the budget."""
        return Clock(min(fraction * self.seconds_left, most_s), self.budget_left, self)

    def reserve(self, seconds: float, most_share: float) -> None:
        """Stop some seconds earlier, up to a share of the limit, to leave time for later work."""
        self.deadline -= min(seconds, most_share * self._limit_s)

    def count(self, counters: CountersTable) -> None:
        """Count an evaluator's evaluations from now on, here and on every clock above."""
        for clock in self._lineage:
            clock._counters.append(counters)

    def stop(self) -> None:
        """Tell all work on this clock and its shares to stop."""
        self.stop_flag[0] = True

    def interrupt(self) -> None:
        """Note a Ctrl-C, which stops this clock and every clock above it."""
        for clock in self._lineage:
            clock.interrupted = True
            clock.stop()
