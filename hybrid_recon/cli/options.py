"""Options that several commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from hybrid_recon.errors import InputError

NETWORK_HELP = (
    "A bundled name (see `list`), a folder with buses.csv and branches.csv, "
    "or a .csv, .xlsx, .xls, MATLAB .m or .mat, pandapower .json or OpenDSS .dss file."
)
NetworkName = Annotated[str, Argument(metavar="NETWORK", help=NETWORK_HELP, show_default=False)]
Gap = Annotated[
    float, Option(metavar="PERCENT", help="Stop when the result is proven within this.")
]
TimeLimit = Annotated[
    float, Option(metavar="S", help="Seconds, after which the best so far comes back.")
]
Evaluations = Annotated[
    int | None, Option(metavar="N", help="A budget; a heuristic restarts until it is spent.")
]
Seed = Annotated[int, Option(metavar="N", help="Of the random numbers.")]
MaxOperations = Annotated[
    int | None, Option(metavar="N", help="Change at most this many switches.")
]
WarmStart = Annotated[
    str | None, Option(metavar="milp|current|none", help="Where a heuristic starts.")
]
Refine = Annotated[
    bool, Option("--refine", help="Add branch exchange to a heuristic (+bx in its label).")
]
Parameters = Annotated[
    list[str] | None,
    Option(
        "--param", metavar="NAME=VALUE", help="A method's parameter; `list --methods` shows them."
    ),
]
Objective = Annotated[
    str,
    Option(
        metavar="FORMULA",
        help="To minimise: a formula of loss, cost, operations, max_deviation, sum_deviation, "
        "squared_deviation, voltage_index, inverse_vsi, max_loading, load_balance, ens, saifi, "
        "saidi and unbalance, where loss0 is the present loss; or file.py:function.",
    ),
]
Certificate = Annotated[
    Path | None, Option(metavar="FILE.json", help="Write a proof that anyone can check.")
]
Cap = Annotated[
    list[str] | None, Option(metavar="M<=X", help='A limit on a measure, as in "ens<=9.5".')
]
Objectives = Annotated[
    str | None, Option(metavar="A,B[,C]", help="The measures or formulas of a front.")
]
PricePerAmpKm = Annotated[float, Option(metavar="X", help="For --objective cost.")]
PricePerKm = Annotated[float, Option(metavar="X", help="For --objective cost.")]
TransitLimit = Annotated[
    float | None, Option(metavar="KW", help="The most that any branch may deliver.")
]
Jobs = Annotated[int | None, Option(metavar="N", help="Processes to use. [default: all cores]")]
Place = Annotated[
    str | None, Option(metavar="BUS:KW[:KVAR],...", help="Add generators or capacitors.")
]
Write = Annotated[
    Path | None, Option(metavar="FILE", help="Write the switched network, in any format.")
]


@dataclass(frozen=True)
class Output:
    json: Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")] = (
        False
    )
    report: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write a page (.html), a workbook (.xlsx) or a GIS layer (.geojson).",
        ),
    ] = None


@dataclass(frozen=True)
class Reading:
    """The keywords of `read_network`."""

    v_min: Annotated[
        float | None, Option(metavar="PU", help="The lower voltage limit of every bus.")
    ] = None
    v_max: Annotated[
        float | None, Option(metavar="PU", help="The upper voltage limit of every bus.")
    ] = None
    load_scale: Annotated[float | None, Option(metavar="X", help="Multiply every load.")] = None
    limits: Annotated[
        str,
        Option(metavar="stated|no-worse|none", help="no-worse allows what the present state does."),
    ] = "stated"
    lock: Annotated[str, Option(metavar="IDS", help="Switches that stay as they are.")] = ""
    unlock: Annotated[
        str, Option(metavar="IDS|all", help="Held lines and couplers that may move.")
    ] = ""
    base_kv: Annotated[
        float | None, Option(metavar="KV", help="For tables without a base voltage.")
    ] = None
    base_mva: Annotated[float | None, Option(metavar="MVA", help="For tables in per unit.")] = None
    ties: Annotated[str | None, Option(metavar="IDS", help="The branches that are open now.")] = (
        None
    )
    sources: Annotated[
        str | None, Option(metavar="IDS", help="For tables that mark no source bus.")
    ] = None
    units: Annotated[
        str | None, Option(metavar="ohm,kw,kvar", help="For headers without a unit.")
    ] = None
    columns: Annotated[
        str | None,
        Option(
            metavar="MAP",
            help='Rename headers ("Res=r_ohm"), or name the columns of a bare table in order.',
        ),
    ] = None
    branches: Annotated[
        str | None, Option(metavar="NAME", help="The sheet or matrix that has the branches.")
    ] = None
    buses: Annotated[
        str | None,
        Option(metavar="FILE|NAME", help="The file, sheet or matrix that has the buses."),
    ] = None
    bus_columns: Annotated[
        str | None, Option(metavar="NAMES", help="The columns of a bare bus table.")
    ] = None
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="Of text files, such as cp1251.")
    ] = None
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="Where 1,234 is ambiguous.")
    ] = None


@dataclass(frozen=True)
class Loading:
    """The keywords that state a profile."""

    profile: Annotated[
        str | None,
        Option(
            metavar="TABLE|own|own-cases",
            help="Rows of loads. Columns: time, or case and hours; load, generation, BUS:p_kw, … "
            "own: SimBench's year or OpenDSS's load shapes. own-cases: SimBench's study cases.",
        ),
    ] = None
    profile_unit: Annotated[
        str | None,
        Option(metavar="factor|kw|mw|kwh|mwh", help="What the columns without a unit hold."),
    ] = None
    profile_by: Annotated[
        str | None,
        Option(metavar="bus|load", help="load: the names are pandapower's load indices."),
    ] = None
    profile_columns: Annotated[
        str | None, Option(metavar="MAP", help='Pick and rename columns, as in "THAT=load".')
    ] = None
    profile_step: Annotated[
        str | None,
        Option(metavar="15min|1h", help="How long each row lasts, where the table does not say."),
    ] = None
    date_order: Annotated[
        str | None, Option(metavar="dmy|mdy", help="For dates like 01/02/2026.")
    ] = None
    idle_storage: Annotated[
        bool, Option("--idle-storage", help="Let no storage charge or discharge.")
    ] = False


@dataclass(frozen=True)
class Placing:
    """The keywords of `place` that state a choice of units."""

    generators: Annotated[int | None, Option(metavar="N", help="Place up to this many.")] = None
    max_kw: Annotated[
        float | None, Option(metavar="X", help="For each generator. [default: the whole load]")
    ] = None
    max_total_kw: Annotated[float | None, Option(metavar="X", help="For all generators.")] = None
    power_factor: Annotated[
        str | None, Option(metavar="PF|free", help="Below 1, they inject kvar too. [default: 1]")
    ] = None
    capacitors: Annotated[int | None, Option(metavar="N", help="Place up to this many.")] = None
    max_kvar: Annotated[
        float | None, Option(metavar="X", help="For each capacitor. [default: the whole load]")
    ] = None
    step_kvar: Annotated[
        float | None, Option(metavar="X", help="Capacitors come in multiples of this.")
    ] = None
    sites: Annotated[
        str | None, Option(metavar="IDS", help="The buses for units. [default: all load buses]")
    ] = None
    keep_switches: Annotated[
        bool, Option("--keep-switches", help="Place units without switching.")
    ] = False


def parsed_parameters(pairs: list[str] | None) -> dict[str, float]:
    parameters: dict[str, float] = {}
    for pair in (pair for text in pairs or () for pair in text.split(",")):
        name, _, value = pair.partition("=")
        try:
            parameters[name.strip()] = int(value) if value.strip().isdigit() else float(value)
        except ValueError:
            raise InputError(f"--param takes NAME=NUMBER, not {pair!r}") from None
    return parameters
