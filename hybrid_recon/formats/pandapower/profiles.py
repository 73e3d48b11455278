"""A net's own loads and generators by their indices, and the time series of a SimBench net."""

from bisect import bisect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.dates import usual_step_hours
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower.elements import Element, Net, elements
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.network.network import Network, bus_kva, index_of, origin_of
from hybrid_recon.network.profile import (
    CONSTANT,
    GENERATION,
    LOAD,
    STORAGE,
    Profile,
    ProfileBuilder,
)
from hybrid_recon.network.records import Bus
from hybrid_recon.network.targets import Target, add_set_voltages, powers_kva

# For an element's column of power: the name of the series that scales it, if any does.
SeriesOf = Callable[[Element, str], str | None]

# The tables and the columns that SimBench's series scale.
_SCALED = (
    ("load", "p_mw"),
    ("load", "q_mvar"),
    ("sgen", "p_mw"),
    ("gen", "p_mw"),
    ("storage", "p_mw"),
)
_GENERATORS = ("sgen", "gen")
_LEVELS_KV = (1, 60, 145)  # These part low, medium, high and extra-high voltage.
_NEGLIGIBLE_KVA = 1e-9


def _net_of(network: Network) -> Net | None:
    """Return the net that the network was read from, if it still has the same buses."""
    content = content_of(network, Original)
    if content is None:
        return None
    has_same_buses = [bus.id for bus in origin_of(network).buses] == list(index_of(network).bus)
    return content.net if has_same_buses else None


def _power_kva(network: Network, element: Element, column: str) -> complex:
    """Give an element's P, or j times its Q, with any factor that its bus has had since reading."""
    place = index_of(network).bus[element.bus()]
    kind = "generation" if element.table in _GENERATORS else element.table
    now_kva = abs(powers_kva(network.buses[place], is_balanced=True)[kind])
    read_kva = abs(powers_kva(origin_of(network).buses[place], is_balanced=True)[kind])
    amount = element.kilo(column) * (now_kva / read_kva if read_kva else 1)
    return 1j * amount if column == "q_mvar" else complex(amount)


@dataclass(frozen=True)
class NamedLoads:
    """A net's loads by their indices, for a profile whose columns name those and not buses."""

    network: Network
    loads: dict[str, Element]
    records: dict[str, Bus]  # each load as a bus of its own

    def in_place_of_buses(self, values: Mapping[Target, Any]) -> list[tuple[int, Bus]]:
        """Split the loads that have columns off their buses. Each part has its bus's place."""
        buses = list(self.network.buses)
        split_off = []
        for name in dict.fromkeys(target.bus for target in values if target.bus is not None):
            place = index_of(self.network).bus[self.loads[name].bus()]
            bus = buses[place]
            load = self.records[name]
            buses[place] = replace(bus, p_kw=bus.p_kw - load.p_kw, q_kvar=bus.q_kvar - load.q_kvar)
            split_off.append((place, load))
        return [*enumerate(buses), *split_off]

    def renamed(self, values: Mapping[Target, Any]) -> dict[Target, Any]:
        """Address the columns to the parts that `in_place_of_buses` splits off.

        As in pandapower, a load's `scaling` applies to a power that is given for it.
        """
        columns = {}
        for target, column in values.items():
            if target.bus is None:
                columns[target] = column
                continue
            load = self.loads[target.bus]
            factor = load.get("scaling", 1.0) if target.quantity in ("p_kw", "q_kvar") else 1.0
            columns[Target(load.id, target.quantity)] = column * (factor if load.in_service else 0)
        return columns


def loads_by_index(network: Network) -> NamedLoads | None:
    """List the loads of a pandapower net. Other networks have none."""
    net = _net_of(network)
    if net is None:
        return None
    loads = {str(load.index): load for load in elements(net, "load", all_of_them=True)}
    records = {}
    for name, load in loads.items():
        kva = 0j
        if load.in_service:
            kva = _power_kva(network, load, "p_mw") + _power_kva(network, load, "q_mvar")
        records[name] = Bus(load.id, "load", 1.0, kva.real, kva.imag, in_service=load.in_service)
    return NamedLoads(network, loads, records)


def generators_of(network: Network) -> list[tuple[Element, complex]]:
    """List a pandapower net's sgens and gens in service, each with its kVA. Others have none."""
    net = _net_of(network)
    if net is None:
        return []
    generators = []
    for sgen in elements(net, "sgen"):
        kva = _power_kva(network, sgen, "p_mw") + _power_kva(network, sgen, "q_mvar")
        generators.append((sgen, kva))
    for gen in elements(net, "gen"):
        if not gen.get("slack"):
            generators.append((gen, _power_kva(network, gen, "p_mw")))
    return generators


def _net_with(network: Network, table: str, option: str, what: str) -> Net:
    """Return the network's net, which must hold the table that `--profile` asks for."""
    net = _net_of(network)
    if net is None or not len(net.get(table, ())):
        raise InputError(
            f"--profile {option}: {network.name} holds no {what}; give a table instead"
        )
    return net


def simbench_year(network: Network, warnings: list[str]) -> Profile:
    """Read a SimBench net's profiles, as `simbench.get_absolute_values` applies them."""
    net = _net_with(network, "profiles", "own", "SimBench profiles and no OpenDSS load shapes")
    tables = {name: frame for name, frame in net["profiles"].items() if len(frame)}
    times = _shared_times(tables, network.name)
    series = {}
    for name, frame in tables.items():
        group = "gen" if name in ("powerplants", "renewables") else name
        for column in frame:
            series[f"{group} {column}"] = frame[column]

    # Its clock times jump with summer time, though its steps are even.
    builder = ProfileBuilder(network, times, [usual_step_hours(times)] * len(times))
    _scale_elements(builder, net, series, _series_in_year)
    add_set_voltages(builder, {})
    return builder.finish("SimBench's profiles of the loads, the generation and the storage")


def _shared_times(tables: dict[str, Any], name: str) -> list[str]:
    columns = [list(map(str, frame["time"])) for frame in tables.values() if "time" in frame]
    if not columns or len(columns[0]) < 2 or any(times != columns[0] for times in columns):
        raise InputError(f"the profiles in {name} need one column time that all share")
    return columns[0]


def _series_in_year(element: Element, column: str) -> str | None:
    name = element.get("profile")
    if not name:
        return None
    if element.table == "load":
        return f"load {name}_pload" if column == "p_mw" else f"load {name}_qload"
    return f"gen {name}" if element.table in _GENERATORS else f"storage {name}"


def simbench_cases(network: Network, warnings: list[str]) -> Profile:
    """Read a SimBench net's study cases, as `simbench.get_absolute_values` applies them."""
    net = _net_with(network, "loadcases", "own-cases", "SimBench study cases")
    cases = net["loadcases"]
    builder = ProfileBuilder(network, list(map(str, cases.index)), [1.0] * len(cases))
    _scale_elements(builder, net, cases, _series_in_cases)
    warnings += _storage_warning(network)
    if cases_set_the_source(network):
        add_set_voltages(builder, {Target(None, "v_set_pu"): _column(builder, cases, "Slack_vm")})
        return builder.finish("SimBench's study cases, of an hour each, with their source voltages")
    add_set_voltages(builder, {})
    warnings.append(
        "SimBench keeps only the study cases of a net's lowest voltage level. Their Slack_vm is "
        "not meant for the source, which keeps its own voltage. Their factors put every load at "
        "its peak at once, with the taps held, which may break limits that --profile own keeps"
    )
    return builder.finish("SimBench's study cases, of an hour each")


def _series_in_cases(element: Element, column: str) -> str | None:
    if element.table == "load":
        return "pload" if column == "p_mw" else "qload"
    if element.table != "sgen":
        return None
    technology = str(element.get("type", ""))
    if "PV" in technology:
        return "PV_p"
    return "Wind_p" if "Wind" in technology or "WP" in technology else "RES_p"


def cases_set_the_source(network: Network) -> bool:
    """Say whether the source voltages of SimBench's study cases are meant for this network's.

    SimBench keeps only the cases of a net's lowest voltage level. Their voltage is that of the
    level just above, so it is not the source's if a further level lies between the two.
    """
    levels = {bisect(_LEVELS_KV, bus.base_kv) for bus in network.buses}
    return len(levels) <= 2


def _storage_warning(network: Network) -> list[str]:
    """Say how much power the storage has, which no study case changes."""
    buses = [bus for bus in network.buses if bus.in_service]
    if not any(bus.storage_kw for bus in buses):
        return []
    storage_kw = sum(bus.storage_kw for bus in buses)
    load_kw = sum(bus.p_kw for bus in buses) - storage_kw
    action = "draws" if storage_kw > 0 else "gives"
    return [
        f"as in SimBench, storage {action} {abs(storage_kw):,.0f} kW in every study case, against "
        f"the network's load of {load_kw:,.0f} kW; --idle-storage sets it to 0"
    ]


def _scale_elements(builder: ProfileBuilder, net: Net, series: Any, series_of: SeriesOf) -> None:
    """Let each element follow its series. The rest of a bus's power stays constant."""
    network = builder.network
    load_kva, generation_kva = bus_kva(network).T
    storage_kva = np.array([complex(bus.storage_kw, bus.storage_kvar) for bus in network.buses])
    constant_kva = {LOAD: load_kva, GENERATION: generation_kva, STORAGE: storage_kva}
    columns: dict[str, int] = {}
    for table, power in _SCALED:
        quantities = [GENERATION if table in _GENERATORS else LOAD]
        if table == "storage":
            quantities.append(STORAGE)
        for element in elements(net, table):
            name = series_of(element, power)
            if name is None or element.get("slack"):
                continue
            if name not in columns:
                columns[name] = _column(builder, series, name)
            place = index_of(network).bus[element.bus()]
            kva = _power_kva(network, element, power)
            for quantity in quantities:
                builder.add(quantity, place, columns[name], kva)
                constant_kva[quantity][place] -= kva
    for quantity, by_bus in constant_kva.items():
        for place in np.flatnonzero(abs(by_bus) > _NEGLIGIBLE_KVA).tolist():
            builder.add(quantity, place, CONSTANT, by_bus[place])


def _column(builder: ProfileBuilder, series: Any, name: str) -> int:
    """Add one of the series to the profile, and return the number of its column."""
    if name not in series:
        raise InputError(f"{builder.network.name} uses the series {name}, but does not hold it")
    values = np.asarray(series[name], dtype=float)
    is_missing = ~np.isfinite(values)
    if is_missing.any():
        label = builder.labels[is_missing.argmax()]
        raise InputError(f"{builder.network.name}: {name} has no value at {label}")
    return builder.column(values)
