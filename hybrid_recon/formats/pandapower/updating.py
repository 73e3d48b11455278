"""The net that a network was read from, brought up to date with what has changed since."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.extras import is_same
from hybrid_recon.formats.origin import content_of, original
from hybrid_recon.formats.pandapower.buses import (
    OUTPUT_COLUMNS,
    controllable_generators,
    output_range,
)
from hybrid_recon.formats.pandapower.elements import Net, row_of
from hybrid_recon.formats.pandapower.extras import KEEPABLE
from hybrid_recon.formats.pandapower.loading import import_pandapower
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.formats.pandapower.taps import set_position
from hybrid_recon.network.network import Network, index_of, origin_of, unchecked_copy
from hybrid_recon.network.records import OUTPUT_BOUNDS, RANGE_FIELDS, Branch, Bus
from hybrid_recon.network.switches import is_own_switch, state_of, switches_of
from hybrid_recon.network.taps import TAPPED_FIELDS, at_position, position_of

KvaByBus = NDArray[np.complex128]  # in the order of the network's buses

_OPERATING_POINT = ("p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu", "in_service", "kind")
_MAY_CHANGE = KEEPABLE | {*_OPERATING_POINT, "closed", "open_end", "from_switch", "to_switch"}
_NEGLIGIBLE_KVA = 1e-7


def own_net(network: Network) -> Original | None:
    """Return the net that the network came from, if that can take all its changes since."""
    content = original(_with_taps_as_read(network), Original, _MAY_CHANGE)
    if content is None:
        return None
    for bus, as_read in zip(network.buses, origin_of(network).buses, strict=True):
        is_in_an_element = not bus.id.isdigit()  # such as a transformer's star point
        if is_in_an_element and _operating_point(bus) != _operating_point(as_read):
            return None
        if bus.kind not in (as_read.kind, "load"):
            return None
    for branch, read_branch in zip(network.branches, origin_of(network).branches, strict=True):
        if branch.kind != read_branch.kind or not _has_its_switches(branch, read_branch):
            return None
    return content


def _with_taps_as_read(network: Network) -> Network:
    """Undo each change of a branch that comes from nothing but a move of its tap."""
    content = content_of(network, Original)
    if content is None or len(network.branches) != len(origin_of(network).branches):
        return network
    branches = list(network.branches)
    for number, as_read in enumerate(origin_of(network).branches):
        branch = branches[number]
        if as_read.id not in content.tap_changers or branch.tap_pos == as_read.tap_pos:
            continue
        moved = at_position(as_read, position_of(branch))
        if all(is_same(getattr(branch, name), getattr(moved, name)) for name in TAPPED_FIELDS):
            before = {name: getattr(as_read, name) for name in TAPPED_FIELDS}
            branches[number] = replace(branch, **before)
    return unchecked_copy(network, branches=branches)


def _has_its_switches(branch: Branch, as_read: Branch) -> bool:
    """Say whether a branch has the switches that it was read with, or a device has taken it out."""
    is_out = not branch.closed and not branch.switchable and _is_opened_whole(branch)
    return is_out or switches_of(branch) == switches_of(as_read)


def _is_opened_whole(branch: Branch) -> bool:
    """Say whether a branch opens by going out of service, for want of a switch in the net."""
    return is_own_switch(branch) or not all(name.isdigit() for name in switches_of(branch))


def _operating_point(bus: Bus) -> list[object]:
    return [getattr(bus, name) for name in _OPERATING_POINT]


def has_changed_powers(network: Network) -> bool:
    """Say whether a load, a generator's output or a set voltage differs from the net's own."""
    as_read = origin_of(network).buses
    return list(map(_operating_point, network.buses)) != list(map(_operating_point, as_read))


def update(net: Net, network: Network, *, adds_units: bool) -> None:
    """Change `net`, a copy of the net that a network was read from, to match that network now.

    That covers switches, taps, failed buses and sources, set voltages and powers. A bus's `p_kw`
    includes its storage. With `adds_units`, and if no bus has less generation than before, what was
    added becomes new static generators. Otherwise those at each bus are scaled.
    """
    as_read = origin_of(network)
    for branch, read_branch in zip(network.branches, as_read.branches, strict=True):
        if state_of(branch) != state_of(read_branch):
            _set_state(net, branch)
        if branch.ratio != read_branch.ratio:
            set_position(net, branch)
    if not has_changed_powers(network):
        return
    for bus, read_bus in zip(network.buses, as_read.buses, strict=True):
        if bus.in_service != read_bus.in_service:
            net["bus"].at[int(bus.id), "in_service"] = bus.in_service
        if bus.kind != read_bus.kind:  # A source has failed.
            for table in ("ext_grid", "gen"):
                net[table].loc[net[table]["bus"] == int(bus.id), "in_service"] = False
    set_voltages(net, network, [bus.v_set_pu for bus in network.buses])

    storage_before = _kva(as_read.buses, "storage_kw", "storage_kvar")
    storage_after = _kva(network.buses, "storage_kw", "storage_kvar")
    scale(net, network, ["storage"], storage_before, storage_after)
    load_before = _kva(as_read.buses, "p_kw", "q_kvar") - storage_before
    load_after = _kva(network.buses, "p_kw", "q_kvar") - storage_after
    scale(net, network, ["load"], load_before, load_after)

    generation_before = _kva(as_read.buses, "gen_kw", "gen_kvar")
    generation_after = _kva(network.buses, "gen_kw", "gen_kvar")
    dispatched = _dispatch(net, network)
    generation_before[dispatched] = generation_after[dispatched]
    added = generation_after - generation_before
    if adds_units and (added.real >= 0).all():
        _add_constant_power(net, network, "sgen", added)
    else:
        scale(net, network, ["sgen", "gen"], generation_before, generation_after)


def _dispatch(net: Net, network: Network) -> list[int]:
    """Set the controllable sgens of each bus whose generation has moved within its range.

    Those of one bus each go to the same share of their own range. Return the buses' numbers.
    """
    dispatched = []
    for generator in controllable_generators(net):
        number = index_of(network).bus.get(generator.bus())
        if number is None:
            continue
        shares = _shares_of_range(network.buses[number], origin_of(network).buses[number])
        if not shares:
            continue
        for column, share in shares.items():
            least, most = output_range(generator, column)
            net["sgen"].at[generator.index, column] = (least + share * (most - least)) / 1000
        net["sgen"].at[generator.index, "scaling"] = 1.0
        dispatched.append(number)
    return dispatched


def _shares_of_range(bus: Bus, as_read: Bus) -> dict[str, float]:
    """Give, by an sgen's column, where a bus's generation now lies in its range, from 0 to 1.

    Give nothing if it has not moved, or if the range is not that of the net, or is left.
    """
    has_moved = (bus.gen_kw, bus.gen_kvar) != (as_read.gen_kw, as_read.gen_kvar)
    has_same_range = all(getattr(bus, name) == getattr(as_read, name) for name in RANGE_FIELDS)
    if not (has_moved and has_same_range):
        return {}
    shares = {}
    for field, column in OUTPUT_COLUMNS.items():
        least, most = (getattr(bus, name) for name in OUTPUT_BOUNDS[field])
        output = getattr(bus, field)
        if least is None or most is None or not least <= output <= most:
            return {}
        shares[column] = (output - least) / (most - least) if most > least else 0.0
    return shares


def _kva(buses: Sequence[Bus], active: str, reactive: str) -> KvaByBus:
    return np.array([complex(getattr(bus, active), getattr(bus, reactive)) for bus in buses])


def _set_state(net: Net, branch: Branch) -> None:
    """Open or close a branch: by its switches, or else by taking it out of service."""
    if not _is_opened_whole(branch):
        for name, bits in switches_of(branch).items():
            net["switch"].at[int(name), "closed"] = not state_of(branch) & bits
        return
    table, index = row_of(branch.id, "line")
    if table in ("trafo3w", "xward"):
        raise InputError(f"pandapower cannot open {branch.id}, which has no switch")
    net[table].at[index, "in_service"] = branch.closed
    if branch.closed and table != "impedance":  # Its switches were passed over on reading.
        switches = net["switch"]
        is_at_branch = (switches["et"] == table[0]) & (switches["element"] == index)
        switches.loc[is_at_branch, "closed"] = True


def set_voltages(net: Net, network: Network, v_set_pu: Sequence[float]) -> None:
    """Set the sources and the generators to the voltages that are given by bus."""
    for bus, v_pu in zip(network.buses, v_set_pu, strict=True):
        if bus.kind == "load" or not bus.id.isdigit():
            continue
        for table in ("ext_grid", "gen"):
            is_at_bus = (net[table]["bus"] == int(bus.id)) & net[table]["in_service"]
            net[table].loc[is_at_bus, "vm_pu"] = v_pu


def scale(
    net: Net, network: Network, tables: Sequence[str], before: KvaByBus, after: KvaByBus
) -> None:
    """Scale the elements of some tables, so that each bus's power goes from `before` to `after`.

    What they cannot give, as at a bus that has none of them, becomes a new element.
    """
    if np.array_equal(before, after):
        return
    position = {bus.id: number for number, bus in enumerate(network.buses)}
    missing = after - before
    for column, unit, part_of in (("p_mw", 1, np.real), ("q_mvar", 1j, np.imag)):
        factors = np.ones(len(before))
        np.divide(part_of(after), part_of(before), out=factors, where=part_of(before) != 0)
        for table in tables:
            frame = net[table]
            if column not in frame:
                continue
            is_scaled = frame["in_service"].astype(bool)
            if "slack" in frame:
                is_scaled &= ~frame["slack"].astype(bool)
            rows = frame[is_scaled]
            places = np.array([position[str(int(bus))] for bus in rows["bus"]], dtype=int)
            change_mw = rows[column] * (factors[places] - 1)
            frame.loc[is_scaled, column] = rows[column] * factors[places]
            np.subtract.at(missing, places, unit * 1000 * (change_mw * rows["scaling"]).to_numpy())
    _add_constant_power(net, network, tables[0], missing)


def _add_constant_power(net: Net, network: Network, table: str, added: KvaByBus) -> None:
    """Add an element at each bus whose load, storage or generation is to grow."""
    pandapower = import_pandapower()
    for place in np.flatnonzero(abs(added) > _NEGLIGIBLE_KVA):
        owner, index = row_of(network.buses[place].id, "bus")
        if owner != "bus":
            raise InputError(f"pandapower has no place for power inside {owner} {index}")
        mw = added[place].real / 1000
        mvar = added[place].imag / 1000
        if table == "sgen":
            pandapower.create_sgen(net, index, mw, mvar, name="placed")
        elif table == "storage":
            pandapower.create_storage(net, index, mw, max_e_mwh=0.0, q_mvar=mvar)
        else:  # A new load would change the mean voltage dependence of those at the bus.
            pandapower.create_ward(net, index, mw, mvar, pz_mw=0.0, qz_mvar=0.0)
