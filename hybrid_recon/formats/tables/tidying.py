"""Telling a table's records from its blank rows, totals and notes."""

import math
import re
from typing import Any

from hybrid_recon.errors import listed
from hybrid_recon.formats.tables.sheets.sheet import Line, is_numeric, text_of
from hybrid_recon.formats.tables.table import Table

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totale|suma|合计|总计|σ)\b.*", re.I)


def is_plain_number(cell: Any) -> bool:
    """Tell quickly whether a cell is a typed number, or only digits."""
    return type(cell) in (int, float) or (type(cell) is str and cell.isdecimal())


def drop_other_rows(table: Table, warnings: list[str]) -> None:
    """Leave only the records in a table."""
    records: list[Line] = []
    rows_of_zeros = []
    for line in table.lines:
        number, cells = line
        if cells[0] in (0, "0") and _is_filler(table, line, records):
            rows_of_zeros.append(number)
            continue
        if is_plain_number(cells[0]):  # Most rows end here, which keeps a large table quick.
            records.append(line)
            continue
        filled = [cell for cell in cells if cell != ""]
        if not filled:
            continue
        if _TOTAL.fullmatch(str(filled[0])) and not _is_complete(table, line):
            table.totals.append(line)
        elif _is_note(table, line, filled, is_first=not records):
            warnings.append(f"{table.sheet.name}, row {number} was skipped as a note")
        else:
            records.append(line)
    if rows_of_zeros:
        rows = listed(rows_of_zeros)
        warnings.append(f"{table.sheet.name}, row {rows} is all zeros and was skipped")
    table.lines = records[:-1] if _ends_with_unlabelled_total(table, records) else records


def restore_buses_named_like_totals(buses: Table, branches: Table) -> None:
    """Put back each row, such as "Total garage", whose label is a bus at which a branch ends."""
    if not buses.totals:
        return
    ends = {
        text_of(branches.cell(line, end))
        for line in branches.lines
        for end in ("from_bus", "to_bus")
    }
    buses.lines += [line for line in buses.totals if text_of(buses.cell(line, "bus")) in ends]
    buses.lines.sort(key=lambda line: line[0])


def _is_filler(table: Table, line: Line, earlier: list[Line]) -> bool:
    """Tell whether MATLAB filled an unused row with zeros. The first such bus may be bus 0."""
    _, cells = line
    if not all(cell in (0, "0", "") for cell in cells):
        return False
    return table.has("from_bus") or any(cells == other for _, other in earlier)


def _is_note(table: Table, line: Line, filled: list[Any], *, is_first: bool) -> bool:
    """Tell whether a row is one cell of text, a comment, or a legend like "1 = in service"."""
    if is_numeric(filled[0]):
        return False
    if len(filled) == 1:
        return True
    if str(filled[0]).startswith(("#", "%", "//")) and not _is_complete(table, line):
        return True
    essentials = ("bus", "from_bus", "p", "q", "r", "x")
    return is_first and all(table.cell(line, name) == "" for name in essentials)


def _is_complete(table: Table, line: Line) -> bool:
    """Tell whether a row is a record, even though its id may be "Total"."""
    if table.has("from_bus"):
        ends = {text_of(table.cell(line, name)) for name in ("from_bus", "to_bus")}
        return len(ends) == 2 and "" not in ends and is_numeric(table.cell(line, "r"))
    return str(table.cell(line, "kind")).lower() in ("load", "source", "generator")


def _ends_with_unlabelled_total(table: Table, lines: list[Line]) -> bool:
    """Tell whether a bus table's last row has no id and holds its total load."""
    if len(lines) < 3 or not table.has("p") or not table.has("bus"):
        return False
    if table.cell(lines[-1], "bus") != "":
        return False
    header = table.header("p").text
    *loads, total = (
        table.sheet.number(table.cell(line, "p") or 0, line[0], header) for line in lines
    )
    return math.isclose(sum(loads), total, rel_tol=1e-3)
