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
from scipy import sparse

from hybrid_recon.grid.jit import Array
from hybrid_recon.models.matrix import Matrices

_Status = highspy.HighsModelStatus
_DEVEX = 1


class Outcome(Enum):
    SOLVED = "solved"
    CUT_OFF = "cut off"  # infeasible, or proven to lie above the cutoff
    UNFINISHED = "unfinished"  # stopped or failed: it proves nothing


class Program:
    """A linear program that keeps its basis while bounds change and cuts come and go."""

    def __init__(self, matrices: Matrices, scale: float) -> None:
        self._scale, self._offset = scale, matrices.offset
        self._highs = highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("threads", 1),
            ("small_matrix_value", 1e-12),
            # Steepest-edge weights would be computed afresh after every change of rows.
            ("simplex_dual_edge_weight_strategy", _DEVEX),
        ):
            highs.setOptionValue(option, value)
        count = len(matrices.cost)
        self._patience_s = 1 + (count / 2000) ** 2  # far more than any sound solve takes
        _check(highs.addVars(count, matrices.lower, matrices.upper))
        _check(highs.changeColsCost(count, np.arange(count, dtype=np.int32), scale * matrices.cost))
        self.add_rows(matrices.rows, matrices.row_lower, matrices.row_upper)

    def add_rows(self, rows: sparse.csr_array, lower: Array, upper: Array) -> None:
        self.add_raw_rows(rows.indptr, rows.indices, rows.data, lower, upper)

    def add_raw_rows(
        self, starts: Array, columns: Array, values: Array, lower: Array, upper: Array
    ) -> None:
        size = int(starts[len(lower)])
        entries = starts[: len(lower)], columns[:size], values[:size]
        _check(self._highs.addRows(len(lower), lower, upper, size, *entries))

    def drop_rows(self, rows: Array) -> None:
        _check(self._highs.deleteRows(len(rows), rows.astype(np.int32)))

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        _check(self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper))

    @property
    def objective(self) -> float:
        return self._highs.getObjectiveValue() / self._scale + self._offset

    def solve(self, cutoff: float, seconds: float) -> Outcome:
        """Run the dual simplex method from the last basis."""
        highs, deadline = self._highs, time.perf_counter() + seconds
        highs.setOptionValue("objective_bound", (cutoff - self._offset) * self._scale)
        # A basis can be so ill-conditioned that HiGHS stalls on it. Then start afresh.
        for patience in (self._patience_s, 5 * self._patience_s):
            allowed = max(min(patience, deadline - time.perf_counter()), 1e-3)
            highs.setOptionValue("time_limit", highs.getRunTime() + allowed)
            highs.run()
            status = highs.getModelStatus()
            if status == _Status.kOptimal:
                return Outcome.SOLVED if self.objective < cutoff else Outcome.CUT_OFF
            if status in (_Status.kInfeasible, _Status.kObjectiveBound):
                return Outcome.CUT_OFF
            if time.perf_counter() >= deadline:
                break
            highs.clearSolver()
        return Outcome.UNFINISHED

    def solution(self) -> "highspy.HighsSolution":
        return self._highs.getSolution()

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
