"""A network from a pandapower net, modelled as `runpp` models it by default.

Buses and switches keep their indices as ids. Branches are "line:3", "trafo:0" and "switch:7",
except in a net without switches, where each line is its own switch and keeps its index.
"""

import cmath
import copy
import json
import logging
import math
import warnings as python_warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import networkx as nx

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import read_text
from hybrid_recon.formats.options import unlocked
from hybrid_recon.formats.origin import read_from
from hybrid_recon.network.checks import check_size
from hybrid_recon.network.network import Branch, Bus, Network

_MODELLED = {"bus", "line", "trafo", "load", "sgen", "storage", "shunt", "gen", "ext_grid"}
_VOLTAGE_DEPENDENCE = [f"const_{law}{part}_percent" for law in "zi" for part in ("", "_p", "_q")]
NO_RATING_KA = 99999.0  # what pandapower's own cases give a line without a rating

Element = dict[str, Any]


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


def read_pandapower_file(path: Path, unlock: list[str]) -> Network:
    text = read_text(path, None, [])
    if "pandapowerNet" not in text[:2000] and '"bus"' not in text:
        raise InputError(f"{path} is not a pandapower net; write one with pandapower.to_json")
    pandapower = import_pandapower()
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    try:
        with python_warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower lets the errors of json and pandas through.
        raise InputError(f"{path} is not a readable pandapower net: {error}") from None
    try:
        return _network_of(net, path.stem, unlock)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_pandapower(net: Any, unlock: list[str]) -> Network:
    return _network_of(copy.deepcopy(net), str(net.get("name") or "net"), unlock)


def _network_of(net: Any, name: str, unlock: list[str]) -> Network:
    try:
        check_size(name, len(net["bus"]), len(net["line"]) + len(net["trafo"]))
        _refuse_unmodelled(net)
        buses = _buses(net)
        branches = list(_branches(net, {name: bus.base_kv for name, bus in buses.items()}))
    except (KeyError, TypeError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"the net is incomplete or damaged ({error!r})") from None
    branches = unlocked(branches, unlock)
    warnings = _without_spare_buses(buses, branches)
    if len(net.get("controller", ())):
        warnings.append("controllers are not run: taps and set points stay as they are")
    if any(switch.get("in_ka") for _, switch in _elements(net, "switch")):
        warnings.append("the ratings of switches (in_ka) are not checked")
    return read_from(Original(net), list(buses.values()), branches, name, warnings)


def _elements(net: Any, table: str, *, all_of_them: bool = False) -> Iterator[tuple[int, Element]]:
    """The rows in service, without their empty cells."""
    frame = net[table]
    cells = frame.astype(object).where(frame.notna(), None).to_dict("records")
    for index, row in zip(frame.index, cells, strict=True):
        if all_of_them or row.get("in_service", True):
            yield int(index), {key: value for key, value in row.items() if value is not None}


def _number(table: str, index: int, element: Element, column: str) -> float:
    if column not in element:
        raise InputError(f"{table} {index}, column {column}: the value is missing or NaN")
    return float(element[column])


def _refuse(table: str, index: int, what: str) -> InputError:
    return InputError(f"{table} {index} {what}, which is not modelled")


def _refuse_unmodelled(net: Any) -> None:
    for table, frame in net.items():
        if table in _MODELLED or table == "controller" or table.startswith(("res_", "_")):
            continue
        if "in_service" in getattr(frame, "columns", ()) and frame["in_service"].any():
            indices = listed(frame.index[frame["in_service"].astype(bool)])
            raise InputError(
                f"{table} {indices} is in service, and {table} elements are not modelled; "
                "replace it or take it out of service"
            )


def _buses(net: Any) -> dict[str, Bus]:
    values: dict[int, dict[str, Any]] = {}
    for index, bus in _elements(net, "bus", all_of_them=True):
        values[index] = defaultdict(float, id=str(index), kind="load", **_coordinates(bus))
        values[index] |= {"base_kv": _number("bus", index, bus, "vn_kv")}
        values[index] |= {"in_service": bool(bus["in_service"])}
        values[index] |= {
            "v_min_pu": bus.get("min_vm_pu", 0.9),
            "v_max_pu": bus.get("max_vm_pu", 1.1),
        }
        # pandapower fills these in for a bus that was given no limits.
        if (values[index]["v_min_pu"], values[index]["v_max_pu"]) == (0.0, 2.0):
            values[index] |= {"v_min_pu": 0.9, "v_max_pu": 1.1}
    for table in ("load", "sgen", "storage", "shunt", "gen", "ext_grid"):
        for index, element in _elements(net, table):
            if element.get("bus") not in values:
                raise InputError(f"{table} {index}, column bus: unknown bus {element.get('bus')}")
            _attach(values[element["bus"]], table, index, element)
    return {str(index): Bus(**fields) for index, fields in values.items()}


def _coordinates(bus: Element) -> dict[str, float]:
    try:
        x, y = map(float, json.loads(bus["geo"])["coordinates"][:2])
    except (KeyError, TypeError, ValueError):
        return {}
    return {"x": x, "y": y} if math.isfinite(x + y) else {}


def _attach(bus: dict[str, Any], table: str, index: int, element: Element) -> None:
    def kilo(column: str) -> float:
        return 1000 * _number(table, index, element, column) * element.get("scaling", 1.0)

    if any(element.get(column) for column in _VOLTAGE_DEPENDENCE):
        raise _refuse(table, index, "is voltage-dependent (const_z or const_i)")
    if element.get("step_dependency_table"):
        raise _refuse(table, index, "has a step_dependency_table")
    if table in ("gen", "ext_grid"):
        v_pu = _number(table, index, element, "vm_pu")
        if bus.setdefault("v_set_pu", v_pu) != v_pu:
            raise InputError(f"{table} {index} holds bus {bus['id']} at a second voltage")
        if table == "ext_grid" or element.get("slack"):
            bus["kind"], bus["angle_deg"] = "source", element.get("va_degree", 0.0)
        elif bus["kind"] != "source":
            bus["kind"], bus["gen_kw"] = "generator", bus["gen_kw"] + kilo("p_mw")
    elif table == "shunt":
        size = element.get("step", 1) * (bus["base_kv"] / element.get("vn_kv", bus["base_kv"])) ** 2
        bus["shunt_kw"] += size * kilo("p_mw")
        bus["shunt_kvar"] += size * kilo("q_mvar")
    else:
        bus["gen_kw" if table == "sgen" else "p_kw"] += kilo("p_mw")
        bus["gen_kvar" if table == "sgen" else "q_kvar"] += kilo("q_mvar")


def _branches(net: Any, kv: dict[str, float]) -> Iterator[Branch]:
    switches: dict[tuple[str, int], list[tuple[int, Element]]] = defaultdict(list)
    for index, switch in _elements(net, "switch"):
        if switch["et"] == "b":
            if switch.get("z_ohm"):
                raise _refuse("switch", index, "has an impedance (z_ohm)")
            ends = str(int(switch["bus"])), str(int(switch["element"]))
            coupler = Branch(f"switch:{index}", *ends, 0.0, 0.0, kind="coupler", switchable=False)
            yield _with_switches(coupler, [(index, switch)])
        else:
            switches[switch["et"], int(switch["element"])].append((index, switch))
    lines_switch = not len(net["switch"])
    for index, line in _elements(net, "line", all_of_them=lines_switch):
        branch = _line(index, line, net["f_hz"])
        if lines_switch:
            yield replace(branch, id=str(index), closed=bool(line["in_service"]))
        else:
            own = switches["l", index]
            yield _with_switches(replace(branch, switchable=bool(own)), own)
    as_pi = net.get("user_pf_options", {}).get("trafo_model") == "pi"
    for index, trafo in _elements(net, "trafo"):
        yield _with_switches(_transformer(index, trafo, kv, as_pi), switches["t", index])


def _with_switches(branch: Branch, switches: list[tuple[int, Element]]) -> Branch:
    ends = {branch.from_bus: "from", branch.to_bus: "to"}
    names: dict[str, Any] = {}
    opened = set()
    # Of several switches in series at one end, the open one, or else the first, does the work.
    for index, switch in sorted(switches, key=lambda item: bool(item[1]["closed"])):
        end = ends.get(str(int(switch["bus"])))
        if end is None:
            raise InputError(f"switch {index}, column bus: it is at neither end of {branch.id}")
        if not switch["closed"] and end in opened:
            raise _refuse("switch", index, f"is a second open switch at one end of {branch.id}")
        names.setdefault(f"{end}_switch", str(index))
        if not switch["closed"]:
            opened.add(end)
    open_end = next(iter(opened)) if len(opened) == 1 else "both"
    return replace(branch, closed=not opened, open_end=open_end, **names)


def _share_allowed(element: Element) -> float:
    return element.get("df", 1.0) * (element.get("max_loading_percent") or 100) / 100


def _line(index: int, line: Element, frequency_hz: float) -> Branch:
    r, x, c_nf, km = (
        _number("line", index, line, column)
        for column in ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "length_km")
    )
    count, rating_ka = line.get("parallel", 1), line.get("max_i_ka", 0.0)
    rated = 0 < rating_ka < NO_RATING_KA
    return Branch(
        *(f"line:{index}", str(int(line["from_bus"])), str(int(line["to_bus"]))),
        *(r * km / count, x * km / count),
        max_a=1000 * rating_ka * count * _share_allowed(line) if rated else None,
        length_km=km,
        g_us=line.get("g_us_per_km", 0.0) * km * count,
        b_us=2 * math.pi * frequency_hz * c_nf / 1000 * km * count,
    )


def _transformer(index: int, trafo: Element, kv: dict[str, float], as_pi: bool) -> Branch:
    mva, vk, vkr, iron_kw, i0, hv_kv, lv_kv = (
        _number("trafo", index, trafo, column)
        for column in (
            "sn_mva",
            "vk_percent",
            "vkr_percent",
            "pfe_kw",
            "i0_percent",
            "vn_hv_kv",
            "vn_lv_kv",
        )
    )
    if abs(vkr) > abs(vk):
        raise InputError(f"trafo {index}, column vkr_percent: it is above vk_percent")
    tapped_hv_kv, tapped_lv_kv, shift_deg = _tapped(index, trafo)
    count, hv, lv = trafo.get("parallel", 1), str(int(trafo["hv_bus"])), str(int(trafo["lv_bus"]))
    z = complex(vkr, math.copysign(math.sqrt(vk**2 - vkr**2), vk)) / 100 * tapped_lv_kv**2 / mva
    magnetising_mvar = math.sqrt(max((i0 / 100 * mva) ** 2 - (iron_kw / 1000) ** 2, 0))
    y = complex(iron_kw / 1000, -magnetising_mvar) / tapped_lv_kv**2
    star_to_delta = 1 if as_pi else 1 + z * y / 4  # pandapower's T model as a π section
    z, y = z * star_to_delta / count, y / star_to_delta * count
    allowed_kva = 1000 * mva * count * _share_allowed(trafo)
    return Branch(
        *(f"trafo:{index}", hv, lv, z.real, z.imag),
        max_a=allowed_kva / (3**0.5 * lv_kv),
        max_from_a=allowed_kva / (3**0.5 * hv_kv),
        switchable=False,
        kind="transformer",
        g_us=1e6 * y.real,
        b_us=1e6 * y.imag,
        ratio=tapped_hv_kv / tapped_lv_kv * kv.get(lv, 1) / kv.get(hv, 1),
        shift_deg=shift_deg,
    )


def _tapped(index: int, trafo: Element) -> tuple[float, float, float]:
    """The rated voltages and the phase shift at the present tap positions."""
    if trafo.get("tap_dependency_table") or trafo.get("tap_dependent_impedance"):
        raise _refuse("trafo", index, "has tap-dependent characteristics")
    if any(
        trafo.get(f"leakage_{part}_ratio_hv", 0.5) != 0.5 for part in ("resistance", "reactance")
    ):
        raise _refuse("trafo", index, "has an uneven leakage ratio")
    kv = {"hv": trafo["vn_hv_kv"], "lv": trafo["vn_lv_kv"]}
    shift_deg = trafo.get("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        side, kind = trafo.get(f"{tap}_side"), trafo.get(f"{tap}_changer_type")
        if side not in kv or not {f"{tap}_pos", f"{tap}_neutral"} <= trafo.keys():
            continue
        steps, sign = trafo[f"{tap}_pos"] - trafo[f"{tap}_neutral"], 1 if side == "hv" else -1
        boost = steps * trafo.get(f"{tap}_step_percent", 0.0) / 100
        degrees = trafo.get(f"{tap}_step_degree", 0.0)
        if kind == "Ideal":
            shift_deg += sign * (steps * degrees or 2 * math.degrees(math.asin(boost / 2)))
        elif kind in ("Ratio", "Symmetrical"):
            factor = 1 + cmath.rect(boost, math.radians(degrees))
            kv[side] *= abs(factor)
            shift_deg += sign * math.degrees(cmath.phase(factor))
    return kv["hv"], kv["lv"], shift_deg


def _without_spare_buses(buses: dict[str, Bus], branches: list[Branch]) -> list[str]:
    """Take empty buses that no switching can feed, such as a spare busbar, out of service."""
    live = {name for name, bus in buses.items() if bus.in_service}
    sources = [name for name in live if buses[name].kind == "source"]
    if not sources:
        raise InputError("the net has no source: it needs an ext_grid in service")
    joined = nx.utils.UnionFind(live)
    joined.union(*sources)
    for branch in branches:
        if (branch.closed or branch.switchable) and {branch.from_bus, branch.to_bus} <= live:
            joined.union(branch.from_bus, branch.to_bus)
    spare = [
        name
        for name, bus in buses.items()
        if name in live
        and joined[name] != joined[sources[0]]
        and not (bus.p_kw or bus.q_kvar or bus.gen_kw or bus.gen_kvar)
    ]
    buses.update({name: replace(buses[name], in_service=False) for name in spare})
    return [f"bus {listed(spare)} is empty and cut off, so it stays unfed"] if spare else []
