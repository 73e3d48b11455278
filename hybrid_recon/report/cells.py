"""A table's cells as text, with the same decimals down each column."""

import math
from typing import Any

from hybrid_recon.results.result import Row, cell_text

_DIGITS, _FEW_DECIMALS, _MOST_DECIMALS = 6, 4, 6


def is_numeric(rows: list[Row], name: str) -> bool:
    return any(type(row[name]).__name__ in ("int", "float", "Figure") for row in rows)


def text_rows(rows: list[Row]) -> list[list[str]]:
    columns = (_column([row[name] for row in rows], name) for name in rows[0])
    return [list(cells) for cells in zip(*columns, strict=True)]


def _column(values: list[Any], name: str) -> list[str]:
    numbers = [value for value in values if type(value) is float and math.isfinite(value)]
    if not numbers:
        return list(map(cell_text, values))
    largest = max(map(abs, numbers))
    most = min(max(_DIGITS - len(f"{largest:.0f}"), 0), _MOST_DECIMALS)
    is_rounded = all(round(value, _FEW_DECIMALS) == value for value in numbers)
    if is_rounded or name in ("before", "after", "value"):  # Unlike measures share those columns.
        most = _MOST_DECIMALS
    decimals = max(len(f"{value:.{most}f}".rstrip("0").partition(".")[2]) for value in numbers)
    # A p-value matters most when it is tiny.
    least = 10.0**-decimals if name.startswith("p (") or name == "p" else 0.0

    def text(value: Any) -> str:
        if type(value) not in (int, float):
            return cell_text(value)
        return f"{value:.1e}" if 0 < value < least else f"{value:z.{decimals}f}"

    return list(map(text, values))
