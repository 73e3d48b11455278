"""What meets at each junction, as flat records for `narrowing`."""

from typing import Annotated, NamedTuple

import networkx as nx
import numpy as np

from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chain, Chains
from hybrid_recon.models.formulation.pieces import Pieces
from hybrid_recon.models.formulation.spans import POWER_SPAN, SPAN

# A junction *dominates* what no source can reach but through it.
JUNCTION = record(
    first="i8",  # its ends, of which the first is its own piece
    end="i8",
    is_source="?",
    dominator="i8",  # the nearest junction that dominates it, or -1
    v=SPAN,
    dominated=POWER_SPAN,  # what all that it dominates uses
)
JunctionTable = Annotated[Array, Holds(JUNCTION)]
END = record(
    first="i8",  # the pieces that may hang here
    end="i8",
    arc="i8",  # the piece that may feed the junction through this chain instead, or -1
    is_dominated="?",  # whether the junction dominates the chain
    can_hang="?",
    drawn=POWER_SPAN,  # by any of the allowed pieces
)
EndTable = Annotated[Array, Holds(END)]
DOMINATED_CHAIN = record(
    first="i8", end="i8", dominator="i8"
)  # its states, and its nearest dominator
DominatedChainTable = Annotated[Array, Holds(DOMINATED_CHAIN)]

_SUPPLY = -1  # a node above all sources


class Incidence(NamedTuple):
    junctions: Array  # those near the sources first
    ends: Array
    dominated_chains: Array
    pieces_of_state: Array

    def for_loads(self, layout: Pieces) -> "Incidence":
        """A copy to work in, with the junctions' voltages as wide as these pieces have them."""
        junctions, ends = self.junctions.copy(), self.ends.copy()
        own = layout.pieces[ends["first"][junctions["first"]]]
        junctions["v"] = np.column_stack([own["bottom"], own["top"]])
        return self._replace(junctions=junctions, ends=ends)


def find_incidence(chains: Chains, layout: Pieces) -> Incidence:
    order, dominator_of = _order_and_dominators(chains)
    place = {node: index for index, node in enumerate(order)} | {_SUPPLY: -1}
    pieces_of_state = layout.by_state(len(chains.states))
    own_piece = {node: piece for piece, node in enumerate(chains.junctions)}
    ends_at = {node: [(piece, piece + 1, -1, False)] for node, piece in own_piece.items()}
    dominated = []
    for chain in chains.chains:
        dominator = _dominator_of_chain(chain, dominator_of)
        if dominator != _SUPPLY:
            dominated.append((chain.states.start, chain.states.stop, place[dominator]))
        for side in (side for side in (LEFT, RIGHT) if chain.end(side) in ends_at):
            pieces = _pieces_at(chains, chain, side, pieces_of_state)
            ends_at[chain.end(side)].append((*pieces, dominator == chain.end(side)))

    ends = np.zeros(sum(map(len, ends_at.values())), END)
    rows = [end for node in order for end in ends_at[node]]
    ends["first"], ends["end"], ends["arc"], ends["is_dominated"] = zip(*rows, strict=True)
    junctions, counts = np.zeros(len(order), JUNCTION), [len(ends_at[node]) for node in order]
    junctions["end"] = np.cumsum(counts)
    junctions["first"] = junctions["end"] - counts
    junctions["is_source"] = chains.circuit.nodes["is_source"][order]
    junctions["dominator"] = [place[dominator_of.get(node, _SUPPLY)] for node in order]
    return Incidence(junctions, ends, np.array(dominated, DOMINATED_CHAIN), pieces_of_state)


def _order_and_dominators(chains: Chains) -> tuple[list[int], dict[int, int]]:
    """Cables that cannot close count as paths too, since they draw from either end."""
    is_source, graph = chains.circuit.nodes["is_source"], nx.Graph()
    graph.add_edges_from((_SUPPLY, node) for node in chains.junctions if is_source[node])
    graph.add_edges_from((chain.end(LEFT), chain.end(RIGHT)) for chain in chains.chains)
    graph = graph.subgraph([_SUPPLY, *chains.junctions])
    distance = nx.single_source_shortest_path_length(graph, _SUPPLY)
    order = sorted(chains.junctions, key=lambda node: distance.get(node, 0))
    return order, nx.immediate_dominators(graph.to_directed(), _SUPPLY)


def _dominator_of_chain(chain: Chain, dominator_of: dict[int, int]) -> int:
    ends = [node for node in (chain.end(LEFT), chain.end(RIGHT)) if node in dominator_of]
    if not ends:
        return _SUPPLY
    one, other = ends[0], ends[-1]
    if one in (other, dominator_of[other]):
        return one
    return dominator_of[one]


def _pieces_at(
    chains: Chains, chain: Chain, side: int, pieces_of_state: Array
) -> tuple[int, int, int]:
    """The range of the pieces that may hang at one end, and the piece that may arrive there."""
    hanging = [piece for piece in pieces_of_state[chain.states, side].tolist() if piece >= 0]
    arriving = [state for state in chain.states if chains.states[state].fed_from == 1 - side]
    first = min(hanging, default=0)
    return first, first + len(hanging), pieces_of_state[arriving[0], 1 - side] if arriving else -1
