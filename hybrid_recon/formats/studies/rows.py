"""A table of configurations, one in each row, whose columns are found by name."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.sheets.opening import read_sheets
from hybrid_recon.formats.tables.sheets.sheet import Line, Sheet, text_of

_NOT_GIVEN = ("", "n/a", "na", "n.a.", "#n/a", "nan", "none", "null", "-", "–", "—")
_MOST_TITLE_ROWS = 50
# By our name for a column: the headers that may be another spelling of it.
_MAY_BE = {
    "claimed_kw": re.compile(
        r"(?!.*(reduc|saving|initial|before|base|reactive|var|percent)).*loss"
    ),
    "place": re.compile(r"dgs?(?:$|size|loc|bus|kw|mw|\d)|generator|capacitor"),
}


@dataclass(frozen=True)
class NamedRow:
    """One row of a table, whose cells are known by our names for their columns."""

    sheet: Sheet
    number: int
    headers: dict[str, str]  # by our name for the column: the user's
    cells: dict[str, Any]
    has_extra_cells: bool

    def text(self, name: str) -> str:
        return text_of(self.cells.get(name, ""))

    def value(self, name: str) -> float | None:
        """Read a cell as a number, or return None if it is empty or says "n/a"."""
        if self.text(name).lower() in _NOT_GIVEN:
            return None
        return self.sheet.number(self.cells[name], self.number, self.headers[name])

    def error(self, name: str, cause: str) -> InputError:
        return self.sheet.error(self.number, self.headers.get(name, name), cause)


def read_rows(
    path: Path,
    name_of: Callable[[str], str | None],
    warnings: list[str],
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[NamedRow]:
    """Read the rows under the first header that has the column `open` or `place`.

    `name_of` gives our name for a header, or None for one that is not read.
    """
    for sheet in read_sheets(path, warnings, encoding, decimal):
        for start, (header_row, cells) in enumerate(sheet.lines[:_MOST_TITLE_ROWS]):
            headers = [text_of(cell) for cell in cells]
            names = [name_of(header) for header in headers]
            if "open" not in names and "place" not in names:
                continue
            lines = [line for line in sheet.lines[start + 1 :] if _is_configuration(line)]
            if lines:
                positions = _positions(sheet, header_row, headers, names)
                _check_unread(sheet, header_row, headers, positions, warnings)
                return [_named_row(sheet, line, headers, positions) for line in lines]
    raise InputError(f"{path} has no rows under a header with the column open or place")


def _positions(
    sheet: Sheet, header_row: int, headers: list[str], names: list[str | None]
) -> dict[str, int]:
    """Find each name's column. Of several labels the last counts, and other twins are refused."""
    positions: dict[str, int] = {}
    for position, name in enumerate(names):
        if name in positions and name != "label":
            cause = f"it means the same as column {headers[positions[name]]}; rename or delete one"
            raise sheet.error(header_row, headers[position], cause)
        if name:
            positions[name] = position
    return positions


def _check_unread(
    sheet: Sheet,
    header_row: int,
    headers: list[str],
    positions: dict[str, int],
    warnings: list[str],
) -> None:
    """Refuse an unread column that may hold the loss or the units, and warn of the others."""
    read = set(positions.values())
    unread = [header for place, header in enumerate(headers) if header and place not in read]
    for name, pattern in _MAY_BE.items():
        doubtful = [header for header in unread if pattern.match(squeezed(header))]
        if doubtful and name not in positions:
            cause = (
                "the column may be part of the claim, but its header is not one that we know; "
                "a loss goes under claimed_kw, and units under place, as BUS:KW[:KVAR]"
            )
            raise sheet.error(header_row, doubtful[0], cause)
    if unread:
        warnings.append(f"{sheet.name}: ignored column {listed(unread)}; a loss goes in claimed_kw")


def _named_row(sheet: Sheet, line: Line, headers: list[str], positions: dict[str, int]) -> NamedRow:
    number, cells = line
    return NamedRow(
        sheet,
        number,
        headers={name: headers[place] for name, place in positions.items()},
        cells={name: cells[place] for name, place in positions.items() if place < len(cells)},
        has_extra_cells=any(cell != "" for cell in cells[len(headers) :]),
    )


def _is_configuration(line: Line) -> bool:
    """Tell a configuration's row from one of totals, and from one that holds only punctuation."""
    _, cells = line
    words = [squeezed(text_of(cell)) for cell in cells]
    is_total = words[0] in ("total", "sum", "mean", "average") and "" in cells
    return any(words) and not is_total
