"""The rule that no file which was read is ever written."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from hybrid_recon.errors import InputError

_FILES_OF_A_FOLDER = ("buses.csv", "branches.csv")  # which a network is written to


@dataclass
class _Guard:
    inputs: set[Path] = field(default_factory=set)
    outputs: list[Path] = field(default_factory=list)


_guards: ContextVar[tuple[_Guard, ...]] = ContextVar("guards", default=())


@contextmanager
def guarding_inputs(outputs: Iterable[str | Path | None] = ()) -> Iterator[set[Path]]:
    """Collect the files that this block reads, and refuse to write any of them in it.

    Reading one of the `outputs` is refused at once, so that no work is lost to that mistake.
    """
    guard = _Guard(outputs=[Path(path) for path in outputs if path is not None])
    token = _guards.set((*_guards.get(), guard))
    try:
        yield guard.inputs
    finally:
        _guards.reset(token)


def note_inputs(paths: Iterable[str | Path]) -> None:
    """Record that these files have been read."""
    files = {Path(os.path.abspath(path)) for path in paths}
    for guard in _guards.get():
        guard.inputs |= files
        for output in guard.outputs:
            _refuse_if_among(output, files)


def files_read() -> set[Path]:
    """Give the files that have been read in the innermost block of `guarding_inputs`."""
    return set(_guards.get()[-1].inputs)


def refuse_an_input(target: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse a target that is one of these files, or that has been read under a guard."""
    files = {Path(path) for path in inputs}
    _refuse_if_among(target, files.union(*(guard.inputs for guard in _guards.get())))


def _refuse_if_among(target: Path, files: set[Path]) -> None:
    """Compare the files themselves, so that a link or another spelling hides nothing."""
    for written in (target, *(target / name for name in _FILES_OF_A_FOLDER)):
        if os.path.isfile(written) and any(_is_same(written, file) for file in files):
            raise InputError(f"will not write {target}: it is an input; choose a new name")


def _is_same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return False
