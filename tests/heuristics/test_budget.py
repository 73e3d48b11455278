"""One evaluation is one look at one configuration, whoever looks and however."""

import pytest

import hybrid_recon as hr

TIES = ("33", "34", "35", "36", "37")


def run_of(method, **options):
    return hr.compare("baran33", method, runs=1, jobs=1, **options).runs[0]


def test_an_estimate_costs_one_evaluation_for_each_exchange_and_is_near_the_truth():
    estimates = {}

    def look(problem):
        estimates.update(problem.estimate(TIES, "35"))

    plan = hr.solve("baran33", look)
    assert estimates.keys() == {*map(str, [*range(2, 12), *range(18, 22)])}
    assert plan.evaluations == 1 + len(estimates)
    true_kw = hr.power_flow("baran33", open="8,33,34,36,37").loss_kw - 202.677
    assert estimates["8"] == pytest.approx(true_kw, rel=0.15)


def test_branch_exchange_pays_for_every_exchange_of_the_optimum():
    network = hr.read_network("baran33").with_open("7,9,14,32,37")
    exchanges = []
    hr.solve(network, lambda problem: exchanges.extend(len(loop) - 1 for loop in problem.loops))
    # Each is estimated, estimated again for the thorough pass, and solved.
    assert hr.solve(network, "branch-exchange").evaluations >= 3 * sum(exchanges)


def test_random_search_is_refined_from_its_first_sample_and_pays_for_estimates():
    run = run_of("random+bx", evaluations=240)
    assert run["evaluations"] == 240
    assert run["power_flows"] + run["cache_hits"] < 100
    assert run["open"] == run_of("random+bx", evaluations=240, parameters={"samples": 1})["open"]
    assert not run_of("random+bx", evaluations=9)["at_target"]
