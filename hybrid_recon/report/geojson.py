"""The grid with its results as GeoJSON (RFC 7946): its buses, its branches and what is marked."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import write_text
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.report.grid.bus_values import numbers_of, scale_of, with_voltages
from hybrid_recon.report.grid.drawing import are_degrees, place_of_switch, places_of_failed
from hybrid_recon.report.grid.routes import Points, coordinates_of, routes_of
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
    legend, bus_colours = _colouring(network, story)
    layer = {
        "type": "FeatureCollection",
        "format_version": RESULT_FORMAT_VERSION,
        "name": network.name,
        "description": f"{story.caption}. {result.summary()}"
        if story.caption
        else result.summary(),
        "warnings": [*warnings, *result.warnings],
        "legend": legend,
        "features": list(_features(network, story, points, bus_colours)),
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


def _colouring(network: Network, story: Story) -> tuple[dict[str, Any], list[str]]:
    """Give the legend of the value by which the last scene colours its buses, and their colours."""
    scene = story.scenes[-1]
    values = with_voltages(scene.bus_values, scene.flow())[0]
    numbers = numbers_of(values, network)
    scale = scale_of(values, numbers)
    legend = {
        "value": values.name,
        "unit": values.unit,
        "state": scene.title,
        "colours": dict(zip(scale.labels, scale.colours, strict=True)),
    }
    return legend, scale.colours_of(numbers)


def _features(
    network: Network, story: Story, points: Points, bus_colours: list[str]
) -> Iterator[dict[str, Any]]:
    """Yield a feature for each branch, bus, marked switch, failed element and placed unit.

    `points` and `bus_colours` are by bus.
    """
    index = index_of(network)
    routes = routes_of(network, points)

    def feature(element: str, coordinates: Points, properties: Row) -> dict[str, Any]:
        properties = {"element": element, **properties, "row": story.load_case}
        # GDAL would take a property that is null throughout for text.
        known = {name: value for name, value in properties.items() if value is not None}
        return {"type": "Feature", "geometry": _geometry(coordinates), "properties": known}

    for route, row in zip(routes, branch_rows(story), strict=True):
        yield feature("branch", route, row)
    for point, row, colour in zip(points, bus_rows(story), bus_colours, strict=True):
        yield feature("bus", point, row | {"colour": colour})
    for group in story.marked:
        for switch in group.switches:
            row = {"switch": switch, "name": index.name_of(switch), "action": group.label}
            yield feature("switch", place_of_switch(network, routes, switch), row)
    for record, place in places_of_failed(network, points, routes, story.failed):
        yield feature("fault", place, {"failed": record.id, "name": record.name})
    for unit in story.scenes[-1].units:
        yield feature("unit", points[index.bus[unit.bus]], plain(unit))


def _geometry(coordinates: Points) -> dict[str, Any] | None:
    """Make the geometry of one point or of a path, or none if a coordinate is missing.

    A path without length, as a transformer's often is, would be no valid line, so it is a point.
    """
    path = np.atleast_2d(coordinates)
    if not np.isfinite(path).all():
        return None
    if (path == path[0]).all():
        return {"type": "Point", "coordinates": path[0].tolist()}
    return {"type": "LineString", "coordinates": path.tolist()}
