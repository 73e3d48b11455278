import csv
import statistics

import pytest
from scipy import stats

import hybrid_recon as hr

SMALL = {"runs": 3, "evaluations": 60, "jobs": 1}


def test_the_tables_give_what_a_journal_asks_for(tmp_path):
    result = hr.compare("baran33", "abc,hybrid,milp", out=tmp_path, **SMALL | {"evaluations": 250})
    losses, row = [run["loss_kw"] for run in result.runs[:3]], result.methods[0]
    assert (row["mean_kw"], row["std_kw"]) == pytest.approx(
        (statistics.mean(losses), statistics.stdev(losses))
    )
    latex = (tmp_path / "summary.tex").read_text()
    assert "best kW & mean kW & std. dev. kW" in latex
    assert "139.551 & 139.551 & 0.000" in latex
    assert "colony=50, iterations=100, limit=125" in latex
    assert "a tie of hybrid, milp" in result.summary()
    assert result.tests[-1]["tie"]


def test_repeating_with_more_adds_to_the_folder_and_ranks_the_methods(tmp_path):
    hr.compare("civanlar16", "abc", out=tmp_path, **SMALL | {"runs": 2})
    first = (tmp_path / "journal.jsonl").read_text()
    hr.compare(["civanlar16", "baran33"], "abc,random", out=tmp_path, **SMALL)
    result = hr.compare(["civanlar16", "baran33"], "hybrid", out=tmp_path, **SMALL)
    assert (tmp_path / "journal.jsonl").read_text().startswith(first)
    assert len(result.runs) == 2 * 3 * 3
    medians = [
        [round(r["median_kw"], 6) for r in result.methods if r["method"] == m]
        for m in ("abc", "random", "hybrid")
    ]
    assert result.friedman.p == pytest.approx(stats.friedmanchisquare(*medians).pvalue)
    assert result.friedman.critical_difference == pytest.approx(2.343, abs=1e-3)  # Demšar's q
    with (tmp_path / "ranks.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["method"] == "hybrid"
    assert any("too few" in warning for warning in result.warnings)
    hr.write_report(result, tmp_path / "report.html")
    assert "critical difference is 2.34" in (tmp_path / "report.html").read_text()


def test_two_objective_methods_are_tested_on_hypervolume():
    result = hr.compare("civanlar16", "nsaco,pesa2,abc", **SMALL)
    assert [test["measure"] for test in result.tests] == ["hypervolume", "objective", "objective"]


def test_runs_made_elsewhere_are_scored_again(write, tmp_path):
    table = write(
        "runs.csv",
        "method,open,claimed_kw\npso,17 19 26,466.1\npso,15 21 26,400\nga,17 19,\nga,99,\n",
    )
    for _ in ("once", "and again, which adds nothing"):
        result = hr.compare("civanlar16", "abc", import_runs=table, out=tmp_path / "study", **SMALL)
        imported = [
            (r["method"], r["status"], r["claim_holds"]) for r in result.runs if r["imported"]
        ]
        assert imported == [
            ("pso", "feasible", True),
            ("pso", "feasible", False),
            ("ga", "infeasible", None),
            ("ga", "failed", None),
        ]
    assert "outside that budget" in result.summary()
    assert any("lose 511.436 kW, not 400" in warning for warning in result.warnings)


def test_a_campaign_without_any_result_still_gets_its_report(tmp_path):
    def broken(problem):
        raise ValueError("my own mistake")

    def idle(problem):
        return problem.loops

    for network, methods in (
        ("civanlar16", [broken, idle]),
        (hr.read_network("civanlar16", v_min=0.999), "abc"),
    ):
        hr.write_report(hr.compare(network, methods, **SMALL), tmp_path / "report.html")
        text = (tmp_path / "report.html").read_text()
        assert "no run found a feasible configuration" in text
        assert methods == "abc" or ("my own mistake" in text and "never called" in text)


def test_too_many_runs_are_refused():
    with pytest.raises(hr.InputError, match="--runs must be at most"):
        hr.compare("civanlar16", "abc", runs=10**9)
