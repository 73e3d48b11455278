"""A network from a pandapower net, modelled as `runpp` models it.

Buses and switches keep their indices as ids. Branches are "line:3", "trafo:0" and "switch:7",
except in a net without switches, where each line is its own switch and keeps its index.
"""

import copy
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.formats.origin import read_from
from hybrid_recon.formats.pandapower import running
from hybrid_recon.formats.pandapower.branches import BRANCH_TABLES, read_branches
from hybrid_recon.formats.pandapower.buses import BUS_TABLES, read_buses
from hybrid_recon.formats.pandapower.elements import Net, options_of
from hybrid_recon.formats.pandapower.extras import with_extras
from hybrid_recon.formats.pandapower.loading import import_pandapower, load_net
from hybrid_recon.formats.pandapower.taps import tap_rules_in
from hybrid_recon.network.checks import check_size
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.holds import unlocked
from hybrid_recon.network.index import Ids, Index
from hybrid_recon.network.network import Network, unchecked_copy, with_tap_rules
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.taps import has_tap

_KNOWN_TABLES = (*BUS_TABLES, *BRANCH_TABLES, "controller", "protection")
_RATED_BY_POWER = (
    "user_pf_options rates transformers by power, which is taken as a current at today's "
    "voltages; without trafo_loading='power' their ratings are exact"
)


@dataclass(frozen=True, eq=False)
class Original:
    """Our own copy of the net that a network was read from, after its controllers have run."""

    net: Net
    controllers: dict[int, str]  # by index: the names of those that act on a power flow
    tap_changers: frozenset[str]  # the branches whose tap data come from pandapower's own columns
    # The branches whose ratings come from our own column, which pandapower does not see.
    rated_by_extras: frozenset[str]
    # By branch that is rated by power: the voltages at which its two ends' currents were rated.
    rated_at_pu: dict[str, tuple[float, float]]


def read_pandapower_file(path: Path, unlock: Ids) -> Network:
    """Read a net from a .json or an .xlsx file."""
    net = load_net(path)
    try:
        return _network_of(net, path.stem, unlock)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_pandapower(net: Net, unlock: Ids) -> Network:
    """Read a net, which is never changed."""
    return _network_of(copy.deepcopy(net), str(net.get("name") or "net"), unlock)


def records_of(net: Net, warnings: list[str]) -> tuple[list[Bus], list[Branch]]:
    """Read the buses and the branches as pandapower's own columns give them."""
    options = options_of(net)
    buses = read_buses(net, options, warnings)
    branches = list(read_branches(net, buses, options))
    return list(buses.values()), branches


def _network_of(net: Net, name: str, unlock: Ids) -> Network:
    warnings: list[str] = []
    try:
        check_size(name, len(net["bus"]), len(net["line"]) + len(net["trafo"]))
        require_number("f_hz", net["f_hz"] or math.nan, above=0)
        _refuse_unmodelled(net)
        buses, plain_branches = records_of(net, warnings)
        controllers = running.acting_controllers(net)
        if controllers:  # They run only now, since our messages on a faulty net are clearer.
            running.settle_controllers(net)
            buses, plain_branches = records_of(net, [])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"the net is incomplete or damaged ({error!r})") from None
    if controllers:
        names = listed(controllers.values())
        warnings.append(f"the present state has its taps and set points where {names} puts them")

    buses = [with_extras(net, bus) for bus in buses]
    branches = [with_extras(net, branch) for branch in plain_branches]
    rated_by_extras = _with_other_ratings(branches, plain_branches)
    rated_at_pu = _voltages_of_power_ratings(net, branches)
    branches = [_rated_at(branch, rated_at_pu) for branch in branches]
    branches = unlocked(Index(name, buses, branches), unlock)
    buses = _without_spare_buses(buses, branches, warnings)

    tap_changers = frozenset(branch.id for branch in plain_branches if has_tap(branch))
    content = Original(net, controllers, tap_changers, rated_by_extras, rated_at_pu)
    network = read_from(content, buses, branches, name, warnings)
    network = with_tap_rules(network, tap_rules_in(net, branches))
    if rated_at_pu:
        return unchecked_copy(network, warnings=[_RATED_BY_POWER], differences=[_RATED_BY_POWER])
    return network


def _refuse_unmodelled(net: Net) -> None:
    """Refuse other elements in service. Tables that pandapower does not know play no part."""
    for table, frame in net.items():
        if table in _KNOWN_TABLES or table.startswith(("res_", "_")):
            continue
        is_used = "in_service" in getattr(frame, "columns", ()) and frame["in_service"].any()
        if is_used and table in import_pandapower().create_empty_network():
            indices = listed(frame.index[frame["in_service"].astype(bool)])
            raise InputError(
                f"{table} {indices} is in service, and {table} elements are not modelled"
            )


def _with_other_ratings(branches: list[Branch], others: list[Branch]) -> frozenset[str]:
    """Find the ids of the branches whose ratings differ between two lists."""
    return frozenset(
        branch.id
        for branch, other in zip(branches, others, strict=True)
        if (branch.max_a, branch.max_from_a) != (other.max_a, other.max_from_a)
    )


def _voltages_of_power_ratings(net: Net, branches: list[Branch]) -> dict[str, tuple[float, float]]:
    """Find today's voltages at the ends of each transformer, if transformers are rated by power."""
    if options_of(net)["trafo_loading"] != "power":
        return {}
    solved = running.working_copy(net)
    v_pu = {}
    with suppress(InputError):  # The witness reports a power flow that cannot run.
        if running.run(solved, controls=False):
            v_pu = running.voltages_pu(solved)
    for index, star_pu in solved["res_trafo3w"]["vm_internal_pu"].items():
        v_pu[f"trafo3w:{index}"] = star_pu
    v_pu = {bus: voltage for bus, voltage in v_pu.items() if not math.isnan(voltage)}
    return {
        branch.id: (v_pu.get(branch.from_bus, 1.0), v_pu.get(branch.to_bus, 1.0))
        for branch in branches
        if branch.id.startswith("trafo")
    }


def _rated_at(branch: Branch, rated_at_pu: dict[str, tuple[float, float]]) -> Branch:
    """Turn a rating by power from the currents at 1 pu into those at the given voltages."""
    if branch.id not in rated_at_pu:
        return branch
    from_pu, to_pu = rated_at_pu[branch.id]
    max_from_a = branch.max_from_a and branch.max_from_a / from_pu
    max_a = branch.max_a and branch.max_a / to_pu
    return replace(branch, max_a=max_a, max_from_a=max_from_a)


def _without_spare_buses(
    buses: list[Bus], branches: list[Branch], warnings: list[str]
) -> list[Bus]:
    """Take empty buses that no switching can feed, such as a spare busbar, out of service."""
    live = [bus for bus in buses if bus.in_service]
    position = {bus.id: number for number, bus in enumerate(live)}
    sources = [position[bus.id] for bus in live if bus.kind == "source"]
    if not sources:
        raise InputError("the net has no source: it needs an ext_grid in service")
    from_ends = []
    to_ends = []
    for branch in branches:
        may_conduct = branch.closed or branch.switchable
        if may_conduct and branch.from_bus in position and branch.to_bus in position:
            from_ends.append(position[branch.from_bus])
            to_ends.append(position[branch.to_bus])
    group = joined_groups(len(live), from_ends, to_ends)
    is_reached = np.isin(group, group[sources])

    spare = {}
    for bus, reached in zip(live, is_reached, strict=True):
        if not (reached or bus.p_kw or bus.q_kvar or bus.gen_kw or bus.gen_kvar):
            spare[bus.id] = replace(bus, in_service=False)
    if spare:
        warnings.append(f"bus {listed(spare)} is empty and cut off, so it stays unfed")
    return [spare.get(bus.id, bus) for bus in buses]
