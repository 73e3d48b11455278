"""The cheapest sequence of configurations, by dynamic programming over periods."""

import math

import numpy as np

from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import Array

_MOST_TRANSITIONS = 2e9
_MOST_CANDIDATES = 5000


def switch_vectors(circuit: Circuit, states: Array) -> Array:
    """A row of zeros and ones for each state, which differ in one place for each operation."""
    moved = states ^ circuit.edges["present"]
    varied = np.flatnonzero(moved.any(axis=0))
    two_switches = circuit.edges["operations"][varied].max(axis=1) > 1
    one = np.where(two_switches, moved[:, varied] & 1, moved[:, varied] > 0)
    return np.hstack([one, moved[:, varied[two_switches]] >> 1]).astype(np.float32)


def cheapest_sequence(
    energy_kwh: Array, vectors: Array, switch_cost_kwh: float, cap: float, below: float = math.inf
) -> tuple[float, list[int]] | None:
    """The least total and its configuration for each period; infinite if none keeps the cap.

    `energy_kwh` is [period, configuration], and infinite where that is infeasible. Sequences
    that cannot come in `below` are skipped. None means too many are left to compare.
    """
    reach = vectors.sum(axis=1)
    energy_kwh = np.where(reach <= cap, energy_kwh, np.inf)
    floor = energy_kwh.min(axis=1)
    if np.isinf(floor).any():
        return math.inf, []
    least_total = energy_kwh - floor[:, None] + floor.sum() + switch_cost_kwh * reach
    options = [
        np.flatnonzero((row <= below * (1 + 1e-9)) & np.isfinite(row)) for row in least_total
    ]
    sizes = np.array([len(row) for row in options], dtype=float)
    if not sizes.all():
        return math.inf, []
    if math.isfinite(cap):
        free = cheapest_sequence(energy_kwh, vectors, switch_cost_kwh, math.inf, below)
        if free is None or count_operations(vectors, free[1]) <= cap:
            return free
    layers = int(cap) + 1 if math.isfinite(cap) else 1
    if sizes.max() > _MOST_CANDIDATES or layers * sizes[1:] @ sizes[:-1] > _MOST_TRANSITIONS:
        return None
    return _viterbi(energy_kwh, vectors, options, switch_cost_kwh, layers, math.isfinite(cap))


def count_operations(vectors: Array, sequence: list[int]) -> int:
    return int(abs(np.diff(vectors[sequence], axis=0, prepend=0)).sum())


def _viterbi(
    energy_kwh: Array, vectors: Array, options: list[Array], cost: float, layers: int, capped: bool
) -> tuple[float, list[int]]:
    """total[u, k] is the least cost of reaching option k with at most u operations."""
    total, before = np.zeros((layers, 1)), np.zeros((1, vectors.shape[1]), dtype=np.float32)
    trail = []
    for period, chosen in enumerate(options):
        now = vectors[chosen]
        distance = (before.sum(axis=1)[:, None] + now.sum(axis=1) - 2 * before @ now.T).astype(int)
        # Of equally cheap sequences, take the one with the fewest operations.
        price, used = (cost + 1e-11) * distance, distance * capped
        source, rows = np.empty((layers, len(now)), dtype=int), np.arange(len(before))[:, None]
        reached, columns = np.empty((layers, len(now))), np.arange(len(now))
        for allowed in range(layers):
            ways = np.where(
                used <= allowed, total[np.maximum(allowed - used, 0), rows] + price, np.inf
            )
            source[allowed] = ways.argmin(axis=0)
            reached[allowed] = ways[source[allowed], columns]
        trail.append((source, used[source, columns]))
        total, before = reached + energy_kwh[period, chosen], now
    allowed, option = layers - 1, int(total[-1].argmin())
    least, sequence = float(total[allowed, option]), []
    if math.isinf(least):
        return least, []
    for chosen, (source, spent) in zip(options[::-1], trail[::-1], strict=True):
        sequence.append(int(chosen[option]))
        allowed, option = allowed - spent[allowed, option], source[allowed, option]
    return least, sequence[::-1]


def cheapest_single(
    energy_kwh: Array, vectors: Array, switch_cost_kwh: float, cap: float, below: float = math.inf
) -> tuple[float, list[int]]:
    """Like `cheapest_sequence`, with one configuration for all periods."""
    reach = vectors.sum(axis=1)
    totals = np.where(reach <= cap, energy_kwh.sum(axis=0) + switch_cost_kwh * reach, np.inf)
    best = int(np.argmin(totals))
    return float(totals[best]), [best] * len(energy_kwh) if math.isfinite(totals[best]) else []
