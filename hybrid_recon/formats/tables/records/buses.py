"""A table's columns as buses, one for each row."""

import math
from collections.abc import Sequence
from typing import Any

from hybrid_recon.formats.tables import headers
from hybrid_recon.formats.tables.questions import Question, as_option_text
from hybrid_recon.formats.tables.records.cells import (
    Cells,
    Columns,
    Numbers,
    UnitSizes,
    records_of,
    scaled,
)
from hybrid_recon.formats.tables.versions import NEWEST_VERSION
from hybrid_recon.network.records import VOLTAGE_DEPENDENCE, Bus

_KINDS = {
    **dict.fromkeys(("source", "slack", "ref", "swing", "substation", "feeder"), "source"),
    **dict.fromkeys(("load", "pq"), "load"),
    **dict.fromkeys(("generator", "pv"), "generator"),
}
_MATPOWER_KINDS = {"1": "load", "2": "generator", "3": "source"}
# By a column's field: the field of `Bus` that it fills.
_OTHER_POWERS = {
    "gen_p": "gen_kw",
    "gen_q": "gen_kvar",
    "gen_min_p": "gen_min_kw",
    "gen_max_p": "gen_max_kw",
    "gen_min_q": "gen_min_kvar",
    "gen_max_q": "gen_max_kvar",
    "shunt_p": "shunt_kw",
    "shunt_q": "shunt_kvar",
    "storage_p": "storage_kw",
    "storage_q": "storage_kvar",
    "fixed_q": "fixed_kvar",
}
_ROUNDING_OF_KVA = 0.02  # relative


def buses_in(cells: Cells, ids: list[str], base_kv: list[float], warnings: list[str]) -> list[Bus]:
    """Read the buses of a bus table, or of a branch table with each load at its receiving bus.

    `values` gathers a column for each field of `Bus`, in which None stands for the default.
    """
    for row, version in enumerate(cells.numbers("format_version")):
        if (version or 0) > NEWEST_VERSION:
            raise cells.table.error(row, "format_version", "a newer hybrid-recon wrote this file")
    is_bus_table = not cells.has("from_bus")
    values: Columns = {"id": ids, "kind": ["load"] * len(ids), "base_kv": base_kv}
    values |= _powers(cells, warnings)
    if is_bus_table and cells.has("kind"):
        values["kind"] = _kinds(cells, values["p_kw"], warnings)
        _require_every_load(cells, values)
    _require_p_with_q(cells, values)
    for name in (*VOLTAGE_DEPENDENCE, "priority", "customers"):
        values[name] = cells.numbers(name)
    for name in ("v_min_pu", "v_max_pu"):
        values[name] = _voltages_pu(cells, name, base_kv)
    if is_bus_table:
        values |= _columns_of_a_bus_table(cells, base_kv)
    return records_of(Bus, values)


def _columns_of_a_bus_table(cells: Cells, base_kv: list[float]) -> Columns:
    """Read the columns that would mean something else in a table of branches, or nothing."""
    has_status = cells.has("closed") and not cells.has("in_service")
    values: Columns = {
        "v_set_pu": _voltages_pu(cells, "v_set_pu", base_kv),
        "angle_deg": cells.numbers("angle_deg"),
        "y": cells.numbers("y"),
        "in_service": cells.flags("closed" if has_status else "in_service", True),
        "internal": cells.flags("internal", False),
        "generation_follows_voltage": cells.flags("generation_follows_voltage", False),
        "name": cells.optional_texts("name"),
    }
    if cells.has("longitude"):
        values["x"] = cells.numbers("longitude")
    elif cells.has("x") and cells.table.header("x").unit in (None, *headers.LENGTH):
        values["x"] = cells.numbers("x")
    return values


def _voltages_pu(cells: Cells, name: str, base_kv: list[float]) -> Numbers:
    """Read a column of voltages, which are in per unit unless its header says otherwise."""
    values = cells.numbers(name)
    unit = cells.table.header(name).unit if cells.has(name) else None
    if unit in headers.VOLTAGE:
        return scaled(values, [headers.VOLTAGE[unit] / (kv or 1) for kv in base_kv])
    if unit == "percent":
        return scaled(values, [0.01] * len(values))
    return values


def _kinds(cells: Cells, p_kw: Numbers, warnings: list[str]) -> list[str]:
    texts = [text.casefold().removesuffix(".0") for text in cells.texts("kind")]
    kinds = _KINDS
    if _are_matpower_types(texts, p_kw, has_generation=cells.has("gen_p")):
        kinds = _MATPOWER_KINDS
        warnings.append("bus types were read as MATPOWER's: 1 load, 2 generator, 3 source")
    for row, text in enumerate(texts):
        if text not in kinds:
            skip = f"{as_option_text(cells.table.header('kind').text)}=-"
            cause = f'{text!r} is not source or load; or give --columns "{skip}" and --sources IDS'
            raise Question(cells.table.error(row, "kind", cause), "columns", skip, skip)
    return [kinds[text] for text in texts]


def _are_matpower_types(texts: list[str], p_kw: Numbers, *, has_generation: bool) -> bool:
    """Tell MATPOWER's codes from others, where 1 is the source or 3 a class of customers."""
    if not 0 < texts.count("3") < texts.count("1"):
        return False
    if "2" in texts and not has_generation:
        return False
    # Only a first bus passes for a source although it has load.
    return not any(kw for text, kw in zip(texts[1:], p_kw[1:], strict=True) if text == "3")


def _require_every_load(cells: Cells, values: Columns) -> None:
    """Refuse an empty P or Q at any bus but a source."""
    for row, kind in enumerate(values["kind"]):
        for name, field in (("p", "p_kw"), ("q", "q_kvar")):
            if kind != "source" and values[field][row] is None:
                raise cells.table.error(row, name, "the cell is empty")


def _require_p_with_q(cells: Cells, values: Columns) -> None:
    """Refuse a load that has only one of P and Q."""
    for row, (p_kw, q_kvar) in enumerate(zip(values["p_kw"], values["q_kvar"], strict=True)):
        if (p_kw is None and q_kvar) or (q_kvar is None and p_kw):
            cause = "the cell is empty, though the bus has load; write 0 if that is meant"
            raise cells.table.error(row, "p" if p_kw is None else "q", cause)


def _powers(cells: Cells, warnings: list[str]) -> Columns:
    """Read the loads, generation, shunts and capacitors, in kW and kvar."""
    sizes = headers.POWER | {"pu": 1000 * (cells.options.base_mva or 0)}
    # A question about the unit names these first.
    active = {"kw": 1} | sizes
    reactive = {"kvar": 1} | sizes
    values: Columns = {
        field: cells.quantities(name, reactive if field.endswith("kvar") else active)
        for name, field in _OTHER_POWERS.items()
    }
    if cells.has("power_factor") and not cells.has("q"):
        values["p_kw"], values["q_kvar"] = _loads_by_power_factor(cells, active)
    else:
        cells.require("p", "p_kw")
        cells.require("q", "q_kvar")
        values["p_kw"] = cells.quantities("p", active)
        values["q_kvar"] = cells.quantities("q", reactive)
        cells.fields_read.add("power_factor")  # It follows from P and Q.
    _pass_over_kva_of_loads(cells, values)
    capacitors = cells.quantities("capacitor", reactive)
    if any(capacitors):
        pairs = zip(values["gen_kvar"], capacitors, strict=True)
        values["gen_kvar"] = [(kvar or 0.0) + (capacitor or 0.0) for kvar, capacitor in pairs]
        values["fixed_kvar"] = capacitors
        warnings.append("capacitors were read as a constant injection of reactive power")
    return values


def _pass_over_kva_of_loads(cells: Cells, values: Columns) -> None:
    """Count a column of kVA as read only if it is the loads' size. It may be a rating instead."""
    if not cells.has("apparent") or "apparent" in cells.fields_read:
        return
    stated_kva = cells.quantities("apparent", headers.APPARENT_POWER)
    for kva, p_kw, q_kvar in zip(stated_kva, values["p_kw"], values["q_kvar"], strict=True):
        if not math.isclose(kva or 0, math.hypot(p_kw or 0, q_kvar or 0), rel_tol=_ROUNDING_OF_KVA):
            cells.fields_read.remove("apparent")
            return


def _loads_by_power_factor(cells: Cells, active: UnitSizes) -> tuple[Sequence[Any], Sequence[Any]]:
    """Work out P and Q from kW or kVA, with a lagging power factor."""
    is_apparent = cells.has("apparent") and not cells.has("p")
    if is_apparent:
        sizes = cells.quantities("apparent", headers.APPARENT_POWER)
    else:
        cells.require("p", "p_kw")
        sizes = cells.quantities("p", active)
    p_kw = list(sizes)
    q_kvar = list(sizes)
    for row, (size, factor) in enumerate(zip(sizes, cells.numbers("power_factor"), strict=True)):
        if not size:
            continue
        if factor is None or not 0 < factor <= 1:
            raise cells.table.error(row, "power_factor", "it must be above 0, and at most 1")
        kva = size if is_apparent else size / factor
        p_kw[row] = kva * factor
        q_kvar[row] = kva * math.sqrt(1 - factor**2)
    return p_kw, q_kvar
