import math

import pytest

import hybrid_recon as hr
from hybrid_recon.instances.tight import scattered, with_rating
from hybrid_recon.solving.running.engines import Use, using_engines
from hybrid_recon.solving.strategies import hybrid
from tests.truth.cable_grids import cable_grid
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network, with_binding_limits


def colony(network, evaluations=20_000, **options):
    return hr.solve(network, "memetic-aco", evaluations=evaluations, **options)


@pytest.mark.parametrize("seed", range(8))
def test_it_finds_the_optimum_of_brute_force_where_a_limit_binds(seed):
    network = with_binding_limits(random_network(seed), seed)
    losses = [case.loss_kw for case in brute_force(network) if case.feasible]
    plan = colony(network, 3000)
    found_kw = plan.loss_kw if plan.status == "feasible" else math.inf
    assert found_kw == pytest.approx(min(losses, default=math.inf), rel=1e-5)


@pytest.mark.parametrize(
    ("objective", "optimum"),
    [
        ("max_deviation", 0.0587129),
        ("sum_deviation", 1.05096),
        ("ens", 9.0252),
        ("0.5*loss/loss0 + 0.5*max_deviation/max_deviation0", 0.683105),
    ],
)
def test_it_minimises_any_objective(objective, optimum):
    assert colony("baran33", objective=objective).objective_value == pytest.approx(optimum, 1e-5)


@pytest.mark.parametrize("cap", ["ens<=9.5", "max_deviation<=0.06", "operations<=4"])
def test_it_finds_the_proven_optimum_under_a_cap(cap):
    proven = hr.solve("baran33", "exhaustive", cap=cap)
    assert proven.loss_kw > 139.6
    assert colony("baran33", cap=cap).loss_kw == pytest.approx(proven.loss_kw)


@pytest.mark.parametrize(("make", "seed"), [(random_network, 12), (cable_grid, 4)])
def test_it_finds_an_optimum_that_opens_a_line_at_its_other_end(make, seed):
    network = make(seed)
    assert colony(network, 3000).loss_kw == pytest.approx(hr.solve(network, "exhaustive").loss_kw)


def test_it_begins_at_its_warm_start():
    assert colony("baran33", 1, warm_start="current").operations == 0
    assert colony("baran33", 300, warm_start="current").loss_kw < 141


def test_its_runs_do_not_depend_on_the_unit_of_the_objective():
    network = with_rating(scattered(60, 12, seed=1), 60.0)
    plans = [colony(network, 600, objective=f"{factor}*loss") for factor in (1, 1024)]
    assert plans[0].status == "feasible"
    assert plans[0].open == plans[1].open


def test_the_control_never_reads_the_pheromone():
    def best_after_some_rounds(**parameters):
        return colony("mantovani136", 2500, parameters=parameters).open

    control = best_after_some_rounds(ant_share=0)
    assert control == best_after_some_rounds(ant_share=0, evaporation=1)


def test_it_solves_a_tight_network_that_random_starts_do_not(shared):
    network = hr.read_network(shared / "networks" / "tight120")
    for seed in range(3):
        assert colony(network, 150_000, seed=seed).loss_kw == pytest.approx(58.590, abs=1e-3)
    assert hr.solve(network, "random", refine=True, evaluations=150_000).loss_kw > 59


def test_hybrid_calls_the_colony_only_where_the_proof_is_hard(monkeypatch):
    calls = []
    monkeypatch.setattr(hybrid, "run_memetic", lambda *arguments: calls.append(arguments))
    assert hr.solve("baran33", evaluations=10**6).status == "optimal"
    assert not calls
    with using_engines(colony=Use.ALWAYS):
        hr.solve("baran33", evaluations=10**6)
    assert calls


def test_a_users_method_sees_what_the_colony_sees_and_pays_alike():
    network = hr.read_network("baran33")
    seen = {}

    def look(problem):
        seen.update(problem.assess(network.open))
        for _ in range(100):
            problem.charge(4)
            seen["charges"] = seen.get("charges", 0) + 1

    assert hr.solve(network, look, evaluations=10).evaluations == 10
    assert seen["charges"] == 2
    (truth,) = [row for row in hr.power_flow(network).branches if row["branch"] == "4"]
    assert seen["value"] == pytest.approx(202.677, abs=1e-3)
    assert sum(seen["loss_kw"].values()) == pytest.approx(202.677, abs=1e-3)
    assert abs(seen["kva"]["4"]) / (3**0.5 * 12.66 * seen["v_pu"]["4"]) == pytest.approx(
        truth["current_a"]
    )
    assert seen["v_pu"]["18"] == pytest.approx(0.91309, abs=1e-5)
    assert seen["feeder"]["18"] == seen["feeder"]["33"] != seen["feeder"]["1"]
