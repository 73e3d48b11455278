"""A network as a pandapower net: its own net with what has changed, or a newly built one."""

import copy
from dataclasses import replace
from pathlib import Path

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.extras import extras_of_branches, extras_of_buses
from hybrid_recon.formats.files import write_text
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower.building import Placed, build_net
from hybrid_recon.formats.pandapower.elements import Net, row_of
from hybrid_recon.formats.pandapower.extras import (
    BRANCH_COLUMN,
    KEEPABLE,
    drop_extras,
    set_cell,
    store_extras,
)
from hybrid_recon.formats.pandapower.loading import import_pandapower
from hybrid_recon.formats.pandapower.reader import Original, records_of
from hybrid_recon.formats.pandapower.updating import own_net, update
from hybrid_recon.network.network import Network, differences_of, origin_of, require_balanced
from hybrid_recon.network.records import Branch, depends_on_voltage
from hybrid_recon.network.switches import is_own_switch


def write_pandapower(network: Network, path: Path) -> None:
    """Write a network as a .json file."""
    write_text(path, import_pandapower().to_json(to_pandapower(network)))


def to_pandapower(network: Network) -> Net:
    """Make a new pandapower net that reads back as the network.

    For a network that came from pandapower, it is that net with the network's switch states, loads
    and limits, a static generator for each placed unit, and no results. If other data have changed
    since, it is built anew. What pandapower has no column for goes into columns of our own.
    """
    require_balanced(network, "pandapower")
    _refuse_constant_generation(network)
    if content := own_net(network):
        placed = _updated_net(network, content)
    else:
        require_records_suffice(network)
        placed = build_net(network)
    _add_extras(placed, network, content)
    return placed.net


def require_records_suffice(network: Network) -> None:
    """Refuse to write a network without its own net, if results depend on more than its records."""
    content = content_of(network, Original)
    if content and content.controllers:
        raise InputError(
            f"only the net itself holds {listed(content.controllers.values())}; "
            "take it out of service to write the taps and set points as they are"
        )
    if differences := differences_of(network):
        raise InputError(f"the copy would pass for exact, but {differences[0]}")


def _refuse_constant_generation(network: Network) -> None:
    for bus in network.buses:
        generates = bus.kind == "load" and (bus.gen_kw or bus.gen_kvar)
        if generates and depends_on_voltage(bus) and not bus.generation_follows_voltage:
            raise InputError(
                f"bus {bus.id} has constant generation beside a voltage-dependent load, and "
                "pandapower would vary both; put the generation on a bus of its own"
            )


def _updated_net(network: Network, content: Original) -> Placed:
    net = copy.deepcopy(content.net)
    drop_extras(net)
    update(net, network, adds_units=True)
    _set_voltage_limits(net, network)
    _clear_results(net)
    bus_rows = [row_of(bus.id, "bus") for bus in network.buses]
    branch_rows = [row_of(branch.id, "line") for branch in network.branches]
    return Placed(net, bus_rows, branch_rows)


def _set_voltage_limits(net: Net, network: Network) -> None:
    for bus, as_read in zip(network.buses, origin_of(network).buses, strict=True):
        has_new_limits = (bus.v_min_pu, bus.v_max_pu) != (as_read.v_min_pu, as_read.v_max_pu)
        if has_new_limits and bus.id.isdigit():
            net["bus"].at[int(bus.id), "min_vm_pu"] = bus.v_min_pu
            net["bus"].at[int(bus.id), "max_vm_pu"] = bus.v_max_pu


def _clear_results(net: Net) -> None:
    """Empty the results, which are those of a former state."""
    for name, table in list(net.items()):
        if name.startswith("res_") and hasattr(table, "columns"):
            net[name] = table.iloc[:0]
    net["converged"] = False
    net["OPF_converged"] = False


def _add_extras(placed: Placed, network: Network, content: Original | None) -> None:
    """Read the net back, and store in our own columns what came back changed."""
    net = placed.net
    for branch, (table, index) in zip(network.branches, placed.branch_rows, strict=True):
        if table in ("trafo", "impedance") and is_own_switch(branch) and not branch.closed:
            # Out of service, it is read only if it has a cell in our column.
            set_cell(net, table, index, BRANCH_COLUMN, "{}")
    read_buses, read_branches = records_of(net, warnings=[])

    bus_in_row = {row_of(bus.id, "bus"): bus for bus in read_buses}
    buses = [bus_in_row[row] for row in placed.bus_rows]
    for bus, extras in zip(buses, extras_of_buses(network, buses, KEEPABLE), strict=True):
        store_extras(net, bus, extras)

    if content:  # The ids stay, and the windings of one transformer share a row.
        branches = _with_power_ratings(read_branches, network, content)
    else:
        branch_in_row = {row_of(branch.id, "line"): branch for branch in read_branches}
        branches = [branch_in_row[row] for row in placed.branch_rows]
    all_extras = extras_of_branches(network, branches, KEEPABLE)
    for branch, extras in zip(branches, all_extras, strict=True):
        store_extras(net, branch, extras)


def _with_power_ratings(
    read_back: list[Branch], network: Network, content: Original
) -> list[Branch]:
    """Put the branches of the network's own net in its order, with its ratings where by power.

    Each reading turns a rating by power into a current anew, so that is no extra.
    """
    by_id = {branch.id: branch for branch in read_back}
    branches = []
    for branch in network.branches:
        if branch.id not in by_id:
            raise InputError(f"pandapower drops {branch.id} with its bus; write tables instead")
        copied = by_id[branch.id]
        if branch.id in content.rated_at_pu:
            copied = replace(copied, max_a=branch.max_a, max_from_a=branch.max_from_a)
        branches.append(copied)
    return branches
