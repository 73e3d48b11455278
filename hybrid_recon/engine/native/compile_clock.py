"""A clock that stands still while numba compiles, or loads machine code.

Time limits and reported seconds go by it, so that a first run ends with the same answer as a
later one.
"""

import threading
import time
from typing import Any

from numba.core import event


class _Pauses(event.Listener):
    """Adds up the time for which any thread holds, or waits for, the compiler's lock."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        # The seconds of all finished pauses, and when the present one began. One tuple, so that
        # a reader needs no lock.
        self.state: tuple[float, float | None] = 0.0, None

    def on_start(self, _: Any) -> None:
        with self._lock:
            self._holders += 1
            if self._holders == 1:
                self.state = self.state[0], time.perf_counter()

    def on_end(self, _: Any) -> None:
        with self._lock:
            paused_s, began = self.state
            self._holders = max(self._holders - 1, 0)
            if began is not None and not self._holders:
                self.state = paused_s + time.perf_counter() - began, None


_pauses = _Pauses()
event.register("numba:compiler_lock", _pauses)


def now() -> float:
    """Return a time in seconds, from an arbitrary start and without any spent on compiling."""
    paused_s, pause_began = _pauses.state
    return (time.perf_counter() if pause_began is None else pause_began) - paused_s
