"""One curve for each method over many networks and targets, as the COCO platform draws it.

Each network has 21 targets, from 100 % to 0.01 % above its best value, evenly spaced on a log
scale. The curve is the empirical cumulative distribution (ECDF) of the evaluations that a run needs
to reach a target. A run is its record in the journal, whose "trace" lists (evaluations, value) for
each improvement. One that failed has no trace, and reaches no target.
"""

import math

import numpy as np

from hybrid_recon.comparison.runs import Record
from hybrid_recon.comparison.statistics import Reference, RunsByMethod, evaluations_to_reach
from hybrid_recon.engine.evaluation.progress import allowance
from hybrid_recon.engine.native.arrays import Floats, Integers
from hybrid_recon.results.result import Row

_TARGETS_PERCENT = np.geomspace(100, 0.01, 21)
_POINTS_PER_CURVE = 60


def pooled_rows(runs_by_network: dict[str, RunsByMethod], references: list[Reference]) -> list[Row]:
    """Make the rows of ecdf.csv, or none unless all methods have run on several networks.

    Imported runs are left out, since they have no trace. Every network counts alike.
    """
    methods = _our_methods(runs_by_network)
    shared = [one for one in references if runs_by_network[one.network].keys() >= set(methods)]
    if len(shared) < 2 or not methods:
        return []
    checkpoints = _checkpoints(runs_by_network, methods)
    rows = []
    for method in methods:
        shares_by_network = [
            _share_reached(runs_by_network[reference.network][method], reference, checkpoints)
            for reference in shared
        ]
        shares = np.mean(shares_by_network, axis=0)
        for evaluations, share in zip(checkpoints.tolist(), shares.tolist(), strict=True):
            rows.append({"method": method, "evaluations": evaluations, "share_of_targets": share})
    return rows


def _our_methods(runs_by_network: dict[str, RunsByMethod]) -> list[str]:
    """List the methods whose runs were made here, in their order."""
    methods = []
    for runs_by_method in runs_by_network.values():
        for method, runs in runs_by_method.items():
            if method not in methods and not runs[0].get("imported"):
                methods.append(method)
    return methods


def _checkpoints(runs_by_network: dict[str, RunsByMethod], methods: list[str]) -> Integers:
    """Space counts of evaluations evenly on a log scale, up to these methods' longest run."""
    longest = 1
    for runs_by_method in runs_by_network.values():
        for method in methods:
            for run in runs_by_method.get(method, ()):
                longest = max(longest, run.get("evaluations") or 0)
    return np.unique(np.geomspace(1, longest, _POINTS_PER_CURVE).round().astype(int))


def _share_reached(runs: list[Record], reference: Reference, checkpoints: Integers) -> Floats:
    """Give for each checkpoint the share of a network's pairs of run and target that are done."""
    best = reference.best_found
    if best is None:
        return np.zeros(len(checkpoints))
    targets = [best + allowance(best, percent) for percent in _TARGETS_PERCENT]
    needed = [_evaluations_needed(run, target) for run in runs for target in targets]
    return (np.array(needed)[:, None] <= checkpoints).mean(axis=0)


def _evaluations_needed(run: Record, target: float) -> float:
    """Give the evaluations after which a run first reached a target, or infinity."""
    return evaluations_to_reach(run, target) or math.inf
