"""The cheapest sequence of configurations, by dynamic programming over periods (Viterbi).

A sequence starts from the present state. It pays each period's energy loss, and a cost for each
operation. A configuration's *switch vector* flags the switches that are not as they are now, so
the operations between two configurations are the places in which their vectors differ.

An *option* is a configuration that is worth trying in one period. Under a cap on operations, an
option has a least cost for each *budget*: the number of operations allowed up to there.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import (
    Array,
    FloatBlocks,
    FloatRows,
    Holds,
    Integers,
    SwitchStateRows,
)
from hybrid_recon.engine.native.jit import as_int, as_unsigned, inner, kernel
from hybrid_recon.engine.native.structs import Struct

_TRANSITIONS_PER_S = 1.5e8
_WORK_OF_A_DISTANCE = 2.0  # in transitions
_MOST_REMEMBERED = 5e7  # choices, for tracing the sequence back
# Of equally cheap sequences, this prefers the one with the fewest operations.
_TIE_BREAK_KWH = 1e-11
_ROUNDING = 1e-9
_BITS_PER_WORD = 64

FlagRows = Annotated[Array, Holds(np.bool_, 2)]
_WordRows = Annotated[Array, Holds(np.uint64, 2)]
_OptionRows = Annotated[Array, Holds(np.int32, 2)]


@dataclass(frozen=True)
class Terms:
    """What a schedule pays for each operation, and how many it may make in all."""

    switch_cost_kwh: float
    max_operations: float


class Trellis(Struct):
    """The options of all periods, and the tables of the dynamic programme."""

    energy_kwh: FloatRows  # [period, configuration]
    packed_vectors: _WordRows  # by configuration, with an extra last row for the present state
    options: Integers  # the present state, and then each period's configurations
    # Period p has the options from starts[p + 1] up to starts[p + 2]. The present state is first.
    starts: Integers
    # [table, option within its period, budget]: the least cost of getting there. Period p reads
    # the table p % 2, and writes the other.
    least_kwh: FloatBlocks
    previous: _OptionRows  # [option, budget]: the option before it on that cheapest way


def switch_vectors(circuit: Circuit, states: SwitchStateRows) -> FlagRows:
    """Return each state's switch vector, over the switches of the edges that any state moves."""
    moved_bits = circuit.switch_bits(states) ^ circuit.switch_bits(circuit.present)
    columns = []
    for edge in np.flatnonzero(moved_bits.any(axis=0)).tolist():
        for _, bits_of_switch in circuit.switches(edge):
            columns.append((moved_bits[:, edge] & bits_of_switch) != 0)
    return np.array(columns, dtype=bool).reshape(-1, len(states)).T


def cheapest_sequence(
    energy_kwh: FloatRows, vectors: FlagRows, terms: Terms, below: float, seconds: float
) -> tuple[float, list[int]] | None:
    """Return the least total in kWh, and the index of its configuration for each period.

    `energy_kwh` is [period, configuration], and infinite where that is infeasible. Sequences
    that cannot cost less than `below` are skipped. If none is left that keeps the cap, the total is
    infinite. None means that too many are left to compare in the given seconds.
    """
    operations_away = vectors.sum(axis=1)
    energy_kwh = np.where(operations_away <= terms.max_operations, energy_kwh, np.inf)
    least_by_period = energy_kwh.min(axis=1)
    if np.isinf(least_by_period).any():
        return math.inf, []

    # A sequence through a configuration must switch to it, and at best loses least at other times.
    least_energy = energy_kwh - least_by_period[:, None] + least_by_period.sum()
    least_total = least_energy + terms.switch_cost_kwh * operations_away
    is_option = (least_total <= below * (1 + _ROUNDING)) & np.isfinite(least_total)
    if not is_option.any(axis=1).all():
        return math.inf, []

    # It is much quicker without the cap, and the answer often keeps it anyway.
    without_cap = replace(terms, max_operations=math.inf)
    answer = _viterbi(energy_kwh, vectors, is_option, without_cap, seconds)
    if answer is None:
        return None
    _, sequence = answer
    if count_operations(vectors, sequence) <= terms.max_operations:
        return answer
    return _viterbi(energy_kwh, vectors, is_option, terms, seconds)


def count_operations(vectors: FlagRows, sequence: list[int]) -> int:
    """Count the operations of a sequence of configurations, starting from the present state."""
    return int(np.diff(vectors[sequence], axis=0, prepend=False).sum())


def _viterbi(
    energy_kwh: FloatRows, vectors: FlagRows, is_option: FlagRows, terms: Terms, seconds: float
) -> tuple[float, list[int]] | None:
    """Return the least total and its sequence, among the options flagged [period, configuration].

    Return None if that would take more than the given seconds, or too much memory.
    """
    is_capped = math.isfinite(terms.max_operations)
    budget_count = int(terms.max_operations) + 1 if is_capped else 1
    option_counts = is_option.sum(axis=1)
    pair_count = option_counts[1:] @ option_counts[:-1]
    if (budget_count + _WORK_OF_A_DISTANCE) * pair_count > _TRANSITIONS_PER_S * seconds:
        return None
    if budget_count * option_counts.sum() > _MOST_REMEMBERED:
        return None

    _, configuration_of_option = np.nonzero(is_option)
    trellis = Trellis(
        energy_kwh=np.ascontiguousarray(energy_kwh),
        packed_vectors=_packed_with_present_state(vectors),
        options=np.append(len(vectors), configuration_of_option),
        starts=np.cumsum([0, 1, *option_counts]),
        least_kwh=np.zeros((2, option_counts.max(), budget_count)),
        previous=np.zeros((option_counts.sum() + 1, budget_count), dtype=np.int32),
    )
    sequence = np.empty(len(option_counts), dtype=np.int64)
    total_kwh = _cheapest_path(trellis, terms.switch_cost_kwh + _TIE_BREAK_KWH, is_capped, sequence)
    if total_kwh < math.inf:
        return total_kwh, sequence.tolist()
    return total_kwh, []


def _packed_with_present_state(vectors: FlagRows) -> _WordRows:
    """Pack switch vectors into whole words, and add a row of zeros for the present state."""
    padding_bits = _BITS_PER_WORD - vectors.shape[1] % _BITS_PER_WORD
    padded = np.pad(vectors, ((0, 1), (0, padding_bits)))
    return np.ascontiguousarray(np.packbits(padded, axis=1)).view(np.uint64)


@inner
def _operations_between(trellis: Trellis, one: int, other: int) -> int:
    """Count the switches in which two options differ."""
    vectors = trellis.packed_vectors
    count = 0
    for word in range(vectors.shape[1]):
        differing = vectors[trellis.options[one], word] ^ vectors[trellis.options[other], word]
        while differing:
            differing &= differing - as_unsigned(1)  # This clears the lowest bit that is set.
            count += 1
    return count


@kernel
def _cheapest_path(
    trellis: Trellis, switch_cost_kwh: float, is_capped: bool, sequence: Integers
) -> float:
    """Return the least total. If it is finite, fill `sequence` with each period's configuration."""
    period_count = len(sequence)
    for period in range(period_count):
        _extend_by_period(trellis, period, switch_cost_kwh, is_capped)

    final_kwh = trellis.least_kwh[period_count % 2]
    budget = final_kwh.shape[1] - 1
    first_final = trellis.starts[period_count]
    best_row = 0
    for row in range(trellis.starts[period_count + 1] - first_final):
        if final_kwh[row, budget] < final_kwh[best_row, budget]:
            best_row = row
    total_kwh = final_kwh[best_row, budget]

    if total_kwh < np.inf:
        option = first_final + best_row
        for period in range(period_count - 1, -1, -1):
            sequence[period] = trellis.options[option]
            earlier = as_int(trellis.previous[option, budget])
            if is_capped:
                budget -= _operations_between(trellis, earlier, option)
            option = earlier
    return total_kwh


@inner
def _extend_by_period(
    trellis: Trellis, period: int, switch_cost_kwh: float, is_capped: bool
) -> None:
    """Find the cheapest way to each of a period's options, for each budget, from those before."""
    before_kwh = trellis.least_kwh[period % 2]
    now_kwh = trellis.least_kwh[1 - period % 2]
    budget_count = now_kwh.shape[1]
    first_earlier = trellis.starts[period]
    first_option = trellis.starts[period + 1]
    for option in range(first_option, trellis.starts[period + 2]):
        row = option - first_option
        energy_kwh = trellis.energy_kwh[period, trellis.options[option]]
        for budget in range(budget_count):
            now_kwh[row, budget] = np.inf
        for earlier in range(first_earlier, first_option):
            operations = _operations_between(trellis, earlier, option)
            budget_used = operations if is_capped else 0
            for budget in range(budget_used, budget_count):
                so_far_kwh = before_kwh[earlier - first_earlier, budget - budget_used]
                cost_kwh = so_far_kwh + switch_cost_kwh * operations + energy_kwh
                if cost_kwh < now_kwh[row, budget]:
                    now_kwh[row, budget] = cost_kwh
                    trellis.previous[option, budget] = earlier
