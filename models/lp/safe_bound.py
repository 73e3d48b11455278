"""A bound worked out from the LP solver's multipliers, so that its word is never taken.

For any multipliers m of the right signs, cost · x ≥ m · limits + (cost − m · rows) · x, and the
last term has a least value over a box. Its coefficients are the *reduced costs*. Wrong multipliers
give a weak bound, but never a false one (Neumaier and Shcherbina 2004).
"""

import math

import numpy as np

from hybrid_recon.engine.native.arrays import Floats, Integers, ShortIntegers
from hybrid_recon.engine.native.jit import kernel
from hybrid_recon.models.lp.matrix import Matrices

# The rounding error allowed for in a sum, as a share of the sizes of its terms.
_ROUNDING = 1e-15
# With the multipliers this much smaller, noise cannot make a costly column look free to raise.
_SHRINK = 1 - 1e-9


class Certifier:
    """A copy of the LP, with every column boxed."""

    def __init__(self, matrices: Matrices, extents: Floats) -> None:
        """Copy the LP's columns. Its rows must follow by `add_rows`.

        No column is larger than its extent, in any point that the bound is to hold for.
        """
        self._cost = matrices.cost
        self._offset = matrices.offset
        self._lower = np.maximum(matrices.lower, -extents)
        self._upper = np.minimum(matrices.upper, extents)
        # The rows' entries, one row after the other, and how many each row has.
        self._lengths = self._columns = np.zeros(0, dtype=np.int32)
        self._values = self._row_lower = self._row_upper = np.zeros(0)
        self._term_sizes = np.zeros(len(extents))
        # By column: how much the latest bound rises at least, for each unit above its lower end.
        self.reduced_costs = np.zeros(len(extents))

    def add_rows(
        self,
        starts: ShortIntegers,
        columns: ShortIntegers,
        values: Floats,
        lower: Floats,
        upper: Floats,
    ) -> None:
        """Add rows in compressed sparse row form, with their limits."""
        self._lengths = np.concatenate([self._lengths, starts[1:] - starts[:-1]], dtype=np.int32)
        self._columns = np.concatenate([self._columns, columns], dtype=np.int32)
        self._values = np.concatenate([self._values, values])
        self._row_lower = np.concatenate([self._row_lower, lower])
        self._row_upper = np.concatenate([self._row_upper, upper])

    def drop_rows(self, rows: Integers) -> None:
        """Delete these rows. The later ones move up."""
        kept_rows = np.ones(len(self._lengths), dtype=bool)
        kept_rows[rows] = False
        kept_entries = np.repeat(kept_rows, self._lengths)
        self._columns = self._columns[kept_entries]
        self._values = self._values[kept_entries]
        self._lengths = self._lengths[kept_rows]
        self._row_lower = self._row_lower[kept_rows]
        self._row_upper = self._row_upper[kept_rows]

    def set_bounds(self, columns: Integers, lower: Floats, upper: Floats) -> None:
        """Give these columns new bounds, which must be finite."""
        self._lower[columns] = lower
        self._upper[columns] = upper

    def bound(self, multipliers: Floats) -> float:
        """Return a value below which the objective lies at no point of the LP within the box."""
        self.reduced_costs[:] = self._cost
        return self._least(_SHRINK * multipliers) + self._offset

    def proves_empty(self, ray: Floats) -> bool:
        """Say whether these multipliers prove that the LP has no point (Farkas's lemma).

        They do if they bound even an objective of zero above zero.
        """
        self.reduced_costs[:] = 0
        return self._least(ray) > 0

    def _least(self, multipliers: Floats) -> float:
        """Bound the objective that is in `reduced_costs`, and leave its reduced costs there."""
        if len(multipliers) != len(self._lengths):
            return -math.inf
        rows = self._lengths, self._columns, self._values, self._row_lower, self._row_upper
        least = _price_rows(*rows, multipliers, self.reduced_costs, self._term_sizes)
        least += _least_over_box(self.reduced_costs, self._term_sizes, self._lower, self._upper)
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
    term_sizes: Floats,
) -> float:
    """Subtract m · rows from the costs in `reduced`, and return m · limits, rounded down.

    A positive multiplier takes its row's `lower` limit, and a negative one its `upper`. It counts
    as 0 if that is infinite. `term_sizes` gets the sum of the sizes of each reduced cost's terms.
    """
    for column in range(len(reduced)):
        term_sizes[column] = abs(reduced[column])
    total = 0.0
    end = 0
    for row in range(len(lengths)):
        start = end
        end += lengths[row]
        multiplier = multipliers[row]
        limit = lower[row] if multiplier > 0 else upper[row]
        if multiplier != 0 and abs(limit) < np.inf:
            total += multiplier * limit - _ROUNDING * abs(multiplier * limit)
            for entry in range(start, end):
                reduced[columns[entry]] -= multiplier * values[entry]
                term_sizes[columns[entry]] += abs(multiplier * values[entry])
    return total


@kernel
def _least_over_box(reduced: Floats, term_sizes: Floats, lower: Floats, upper: Floats) -> float:
    """Return the least reduced · x for lower ≤ x ≤ upper, whatever the rounding errors were.

    Each reduced cost is then lowered by the most that its own error can be.
    """
    total = 0.0
    for column in range(len(reduced)):
        cost = reduced[column]
        error = _ROUNDING * term_sizes[column]
        at_lower = cost * lower[column] - error * abs(lower[column])
        at_upper = cost * upper[column] - error * abs(upper[column])
        total += min(at_lower, at_upper)
        reduced[column] = cost - error
    return total
