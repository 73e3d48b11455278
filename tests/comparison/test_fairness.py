"""No method gets credit for what it did not do, and no table says more than its runs."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

import hybrid_recon as hr
from hybrid_recon.comparison import significance, statistics
from hybrid_recon.comparison.ranking import rank_methods
from hybrid_recon.heuristics.registry import HEURISTICS
from hybrid_recon.heuristics.variants import tuned_parameters

SMALL = {"runs": 4, "evaluations": 60, "jobs": 1}
PRESENT = ("15", "21", "26")
OPTIMUM = ("17", "19", "26")
WORSE = ("12", "21", "26")


def compare(methods, **options):
    return hr.compare("civanlar16", methods, **SMALL | options)


def only(opened):
    return lambda problem: problem.evaluate(opened)


def test_the_present_state_never_stands_in_for_a_run():
    worse_kw = hr.power_flow("civanlar16", open=WORSE).loss_kw
    assert compare(only(WORSE)).methods[0]["mean_kw"] == pytest.approx(worse_kw)
    capped = compare(only(WORSE), cap=f"loss<={worse_kw - 1}")
    assert capped.methods[0]["feasible_share"] == 0
    plan = hr.solve("civanlar16", only(WORSE))
    assert plan.open == PRESENT
    assert "found nothing better" in plan.summary()
    assert f"its own best was {worse_kw:.3f} kW" in plan.warnings[0]


def test_a_campaign_says_what_each_method_added_to_its_start():
    def idle(problem):
        return

    result = compare([idle, "branch-exchange"], warm_start="current", evaluations=200)
    assert [run["improved"] for run in result.runs] == [False] * 4 + [True] * 4
    assert [run["start_value"] for run in result.runs] == pytest.approx([511.436] * 8, abs=1e-3)
    assert result.methods[0]["success_rate"] == 0
    assert "idle in 0 of 4 runs, branch-exchange in 4 of 4 runs" in result.summary()


def test_every_method_restarts_cold_until_the_budget_is_spent():
    starts = []

    def once(problem):
        starts.append(problem.start)
        problem.evaluate(OPTIMUM)

    result = compare([once, "relief-aco", "branch-exchange"], runs=1, warm_start="current")
    assert [run["evaluations"] for run in result.runs] == [60] * 3
    assert starts == [PRESENT] + [None] * 58


@pytest.mark.parametrize("method", ["ioacs", "iommas", "abc", "annealing"])
@pytest.mark.parametrize("objective", ["loss", "sum_deviation"])
def test_runs_do_not_depend_on_the_objectives_unit(method, objective):
    def result(formula):
        options = {"objective": formula, "evaluations": 500}
        return hr.solve("zhang118", method, **options).open

    assert result(objective) == result(f"1000*{objective}") == result(f"{objective}/300")


def test_two_settings_run_side_by_side_under_their_labels():
    result = compare("ioacs, ioacs[ants=5, alpha=0]+bx", runs=1, parameters={"ants": 2})
    plain, other = result.methods
    assert (plain["method"], other["method"]) == ("ioacs", "ioacs[ants=5,alpha=0]+bx")
    assert plain["parameters"].startswith("ants=2, iterations=30, alpha=1.0")
    assert other["parameters"].startswith("ants=5, iterations=30, alpha=0,")


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("ioacs[ants]", "NAME=NUMBER"),
        ("ioacs[wolves=3]", "no parameter wolves"),
        ("ioacs[ants=3", "bracket is not closed"),
        ("hybrid[tuned]", "no tuned parameters"),
    ],
)
def test_wrong_brackets_are_refused(method, cause):
    with pytest.raises(hr.InputError, match=cause):
        compare(method)


def test_a_parameter_that_is_never_read_is_not_printed_as_used(tmp_path):
    def pack(problem):
        problem.parameters.get("wolves", 20)
        problem.evaluate(OPTIMUM)

    def unpacking(problem):
        assert {**problem.parameters} == {"wolfs": 30}
        problem.evaluate(OPTIMUM)

    result = compare([pack, unpacking], runs=1, parameters={"wolfs": 30})
    assert result.warnings == ("pack never read the parameter wolfs",)
    assert [row["parameters"] for row in result.methods] == ["", "wolfs=30"]


def test_a_users_method_can_descend_and_read_violations():
    def method(problem):
        assessment = problem.assess(PRESENT)
        assert assessment["value"] == pytest.approx(511.436, abs=1e-3)
        assert max(assessment["voltage_excess"].values()) == pytest.approx(0.0007, abs=1e-4)
        assert problem.evaluations_left == 99
        assert problem.descend(PRESENT) == (pytest.approx(466.127, abs=1e-3), OPTIMUM)
        problem.evaluate(PRESENT)
        while True:
            problem.descend(PRESENT)

    assert hr.solve("civanlar16", method, v_min=0.97, evaluations=100).open == OPTIMUM


def test_three_runs_against_three_are_never_significant():
    assert significance.mann_whitney([1, 1, 1], [2, 2, 2]) == (1, pytest.approx(0.1), "exact")


@pytest.mark.parametrize("seed", range(4))
def test_exact_p_values_under_ties_are_those_of_all_permutations(seed):
    values = np.random.default_rng(seed).choice([1.0, 2.0, 3.0, math.inf], 10)
    ranks = stats.rankdata(values)
    sums = np.array([sum(chosen) for chosen in itertools.combinations(ranks, 6)])
    tail = min((sums <= ranks[:6].sum()).mean(), (sums >= ranks[:6].sum()).mean())
    assert significance.mann_whitney(values[:6], values[6:]).p == pytest.approx(min(2 * tail, 1))


def test_many_tied_runs_are_tested_by_permutation():
    test = significance.mann_whitney([1] * 100, [1] * 96 + [2] * 4)
    exact = stats.fisher_exact([[100, 0], [96, 4]]).pvalue
    assert (test.kind, test.p) == ("permutation", pytest.approx(exact, abs=0.01))


def test_ranks_go_by_feasible_runs_first():
    runs = {"lucky": [{"value": 1.0}] * 2 + [{}], "steady": [{"value": 2.0}] * 3}
    ranks, friedman = rank_methods({"one": runs, "other": runs})
    assert [row["method"] for row in ranks] == ["steady", "lucky"]
    assert not friedman.is_conclusive


def test_one_median_serves_the_table_and_the_curve(tmp_path):
    result = hr.compare("baran33", "random", out=tmp_path, **SMALL)
    median = np.median([run["loss_kw"] for run in result.runs])
    assert (result.methods[0]["median_kw"], result.curves[-1]["median"]) == pytest.approx(
        (median, median)
    )
    assert statistics.quantile(np.array([1, 2, math.inf, math.inf]), 0.5) == math.inf
    latex = (tmp_path / "summary.tex").read_text()
    assert "the least loss & 0.9 to 1.1 pu at every bus" in latex
    assert "median evaluations" in latex


def test_every_papers_method_has_tuned_parameters_that_param_may_change():
    papers = {*HEURISTICS} - {"branch-exchange", "annealing", "genetic", "random", "memetic-aco"}
    assert tuned_parameters().keys() == papers
    for method, values in tuned_parameters().items():
        HEURISTICS[method].parameters.given(method, values)
    used = compare("ioacs[tuned]", runs=1, parameters={"ants": 2}).methods[0]["parameters"]
    assert used.startswith("ants=2,")
    assert f"beta={tuned_parameters()['ioacs']['beta']}," in used
