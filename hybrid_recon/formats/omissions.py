"""What a format cannot hold of a network."""

from collections.abc import Iterator
from pathlib import Path

from hybrid_recon.formats.matpower.case import Case
from hybrid_recon.formats.matpower.writer import keeps_bus_ids
from hybrid_recon.formats.origin import has_new_limits_or_locks, original
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.formats.pandapower.writer import are_indices, own_net
from hybrid_recon.network.network import Network, index_of, origin_of
from hybrid_recon.network.records import VOLTAGE_DEPENDENCE, Bus
from hybrid_recon.network.switches import OPEN_FROM, OPEN_TO, is_own_switch, state_of

Omissions = Iterator[tuple[str, bool]]  # each with whether the network has it

_RICHER_FORMATS: tuple[tuple[str, type, str], ...] = (
    (
        "pandapower",
        Original,
        "pandapower's load names, tap changers and separate loads, only their effect",
    ),
    ("matpower", Case, "MATPOWER's generator limits, costs, areas and zones"),
)


def omissions(network: Network, kind: str, target: Path) -> Omissions:
    for name, content, extras in _RICHER_FORMATS:
        own = own_net(network) if name == "pandapower" else original(network, content)
        if kind == name and own is not None:
            yield "new limits or locks: only switches change", has_new_limits_or_locks(network)
            is_named = isinstance(own, Case) and bool(own.column_names)
            yield "which branches are switches", is_named and target.suffix.lower() == ".mat"
            return
        yield extras, isinstance(getattr(origin_of(network), "content", None), content)
    if kind == "tables":
        return
    yield "which load is storage", any(b.storage_kw or b.storage_kvar for b in network.buses)
    yield "priorities", any(bus.priority != 1 for bus in network.buses)
    yield "customers", any(bus.customers is not None for bus in network.buses)
    yield "failure rates and repair times", any(b.failures_per_year for b in network.branches)
    yield "names", any(bus.name for bus in network.buses) or any(b.name for b in network.branches)
    yield from _in_pandapower(network) if kind == "pandapower" else _in_matpower(network)


def _depends_on_voltage(bus: Bus) -> bool:
    return any(getattr(bus, share) for share in VOLTAGE_DEPENDENCE)


def _in_pandapower(network: Network) -> Omissions:
    index, branches = index_of(network), network.branches
    numbered = are_indices(list(index.bus)) and are_indices(list(index.switch))
    yield "text ids as indices: they are in the `name` columns", not numbered
    yield "a transformer's charging", any(b.kind != "line" and b.b_us > 0 for b in branches)
    fixed = (b for b in branches if not (b.switchable or b.held))
    is_locked = any(b.locked_end for b in branches) or any(
        not (b.closed and is_own_switch(b)) for b in fixed
    )
    yield "a lock on a switch", is_locked
    yield (
        "that transformers may be switched",
        any(b.switchable and b.kind != "line" for b in branches),
    )
    shared = any(_depends_on_voltage(b) and (b.gen_kw or b.gen_kvar) for b in network.buses)
    yield "constant generation beside a voltage-dependent load: runpp varies both", shared


def _in_matpower(network: Network) -> Omissions:
    branches = network.branches
    yield "text ids: buses are numbered in order", not keeps_bus_ids(network)
    in_order = list(index_of(network).switch) == [str(row + 1) for row in range(len(branches))]
    yield "branch and switch ids: a branch's id is its row number", not in_order
    yield "which branches are locked", not all(b.switchable for b in branches)
    yield "coordinates", any(bus.x is not None for bus in network.buses)
    yield (
        "voltage-dependent loads: they become constant",
        any(map(_depends_on_voltage, network.buses)),
    )
    yield "lengths", any(b.length_km is not None for b in branches)
    yield "iron losses as branch loss: they become bus shunts", any(b.g_us for b in branches)
    half_open = any(state_of(b) in (OPEN_FROM, OPEN_TO) and b.b_us for b in branches)
    yield "the charging of lines that are open at one end only", half_open
