"""A network as our own tables: a folder of two CSV files, one CSV file, or a workbook."""

import io
from collections.abc import Sequence
from dataclasses import MISSING, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import fill_csv, replacing, write_csv
from hybrid_recon.formats.tables.columns import TABLE_FORMAT_VERSION
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

Rows = list[list[Any]]
_WIDEST_COLUMN = 60  # characters
_ALWAYS = {"p_kw", "q_kvar", "closed"}


def write_tables(network: Network, path: Path) -> None:
    buses, branches = _rows(network.buses, Bus, "bus"), _rows(network.branches, Branch, "branch")
    for row, version in zip_longest(buses, ["format_version", TABLE_FORMAT_VERSION]):
        row.append(version)
    if path.suffix.lower() == ".xlsx":
        write_workbook(path, {"buses": buses, "branches": branches})
    elif path.suffix.lower() == ".csv":
        blank = [None] * len(buses[0])
        write_csv(path, ((a or blank) + (b or []) for a, b in zip_longest(buses, branches)))
    else:
        _write_folder(path, buses, branches)


def _rows(records: Sequence[Any], kind: type, id_header: str) -> Rows:
    """A header and the records, leaving out columns that hold nothing but their default."""
    names = [
        item.name
        for item in fields(kind)
        if item.default is MISSING
        or item.name in _ALWAYS
        or any(getattr(record, item.name) != item.default for record in records)
    ]
    return [[id_header, *names[1:]], *([_cell(getattr(r, n)) for n in names] for r in records)]


def _cell(value: Any) -> Any:
    whole = isinstance(value, bool) or (isinstance(value, float) and value.is_integer())
    return int(value) if whole else value


def _write_folder(folder: Path, buses: Rows, branches: Rows) -> None:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    with replacing(folder / "buses.csv") as one, replacing(folder / "branches.csv") as other:
        fill_csv(one, buses)
        fill_csv(other, branches)


def write_workbook(path: Path, tables: dict[str, Rows]) -> None:
    import openpyxl
    from openpyxl.utils.exceptions import IllegalCharacterError

    workbook = openpyxl.Workbook()
    workbook.remove(workbook.worksheets[0])
    for title, rows in tables.items():
        sheet = workbook.create_sheet(title)
        try:
            for row in rows:
                sheet.append(row)
        except IllegalCharacterError:
            raise InputError(f"cannot write {path}: an id holds a control character") from None
        sheet.freeze_panes = "A2"
        for cells in sheet.iter_cols(max_row=min(len(rows), 50)):
            width = max(len(str(cell.value or "")) for cell in cells)
            sheet.column_dimensions[cells[0].column_letter].width = min(width + 2, _WIDEST_COLUMN)
        for cell in (cell for cells in sheet.iter_rows() for cell in cells):
            if isinstance(cell.value, str):
                cell.data_type = "s"  # openpyxl would store "=1+1" as a formula.
    with replacing(path) as draft:
        # In memory, since a zip file that fails halfway complains again when it is collected.
        workbook.save(packed := io.BytesIO())
        draft.write_bytes(packed.getvalue())
