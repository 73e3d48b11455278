"""A configuration as one choice from each loop, radial by construction.

The loops are those that the ties make with a base tree, and a shared branch stays in all of
its loops. Decoding closes each tie in turn and opens the chosen switch. Where earlier exchanges
have taken that switch off the tie's loop, it opens the next one towards the tie.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import find_loop, loop_buffer, rehang
from hybrid_recon.engine.circuit.topology import can_close, can_open, topology_of
from hybrid_recon.engine.evaluation.scoring import evaluate_state, note_point, spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import Array, FloatRows, IntegerRows, Integers, SwitchStates
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import OPERATIONS_SLOT, EdgeTable, Engine
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.units import decode_units


class Loops(Struct):
    base: SwitchStates  # the base tree, as a configuration
    base_up: Integers
    ties: Integers
    members: Integers  # each loop's switches, in order around it
    starts: Integers  # of each loop in `members`, and the end of the last
    tie_genes: Integers  # the genes of the base tree
    # The tree being built, and working memory.
    state: SwitchStates
    up: Integers
    loop: Integers
    position: Integers  # by edge: its place in `loop`, to be checked against it


def find_loops(circuit: Circuit, base: Array) -> Loops:
    up, buffer = topology_of(circuit, base).up, loop_buffer(len(circuit.nodes))
    ties, openable = np.flatnonzero((base != 0) & can_close(circuit)), can_open(circuit)
    members = []
    for tie in ties.tolist():
        loop = buffer[: find_loop(circuit.edges, up, tie, buffer)[0]]
        members.append(loop[openable[loop]])
    return Loops(
        base=base.copy(),
        base_up=up,
        ties=ties,
        members=np.concatenate([ties[:0], *members]),
        starts=np.cumsum([0, *map(len, members)]),
        tie_genes=np.array(
            [m.tolist().index(t) for m, t in zip(members, ties, strict=True)], np.int64
        ),
        state=base.copy(),
        up=up.copy(),
        loop=buffer,
        position=np.zeros(len(base), dtype=np.int64),
    )


@inner
def exchange(edges: Array, state: Array, up: Array, loop: Array, middle: int, chosen: int) -> None:
    """Close the tie at `middle` of a loop, and open the edge at `chosen`."""
    if chosen != middle:
        state[loop[middle]], state[loop[chosen]] = 0, edges[loop[chosen]].usual_open
        rehang(edges, up, loop[middle], loop[chosen], chosen < middle)


@inner
def pick_exchange(edges: Array, up: Array, tie: int, loop: Array, draw: float) -> tuple[int, int]:
    """The places in `loop` of a tie and of a switch. Draws near 0 and 1 pick its neighbours."""
    size, middle = find_loop(edges, up, tie, loop)
    chosen = (middle + 1 + int(draw * (size - 1))) % size
    while not edges[loop[chosen]].usual_open:
        chosen += 1 if chosen < middle else -1
    return middle, chosen


@inner
def extra_operations(edges: Array, state: Array, tie: int, opened: int) -> int:
    """How many more operations a configuration needs after an exchange."""
    if tie == opened:
        return 0
    closing = edges[tie].operations[0] - edges[tie].operations[state[tie]]
    return (
        closing + edges[opened].operations[edges[opened].usual_open] - edges[opened].operations[0]
    )


@inner
def begin(edges: Array, loops: Loops) -> int:
    """Start from the base tree, and return its operations."""
    operations = 0
    for edge in range(len(edges)):
        loops.state[edge] = loops.base[edge]
        operations += edges[edge].operations[loops.base[edge]]
    for node in range(len(loops.up)):
        loops.up[node] = loops.base_up[node]
    return operations


@inner
def close_tie(edges: Array, loops: Loops, index: int) -> tuple[int, int]:
    """Find the loop that a tie makes with the tree being built."""
    count, middle = find_loop(edges, loops.up, loops.ties[index], loops.loop)
    for i in range(count):
        loops.position[loops.loop[i]] = i
    return count, middle


@inner
def may_open(edges: Array, loops: Loops, edge: int, count: int, middle: int, spare: float) -> bool:
    """The exact test: the edge is on the loop just closed, and the operations cap allows it."""
    if loops.position[edge] >= count or loops.loop[loops.position[edge]] != edge:
        return False
    return extra_operations(edges, loops.state, loops.loop[middle], edge) <= max(spare, 0.0)


@kernel
def decode(edges: EdgeTable, loops: Loops, genes: Integers, max_operations: float) -> None:
    """Build the configuration of the genes in `loops.state`."""
    spare = max_operations - begin(edges, loops)
    for index in range(len(loops.ties)):
        gene, home = genes[index], loops.tie_genes[index]
        if gene == home:
            continue
        count, middle = close_tie(edges, loops, index)
        first = loops.starts[index]
        while not may_open(edges, loops, loops.members[first + gene], count, middle, spare):
            gene += 1 if gene < home else -1
        opened = loops.members[first + gene]
        spare -= extra_operations(edges, loops.state, loops.ties[index], opened)
        exchange(edges, loops.state, loops.up, loops.loop, middle, loops.position[opened])


@inner
def score_genes(engine: Engine, loops: Loops, siting: Siting | None, genes: Array) -> float:
    decode(engine.edges, loops, genes, engine.counters[0].caps[OPERATIONS_SLOT])
    if siting is not None:
        decode_units(engine, siting, genes[len(loops.ties) :])
    return evaluate_state(engine, loops.state)


@kernel
def evaluate_genes(
    engine: Engine, loops: Loops, siting: Siting | None, population: IntegerRows, results: FloatRows
) -> None:
    """Write each row's objectives, as `note_point` does. Rows beyond the budget score infinity."""
    for row in range(len(population)):
        score = np.inf if spent(engine) else score_genes(engine, loops, siting, population[row])
        note_point(engine, score, results[row])
