"""A private OpenDSS engine, and the commands that build a circuit in it."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError

# The objects of dss-python. It is an optional extra, so its types cannot be imported.
DssEngine = Any
DssCircuit = Any
DssElement = Any  # the engine's view of whichever element is active

_TOO_MANY_CONTROL_ITERATIONS = 485
_LONGEST_MESSAGE = 400  # characters
_PERMISSIONS = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")
_one_at_a_time = threading.Lock()  # Some of the engine's settings are global.


@dataclass
class Recording:
    """All that a script has given the engine. It builds the circuit again without any file."""

    commands: list[str] = field(default_factory=list)
    data_files: dict[str, bytes] = field(default_factory=dict)  # by their name in the commands
    # The engine quotes the names that it cannot find, and those may be from any file at all.
    has_names_from_files: bool = False

    def message_of(self, error: Exception) -> str:
        """Give an error's text on one line, unless that might quote a file."""
        if self.has_names_from_files:
            return "the OpenDSS engine reports an error; check the files that list names"
        return " ".join(str(error.args[-1]).split())[:_LONGEST_MESSAGE]


def import_dss() -> Any:
    try:
        import dss
    except ImportError:
        raise InputError(
            'OpenDSS scripts need the optional extra: pip install ".[opendss]" in the project'
        ) from None
    return dss


@contextmanager
def engine_after(recording: Recording) -> Iterator[DssEngine]:
    """Start an engine in a scratch folder of its own, and give it the recorded commands."""
    dss = import_dss()
    with _one_at_a_time, tempfile.TemporaryDirectory() as scratch, _confined(dss.DSS):
        engine = dss.DSS.NewContext()
        engine.DataPath = scratch
        try:
            for name, content in recording.data_files.items():
                (Path(scratch) / name).write_bytes(content)
            for command in recording.commands:
                send(engine, command)
            yield engine
        except dss.DSSException as error:
            raise InputError(recording.message_of(error)) from None
        finally:
            engine.ClearAll()


@contextmanager
def _confined(main_engine: DssEngine) -> Iterator[None]:
    """Forbid all engines to change the working folder, or to start a program."""
    before = {name: getattr(main_engine, name) for name in _PERMISSIONS}
    try:
        for name in _PERMISSIONS:
            setattr(main_engine, name, False)
        yield
    finally:
        for name, was_allowed in before.items():
            setattr(main_engine, name, was_allowed)


def send(engine: DssEngine, command: str) -> None:
    """Run a command. Controls that do not settle are no error yet: our own solve allows longer."""
    try:
        engine.Text.Command = command
    except import_dss().DSSException as error:
        if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
            raise


def complexes(pairs: NDArray[np.float64]) -> NDArray[np.complex128]:
    """Read the engine's list of real and imaginary parts as complex numbers."""
    return np.ascontiguousarray(pairs, dtype=float).view(complex)
