"""What a network keeps of its script, in order to solve it again and to write commands for it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.running.engine import Recording
from hybrid_recon.formats.opendss.running.files import Spelling
from hybrid_recon.formats.opendss.running.syntax import quoted
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.phases import PhaseModel

# The classes of the elements that act on their own.
VOLTAGE_CONTROLS = ("regcontrol", "capcontrol")
GENERATION_CONTROLS = (
    "invcontrol",
    "expcontrol",
    "gendispatcher",
    "storagecontroller",
    "espvlcontrol",
)
PROTECTION = ("relay", "recloser", "fuse")


@dataclass(frozen=True)
class Opening:
    """How a script leaves a line, transformer or reactor open."""

    terminals: tuple[int, ...] = ()  # that `Open` has opened, from 1
    is_disabled: bool = False
    # Some scripts open a line by ending it at a bus such as "a_open". This is then the terminal
    # that does so, and its connection when the line is closed.
    rewired_terminal: int = 0
    true_connection: str = ""
    open_y: NDArray[np.complex128] | None = field(default=None, compare=False)  # if it is no line


class ScriptSource(NamedTuple):
    """The script itself."""

    files: list[Path]  # all that it reads, itself first
    recording: Recording
    spelling: Spelling
    options: dict[str, str]  # the last value of each that it sets
    edits: tuple[str, ...] = ()  # our own commands at the end of the recording


@dataclass
class Elements:
    """The script's elements that are not records of the network. Names have their class."""

    # For each of the phase model's loads: the element that it is a phase of.
    of_loads: list[str] = field(default_factory=list)
    # By load: its kW and kvar as stated, if its power is in proportion to those.
    stated_kva: dict[str, complex] = field(default_factory=dict)
    irradiance: dict[str, float] = field(default_factory=dict)  # by PV system
    generators: dict[str, list[str]] = field(default_factory=dict)  # by bus, with PV and storage
    # By generator that controls its voltage: the power that it gives today.
    held_kva: dict[str, complex] = field(default_factory=dict)
    sources: dict[str, dict[str, float]] = field(default_factory=dict)  # by bus: each one's pu
    rated_by_kva: set[str] = field(default_factory=set)  # transformers without a `NormHkVA`
    switch_controls: dict[str, list[str]] = field(default_factory=dict)  # by line
    controls: list[str] = field(default_factory=list)  # all others that act on their own

    def controls_among(self, classes: tuple[str, ...]) -> list[str]:
        return [name for name in self.controls if class_of(name) in classes]

    @property
    def regulating_controls(self) -> list[str]:
        """List the controls that move taps, capacitors or the output of generators."""
        return [*self.controls_among(VOLTAGE_CONTROLS + GENERATION_CONTROLS), *self.held_kva]


@dataclass(frozen=True)
class Script:
    origin: ScriptSource
    elements: Elements
    node_names: list[str]  # by the phase model's node, such as "bus.1"
    openings: dict[str, Opening]  # by branch
    seconds: float  # that the engine takes to run it
    loss_kw: float  # in the engine, in the present state
    load_kw: float

    @property
    def files(self) -> list[Path]:
        return self.origin.files


def model_and_script(network: Network) -> tuple[PhaseModel, Script]:
    """Give a network's phase model and its script, or refuse a network that has none."""
    model = phases_of(network)
    if model is None or model.script is None:
        raise InputError(
            f"{network.name} does not come from an OpenDSS script, so no .dss can switch it"
        )
    return model, model.script


def class_of(element: str) -> str:
    """Give the class in a name such as "line.a"."""
    return element.partition(".")[0]


def element_of(branch: str) -> str:
    """Name a branch for a command. Only a line goes without its class in our ids."""
    has_class = branch.startswith(("transformer.", "reactor.", "capacitor."))
    return quoted(branch if has_class else f"line.{branch}")


def closing_commands(branch: str, opening: Opening) -> Iterator[str]:
    """Undo each of the ways in which the script has opened a branch."""
    element = element_of(branch)
    if opening.is_disabled:
        yield f"enable {element}"
    if opening.rewired_terminal:
        yield f"edit {element} bus{opening.rewired_terminal}={quoted(opening.true_connection)}"
    for terminal in opening.terminals:
        yield f"close {element} {terminal}"
