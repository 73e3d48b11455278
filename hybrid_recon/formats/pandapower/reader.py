"""A network from a pandapower net, modelled as `runpp` models it by default.

Buses and switches keep their indices as ids. Branches are "line:3", "trafo:0" and "switch:7",
except in a net without switches, where each line is its own switch and keeps its index.
"""

import copy
import logging
import warnings as python_warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import read_text
from hybrid_recon.formats.origin import read_from
from hybrid_recon.formats.pandapower.branches import BRANCH_TABLES, read_branches
from hybrid_recon.formats.pandapower.buses import BUS_TABLES, read_buses
from hybrid_recon.formats.pandapower.elements import options_of
from hybrid_recon.network.checks import check_size
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.holds import unlocked
from hybrid_recon.network.index import Ids, Index
from hybrid_recon.network.network import Network, origin_of
from hybrid_recon.network.records import Branch, Bus

_PLAYS_NO_PART = ("controller", "protection")  # in `runpp`, unless it is told otherwise


@dataclass(frozen=True, eq=False)
class Original:
    """Our own copy of the net that a network was read from."""

    net: Any


def import_pandapower() -> Any:
    try:
        import pandapower
    except ImportError:
        raise InputError(
            'pandapower files need the optional extra: pip install ".[pandapower]" in the project'
        ) from None
    return pandapower


def read_pandapower_file(path: Path, unlock: Ids) -> Network:
    is_json = path.suffix.lower() == ".json"
    text = read_text(path, None, []) if is_json else ""
    if is_json and "pandapowerNet" not in text[:2000] and '"bus"' not in text:
        raise InputError(f"{path} is not a pandapower net; write one with pandapower.to_json")
    pandapower = import_pandapower()
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    try:
        with python_warnings.catch_warnings(action="ignore"):
            net = (
                pandapower.from_json_string(text, convert=True)
                if is_json
                else pandapower.from_excel(str(path))
            )
    except Exception as error:  # pandapower lets the errors of json and pandas through.
        raise InputError(f"{path} is not a readable pandapower net: {error}") from None
    try:
        return _network_of(net, path.stem, unlock)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_pandapower(net: Any, unlock: Ids) -> Network:
    return _network_of(copy.deepcopy(net), str(net.get("name") or "net"), unlock)


def _network_of(net: Any, name: str, unlock: Ids) -> Network:
    warnings: list[str] = []
    try:
        check_size(name, len(net["bus"]), len(net["line"]) + len(net["trafo"]))
        _refuse_unmodelled(net)
        options = options_of(net)
        buses = read_buses(net, options, warnings)
        branches = list(read_branches(net, buses, options))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"the net is incomplete or damaged ({error!r})") from None
    branches = unlocked(Index(name, list(buses.values()), branches), unlock)
    warnings += _without_spare_buses(buses, branches)
    if len(net.get("controller", ())):
        warnings.append("controllers are not run: taps and set points stay as they are")
    return read_from(Original(net), list(buses.values()), branches, name, warnings)


class Solved(NamedTuple):
    loss_kw: float
    v_pu: dict[str, float]  # by bus; NaN without supply


def solved_by_pandapower(network: Network) -> Solved | None:
    """What `runpp` finds for the net that the network was read from, if it finds anything."""
    net = copy.copy(origin_of(network).content.net)
    for table in [table for table in net if table.startswith("res_")]:
        net[table] = net[table].copy()
    try:
        with python_warnings.catch_warnings(action="ignore"):
            # Compiling would take it seconds, and a flat start fails across phase shifts.
            import_pandapower().runpp(net, numba=False, init="dc")
    except Exception:  # It raises many kinds on a net that it cannot solve.
        return None
    loss_mw = sum(net[f"res_{table}"]["pl_mw"].sum() for table in BRANCH_TABLES)
    couplers = net["res_switch"].reindex(columns=["p_from_mw", "p_to_mw"])
    loss_mw += couplers[(net["switch"]["et"] == "b").reindex(couplers.index)].sum().sum()
    v_pu = net["res_bus"]["vm_pu"]
    return Solved(1000 * loss_mw, dict(zip(map(str, v_pu.index), v_pu, strict=True)))


def _refuse_unmodelled(net: Any) -> None:
    """Tables that pandapower itself does not know, such as the owner's own, play no part."""
    for table, frame in net.items():
        if table in (*BUS_TABLES, *BRANCH_TABLES, *_PLAYS_NO_PART) or table.startswith(
            ("res_", "_")
        ):
            continue
        is_used = "in_service" in getattr(frame, "columns", ()) and frame["in_service"].any()
        if is_used and table in import_pandapower().create_empty_network():
            indices = listed(frame.index[frame["in_service"].astype(bool)])
            raise InputError(
                f"{table} {indices} is in service, and {table} elements are not modelled"
            )


def _without_spare_buses(buses: dict[str, Bus], branches: list[Branch]) -> list[str]:
    """Take empty buses that no switching can feed, such as a spare busbar, out of service."""
    live = [bus for bus in buses.values() if bus.in_service]
    position = {bus.id: number for number, bus in enumerate(live)}
    sources = [position[bus.id] for bus in live if bus.kind == "source"]
    if not sources:
        raise InputError("the net has no source: it needs an ext_grid in service")
    usable = [
        b
        for b in branches
        if (b.closed or b.switchable) and {b.from_bus, b.to_bus} <= position.keys()
    ]
    group = joined_groups(
        len(live), [position[b.from_bus] for b in usable], [position[b.to_bus] for b in usable]
    )
    spare = [
        bus.id
        for bus, reached in zip(live, np.isin(group, group[sources]), strict=True)
        if not (reached or bus.p_kw or bus.q_kvar or bus.gen_kw or bus.gen_kvar)
    ]
    buses.update({name: replace(buses[name], in_service=False) for name in spare})
    return [f"bus {listed(spare)} is empty and cut off, so it stays unfed"] if spare else []
