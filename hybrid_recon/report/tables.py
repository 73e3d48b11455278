"""The tables that the terminal and the page both show for each kind of result."""

import math
from typing import Any, NamedTuple

from hybrid_recon.results.result import Result, Row, detail_of, plain

_MOST_PERIODS_SHOWN = 200

_TITLES = {
    "loss_kw": "loss kW",
    "v_min_pu": "lowest pu",
    "max_loading_percent": "highest loading %",
    "ens_mwh": "not supplied MWh/year",
    "p_holm": "p (Holm)",
    "a12": "effect size A12",
}
_PLAN_FIGURES = (
    ("status", "status", "{}"),
    ("method", "method", "{}"),
    ("loss before", "initial_loss_kw", "{:.3f} kW"),
    ("loss after", "loss_kw", "{:.3f} kW"),
    ("lower bound", "lower_bound_kw", "{:.3f} kW"),
    ("cost", "cost", "{:.3f}"),
    ("lower bound", "lower_bound_cost", "{:.3f}"),
    ("gap", "gap_percent", "{:.4f} %"),
    ("load before", "initial_load_kw", "{:.1f} kW"),
    ("load after", "load_kw", "{:.1f} kW"),
    ("unserved load", "unserved_kw", "{:.1f} kW"),
    ("lowest voltage", "v_min_pu", "{:.4f} pu"),
    ("highest loading", "max_loading_percent", "{:.1f} %"),
    ("worst unbalance", "max_unbalance_percent", "{:.2f} %"),
    ("OpenDSS, held", "engine.loss_kw", "{:.3f} kW"),
    ("with controls", "engine.controlled_loss_kw", "{:.3f} kW"),
    ("operations", "operations", "{}"),
    ("time", "seconds", "{:.2f} s"),
)
_FIGURES = {
    "Plan": _PLAN_FIGURES,
    "Placement": _PLAN_FIGURES,
    "Restoration": _PLAN_FIGURES,
    "Flow": (
        ("loss", "loss_kw", "{:.3f} kW"),
        ("load served", "load_kw", "{:.1f} kW"),
        ("lowest voltage", "v_min_pu", "{:.4f} pu"),
        ("highest voltage", "v_max_pu", "{:.4f} pu"),
        ("worst unbalance", "max_unbalance_percent", "{:.2f} %"),
        ("highest loading", "max_loading_percent", "{:.1f} %"),
    ),
    "Verdict": (
        ("verdict", "verdict", "{}"),
        ("claimed loss", "claimed_kw", "{:g} kW"),
        ("true loss", "loss_kw", "{:.3f} kW"),
        ("best known", "best_loss_kw", "{:.3f} kW"),
        ("lower bound", "lower_bound_kw", "{:.3f} kW"),
        ("gap", "gap_percent", "{:.4f} %"),
    ),
    "Schedule": (
        ("status", "status", "{}"),
        ("energy lost", "energy_loss_kwh", "{:.1f} kWh"),
        ("operations", "operations", "{}"),
        ("with their cost", "total_kwh", "{:.1f} kWh"),
        ("lower bound", "lower_bound_kwh", "{:.1f} kWh"),
        ("gap", "gap_percent", "{:.4f} %"),
        ("time", "seconds", "{:.2f} s"),
    ),
}
_MAIN_TABLES = {
    "Plan": "Switching steps",
    "Placement": "Switching steps",
    "Restoration": "Switching steps",
    "Listing": "",
    "Verdicts": "Claims",
    "Front": "The front",
    "OperationsCurve": "Loss under each cap",
    "OutageTable": "Outages",
}


class Table(NamedTuple):
    title: str
    rows: list[Row]
    is_detail: bool = False  # left out of the terminal, and folded on the page


def figures_of(result: Result) -> list[tuple[str, str]]:
    """The headline figures that are known, each with its label."""
    same_load = math.isclose(
        getattr(result, "initial_load_kw", 0) or 0, getattr(result, "load_kw", 1) or 0
    )
    return [
        (label, form.format(value))
        for label, name, form in _FIGURES.get(type(result).__name__, ())
        if (value := _figure(result, name)) is not None
        and not (same_load and name.endswith("load_kw"))
    ]


def _figure(result: Any, path: str) -> Any:
    for name in path.split("."):
        result = getattr(result, name, None)
    return result


def tables_of(result: Any) -> list[Table]:
    """Results are told apart by name, so that a power flow need not import the statistics."""
    kind = type(result).__name__
    faults = [{"limit that fails": str(fault)} for fault in getattr(result, "violations", ())]
    tables = [Table("Violations", faults), Table("Units", plain(getattr(result, "placed", ())))]
    if kind in _MAIN_TABLES:
        tables.append(Table(_MAIN_TABLES[kind], result.to_table()))
    if kind in ("Flow", "Plan", "Placement", "Restoration"):
        flow = result if kind == "Flow" else result.flow
        tables += [Table("Buses", flow.buses, True), Table("Branches", flow.branches, True)]
    elif kind == "Schedule":
        tables += _schedule_tables(result)
    elif kind == "Comparison":
        tables += _comparison_tables(result)
    elif kind == "Reproduction":
        tables += _paper_tables(result.rows)
    return [table._replace(rows=_titled(table.rows)) for table in tables if table.rows]


def _comparison_tables(comparison: Any) -> list[Table]:
    from hybrid_recon.comparison.paper import paper_tables

    tests = [
        {name: value for name, value in row.items() if name not in ("tie", "better")}
        | {"better": row["better"] or ("a tie" if row["tie"] else "not significant")}
        for row in comparison.tests
    ]
    return [
        *(
            Table(title, rows, title == "Parameters")
            for title, rows in paper_tables(comparison).items()
        ),
        Table("Success and effort", comparison.brief_table(), True),
        Table("Mann–Whitney tests", tests, len(tests) > 15),
    ]


def _schedule_tables(schedule: Any) -> list[Table]:
    rows = [
        {name: getattr(period, name) for name in ("time", "hours", "loss_kw", "v_min_pu")}
        | {"steps": [f"{step.action} {step.switch}" for step in period.steps]}
        for period in schedule.periods
    ]
    changes = [row for row in rows if row["steps"]]
    present = Table("Open now", [{"open": detail_of(schedule).initial_open}])
    if len(rows) <= _MOST_PERIODS_SHOWN:
        return [present, Table("Periods", rows), Table("Open switches", schedule.to_table(), True)]
    return [present, Table("Changes", changes[:_MOST_PERIODS_SHOWN]), Table("Periods", rows, True)]


def _paper_tables(rows: list[Row]) -> list[Table]:
    tables: dict[str, list[Row]] = {}
    for row in rows:
        shown = {k: v for k, v in row.items() if k not in ("paper", "table", "network", "open")}
        tables.setdefault("{paper}, {table} ({network})".format(**row), []).append(shown)
    return [Table(title, own) for title, own in tables.items()]


def _titled(rows: list[Row]) -> list[Row]:
    """With headings for people, and without columns that are empty throughout."""
    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return [{_title(name): row[name] for name in names} for row in rows]


def _title(name: str) -> str:
    words = {"kw": "kW", "mwh": "MWh", "percent": "%", "ens": "ENS", "a": "A", "p": "P", "q": "Q"}
    return _TITLES.get(name) or " ".join(words.get(word, word) for word in name.split("_"))


def is_numeric(rows: list[Row], name: str) -> bool:
    return any(type(row[name]).__name__ in ("int", "float", "Figure") for row in rows)
