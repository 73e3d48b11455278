"""Compiled: each measure's sum, or maximum, over the first rows of the feeder in hand."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared, squared_loading
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import Engine

Total = Callable[[Engine, Any, int], float]


@inner
def amp_km(engine: Engine, feeder: Any, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        edge, current = engine.edges[row.edge], engine.places[row.node].current
        total += np.sqrt(squared(current)) * edge.amperes * edge.length_km
    return total


@inner
def km(engine: Engine, feeder: Any, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        total += engine.edges[row.edge].length_km
    return total


@inner
def ens_mwh(engine: Engine, feeder: Any, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        total += row.outage_hours * engine.nodes[row.node].demand_mw
    return total


@inner
def saidi(engine: Engine, feeder: Any, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        total += row.outage_hours * engine.nodes[row.node].customer_share
    return total


@inner
def saifi(engine: Engine, feeder: Any, count: int) -> float:
    total = 0.0
    for row in engine.rows[1:count]:
        row.failures = engine.rows[row.up].failures + engine.edges[row.edge].failures
        total += row.failures * engine.nodes[row.node].customer_share
    return total


def over_buses(term: Callable[[float], float], is_maximum: bool) -> Total:
    """For a compiled function of a bus's voltage."""

    @inner
    def total_of(engine: Engine, feeder: Any, count: int) -> float:
        total = 0.0
        for row in engine.rows[1:count]:
            own = term(np.sqrt(squared(engine.places[row.node].voltage)))
            total = max(total, own) if is_maximum else total + own * engine.nodes[row.node].buses
        return total

    return total_of


@inner
def inverse_vsi(engine: Engine, feeder: Any, count: int) -> float:
    """The index is the discriminant of the equation for the receiving voltage V, whose two
    roots are V² and |zI|². So it is the square of their difference."""
    most = 0.0
    for row in engine.rows[1:count]:
        gain = row.gain if engine.edges[row.edge].head == row.node else engine.rows[row.up].gain
        most = max(most, 1 / ((squared(row.v) - squared(row.z * row.j)) * gain**2) ** 2)
    return most


@inner
def _loadings(engine: Engine, feeder: Any, count: int) -> tuple[float, float]:
    """The sum and the maximum of the branches' squared loadings, with cables open at one end."""
    total = most = of_branch = 0.0
    for i in range(count):
        row, node = engine.rows[i], engine.nodes[engine.rows[i].node]
        first, end = (node.first_link, node.end_link) if i else (feeder.link, feeder.link + 1)
        for link in engine.links[first:end]:
            state = engine.state[link.edge]
            if state and link.shunt[state] != 0:
                idle = squared(row.v * row.gain * engine.edges[link.edge].idle_loading[state])
                total, most = total + idle, max(most, idle)
        edge, place = engine.edges[row.edge], engine.places[row.node]
        for rated in engine.current_limits[edge.first_limit : edge.end_limit if i else 0]:
            own = squared_loading(rated, engine.rows[row.up], place, edge.head == row.node)
            of_branch, most = max(of_branch, own), max(most, own)
            if rated.is_last:
                total, of_branch = total + of_branch, 0.0
    return total, most


@inner
def load_balance(engine: Engine, feeder: Any, count: int) -> float:
    return _loadings(engine, feeder, count)[0]


@inner
def max_loading_percent(engine: Engine, feeder: Any, count: int) -> float:
    return 100 * np.sqrt(_loadings(engine, feeder, count)[1])
