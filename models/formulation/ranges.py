"""Ranges of currents, flows and voltages that hold in every feasible configuration.

Each is derived from the data, and none assumes that power flows away from the sources. See
"Ranges" in docs/bound.md. `pieces.py` explains the pieces' and the segments' fields. An *arc* is
a piece that feeds through, from its *sender* junction to its *receiver*.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, only_consumes
from hybrid_recon.engine.circuit.sections import FROM_END, TO_END
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Complexes, FloatRows, Floats, Integers
from hybrid_recon.models.formulation.chains import Chains, Hanging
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
from hybrid_recon.network.switches import CLOSED

_LEAST_CURRENT = 1e-12  # It is added to every range, so that one can divide by it.
_ROUNDING = 1e-9  # as a share of a rating
_LARGEST_LOG_GAIN = 200  # The product of all ratios is cut off here, before it overflows.
_SHUNTS = ("near_shunt", "far_shunt", "bus_shunt")


class _Arcs(NamedTuple):
    """For each arc: its piece, and the nodes of its two junctions."""

    piece: Integers
    sender: Integers
    receiver: Integers


def voltage_limits(circuit: Circuit) -> tuple[Floats, Floats]:
    """Return the lowest and the highest voltage that each node may have while it is fed."""
    nodes = circuit.nodes
    lowest_set, highest_set = nodes["v_set"] + nodes["tap_range"].T
    low = np.where(nodes["is_source"], lowest_set, nodes["v_min"] - MARGIN)
    high = np.where(nodes["is_source"], highest_set, nodes["v_max"] + MARGIN)
    return low, high


def highest_voltages(circuit: Circuit) -> Floats:
    """Return each node's highest voltage. Where all only consume, none is above every source's."""
    _, high = voltage_limits(circuit)
    return np.minimum(high, circuit.nodes["v_set"].max()) if only_consumes(circuit) else high


def most_currents(circuit: Circuit, hanging: Hanging) -> Floats:
    """Bound each edge's current by its rating, and by all the current that the nodes can draw.

    A ratio on the way scales a current. That of a dead end in `hanging` scales only what lies
    beyond it, but any other may lie on any path.
    """
    ratio = circuit.edges["ratio"]
    drawn = _most_drawn_currents(circuit)
    gain = np.where(can_close(circuit), np.maximum(ratio, 1 / ratio), 1)
    children = {child for pairs in hanging.values() for _, child in pairs}
    outwards = list(hanging.keys() - children)
    for node in outwards:  # The list grows from the roots of the dead ends to their leaves.
        outwards += [child for _, child in hanging.get(node, ())]
    for node in reversed(outwards):
        for edge, child in hanging.get(node, ()):
            drawn[node] += drawn[child] * gain[edge]
            drawn[child] = 0
            gain[edge] = 1
    most = drawn.sum() * np.exp(min(np.log(gain).sum(), _LARGEST_LOG_GAIN))
    return np.minimum(most * (1 + MARGIN) + _LEAST_CURRENT, rated_currents(circuit))


def _most_drawn_currents(circuit: Circuit) -> Floats:
    """Return the most current that each node's loads and shunts, and its edges' shunts, draw."""
    nodes = circuit.nodes
    low, high = voltage_limits(circuit)
    power = abs(nodes["load"]) if circuit.peak_loads is None else circuit.peak_loads
    drawn = power / low + abs(nodes["current_load"]) + abs(nodes["shunt"]) * high
    for end, name in enumerate(("tail", "head")):
        node = circuit.edges[name]
        largest_shunt = abs(circuit.shunts[:, end]).max(axis=1)
        np.add.at(drawn, node, largest_shunt * high[node])
    return drawn


def rated_currents(circuit: Circuit) -> Floats:
    """Return the most current in each edge's series impedance that its ratings allow.

    The current at a branch's end is a·J + b·V_tail + c·V_head, with J the edge's series current.
    So |J| is at most (the rating + |b|·|V_tail| + |c|·|V_head|) / |a|, at each end of each branch.
    """
    _, high = voltage_limits(circuit)
    branches = np.flatnonzero(circuit.edge_of_branch >= 0)
    edge = circuit.edge_of_branch[branches]
    a, b, c = np.moveaxis(abs(circuit.end_current_weights[branches]), -1, 0)
    v_tail = high[circuit.edges["tail"][edge], None]
    v_head = high[circuit.edges["head"][edge], None]
    by_voltages = b * v_tail + c * v_head
    rating = circuit.sections.limit[branches] * circuit.allowed_loadings[branches, None]
    most = np.full(len(circuit.edges), np.inf)
    np.minimum.at(most, edge, ((rating + by_voltages) / a).min(axis=1))
    return most * (1 + MARGIN) + _LEAST_CURRENT


def terminal_ratings(circuit: Circuit) -> FloatRows:
    """Return the most current that each edge as a whole may carry at each end, [edge, end].

    A branch counts only if its current is a fixed share of its edge's, as that of a lone one is.
    """
    branches = np.flatnonzero(circuit.edge_of_branch >= 0)
    edge = circuit.edge_of_branch[branches]
    ratio = circuit.edges["ratio"][edge]
    of_edge = np.zeros((len(branches), 2, 3), dtype=complex)  # weights, like those of a branch
    of_edge[:, FROM_END, 0] = 1 / ratio
    of_edge[:, FROM_END, 1] = circuit.shunts[edge, FROM_END, CLOSED]
    of_edge[:, TO_END, 0] = 1
    of_edge[:, TO_END, 2] = -circuit.shunts[edge, TO_END, CLOSED]
    of_branch = circuit.end_current_weights[branches]
    share = of_branch[..., :1] / of_edge[..., :1]
    mismatch = abs(of_branch - share * of_edge).sum(axis=-1)
    rating = circuit.sections.limit[branches] * circuit.allowed_loadings[branches, None]
    by_branch = np.where(mismatch < _ROUNDING * rating, rating / abs(share[..., 0]), np.inf)
    most = np.full((len(circuit.edges), 2), np.inf)
    np.minimum.at(most, edge, by_branch)
    return most * (1 + MARGIN)


def _fill_terminal_ratings(circuit: Circuit, layout: Pieces) -> None:
    """Give the segments their edges' ratings at both terminals.

    At a source, the rating has been widened for the lowest voltage that a tap gives it.
    """
    segments = layout.segments
    has_edge = segments["edge"] >= 0
    edge = segments["edge"][has_edge]
    near_end = segments["near_end"][has_edge]
    ratings = terminal_ratings(circuit) / layout.base
    segments["near_rating"][has_edge] = ratings[edge, near_end]
    segments["far_rating"][has_edge] = ratings[edge, 1 - near_end]
    near_node = np.where(near_end, circuit.edges["head"][edge], circuit.edges["tail"][edge])
    lowest, _ = voltage_limits(circuit)
    segments["rated_v"][has_edge] = np.where(circuit.nodes["is_source"], lowest**2, np.inf)[
        near_node
    ]


def linear_loads(circuit: Circuit) -> tuple[Complexes, Complexes, Complexes]:
    """Cover what each node draws by a constant power, an admittance and an *unsure load*.

    A constant current draws S·|V|. Between the node's lowest and highest voltage, |V| is its chord
    (|V|² + low · high) / (low + high), plus anything from 0 to the widest gap above that chord.
    The unsure load is S times that gap.
    """
    nodes = circuit.nodes
    low, _ = voltage_limits(circuit)
    high = np.maximum(highest_voltages(circuit), low)
    per_squared_volt = nodes["current_load"] / np.maximum(low + high, 1e-9)
    load = nodes["load"] + per_squared_volt * low * high
    shunt = nodes["shunt"] + per_squared_volt.conj()
    unsure = per_squared_volt * (high - low) ** 2 / 4
    is_fed = ~nodes["is_source"]  # A source's own load flows through no edge.
    return np.where(is_fed, load, 0), np.where(is_fed, shunt, 0), np.where(is_fed, unsure, 0)


def with_loads_of(circuit: Circuit, chains: Chains, layout: Pieces) -> Pieces:
    """Copy the pieces, with the loads and ranges of a circuit that has the chains' graph."""
    return with_ranges(circuit, chains, with_loads(circuit, chains, layout))


def with_loads(circuit: Circuit, chains: Chains, layout: Pieces) -> Pieces:
    """Copy the pieces, and give their segments a circuit's limits, loads and highest currents."""
    layout = with_limits_of(circuit, chains, layout)
    segments = layout.segments
    load, shunt, unsure = linear_loads(circuit)
    segments["load"] = layout.by_segment(load) / layout.base
    segments["bus_shunt"] = layout.by_segment(shunt) / layout.base
    segments["unsure_load"] = layout.by_segment(unsure) / layout.base
    has_edge = segments["edge"] >= 0
    by_edge = most_currents(circuit, chains.hanging) / layout.base
    segments["most_current"][has_edge] = by_edge[segments["edge"][has_edge]]
    segments["near_rating"] = segments["far_rating"] = np.inf
    if circuit.sections.is_rated.any():
        _fill_terminal_ratings(circuit, layout)
    top = highest_voltages(circuit) ** 2
    segments["v_top"] = layout.by_segment(top, float(top[circuit.nodes["in_service"]].max()))
    return layout


def with_ranges(circuit: Circuit, chains: Chains, layout: Pieces) -> Pieces:
    """Work out the pieces' ranges in place, from their segments and a circuit's voltage limits."""
    pieces = layout.pieces
    top = highest_voltages(circuit) ** 2
    top_of_all = float(top[circuit.nodes["in_service"]].max())
    arcs = _arcs_of(chains, layout)
    most = _most_flows(layout, arcs, top)
    least_p = _least_flows(chains, layout, arcs, _least_draws(layout, top_of_all, np.real))
    least_q = _least_flows(chains, layout, arcs, _least_draws(layout, top_of_all, np.imag))
    least = np.clip(least_p, -most, most) + 1j * np.clip(least_q, -most, most)
    pieces["most_flow"][arcs.piece] = most
    pieces["least_flow"][arcs.piece] = least

    low, _ = voltage_limits(circuit)
    bottom = low**2
    top = np.maximum(_highest_junctions(circuit, layout, arcs, top), bottom)
    pieces["top"] = top[pieces["junction"]]
    pieces["bottom"] = bottom[pieces["junction"]]
    pieces["far_top"][arcs.piece] = top[arcs.receiver]
    return layout


def most_outputs(layout: Pieces) -> dict[int, Floats]:
    """Return for each output of `linearise` the largest size that it can have in each piece."""
    segments = layout.segments
    current = segments["most_current"]
    top = segments["v_top"].max()

    def totals(by_segment: Floats) -> Floats:
        """Add up by piece, and allow for the rounding of the running sums that this takes."""
        return layout.totals(by_segment) + 1e-12 * by_segment.sum()

    # An impedance cannot drop more than the voltages at its two ends add up to.
    most_drop = np.sqrt(segments["near_gain"] * top) + np.sqrt(segments["far_gain"] * top)
    in_series = current * np.minimum(abs(segments["z"]) * current, most_drop)
    shunts = sum(abs(segments[name]) for name in _SHUNTS)
    power = totals(in_series + top * shunts + abs(segments["unsure_load"]))
    power += top * abs(layout.pieces["open_shunt"])
    deviation = totals(segments["buses"] * (1 + top))
    return {
        LOSS: power,
        REACTIVE: power,
        SHUNTED: power,
        DROP: layout.pieces["far_top"],
        AMP_KM: totals(segments["amp_km"] * current),
        SUM_DEVIATION: deviation,
        SQUARED_DEVIATION: deviation,
        LOAD_BALANCE: totals(segments["load_balance"] * current**2),
    }


def _arcs_of(chains: Chains, layout: Pieces) -> _Arcs:
    """List the pieces that feed through, with their junctions."""
    rows = [
        (group.pieces[0], *chains.arc_ends(group.arc))
        for group in layout.groups
        if group.arc is not None
    ]
    return _Arcs(*np.array(rows, dtype=np.int64).reshape(-1, 3).T)


def _most_flows(layout: Pieces, arcs: _Arcs, top: Floats) -> Floats:
    """Return the most apparent power that each arc delivers, by its last edge's current and shunt.

    `top` is each node's highest squared voltage.
    """
    pieces = layout.pieces[arcs.piece]
    last = layout.segments[pieces["first"] + pieces["last"]]
    through_impedance = last["most_current"] * np.sqrt(last["far_gain"] * top[arcs.receiver])
    return through_impedance + abs(last["far_shunt"]) * top[arcs.receiver]


def _least_draws(layout: Pieces, top: float, component: Callable[[Complexes], Floats]) -> Floats:
    """Return the least power that each piece can draw for itself, at squared voltages up to `top`.

    `component` is np.real for active power, and np.imag for reactive power. Whatever can be
    negative counts at its largest, and whatever else is not constant counts as 0.
    """
    segments = layout.segments
    least = np.minimum(component(segments["z"]), 0) * segments["most_current"] ** 2
    least += component(segments["load"])
    least += np.minimum(component(segments["unsure_load"]), 0)
    for name in _SHUNTS:
        least += np.minimum(component(segments[name].conj()), 0) * top
    by_open_cable = np.minimum(component(layout.pieces["open_shunt"].conj()), 0) * top
    return layout.totals(least) + by_open_cable


def _least_flows(chains: Chains, layout: Pieces, arcs: _Arcs, draws: Floats) -> Floats:
    """Return what each arc delivers at least: its receiver's draw, less all that others can inject.

    `draws` has each piece's least draw. What is injected is negative.
    """
    pieces = layout.pieces
    of_junction = pieces["state"] < 0
    of_chain = ~of_junction
    drawn_at = np.zeros(len(chains.circuit.nodes))
    drawn_at[pieces["junction"][of_junction]] = draws[of_junction]
    drawn_at[chains.circuit.nodes["is_source"]] = 0
    by_junction = np.minimum(drawn_at, 0)
    # Either side of an open chain, or both, may lie beyond the arc.
    by_piece = np.minimum(draws[of_chain], 0)
    by_state = np.bincount(pieces["state"][of_chain], by_piece, len(chains.states))
    by_chain = np.zeros(len(chains.chains))
    np.minimum.at(by_chain, chains.chain_of_state, by_state)
    # The arc's own chain and its sender are never beyond it, and its receiver is counted already.
    at_ends = by_junction[arcs.sender] + by_junction[arcs.receiver]
    left_out = by_chain[chains.chain_of_state[pieces["state"][arcs.piece]]] + at_ends
    return drawn_at[arcs.receiver] + by_chain.sum() + by_junction.sum() - left_out


def _highest_passed_on(layout: Pieces, arcs: _Arcs) -> tuple[Floats, Floats]:
    """Return each arc's offset and gain, such that v_receiver ≤ offset + gain · v_sender.

    The voltages are squared. The offset is infinite where no such line is found.
    """
    pieces = layout.pieces[arcs.piece]
    minus_v = np.zeros(len(pieces), AFFINE)
    lossless_drops(layout.segments, pieces, np.zeros(layout.pieces["count"].max(), WORK), minus_v)
    offset = -minus_v["y"]
    least = pieces["least_flow"]
    offset -= np.minimum(minus_v["p"] * least.real, minus_v["p"] * pieces["most_flow"])
    offset -= np.minimum(minus_v["q"] * least.imag, minus_v["q"] * pieces["most_flow"])
    gain = -minus_v["w"]
    return np.where(np.isnan(offset) | (gain < 0), np.inf, offset + MARGIN), gain


def _highest_junctions(circuit: Circuit, layout: Pieces, arcs: _Arcs, top: Floats) -> Floats:
    """Return the highest squared voltage that any walk from a source can give each junction.

    Each round lets the walks go one arc further, as in Bellman and Ford's method, and no node
    goes above its `top`. A walk may not turn straight back. So each junction keeps its best
    voltage, the neighbour that gives it, and the best that any other neighbour gives.
    """
    offset, gain = _highest_passed_on(layout, arcs)
    _, sender, receiver = arcs
    at_start = np.where(circuit.nodes["is_source"], top, -np.inf)
    best = second_best = at_start
    best_from = np.full(len(top), -1)
    for _ in range(len(set(receiver.tolist()))):
        would_turn_back = best_from[sender] == receiver
        sent = np.where(would_turn_back, second_best[sender], best[sender])
        is_reached = np.isfinite(sent)
        arriving = np.full(len(sender), -np.inf)
        arriving[is_reached] = offset[is_reached] + gain[is_reached] * sent[is_reached]
        arriving = np.minimum(arriving, top[receiver])

        new_best = at_start.copy()
        np.maximum.at(new_best, receiver, arriving)
        is_best = arriving == new_best[receiver]
        best_from[receiver[is_best]] = sender[is_best]
        new_second_best = at_start.copy()
        is_other = sender != best_from[receiver]
        np.maximum.at(new_second_best, receiver[is_other], arriving[is_other])
        if (new_best == best).all() and (new_second_best == second_best).all():
            break
        best = new_best
        second_best = new_second_best
    return best
