"""The figures, tables and plots of any result that has a power flow of one configuration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.engine.study.measures import MEASURES
from hybrid_recon.network.index import Index
from hybrid_recon.network.placing import Unit
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    KeyFigure,
    MapLink,
    Plot,
    Position,
    ResultTable,
    story_of_load_case,
)
from hybrid_recon.results.describing.load_cases import load_case_table, worst_load_case
from hybrid_recon.results.result import Row, detail_of, plain
from hybrid_recon.results.violations import BRANCH_VIOLATIONS, Violation

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow
    from hybrid_recon.results.plan import Plan

_MOST_VIOLATIONS_IN_TERMINAL = 12
_MOST_BUSES_DRAWN_TWICE = 1000  # on the map, and as a picture for a paper


def lowest_voltage_figure(flow: Flow) -> KeyFigure:
    """Give the lowest voltage, with a link to its bus."""
    link = _link_to_extreme(flow, "v_min_pu")
    return KeyFigure("lowest voltage", flow.v_min_pu, ".4f", "pu", link)


def highest_voltage_figure(flow: Flow) -> KeyFigure:
    """Give the highest voltage, with a link to its bus."""
    link = _link_to_extreme(flow, "v_max_pu")
    return KeyFigure("highest voltage", flow.v_max_pu, ".4f", "pu", link)


def highest_loading_figure(flow: Flow) -> KeyFigure:
    """Give the highest loading, with a link to its branch."""
    link = _link_to_extreme(flow, "max_loading_percent")
    return KeyFigure("highest loading", flow.max_loading_percent, ".1f", "%", link)


def _link_to_extreme(flow: Flow, figure: str) -> MapLink | None:
    """Link to the bus or branch that sets a figure of a flow, in the figure's worst load case.

    `figure` is "v_min_pu", "v_max_pu" or "max_loading_percent".
    """
    if getattr(flow, figure) is None:
        return None
    story = MAIN_STORY
    detail = detail_of(flow)
    if detail.by_case is not None:
        case = worst_load_case(detail.by_case, figure)
        if case is not None:
            story = story_of_load_case(cases_of(detail.by_case.circuit).label(case))
            detail = detail_of(detail.flow_in_load_case(case, flow.open))
    reading = detail.reading
    if reading is None or np.isnan(reading.v_low).all():
        return None
    network = detail.circuit.network
    if figure == "max_loading_percent":
        return MapLink(story, find=f"branch {network.branches[np.nanargmax(reading.loading)].id}")
    bus = np.nanargmin(reading.v_low) if figure == "v_min_pu" else np.nanargmax(reading.v_high)
    return MapLink(story, find=f"bus {network.buses[bus].id}")


def violations_figure(violations: Sequence[Violation], flow: Flow | None) -> KeyFigure:
    """Count the broken limits, with a link to the first one of the flow that the map shows."""
    link = _link_to_violation(flow.violations[0]) if flow and flow.violations else None
    return KeyFigure("broken limits", len(violations) or None, link=link)


def violations_table(violations: Sequence[Violation]) -> ResultTable:
    """Tabulate the broken limits, each with a link to its place."""
    return ResultTable(
        "Violations",
        [{"limit that fails": str(violation)} for violation in violations],
        Position.ABOVE,
        links=[_link_to_violation(violation) for violation in violations],
        most_rows_in_terminal=_MOST_VIOLATIONS_IN_TERMINAL,
    )


def _link_to_violation(violation: Violation) -> MapLink:
    """Link to a violation's bus or branch, if it has one, in its load case."""
    story = MAIN_STORY if violation.row is None else story_of_load_case(violation.row)
    if violation.id is None or violation.kind in ("cap", "constraint"):
        return MapLink(story)
    element = "branch" if violation.kind in BRANCH_VIOLATIONS else "bus"
    return MapLink(story, find=f"{element} {violation.id}")


def units_table(units: Sequence[Unit]) -> ResultTable:
    """Tabulate placed generators and capacitors, each with a link to its bus."""
    links = [MapLink(find=f"bus {unit.bus}") for unit in units]
    return ResultTable("Units", plain(units), Position.ABOVE, links)


def flow_tables(
    after: Flow, before: Flow | None = None, objective: str = "loss"
) -> list[ResultTable]:
    """Tabulate a flow's load cases, measures, buses and branches.

    `before` is the flow before switching, if there is one. The measures are folded away unless
    the objective is one other than the loss.
    """
    measures_position = Position.FOLDED if objective == "loss" else Position.ON_THE_PAGE
    bus_links = [MapLink(find=f"bus {row['bus']}") for row in after.buses]
    branch_links = [MapLink(find=f"branch {row['branch']}") for row in after.branches]
    return [
        load_case_table(after, before),
        ResultTable("Measures", _measure_rows(after, before), measures_position),
        ResultTable("Buses", after.buses, Position.FOLDED, bus_links),
        ResultTable("Branches", after.branches, Position.FOLDED, branch_links),
    ]


def _measure_rows(after: Flow, before: Flow | None) -> list[Row]:
    """Give a row for each measure of `after`, beside its value before switching if there is one."""
    units = {measure.name: measure.unit for measure in MEASURES}
    rows = []
    for name, value in after.measures.items():
        row: Row = {"measure": name}
        if before is None:
            row["value"] = value
        else:
            row["before"] = before.measures.get(name)
            row["after"] = value
        row["unit"] = units.get(name, "")
        rows.append(row)
    return rows


def ends_of_switch(index: Index, switch: str) -> str:
    """Name the two buses of a switch's branch, as in "8 – 9"."""
    branch_number, _ = index.switch[switch]
    branch = index.branches[branch_number]
    ends = [index.buses[index.bus[bus_id]] for bus_id in (branch.from_bus, branch.to_bus)]
    return " – ".join(bus.name or bus.id for bus in ends)


def flow_plots(result: Plan | Flow) -> list[Plot]:
    """List the plots of loss, voltage and loading. A flow that diverges or is idle has none."""
    if not result.loss_kw:
        return []
    plots = []
    in_row = ""
    if result.profile:
        plots.append(Plot("The loss over the profile", "case_losses", result))
        in_row = f", in row {result.profile.heaviest_row}"
    plots.append(Plot(f"Voltage along the feeders{in_row}", "voltages", result))
    plots.append(Plot(f"Branch loading{in_row}", "loading", result))
    return plots


def is_small_enough_to_draw(flow: Flow) -> bool:
    """Say whether the page has a picture of this flow's network, beside its map."""
    return len(detail_of(flow).circuit.network.buses) <= _MOST_BUSES_DRAWN_TWICE


def plots_of_one_flow(flow: Flow) -> list[Plot]:
    """List the plots of a power flow that is compared with no other."""
    plots = flow_plots(flow)
    if is_small_enough_to_draw(flow):
        plots.append(Plot("Drawing", "network", flow, is_folded=True))
    return plots
