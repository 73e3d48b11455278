"""The figures, tables and plots of any result that has a power flow of one configuration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.study.measures.reliability import RELIABILITY
from hybrid_recon.network.index import Index
from hybrid_recon.network.placing import Unit
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    KeyFigure,
    MapLink,
    Plot,
    Position,
    ResultTable,
    labelled,
    story_of_load_case,
)
from hybrid_recon.results.describing.load_cases import load_case_table, other_rows, worst_row
from hybrid_recon.results.describing.outages import load_points_table, single_outages_table
from hybrid_recon.results.describing.stories import heaviest_row
from hybrid_recon.results.describing.taps import taps_table
from hybrid_recon.results.question import ProfileRead
from hybrid_recon.results.result import Row, detail_of, paragraph, plain, unit_of_measure
from hybrid_recon.results.violations import BRANCH_VIOLATIONS, Violation

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow
    from hybrid_recon.results.plan import Plan

_MOST_VIOLATIONS_IN_TERMINAL = 12
_MOST_BUSES_OF_SMALL_NETWORK = 1000
_MOST_ROWS_PLOTTED = 8  # of a profile. With more, only the heaviest has plots.


def lowest_voltage_figure(flow: Flow) -> KeyFigure:
    """Give the lowest voltage, with a link to its bus."""
    return _extreme_figure(flow, "v_min_pu", "lowest voltage", ".4f", "pu")


def highest_voltage_figure(flow: Flow) -> KeyFigure:
    """Give the highest voltage, with a link to its bus."""
    return _extreme_figure(flow, "v_max_pu", "highest voltage", ".4f", "pu")


def highest_loading_figure(flow: Flow) -> KeyFigure:
    """Give the highest loading, with a link to its branch."""
    return _extreme_figure(flow, "max_loading_percent", "highest loading", ".1f", "%")


def worst_unbalance_figure(flow: Flow) -> KeyFigure:
    """Give the highest voltage unbalance of a three-phase feeder, with a link to its bus."""
    return _extreme_figure(flow, "max_unbalance_percent", "worst unbalance", ".2f", "%")


def _extreme_figure(flow: Flow, field: str, label: str, format_spec: str, unit: str) -> KeyFigure:
    """Give a field of a flow, with the row in which it is worst and a link to its place there."""
    row = worst_row(flow, field)
    link = MapLink(MAIN_STORY if row is None else story_of_load_case(row), find=label)
    scope = "" if row is None else f"in row {row}"
    return KeyFigure(label, getattr(flow, field), format_spec, unit, link, scope)


def over_all_rows(profile: ProfileRead | None) -> str:
    """Give the scope of a sum or a mean over a profile. Without a profile the text is empty."""
    return f"over all {profile.rows:,} rows" if profile else ""


def violations_figure(violations: Sequence[Violation], flow: Flow | None) -> KeyFigure:
    """Count the broken limits, with a link to the first one of the flow that the map shows."""
    link = _link_to_violation(flow.violations[0]) if flow and flow.violations else None
    return KeyFigure("broken limits", len(violations) or None, link=link)


def violations_table(violations: Sequence[Violation], index: Index) -> ResultTable:
    """Tabulate the broken limits, each with the name of its place and a link to it."""
    rows = [
        {"limit that fails": str(violation), "name": _name_of_place(violation, index)}
        for violation in violations
    ]
    return ResultTable(
        "Violations",
        rows,
        Position.ABOVE,
        links=[_link_to_violation(violation) for violation in violations],
        most_rows_in_terminal=_MOST_VIOLATIONS_IN_TERMINAL,
    )


def _element_of(violation: Violation) -> str | None:
    """Say whether a violation is at a "bus" or a "branch". It is None if it has no place."""
    if violation.id is None or violation.kind in ("cap", "constraint"):
        return None
    return "branch" if violation.kind in BRANCH_VIOLATIONS else "bus"


def _name_of_place(violation: Violation, index: Index) -> str | None:
    """Give the owner's name for a violation's bus or branch, if it has one."""
    element = _element_of(violation)
    if element == "bus":
        return index.buses[index.bus[str(violation.id)]].name
    if element == "branch":
        return index.branches[index.branch[str(violation.id)]].name
    return None


def _link_to_violation(violation: Violation) -> MapLink:
    """Link to a violation's bus or branch, if it has one, in its load case."""
    story = MAIN_STORY if violation.row is None else story_of_load_case(violation.row)
    element = _element_of(violation)
    return MapLink(story, find=f"{element} {violation.id}" if element else "")


def units_table(units: Sequence[Unit], index: Index) -> ResultTable:
    """Tabulate placed generators and capacitors, each with a link to its bus."""
    rows = [
        {"bus": unit.bus, "name": index.buses[index.bus[unit.bus]].name} | plain(unit)
        for unit in units
    ]
    if any("dispatched" in row for row in rows):  # Only a setpoint has that key.
        rows = [row | {"dispatched": "dispatched" in row} for row in rows]
    links = [MapLink(find=f"bus {unit.bus}") for unit in units]
    return ResultTable("Units", rows, Position.ABOVE, links)


def flow_tables(
    after: Flow, before: Flow | None = None, objective: str = "loss", note: str = ""
) -> list[ResultTable]:
    """Tabulate a flow's load cases, measures and outages. Buses and branches come with the map.

    `before` is the flow before switching, if there is one. The measures are folded away unless
    the objective is one other than the loss. Both tables get the `note`.
    """
    load_cases = load_case_table(after, before)
    title = "Measures"
    measures_note = note
    if after.profile:
        title += f", {over_all_rows(after.profile)}"
        measures_note = paragraph(
            note, "A sum is its mean over time, and a maximum the worst row's."
        )
    position = Position.FOLDED if objective == "loss" else Position.ON_THE_PAGE
    rows = _measure_rows(after, before)
    names_an_index = any(index.name in objective for index in RELIABILITY)
    by_case = detail_of(after).by_case
    labels = labels_of_rows(by_case.circuit) if by_case else ()
    tables = [
        taps_table(after.taps, before.taps if before else {}, labels, note),
        replace(load_cases, note=paragraph(load_cases.note, note)),
        ResultTable(title, rows, position, sheet="Measures", note=measures_note),
        load_points_table(after, before, is_asked=names_an_index),
    ]
    if before and after.n1_outages is not None:
        tables.append(single_outages_table(after.n1_outages, before.n1_outages or []))
    elif after.n1_outages is not None:
        tables.append(replace(single_outages_table(after.n1_outages, None), position=position))
    return tables


def labels_of_rows(circuit: Circuit) -> Sequence[str]:
    """List the labels of a circuit's profile. Without a profile there are none."""
    return circuit.cases.profile.labels if circuit.cases else ()


def _measure_rows(after: Flow, before: Flow | None) -> list[Row]:
    """Give a row for each measure of `after`, beside its value before switching if there is one."""
    rows = []
    for name, value in after.measures.items():
        row: Row = {"measure": name}
        if before is None:
            row["value"] = value
        else:
            row["before"] = before.measures.get(name)
            row["after"] = value
        row["unit"] = unit_of_measure(name)
        rows.append(row)
    return rows


def ends_of_switch(index: Index, switch: str) -> str:
    """Name the two buses of a switch's branch, as in "8 – 9"."""
    branch_number, _ = index.place_of(switch)
    branch = index.branches[branch_number]
    ends = [index.buses[index.bus[bus_id]] for bus_id in (branch.from_bus, branch.to_bus)]
    return " – ".join(labelled(bus.id, bus.name) for bus in ends)


def flow_plots(result: Plan | Flow, flow: Flow, drawings: dict[str, bool]) -> list[Plot]:
    """List the plots of a result whose last power flow is `flow`, in each row that has plots.

    `drawings` says, by a drawing's title, whether it is of the state before switching.
    """
    plots = []
    if flow.profile and flow.loss_kw:
        plots.append(Plot("The loss over the profile", "case_losses", result))
    rows = [heaviest_row(flow)]
    if is_small(flow) and len(other_rows(flow)) < _MOST_ROWS_PLOTTED:
        rows += other_rows(flow)
    for row in rows:
        plot = partial(Plot, subject=result, options={"row": row}, load_case=row)
        if flow.loss_kw:  # A flow that diverges or is idle has nothing to plot.
            plots.append(plot("Voltage along the feeders", "voltages"))
            plots.append(plot("Branch loading", "loading"))
        if is_small(flow):
            for title, is_before in drawings.items():
                options = {"row": row, "before": is_before}
                plots.append(plot(title, "network", options=options, is_folded=True))
    return plots


def is_small(flow: Flow) -> bool:
    """Say whether a network is small enough for a drawing, and for plots and steps in each row."""
    return len(detail_of(flow).circuit.network.buses) <= _MOST_BUSES_OF_SMALL_NETWORK


def plots_of_one_flow(flow: Flow) -> list[Plot]:
    """List the plots of a power flow that is compared with no other."""
    return flow_plots(flow, flow, drawings={"Drawing": False})
