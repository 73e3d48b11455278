"""The matrices of a MATLAB file as sheets."""

import re
from typing import Any

import numpy as np

from hybrid_recon.formats.matlab.script import MatlabScript
from hybrid_recon.formats.tables.headers import bracketed_unit, squeezed
from hybrid_recon.formats.tables.sheets.limits import NETWORK_LIMIT
from hybrid_recon.formats.tables.sheets.sheet import Line, Sheet

# By the unit of a complex column: the headers of its real and imaginary parts.
_COMPLEX_PARTS = {"ohm": ("r_ohm", "x_ohm"), "kva": ("p_kw", "q_kvar"), "mva": ("p_mw", "q_mvar")}
_WORD_AND_UNIT = re.compile(r"[^\s,;|(]+(?: ?\([^)]*\))?")


def sheets_of_matrices(script: MatlabScript) -> list[Sheet]:
    """Make a sheet of each matrix that could be a table."""
    return [
        _sheet(script, name, value)
        for name, value in script.values.items()
        if np.ndim(value) == 2 and value.shape[1] > 1 and value.dtype.kind in "fiuc"
    ]


def _sheet(script: MatlabScript, name: str, matrix: Any) -> Sheet:
    """Make a sheet of one matrix. A complex column becomes two."""
    NETWORK_LIMIT.check(script.file, rows=len(matrix))
    is_complex = matrix.imag.any(axis=0)
    parts = np.stack([matrix.real, matrix.imag], axis=2).astype(float)
    is_kept = np.column_stack([np.ones_like(is_complex), is_complex])  # [column, part]
    lines: list[Line] = list(enumerate(parts[:, is_kept].tolist(), start=1))
    header = _header_in(script.captions.get(name, ""), is_complex.tolist())
    # Code that changes whole columns often converts them, so the comment's units may not hold.
    if header and name not in script.changes:
        lines.insert(0, (0, header))
    return Sheet(f"{script.file}, matrix {name}", lines, title=name)


def _header_in(caption: str, is_complex: list[bool]) -> list[str]:
    """Take the comment after a matrix's opening bracket, if it has one word for each column."""
    words = _WORD_AND_UNIT.findall(caption)
    if len(words) != len(is_complex):
        return []
    header: list[str] = []
    for word, has_two_parts in zip(words, is_complex, strict=True):
        if has_two_parts:
            unit = bracketed_unit(word) or squeezed(word)
            header += _COMPLEX_PARTS.get(unit, (word, word))
        else:
            header.append(word)
    return header
