"""The Pareto front of the configurations that a search has seen.

A point is the row of one configuration's objectives, all of which are minimised.
"""

import numpy as np

from hybrid_recon.engine.native.arrays import Array, FloatRows, Integers

# Sums in another order differ in the last digits, which must not make a new point.
_SIGNIFICANT_BITS = 31
_HUGE = 1e300  # stands in for infinity, which cannot be rounded


def non_dominated(points: FloatRows) -> Integers:
    """Give the indices of the points on the front, by rising first objective, without repeats."""
    import moocore

    distinct, indices = np.unique(_rounded(points), axis=0, return_index=True)
    if len(indices) <= 1:
        return indices
    return indices[moocore.is_nondominated(distinct)]


def _rounded(points: FloatRows) -> FloatRows:
    """Round each value to `_SIGNIFICANT_BITS` binary digits."""
    mantissas, exponents = np.frexp(np.clip(points, -_HUGE, _HUGE))
    whole_mantissas = np.round(np.ldexp(mantissas, _SIGNIFICANT_BITS))
    return np.ldexp(whole_mantissas, exponents - _SIGNIFICANT_BITS)


class Archive:
    """The non-dominated configurations so far: a row of `members` for each row of `points`.

    A member is a configuration's genes or its switch states, as the caller likes. While none is
    feasible, the archive holds the one that violates the limits least.
    """

    def __init__(self) -> None:
        self.members: Array = np.empty((0, 0))
        self.points: FloatRows = np.empty((0, 0))

    def add(self, members: Array, points: FloatRows) -> None:
        """Add configurations with their points, and keep only those that none dominates."""
        if len(self.points):
            members = np.vstack([self.members, members])
            points = np.vstack([self.points, points])
        front = non_dominated(points)
        self.members = members[front]
        self.points = points[front]

    def drop(self, index: int) -> None:
        """Remove one member and its point."""
        self.members = np.delete(self.members, index, axis=0)
        self.points = np.delete(self.points, index, axis=0)
