"""Generators and capacitors that are added to a network, and the choice that a user has of them.

A *unit* is added to a bus's generation. A *setpoint* replaces that generation, and a *dispatch*
chooses one for each bus that states a range.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, index_of, require_balanced, unchecked_copy
from hybrid_recon.network.records import OUTPUT_BOUNDS, Bus, capacitor_kvar, has_range

FREE = "free"
MOST_UNITS = 25
MOST_DISPATCHED = 50
_LARGEST_POWER = 1e9  # kW or kvar, in any option
NO_CHOICE = (
    "say how many units may be placed, with --generators N or --capacitors N, or give --dispatch"
)
_ROUNDING = 1 + 1e-9
# Papers print whole kW and kvar, so a fixed power factor can be checked no closer than this.
_PRINTED_KVAR = 0.5
_RANGE_ROUNDING = 1e-6  # kW or kvar


@dataclass(frozen=True)
class Unit:
    """A generator or a capacitor: a fixed injection at a bus."""

    bus: str
    p_kw: float
    q_kvar: float = 0.0

    @property
    def size(self) -> str:
        """Its power in words, without a part that is 0."""
        active = f"{self.p_kw:.1f} kW"
        reactive = f"{self.q_kvar:.1f} kvar"
        if not self.q_kvar:
            return active
        return f"{active} and {reactive}" if self.p_kw else reactive

    def __str__(self) -> str:
        return f"{self.size} at bus {self.bus}"


@dataclass(frozen=True)
class Setpoint(Unit):
    """All that a bus's existing generator gives, in place of its present output."""

    dispatched: bool = True  # tells it from a new unit in JSON


class Injection(NamedTuple):
    """What a unit or a setpoint adds to a bus's generation."""

    bus_number: int
    kva: complex
    follows_profile: bool  # as a generator does. A capacitor runs all the time.


@dataclass(frozen=True)
class OutputRange:
    """The range within which the generation at one bus may be dispatched."""

    bus: str
    min_kw: float
    max_kw: float
    min_kvar: float
    max_kvar: float

    def nearest(self, p_kw: float, q_kvar: float) -> Setpoint:
        """Give the setpoint within the range that is nearest to this output."""
        p_kw = min(max(p_kw, self.min_kw), self.max_kw)
        q_kvar = min(max(q_kvar, self.min_kvar), self.max_kvar)
        return Setpoint(self.bus, p_kw, q_kvar)


Units = str | Iterable[Unit | str | Sequence[Any] | Mapping[str, Any]]


class Placing(TypedDict, total=False):
    """The options that state a choice of units, as `place` documents them."""

    generators: int | None
    max_kw: float | None
    max_total_kw: float | None
    power_factor: float | str | None
    capacitors: int | None
    max_kvar: float | None
    step_kvar: float | None
    sites: Ids | None
    dispatch: bool
    keep_switches: bool


@dataclass(frozen=True)
class Choice:
    """The units that may be placed. A cap that the user left open is the network's whole load."""

    generators: int
    max_kw: float
    max_total_kw: float | None
    power_factor: float | str
    max_generator_kvar: float  # either way, at a free power factor
    capacitors: int
    max_kvar: float
    step_kvar: float | None
    sites: tuple[str, ...] | None  # None for every load bus
    keep_switches: bool
    dispatch: tuple[OutputRange, ...] = ()  # Their buses take no new unit.
    follows_profile: bool = False  # whether a profile has a factor on the generators' output

    def __str__(self) -> str:
        kinds = []
        if self.generators:
            total = f" and {self.max_total_kw:g} kW in all" if self.max_total_kw is not None else ""
            factor = f"power factor {self.power_factor}"
            if self.power_factor == FREE:
                factor = f"any power factor within ±{self.max_generator_kvar:g} kvar"
            kinds.append(
                f"{_up_to(self.generators, 'generator')} of at most {self.max_kw:g} kW{total}, "
                f"at {factor}"
            )
        if self.capacitors:
            steps = f" in steps of {self.step_kvar:g}" if self.step_kvar else ""
            kinds.append(
                f"{_up_to(self.capacitors, 'capacitor')} of at most {self.max_kvar:g} kvar{steps}"
            )
        where = "any load bus" if self.sites is None else f"bus {listed(self.sites)}"
        switches = "the switches as they are" if self.keep_switches else "switching"
        parts = [f"{', and '.join(kinds)}, on {where}"] if kinds else []
        if self.dispatch:
            buses = listed(output.bus for output in self.dispatch)
            parts.append(f"the generation at bus {buses} within its range")
        units = ", and ".join(parts) or "no units"
        return f"{units}, with {switches}"


def _up_to(count: int, noun: str) -> str:
    """Word a highest number of things, as in "up to 2 generators"."""
    return f"up to {count} {noun}s" if count > 1 else f"up to {count} {noun}"


def kvar_per_kw(choice: Choice) -> float:
    """Give the kvar that a generator injects with each kW, or 0 at a free power factor."""
    if choice.power_factor == FREE:
        return 0.0
    return math.tan(math.acos(float(choice.power_factor)))


def is_site(bus: Bus) -> bool:
    """Tell whether a unit can be placed at a bus."""
    return bus.kind == "load" and bus.in_service and not bus.internal


def choice_of(network: Network, options: Placing) -> Choice | None:
    """Check the options and make a choice of them, or return None if none is given."""
    if unknown := options.keys() - Placing.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {listed(sorted(unknown))}")
    given: dict[str, Any] = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    if not given:
        return None
    require_balanced(network, "placing units")
    _check_options(given)
    loads = (math.hypot(bus.p_kw, bus.q_kvar) for bus in network.buses if bus.in_service)
    whole_kva = float(math.ceil(sum(loads)))
    factor = _power_factor(given.get("power_factor", 1))
    dispatch = _output_ranges(network) if "dispatch" in given else ()
    return Choice(
        generators=int(given.get("generators", 0)),
        max_kw=float(given.get("max_kw", given.get("max_total_kw", whole_kva))),
        max_total_kw=given.get("max_total_kw"),
        power_factor=factor,
        max_generator_kvar=whole_kva if factor == FREE else 0.0,
        capacitors=int(given.get("capacitors", 0)),
        max_kvar=float(given.get("max_kvar", max(whole_kva, given.get("step_kvar", 0)))),
        step_kvar=given.get("step_kvar"),
        sites=_sites(network, given["sites"], dispatch) if "sites" in given else None,
        keep_switches=bool(given.get("keep_switches")),
        dispatch=dispatch,
    )


def _output_ranges(network: Network) -> tuple[OutputRange, ...]:
    """List the ranges of the generators that can be dispatched, and refuse a network with none."""
    ranges = tuple(
        OutputRange(bus.id, *_bounds(bus, "gen_kw"), *_bounds(bus, "gen_kvar"))
        for bus in network.buses
        if is_site(bus) and has_range(bus)
    )
    if not ranges:
        raise InputError(
            f"--dispatch: no load bus of {network.name} has a range. Give the bus columns "
            "gen_min_kw, gen_max_kw, gen_min_kvar or gen_max_kvar, or a controllable sgen; "
            "--generators N places new ones"
        )
    if len(ranges) > MOST_DISPATCHED:
        raise InputError(f"--dispatch takes up to {MOST_DISPATCHED} buses, not {len(ranges)}")
    return ranges


def _bounds(bus: Bus, field: str) -> tuple[float, float]:
    """Give the least and the most of a bus's gen_kw or gen_kvar. A missing one is the present."""
    names = OUTPUT_BOUNDS[field]
    stated = [getattr(bus, name) for name in names]
    least, most = (float(getattr(bus, field) if bound is None else bound) for bound in stated)
    if least > most:
        missing = names[stated.index(None)]
        raise InputError(
            f"--dispatch: in the row of bus {bus.id}, the least {field}, {least:g}, is above the "
            f"most, {most:g}; {missing} is empty, so it is the present {field}"
        )
    return least, most


def _check_options(given: dict[str, Any]) -> None:
    """Refuse placement options that are out of range, or for a kind of unit that is not placed."""
    if not given.keys() & {"generators", "capacitors", "dispatch"}:
        raise InputError(NO_CHOICE)
    if "sites" in given and not given.keys() & {"generators", "capacitors"}:
        raise InputError("--sites applies to new units, so it needs --generators or --capacitors")
    for kind, names in (
        ("generators", ("max_kw", "max_total_kw", "power_factor")),
        ("capacitors", ("max_kvar", "step_kvar")),
    ):
        require_number(f"--{kind}", given.get(kind), least=0, most=MOST_UNITS, whole=True)
        for name in given.keys() & names:
            flag = "--" + name.replace("_", "-")
            if kind not in given:
                raise InputError(f"{flag} applies to {kind}, so it needs --{kind}")
            if name != "power_factor":
                require_number(flag, given[name], least=0, most=_LARGEST_POWER)
    require_number("--step-kvar", given.get("step_kvar"), above=0)
    if given.get("step_kvar", 0) > given.get("max_kvar", math.inf):
        raise InputError("--step-kvar is above --max-kvar, so no capacitor would fit")


def _power_factor(given: float | str) -> float | str:
    """Read the option `--power-factor`: a number above 0 and up to 1, or `FREE`."""
    if str(given).strip().lower() == FREE:
        return FREE
    try:
        factor = float(given)
    except (TypeError, ValueError):
        raise InputError(f"--power-factor must be a number or free, not {given!r}") from None
    require_number("--power-factor", factor, above=0, most=1)
    return factor


def _sites(network: Network, ids: Ids, dispatch: Sequence[OutputRange]) -> tuple[str, ...]:
    """Read the ids of the buses at which units may stand, and refuse any that can take none."""
    sites = tuple(split_ids(ids))
    if not sites:
        raise InputError("--sites names no bus")
    for name in sites:
        _check_site(network, name, "--sites")
        if any(output.bus == name for output in dispatch):
            raise InputError(f"--sites: bus {name} is dispatched, so it can take no new unit")
    return sites


def _check_site(network: Network, name: str, option: str) -> None:
    """Refuse a bus that is unknown, or no load bus in service, naming the `option` that gave it."""
    number = index_of(network).bus.get(name)
    if number is None:
        raise InputError(f"{option}: {network.name} has no bus {name!r}")
    if not is_site(network.buses[number]):
        raise InputError(f"{option}: bus {name} is not a load bus in service")


def read_units(network: Network, units: Units | None) -> tuple[Unit, ...]:
    """Read units from "BUS:KW[:KVAR],…", or from a list of texts, tuples, dicts or `Unit`s."""
    if isinstance(units, str):
        units = units.replace(";", ",").split(",")
    items = [item for item in units or () if not isinstance(item, str) or item.strip()]
    if items:
        require_balanced(network, "--place")
    return tuple(_read_unit(network, item) for item in items)


def _read_unit(network: Network, item: Any) -> Unit:
    """Read and check one unit or setpoint, given as a text, a tuple, a dict or a `Unit`."""
    try:
        kind, parts = _kind_and_parts(network, item)
        unit = Unit(str(parts[0]).strip(), *map(float, parts[1:]))
    except (TypeError, ValueError, LookupError):
        raise InputError(f"--place: {item!r} is not BUS:KW or BUS:KW:KVAR") from None
    _check_site(network, unit.bus, "--place")
    bus = network.buses[index_of(network).bus[unit.bus]]
    may_draw = kind is Setpoint or has_range(bus)  # as a battery does
    least_kw = -_LARGEST_POWER if may_draw else 0
    require_number(
        f"--place: the kW at bus {unit.bus}", unit.p_kw, least=least_kw, most=_LARGEST_POWER
    )
    require_number(
        f"--place: the kvar at bus {unit.bus}",
        unit.q_kvar,
        least=-_LARGEST_POWER,
        most=_LARGEST_POWER,
    )
    return kind(unit.bus, unit.p_kw, unit.q_kvar)


def _kind_and_parts(network: Network, item: Any) -> tuple[type[Unit], Sequence[Any]]:
    """Tell a unit from a setpoint, and give its bus, its kW and any kvar."""
    if isinstance(item, str):
        bus, sign, powers = item.rpartition("=")
        if sign and bus.strip() in index_of(network).bus:
            return Setpoint, [bus, *powers.split(":")]
        return Unit, _split_unit(network, item)
    if isinstance(item, Unit | Mapping):
        named = vars(item) if isinstance(item, Unit) else item
        kind = Setpoint if named.get("dispatched") else Unit
        return kind, (named["bus"], named.get("p_kw", 0), named.get("q_kvar", 0))
    return Unit, tuple(item)


def _split_unit(network: Network, text: str) -> list[str]:
    """Split BUS:KW or BUS:KW:KVAR, where the bus's id may hold a colon itself."""
    parts = text.rsplit(":", 1)
    return parts if parts[0].strip() in index_of(network).bus else text.rsplit(":", 2)


def units_text(units: Iterable[Unit]) -> str:
    """Write units as a text that `read_units` reads back exactly."""
    texts = []
    for unit in units:
        sign = "=" if isinstance(unit, Setpoint) else ":"
        text = f"{unit.bus}{sign}{unit.p_kw!r}"
        texts.append(f"{text}:{unit.q_kvar!r}" if unit.q_kvar else text)
    return ",".join(texts)


def with_units(network: Network, units: Sequence[Unit]) -> Network:
    """Return the network with the units added to its buses' generation, and the setpoints set."""
    if not units:
        return network
    buses = list(network.buses)
    for unit in units:
        number = index_of(network).bus[unit.bus]
        buses[number] = _with_unit(buses[number], unit)
    return unchecked_copy(network, buses=buses)


def injections_of(network: Network, units: Sequence[Unit]) -> list[Injection]:
    """List what each unit or setpoint, in its turn, adds to the network's generation."""
    changed: dict[int, Bus] = {}
    injections = []
    for unit in units:
        number = index_of(network).bus[unit.bus]
        before = changed.get(number, network.buses[number])
        changed[number] = _with_unit(before, unit)
        injections.append(injection_at(number, before, unit))
    return injections


def injection_at(number: int, bus: Bus, unit: Unit) -> Injection:
    """Give what a unit or a setpoint adds to the generation of its bus, which has this number."""
    kva = complex(unit.p_kw, unit.q_kvar)
    if isinstance(unit, Setpoint):
        kva -= complex(bus.gen_kw, bus.gen_kvar)
    return Injection(number, kva, _generates(bus, unit))


def can_generate(bus: Bus) -> bool:
    """Tell whether a bus gives active power, or may be dispatched to."""
    return bool(bus.gen_kw or bus.gen_min_kw or bus.gen_max_kw)


def _generates(bus: Bus, unit: Unit) -> bool:
    """Tell whether a unit or a setpoint at a bus is a generator's, or else a capacitor's."""
    return bool(unit.p_kw) or (isinstance(unit, Setpoint) and can_generate(bus))


def _with_unit(bus: Bus, unit: Unit) -> Bus:
    """Add a unit to a bus's generation, or set that to a setpoint.

    A capacitor's kvar also counts in `fixed_kvar`, which is the share of `gen_kvar` that no profile
    scales. A stated range moves with a new unit. Under a setpoint it stays where it is, so its
    missing bounds are filled in.
    """
    is_setpoint = isinstance(unit, Setpoint)
    changes: dict[str, Any] = {}
    for field, power in (("gen_kw", unit.p_kw), ("gen_kvar", unit.q_kvar)):
        present = getattr(bus, field)
        changes[field] = power if is_setpoint else present + power
        for name in OUTPUT_BOUNDS[field]:
            bound = getattr(bus, name)
            if bound is not None and not is_setpoint:
                changes[name] = bound + power
            elif bound is None and is_setpoint and has_range(bus):
                changes[name] = present
    added_capacitor_kvar = 0.0 if _generates(bus, unit) else changes["gen_kvar"] - bus.gen_kvar
    return replace(bus, fixed_kvar=capacitor_kvar(bus) + added_capacitor_kvar, **changes)


def exactly(choice: Choice, units: Sequence[Unit]) -> tuple[Unit, ...]:
    """Read printed units as a choice means them.

    One at a bus that is dispatched is its setpoint. A generator gets the exact kvar of a fixed
    power factor, if it only rounds that.
    """
    dispatched = {output.bus for output in choice.dispatch}
    ratio = kvar_per_kw(choice)
    slack_kvar = _PRINTED_KVAR * (1 + ratio)
    exact: list[Unit] = []
    for unit in units:
        if unit.bus in dispatched:
            exact.append(Setpoint(unit.bus, unit.p_kw, unit.q_kvar))
        elif ratio and unit.p_kw and abs(unit.q_kvar - ratio * unit.p_kw) <= slack_kvar:
            exact.append(replace(unit, q_kvar=ratio * unit.p_kw))
        else:
            exact.append(unit)
    return tuple(exact)


def with_every_setpoint(
    network: Network, choice: Choice | None, units: Sequence[Unit]
) -> tuple[Unit, ...]:
    """Add a setpoint for each dispatched bus that has none, at the nearest to its output now."""
    if choice is None:
        return tuple(units)
    named = {unit.bus for unit in units}
    added = []
    for output in choice.dispatch:
        if output.bus not in named:
            bus = network.buses[index_of(network).bus[output.bus]]
            added.append(output.nearest(bus.gen_kw, bus.gen_kvar))
    return (*units, *added)


def outside(choice: Choice, units: Sequence[Unit]) -> list[str]:
    """List every reason why these units and setpoints are not within the choice."""
    setpoints = [unit for unit in units if isinstance(unit, Setpoint)]
    new = [unit for unit in units if not isinstance(unit, Setpoint) and (unit.p_kw or unit.q_kvar)]
    counts = Counter(unit.bus for unit in (*new, *setpoints))
    reasons = [f"bus {bus} has {count} units" for bus, count in counts.items() if count > 1]
    return [*reasons, *_against_new_units(choice, new), *_against_setpoints(choice, setpoints)]


def _against_setpoints(choice: Choice, setpoints: list[Setpoint]) -> list[str]:
    """List the setpoints that are outside their ranges, or at a bus that is not dispatched."""
    ranges = {output.bus: output for output in choice.dispatch}
    reasons = []
    for setpoint in setpoints:
        if setpoint.bus not in ranges:
            reasons.append(f"the generation at bus {setpoint.bus} may not be dispatched")
            continue
        allowed = ranges[setpoint.bus].nearest(setpoint.p_kw, setpoint.q_kvar)
        excess = math.hypot(allowed.p_kw - setpoint.p_kw, allowed.q_kvar - setpoint.q_kvar)
        if excess > _RANGE_ROUNDING:
            reasons.append(f"{setpoint} is outside that generator's range")
    return reasons


def _against_new_units(choice: Choice, used: list[Unit]) -> list[str]:
    """List every reason why new units, each of which injects something, may not be placed."""
    reasons = []
    if choice.sites is not None:
        buses = dict.fromkeys(unit.bus for unit in used)
        reasons += [f"bus {bus} is not among the sites" for bus in buses if bus not in choice.sites]
    kinds = Counter((_is_generator(choice, unit), _is_capacitor(choice, unit)) for unit in used)
    reasons += [
        f"{unit} is no unit that may be placed"
        for unit in used
        if not _is_generator(choice, unit) and not _is_capacitor(choice, unit)
    ]
    only_generators = kinds[True, False]
    only_capacitors = kinds[False, True]
    if (
        only_generators > choice.generators
        or only_capacitors > choice.capacitors
        or len(used) > choice.generators + choice.capacitors
    ):
        reasons.append(f"{len(used)} units of these kinds are too many")
    total_kw = sum(unit.p_kw for unit in used)
    if choice.max_total_kw is not None and total_kw > choice.max_total_kw * _ROUNDING:
        reasons.append(f"the generators add up to {total_kw:g} kW")
    return reasons


def _is_generator(choice: Choice, unit: Unit) -> bool:
    """Tell whether a unit could be one of the choice's generators."""
    if not choice.generators or not 0 <= unit.p_kw <= choice.max_kw * _ROUNDING:
        return False
    if choice.follows_profile and not unit.p_kw:  # It would run all the time, as a capacitor does.
        return False
    if choice.power_factor == FREE:
        return abs(unit.q_kvar) <= choice.max_generator_kvar * _ROUNDING
    return math.isclose(unit.q_kvar, kvar_per_kw(choice) * unit.p_kw, abs_tol=1e-6)


def _is_capacitor(choice: Choice, unit: Unit) -> bool:
    """Tell whether a unit could be one of the choice's capacitors."""
    if not choice.capacitors or unit.p_kw or not 0 <= unit.q_kvar <= choice.max_kvar * _ROUNDING:
        return False
    steps = unit.q_kvar / choice.step_kvar if choice.step_kvar else 0
    return abs(steps - round(steps)) < 1e-6
