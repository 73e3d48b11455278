"""A net's buses, with everything that stands on them."""

import json
import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.pandapower.elements import Element, elements
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.records import Bus

# What pandapower fills in for the other buses, once one bus has a limit.
_NO_V_MIN, _NO_V_MAX = 0.0, 2.0
_SHARES = [(law, part) for law in "zi" for part in "pq"]
Fields = dict[str, Any]  # of one Bus


def read_buses(net: Any, options: dict[str, Any], warnings: list[str]) -> dict[str, Bus]:
    values = {str(bus.index): _own_fields(bus) for bus in elements(net, "bus", all_of_them=True)}
    for table, attach in _ATTACH.items():
        for element in elements(net, table):
            if element.bus() not in values:
                raise element.error("bus", f"unknown bus {element.bus()}")
            attach(values[element.bus()], _within_limits(element, options))
    if options["voltage_depend_loads"]:
        _add_voltage_dependence(net, values, warnings)
    return {name: Bus(**fields) for name, fields in values.items()}


def _own_fields(bus: Element) -> Fields:
    fields: Fields = defaultdict(float, id=str(bus.index), kind="load", name=bus.name)
    fields |= {"base_kv": bus.number("vn_kv"), "in_service": bool(bus.get("in_service"))}
    if bus.get("min_vm_pu", _NO_V_MIN) != _NO_V_MIN:
        fields["v_min_pu"] = bus.number("min_vm_pu")
    if bus.get("max_vm_pu", _NO_V_MAX) != _NO_V_MAX:
        fields["v_max_pu"] = bus.number("max_vm_pu")
    with suppress(KeyError, TypeError, ValueError):
        x, y = map(float, json.loads(bus.get("geo"))["coordinates"][:2])
        fields |= {"x": x, "y": y} if math.isfinite(x + y) else {}
    return fields


def _within_limits(element: Element, options: dict[str, Any]) -> Element:
    """If told to, `runpp` moves a generator's output into its limits."""
    cells = dict(element.cells)
    for column in ("p_mw", "q_mvar") if element.table in ("sgen", "gen") else ():
        if not options[f"enforce_{column[0]}_lims"] or column not in cells:
            continue
        if column == "q_mvar" and element.get("reactive_capability_curve"):
            raise element.refusal("has an enforced reactive capability curve")
        cells[column] = max(cells[column], element.get(f"min_{column}", -math.inf))
        cells[column] = min(cells[column], element.get(f"max_{column}", math.inf))
    return replace(element, cells=cells)


def _kilo(element: Element, column: str) -> float:
    return 1000 * element.number(column) * element.get("scaling", 1.0)


def _load(bus: Fields, load: Element) -> None:
    bus["p_kw"] += _kilo(load, "p_mw")
    bus["q_kvar"] += _kilo(load, "q_mvar")


def _storage(bus: Fields, storage: Element) -> None:
    _load(bus, storage)
    bus["storage_kw"] += _kilo(storage, "p_mw")
    bus["storage_kvar"] += _kilo(storage, "q_mvar")


def _by_phase(bus: Fields, element: Element) -> None:
    """`runpp` adds up the phases."""
    names = ("p_kw", "q_kvar") if element.table == "asymmetric_load" else ("gen_kw", "gen_kvar")
    for phase in "abc":
        bus[names[0]] += _kilo(element, f"p_{phase}_mw")
        bus[names[1]] += _kilo(element, f"q_{phase}_mvar")


def _static_generator(bus: Fields, generator: Element) -> None:
    bus["gen_kw"] += _kilo(generator, "p_mw")
    bus["gen_kvar"] += _kilo(generator, "q_mvar")


def _motor(bus: Fields, motor: Element) -> None:
    p_kw = _kilo(motor, "pn_mech_mw") * motor.number("loading_percent")
    p_kw /= motor.number("efficiency_percent")
    if not 0 < motor.number("cos_phi") <= 1:
        raise motor.error("cos_phi", "it must be above 0, and at most 1")
    bus["p_kw"] += p_kw
    bus["q_kvar"] += abs(p_kw) * math.tan(math.acos(motor.number("cos_phi")))


def _ward(bus: Fields, ward: Element) -> None:
    columns = {"p_kw": "ps_mw", "q_kvar": "qs_mvar", "shunt_kw": "pz_mw", "shunt_kvar": "qz_mvar"}
    for ours, theirs in columns.items():
        bus[ours] += 1000 * ward.number(theirs)


def _shunt(bus: Fields, shunt: Element) -> None:
    if shunt.get("step_dependency_table"):
        raise shunt.refusal("has a step_dependency_table")
    size = shunt.get("step", 1) * (bus["base_kv"] / shunt.get("vn_kv", bus["base_kv"])) ** 2
    bus["shunt_kw"] += 1000 * size * shunt.number("p_mw")
    bus["shunt_kvar"] += 1000 * size * shunt.number("q_mvar")


def _voltage_source(bus: Fields, source: Element) -> None:
    v_pu = source.number("vm_pu")
    if bus.setdefault("v_set_pu", v_pu) != v_pu:
        raise source.error("vm_pu", f"it holds bus {bus['id']} at a second voltage")
    if source.table == "ext_grid" or source.get("slack"):
        bus["kind"], bus["angle_deg"] = "source", source.get("va_degree", 0.0)
    elif bus["kind"] != "source":
        bus["kind"] = "generator"
        bus["gen_kw"] += _kilo(source, "p_mw")


_ATTACH = {
    "load": _load,
    "sgen": _static_generator,
    "storage": _storage,
    "asymmetric_load": _by_phase,
    "asymmetric_sgen": _by_phase,
    "motor": _motor,
    "ward": _ward,
    "xward": _ward,
    "shunt": _shunt,
    "gen": _voltage_source,
    "ext_grid": _voltage_source,
}
BUS_TABLES = ("bus", *_ATTACH)


def _add_voltage_dependence(net: Any, buses: dict[str, Fields], warnings: list[str]) -> None:
    """`runpp` averages the shares of a bus's loads, and applies them to all its constant power.

    Coupled buses count as one, and take the shares of whichever of them it meets last.
    """
    stated = defaultdict(list)
    for load in elements(net, "load"):
        own = [
            load.get(f"const_{z}_{p}_percent", load.get(f"const_{z}_percent", 0))
            for z, p in _SHARES
        ]
        stated[load.bus()].append(own)
    if not any(np.any(shares) for shares in stated.values()):
        return
    group = _coupled_groups(net, list(buses))
    met = [name for bus in set(net["load"]["bus"]) if (name := str(int(bus))) in stated]
    of_group = {group[name]: np.mean(stated[name], axis=0) for name in met}
    blurred = []
    for name, bus in buses.items():
        if (shares := of_group.get(group[name])) is None or not (
            bus["p_kw"] or bus["q_kvar"] or bus["gen_kw"] or bus["gen_kvar"]
        ):
            continue
        generates = shares.any() and (bus["gen_kw"] or bus["gen_kvar"])
        if generates or not np.allclose(stated.get(name, 0), shares):
            blurred.append(name)
        if shares.any():
            _apply_shares(bus, dict(zip(_SHARES, shares.tolist(), strict=True)))
    if blurred:
        warnings.append(
            f"at bus {listed(blurred)}, the loads' mean const_z and const_i shares apply to all "
            "loads and generation, as they do in runpp"
        )


def _coupled_groups(net: Any, names: list[str]) -> dict[str, int]:
    position = {name: number for number, name in enumerate(names)}
    ideal = [s for s in elements(net, "switch") if s.get("et") == "b" and not s.get("z_ohm")]
    ends = [[position[s.bus(end)] for s in ideal if s.get("closed")] for end in ("bus", "element")]
    return dict(zip(names, joined_groups(len(names), *ends).tolist(), strict=True))


def _apply_shares(bus: Fields, shares: dict[tuple[str, str], float]) -> None:
    """Restate shares of the net power as shares of the load."""
    if bus["kind"] == "generator":
        raise InputError(
            f"bus {bus['id']} has a gen and a voltage-dependent load, which is not modelled"
        )
    for part, load, generation in (("p", "p_kw", "gen_kw"), ("q", "q_kvar", "gen_kvar")):
        if not bus[load] and (shares["z", part] or shares["i", part]):
            bus[load], bus[generation] = 0.0 - bus[generation], 0.0
        net_per_load = 1 - bus[generation] / bus[load] if bus[load] else 1.0
        for law in "zi":
            bus[f"const_{law}_{part}_percent"] = shares[law, part] * net_per_load
