"""Each task's answer is true of the owner's own switches, limits and locks."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.solving.running.engines import Use
from tests.effort import EFFORT
from tests.truth.cable_grids import cable_grid
from tests.truth.every_switch import Records, after_outage, every_state, no_worse_than_now, open_now


def seeds(first, count):
    return pytest.mark.parametrize("seed", range(first * 10**5, first * 10**5 + count * EFFORT))


def close(value, relative=1.02e-4):
    return pytest.approx(value, rel=relative, abs=2e-5)


def feasible_states(network):
    return [state for state in every_state(network) if state.feasible]


def usable_grid(seed):
    """The first grid from this seed on that has load, and a radial configuration with a loss."""
    grids = (cable_grid(seed + step * 10**8) for step in itertools.count())
    return next(
        grid
        for grid in grids
        if any(b.p_kw for b in grid.buses if b.kind == "load")
        and any(state.loss_kw for state in every_state(grid))
    )


@seeds(0, 40)
def test_solve(seed):
    network = usable_grid(seed)
    losses = {state.open: state.loss_kw for state in feasible_states(network)}
    for method in ("hybrid", "milp", "exhaustive", "abc", "ioacs", "branch-exchange"):
        plan, proves = (
            hr.solve(network, method, evaluations=2000),
            method in ("hybrid", "milp", "exhaustive"),
        )
        assert not proves or plan.status == ("optimal" if losses else "infeasible")
        if plan.status in ("optimal", "feasible"):
            assert plan.loss_kw == close(losses[frozenset(plan.open)], 1e-6)
            assert plan.loss_kw <= losses.get(open_now(network), math.inf) * (1 + 1e-6) + 1e-6
        if plan.status == "optimal":
            assert plan.loss_kw == close(min(losses.values()))
            assert plan.lower_bound_kw <= min(losses.values()) + 2e-5


@seeds(1, 15)
def test_verify(seed):
    network = usable_grid(seed)
    states = sorted(every_state(network), key=lambda state: (not state.feasible, state.loss_kw))
    for state in (states[0], states[len(states) // 2], states[-1]):
        verdict = hr.verify(network, sorted(state.open), max(state.loss_kw, 0))
        assert verdict.loss_kw == close(state.loss_kw, 1e-6)
        assert (verdict.verdict == "infeasible") == (not state.feasible)
        if state.feasible and state.loss_kw != close(states[0].loss_kw):
            assert verdict.verdict == "suboptimal"
    assert not states[0].feasible or hr.verify(network, sorted(states[0].open)).verdict == "optimal"


@seeds(2, 15)
def test_operations(seed):
    network = usable_grid(seed)
    states, now = feasible_states(network), open_now(network)
    curve = hr.operations_curve(network).curve

    def least(cap):
        return min((s.loss_kw for s in states if len(s.open ^ now) <= cap), default=None)

    for plan in curve:
        truth = least(plan.max_operations)
        assert (plan.status, plan.loss_kw) == (
            ("infeasible", None) if truth is None else ("optimal", close(truth))
        )
    assert not states or curve[-1].loss_kw == close(least(99))
    for cap in range(curve[-1].max_operations if states else 0):
        reached = [p.loss_kw for p in curve if p.max_operations <= cap and p.loss_kw is not None]
        assert least(cap) is None or min(reached) == close(least(cap))


@seeds(3, 15)
def test_pareto(seed):
    network = usable_grid(seed)
    if not any(b.failures_per_year and b.to_bus != "dead" for b in network.branches):
        pytest.skip("this grid has no failure rates")
    states, found = feasible_states(network), hr.pareto(network, "exact")
    assert found.proven
    own = {state.open: state for state in states}
    for point in found.front:
        state = own[frozenset(point.open)]
        assert (point.loss_kw, point.ens_mwh) == close((state.loss_kw, state.ens_mwh), 1e-6)
    for state in states:
        assert any(
            p.loss_kw <= state.loss_kw * (1 + 1e-5) + 2e-5
            and p.ens_mwh <= state.ens_mwh * (1 + 1e-5)
            for p in found.front
        )


@pytest.mark.parametrize("shed_supplied", [False, True])
@seeds(4, 30)
def test_restore(seed, shed_supplied, engines):
    network = usable_grid(seed)
    closed = [branch.id for branch in network.branches if branch.closed]
    failed = closed[seed % len(closed)]
    in_force = network if shed_supplied else no_worse_than_now(network)
    states, at_first, supplied = after_outage(in_force, failed)

    def levels(fed, operations, loss_kw):
        dark = [bus for bus in network.buses if bus.in_service and bus.id not in fed]
        switched_off = [] if shed_supplied else [bus for bus in dark if bus.id in supplied]
        worths = (
            math.fsum(bus.priority * bus.p_kw for bus in some) for some in (switched_off, dark)
        )
        return *worths, operations, loss_kw

    truth = [levels(s.fed, len(s.open ^ at_first), s.loss_kw) for s in states if s.feasible]
    for _ in ("by listing all forests", "by the search for few operations, and the MILP"):
        plan = hr.restore(network, failed, shed_supplied=shed_supplied)
        assert plan.status == ("optimal" if truth else "infeasible")
        if truth:
            fed = {bus.id for bus in network.buses} - set(plan.unserved_buses)
            *counts, loss_kw = min(truth)
            assert levels(fed, plan.operations, plan.loss_kw) == (*counts, close(loss_kw))
            assert sum(not step.is_failed for step in plan.steps) >= plan.operations
            assert all(step.unserved_kw == close(plan.unserved_kw) for step in plan.steps[-1:])
        engines(enumeration=Use.NEVER)


@seeds(7, 30)
def test_no_step_breaks_a_limit_that_held(seed):
    network = usable_grid(seed)
    plan = hr.solve(network)
    if plan.status == "infeasible":
        return
    opened = set(network.open)
    flow = hr.power_flow(network)
    ever_dark = set()
    for step in plan.steps:
        broken = {(fault.kind, fault.id) for fault in flow.violations}
        opened ^= {step.switch}
        flow = hr.power_flow(network, sorted(opened))
        limits = {(fault.kind, fault.id) for fault in flow.violations if fault.kind != "unfed"}
        assert limits <= broken or ("diverged", None) in broken
        ever_dark |= set(flow.unfed_buses)
    assert opened == set(plan.open)
    interrupted = ever_dark - set(hr.power_flow(network).unfed_buses)
    assert plan.interrupted_kw == close(sum(b.p_kw for b in network.buses if b.id in interrupted))


@seeds(5, 15)
def test_schedule(seed, write):
    network, rng = usable_grid(seed), np.random.default_rng(seed)
    factors, cost = rng.uniform(0.1, 1.3, (3, 2)).round(2), float(rng.choice([0, 0.3, 3]))
    cap = [None, 2, 3, 5][seed % 4]
    rows = "".join(
        f"{hour},{load},{generation}\n" for hour, (load, generation) in enumerate(factors)
    )
    reached = {(open_now(network), 0): 0.0}  # the least total, by switches and operations
    for load, generation in factors:
        before, reached = reached, {}
        for state in feasible_states(network.with_loads(load, generation)):
            for (opened, used), total in before.items():
                moves = len(opened ^ state.open)
                key = state.open, used + moves if cap else 0
                if key[1] <= (cap or 0):
                    reached[key] = min(
                        reached.get(key, math.inf), total + state.loss_kw + cost * moves
                    )
    profile = write("day.csv", f"time,load,generation\n{rows}")
    found = hr.schedule(network, profile, switch_cost_kwh=cost, max_operations=cap)
    assert found.status == ("optimal" if reached else "infeasible")
    assert found.total_kwh == (close(min(reached.values())) if reached else None)


@seeds(6, 12)
def test_place(seed):
    """Capacitors come in steps, so every size at every site can be tried in every state."""
    network = usable_grid(seed)
    sites = [bus.id for bus in network.buses if bus.kind == "load" and bus.in_service][:2]

    def losses_with(site, kvar):
        buses = [replace(b, gen_kvar=b.gen_kvar + kvar * (b.id == site)) for b in network.buses]
        states = feasible_states(Records(buses, network.branches))
        return {state.open: state.loss_kw for state in states}

    losses = {(site, kvar): losses_with(site, kvar) for site in sites for kvar in (0, 200, 400)}
    least_kw = min((kw for own in losses.values() for kw in own.values()), default=None)
    found = hr.place(network, capacitors=1, max_kvar=400, step_kvar=200, sites=sites)
    if "the network has no loss" in str(found.warnings):
        assert (found.status, least_kw) == ("feasible", close(0))
        return
    assert found.status == ("infeasible" if least_kw is None else "optimal")
    if least_kw is not None:
        unit = next(((one.bus, round(one.q_kvar)) for one in found.placed), (sites[0], 0))
        assert found.loss_kw == close(losses[unit][frozenset(found.open)], 1e-6)
        assert found.loss_kw == close(least_kw)
        assert found.lower_bound_kw <= least_kw + 2e-5


@seeds(8, 10)
def test_the_bound_of_a_warm_start_from_the_model(seed):
    network = usable_grid(seed)
    buses = [replace(bus, const_i_p_percent=0, const_i_q_percent=0) for bus in network.buses]
    network = replace(network, buses=buses)  # The model takes no constant-current load.
    least_kw = min((state.loss_kw for state in feasible_states(network)), default=math.inf)
    plan = hr.solve(network, "abc", warm_start="model", evaluations=20)
    if least_kw == math.inf:
        assert plan.status in ("infeasible", "unknown")
    else:
        assert plan.lower_bound_kw <= least_kw * (1 + 1e-6)
