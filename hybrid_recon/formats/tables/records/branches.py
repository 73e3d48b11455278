"""A table's columns as branches, one for each row."""

import re
from collections.abc import Mapping
from typing import Any

from hybrid_recon.formats.tables import headers
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.records.cells import (
    OPEN_WORDS,
    Cells,
    Columns,
    Numbers,
    UnitSizes,
    records_of,
    scaled,
)
from hybrid_recon.network.records import TAP_NUMBERS, Branch

_TEXT_FIELDS = (
    "from_switch",
    "to_switch",
    "name",
    "from_switch_name",
    "to_switch_name",
)
# These may be typed in any case.
_WORD_FIELDS = ("open_end", "locked_end", "protected_end", "reliability_model", "tap_end")
_TRANSFORMER = re.compile(r".*transformer|trafo|xfmr|xfr|tx")


def branches_in(
    cells: Cells, ids: list[str], ends: tuple[list[str], list[str]], to_kv: list[float]
) -> list[Branch]:
    """Read the branches, given their from and to buses and the base voltage at each to end."""
    from_buses, to_buses = ends
    lengths_km = cells.quantities("length", headers.LENGTH)
    values: Columns = {
        "id": ids,
        "from_bus": from_buses,
        "to_bus": to_buses,
        "length_km": lengths_km,
        "ratio": cells.numbers("ratio"),
        "shift_deg": cells.numbers("shift_deg"),
    }
    values |= {name: cells.optional_texts(name) for name in _TEXT_FIELDS if cells.has(name)}
    values |= {name: _words(cells, name) for name in _WORD_FIELDS if cells.has(name)}
    values |= {name: cells.numbers(name) for name in TAP_NUMBERS if cells.has(name)}
    values |= _impedances(cells, to_kv, lengths_km)
    values |= _ratings(cells, to_kv)
    values |= _reliability(cells, lengths_km)
    values |= _switching(cells)
    if cells.has("kind"):
        values["kind"] = _kinds(cells)
    return records_of(Branch, values)


def _words(cells: Cells, name: str) -> list[str | None]:
    """Read a column of words in lower case, with None for an empty cell."""
    return [text and text.casefold() for text in cells.optional_texts(name)]


def _by_row(units: Mapping[str, float], base_by_row: list[float]) -> dict[str, Any]:
    """Give each unit a size for each row, as a multiple of that row's base."""
    return {unit: [size * base for base in base_by_row] for unit, size in units.items()}


def _impedances(cells: Cells, to_kv: list[float], lengths_km: Numbers) -> Columns:
    base_mva = cells.options.base_mva or 1
    # A base voltage of 0 is refused later, with its row.
    base_ohm = [kv**2 / base_mva or 1.0 for kv in to_kv]
    base_us = [1e6 / ohm for ohm in base_ohm]
    ohms = headers.IMPEDANCE | _by_row(headers.PER_UNIT, base_ohm) | headers.PER_LENGTH
    microsiemens = headers.ADMITTANCE | _by_row(headers.PER_UNIT, base_us)
    return {
        "r_ohm": _ohms(cells, "r", ohms, lengths_km),
        "x_ohm": _ohms(cells, "x", ohms, lengths_km),
        "g_us": cells.quantities("g", microsiemens),
        "b_us": cells.quantities("b", microsiemens),
    }


def _ohms(cells: Cells, name: str, sizes: UnitSizes, lengths_km: Numbers) -> Numbers:
    values = cells.quantities(name, sizes, required=True)
    if values and cells.unit(name, sizes) in headers.PER_LENGTH:
        return _times_length(cells, values, lengths_km, "ohms")
    return values


def _times_length(cells: Cells, per_km: Numbers, lengths_km: Numbers, what: str) -> Numbers:
    if None in lengths_km:
        row = lengths_km.index(None)
        raise cells.table.error(row, "length", f"{what} per length need a length")
    return scaled(per_km, lengths_km)


def _ratings(cells: Cells, to_kv: list[float]) -> Columns:
    amperes_per_kva = [1 / (3**0.5 * kv or 1) for kv in to_kv]
    sizes_kva = headers.APPARENT_POWER | {"pu": 1000 * (cells.options.base_mva or 0)}
    max_a = cells.quantities("max", headers.CURRENT | _by_row(sizes_kva, amperes_per_kva))
    if cells.has("max") and re.match("rate(?!d)", squeezed(cells.table.header("max").text)):
        max_a = [rating or None for rating in max_a]  # In MATPOWER's rateA, 0 is no limit.
    return {"max_a": max_a, "max_from_a": cells.quantities("max_from", headers.CURRENT)}


def _reliability(cells: Cells, lengths_km: Numbers) -> Columns:
    failures = cells.numbers("failures_per_year")
    if _unit_of(cells, "failures_per_year") == headers.PER_KM_AND_YEAR:
        failures = _times_length(cells, failures, lengths_km, "failures")
    repair_hours = cells.numbers("repair_hours")
    if _unit_of(cells, "repair_hours") == headers.MINUTES:
        repair_hours = scaled(repair_hours, [1 / 60] * len(cells))
    return {"failures_per_year": failures, "repair_hours": repair_hours}


def _unit_of(cells: Cells, name: str) -> str | None:
    return cells.table.header(name).unit if cells.has(name) else None


def _kinds(cells: Cells) -> list[str | None]:
    """Read our column `kind` as it stands. Under "Type", whatever is no transformer is a line."""
    if cells.table.header("kind").text.casefold() == "kind":
        return [text.casefold() or None for text in cells.texts("kind")]
    return [
        "transformer" if _TRANSFORMER.fullmatch(squeezed(text)) else "line"
        for text in cells.texts("kind")
    ]


def _switching(cells: Cells) -> Columns:
    """Read which branches are closed, and which may be switched."""
    closed = _closed(cells)
    held = cells.flags("held", False)
    if cells.has("in_service") and (cells.has("closed") or cells.has("open")):
        # Beside a switch state, this marks a branch that is not available.
        for row, is_in_service in enumerate(cells.flags("in_service", True)):
            if not is_in_service:
                closed[row] = False
                held[row] = True
    flags = zip(cells.flags("switchable", True), cells.flags("locked", False), held, strict=True)
    switchable = [
        has_switch and not (is_locked or is_held) for has_switch, is_locked, is_held in flags
    ]
    return {"closed": closed, "held": held, "switchable": switchable}


def _closed(cells: Cells) -> list[bool]:
    """Read the switch states from their column, or else from whatever marks the ties."""
    table = cells.table
    name = "closed" if cells.has("closed") or cells.has("open") else "in_service"
    if cells.has(name):
        ties_lack_it = table.ties is not None and not table.ties.has(name)
        closed = cells.flags(name, False if ties_lack_it else None)
        cells.fields_read.add("open")  # It says which are ties, whatever their present state.
        return closed
    is_marked_open = cells.flags("open", False)
    kinds = cells.texts("kind")
    return [
        not (
            is_marked_open[row]
            or table.is_tie(row)
            or squeezed(kinds[row]) in OPEN_WORDS
            or _has_asterisk(row_cells)
        )
        for row, (_, row_cells) in enumerate(table.lines)
    ]


def _has_asterisk(cells: list[Any]) -> bool:
    return any(type(cell) is str and "*" in (cell[:1], cell[-1:]) for cell in cells)
