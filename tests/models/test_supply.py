"""The search on supply paths alone, where "more load only lowers voltages" does not hold too."""

import itertools
import math
from dataclasses import replace

import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.switching import Rules
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.measures import OPERATIONS, SHED
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.models.supply.supply import SupplySearch, can_search_paths
from hybrid_recon.solving.preparing.isolation import isolate
from tests.effort import seeds
from tests.truth.every_switch import after_outage
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network
from tests.truth.test_against_every_switch import close, usable_grid


def searched(study, method="find_best"):
    evaluator = Evaluator(study, cache_size=1)
    assert getattr(SupplySearch(study.circuit), method)(evaluator)
    return evaluator.progress.value


def usable_network(seed):
    """With generators, capacitors, charging, ratios and loads that depend on voltage."""
    for step in itertools.count():
        network = random_network(seed + step * 10**7, most_buses=14, most_loops=4, plant=True)
        cases = [case for case in brute_force(network) if case.feasible]
        if cases and can_search_paths(build_circuit(network)):
            break
    return network, cases


@pytest.mark.parametrize("seed", seeds(40))
def test_a_state_that_only_just_keeps_every_limit_is_found(seed):
    network, cases = usable_network(seed)
    case = cases[seed % len(cases)]
    buses = [replace(bus, v_min_pu=case.v_pu.get(bus.id, 0.5) - 1e-7) for bus in network.buses]
    branches = [
        replace(b, max_a=case.amperes[b.id] * (1 + 1e-6) + 1e-4) if b.id in case.amperes else b
        for b in network.branches
    ]
    tight = replace(network, buses=buses, branches=branches)
    least_kw = min(case.loss_kw for case in brute_force(tight) if case.feasible)
    assert searched(Study(build_circuit(tight))) == close(least_kw, 1e-6)
    assert searched(Study(build_circuit(tight)), "find_any") < math.inf


@pytest.mark.parametrize("seed", seeds(40))
def test_each_level_of_a_restoration(seed):
    network = usable_grid(900_000 + seed)
    closed = [branch.id for branch in network.branches if branch.closed]
    failed = closed[seed % len(closed)]
    states, at_first, _ = after_outage(network, failed)
    isolation = isolate(network, [failed])
    circuit = build_circuit(isolation.network, Rules(isolating=isolation.before, may_shed=True))
    study, within_reach = Study(circuit).deciding(ShedLoad()), isolation.network.buses

    def levels(state):
        dark = (bus for bus in within_reach if bus.in_service and bus.id not in state.fed)
        operations = len(state.open ^ at_first) - isolation.operations
        return round(sum(bus.priority * bus.p_kw for bus in dark), 6), operations, state.loss_kw

    truth = min((levels(state) for state in states if state.feasible), default=[math.inf])
    shed_kw = searched(study.minimising({SHED: 1.0}))
    assert shed_kw == close(truth[0], 1e-9)
    if shed_kw < math.inf:
        study = study.capped(SHED, shed_kw)
        assert searched(study.minimising({OPERATIONS: 1.0})) == truth[1]
        assert searched(study.capped(OPERATIONS, truth[1])) == close(truth[2], 1e-6)


def test_a_series_capacitor_is_left_to_the_other_searches():
    network = hr.read_network("civanlar16")
    branches = [replace(network.branches[0], x_ohm=-0.01), *network.branches[1:]]
    assert not can_search_paths(build_circuit(replace(network, branches=branches)))


@pytest.mark.parametrize(
    ("name", "v_min", "best_pu"), [("zhang118", 0.93296, 0.932855), ("das70", 0.93, 0.919412)]
)
def test_a_voltage_limit_out_of_reach(name, v_min, best_pu, engines):
    engines(least_seconds_to_explain=6)
    plan = hr.solve(hr.read_network(name, v_min=v_min))
    assert (plan.status, plan.conflict.proven) == ("infeasible", True)
    assert plan.conflict.best_v_min_pu == pytest.approx(best_pu, abs=2.1e-5)
    assert f"conflict at bus {plan.conflict.buses[0]}" in plan.summary()


def test_ratings_out_of_reach():
    network = hr.read_network("civanlar16")
    network = replace(network, branches=[replace(b, max_a=200.0) for b in network.branches])
    least_a = min(max(case.amperes.values()) for case in brute_force(network))
    conflict = hr.solve(network).conflict
    assert conflict.best_loading_percent == pytest.approx(least_a / 2, abs=0.03)
    assert conflict.branches
    assert conflict.best_v_min_pu is None
