"""A net's buses, with everything that stands on them."""

import json
import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.pandapower.elements import Element, Net, Options, elements
from hybrid_recon.network.checks import LARGEST_NUMBER
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.records import OUTPUT_BOUNDS, VOLTAGE_DEPENDENCE, Bus

Fields = dict[str, Any]  # of one Bus, while it is read

# What pandapower fills in for the other buses, once one bus has a limit.
_NO_V_MIN = 0.0
_NO_V_MAX = 2.0
OUTPUT_COLUMNS = {"gen_kw": "p_mw", "gen_kvar": "q_mvar"}  # an sgen's, by the field of its bus
_POWERS = ("p_kw", "q_kvar", "gen_kw", "gen_kvar")


def read_buses(net: Net, options: Options, warnings: list[str]) -> dict[str, Bus]:
    """Read the buses by their ids, each with the sum of the elements that stand on it."""
    buses = {str(bus.index): _own_fields(bus) for bus in elements(net, "bus", all_of_them=True)}
    for table, attach in _ATTACH.items():
        for element in elements(net, table):
            if element.bus() not in buses:
                raise element.error("bus", f"unknown bus {element.bus()}")
            attach(buses[element.bus()], _within_limits(element, options))
    _add_ranges(net, buses, options)
    if options["voltage_depend_loads"]:
        _add_voltage_dependence(net, buses, warnings)
    return {name: Bus(**fields) for name, fields in buses.items()}


def _own_fields(bus: Element) -> Fields:
    """Read a row of the table of buses. Any power starts at 0."""
    fields: Fields = defaultdict(float)
    fields["id"] = str(bus.index)
    fields["kind"] = "load"
    fields["name"] = bus.name
    fields["base_kv"] = bus.number("vn_kv")
    fields["in_service"] = bool(bus.get("in_service"))
    if bus.get("min_vm_pu", _NO_V_MIN) != _NO_V_MIN:
        fields["v_min_pu"] = bus.number("min_vm_pu")
    if bus.get("max_vm_pu", _NO_V_MAX) != _NO_V_MAX:
        fields["v_max_pu"] = bus.number("max_vm_pu")
    with suppress(KeyError, TypeError, ValueError):  # Coordinates only serve the drawing.
        x, y = map(float, json.loads(bus.get("geo"))["coordinates"][:2])
        if math.isfinite(x) and math.isfinite(y):
            fields.update(x=x, y=y)
    return fields


def _within_limits(element: Element, options: Options) -> Element:
    """Move a generator's output into its limits, if the options tell `runpp` to."""
    if element.table not in ("sgen", "gen"):
        return element
    cells = dict(element.cells)
    for column, option in (("p_mw", "enforce_p_lims"), ("q_mvar", "enforce_q_lims")):
        if not options[option] or column not in cells:
            continue
        if column == "q_mvar" and element.get("reactive_capability_curve"):
            raise element.refusal("has an enforced reactive capability curve")
        cells[column] = max(cells[column], element.get(f"min_{column}", -math.inf))
        cells[column] = min(cells[column], element.get(f"max_{column}", math.inf))
    return replace(element, cells=cells)


def _add_load(bus: Fields, load: Element) -> None:
    bus["p_kw"] += load.kilo("p_mw")
    bus["q_kvar"] += load.kilo("q_mvar")


def _add_storage(bus: Fields, storage: Element) -> None:
    _add_load(bus, storage)
    bus["storage_kw"] += storage.kilo("p_mw")
    bus["storage_kvar"] += storage.kilo("q_mvar")


def _add_static_generator(bus: Fields, generator: Element) -> None:
    bus["gen_kw"] += generator.kilo("p_mw")
    bus["gen_kvar"] += generator.kilo("q_mvar")


def _add_asymmetric_load(bus: Fields, load: Element) -> None:
    for phase in "abc":  # `runpp` adds up the phases.
        bus["p_kw"] += load.kilo(f"p_{phase}_mw")
        bus["q_kvar"] += load.kilo(f"q_{phase}_mvar")


def _add_asymmetric_generator(bus: Fields, generator: Element) -> None:
    for phase in "abc":
        bus["gen_kw"] += generator.kilo(f"p_{phase}_mw")
        bus["gen_kvar"] += generator.kilo(f"q_{phase}_mvar")


def _add_motor(bus: Fields, motor: Element) -> None:
    p_kw = motor.kilo("pn_mech_mw") * motor.number("loading_percent")
    p_kw /= motor.number("efficiency_percent")
    power_factor = motor.number("cos_phi")
    if not 0 < power_factor <= 1:
        raise motor.error("cos_phi", "it must be above 0, and at most 1")
    bus["p_kw"] += p_kw
    bus["q_kvar"] += abs(p_kw) * math.tan(math.acos(power_factor))


def _add_ward(bus: Fields, ward: Element) -> None:
    bus["p_kw"] += 1000 * ward.number("ps_mw")
    bus["q_kvar"] += 1000 * ward.number("qs_mvar")
    bus["shunt_kw"] += 1000 * ward.number("pz_mw")
    bus["shunt_kvar"] += 1000 * ward.number("qz_mvar")


def _add_shunt(bus: Fields, shunt: Element) -> None:
    if shunt.get("step_dependency_table"):
        raise shunt.refusal("has a step_dependency_table")
    rated_kv = shunt.get("vn_kv", bus["base_kv"])
    size = shunt.get("step", 1) * (bus["base_kv"] / rated_kv) ** 2
    bus["shunt_kw"] += 1000 * size * shunt.number("p_mw")
    bus["shunt_kvar"] += 1000 * size * shunt.number("q_mvar")


def _add_voltage_source(bus: Fields, source: Element) -> None:
    v_pu = source.number("vm_pu")
    if bus.setdefault("v_set_pu", v_pu) != v_pu:
        raise source.error("vm_pu", f"it holds bus {bus['id']} at a second voltage")
    if source.table == "ext_grid" or source.get("slack"):
        bus["kind"] = "source"
        bus["angle_deg"] = source.get("va_degree", 0.0)
    elif bus["kind"] != "source":
        bus["kind"] = "generator"
        bus["gen_kw"] += source.kilo("p_mw")


_ATTACH = {
    "load": _add_load,
    "sgen": _add_static_generator,
    "storage": _add_storage,
    "asymmetric_load": _add_asymmetric_load,
    "asymmetric_sgen": _add_asymmetric_generator,
    "motor": _add_motor,
    "ward": _add_ward,
    "xward": _add_ward,
    "shunt": _add_shunt,
    "gen": _add_voltage_source,
    "ext_grid": _add_voltage_source,
}
BUS_TABLES = ("bus", *_ATTACH)


def controllable_generators(net: Net) -> list[Element]:
    """List the static generators whose output an optimal power flow may set."""
    return [generator for generator in elements(net, "sgen") if generator.get("controllable")]


def output_range(generator: Element, column: str) -> tuple[float, float]:
    """Give the least and the most kW or kvar of a controllable sgen, for its p_mw or its q_mvar.

    As in pandapower, no `scaling` applies to them. A missing one is the present output, unless the
    other rules that out.
    """
    least = 1000 * float(generator.get(f"min_{column}", -math.inf))
    most = 1000 * float(generator.get(f"max_{column}", math.inf))
    if least > most:
        raise generator.error(f"min_{column}", f"it is above max_{column}")
    present = min(max(generator.kilo(column), least), most)
    return (
        least if abs(least) <= LARGEST_NUMBER else present,
        most if abs(most) <= LARGEST_NUMBER else present,
    )


def _add_ranges(net: Net, buses: dict[str, Fields], options: Options) -> None:
    """Give each bus with a controllable sgen the range of its whole generation."""
    for element in controllable_generators(net):
        generator = _within_limits(element, options)
        bus = buses[generator.bus()]
        for field, column in OUTPUT_COLUMNS.items():
            bounds = zip(OUTPUT_BOUNDS[field], output_range(generator, column), strict=True)
            for name, bound in bounds:
                if name not in bus:
                    bus[name] = bus[field]
                bus[name] -= generator.kilo(column)  # That leaves the others at the bus.
                bus[name] += bound


def _add_voltage_dependence(net: Net, buses: dict[str, Fields], warnings: list[str]) -> None:
    """Give the buses their shares of constant impedance and current, as `runpp` does.

    It averages the shares of a bus's loads, and applies them to its load and generation alike.
    Coupled buses count as one, and take the shares of whichever of them it meets last.
    """
    stated_percent = defaultdict(list)
    for load in elements(net, "load"):
        stated_percent[load.bus()].append(_shares_percent(load))
    if not any(np.any(shares) for shares in stated_percent.values()):
        return
    group_of = _coupled_groups(net, list(buses))
    percent_of_group = {}
    for index in set(net["load"]["bus"]):  # in the order in which `runpp` meets them
        name = str(int(index))
        if name in stated_percent:
            percent_of_group[group_of[name]] = np.mean(stated_percent[name], axis=0)

    averaged = []
    for name, bus in buses.items():
        percent = percent_of_group.get(group_of[name])
        if percent is None or not any(bus[power] for power in _POWERS):
            continue
        varies_generation = percent.any() and (bus["gen_kw"] or bus["gen_kvar"])
        if varies_generation or not np.allclose(stated_percent.get(name, 0), percent):
            averaged.append(name)
        if percent.any():
            _set_shares(bus, percent.tolist())
    if averaged:
        warnings.append(
            f"at bus {listed(averaged)}, the loads' mean const_z and const_i shares apply to all "
            "loads and generation, as they do in runpp"
        )


def _shares_percent(load: Element) -> list[float]:
    """Read a load's `VOLTAGE_DEPENDENCE`. Before pandapower 3.2, one share held for P and Q."""
    shares = []
    for column in VOLTAGE_DEPENDENCE:
        old_column = column.replace("_p_", "_").replace("_q_", "_")
        shares.append(load.get(column, load.get(old_column, 0)))
    return shares


def _coupled_groups(net: Net, names: list[str]) -> dict[str, int]:
    """Number the groups of buses that closed switches without impedance join."""
    position = {name: number for number, name in enumerate(names)}
    one_end = []
    other_end = []
    for switch in elements(net, "switch"):
        if switch.get("et") == "b" and switch.get("closed") and not switch.get("z_ohm"):
            one_end.append(position[switch.bus()])
            other_end.append(position[switch.bus("element")])
    groups = joined_groups(len(names), one_end, other_end)
    return dict(zip(names, groups.tolist(), strict=True))


def _set_shares(bus: Fields, percent: list[float]) -> None:
    if bus["kind"] == "generator":
        raise InputError(
            f"bus {bus['id']} has a gen and a voltage-dependent load, which is not modelled"
        )
    bus.update(zip(VOLTAGE_DEPENDENCE, percent, strict=True))
    bus["generation_follows_voltage"] = True
