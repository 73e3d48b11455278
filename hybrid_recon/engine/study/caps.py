"""The one rule for whether a cap holds.

Two power flows of one state agree only to about eight digits. So a stated cap is widened once,
here, to the highest value that still keeps it. The searches, the proofs and the final audit all
compare with that value, and add nothing of their own.
"""

import math
from dataclasses import dataclass

from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.study.formula import Formula

_TOLERANCE = 1e-7  # as a share


@dataclass(frozen=True)
class Cap:
    """A limit on a formula of measures."""

    formula: Formula
    stated: float
    highest: float  # the highest value that keeps it

    def is_kept_by(self, value: float) -> bool:
        """Say whether a value keeps the cap. NaN, for a formula without a value, does not."""
        return value <= self.highest


def cap_on(formula: Formula, stated: float, present: Solved | None = None) -> Cap:
    """Widen a stated cap by the error of a power flow.

    In "loss - loss0 <= 0" that error is a share of the loss, not of the cap. So where a formula
    is more than one measure, the present state shows how far the error can move it.
    """
    tolerance = _TOLERANCE * abs(stated)
    if present is not None and len(formula.weights() or {}) != 1:
        error = formula.sensitivity(present, _TOLERANCE)
        if math.isfinite(error):
            tolerance = max(tolerance, error)
    return Cap(formula, stated, stated + tolerance)
