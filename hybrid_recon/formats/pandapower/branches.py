"""A net's lines, couplers, impedances and transformers, with their switches."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hybrid_recon.formats.pandapower.elements import (
    NO_RATING_A,
    NO_RATING_KA,
    Element,
    Net,
    Options,
    elements,
)
from hybrid_recon.formats.pandapower.extras import BRANCH_COLUMN
from hybrid_recon.formats.pandapower.transformers import bus_at, three_winding, two_winding
from hybrid_recon.network.protection import with_device
from hybrid_recon.network.records import Branch, Bus

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
_USUAL_ALPHA = 0.004  # per kelvin: what `runpp` takes if the lines have no such column
_REFERENCE_CELSIUS = 20

Switches = dict[tuple[str, int], list[Element]]  # by the type and the index of their element


def read_branches(net: Net, buses: dict[str, Bus], options: Options) -> Iterator[Branch]:
    """Read all branches, and add the buses inside transformers and extended wards to `buses`."""
    switches: Switches = defaultdict(list)
    for switch in elements(net, "switch"):
        if switch.get("et") == "b":
            yield _with_switches(_coupler(switch, buses, options), [switch])
        else:
            switches[switch.get("et"), int(switch.number("element"))].append(switch)
    yield from _lines(net, buses, switches, options)
    for trafo in _in_use(net, "trafo"):
        branch = two_winding(trafo, buses, options)
        if trafo.in_service:
            yield _with_switches(branch, switches["t", trafo.index])
        else:
            yield replace(branch, closed=False)
    yield from _windings(net, buses, switches, options)
    for impedance in _in_use(net, "impedance"):
        yield _impedance(impedance, buses)
    yield from _ward_branches(net, buses)


def _in_use(net: Net, table: str) -> Iterator[Element]:
    """Yield the rows in service, and those that we have written as open branches."""
    for element in elements(net, table, all_of_them=True):
        if element.get("in_service") or element.get(BRANCH_COLUMN):
            yield element


def _lines(
    net: Net, buses: dict[str, Bus], switches: Switches, options: Options
) -> Iterator[Branch]:
    has_switches = len(net["switch"]) > 0
    # An empty cell is 0 to `runpp`, unless the whole column is missing.
    usual_alpha = 0.0 if "alpha" in net["line"] else _USUAL_ALPHA
    for line in elements(net, "line", all_of_them=True):
        heating = 1.0
        if options["consider_line_temperature"]:
            celsius = line.get("temperature_degree_celsius", _REFERENCE_CELSIUS)
            heating += line.get("alpha", usual_alpha) * (celsius - _REFERENCE_CELSIUS)
        branch = _line(line, buses, net["f_hz"], heating)
        if not has_switches:
            yield replace(branch, id=str(line.index))
        elif switches["l", line.index] and branch.closed:
            yield _with_switches(branch, switches["l", line.index])
        else:
            yield replace(branch, switchable=False, held=True)


def _windings(
    net: Net, buses: dict[str, Bus], switches: Switches, options: Options
) -> Iterator[Branch]:
    """Yield the windings of the three-winding transformers, and add their star points."""
    for trafo in elements(net, "trafo3w"):
        star, windings = three_winding(trafo, buses, options)
        buses[star.id] = star
        for winding in windings:
            ends = (winding.from_bus, winding.to_bus)
            at_winding = [switch for switch in switches["t3", trafo.index] if switch.bus() in ends]
            yield _with_switches(winding, at_winding)


def _ward_branches(net: Net, buses: dict[str, Bus]) -> Iterator[Branch]:
    """Yield the impedance of each extended ward, and add the set voltage behind it as a bus."""
    for ward in elements(net, "xward"):
        bus = buses[ward.bus()]
        if not bus.in_service:
            continue
        v_pu = ward.number("vm_pu")
        buses[ward.id] = Bus(ward.id, "generator", bus.base_kv, v_set_pu=v_pu, internal=True)
        yield Branch(
            id=ward.id,
            from_bus=bus.id,
            to_bus=ward.id,
            r_ohm=ward.number("r_ohm"),
            x_ohm=ward.number("x_ohm"),
            switchable=False,
            held=True,
        )


def _coupler(switch: Element, buses: dict[str, Bus], options: Options) -> Branch:
    from_bus = bus_at(switch, "bus", buses)
    to_bus = bus_at(switch, "element", buses)
    r_over_x = options["switch_rx_ratio"]
    z_ohm = max(switch.get("z_ohm", 0.0), 0.0)
    x_ohm = z_ohm / math.hypot(1, r_over_x) * (to_bus.base_kv / from_bus.base_kv) ** 2
    return Branch(
        id=switch.id,
        from_bus=from_bus.id,
        to_bus=to_bus.id,
        r_ohm=r_over_x * x_ohm,
        x_ohm=x_ohm,
        switchable=False,
        held=True,
        kind="coupler",
        name=switch.name,
    )


def _line(line: Element, buses: dict[str, Bus], frequency_hz: float, heating: float) -> Branch:
    """Read a line. `heating` is the factor that its temperature puts on its resistance."""
    from_bus = bus_at(line, "from_bus", buses)
    to_bus = bus_at(line, "to_bus", buses)
    count = line.get("parallel", 1)
    km = line.number("length_km")
    # `runpp` takes a line's base from its from bus, and we from its to bus.
    rebased = (to_bus.base_kv / from_bus.base_kv) ** 2
    b_us_per_km = 2 * math.pi * frequency_hz * line.number("c_nf_per_km") / 1000
    rating_ka = line.get("max_i_ka", 0.0)
    max_a = None
    if 0 < rating_ka < NO_RATING_KA:
        max_a = 1000 * rating_ka * count * line.share_allowed
    return Branch(
        id=line.id,
        from_bus=from_bus.id,
        to_bus=to_bus.id,
        r_ohm=line.number("r_ohm_per_km") * heating * km / count * rebased,
        x_ohm=line.number("x_ohm_per_km") * km / count * rebased,
        closed=bool(line.get("in_service")),
        max_a=max_a,
        max_from_a=None if rebased == 1 else max_a,
        length_km=km,
        g_us=line.get("g_us_per_km", 0.0) * km * count / rebased,
        b_us=b_us_per_km * km * count / rebased,
        name=line.name,
        **line.failure_data(),
    )


def _impedance(element: Element, buses: dict[str, Bus]) -> Branch:
    for one, other in (("rft", "rtf"), ("xft", "xtf"), ("gf", "gt"), ("bf", "bt")):
        if element.get(f"{one}_pu", 0.0) != element.get(f"{other}_pu", 0.0):
            raise element.refusal(f"differs in {one}_pu and {other}_pu")
    from_bus = bus_at(element, "from_bus", buses)
    to_bus = bus_at(element, "to_bus", buses)
    base_ohm = to_bus.base_kv**2 / element.number("sn_mva")
    shunt_at_each_end_pu = complex(element.get("gf_pu", 0.0), element.get("bf_pu", 0.0))
    if not (from_bus.in_service and to_bus.in_service):
        shunt_at_each_end_pu = 0j  # `runpp` drops it, where we would leave it live from one end.
    return Branch(
        id=element.id,
        from_bus=from_bus.id,
        to_bus=to_bus.id,
        r_ohm=element.number("rft_pu") * base_ohm,
        x_ohm=element.number("xft_pu") * base_ohm,
        closed=element.in_service,
        switchable=False,
        held=True,
        kind="line" if from_bus.base_kv == to_bus.base_kv else "transformer",
        g_us=2e6 * shunt_at_each_end_pu.real / base_ohm,
        b_us=2e6 * shunt_at_each_end_pu.imag / base_ohm,
        name=element.name,
    )


def _with_switches(branch: Branch, switches: list[Element]) -> Branch:
    """Give a branch the ids, states, ratings and breakers of the switches at its ends."""
    end_at = {branch.from_bus: "from", branch.to_bus: "to"}
    labels: dict[str, Any] = {}
    open_ends = []
    # Of several switches in series at one end, the open one, or else the first, does the work.
    for switch in sorted(switches, key=lambda switch: bool(switch.get("closed"))):
        end = end_at.get(switch.bus())
        if end is None:
            raise switch.error("bus", f"it is at neither end of {branch.id}")
        if not switch.get("closed"):
            if end in open_ends:
                raise switch.refusal(f"is a second open switch at one end of {branch.id}")
            open_ends.append(end)
        labels.setdefault(f"{end}_switch", str(switch.index))
        labels.setdefault(f"{end}_switch_name", switch.name)
        if str(switch.get("type")).upper() == "CB":
            branch = with_device(branch, end)
        if switch.get("in_ka", 0) > 0:
            branch = _rated_at(branch, end, 1000 * switch.number("in_ka"))
    open_end = open_ends[0] if len(open_ends) == 1 else "both"
    return replace(branch, closed=not open_ends, open_end=open_end, **labels)


def _rated_at(branch: Branch, end: str, rating_a: float) -> Branch:
    """Limit the current at one end of a branch to the rating of a switch there."""
    to_a = branch.max_a or NO_RATING_A
    from_a = branch.max_from_a or to_a
    if end == "from":
        return replace(branch, max_a=to_a, max_from_a=min(from_a, rating_a))
    return replace(branch, max_a=min(to_a, rating_a), max_from_a=from_a)
