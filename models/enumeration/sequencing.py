"""The cheapest sequence of configurations, by dynamic programming over periods."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import Array, FloatBlocks, FloatRows, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, as_unsigned, inner, kernel
from hybrid_recon.engine.native.structs import Struct

_TRANSITIONS_PER_S = 1.5e8
_MOST_REMEMBERED = 5e7  # choices, for tracing the sequence back
# Of equally cheap sequences, this prefers the one with the fewest operations.
_TIE_BREAK_KWH = 1e-11


@dataclass(frozen=True)
class Terms:
    """What a schedule pays for, and may do."""

    switch_cost_kwh: float
    max_operations: float


class Trellis(Struct):
    energy_kwh: FloatRows  # [period, configuration]
    words: Annotated[
        Array, Holds(np.uint64, 2)
    ]  # each configuration's moved switches as bits; the last row is the present state
    options: Integers  # the configurations worth trying, period after period
    starts: Integers  # of each period in `options`, after one option for the present state
    total: FloatBlocks  # [period % 2, option, operations allowed]: the least cost of getting there
    source: Annotated[
        Array, Holds(np.int32, 2)
    ]  # [option, operations allowed]: the option before it on that way


def switch_vectors(circuit: Circuit, states: Array) -> Array:
    """For each state, which of the owner's switches are not as they are now."""
    moved = circuit.switch_bits(states) ^ circuit.switch_bits(circuit.present)
    varied = np.flatnonzero(moved.any(axis=0))
    columns = [
        moved[:, edge] & bits != 0 for edge in varied.tolist() for _, bits in circuit.switches(edge)
    ]
    return np.array(columns, dtype=bool).reshape(-1, len(states)).T


def cheapest_sequence(
    energy_kwh: Array, vectors: Array, terms: Terms, below: float, seconds: float
) -> tuple[float, list[int]] | None:
    """The least total and its configuration for each period; infinite if none keeps the cap.

    `energy_kwh` is [period, configuration], and infinite where that is infeasible. Sequences
    that cannot come in `below` are skipped. None means too many are left to compare in time.
    """
    reach, cap = vectors.sum(axis=1), terms.max_operations
    energy_kwh = np.where(reach <= cap, energy_kwh, np.inf)
    floor = energy_kwh.min(axis=1)
    if np.isinf(floor).any():
        return math.inf, []
    least_total = energy_kwh - floor[:, None] + floor.sum() + terms.switch_cost_kwh * reach
    worth_trying = (least_total <= below * (1 + 1e-9)) & np.isfinite(least_total)
    if not worth_trying.any(axis=1).all():
        return math.inf, []
    free = _viterbi(
        energy_kwh, vectors, worth_trying, replace(terms, max_operations=math.inf), seconds
    )
    if free is None or count_operations(vectors, free[1]) <= cap:
        return free
    return _viterbi(energy_kwh, vectors, worth_trying, terms, seconds)


def count_operations(vectors: Array, sequence: list[int]) -> int:
    return int(np.diff(vectors[sequence], axis=0, prepend=False).sum())


def _viterbi(
    energy_kwh: Array, vectors: Array, worth_trying: Array, terms: Terms, seconds: float
) -> tuple[float, list[int]] | None:
    capped, sizes = math.isfinite(terms.max_operations), worth_trying.sum(axis=1)
    layers = int(terms.max_operations) + 1 if capped else 1
    transitions = (layers + 2.0) * (sizes[1:] @ sizes[:-1])
    if transitions > _TRANSITIONS_PER_S * seconds or layers * sizes.sum() > _MOST_REMEMBERED:
        return None
    padded = np.pad(vectors, ((0, 1), (0, 64 - vectors.shape[1] % 64)))
    trellis = Trellis(
        energy_kwh=np.ascontiguousarray(energy_kwh),
        words=np.ascontiguousarray(np.packbits(padded, axis=1)).view(np.uint64),
        options=np.append(len(vectors), np.nonzero(worth_trying)[1]),
        starts=np.cumsum([0, 1, *sizes]),
        total=np.zeros((2, sizes.max(), layers)),
        source=np.zeros((sizes.sum() + 1, layers), dtype=np.int32),
    )
    sequence = np.empty(len(sizes), dtype=np.int64)
    least = _cheapest_path(trellis, terms.switch_cost_kwh + _TIE_BREAK_KWH, capped, sequence)
    return least, sequence.tolist() if least < math.inf else []


@inner
def _distance(trellis: Trellis, one: int, other: int) -> int:
    """The operations between two options."""
    count = 0
    for word in range(trellis.words.shape[1]):
        bits = (
            trellis.words[trellis.options[one], word] ^ trellis.words[trellis.options[other], word]
        )
        while bits:
            bits, count = bits & (bits - as_unsigned(1)), count + 1
    return count


@kernel
def _cheapest_path(trellis: Trellis, price: float, capped: bool, sequence: Integers) -> float:
    starts, layers, periods = trellis.starts, trellis.total.shape[2], len(sequence)
    for period in range(periods):
        before, now = trellis.total[period % 2], trellis.total[1 - period % 2]
        for option in range(starts[period + 1], starts[period + 2]):
            row, energy = (
                option - starts[period + 1],
                trellis.energy_kwh[period, trellis.options[option]],
            )
            for allowed in range(layers):
                now[row, allowed] = np.inf
            for earlier in range(starts[period], starts[period + 1]):
                moves = _distance(trellis, earlier, option)
                used = moves if capped else 0
                for allowed in range(used, layers):
                    cost = before[earlier - starts[period], allowed - used] + price * moves + energy
                    if cost < now[row, allowed]:
                        now[row, allowed], trellis.source[option, allowed] = cost, earlier
    last, allowed, best = trellis.total[periods % 2], layers - 1, 0
    for row in range(starts[periods + 1] - starts[periods]):
        best = row if last[row, allowed] < last[best, allowed] else best
    least, option = last[best, allowed], starts[periods] + best
    for period in range(periods - 1 if least < np.inf else -1, -1, -1):
        sequence[period], earlier = trellis.options[option], as_int(trellis.source[option, allowed])
        allowed, option = allowed - (_distance(trellis, earlier, option) if capped else 0), earlier
    return least
