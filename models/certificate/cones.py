"""The algebra of second-order cones, for many at once. Each is one row of four numbers.

A vector (x₀, x̄) is in the cone if x₀ ≥ |x̄|. A plain variable that must not be negative is one
whose x̄ stays 0. See Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010).
"""

import numpy as np

from hybrid_recon.engine.native.arrays import FloatBlocks, FloatRows, Floats

WIDTH = 4
IDENTITY = np.array([1.0, 0.0, 0.0, 0.0])
_REFLECTION = np.array([1.0, -1.0, -1.0, -1.0])  # the diagonal of J


def inner(x: FloatRows, y: FloatRows) -> Floats:
    """Return each cone's xᵀy."""
    return np.einsum("ij,ij->i", x, y)


def determinant(x: FloatRows) -> Floats:
    """Return each cone's x₀² − |x̄|², which is positive inside it."""
    return (x * x) @ _REFLECTION


def product(x: FloatRows, y: FloatRows) -> FloatRows:
    """Return the Jordan product x ∘ y = (xᵀy, x₀ȳ + y₀x̄)."""
    result = x[:, :1] * y + y[:, :1] * x
    result[:, 0] = inner(x, y)
    return result


def quotient(y: FloatRows, x: FloatRows) -> FloatRows:
    """Return the u for which x ∘ u = y."""
    first = (x * y) @ _REFLECTION / determinant(x)
    result = (y - first[:, None] * x) / x[:, :1]
    result[:, 0] = first
    return result


def longest_step(x: FloatRows, change: FloatRows) -> float:
    """Return the largest t for which x + t · change is in all cones, or infinity."""
    # The determinant along the way is a + 2bt + ct², and this is its largest root in 1 / t.
    a = determinant(x)
    b = (x * change) @ _REFLECTION
    c = determinant(change)
    steepest = np.max((np.sqrt(np.maximum(b * b - a * c, 0)) - b) / a)
    return 1 / steepest if steepest > 0 else np.inf


class Scaling:
    """The scaling W of Nesterov and Todd, for which W⁻¹x = Ws. That vector is `point`."""

    def __init__(self, x: FloatRows, s: FloatRows) -> None:
        x_size = np.sqrt(determinant(x))[:, None]
        s_size = np.sqrt(determinant(s))[:, None]
        middle = x / x_size + _REFLECTION * s / s_size
        middle /= np.sqrt(2 + 2 * inner(x, s)[:, None] / (x_size * s_size))
        self._middle = middle
        self._root = (middle + IDENTITY) / np.sqrt(2 + 2 * middle[:, :1])
        self._factor = np.sqrt(x_size / s_size)
        self.point = self.times(s)

    def times(self, vector: FloatRows) -> FloatRows:
        """Return W · vector."""
        root = self._root
        return self._factor * (2 * inner(root, vector)[:, None] * root - _REFLECTION * vector)

    def divide(self, vector: FloatRows) -> FloatRows:
        """Return W⁻¹ · vector."""
        root = _REFLECTION * self._root
        return (2 * inner(root, vector)[:, None] * root - _REFLECTION * vector) / self._factor

    def inverse_squared(self) -> FloatBlocks:
        """Return each cone's matrix W⁻²."""
        middle = _REFLECTION * self._middle
        outer = middle[:, :, None] * middle[:, None, :]
        return (2 * outer - np.diag(_REFLECTION)) / self._factor[:, :, None] ** 2
