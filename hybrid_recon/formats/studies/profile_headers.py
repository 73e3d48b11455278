"""What a profile's header says of its column. Nothing is guessed from the numbers below it."""

import re
from collections.abc import Container
from typing import NamedTuple

from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.network.targets import Target

TIME = {"time", "timestamp", "datetime", "date", "hour", "hours", "timeh", "timehours", "start"}
CASE = {"case", "loadcase", "studycase", "scenario"}
HOURS = {"hours", "durationh", "durationhours"}  # beside a case, or a time
PLACE = {"bus", "node", "busid", "nodeid", "loadid", "loadindex"}  # in the long layout
UNITS = {"factor": 1.0, "kw": 1.0, "mw": 1000.0}
BARE = "bare"  # in place of a quantity, where --profile-unit decides

_REMARKS = r"remarks?|notes?|comments?|description|label|(price|tariff).*"
_LOAD, _GENERATION = "load|demand", "generation|gen"
_OTHER_GENERATION = "pv|solar|wind|dg|sgen"  # unless a bus has that id
_AS_FACTOR = "factor|pu|mult|multiplier|scale|scaling"
_FACTORS = (
    (f"({_LOAD})?({_AS_FACTOR}|percent)", "load"),
    (f"({_GENERATION}|{_OTHER_GENERATION})({_AS_FACTOR}|percent)?", "generation"),
    (f"storage({_AS_FACTOR}|percent)?", "storage"),
    ("vsetpu|vmpu", "v_set_pu"),
    (f"{_LOAD}|value", BARE),
)
_POWER = re.compile(
    rf"(?:total)?(?:({_GENERATION}|{_OTHER_GENERATION})|{_LOAD})?(?:p?([km]?)w|q?([km])var)"
)
_BEFORE_A_BUS = re.compile(r"(?i)^(bus|node)[ _]?")


class Meaning(NamedTuple):
    target: Target
    scale: float = 1.0  # from the column's unit to the target's


def is_remark(header: str) -> bool:
    return bool(re.fullmatch(_REMARKS, squeezed(header)))


def meaning_of(header: str, buses: Container[str]) -> Meaning | None:
    """A quantity, a bus, or both in either order: "load_mw", "8", "8:p_kw", "p_kw_node_8"."""
    is_usual = re.fullmatch(f"({_LOAD}|{_GENERATION})({_AS_FACTOR})?", squeezed(header))
    if not is_usual and (bus := bus_named(header, buses)) is not None:
        return Meaning(Target(bus, BARE))
    if whole := _quantity(header, None):
        return whole
    for gap in re.finditer(r"[\s_:.(\[-]+", header):
        left, right = header[: gap.start()], header[gap.end() :]
        for name, quantity in ((left, right), (right, left)):
            if (bus := bus_named(name, buses)) is not None and (found := _quantity(quantity, bus)):
                return found
    return None


def bus_named(text: str, buses: Container[str]) -> str | None:
    names = text, _BEFORE_A_BUS.sub("", text), text.removesuffix(".0")  # pandas writes 8 as 8.0
    return next((name for name in names if name in buses), None)


def _quantity(text: str, bus: str | None) -> Meaning | None:
    word = squeezed(text)
    for pattern, quantity in _FACTORS:
        if re.fullmatch(pattern, word):
            return Meaning(Target(bus, quantity), 0.01 if word.endswith("percent") else 1.0)
    if not (power := _POWER.fullmatch(word)):
        return None
    generates, of_watts, of_vars = power.groups()
    quantities = ("gen_kw", "gen_kvar") if generates else ("p_kw", "q_kvar")
    scale = {"": 0.001, "k": 1.0, "m": 1000.0}[of_vars or of_watts]
    return Meaning(Target(bus, quantities[bool(of_vars)]), scale)
