"""Finding the bus and branch tables in a sheet: under titles, stacked, or side by side."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.headers import (
    PER_UNIT,
    POWER,
    UNITS,
    Header,
    bracketed_unit,
    parse_header,
    squeezed,
)
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.sheets import Line, Sheet, is_numeric, text_of

_BRANCH_ONLY = {"branch", "from_bus", "to_bus", "r"}
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|suma|合计|总计|σ)\b.*", re.I)


@dataclass
class Table:
    sheet: Sheet
    header_row: int
    headers: list[Header]
    lines: list[Line] = field(default_factory=list)
    ties: "Table | None" = None  # another sheet's rows, which are the last of `lines`

    @cached_property
    def positions(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, header in enumerate(self.headers):
            if header.field in positions and header.field != "row_id":
                first = self.headers[positions[header.field]].text
                cause = f'it means the same as column {first}; skip one by --columns "THAT=-"'
                error = self.sheet.error(self.header_row, header.text, cause)
                raise Question(error, "columns", f"{header.text}=-", "THAT=-")
            if header.field:
                positions.setdefault(header.field, position)
        return positions

    def has(self, name: str) -> bool:
        return name in self.positions

    def header(self, name: str) -> Header:
        return self.headers[self.positions[name]]

    def cell(self, line: Line, name: str) -> Any:
        return line[1][self.positions[name]] if name in self.positions else ""

    def is_tie(self, row: int) -> bool:
        """Whether a row, counted from 0, came from the sheet of ties."""
        return self.ties is not None and row >= len(self.lines) - len(self.ties.lines)

    def sheet_of(self, row: int) -> Sheet:
        return self.ties.sheet if self.ties and self.is_tie(row) else self.sheet

    def error(self, row: int, name: str, cause: str) -> InputError:
        column = self.header(name).text if self.has(name) else name
        return self.sheet_of(row).error(self.lines[row][0], column, cause)


def find_tables(
    sheet: Sheet, renames: dict[str, str], names: list[str], warnings: list[str]
) -> list[Table]:
    """Every table in the sheet. `names` are the columns of a sheet that has no header."""
    tables = [Table(sheet, 0, [parse_header(name) for name in names])] if names else []
    for number, cells in _without_spacers(sheet.lines, len(names)) if names else sheet.lines:
        if tables and any(map(_is_plain_number, cells)):
            tables[-1].lines.append((number, cells))
            continue
        words, is_first = [text_of(cell) for cell in cells], bool(tables) and not tables[-1].lines
        if names and is_first and not any(map(is_numeric, cells)):
            continue
        if is_first and _is_unit_row(words):
            tables[-1].headers = _with_units(tables[-1].headers, words)
        elif headers := _as_header(words, renames):
            if not tables or headers != tables[-1].headers:
                tables.append(Table(sheet, number, headers))
        elif tables:
            tables[-1].lines.append((number, cells))
        elif sum(map(is_numeric, cells)) > 2:
            warnings.append(f"{sheet.name}, row {number} is above every header and was skipped")
    return [_cleaned(part, warnings) for table in tables for part in _side_by_side(table)]


def _is_plain_number(cell: Any) -> bool:
    return type(cell) in (int, float) or (type(cell) is str and cell.isdecimal())


def _without_spacers(lines: list[Line], width: int) -> list[Line]:
    """Rows that are too wide for their names, less the columns that are empty throughout."""
    if all(len(cells) <= width for _, cells in lines):
        return lines
    used = sorted({place for _, cells in lines for place, cell in enumerate(cells) if cell != ""})
    if used[-1] < width:
        return lines
    return [(number, [cells[i] for i in used if i < len(cells)]) for number, cells in lines]


def _as_header(words: list[str], renames: dict[str, str]) -> list[Header] | None:
    if any(is_numeric(word) for word in words if word[:1].isdigit()):
        return None
    headers = [replace(parse_header(renames.get(squeezed(w), w)), text=w) for w in words]
    found = {header.field for header in headers} - {None}
    enough = len(found) > 2 or (len(found) == 2 and found & {"bus", "from_bus"})
    # A bus, and powers under headers that we do not know, as by period or by phase.
    enough = enough or ("bus" in found and any(bracketed_unit(word) in POWER for word in words))
    return headers if enough else None


def _is_unit_row(words: list[str]) -> bool:
    units = [unit for word in words if (unit := squeezed(word)) not in ("", "no", "id", "number")]
    return bool(units) and set(units) <= UNITS


def _with_units(headers: list[Header], words: list[str]) -> list[Header]:
    units = [unit if (unit := squeezed(word)) in UNITS else None for word in words]
    return [
        replace(header, unit=header.unit or unit)
        for header, unit in zip(headers, units + [None] * len(headers), strict=False)
    ]


def _side_by_side(table: Table) -> Iterator[Table]:
    width = len(table.headers)
    for number, cells in table.lines:
        if len(cells) == width:
            continue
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
        headers = _without_twins(_named_ids(table.headers[start:end]))
        yield Table(table.sheet, table.header_row, headers, lines)


def _named_ids(headers: list[Header]) -> list[Header]:
    """A column headed "id" or "no." holds the table's ids, unless another one does."""
    fields = {header.field for header in headers}
    own: str | None = "branch" if fields & _BRANCH_ONLY else "bus"
    named = []
    for header in headers:
        if header.field == "row_id":
            otherwise = "name" if squeezed(header.text) == "name" else None
            header = replace(header, field=otherwise if own is None or own in fields else own)
            own = None
        named.append(header)
    return named


def _without_twins(headers: list[Header]) -> list[Header]:
    """Of two columns for one field, a name goes beside its number, and ohms before per unit."""

    def rank(header: Header) -> int:
        word = squeezed(header.text)
        if header.unit and header.unit not in UNITS:
            return 2
        return int(header.unit in PER_UNIT or word.endswith("name") or word.startswith("rate"))

    kept, best = [], {h.field: rank(h) for h in sorted(headers, key=rank, reverse=True)}
    for header in headers:
        if header.field and rank(header) > best[header.field]:
            header = replace(header, field="name" if header.field == "bus" else None)
        kept.append(header)
    return kept


def _cleaned(table: Table, warnings: list[str]) -> Table:
    """Without blank rows, totals and notes."""
    lines, fillers = list[Line](), []
    for line in table.lines:
        if line[1][0] in (0, "0") and _is_filler(table, line, lines):
            fillers.append(line[0])
            continue
        if _is_plain_number(line[1][0]):
            lines.append(line)
            continue
        filled = [cell for cell in line[1] if cell != ""]
        if not filled or (_TOTAL.fullmatch(str(filled[0])) and not _is_complete(table, line)):
            continue
        is_note = len(filled) == 1 or _is_comment(table, line, filled)
        if not is_numeric(filled[0]) and (is_note or (not lines and _is_legend(table, line))):
            warnings.append(f"{table.sheet.name}, row {line[0]} was skipped as a note")
        else:
            lines.append(line)
    if fillers:
        warnings.append(f"{table.sheet.name}, row {listed(fillers)} is all zeros and was skipped")
    table.lines = lines[:-1] if _is_sum_of_the_rest(table, lines) else lines
    return table


def _is_filler(table: Table, line: Line, before: list[Line]) -> bool:
    """MATLAB fills unused row numbers with zeros. The first such row of buses may be bus 0."""
    is_zeros = all(cell in (0, "0", "") for cell in line[1])
    return is_zeros and (table.has("from_bus") or any(cells == line[1] for _, cells in before))


def _is_legend(table: Table, line: Line) -> bool:
    """A first row that names no bus and has no quantity, such as "1 = in service"."""
    return all(table.cell(line, name) == "" for name in ("bus", "from_bus", "p", "q", "r", "x"))


def _is_sum_of_the_rest(table: Table, lines: list[Line]) -> bool:
    """Whether a bus table's last row has no id and holds its total load."""
    if (
        len(lines) < 3
        or not table.has("p")
        or not table.has("bus")
        or table.cell(lines[-1], "bus") != ""
    ):
        return False
    *loads, total = (
        table.sheet.number(table.cell(line, "p") or 0, line[0], table.header("p").text)
        for line in lines
    )
    return math.isclose(sum(loads), total, rel_tol=1e-3)


def _is_comment(table: Table, line: Line, filled: list[Any]) -> bool:
    return str(filled[0]).startswith(("#", "%", "//")) and not _is_complete(table, line)


def _is_complete(table: Table, line: Line) -> bool:
    """Whether the row is a record, even though its id may be "Total"."""
    if table.has("from_bus"):
        ends = {text_of(table.cell(line, name)) for name in ("from_bus", "to_bus")}
        return len(ends) == 2 and "" not in ends and is_numeric(table.cell(line, "r"))
    return str(table.cell(line, "kind")).lower() in ("load", "source", "generator")
