"""The tables that the terminal and the page both show for each kind of result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum
from typing import Any, NamedTuple

from hybrid_recon.engine.study.measures import MEASURES
from hybrid_recon.network.index import Index
from hybrid_recon.report.cases import case_rows
from hybrid_recon.report.headline import flow_in, link_of_violation
from hybrid_recon.report.links import MAIN, Link, story_key
from hybrid_recon.report.scenes import at_one_load
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import Row, detail_of, plain

_MOST_PERIODS_SHOWN = 200

_TITLES = {
    "loss_kw": "loss kW",
    "v_min_pu": "lowest pu",
    "v_max_pu": "highest pu",
    "max_loading_percent": "highest loading %",
    "ens_mwh": "not supplied MWh/year",
    "p": "p",
    "p_holm": "p (Holm)",
    "a12": "effect size A12",
}
_UNITS = {measure.name: measure.unit for measure in MEASURES}
_MAIN_TABLES = {
    "Listing": "",
    "Verdicts": "Claims",
    "OperationsCurve": "Loss under each cap",
}


class Place(Enum):
    """Where the page has a table. The terminal has only those above the map and below it."""

    ABOVE = "above the map"
    WITH_ITS_STORY = "above the map, while that shows the table's story"
    BELOW = "below the map"
    ON_THE_PAGE = "below the map, on the page alone"
    FOLDED = "folded"


class Table(NamedTuple):
    title: str
    rows: list[Row]
    place: Place = Place.BELOW
    links: Sequence[Link | None] = ()  # by row
    story: str | None = None  # whose steps its rows are


def tables_of(result: Any) -> list[Table]:
    """Results are told apart by name, so that a power flow need not import the statistics."""
    kind, violations = type(result).__name__, getattr(result, "violations", ())
    faults = [{"limit that fails": str(fault)} for fault in violations]
    tables = [Table("Violations", faults, Place.ABOVE, [*map(link_of_violation, violations)])]
    units = getattr(result, "placed", ())
    tables.append(
        Table("Units", plain(units), Place.ABOVE, [Link(find=f"bus {u.bus}") for u in units])
    )
    if kind in _MAIN_TABLES:
        tables.append(_choosing(_MAIN_TABLES[kind], result.to_table()))
    if kind in _OWN_TABLES:
        tables += _OWN_TABLES[kind](result)
    if isinstance(result, Plan):
        row = f", at the load of row {result.profile.heaviest_row}" if result.profile else ""
        tables.append(
            Table(
                f"Switching steps{row}",
                _step_rows(result, circuit_of(result.flow).index),
                Place.ABOVE,
                story=MAIN,
            )
        )
    if flow := flow_in(result):
        before = detail_of(result).before if isinstance(result, Plan) else None
        tables += _flow_tables(before, flow, getattr(result, "objective", "loss"))
    return [table._replace(rows=titled(table.rows)) for table in tables if table.rows]


def _choosing(title: str, rows: list[Row], place: Place = Place.ABOVE) -> Table:
    """Each row has a story of its own."""
    return Table(title, rows, place, [Link(story_key("row", n)) for n in range(len(rows))])


def _flow_tables(before: Flow | None, after: Flow, objective: str) -> Iterator[Table]:
    cases = case_rows(before, after)
    title = (
        "Load cases" if after.profile and len(cases) == after.profile.rows else "The extreme rows"
    )
    yield Table(title, cases, links=[Link(story_key("case", row["row"])) for row in cases])
    was = before.measures if before else {}
    measures = [
        {"measure": name, "before": was.get(name), "after" if before else "value": value}
        | {"unit": _UNITS.get(name, "")}
        for name, value in after.measures.items()
    ]
    yield Table("Measures", measures, Place.FOLDED if objective == "loss" else Place.ON_THE_PAGE)
    for title, kind, rows in (
        ("Buses", "bus", after.buses),
        ("Branches", "branch", after.branches),
    ):
        yield Table(title, rows, Place.FOLDED, [Link(find=f"{kind} {row[kind]}") for row in rows])


def _verdict_tables(verdict: Any) -> list[Table]:
    if (flow := detail_of(verdict).flow) is None:
        return []
    index, best = circuit_of(flow).index, verdict.best_open
    names = sorted(
        dict.fromkeys((*flow.open, *(best or ()))),
        key=lambda n: (n in flow.open) == (n in (best or ())),
    )
    rows: list[Row] = [
        {"switch": name, "name": index.name_of(name), "between": _between(index, name)}
        | {"as_checked": "open" if name in flow.open else "closed"}
        | {"in_the_best": None if best is None else "open" if name in best else "closed"}
        for name in names
    ]
    links = [Link(find=f"switch {name}") for name in names]
    return [Table("The switches that were checked", rows, Place.ON_THE_PAGE, links)]


def _front_tables(front: Any) -> list[Table]:
    from hybrid_recon.results.front import present_point

    rows = [{"point": number} | row for number, row in enumerate(front.to_table(), start=1)]
    now = replace(front, front=tuple(filter(None, [present_point(front)]))).to_table()
    now = [row | {"chosen": None} for row in now]
    return [_choosing("The front", rows), Table("The present state", now, Place.ABOVE)]


def _outage_tables(table: Any) -> list[Table]:
    from hybrid_recon.results.restoration import by_harm

    plans = by_harm(table)
    steps = []
    if plans:
        index = circuit_of(detail_of(plans[0]).before).index
    for plan in plans:
        title = f"Steps after the outage of {plan.outage[0]}"
        steps.append(Table(title, _step_rows(plan, index), Place.WITH_ITS_STORY))
    return [
        _choosing("Outages", replace(table, outages=plans).to_table()),
        *(own._replace(story=story_key("row", number)) for number, own in enumerate(steps)),
    ]


def _between(index: Index, switch: str) -> str:
    branch = index.branches[index.switch[switch][0]]
    ends = (index.buses[index.bus[end]] for end in (branch.from_bus, branch.to_bus))
    return " – ".join(bus.name or bus.id for bus in ends)


def _step_rows(plan: Plan, index: Index) -> list[Row]:
    rows: list[Row] = []
    for step, saved_kw in zip(plan.steps, _savings_kw(plan), strict=True):
        notes = {"has failed": step.is_failed, "loop closed": step.meshed}
        notes |= {"breaks a limit": step.within_limits is False}
        rows.append(
            {"step": len(rows) + 1, "action": step.action, "switch": step.switch, "name": step.name}
            | {"between": None if step.disconnects_a_source else _between(index, step.switch)}
            | {"purpose": step.purpose, "unserved_kw": _rounded(step.unserved_kw, 1)}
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
    if hasattr(plan, "outage"):
        yield from [None] * len(plan.steps)
        return
    start = detail_of(plan).start or detail_of(plan).before
    last_kw, actions = at_one_load(start)().loss_kw, set()
    for step in plan.steps:
        actions.add(step.action)
        ends_a_pair = (
            len(actions) == 2 and not (step.meshed or step.unserved_kw)
        ) or step is plan.steps[-1]
        if not ends_a_pair or last_kw is None or step.loss_kw is None:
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
            Table(title, rows, Place.FOLDED if title == "Parameters" else Place.ABOVE)
            for title, rows in paper_tables(comparison).items()
        ),
        Table("Success and effort", comparison.brief_table(), Place.FOLDED),
        Table("Mann–Whitney tests", tests, Place.FOLDED if len(tests) > 15 else Place.ABOVE),
    ]


def _schedule_tables(schedule: Any) -> list[Table]:
    now, initial_kw = detail_of(schedule).initial_open, detail_of(schedule).initial_kw
    switching = [number for number, period in enumerate(schedule.periods) if period.operations]
    changes = [
        {"time": period.time}
        | {"steps": ", ".join(f"{s.action} {s.name or s.switch}" for s in period.steps)}
        | {"closed_since_now": ", ".join(name for name in now if name not in period.open)}
        | {"opened_since_now": ", ".join(name for name in period.open if name not in now)}
        | {"loss_kw": period.loss_kw, "without_switching_kw": initial_kw[number]}
        for number in switching
        for period in [schedule.periods[number]]
    ]
    periods = [
        row | {"without_switching_kw": own_kw}
        for row, own_kw in zip(schedule.to_table(), initial_kw, strict=False)
    ]
    links = [Link(story_key("row", number)) for number in switching]
    return [
        Table("Changes from the present state", changes, Place.ABOVE, links),
        Table("Open now", [{"open": now}]),
        _choosing(
            "Periods", periods, Place.FOLDED if len(periods) > _MOST_PERIODS_SHOWN else Place.BELOW
        ),
    ]


def _paper_tables(reproduction: Any) -> list[Table]:
    tables: dict[str, list[Row]] = {}
    for row in reproduction.rows:
        shown = {k: v for k, v in row.items() if k not in ("paper", "table", "network", "open")}
        tables.setdefault("{paper}, {table} ({network})".format(**row), []).append(shown)
    return [Table(title, own) for title, own in tables.items()]


_OWN_TABLES: dict[str, Callable[[Any], list[Table]]] = {
    "Verdict": _verdict_tables,
    "Front": _front_tables,
    "OutageTable": _outage_tables,
    "Schedule": _schedule_tables,
    "Comparison": _comparison_tables,
    "Reproduction": _paper_tables,
}


def titled(rows: list[Row]) -> list[Row]:
    """With headings for people, and without columns that are empty throughout."""
    names = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    return [{_title(name): row[name] for name in names} for row in rows]


def _title(name: str) -> str:
    words = {"kw": "kW", "mwh": "MWh", "percent": "%", "ens": "ENS", "a": "A", "p": "P", "q": "Q"}
    return _TITLES.get(name) or " ".join(words.get(word, word) for word in name.split("_"))
