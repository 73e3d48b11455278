"""Every radial configuration of a small network, each exactly once."""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import can_close, nearest_radial_state, stubs
from hybrid_recon.engine.jit import Array
from hybrid_recon.heuristics.encoding import find_loops

_BATCH_BYTES = 2**20


def configurations(circuit: Circuit) -> Iterator[Array]:
    """Batches of configurations, one in each row.

    Write each switch as the set of loops that it lies on. Opening switches leaves a spanning
    tree exactly when their sets are a basis under symmetric difference.
    """
    loops = find_loops(circuit, nearest_radial_state(circuit))
    on_loops: dict[int, int] = {}
    for index, edges in enumerate(np.split(loops.members, loops.starts[1:-1])):
        for edge in edges.tolist():
            on_loops[edge] = on_loops.get(edge, 0) | 1 << index
    in_series: dict[int, list[int]] = {}
    for edge, bits in on_loops.items():
        in_series.setdefault(bits, []).extend(_ways_to_open(circuit, edge))
    of_stubs = [_ways_to_open(circuit, edge) for edge in stubs(circuit).tolist()]
    closed = np.where(can_close(circuit), 0, loops.base).astype(np.int8)
    choices = (
        choice
        for basis in _bases([(bits, bits) for bits in in_series], len(loops.ties))
        for choice in product(*(in_series[bits] for bits in basis), *of_stubs)
    )
    while batch := list(islice(choices, 1 + _BATCH_BYTES // (len(closed) + 200))):
        edges, ways = np.divmod(np.array(batch, dtype=np.int64), 4)
        states = np.tile(closed, (len(batch), 1))
        np.put_along_axis(states, edges, ways.astype(np.int8), axis=1)
        yield states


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


def enumerate_all(evaluator: Evaluator) -> bool:
    """Evaluate every configuration. Returns whether the budget and the time sufficed."""
    for states in configurations(evaluator.circuit):
        before = evaluator.evaluations
        evaluator.evaluate_all(states)
        if evaluator.evaluations < before + len(states):
            return False
    return True
