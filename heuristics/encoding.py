"""A configuration as one choice from each loop, radial by construction.

The loops are those that the ties make with a base tree, and a shared branch stays in all of
its loops. A gene is the index of one switch among those of its loop. Decoding closes each tie in
turn and opens the chosen switch. Where earlier exchanges have taken that switch off the tie's
loop, it opens the next one towards the tie.

A tree is held as `state`, which is 0 for a closed edge and otherwise says at which ends it is open,
and as `up`, each node's edge towards its source. An edge's `usual_open` is the state in which a
search opens it, or 0 if it has no switch. Its `operations` count, for each state, the switching
operations that lead there from the present state. A position is an index into a `loop`, which
lists the edges in order around it.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import find_loop, loop_buffer, rehang
from hybrid_recon.engine.circuit.topology import can_close, can_open, topology_of
from hybrid_recon.engine.evaluation.scoring import evaluate_state, note_point, spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import FloatRows, IntegerRows, Integers, SwitchStates
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import OPERATIONS_SLOT, EdgeTable, Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.units import decode_units

CLOSED = 0  # the state of an edge that is open at neither end
OPERATIONS_PER_EXCHANGE = 2


class Loops(Struct):
    """The loops of a base tree, and the working memory for building other trees from it."""

    base: SwitchStates  # the base tree, as a configuration
    base_up: Integers
    ties: Integers  # by loop: the edge that is open in the base tree
    members: Integers  # each loop's switches, in order around it
    starts: Integers  # of each loop in `members`, and the end of the last
    tie_genes: Integers  # the genes of the base tree
    # The tree being built, and the loop of the tie that was closed last.
    state: SwitchStates
    up: Integers
    loop: Integers
    position: Integers  # by edge: its position in `loop`; stale for an edge that is not on it


def ties_of(circuit: Circuit, state: SwitchStates) -> Integers:
    """List the edges that are open in a configuration and may be closed."""
    return np.flatnonzero((state != CLOSED) & can_close(circuit))


def is_spanning_tree(circuit: Circuit, state: SwitchStates) -> bool:
    """Say whether a configuration feeds every bus that it must, and has no loop."""
    topology = topology_of(circuit, state)
    return not len(topology.extra) and not (circuit.to_feed & ~topology.fed).any()


def find_loops(circuit: Circuit, base: SwitchStates) -> Loops:
    """Find the loop that each tie makes with the radial configuration `base`."""
    up = topology_of(circuit, base).up
    buffer = loop_buffer(len(circuit.nodes))
    ties = ties_of(circuit, base)
    has_switch = can_open(circuit)
    members: list[int] = []
    starts = [0]
    tie_genes = []
    for tie in ties.tolist():
        size, _ = find_loop(circuit.edges, up, tie, buffer)
        loop = buffer[:size]
        switches = loop[has_switch[loop]].tolist()
        members += switches
        starts.append(len(members))
        tie_genes.append(switches.index(tie))
    return Loops(
        base=base.copy(),
        base_up=up,
        ties=ties,
        members=np.array(members, dtype=np.int64),
        starts=np.array(starts, dtype=np.int64),
        tie_genes=np.array(tie_genes, dtype=np.int64),
        state=base.copy(),
        up=up.copy(),
        loop=buffer,
        position=np.zeros(len(base), dtype=np.int64),
    )


@inner
def exchange(
    edges: EdgeTable,
    state: SwitchStates,
    up: Integers,
    loop: Integers,
    tie_position: int,
    opened_position: int,
) -> None:
    """Close a loop's tie and open another of its edges, in the tree `state` and `up`."""
    if opened_position == tie_position:
        return
    tie = loop[tie_position]
    opened = loop[opened_position]
    state[tie] = CLOSED
    state[opened] = edges[opened].usual_open
    is_on_tail_side = opened_position < tie_position
    rehang(edges, up, tie, opened, is_on_tail_side)


@inner
def pick_exchange(
    edges: EdgeTable, up: Integers, tie: int, loop: Integers, draw: float
) -> tuple[int, int]:
    """Write a tie's loop into `loop`, and return the positions of the tie and a random switch.

    `draw` is uniform between 0 and 1, and goes once round the loop from the tie. An edge without
    a switch gives way to the next one towards the tie.
    """
    size, tie_position = find_loop(edges, up, tie, loop)
    position = (tie_position + 1 + int(draw * (size - 1))) % size
    while not edges[loop[position]].usual_open:
        position += 1 if position < tie_position else -1
    return tie_position, position


@inner
def extra_operations(edges: EdgeTable, state: SwitchStates, tie: int, opened: int) -> int:
    """Count how many more operations `state` needs once `tie` is closed and `opened` is open."""
    if tie == opened:
        return 0
    closing = edges[tie].operations[CLOSED] - edges[tie].operations[state[tie]]
    switch = edges[opened]
    opening = switch.operations[switch.usual_open] - switch.operations[CLOSED]
    return closing + opening


@inner
def reset_to_base(edges: EdgeTable, loops: Loops) -> int:
    """Set the tree being built to the base tree, and return the operations that it needs."""
    operations = 0
    for edge in range(len(edges)):
        loops.state[edge] = loops.base[edge]
        operations += edges[edge].operations[loops.base[edge]]
    for node in range(len(loops.up)):
        loops.up[node] = loops.base_up[node]
    return operations


@inner
def trace_loop(edges: EdgeTable, loops: Loops, loop_number: int) -> tuple[int, int]:
    """Write into `loops.loop` the loop that a tie of the base makes with the tree being built.

    Returns the loop's number of edges, and the tie's position.
    """
    size, tie_position = find_loop(edges, loops.up, loops.ties[loop_number], loops.loop)
    for position in range(size):
        loops.position[loops.loop[position]] = position
    return size, tie_position


@inner
def may_open(
    edges: EdgeTable, loops: Loops, edge: int, size: int, tie_position: int, spare_operations: float
) -> bool:
    """Say whether an edge may open in place of the tie whose loop `trace_loop` wrote last.

    It must be among that loop's `size` edges, which is the exact test of radiality, and the
    exchange must need no more than the operations that the cap has left.
    """
    position = loops.position[edge]
    if position >= size or loops.loop[position] != edge:
        return False
    tie = loops.loop[tie_position]
    return extra_operations(edges, loops.state, tie, edge) <= max(spare_operations, 0.0)


@kernel
def decode(edges: EdgeTable, loops: Loops, genes: Integers, max_operations: float) -> None:
    """Build the configuration of the genes in `loops.state`, within the cap on operations."""
    spare_operations = max_operations - reset_to_base(edges, loops)
    for loop_number in range(len(loops.ties)):
        gene = genes[loop_number]
        tie_gene = loops.tie_genes[loop_number]
        if gene == tie_gene:
            continue
        size, tie_position = trace_loop(edges, loops, loop_number)
        first_member = loops.starts[loop_number]
        opened = loops.members[first_member + gene]
        # This ends at the tie, if not before, since that may always stay open.
        while not may_open(edges, loops, opened, size, tie_position, spare_operations):
            gene += 1 if gene < tie_gene else -1
            opened = loops.members[first_member + gene]
        spare_operations -= extra_operations(edges, loops.state, loops.ties[loop_number], opened)
        exchange(edges, loops.state, loops.up, loops.loop, tie_position, loops.position[opened])


@inner
def score_genes(engine: Engine, loops: Loops, siting: Siting | None, genes: Integers) -> float:
    """Decode and evaluate one row of genes. With a `siting`, the units' follow the loops'."""
    decode(engine.edges, loops, genes, engine.measures[OPERATIONS_SLOT].cap)
    if siting is not None:
        decode_units(engine, siting, genes[len(loops.ties) :])
    return evaluate_state(engine, loops.state)


@kernel
def evaluate_genes(
    engine: Engine, loops: Loops, siting: Siting | None, population: IntegerRows, points: FloatRows
) -> None:
    """Write into `points` each row's score, and after it any further objectives of a front.

    Rows beyond the budget score infinity.
    """
    for row in range(len(population)):
        score = np.inf if spent(engine) else score_genes(engine, loops, siting, population[row])
        note_point(engine, score, points[row])
