"""Pieces of the stories that the maps of several results tell."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

from hybrid_recon.results.describing.description import (
    LazyFlow,
    MapLink,
    MarkedSwitches,
    Position,
    ResultTable,
    Scene,
    Story,
    SwitchMark,
    story_key_of_row,
)
from hybrid_recon.results.result import Row, detail_of

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow


def at_heaviest_load(flow: Flow) -> LazyFlow:
    """Give the power flow that a map shows: under a profile, that of the heaviest row alone."""
    if flow.profile is None:
        return lambda: flow
    return cache(partial(detail_of(flow).flow_with_open, flow.open))


def heaviest_row_title(flow: Flow) -> str:
    """Return the title of a story at the heaviest load. Without a profile it needs none."""
    return f"Heaviest row, {flow.profile.heaviest_row}" if flow.profile else ""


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


def story_of_configurations(
    key: str,
    title: str,
    solve: Callable[[tuple[str, ...]], Flow],
    open_by_button: dict[str, tuple[str, ...]],
) -> Story:
    """Tell the story of one configuration, or of two of which the second follows the first.

    `open_by_button` gives each one's open switches, by the label of the button that shows it.
    `solve` runs the power flow with the given switches open.
    """
    scenes: list[Scene] = []
    for button, opened in open_by_button.items():
        earlier = scenes[0].flow if scenes else None
        flow = cache(partial(solve, opened))
        scenes.append(Scene(button, flow, compared_with=earlier, button=button))
    if len(scenes) == 1:
        return Story(key, title, scenes)
    before, after = open_by_button.values()
    marked = switching_marks(to_close=only_in(before, after), to_open=only_in(after, before))
    return Story(key, title, scenes, marked)


def table_of_stories(
    title: str, rows: list[Row], position: Position = Position.ABOVE
) -> ResultTable:
    """Make a table in which each row links to its story, whose key is `story_key_of_row`."""
    links = [MapLink(story_key_of_row(index)) for index in range(len(rows))]
    return ResultTable(title, rows, position, links)
