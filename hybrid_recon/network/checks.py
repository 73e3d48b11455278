"""What makes a network's records valid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import networkx as nx

from hybrid_recon.errors import InputError, listed

if TYPE_CHECKING:
    from hybrid_recon.network.network import Branch, Bus, Network

MOST_BUSES = 200_000
MOST_BRANCHES = 400_000
LARGEST_NUMBER = 1e12

_BUS_NUMBERS = (
    *("base_kv", "p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu", "v_min_pu", "v_max_pu"),
    *("priority", "x", "y", "shunt_kw", "shunt_kvar", "angle_deg"),
)
_BRANCH_NUMBERS = (
    *("r_ohm", "x_ohm", "max_a", "length_km", "failures_per_year", "repair_hours", "g_us"),
    *("b_us", "ratio", "shift_deg", "max_from_a"),
)
_OPTIONAL = {"x", "y", "max_a", "max_from_a", "length_km", "failures_per_year", "repair_hours"}
_POSITIVE = {"base_kv", "v_set_pu", "v_max_pu", "max_a", "max_from_a", "ratio"}
_NOT_NEGATIVE = {
    "v_min_pu",
    "priority",
    "r_ohm",
    "g_us",
    "length_km",
    "failures_per_year",
    "repair_hours",
}

Faults = Iterator[tuple[str, str]]


class RecordError(InputError):
    """A fault in one field of one record, which a reader can restate with its file and row."""

    def __init__(self, table: str, index: int, name: str, column: str, cause: str) -> None:
        super().__init__(table, index, name, column, cause)
        self.table, self.index, self.name = table, index, name
        self.column, self.cause = column, cause

    def __str__(self) -> str:
        return f"{self.table} {self.name}, {self.column}: {self.cause}"


def check_size(name: str, buses: int, branches: int) -> None:
    if buses > MOST_BUSES or branches > MOST_BRANCHES:
        raise InputError(
            f"{name} is too large: the limits are {MOST_BUSES:,} buses "
            f"and {MOST_BRANCHES:,} branches"
        )


def check_network(network: Network) -> None:
    """Raise an InputError for the first fault found."""
    check_size(network.name, len(network.buses), len(network.branches))
    _check_ids("bus", network.buses)
    _check_ids("branch", network.branches)
    for index, bus in enumerate(network.buses):
        for column, cause in _bus_faults(bus):
            raise RecordError("bus", index, bus.id, column, cause)
    switch_ids: set[str] = set()
    for index, branch in enumerate(network.branches):
        for column, cause in _branch_faults(branch, network, switch_ids):
            raise RecordError("branch", index, branch.id, column, cause)
    _check_reach(network)


def _check_ids(table: str, records: Sequence[Bus | Branch]) -> None:
    seen: set[str] = set()
    for index, record in enumerate(records):
        if not isinstance(record.id, str) or not record.id.strip():
            raise RecordError(table, index, repr(record.id), "id", "an id must be text, not empty")
        if record.id in seen:
            raise RecordError(table, index, record.id, "id", f"the id {record.id!r} is repeated")
        seen.add(record.id)


def _number_faults(record: Bus | Branch, columns: Sequence[str]) -> Faults:
    for column in columns:
        value = getattr(record, column)
        if (value is None and column in _OPTIONAL) or (type(value) is float and 0 < value < 1e9):
            continue
        if isinstance(value, str) or value is None or not math.isfinite(value):
            yield column, f"{value!r} is not a finite number"
        elif value <= 0 and column in _POSITIVE:
            yield column, f"must be above zero, not {value:g}"
        elif value < 0 and column in _NOT_NEGATIVE:
            yield column, f"must not be negative, but is {value:g}"
        elif abs(value) > LARGEST_NUMBER:
            yield column, f"{value:g} is too large for a grid"


def _bus_faults(bus: Bus) -> Faults:
    if bus.kind not in ("source", "load", "generator"):
        yield "kind", f"must be source, load or generator, not {bus.kind!r}"
    yield from _number_faults(bus, _BUS_NUMBERS)
    if bus.kind != "source" and bus.v_min_pu > bus.v_max_pu:
        yield "v_min_pu", f"{bus.v_min_pu:g} is above v_max_pu, {bus.v_max_pu:g}"


def _branch_faults(branch: Branch, network: Network, switch_ids: set[str]) -> Faults:
    for column in ("from_bus", "to_bus"):
        if getattr(branch, column) not in network._bus_index:
            yield column, f"unknown bus {getattr(branch, column)!r}"
    if branch.from_bus == branch.to_bus:
        yield "to_bus", f"the branch joins bus {branch.to_bus} to itself"
    yield from _number_faults(branch, _BRANCH_NUMBERS)
    if branch.kind not in ("line", "transformer", "coupler"):
        yield "kind", f"must be line, transformer or coupler, not {branch.kind!r}"
    if branch.open_end not in ("from", "to", "both"):
        yield "open_end", f"must be from, to or both, not {branch.open_end!r}"
    if branch.locked_end not in ("from", "to", None):
        yield "locked_end", f"must be from or to, not {branch.locked_end!r}"
    if not branch.closed and not branch._state:
        yield "open_end", f"there is no switch at the {branch.open_end} end"
    ends = [name for name in (branch.from_switch, branch.to_switch) if name is not None]
    for name in ends or [branch.id]:
        if name in switch_ids:
            yield "id", f"the switch id {name!r} is repeated"
        switch_ids.add(name)


def _check_reach(network: Network) -> None:
    """Every bus in service needs a path to a source, whatever the switches' states."""
    live = {bus.id for bus in network.buses if bus.in_service}
    sources = [bus.id for bus in network.buses if bus.kind == "source" and bus.in_service]
    if not sources:
        raise InputError(f"{network.name} has no source: give at least one bus the kind 'source'")
    joined = nx.utils.UnionFind(live)
    joined.union(*sources)
    for branch in network.branches:
        if branch.from_bus in live and branch.to_bus in live:
            joined.union(branch.from_bus, branch.to_bus)
    root = joined[sources[0]]
    if cut_off := [bus.id for bus in network.buses if bus.in_service and joined[bus.id] != root]:
        cause = f"unreachable: no path of branches joins bus {listed(cut_off)} to a source"
        raise RecordError("bus", network._bus_index[cut_off[0]], cut_off[0], "id", cause)
