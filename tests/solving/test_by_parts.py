"""Small grids with known optima, joined on shared sources, with splitting on and off."""

import itertools
import math
from dataclasses import replace

import pytest

import hybrid_recon as hr
from hybrid_recon.instances.synthetic import side_by_side
from hybrid_recon.solving.running.engines import Use
from tests.effort import seeds
from tests.truth.every_switch import open_now
from tests.truth.test_against_every_switch import close, feasible_states, usable_grid


def grids_of(seed, count=3):
    """Cable grids on shared sources, with their feasible states. The last may have none."""
    found, first = [], usable_grid(seed * 1000)
    sources = {bus.id: bus for bus in first.buses if bus.kind == "source"}
    for step in itertools.count():
        grid = usable_grid(seed * 1000 + step)
        if all(bus.id in sources for bus in grid.buses if bus.kind == "source"):
            buses = [sources[b.id] if b.kind == "source" else b for b in grid.buses]
            states = feasible_states(grid := replace(grid, buses=buses))
            if states or (len(found) == count - 1 and seed % 4 == 0):
                found.append((grid, states))
        if len(found) == count:
            break
    return found


def least_within(grids, cap):
    totals = {0: 0.0}
    for grid, states in grids:
        before, totals = totals, {}
        for (used, kw), state in itertools.product(before.items(), states):
            now = used + len(state.open ^ open_now(grid))
            totals[now] = min(totals.get(now, math.inf), kw + state.loss_kw)
    return min((kw for used, kw in totals.items() if used <= cap), default=None)


@pytest.fixture(params=["listed", "by the MILP", "not split"])
def splitting(request, engines):
    if request.param == "by the MILP":
        engines(enumeration=Use.NEVER)
    if request.param == "not split":
        engines(independent_parts=Use.NEVER)


@pytest.mark.parametrize("seed", seeds(10))
def test_the_optimum_is_the_sum_of_the_parts_under_any_cap(seed, splitting):
    grids = grids_of(seed)
    network = side_by_side([grid for grid, _ in grids])
    for cap in (None, seed % 4 + 1, seed % 3 + 4):
        plan, least_kw = hr.solve(network, max_operations=cap), least_within(grids, cap or math.inf)
        assert plan.status == ("infeasible" if least_kw is None else "optimal")
        if least_kw is not None:
            assert plan.loss_kw == close(least_kw)
            assert plan.lower_bound_kw <= least_kw * (1 + 2e-6) + 2e-5


@pytest.mark.parametrize("seed", seeds(4))
def test_the_curve_of_operations(seed):
    grids = grids_of(4 * seed + 1)
    curve = hr.operations_curve(side_by_side([grid for grid, _ in grids])).curve
    assert curve
    for plan in curve:
        least_kw = least_within(grids, plan.max_operations)
        assert plan.loss_kw == (least_kw and close(least_kw))


@pytest.mark.parametrize("seed", seeds(10))
def test_an_outage_leaves_the_other_parts_alone(seed, engines):
    network = side_by_side([grid for grid, _ in grids_of(seed)])
    closed = [branch.id for branch in network.branches if branch.closed]
    apart = hr.restore(network, closed[seed % len(closed)])
    engines(independent_parts=Use.NEVER)
    whole = hr.restore(network, closed[seed % len(closed)])
    assert apart.status == whole.status
    if whole.status == "optimal":
        assert (apart.unserved_kw, apart.operations) == (close(whole.unserved_kw), whole.operations)
        assert apart.loss_kw == close(whole.loss_kw)


@pytest.mark.parametrize("keep_switches", [True, False])
@pytest.mark.parametrize("units", [{"generators": 3, "max_kw": 4000}, {"capacitors": 2}])
def test_units_are_shared_out_among_feeders(units, keep_switches, engines):
    small = hr.read_network("civanlar16")
    network = (
        small
        if keep_switches
        else side_by_side(
            [small.with_locked("15"), small.with_open("17,19,26").with_locked("17,19")]
        )
    )
    sites = [bus.id for bus in network.buses if bus.kind == "load"][::2]
    options = units | {"keep_switches": keep_switches, "sites": sites}
    apart = hr.place(network, **options)
    engines(independent_parts=Use.NEVER)
    whole = hr.place(network, **options)
    assert (apart.status, whole.status) == ("optimal", "optimal")
    assert apart.loss_kw == close(whole.loss_kw)
    assert apart.lower_bound_kw <= whole.loss_kw


def test_all_units_are_placed_when_the_parts_run_out_of_time(monkeypatch):
    in_time = hr.place("civanlar16", generators=3, keep_switches=True)
    monkeypatch.setattr("hybrid_recon.solving.strategies.by_parts._TIME_FOR_THE_PARTS", 0.0)
    late = hr.place("civanlar16", generators=3, keep_switches=True)
    assert (in_time.bound_by, late.bound_by) == ("independent parts", "placement search")
    assert (late.status, len(late.placed)) == ("optimal", 3)
    assert late.loss_kw == close(in_time.loss_kw)


def test_ten_copies_under_a_cap():
    plan = hr.solve(side_by_side([hr.read_network("baran33")] * 10), max_operations=20)
    assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(1534.93, abs=0.01))


def test_a_solver_and_a_schedule_on_parts(write):
    one = hr.read_network("civanlar16")
    both, day = side_by_side([one, one]), write("day.csv", "time,load\n0,1\n1,0.5\n")
    solver = hr.Solver(both)
    for load in (1.0, 0.5):
        assert solver.solve(load).loss_kw == close(2 * hr.solve(one.with_loads(load)).loss_kw)
    assert hr.schedule(both, day).total_kwh == close(2 * hr.schedule(one, day).total_kwh)


def test_a_lock_that_joins_other_feeders_gets_a_model_of_its_own(engines):
    """Feeder a is tied to b and to c. With either tie locked, its part has the same shape."""
    engines(enumeration=Use.NEVER)
    buses, lines = [hr.Bus("S", "source", 10)], []
    for name, ohm, load_kw in (("a", 1.0, 900), ("b", 2.0, 100), ("c", 0.2, 100)):
        buses += [hr.Bus(f"{name}{n}", "load", 10, load_kw, 50) for n in range(3)]
        path = ["S", f"{name}0", f"{name}1", f"{name}2"]
        lines += [hr.Branch(to, at, to, ohm, ohm) for at, to in itertools.pairwise(path)]
        lines += [hr.Branch(f"{name} ring", f"{name}2", "S", 3 * ohm, ohm, closed=False)]
    lines += [hr.Branch(f"a-{other}", f"{other}2", "a2", 0.1, 0.1, False) for other in "bc"]
    network = hr.Network(buses, lines)
    solver = hr.Solver(network)
    for lock in ("a-c", "a-b", "a-c"):
        plan, best = solver.solve(lock=lock), hr.solve(network.with_locked(lock), "exhaustive")
        assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(best.loss_kw, 1.1e-4))
        assert plan.lower_bound_kw <= best.loss_kw * (1 + 1e-7)
