"""The data that the page's map is given, as `web/grid.js` reads them.

The drawing is given once, in whole numbers. Each story lists its scenes, and each scene names
one of the states that `map_states` stores. Buses and branches go by their index.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import is_own_switch, name_of_switch, switches_of
from hybrid_recon.report.colours import COLOUR_OF_MARK, GREY, INK, NO_VALUE, PALETTE, PURPLE, RED
from hybrid_recon.report.grid.drawing import Drawing, lay_out, place_of_switch, places_of_failed
from hybrid_recon.report.grid.feeders import branch_ends, feeder_heads, feeder_numbers
from hybrid_recon.report.grid.routes import Points
from hybrid_recon.report.page.map_states import UNKNOWN, MapStates
from hybrid_recon.results.describing.description import (
    ResultTable,
    Scene,
    Story,
    SwitchMark,
    labelled,
)
from hybrid_recon.results.describing.steps import step_in_words

_MAP_SIZE = np.array([160_000, 100_000])  # width and height, in the map's whole units
_THINNEST_SHAPE = 1e3  # A drawing counts as at least its longer side over this, each way.
_MOST_VERTICAL_STRETCH = 2  # of a schematic
_COLOURS = {
    "feeders": PALETTE,
    "ink": INK,
    "dark": GREY,
    "open": "#7b8794",
    "unknown": NO_VALUE,
    "found": PURPLE,
    "fault": RED,
    "failed": PURPLE,
}


class MapData(NamedTuple):
    """What the stories of a result give to its page."""

    grid: dict[str, Any] | None  # None without any story
    tables: list[ResultTable]
    is_whole: bool = True  # whether the map has every story and every step


def map_data(stories: Iterable[Story]) -> MapData:
    """Gather what the map shows, and the stories' own tables.

    Stories are taken one at a time, since each holds power flows and there may be thousands.
    Those that come after the budget of size or time is spent are left out.
    """
    remaining = iter(stories)
    first_two = list(itertools.islice(remaining, 2))
    if not first_two:
        return MapData(None, [])
    network = first_two[0].initial_circuit.network
    drawing = _in_map_units(lay_out(network))
    states = MapStates(network, drawing.points, _feeder_numbers_as_plotted(first_two[0]))
    # With other stories to come, switching steps may take only half of the budget.
    share_for_steps = 0.5 if len(first_two) > 1 else 1.0
    stories_by_key: dict[str, Any] = {}
    tables: list[ResultTable] = []
    is_whole = True
    for story in itertools.chain(first_two, remaining):
        if states.share_of_budget_spent >= 1 and stories_by_key:
            is_whole = False
            break
        data = _story_data(network, drawing, story, states, share_for_steps)
        is_whole &= all(scene["state"] is not None for scene in data["scenes"])
        stories_by_key[story.key] = data
        tables += story.tables
    grid = {
        "buses": _buses(network, drawing),
        "branches": _branches(network, drawing),
        "switches": _switches(network, drawing),
        "states": states.stored,
        "stories": stories_by_key,
        "order": list(stories_by_key),
        "sizes": states.sizes(),
        "quantities": states.quantities(),
        "unknown": UNKNOWN,
        "feeders": states.feeder_names(),
        "colour_by": next((values.name for values in first_two[0].scenes[-1].bus_values), None),
        "scales": states.colour_scales(),
        "colours": _COLOURS,
    }
    return MapData(grid, tables, is_whole)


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
    intact = story.initial_circuit
    scenes = []
    for scene in story.scenes:
        is_included = scene.button or states.share_of_budget_spent < share_for_steps
        scenes.append(
            {
                "title": scene.title,
                "button": scene.button,
                "state": states.add(scene, intact) if is_included else None,
                "step": _step_mark(network, drawing, scene),
                "marks": _unit_marks(network, drawing, scene),
            }
        )
    return {
        "title": story.caption,
        "load_case": story.load_case,
        "note": story.note,
        "scenes": scenes,
        "first_step": story.first_step,
        "failed_branches": [index_of(network).branch[branch] for branch in story.failed.branches],
        "marks": _story_marks(network, drawing, story),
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
            "end": end,
            "at": _place_of(network, drawing, switch),
        }
        for index, branch in enumerate(network.branches)
        if not is_own_switch(branch)
        for switch, end in switches_of(branch).items()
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


def _mark(kind: str, colour: str, place: Floats, label: str) -> dict[str, Any]:
    """Make a labelled dot. `kind` stands for it in the legend."""
    return {"kind": kind, "colour": colour, "at": place.astype(int).tolist(), "label": label}


def _story_marks(network: Network, drawing: Drawing, story: Story) -> list[dict[str, Any]]:
    """List the dots of failed elements, marked switches and sources, the most important first."""
    index = index_of(network)
    marks = []
    for record, place in places_of_failed(network, drawing.points, drawing.paths, story.failed):
        label = f"failed: {labelled(record.id, record.name)}"
        marks.append(_mark("failed", PURPLE, place, label) | {"is_large": True})
    for group in story.marked:
        for switch in group.switches:
            label = f"{group.prefix} {labelled(switch, index.name_of(switch))}".strip()
            place = place_of_switch(network, drawing.paths, switch)
            marks.append(_mark(group.label, COLOUR_OF_MARK[group.mark], place, label))
    for bus, point in zip(network.buses, drawing.points, strict=True):
        if bus.kind == "source":
            marks.append(_mark("source", "black", point, labelled(bus.id, bus.name)))
    return marks


def _unit_marks(network: Network, drawing: Drawing, scene: Scene) -> list[dict[str, Any]]:
    """List the dots of the placed units that run in a scene."""
    bus_index = index_of(network).bus
    return [
        _mark("placed unit", PURPLE, drawing.points[bus_index[unit.bus]], unit.size)
        for unit in scene.units
    ]


def _step_mark(network: Network, drawing: Drawing, scene: Scene) -> dict[str, Any] | None:
    """Give the dot of the switch that has just been operated, if the scene follows a step."""
    step = scene.step
    if step is None:
        return None
    if step.disconnects_a_source:
        place = drawing.points[index_of(network).bus[step.switch.removeprefix("bus:")]]
    else:
        place = place_of_switch(network, drawing.paths, step.switch)
    mark = SwitchMark.CLOSED if step.action == "close" else SwitchMark.OPEN
    return _mark("this step", COLOUR_OF_MARK[mark], place, step_in_words(step))
