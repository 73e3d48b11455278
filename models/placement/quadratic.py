"""A small dense quadratic programme, solved by an active-set method on its dual.

It runs millions of times inside compiled code, where no library solver can be called. Its
answers only steer: every bound is valid for whatever step and multipliers come out.

With the Hessian factorised as LLᵀ, the variable u = Lᵀ · step has the identity as its Hessian. If
the rows N of the *active* constraints hold as equations, then u = −gradient − Nᵀλ, and their
multipliers λ solve (NNᵀ + softness) λ = excess. One constraint at a time joins or leaves that set.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct

_PIVOTS_PER_CONSTRAINT = 4
_LEAST_PIVOT_SHARE = 1e-16  # of its diagonal entry
_SHORTEST_NORMAL = 1e-9
_TOLERATED_EXCESS = 1e-13

CONSTRAINT = record(
    most="f8",  # the right-hand side
    softness="f8",  # It may be exceeded by this times its multiplier, so an answer always exists.
    multiplier="f8",
    scale="f8",  # which brings its normal to length 1
    excess="f8",  # at the minimum without constraints
    is_active="?",
)
ConstraintTable = Annotated[Array, Holds(CONSTRAINT)]


class Quadratic(Struct):
    """Minimise gradient · step + ½ step · hessian · step, with each normal · step ≤ its `most`."""

    hessian: FloatRows  # its lower triangle
    gradient: Floats
    normals: FloatRows  # a row for each constraint
    constraints: ConstraintTable
    step: Floats
    # The system for the active constraints' multipliers, and which constraints those are.
    dual_matrix: FloatRows
    dual_solution: Floats
    active: Integers


def new_quadratic(variable_count: int, most_constraints: int) -> Quadratic:
    """Allocate the memory for programmes of one size."""
    return Quadratic(
        hessian=np.zeros((variable_count, variable_count)),
        gradient=np.zeros(variable_count),
        normals=np.zeros((most_constraints, variable_count)),
        constraints=np.zeros(most_constraints, CONSTRAINT),
        step=np.zeros(variable_count),
        dual_matrix=np.zeros((most_constraints, most_constraints)),
        dual_solution=np.zeros(most_constraints),
        active=np.zeros(most_constraints, dtype=np.int64),
    )


@inner
def _factorise(matrix: FloatRows, size: int) -> None:
    """Overwrite the lower triangle of a matrix's first `size` rows with its Cholesky factor L."""
    for i in range(size):
        for j in range(i + 1):
            remainder = matrix[i, j]
            for k in range(j):
                remainder -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = remainder / matrix[j, j]
            else:  # Rounding must not make a pivot negative.
                matrix[i, i] = np.sqrt(max(remainder, _LEAST_PIVOT_SHARE * matrix[i, i]))


@inner
def _solve_lower(factor: FloatRows, vector: Floats, size: int) -> None:
    """Overwrite a vector's first `size` entries with the x that solves L x = vector."""
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]


@inner
def _solve_transposed(factor: FloatRows, vector: Floats, size: int) -> None:
    """Overwrite a vector's first `size` entries with the x that solves Lᵀ x = vector."""
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]


@inner
def _dot(one: Floats, other: Floats) -> float:
    """Return the dot product of two vectors."""
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@inner
def solve(problem: Quadratic, constraint_count: int) -> float:
    """Fill in the step and the multipliers, under the first `constraint_count` constraints.

    Return the largest multiplier for normals of length 1, which is huge if the constraints
    contradict each other. The problem's data are overwritten.
    """
    constraints = problem.constraints
    _normalise(problem, constraint_count)
    for _ in range(_PIVOTS_PER_CONSTRAINT * constraint_count):
        _solve_active(problem, constraint_count)
        changed = _next_pivot(problem, constraint_count)
        if changed < 0:
            break
        constraints[changed].is_active = not constraints[changed].is_active

    # Go back to the variables and the scales of the problem as it was posed.
    _solve_transposed(problem.hessian, problem.step, len(problem.step))
    largest = 0.0
    for row in range(constraint_count):
        constraint = constraints[row]
        largest = max(largest, constraint.multiplier)
        constraint.multiplier = max(constraint.multiplier, 0.0) * constraint.scale
    return largest


@inner
def _normalise(problem: Quadratic, constraint_count: int) -> None:
    """Restate the problem in the variable u, with normals of length 1 and none of them active."""
    size = len(problem.step)
    _factorise(problem.hessian, size)
    _solve_lower(problem.hessian, problem.gradient, size)
    for row in range(constraint_count):
        normal = problem.normals[row]
        constraint = problem.constraints[row]
        _solve_lower(problem.hessian, normal, size)
        constraint.scale = 1 / max(np.sqrt(_dot(normal, normal)), _SHORTEST_NORMAL)
        for i in range(size):
            normal[i] *= constraint.scale
        constraint.most *= constraint.scale
        constraint.excess = -_dot(normal, problem.gradient) - constraint.most
        constraint.is_active = False


@inner
def _solve_active(problem: Quadratic, constraint_count: int) -> None:
    """Set the multipliers and the step for which the active constraints hold as equations."""
    active = problem.active
    solution = problem.dual_solution
    active_count = as_int(0)
    for row in range(constraint_count):
        constraint = problem.constraints[row]
        constraint.multiplier = 0.0
        if constraint.is_active:
            active[active_count] = row
            solution[active_count] = constraint.excess
            for other in range(active_count + 1):
                product = _dot(problem.normals[row], problem.normals[active[other]])
                problem.dual_matrix[active_count, other] = product
            problem.dual_matrix[active_count, active_count] += constraint.softness
            active_count += 1

    _factorise(problem.dual_matrix, active_count)
    _solve_lower(problem.dual_matrix, solution, active_count)
    _solve_transposed(problem.dual_matrix, solution, active_count)

    for i in range(len(problem.step)):
        problem.step[i] = -problem.gradient[i]
        for k in range(active_count):
            problem.step[i] -= solution[k] * problem.normals[active[k], i]
    for k in range(active_count):
        problem.constraints[active[k]].multiplier = solution[k]


@inner
def _next_pivot(problem: Quadratic, constraint_count: int) -> int:
    """Choose the constraint that is to leave or join the active set, or -1 at the optimum.

    The first with a negative multiplier leaves. If there is none, the most exceeded one joins.
    """
    chosen = -1
    worst_excess = _TOLERATED_EXCESS
    for row in range(constraint_count):
        constraint = problem.constraints[row]
        if constraint.multiplier < 0:
            return row
        excess = _dot(problem.normals[row], problem.step) - constraint.most
        if not constraint.is_active and excess > worst_excess:
            chosen = row
            worst_excess = excess
    return chosen
