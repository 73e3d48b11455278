import gc
import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hybrid_recon as hr
from tests.effort import seeds
from tests.truth.random_networks import random_network

BEST = ("7", "9", "14", "32", "37")


def with_fields(network, fields):
    return replace(network, buses=[replace(b, **fields.get(b.id, {})) for b in network.buses])


@pytest.mark.parametrize("name", ["baran33", "das70"])
def test_each_answer_is_that_of_a_cold_solve(name):
    network, rng, objective = (
        hr.read_network(name, limits="none"),
        np.random.default_rng(0),
        "loss + 0.5*operations",
    )
    solver, now = hr.Solver(network, objective=objective), network.open
    for turn in range(6):
        fields = {
            bus.id: {"p_kw": bus.p_kw * rng.uniform(0.3, 1.5), "q_kvar": bus.q_kvar * rng.random()}
            for bus in network.buses[2:]
        }
        fields[network.buses[15].id]["gen_kw"] = 300.0 * turn
        fields["1"] = {"v_set_pu": 1 + turn / 200}
        lock = now[:1] * (turn % 3 == 2)
        plan = solver.solve(present=now, readings=fields, lock=lock)
        same = with_fields(network, fields).with_open(now).with_locked(lock)
        cold = hr.solve(same, "milp", objective=objective)
        assert (plan.status, plan.objective_value) == (
            "optimal",
            approx(cold.objective_value, 1.1e-4),
        )
        assert plan.objective_bound <= cold.objective_value * (1 + 1e-9)
        assert plan.operations == len(plan.steps) == len({*now} ^ {*plan.open})
        now = plan.open


@pytest.mark.parametrize("seed", seeds(6))
def test_the_first_proofs_tree_loses_no_configuration_at_other_loads(seed):
    """The loads move so far that the root's prices rule out other states each time."""
    network = random_network(seed, most_buses=30, most_loops=6, plant=False)
    solver, rng = hr.Solver(network), np.random.default_rng(seed)
    for _ in range(5):
        load = {bus.id: rng.uniform(0.2, 1.2) for bus in network.buses}
        plan, best = solver.solve(load), hr.solve(network.with_loads(load), "exhaustive")
        assert plan.status == best.status
        if best.status == "optimal":
            assert plan.lower_bound_kw <= best.loss_kw * (1 + 1e-7)
            assert plan.loss_kw == approx(best.loss_kw, 1.1e-4)


@pytest.mark.parametrize("lock", ["33", "7"])
def test_a_lock_holds_against_the_last_answer(lock):
    solver = hr.Solver("baran33")
    assert solver.solve().open == BEST
    plan = solver.solve(lock=lock)
    best = hr.solve(hr.read_network("baran33").with_locked(lock), "exhaustive")
    assert (plan.status, plan.open) == ("optimal", best.open)


def test_limits_that_move_with_the_load_give_what_a_fresh_solve_gives():
    network = hr.read_network("baran33")
    network = replace(network, branches=[replace(b, max_a=60.0) for b in network.branches])
    options = {"objective": "load_balance", "limits": "no-worse"}
    solver = hr.Solver(network, **options)
    for load in (0.4, 1.0):
        plan = solver.solve(load, present=network.open)
        best = hr.solve(network.with_loads(load), "exhaustive", **options)
        assert (plan.status, plan.objective_value) == (
            "optimal",
            approx(best.objective_value, 1e-4),
        )


def test_a_reading_at_the_source_that_breaks_a_cap():
    solver = hr.Solver("mantovani136", cap="max_deviation<=0.045", time_limit=10)
    assert solver.solve().status == "optimal"
    assert solver.solve(readings={"1": {"v_set_pu": 1.048}}).status == "infeasible"


def test_no_switch_moves_for_a_trifle():
    nearly_best = ("7", "9", "14", "28", "32")  # It loses 0.43 kW more.
    assert hr.Solver("baran33").solve(present=nearly_best).open == BEST
    solver = hr.Solver("baran33", objective="loss + 0.5*operations")
    assert solver.solve(present=nearly_best).steps == ()


def test_steps_start_from_a_meshed_state():
    plan = hr.Solver("baran33").solve(present=BEST[:3])
    assert [(step.action, step.switch) for step in plan.steps] in (
        [("open", "32"), ("open", "37")],
        [("open", "37"), ("open", "32")],
    )
    assert plan.initial_loss_kw == approx(hr.power_flow("baran33", BEST[:3]).loss_kw)


def test_a_frame_of_readings_in_which_q_follows_p():
    frame = pd.DataFrame({"p_kw": [840.0, 0], "gen_kw": [math.nan, 50]}, index=[24, 25])
    fields = {"24": {"p_kw": 840, "q_kvar": 400}, "25": {"p_kw": 0, "q_kvar": 0, "gen_kw": 50}}
    cold = hr.solve(with_fields(hr.read_network("baran33"), fields))
    assert hr.Solver("baran33").solve(readings=frame).loss_kw == approx(cold.loss_kw, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"readings": {"99": {"p_kw": 1}}}, "has no bus 99"),
        ({"readings": {5: {"p_kw": math.nan}}}, "bus 5, p_kw: nan is no number"),
        ({"readings": {5: {"gen_kw": math.inf}}}, "inf is no number"),
        ({"readings": {5: {"p_kw": "60"}}}, "'60' is no number"),
        ({"readings": {5: {"p_mw": 1}}}, "'p_mw' is none of p_kw"),
        ({"readings": {5: 60}}, "give a mapping"),
        ({"readings": {5: {"v_set_pu": 1}}}, "no source"),
        ({"readings": {1: {"v_set_pu": 12.66}}}, "from 0.5 to 1.5"),
        ({"readings": {5: {}, "5": {}}}, "there twice"),
        ({"readings": [1]}, "mapping or a DataFrame"),
        ({"present": "7,99"}, "99"),
        ({"lock": "99"}, "cannot lock"),
        ({"present": "1", "lock": "1"}, "unreachable"),
    ],
)
def test_bad_input_leaves_the_solver_usable(options, message):
    solver = hr.Solver("baran33")
    solver.solve()
    with pytest.raises(hr.InputError, match=message):
        solver.solve(**options)
    assert solver.solve().open == BEST


def test_memory_stays_flat():
    solver, rng, sizes = hr.Solver("civanlar16"), np.random.default_rng(0), []
    tracemalloc.start()
    for _ in range(3):
        for _ in range(15):
            solver.solve(rng.uniform(0.9, 1.1), present="17,19,26")
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] - sizes[1] < 30_000
