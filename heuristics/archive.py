"""The non-dominated configurations that a two-objective search has seen."""

import numpy as np

from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.scoring import INFEASIBLE


def non_dominated(points: Array) -> Array:
    """The indices of the front of (loss, ENS) points, by rising loss, without repeats."""
    # Sums in another order differ in the last digits, which must not make a new point.
    loss = np.round(np.log(np.maximum(points[:, 0], 1e-300)), 10)
    order = np.lexsort((points[:, 1], loss))
    ens = points[order, 1]
    return order[ens < np.minimum.accumulate(np.append(np.inf, ens[:-1])) * (1 - 1e-9)]


class Archive:
    """While nothing is feasible, it holds the least violating configuration."""

    def __init__(self, loops: int) -> None:
        self.genes = np.empty((0, loops), dtype=np.int64)
        self.points = np.empty((0, 2))

    def add(self, genes: Array, scores: Array, ens_mwh: Array) -> None:
        new = np.column_stack([scores, np.where(scores < INFEASIBLE, ens_mwh, scores)])
        genes, points = np.vstack([self.genes, genes]), np.vstack([self.points, new])
        kept = non_dominated(points)
        self.genes, self.points = genes[kept], points[kept]

    def drop(self, index: int) -> None:
        self.genes, self.points = np.delete(self.genes, index, 0), np.delete(self.points, index, 0)
