"""Rows of cells, and the numbers in them, whatever their decimal mark."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.sheets.limits import SizeLimit

Line = tuple[int, list[Any]]  # a row's number in its file, and its cells

_MANY_COLUMNS = 100
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PLAIN_COLUMN = re.compile(r"(?:-?\d++(?:\.\d++)?+\n)*+", re.ASCII)
_OBVIOUS = re.compile(r"-?(\d+(\.(\d\d?|\d{4,}))?|0\.\d+)", re.ASCII)  # nearly every cell
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d([\d.,]*\d|\.)?([eE][+-]?\d+)?\*?")
# 1,234 is a thousand, or little more than one.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
# By decimal mark: a number whose thousands are grouped by the other mark.
_GROUPED_THOUSANDS = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_WITH_DECIMALS = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+([eE][+-]?\d+)?") for mark in ".,"}


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. Text cells are trimmed; xlsx numbers and dates stay typed."""

    name: str  # Reports repeat it in their warnings, so it holds no absolute path.
    lines: list[Line]
    separator: str = ""
    decimal: str | None = None  # the option --decimal
    title: str = ""  # of a workbook's sheet, a matrix, or a file among several in a folder

    def error(self, row: int, column: str, cause: str) -> InputError:
        """Make the error for a fault in one cell."""
        return InputError(f"{self.name}, row {row}, column {column}: {cause}")

    def number(self, cell: Any, row: int, column: str) -> float:
        """Read a cell as a number. `row` and `column` say where it is, should it be none."""
        if type(cell) in (int, float) or (type(cell) is str and _OBVIOUS.fullmatch(cell)):
            return float(cell)
        text = unicodedata.normalize("NFKC", str(cell)).replace(
            "−", "-"
        )  # as for full-width digits
        if _SPACED_THOUSANDS.fullmatch(text):
            text = re.sub(r"[^\d.,+-]", "", text)
        elif _AMBIGUOUS.fullmatch(text):
            if self._decimal_mark_for(text, row, column) not in text:
                text = re.sub("[.,]", "", text)
        elif _GROUPED_THOUSANDS["."].fullmatch(text):
            text = text.replace(",", "")
        elif _GROUPED_THOUSANDS[","].fullmatch(text):
            text = text.replace(".", "")
        text = text.replace(",", ".")
        if not _PLAIN.fullmatch(text):
            cause = f"{cell!r} is not a finite number" if cell != "" else "the cell is empty"
            raise self.error(row, column, cause)
        return float(text)

    def plain_numbers(self, cells: list[Any]) -> list[float] | None:
        """Read a whole column at once, or return None unless every cell is a plain number."""
        types = set(map(type, cells))
        if types == {str}:
            text = "\n".join(cells) + "\n"
            if not _PLAIN_COLUMN.fullmatch(text) or text.count("\n") != len(cells):
                return None
            may_group_thousands = re.search(r"\.\d{3}\n", text)
            if may_group_thousands and self._decimal_marks != ".":
                return None
        elif not types <= {int, float}:
            return None
        return list(map(float, cells))

    def _decimal_mark_for(self, text: str, row: int, column: str) -> str:
        """Say which decimal mark applies to a number like 1,234, or ask."""
        marks = self._decimal_marks
        # Whoever writes decimal commas parts the columns by semicolons, or uses a workbook.
        if not marks and self.separator not in ("", ";") and "," not in text:
            return "."
        if len(marks) == 1:
            return marks
        cause = (
            f"{text} may hold a decimal mark or a thousands mark; "
            "give --decimal point or --decimal comma"
        )
        raise Question(self.error(row, column, cause), "decimal", "point", "MARK")

    @cached_property
    def _decimal_marks(self) -> str:
        """The marks that the sheet's unambiguous numbers use: none, one or both."""
        used = "".join(mark for mark in ".," if self._uses_decimal_mark(mark))
        # The sheet's numbers come first, since the option may be meant for another file.
        if self.decimal and len(used) != 1:
            return {"point": ".", "comma": ","}[self.decimal]
        return used

    def _uses_decimal_mark(self, mark: str) -> bool:
        texts = (cell for _, cells in self.lines for cell in cells if type(cell) is str)
        if mark == ",":  # Only a comma can show it, or points that group thousands.
            texts = (text for text in texts if "," in text or text.count(".") > 1)
        return any(
            (_WITH_DECIMALS[mark].fullmatch(text) or _GROUPED_THOUSANDS[mark].fullmatch(text))
            and not _AMBIGUOUS.fullmatch(text)
            for text in texts
        )


def text_of(cell: Any) -> str:
    """Return a cell as text. A spreadsheet's 7.0 is the id 7."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def is_numeric(cell: Any) -> bool:
    """Tell whether a cell looks like a number, with any decimal mark."""
    return isinstance(cell, int | float) or bool(_NUMERIC.fullmatch(str(cell)))


def counts_rows(cells: Iterable[Any]) -> bool:
    """Tell whether cells hold 0, 1, 2, … or 1, 2, 3, …"""
    texts = [text_of(cell) for cell in cells]
    first = 0 if texts[:1] == ["0"] else 1
    return all(text == str(number) for number, text in enumerate(texts, start=first))


def filled_lines(name: str, lines: Iterable[Line], limit: SizeLimit) -> list[Line]:
    """Collect the rows that are not blank, and stop as soon as they pass the limit."""
    filled = []
    cell_count = 0
    for number, cells in lines:
        cell_count += len(cells)
        if cells.count("") < len(cells):
            filled.append((number, cells))
        limit.check(name, rows=len(filled), cells=cell_count)
    _drop_empty_last_columns(filled)
    return filled


def _drop_empty_last_columns(lines: list[Line]) -> None:
    """Cut off the thousands of empty columns that a spreadsheet can save after those in use."""
    if not lines:
        return
    _, first_row = lines[0]
    if len(first_row) < _MANY_COLUMNS or first_row[-1] != "":
        return
    last_used = max(place for _, cells in lines for place, cell in enumerate(cells) if cell != "")
    for _, cells in lines:
        del cells[last_used + 1 :]
