"""Our three-phase power flow and proofs, against the OpenDSS engine."""

import itertools

import pytest
from pytest import approx

import hybrid_recon as hr
from tests.truth.feeders import commands_for, engine_on, random_feeder

NINE = "l19,l24,l26,l43,l58,l67,l81,l86,l101"


def assert_agrees(flow, loss_kw, v_pu):
    assert flow.loss_kw == approx(loss_kw, rel=1e-4)
    ours = {
        f"{row['bus']}.{p}": row[f"v{p}_pu"]
        for row in flow.buses
        for p in (1, 2, 3)
        if row[f"v{p}_pu"]
    }
    assert ours.keys() >= {node for node, v in v_pu.items() if v > 0.5 and "_open" not in node}
    assert max(abs(v - v_pu[node]) for node, v in ours.items()) < 1e-5


@pytest.mark.parametrize(
    "script",
    [
        "ieee123/IEEE123Master.dss",
        "ieee123/IEEE123Switches.dss",
        "ieee123/NineTies.dss",
        "iowa240/NoGeneration.dss",
        "ieee9500/FixedKvar.dss",
        "cemig-ssp06/Master.dss",
        "cemig-amn06/Master.dss",
    ],
)
def test_public_feeders(script, shared):
    path = shared / "feeders" / script
    assert_agrees(hr.power_flow(path), *engine_on(path))


@pytest.mark.parametrize("seed", range(25))
def test_random_feeders_in_every_state_of_their_switches(seed, write):
    text, switches = random_feeder(seed)
    path = write("feeder.dss", text)
    network, live = (
        hr.read_network(path, limits="none"),
        {n for n, v in engine_on(path)[1].items() if v > 0.5},
    )
    assert_agrees(hr.power_flow(network), *engine_on(path))
    assert_agrees(
        hr.power_flow(network, []), *engine_on(path, commands_for(switches, []), "static")
    )
    losses = {}
    for opened in itertools.combinations(switches, sum(switches.values())):
        flow = hr.power_flow(network, opened)
        if flow.radial and flow.feasible:
            loss_kw, v_pu = engine_on(path, commands_for(switches, opened), "static")
            assert_agrees(flow, loss_kw, v_pu)
            assert all(v_pu[node] > 0.5 for node in live)
            losses[frozenset(opened)] = loss_kw
    plan = hr.solve(network)
    assert (plan.status, plan.loss_kw) == ("optimal", approx(min(losses.values()), rel=1e-4))
    assert plan.engine.loss_kw == approx(plan.loss_kw, rel=1e-4)


@pytest.mark.parametrize(
    ("script", "unlock", "loss_kw"),
    [
        ("ieee123/IEEE123Switches.dss", "", 93.991),
        ("ieee123/IEEE123Master.dss", "sw1,sw2,sw3,sw4,sw5,sw6", 93.991),
        ("ieee123/IEEE123Switches.dss", "all", 93.267),
        ("ieee123/NineTies.dss", NINE, 92.534),
        ("iowa240/NoGeneration.dss", "", 22.278),
    ],
)
def test_the_enumerated_optima(script, unlock, loss_kw, shared):
    plan = hr.solve(hr.read_network(shared / "feeders" / script, unlock=unlock, limits="none"))
    assert (plan.status, plan.loss_kw) == ("optimal", approx(loss_kw, rel=1e-4))
    assert plan.engine.loss_kw == approx(plan.loss_kw, rel=1e-4)


def test_a_tree_that_leaves_a_phase_dead_is_infeasible():
    verdict = hr.verify(hr.read_network("village", limits="none"), "s2,t1,t2")
    assert (verdict.radial, verdict.verdict, verdict.violations[0].kind) == (
        True,
        "infeasible",
        "phase",
    )


@pytest.mark.parametrize(
    "method",
    [
        "exhaustive",
        "ioacs",
        "abc",
        "constructive-aco",
        "annealing",
        "genetic",
        "branch-exchange",
        "random",
    ],
)
def test_every_method_finds_the_villages_optimum(method):
    plan = hr.solve("village", method, evaluations=3000)
    assert plan.loss_kw == approx(hr.solve("village").loss_kw)
    assert (plan.lower_bound_kw is None) == (method != "exhaustive")


@pytest.mark.parametrize(
    ("method", "budget"), [("milp", None), ("lindistflow", None), ("hybrid", 4)]
)
def test_nothing_but_a_whole_enumeration_is_a_bound(method, budget):
    plan = hr.solve("village", method, evaluations=budget)
    assert (plan.status, plan.lower_bound_kw, plan.gap_percent) == ("feasible", None, None)


def test_the_other_tasks(write):
    best = hr.solve("village")
    assert all(step.within_limits is not None for step in best.steps)
    assert best.max_unbalance_percent > 0
    assert hr.operations_curve("village").curve[-1].loss_kw == approx(best.loss_kw)
    assert hr.solve(hr.read_network("village", lock="t1"), max_operations=2).to_close in (
        ("t2",),
        ("t3",),
    )
    assert hr.compare("village", "abc", runs=2, evaluations=300, jobs=1).references[0].proven
    assert hr.Solver("village").solve(1.2).engine.controlled_loss_kw == approx(
        hr.solve(hr.read_network("village", load_scale=1.2)).loss_kw, rel=1e-5
    )
    restored = hr.restore("village", "north2")
    assert (restored.status, restored.unserved_buses) == ("optimal", ("mill2", "school"))
    assert restored.engine.loss_kw == approx(restored.loss_kw, rel=1e-5)
    with pytest.raises(hr.InputError, match="has no FaultRate"):
        hr.pareto("village")
