"""A few load cases in place of many: the means of clusters of rows, and some rows as they are.

DistFlow's equations are linear but for one, which is convex. So the mean of a cluster's power
flows is a point of the relaxation at its mean loads, and a bound there holds for the cluster.
See docs/bound.md, "Load cases".
"""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import sparse

from hybrid_recon.engine.circuit.load_cases import MEAN, LoadCases, MovedLimits
from hybrid_recon.engine.native.arrays import FloatRows, Integers

_PRINCIPAL_COMPONENTS = 10
_K_MEANS_ROUNDS = 8


def can_average(cases: LoadCases) -> bool:
    """Tell whether a bound at the mean of several load cases holds for them together.

    It does not if a load follows both the profile and the voltage, since that is not linear.
    """
    return not cases.varies("current_load", "impedance_load")


def find_clusters(cases: LoadCases, count: int) -> Integers:
    """Sort the load cases into at most `count` clusters, by k-means on their flows.

    Returns each load case's cluster. One that lasts no hours has none, which is -1.
    """
    with_hours = np.flatnonzero(cases.hours)
    clusters = np.full(len(cases), -1)
    if len(with_hours) <= count:
        clusters[with_hours] = np.arange(len(with_hours))
        return clusters
    from scipy.cluster.vq import kmeans2  # Its import is slow, and few studies need it.

    points = _principal_components(cases.points[with_hours])
    first_centres = points[np.random.default_rng(0).choice(len(points), count, replace=False)]
    with warnings.catch_warnings(action="ignore"):  # It warns of a cluster that has emptied.
        _, labels = kmeans2(points, first_centres, _K_MEANS_ROUNDS, minit="matrix")
    _, labels_without_gaps = np.unique(labels, return_inverse=True)
    clusters[with_hours] = labels_without_gaps
    return clusters


def nearest_centres(points: FloatRows, centres: FloatRows) -> Integers:
    """Give each point the number of the centre that is nearest to it."""
    from scipy.cluster.vq import vq

    nearest, _ = vq(points, centres)
    return nearest


def _principal_components(points: FloatRows) -> FloatRows:
    """Project points, one in each row, onto the few directions in which they differ most."""
    centred = points - points.mean(axis=0)
    _, directions = np.linalg.eigh(centred.T @ centred)  # by rising variance
    return centred @ directions[:, -_PRINCIPAL_COMPONENTS:]


def clustered(cases: LoadCases, clusters: Integers, guards: Collection[int] = ()) -> LoadCases:
    """Replace the load cases by the mean of each cluster, weighted by their hours.

    `clusters` gives each load case's cluster, or -1. The `guards` are load cases whose limits must
    hold too. They follow the means as they are, but last no hours.
    """
    clustered_cases = np.flatnonzero(clusters >= 0)
    sizes = np.bincount(clusters[clustered_cases])
    # A guard that is alone in its cluster is there already.
    alone = clustered_cases[sizes[clusters[clustered_cases]] == 1]
    added_guards = np.setdiff1d(np.array(list(guards), dtype=int), alone)

    # Old load case `members[i]` goes into new load case `new_case[i]`, with `weights[i]`.
    members = np.append(clustered_cases, added_guards)
    new_case = np.append(clusters[clustered_cases], len(sizes) + np.arange(len(added_guards)))
    weights = np.append(cases.hours[clustered_cases], np.ones(len(added_guards)))
    total_weights = np.bincount(new_case, weights)
    averaging = sparse.csr_array(
        (weights / total_weights[new_case], (new_case, members)),
        shape=(len(total_weights), len(cases)),
    )

    rows = np.empty(len(total_weights), dtype=int)
    rows[new_case] = cases.rows[members]
    rows[np.flatnonzero(sizes > 1)] = MEAN
    return replace(
        cases,
        values=_mean_values(cases, averaging),
        hours=np.append(total_weights[: len(sizes)], np.zeros(len(added_guards))),
        rows=rows,
        of_row=clusters[cases.of_row],
        points=averaging @ cases.points,
        limits=_widest(cases.limits, new_case, members) if cases.limits else None,
    )


def _mean_values(cases: LoadCases, averaging: sparse.csr_array) -> FloatRows:
    """Average the profile's values, by the weights `averaging[new load case, old load case]`.

    A set voltage gets its root mean square, since the equations are linear in its square.
    """
    values = averaging @ cases.values
    columns, _ = cases.per_unit_value["v_set"].nonzero()
    voltage_columns = np.unique(columns)
    values[:, voltage_columns] = np.sqrt(averaging @ cases.values[:, voltage_columns] ** 2)
    return values


def _widest(limits: MovedLimits, new_case: Integers, members: Integers) -> MovedLimits:
    """Give each new load case the widest limits of the old ones in it.

    Old load case `members[i]` is in `new_case[i]`.
    """
    # The distinct pairs of a new load case and a set of limits, sorted by the load case.
    case_of_pair, set_of_pair = np.unique([new_case, limits.of_case[members]], axis=1)
    first_pairs = np.flatnonzero(np.diff(case_of_pair, prepend=-1))
    return MovedLimits(
        of_case=np.arange(len(first_pairs)),
        v_min=np.fmin.reduceat(limits.v_min[set_of_pair], first_pairs),
        v_max=np.fmax.reduceat(limits.v_max[set_of_pair], first_pairs),
        allowed_loadings=np.maximum.reduceat(limits.allowed_loadings[set_of_pair], first_pairs),
    )
