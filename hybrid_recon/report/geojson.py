"""The grid with its results as GeoJSON (RFC 7946): buses, branches and the switches that move."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import write_text
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.report.drawing import are_degrees, place_of_switch
from hybrid_recon.report.scenes import Story, stories_of
from hybrid_recon.report.states import branch_rows, bus_rows
from hybrid_recon.results.flow import circuit_of
from hybrid_recon.results.result import RESULT_FORMAT_VERSION, Result, Row, plain


def write_geojson(result: Result, path: Path) -> list[str]:
    """Returns what is wrong with the coordinates. The file says so too."""
    if (story := next(stories_of(result), None)) is None:
        raise InputError(
            f"cannot write {path}: this result shows no state of a grid; use .xlsx or .html"
        )
    network = circuit_of(story.scenes[0].flow()).network
    points = np.array([(bus.x, bus.y) for bus in network.buses], dtype=float)
    warnings = [f"{path}: {doubt}" for doubt in _doubts(network, points)]
    layer = {
        "type": "FeatureCollection",
        "format_version": RESULT_FORMAT_VERSION,
        "name": network.name,
        "description": f"{story.title}. {result.summary()}".removeprefix(". "),
        "warnings": [*_doubts(network, points), *result.warnings],
        "features": list(_features(network, story, points)),
    }
    write_text(path, json.dumps(layer, allow_nan=False))
    return warnings


def _doubts(network: Network, points: Array) -> Iterator[str]:
    is_known = np.isfinite(points).all(axis=1)
    if not is_known.any():
        yield f"{network.name} has no coordinates, so nothing has a place; give its buses x and y"
        return
    if missing := [network.buses[bus].id for bus in np.flatnonzero(~is_known)]:
        yield f"bus {listed(missing)} has no coordinates, so it and its branches have no place"
    if not are_degrees(points[is_known]):
        yield (
            "the coordinates are not geographic (longitude and latitude), and were written as "
            "they are; in QGIS, set the layer's CRS to theirs"
        )


def _features(network: Network, story: Story, points: Array) -> Iterator[dict[str, Any]]:
    index = index_of(network)
    lines = [points[[index.bus[b.from_bus], index.bus[b.to_bus]]] for b in network.branches]
    for line, row in zip(lines, branch_rows(story), strict=True):
        yield _feature("branch", line, row)
    for point, row in zip(points, bus_rows(story), strict=True):
        yield _feature("bus", point, row)
    for (label, _), names in story.switches.items():
        for name in names:
            row = {"switch": name, "name": index.name_of(name), "action": label}
            yield _feature("switch", place_of_switch(network, lines, name), row)
    for unit in story.units:
        yield _feature("unit", points[index.bus[unit.bus]], plain(unit))


def _feature(element: str, coordinates: Array, row: Row) -> dict[str, Any]:
    shape = "Point" if coordinates.ndim == 1 else "LineString"
    geometry = {"type": shape, "coordinates": coordinates.tolist()}
    return {
        "type": "Feature",
        "geometry": geometry if np.isfinite(coordinates).all() else None,
        "properties": {"element": element} | row,
    }
