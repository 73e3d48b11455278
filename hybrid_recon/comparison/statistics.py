"""What a campaign's runs say about each method, and about each pair of methods."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import moocore
import numpy as np
from scipy import stats

from hybrid_recon.comparison.runs import Record
from hybrid_recon.engine.evaluation.progress import allowance, gap_percent
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.results.result import Row, known

_QUARTILES = {"best": 0, "q1": 25, "median": 50, "q3": 75, "worst": 100}


@dataclass(frozen=True)
class Reference:
    """What the runs on one network are measured against."""

    network: str
    lower_bound: float | None
    best_found: float | None  # by the proof or by any run
    proven: bool  # whether the best found is within the gap of the bound
    target: float | None  # a run succeeds when it reaches this
    front: list[list[float]] | None  # the exact one
    reference_point: list[float] | None  # for the hypervolume


def unit_of(objective: str) -> str:
    """What the names of the columns with its values end in."""
    return {"loss": "kw", "cost": "cost"}.get(objective, "value")


def reference_of(record: Record, runs: list[Record], gap: float) -> Reference:
    values = (one["value"] for one in (record, *runs) if one.get("value") is not None)
    best, bound, front = min(values, default=None), record.get("bound"), record.get("front")
    slack = allowance(best or 0, gap)
    proven = best is not None and bound is not None and best - bound <= slack
    point = (np.max(front, axis=0) + 0.1 * _extent(front)).tolist() if front else None
    target = None if best is None else best + slack
    return Reference(record["network"], bound, best, proven, target, front, point)


def _extent(front: list[list[float]]) -> Array:
    extent = np.ptp(front, axis=0)
    return np.where(extent > 0, extent, np.maximum(np.abs(front[0]), 1e-9))


def run_row(run: Record, reference: Reference, unit: str) -> Row:
    value, target = run.get("value"), reference.target or 0
    reached = (count for count, so_far in run.get("trace", ()) if so_far <= target)
    at_target = reference.target is not None and value is not None and value <= target
    effort = ("cache_hits", "warm_start_evaluations", "warm_start_seconds")
    return {
        **{name: run.get(name) for name in ("network", "method", "seed", "status", "loss_kw")},
        **({} if unit == "kw" else {unit: value}),
        "gap_percent": None if run.get("meshed") else gap_percent(value, reference.lower_bound),
        "gap_to_best_percent": gap_percent(value, reference.best_found),
        **{name: run.get(name) for name in ("evaluations", "seconds", "open", *effort)},
        "evaluations_to_target": next(reached, None),
        "at_target": at_target,
        **front_indicators(run.get("front"), reference),
        "imported": run.get("imported", False),
        **{name: run.get(name) for name in ("claimed_kw", "claim_holds")},
        "error": run.get("error"),
        "place": run.get("place"),
    }


def front_indicators(found: list[list[float]] | None, reference: Reference) -> Row:
    """The objectives are scaled by the exact front's extent. Its hypervolume counts as 1."""
    if found is None or not reference.front:
        return {"hypervolume": None, "igd_plus": None}
    if not found:
        return {"hypervolume": 0.0, "igd_plus": None}
    scale = _extent(reference.front)
    points, exact = np.array(found) / scale, np.array(reference.front) / scale
    corner = np.array(reference.reference_point) / scale
    volume = moocore.hypervolume(points, ref=corner) / moocore.hypervolume(exact, ref=corner)
    return {"hypervolume": float(volume), "igd_plus": float(moocore.igd_plus(points, ref=exact))}


def summary_row(rows: list[Row], unit: str) -> Row:
    """One method on one network. Quartiles are over its feasible runs; shares over all."""

    def present(name: str) -> list[float]:
        return [row[name] for row in rows if row[name] is not None]

    def median(name: str) -> float | None:
        return float(np.median(present(name))) if present(name) else None

    values = present("loss_kw" if unit == "kw" else unit)
    successes = sum(row["at_target"] for row in rows)
    interval = stats.binomtest(successes, len(rows)).proportion_ci(method="wilson")
    spent = sum(row["evaluations_to_target"] or row["evaluations"] or 0 for row in rows)
    return {
        "network": rows[0]["network"],
        "method": rows[0]["method"],
        "runs": len(rows),
        "failed": len(present("error")),
        "feasible_share": len(values) / len(rows),
        **{
            f"{k}_{unit}": float(np.percentile(values, q)) if values else None
            for k, q in _QUARTILES.items()
        },
        "median_gap_percent": median("gap_percent"),
        "median_gap_to_best_percent": median("gap_to_best_percent"),
        "success_rate": successes / len(rows),
        "success_low": float(interval.low),
        "success_high": float(interval.high),
        "expected_evaluations": spent / successes
        if successes and not rows[0]["imported"]
        else None,
        **{f"median_{name}": median(name) for name in ("evaluations", "cache_hits", "seconds")},
        **{
            f"median_{name}": median(name)
            for name in ("warm_start_seconds", "warm_start_evaluations")
        },
        **{f"median_{name}": median(name) for name in ("hypervolume", "igd_plus")},
        f"mean_{unit}": float(np.mean(values)) if values else None,
        f"std_{unit}": float(np.std(values, ddof=1)) if len(values) > 1 else None,
        "mean_seconds": float(np.mean(present("seconds"))) if present("seconds") else None,
        "imported": rows[0]["imported"],
    }


def samples_of(
    runs: dict[str, list[Record]], methods: Sequence[str]
) -> tuple[str, dict[str, list[float]]]:
    """What to compare these methods on, and each one's values of it. Lower is better.

    A run without a feasible result ranks last. Values are rounded, so that one configuration
    reached in two ways ties with itself.
    """
    if not all(any("front" in run for run in runs[method]) for method in methods):
        return "objective", {
            m: [float(f"{run.get('value', 1e300):.9g}") for run in runs[m]] for m in methods
        }
    points = [point for own in runs.values() for run in own for point in run.get("front", ())]
    front = np.array(points)[non_dominated(np.array(points))].tolist() if points else None
    reference = reference_of({"network": "", "front": front}, [], 0.0)

    def lack(run: Record) -> float:
        return round(1 - (front_indicators(run.get("front"), reference)["hypervolume"] or 0), 9)

    return "hypervolume", {method: list(map(lack, runs[method])) for method in methods}


def pairwise_tests(network: str, runs: dict[str, list[Record]]) -> list[Row]:
    """Mann–Whitney U for each pair."""
    rows: list[Row] = []
    for one, other in itertools.combinations(runs, 2):
        measure, samples = samples_of(runs, (one, other))
        with np.errstate(invalid="ignore", divide="ignore"):
            test = stats.mannwhitneyu(samples[other], samples[one])
        a12 = float(test.statistic) / (len(samples[one]) * len(samples[other]))
        p_value = 1.0 if math.isnan(test.pvalue) else float(test.pvalue)
        pair = {"network": network, "method": one, "against": other, "a12": a12, "p": p_value}
        rows.append(pair | {"measure": measure, "tie": len({*samples[one], *samples[other]}) == 1})
    for row, adjusted in zip(rows, holm([row["p"] for row in rows]), strict=True):
        better = row["method"] if row["a12"] > 0.5 else row["against"]
        row |= {"p_holm": adjusted, "better": better if adjusted < 0.05 else None}
    return rows


def holm(p_values: list[float]) -> list[float]:
    """Holm's step-down correction for testing many pairs."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(
        np.array(p_values)[order] * np.arange(len(order), 0, -1)
    )
    return np.minimum(adjusted, 1).tolist()


def curve_rows(runs: list[Record], reference: Reference, most: int) -> list[Row]:
    """Convergence and ECDF: the quartiles of the best so far, and the share at the target."""
    counts = np.unique(np.geomspace(1, max(most, 1), 60).round().astype(int))
    best = np.full((len(runs), len(counts)), np.inf)
    for row, run in zip(best, runs, strict=True):
        for count, value in run.get("trace", ()):
            row[counts >= count] = value
    quartiles = np.percentile(best, (25, 50, 75), axis=0, method="inverted_cdf")
    shares = (best <= (-math.inf if reference.target is None else reference.target)).mean(axis=0)
    return [
        {"network": runs[0]["network"], "method": runs[0]["method"], "evaluations": int(count)}
        | {
            "q1": known(q1),
            "median": known(median),
            "q3": known(q3),
            "share_at_target": float(share),
        }
        for count, q1, median, q3, share in zip(counts, *quartiles, shares, strict=True)
    ]
