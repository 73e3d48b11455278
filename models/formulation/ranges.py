"""Ranges of currents, flows and voltages that hold in every feasible configuration.

Each is derived from the data. None assumes that power flows away from the sources.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, only_consumes
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.formulation.linearise import (
    AFFINE,
    AMP_KM,
    DROP,
    LOAD_BALANCE,
    LOSS,
    REACTIVE,
    SHUNTED,
    SQUARED_DEVIATION,
    SUM_DEVIATION,
    WORK,
    lossless_drops,
)
from hybrid_recon.models.formulation.pieces import MARGIN, Pieces, with_limits_of


def voltage_limits(circuit: Circuit) -> tuple[Array, Array]:
    """The lowest and highest voltage that each node may have while it is fed."""
    nodes = circuit.nodes
    low = np.where(nodes["is_source"], nodes["v_set"], nodes["v_min"] - MARGIN)
    return low, np.where(nodes["is_source"], nodes["v_set"], nodes["v_max"] + MARGIN)


def highest_voltages(circuit: Circuit) -> Array:
    """By node. Where everything only consumes, no voltage is above the highest source's."""
    high = voltage_limits(circuit)[1]
    return np.minimum(high, circuit.nodes["v_set"].max()) if only_consumes(circuit) else high


def most_currents(circuit: Circuit, hanging: dict[int, list[tuple[int, int]]]) -> Array:
    """By edge: its rating, or else all the current that the buses can draw (Kirchhoff's law)."""
    nodes, edges = circuit.nodes, circuit.edges
    low, high = voltage_limits(circuit)
    power = abs(nodes["load"]) if circuit.peak_loads is None else circuit.peak_loads
    drawn = power / low + abs(nodes["current_load"]) + abs(nodes["shunt"]) * high
    for end, name in enumerate(("tail", "head")):
        np.add.at(drawn, edges[name], abs(circuit.shunts[:, end]).max(axis=1) * high[edges[name]])
    gain = np.where(can_close(circuit), np.maximum(edges["ratio"], 1 / edges["ratio"]), 1)
    # A dead end's ratios scale only its own current; any other ratio may lie on any path.
    order = list(hanging.keys() - {child for pairs in hanging.values() for _, child in pairs})
    for node in order:
        order += [child for _, child in hanging.get(node, ())]
    for node in reversed(order):
        for edge, child in hanging.get(node, ()):
            drawn[node] += drawn[child] * gain[edge]
            drawn[child], gain[edge] = 0, 1
    most = drawn.sum() * np.exp(min(np.log(gain).sum(), 200))
    return np.minimum(most * (1 + MARGIN) + 1e-12, rated_currents(circuit))


def rated_currents(circuit: Circuit) -> Array:
    """By edge: the most current in its series impedance that its ratings allow."""
    edges, sections, high = circuit.edges, circuit.sections, voltage_limits(circuit)[1]
    most = np.full(len(edges), np.inf)
    known = np.flatnonzero(circuit.edge_of_branch >= 0)
    own = edges[circuit.edge_of_branch[known]]
    weights = abs(circuit.end_current_weights[known])
    others = weights[..., 1] * high[own["tail"], None] + weights[..., 2] * high[own["head"], None]
    allowed = sections.limit[known] * circuit.allowed_loadings[known, None]
    rated = ((allowed + others) / weights[..., 0]).min(axis=1)
    np.minimum.at(most, circuit.edge_of_branch[known], rated)
    return most * (1 + MARGIN) + 1e-12


def linear_loads(circuit: Circuit) -> tuple[Array, Array, Array]:
    """By node: a constant power, an admittance and an unsure load, which cover what it draws.

    A constant current draws S·|V|. Between the node's lowest and highest voltage, |V| is its
    chord in |V|², plus something between 0 and the widest gap above that chord.
    """
    nodes = circuit.nodes
    low = voltage_limits(circuit)[0]
    high = np.maximum(highest_voltages(circuit), low)
    per_volt = nodes["current_load"] / np.maximum(low + high, 1e-9)
    load, shunt = nodes["load"] + per_volt * low * high, nodes["shunt"] + per_volt.conj()
    fed = ~nodes["is_source"]
    return load * fed, shunt * fed, per_volt * (high - low) ** 2 / 4 * fed


def with_loads_of(circuit: Circuit, chains: Chains, layout: Pieces) -> Pieces:
    """A copy of the pieces, with the loads and ranges of a circuit that has the chains' graph."""
    layout = with_limits_of(circuit, chains, layout)
    segments, pieces, nodes = layout.segments, layout.pieces, circuit.nodes
    fed = segments["edge"] >= 0
    for name, values in zip(
        ("load", "bus_shunt", "unsure_load"), linear_loads(circuit), strict=True
    ):
        segments[name] = layout.by_segment(values) / layout.base
    segments["most_current"][fed] = most_currents(circuit, chains.hanging)[segments["edge"][fed]]
    segments["most_current"][fed] /= layout.base
    top = highest_voltages(circuit) ** 2
    segments["v_top"] = layout.by_segment(top, top[nodes["in_service"]].max())

    arcs = np.array([g.pieces[0] for g in layout.groups if g.arc is not None], dtype=np.int64)
    ends = np.array([chains.arc_ends(s) for s in pieces["state"][arcs]], dtype=int).reshape(-1, 2)
    last = segments[pieces["first"][arcs] + pieces["last"][arcs]]
    most = last["most_current"] * np.sqrt(last["far_gain"] * top[ends[:, 1]])
    most += abs(last["far_shunt"]) * top[ends[:, 1]]
    least = [
        np.clip(_least_flows(chains, layout, draws, arcs, ends), -most, most)
        for draws in _least_draws(layout, float(top[nodes["in_service"]].max()))
    ]
    pieces["most_flow"][arcs], pieces["least_flow"][arcs] = most, least[0] + 1j * least[1]
    top = _highest_junctions(circuit, layout, top, arcs, ends)
    bottom = voltage_limits(circuit)[0] ** 2
    top = np.maximum(top, bottom)
    pieces["top"], pieces["bottom"] = top[pieces["junction"]], bottom[pieces["junction"]]
    pieces["far_top"][arcs] = top[ends[:, 1]]
    return layout


def most_outputs(layout: Pieces) -> dict[int, Array]:
    """For each output of `linearise`, by piece: the largest size that it can have."""
    segments, pieces = layout.segments, layout.pieces
    current, top = segments["most_current"], segments["v_top"].max()
    # An impedance cannot drop more than the voltages at its two ends add up to.
    ends = np.sqrt(segments["near_gain"] * top) + np.sqrt(segments["far_gain"] * top)
    in_series = current * np.minimum(abs(segments["z"]) * current, ends)
    shunts = sum(abs(segments[name]) for name in ("near_shunt", "far_shunt", "bus_shunt"))
    # Totals are differences of running sums, so each may be out by a rounding of the whole.
    power, amp_km, deviation, balance = (
        layout.totals(by_segment) + 1e-12 * by_segment.sum()
        for by_segment in (
            in_series + top * shunts + abs(segments["unsure_load"]),
            segments["amp_km"] * current,
            segments["buses"] * (1 + top),
            segments["load_balance"] * current**2,
        )
    )
    power += top * abs(pieces["open_shunt"])
    most = {LOSS: power, REACTIVE: power, SHUNTED: power, DROP: pieces["far_top"], AMP_KM: amp_km}
    return most | {SUM_DEVIATION: deviation, SQUARED_DEVIATION: deviation, LOAD_BALANCE: balance}


def _least_draws(layout: Pieces, top: float) -> list[Array]:
    """The least active, and the least reactive, power that each piece can draw for itself."""
    segments, draws = layout.segments, []
    for of in (np.real, np.imag):
        least = (
            of(segments["load"]) + np.minimum(of(segments["z"]), 0) * segments["most_current"] ** 2
        )
        least = least + np.minimum(of(segments["unsure_load"]), 0)
        for name in ("near_shunt", "far_shunt", "bus_shunt"):
            least = least + np.minimum(of(segments[name].conj()), 0) * top
        dangling = np.minimum(of(layout.pieces["open_shunt"].conj()), 0) * top
        draws.append(layout.totals(least) + dangling)
    return draws


def _least_flows(chains: Chains, layout: Pieces, draws: Array, arcs: Array, ends: Array) -> Array:
    """What each arc delivers at least: its junction's draw, less all that the rest can inject."""
    pieces = layout.pieces
    own, of_chain = pieces["state"] < 0, pieces["state"] >= 0
    at_junction = np.zeros(len(chains.circuit.nodes))
    at_junction[pieces["junction"][own]] = draws[own]
    at_junction[chains.circuit.nodes["is_source"]] = 0
    # Either side of an open chain, or both, may lie beyond the arc.
    by_state = np.bincount(
        pieces["state"][of_chain], np.minimum(draws[of_chain], 0), len(chains.states)
    )
    by_chain = np.zeros(len(chains.chains))
    np.minimum.at(by_chain, chains.chain_of_state, by_state)
    injected = np.minimum(at_junction, 0)
    not_beyond = by_chain[chains.chain_of_state[pieces["state"][arcs]]] + injected[ends].sum(axis=1)
    return at_junction[ends[:, 1]] + by_chain.sum() + injected.sum() - not_beyond


def _highest_junctions(
    circuit: Circuit, layout: Pieces, top: Array, arcs: Array, ends: Array
) -> Array:
    """The highest squared voltage that any walk from a source can give each junction."""
    pieces = layout.pieces[arcs]
    drop = np.zeros(len(arcs), AFFINE)
    lossless_drops(layout.segments, pieces, np.zeros(layout.pieces["count"].max(), WORK), drop)
    offset = -drop["y"]
    for slope, least in (
        (drop["p"], pieces["least_flow"].real),
        (drop["q"], pieces["least_flow"].imag),
    ):
        offset -= np.minimum(slope * least, slope * pieces["most_flow"])
    offset = np.where(np.isnan(offset) | (drop["w"] > 0), np.inf, offset + MARGIN)
    sender, receiver = ends.T
    is_source = circuit.nodes["is_source"]
    start = np.where(is_source, top, -np.inf)
    # A walk may not turn back, so each junction keeps its best arc and its best from elsewhere.
    best, second, best_from = start, start, np.full(len(top), -1)
    for _ in range(len(set(receiver.tolist()))):
        before = np.where(best_from[sender] == receiver, second[sender], best[sender])
        reached = np.isfinite(before)
        after = np.full(len(arcs), -np.inf)
        after[reached] = offset[reached] - drop["w"][reached] * before[reached]
        after = np.minimum(after, top[receiver])
        new_best, new_second = start.copy(), start.copy()
        np.maximum.at(new_best, receiver, after)
        winning = after == new_best[receiver]
        best_from[receiver[winning]] = sender[winning]
        others = sender != best_from[receiver]
        np.maximum.at(new_second, receiver[others], after[others])
        if (new_best == best).all() and (new_second == second).all():
            break
        best, second = new_best, new_second
    return best
