"""A network as our own tables: a folder of two CSV files, one CSV file, or a workbook."""

from collections.abc import Sequence
from dataclasses import MISSING, fields
from itertools import zip_longest
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import fill_csv, replacing, write_csv
from hybrid_recon.formats.tables.versions import version_to_write
from hybrid_recon.formats.workbooks import Rows, write_workbook
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

_ALWAYS_WRITTEN = {"p_kw", "q_kvar", "closed"}


def write_tables(network: Network, path: Path) -> None:
    """Write a network as a workbook, as one CSV file, or else as a folder, by the path's suffix."""
    buses = _rows(network.buses, Bus, "bus")
    branches = _rows(network.branches, Branch, "branch")
    # The version stands in a last column of the buses, in its first row only.
    for row, cell in zip_longest(buses, ["format_version", version_to_write(network)]):
        row.append(cell)
    if path.suffix.lower() == ".xlsx":
        write_workbook(path, {"buses": buses, "branches": branches})
    elif path.suffix.lower() == ".csv":
        write_csv(path, _side_by_side(buses, branches))
    else:
        _write_folder(path, buses, branches)


def _rows(records: Sequence[Any], kind: type, id_header: str) -> Rows:
    """Make a header and a row for each record, without the columns that hold only their default."""
    names = [
        item.name
        for item in fields(kind)
        if item.default is MISSING
        or item.name in _ALWAYS_WRITTEN
        or any(getattr(record, item.name) != item.default for record in records)
    ]
    header = [id_header, *names[1:]]
    return [header, *([_cell(getattr(record, name)) for name in names] for record in records)]


def _cell(value: Any) -> Any:
    """Turn True and 7.0 into 1 and 7, as people would type them."""
    is_whole = isinstance(value, bool) or (isinstance(value, float) and value.is_integer())
    return int(value) if is_whole else value


def _side_by_side(left: Rows, right: Rows) -> Rows:
    blanks = [None] * len(left[0])
    return [(first or blanks) + (second or []) for first, second in zip_longest(left, right)]


def _write_folder(folder: Path, buses: Rows, branches: Rows) -> None:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    # Neither file is replaced unless both could be written.
    with (
        replacing(folder / "buses.csv") as draft_of_buses,
        replacing(folder / "branches.csv") as draft_of_branches,
    ):
        fill_csv(draft_of_buses, buses)
        fill_csv(draft_of_branches, branches)
