"""What makes a network's records valid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields
from operator import attrgetter

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.index import Index
from hybrid_recon.network.records import OUTPUT_BOUNDS, RELIABILITY_MODELS, Branch, Bus
from hybrid_recon.network.switches import state_of
from hybrid_recon.network.taps import tap_faults

MOST_BUSES = 200_000
MOST_BRANCHES = 400_000
LARGEST_NUMBER = 1e12

_BUS_NUMBERS = [item.name for item in fields(Bus) if item.type in (float, float | None)]
_BRANCH_NUMBERS = [item.name for item in fields(Branch) if item.type in (float, float | None)]
_OPTIONAL = {item.name for item in (*fields(Bus), *fields(Branch)) if item.type == float | None}
_POSITIVE = {"base_kv", "v_set_pu", "v_max_pu", "max_a", "max_from_a", "ratio"}
_NOT_NEGATIVE = {
    "v_min_pu",
    "priority",
    "customers",
    "r_ohm",
    "g_us",
    "length_km",
    "failures_per_year",
    "repair_hours",
}

Faults = Iterator[tuple[str, str]]  # each as a column and a cause


class RecordError(InputError):
    """A fault in one field of one record, which a reader can restate with its file and row."""

    def __init__(self, table: str, index: int, name: str, column: str, cause: str) -> None:
        super().__init__(table, index, name, column, cause)
        self.table = table  # "bus" or "branch"
        self.index = index
        self.name = name
        self.column = column
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.table} {self.name}, {self.column}: {self.cause}"


def check_size(name: str, buses: int, branches: int) -> None:
    """Refuse a network with more buses or branches than the stated limits."""
    if buses > MOST_BUSES or branches > MOST_BRANCHES:
        raise InputError(
            f"{name} is too large: the limits are {MOST_BUSES:,} buses "
            f"and {MOST_BRANCHES:,} branches"
        )


def check_records(index: Index) -> None:
    """Raise an InputError for the first fault found."""
    check_size(index.name, len(index.buses), len(index.branches))
    _check_ids("bus", index.buses)
    _check_ids("branch", index.branches)
    doubtful = _doubtful_columns(index.buses, _BUS_NUMBERS)
    for number, bus in enumerate(index.buses):
        for column, cause in _bus_faults(bus, doubtful):
            raise RecordError("bus", number, bus.id, column, cause)
    doubtful = _doubtful_columns(index.branches, _BRANCH_NUMBERS)
    switch_ids: set[str] = set()
    for number, branch in enumerate(index.branches):
        for column, cause in _branch_faults(branch, doubtful, index, switch_ids):
            raise RecordError("branch", number, branch.id, column, cause)
    _check_reliability_model(index.branches)
    _check_reach(index)


def doubts(index: Index) -> list[str]:
    """Warn of what is valid, but seldom meant."""
    warnings = _mixed_voltages_warning(index)
    for what, power_kw in (("load", attrgetter("p_kw")), ("generation", attrgetter("gen_kw"))):
        dead = [bus for bus in index.buses if not bus.in_service and power_kw(bus)]
        dead_kw = sum(abs(power_kw(bus)) for bus in dead)
        all_kw = sum(abs(power_kw(bus)) for bus in index.buses)
        warnings += cut_off_warning(what, dead_kw, all_kw, [bus.id for bus in dead])
    return warnings


def cut_off_warning(what: str, cut_off_kw: float, all_kw: float, buses: list[str]) -> list[str]:
    """Warn of the load or generation that has no supply at these buses, if there is any."""
    if not cut_off_kw:
        return []
    amount = f"{round(cut_off_kw, 3):,g} of {round(all_kw, 1):,.10g} kW of {what}"
    return [f"{amount} has no supply and is left out, at bus {listed(buses)}"]


def lines_between_voltages(
    buses: Sequence[Bus], branches: Sequence[Branch]
) -> list[tuple[int, float, float]]:
    """Find the branches that join two voltage levels and are no transformers.

    Each comes as its number, and the base voltages in kV at its from and to ends.
    """
    base_kv = {bus.id: bus.base_kv for bus in buses}
    mixed = []
    for number, branch in enumerate(branches):
        from_kv = base_kv[branch.from_bus]
        to_kv = base_kv[branch.to_bus]
        if branch.kind != "transformer" and not math.isclose(from_kv, to_kv, rel_tol=1e-3):
            mixed.append((number, from_kv, to_kv))
    return mixed


def _mixed_voltages_warning(index: Index) -> list[str]:
    """Warn of the lines whose two buses differ in base voltage, if there are any."""
    lines = [
        f"{index.branches[number].id} ({from_kv:g} to {to_kv:g} kV)"
        for number, from_kv, to_kv in lines_between_voltages(index.buses, index.branches)
    ]
    if not lines:
        return []
    return [
        f"line {listed(lines, 6)} joins buses of different base voltage, so it acts as a "
        "transformer: check base_kv, or give it the kind transformer"
    ]


def _doubtful_columns(records: Sequence[Bus | Branch], columns: Sequence[str]) -> list[str]:
    """List the columns that may hold a fault. Whole columns are quicker to clear than cells."""
    doubtful = []
    for column in columns:
        values = set(map(attrgetter(column), records))
        if column in _OPTIONAL:
            values.discard(None)
        if not set(map(type, values)) <= {float, int}:
            doubtful.append(column)
            continue
        numbers = np.array(list(values), dtype=float)
        in_range = abs(numbers) <= LARGEST_NUMBER
        if column in _POSITIVE:
            in_range &= numbers > 0
        elif column in _NOT_NEGATIVE:
            in_range &= numbers >= 0
        if not in_range.all():
            doubtful.append(column)
    return doubtful


def _check_ids(table: str, records: Sequence[Bus | Branch]) -> None:
    """Refuse an id that is empty, no text, or repeated. `table` is "bus" or "branch"."""
    seen: set[str] = set()
    for index, record in enumerate(records):
        if not isinstance(record.id, str) or not record.id.strip():
            raise RecordError(table, index, repr(record.id), "id", "an id must be text, not empty")
        if record.id in seen:
            raise RecordError(table, index, record.id, "id", f"the id {record.id!r} is repeated")
        seen.add(record.id)


def _number_faults(record: Bus | Branch, columns: Sequence[str]) -> Faults:
    """Yield each of these columns whose value is no finite number in its range, with the cause."""
    for column in columns:
        value = getattr(record, column)
        if value is None and column in _OPTIONAL:
            continue
        if isinstance(value, str) or value is None or not math.isfinite(value):
            yield column, f"{value!r} is not a finite number"
        elif value <= 0 and column in _POSITIVE:
            yield column, f"must be above zero, not {value:g}"
        elif value < 0 and column in _NOT_NEGATIVE and not _may_be_negative(record, column):
            yield column, f"must not be negative, but is {value:g}"
        elif abs(value) > LARGEST_NUMBER:
            yield column, f"{value:g} is too large for a grid"


def _may_be_negative(record: Bus | Branch, column: str) -> bool:
    """Allow a negative resistance in a transformer, whose π or star equivalent can have one."""
    return column == "r_ohm" and record.kind == "transformer"


def _bus_faults(bus: Bus, numbers: Sequence[str]) -> Faults:
    """Yield each faulty column of a bus, with the cause. `numbers` are its numeric columns."""
    if bus.kind not in ("source", "load", "generator"):
        yield "kind", f"must be source, load or generator, not {bus.kind!r}"
    yield from _number_faults(bus, numbers)
    if bus.kind != "source" and bus.v_min_pu > bus.v_max_pu:
        yield "v_min_pu", f"{bus.v_min_pu:g} is above v_max_pu, {bus.v_max_pu:g}"
    for of_least, of_most in OUTPUT_BOUNDS.values():
        least = getattr(bus, of_least)
        most = getattr(bus, of_most)
        if least is not None and most is not None and least > most:
            yield of_least, f"{least:g} is above {of_most}, {most:g}"


def _branch_faults(
    branch: Branch, numbers: Sequence[str], index: Index, switch_ids: set[str]
) -> Faults:
    """Yield a branch's faults, and add its switches to the `switch_ids` seen so far."""
    for column in ("from_bus", "to_bus"):
        if getattr(branch, column) not in index.bus:
            yield column, f"unknown bus {getattr(branch, column)!r}"
    if branch.from_bus == branch.to_bus:
        yield "to_bus", f"the branch joins bus {branch.to_bus} to itself"
    yield from _number_faults(branch, numbers)
    if branch.kind not in ("line", "transformer", "coupler"):
        yield "kind", f"must be line, transformer or coupler, not {branch.kind!r}"
    if branch.open_end not in ("from", "to", "both"):
        yield "open_end", f"must be from, to or both, not {branch.open_end!r}"
    if branch.locked_end not in ("from", "to", "both", None):
        yield "locked_end", f"must be from, to or both, not {branch.locked_end!r}"
    if branch.protected_end not in ("from", "to", "both", None):
        yield "protected_end", f"must be from, to or both, not {branch.protected_end!r}"
    yield from tap_faults(branch)
    if branch.held and branch.switchable:
        yield "held", "a held branch cannot be switchable; set switchable or held to 0"
    if not branch.closed and not state_of(branch):
        yield "open_end", f"there is no switch at the {branch.open_end} end"
    ends = [name for name in (branch.from_switch, branch.to_switch) if name is not None]
    for name in ends or [branch.id]:
        if name in switch_ids:
            yield "id", f"the switch id {name!r} is repeated"
        switch_ids.add(name)


def _check_reliability_model(branches: Sequence[Branch]) -> None:
    """Refuse a reliability model that is unknown, or differs from that of an earlier branch."""
    models: tuple[str, ...] = RELIABILITY_MODELS
    for number, branch in enumerate(branches):
        model = branch.reliability_model
        if model is None:
            continue
        if model not in models:
            cause = f"must be {' or '.join(models)}, not {model!r}"
            if model in RELIABILITY_MODELS:
                cause += ", since an earlier row says so and it holds for the whole network"
            raise RecordError("branch", number, branch.id, "reliability_model", cause)
        models = (model,)


def _check_reach(index: Index) -> None:
    """Refuse a bus in service that has no path to a source, even with all switches closed."""
    if not has_source(index.buses):
        raise InputError(f"{index.name} has no source: give at least one bus the kind 'source'")
    cut_off = unreachable_buses(index)
    if cut_off:
        names = [index.buses[number].id for number in cut_off]
        cause = f"unreachable: no path of branches joins bus {listed(names)} to a source"
        raise RecordError("bus", cut_off[0], names[0], "id", cause)


def has_source(buses: Sequence[Bus]) -> bool:
    """Say whether any source is in service."""
    return any(bus.kind == "source" and bus.in_service for bus in buses)


def unreachable_buses(index: Index) -> list[int]:
    """List the rows of the buses in service that no path of branches joins to a source."""
    live = np.array([bus.in_service for bus in index.buses], dtype=bool)
    is_source = live & np.array([bus.kind == "source" for bus in index.buses], dtype=bool)
    position = index.bus
    one = np.array([position[branch.from_bus] for branch in index.branches], dtype=np.int64)
    other = np.array([position[branch.to_bus] for branch in index.branches], dtype=np.int64)
    usable = live[one] & live[other]
    group = joined_groups(len(live), one[usable], other[usable])
    return np.flatnonzero(live & ~np.isin(group, group[is_source])).tolist()
