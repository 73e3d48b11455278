"""Every verdict on a three-phase feeder, against the engine over every state of its switches."""

import itertools

import pytest
from pytest import approx

import hybrid_recon as hr
from tests.effort import seeds
from tests.truth.wired_feeders import Feeder


def test_the_seeds_have_every_kind_of_wiring():
    kinds = set().union(*(Feeder(seed).kinds for seed in seeds(40)))
    assert kinds >= {"poles", "paths", "parallel", "neutral", "source", "open source", "fuse"}
    assert kinds >= {"transformer", "reactor"}


@pytest.mark.parametrize("seed", seeds(40))
def test_solve_covers_every_state_or_says_that_it_does_not(seed, write):
    feeder = Feeder(seed)
    path = write("feeder.dss", feeder.script())
    truth = {opened: feeder.solved(path, opened) for opened in feeder.radial_states()}
    # Half of the seeds get a limit that cuts the free optimum off.
    v_min = min(truth.values())[1] + 2e-4 if seed % 2 else 0.9
    losses = [loss_kw for loss_kw, v_pu in truth.values() if v_pu >= v_min]
    as_read = hr.read_network(path, v_min=v_min)
    freed = hr.read_network(as_read, unlock=list(feeder.switches))
    assert not [warning for warning in as_read.warnings if "differs" in warning]
    for network, method in ((freed, "hybrid"), (freed, "exhaustive"), (as_read, "hybrid")):
        plan = hr.solve(network, method)
        if network is as_read and "were moved as one" in str(plan.warnings):
            assert plan.status in ("feasible", "unknown")
        elif losses:
            assert (plan.status, plan.loss_kw) == ("optimal", approx(min(losses), rel=1e-4))
            assert truth[frozenset(plan.open)][0] == approx(plan.loss_kw, rel=1e-4)
        else:
            assert plan.status == "infeasible"


@pytest.mark.parametrize("seed", seeds(12))
def test_flow_tells_radial_states_by_their_conductors(seed, write):
    feeder = Feeder(seed)
    network = hr.read_network(write("feeder.dss", feeder.script()), v_min=0.5)
    some = [o for size in (1, 2, 3, 4) for o in itertools.combinations(feeder.switches, size)]
    states = [*map(frozenset, some[:: 1 + len(some) // 25]), *feeder.radial_states()]
    flows = [hr.power_flow(network, opened) for opened in states]
    assert [flow.radial and flow.feasible for flow in flows] == list(map(feeder.is_radial, states))


@pytest.mark.parametrize("seed", seeds(12))
def test_a_cap_on_operations_counts_each_switch(seed, write):
    feeder = Feeder(seed)
    path = write("feeder.dss", feeder.script())
    network = hr.read_network(path, unlock=list(feeder.switches), limits="none")
    near = [opened for opened in feeder.radial_states() if len(opened ^ {*network.open}) <= 3]
    best_kw = min(feeder.solved(path, opened)[0] for opened in near)
    plan = hr.solve(network, max_operations=3)
    assert (plan.status, plan.loss_kw) == ("optimal", approx(best_kw, rel=1e-4))
