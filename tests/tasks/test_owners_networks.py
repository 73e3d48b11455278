"""Small grids on which a reduction can lose a switch state or a limit."""

import pandapower.networks as pn
import pytest
import simbench
from pytest import approx

import hybrid_recon as hr
from tests.engine.test_power_flow import runpp_kw


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "solve locked_end.json --lock 1",
            {"loss_kw": 0.31592, "open": ["0", "1", "2"], "status": "optimal"},
        ),
        ("verify locked_end.json --lock 1 --open 0,1,2", {"verdict": "optimal"}),
        ("solve coupler --lock K", {"loss_kw": 70.974, "status": "optimal"}),
        (
            "schedule sched_both --profile sched_both.csv --max-operations 5",
            {"energy_loss_kwh": 1522.71, "status": "optimal"},
        ),
        (
            "restore restore_cable --outage ZY",
            {"unserved_kw": 1100.0, "operations": 1, "status": "optimal"},
        ),
        ("restore priority --outage SA", {"unserved_kw": 0.0, "status": "optimal"}),
        ("restore slow_restore --outage L0,L8", {"status": "optimal"}),
    ],
)
def test_the_right_answer(line, expected, run_case):
    found = run_case("answers", line)
    for key, value in expected.items():
        assert found[key] == (approx(value, rel=2e-5) if isinstance(value, float) else value)


def test_a_tie_that_is_overloaded_by_its_charging_opens_at_both_ends(run_case):
    found = run_case("answers", "solve dangling")
    assert (found["status"], len(found["open"]), found["violations"]) == ("optimal", 2, [])


def test_the_curve_has_odd_numbers_of_operations(run_case):
    last = run_case("answers", "operations curve_odd")["curve"][-1]
    assert (last["operations"], last["loss_kw"]) == (3, approx(16.808, abs=1e-3))


def test_steps_keep_the_limits_or_are_warned_of(run_case):
    steps = run_case("answers", "restore step_order --outage L2 --shed-supplied")["steps"]
    assert [step["is_failed"] for step in steps] == [True] * 2 + [False] * 7
    assert all(step["within_limits"] for step in steps)
    found = run_case("answers", "restore isolating_steps --outage L4")
    assert not all(step["within_limits"] for step in found["steps"])
    assert any("limit" in warning for warning in found["warnings"])


def test_steps_open_first_across_a_phase_shift(run_case):
    assert [s["action"] for s in run_case("answers", "solve tie_across_shifts.json")["steps"]] == [
        "open",
        "close",
    ]


def test_lines_between_voltage_levels_are_named(run_case):
    assert "11 to 0.4 kV" in run_case("answers", "solve mixed_voltages", fails=True)


def test_an_overloaded_spur_is_incurable_and_costs_no_loss(run_case):
    found = run_case("answers", "solve overloaded_spur")
    assert (found["status"], len(found["incurable"])) == ("infeasible", 1)
    assert found["loss_kw"] <= 36.844


@pytest.mark.parametrize(
    "name", ["ties_out_of_service_one_breaker.json", "only_the_tie_has_a_switch.json"]
)
def test_a_plan_says_what_was_held_and_unlock_all_frees_it(name, run_case):
    assert "line:2" in run_case("readers", f"solve {name}")["held"]
    answer, advice = str(hr.solve(name)).splitlines()
    assert "--unlock all" in advice and "--unlock" not in answer
    freed = run_case("readers", f"solve {name} --unlock all")
    assert (freed["loss_kw"], freed["held"]) == (approx(31.912, abs=1e-3), [])
    plan = hr.solve(hr.read_network(name, unlock="all"))
    assert runpp_kw(hr.to_pandapower(plan.switched())) == approx(31.912, abs=1e-3)


def test_no_worse_gives_a_plan_where_the_stated_limits_give_none():
    network = hr.read_network("baran33", v_min=0.95)
    refused, plan = hr.solve(network), hr.solve(network, limits="no-worse")
    assert (refused.status, plan.status) == ("infeasible", "optimal")
    assert "--limits no-worse" in refused.summary()
    for before, after in zip(hr.power_flow(network).buses, plan.flow.buses, strict=True):
        assert after["v_pu"] >= min(before["v_pu"], 0.95) - 1e-8
    assert hr.solve(network, limits="none").loss_kw == approx(139.551, abs=1e-3)


def test_a_schedule_is_no_worse_than_the_present_state_in_its_heaviest_period(write):
    network, day = (
        hr.read_network("civanlar16", v_min=0.99),
        write("day.csv", "time,load\n0,0.6\n1,1.2\n"),
    )
    assert hr.schedule(network, day).status == "infeasible"
    assert hr.schedule(network, day, limits="no-worse").status == "optimal"


@pytest.mark.parametrize(
    "make", [pn.create_cigre_network_mv, lambda: simbench.get_simbench_net("1-MV-rural--2-sw")]
)
def test_real_grids_that_break_a_limit_get_a_plan_and_a_bound(make):
    plan = hr.solve(make(), limits="no-worse", evaluations=300)
    assert plan.status in ("optimal", "feasible")
    assert 0 < plan.lower_bound_kw <= plan.loss_kw <= plan.initial_loss_kw


@pytest.mark.parametrize("method", ["ioas", "abc", "random", "genetic", "constructive-aco"])
def test_no_method_recommends_a_plan_worse_than_the_present_state(method):
    best = hr.read_network("baran33").with_open("7,9,14,32,37")
    assert hr.solve(best, method, evaluations=3).operations == 0


def test_switches_may_be_spelled_as_papers_print_them():
    assert hr.power_flow("baran33", "s7,S9,14-15,33-32,37").open == ("7", "9", "14", "32", "37")


def test_the_swedish_grid_says_that_its_powers_are_per_phase():
    assert "per phase" in hr.power_flow("kraftringen533").warnings[0]


def test_a_long_profile_is_bounded_from_a_few_load_factors(write):
    factors = [0.4 + 0.6 * (hour * 0.618 % 1) for hour in range(40)]
    profile = write(
        "days.csv", "time,load\n" + "".join(f"{h},{f:.5f}\n" for h, f in enumerate(factors))
    )
    rough = hr.schedule("baran33", profile, gap=2)
    best = hr.read_network("baran33").with_open("7,9,14,32,37")
    optimum = sum(hr.power_flow(best.with_loads(round(f, 5))).loss_kw for f in factors)
    assert 0.98 * optimum <= rough.lower_bound_kwh < 0.9998 * optimum
    assert rough.energy_loss_kwh == approx(optimum)
