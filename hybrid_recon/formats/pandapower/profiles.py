"""The time series that a SimBench net holds, and a net's loads by their indices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.pandapower.elements import Element, elements
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.formats.studies.times import usual_step_hours
from hybrid_recon.network.network import Network, index_of, origin_of
from hybrid_recon.network.profile import CONSTANT, GENERATION, LOAD, Profile, ProfileBuilder
from hybrid_recon.network.records import Bus
from hybrid_recon.network.targets import Target, add_set_voltages, powers_kva

# For an element's column of power: the name of the series that scales it, if any does.
SeriesOf = Callable[[Element, str], str | None]
_SCALED = (
    ("load", "p_mw"),
    ("load", "q_mvar"),
    ("sgen", "p_mw"),
    ("gen", "p_mw"),
    ("storage", "p_mw"),
)


def _net_of(network: Network) -> Any:
    origin = origin_of(network)
    is_intact = origin and [b.id for b in origin.buses] == [b.id for b in network.buses]
    return origin.content.net if is_intact and isinstance(origin.content, Original) else None


def _power_kva(network: Network, element: Element, column: str) -> complex:
    """It follows any factor that the network's loads, or its generation, have had since reading."""
    place = index_of(network).bus[element.bus()]
    kind = {"sgen": "generation", "gen": "generation"}.get(element.table, element.table)
    buses = network.buses[place], origin_of(network).buses[place]
    now, read = (abs(powers_kva(bus, is_balanced=True)[kind]) for bus in buses)
    amount = (
        1000 * element.number(column) * element.get("scaling", 1.0) * (now / read if read else 1)
    )
    return amount * (1j if column == "q_mvar" else 1)


@dataclass(frozen=True)
class NamedLoads:
    network: Network
    loads: dict[str, Element]
    records: dict[str, Bus]  # each load as a bus of its own

    def in_place_of_buses(self, values: Mapping[Target, Any]) -> list[tuple[int, Bus]]:
        """The loads that have columns, and what is left of the buses without them."""
        buses, parts = list(self.network.buses), []
        for name in dict.fromkeys(bus for bus, _ in values if bus is not None):
            place, own = index_of(self.network).bus[self.loads[name].bus()], self.records[name]
            p_kw, q_kvar = buses[place].p_kw - own.p_kw, buses[place].q_kvar - own.q_kvar
            buses[place] = replace(buses[place], p_kw=p_kw, q_kvar=q_kvar)
            parts.append((place, own))
        return [*enumerate(buses), *parts]

    def renamed(self, values: Mapping[Target, Any]) -> dict[Target, Any]:
        """For those parts. As in pandapower, a load's `scaling` applies to a power given for it."""
        found = {}
        for (name, quantity), own in values.items():
            is_power = name is not None and quantity in ("p_kw", "q_kvar")
            factor = self.loads[str(name)].get("scaling", 1.0) if is_power else 1.0
            is_on = name is None or self.records[name].in_service
            found[Target(name and self.records[name].id, quantity)] = own * factor * is_on
        return found


def loads_by_index(network: Network) -> NamedLoads | None:
    if (net := _net_of(network)) is None:
        return None
    loads, records = {str(own.index): own for own in elements(net, "load", all_of_them=True)}, {}
    for name, load in loads.items():
        is_on = bool(load.get("in_service", True))
        kva = sum(_power_kva(network, load, own) for own in ("p_mw", "q_mvar")) if is_on else 0j
        records[name] = Bus(load.id, "load", 1.0, kva.real, kva.imag, in_service=is_on)
    return NamedLoads(network, loads, records)


def generators_of(network: Network) -> list[tuple[Element, complex]]:
    """List a pandapower net's sgens and gens in service, each with its kVA. Others have none."""
    if (net := _net_of(network)) is None:
        return []
    generators = []
    for element in (*elements(net, "sgen"), *elements(net, "gen")):
        columns = ("p_mw", "q_mvar") if element.table == "sgen" else ("p_mw",)
        if not element.get("slack"):
            kva = sum(_power_kva(network, element, column) for column in columns)
            generators.append((element, kva))
    return generators


def _held(network: Network, table: str, option: str, what: str) -> tuple[Any, Any]:
    net = _net_of(network)
    if net is None or not len(found := net.get(table, ())):
        raise InputError(
            f"--profile {option}: {network.name} holds no {what}; give a table instead"
        )
    return net, found


def simbench_year(network: Network, warnings: list[str]) -> Profile:
    """As `simbench.get_absolute_values` applies the profiles."""
    net, tables = _held(network, "profiles", "own", "SimBench profiles and no OpenDSS load shapes")
    tables = {name: frame for name, frame in tables.items() if len(frame)}
    times = [list(map(str, frame["time"])) for frame in tables.values() if "time" in frame]
    if not times or len(times[0]) < 2 or any(own != times[0] for own in times):
        raise InputError(f"the profiles in {network.name} need one column time that all share")
    groups = {"powerplants": "gen", "renewables": "gen"}
    series = {
        f"{groups.get(name, name)} {column}": frame[column]
        for name, frame in tables.items()
        for column in frame
    }

    def series_of(element: Element, column: str) -> str | None:
        suffix = f"_{column[0]}load" * (element.table == "load")
        name = element.get("profile")
        return name and f"{element.table.replace('sgen', 'gen')} {name}{suffix}"

    # Its clock times jump with summer time, though its steps are even.
    builder = ProfileBuilder(network, times[0], [usual_step_hours(times[0])] * len(times[0]))
    _scale_elements(builder, net, series, series_of)
    add_set_voltages(builder, {})
    return builder.finish("SimBench's profiles of the loads, the generation and the storage")


def simbench_cases(network: Network, warnings: list[str]) -> Profile:
    net, cases = _held(network, "loadcases", "own-cases", "SimBench study cases")

    def series_of(element: Element, column: str) -> str | None:
        if element.table != "sgen":
            return f"{column[0]}load" if element.table == "load" else None
        kind = str(element.get("type", ""))
        return "PV_p" if "PV" in kind else "Wind_p" if "Wind" in kind or "WP" in kind else "RES_p"

    builder = ProfileBuilder(network, list(map(str, cases.index)), [1.0] * len(cases))
    _scale_elements(builder, net, cases, series_of)
    add_set_voltages(builder, {Target(None, "v_set_pu"): _column(builder, cases, "Slack_vm")})
    if any(bus.storage_kw for bus in network.buses):
        warnings.append("storage keeps its present power in SimBench's study cases")
    return builder.finish("SimBench's study cases, of an hour each, with their source voltages")


def _scale_elements(builder: ProfileBuilder, net: Any, series: Any, series_of: SeriesOf) -> None:
    network, columns = builder.network, dict[str, int]()
    rest = {
        LOAD: [complex(bus.p_kw, bus.q_kvar) for bus in network.buses],
        GENERATION: [complex(bus.gen_kw, bus.gen_kvar) for bus in network.buses],
    }
    for table, column in _SCALED:
        quantity = GENERATION if table.endswith("gen") else LOAD
        for element in elements(net, table):
            if (name := series_of(element, column)) and not element.get("slack"):
                if name not in columns:
                    columns[name] = _column(builder, series, name)
                place, kva = (
                    index_of(network).bus[element.bus()],
                    _power_kva(network, element, column),
                )
                builder.add(quantity, place, columns[name], kva)
                rest[quantity][place] -= kva
    for quantity, by_bus in rest.items():
        for place, kva in enumerate(by_bus):
            builder.add(quantity, place, CONSTANT, kva if abs(kva) > 1e-9 else 0)


def _column(builder: ProfileBuilder, series: Any, name: str) -> int:
    if name not in series:
        raise InputError(f"{builder.network.name} uses the series {name}, but does not hold it")
    values = np.asarray(series[name], dtype=float)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(f"{builder.network.name}: {name} has no value at {builder.labels[row]}")
    return builder.column(values)
