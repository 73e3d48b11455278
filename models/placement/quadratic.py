"""A small dense quadratic programme, solved through its dual.

It runs millions of times inside compiled code, where no library solver can be called. Its
answers only steer: every bound is valid for whatever step and multipliers come out.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct

# A row may be exceeded by `softness` times its multiplier, so that an answer always exists.
CONSTRAINT = record(
    room="f8", softness="f8", multiplier="f8", scale="f8", excess="f8", is_active="?"
)
ConstraintTable = Annotated[Array, Holds(CONSTRAINT)]


class Quadratic(Struct):
    """Minimise gradient · step + ½ step · hessian · step, with normals · step ≤ room."""

    hessian: FloatRows  # its lower triangle
    gradient: Floats
    normals: FloatRows
    constraints: ConstraintTable
    step: Floats
    dual: FloatRows
    dual_solution: Floats
    active: Integers


def new_quadratic(size: int, rows: int) -> Quadratic:
    return Quadratic(
        hessian=np.zeros((size, size)),
        gradient=np.zeros(size),
        normals=np.zeros((rows, size)),
        constraints=np.zeros(rows, CONSTRAINT),
        step=np.zeros(size),
        dual=np.zeros((rows, rows)),
        dual_solution=np.zeros(rows),
        active=np.zeros(rows, dtype=np.int64),
    )


@inner
def _factorise(matrix: Array, size: int) -> None:
    """Cholesky, in place."""
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = (
                rest / matrix[j, j] if j < i else np.sqrt(max(rest, 1e-16 * matrix[i, i]))
            )


@inner
def _forward(factor: Array, vector: Array, size: int) -> None:
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]


@inner
def _backward(factor: Array, vector: Array, size: int) -> None:
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]


@inner
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@inner
def solve(problem: Quadratic, rows: int) -> float:
    """Fill in the step and multipliers. Returns the largest scaled multiplier, huge if infeasible.

    It overwrites the problem with one whose Hessian is the identity, and whose rows have length 1.
    """
    size, constraints = len(problem.step), problem.constraints
    _factorise(problem.hessian, size)
    _forward(problem.hessian, problem.gradient, size)
    for row in range(rows):
        normal, constraint = problem.normals[row], constraints[row]
        _forward(problem.hessian, normal, size)
        constraint.scale = 1 / max(np.sqrt(_dot(normal, normal)), 1e-9)
        for i in range(size):
            normal[i] *= constraint.scale
        constraint.room *= constraint.scale
        constraint.excess = -_dot(normal, problem.gradient) - constraint.room
        constraint.is_active = False
    for _ in range(4 * rows):
        _solve_active(problem, rows)
        changed = _next_pivot(problem, rows)
        if changed < 0:
            break
        constraints[changed].is_active = not constraints[changed].is_active
    _backward(problem.hessian, problem.step, size)
    largest = 0.0
    for row in range(rows):
        largest = max(largest, constraints[row].multiplier)
        constraints[row].multiplier = max(constraints[row].multiplier, 0.0) * constraints[row].scale
    return largest


@inner
def _solve_active(problem: Quadratic, rows: int) -> None:
    """The multipliers and the step with the active rows as equations."""
    active, solution, count = problem.active, problem.dual_solution, as_int(0)
    for row in range(rows):
        constraint = problem.constraints[row]
        constraint.multiplier = 0.0
        if constraint.is_active:
            active[count], solution[count] = row, constraint.excess
            for other in range(count + 1):
                product = _dot(problem.normals[row], problem.normals[active[other]])
                problem.dual[count, other] = product
            problem.dual[count, count] += constraint.softness
            count += 1
    _factorise(problem.dual, count)
    _forward(problem.dual, solution, count)
    _backward(problem.dual, solution, count)
    for i in range(len(problem.step)):
        problem.step[i] = -problem.gradient[i]
        for k in range(count):
            problem.step[i] -= solution[k] * problem.normals[active[k], i]
    for k in range(count):
        problem.constraints[active[k]].multiplier = solution[k]


@inner
def _next_pivot(problem: Quadratic, rows: int) -> int:
    """The first row with a negative multiplier, or else the most exceeded one, or -1."""
    chosen, worst = -1, 1e-13
    for row in range(rows):
        constraint = problem.constraints[row]
        if constraint.multiplier < 0:
            return row
        excess = _dot(problem.normals[row], problem.step) - constraint.room
        if not constraint.is_active and excess > worst:
            chosen, worst = row, excess
    return chosen
