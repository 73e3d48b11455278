"""Rows of cells, and the numbers in them, whatever their decimal mark."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.network.checks import MOST_BRANCHES, MOST_BUSES

MOST_ROWS = MOST_BUSES + MOST_BRANCHES + 1000
Line = tuple[int, list[Any]]  # a row's number in its file, and its cells

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PLAIN_COLUMN = re.compile(r"(?:-?\d++(?:\.\d++)?+\n)*+", re.ASCII)
_OBVIOUS = re.compile(r"-?(\d+(\.(\d\d?|\d{4,}))?|0\.\d+)", re.ASCII)  # nearly every cell
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d([\d.,]*\d|\.)?([eE][+-]?\d+)?\*?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or little more than one
_SPACED_GROUPS = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_DECIMAL = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+([eE][+-]?\d+)?") for mark in ".,"}


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. Text cells are trimmed; xlsx numbers and dates stay typed."""

    name: str
    lines: list[Line]
    separator: str = ""
    decimal: str | None = None
    title: str = ""  # of a workbook's sheet, or of a matrix

    def error(self, row: int, column: str, cause: str) -> InputError:
        return InputError(f"{self.name}, row {row}, column {column}: {cause}")

    def number(self, cell: Any, row: int, column: str) -> float:
        if type(cell) in (int, float) or (type(cell) is str and _OBVIOUS.fullmatch(cell)):
            return float(cell)
        text = str(cell).replace("−", "-")
        if _SPACED_GROUPS.fullmatch(text):
            text = re.sub(r"[^\d.,+-]", "", text).replace(",", ".")
        elif _EITHER.fullmatch(text):
            mark = self._decimal_mark or ("" if self.separator in ("", ";") or "," in text else ".")
            if mark not in _GROUPED:
                cause = f"{text} may hold a decimal mark or a thousands mark"
                error = self.error(row, column, f"{cause}; give --decimal point or --decimal comma")
                raise Question(error, "decimal", "point", "MARK")
            text = text.replace(mark, "!").replace(",", "").replace(".", "").replace("!", ".")
        elif _GROUPED["."].fullmatch(text):
            text = text.replace(",", "")
        elif _GROUPED[","].fullmatch(text):
            text = text.replace(".", "").replace(",", ".")
        if not _PLAIN.fullmatch(text := text.replace(",", ".")):
            cause = f"{cell!r} is not a finite number" if cell != "" else "the cell is empty"
            raise self.error(row, column, cause)
        return float(text)

    def plain_numbers(self, cells: list[Any]) -> list[float] | None:
        """A whole column at once, if every cell is a plain number. Most are."""
        kinds = set(map(type, cells))
        if kinds == {str}:
            text = "\n".join(cells) + "\n"
            if not _PLAIN_COLUMN.fullmatch(text) or text.count("\n") != len(cells):
                return None
            if re.search(r"\.\d{3}\n", text) and self._decimal_mark != ".":
                return None
        return list(map(float, cells)) if kinds == {str} or kinds <= {int, float} else None

    @cached_property
    def _decimal_mark(self) -> str:
        """The marks that the sheet's unambiguous numbers use: none, one or both."""
        used = "".join(mark for mark in ".," if self._uses(mark))
        # The option may be meant for another file of the same command.
        return (
            {"point": ".", "comma": ","}[self.decimal] if self.decimal and len(used) != 1 else used
        )

    def _uses(self, mark: str) -> bool:
        texts = (cell for _, cells in self.lines for cell in cells if type(cell) is str)
        if mark == ",":  # Only a comma can show it, or points that group thousands.
            texts = (text for text in texts if "," in text or text.count(".") > 1)
        return any(
            (_DECIMAL[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text))
            and not _EITHER.fullmatch(text)
            for text in texts
        )


def text_of(cell: Any) -> str:
    """A cell as an id: a spreadsheet's 7.0 is the id 7."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_numeric(cell: Any) -> bool:
    return isinstance(cell, int | float) or bool(_NUMERIC.fullmatch(str(cell)))


def without_blank_rows(name: str, lines: Iterable[Line]) -> list[Line]:
    kept = []
    for number, cells in lines:
        if cells.count("") < len(cells):
            kept.append((number, cells))
            check_rows(name, len(kept))
    return kept


def check_rows(name: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{name} is too large: the limits are {MOST_BUSES:,} buses "
            f"and {MOST_BRANCHES:,} branches"
        )
