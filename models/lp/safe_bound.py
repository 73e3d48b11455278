"""A bound worked out from the LP solver's multipliers, so that its word is never taken.

For any multipliers m of the right signs, cost · x ≥ m · limits + (cost − m · rows) · x, and the
last term has a least value over a box. Wrong multipliers give a weak bound, but never a false
one (Neumaier and Shcherbina 2004).
"""

import math

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats, ShortIntegers
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.models.lp.matrix import Matrices

# The rounding error allowed for in a sum, as a share of the sizes of its terms.
_ROUNDING = 1e-15
# With the multipliers this much smaller, noise cannot make a costly column look free to raise.
_SHRINK = 1 - 1e-9


class Certifier:
    """A copy of the LP, with every column boxed."""

    def __init__(self, matrices: Matrices, extents: Array) -> None:
        """No column is larger than its extent, in any point that the bound is to hold for."""
        self._cost, self._offset = matrices.cost, matrices.offset
        self._lower = np.maximum(matrices.lower, -extents)
        self._upper = np.minimum(matrices.upper, extents)
        self._lengths = self._columns = np.zeros(0, dtype=np.int32)
        self._values = self._row_lower = self._row_upper = np.zeros(0)
        self._sizes = np.zeros(len(extents))
        # By column: how much the latest bound rises at least, for each unit above its lower end.
        self.reduced_costs = np.zeros(len(extents))

    def add_rows(
        self, starts: Array, columns: Array, values: Array, lower: Array, upper: Array
    ) -> None:
        self._lengths = np.concatenate([self._lengths, starts[1:] - starts[:-1]], dtype=np.int32)
        self._columns = np.concatenate([self._columns, columns], dtype=np.int32)
        self._values = np.concatenate([self._values, values])
        self._row_lower = np.concatenate([self._row_lower, lower])
        self._row_upper = np.concatenate([self._row_upper, upper])

    def drop_rows(self, rows: Array) -> None:
        kept = np.ones(len(self._lengths), dtype=bool)
        kept[rows] = False
        entries = np.repeat(kept, self._lengths)
        self._columns, self._values = self._columns[entries], self._values[entries]
        self._lengths = self._lengths[kept]
        self._row_lower, self._row_upper = self._row_lower[kept], self._row_upper[kept]

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        self._lower[columns], self._upper[columns] = lower, upper

    def bound(self, multipliers: Array) -> float:
        """No point of the LP within the box has a lower objective."""
        self.reduced_costs[:] = self._cost
        return self._least(_SHRINK * multipliers) + self._offset

    def proves_empty(self, ray: Array) -> bool:
        """Farkas's lemma: if even an objective of zero is bounded above zero, there is no point."""
        self.reduced_costs[:] = 0
        return self._least(ray) > 0

    def _least(self, multipliers: Array) -> float:
        if len(multipliers) != len(self._lengths):
            return -math.inf
        rows = self._lengths, self._columns, self._values, self._row_lower, self._row_upper
        least = _price_rows(*rows, multipliers, self.reduced_costs, self._sizes)
        least += _least_over_box(self.reduced_costs, self._sizes, self._lower, self._upper)
        return least if math.isfinite(least) else -math.inf


@kernel
def _price_rows(
    lengths: ShortIntegers,
    columns: ShortIntegers,
    values: Floats,
    lower: Floats,
    upper: Floats,
    multipliers: Floats,
    reduced: Floats,
    sizes: Floats,
) -> float:
    """Take the priced rows from `reduced`, and return their priced limits."""
    for column in range(len(reduced)):
        sizes[column] = abs(reduced[column])
    total, end = 0.0, 0
    for row in range(len(lengths)):
        start, end, multiplier = end, end + lengths[row], multipliers[row]
        limit = lower[row] if multiplier > 0 else upper[row]
        if multiplier != 0 and abs(limit) < np.inf:
            total += multiplier * limit - _ROUNDING * abs(multiplier * limit)
            for entry in range(start, end):
                reduced[columns[entry]] -= multiplier * values[entry]
                sizes[columns[entry]] += abs(multiplier * values[entry])
    return total


@kernel
def _least_over_box(reduced: Floats, sizes: Floats, lower: Floats, upper: Floats) -> float:
    total = 0.0
    for column in range(len(reduced)):
        cost, doubt = reduced[column], _ROUNDING * sizes[column]
        low, high = lower[column], upper[column]
        total += min(cost * low - doubt * abs(low), cost * high - doubt * abs(high))
        reduced[column] = cost - doubt
    return total
