"""Every radial configuration of a small network, each exactly once."""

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
from hybrid_recon.engine.native.arrays import Array

_BATCH_BYTES = 2**20
_MOST_KEPT_BYTES = 2**27
_STATES_BY_CONDUCTOR = 50  # in a batch, since each takes long to find


def configurations(circuit: Circuit, most_exchanges: float = math.inf) -> Iterator[Array]:
    """Batches of configurations, one in each row, within some exchanges of the nearest one.

    Write each switch as the set of loops that it lies on. Opening switches leaves a spanning
    tree exactly when their sets are a basis under symmetric difference.
    """
    if circuit.phase_graph and not circuit.follows_buses:
        radial = circuit.phase_graph.radial_states(circuit.edges, 2 * most_exchanges + 1)
        while some := list(islice(radial, _STATES_BY_CONDUCTOR)):
            yield np.array(some)
        return
    base, openable = nearest_radial_state(circuit), can_open(circuit)
    found, of_ties = (
        topology_of(circuit, base),
        np.flatnonzero((base != 0) & can_close(circuit)).tolist(),
    )
    on_loops: dict[int, int] = defaultdict(int)
    for index, tie in enumerate(of_ties):
        for edge in loop_of(circuit, found, tie).tolist():
            on_loops[edge] |= 1 << index
    ties = [_ways_to_open(circuit, tie) for tie in of_ties]
    in_series: dict[int, list[int]] = {}
    for edge, bits in on_loops.items():
        if openable[edge] and not base[edge]:
            in_series.setdefault(bits, []).extend(_ways_to_open(circuit, edge))
    of_stubs = [_ways_to_open(circuit, edge) for edge in stubs(circuit).tolist()]
    closed = np.where(can_close(circuit), 0, base).astype(np.int8)
    choices = (
        choice
        for ways in _open_sets(ties, in_series, most_exchanges)
        for choice in product(*ways, *of_stubs)
    )
    while batch := list(islice(choices, 1 + _BATCH_BYTES // (len(closed) + 200))):
        edges, ways = np.divmod(np.array(batch, dtype=np.int64), 4)
        states = np.tile(closed, (len(batch), 1))
        np.put_along_axis(states, edges, ways.astype(np.int8), axis=1)
        yield states


def _open_sets(
    ties: list[list[int]], in_series: dict[int, list[int]], most_exchanges: float
) -> Iterator[list[list[int]]]:
    """For each basis, the ways to open each of its members."""
    if most_exchanges >= len(ties):
        merged = in_series | {
            1 << index: [*in_series.get(1 << index, ()), *ways] for index, ways in enumerate(ties)
        }
        for basis in _bases([(bits, bits) for bits in merged], len(ties)):
            yield [merged[bits] for bits in basis]
        return
    for count in range(int(most_exchanges) + 1):
        for closing in combinations(range(len(ties)), count):
            mask = sum(1 << index for index in closing)
            staying = [ways for index, ways in enumerate(ties) if index not in closing]
            for basis in _bases([(bits, bits & mask) for bits in in_series if bits & mask], count):
                yield staying + [in_series[bits] for bits in basis]


def configurations_near(circuit: Circuit, cap: float, most: int) -> list[Array] | None:
    """Batches with all that a cap on operations allows, or None if that may be more than `most`.

    From a radial present state, each exchange takes two operations or more.
    """
    is_radial = not circuit.operations(nearest_radial_state(circuit))
    if not is_radial or not circuit.follows_buses or cap / 2 >= count_loops(circuit):
        return None
    batches, count = [], 0
    for batch in configurations(circuit, cap // 2):
        batches.append(batch)
        count += len(batch)
        if count > most or count * batch.shape[1] > _MOST_KEPT_BYTES:
            return None
    return batches


def _ways_to_open(circuit: Circuit, edge: int) -> list[int]:
    """Each as 4 · edge + state."""
    return (4 * edge + 1 + np.flatnonzero(circuit.edges["allowed"][edge, 1:])).tolist()


def _bases(candidates: list[tuple[int, int]], size: int) -> Iterator[tuple[int, ...]]:
    """Each candidate is a set, and what is left of it after elimination by those chosen."""
    if not size:
        yield ()
        return
    for position in range(len(candidates) - size + 1):
        chosen, pivot = candidates[position]
        reduced = ((bits, min(rest, rest ^ pivot)) for bits, rest in candidates[position + 1 :])
        independent = [pair for pair in reduced if pair[1]]
        if _rank([rest for _, rest in independent]) < size - 1:
            return  # Fewer candidates cannot span more.
        for others in _bases(independent, size - 1):
            yield chosen, *others


def _rank(sets: list[int]) -> int:
    rank = 0
    while sets:
        pivot, rank = sets.pop(), rank + 1
        sets = [rest for bits in sets if (rest := min(bits, bits ^ pivot))]
    return rank


def evaluate_every(evaluator: Evaluator, states: Array) -> bool:
    """Whether the budget and the time sufficed."""
    before = evaluator.evaluations
    evaluator.evaluate_all(states)
    return evaluator.evaluations == before + len(states)


def enumerate_all(evaluator: Evaluator) -> bool:
    """Prove the best by evaluating every configuration, if the budget and the time suffice."""
    if all(evaluate_every(evaluator, states) for states in configurations(evaluator.circuit)):
        evaluator.progress.raise_bound(evaluator.progress.value)
        return True
    return False
