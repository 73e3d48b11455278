"""The one file that talks to HiGHS.

It uses highspy directly. Pyomo's own interfaces pass one row at a time and keep no basis
that we could steer, and a proof changes bounds and rows many thousands of times.
"""

import math
import time
from collections.abc import Callable
from enum import Enum

import highspy
import numpy as np

from hybrid_recon.engine.native.arrays import Floats, Integers, ShortIntegers
from hybrid_recon.models.lp.matrix import Matrices
from hybrid_recon.models.lp.safe_bound import Certifier

_Status = highspy.HighsModelStatus
_DEVEX = 1


class Outcome(Enum):
    """How the work on one relaxation ended."""

    SOLVED = "solved"
    CUT_OFF = "cut off"  # infeasible, or proven to lie above the cutoff
    UNFINISHED = "unfinished"  # stopped or failed: it proves nothing


class LinearProgram:
    """A linear programme that keeps its basis while bounds change and cuts come and go.

    HiGHS has called feasible programmes infeasible, so every verdict must pass the `Certifier`,
    which keeps a copy of the programme.
    """

    def __init__(self, matrices: Matrices, extents: Floats, scale: float) -> None:
        """Load the matrices. HiGHS gets the objective times `scale`.

        `extents` has the largest size of each column, in any point that a bound must hold for.
        """
        self._scale = scale
        self._offset = matrices.offset
        self._certifier = Certifier(matrices, extents)
        self.bound = -math.inf  # certified, by the latest solve
        self.multipliers = np.zeros(0)  # of the rows
        self._highs = highs = _new_highs(
            presolve="off",
            small_matrix_value=1e-11,  # HiGHS drops smaller entries; the certifier does not.
            # Steepest-edge weights would be computed afresh after every change of rows.
            simplex_dual_edge_weight_strategy=_DEVEX,
        )
        count = len(matrices.cost)
        self._stalled_after_s = 1 + (count / 2000) ** 2  # far more than any sound solve takes
        _check(highs.addVars(count, matrices.lower, matrices.upper))
        _check(highs.changeColsCost(count, np.arange(count, dtype=np.int32), scale * matrices.cost))
        rows = matrices.rows
        self.add_rows(rows.indptr, rows.indices, rows.data, matrices.row_lower, matrices.row_upper)

    def add_rows(
        self,
        starts: ShortIntegers,
        columns: ShortIntegers,
        values: Floats,
        lower: Floats,
        upper: Floats,
    ) -> None:
        """Add a row for each pair of limits, from the start of a compressed sparse row matrix."""
        row_count = len(lower)
        entry_count = int(starts[row_count])
        starts = starts[: row_count + 1]
        columns = columns[:entry_count]
        values = values[:entry_count]
        _check(
            self._highs.addRows(row_count, lower, upper, entry_count, starts[:-1], columns, values)
        )
        self._certifier.add_rows(starts, columns, values, lower, upper)

    def drop_rows(self, rows: Integers) -> None:
        """Delete these rows. The later ones move up."""
        _check(self._highs.deleteRows(len(rows), rows.astype(np.int32)))
        self._certifier.drop_rows(rows)

    def set_bounds(self, columns: Integers, lower: Floats, upper: Floats) -> None:
        """Give these columns new bounds."""
        _check(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper))
        self._certifier.set_bounds(columns, lower, upper)

    @property
    def reduced_costs(self) -> Floats:
        """Return how much `bound` rises at least, for each unit of a column above its lower end."""
        return self._certifier.reduced_costs

    @property
    def point(self) -> Floats:
        """Return the latest solution."""
        return np.array(self._solution.col_value)

    def solve(self, cutoff: float, seconds: float) -> Outcome:
        """Run the dual simplex method from the last basis, until it ends or reaches the cutoff."""
        deadline = time.perf_counter() + seconds
        # A basis can be so ill-conditioned that HiGHS stalls or errs on it. Then start afresh.
        for most_seconds in (self._stalled_after_s, 5 * self._stalled_after_s):
            until = min(deadline, time.perf_counter() + most_seconds)
            status = self._run(cutoff, until)
            if status == _Status.kObjectiveBound and self.bound < cutoff:
                status = self._run(math.inf, until)  # The certified bound fell short of HiGHS's.
            if self.bound >= cutoff or (status == _Status.kInfeasible and self._is_empty()):
                return Outcome.CUT_OFF
            if status == _Status.kOptimal and math.isfinite(self.bound):
                return Outcome.SOLVED
            if time.perf_counter() >= deadline:
                break
            self._highs.clearSolver()
        return Outcome.UNFINISHED

    def _run(self, cutoff: float, until: float) -> "highspy.HighsModelStatus":
        """Run HiGHS once, up to the time `until`, and set `bound` from its multipliers."""
        highs = self._highs
        seconds = max(until - time.perf_counter(), 1e-3)
        highs.setOptionValue("objective_bound", (cutoff - self._offset) * self._scale)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.run()
        status = highs.getModelStatus()
        self.bound = -math.inf
        if status in (_Status.kOptimal, _Status.kObjectiveBound):
            self._solution = highs.getSolution()
            self.multipliers = np.array(self._solution.row_dual) / self._scale
            self.bound = self._certifier.bound(self.multipliers)
        return status

    def _is_empty(self) -> bool:
        """Say whether HiGHS can back its verdict of infeasible with a ray that proves it."""
        _, has_ray, ray = self._highs.getDualRay()
        return has_ray and self._certifier.proves_empty(ray)

    def solve_integer(
        self,
        integers: Integers,
        start: Floats | None,
        gap: float,
        nodes: int,
        seconds: float,
        stopped: Callable[[], bool],
    ) -> Floats | None:
        """Return the best point that HiGHS's own branch and cut finds, if any. It proves nothing.

        The columns `integers` must be whole. `start` has values for them, and HiGHS completes it
        by an LP. The search ends at the relative `gap`, after so many `nodes` or `seconds`, or
        once `stopped` says so.
        """
        highs = _new_highs(
            mip_rel_gap=gap,
            mip_max_nodes=nodes,
            time_limit=seconds if math.isfinite(seconds) else 1e9,
        )
        _check(highs.passModel(self._highs.getLp()))
        columns = integers.astype(np.int32)
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        if start is not None:
            _check(highs.setSolution(len(columns), columns, start.astype(float)))
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stopped()))
        highs.run()
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None
        return np.array(highs.getSolution().col_value)


def solve_milp(
    matrices: Matrices, integers: Integers, seconds: float, stopped: Callable[[], bool]
) -> tuple[Floats | None, float]:
    """Solve a MILP by HiGHS alone, and return its best point, if any, and its uncertified bound.

    The columns `integers` must be whole. It ends after so many `seconds`, or once `stopped` says
    so. There is no bound without a point, since HiGHS has called feasible programmes infeasible.
    """
    highs = _new_highs(time_limit=seconds if math.isfinite(seconds) else 1e9)
    count = len(matrices.cost)
    rows = matrices.rows
    _check(highs.addVars(count, matrices.lower, matrices.upper))
    _check(highs.changeColsCost(count, np.arange(count, dtype=np.int32), matrices.cost))
    limits = (matrices.row_lower, matrices.row_upper)
    _check(highs.addRows(rows.shape[0], *limits, rows.nnz, rows.indptr, rows.indices, rows.data))
    columns = integers.astype(np.int32)
    highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stopped()))
    highs.run()
    info = highs.getInfo()
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return None, -math.inf
    return np.array(highs.getSolution().col_value), info.mip_dual_bound + matrices.offset


def _new_highs(**options: float | str) -> "highspy.Highs":
    """Start a silent HiGHS on one thread, with these options."""
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, **options}.items():
        highs.setOptionValue(option, value)
    return highs


def _check(status: "highspy.HighsStatus") -> None:
    """Raise an error if a call to HiGHS failed."""
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused a change to the model")
