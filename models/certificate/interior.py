"""An interior-point method for second-order cone programmes. No proof rests on its accuracy.

    primal:  minimise cᵀx   with Ax = b and x in the cones
    dual:    maximise bᵀy   with s = c − Aᵀy in the cones

It is Mehrotra's predictor and corrector, from a start that need not be feasible. The y are the
prices that a certificate needs. Where the primal has no solution, bᵀy grows past any goal.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats, Integers
from hybrid_recon.models.certificate import cones
from hybrid_recon.models.certificate.cones import IDENTITY, WIDTH, Scaling

_MOST_ITERATIONS = 60
_SHARE_OF_STEP = 0.95  # of the way to the boundary of the cones
_REGULARISATION = 1e-11  # Rows may repeat each other.


@dataclass(frozen=True, eq=False)
class Programme:
    """A cone programme. `matrix` has `WIDTH` columns for each cone.

    The ranks give an order of elimination that keeps the factors of Newton's equations sparse.
    """

    matrix: sparse.csr_array
    right_side: Floats
    cost: FloatRows  # [cone, entry]
    is_plain: Flags  # by cone: whether it is one variable that must not be negative
    cone_rank: Integers
    row_rank: Integers

    def part(self, kept_rows: Integers, kept_cones: Integers) -> "Programme":
        """Return the programme with only some of its rows and cones."""
        columns = (WIDTH * kept_cones[:, None] + np.arange(WIDTH)).ravel()
        return Programme(
            matrix=self.matrix[kept_rows][:, columns],
            right_side=self.right_side[kept_rows],
            cost=self.cost[kept_cones],
            is_plain=self.is_plain[kept_cones],
            cone_rank=self.cone_rank[kept_cones],
            row_rank=self.row_rank[kept_rows],
        )


class Point(NamedTuple):
    """An iterate, or a change of one."""

    x: FloatRows
    y: Floats
    s: FloatRows


class Iterate(NamedTuple):
    """A point, and how near it is to the optimum."""

    point: Point
    bound: float  # bᵀy
    gap: float  # xᵀs
    primal_error: float  # the largest entry of b − Ax
    dual_error: float  # about how far that overrates the bound, while c − Aᵀy is outside the cones


class _NewtonEquations:
    """The equations −W⁻² dx + Aᵀ dy = f and A dx = g, whose pattern is found once."""

    def __init__(self, programme: Programme) -> None:
        is_used = np.ones((len(programme.cost), WIDTH), dtype=bool)
        is_used[programme.is_plain, 1:] = False
        self._is_used = is_used
        self._in_block = is_used[:, :, None] & is_used[:, None, :]
        cone_of_unknown, _ = np.nonzero(is_used)
        ranks = np.concatenate([programme.cone_rank[cone_of_unknown], programme.row_rank])
        place = np.argsort(np.argsort(ranks, kind="stable"))
        self._x_place = place[: len(cone_of_unknown)]
        self._y_place = place[len(cone_of_unknown) :]

        place_of_column = np.zeros(is_used.shape, dtype=np.int64)
        place_of_column[is_used] = self._x_place
        cone, first, second = np.nonzero(self._in_block)
        entries = programme.matrix.tocoo()
        at_x = place_of_column.ravel()[entries.col]
        at_y = self._y_place[entries.row]
        rows = np.concatenate([place_of_column[cone, first], at_x, at_y, self._y_place])
        columns = np.concatenate([place_of_column[cone, second], at_y, at_x, self._y_place])
        diagonal = np.full(len(self._y_place), _REGULARISATION)
        self._fixed_values = np.concatenate([entries.data, entries.data, diagonal])
        # Each entry holds its own number at first, which shows where the sorting has put it.
        numbered = (np.arange(len(rows), dtype=float), (rows, columns))
        self._matrix = sparse.csc_array(numbered, shape=(len(place), len(place)))
        self._order = self._matrix.data.astype(np.int64)

    def factorise(self, scaling: Scaling) -> None:
        """Factorise the equations for a new scaling."""
        blocks = -scaling.inverse_squared()[self._in_block]
        self._matrix.data = np.concatenate([blocks, self._fixed_values])[self._order]
        self._factors = splu(
            self._matrix,
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        )

    def solve(self, f: FloatRows, g: Floats) -> tuple[FloatRows, Floats]:
        """Return dx and dy."""
        right_side = np.empty(self._matrix.shape[0])
        right_side[self._x_place] = f[self._is_used]
        right_side[self._y_place] = g
        solution = self._factors.solve(right_side)
        dx = np.zeros_like(f)
        dx[self._is_used] = solution[self._x_place]
        return dx, solution[self._y_place]


class InteriorPoint:
    """The method's steps on one programme."""

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        self._transposed = programme.matrix.T
        self._equations = _NewtonEquations(programme)

    def iterates(self, point: Point) -> Iterator[Iterate]:
        """Yield the start and ever better points, until rounding errors end that."""
        programme = self._programme
        for _ in range(_MOST_ITERATIONS):
            primal_residual = programme.right_side - programme.matrix @ point.x.ravel()
            dual_residual = programme.cost - self._times_columns(point.y) - point.s
            yield Iterate(
                point=point,
                bound=float(programme.right_side @ point.y),
                gap=float(np.vdot(point.x, point.s)),
                primal_error=float(abs(primal_residual).max()),
                dual_error=self._dual_error(point.x, point.s + dual_residual),
            )
            try:
                with np.errstate(all="raise", under="ignore"):
                    point = self._next_point(point, primal_residual, dual_residual)
            except (FloatingPointError, RuntimeError):  # SciPy's word for a singular matrix
                return
            if not np.isfinite(point.y).all():
                return

    def curvatures(self, point: Point, sums: list[Integers]) -> Floats:
        """Estimate for some sums of plain variables how the objective bends if one is moved.

        Moving a sum aᵀx by d costs about d² / 2 over the change aᵀdx that a unit force on it makes.
        """
        curvatures = np.ones(len(sums))
        with suppress(RuntimeError), np.errstate(all="ignore"):
            self._equations.factorise(Scaling(point.x, point.s))
            for index, variables in enumerate(sums):
                force = np.zeros_like(point.x)
                force[variables, 0] = -1
                dx, _ = self._equations.solve(force, np.zeros_like(point.y))
                curvatures[index] = 1 / abs(dx[variables, 0].sum())
        return np.nan_to_num(curvatures)

    def _dual_error(self, x: FloatRows, reduced_costs: FloatRows) -> float:
        """Add up what the plain variables with a negative reduced cost take off the bound.

        The checker makes up for those, but may find no bound at all if another cone is left.
        """
        is_plain = self._programme.is_plain
        is_inside = (reduced_costs[:, 0] > 0) & (cones.determinant(reduced_costs) > 0)
        if not (is_inside | is_plain).all():
            return np.inf
        return float(np.maximum(-reduced_costs[:, 0], 0) @ np.maximum(x[:, 0], 1))

    def _times_columns(self, y: Floats) -> FloatRows:
        """Return Aᵀy, by cone."""
        return (self._transposed @ y).reshape(-1, WIDTH)

    def _next_point(self, point: Point, primal_residual: Floats, dual_residual: FloatRows) -> Point:
        """Take one step: predict how far the gap could fall, and then aim at a share of it."""
        scaling = Scaling(point.x, point.s)
        self._equations.factorise(scaling)

        def change_for(aim: FloatRows) -> Point:
            """Solve Newton's equations with W⁻¹ dx + W ds = aim."""
            dx, dy = self._equations.solve(dual_residual - scaling.divide(aim), primal_residual)
            return Point(dx, dy, dual_residual - self._times_columns(dy))

        prediction = change_for(-scaling.point)
        predicted = _moved(point, prediction, 1.0)
        gap = np.vdot(point.x, point.s)
        centring = min(np.vdot(predicted.x, predicted.s) / gap, 1.0) ** 3
        curvature = cones.product(scaling.divide(prediction.x), scaling.times(prediction.s))
        target = centring * gap / len(point.x) * IDENTITY - curvature
        change = change_for(cones.quotient(target, scaling.point) - scaling.point)
        return _moved(point, change, _SHARE_OF_STEP)


def _moved(point: Point, change: Point, share: float) -> Point:
    """Make a change, or as much of it as goes a share of the way to the boundary of the cones."""
    primal_step = min(share * cones.longest_step(point.x, change.x), 1.0)
    dual_step = min(share * cones.longest_step(point.s, change.s), 1.0)
    return Point(
        x=point.x + primal_step * change.x,
        y=point.y + dual_step * change.y,
        s=point.s + dual_step * change.s,
    )
