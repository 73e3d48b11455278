"""The options that tasks share, each stated once: its name, its default and its help.

A `Request` holds what a user has asked for. The tuples below it say which task takes which options.
From them, `taking` gives a function of the API its keywords, and the command line makes its
options. This file imports nothing heavy, so that `--help` is instant.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

if TYPE_CHECKING:
    from hybrid_recon.formats.studies.profiles import ProfileSource
    from hybrid_recon.network.index import Ids
    from hybrid_recon.network.placing import Units
    from hybrid_recon.results.flow import Flow
    from hybrid_recon.results.plan import Plan

Returned = TypeVar("Returned")


class OptionHelp(NamedTuple):
    """How an option is typed on the command line, and what `--help` says about it."""

    kind: Any  # the type that its text is read as
    placeholder: str | None
    text: str


def _option(default: Any, kind: Any, placeholder: str | None, text: str) -> Any:
    return field(default=default, metadata={"help": OptionHelp(kind, placeholder, text)})


def _flag(text: str) -> Any:
    return _option(False, bool, None, text)


@dataclass(frozen=True)
class Request:
    """A user's options. Those that the task does not take stay at their defaults."""

    # How to read the network's files.
    unlock: Ids = _option((), str, "IDS|all", "Held lines and couplers that may move.")
    base_kv: float | None = _option(None, float, "KV", "The base voltage, if the tables have none.")
    base_mva: float | None = _option(None, float, "MVA", "The base power of tables in per unit.")
    ties: Ids | None = _option(None, str, "IDS", "The branches that are open now.")
    sources: Ids | None = _option(None, str, "IDS", "The source buses, if the tables mark none.")
    units: str | None = _option(None, str, "ohm,kw,kvar", "The units of headers that give none.")
    columns: str | None = _option(
        None,
        str,
        "MAP",
        'Rename headers ("Res=r_ohm"), or name the columns of a table without headers, in order.',
    )
    branches: str | None = _option(None, str, "NAME", "The sheet or matrix that has the branches.")
    buses: str | Path | None = _option(
        None, str, "FILE|NAME", "The file, sheet or matrix that has the buses."
    )
    bus_columns: str | None = _option(
        None, str, "NAMES", "The columns of a bus table without headers, in order."
    )
    encoding: str | None = _option(None, str, "NAME", "The encoding of text files, such as cp1251.")
    decimal: str | None = _option(
        None, str, "point|comma", "The decimal mark, where 1,234 is ambiguous."
    )

    # What to change in the network for this study.
    v_min: float | None = _option(None, float, "PU", "The lower voltage limit of every bus.")
    v_max: float | None = _option(None, float, "PU", "The upper voltage limit of every bus.")
    load_scale: float | None = _option(None, float, "X", "Multiply every load by this.")
    limits: str = _option(
        "stated",
        str,
        "stated|no-worse|none",
        "Which limits hold. With no-worse, one that is broken now may stay so, but get no worse.",
    )
    lock: Ids = _option((), str, "IDS", "Switches that stay as they are.")
    free_taps: Ids = _option(
        (), str, "IDS|all", "Transformers whose taps may take any position, in each row its own."
    )

    # Faults, and the time after one.
    reliability_model: str | None = _option(
        None,
        str,
        "sections|series",
        "How ens, saifi and saidi are worked out. [default: the network's, or else sections]",
    )
    failures_per_km: float | None = _option(
        None, float, "X", "Failures a year for each km of a line that has no rate of its own."
    )
    repair_hours: float | None = _option(
        None, float, "H", "The repair time of a line that has none of its own."
    )
    switching_hours: float | None = _option(
        None, float, "H", "The time to isolate a fault and to feed around it. [default: 1]"
    )
    emergency_loading: float | None = _option(
        None, float, "PERCENT", "The highest loading after an outage. [default: the normal limit]"
    )
    emergency_v_min: float | None = _option(
        None, float, "PU", "The lowest voltage after an outage. [default: the normal limits]"
    )

    # The load cases.
    profile: ProfileSource | None = _option(
        None,
        str,
        "TABLE|own|own-cases",
        "Rows of loads. Columns: time, or case and hours; load, generation, BUS:p_kw, … "
        "own: SimBench's year or OpenDSS's load shapes. own-cases: SimBench's study cases.",
    )
    profile_unit: str | None = _option(
        None, str, "factor|kw|mw|kwh|mwh", "What the profile's columns without a unit hold."
    )
    profile_by: str | None = _option(
        None, str, "bus|load", "Whether the profile's headers are buses or pandapower's loads."
    )
    profile_columns: str | Mapping[str, str] | None = _option(
        None, str, "MAP", 'Pick and rename the profile\'s columns, as in "THAT=load".'
    )
    profile_step: float | str | None = _option(
        None, str, "15min|1h", "How long each row lasts, where the profile does not say."
    )
    date_order: str | None = _option(
        None, str, "dmy|mdy", "Whether the day or the month comes first in 01/02/2026."
    )
    idle_storage: bool = _flag("Let no storage charge or discharge.")

    # What to minimise, and under which caps.
    objective: str | Callable[[Flow], float] = _option(
        "loss",
        str,
        "FORMULA",
        "What to minimise: a formula of loss, cost, operations, max_deviation, sum_deviation, "
        "squared_deviation, voltage_index, inverse_vsi, max_loading, load_balance, ens, saifi, "
        "saidi, n1_unserved and unbalance, where loss0 is the present loss; or file.py:function.",
    )
    objectives: str | Sequence[str] | None = _option(
        None, str, "A,B[,C]", "The measures or formulas of a front. pareto's default is loss,ens."
    )
    cap: str | Sequence[str] = _option(
        (), list[str], "M<=X", 'An upper limit on a measure, as in "ens<=9.5".'
    )
    max_operations: int | None = _option(None, int, "N", "Change at most this many switches.")
    price_per_amp_km: float = _option(
        1.0, float, "X", "In the objective cost, the price of one ampere over one kilometre."
    )
    price_per_km: float = _option(
        100.0, float, "X", "In the objective cost, the price of one kilometre of live line."
    )
    transit_limit_kw: float | None = _option(
        None, float, "KW", "The most active power that any branch may deliver."
    )

    # Which units may be placed.
    generators: int | None = _option(None, int, "N", "Place up to this many generators.")
    max_kw: float | None = _option(
        None, float, "X", "The largest size of a generator. [default: the whole load]"
    )
    max_total_kw: float | None = _option(None, float, "X", "The most of all generators together.")
    power_factor: float | str | None = _option(
        None, str, "PF|free", "The generators' power factor; below 1 they inject kvar. [default: 1]"
    )
    capacitors: int | None = _option(None, int, "N", "Place up to this many capacitors.")
    max_kvar: float | None = _option(
        None, float, "X", "The largest size of a capacitor. [default: the whole load]"
    )
    step_kvar: float | None = _option(None, float, "X", "Capacitors come in multiples of this.")
    sites: Ids | None = _option(
        None, str, "IDS", "The buses that may take a unit. [default: all load buses]"
    )
    dispatch: bool = _flag(
        "Set the output of existing generators, between gen_min_kw and gen_max_kw, and the same "
        "in kvar."
    )
    keep_switches: bool = _flag("Leave every switch as it is.")

    # How to search.
    gap: float = _option(0.01, float, "PERCENT", "Stop when the result is proven within this.")
    time_limit: float = _option(60.0, float, "S", "Return the best so far after so many seconds.")
    evaluations: int | None = _option(
        None, int, "N", "Score at most so many configurations; a heuristic restarts until it has."
    )
    seed: int = _option(
        0, int, "N", "Seed of the random numbers; the same seed gives the same run."
    )
    parameters: Mapping[str, float] | None = _option(
        None, list[str], "NAME=VALUE", "A method's parameter; `list --methods` shows them."
    )
    warm_start: Ids | Plan | None = _option(
        None,
        str,
        "milp|model|current|none|IDS",
        "Where a heuristic starts: at the lossless MILP's answer, at build_model's with its bound, "
        "at the present state, cold, or with these switches open.",
    )
    refine: bool = _flag("Add branch exchange to a heuristic, which is then labelled +bx.")
    jobs: int | None = _option(None, int, "N", "How many processes to use. [default: all cores]")

    # Of single tasks.
    certificate: str | Path | None = _option(
        None, Path, "FILE.json", "Write a proof that anyone can check."
    )
    place: Units | None = _option(
        None,
        str,
        "BUS:KW[:KVAR],...",
        "Add generators or capacitors. BUS=KW[:KVAR] sets a bus's own generation.",
    )
    schedule: str | Path | None = _option(
        None, Path, "TABLE", "A schedule to judge over --profile, with the columns time and open."
    )
    tolerance: float | None = _option(
        None, float, "PERCENT", "A claim holds within this. [default: 0.1, and not below the bound]"
    )
    shed_supplied: bool = _flag(
        "Allow switching off load that still has supply, and hold the limits as they are stated."
    )
    switch_cost_kwh: float = _option(0.0, float, "X", "The cost of one operation, as energy lost.")
    single: bool = _flag("Keep one configuration for the whole profile.")

    def values_of(self, names: Sequence[str]) -> dict[str, Any]:
        """Return these options by name."""
        return {name: getattr(self, name) for name in names}


DEFAULTS = Request()
HELP: dict[str, OptionHelp] = {option.name: option.metadata["help"] for option in fields(Request)}

TEXT_FORMAT = ("encoding", "decimal")  # of every file that is read
FILE_FORMAT = (
    "unlock",
    "base_kv",
    "base_mva",
    "ties",
    "sources",
    "units",
    "columns",
    "branches",
    "buses",
    "bus_columns",
)
PROFILE_FORMAT = ("profile_unit", "profile_by", "profile_columns", "profile_step", "date_order")
UNITS = (
    "generators",
    "max_kw",
    "max_total_kw",
    "power_factor",
    "capacitors",
    "max_kvar",
    "step_kvar",
    "sites",
    "dispatch",
    "keep_switches",
)
_FAULTS = (
    "reliability_model",
    "failures_per_km",
    "repair_hours",
    "switching_hours",
    "emergency_loading",
    "emergency_v_min",
)
_NETWORK = ("v_min", "v_max", "load_scale", "limits", "lock", *_FAULTS, *FILE_FORMAT, *TEXT_FORMAT)
_PROFILE = ("profile", *PROFILE_FORMAT, "idle_storage")
_TAPS_AND_PROFILE = ("free_taps", *_PROFILE)
_EFFORT = ("gap", "time_limit")
_HEURISTIC = ("parameters", "evaluations", "seed")
_HYBRID_HEURISTIC = ("warm_start", "refine", *_HEURISTIC)
_OBJECTIVE = ("objective", "cap", "max_operations")
_COST = ("price_per_amp_km", "price_per_km", "transit_limit_kw")

# The options of each task.
READ = _NETWORK
CHECK = (*_PROFILE, *_NETWORK)
FLOW = ("place", *_TAPS_AND_PROFILE, *_NETWORK)
SOLVE = (
    *_EFFORT,
    *_OBJECTIVE,
    "certificate",
    *_HYBRID_HEURISTIC,
    *_COST,
    *_TAPS_AND_PROFILE,
    *_NETWORK,
)
SOLVER = (*_EFFORT, *_OBJECTIVE, *_NETWORK)
PLACE = (*UNITS, *_EFFORT, *_OBJECTIVE, *_HEURISTIC, *_PROFILE, *_NETWORK)
OPERATIONS_CURVE = (*_EFFORT, *_OBJECTIVE, "shed_supplied", *_TAPS_AND_PROFILE, *_NETWORK)
RESTORE = (*_EFFORT, "max_operations", "shed_supplied", *_TAPS_AND_PROFILE, *_NETWORK)
RESTORE_EACH = ("jobs", *RESTORE)
SCHEDULE = ("switch_cost_kwh", "max_operations", "single", *_EFFORT, *_TAPS_AND_PROFILE, *_NETWORK)
PARETO = (
    "objectives",
    "cap",
    "max_operations",
    "time_limit",
    *_HYBRID_HEURISTIC,
    *UNITS,
    *_PROFILE,
    *_NETWORK,
)
_JUDGING = (
    "tolerance",
    *_EFFORT,
    "objective",
    "objectives",
    "cap",
    "max_operations",
    "certificate",
)
VERIFY_CLAIMS = (*_JUDGING, *UNITS, *_TAPS_AND_PROFILE, *_NETWORK)
VERIFY = ("place", "schedule", "switch_cost_kwh", *VERIFY_CLAIMS)
HOSTING = ("keep_switches", "time_limit", "cap", "max_operations", *_TAPS_AND_PROFILE, *_NETWORK)
MODEL = ("max_operations", *_NETWORK)
COMPARE = (
    "jobs",
    "refine",
    "parameters",
    *_OBJECTIVE,
    "objectives",
    *_COST,
    *UNITS,
    *_PROFILE,
    *_NETWORK,
)


def taking(names: Sequence[str]) -> Callable[[Callable[..., Returned]], Callable[..., Returned]]:
    """Give a task these options as keywords, and hand them to it as its parameter `request`.

    A name that the task has as a parameter of its own stays that. `help()` shows them all.
    """

    def decorate(task: Callable[..., Returned]) -> Callable[..., Returned]:
        signature = inspect.signature(task)
        options = [name for name in names if name not in signature.parameters]

        @functools.wraps(task)
        def with_keywords(*arguments: Any, **keywords: Any) -> Returned:
            given = {name: keywords.pop(name) for name in options if name in keywords}
            return task(*arguments, **keywords, request=Request(**given))

        with_keywords.__signature__ = _with_options(signature, options)  # type: ignore[attr-defined]
        with_keywords.__doc__ = _with_help(inspect.getdoc(task) or "", options)
        return with_keywords

    return decorate


def _with_options(signature: inspect.Signature, names: list[str]) -> inspect.Signature:
    """Put these options in the place of a signature's parameter `request`."""
    parameters = [item for item in signature.parameters.values() if item.name != "request"]
    for name in names:
        default = getattr(DEFAULTS, name)
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    return signature.replace(parameters=parameters)


def _with_help(docstring: str, names: list[str]) -> str:
    lines = [f"    {name}: {HELP[name].text}" for name in names]
    return "\n".join([docstring, "", "Keywords, as on the command line:", *lines])
