"""One configuration for several rows, against every state of the owner's switches in each row."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit import load_cases
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.solving.running.engines import Use
from tests.effort import seeds
from tests.truth.every_switch import every_state, open_now
from tests.truth.test_against_every_switch import close, usable_grid

FIELDS = ("p_kw", "q_kvar", "gen_kw", "gen_kvar")


@pytest.fixture(autouse=True)
def no_listing(request, engines):
    """Networks this small would be enumerated, and no bound would be tried."""
    if "seed" in request.fixturenames:
        engines(enumeration=Use.NEVER)


def grid_with_a_loop(seed):
    grids = (usable_grid(9_000_000 + 1000 * seed + step) for step in itertools.count())
    return next(filter(is_worth_switching, grids))


def is_worth_switching(grid):
    has_load = any(bus.p_kw for bus in grid.buses if bus.kind == "load" and bus.in_service)
    has_loop = has_load and count_loops(build_circuit(grid))
    return has_loop and min(state.loss_kw for state in every_state(grid)) > 0.01


def grid_and_rows(seed, count, *, constant_power=False):
    """A cable grid, a table of cases, and the grid as each row has it."""
    rng, grid = np.random.default_rng(seed), grid_with_a_loop(seed)
    shares = {f"const_{law}_{part}_percent": 0.0 for law in "zi" for part in "pq"}
    grid = replace(
        grid, buses=[replace(b, **(shares if constant_power else {})) for b in grid.buses]
    )
    hours = rng.choice([0.0, 1.0, 2.5, 9.0], count)
    table, grids = {"case": [f"c{n}" for n in range(count)], "hours": [1.0, *hours[1:]]}, []
    table["v_set_pu"] = rng.uniform(1.0, 1.02, count) if seed % 3 == 0 else None
    for bus in (bus for bus in grid.buses if bus.kind == "load"):
        for field in FIELDS:
            table[f"{bus.id}:{field}"] = getattr(bus, field) * rng.uniform(0, 1.1, count)
    table = pd.DataFrame(table).dropna(axis=1)
    for row in table.to_dict("records"):
        buses = [
            replace(bus, v_set_pu=row.get("v_set_pu", bus.v_set_pu))
            if bus.kind == "source"
            else replace(bus, **{field: row[f"{bus.id}:{field}"] for field in FIELDS})
            for bus in grid.buses
        ]
        grids.append(replace(grid, buses=buses))
    return grid, table, grids


def mean_losses(table, by_row):
    """Of the states that keep the limits in every row."""
    kept = set.intersection(*({key for key, s in row.items() if s.feasible} for row in by_row))
    return {
        key: np.average([row[key].loss_kw for row in by_row], weights=table.hours) for key in kept
    }


def states_in(grids):
    return [{state.open: state for state in every_state(grid)} for grid in grids]


def assert_proven(plan, values):
    assert plan.status == ("optimal" if values else "infeasible")
    if values:
        assert plan.objective_value == close(values[frozenset(plan.open)], 1e-6)
        assert plan.objective_value == close(min(values.values()))
        assert plan.objective_bound <= min(values.values()) * (1 + 1e-6) + 2e-5


@pytest.mark.parametrize("seed", seeds(16))
def test_a_few_cases(seed, monkeypatch):
    grid, table, grids = grid_and_rows(seed, 2 + seed % 3)
    by_row = states_in(grids)
    losses = mean_losses(table, by_row)
    for method in ("milp", "exhaustive", "hybrid"):
        assert_proven(plan := hr.solve(grid, method, profile=table), losses)
    if not losses:
        assert {fault.row for fault in plan.violations} <= {*table.case} and plan.violations
        return
    own = [row[frozenset(plan.open)] for row in by_row]
    assert plan.energy_loss_kwh == close(plan.loss_kw * table.hours.sum(), 1e-9)
    assert plan.v_min_pu <= min(min(state.v_pu.values()) for state in own) + 1e-6
    best_kw = [min(s.loss_kw for s in row.values() if s.feasible) for row in by_row]
    assert plan.switching_every_row_saves_kwh <= plan.energy_loss_kwh - table.hours @ best_kw + 1e-4
    monkeypatch.undo()
    schedule = hr.schedule(grid, table)
    assert (schedule.status, schedule.energy_loss_kwh) == ("optimal", close(table.hours @ best_kw))


@pytest.mark.parametrize("seed", seeds(8))
def test_sums_are_means_and_maxima_the_worst_rows(seed):
    grid, table, grids = grid_and_rows(100 + seed, 3)
    by_row = states_in(grids)
    losses, fed = mean_losses(table, by_row), [bus for bus in grid.buses if bus.in_service]

    def deviations(key):
        sources = ({b.id: b.v_set_pu for b in own.buses} for own in grids)
        rows = (held | row[key].v_pu for held, row in zip(sources, by_row, strict=True))
        return abs(1 - np.array([[row[bus.id] for bus in fed] for row in rows]))

    sums = {key: np.average(deviations(key).sum(axis=1), weights=table.hours) for key in losses}
    worst = {key: deviations(key).max() for key in losses}
    assert_proven(hr.solve(grid, objective="max_deviation", profile=table), worst)
    mixed = {key: losses[key] + 50 * sums[key] for key in losses}
    assert_proven(hr.solve(grid, objective="loss + 50*sum_deviation", profile=table), mixed)
    cap = float(np.median([*sums.values()] or [1])) * (1 + 1e-5)
    kept = {key: loss for key, loss in losses.items() if sums[key] <= cap}
    assert_proven(hr.solve(grid, cap=f"sum_deviation<={cap}", profile=table), kept)
    assert_proven(
        hr.solve(grid, objective=lambda flow: flow.loss_kw, profile=table, method="exhaustive"),
        losses,
    )


@pytest.mark.parametrize("seed", seeds(8))
def test_no_worse_is_judged_row_by_row(seed):
    for step in itertools.count():
        grid, table, grids = grid_and_rows(200 + 20 * seed + step, 3)
        now = [row.get(open_now(grid)) for row in states_in(grids)]
        if all(now) and not all(state.feasible for state in now):
            break
    for number, (own, state) in enumerate(zip(grids, now, strict=True)):
        buses = [
            replace(b, v_min_pu=min(b.v_min_pu, v - 1e-8), v_max_pu=max(b.v_max_pu, v + 1e-8))
            for b in own.buses
            for v in [state.v_pu.get(b.id, b.v_min_pu + 1e-8)]
        ]
        branches = [
            replace(b, max_a=b.max_a and max(b.max_a, state.amperes.get(b.id, 0) * (1 + 1e-8)))
            for b in own.branches
        ]
        grids[number] = replace(own, buses=buses, branches=branches)
    losses = mean_losses(table, states_in(grids))
    for method in ("hybrid", "milp", "exhaustive"):
        assert_proven(hr.solve(grid, method, profile=table, limits="no-worse"), losses)


@pytest.mark.parametrize("seed", seeds(10))
def test_the_means_of_clusters_never_overrate_a_long_profile(seed, engines):
    engines(clusters=Use.ALWAYS, first_cluster_count=1 + seed % 2)
    grid, table, grids = grid_and_rows(400 + seed, 8, constant_power=seed % 5 > 0)
    if seed % 4 < 2:
        grid, *grids = (hr.read_network(own, limits="none") for own in (grid, *grids))
    assert_proven(hr.solve(grid, profile=table), mean_losses(table, states_in(grids)))


def ring(**lines):
    """S feeds a and b from the left, and d and c from the right."""
    buses = [hr.Bus("S", "source", 10), *(hr.Bus(name, "load", 10, 500, 100) for name in "abcd")]
    pairs = ("Sa", "ab", "bc", "cd", "dS")
    return hr.Network(buses, [hr.Branch(p, *p, 1, 1, p != "dS", lines.get(p)) for p in pairs])


def test_cases_whose_optima_differ():
    table = pd.DataFrame({"case": ["left", "right"], "a": [6, 1], "d": [1, 6]})
    alone = [hr.solve(ring(), profile=table[n : n + 1]) for n in range(2)]
    both = hr.solve(ring(), profile=table)
    assert [plan.open for plan in (*alone, both)] == [("ab",), ("cd",), ("bc",)]
    saving_kwh = both.energy_loss_kwh - sum(plan.energy_loss_kwh for plan in alone)
    assert both.switching_every_row_saves_kwh == close(saving_kwh, 1e-6)
    assert hr.schedule(ring(), table, single=True).energy_loss_kwh == close(both.energy_loss_kwh)


def test_limits_that_each_case_can_keep_but_not_both(engines):
    engines(enumeration=Use.NEVER)
    table, grid = (
        pd.DataFrame({"case": ["left", "right"], "a": [6, 1], "d": [1, 6]}),
        ring(Sa=190, dS=190),
    )
    assert [hr.solve(grid, profile=table[n : n + 1]).status for n in range(2)] == ["optimal"] * 2
    assert hr.solve(grid, profile=table).status == "infeasible"


@pytest.mark.parametrize("rows", [1, 2 * load_cases.FEW_CASES])
def test_a_case_that_only_binds(rows):
    usual = [(f"day {n}", 1, 1 + n / 1000, 0) for n in range(rows)]
    table = pd.DataFrame(
        [*usual, ("sun", 0, 0.1, 2500)], columns=["case", "hours", "load", "b:gen_kw"]
    )
    grid = ring(Sa=100)
    plan, free = hr.solve(grid, profile=table), hr.solve(grid, profile=table[:-1])
    assert (plan.status, plan.open, free.open) == ("optimal", ("ab",), ("bc",))
    assert plan.loss_kw == close(hr.power_flow(grid, "ab", profile=table[:-1]).loss_kw, 1e-9)
    verdict = hr.verify(grid, "bc", profile=table)
    assert (verdict.verdict, verdict.violations[0].row) == ("infeasible", "sun")
    assert "in row sun, branch Sa" in verdict.summary()
