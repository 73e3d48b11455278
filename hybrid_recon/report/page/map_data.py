"""The data that the page's map is given, as `web/grid.js` reads them.

The drawing is given once, in whole numbers. Each story lists its scenes, and each scene names
one of the states that `map_states` stores. Buses and branches go by their index.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import is_own_switch, name_of_switch, switches_of
from hybrid_recon.report.colours import COLOUR_OF_MARK, GREY, INK, PALETTE, PURPLE, RED
from hybrid_recon.report.grid.drawing import Drawing, Points, lay_out, place_of_switch
from hybrid_recon.report.grid.feeders import branch_ends, feeder_heads, feeder_numbers
from hybrid_recon.report.page.map_states import DECIMALS, MapStates
from hybrid_recon.results.describing.description import Story

_MAP_SIZE = np.array([160_000, 100_000])  # width and height, in the map's whole units
_THINNEST_SHAPE = 1e3  # A drawing counts as at least its longer side over this, each way.
_MOST_VERTICAL_STRETCH = 2  # of a schematic
_COLOURS = {
    "feeders": PALETTE,
    "ink": INK,
    "dark": GREY,
    "open": "#7b8794",
    "unknown": "#cbd2d9",
    "found": PURPLE,
    "fault": RED,
}


def map_data(stories: Iterable[Story]) -> dict[str, Any] | None:
    """Gather what the map shows, or return None without any story.

    Stories are taken one at a time, since each holds power flows and there may be thousands.
    Those that come after the budget of size or time is spent are left out.
    """
    remaining = iter(stories)
    first_two = list(itertools.islice(remaining, 2))
    if not first_two:
        return None
    network = first_two[0].initial_circuit.network
    drawing = _in_map_units(lay_out(network))
    states = MapStates(drawing.points, _feeder_numbers_as_plotted(first_two[0]))
    # With other stories to come, switching steps may take only half of the budget.
    share_for_steps = 0.5 if len(first_two) > 1 else 1.0
    stories_by_key = {}
    for story in itertools.chain(first_two, remaining):
        stories_by_key[story.key] = _story_data(network, drawing, story, states, share_for_steps)
        if states.share_of_budget_spent >= 1:
            break
    return {
        "buses": _buses(network, drawing),
        "branches": _branches(network, drawing),
        "switches": _switches(network, drawing),
        "states": states.stored,
        "stories": stories_by_key,
        "order": list(stories_by_key),
        "sizes": states.sizes(),
        "decimals": DECIMALS,
        "scales": states.colour_scales(),
        "colours": _COLOURS,
    }


def _feeder_numbers_as_plotted(story: Story) -> dict[int, int]:
    """Number the feeders of a story's last two main scenes, so they get the plots' colours."""
    main_scenes = [scene for scene in story.scenes if scene.button]
    return feeder_numbers(feeder_heads(scene.flow()) for scene in main_scenes[-2:])


def _story_data(
    network: Network, drawing: Drawing, story: Story, states: MapStates, share_for_steps: float
) -> dict[str, Any]:
    """Give a story as the map takes it, and add its scenes' states to `states`.

    A switching step gets no state once `share_for_steps` of the budget is spent.
    """
    in_service = story.initial_circuit.buses["in_service"]
    scenes = []
    for scene in story.scenes:
        is_included = scene.button or states.share_of_budget_spent < share_for_steps
        scenes.append(
            {
                "title": scene.title,
                "button": scene.button,
                "state": states.add(scene, in_service) if is_included else None,
                "rings": [_place_of(network, drawing, switch) for switch in scene.just_operated],
            }
        )
    marks, legend = _marks(network, drawing, story)
    return {
        "title": story.title,
        "scenes": scenes,
        "first_step": story.first_step,
        "marks": marks,
        "legend": legend,
    }


def _in_map_units(drawing: Drawing) -> Drawing:
    """Scale a drawing to whole numbers. Geography keeps its shape, and a schematic is stretched."""
    corner = drawing.points.min(axis=0)
    extent = np.ptp(drawing.points, axis=0)
    least_extent = extent.max() / _THINNEST_SHAPE or 1
    x_scale, y_scale = _MAP_SIZE / np.maximum(extent, least_extent)
    if drawing.geographic:
        x_scale = y_scale = min(x_scale, y_scale)
    else:
        y_scale = min(y_scale, _MOST_VERTICAL_STRETCH * x_scale)

    def scaled(points: Points) -> Points:
        return ((points - corner) * (x_scale, y_scale)).round().astype(int)

    paths = [scaled(path) for path in drawing.paths]
    return Drawing(scaled(drawing.points), paths, drawing.geographic)


def _place_of(network: Network, drawing: Drawing, switch: str) -> list[int]:
    """Give a switch's [x, y] on the map."""
    return place_of_switch(network, drawing.paths, switch).astype(int).tolist()


def _buses(network: Network, drawing: Drawing) -> dict[str, Any]:
    """Give the buses' ids and places, and the names of those that have one."""
    return {
        "id": [bus.id for bus in network.buses],
        "name": {index: bus.name for index, bus in enumerate(network.buses) if bus.name},
        "x": drawing.points[:, 0].tolist(),
        "y": drawing.points[:, 1].tolist(),
    }


def _switches(network: Network, drawing: Drawing) -> list[dict[str, Any]]:
    """List the switches that have ids of their own. Any other branch is its own switch."""
    return [
        {
            "id": switch,
            "name": name_of_switch(branch, switch),
            "branch": index,
            "at": _place_of(network, drawing, switch),
        }
        for index, branch in enumerate(network.branches)
        if not is_own_switch(branch)
        for switch in switches_of(branch)
    ]


def _branches(network: Network, drawing: Drawing) -> dict[str, Any]:
    """Give the branches' ids and ends, and the names and bent paths of those that have one."""
    branches = network.branches
    ends = branch_ends(network)
    return {
        "id": [branch.id for branch in branches],
        "name": {index: branch.name for index, branch in enumerate(branches) if branch.name},
        "from": [from_bus for from_bus, _ in ends],
        "to": [to_bus for _, to_bus in ends],
        "path": {
            index: path.tolist() for index, path in enumerate(drawing.paths) if _is_bent(path)
        },
    }


def _is_bent(path: Points) -> bool:
    """Say whether a path has a corner: points between its ends, and both width and height."""
    return len(path) > 2 and bool(np.ptp(path, axis=0).all())


def _marks(
    network: Network, drawing: Drawing, story: Story
) -> tuple[list[dict[str, Any]], list[tuple[str, str]]]:
    """List the labelled dots of sources, units and marked switches, and their legend's entries."""
    index = index_of(network)
    marks = []
    legend = []

    def add(kind: str, colour: str, place: list[int], label: str) -> None:
        marks.append({"x": place[0], "y": place[1], "label": label, "colour": colour})
        if (kind, colour) not in legend:
            legend.append((kind, colour))

    for bus, point in zip(network.buses, drawing.points, strict=True):
        if bus.kind == "source":
            add("source", "black", point.tolist(), bus.name or bus.id)
    for unit in story.units:
        add("placed unit", PURPLE, drawing.points[index.bus[unit.bus]].tolist(), unit.size)
    for group in story.marked:
        for switch in group.switches:
            label = f"{group.prefix} {index.name_of(switch) or switch}".strip()
            add(group.label, COLOUR_OF_MARK[group.mark], _place_of(network, drawing, switch), label)
    return marks, legend
