"""Every radial configuration of a small network, each exactly once.

Take the radial configuration nearest to the present state as the *base*. Each of its ties makes one
loop. Write each switch as its *loop set*: an integer with a bit for each loop that it lies on.
Opening switches leaves a spanning tree exactly when their loop sets are a basis under symmetric
difference, which is exclusive or. Switches with the same loop set are in series, and any one of
them can stand for it.

An *opening* is an edge with one of its open states, packed as 4 · edge + state.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, islice, product

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import (
    can_close,
    can_open,
    count_loops,
    loop_of,
    nearest_radial_state,
    stubs,
    topology_of,
)
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import SwitchStateRows, SwitchStates

_BATCH_BYTES = 2**20
_EXTRA_BYTES_PER_STATE = 200  # for its openings, as Python objects
_MOST_KEPT_BYTES = 2**27
_STATES_BY_CONDUCTOR = 50  # in a batch, since each takes long to find
_STATES_PER_EDGE = 4

Openings = list[int]  # alternatives, of which a configuration makes one


def configurations(circuit: Circuit, most_exchanges: float = math.inf) -> Iterator[SwitchStateRows]:
    """Yield, in batches, the radial configurations within some branch exchanges of the base."""
    if circuit.phase_graph and not circuit.follows_buses:
        # Radiality must be judged conductor by conductor, so loops of buses do not tell.
        radial = circuit.phase_graph.radial_states(circuit.edges, 2 * most_exchanges + 1)
        while few_states := list(islice(radial, _STATES_BY_CONDUCTOR)):
            yield np.array(few_states)
        return
    base = nearest_radial_state(circuit)
    all_closed = np.where(can_close(circuit), 0, base).astype(np.int8)
    batch_size = 1 + _BATCH_BYTES // (len(all_closed) + _EXTRA_BYTES_PER_STATE)
    choices = _openings_of_each_configuration(circuit, base, most_exchanges)
    while batch := list(islice(choices, batch_size)):
        edges, open_states = np.divmod(np.array(batch, dtype=np.int64), _STATES_PER_EDGE)
        states = np.tile(all_closed, (len(batch), 1))
        np.put_along_axis(states, edges, open_states.astype(np.int8), axis=1)
        yield states


def _openings_of_each_configuration(
    circuit: Circuit, base: SwitchStates, most_exchanges: float
) -> Iterator[tuple[int, ...]]:
    """Yield the openings that make each configuration within some exchanges of the base."""
    ties = np.flatnonzero((base != 0) & can_close(circuit)).tolist()
    of_ties = [_openings_of(circuit, tie) for tie in ties]
    by_loop_set = _openings_by_loop_set(circuit, base, ties)
    # A stub cannot close, but it can be open in several ways.
    of_stubs = [_openings_of(circuit, edge) for edge in stubs(circuit).tolist()]
    if most_exchanges >= len(ties):
        bases = _all_bases(of_ties, by_loop_set)
    else:
        bases = _bases_within(int(most_exchanges), of_ties, by_loop_set)
    for basis in bases:
        yield from product(*basis, *of_stubs)


def _openings_by_loop_set(
    circuit: Circuit, base: SwitchStates, ties: list[int]
) -> dict[int, Openings]:
    """Group the openings of the switches that are closed in the base by their loop sets."""
    topology = topology_of(circuit, base)
    loop_set_of_edge: dict[int, int] = defaultdict(int)
    for loop, tie in enumerate(ties):
        for edge in loop_of(circuit, topology, tie).tolist():
            loop_set_of_edge[edge] |= 1 << loop
    is_closed_switch = can_open(circuit) & (base == 0)
    by_loop_set: dict[int, Openings] = {}
    for edge, loop_set in loop_set_of_edge.items():
        if is_closed_switch[edge]:
            by_loop_set.setdefault(loop_set, []).extend(_openings_of(circuit, edge))
    return by_loop_set


def _all_bases(
    of_ties: list[Openings], by_loop_set: dict[int, Openings]
) -> Iterator[list[Openings]]:
    """Yield every basis, as the openings that can stand for each of its loop sets."""
    with_ties = dict(by_loop_set)
    for loop, openings in enumerate(of_ties):
        loop_set = 1 << loop  # A tie lies on its own loop alone.
        with_ties[loop_set] = by_loop_set.get(loop_set, []) + openings
    candidates = [(loop_set, loop_set) for loop_set in with_ties]
    for basis in _independent_choices(candidates, len(of_ties)):
        yield [with_ties[loop_set] for loop_set in basis]


def _bases_within(
    most_exchanges: int, of_ties: list[Openings], by_loop_set: dict[int, Openings]
) -> Iterator[list[Openings]]:
    """Yield the bases that close at most so many ties, in the form of `_all_bases`.

    The ties that stay open break their own loops. So the switches that open need only be
    independent on the loops of the ties that close.
    """
    loops = range(len(of_ties))
    for exchanges in range(most_exchanges + 1):
        for closing in combinations(loops, exchanges):
            closed_loops = sum(1 << loop for loop in closing)
            staying_open = [of_ties[loop] for loop in loops if loop not in closing]
            candidates = [
                (loop_set, loop_set & closed_loops)
                for loop_set in by_loop_set
                if loop_set & closed_loops
            ]
            for chosen in _independent_choices(candidates, exchanges):
                yield staying_open + [by_loop_set[loop_set] for loop_set in chosen]


def configurations_near(
    circuit: Circuit, most_operations: float, most_configurations: int
) -> list[SwitchStateRows] | None:
    """List, in batches, configurations that include all within a cap on operations.

    From a radial present state, each exchange takes two operations or more. Return None if the
    state is not radial, if the cap rules out nothing, or if the configurations are too many.
    """
    is_radial = circuit.operations(nearest_radial_state(circuit)) == 0
    if not is_radial or not circuit.follows_buses or most_operations / 2 >= count_loops(circuit):
        return None
    batches = []
    count = 0
    for batch in configurations(circuit, most_operations // 2):
        batches.append(batch)
        count += len(batch)
        if count > most_configurations or count * len(circuit.edges) > _MOST_KEPT_BYTES:
            return None
    return batches


def _openings_of(circuit: Circuit, edge: int) -> Openings:
    """List an opening for each open state that an edge is allowed."""
    open_states = 1 + np.flatnonzero(circuit.edges["allowed"][edge, 1:])
    return (_STATES_PER_EDGE * edge + open_states).tolist()


def _independent_choices(candidates: list[tuple[int, int]], size: int) -> Iterator[tuple[int, ...]]:
    """Yield every choice of `size` independent loop sets, by Gaussian elimination on their bits.

    Each candidate is a loop set and its remainder: what is left of it after elimination by the
    sets chosen so far. A set whose remainder becomes 0 depends on those, and is dropped.
    """
    if size == 0:
        yield ()
        return
    for position in range(len(candidates) - size + 1):
        chosen, pivot = candidates[position]
        independent = []
        for loop_set, remainder in candidates[position + 1 :]:
            reduced = min(remainder, remainder ^ pivot)  # This clears the pivot's highest bit.
            if reduced:
                independent.append((loop_set, reduced))
        if _rank([remainder for _, remainder in independent]) < size - 1:
            return  # Later positions have fewer candidates, which cannot span more.
        for others in _independent_choices(independent, size - 1):
            yield chosen, *others


def _rank(loop_sets: list[int]) -> int:
    """Count the most that are independent among some loop sets, none of them 0. It uses them up."""
    rank = 0
    while loop_sets:
        pivot = loop_sets.pop()
        rank += 1
        # The smaller of the two lacks the pivot's highest bit. Only the pivot itself becomes 0.
        loop_sets = [min(bits, bits ^ pivot) for bits in loop_sets if bits != pivot]
    return rank


def evaluate_every(evaluator: Evaluator, states: SwitchStateRows) -> bool:
    """Evaluate some configurations, and return whether the budget and the time sufficed for all."""
    evaluations_before = evaluator.evaluations
    evaluator.evaluate_all(states)
    return evaluator.evaluations == evaluations_before + len(states)


def enumerate_all(evaluator: Evaluator) -> bool:
    """Prove the best by evaluating every configuration. Return whether budget and time sufficed."""
    for states in configurations(evaluator.circuit):
        if not evaluate_every(evaluator, states):
            return False
    evaluator.progress.raise_bound(evaluator.progress.value, "enumeration")
    return True
