"""The non-dominated configurations that a search for a front has seen."""

import numpy as np

from hybrid_recon.engine.native.arrays import Array

_BITS = 31  # Sums in another order differ in the last digits, which must not make a new point.


def non_dominated(points: Array) -> Array:
    """The indices of the front, by rising first objective, without repeats."""
    import moocore

    mantissas, exponents = np.frexp(np.clip(points, -1e300, 1e300))
    rounded = np.ldexp(np.round(np.ldexp(mantissas, _BITS)), exponents - _BITS)
    distinct, first = np.unique(rounded, axis=0, return_index=True)
    return first[moocore.is_nondominated(distinct)] if len(first) > 1 else first


class Archive:
    """Its members are genes or states. While none is feasible, it holds the least violating."""

    def __init__(self) -> None:
        self.members, self.points = np.empty((2, 0, 0))

    def add(self, members: Array, points: Array) -> None:
        if len(self.points):
            members, points = np.vstack([self.members, members]), np.vstack([self.points, points])
        kept = non_dominated(points)
        self.members, self.points = members[kept], points[kept]

    def drop(self, index: int) -> None:
        self.members = np.delete(self.members, index, 0)
        self.points = np.delete(self.points, index, 0)
