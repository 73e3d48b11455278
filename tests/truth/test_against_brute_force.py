"""The promise of the project: no false bound, no false `optimal`, no false `infeasible`."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import count_configurations
from hybrid_recon.models.formulation.mesh_bound import mesh_bound_kw
from hybrid_recon.network.switches import is_own_switch
from hybrid_recon.solving.running.engines import Use
from tests.effort import EFFORT
from tests.truth.oracle import brute_force, open_ends, operations
from tests.truth.random_networks import random_network, with_binding_limits

PROVING = ("milp", "hybrid", "exhaustive")
SEARCHING = ("ioacs", "abc", "annealing", "genetic", "branch-exchange", "memetic-aco")


def budget_of(method):
    return {} if method in PROVING else {"evaluations": 300}


def seeds(first, count):
    return pytest.mark.parametrize("seed", range(first * 10**5, first * 10**5 + count * EFFORT))


def close(value, relative=2e-6):
    return pytest.approx(value, rel=relative, abs=2e-5)


def assert_sound(plan, optimum, value=None, bound=None):
    """What must hold however early the solve was cut short."""
    value, bound = value or plan.loss_kw, bound or plan.lower_bound_kw
    if optimum == math.inf:
        assert plan.status in ("infeasible", "unknown")
        return
    assert plan.status != "infeasible"
    assert bound is None or bound <= optimum or bound == close(optimum)
    if plan.status != "unknown":
        assert value >= optimum or value == close(optimum)
    if plan.status == "optimal":
        assert value == close(optimum, 1.02e-4)


def assert_proven(plan, optimum, value=None, bound=None):
    assert plan.status == ("optimal" if optimum < math.inf else "infeasible")
    assert_sound(plan, optimum, value, bound)


def least_loss(cases):
    return min((case.loss_kw for case in cases if case.feasible), default=math.inf)


@seeds(0, 120)
def test_the_proof_agrees_with_brute_force(seed):
    network = with_binding_limits(random_network(seed), seed)
    cases = brute_force(network)
    optimum = least_loss(cases)
    for method in ("milp", "hybrid", "exhaustive"):
        plan = hr.solve(network, method)
        assert_proven(plan, optimum)
        if optimum < math.inf:
            same = next(case for case in cases if case.open == set(plan.open))
            assert same.feasible
            assert plan.loss_kw == close(same.loss_kw)
    assert mesh_bound_kw(build_circuit(network)) <= optimum + 1e-5


@seeds(1, 25)
def test_a_solve_that_is_cut_short_claims_nothing_false(seed):
    network = with_binding_limits(random_network(seed, most_buses=14), seed)
    optimum = least_loss(brute_force(network))
    for time_limit in (1e-4, 0.005, 0.015, 0.03):
        assert_sound(hr.solve(network, "milp", time_limit=time_limit), optimum)
    for evaluations in (1, 2, 4):
        for method in ("milp", "hybrid", "exhaustive"):
            assert_sound(hr.solve(network, method, evaluations=evaluations), optimum)


@seeds(2, 8)
def test_long_chains_and_dead_ends(seed):
    network = with_binding_limits(
        random_network(seed, 30, 2, plant=seed % 2).with_loads(0.3, 0.3), seed
    )
    assert_proven(hr.solve(network, "milp"), least_loss(brute_force(network)))


@seeds(11, 10)
def test_two_threads_on_one_tree_agree_with_enumeration(seed, engines):
    engines(second_thread=Use.ALWAYS)
    network = random_network(seed, 28, 7, plant=seed % 3 == 0).with_loads(0.4, 0.4)
    free = hr.solve(network, "branch-exchange").flow
    limits = [
        ((free.v_min_pu or 0.9) + 0.002, 1.3),
        (0.7, (free.v_max_pu or 1) - 0.001),
        (0.7, 1.3),
    ]
    network = network.with_limits(*limits[seed // 3 % 3])
    truth = hr.solve(network, "exhaustive")
    optimum = truth.loss_kw if truth.status == "optimal" else math.inf
    assert_proven(hr.solve(network, "milp"), optimum)


@seeds(12, 15)
def test_impedances_and_loads_over_many_orders_of_magnitude(seed):
    network, rng = random_network(seed, 16, 4), np.random.default_rng(seed)
    shares = 10 ** rng.uniform(-6, 0, len(network.branches))
    branches = [
        replace(b, r_ohm=b.r_ohm * share, x_ohm=b.x_ohm * share)
        for b, share in zip(network.branches, shares, strict=True)
    ]
    network = replace(network, branches=branches)
    solver = hr.Solver(network, time_limit=2)
    for factor in (1e-5, 1.0):
        truth = hr.solve(network.with_loads(factor, factor), "exhaustive")
        # With next to no loss, even going through all claims no more than `feasible`.
        optimum = math.inf if truth.status == "infeasible" else truth.loss_kw
        assert_sound(solver.solve(factor, factor), optimum)


@seeds(3, 20)
def test_the_count_of_configurations(seed):
    network = random_network(seed, plant=False).with_loads(0.1, 0.1)
    assert count_configurations(build_circuit(network)) == len(brute_force(network))


@seeds(4, 25)
def test_a_cap_on_operations(seed):
    network, cap = with_binding_limits(random_network(seed), seed), seed % 5
    cases = [case for case in brute_force(network) if operations(case.open, network.open) <= cap]
    for method in PROVING + SEARCHING:
        plan = hr.solve(network, method, max_operations=cap, **budget_of(method))
        (assert_proven if method in PROVING else assert_sound)(plan, least_loss(cases))
        assert plan.status in ("infeasible", "unknown") or plan.operations <= cap


@seeds(5, 20)
def test_the_cost_objective(seed):
    network = with_binding_limits(random_network(seed), seed)
    costs = [case.amp_km + 100 * case.km for case in brute_force(network) if case.feasible]
    for method in PROVING + SEARCHING:
        plan = hr.solve(network, method, objective="cost", **budget_of(method))
        check = assert_proven if method in PROVING else assert_sound
        check(plan, min(costs, default=math.inf), plan.cost, plan.lower_bound_cost)


@seeds(6, 10)
def test_a_transit_limit_gives_what_enumeration_gives(seed):
    network = random_network(seed)
    limit = 0.9 * max(abs(row["p_kw"] or 0) for row in hr.solve(network).flow.branches)
    truth = hr.solve(network, "exhaustive", transit_limit_kw=limit)
    optimum = truth.loss_kw if truth.status == "optimal" else math.inf
    for method in ("milp", "hybrid"):
        assert_proven(hr.solve(network, method, transit_limit_kw=limit), optimum)


@seeds(7, 12)
def test_a_warm_solve_with_other_loads(seed):
    network = with_binding_limits(random_network(seed), seed)
    solver, rng = hr.Solver(network), np.random.default_rng(seed)
    for generation in (1.0, 0.2, 1.5):
        load = {bus.id: rng.uniform(0.2, 1.3) for bus in network.buses}
        optimum = least_loss(brute_force(network.with_loads(load, generation)))
        assert_proven(solver.solve(load, generation), optimum)


def network_with_a_switch_to_fail(seed):
    for step in itertools.count():
        network = random_network(seed + step * 10**6, most_buses=7, most_loops=2)
        candidates = [b for b in network.branches if b.closed and is_own_switch(b) and b.switchable]
        if candidates:
            break
    network = network.with_limits(0.9 + 0.02 * (seed % 5), 1.06 + 0.02 * (seed % 3))
    return network, candidates[seed % len(candidates)].id


@seeds(8, 30)
def test_restoration(seed, engines):
    network, failed = network_with_a_switch_to_fail(seed)
    after = network.with_open([*network.open, failed]).with_locked(failed)

    def levels(fed, opened, loss_kw):
        shed = sum(bus.priority * bus.p_kw for bus in network.buses if bus.id not in fed)
        return round(shed, 6), operations(opened, after.open), loss_kw

    cases = [
        levels(c.fed, c.open, c.loss_kw) for c in brute_force(after, may_shed=True) if c.feasible
    ]
    engines(enumeration=Use.NEVER)
    usual, never = Use.WHERE_IT_PAYS, Use.NEVER
    # With neither search, the MILP does all.
    for supply_paths, few_operations in ((usual, never), (never, usual), (never, never)):
        engines(supply_paths=supply_paths, few_operations=few_operations)
        plan = hr.restore(network, failed, shed_supplied=True)
        assert plan.status == ("optimal" if cases else "infeasible")
        if cases:
            fed = {bus.id for bus in network.buses} - set(plan.unserved_buses)
            assert levels(fed, plan.open, plan.loss_kw) == (
                *min(cases)[:2],
                close(min(cases)[2], 1.02e-4),
            )
            assert (
                plan.operations == sum(not step.is_failed for step in plan.steps) == min(cases)[1]
            )


@seeds(13, 8)
def test_the_search_for_few_operations_agrees_with_the_milp(seed, engines):
    network = random_network(seed, 22, 5, plant=seed % 2).with_loads(0.4, 0.4)
    network = network.with_limits(
        (hr.solve(network, "branch-exchange").v_min_pu or 0.9) - 0.01, 1.1
    )
    failed = next(branch.id for branch in network.branches if branch.closed)
    engines(enumeration=Use.NEVER)
    searched = hr.restore(network, failed, time_limit=3)
    engines(few_operations=Use.NEVER, supply_paths=Use.NEVER)
    alone = hr.restore(network, failed, time_limit=3)
    if alone.status in ("optimal", "infeasible"):
        assert (searched.status, searched.operations) == (alone.status, alone.operations)
        assert searched.loss_kw == close(alone.loss_kw, 1.02e-4)
    else:
        pytest.skip("the MILP alone needs longer on this network")


@seeds(9, 24)
def test_schedules(seed, write, engines):
    network, rng = random_network(seed, 7, 2).with_limits(0.93, 1.1), np.random.default_rng(seed)
    factors, cost = rng.uniform(0, 1.4, (3, 2)).round(3), float(rng.choice([0, 0.5, 5]))
    cap, single = [None, 2, 4][seed % 3], seed % 4 == 3
    rows = "".join(f"{hour},{a},{b}\n" for hour, (a, b) in zip((0, 1, 3), factors, strict=True))
    profile = write("day.csv", f"time,load,generation\n{rows}")
    periods = [[c for c in brute_force(network.with_loads(*row)) if c.feasible] for row in factors]
    optimum = math.inf
    for sequence in itertools.product(*periods):
        opens = [network.open, *(case.open for case in sequence)]
        moves = sum(itertools.starmap(operations, itertools.pairwise(opens)))
        if moves <= (cap or math.inf) and not (single and len(set(opens[1:])) > 1):
            optimum = min(optimum, np.dot([c.loss_kw for c in sequence], (1, 2, 2)) + cost * moves)
    options = {"switch_cost_kwh": cost, "max_operations": cap, "single": single}
    found = hr.schedule(network, profile, **options)
    if "the network has no lo" in str(found.warnings):
        assert (found.status, optimum) == ("feasible", pytest.approx(0, abs=1e-9))
        return
    assert found.status == ("optimal" if optimum < math.inf else "infeasible")
    assert found.total_kwh == (close(optimum, 1.02e-4) if optimum < math.inf else None)
    # Large networks rest on the MILP's bound alone.
    engines(enumeration=Use.NEVER)
    bounded = hr.schedule(network, profile, **options)
    assert optimum == math.inf or bounded.lower_bound_kwh <= optimum * (1 + 2e-6) + 2e-5


@seeds(10, 8)
def test_the_exact_front(seed):
    network = random_network(seed, plant=False)
    network = replace(network, branches=[replace(b, r_ohm=b.r_ohm + 0.1) for b in network.branches])
    points = sorted(
        (c.loss_kw, series_ens(network, c.open)) for c in brute_force(network) if c.feasible
    )
    front = []
    for loss_kw, ens_mwh in points:
        if front and loss_kw == close(front[-1][0], 1e-8) and ens_mwh < front[-1][1]:
            front.pop()
        if not front or ens_mwh < front[-1][1] * (1 - 1e-6):
            front.append((loss_kw, ens_mwh))
    found = hr.pareto(network, "exact")
    assert found.proven
    assert [(p.loss_kw, p.ens_mwh) for p in found.front] == [close(point) for point in front]


def series_ens(network, opened):
    hours = {bus.id: 0.0 for bus in network.buses if bus.kind == "source"}
    closed = [b for b in network.branches if not any(open_ends(b, opened))]
    while len(hours) < len(network.buses):
        for b in closed:
            has_twin = sum({c.from_bus, c.to_bus} == {b.from_bus, b.to_bus} for c in closed) > 1
            own = 0.0 if has_twin else b.failures_per_year * b.repair_hours
            for near, far in ((b.from_bus, b.to_bus), (b.to_bus, b.from_bus)):
                if near in hours:
                    hours.setdefault(far, hours[near] + own)
    return sum(hours[bus.id] * bus.p_kw / 1000 for bus in network.buses)
