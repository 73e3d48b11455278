"""The small trees that the chains' states are made of, as flat records for compiled code.

A *piece* hangs on one junction. It is a whole chain that feeds through (an *arc*), or one side of
a chain up to its open edge, or the junction's own load and dead ends. A *segment* is one node of a
piece, with the edge that feeds it. Each side of a chain is laid out once, as a run of segments
that starts at the junction, and each of its pieces is a prefix of that run.

Voltages are squared. Powers are in the model's own unit, `Pieces.base`.
"""

from dataclasses import dataclass, replace
from enum import Enum
from typing import Annotated, Any, NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Array, Complexes, Floats, Holds, IntegerRows
from hybrid_recon.engine.native.layout import EdgeTable, record
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chains, dangling_chains

# The model's limits are this much wider than the evaluator's, so that rounding cuts nothing off.
MARGIN = 1e-6


class Physics(Enum):
    """The equations that hold inside the pieces."""

    DISTFLOW = "exact, so that the model is a relaxation"
    LINDISTFLOW = "losses affect no flow and no voltage, and currents are taken at 1 pu"


# A piece's first segment is its junction, and has no edge.
SEGMENT = record(
    up="i4",  # the feeding segment, counted from the piece's first
    node="i4",  # whose load and limits it carries, or -1 for the junction at a chain's end
    edge="i4",
    z="c16",
    burden="c16",  # what a unit of squared current draws from upstream: z, or 0 in LinDistFlow
    near_gain="f8",  # squared voltage at the impedance ÷ that at the feeding node
    far_gain="f8",  # squared voltage at the impedance ÷ that at this node
    near_shunt="c16",  # the edge's admittance at the feeding node
    far_shunt="c16",  # all branch admittance at this node that no state changes
    bus_shunt="c16",
    load="c16",
    unsure_load="c16",  # it draws anything from none to all of this as well; see `linear_loads`
    v_low="f8",  # the limits
    v_high="f8",
    v_top="f8",  # the highest that the voltage can be, limit or not
    most_current="f8",
    # The most current at the edge's two terminals, or infinity, and what it takes to know that.
    near_rating="f8",
    far_rating="f8",
    rated_v="f8",  # the most that the near terminal's true voltage is, whatever a tap makes of it
    own_far_shunt="c16",  # the edge's own part of `far_shunt`
    near_end="i4",  # 0 if the edge's tail feeds it, and 1 if its head does
    amp_km="f8",  # for each unit of current
    km="f8",
    outage_hours="f8",  # of all edges on the way from the junction
    failures="f8",  # of all edges on the way from the junction
    buses="f8",  # that its node holds, unless that is a source
    load_balance="f8",  # the least that a unit of squared current adds to that measure
)
SegmentTable = Annotated[Array, Holds(SEGMENT)]
SegmentRecord = Any

PIECE = record(
    first="i4",  # its first segment
    count="i4",  # of its segments
    last="i4",  # the segment at which the chain goes on, or is open, counted from the first
    open_shunt="c16",  # what the open edge puts on that segment
    open_v_high="f8",  # the voltage of that segment at which the open edge is overloaded
    lossless="?",  # whether its physics is LinDistFlow
    is_mean="?",  # of several rows; its squared currents may then be above |S|² ÷ v
    junction="i4",
    state="i4",  # -1 for a junction's own piece
    # The MILP's columns, or -1: its weight, its share of the junction's drop, the flow that it
    # passes on, and the junction's whole drop.
    y="i4",
    drop="i4",
    p="i4",
    q="i4",
    junction_drop="i4",
    top="f8",  # the highest voltage of the junction
    bottom="f8",  # and the lowest
    far_top="f8",  # the highest voltage of the junction that it feeds
    least_flow="c16",  # the least P and the least Q that it passes on
    most_flow="f8",  # the most |P + jQ|
    # The spans of its last segment's power and voltage at a node of the tree, or else 0.
    last_power=("c16", 2),
    last_v=("f8", 2),
    retired="?",  # its state is ruled out for good
)
PieceTable = Annotated[Array, Holds(PIECE)]
PieceRecord = Any


@dataclass(frozen=True)
class Group:
    """Pieces of which at most one is chosen, and which so share the model's loss variables."""

    pieces: range
    junction: int
    side: int  # of the chain, at which they hang
    arc: int | None = None  # the state, if the one piece feeds through


@dataclass(frozen=True, eq=False)
class Pieces:
    """All pieces of a model. The junctions' own come first, in the order of the junctions."""

    segments: SegmentTable
    pieces: PieceTable
    groups: list[Group]
    base: float  # the model's unit of power, in the circuit's
    physics: Physics

    def totals(self, by_segment: Array) -> Array:
        """Add up a value of each segment, for each piece."""
        sums = np.concatenate([[0], np.cumsum(by_segment)])
        return sums[self.pieces["first"] + self.pieces["count"]] - sums[self.pieces["first"]]

    def by_state(self, state_count: int) -> IntegerRows:
        """List for each state its piece at the chain's left end and at its right, or -1."""
        table = np.full((state_count + 1, 2), -1)  # The last row takes the junctions' own pieces.
        for group in self.groups:
            table[self.pieces["state"][group.pieces], group.side] = group.pieces
        return table[:-1]

    def by_segment(self, by_node: Array, elsewhere: float = 0) -> Array:
        """Give each segment the value of its node, or `elsewhere` if it carries none."""
        nodes = self.segments["node"]
        return np.where(nodes >= 0, by_node[nodes], elsewhere)


class _SegmentOutline(NamedTuple):
    """A segment's place in its piece. The defaults are those of a junction."""

    node: int
    up: int = 0
    edge: int = -1
    near_end: int = 0  # the edge's end at the feeding node: 0 for its tail, 1 for its head
    outage_hours: float = 0.0
    failures: float = 0.0


class _PieceOutline(NamedTuple):
    """The fields of `PIECE` that follow from the graph."""

    first: int
    segment_count: int
    last: int
    open_shunt: complex
    junction: int
    state: int


class _PieceBuilder:
    """Lays the segments and pieces out in lists, one run of segments after the other."""

    def __init__(self, chains: Chains) -> None:
        self._chains = chains
        edges = chains.circuit.edges
        self._tails = edges["tail"].tolist()
        self._outage_hours = edges["outage_hours"].tolist()
        self._failures = edges["failures"].tolist()
        self._first = 0  # of the run that is being laid out
        self.segments: list[_SegmentOutline] = []
        self.pieces: list[_PieceOutline] = []
        self.groups: list[Group] = []

    def add_junction(self, junction: int) -> None:
        """Add the piece that holds a junction's own load and its dead ends."""
        self._start_run(junction)
        self._add_dead_ends(0, junction)
        self._add_group([_PieceOutline(self._first, self._run_length, 0, 0j, junction, -1)], LEFT)

    def add_side(self, chain_index: int, side: int) -> None:
        """Add the pieces that a chain can hang on the junction at one of its ends."""
        chain = self._chains.chains[chain_index]
        path = chain.nodes if side == LEFT else chain.nodes[::-1]
        edges = chain.edges if side == LEFT else chain.edges[::-1]
        junction = path[0]
        if not self._chains.circuit.nodes["in_service"][junction]:
            return
        prefixes = self._add_run(path, edges)
        open_pieces = []
        for number in chain.states:
            state = self._chains.states[number]
            if state.fed_from == side:
                count, last = prefixes[-1]
                arc = _PieceOutline(self._first, count, last, 0j, junction, number)
                self._add_group([arc], side, arc=number)
            elif state.opened is not None:
                position = state.opened if side == LEFT else len(edges) - 1 - state.opened
                edge = edges[position]
                is_self_loop = len(edges) == 1 and path[0] == path[1]
                live_end = side if is_self_loop else self._end_at(edge, path[position])
                shunt = self._chains.circuit.shunts[edge, live_end, state.edge_state]
                count, last = prefixes[position]
                open_pieces.append(_PieceOutline(self._first, count, last, shunt, junction, number))
        if open_pieces:
            self._add_group(open_pieces, side)

    def _add_run(self, path: list[int], edges: list[int]) -> list[tuple[int, int]]:
        """Lay out a chain from the junction `path[0]` on, with the dead ends along it.

        Returns, for each number of closed edges from 0 to all, how many segments that prefix has
        and at which of them the chain goes on.
        """
        self._start_run(-1)
        last = 0
        prefixes = [(self._run_length, last)]
        for position, edge in enumerate(edges):
            is_inside = position < len(edges) - 1
            node = path[position + 1] if is_inside else -1  # The far junction has its own piece.
            last = self._add_segment(last, path[position], edge, node)
            if is_inside:
                self._add_dead_ends(last, node)
            prefixes.append((self._run_length, last))
        return prefixes

    def _start_run(self, node: int) -> None:
        """Begin a run with its junction's segment, which carries this node's load."""
        self._first = len(self.segments)
        self.segments.append(_SegmentOutline(node))

    @property
    def _run_length(self) -> int:
        return len(self.segments) - self._first

    def _end_at(self, edge: int, node: int) -> int:
        """Return 0 if the node is the edge's tail, and 1 if it is its head."""
        return 0 if self._tails[edge] == node else 1

    def _add_segment(self, up: int, feeding_node: int, edge: int, node: int) -> int:
        """Add a segment that the run's segment `up` feeds, and return its place in the run."""
        above = self.segments[self._first + up]
        outage_hours = above.outage_hours + self._outage_hours[edge]
        failures = above.failures + self._failures[edge]
        near_end = self._end_at(edge, feeding_node)
        self.segments.append(_SegmentOutline(node, up, edge, near_end, outage_hours, failures))
        return self._run_length - 1

    def _add_dead_ends(self, segment: int, node: int) -> None:
        """Add all that hangs on a node, which is at this segment of the run."""
        waiting = [(segment, node)]
        while waiting:
            up, parent = waiting.pop()
            for edge, child in self._chains.hanging.get(parent, ()):
                waiting.append((self._add_segment(up, parent, edge, child), child))

    def _add_group(self, pieces: list[_PieceOutline], side: int, arc: int | None = None) -> None:
        """Add pieces that hang on one junction and exclude each other."""
        numbers = range(len(self.pieces), len(self.pieces) + len(pieces))
        self.groups.append(Group(numbers, pieces[0].junction, side, arc))
        self.pieces += pieces


def power_base(circuit: Circuit) -> float:
    """Choose the model's unit of power: a tenth of the mean feeder's load and shunt power.

    Flows near ten suit HiGHS's tolerances.
    """
    fed = circuit.nodes[~circuit.nodes["is_source"]]
    power = sum(abs(fed[name]).sum() for name in ("load", "current_load", "shunt"))
    power += abs(circuit.shunts[:, :, 0]).sum()
    feeders = max(1, (circuit.links["feeder"] >= 0).sum())
    return float(power / feeders / 10) or 1.0


def cut_into_pieces(chains: Chains, physics: Physics) -> Pieces:
    """Lay out all pieces. `ranges.with_loads_of` then adds what depends on the load case."""
    circuit = chains.circuit
    builder = _PieceBuilder(chains)
    for junction in chains.junctions:
        builder.add_junction(junction)
    for index in range(len(chains.chains)):
        builder.add_side(index, LEFT)
        builder.add_side(index, RIGHT)
    base = power_base(circuit)

    pieces = np.zeros(len(builder.pieces), PIECE)
    names = ("first", "count", "last", "open_shunt", "junction", "state")
    for name, values in zip(names, zip(*builder.pieces, strict=True), strict=True):
        pieces[name] = values
    pieces["open_shunt"] /= base
    pieces["lossless"] = physics is Physics.LINDISTFLOW

    segments = _segment_table(circuit, builder.segments, base)
    layout = Pieces(segments, pieces, builder.groups, base, physics)
    segments["far_shunt"] += layout.by_segment(_dangling_shunts(circuit)) / base
    segments["buses"] = layout.by_segment(circuit.nodes["buses"] * circuit.to_feed)
    segments["burden"] = segments["z"] if physics is Physics.DISTFLOW else 0
    return layout


def with_limits_of(circuit: Circuit, chains: Chains, layout: Pieces) -> Pieces:
    """Copy the pieces, with the voltage limits of a circuit that has the chains' graph."""
    segments = layout.segments.copy()
    segments["v_low"] = layout.by_segment((circuit.nodes["v_min"] - MARGIN) ** 2)
    segments["v_high"] = layout.by_segment((circuit.nodes["v_max"] + MARGIN) ** 2, np.inf)
    pieces = layout.pieces.copy()
    pieces["open_v_high"] = _open_cable_limits(chains, circuit.edges, pieces)
    pieces["is_mean"] = circuit.peak_loads is not None
    return replace(layout, segments=segments, pieces=pieces)


def _open_cable_limits(chains: Chains, edges: EdgeTable, pieces: PieceTable) -> Floats:
    """Find for each piece the squared voltage at which its open cable is overloaded.

    The charging current of a cable that is live from one end grows with the voltage there.
    """
    live = np.flatnonzero(pieces["open_shunt"])
    state = pieces["state"][live]
    edge = chains.edge_of_state[state]
    idle_loading = edges["idle_loading"][edge, chains.code_of_state[state]]
    loading_at_1_pu = idle_loading / edges["allowed_loading"][edge]
    is_rated = loading_at_1_pu > 0
    limits = np.full(len(pieces), np.inf)
    limits[live[is_rated]] = ((1 + MARGIN) / loading_at_1_pu[is_rated]) ** 2
    return limits


def _segment_table(circuit: Circuit, outlines: list[_SegmentOutline], base: float) -> SegmentTable:
    """Make the segments' records, with their edges' data in the model's unit of power."""
    segments = np.zeros(len(outlines), SEGMENT)
    columns = dict(zip(_SegmentOutline._fields, zip(*outlines, strict=True), strict=True))
    for name in ("up", "node", "edge", "near_end", "outage_hours", "failures"):
        segments[name] = columns[name]
    has_edge = segments["edge"] >= 0
    edge = segments["edge"][has_edge]
    near_end = segments["near_end"][has_edge]
    edges = circuit.edges[edge]
    for name, values in (
        ("z", edges["z"] * base),
        ("near_gain", np.where(near_end == 0, edges["ratio"] ** -2, 1)),  # A ratio is at the tail.
        ("far_gain", np.where(near_end == 1, edges["ratio"] ** -2, 1)),
        ("near_shunt", circuit.shunts[edge, near_end, 0] / base),
        ("far_shunt", circuit.shunts[edge, 1 - near_end, 0] / base),
        ("own_far_shunt", circuit.shunts[edge, 1 - near_end, 0] / base),
        ("amp_km", edges["amperes"] * edges["length_km"] * base),
        ("km", edges["length_km"]),
        ("load_balance", least_load_balance(circuit)[edge] * base**2),
    ):
        segments[name][has_edge] = values
    return segments


def least_load_balance(circuit: Circuit) -> Floats:
    """Find for each edge a c such that its branches' squared loadings add up to at least c·|J|².

    J is the edge's series current. A rated end's loading is |a·J + b·V|, with V the tail's voltage.
    Taking V out of a branch's two ends leaves |b₂a₁ − b₁a₂|·|J| ≤ (|b₁| + |b₂|) × the larger
    loading. Where both b are 0, that loading is just the larger |a| times |J|.
    """
    limits = circuit.current_limits
    edges = circuit.edges
    rated_ends = [
        (edge, row)
        for edge, (first, end) in enumerate(edges[["first_limit", "end_limit"]].tolist())
        for row in range(first, end)
    ]
    edge, row = np.array(rated_ends, dtype=np.int64).reshape(-1, 2).T
    a = limits["series"][row] - limits["head"][row] * edges["z"][edge]
    b = limits["tail"][row] + limits["head"][row] / edges["ratio"][edge]
    # A branch has one rated end or two, in a row, and the last is marked.
    is_last = limits["is_last"][row]
    last = np.flatnonzero(is_last)
    has_one_end = np.roll(is_last, 1)[last]
    first = np.where(has_one_end, last, last - 1)
    b_sizes = abs(b[first]) + abs(b[last])
    without_v = abs(b[last] * a[first] - b[first] * a[last]) / np.maximum(b_sizes, 1e-300)
    least_loading = np.where(b_sizes > 0, without_v, np.maximum(abs(a[first]), abs(a[last])))
    return np.bincount(edge[last], least_loading**2, len(edges))


def _dangling_shunts(circuit: Circuit) -> Complexes:
    """Add up for each node the admittance of the lines that are always open, and have no chain."""
    edges = circuit.edges
    fixed = np.flatnonzero(~can_close(circuit) & ~dangling_chains(circuit))
    shunts = np.zeros(len(circuit.nodes), dtype=complex)
    for end, name in enumerate(("tail", "head")):
        at_this_end = circuit.shunts[fixed, end, edges["usual_open"][fixed]]
        np.add.at(shunts, edges[name][fixed], at_this_end)
    return shunts
