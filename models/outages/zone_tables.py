"""The chains of a circuit as the bound on reliability sees them. See "Zones" in docs/bound.md.

Apart from a constant, reliability by sections is a sum over the protection zones: each zone's
failure *rate* times the *weight* behind its device. A node's weight is what one interruption of it
adds to the objective. A dead end is folded into the node that it hangs on.

A chain's *steps* lead from one of its junctions to the other: an edge, and the node behind it.
A state's *position* is that of its open edge. It is -1 if the chain feeds through from the right,
and the number of its edges if from the left.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import each_circuit
from hybrid_recon.engine.circuit.sections import FROM_END, TO_END
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Array, FloatRows, Floats, Holds
from hybrid_recon.engine.native.jit import register_source
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.study.measures import ENS, SAIDI, SAIFI
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.models.formulation.chains import LEFT, RIGHT, Chain, Chains, dangling_chains
from hybrid_recon.network.network import outage_rules_of
from hybrid_recon.network.switches import OPEN_FROM, OPEN_TO

register_source(__name__)  # Compiled code holds copies of these layouts.

NOT_REACHED = -1  # in place of a zone

NODE = record(
    # With its dead ends:
    weight="f8",
    rate="f8",  # that trips the node's own zone
    inside="f8",  # what the zones within the dead ends add to the objective
    must_be_fed="?",  # If not, it is in the first zone.
    # Of a junction, as last worked out:
    arcs="i8",  # how many allowed states feed it
    forced_arc="i8",  # the one that must, or -1
    zone="i8",
    least_rate="f8",  # that interrupts it
    least_behind="f8",  # the weight behind its zone's device
    least_cost="f8",  # that it adds itself
)
STEP = record(
    node="i8",
    rate="f8",  # of the edge
    exposed="f8",  # the part of that rate which trips the zone before the edge
    is_protected="?",
)
CHAIN = record(
    junctions=("i8", 2),  # by side
    first_step="i8",
    edge_count="i8",
    first_state="i8",
    end_state="i8",
    # As last worked out, by side:
    certain_steps=("i8", 2),  # that every allowed state takes from there
    zones=("i8", 2),  # at the end of those steps
    is_in_one_zone="?",  # whether all between them lies in that zone, wherever it opens
    most_saved="f8",  # if so, the most rate that opening an edge at both ends takes off
)
STATE = record(position="i8", is_live=("u1", 2))  # by side: whether the open edge is live from it
ZONE = record(parent="i8", rate="f8", behind="f8", rate_on_the_way="f8")


class ZoneMemory(Struct):
    """One weighted sum of the indices of reliability, with one thread's working memory."""

    nodes: Annotated[Array, Holds(NODE)]
    steps: Annotated[Array, Holds(STEP, 2)]  # [side from which they lead, step]
    chains: Annotated[Array, Holds(CHAIN)]
    states: Annotated[Array, Holds(STATE)]
    zones: Annotated[Array, Holds(ZONE)]  # The first is that of the sources, which never trips.
    side_costs: FloatRows  # [side, steps taken] of one chain
    side_behind: FloatRows


def node_weights(circuit: Circuit, weights: Mapping[Measure, float]) -> tuple[Floats, float]:
    """Give each node's weight in a sum of the indices, and the constant for awaited repairs."""
    demand_mw = sum(share * loaded.nodes["demand_mw"] for share, loaded in each_circuit(circuit))
    customers = circuit.nodes["customer_share"]
    per_hour = weights.get(ENS, 0.0) * demand_mw + weights.get(SAIDI, 0.0) * customers
    switching_hours = outage_rules_of(circuit.network).switching_hours
    per_interruption = switching_hours * per_hour + weights.get(SAIFI, 0.0) * customers
    return per_interruption, float(per_hour @ circuit.nodes["waiting_hours"])


def zone_memory(chains: Chains, weight_by_node: Floats) -> ZoneMemory:
    """Lay a circuit's chains out for the bound, with these weights of its nodes."""
    table = np.zeros(len(chains.chains), CHAIN)
    for row, chain in zip(table, chains.chains, strict=True):
        row["junctions"] = chain.end(LEFT), chain.end(RIGHT)
        row["edge_count"] = len(chain.edges)
        row["first_state"] = chain.states.start
        row["end_state"] = chain.states.stop
    table["first_step"] = np.cumsum(table["edge_count"]) - table["edge_count"]
    by_side = [
        [step for chain in chains.chains for step in _steps(chains.circuit, chain, side)]
        for side in (LEFT, RIGHT)
    ]
    longest = table["edge_count"].max(initial=0)
    return ZoneMemory(
        nodes=_folded_nodes(chains, weight_by_node),
        steps=np.array(by_side, STEP),
        chains=table,
        states=_states(chains),
        zones=np.zeros(len(chains.circuit.edges) + 1, ZONE),
        side_costs=np.zeros((2, longest + 1)),
        side_behind=np.zeros((2, longest + 1)),
    )


def _step(circuit: Circuit, number: int, node: int) -> tuple[int, float, float, bool]:
    """Make the record of `STEP` for an edge that leads to one of its nodes."""
    edge = circuit.edges[number]
    near_end = FROM_END if edge["head"] == node else TO_END
    exposed = edge["failures"] * edge["exposed"][near_end]
    return node, edge["failures"], exposed, edge["is_protected"]


def _steps(circuit: Circuit, chain: Chain, side: int) -> list[tuple[int, float, float, bool]]:
    """List a chain's steps from one side."""
    edges = chain.edges if side == LEFT else chain.edges[::-1]
    nodes = chain.nodes if side == LEFT else chain.nodes[::-1]
    return [_step(circuit, edge, node) for edge, node in zip(edges, nodes[1:], strict=True)]


def _states(chains: Chains) -> Array:
    """Give each state its position, and say from which sides its open edge is live."""
    table = np.zeros(len(chains.states), STATE)
    for row, state in zip(table, chains.states, strict=True):
        chain = chains.chains[state.chain]
        if state.opened is None:
            row["position"] = len(chain.edges) if state.fed_from == LEFT else -1
            continue
        row["position"] = state.opened
        is_live = (state.edge_state == OPEN_TO, state.edge_state == OPEN_FROM)  # by end
        tail = chains.circuit.edges["tail"][chain.edges[state.opened]]
        row["is_live"] = is_live if tail == chain.nodes[state.opened] else is_live[::-1]
    return table


def _folded_nodes(chains: Chains, weight_by_node: Floats) -> Array:
    """Make the nodes, each with its dead ends and with the cables that always hang on it open."""
    circuit = chains.circuit
    nodes = np.zeros(len(circuit.nodes), NODE)
    nodes["weight"] = weight_by_node
    nodes["must_be_fed"] = circuit.to_feed
    stubs = circuit.edges[~can_close(circuit) & ~dangling_chains(circuit)]
    for state, end, node in ((OPEN_TO, FROM_END, "tail"), (OPEN_FROM, TO_END, "head")):
        live = stubs[stubs["usual_open"] == state]
        np.add.at(nodes["rate"], live[node], live["failures"] * live["exposed"][:, end])

    folds = [(parent, *fold) for parent, folds in chains.hanging.items() for fold in folds]
    depth = _depths({child: parent for parent, _, child in folds})
    for parent, edge, child in sorted(folds, key=lambda fold: -depth[fold[2]]):
        _, rate, exposed, is_protected = _step(circuit, edge, child)
        nodes[parent]["weight"] += nodes[child]["weight"]
        nodes[parent]["inside"] += nodes[child]["inside"]
        nodes[parent]["rate"] += exposed
        beyond = rate - exposed + nodes[child]["rate"]
        if is_protected:
            nodes[parent]["inside"] += beyond * nodes[child]["weight"]
        else:
            nodes[parent]["rate"] += beyond
    # From here on, a dead end's zones count at the node that it hangs on.
    nodes["inside"][list(depth)] = 0
    return nodes


def _depths(parent_of: dict[int, int]) -> dict[int, int]:
    """Count, for each node of a dead end, the edges up to the node that the dead end hangs on."""
    depth: dict[int, int] = {}
    for start in parent_of:
        way = [start]
        while way[-1] in parent_of and way[-1] not in depth:
            way.append(parent_of[way[-1]])
        for node in reversed(way[:-1]):
            depth[node] = depth.get(parent_of[node], 0) + 1
    return depth
