"""A net's lines, couplers, impedances and transformers, with their switches."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hybrid_recon.formats.pandapower.elements import NO_RATING_KA, Element, elements
from hybrid_recon.formats.pandapower.transformers import three_winding, two_winding
from hybrid_recon.network.records import Branch, Bus

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_UNRATED_A = 1000 * NO_RATING_KA


def read_branches(net: Any, buses: dict[str, Bus], options: dict[str, Any]) -> Iterator[Branch]:
    """The buses inside three-winding transformers and extended wards are added to `buses`."""
    switches: dict[tuple[str, int], list[Element]] = defaultdict(list)
    for switch in elements(net, "switch"):
        if switch.get("et") == "b":
            yield _with_switches(_coupler(switch, buses, options), [switch])
        else:
            switches[switch.get("et"), int(switch.number("element"))].append(switch)
    for line in elements(net, "line", all_of_them=True):
        branch, own = _line(line, buses, net["f_hz"], options), switches["l", line.index]
        if not len(net["switch"]):
            yield replace(branch, id=str(line.index))
        elif own and branch.closed:
            yield _with_switches(branch, own)
        else:
            yield replace(branch, switchable=False, held=True)
    for trafo in elements(net, "trafo"):
        yield _with_switches(two_winding(trafo, buses, options), switches["t", trafo.index])
    for trafo in elements(net, "trafo3w"):
        buses[trafo.id], windings = three_winding(trafo, buses, options)
        for winding in windings:
            ends = winding.from_bus, winding.to_bus
            yield _with_switches(
                winding, [s for s in switches["t3", trafo.index] if s.bus() in ends]
            )
    for impedance in elements(net, "impedance"):
        yield _impedance(impedance, buses)
    for ward in elements(net, "xward"):  # Beside its load, it has a voltage behind an impedance.
        at, v_pu = buses[ward.bus()], ward.number("vm_pu")
        if at.in_service:
            buses[ward.id] = Bus(ward.id, "generator", at.base_kv, v_set_pu=v_pu, internal=True)
            ohms = ward.number("r_ohm"), ward.number("x_ohm")
            yield Branch(ward.id, at.id, ward.id, *ohms, switchable=False, held=True)


def _base_kv(element: Element, column: str, buses: dict[str, Bus]) -> float:
    if element.bus(column) not in buses:
        raise element.error(column, f"unknown bus {element.bus(column)}")
    return buses[element.bus(column)].base_kv


def _coupler(switch: Element, buses: dict[str, Bus], options: dict[str, Any]) -> Branch:
    r_over_x = options["switch_rx_ratio"]
    to_far_side = (_base_kv(switch, "element", buses) / _base_kv(switch, "bus", buses)) ** 2
    x_ohm = max(switch.get("z_ohm", 0.0), 0.0) / math.hypot(1, r_over_x) * to_far_side
    return Branch(
        id=switch.id,
        from_bus=switch.bus(),
        to_bus=switch.bus("element"),
        r_ohm=r_over_x * x_ohm,
        x_ohm=x_ohm,
        switchable=False,
        held=True,
        kind="coupler",
        name=switch.name,
    )


def _line(
    line: Element, buses: dict[str, Bus], frequency_hz: float, options: dict[str, Any]
) -> Branch:
    count, km, rating_ka = (
        line.get("parallel", 1),
        line.number("length_km"),
        line.get("max_i_ka", 0.0),
    )
    # `runpp` takes a line's base from its from bus, and we from its to bus.
    rebased = (_base_kv(line, "to_bus", buses) / _base_kv(line, "from_bus", buses)) ** 2
    r_ohm_per_km = line.number("r_ohm_per_km")
    if options["consider_line_temperature"]:
        r_ohm_per_km *= 1 + line.get("alpha", 0.004) * (
            line.get("temperature_degree_celsius", 20) - 20
        )
    max_a = 1000 * rating_ka * count * line.share_allowed if 0 < rating_ka < NO_RATING_KA else None
    return Branch(
        id=line.id,
        from_bus=line.bus("from_bus"),
        to_bus=line.bus("to_bus"),
        r_ohm=r_ohm_per_km * km / count * rebased,
        x_ohm=line.number("x_ohm_per_km") * km / count * rebased,
        closed=bool(line.get("in_service")),
        max_a=max_a,
        max_from_a=None if rebased == 1 else max_a,
        length_km=km,
        g_us=line.get("g_us_per_km", 0.0) * km * count / rebased,
        b_us=2 * math.pi * frequency_hz * line.number("c_nf_per_km") / 1000 * km * count / rebased,
        name=line.name,
    )


def _impedance(element: Element, buses: dict[str, Bus]) -> Branch:
    for one, other in (("rft", "rtf"), ("xft", "xtf"), ("gf", "gt"), ("bf", "bt")):
        if element.get(f"{one}_pu", 0.0) != element.get(f"{other}_pu", 0.0):
            raise element.refusal(f"differs in {one}_pu and {other}_pu")
    to_kv = _base_kv(element, "to_bus", buses)
    base_ohm = to_kv**2 / element.number("sn_mva")
    is_live = all(
        buses[element.bus(end)].in_service
        for end in ("from_bus", "to_bus")
        if element.bus(end) in buses
    )
    return Branch(
        id=element.id,
        from_bus=element.bus("from_bus"),
        to_bus=element.bus("to_bus"),
        r_ohm=element.number("rft_pu") * base_ohm,
        x_ohm=element.number("xft_pu") * base_ohm,
        switchable=False,
        held=True,
        kind="line" if _base_kv(element, "from_bus", buses) == to_kv else "transformer",
        g_us=2e6 * element.get("gf_pu", 0.0) / base_ohm * is_live,
        b_us=2e6 * element.get("bf_pu", 0.0) / base_ohm * is_live,
        name=element.name,
    )


def _with_switches(branch: Branch, switches: list[Element]) -> Branch:
    ends = {branch.from_bus: "from", branch.to_bus: "to"}
    fields: dict[str, Any] = {}
    opened = set()
    # Of several switches in series at one end, the open one, or else the first, does the work.
    for switch in sorted(switches, key=lambda switch: bool(switch.get("closed"))):
        if (end := ends.get(switch.bus())) is None:
            raise switch.error("bus", f"it is at neither end of {branch.id}")
        if not switch.get("closed") and end in opened:
            raise switch.refusal(f"is a second open switch at one end of {branch.id}")
        fields.setdefault(f"{end}_switch", str(switch.index))
        fields.setdefault(f"{end}_switch_name", switch.name)
        if not switch.get("closed"):
            opened.add(end)
        if switch.get("in_ka", 0) > 0:
            branch = _rated_at(branch, end, 1000 * switch.number("in_ka"))
    open_end = next(iter(opened)) if len(opened) == 1 else "both"
    return replace(branch, closed=not opened, open_end=open_end, **fields)


def _rated_at(branch: Branch, end: str, rating_a: float) -> Branch:
    """A switch's own rating limits the current at its end."""
    to_a = branch.max_a or _UNRATED_A
    from_a = branch.max_from_a or to_a
    if end == "from":
        return replace(branch, max_a=to_a, max_from_a=min(from_a, rating_a))
    return replace(branch, max_a=min(to_a, rating_a), max_from_a=from_a)
