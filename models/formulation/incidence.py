"""What meets at each junction, as flat records for `narrowing`.

An *end* is a place at a junction where one piece hangs: the end of a chain, or the place of the
junction's own piece. A junction *dominates* what no source can reach but through it.
"""

from typing import Annotated, Any, NamedTuple

import networkx as nx
import numpy as np

from hybrid_recon.engine.native.arrays import Array, Holds, IntegerRows
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chain, Chains
from hybrid_recon.models.formulation.pieces import Pieces
from hybrid_recon.models.formulation.spans import POWER_SPAN, SPAN
from hybrid_recon.network.groups import nearest_dominators

JUNCTION = record(
    first="i8",  # the range of its ends, of which the first has its own piece
    end="i8",
    is_source="?",
    dominator="i8",  # the nearest junction that dominates it, or -1
    v=SPAN,
    dominated=POWER_SPAN,  # the power that all that it dominates uses
)
JunctionTable = Annotated[Array, Holds(JUNCTION)]
JunctionRecord = Any

END = record(
    first="i8",  # the range of the pieces that may hang here
    end="i8",
    arc="i8",  # the piece that may feed the junction through this chain instead, or -1
    is_dominated="?",  # whether the junction dominates the chain
    can_hang="?",  # whether any of its pieces is still allowed
    drawn=POWER_SPAN,  # by any of the allowed pieces
)
EndTable = Annotated[Array, Holds(END)]
EndRecord = Any

DOMINATED_CHAIN = record(
    first="i8",  # the range of its states
    end="i8",
    dominator="i8",  # the nearest junction that dominates it
)
DominatedChainTable = Annotated[Array, Holds(DOMINATED_CHAIN)]

_SUPPLY = -1  # a node above all sources


class Incidence(NamedTuple):
    """The junctions, those near the sources first, and their ends in the same order."""

    junctions: JunctionTable
    ends: EndTable
    dominated_chains: DominatedChainTable
    pieces_of_state: IntegerRows  # at the chain's left end and at its right, or -1

    def for_loads(self, layout: Pieces) -> "Incidence":
        """Make a copy to work in, with the junctions' voltages as wide as in these pieces."""
        junctions = self.junctions.copy()
        own_pieces = layout.pieces[self.ends["first"][junctions["first"]]]
        junctions["v"] = np.column_stack([own_pieces["bottom"], own_pieces["top"]])
        return self._replace(junctions=junctions, ends=self.ends.copy())


def find_incidence(chains: Chains, layout: Pieces) -> Incidence:
    """List the ends at each junction, and what each junction dominates."""
    order, dominator_of = _order_and_dominators(chains)
    index_of = {node: index for index, node in enumerate(order)} | {_SUPPLY: -1}
    pieces_of_state = layout.by_state(len(chains.states))
    # By junction: (first, end, arc, is_dominated) of each end. Its own piece has its number.
    ends_at = {node: [(piece, piece + 1, -1, False)] for piece, node in enumerate(chains.junctions)}
    dominated = []
    for chain in chains.chains:
        dominator = _dominator_of_chain(chain, dominator_of)
        if dominator != _SUPPLY:
            dominated.append((chain.states.start, chain.states.stop, index_of[dominator]))
        for side in (LEFT, RIGHT):
            junction = chain.end(side)
            if junction in ends_at:  # Otherwise it is out of service.
                pieces = _pieces_at(chains, chain, side, pieces_of_state)
                ends_at[junction].append((*pieces, dominator == junction))

    rows = [end for node in order for end in ends_at[node]]
    ends = np.zeros(len(rows), END)
    ends["first"], ends["end"], ends["arc"], ends["is_dominated"] = zip(*rows, strict=True)
    end_counts = [len(ends_at[node]) for node in order]
    junctions = np.zeros(len(order), JUNCTION)
    junctions["end"] = np.cumsum(end_counts)
    junctions["first"] = junctions["end"] - end_counts
    junctions["is_source"] = chains.circuit.nodes["is_source"][order]
    junctions["dominator"] = [index_of[dominator_of.get(node, _SUPPLY)] for node in order]
    return Incidence(junctions, ends, np.array(dominated, DOMINATED_CHAIN), pieces_of_state)


def _order_and_dominators(chains: Chains) -> tuple[list[int], dict[int, int]]:
    """Sort the junctions by their distance from the sources, and find each one's nearest dominator.

    Cables that cannot close count as paths too, since they draw from either end.
    """
    is_source = chains.circuit.nodes["is_source"]
    graph = nx.Graph()
    graph.add_edges_from((_SUPPLY, node) for node in chains.junctions if is_source[node])
    graph.add_edges_from((chain.end(LEFT), chain.end(RIGHT)) for chain in chains.chains)
    graph = graph.subgraph([_SUPPLY, *chains.junctions])
    distance = nx.single_source_shortest_path_length(graph, _SUPPLY)
    order = sorted(chains.junctions, key=lambda node: distance.get(node, 0))
    return order, nearest_dominators(graph, _SUPPLY)


def _dominator_of_chain(chain: Chain, dominator_of: dict[int, int]) -> int:
    """Return the nearest junction that dominates a chain, or _SUPPLY if none does."""
    ends = [node for node in (chain.end(LEFT), chain.end(RIGHT)) if node in dominator_of]
    if not ends:
        return _SUPPLY
    left = ends[0]
    right = ends[-1]
    if left in (right, dominator_of[right]):
        return left
    # Either the right end dominates the left, or the two have the same nearest dominator.
    return dominator_of[left]


def _pieces_at(
    chains: Chains, chain: Chain, side: int, pieces_of_state: IntegerRows
) -> tuple[int, int, int]:
    """Return the range of the pieces that may hang at a chain's end, and the arc into it or -1."""
    other_side = 1 - side
    hanging = [piece for piece in pieces_of_state[chain.states, side].tolist() if piece >= 0]
    arriving = [state for state in chain.states if chains.states[state].fed_from == other_side]
    first = min(hanging, default=0)
    arc = pieces_of_state[arriving[0], other_side] if arriving else -1
    return first, first + len(hanging), arc
