"""Running independent tasks in worker processes, which end when their parent does."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import TypeVar

import psutil

Value = TypeVar("Value")
_CHECK_EVERY_S = 0.5


def in_processes(
    tasks: Iterable[Callable[[], Value]], jobs: int | None, *, ordered: bool = False
) -> Iterator[Value]:
    """Run tasks in `jobs` processes, or on all cores, and yield each result once it is there."""
    import joblib

    with joblib.parallel_config("loky", initializer=_end_with_parent, initargs=(os.getpid(),)):
        order = "generator" if ordered else "generator_unordered"
        parallel = joblib.Parallel(jobs or -1, return_as=order, batch_size=1)
    with _deaf_children(), _interrupts_put_off() as interrupts:
        results = parallel(joblib.delayed(task)() for task in tasks)
    if interrupts:
        results.throw(KeyboardInterrupt())  # It then ends its workers.
    return results


@contextmanager
def _interrupts_put_off() -> Iterator[list[object]]:
    """Collect each Ctrl-C during the block in a list, in place of raising it.

    A worker whose parent is interrupted while it starts would print a traceback too.
    """
    interrupts: list[object] = []
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not is_usual or threading.current_thread() is not threading.main_thread():
        yield interrupts
        return
    signal.signal(signal.SIGINT, lambda number, _: interrupts.append(number))
    try:
        yield interrupts
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Have the processes that start in this block ignore Ctrl-C. Their parent stops them.

    It reaches every process, and one that is still starting would print a traceback.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from joblib.externals.loky.backend import resource_tracker as of_workers

    for tracker in (resource_tracker, of_workers):  # Starting either would lift the mask.
        tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_parent(parent: int) -> None:
    """Make this worker exit once its parent has gone, since a killed one cannot stop it."""

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_CHECK_EVERY_S)
        except psutil.NoSuchProcess:
            pass
        os._exit(1)

    if os.getpid() != parent:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        threading.Thread(target=watch, daemon=True).start()
