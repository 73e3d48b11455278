"""The network as junctions and the chains of nodes between them. See "Chains" in docs/bound.md.

A dead-end tree is folded into the node that it hangs on. Each chain then takes one of a few
*states*: fed through from the right, open at one of its edges, or fed through from the left. A
state that feeds through is an *arc*. The states of all chains are counted in one run. A cable that
can never close is a chain with open states only, if they or its rating matter.

An edge has a state too, its *code*: 0 if it is closed, and otherwise a bit for each open end.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close, has_several_ways, radial_state
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers, SwitchStates

# An edge this reactive gets a chain of its own: inside a longer one, its current could lower
# the chain's loss, and the chain's cuts would be weak.
_MOST_X_OVER_R = 20

LEFT = 0
RIGHT = 1

Hanging = dict[int, list[tuple[int, int]]]  # by node: the (edge, child) pairs folded into it
_Neighbours = list[dict[int, int]]  # by node: the node at the other end of each of its edges
_Route = tuple[list[int], list[int]]  # a chain's nodes and its edges


@dataclass(frozen=True)
class Chain:
    """A path from one junction to another, or back to the same."""

    nodes: list[int]  # from the left junction to the right one, both included
    edges: list[int]
    states: range

    def end(self, side: int) -> int:
        """Return the junction at the LEFT or the RIGHT end."""
        return self.nodes[0] if side == LEFT else self.nodes[-1]


@dataclass(frozen=True)
class State:
    """One way to run a chain."""

    chain: int
    fed_from: int | None = None  # LEFT or RIGHT, if the chain feeds its other junction
    opened: int | None = None  # the position of the open edge in the chain
    edge_state: int = 0  # that edge's code

    @property
    def is_idle(self) -> bool:
        """Say whether the chain is closed, but dead."""
        return self.fed_from is None and self.opened is None


@dataclass(frozen=True, eq=False)
class Chains:
    """A circuit's junctions, its chains and all their states."""

    circuit: Circuit
    optional: Flags  # by node: whether it may be left unfed
    junctions: list[int]
    chains: list[Chain]
    states: list[State]
    hanging: Hanging
    closed: SwitchStates  # the configuration with every edge closed that can be
    chain_of_state: Integers
    edge_of_state: Integers  # the open edge, or -1
    code_of_state: SwitchStates  # that edge's code

    def configuration(self, chosen: Integers) -> SwitchStates:
        """Return the edges' codes, given the index of one state for each chain."""
        codes = self.closed.copy()
        opening = chosen[self.edge_of_state[chosen] >= 0]
        codes[self.edge_of_state[opening]] = self.code_of_state[opening]
        return codes

    def rounded(self, weights: Floats) -> SwitchStates:
        """Round a weight for each state to a radial configuration.

        It closes first the edges whose open states weigh least.
        """
        opens = self.edge_of_state >= 0
        openness = np.bincount(self.edge_of_state[opens], weights[opens], len(self.closed))
        return radial_state(self.circuit, -openness)

    def operations(self) -> tuple[int, Integers]:
        """Count the operations that close every chain, and what each state adds to them."""
        by_code = self.circuit.edges["operations"]
        edge = self.edge_of_state
        extra = by_code[edge, self.code_of_state] - by_code[edge, self.closed[edge]]
        return self.circuit.operations(self.closed), np.where(edge >= 0, extra, 0)

    def arc_ends(self, arc: int) -> tuple[int, int]:
        """Return the sending and the receiving junction of a state that feeds through."""
        state = self.states[arc]
        chain = self.chains[state.chain]
        if state.fed_from == RIGHT:
            return chain.end(RIGHT), chain.end(LEFT)
        return chain.end(LEFT), chain.end(RIGHT)


def find_chains(circuit: Circuit, optional: Flags | None = None) -> Chains:
    """Divide a circuit into junctions and chains. `optional` marks nodes that may stay unfed."""
    if optional is None:
        optional = np.zeros(len(circuit.nodes), dtype=bool)
    closable = can_close(circuit)
    dangling = dangling_chains(circuit)
    neighbours = _neighbours(circuit, closable)
    is_junction = _required_junctions(circuit, optional, closable, dangling)
    hanging = _fold_dead_ends(neighbours, is_junction)
    is_junction |= np.array([len(at_node) > 2 for at_node in neighbours])
    junctions = np.flatnonzero(is_junction & circuit.nodes["in_service"]).tolist()

    routes = _routes(neighbours, is_junction, junctions)
    for edge in np.flatnonzero(dangling).tolist():
        ends = [int(circuit.edges["tail"][edge]), int(circuit.edges["head"][edge])]
        routes.append((ends, [edge]))
    chains: list[Chain] = []
    states: list[State] = []
    for path, edges in routes:
        first_state = len(states)
        states += _states(circuit, optional, len(chains), path, edges)
        chains.append(Chain(path, edges, range(first_state, len(states))))
    open_edges = [
        -1 if state.opened is None else chains[state.chain].edges[state.opened] for state in states
    ]
    return Chains(
        circuit=circuit,
        optional=optional,
        junctions=junctions,
        chains=chains,
        states=states,
        hanging=hanging,
        closed=np.where(closable, 0, circuit.edges["usual_open"]).astype(np.int8),
        chain_of_state=np.array([state.chain for state in states], dtype=np.int64),
        edge_of_state=np.array(open_edges, dtype=np.int64),
        code_of_state=np.array([state.edge_state for state in states], dtype=np.int8),
    )


def dangling_chains(circuit: Circuit) -> Flags:
    """Mark the edges that cannot close, yet need a chain.

    They can be open in several ways, or their charging current meets a rating. Any other edge
    that cannot close is just a fixed shunt at its ends.
    """
    edges = circuit.edges
    is_rated = (edges["idle_loading"] * edges["allowed"]).any(axis=1)
    return ~can_close(circuit) & (has_several_ways(circuit) | is_rated)


def _neighbours(circuit: Circuit, closable: Flags) -> _Neighbours:
    """Build the graph of the edges that can close."""
    neighbours: _Neighbours = [{} for _ in circuit.nodes]
    for edge in np.flatnonzero(closable).tolist():
        tail = int(circuit.edges["tail"][edge])
        head = int(circuit.edges["head"][edge])
        neighbours[tail][edge] = head
        neighbours[head][edge] = tail
    return neighbours


def _required_junctions(
    circuit: Circuit, optional: Flags, closable: Flags, dangling: Flags
) -> Flags:
    """Mark the nodes that are junctions however few edges they have.

    Those are the sources, the optional nodes, and the ends of each edge that is a chain by itself.
    """
    edges = circuit.edges
    tail = edges["tail"]
    head = edges["head"]
    is_reactive = abs(edges["z"].imag) > _MOST_X_OVER_R * edges["z"].real
    is_special = is_reactive | optional[tail] | optional[head] | (tail == head)
    stands_alone = dangling | (closable & is_special)
    is_junction = circuit.nodes["is_source"] | optional
    is_junction[tail[stands_alone]] = True
    is_junction[head[stands_alone]] = True
    return is_junction


def _fold_dead_ends(neighbours: _Neighbours, is_junction: Flags) -> Hanging:
    """Take the dead ends out of the graph, leaf by leaf, and return what hung on each node."""
    hanging: Hanging = {}

    def is_leaf(node: int) -> bool:
        return len(neighbours[node]) == 1 and not is_junction[node]

    leaves = [node for node in range(len(neighbours)) if is_leaf(node)]
    while leaves:
        leaf = leaves.pop()
        edge, parent = neighbours[leaf].popitem()
        del neighbours[parent][edge]
        hanging.setdefault(parent, []).append((edge, leaf))
        if is_leaf(parent):
            leaves.append(parent)
    return hanging


def _routes(neighbours: _Neighbours, is_junction: Flags, junctions: list[int]) -> list[_Route]:
    """List each path between junctions once, in a graph without dead ends."""
    routes = []
    walked = set()
    for junction in junctions:
        for edge in neighbours[junction]:
            if edge not in walked:
                path, edges = _walk(neighbours, is_junction, junction, edge)
                routes.append((path, edges))
                walked.update(edges)
    return routes


def _walk(neighbours: _Neighbours, is_junction: Flags, start: int, first_edge: int) -> _Route:
    """Leave the junction `start` by one edge, and go on to the next junction."""
    path = [start, neighbours[start][first_edge]]
    edges = [first_edge]
    while not is_junction[path[-1]]:
        onward = next(edge for edge in neighbours[path[-1]] if edge != edges[-1])
        edges.append(onward)
        path.append(neighbours[path[-1]][onward])
    return path, edges


def _states(
    circuit: Circuit, optional: Flags, chain: int, path: list[int], edges: list[int]
) -> list[State]:
    """List a chain's states, in the order in which the open point moves from left to right."""
    allowed_codes = circuit.edges["allowed"][edges]
    states = [
        State(chain, opened=position, edge_state=code)
        for position, code in np.argwhere(allowed_codes).tolist()
        if code != 0
    ]
    if not allowed_codes[0, 0]:  # It is a cable that cannot close.
        return states
    left = path[0]
    right = path[-1]
    is_source = circuit.nodes["is_source"]
    if left != right and not is_source[left]:
        states.insert(0, State(chain, fed_from=RIGHT))
    if left != right and not is_source[right]:
        states.append(State(chain, fed_from=LEFT))
    if optional[left] and optional[right]:
        states.append(State(chain))
    return states
