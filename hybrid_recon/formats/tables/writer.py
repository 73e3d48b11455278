"""A network as our own tables: a folder of two CSV files, one CSV file, or a workbook."""

from collections.abc import Sequence
from dataclasses import MISSING, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import fill_csv, replacing, write_csv
from hybrid_recon.formats.tables.records.buses import TABLE_FORMAT_VERSION
from hybrid_recon.formats.workbooks import Rows, write_workbook
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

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
