"""Writing tables as the sheets of a workbook."""

import io
import math
import re
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import replacing

Rows = list[list[Any]]

_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_MOST_ROWS = 2**20  # in a sheet of Excel's
_MOST_IN_A_CELL = 32_767  # characters
_WIDEST_COLUMN = 60  # characters
_ROWS_THAT_SET_WIDTHS = 50


def write_workbook(path: Path, tables: dict[str, Rows]) -> None:
    """Write each table as a sheet of that title. Text stays text, even if it starts with "="."""
    import xlsxwriter

    # In memory, so that a full disk can only fail the one write below.
    packed = io.BytesIO()
    with xlsxwriter.Workbook(packed, {"in_memory": True}) as workbook:
        for title, rows in tables.items():
            _check_fits(path, title, rows)
            _fill_sheet(workbook.add_worksheet(title), rows)
    with replacing(path) as draft:
        draft.write_bytes(packed.getvalue())


def _check_fits(path: Path, title: str, rows: Rows) -> None:
    if len(rows) > _MOST_ROWS:
        raise InputError(f"cannot write {path}: the sheet {title} has over {_MOST_ROWS:,} rows")
    for text in (cell for row in rows for cell in row if isinstance(cell, str)):
        if _CONTROL_CHARACTER.search(text):
            raise InputError(f"cannot write {path}: an id holds a control character")
        if len(text) > _MOST_IN_A_CELL:
            raise InputError(f"cannot write {path}: a name has over {_MOST_IN_A_CELL:,} characters")


def _fill_sheet(sheet: Any, rows: Rows) -> None:
    sheet.freeze_panes(1, 0)
    widths: dict[int, int] = {}
    for row_number, row in enumerate(rows):
        for column, cell in enumerate(row):
            if cell is None or (isinstance(cell, float) and not math.isfinite(cell)):
                continue
            write = sheet.write_string if isinstance(cell, str) else sheet.write
            write(row_number, column, cell)
            if row_number < _ROWS_THAT_SET_WIDTHS:
                widths[column] = max(widths.get(column, 0), len(str(cell)))
    for column, width in widths.items():
        sheet.set_column(column, column, min(width + 2, _WIDEST_COLUMN))
