"""Running a solve's workers while the calling thread minds the clock and Ctrl-C."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hybrid_recon.engine.evaluation.progress import Progress

Watcher = Callable[[Progress], None]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_started: ContextVar[list[threading.Thread] | None] = ContextVar("started", default=None)
_TICK_S = 0.1
# A worker deep in one long library call is left to end by itself: its results are already shared.
_GRACE_S = 0.4


@contextmanager
def watching(watcher: Watcher | None) -> Iterator[None]:
    """Have every solve in this block show its progress to the watcher, ten times a second."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def leaving_no_thread() -> Iterator[None]:
    """Wait at the end of the block for every worker that it started, even past the time limit."""
    threads: list[threading.Thread] = []
    token = _started.set(threads)
    try:
        yield
    finally:
        _started.reset(token)
        for thread in threads:
            thread.join()


def supervise(progress: Progress, *workers: Callable[[], object]) -> None:
    """Run the workers side by side until all have ended. A worker's exception is raised here."""
    errors: list[BaseException] = []

    def guarded(worker: Callable[[], object], ended: threading.Event) -> None:
        try:
            worker()
        except BaseException as error:
            errors.append(error)
            progress.clock.stop()
        finally:
            ended.set()

    endings = [threading.Event() for _ in workers]
    threads = _started.get()
    try:
        for worker, ended in zip(workers, endings, strict=True):
            thread = threading.Thread(target=guarded, args=(worker, ended), name="hybrid-recon")
            thread.start()
            if threads is not None:
                threads.append(thread)
        _wait(progress, endings)
    except KeyboardInterrupt:
        progress.clock.interrupt()
    finally:
        progress.clock.stop()
    give_up = time.perf_counter() + _GRACE_S
    for ended in endings:
        ended.wait(max(0.0, give_up - time.perf_counter()))
    if errors:
        raise errors[0]


def _wait(progress: Progress, endings: list[threading.Event]) -> None:
    """Wait until every worker has ended or the clock stops, and show the progress meanwhile."""
    watcher = _watcher.get()
    for ended in endings:
        while not progress.clock.stopped:
            if ended.wait(min(_TICK_S, progress.clock.seconds_left)):
                break
            if watcher:
                watcher(progress)
