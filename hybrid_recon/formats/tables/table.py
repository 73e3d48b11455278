"""A table of buses or branches: its headers, and the rows under them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.headers import Header
from hybrid_recon.formats.tables.questions import Question, as_option_text
from hybrid_recon.formats.tables.sheets.sheet import Line, Sheet


@dataclass
class Table:
    """A table in a sheet. Its methods name a column by its field, such as "from_bus" or "r"."""

    sheet: Sheet
    header_row: int
    headers: list[Header]
    lines: list[Line] = field(default_factory=list)
    ties: "Table | None" = None  # another sheet's rows, which are the last of `lines`
    totals: list[Line] = field(default_factory=list)  # left out, for a label such as "Total"

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each field's place among the columns. Two columns for one field are a question."""
        positions: dict[str, int] = {}
        for position, header in enumerate(self.headers):
            if header.field in positions and header.field != "row_id":
                first = self.headers[positions[header.field]].text
                cause = (
                    f"it means the same as column {first}; if both count, add them up in one "
                    'column, or else skip one by --columns "THAT=-"'
                )
                error = self.sheet.error(self.header_row, header.text, cause)
                raise Question(error, "columns", f"{as_option_text(header.text)}=-", "THAT=-")
            if header.field:
                positions.setdefault(header.field, position)
        return positions

    def has(self, name: str) -> bool:
        return name in self.positions

    def header(self, name: str) -> Header:
        return self.headers[self.positions[name]]

    def cell(self, line: Line, name: str) -> Any:
        """Return a row's cell in a field's column, which is empty if there is no such column."""
        _, cells = line
        return cells[self.positions[name]] if name in self.positions else ""

    def column_at(self, position: int) -> list[Any]:
        return [cells[position] for _, cells in self.lines]

    @property
    def is_of_branches(self) -> bool:
        return any(map(self.has, ("from_bus", "to_bus", "r")))

    def is_tie(self, row: int) -> bool:
        """Tell whether a row, counted from 0, came from the sheet of ties."""
        return self.ties is not None and row >= len(self.lines) - len(self.ties.lines)

    def sheet_of(self, row: int) -> Sheet:
        """Return the sheet that a row, counted from 0, came from."""
        return self.ties.sheet if self.ties and self.is_tie(row) else self.sheet

    def error(self, row: int, name: str, cause: str) -> InputError:
        """Make the error for a fault in a field of a row, which is counted from 0."""
        column = self.header(name).text if self.has(name) else name
        row_in_file, _ = self.lines[row]
        return self.sheet_of(row).error(row_in_file, column, cause)
