"""A few load cases in place of many: the means of clusters of rows, and some rows as they are.

DistFlow's equations are linear but for one, which is convex. So the mean of a cluster's power
flows is a point of the relaxation at its mean loads, and a bound there holds for the cluster.
See docs/bound.md.
"""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2

from hybrid_recon.engine.circuit.load_cases import MEAN, LoadCases, MovedLimits
from hybrid_recon.engine.native.arrays import Array

_COMPONENTS, _ROUNDS = 10, 8


def can_average(cases: LoadCases) -> bool:
    """A load that follows both the profile and the voltage is not linear in the two together."""
    return not cases.varies("current_load", "impedance_load")


def find_clusters(cases: LoadCases, count: int) -> Array:
    """Each case's cluster, by k-means on its flows. A case without hours has none, which is -1."""
    timed = np.flatnonzero(cases.hours)
    clusters, points = np.full(len(cases), -1), cases.points[timed]
    if len(timed) <= count:
        clusters[timed] = np.arange(len(timed))
        return clusters
    points = points - points.mean(axis=0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, -_COMPONENTS:]
    first = points[np.random.default_rng(0).choice(len(points), count, replace=False)]
    with warnings.catch_warnings(action="ignore"):  # It warns of a cluster that has emptied.
        found = kmeans2(points, first, _ROUNDS, minit="matrix")[1]
    clusters[timed] = np.unique(found, return_inverse=True)[1]
    return clusters


def clustered(cases: LoadCases, clusters: Array, guards: Collection[int] = ()) -> LoadCases:
    """The clusters' means, and after them the `guards`: cases that only hold the limits."""
    members = np.flatnonzero(clusters >= 0)
    sizes = np.bincount(clusters[members])
    alone = members[sizes[clusters[members]] == 1]
    extra = np.setdiff1d(np.array([*guards], dtype=int), alone)
    group = np.append(clusters[members], len(sizes) + np.arange(len(extra)))
    weights = np.append(cases.hours[members], np.ones(len(extra)))
    members, totals = np.append(members, extra), np.bincount(group, weights)
    shape = len(totals), len(cases)
    mean_of = sparse.csr_array((weights / totals[group], (group, members)), shape=shape)
    rows = np.empty(len(totals), dtype=int)
    rows[group] = cases.rows[members]
    rows[np.flatnonzero(sizes > 1)] = MEAN
    values = mean_of @ cases.values
    # The equations are linear in the square of a voltage.
    voltages = np.unique(cases.per_unit_value["v_set"].nonzero()[0])
    values[:, voltages] = np.sqrt(mean_of @ cases.values[:, voltages] ** 2)
    return replace(
        cases,
        values=values,
        hours=np.append(totals[: len(sizes)], np.zeros(len(extra))),
        rows=rows,
        of_row=clusters[cases.of_row],
        points=mean_of @ cases.points,
        limits=cases.limits and _widest(cases.limits, group, members),
    )


def _widest(limits: MovedLimits, group: Array, members: Array) -> MovedLimits:
    group, sets = np.unique([group, limits.of_case[members]], axis=1)
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    return MovedLimits(
        of_case=np.arange(len(starts)),
        v_min=np.fmin.reduceat(limits.v_min[sets], starts),
        v_max=np.fmax.reduceat(limits.v_max[sets], starts),
        allowed_loadings=np.maximum.reduceat(limits.allowed_loadings[sets], starts),
    )
