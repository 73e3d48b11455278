"""The fields for which pandapower has no column, as JSON in a column of our own.

A cell gives each field's value, and what pandapower's own columns gave in its place:
{"max_a": {"value": 400, "in_place_of": 70}}. If the owner edits those columns later, the edit wins.
"""

import json
from dataclasses import fields, replace
from typing import Any, TypeVar

from hybrid_recon.errors import InputError
from hybrid_recon.formats.extras import SECTION_FIELDS, STUDY_FIELDS, Extras, is_same
from hybrid_recon.formats.pandapower.elements import Net, row_of
from hybrid_recon.network.records import Branch, Bus

Record = TypeVar("Record", Bus, Branch)

KEEPABLE = STUDY_FIELDS | {"generation_follows_voltage"}
BRANCH_COLUMN = "hybrid_recon_branch"
_BUS_COLUMN = "hybrid_recon_bus"
_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "switch", "xward")


def _cell_of(record: Bus | Branch) -> tuple[str, int, str]:
    """Find the table, the index and the column that hold a record's extras."""
    if isinstance(record, Bus):
        return *row_of(record.id, "bus"), _BUS_COLUMN
    winding = record.id.split(":")[2:]  # A three-winding transformer is three branches.
    return *row_of(record.id, "line"), "_".join([BRANCH_COLUMN, *winding])


def drop_extras(net: Net) -> None:
    """Remove our columns from a net."""
    for table in _TABLES:
        ours = [name for name in net[table] if str(name).startswith((_BUS_COLUMN, BRANCH_COLUMN))]
        if ours:
            net[table] = net[table].drop(columns=ours)


def set_cell(net: Net, table: str, index: int, column: str, text: str) -> None:
    """Put a text into one of our columns, which is added if the table lacks it."""
    if column not in net[table]:
        net[table][column] = None
    net[table].at[index, column] = text


def store_extras(net: Net, read_back: Bus | Branch, extras: Extras) -> None:
    """Store a record's extras, given what the net's own columns make of that record."""
    if not extras:
        return
    entries = {
        name: {"value": value, "in_place_of": getattr(read_back, name)}
        for name, value in extras.items()
    }
    text = json.dumps(entries, default=lambda number: number.item())  # for NumPy's numbers
    set_cell(net, *_cell_of(read_back), text)


def with_extras(net: Net, record: Record) -> Record:
    """Give a record the extras that the net holds for it."""
    table, index, column = _cell_of(record)
    if column not in net[table]:
        return record
    text = net[table].at[index, column]
    if not isinstance(text, str) or not text:
        return record
    try:
        return replace(record, **_extras_in(text, record))
    except (ValueError, KeyError, TypeError, AttributeError):
        cause = "the cell is damaged, or a newer hybrid-recon wrote it"
        raise InputError(f"{table} {index}, column {column}: {cause}") from None


def _extras_in(text: str, record: Bus | Branch) -> dict[str, Any]:
    known = KEEPABLE if isinstance(record, Bus) else KEEPABLE | SECTION_FIELDS | {"kind"}
    types = {field.name: field.type for field in fields(record) if field.name in known}
    extras = {}
    for name, entry in json.loads(text).items():
        value = entry["value"]
        if type(value) is int and types[name] is not bool:
            value = float(value)
        if not isinstance(value, types[name]):  # type: ignore[arg-type]
            raise TypeError(name)
        is_number = isinstance(entry["in_place_of"], float)
        was_edited = is_number and not is_same(entry["in_place_of"], getattr(record, name))
        if not was_edited:
            extras[name] = value
    return extras
