"""The grid with its results as GeoJSON (RFC 7946): buses, branches and the switches that move."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import write_text
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.report.grid.drawing import Points, are_degrees, coordinates_of, place_of_switch
from hybrid_recon.report.grid.feeders import branch_ends
from hybrid_recon.report.grid.states import branch_rows, bus_rows
from hybrid_recon.results.describing.description import Description, Story
from hybrid_recon.results.result import RESULT_FORMAT_VERSION, Result, Row, plain


def write_geojson(result: Result, description: Description, path: Path) -> list[str]:
    """Write the first map of a result as a GIS layer.

    Returns warnings about the coordinates, which the file holds too.
    """
    story = description.first_story()
    if story is None:
        raise InputError(
            f"cannot write {path}: this result shows no state of a grid; use .xlsx or .html"
        )
    network = story.initial_circuit.network
    points = coordinates_of(network)
    warnings = list(_coordinate_warnings(network, points))
    layer = {
        "type": "FeatureCollection",
        "format_version": RESULT_FORMAT_VERSION,
        "name": network.name,
        "description": f"{story.title}. {result.summary()}" if story.title else result.summary(),
        "warnings": [*warnings, *result.warnings],
        "features": list(_features(network, story, points)),
    }
    write_text(path, json.dumps(layer, allow_nan=False))
    return [f"{path}: {warning}" for warning in warnings]


def _coordinate_warnings(network: Network, points: Points) -> Iterator[str]:
    """Warn of buses without coordinates, and of coordinates that are not degrees."""
    is_known = np.isfinite(points).all(axis=1)
    if not is_known.any():
        yield f"{network.name} has no coordinates, so nothing has a place; give its buses x and y"
        return
    missing = [network.buses[bus].id for bus in np.flatnonzero(~is_known)]
    if missing:
        yield f"bus {listed(missing)} has no coordinates, so it and its branches have no place"
    if not are_degrees(points[is_known]):
        yield (
            "the coordinates are not geographic (longitude and latitude), and were written as "
            "they are; in QGIS, set the layer's CRS to theirs"
        )


def _features(network: Network, story: Story, points: Points) -> Iterator[dict[str, Any]]:
    """Yield a feature for each branch, bus, marked switch and placed unit. `points` is by bus."""
    index = index_of(network)
    lines = [points[list(ends)] for ends in branch_ends(network)]
    for line, row in zip(lines, branch_rows(story), strict=True):
        yield _feature("branch", line, row)
    for point, row in zip(points, bus_rows(story), strict=True):
        yield _feature("bus", point, row)
    for group in story.marked:
        for switch in group.switches:
            row = {"switch": switch, "name": index.name_of(switch), "action": group.label}
            yield _feature("switch", place_of_switch(network, lines, switch), row)
    for unit in story.units:
        yield _feature("unit", points[index.bus[unit.bus]], plain(unit))


def _feature(element: str, coordinates: Points, properties: Row) -> dict[str, Any]:
    """Make a feature of one point or of a line. With a missing coordinate it has no geometry."""
    shape = "Point" if coordinates.ndim == 1 else "LineString"
    geometry = {"type": shape, "coordinates": coordinates.tolist()}
    return {
        "type": "Feature",
        "geometry": geometry if np.isfinite(coordinates).all() else None,
        "properties": {"element": element} | properties,
    }
