"""A linear Pyomo model as matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hybrid_recon.engine.native.arrays import Floats


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise cost · x + offset, with row_lower ≤ rows · x ≤ row_upper and lower ≤ x ≤ upper."""

    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats


class CompiledModel:
    """A Pyomo model's coefficients. Columns and rows are in the order of their declaration."""

    def __init__(self, model: Any, raise_if_stopped: Callable[[], None]) -> None:
        self._variables = list(model.component_data_objects(pyo.Var))
        self._column = {id(variable): index for index, variable in enumerate(self._variables)}
        # The constraints, and last the objective, in compressed sparse row form.
        self._starts = [0]
        self._columns: list[int] = []
        self._values: list[float] = []
        self._row_lower: list[float] = []
        self._row_upper: list[float] = []
        for constraint in model.component_data_objects(pyo.Constraint):
            raise_if_stopped()
            lower, body, upper = constraint.to_bounded_expression()
            constant = self._append_row(body)
            self._row_lower.append(-np.inf if lower is None else lower - constant)
            self._row_upper.append(np.inf if upper is None else upper - constant)
        self._offset = self._append_row(model.objective.expr)
        self._bounds = np.array([variable.bounds for variable in self._variables], dtype=float)

    def _append_row(self, expression: Any) -> Any:
        """Add a linear expression's coefficients as a row, and return its constant term."""
        linear = generate_standard_repn(expression, quadratic=False)
        self._columns += [self._column[id(variable)] for variable in linear.linear_vars]
        self._values += linear.linear_coefs
        self._starts.append(len(self._columns))
        return linear.constant

    def column(self, variables: Any, index: int | None) -> int:
        """Return the column of one member of an indexed variable, or -1 if there is no such."""
        return self._column[id(variables[index])] if index in variables else -1

    def matrices(self) -> Matrices:
        """Put the coefficients into arrays."""
        shape = len(self._starts) - 1, len(self._variables)
        rows = sparse.csr_array((self._values, self._columns, self._starts), shape, float)
        rows.eliminate_zeros()
        lower, upper = self._bounds.T  # Pyomo's None, for no bound, has become NaN.
        return Matrices(
            cost=rows[[-1]].toarray()[0],
            offset=float(pyo.value(self._offset)),
            lower=np.where(np.isnan(lower), -np.inf, lower),
            upper=np.where(np.isnan(upper), np.inf, upper),
            rows=rows[:-1],
            row_lower=np.array(self._row_lower, dtype=float),
            row_upper=np.array(self._row_upper, dtype=float),
        )
