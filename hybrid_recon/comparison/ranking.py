"""Methods over several networks: mean ranks and Friedman's test, as Demšar (2006) advises."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from hybrid_recon.comparison.runs import Record
from hybrid_recon.comparison.statistics import samples_of
from hybrid_recon.results.result import Row

ENOUGH_NETWORKS = 10
SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class Friedman:
    measure: str  # each network ranks the methods by its median
    networks: tuple[str, ...]  # those on which every method ran
    statistic: float | None  # None for two methods, or if all tie everywhere
    p: float | None
    critical_difference: float  # Nemenyi's, between mean ranks


def rank_methods(runs: dict[str, dict[str, list[Record]]]) -> tuple[list[Row], Friedman | None]:
    """`runs` are by network, and then by method."""
    methods = list(dict.fromkeys(method for own in runs.values() for method in own))
    networks = [name for name, own in runs.items() if len(own) == len(methods)]
    if len(networks) < 2 or len(methods) < 2:
        return [], None
    measured = [samples_of(runs[name], methods) for name in networks]
    medians = [[np.median(samples[method]) for method in methods] for _, samples in measured]
    ranks = stats.rankdata(medians, axis=1)
    means = dict(zip(methods, ranks.mean(axis=0).tolist(), strict=True))
    rows = [
        {"method": method, "mean_rank": mean, "networks": len(networks)}
        | {"tied_with": [other for other in methods if other != method and means[other] == mean]}
        | {f"rank_{name}": float(rank) for name, rank in zip(networks, column, strict=True)}
        for (method, mean), column in zip(means.items(), ranks.T, strict=True)
    ]
    statistic = p_value = None
    if len(methods) > 2 and np.ptp(ranks, axis=1).any():
        statistic, p_value = map(float, stats.friedmanchisquare(*ranks.T))
    spread = math.sqrt(len(methods) * (len(methods) + 1) / (12 * len(networks)))
    difference = float(stats.studentized_range.ppf(1 - SIGNIFICANCE, len(methods), np.inf)) * spread
    test = Friedman(measured[0][0], tuple(networks), statistic, p_value, difference)
    return sorted(rows, key=lambda row: row["mean_rank"]), test
