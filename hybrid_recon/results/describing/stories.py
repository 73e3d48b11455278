"""Pieces of the stories that the maps of several results tell."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.results.describing.description import (
    GridResult,
    LazyFlow,
    MapLink,
    MarkedSwitches,
    PlottedGrid,
    Position,
    ResultTable,
    SwitchMark,
    plotted_grid,
    story_key_of_row,
)
from hybrid_recon.results.result import Row, detail_of

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow


def heaviest_row(flow: Flow) -> str | None:
    """Give the label of the row that a report opens with, or None without a profile."""
    return flow.profile.heaviest_row if flow.profile else None


def in_row(flow: Flow, label: str | None) -> LazyFlow:
    """Give a configuration's power flow in one row of its profile. Without a row it is `flow`."""
    detail = detail_of(flow)
    if label is None or detail.by_case is None:
        return lambda: flow
    cases = cases_of(detail.by_case.circuit)
    case = int(cases.of_row[cases.profile.labels.index(label)])
    return cache(partial(detail.flow_in_load_case, case, flow.open))


def plotted_in_row(result: GridResult, label: str | None) -> PlottedGrid:
    """Say what the plots of a result's network show in one row: by default, the heaviest."""
    grid = plotted_grid(result)
    by_case = detail_of(grid.last_flow).by_case
    if label is not None and by_case is None:
        raise InputError("a plot of one row needs a result with a profile")
    if label is not None and by_case is not None:
        require_choice("row", label, cases_of(by_case.circuit).profile.labels)
    row = heaviest_row(grid.last_flow) if label is None else label
    return grid._replace(flows={name: in_row(flow, row)() for name, flow in grid.flows.items()})


def only_in(switches: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
    """List, in their order, the `switches` that are not among the `others`."""
    excluded = set(others)
    return tuple(switch for switch in switches if switch not in excluded)


def switching_marks(to_close: tuple[str, ...], to_open: tuple[str, ...]) -> list[MarkedSwitches]:
    """Mark the switches to close and the switches to open."""
    return [
        MarkedSwitches("to close", SwitchMark.CLOSED, to_close, prefix="close"),
        MarkedSwitches("to open", SwitchMark.OPEN, to_open, prefix="open"),
    ]


def table_of_stories(
    title: str, rows: list[Row], position: Position = Position.ABOVE, note: str = ""
) -> ResultTable:
    """Make a table in which each row links to its story, whose key is `story_key_of_row`."""
    links = [MapLink(story_key_of_row(index)) for index in range(len(rows))]
    return ResultTable(title, rows, position, links, note=note)
