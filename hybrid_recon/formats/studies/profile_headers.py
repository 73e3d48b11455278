"""What a profile's header says of its column. Nothing is guessed from the numbers below it."""

import re
from collections.abc import Container
from typing import NamedTuple

from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.network.targets import Target

# The headers below are squeezed: in lower case, without spaces and punctuation.
# By header: the hours in one unit of a time that is a plain number.
TIME_UNITS = {
    **dict.fromkeys(("hour", "hours", "hr", "timeh", "timehours", "th"), 1.0),
    **dict.fromkeys(("minute", "minutes", "timemin", "timeminutes", "tmin"), 1 / 60),
    **dict.fromkeys(("second", "seconds", "times", "timesec", "timeseconds"), 1 / 3600),
}
_START = {"start", "starttime", "intervalstart", "periodstart", "from"}
TIME = {"time", "timestamp", "datetime", "date", *_START, *TIME_UNITS}
END = {"end", "endtime", "intervalend", "periodend", "to", "until"}  # beside a row's start
CASE = {"case", "loadcase", "studycase", "scenario"}
COUNTER = {"step", "timestep", "period", "interval", "index"}  # These only number the rows.
# By header: the hours in one unit of a row's duration. Alone, `hours` may be the time instead.
DURATION_UNITS = {
    **dict.fromkeys(("hours", "durationh", "durationhours", "hoursperyear"), 1.0),
    **dict.fromkeys(("durationmin", "durationminutes"), 1 / 60),
}
# In the long layout, one of these says whose reading a row is.
BUS_COLUMN = {"bus", "node", "busid", "nodeid", "busindex"}
LOAD_COLUMN = {"loadid", "loadindex", "loadidx"}

PROFILE_UNITS = {"factor": 1.0, "kw": 1.0, "mw": 1000.0, "kwh": 1.0, "mwh": 1000.0}
BARE = "bare"  # in place of a quantity: a factor on load, unless --profile-unit says otherwise

_REMARKS = r"remarks?|notes?|comments?|description|label|(price|tariff).*"
_LOAD = "load|demand|consumption"
_TECHNOLOGIES = {"pv": "pv", "solar": "pv", "wind": "wind"}
_GENERATION = "generation|gen|dg|sgen|pv|solar|wind"
_AS_FACTOR = "factor|pu|mult|multiplier|scale|scaling"
_FACTORS = (
    (f"({_LOAD})?({_AS_FACTOR}|percent)", "load"),
    (f"({_GENERATION})({_AS_FACTOR}|percent)?", "generation"),
    (f"storage({_AS_FACTOR}|percent)?", "storage"),
    ("vsetpu|vmpu", "v_set_pu"),
    (f"{_LOAD}|value", BARE),
)
_POWER = re.compile(
    rf"(?:total)?(?:(?P<generation>{_GENERATION})|{_LOAD})?"
    r"(?P<name>p|q|(?:active|real|reactive)?(?:power|energy))?"
    r"(?:(?P<prefix>[km]?)(?P<unit>w|var)(?P<energy>h)?)?"
)
_KILO_PER = {"": 0.001, "k": 1.0, "m": 1000.0}
# These are never taken for a bus, even if one has that id.
_USUAL = re.compile(f"(load|demand|generation|gen)({_AS_FACTOR})?")
_BEFORE_A_BUS = re.compile(r"(?i)^(bus|node)[ _]?")


class Meaning(NamedTuple):
    """What a column gives, and how its numbers turn into that."""

    target: Target
    scale: float | None = 1.0  # from the column's unit to the target's; None if it has no unit
    is_energy: bool = False  # The numbers are each row's energy, and not its power.
    technology: str | None = None  # "pv" or "wind", if it is only that generation


def is_remark(header: str) -> bool:
    return bool(re.fullmatch(_REMARKS, squeezed(header)))


def states_energy(header: str) -> bool:
    """Tell whether a header ends in a unit of energy."""
    return bool(re.search(r"[km](w|var)h$", squeezed(header)))


def meaning_of(header: str, buses: Container[str]) -> Meaning | None:
    """Parse a quantity, a bus, or both in either order: "load_mw", "8", "8:p_kw", "p_kw_node_8"."""
    bus = bus_named(header, buses)
    if bus is not None and not _USUAL.fullmatch(squeezed(header)):
        return Meaning(Target(bus, BARE))
    if of_all_buses := _quantity(header, None):
        return of_all_buses
    for gap in re.finditer(r"[\s_:.(\[-]+", header):
        left = header[: gap.start()]
        right = header[gap.end() :]
        for name, quantity in ((left, right), (right, left)):
            bus = bus_named(name, buses)
            if bus is not None and (meaning := _quantity(quantity, bus)):
                return meaning
    return None


def bus_named(text: str, buses: Container[str]) -> str | None:
    """Find the bus that "8", "bus 8" or pandas' "8.0" means."""
    spellings = text, _BEFORE_A_BUS.sub("", text), text.removesuffix(".0")
    return next((name for name in spellings if name in buses), None)


def _quantity(text: str, bus: str | None) -> Meaning | None:
    word = squeezed(text)
    technology = None
    if bus is None and (named := re.match("(?:total)?(pv|solar|wind)", word)):
        technology = _TECHNOLOGIES[named[1]]
    for pattern, quantity in _FACTORS:
        if re.fullmatch(pattern, word):
            scale = 0.01 if word.endswith("percent") else 1.0
            return Meaning(Target(bus, quantity), scale, technology=technology)
    power = _POWER.fullmatch(word)
    if not power or not (power["name"] or power["unit"]):
        return None
    name = power["name"] or ""
    is_reactive = power["unit"] == "var" or name.startswith(("q", "reactive"))
    if power["generation"]:
        quantity = "gen_kvar" if is_reactive else "gen_kw"
    else:
        quantity = "q_kvar" if is_reactive else "p_kw"
    kilo = _KILO_PER[power["prefix"]] if power["unit"] else None
    is_energy = bool(power["energy"]) if power["unit"] else name.endswith("energy")
    return Meaning(Target(bus, quantity), kilo, is_energy, technology)
