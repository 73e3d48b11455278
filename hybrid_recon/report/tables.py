"""The tables that the terminal and the page both show for each kind of result."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from hybrid_recon.results.flow import circuit_of
from hybrid_recon.results.plan import Plan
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
    ("objective before", "initial_objective_value", "{:.6g}"),
    ("objective after", "objective_value", "{:.6g}"),
    ("lower bound", "objective_bound", "{:.6g}"),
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
        ("claimed value", "claimed", "{:g}"),
        ("true objective", "objective_value", "{:.6g}"),
        ("best objective", "best_objective_value", "{:.6g}"),
        ("lower bound", "objective_bound", "{:.6g}"),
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
    is_steps: bool = False  # first on the page, and tied to its map


def figures_of(result: Result) -> list[tuple[str, str]]:
    """The headline figures that are known, each with its label."""
    same_load = math.isclose(
        getattr(result, "initial_load_kw", 0) or 0, getattr(result, "load_kw", 1) or 0
    )
    # The loss, and a plan's cost, have figures of their own.
    has_own = (
        getattr(result, "objective", "") == "loss" or getattr(result, "cost", None) is not None
    )
    return [
        (label, form.format(value))
        for label, name, form in _FIGURES.get(type(result).__name__, ())
        if (value := _figure(result, name)) is not None
        and not (same_load and name.endswith("load_kw"))
        and not (has_own and "objective" in name)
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
    if isinstance(result, Plan):
        tables.append(Table("Switching steps", _step_rows(result), is_steps=True))
    if isinstance(result, Plan) or kind == "Flow":
        flow = result.flow if isinstance(result, Plan) else result
        measures = [{"measure": name, "value": value} for name, value in flow.measures.items()]
        tables.append(Table("Measures", measures, is_detail=True))
        tables += [Table("Buses", flow.buses, True), Table("Branches", flow.branches, True)]
    elif kind == "Schedule":
        tables += _schedule_tables(result)
    elif kind == "Comparison":
        tables += _comparison_tables(result)
    elif kind == "Reproduction":
        tables += _paper_tables(result.rows)
    return [table._replace(rows=_titled(table.rows)) for table in tables if table.rows]


def _step_rows(plan: Plan) -> list[Row]:
    index = circuit_of(plan.flow).index
    rows: list[Row] = []
    for step, saved_kw in zip(plan.steps, _savings_kw(plan), strict=True):
        branch = index.branches[index.switch[step.switch][0]]
        ends = (index.buses[index.bus[end]] for end in (branch.from_bus, branch.to_bus))
        notes = {"failed branch": step.is_failed, "loop closed": step.meshed}
        notes |= {"breaks a limit": step.within_limits is False}
        notes |= {"not checked": step.within_limits is None}
        rows.append(
            {"step": len(rows) + 1, "action": step.action, "switch": step.switch, "name": step.name}
            | {"between": " – ".join(bus.name or bus.id for bus in ends)}
            | {"loss_kw": _rounded(step.loss_kw, 3), "pair_saves_kw": _rounded(saved_kw, 3)}
            | {"v_min_pu": _rounded(step.v_min_pu, 4)}
            | {"max_loading_percent": _rounded(step.max_loading_percent, 1)}
            | {"note": ", ".join(note for note, holds in notes.items() if holds) or None}
        )
    return rows


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)


def _savings_kw(plan: Plan) -> Iterator[float | None]:
    """At each step that ends a pair. A restoration has none, as its load changes."""
    last_kw, actions = (detail_of(plan).start or detail_of(plan).before).loss_kw, set()
    for step in plan.steps:
        actions.add(step.action)
        ends_a_pair = (len(actions) == 2 and not step.meshed) or step is plan.steps[-1]
        if not ends_a_pair or last_kw is None or step.loss_kw is None or hasattr(plan, "outage"):
            yield None
            continue
        yield last_kw - step.loss_kw
        last_kw, actions = step.loss_kw, set()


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
    now, changes = detail_of(schedule).initial_open, []
    for period, unswitched_kw in zip(
        schedule.periods, detail_of(schedule).initial_kw, strict=False
    ):
        if period.operations:
            changes.append(
                {"time": period.time}
                | {"steps": ", ".join(f"{s.action} {s.name or s.switch}" for s in period.steps)}
                | {"closed_since_now": ", ".join(name for name in now if name not in period.open)}
                | {"opened_since_now": ", ".join(name for name in period.open if name not in now)}
                | {"loss_kw": period.loss_kw, "without_switching_kw": unswitched_kw}
            )
    periods = schedule.to_table()
    return [
        Table("Changes from the present state", changes, is_steps=True),
        Table("Open now", [{"open": now}]),
        Table("Periods", periods, len(periods) > _MOST_PERIODS_SHOWN),
    ]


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
