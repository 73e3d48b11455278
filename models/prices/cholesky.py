"""A sparse Cholesky factorisation whose pattern is found once, for compiled code to repeat.

SciPy finds the ordering. Its own factorisation would take ten times as long, and hold the GIL.
An *entry* is an index into the factor's `rows` and `values`.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hybrid_recon.engine.native.arrays import Floats, Integers, ShortUnsigned, Unsigned
from hybrid_recon.engine.native.jit import as_unsigned, inner
from hybrid_recon.engine.native.structs import Struct

_ROUNDING = 1e-12  # This share is added to the diagonal, since the matrix may be singular.
_GROUNDING = 1e-3


class Factor(Struct):
    """The lower triangle L in compressed columns, each with its diagonal first."""

    starts: Unsigned  # by column: its first entry
    rows: ShortUnsigned
    values: Floats
    # The entries left of the diagonal are also listed by rows, each with the end of its column.
    row_starts: Unsigned
    row_entries: Unsigned
    column_ends: Unsigned
    dense_column: Floats  # working memory


def analyse(size: int, rows: Integers, columns: Integers) -> tuple[Integers, Factor]:
    """Order the unknowns of a symmetric matrix that is non-zero at these rows and columns.

    Return each unknown's position in that order, and a factor with its pattern but no values.
    """
    links = sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    # In a grounded Laplacian no fill cancels, so its factor shows the whole pattern.
    laplacian = sparse.diags_array(links.sum(axis=0) + _GROUNDING) - links
    decomposition = splu(
        laplacian.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    lower = sparse.csc_array(decomposition.L)
    lower.eliminate_zeros()
    lower.sort_indices()

    column_of_entry = np.repeat(np.arange(size), np.diff(lower.indptr))
    off_diagonal = np.flatnonzero(lower.indices > column_of_entry)
    by_row = off_diagonal[np.argsort(lower.indices[off_diagonal], kind="stable")]
    factor = Factor(
        starts=lower.indptr.astype(np.uint64),
        rows=lower.indices.astype(np.uint32),
        values=np.zeros(lower.nnz),
        row_starts=np.searchsorted(lower.indices[by_row], np.arange(size + 1)).astype(np.uint64),
        row_entries=by_row.astype(np.uint64),
        column_ends=lower.indptr[column_of_entry[by_row] + 1].astype(np.uint64),
        dense_column=np.zeros(size),
    )
    return decomposition.perm_c.astype(np.int64), factor


def entries_at(factor: Factor, rows: Integers, columns: Integers) -> Integers:
    """Return the entry for each of some positions in the pattern of the lower triangle."""
    size = len(factor.dense_column)
    column_of_entry = np.searchsorted(factor.starts, np.arange(len(factor.rows)), side="right") - 1
    # The entries are sorted by column and then by row, so these keys rise.
    return np.searchsorted(column_of_entry * size + factor.rows, columns * size + rows)


@inner
def factorise(factor: Factor, damping: float) -> None:
    """Replace the matrix in `values`, with `damping` added to its diagonal, by its factor.

    Each column in turn is spread out, loses the earlier columns' shares, and is scaled.
    """
    starts = factor.starts
    rows = factor.rows
    values = factor.values
    dense = factor.dense_column
    for column in range(len(dense)):
        for entry in range(starts[column], starts[column + 1]):
            dense[rows[entry]] = values[entry]
        diagonal_shift = _ROUNDING * dense[column] + damping
        # Only the earlier columns that have an entry in this column's row affect it.
        for position in range(factor.row_starts[column], factor.row_starts[column + 1]):
            entry_in_row = factor.row_entries[position]
            multiple = values[entry_in_row]
            for entry in range(entry_in_row, factor.column_ends[position]):
                dense[rows[entry]] -= multiple * values[entry]
        dense[column] = abs(dense[column]) + diagonal_shift  # Rounding may have made it negative.
        scale = 1 / np.sqrt(dense[column])
        for entry in range(starts[column], starts[column + 1]):
            values[entry] = dense[rows[entry]] * scale


@inner
def substitute(factor: Factor, vector: Floats) -> None:
    """Replace a vector by the x that solves L Lᵀ x = vector, going forward and then back."""
    starts = factor.starts
    rows = factor.rows
    values = factor.values
    skip_diagonal = as_unsigned(1)
    for column in range(len(vector)):
        solved = vector[column] / values[starts[column]]
        vector[column] = solved
        for entry in range(starts[column] + skip_diagonal, starts[column + 1]):
            vector[rows[entry]] -= solved * values[entry]
    for column in range(len(vector) - 1, -1, -1):
        remainder = vector[column]
        for entry in range(starts[column] + skip_diagonal, starts[column + 1]):
            remainder -= values[entry] * vector[rows[entry]]
        vector[column] = remainder / values[starts[column]]
