import itertools
import statistics
from dataclasses import replace

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.solving.running.settings import METHODS
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network

OPTIMISERS = [name for name in METHODS if name != "relief-aco"]
PAPERS = ("ioas", "ioacs", "iommas", "iommacs", "abc", "constructive-aco")


@pytest.mark.parametrize("seed", [None, *range(10)])
def test_the_encoding_reaches_every_configuration_and_nothing_else(seed):
    network = hr.read_network("civanlar16") if seed is None else random_network(seed, plant=False)
    circuit = build_circuit(network.with_loads(0.1, 0.1))
    search = Search(Evaluator(Study(circuit)), seed=0)
    genes = itertools.product(*map(range, search.loop_sizes))
    reached = {frozenset(circuit.open_ids(search.decode(np.array(row)))) for row in genes}
    assert reached == {case.open for case in brute_force(circuit.network)}
    assert seed is not None or len(reached) == 190


@pytest.mark.parametrize("method", OPTIMISERS)
def test_every_method_finds_the_16_bus_optimum_and_repeats_under_a_budget(method):
    one, other = (hr.solve("civanlar16", method, evaluations=1500, seed=3) for _ in range(2))
    assert (one.open, one.loss_kw) == (("17", "19", "26"), pytest.approx(466.127, abs=1e-3))
    assert one.evaluations == other.evaluations <= 1500
    assert (one.lower_bound_kw is not None) == (method in ("hybrid", "milp", "exhaustive"))


@pytest.mark.parametrize("method", METHODS)
def test_caps_and_locks_hold_for_every_method(method):
    network = hr.read_network("baran33", lock="8,33,34", v_min=0.92)
    plan = hr.solve(network, method, max_operations=4)
    assert plan.status in ("optimal", "feasible")
    assert plan.flow.radial
    assert plan.operations <= 4
    assert not {"8", "33", "34"} & {*plan.to_open, *plan.to_close}


@pytest.mark.parametrize("method", [name for name in OPTIMISERS if name != "exhaustive"])
def test_the_cost_objective_with_every_method(method):
    plan = hr.solve("synthetic30", method, objective="cost", evaluations=3000)
    lengths = {branch.id: branch.length_km for branch in hr.read_network("synthetic30").branches}
    rows = [row for row in plan.flow.branches if row["closed"]]
    assert plan.cost == pytest.approx(
        sum(lengths[r["branch"]] * (r["current_a"] + 100) for r in rows)
    )
    assert plan.lower_bound_kw is None


def test_both_stopping_rules_of_ioaco():
    def spent(**parameters):
        return hr.solve("baran33", "ioacs", parameters=parameters).evaluations

    assert 1.5 * spent(iterations=5, q0=0) < spent(iterations=10, q0=0)
    assert spent(iterations=10**6, q0=1, ants=2) < 2000  # Greedy ants soon agree.


def test_warm_starts_and_refinement_show_in_the_result():
    def solve(**options):
        return hr.solve("baran33", "random", **options)

    assert solve(evaluations=1, warm_start="current").operations == 0
    assert solve(evaluations=4, warm_start="milp").loss_kw < 141
    refined = solve(evaluations=600, refine=True)
    assert (refined.method, round(refined.loss_kw, 3)) == ("random+bx", 139.551)


@pytest.mark.parametrize("method", PAPERS)
def test_each_papers_method_beats_random_search_on_the_taiwan_system(method, shared):
    network = hr.read_network(shared / "networks" / "tpc84")

    def median(name):
        return statistics.median(
            hr.solve(network, name, evaluations=10_000, seed=s).loss_kw for s in range(5)
        )

    assert median(method) < median("random")


@pytest.mark.parametrize("method", ["ioacs", "abc"])
def test_refinement_reaches_the_136_bus_optimum(method):
    plans = [
        hr.solve("mantovani136", method, refine=True, evaluations=50_000, seed=s) for s in range(3)
    ]
    assert [round(plan.loss_kw, 3) for plan in plans] == [280.193] * 3


def test_relief_clears_the_overload_of_ieee30_and_claims_no_bound():
    plan = hr.solve("ieee30", "relief-aco")
    assert (plan.status, plan.lower_bound_kw, plan.flow.unfed_buses) == ("feasible", None, ())
    assert plan.max_loading_percent <= 100


def test_relief_keeps_a_radial_network_radial():
    network = hr.read_network("baran33")
    network = replace(
        network, branches=[replace(b, max_a=80) if b.id == "4" else b for b in network.branches]
    )
    plan = hr.solve(network, "relief-aco")
    assert hr.power_flow(network).max_loading_percent > 150
    assert plan.flow.radial
    assert plan.flow.feasible
