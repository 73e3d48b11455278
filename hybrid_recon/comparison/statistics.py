"""What a campaign's runs say about each method, and about each pair of methods.

A run is its record in the journal. It has a "value" if it found a feasible configuration, a
"trace" of (evaluations, value) at each improvement unless it failed or was imported, and a "front"
if its method finds one. A front is a list of points, and a point a list of objectives. `unit` is
what `unit_of` gives for the campaign's objective.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import moocore
import numpy as np
from scipy import stats

from hybrid_recon.comparison.runs import Record
from hybrid_recon.comparison.significance import SIGNIFICANCE, holm, mann_whitney
from hybrid_recon.engine.evaluation.progress import allowance, gap_percent
from hybrid_recon.engine.native.arrays import Array, Floats
from hybrid_recon.heuristics.archive import non_dominated
from hybrid_recon.results.result import Row, known

Points = list[list[float]]
RunsByMethod = dict[str, list[Record]]  # on one network

_QUARTILES = {"q1": 0.25, "median": 0.5, "q3": 0.75}
_COLUMNS_WITH_A_MEDIAN = (
    "evaluations",
    "cache_hits",
    "power_flows",
    "seconds",
    "warm_start_seconds",
    "warm_start_evaluations",
    "hypervolume",
    "igd_plus",
    "start_value",
)
# The hypervolume ends this share of the exact front's extent beyond its worst values.
_HYPERVOLUME_MARGIN = 0.1
_POINTS_PER_CURVE = 60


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
    """Give the ending of the columns that hold this objective's values, as in "best_kw"."""
    return {"loss": "kw", "cost": "cost"}.get(objective, "value")


def without_noise(value: float) -> float:
    """Round to nine digits, so that one configuration reached in two ways ties with itself."""
    return float(f"{value:.9g}")


def reference_of(proof: Record, runs: list[Record], gap: float) -> Reference:
    """Make a network's reference from the record of its proof and all runs on it.

    The target lies `gap` percent above the best value that any of them found.
    """
    values = [record["value"] for record in (proof, *runs) if record.get("value") is not None]
    best = min(values, default=None)
    bound = proof.get("bound")
    target = None
    is_proven = False
    if best is not None:
        slack = allowance(best, gap)
        target = best + slack
        is_proven = bound is not None and best - bound <= slack
    front = proof.get("front")
    corner = None
    if front:
        corner = (np.max(front, axis=0) + _HYPERVOLUME_MARGIN * _extent(front)).tolist()
    return Reference(proof["network"], bound, best, is_proven, target, front, corner)


def _extent(front: Points) -> Floats:
    """Give each objective's range over a front. Where that is 0, give the size of its value."""
    extent = np.ptp(front, axis=0)
    size = np.maximum(np.abs(front[0]), 1e-9)
    return np.where(extent > 0, extent, size)


def run_row(run: Record, reference: Reference, unit: str) -> Row:
    """Make a run's row of runs.csv, with its gaps and whether it reached the target."""
    value = run.get("value")
    target = reference.target
    row = _fields(run, "network", "method", "seed", "status", "loss_kw")
    if unit != "kw":
        row[unit] = value
    # The bound holds for radial configurations only.
    row["gap_percent"] = None if run.get("meshed") else gap_percent(value, reference.lower_bound)
    row["gap_to_best_percent"] = gap_percent(value, reference.best_found)
    row |= _fields(run, "evaluations", "seconds", "open", "cache_hits", "power_flows")
    row |= _fields(run, "warm_start_evaluations", "warm_start_seconds")
    row["evaluations_to_target"] = evaluations_to_reach(run, target or 0)
    row["at_target"] = target is not None and value is not None and value <= target
    row |= front_indicators(run.get("front"), reference)
    row["imported"] = run.get("imported", False)
    row |= _fields(run, "claimed_kw", "claim_holds", "error", "place")
    row |= _fields(run, "start_value", "improved")
    return row


def _fields(run: Record, *names: str) -> Row:
    """Copy these fields of a run, with None for any that it lacks."""
    return {name: run.get(name) for name in names}


def evaluations_to_reach(run: Record, target: float) -> int | None:
    """Give the evaluations after which a run's best was first at the target, or None if never."""
    for evaluations, value in run.get("trace", ()):
        if value <= target:
            return evaluations
    return None


def front_indicators(front: Points | None, reference: Reference) -> Row:
    """Measure a run's front against the exact one, by hypervolume and IGD+.

    The objectives are scaled by the exact front's extent, and its hypervolume counts as 1.
    """
    if front is None or not reference.front:
        return {"hypervolume": None, "igd_plus": None}
    if not front:
        return {"hypervolume": 0.0, "igd_plus": None}
    scale = _extent(reference.front)
    points = np.array(front) / scale
    exact = np.array(reference.front) / scale
    corner = np.array(reference.reference_point) / scale
    volume = moocore.hypervolume(points, ref=corner) / moocore.hypervolume(exact, ref=corner)
    return {"hypervolume": float(volume), "igd_plus": float(moocore.igd_plus(points, ref=exact))}


def quantile(values: Array, share: float) -> Array:
    """Give a quantile along the first axis, which is the runs'. It serves every table and plot.

    A run without a feasible result has the value infinity, so a quantile that depends on it is
    infinite too. Between two runs it interpolates, as the usual median does.
    """
    lower = np.quantile(values, share, axis=0, method="lower")
    higher = np.quantile(values, share, axis=0, method="higher")
    weight_of_higher = share * (len(values) - 1) % 1
    with np.errstate(invalid="ignore"):
        return np.where(higher < np.inf, lower + weight_of_higher * (higher - lower), np.inf)


def standing(values: Sequence[float]) -> tuple[float, ...]:
    """Give the key by which a method's runs on one network are ranked. The least leads.

    First comes the share of runs without a feasible result, whose value is infinity, and then the
    median. Where that is infinite, the mean of the feasible runs takes its place.
    """
    feasible = [value for value in values if value < math.inf]
    typical = float(quantile(np.array(values), 0.5))
    if feasible and typical == math.inf:
        typical = float(np.mean(feasible))
    return 1 - len(feasible) / len(values), without_noise(typical)


def values_of(run_rows: list[Row], unit: str) -> list[float]:
    """List the objective of each of these rows of runs.csv, with infinity for a run without one."""
    column = "loss_kw" if unit == "kw" else unit
    return [math.inf if row[column] is None else row[column] for row in run_rows]


def summary_row(run_rows: list[Row], reference: Reference, unit: str) -> Row:
    """Sum up the rows of one method's runs on one network, as its row of summary.csv.

    Quartiles and shares are over all runs. The best, worst, mean and deviation are over the
    feasible ones.
    """
    all_values = values_of(run_rows, unit)
    values = [value for value in all_values if value < math.inf]
    seconds = _column(run_rows, "seconds")
    row = {
        "network": run_rows[0]["network"],
        "method": run_rows[0]["method"],
        "runs": len(run_rows),
        "failed": len(_column(run_rows, "error")),
        "feasible_share": len(values) / len(run_rows),
    }
    row[f"best_{unit}"] = min(values, default=None)
    for name, share in _QUARTILES.items():
        row[f"{name}_{unit}"] = known(float(quantile(np.array(all_values), share)))
    row[f"worst_{unit}"] = max(values, default=None)
    median = row[f"median_{unit}"]
    bound_holds = len(_column(run_rows, "gap_percent")) == len(values)  # not for a meshed result
    row["median_gap_percent"] = gap_percent(median, reference.lower_bound) if bound_holds else None
    row["median_gap_to_best_percent"] = gap_percent(median, reference.best_found)
    row |= _success_columns(run_rows)
    for name in _COLUMNS_WITH_A_MEDIAN:
        row[f"median_{name}"] = _median(run_rows, name)
    row[f"mean_{unit}"] = float(np.mean(values)) if values else None
    row[f"std_{unit}"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
    row["mean_seconds"] = float(np.mean(seconds)) if seconds else None
    row["imported"] = run_rows[0]["imported"]
    improved = _column(run_rows, "improved")
    row["improved_runs"] = improved.count(True) if improved else None
    return row


def _column(rows: list[Row], name: str) -> list[float]:
    """List the cells of a column that are not None."""
    return [row[name] for row in rows if row[name] is not None]


def _median(rows: list[Row], name: str) -> float | None:
    """Give the median of a column's cells that are not None, if there are any."""
    cells = _column(rows, name)
    return float(np.median(cells)) if cells else None


def _success_columns(run_rows: list[Row]) -> Row:
    """Give the share of runs at the target, its 95 % Wilson interval, and the expected effort.

    The expected evaluations are all those spent before success or the end, for each success.
    """
    successes = len([row for row in run_rows if row["at_target"]])
    interval = stats.binomtest(successes, len(run_rows)).proportion_ci(method="wilson")
    expected_evaluations = None
    if successes and not run_rows[0]["imported"]:
        spent = sum(row["evaluations_to_target"] or row["evaluations"] or 0 for row in run_rows)
        expected_evaluations = spent / successes
    return {
        "success_rate": successes / len(run_rows),
        "success_low": float(interval.low),
        "success_high": float(interval.high),
        "expected_evaluations": expected_evaluations,
    }


def samples_of(runs: RunsByMethod, methods: Sequence[str]) -> tuple[str, dict[str, list[float]]]:
    """Name what to compare these methods on, and give it for each one's runs. Lower is better.

    If all of them find fronts, it is the hypervolume that a run misses, of the best front that
    the network's runs make together. Otherwise it is the objective.
    """
    all_find_fronts = all(any("front" in run for run in runs[method]) for method in methods)
    samples = {}
    if all_find_fronts:
        reference = _joint_reference(runs)
        for method in methods:
            samples[method] = [_missed_hypervolume(run, reference) for run in runs[method]]
        return "hypervolume", samples
    for method in methods:
        samples[method] = [without_noise(run.get("value", math.inf)) for run in runs[method]]
    return "objective", samples


def _joint_reference(runs: RunsByMethod) -> Reference:
    """Make a reference whose front is the non-dominated points of all these runs' fronts."""
    all_runs = itertools.chain.from_iterable(runs.values())
    points = np.array([point for run in all_runs for point in run.get("front", ())])
    front = points[non_dominated(points)].tolist() if len(points) else None
    return reference_of({"network": "", "front": front}, runs=[], gap=0.0)


def _missed_hypervolume(run: Record, reference: Reference) -> float:
    """Give the share of the reference's hypervolume that a run's front lacks, without noise."""
    hypervolume = front_indicators(run.get("front"), reference)["hypervolume"] or 0
    return round(1 - hypervolume, 9)


def pairwise_tests(network: str, runs: RunsByMethod) -> list[Row]:
    """Test each pair of methods on a network, and name the better where that is significant."""
    rows = [_mann_whitney(network, runs, *pair) for pair in itertools.combinations(runs, 2)]
    corrected = holm([row["p"] for row in rows])
    for row, p_holm in zip(rows, corrected, strict=True):
        ahead = row["method"] if row["a12"] > 0.5 else row["against"]
        row["p_holm"] = p_holm
        row["better"] = ahead if p_holm < SIGNIFICANCE else None
    return rows


def _mann_whitney(network: str, runs: RunsByMethod, method: str, against: str) -> Row:
    """Test whether one of two methods tends to end lower, by the Mann–Whitney U test.

    "a12" is the chance that a run of `method` beats one of `against`, with a tie counted as half.
    """
    measure, samples = samples_of(runs, (method, against))
    test = mann_whitney(samples[method], samples[against])
    return {
        "network": network,
        "method": method,
        "against": against,
        "a12": test.a12,
        "p": test.p,
        "measure": measure,
        "tie": len({*samples[method], *samples[against]}) == 1,
        "test": test.kind,
    }


def curve_rows(runs: list[Record], reference: Reference, most_evaluations: int) -> list[Row]:
    """Make one method's rows of convergence.csv, at evaluations spaced evenly on a log scale.

    Each has the quartiles of its runs' best so far, and the share of them at the target.
    """
    spaced = np.geomspace(1, max(most_evaluations, 1), _POINTS_PER_CURVE)
    checkpoints = np.unique(spaced.round().astype(int))
    best_so_far = np.full((len(runs), len(checkpoints)), np.inf)
    for number, run in enumerate(runs):
        for evaluations, value in run.get("trace", ()):
            best_so_far[number, checkpoints >= evaluations] = value
    q1, median, q3 = (quantile(best_so_far, share) for share in _QUARTILES.values())
    target = -math.inf if reference.target is None else reference.target
    share_at_target = (best_so_far <= target).mean(axis=0)
    return [
        {
            "network": runs[0]["network"],
            "method": runs[0]["method"],
            "evaluations": evaluations,
            "q1": known(q1[index]),
            "median": known(median[index]),
            "q3": known(q3[index]),
            "share_at_target": float(share_at_target[index]),
        }
        for index, evaluations in enumerate(checkpoints.tolist())
    ]
