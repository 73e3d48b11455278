"""A table's columns as buses and branches, one for each row."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from hybrid_recon.formats.tables import headers
from hybrid_recon.formats.tables.cells import Cells, records_of
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.network.records import VOLTAGE_DEPENDENCE, Branch, Bus

TABLE_FORMAT_VERSION = 1

_KINDS = {
    **dict.fromkeys(("source", "slack", "ref", "swing", "substation", "feeder"), "source"),
    **dict.fromkeys(("load", "pq"), "load"),
    **dict.fromkeys(("generator", "pv"), "generator"),
}
_MATPOWER_KINDS = {"1": "load", "2": "generator", "3": "source"}
_BUS_NUMBERS = ("v_set_pu", "v_min_pu", "v_max_pu", "priority", "customers", "x", "y", "angle_deg")
_BRANCH_NUMBERS = ("failures_per_year", "repair_hours", "ratio", "shift_deg")
_BRANCH_WORDS = (
    "from_switch",
    "to_switch",
    "open_end",
    "locked_end",
    "name",
    "from_switch_name",
    "to_switch_name",
)
_POWERS = {"gen_p": "gen_kw", "gen_q": "gen_kvar", "shunt_p": "shunt_kw", "shunt_q": "shunt_kvar"}
_POWERS |= {"storage_p": "storage_kw", "storage_q": "storage_kvar", "fixed_q": "fixed_kvar"}
Columns = dict[str, Sequence[Any]]


def buses_in(cells: Cells, ids: list[str], base_kv: list[float], warnings: list[str]) -> list[Bus]:
    """Of a bus table, or of a branch table that has each load at its receiving bus."""
    is_own_table = not cells.has("from_bus")
    for row, version in enumerate(cells.numbers("format_version")):
        if (version or 0) > TABLE_FORMAT_VERSION:
            raise cells.table.error(row, "format_version", "a newer hybrid-recon wrote this file")
    has_kinds = is_own_table and cells.has("kind")
    kinds = _kinds(cells, warnings) if has_kinds else ["load"] * len(ids)
    values: Columns = {"id": ids, "kind": kinds, "base_kv": base_kv}
    values |= _powers(cells, warnings)
    for row, kind in enumerate(kinds if has_kinds else ()):
        if kind != "source" and None in (values["p_kw"][row], values["q_kvar"][row]):
            raise cells.table.error(
                row, "p" if values["p_kw"][row] is None else "q", "the cell is empty"
            )
    values |= {share: cells.numbers(share) for share in VOLTAGE_DEPENDENCE}
    if is_own_table:
        values |= {column: cells.numbers(column) for column in _BUS_NUMBERS}
        values["x"] = cells.numbers("longitude") if cells.has("longitude") else values["x"]
        values["in_service"] = cells.flags("in_service", True)
        values["internal"] = cells.flags("internal", False)
        values["name"] = [text or None for text in cells.texts("name")]
    return records_of(Bus, values)


def _kinds(cells: Cells, warnings: list[str]) -> list[str]:
    texts, known = [text.casefold().removesuffix(".0") for text in cells.texts("kind")], _KINDS
    # Other programs use 1 for the source and 3 for a load, so the loads must be the many.
    if 0 < texts.count("3") < texts.count("1") and ("2" not in texts or cells.has("gen_p")):
        known = _MATPOWER_KINDS
        warnings.append("bus types were read as MATPOWER's: 1 load, 2 generator, 3 source")
    for row, text in enumerate(texts):
        if text not in known:
            skip = f"{cells.table.header('kind').text}=-"
            cause = f'{text!r} is not source or load; or give --columns "{skip}" and --sources IDS'
            raise Question(cells.table.error(row, "kind", cause), "columns", skip, skip)
    return [known[text] for text in texts]


def _powers(cells: Cells, warnings: list[str]) -> Columns:
    per_unit = {"pu": 1000 * (cells.options.base_mva or 0)}
    active, reactive = (
        {"kw": 1} | headers.POWER | per_unit,
        {"kvar": 1} | headers.POWER | per_unit,
    )
    values: Columns = {
        ours: cells.quantities(theirs, reactive if "var" in ours else active)
        for theirs, ours in _POWERS.items()
    }
    if cells.has("power_factor") and not cells.has("q"):
        values["p_kw"], values["q_kvar"] = _loads_by_power_factor(cells, active)
    else:
        cells.require("p", "p_kw")
        cells.require("q", "q_kvar")
        values["p_kw"], values["q_kvar"] = (
            cells.quantities("p", active),
            cells.quantities("q", reactive),
        )
    if [p is None for p in values["p_kw"]] != [q is None for q in values["q_kvar"]]:
        warnings.append("where a load has only one of P and Q, the other was read as 0")
    if any(capacitors := cells.quantities("capacitor", reactive)):
        pairs = zip(values["gen_kvar"], capacitors, strict=True)
        values["gen_kvar"] = [(kvar or 0.0) + (capacitor or 0.0) for kvar, capacitor in pairs]
        values["fixed_kvar"] = capacitors
        warnings.append("capacitors were read as a constant injection of reactive power")
    return values


def _loads_by_power_factor(cells: Cells, active: Mapping[str, float]) -> tuple[list, list]:
    """From kW or kVA, with a lagging power factor."""
    is_apparent = cells.has("apparent") and not cells.has("p")
    if not is_apparent:
        cells.require("p", "p_kw")
    sizes = (
        cells.quantities("apparent", headers.APPARENT_POWER)
        if is_apparent
        else cells.quantities("p", active)
    )
    p_kw, q_kvar = list(sizes), list(sizes)
    for row, (size, factor) in enumerate(zip(sizes, cells.numbers("power_factor"), strict=True)):
        if not size:
            continue
        if factor is None or not 0 < factor <= 1:
            raise cells.table.error(row, "power_factor", "it must be above 0, and at most 1")
        kva = size if is_apparent else size / factor
        p_kw[row], q_kvar[row] = kva * factor, kva * math.sqrt(1 - factor**2)
    return p_kw, q_kvar


def branches_in(
    cells: Cells, ids: list[str], ends: tuple[list[str], list[str]], to_kv: list[float]
) -> list[Branch]:
    lengths = cells.quantities("length", headers.LENGTH)
    base_ohm = [kv**2 / (cells.options.base_mva or 1) or 1.0 for kv in to_kv]
    amperes_per_kva = [1 / (3**0.5 * kv or 1) for kv in to_kv]
    ohms = headers.IMPEDANCE | _sized(headers.PER_UNIT, base_ohm) | headers.PER_LENGTH
    amperes = headers.CURRENT | _sized(headers.APPARENT_POWER, amperes_per_kva)
    microsiemens = headers.ADMITTANCE | _sized(headers.PER_UNIT, [1e6 / z for z in base_ohm])
    values: Columns = {"id": ids, "from_bus": ends[0], "to_bus": ends[1], "length_km": lengths}
    values |= {name: cells.numbers(name) for name in _BRANCH_NUMBERS}
    values |= {
        name: [text or None for text in cells.texts(name)]
        for name in _BRANCH_WORDS
        if cells.has(name)
    }
    values |= {f"{name}_ohm": _ohms(cells, name, ohms, lengths) for name in ("r", "x")}
    values |= {f"{name}_us": cells.quantities(name, microsiemens) for name in ("g", "b")}
    values["max_a"] = cells.quantities("max", amperes)
    if cells.has("max") and squeezed(cells.table.header("max").text).startswith("rate"):
        values["max_a"] = [rating or None for rating in values["max_a"]]  # MATPOWER's 0 is none.
    values["max_from_a"] = cells.quantities("max_from", headers.CURRENT)
    values["held"], values["closed"] = cells.flags("held", False), _closed(cells)
    flags = cells.flags("switchable", True), cells.flags("locked", False), values["held"]
    values["switchable"] = [
        may and not (locked or held) for may, locked, held in zip(*flags, strict=True)
    ]
    if cells.has("kind") and cells.table.header("kind").text.casefold() == "kind":
        values["kind"] = [text.casefold() or None for text in cells.texts("kind")]
    return records_of(Branch, values)


def _sized(units: Mapping[str, float], by_row: list[float]) -> dict[str, Any]:
    return {unit: [size * factor for factor in by_row] for unit, size in units.items()}


def _ohms(cells: Cells, name: str, sizes: dict[str, Any], lengths: Sequence[Any]) -> Sequence[Any]:
    values = cells.quantities(name, sizes, required=True)
    if not values or cells.unit(name, sizes) not in headers.PER_LENGTH:
        return values
    if None in lengths:
        raise cells.table.error(lengths.index(None), "length", "ohms per length need a length")
    return [per_km * km for per_km, km in zip(values, lengths, strict=True)]


def _closed(cells: Cells) -> list[bool]:
    table = cells.table
    for name in ("closed", "in_service"):
        if cells.has(name):
            ties_lack_it = table.ties is not None and not table.ties.has(name)
            return cells.flags(name, False if ties_lack_it else None)
    starred = [any(type(c) is str and "*" in c[:1] + c[-1:] for c in row) for _, row in table.lines]
    marks = enumerate(zip(starred, cells.flags("open", False), strict=True))
    return [not (star or is_open or table.is_tie(row)) for row, (star, is_open) in marks]
