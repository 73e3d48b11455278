"""Methods over several networks: mean ranks and Friedman's test, as Demšar (2006) advises."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hybrid_recon.comparison.significance import SIGNIFICANCE
from hybrid_recon.comparison.statistics import RunsByMethod, samples_of, standing
from hybrid_recon.engine.native.arrays import FloatRows
from hybrid_recon.results.result import Row

ENOUGH_NETWORKS = 10  # for the test to say much


@dataclass(frozen=True)
class Friedman:
    """The test of whether the methods' mean ranks differ by more than chance."""

    measure: str  # each network ranks the methods by feasible runs, and then by this one's median
    networks: tuple[str, ...]  # those on which every method ran
    statistic: float | None  # None for two methods, or if all tie everywhere
    p: float | None
    critical_difference: float  # Nemenyi's, between mean ranks

    @property
    def is_conclusive(self) -> bool:
        """Whether the test has a p-value, and enough networks for its approximation to hold."""
        return self.p is not None and len(self.networks) >= ENOUGH_NETWORKS


def rank_methods(runs_by_network: dict[str, RunsByMethod]) -> tuple[list[Row], Friedman | None]:
    """Rank the methods on each network on which all ran, and test whether they differ.

    Returns a row for each method, the best first, and the test. There is neither unless there are
    two such networks and two methods.
    """
    methods = list(dict.fromkeys(method for runs in runs_by_network.values() for method in runs))
    networks = [name for name, runs in runs_by_network.items() if len(runs) == len(methods)]
    if len(networks) < 2 or len(methods) < 2:
        return [], None
    measures = []
    places = []  # by network and method: how many methods stand better
    for network in networks:
        measure, samples = samples_of(runs_by_network[network], methods)
        measures.append(measure)
        standings = [standing(samples[method]) for method in methods]
        places.append([sorted(standings).index(key) for key in standings])
    ranks = stats.rankdata(places, axis=1)
    statistic = p_value = None
    all_tie_everywhere = not np.ptp(ranks, axis=1).any()
    if len(methods) > 2 and not all_tie_everywhere:
        statistic, p_value = map(float, stats.friedmanchisquare(*ranks.T))
    difference = _critical_difference(len(methods), len(networks))
    test = Friedman(measures[0], tuple(networks), statistic, p_value, difference)
    return _rank_rows(ranks, networks, methods), test


def _rank_rows(ranks: FloatRows, networks: list[str], methods: list[str]) -> list[Row]:
    """Turn `ranks[network, method]` into a row for each method, by rising mean rank."""
    mean_ranks = dict(zip(methods, ranks.mean(axis=0).tolist(), strict=True))
    rows = []
    for column, (method, mean_rank) in enumerate(mean_ranks.items()):
        tied = [other for other in methods if other != method and mean_ranks[other] == mean_rank]
        row = {
            "method": method,
            "mean_rank": mean_rank,
            "networks": len(networks),
            "tied_with": tied,
        }
        for network, rank in zip(networks, ranks[:, column].tolist(), strict=True):
            row[f"rank_{network}"] = rank
        rows.append(row)
    return sorted(rows, key=lambda row: row["mean_rank"])


def _critical_difference(method_count: int, network_count: int) -> float:
    """Give the least difference between two mean ranks that Nemenyi's test finds significant.

    For k methods on N networks it is q √(k (k + 1) / 12 N), where q is the studentised range.
    """
    q = float(stats.studentized_range.ppf(1 - SIGNIFICANCE, method_count, np.inf))
    return q * math.sqrt(method_count * (method_count + 1) / (12 * network_count))
