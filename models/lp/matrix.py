"""A Pyomo model as matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hybrid_recon.engine.native.arrays import Array


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise cost · x + offset, with row_lower ≤ rows · x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Array
    offset: float
    lower: Array
    upper: Array
    rows: sparse.csr_array
    row_lower: Array
    row_upper: Array


class CompiledModel:
    def __init__(self, model: Any, pulse: Callable[[], None]) -> None:
        self._variables = list(model.component_data_objects(pyo.Var))
        self._column = {id(variable): index for index, variable in enumerate(self._variables)}
        self._starts = [0]
        self._columns: list[int] = []
        self._numbers: list[float] = []
        self._limits: list[float] = []
        for constraint in model.component_data_objects(pyo.Constraint):
            pulse()
            lower, body, upper = constraint.to_bounded_expression()
            constant = self._append(body)
            self._limits.append(-np.inf if lower is None else lower - constant)
            self._limits.append(np.inf if upper is None else upper - constant)
        self._offset = self._append(model.objective.expr)
        self._bounds = np.array([variable.bounds for variable in self._variables], dtype=float)

    def _append(self, expression: Any) -> Any:
        linear = generate_standard_repn(expression, quadratic=False)
        self._columns += [self._column[id(variable)] for variable in linear.linear_vars]
        self._numbers += linear.linear_coefs
        self._starts.append(len(self._columns))
        return linear.constant

    def column(self, variables: Any, index: int | None) -> int:
        """The column of one member of an indexed variable, or -1 if it has no such member."""
        return self._column[id(variables[index])] if index in variables else -1

    def matrices(self) -> Matrices:
        shape = len(self._starts) - 1, len(self._variables)
        rows = sparse.csr_array((self._numbers, self._columns, self._starts), shape, float)
        rows.eliminate_zeros()
        lower, upper = self._bounds.T
        return Matrices(
            rows[[-1]].toarray()[0],
            float(pyo.value(self._offset)),
            np.where(np.isnan(lower), -np.inf, lower),
            np.where(np.isnan(upper), np.inf, upper),
            rows[:-1],
            *np.array(self._limits, dtype=float).reshape(-1, 2).T,
        )
