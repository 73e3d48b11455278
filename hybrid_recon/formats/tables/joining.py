"""Making one bus table and one branch table of several."""

import re
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.sheets.sheet import text_of
from hybrid_recon.formats.tables.table import Table

_TIE_TITLE = re.compile(r"(?i)(\b|_)(tie|open|nop)|tie(s|line|switch)")
_TEXT_FIELDS = ("kind", "name", "in_service", "closed", None)


def joined_bus_tables(tables: list[Table]) -> Table:
    """Join tables that each give other columns for the same buses."""
    joined, *others = sorted(tables, key=lambda table: len(table.lines), reverse=True)
    for other in others:
        shared_fields = joined.positions.keys() & other.positions.keys()
        if shared_fields - {"name"} != {"bus"}:
            raise _more_than_one("buses", tables)
        joined = _with_columns_of(joined, other)
    return joined


def _with_columns_of(first: Table, other: Table) -> Table:
    """Add another bus table's columns. A bus that it does not list has no load there."""
    added = [
        position
        for position, header in enumerate(other.headers)
        if header.text and header.field not in first.positions
    ]
    headers = [other.headers[position] for position in added]
    ids = [text_of(first.cell(line, "bus")) for line in first.lines]
    cells_by_bus = _cells_by_bus(other, added, set(ids), first.sheet.name)
    unlisted = [0.0 if header.field in ("p", "q") else "" for header in headers]
    lines = [
        (number, cells + cells_by_bus.get(bus, unlisted))
        for bus, (number, cells) in zip(ids, first.lines, strict=True)
    ]
    return Table(first.sheet, first.header_row, first.headers + headers, lines)


def _cells_by_bus(
    table: Table, positions: list[int], known_buses: set[str], known_from: str
) -> dict[str, list[Any]]:
    """Collect some columns by bus. Numbers are read here, so that an error names their sheet."""
    cells_by_bus: dict[str, list[Any]] = {}
    for row, line in enumerate(table.lines):
        bus = text_of(table.cell(line, "bus"))
        if bus in cells_by_bus or bus not in known_buses:
            raise table.error(row, "bus", f"bus {bus} is repeated, or not in {known_from}")
        number, cells = line
        cells_by_bus[bus] = []
        for position in positions:
            header = table.headers[position]
            cell = cells[position]
            if cell != "" and header.field not in _TEXT_FIELDS:
                cell = table.sheet.number(cell, number, header.text)
            cells_by_bus[bus].append(cell)
    return cells_by_bus


def joined_branch_tables(tables: list[Table]) -> Table:
    """Follow the branch table with the rows of a sheet whose title says that they are ties."""
    if len(tables) == 1:
        return tables[0]
    of_ties = [table for table in tables if _TIE_TITLE.search(table.sheet.title)]
    if len(tables) > 2 or len(of_ties) != 1:
        raise _more_than_one("branches", tables)
    ties = of_ties[0]
    main = next(table for table in tables if table is not ties)
    for name in ties.positions.keys() - {"branch", "name"}:
        if not main.has(name) or main.header(name).unit != ties.header(name).unit:
            cause = f"{main.sheet.name} must have this column too, in the same unit"
            raise ties.sheet.error(ties.header_row, ties.header(name).text, cause)
    tie_lines = [
        (line[0], [ties.cell(line, header.field or "") for header in main.headers])
        for line in ties.lines
    ]
    return Table(main.sheet, main.header_row, main.headers, main.lines + tie_lines, ties)


def _more_than_one(role: str, tables: list[Table]) -> InputError:
    places = listed(f"{table.sheet.name} row {table.header_row}" for table in tables)
    cause = f"there is more than one table of {role} ({places}); "
    if role == "buses":
        cause += "if one holds generation or capacitors, head it gen_kw, gen_kvar or cap_kvar; "
    else:
        cause += "if all belong to the network, put their rows in one table; "
    titles = [table.sheet.title for table in tables]
    if all(titles) and len(set(titles)) == len(titles):
        return Question(f"{cause}otherwise pick one with --{role} NAME", role, titles[0], "NAME")
    return InputError(f"{cause}otherwise keep one")
