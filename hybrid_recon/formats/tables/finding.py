"""Finding the bus and branch tables in a sheet: under titles, stacked, or side by side."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.headers import UNITS, Header, parse_header, squeezed
from hybrid_recon.formats.tables.sheets import Line, Sheet, is_numeric, text_of

_BRANCH_ONLY = {"branch", "from_bus", "to_bus", "r"}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|suma|合计|总计|σ)\b.*", re.I)


@dataclass
class Table:
    sheet: Sheet
    header_row: int
    headers: list[Header]
    lines: list[Line] = field(default_factory=list)

    @cached_property
    def positions(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, header in enumerate(self.headers):
            if header.field in positions and header.field != "row_id":
                first = self.headers[positions[header.field]].text
                cause = f"it means the same as column {first}; drop one, or rename it by --columns"
                raise self.sheet.error(self.header_row, header.text, cause)
            if header.field:
                positions.setdefault(header.field, position)
        return positions

    def has(self, name: str) -> bool:
        return name in self.positions

    def header(self, name: str) -> Header:
        return self.headers[self.positions[name]]

    def cell(self, line: Line, name: str) -> Any:
        return line[1][self.positions[name]] if name in self.positions else ""

    def error(self, line: Line, name: str, cause: str) -> InputError:
        return self.sheet.error(line[0], self.header(name).text if self.has(name) else name, cause)


def find_tables(
    sheet: Sheet, renames: dict[str, str], names: list[str], warnings: list[str]
) -> list[Table]:
    """Every table in the sheet. `names` are the columns of a sheet that has no header."""
    tables: list[Table] = []
    if names:
        tables.append(Table(sheet, 0, [parse_header(name) for name in names]))
    for number, cells in sheet.lines:
        words = [text_of(cell) for cell in cells]
        if names and not tables[0].lines and not any(map(is_numeric, cells)):
            continue
        if headers := _as_header(words, renames):
            if not tables or headers != tables[-1].headers:
                tables.append(Table(sheet, number, headers))
        elif tables and not tables[-1].lines and _is_unit_row(words):
            tables[-1].headers = _with_units(tables[-1].headers, words)
        elif tables:
            tables[-1].lines.append((number, cells))
        elif sum(map(is_numeric, cells)) > 2:
            warnings.append(f"{sheet.name}, row {number} is above every header and was skipped")
    return [_cleaned(part, warnings) for table in tables for part in _side_by_side(table)]


def _as_header(words: list[str], renames: dict[str, str]) -> list[Header] | None:
    if any(is_numeric(word) for word in words if word[:1].isdigit()):
        return None
    headers = [replace(parse_header(renames.get(squeezed(w), w)), text=w) for w in words]
    found = {header.field for header in headers} - {None}
    enough = len(found) > 2 or (len(found) == 2 and found & {"bus", "from_bus"})
    return headers if enough else None


def _is_unit_row(words: list[str]) -> bool:
    units = {squeezed(word) for word in words} - {""}
    return bool(units) and units <= UNITS


def _with_units(headers: list[Header], units: list[str]) -> list[Header]:
    units = units + [""] * len(headers)
    return [
        replace(header, unit=header.unit or squeezed(unit) or None)
        for header, unit in zip(headers, units, strict=False)
    ]


def _side_by_side(table: Table) -> Iterator[Table]:
    width = len(table.headers)
    for number, cells in table.lines:
        if any(cell != "" for cell in cells[width:]) and any(map(is_numeric, cells)):
            cause = (
                f"the row has more cells than the header's {width}; is a decimal comma unquoted?"
            )
            raise table.sheet.error(number, str(width + 1), cause)
        cells += [""] * (width - len(cells))
    fields = [header.field for header in table.headers]
    cuts = [0, width]
    if "bus" in fields and "from_bus" in fields:
        first_of_branches = min(fields.index(name) for name in _BRANCH_ONLY if name in fields)
        cuts.insert(1, max(fields.index("bus"), first_of_branches))
    for start, end in itertools.pairwise(cuts):
        lines = [(number, cells[start:end]) for number, cells in table.lines]
        yield Table(table.sheet, table.header_row, _named_ids(table.headers[start:end]), lines)


def _named_ids(headers: list[Header]) -> list[Header]:
    """A column headed "id" or "no." holds the table's ids, unless another one does."""
    fields = {header.field for header in headers}
    own: str | None = "branch" if fields & _BRANCH_ONLY else "bus"
    named = []
    for header in headers:
        if header.field == "row_id":
            header, own = replace(header, field=None if own in fields else own), None
        named.append(header)
    return named


def _cleaned(table: Table, warnings: list[str]) -> Table:
    """Without blank rows, totals and notes."""
    lines = []
    for line in table.lines:
        filled = [cell for cell in line[1] if cell != ""]
        if not filled or (_TOTAL.fullmatch(str(filled[0])) and not _is_complete(table, line)):
            continue
        if not is_numeric(filled[0]) and (len(filled) == 1 or _is_comment(table, line, filled)):
            warnings.append(f"{table.sheet.name}, row {line[0]} was skipped as a note")
        else:
            lines.append(line)
    table.lines = lines
    return table


def _is_comment(table: Table, line: Line, filled: list[Any]) -> bool:
    return str(filled[0]).startswith(("#", "%", "//")) and not _is_complete(table, line)


def _is_complete(table: Table, line: Line) -> bool:
    """Whether the row is a record, even though its id may be "Total"."""
    if table.has("from_bus"):
        ends = {text_of(table.cell(line, name)) for name in ("from_bus", "to_bus")}
        return len(ends) == 2 and "" not in ends and is_numeric(table.cell(line, "r"))
    return str(table.cell(line, "kind")).lower() in ("load", "source", "generator")
