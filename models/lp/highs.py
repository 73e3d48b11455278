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

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.lp.matrix import Matrices
from hybrid_recon.models.lp.safe_bound import Certifier

_Status = highspy.HighsModelStatus
_DEVEX = 1


class Outcome(Enum):
    SOLVED = "solved"
    CUT_OFF = "cut off"  # infeasible, or proven to lie above the cutoff
    UNFINISHED = "unfinished"  # stopped or failed: it proves nothing


class Program:
    """A linear program that keeps its basis while bounds change and cuts come and go.

    HiGHS has called feasible programs infeasible, so every verdict must pass the certifier.
    """

    def __init__(self, matrices: Matrices, extents: Array, scale: float) -> None:
        self._scale, self._offset = scale, matrices.offset
        self._certifier = Certifier(matrices, extents)
        self.bound = -math.inf  # certified, by the latest solve
        self.multipliers = np.zeros(0)  # of the rows
        self._highs = highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("threads", 1),
            ("small_matrix_value", 1e-11),  # HiGHS drops smaller entries; the certifier does not.
            # Steepest-edge weights would be computed afresh after every change of rows.
            ("simplex_dual_edge_weight_strategy", _DEVEX),
        ):
            highs.setOptionValue(option, value)
        count = len(matrices.cost)
        self._patience_s = 1 + (count / 2000) ** 2  # far more than any sound solve takes
        _check(highs.addVars(count, matrices.lower, matrices.upper))
        _check(highs.changeColsCost(count, np.arange(count, dtype=np.int32), scale * matrices.cost))
        rows = matrices.rows
        self.add_rows(rows.indptr, rows.indices, rows.data, matrices.row_lower, matrices.row_upper)

    def add_rows(
        self, starts: Array, columns: Array, values: Array, lower: Array, upper: Array
    ) -> None:
        size = int(starts[len(lower)])
        starts, entries = starts[: len(lower) + 1], (columns[:size], values[:size])
        _check(self._highs.addRows(len(lower), lower, upper, size, starts[:-1], *entries))
        self._certifier.add_rows(starts, *entries, lower, upper)

    def drop_rows(self, rows: Array) -> None:
        _check(self._highs.deleteRows(len(rows), rows.astype(np.int32)))
        self._certifier.drop_rows(rows)

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        _check(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper))
        self._certifier.set_bounds(columns, lower, upper)

    @property
    def reduced_costs(self) -> Array:
        """By column: how much `bound` rises at least, for each unit above its lower end."""
        return self._certifier.reduced_costs

    @property
    def point(self) -> Array:
        return np.array(self._solution.col_value)

    def solve(self, cutoff: float, seconds: float) -> Outcome:
        """Run the dual simplex method from the last basis."""
        deadline = time.perf_counter() + seconds
        # A basis can be so ill-conditioned that HiGHS stalls or errs on it. Then start afresh.
        for patience in (self._patience_s, 5 * self._patience_s):
            until = min(deadline, time.perf_counter() + patience)
            status = self._run(cutoff, until)
            if status == _Status.kObjectiveBound and self.bound < cutoff:
                status = self._run(math.inf, until)
            if self.bound >= cutoff or (status == _Status.kInfeasible and self._is_empty()):
                return Outcome.CUT_OFF
            if status == _Status.kOptimal and math.isfinite(self.bound):
                return Outcome.SOLVED
            if time.perf_counter() >= deadline:
                break
            self._highs.clearSolver()
        return Outcome.UNFINISHED

    def _run(self, cutoff: float, until: float) -> "highspy.HighsModelStatus":
        highs, seconds = self._highs, max(until - time.perf_counter(), 1e-3)
        highs.setOptionValue("objective_bound", (cutoff - self._offset) * self._scale)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds)
        highs.run()
        status, self.bound = highs.getModelStatus(), -math.inf
        if status in (_Status.kOptimal, _Status.kObjectiveBound):
            self._solution = highs.getSolution()
            self.multipliers = np.array(self._solution.row_dual) / self._scale
            self.bound = self._certifier.bound(self.multipliers)
        return status

    def _is_empty(self) -> bool:
        _, has_ray, ray = self._highs.getDualRay()
        return has_ray and self._certifier.proves_empty(ray)

    def solve_integer(
        self,
        integers: Array,
        start: Array | None,
        gap: float,
        nodes: int,
        seconds: float,
        stopped: Callable[[], bool],
    ) -> Array | None:
        """The best point that HiGHS's own branch and cut finds, if any.

        `start` has values for the integer columns; HiGHS completes it by an LP.
        """
        highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("threads", 1),
            ("mip_rel_gap", gap),
            ("mip_max_nodes", nodes),
            ("time_limit", seconds if math.isfinite(seconds) else 1e9),
        ):
            highs.setOptionValue(option, value)
        _check(highs.passModel(self._highs.getLp()))
        columns = integers.astype(np.int32)
        highs.changeColsIntegrality(len(columns), columns, np.ones(len(columns), dtype=np.uint8))
        if start is not None:
            _check(highs.setSolution(len(columns), columns, start.astype(float)))
        highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stopped()))
        highs.run()
        found = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
        return np.array(highs.getSolution().col_value) if found else None


def _check(status: "highspy.HighsStatus") -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS refused a change to the model")
