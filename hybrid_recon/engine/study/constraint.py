"""A condition on a configuration that is neither a limit of the network nor a cap on a measure.

No bound knows of it. That is sound, since a constraint only takes configurations away: a bound on
all of them holds for those that are left, and only those that keep it can become the incumbent.
"""

from collections.abc import Callable
from dataclasses import dataclass

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import SwitchStates

_LARGEST_VIOLATION = 1e6  # Scores grow with it, and must stay finite.


@dataclass(frozen=True)
class Constraint:
    """A check that the evaluator runs last, on each configuration that keeps all limits and caps.

    `check` takes the circuit, with its load cases and any placed units, and the edges' states. It
    returns 0 if the constraint holds, and otherwise a positive amount, by which searches steer.
    It must always give the same answer to the same question, and threads may call it at once.
    """

    name: str
    check: Callable[[Circuit, SwitchStates], float]

    def violation(self, circuit: Circuit, state: SwitchStates) -> float:
        """Give the amount by which a configuration breaks the constraint, or 0 if it keeps it."""
        amount = float(self.check(circuit, state.copy()))
        if not amount >= 0:  # To take NaN either way could make a proof false.
            raise ValueError(f"the check of {self.name} gave {amount}, and not 0 or more")
        return min(amount, _LARGEST_VIOLATION)
