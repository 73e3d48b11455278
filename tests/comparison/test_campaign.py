import csv
import json
import math

import distributed
import pytest

import hybrid_recon as hr
from hybrid_recon.comparison import statistics

SMALL = {"runs": 4, "evaluations": 300, "jobs": 1}


def without_times(rows):
    return [{name: value for name, value in row.items() if "seconds" not in name} for row in rows]


def test_results_are_the_same_for_any_number_of_workers_and_on_dask():
    def runs(**options):
        return without_times(hr.compare("baran33", "ioacs,abc+bx,hybrid", **SMALL | options).runs)

    alone = runs()
    assert {row["evaluations"] for row in alone if row["method"] != "hybrid"} == {300}
    assert runs(jobs=2) == alone
    cluster = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **cluster) as local:
        assert runs(scheduler=local.scheduler_address) == alone


def test_a_killed_campaign_resumes_without_redoing_runs(tmp_path):
    calls = []

    def counted(problem):
        calls.append(1)
        while True:
            choices = [problem.rng.integers(len(loop)) for loop in problem.loops]
            problem.evaluate(problem.decode(choices))

    whole = hr.compare("civanlar16", [counted], out=tmp_path, **SMALL)
    journal = tmp_path / "journal.jsonl"
    lines = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(lines[:3]) + lines[3][:25])  # the reference, two runs, a torn line
    resumed = hr.compare("civanlar16", [counted], out=tmp_path, **SMALL)
    assert len(calls) == 4 + 2
    assert without_times(resumed.runs) == without_times(whole.runs)
    for network, changes in (
        ("civanlar16", {"evaluations": 301}),
        (hr.read_network("civanlar16", v_min=0.8), {}),
    ):
        with pytest.raises(hr.InputError, match="other settings"):
            hr.compare(network, [counted], out=tmp_path, **SMALL | changes)


def test_a_method_that_raises_is_recorded_and_the_rest_go_on(tmp_path):
    def broken(problem):
        raise ValueError("=no")

    result = hr.compare("civanlar16", [broken, "annealing"], out=tmp_path, **SMALL)
    assert [(row["failed"], row["feasible_share"]) for row in result.methods] == [(4, 0), (0, 1)]
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["error"], rows[-1]["open"]) == ("ValueError: =no", "17,19,26")
    assert r"gap \%" in (tmp_path / "summary.tex").read_text()
    assert "highspy" in json.loads((tmp_path / "manifest.json").read_text())["versions"]


def test_the_two_gaps_and_the_cost_of_a_warm_start_are_kept_apart():
    row = hr.compare("civanlar16", "ioacs", warm_start="milp", gap=5, **SMALL).runs[0]
    assert row["gap_to_best_percent"] == pytest.approx(0, abs=1e-9)
    assert 0 < row["gap_percent"] <= 0.5
    assert row["warm_start_evaluations"] >= 1
    assert 0 < row["warm_start_seconds"] < row["seconds"]


def test_fronts_are_measured_against_the_exact_one():
    result = hr.compare("civanlar16", "pesa2", runs=2, evaluations=5000, jobs=1)
    assert result.references[0].reference_point == pytest.approx([714.729, 128.927], abs=1e-3)
    assert (result.runs[0]["hypervolume"], result.runs[0]["igd_plus"]) == pytest.approx(
        (1, 0), abs=1e-7
    )
    reference = statistics.reference_of({"network": "n", "front": [[1, 2], [2, 1]]}, [], 0.01)
    # One of two corners: 1.1 × 0.1 of the area 0.21, and one unit short of the other point.
    assert statistics.front_indicators([[1, 2]], reference) == pytest.approx(
        {"hypervolume": 11 / 21, "igd_plus": 0.5}
    )


def test_holm_and_the_effect_size_on_a_worked_example():
    assert statistics.holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])
    runs = {
        "a": [{"value": v} for v in (1, 2, 3, 4)],
        "b": [{"value": v} for v in (5, 6, 7)] + [{}],
    }
    (test,) = statistics.pairwise_tests("n", runs)
    assert (test["a12"], test["p"], test["better"]) == (1, pytest.approx(2 / math.comb(8, 4)), "a")


def test_success_and_expected_evaluations_on_a_worked_example():
    traces = ([(10, 110.0), (40, 100.0)], [(5, 120.0)])
    runs = [
        {"value": t[-1][1], "loss_kw": t[-1][1], "trace": t, "evaluations": 100} for t in traces
    ]
    reference = statistics.reference_of(
        {"network": "n", "bound": 99.995, "value": 100.0}, runs, 0.01
    )
    rows = [statistics.run_row(run, reference, "kw") for run in runs]
    row = statistics.summary_row(rows, reference, "kw")
    assert (reference.proven, row["success_rate"], row["expected_evaluations"]) == (True, 0.5, 140)
    assert (row["success_low"], row["median_kw"]) == (pytest.approx(0.0945, abs=1e-4), 110)


def test_the_papers_tables():
    result = hr.reproduce()
    rows = {(row["paper"], row["table"], row["row"]): row for row in result.rows}
    assert rows["ABC", "33-bus", "ABC"]["recomputed_kw"] == pytest.approx(145.966, abs=1e-3)
    assert rows["ABC", "119-bus", "ABC"]["verdict"] == "printed below the optimum; switches optimal"
    assert rows["NSACO", "Table VIII", "point 1"]["verdict"] == "reproduced; switches optimal"
    assert rows["IOACO", "Table III", "IOACS"]["verdict"] == "needs --data"
    assert rows["NSACO", "Table VI, 33-bus", "case 3"]["verdict"] == "reproduced"
    assert rows["NSACO", "Table VI, 16-bus", "case 3"]["verdict"] == "not reproduced"
    assert rows["NSACO", "Table IX, 16-bus", "NSACO"]["true_points_found"].endswith(" of 7")
    assert "--data DIR" in result.warnings[0]
