"""Finding the bus and branch tables in a sheet: under titles, stacked, or side by side."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.headers import (
    PER_UNIT,
    POWER,
    UNITS,
    Header,
    bracketed_unit,
    parse_header,
    squeezed,
)
from hybrid_recon.formats.tables.sheets.sheet import Line, Sheet, counts_rows, is_numeric, text_of
from hybrid_recon.formats.tables.table import Table
from hybrid_recon.formats.tables.tidying import drop_other_rows, is_plain_number

_BRANCH_ONLY = {"branch", "from_bus", "to_bus", "r"}


def find_tables(
    sheet: Sheet, renames: dict[str, str], names: list[str], warnings: list[str]
) -> list[Table]:
    """Find every table in a sheet. `names` are the columns of a sheet that has no header."""
    stacked = _stacked_tables(sheet, renames, names)
    if stacked:
        _refuse_numbers_above(stacked[0])
    tables = [part for table in stacked for part in _side_by_side(table)]
    for table in tables:
        drop_other_rows(table, warnings)
    return tables


def _stacked_tables(sheet: Sheet, renames: dict[str, str], names: list[str]) -> list[Table]:
    """Start a table at each new header, and give it the rows down to the next one."""
    tables = []
    lines = sheet.lines
    if names:
        tables.append(Table(sheet, 0, [parse_header(name) for name in names]))
        lines = _without_empty_columns(lines, len(names))
    for number, cells in lines:
        if tables and any(map(is_plain_number, cells)):
            tables[-1].lines.append((number, cells))
            continue
        words = [text_of(cell) for cell in cells]
        is_first_row = bool(tables) and not tables[-1].lines
        if names and is_first_row and not any(map(is_numeric, cells)):
            continue  # The names take the place of this header or title.
        if is_first_row and _is_row_of_units(words):
            tables[-1].headers = _with_units(tables[-1].headers, words)
        elif headers := _as_headers(words, renames):
            if not tables or headers != tables[-1].headers:
                tables.append(Table(sheet, number, headers))
        elif tables:
            tables[-1].lines.append((number, cells))
    return tables


def _refuse_numbers_above(first: Table) -> None:
    """Refuse a row of data that stands above the sheet's first header. Titles may."""
    for number, cells in first.sheet.lines:
        if number >= first.header_row:
            return
        filled = [cell for cell in cells if cell != ""]
        numbers = sum(map(is_numeric, filled))
        if numbers > 2 and numbers >= len(filled) - 1 and not counts_rows(filled):
            raise InputError(
                f"{first.sheet.name}, row {number} has numbers, but stands above the first header "
                f"that we know, in row {first.header_row}; give it a header, or delete it"
            )


def _without_empty_columns(lines: list[Line], width: int) -> list[Line]:
    """Drop the columns that are empty throughout, if the rows do not fit this width otherwise."""
    if all(len(cells) <= width for _, cells in lines):
        return lines
    used = sorted({place for _, cells in lines for place, cell in enumerate(cells) if cell != ""})
    if used[-1] < width:
        return lines
    return [
        (number, [cells[place] for place in used if place < len(cells)]) for number, cells in lines
    ]


def _as_headers(words: list[str], renames: dict[str, str]) -> list[Header] | None:
    """Parse a row as a header, or return None if too few of its words name a field."""
    if any(is_numeric(word) for word in words if word[:1].isdigit()):
        return None
    headers = [
        replace(parse_header(renames.get(squeezed(word), word)), text=word) for word in words
    ]
    fields = {header.field for header in headers} - {None}
    if len(fields) > 2 or (len(fields) == 2 and fields & {"bus", "from_bus"}):
        return headers
    # Powers may stand under headers that we do not know, as by period or by phase.
    if "bus" in fields and any(bracketed_unit(word) in POWER for word in words):
        return headers
    return None


def _is_row_of_units(words: list[str]) -> bool:
    units = set(map(squeezed, words)) - {"", "no", "id", "number"}
    return any(words) and units <= UNITS


def _with_units(headers: list[Header], words: list[str]) -> list[Header]:
    """Give each header that has no unit the one which stands under it."""
    with_units = list(headers)
    for position, (header, word) in enumerate(zip(headers, words, strict=False)):
        if header.unit is None and squeezed(word) in UNITS:
            with_units[position] = replace(header, unit=squeezed(word))
    return with_units


def _side_by_side(table: Table) -> Iterator[Table]:
    """Cut a table in two if it has the columns of buses beside those of branches."""
    _pad_rows(table)
    fields = [header.field for header in table.headers]
    cuts = [0, len(fields)]
    if "bus" in fields and "from_bus" in fields:
        first_of_branches = min(fields.index(name) for name in _BRANCH_ONLY if name in fields)
        cuts.insert(1, max(fields.index("bus"), first_of_branches))
    for start, end in itertools.pairwise(cuts):
        lines = [(number, cells[start:end]) for number, cells in table.lines]
        headers = _without_twins(_with_id_column(table.headers[start:end]))
        yield Table(table.sheet, table.header_row, headers, lines)


def _pad_rows(table: Table) -> None:
    """Fill short rows up to the header's width, and refuse rows of numbers that are wider."""
    width = len(table.headers)
    for number, cells in table.lines:
        if len(cells) == width:
            continue
        if _has_any(cells[width:]) and any(map(is_numeric, cells)):
            cause = (
                f"the row has more cells than the header's {width}; is a decimal comma unquoted?"
            )
            raise table.sheet.error(number, str(width + 1), cause)
        cells += [""] * (width - len(cells))


def _has_any(cells: list[Any]) -> bool:
    return any(cell != "" for cell in cells)


def _with_id_column(headers: list[Header]) -> list[Header]:
    """Let the first column headed "id", "no." or "name" hold the ids, unless another one does."""
    fields = {header.field for header in headers}
    id_field = "branch" if fields & _BRANCH_ONLY else "bus"
    has_ids = id_field in fields
    settled = []
    for header in headers:
        if header.field != "row_id":
            settled.append(header)
        elif not has_ids:
            settled.append(replace(header, field=id_field))
            has_ids = True
        elif squeezed(header.text) == "name":
            settled.append(replace(header, field="name"))
        else:
            settled.append(replace(header, field=None, is_skipped=True))
    return settled


def _without_twins(headers: list[Header]) -> list[Header]:
    """Keep the better of two columns for one field. A bus's name goes beside its number."""
    best_rank: dict[str | None, int] = {}
    for header in headers:
        best_rank[header.field] = min(_rank(header), best_rank.get(header.field, _rank(header)))
    kept = []
    for header in headers:
        if not header.field or _rank(header) == best_rank[header.field]:
            kept.append(header)
        elif header.field == "bus":
            kept.append(replace(header, field="name"))
        else:
            kept.append(replace(header, field=None, is_skipped=True))
    return kept


def _rank(header: Header) -> int:
    """Rank a column among those for its field. Ohms come before per unit, ids before names."""
    if header.field in ("r", "x") and header.unit and header.unit not in UNITS:
        return 2
    word = squeezed(header.text)
    is_matpower_rating = word.startswith("rate") and not word.startswith("rated")
    return int(header.unit in PER_UNIT or word.endswith("name") or is_matpower_rating)
