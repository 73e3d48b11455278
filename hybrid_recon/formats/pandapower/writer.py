"""A network as a pandapower net: its own net with new switch states, or a newly built one."""

import copy
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import write_text
from hybrid_recon.formats.origin import added_generation, original
from hybrid_recon.formats.pandapower.elements import NO_RATING_KA
from hybrid_recon.formats.pandapower.reader import Original, import_pandapower
from hybrid_recon.network.network import Network, require_balanced
from hybrid_recon.network.records import VOLTAGE_DEPENDENCE, Branch
from hybrid_recon.network.switches import OPEN_TO, is_own_switch, is_parked, state_of, switches_of

_UNRATED_MVA = 1e4
# pandapower divides by a line's impedance, so an ideal one gets a negligible reactance.
_IDEAL_LINE_OHM = 1e-5


def write_pandapower(network: Network, path: Path) -> None:
    write_text(path, import_pandapower().to_json(to_pandapower(network)))


def to_pandapower(network: Network) -> Any:
    """A new pandapower net.

    For a network that came from pandapower, it is that net with the network's switch states,
    and a static generator for each unit. If other data have changed since, it is built anew.
    """
    require_balanced(network, "pandapower")
    if (own := own_net(network)) is None:
        return _build(network)
    net = copy.deepcopy(own.net)
    for unit in added_generation(network):
        mw, mvar = unit.p_kw / 1000, unit.q_kvar / 1000
        import_pandapower().create_sgen(net, int(unit.bus), mw, mvar, name="placed")
    for branch in network.branches:
        if is_own_switch(branch):
            _set_in_service(net, branch)
            continue
        for name, bits in switches_of(branch).items():
            net.switch.at[int(name), "closed"] = not state_of(branch) & bits
    return net


def own_net(network: Network) -> Original | None:
    """The net that the network came from, if switches and added units are all that differs."""
    own = original(network, Original, but_for_generation=True)
    if own is None or any(u.p_kw < 0 or not u.bus.isdigit() for u in added_generation(network)):
        return None
    return own


def _set_in_service(net: Any, branch: Branch) -> None:
    table, index = branch.id.split(":")[:2] if ":" in branch.id else ("line", branch.id)
    if table == "xward":
        return
    if table == "trafo3w":
        if not branch.closed:
            raise InputError(f"pandapower cannot open {branch.id}, a winding without a switch")
        return
    if table == "line" and branch.closed and not net.line.at[int(index), "in_service"]:
        net.switch.loc[(net.switch.et == "l") & (net.switch.element == int(index)), "closed"] = True
    net[table].at[int(index), "in_service"] = branch.closed


def are_indices(ids: Sequence[str]) -> bool:
    return all(re.fullmatch(r"0|[1-9]\d{0,6}", name, re.ASCII) for name in ids)


def _indices(ids: Sequence[str]) -> dict[str, int]:
    return dict(zip(ids, map(int, ids) if are_indices(ids) else range(len(ids)), strict=True))


def _build(network: Network) -> Any:
    pp = import_pandapower()
    net = pp.create_empty_network(name=network.name)
    index = _indices([bus.id for bus in network.buses])
    _add_buses(pp, net, network, index)
    kv = {bus.id: bus.base_kv for bus in network.buses}
    kinds = {branch.id: _element_type(branch, kv) for branch in network.branches}
    element = _indices([name for name, kind in kinds.items() if kind == "l"])
    lines = [branch for branch in network.branches if kinds[branch.id] == "l"]
    _add_lines(pp, net, lines, index, element)
    for branch in network.branches:
        if kinds[branch.id] == "t":
            element[branch.id] = _add_transformer(pp, net, branch, index, kv)
        elif kinds[branch.id] == "b":
            element[branch.id] = index[branch.to_bus]
    if len(lines) == len(kinds) and all(b.switchable and is_own_switch(b) for b in lines):
        net.line["in_service"] = [branch.closed for branch in lines]
    else:
        net.line["in_service"] = [not is_parked(branch) for branch in lines]
        _add_switches(pp, net, network, index, kinds, element)
    return net


def _element_type(branch: Branch, kv: dict[str, float]) -> str:
    if branch.kind == "coupler" and not (branch.r_ohm or branch.x_ohm):
        return "b"
    steps = branch.ratio != 1 or branch.shift_deg or kv[branch.from_bus] != kv[branch.to_bus]
    return "t" if steps or branch.kind == "transformer" else "l"


def _add_buses(pp: Any, net: Any, network: Network, index: dict[str, int]) -> None:
    buses = network.buses
    pp.create_buses(
        net,
        len(buses),
        [bus.base_kv for bus in buses],
        index=list(index.values()),
        name=list(index),
        in_service=[bus.in_service for bus in buses],
        min_vm_pu=[bus.v_min_pu for bus in buses],
        max_vm_pu=[bus.v_max_pu for bus in buses],
    )
    net.bus["geo"] = [
        None if None in (b.x, b.y) else json.dumps({"coordinates": [b.x, b.y], "type": "Point"})
        for b in buses
    ]
    loads = [(b, b.p_kw, b.q_kvar) for b in buses]
    generation = [(b, b.gen_kw, b.gen_kvar) for b in buses if b.kind != "generator"]
    for create, powers in ((pp.create_loads, loads), (pp.create_sgens, generation)):
        if rows := [(index[b.id], p / 1000, q / 1000) for b, p, q in powers if p or q]:
            create(net, *map(list, zip(*rows, strict=True)))
    for column in VOLTAGE_DEPENDENCE:
        net.load[column] = [getattr(bus, column) for bus, p, q in loads if p or q]
    for bus in buses:
        if bus.kind == "source":
            pp.create_ext_grid(net, index[bus.id], bus.v_set_pu, bus.angle_deg)
        elif bus.kind == "generator":
            pp.create_gen(net, index[bus.id], bus.gen_kw / 1000, bus.v_set_pu)
        if bus.shunt_kw or bus.shunt_kvar:
            pp.create_shunt(net, index[bus.id], bus.shunt_kvar / 1000, bus.shunt_kw / 1000)


def _add_lines(
    pp: Any, net: Any, lines: list[Branch], bus: dict[str, int], index: dict[str, int]
) -> None:
    if not lines:
        return
    sized = [(line, line.length_km or 1.0) for line in lines]
    pp.create_lines_from_parameters(
        net,
        from_buses=[bus[line.from_bus] for line in lines],
        to_buses=[bus[line.to_bus] for line in lines],
        length_km=[km for _, km in sized],
        r_ohm_per_km=[line.r_ohm / km for line, km in sized],
        x_ohm_per_km=[(line.x_ohm or _IDEAL_LINE_OHM) / km for line, km in sized],
        c_nf_per_km=[1000 * line.b_us / (2 * math.pi * net.f_hz * km) for line, km in sized],
        g_us_per_km=[line.g_us / km for line, km in sized],
        max_i_ka=[line.max_a / 1000 if line.max_a else NO_RATING_KA for line in lines],
        name=[line.id for line in lines],
        index=[index[line.id] for line in lines],
    )


def _add_transformer(
    pp: Any, net: Any, branch: Branch, bus: dict[str, int], kv: dict[str, float]
) -> int:
    z = complex(branch.r_ohm, branch.x_ohm or _IDEAL_LINE_OHM)
    y = complex(branch.g_us, min(branch.b_us, 0)) / 1e6
    delta_to_star, lv_kv = 1 + z * y / 4, kv[branch.to_bus]
    mva = 3**0.5 * lv_kv * branch.max_a / 1000 if branch.max_a else _UNRATED_MVA
    z_percent, no_load_mva = 100 * z / delta_to_star * mva / lv_kv**2, y * delta_to_star * lv_kv**2
    return int(
        pp.create_transformer_from_parameters(
            net,
            hv_bus=bus[branch.from_bus],
            lv_bus=bus[branch.to_bus],
            sn_mva=mva,
            vn_hv_kv=kv[branch.from_bus] * branch.ratio,
            vn_lv_kv=lv_kv,
            vkr_percent=z_percent.real,
            vk_percent=math.copysign(abs(z_percent), z_percent.imag),
            pfe_kw=1000 * no_load_mva.real,
            i0_percent=100 * abs(no_load_mva) / mva,
            shift_degree=branch.shift_deg,
            name=branch.id,
        )
    )


def _add_switches(
    pp: Any,
    net: Any,
    network: Network,
    bus: dict[str, int],
    kinds: dict[str, str],
    element: dict[str, int],
) -> None:
    rows = {}
    for branch in network.branches:
        kind = kinds[branch.id]
        needs_none = (branch.closed and kind != "b") or (is_parked(branch) and kind == "l")
        if is_own_switch(branch) and not branch.switchable and needs_none:
            continue
        for name, bits in switches_of(branch).items():
            at = branch.to_bus if bits == OPEN_TO and kind != "b" else branch.from_bus
            rows[name] = (bus[at], element[branch.id], kind, not state_of(branch) & bits)
    for (name, row), index in zip(rows.items(), _indices(list(rows)).values(), strict=True):
        pp.create_switch(net, *row, name=name, index=index)
