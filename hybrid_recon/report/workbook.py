"""A result as a workbook: its summary, its tables, and the buses and branches before and after."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from hybrid_recon.formats.workbooks import Rows, write_workbook
from hybrid_recon.report.cells import context_of, shown_tables, with_headings
from hybrid_recon.report.grid.states import branch_rows, bus_rows, transfer_rows
from hybrid_recon.report.grid.transfers import TRANSFERS_TITLE
from hybrid_recon.results.describing.description import Description, Story
from hybrid_recon.results.result import (
    RESULT_FORMAT_VERSION,
    FormattedNumber,
    Result,
    Row,
    cell_text,
)
from hybrid_recon.version import __version__

# Excel's limits
_LONGEST_SHEET_NAME = 31
_LONGEST_CELL = 32_767
_CUT_SHORT = " … (a cell holds no more; --json has it all)"
_NOT_IN_SHEET_NAMES = re.compile(r"[\[\]:*?/\\']")
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_results_workbook(result: Result, description: Description, path: Path) -> None:
    """Write a result's report as an Excel workbook."""
    story = description.first_story()
    sheets = {"Summary": _summary(result, description, story)}
    for title, rows in _tables_by_sheet(description, story).items():
        sheets[_sheet_name(title, taken=sheets)] = _under_a_header(rows)
    storable = {
        name: [[_storable(cell) for cell in row] for row in rows] for name, rows in sheets.items()
    }
    write_workbook(path, storable)


def _tables_by_sheet(description: Description, story: Story | None) -> dict[str, list[Row]]:
    """Gather the rows of each sheet but the summary, by the sheet's title."""
    tables: dict[str, list[Row]] = {}
    for table in shown_tables(description):
        rows = tables.setdefault(table.sheet or table.title or "Table", [])
        rows.extend(context_of(table) | row for row in table.rows)
    if story:
        of_the_map = {
            TRANSFERS_TITLE: transfer_rows(story),
            "Buses": bus_rows(story),
            "Branches": branch_rows(story),
        }
        for title, rows in of_the_map.items():
            if rows:
                tables[title] = with_headings([row | {"row": story.load_case} for row in rows])
    return tables


def _under_a_header(rows: list[Row]) -> Rows:
    """Lay rows out as lists of cells, below a header of every column that any of them has."""
    header = list(dict.fromkeys(heading for row in rows for heading in row))
    return [header, *([row.get(heading) for heading in header] for row in rows)]


def _summary(result: Result, description: Description, story: Story | None) -> Rows:
    """Give the rows of the first sheet, each of which starts with its label."""
    rows: Rows = [["answer", result.summary()]]
    if description.caveat:
        rows.append(["note", description.caveat])
    for figure in description.known_figures:
        rows.append([figure.label, figure.value, figure.unit or None, figure.scope or None])
    if description.open:
        rows.append(["open switches", description.open])
    for network, study_in_words in description.asked.items():
        rows.append(["network", network])
        rows += [[label, text] for label, text in study_in_words.items()]
    if story and story.caption:
        rows.append(["buses and branches", story.caption])
    rows += [["note", note] for note in (description.advice, *description.notes) if note]
    rows += [["warning", warning] for warning in result.warnings]
    rows.append(["hybrid-recon", __version__])
    rows.append(["format_version", RESULT_FORMAT_VERSION])
    return rows


def _sheet_name(title: str, taken: Collection[str]) -> str:
    """Make a title into a name that Excel allows, and that differs from those `taken`."""
    name = _NOT_IN_SHEET_NAMES.sub(" ", title)[:_LONGEST_SHEET_NAME].strip()
    if name.lower() in map(str.lower, taken):
        return f"{name[:-4]} {len(taken)}"  # The sheet's number replaces the end.
    return name


def _storable(cell: Any) -> float | str | None:
    """Keep a number a number, and make anything else text that Excel can hold."""
    if isinstance(cell, FormattedNumber):
        return float(cell)
    if cell is None or isinstance(cell, int | float):
        return cell
    text = _NOT_IN_XML.sub("?", cell_text(cell))
    if len(text) > _LONGEST_CELL:
        return text[: _LONGEST_CELL - len(_CUT_SHORT)] + _CUT_SHORT
    return text
