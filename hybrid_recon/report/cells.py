"""Tables for people: readable headings, and cells with the same decimals down each column."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from hybrid_recon.results.describing.description import Description, ResultTable
from hybrid_recon.results.result import FormattedNumber, Row, cell_text

_SIGNIFICANT_DIGITS = 6
_MOST_DECIMALS = 6
_DECIMALS_OF_ROUNDED = 4  # A column with no more than these was rounded on purpose.
_COLUMNS_OF_UNLIKE_MEASURES = ("before", "after", "value")
_HEADING_OF_COLUMN = {
    "v_min_pu": "lowest pu",
    "v_max_pu": "highest pu",
    "max_loading_percent": "highest loading %",
    "ens_mwh": "not supplied MWh/year",
    "ens_mwh_before": "not supplied MWh/year before",
    "failures_per_year": "interruptions a year",
    "failures_per_year_before": "interruptions a year before",
    "outage_hours": "hours a year without supply",
    "outage_hours_before": "hours a year without supply before",
    "hours_per_failure": "hours per interruption",
    "disconnected_kw": "of that, switched off kW",
    "gap_percent": "gap % of the value",
    "p": "p",
    "p_holm": "p (Holm)",
    "a12": "effect size A12",
}
_SPELLING_OF_WORD = {
    "kw": "kW",
    "kwh": "kWh",
    "mwh": "MWh",
    "percent": "%",
    "ens": "ENS",
    "a": "A",
    "p": "P",
    "q": "Q",
}


def shown_tables(description: Description) -> list[ResultTable]:
    """List a report's tables that have rows, with headings for people."""
    return for_people(description.tables)


def for_people(tables: Iterable[ResultTable]) -> list[ResultTable]:
    """List those of some tables that have rows, with headings for people."""
    return [replace(table, rows=with_headings(table.rows)) for table in tables if table.rows]


def context_of(table: ResultTable) -> Row:
    """Give the cells that tell, in a sheet or a CSV file, what all of a table's rows are of."""
    if table.load_case is None:
        return table.cells_on_sheet
    return table.cells_on_sheet | {"row": table.load_case}


def with_headings(rows: list[Row]) -> list[Row]:
    """Rename the columns for people, and drop those that are empty throughout."""
    headings = {
        name: _heading(name) for name in rows[0] if any(row[name] is not None for row in rows)
    }
    return [{heading: row[name] for name, heading in headings.items()} for row in rows]


def _heading(column: str) -> str:
    """Turn a column's name, such as "loss_kw", into a heading, such as "loss kW"."""
    if column in _HEADING_OF_COLUMN:
        return _HEADING_OF_COLUMN[column]
    return " ".join(_SPELLING_OF_WORD.get(word, word) for word in column.split("_"))


def is_numeric(rows: list[Row], heading: str) -> bool:
    """Say whether a column holds numbers, so that it is aligned right. A bool is no number."""
    return any(type(row[heading]) in (int, float, FormattedNumber) for row in rows)


def text_rows(rows: list[Row]) -> list[list[str]]:
    """Write each cell as text, with the same decimals down each column."""
    columns = [_column_texts([row[heading] for row in rows], heading) for heading in rows[0]]
    return [list(cells) for cells in zip(*columns, strict=True)]


def _column_texts(cells: list[Any], heading: str) -> list[str]:
    """Write one column's cells as text."""
    numbers = [cell for cell in cells if type(cell) is float and math.isfinite(cell)]
    if not numbers:
        return [cell_text(cell) for cell in cells]
    decimals = _decimals(numbers, heading)
    is_p_value = heading == "p" or heading.startswith("p (")

    def text(cell: Any) -> str:
        if type(cell) not in (int, float):
            return cell_text(cell)
        if is_p_value and 0 < cell < 10.0**-decimals:
            return f"{cell:.1e}"  # A p-value matters most when it is tiny.
        return f"{cell:z.{decimals}f}"

    return [text(cell) for cell in cells]


def _decimals(numbers: list[float], heading: str) -> int:
    """Choose a column's decimals: six digits of its largest number, less the zeros that all end in.

    A column that is rounded already, or that mixes large and small measures, may have more.
    """
    is_rounded = all(round(number, _DECIMALS_OF_ROUNDED) == number for number in numbers)
    if is_rounded or heading in _COLUMNS_OF_UNLIKE_MEASURES:
        most = _MOST_DECIMALS
    else:
        whole_digits = len(f"{max(map(abs, numbers)):.0f}")
        most = max(_SIGNIFICANT_DIGITS - whole_digits, 0)
    fractions = [f"{number:.{most}f}".partition(".")[2] for number in numbers]
    return max(len(fraction.rstrip("0")) for fraction in fractions)
