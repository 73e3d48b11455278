"""The usual spellings of column headers, and the units that they carry."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from hybrid_recon.network.records import VOLTAGE_DEPENDENCE

_SPELLINGS = {
    "bus": "bus busid busi node nodeid busname nodename 节点 节点编号 barra knoten",
    "kind": "kind type bustype nodetype",
    "base": "base basevoltage vbase vn un vnom nominalvoltage voltagelevel voltage",
    "p": "p pl pd pload loadp load demand activepower activeload realpower realload 有功 有功功率",
    "q": "q ql qd qload loadq reactivepower reactiveload reactivedemand 无功 无功功率",
    "apparent": "sload apparentpower",
    "power_factor": "pf powerfactor cosphi cosφ",
    **{share: share.replace("_", "") for share in VOLTAGE_DEPENDENCE},
    "internal": "internal",
    "gen_p": "pg pgen genp gen generation dg pdg",
    "gen_q": "qg qgen genq qdg",
    "capacitor": "c qc qcap qsh cap capacitor capacitors",
    "shunt_p": "shunt",
    "storage_p": "storage",
    "fixed_q": "fixed",
    "v_set_pu": "vset setpoint",
    "v_min_pu": "vmin minvm minvoltage",
    "v_max_pu": "vmax maxvm maxvoltage",
    "priority": "priority weight",
    "customers": "customers",
    "longitude": "lon long longitude",
    "y": "y lat latitude",
    "angle_deg": "angledeg",
    "in_service": "inservice",
    "format_version": "formatversion",
    "branch": "branch branchid br brnode line lineid section switch 支路",
    "row_id": "id no number nr name",
    "from_bus": "from frombus busfrom fbus fromnode sending sendingbus sendingend sendingnode "
    "sendingendbus sendbus sournode sourcenode sourcebus start startbus startnode bus1 node1 "
    "起始节点 首端节点 首节点 von",
    "to_bus": "to tobus busto tbus tonode receiving receivingbus receivingend receivingnode "
    "receivingendbus recbus recnode end endbus endnode bus2 node2 终止节点 末端节点 末节点 nach",
    "r": "r resistance resist lresist lineresistance 电阻",
    "x": "x reactance react lreact linereactance 电抗",
    "g": "g conductance",
    "b": "b susceptance charging",
    "closed": "closed status state switchstatus switchstate isclosed",
    "open": "open tie istie isopen normallyopen tieswitch tieline",
    "max": "max imax maxi maxcurrent rating ampacity currentlimit ratedcurrent limit capacity",
    "max_from": "maxfrom",
    "switchable": "switchable hasswitch",
    "locked": "locked",
    "held": "held",
    "from_switch_name": "fromswitchname",
    "to_switch_name": "toswitchname",
    "length": "length len distance linelength",
    "failures_per_year": "failuresperyear failurerate failurerateperyear failurerateperyr",
    "repair_hours": "repairhours repairtimeh repairtimehours repairtimehr repairh mttrh mttrhours",
    "ratio": "ratio",
    "shift_deg": "shiftdeg",
    "from_switch": "fromswitch",
    "to_switch": "toswitch",
    "open_end": "openend",
    "locked_end": "lockedend",
}
_FIELDS = {word: field for field, words in _SPELLINGS.items() for word in words.split()}

# The size of each unit in ours: kW, kV, ohm, ampere, km, microsiemens.
POWER = {"kw": 1, "kvar": 1, "mw": 1e3, "mvar": 1e3, "w": 1e-3, "var": 1e-3}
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
# These are ours only with a unit: alone, they are as likely to mean something else.
_WITH_A_UNIT = {"ratea": "max", "rate": "max", "s": "apparent", "": "apparent"}
_IDS = ("bus", "branch", "from_bus", "to_bus", "row_id", "from_switch", "to_switch", "kind")
_REACTIVE_TWIN = {"p": "q", "gen_p": "gen_q", "shunt_p": "shunt_q", "storage_p": "storage_q"}


@dataclass(frozen=True)
class Header:
    text: str
    field: str | None
    unit: str | None = None


@lru_cache(1024)
def squeezed(text: str) -> str:
    """Lower case, without spaces and punctuation, with each unit spelled one way."""
    text = re.sub(r"%(?!\s*\w)", "percent", unicodedata.normalize("NFKC", text).casefold())
    text = re.sub(r"[\W_]+", "", text.replace("/", "per").replace("ω", "ohm").replace("μ", "u"))
    return re.sub(r"(ohm|amp|mile)(?:eres|ere|s)", r"\1", text).replace("perunit", "pu")


@lru_cache(1024)
def parse_header(text: str) -> Header:
    word = squeezed(text)
    if word == "bus" and re.match(r"(?i)b[\W_]", text):  # susceptance in microsiemens
        return Header(text, "b", "us")
    if field := _field(word):
        return Header(text, field)
    if word in ("kw", "mw", "kvar", "mvar", "kv"):
        return Header(text, "base" if word == "kv" else "q" if "var" in word else "p", word)
    for unit in sorted(UNITS, key=len, reverse=True):
        stem = word.removesuffix(unit)
        if stem != word and (field := _field_with(stem, unit)):
            if field == "base" and unit in PER_UNIT:  # a solved voltage, not a base
                return Header(text, None)
            return Header(text, _REACTIVE_TWIN.get(field, field) if "var" in unit else field, unit)
    # An impedance in a unit that we do not know must not pass for one in ohms.
    bracketed = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", text)
    if bracketed and (field := _field(squeezed(bracketed[1]))) in ("r", "x"):
        return Header(text, field, squeezed(bracketed[2]) or None)
    return Header(text, None)


def _field_with(stem: str, unit: str) -> str | None:
    field = _field(stem) or _field(stem.removesuffix("in"))
    if unit == "percent":
        return field if field in ("r", "x", "g", "b") else None
    is_rating = unit in CURRENT and stem == "ratea"
    return field or (_WITH_A_UNIT.get(stem) if is_rating or unit in APPARENT_POWER else None)


def _field(word: str) -> str | None:
    """A header such as "Bus No." is the bus, but "Load ID" is no load."""
    numbered = _FIELDS.get(re.sub(r"(?<=.)(no|number|num|nr|id)$", "", word))
    return _FIELDS.get(word) or (numbered if numbered in _IDS else None)


def bracketed_unit(text: str) -> str:
    found = re.search(r"[(\[]([^()\[\]]+)[)\]]$", text)
    return squeezed(found[1]) if found else ""
