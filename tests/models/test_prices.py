"""Whatever prices the search finds, their bound is true."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.instances.synthetic import town
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.narrowing import Narrowing
from hybrid_recon.models.prices.blocks import CutSet, Rating
from hybrid_recon.models.prices.dual import Dual
from hybrid_recon.models.tree import districts, pricing
from hybrid_recon.models.tree.frontier import Frontier
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.solving.running.engines import Use
from tests.effort import EFFORT
from tests.models.cases import model_and_cases, nodes_around
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network, with_binding_limits


def at_most(loss_kw):
    return loss_kw * (1 + 2e-6) + 2e-5


def best_prices(dual, size):
    prices = dual.start_from(None)
    for spread in (10, 0.1, 0.01):
        dual.refresh(prices, 1e-6 * size)
        dual.improve(prices, spread * size, 1.01 * size, 1e-3)
        dual.weights(prices)
    return prices


def cut_sets_of(model):
    """The arcs into each pair of junctions without a source."""
    loaded = [node for node in model.chains.junctions if model.chains.circuit.to_feed[node]]
    for inside in itertools.combinations(loaded, 2):
        arcs = model.arcs.items()
        yield CutSet([arc for arc, ends in arcs if ends[1] in inside and ends[0] not in inside])


@pytest.mark.parametrize("seed", range(8000, 8000 + 30 * EFFORT))
def test_no_prices_overrate_a_feasible_configuration(seed):
    model, cases = model_and_cases(seed)
    rng, size = np.random.default_rng(seed), max([1e-3, *(case.loss_kw for case in cases)])
    narrowing = Narrowing(model)
    dual = Dual(model, narrowing.pieces, size)
    dual.require([*cut_sets_of(model), *map(Rating, range(len(model.chains.chains)))])
    checked = 0
    for allowed, inside in nodes_around(cases, seed):
        dual.allow(narrowing.apply(allowed))
        best = best_prices(dual, size)
        for noise in (0, 1e-4, 1e-2, 1, 1e6):
            prices = dual.start_from(best)
            prices.multipliers[:] += noise * rng.normal(size=len(prices.multipliers))
            if (bound := dual.bound(prices, 1e-7 * size)) > -np.inf:
                for case in inside:
                    assert bound + dual.reduced_costs()[case.states].sum() <= at_most(case.loss_kw)
                checked += len(inside)
    assert checked


@pytest.mark.parametrize("first_seed", range(8200, 8200 + 30 * EFFORT, 10))
def test_no_configuration_below_the_cutoff_is_above_a_ceiling(first_seed):
    lowered = 0
    for seed in range(first_seed, first_seed + 10):
        model, cases = model_and_cases(seed, most_loops=4, generation=0.9)
        circuit = model.chains.circuit
        buses = [
            circuit.bus_ids(np.arange(len(circuit.nodes)) == j)[0] for j in model.chains.junctions
        ]
        size = max(case.loss_kw for case in cases)
        narrowing = Narrowing(model)
        dual = Dual(model, narrowing.pieces, size)
        for allowed, inside in nodes_around(cases, seed, count=4):
            dual.allow(narrowing.apply(allowed))
            bound = dual.bound(best_prices(dual, size), 1e-7 * size)
            for case in inside if bound > -np.inf else ():
                ceilings = dual.ceilings(at_most(case.loss_kw) - bound, 1e-7 * size)
                v = np.array([case.v_pu.get(bus, 0.0) for bus in buses]) ** 2
                assert (v <= ceilings + 1e-8).all()
                lowered += (ceilings < narrowing.pieces["top"][: len(buses)] - 1e-3).any()
    assert lowered


@pytest.mark.parametrize("seed", range(8300, 8300 + 25 * EFFORT))
def test_ceilings_at_every_node_lose_no_optimum_under_heavy_reverse_flow(
    seed, monkeypatch, engines
):
    monkeypatch.setattr(pricing, "_WORTH_A_NEW_BOUND", 1e-3)
    engines(prices=Use.ALWAYS)
    network = random_network(seed, most_loops=4, plant=True, generation=0.9)
    network = with_binding_limits(network, seed)
    losses = [case.loss_kw for case in brute_force(network) if case.feasible]
    plan = hr.solve(network, evaluations=10**6)
    assert plan.status == ("optimal" if losses else "infeasible")
    if losses:
        assert plan.loss_kw == pytest.approx(min(losses), rel=1.02e-4, abs=2e-5)
        assert plan.lower_bound_kw <= at_most(min(losses))


def test_for_one_configuration_the_bound_is_its_loss():
    shares = []
    for seed in range(8000, 8020):
        model, cases = model_and_cases(seed)
        narrowing = Narrowing(model)
        for case in (case for case in cases[:3] if case.loss_kw > 0.1):
            dual = Dual(model, narrowing.pieces, case.loss_kw)
            dual.allow(narrowing.apply(case.states))
            shares.append(dual.bound(best_prices(dual, case.loss_kw), 1e-7) / case.loss_kw)
    assert len(shares) > 30
    assert np.quantile(shares, 0.25) > 0.9995  # On a few networks the relaxation is inexact.


def test_a_rating_that_binds_raises_the_bound_once_it_has_a_price():
    network = hr.read_network("baran33")
    branches = [replace(b, max_a=110.0) if b.id == "2" else b for b in network.branches]
    network = replace(network, branches=branches)
    best_kw, bounds = hr.solve(network, "exhaustive").loss_kw, []
    model = Model(Study(build_circuit(network)), Clock())
    for inequalities in ([], [*map(Rating, range(len(model.chains.chains)))]):
        dual = Dual(model, model.layout.pieces.copy(), best_kw)
        dual.require(inequalities)
        bounds.append(dual.bound(best_prices(dual, best_kw), 1e-5))
    assert bounds[0] < 139.551 < bounds[1] <= best_kw  # That is the optimum without the rating.


@pytest.mark.parametrize("seed", range(8100, 8110))
def test_a_search_for_prices_that_goes_astray_changes_no_answer(seed, monkeypatch, engines):
    rng = np.random.default_rng(seed)

    class Unreliable(Dual):
        def improve(self, prices, *limits):
            estimate = super().improve(prices, *limits)
            prices.multipliers[:] *= rng.choice([1, 1, -1, 30, np.nan])
            return estimate * rng.choice([1, 1, 2, np.inf])

    monkeypatch.setattr(pricing, "Dual", Unreliable)
    engines(prices=Use.ALWAYS)
    network = with_binding_limits(random_network(seed), seed)
    losses = [case.loss_kw for case in brute_force(network) if case.feasible]
    plan = hr.solve(network, evaluations=10**6)
    assert plan.status == ("optimal" if losses else "infeasible")
    if losses:
        assert plan.loss_kw == pytest.approx(min(losses), rel=1.02e-4, abs=2e-5)
        assert plan.lower_bound_kw <= at_most(min(losses))


def district_bounds(model, edges, rounds, **options):
    value = Evaluator(Study(model.chains.circuit), progress := Progress()).evaluate(edges)
    found = districts.Districts(model, progress, max(value, 1e-3)).bounds(**options)
    return [bound for bound, _ in itertools.islice(found, rounds)]


@pytest.mark.parametrize("seed", range(8200, 8200 + 15 * EFFORT))
def test_districts_never_add_up_to_more_than_the_optimum(seed):
    """The worst plan is the incumbent, so that the prices for agreement take long steps."""
    for step in itertools.count():  # A rare root has no prices, and so gives no bound.
        model, cases = model_and_cases(seed + step * 10**6, most_loops=4)
        worst = max(cases, key=lambda case: case.loss_kw)
        if len(model.chains.junctions) > 3 and (
            bounds := district_bounds(model, worst.edges, 12, first_size=1)
        ):
            break
    assert max(bounds) <= at_most(min(case.loss_kw for case in cases))


def test_districts_close_most_of_the_roots_gap():
    """The root's bound is 3.4 % below the optimum of 869.730 kW."""
    circuit = build_circuit(hr.read_network("zhang118"))
    best = circuit.state_with_open("23,26,34,39,42,51,58,71,74,95,97,109,122,129,130")
    assert 0.99 < max(district_bounds(Model(Study(circuit), Clock()), best, 5)) / 869.730 < 1


@pytest.mark.parametrize("name", ["zhang118", town(400)])
def test_prices_and_the_lp_prove_the_same_optimum(name):
    by_prices, by_lp = hr.solve(name), hr.solve(name, "milp")
    assert by_prices.status == by_lp.status == "optimal"
    assert by_prices.lower_bound_kw <= by_lp.loss_kw
    assert by_lp.lower_bound_kw <= by_prices.loss_kw


def test_districts_alone_prove_a_town_of_many_substations():
    circuit = build_circuit(town(2000))
    search = Search(Evaluator(Study(circuit)), seed=0)
    progress = search.evaluator.progress
    search.exchange.descend(circuit.present)
    proof = Proof(Model(Study(circuit), progress.clock), progress, 0.01, may_price=True)
    districts.work_on_districts(proof, search.evaluator, search.exchange.descend)
    assert progress.proven_within(0.01)
    assert proof.frontier.nodes == 0
    assert progress.bound <= hr.solve(circuit.network, "branch-exchange").loss_kw


def test_a_tree_that_starts_again_on_the_lp_loses_no_configuration(monkeypatch, engines):
    engines(prices=Use.ALWAYS, always_restarts_on_lp=True)
    restarts, restart = [], Frontier.restart
    monkeypatch.setattr(Frontier, "restart", lambda *both: restarts.append(restart(*both)))
    for seed in range(8300, 8330):
        network = with_binding_limits(random_network(seed, most_loops=4), seed)
        losses = [case.loss_kw for case in brute_force(network) if case.feasible]
        if losses:
            plan = hr.solve(network, evaluations=10**6)
            assert plan.status == "optimal"
            assert plan.lower_bound_kw <= at_most(min(losses))
    assert len(restarts) >= 3


@pytest.mark.parametrize("handovers", [1, 1000])
def test_a_binding_case_of_no_hours_loses_no_configuration(monkeypatch, engines, handovers):
    engines(prices=Use.ALWAYS, enumeration=Use.NEVER)
    monkeypatch.setattr("hybrid_recon.models.tree.proof._HANDOVERS_WHILE_LP_IS_PUT_OFF", handovers)
    put_off, hand_over = [], Proof.hand_over
    monkeypatch.setattr(
        Proof, "hand_over", lambda proof: (put_off.append(proof.puts_off_lp), hand_over(proof))
    )
    cases = pd.DataFrame({"case": ["usual", "peak"], "hours": [10, 0], "load": [0.5, 1.0]})
    for seed in range(8300, 8330):
        network = with_binding_limits(random_network(seed, most_loops=4), seed)
        halved = [replace(bus, p_kw=bus.p_kw / 2, q_kvar=bus.q_kvar / 2) for bus in network.buses]
        usual = brute_force(replace(network, buses=halved))
        carry_the_peak = {case.open for case in brute_force(network) if case.feasible}
        losses = [case.loss_kw for case in usual if case.feasible and case.open in carry_the_peak]
        if losses:
            plan = hr.solve(network, profile=cases)
            assert plan.status == "optimal"
            assert plan.lower_bound_kw <= at_most(min(losses))
    assert any(put_off)
