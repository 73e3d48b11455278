"""A table of configurations, one in each row, whose columns are found by name."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.opening import read_sheets
from hybrid_recon.formats.tables.sheets import Sheet, text_of

_NOT_GIVEN = ("", "n/a", "na", "n.a.", "#n/a", "nan", "none", "null", "-", "–", "—")


@dataclass(frozen=True)
class NamedRow:
    sheet: Sheet
    number: int
    headers: dict[str, str]  # by our name for the column: the user's
    cells: dict[str, Any]
    has_extra_cells: bool

    def text(self, name: str) -> str:
        return text_of(self.cells.get(name, ""))

    def value(self, name: str) -> float | None:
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
    """The rows under the first header that has the column `open` or `place`."""
    for sheet in read_sheets(path, warnings, encoding, decimal):
        for start, (_, header) in enumerate(sheet.lines[:50]):
            texts = list(map(text_of, header))
            places = {name: place for place, name in enumerate(map(name_of, texts)) if name}
            lines = [
                line
                for line in sheet.lines[start + 1 :]
                if places.keys() & {"open", "place"} and not _is_total(line[1])
            ]
            if not lines:
                continue
            if ignored := [
                text for i, text in enumerate(texts) if text and i not in places.values()
            ]:
                warnings.append(
                    f"{sheet.name}: ignored column {listed(ignored)}; a loss goes in claimed_kw"
                )
            headers = {name: texts[place] for name, place in places.items()}
            return [
                NamedRow(
                    sheet,
                    number,
                    headers,
                    {name: cells[place] for name, place in places.items() if place < len(cells)},
                    any(cell != "" for cell in cells[len(texts) :]),
                )
                for number, cells in lines
            ]
    raise InputError(f"{path} has no rows under a header with the column open or place")


def _is_total(cells: list[Any]) -> bool:
    return squeezed(text_of(cells[0])) in ("total", "sum", "mean", "average") and "" in cells
