"""The network as junctions and the chains of buses between them.

A dead-end tree is folded into the bus that it hangs on. Each chain then takes one of a few
states: fed through from the right, open at one of its edges, or fed through from the left.
A cable that can never close is a chain with open states only, if they or its rating matter.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close, has_several_ways, radial_state
from hybrid_recon.engine.native.arrays import Array

# An edge this reactive gets a chain of its own: inside a longer one, its current could lower
# the chain's loss, and the chain's cuts would be weak.
_MOST_X_OVER_R = 20

LEFT, RIGHT = 0, 1


@dataclass(frozen=True)
class Chain:
    nodes: list[int]  # from the left junction to the right one, both included
    edges: list[int]
    states: range

    def end(self, side: int) -> int:
        return self.nodes[0] if side == LEFT else self.nodes[-1]


@dataclass(frozen=True)
class State:
    """One way to run a chain."""

    chain: int
    fed_from: int | None = None  # LEFT or RIGHT, if the chain feeds its other junction
    opened: int | None = None  # the position of the open edge in the chain
    edge_state: int = 0

    @property
    def is_idle(self) -> bool:
        """Whether the chain is closed, but dead."""
        return self.fed_from is None and self.opened is None


@dataclass(frozen=True, eq=False)
class Chains:
    circuit: Circuit
    optional: Array  # the nodes that may be left unfed
    junctions: list[int]
    chains: list[Chain]
    states: list[State]
    hanging: dict[int, list[tuple[int, int]]]  # node: the (edge, node) pairs folded into it
    closed: Array  # the configuration with every edge closed that can be
    chain_of_state: Array
    edge_of_state: Array  # the open edge, or -1
    code_of_state: Array  # that edge's state

    def configuration(self, chosen: Array) -> Array:
        """The edges' states, from the index of one state for each chain."""
        state = self.closed.copy()
        opening = chosen[self.edge_of_state[chosen] >= 0]
        state[self.edge_of_state[opening]] = self.code_of_state[opening]
        return state

    def rounded(self, weights: Array) -> Array:
        """From a weight for each state: the radial configuration of the least open edges."""
        opens = self.edge_of_state >= 0
        openness = np.bincount(self.edge_of_state[opens], weights[opens], len(self.closed))
        return radial_state(self.circuit, -openness)

    def operations(self) -> tuple[int, Array]:
        """Those with every chain closed, and what each state adds to them."""
        table, edge = self.circuit.edges["operations"], self.edge_of_state
        extra = table[edge, self.code_of_state] - table[edge, self.closed[edge]]
        return self.circuit.operations(self.closed), extra * (edge >= 0)

    def arc_ends(self, state: int) -> tuple[int, int]:
        """The sending and the receiving junction of a state that feeds through."""
        chain, side = self.chains[self.states[state].chain], self.states[state].fed_from or LEFT
        return chain.end(side), chain.end(1 - side)


def find_chains(circuit: Circuit, optional: Array | None = None) -> Chains:
    nodes, edges = circuit.nodes, circuit.edges
    optional = np.zeros(len(nodes), dtype=bool) if optional is None else optional
    closable = can_close(circuit)
    neighbours: list[dict[int, int]] = [{} for _ in nodes]
    for edge in np.flatnonzero(closable).tolist():
        tail, head = int(edges["tail"][edge]), int(edges["head"][edge])
        neighbours[tail][edge], neighbours[head][edge] = head, tail
    dangling = dangling_chains(circuit)
    kept = _kept_nodes(circuit, optional, closable, dangling)
    hanging = _fold_dead_ends(neighbours, kept)
    kept |= np.array([len(star) > 2 for star in neighbours])
    junctions = np.flatnonzero(kept & nodes["in_service"]).tolist()

    routes, walked = [], set()
    for junction in junctions:
        for edge in neighbours[junction]:
            if edge not in walked:
                routes.append(_walk(neighbours, kept, junction, edge))
                walked.update(routes[-1][1])
    for edge in np.flatnonzero(dangling).tolist():
        routes.append(([int(edges["tail"][edge]), int(edges["head"][edge])], [edge]))
    chains: list[Chain] = []
    states: list[State] = []
    for path, along in routes:
        own = _states(circuit, optional, len(chains), path, along)
        chains.append(Chain(path, along, range(len(states), len(states) + len(own))))
        states += own
    opened = [-1 if s.opened is None else chains[s.chain].edges[s.opened] for s in states]
    return Chains(
        circuit=circuit,
        optional=optional,
        junctions=junctions,
        chains=chains,
        states=states,
        hanging=hanging,
        closed=np.where(closable, 0, edges["usual_open"]).astype(np.int8),
        chain_of_state=np.array([state.chain for state in states], dtype=np.int64),
        edge_of_state=np.array(opened, dtype=np.int64),
        code_of_state=np.array([state.edge_state for state in states], dtype=np.int8),
    )


def dangling_chains(circuit: Circuit) -> Array:
    """The edges that cannot close, yet need a chain. The others are fixed shunts at their ends."""
    edges = circuit.edges
    is_rated = (edges["idle_loading"] * edges["allowed"]).any(axis=1)
    return ~can_close(circuit) & (has_several_ways(circuit) | is_rated)


def _kept_nodes(circuit: Circuit, optional: Array, closable: Array, dangling: Array) -> Array:
    """The nodes that are junctions whatever their degree."""
    edges = circuit.edges
    tail, head = edges["tail"], edges["head"]
    reactive = abs(edges["z"].imag) > _MOST_X_OVER_R * edges["z"].real
    alone = dangling | closable & (reactive | optional[tail] | optional[head] | (tail == head))
    kept = circuit.nodes["is_source"] | optional
    kept[tail[alone]] = kept[head[alone]] = True
    return kept


def _fold_dead_ends(
    neighbours: list[dict[int, int]], kept: Array
) -> dict[int, list[tuple[int, int]]]:
    hanging: dict[int, list[tuple[int, int]]] = {}
    leaves = [node for node, star in enumerate(neighbours) if len(star) == 1 and not kept[node]]
    while leaves:
        leaf = leaves.pop()
        edge, parent = neighbours[leaf].popitem()
        del neighbours[parent][edge]
        hanging.setdefault(parent, []).append((edge, leaf))
        if len(neighbours[parent]) == 1 and not kept[parent]:
            leaves.append(parent)
    return hanging


def _walk(
    neighbours: list[dict[int, int]], kept: Array, start: int, edge: int
) -> tuple[list[int], list[int]]:
    path, along = [start, neighbours[start][edge]], [edge]
    while not kept[path[-1]]:
        along.append(next(other for other in neighbours[path[-1]] if other != along[-1]))
        path.append(neighbours[path[-1]][along[-1]])
    return path, along


def _states(
    circuit: Circuit, optional: Array, chain: int, path: list[int], along: list[int]
) -> list[State]:
    """A chain's states, in the order in which the open point moves from left to right."""
    left, right = path[0], path[-1]
    is_source = circuit.nodes["is_source"]
    ways = np.argwhere(circuit.edges["allowed"][along, 1:]).tolist()
    states = [State(chain, opened=position, edge_state=way + 1) for position, way in ways]
    if not circuit.edges["allowed"][along[0], 0]:
        return states
    if left != right and not is_source[left]:
        states.insert(0, State(chain, fed_from=RIGHT))
    if left != right and not is_source[right]:
        states.append(State(chain, fed_from=LEFT))
    if optional[left] and optional[right]:
        states.append(State(chain))
    return states
