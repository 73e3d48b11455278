"""Running independent tasks in worker processes, which end when their parent does."""

import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

Value = TypeVar("Value")
_CHECK_EVERY_S = 0.5


def in_processes(
    tasks: Iterable[Callable[[], Value]], jobs: int | None, *, ordered: bool = False
) -> Iterator[Value]:
    """Each task's result as soon as it is there, on all cores unless `jobs` says otherwise."""
    import joblib

    with joblib.parallel_config("loky", initializer=_end_with_parent, initargs=(os.getpid(),)):
        order = "generator" if ordered else "generator_unordered"
        parallel = joblib.Parallel(jobs or -1, return_as=order, batch_size=1)
    return parallel(joblib.delayed(task)() for task in tasks)


def _end_with_parent(parent: int) -> None:
    """A killed parent cannot stop its workers. They notice it by being handed to another."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_CHECK_EVERY_S)
        os._exit(1)

    if os.getpid() != parent:
        threading.Thread(target=watch, daemon=True).start()
