"""The usual spellings of column headers, and the units that they carry."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

from hybrid_recon.network.records import VOLTAGE_DEPENDENCE

SKIP = "-"  # what --columns calls a column that is not to be read

# By field, which is our name for what a column holds: its headers, squeezed and without a unit.
_SPELLINGS = {
    "bus": "bus busid busi node nodeid busname nodename 节点 节点编号 barra knoten",
    "kind": "kind type bustype nodetype branchtype linetype",
    "base": "base basevoltage vbase vn un vnom nominalvoltage ratedvoltage voltagelevel voltage",
    "p": "p pl pd pload loadp load demand activepower activeload realpower realload activedemand "
    "peakload 有功 有功功率",
    "q": "q ql qd qload loadq reactivepower reactiveload reactivedemand 无功 无功功率",
    "apparent": "sload apparentpower",
    "power_factor": "pf powerfactor cosphi cosφ",
    **{share: share.replace("_", "") for share in VOLTAGE_DEPENDENCE},
    "internal": "internal",
    "generation_follows_voltage": "generationfollowsvoltage",
    "gen_p": "pg pgen genp gen generation generator dg pdg dgp dgpower dgoutput der pv ppv pvp "
    "pvpower pvgeneration pvoutput solar solarpv solarpower wind pwind windpower sgen",
    "gen_q": "qg qgen genq qdg dgq qpv",
    "gen_min_p": "genmin",
    "gen_max_p": "genmax",
    "capacitor": "c qc qcap qsh cap capacitor capacitors capacitorbank capbank shuntcapacitor",
    "shunt_p": "shunt",
    "storage_p": "storage",
    "fixed_q": "fixed",
    "v_set_pu": "vset setpoint vsetpoint voltagesetpoint setvoltage",
    "v_min_pu": "vmin umin minv minvm minvoltage minimumvoltage",
    "v_max_pu": "vmax umax maxv maxvm maxvoltage maximumvoltage",
    "priority": "priority weight loadpriority",
    "longitude": "lon long lng longitude easting xcoord xcoordinate coordx",
    "y": "y lat latitude northing ycoord ycoordinate coordy",
    "angle_deg": "angledeg",
    "in_service": "inservice",
    "format_version": "formatversion",
    "branch": "branch branchid br brnode line lineid section switch 支路",
    "row_id": "id no number nr name",
    "from_bus": "from frombus busfrom fbus fromnode sending sendingbus sendingend sendingnode "
    "sendingendbus sendbus sournode sourcenode sourcebus start startbus startnode bus1 node1 "
    "busa nodea 起始节点 首端节点 首节点 von",
    "to_bus": "to tobus busto tbus tonode receiving receivingbus receivingend receivingnode "
    "receivingendbus recbus recnode end endbus endnode bus2 node2 busb nodeb "
    "终止节点 末端节点 末节点 nach",
    "r": "r r1 resistance resist lresist lineresistance 电阻",
    "x": "x x1 reactance react lreact linereactance 电抗",
    "g": "g conductance",
    "b": "b b1 susceptance charging linecharging",
    "closed": "closed status state switchstatus switchstate isclosed normallyclosed normalstate "
    "normalstatus initialstate initialstatus linestatus branchstatus",
    "open": "open tie istie isopen normallyopen tieswitch tieline nop",
    "max_from": "maxfrom",
    "switchable": "switchable hasswitch isswitchable canswitch",
    "locked": "locked islocked",
    "held": "held",
    "from_switch_name": "fromswitchname",
    "to_switch_name": "toswitchname",
    "length": "length len distance linelength",
    "ratio": "ratio tapratio offnominalratio offnominaltapratio",
    "shift_deg": "shiftdeg shiftdegree phaseshiftdeg",
    "from_switch": "fromswitch",
    "to_switch": "toswitch",
    "open_end": "openend",
    "locked_end": "lockedend",
    "tap_pos": "tappos tapposition",
    "tap_min": "tapmin mintap",
    "tap_max": "tapmax maxtap",
    "tap_step_percent": "tapsteppercent",
    "tap_end": "tapend",
    "protected_end": "protectedend",
    "reliability_model": "reliabilitymodel",
}
_FIELDS = {word: field for field, words in _SPELLINGS.items() for word in words.split()}

# These fields have too many spellings to list.
_RATING_WORD = "max|maximum|rated|rating|limit|lim|capacity|ampacity|norm|nom|nominal|admissible"
_BESIDE_A_RATING = "i|s|current|thermal|normal|continuous|carrying|line|branch|cable|flow|allowable"
_RATING = re.compile(
    rf"(?:{_BESIDE_A_RATING})*(?:{_RATING_WORD})(?:{_RATING_WORD}|{_BESIDE_A_RATING})*|iz"
)
_UNIT_THEN_RATING = re.compile(r"(amp|[km]va)(?:rating|limit|max|capacity)")
_CUSTOMERS = re.compile(
    r"(?:(?:number|num|no|nr|n|total)(?:of)?)?(?:customers|cust|consumers)(?:served)?"
    r"|(?:customer|consumer)count|n(?:um)?customer"
)
_FAILURE_RATE = re.compile(
    r"(?:(?:failure|fault)s?(?=.*(?:year|yr))|failurerate|faultrate|lambda|λ)(?:1|f|failures|faults|occ)?"
    r"(?P<km>perkm)?(?:(?:per)?(?:year|yr|a|y)(?P<km_last>(?:per)?km)?)?"
)
_REPAIR_TIME = re.compile(
    r"(?:(?:mean|average|avg)?repair(?:time|duration)?|mttr|meantimetorepair)(?:in)?"
    r"(?:h|hrs?|hours?|(?P<minutes>min|mins|minutes))?"
)
_BUS_VOLTAGE = re.compile(r"(?:v|u|vm|vmag|voltage|voltagemagnitude)pu")

# The size of each unit in ours: kW, kV, ohm, ampere, km, microsiemens.
POWER = {"kw": 1, "kvar": 1, "mw": 1e3, "mvar": 1e3, "w": 1e-3, "var": 1e-3, "kwp": 1, "mwp": 1e3}
VOLTAGE = {"kv": 1, "v": 1e-3}
APPARENT_POWER = {"kva": 1, "mva": 1e3}
IMPEDANCE = {"ohm": 1, "mohm": 1e-3}
PER_UNIT = {"pu": 1, "percent": 0.01}
CURRENT = {"a": 1, "amp": 1, "ka": 1e3}
LENGTH = {"km": 1, "m": 1e-3, "mi": 1.609344, "mile": 1.609344, "ft": 3.048e-4, "kft": 0.3048}
ADMITTANCE = {"us": 1}
PER_LENGTH = {f"ohmper{unit}": 1 / size for unit, size in LENGTH.items()}
UNITS = {*POWER, *VOLTAGE, *IMPEDANCE, *CURRENT, *LENGTH, *ADMITTANCE, *PER_LENGTH}
UNITS |= {*PER_UNIT, *APPARENT_POWER}
# The units that only one field has.
PER_KM_AND_YEAR = "perkmyear"
MINUTES = "min"

_POWER_FIELDS = (
    *("p", "q", "gen_p", "gen_q", "gen_min_p", "gen_max_p"),
    *("capacitor", "shunt_p", "storage_p", "fixed_q"),
)
_OHMS = {*IMPEDANCE, *PER_UNIT, *PER_LENGTH}
_UNITS_OF: dict[str, Collection[str]] = {
    **dict.fromkeys(_POWER_FIELDS, (*POWER, "pu")),
    **dict.fromkeys(("v_set_pu", "v_min_pu", "v_max_pu"), (*PER_UNIT, *VOLTAGE)),
    **dict.fromkeys(("g", "b"), (*ADMITTANCE, *PER_UNIT)),
    **dict.fromkeys(("longitude", "y", "length"), LENGTH),
    "base": VOLTAGE,
    "apparent": APPARENT_POWER,
    "r": _OHMS,
    "x": {*_OHMS, *LENGTH},  # A bus's x is a coordinate.
    "max": (*CURRENT, *APPARENT_POWER, "pu"),
    "max_from": CURRENT,
    "ratio": ("pu",),
}
_IDS = ("bus", "branch", "from_bus", "to_bus", "row_id", "from_switch", "to_switch", "kind")
_REACTIVE_TWIN = {
    "p": "q",
    "gen_p": "gen_q",
    "shunt_p": "shunt_q",
    "storage_p": "storage_q",
    "gen_min_p": "gen_min_q",
    "gen_max_p": "gen_max_q",
}
_UNIT_ALONE = {"kw": "p", "mw": "p", "kvar": "q", "mvar": "q", "kv": "base"}


@dataclass(frozen=True)
class Header:
    """A column's header as it was typed, and the field and the unit that it names."""

    text: str
    field: str | None
    unit: str | None = None
    is_skipped: bool = False  # by the user, or because another column says the same


@lru_cache(1024)
def squeezed(text: str) -> str:
    """Put text in lower case, without accents, spaces and punctuation, and spell units one way."""
    text = unicodedata.normalize("NFKD", text).casefold()
    text = re.sub(r"%(?!\s*\w)", "percent", text)
    text = text.replace("/", "per").replace("ω", "ohm").replace("μ", "u")
    text = re.sub(r"[\W_]+", "", text)
    text = re.sub(r"(ohm|amp|mile)(?:eres|ere|ers|er\b|s)", r"\1", text)
    return text.replace("perunit", "pu")


def bracketed_unit(text: str) -> str:
    """Return what stands in brackets at the end of a header, squeezed, or else nothing."""
    bracketed = re.search(r"[(\[]([^()\[\]]+)[)\]]$", text)
    return squeezed(bracketed[1]) if bracketed else ""


@lru_cache(1024)
def parse_header(text: str) -> Header:
    """Work out which field a header names, and in which unit. An unknown header has no field."""
    if text == SKIP:
        return Header(text, None, is_skipped=True)
    word = squeezed(text)
    if word == "bus" and re.match(r"(?i)b[\W_]", text):  # "B (µS)" is a susceptance.
        return Header(text, "b", "us")
    if word.endswith("ampacity") and _RATING.fullmatch(word):
        return Header(text, "max", "a")
    if field := _field_named(word):
        return Header(text, field)
    return (
        _of_reliability(text, word)
        or _with_known_unit(text, word)
        or _impedance_in_unknown_unit(text)
        or Header(text, None)
    )


def _field_named(word: str) -> str | None:
    """Find the field of a squeezed header without a unit."""
    if word in _FIELDS:
        return _FIELDS[word]
    # "Bus No." is the bus, but "Load ID" is no load.
    numbered = _FIELDS.get(re.sub(r"(?<=.)(no|number|num|nr|id)$", "", word))
    if numbered in _IDS:
        return numbered
    if _CUSTOMERS.fullmatch(word):
        return "customers"
    if _BUS_VOLTAGE.fullmatch(word):
        return "voltage_pu"
    is_other_word = word in ("nom", "nominal", "norm")  # "Nom" is French for a name.
    return "max" if _RATING.fullmatch(word) and not is_other_word else None


def _of_reliability(text: str, word: str) -> Header | None:
    """Parse a failure rate or a repair time. The field states them per year, and in hours."""
    if rate := _FAILURE_RATE.fullmatch(word):
        is_per_km = rate["km"] or rate["km_last"]
        return Header(text, "failures_per_year", PER_KM_AND_YEAR if is_per_km else None)
    if time := _REPAIR_TIME.fullmatch(word):
        return Header(text, "repair_hours", MINUTES if time["minutes"] else None)
    return None


def _with_known_unit(text: str, word: str) -> Header | None:
    if word in _UNIT_ALONE:
        return Header(text, _UNIT_ALONE[word], word)
    if rating := _UNIT_THEN_RATING.fullmatch(word):
        return Header(text, "max", rating[1])
    for unit in sorted(UNITS, key=len, reverse=True):
        if word.endswith(unit) and (field := _field_in_unit(word.removesuffix(unit), unit)):
            return Header(text, field, unit)
    return None


def _field_in_unit(stem: str, unit: str) -> str | None:
    """Find the field that a header's stem names, if that field can have this unit."""
    field = _field_named(stem) or _field_named(stem.removesuffix("in"))
    # These stems are ours only with a unit: alone, they are as likely to mean something else.
    if stem in ("ratea", "norm") and unit in _UNITS_OF["max"]:
        return "max"
    if unit in APPARENT_POWER and stem == "rate":
        return "max"
    if unit in APPARENT_POWER and (stem in ("s", "") or field == "p"):
        return "apparent"
    if field is None or unit not in _UNITS_OF.get(field, ()):
        return None
    return _REACTIVE_TWIN.get(field, field) if "var" in unit else field


def _impedance_in_unknown_unit(text: str) -> Header | None:
    """Parse a header like "R (kΩ)", so that its column cannot pass for one in ohms."""
    bracketed = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", text)
    if bracketed and (field := _field_named(squeezed(bracketed[1]))) in ("r", "x"):
        return Header(text, field, squeezed(bracketed[2]) or None)
    return None
