"""What the checks ask of the program that a network's file is written for."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import Array, SwitchStates

# The number of a circuit's load case, or None for the loads of a circuit that has no profile.
LoadCase = int | None


class Solution(NamedTuple):
    """A power flow by the owner's program. NaN stands for a bus without supply, or no rating."""

    loss_kw: float
    v_low: Array  # by bus, in pu: the voltage of its lowest phase
    v_high: Array
    loading: Array  # by branch, as a share of its rating


class Program(Protocol):
    """The owner's own program, with the owner's file in it."""

    @property
    def name(self) -> str:
        """Its name in a sentence, such as "the OpenDSS engine"."""

    @property
    def seconds(self) -> float:
        """About how long one call of `solve` takes."""

    @property
    def has_controls(self) -> bool:
        """Whether anything in the file acts on its own, protection included."""

    @property
    def regulating_controls(self) -> Sequence[str]:
        """The names of the controls that move taps, capacitors or the output of generators."""

    def solve(
        self, circuit: Circuit, state: SwitchStates, cases: Sequence[LoadCase], *, controls: bool
    ) -> list[Solution | None]:
        """Solve a configuration in each load case, with the controls running or held as read.

        None stands for a case that does not converge. If the program cannot run at all, this
        raises `InputError`.
        """
