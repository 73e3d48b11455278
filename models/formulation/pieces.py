"""The small trees that chain states are made of, as flat records for compiled code.

A piece hangs on one junction: a whole chain that feeds through, the part of a chain up to its
open edge, or the junction's own load and dead ends. Each side of a chain is laid out once, so
that its pieces are prefixes of the same run of segments.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chains, dangling_chains

# The model's limits are this much wider than the evaluator's, so that rounding cuts nothing off.
MARGIN = 1e-6


class Physics(Enum):
    DISTFLOW = "exact, so that the model is a relaxation"
    LINDISTFLOW = "losses affect no flow and no voltage, and currents are taken at 1 pu"


# A node of a piece with the edge that feeds it. The first segment is the junction.
SEGMENT = record(
    up="i4",  # the feeding segment, counted from the piece's first
    node="i4",  # whose load and limits it carries, or -1
    edge="i4",
    z="c16",
    burden="c16",  # what a unit of squared current draws from upstream: z, or 0 in LinDistFlow
    near_gain="f8",  # squared voltage at the impedance ÷ at the feeding node
    far_gain="f8",  # … ÷ at this node
    near_shunt="c16",  # the edge's admittance at the feeding node
    far_shunt="c16",  # all branch admittance at this node that no state changes
    bus_shunt="c16",
    load="c16",
    unsure_load="c16",  # it draws anything from none to all of this as well; see `ranges`
    v_low="f8",  # squared
    v_high="f8",
    v_top="f8",  # the highest that it can be, limit or not
    most_current="f8",
    amp_km="f8",
    km="f8",
    outage_hours="f8",  # on the way from the junction
    failures="f8",  # likewise
    buses="f8",  # that its node holds, unless that is a source
    load_balance="f8",  # the least that a unit of squared current adds to that
)
SegmentTable = Annotated[Array, Holds(SEGMENT)]

PIECE = record(
    first="i4",
    count="i4",
    last="i4",  # the segment at which the chain goes on, or is open
    open_shunt="c16",  # what the open edge puts on that segment
    open_v_high="f8",  # the squared voltage of that segment at which the open edge is overloaded
    lossless="?",  # whether its physics is LinDistFlow
    is_mean="?",  # of several rows; its squared currents may then be above |S|² ÷ v
    junction="i4",
    state="i4",  # -1 for a junction's own piece
    # The model's columns, or -1: the indicator, the share of the junction's drop, the flow out.
    y="i4",
    drop="i4",
    p="i4",
    q="i4",
    junction_drop="i4",
    top="f8",  # the highest squared voltage of the junction
    bottom="f8",
    far_top="f8",  # of the junction that it feeds
    least_flow="c16",
    most_flow="f8",
    retired="?",  # its state is ruled out for good
)
PieceTable = Annotated[Array, Holds(PIECE)]


@dataclass(frozen=True)
class Group:
    """Pieces that exclude each other, and so share the model's loss variables."""

    pieces: range
    junction: int
    side: int
    arc: int | None = None  # the state, if the one piece feeds through


@dataclass(frozen=True, eq=False)
class Pieces:
    segments: Array
    pieces: Array
    groups: list[Group]
    base: float  # the model's unit of power, in the circuit's
    physics: Physics

    def totals(self, values: Array) -> Array:
        """For each piece, the sum over its segments of one value for each segment."""
        sums = np.concatenate([[0], np.cumsum(values)])
        return sums[self.pieces["first"] + self.pieces["count"]] - sums[self.pieces["first"]]

    def by_state(self, states: int) -> Array:
        """For each state: its piece at the chain's left end and at its right, or -1."""
        table = np.full((states + 1, 2), -1)  # The last row takes the junctions' own.
        for group in self.groups:
            table[self.pieces["state"][group.pieces], group.side] = group.pieces
        return table[:-1]

    def by_segment(self, node_values: Array, elsewhere: float = 0) -> Array:
        return np.where(self.segments["node"] >= 0, node_values[self.segments["node"]], elsewhere)


class _Layout:
    def __init__(self, chains: Chains) -> None:
        self.chains = chains
        self.tails = chains.circuit.edges["tail"].tolist()
        edges = chains.circuit.edges
        # Hours and failures add up alike, as the two parts of one number.
        self.hours = (edges["outage_hours"] + 1j * edges["failures"]).tolist()
        self.segments: list[
            tuple[int, int, int, int, complex]
        ] = []  # up, node, edge, near end, hours
        self.pieces: list[tuple[int, int, int, complex, int, int]] = []
        self.groups: list[Group] = []

    def add_junction(self, junction: int) -> None:
        first = len(self.segments)
        self.segments.append((0, junction, -1, 0, 0.0))
        self._hang(first, 0, junction)
        self._group([(first, len(self.segments) - first, 0, 0j, junction, -1)], LEFT)

    def add_side(self, index: int, side: int) -> None:
        chain, shunts = self.chains.chains[index], self.chains.circuit.shunts
        step = 1 if side == LEFT else -1
        path, along, first = chain.nodes[::step], chain.edges[::step], len(self.segments)
        if not self.chains.circuit.nodes["in_service"][path[0]]:
            return
        self.segments.append((0, -1, -1, 0, 0.0))
        prefixes, last = [], 0
        for position, edge in enumerate(along):
            prefixes.append((len(self.segments) - first, last))
            inside = position < len(along) - 1
            last = self._segment(
                first, last, path[position], edge, path[position + 1] if inside else -1
            )
            if inside:
                self._hang(first, last, path[position + 1])
        opened = []
        for number in chain.states:
            state = self.chains.states[number]
            if state.fed_from == side:
                self._group(
                    [(first, len(self.segments) - first, last, 0j, path[0], number)], side, number
                )
            elif state.opened is not None:
                position = state.opened if side == LEFT else len(along) - 1 - state.opened
                edge = along[position]
                is_loop = len(along) == 1 and path[0] == path[1]
                end = side if is_loop else int(self.tails[edge] != path[position])
                shunt = shunts[edge, end, state.edge_state]
                opened.append((first, *prefixes[position], shunt, path[0], number))
        if opened:
            self._group(opened, side)

    def _segment(self, first: int, up: int, feeder: int, edge: int, node: int) -> int:
        hours = self.segments[first + up][4] + self.hours[edge]
        self.segments.append((up, node, edge, int(self.tails[edge] != feeder), hours))
        return len(self.segments) - 1 - first

    def _hang(self, first: int, up: int, node: int) -> None:
        waiting = [(up, node)]
        while waiting:
            up, node = waiting.pop()
            for edge, child in self.chains.hanging.get(node, ()):
                waiting.append((self._segment(first, up, node, edge, child), child))

    def _group(self, pieces: list, side: int, arc: int | None = None) -> None:
        numbers = range(len(self.pieces), len(self.pieces) + len(pieces))
        self.groups.append(Group(numbers, pieces[0][4], side, arc))
        self.pieces += pieces


def power_base(circuit: Circuit) -> float:
    """A tenth of a feeder's load and shunt power: flows near ten suit HiGHS's tolerances."""
    fed = circuit.nodes[~circuit.nodes["is_source"]]
    power = sum(abs(fed[name]).sum() for name in ("load", "current_load", "shunt"))
    power += abs(circuit.shunts[:, :, 0]).sum()
    return float(power / max(1, (circuit.links["feeder"] >= 0).sum()) / 10) or 1.0


def cut_into_pieces(chains: Chains, physics: Physics) -> Pieces:
    """The pieces' structure. `ranges.with_loads_of` adds what depends on the load case."""
    layout, circuit = _Layout(chains), chains.circuit
    for junction in chains.junctions:
        layout.add_junction(junction)
    for index in range(len(chains.chains)):
        layout.add_side(index, LEFT)
        layout.add_side(index, RIGHT)
    base = power_base(circuit)
    pieces = np.zeros(len(layout.pieces), PIECE)
    names = ("first", "count", "last", "open_shunt", "junction", "state")
    for name, values in zip(names, zip(*layout.pieces, strict=True), strict=True):
        pieces[name] = values
    pieces["open_shunt"] /= base
    pieces["lossless"] = physics is Physics.LINDISTFLOW
    result = Pieces(_segments(circuit, layout, base), pieces, layout.groups, base, physics)
    nodes, segments = circuit.nodes, result.segments
    segments["far_shunt"] += result.by_segment(_dangling_shunts(circuit)) / base
    segments["buses"] = result.by_segment(nodes["buses"] * circuit.to_feed)
    segments["burden"] = segments["z"] if physics is Physics.DISTFLOW else 0
    return result


def with_limits_of(circuit: Circuit, chains: Chains, layout: Pieces) -> Pieces:
    """A copy of the pieces, under the limits of a circuit that has the chains' graph."""
    segments, pieces, nodes = layout.segments.copy(), layout.pieces.copy(), circuit.nodes
    segments["v_low"] = layout.by_segment((nodes["v_min"] - MARGIN) ** 2)
    segments["v_high"] = layout.by_segment((nodes["v_max"] + MARGIN) ** 2, np.inf)
    pieces["open_v_high"] = _idle_voltage_limits(chains, circuit.edges, pieces)
    pieces["is_mean"] = circuit.peak_loads is not None
    return replace(layout, segments=segments, pieces=pieces)


def _idle_voltage_limits(chains: Chains, edges: Array, pieces: Array) -> Array:
    """The charging current of a cable that is live from one end grows with the voltage there."""
    limits = np.full(len(pieces), np.inf)
    live = np.flatnonzero(pieces["open_shunt"])
    state = pieces["state"][live]
    edge = chains.edge_of_state[state]
    loading = (
        edges["idle_loading"][edge, chains.code_of_state[state]] / edges["allowed_loading"][edge]
    )
    limits[live[loading > 0]] = ((1 + MARGIN) / loading[loading > 0]) ** 2
    return limits


def _segments(circuit: Circuit, layout: _Layout, base: float) -> Array:
    segments = np.zeros(len(layout.segments), SEGMENT)
    up, node, edge, near, hours = map(np.array, zip(*layout.segments, strict=True))
    segments["up"], segments["node"], segments["edge"] = up, node, edge
    segments["outage_hours"], segments["failures"] = hours.real, hours.imag
    fed = edge >= 0
    edges, near = circuit.edges[edge[fed]], near[fed]
    for name, values in (
        ("z", edges["z"] * base),
        ("near_gain", np.where(near == 0, edges["ratio"] ** -2, 1)),
        ("far_gain", np.where(near == 1, edges["ratio"] ** -2, 1)),
        ("near_shunt", circuit.shunts[edge[fed], near, 0] / base),
        ("far_shunt", circuit.shunts[edge[fed], 1 - near, 0] / base),
        ("amp_km", edges["amperes"] * edges["length_km"] * base),
        ("km", edges["length_km"]),
        ("load_balance", least_load_balance(circuit)[edge[fed]] * base**2),
    ):
        segments[name][fed] = values
    return segments


def least_load_balance(circuit: Circuit) -> Array:
    """By edge: its branches' squared loadings are at least this, times its squared current J.

    A rated end's loading is |a·J + b·V|, with V the tail's voltage. Taking V out of a branch's two
    ends leaves |b₂a₁ − b₁a₂|·|J| ≤ (|b₁| + |b₂|) × the larger loading.
    """
    limits, edges = circuit.current_limits, circuit.edges
    rows = [
        (edge, row)
        for edge, own in enumerate(edges[["first_limit", "end_limit"]].tolist())
        for row in range(*own)
    ]
    edge, row = np.array(rows, dtype=np.int64).reshape(-1, 2).T
    a = limits["series"][row] - limits["head"][row] * edges["z"][edge]
    b = limits["tail"][row] + limits["head"][row] / edges["ratio"][edge]
    last = np.flatnonzero(limits["is_last"][row])
    first = np.where(np.roll(limits["is_last"][row], 1)[last], last, last - 1)
    spread = abs(b[first]) + abs(b[last])
    mixed = abs(b[last] * a[first] - b[first] * a[last]) / np.maximum(spread, 1e-300)
    least = np.where(spread > 0, mixed, np.maximum(abs(a[first]), abs(a[last])))
    return np.bincount(edge[last], least**2, len(edges))


def _dangling_shunts(circuit: Circuit) -> Array:
    """By node: the admittance of lines that are locked open at their other end."""
    edges, shunts = circuit.edges, np.zeros(len(circuit.nodes), dtype=complex)
    fixed = np.flatnonzero(~can_close(circuit) & ~dangling_chains(circuit))
    for end, name in enumerate(("tail", "head")):
        np.add.at(
            shunts, edges[name][fixed], circuit.shunts[fixed, end, edges["usual_open"][fixed]]
        )
    return shunts
