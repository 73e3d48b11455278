"""A sparse Cholesky factorisation whose pattern is found once, for compiled code to repeat.

SciPy finds the ordering. Its own factorisation would take ten times as long, and hold the GIL.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.native.arrays import Array, Floats, ShortUnsigned, Unsigned
from hybrid_recon.engine.native.jit import as_unsigned, inner
from hybrid_recon.engine.native.structs import Struct

_ROUNDING = 1e-12  # This share is added to the diagonal, since the matrix may be singular.


class Factor(Struct):
    """The lower triangle by columns, each with its diagonal first."""

    starts: Unsigned
    rows: ShortUnsigned
    values: Floats
    # By rows: the entries left of the diagonal, and the end of the column of each.
    row_starts: Unsigned
    row_entries: Unsigned
    column_ends: Unsigned
    gathered: Floats


def analyse(size: int, rows: Array, columns: Array) -> tuple[Array, Factor]:
    """For a symmetric matrix with these entries: each unknown's place, and room for the factor."""
    links = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    # In a grounded Laplacian no fill cancels, so its factor shows the whole pattern.
    laplacian = sparse.diags_array(links.sum(axis=0) + 1e-3) - links
    found = splu(laplacian.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    lower = sparse.csc_array(found.L)
    lower.eliminate_zeros()
    lower.sort_indices()
    column = np.repeat(np.arange(size), np.diff(lower.indptr))
    below = np.flatnonzero(lower.indices > column)
    by_row = below[np.argsort(lower.indices[below], kind="stable")]
    return found.perm_c.astype(np.int64), Factor(
        starts=lower.indptr.astype(np.uint64),
        rows=lower.indices.astype(np.uint32),
        values=np.zeros(lower.nnz),
        row_starts=np.searchsorted(lower.indices[by_row], np.arange(size + 1)).astype(np.uint64),
        row_entries=by_row.astype(np.uint64),
        column_ends=lower.indptr[column[by_row] + 1].astype(np.uint64),
        gathered=np.zeros(size),
    )


def entries_at(factor: Factor, rows: Array, columns: Array) -> Array:
    """Where in `values` these entries of the lower triangle belong."""
    size = len(factor.gathered)
    column = np.searchsorted(factor.starts, np.arange(len(factor.rows)), side="right") - 1
    return np.searchsorted(column * size + factor.rows, columns * size + rows)


@inner
def factorise(factor: Factor, damping: float) -> None:
    """Replace the matrix in `values`, with `damping` added to its diagonal, by its factor."""
    starts, rows, values, gathered = factor.starts, factor.rows, factor.values, factor.gathered
    for column in range(len(gathered)):
        for entry in range(starts[column], starts[column + 1]):
            gathered[rows[entry]] = values[entry]
        shift = _ROUNDING * gathered[column] + damping
        for place in range(factor.row_starts[column], factor.row_starts[column + 1]):
            first = factor.row_entries[place]
            scale = values[first]
            for entry in range(first, factor.column_ends[place]):
                gathered[rows[entry]] -= scale * values[entry]
        gathered[column] = abs(gathered[column]) + shift
        scale = 1 / np.sqrt(gathered[column])
        for entry in range(starts[column], starts[column + 1]):
            values[entry] = gathered[rows[entry]] * scale


@inner
def substitute(factor: Factor, vector: Array) -> None:
    """Replace a right-hand side by the solution."""
    starts, rows, values, one = factor.starts, factor.rows, factor.values, as_unsigned(1)
    for column in range(len(vector)):
        known = vector[column] / values[starts[column]]
        vector[column] = known
        for entry in range(starts[column] + one, starts[column + 1]):
            vector[rows[entry]] -= known * values[entry]
    for column in range(len(vector) - 1, -1, -1):
        total = vector[column]
        for entry in range(starts[column] + one, starts[column + 1]):
            total -= values[entry] * vector[rows[entry]]
        vector[column] = total / values[starts[column]]
