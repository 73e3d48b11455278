"""The search for the prices of one subproblem, in floating point.

A subproblem is settled once its bound passes the *cutoff*, and its *headroom* is the way from its
bound up to there. A limit gets its rows only once a solution has broken it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_recon.checker import Claim, require
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats, Integers
from hybrid_recon.models.certificate.cones import IDENTITY, WIDTH
from hybrid_recon.models.certificate.formulation import Formulation
from hybrid_recon.models.certificate.interior import InteriorPoint, Iterate, Point
from hybrid_recon.models.certificate.units import units_for

# These steer effort only.
_FIRST_GAP = 1000.0
_FIRST_SIZE = 10.0  # of the variables, as a multiple of their usual size
_SHARE_LEFT_OPEN = 0.1  # of the headroom
_RESTART_GAP = 3.0  # as a multiple of the headroom
_LEAST_HEADROOM = 1e-8
_PRIMAL_TOLERANCE = 1e-2  # as a multiple of the gap's root
_LIMIT_TOLERANCE = 1e-7
_HEAVY = 0.3  # A state of less weight may break a limit that has no rows.


class Restart(NamedTuple):
    """A point well inside the cones, from which a part of its subproblem is solved sooner."""

    rows: Integers
    cones: Integers
    point: Point


@dataclass(frozen=True, eq=False)
class Solution:
    """What the search for one subproblem's prices has found."""

    bound: float
    weights: Floats  # by state
    prices: Floats  # by row and in the checker's unit of λ, and then 0 for what has no row
    restart: Restart
    method: InteriorPoint

    def curvatures(self, groups: list[Integers]) -> Floats:
        """Estimate for some groups of states how the bound bends if their weight is moved."""
        variables = [np.searchsorted(self.restart.cones, states) for states in groups]
        return self.method.curvatures(self.restart.point, variables)


class Pricing:
    """Finds prices for any subproblem of a claim, given by a flag for each allowed state."""

    def __init__(self, claim: Claim, loss_kw: float | None) -> None:
        self.units = units_for(claim, loss_kw)
        self.formulation = Formulation(claim, self.units.objective, self.units.power_mw)
        self.chain_of_state = np.array([chain for chain, _ in self.formulation.states], np.int64)
        # By limit, and then a True for the rows and cones that are of none.
        self._has_rows = np.append(np.zeros(len(self.formulation.limit_numbers), bool), True)

    def solve(self, allowed: Flags, restart: Restart | None, clock: Clock) -> Solution:
        """Find the best prices of a subproblem, or some that reach the cutoff."""
        while True:
            solution, x = self._solve_with_present_limits(allowed, restart, clock)
            if solution.bound >= self.units.cutoff:
                return solution
            broken = self._broken_limits(solution, x)
            if not len(broken):
                return solution
            self._has_rows[broken] = True

    def _solve_with_present_limits(
        self, allowed: Flags, restart: Restart | None, clock: Clock
    ) -> tuple[Solution, FloatRows]:
        """Solve with the limits that have rows so far. Return the variables of all cones too."""
        whole = self.formulation
        is_allowed = np.append(allowed, True)  # The last is for what is shared.
        rows = np.flatnonzero(is_allowed[whole.state_of_row] & self._has_rows[whole.limit_of_row])
        is_kept = is_allowed[whole.state_of_cone] & self._has_rows[whole.limit_of_cone]
        cones = np.flatnonzero(is_kept)
        method = InteriorPoint(whole.programme.part(rows, cones))
        iterates = []
        for iterate in method.iterates(self._start(allowed, rows, cones, restart)):
            require(not clock.stopped, "the time limit came first")
            iterates.append(iterate)
            if self._is_finished(iterate):
                break
        last = iterates[-1]
        if restart and not self._is_finished(last):
            return self._solve_with_present_limits(allowed, None, clock)

        x = np.zeros((len(is_kept), WIDTH))
        x[cones] = last.point.x
        prices = np.zeros(len(whole.row_unit) + 1)
        prices[rows] = last.point.y / whole.row_unit[rows] * self.units.cost
        wide_gap = _RESTART_GAP * self._headroom(last.bound)
        inside = [each for each in iterates if each.gap >= wide_gap] or iterates[:1]
        restart = Restart(rows, cones, inside[-1].point)
        return Solution(last.bound, x[: len(allowed), 0], prices, restart, method), x

    def _broken_limits(self, solution: Solution, x: FloatRows) -> Integers:
        """List the limits without rows that a heavy state breaks."""
        whole = self.formulation
        is_broken = whole.programme.matrix @ x.ravel() < -_LIMIT_TOLERANCE
        is_heavy = np.append(solution.weights > _HEAVY, True)[whole.state_of_row]
        return whole.limit_of_row[is_broken & is_heavy & ~self._has_rows[whole.limit_of_row]]

    def _headroom(self, bound: float) -> float:
        """Return the way from a bound to the cutoff, but no more than a usual objective."""
        return min(max(self.units.cutoff - bound, _LEAST_HEADROOM), 1.0)

    def _is_finished(self, iterate: Iterate) -> bool:
        """Say whether the prices reach the cutoff, or are nearly the best."""
        if iterate.bound - iterate.dual_error >= self.units.cutoff:
            return True
        left_open = iterate.gap + iterate.dual_error
        is_narrow = left_open <= _SHARE_LEFT_OPEN * self._headroom(iterate.bound)
        return is_narrow and iterate.primal_error**2 <= _PRIMAL_TOLERANCE**2 * iterate.gap

    def _start(
        self, allowed: Flags, rows: Integers, cones: Integers, restart: Restart | None
    ) -> Point:
        """Start from equal weights, or from a restart as far as that has these rows and cones."""
        states_in_chain = np.bincount(self.chain_of_state, allowed)[self.chain_of_state]
        weights = np.append(1 / states_in_chain, 1.0)[self.formulation.state_of_cone[cones]]
        sizes = _FIRST_SIZE * weights[:, None]
        gap = _FIRST_GAP if restart is None else np.vdot(restart.point.x, restart.point.s)
        x = sizes * IDENTITY
        s = gap / len(cones) / sizes * IDENTITY
        y = np.zeros(len(rows))
        if restart is not None:
            _, here, there = np.intersect1d(cones, restart.cones, True, return_indices=True)
            x[here] = restart.point.x[there]
            s[here] = restart.point.s[there]
            _, here, there = np.intersect1d(rows, restart.rows, True, return_indices=True)
            y[here] = restart.point.y[there]
        return Point(x, y, s)
