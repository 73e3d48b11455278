"""The MILP gives a bound and a start, a colony refines it, and the plan shows each stage."""

import pytest

import hybrid_recon as hr

START = "7,11,14,32,37"


def test_a_colony_refines_the_models_solution_and_keeps_its_bound():
    plan = hr.solve("civanlar16", "abc", warm_start="model", evaluations=50)
    model, bees = plan.stages
    assert (model.name, model.evaluations, bees.name, bees.evaluations) == ("model", 1, "abc", 49)
    assert (model.value, plan.loss_kw) == pytest.approx((466.127, 466.127), abs=1e-3)
    # Pyomo's own interface to HiGHS gives 465.518 kW as the model's minimum.
    assert model.bound == plan.lower_bound_kw == pytest.approx(465.518, rel=2e-4)
    assert (plan.status, plan.bound_by) == ("feasible", "model")


@pytest.mark.parametrize("method", ["ioacs", "constructive-aco", "nsaco", "abc", "hybrid"])
def test_a_start_may_be_open_switches_and_the_present_state_stays(method):
    start_kw = hr.power_flow("baran33", open=START).loss_kw
    plan = hr.solve("baran33", method, warm_start=START, evaluations=3)
    assert plan.stages[0].value == pytest.approx(start_kw)
    assert plan.loss_kw <= start_kw + 1e-6
    assert plan.initial_loss_kw == pytest.approx(202.677, abs=1e-3)


def test_a_start_may_be_a_plan():
    first = hr.solve("baran33", "random", evaluations=100)
    plan = hr.solve("baran33", "branch-exchange", warm_start=first)
    assert plan.stages[0].value == pytest.approx(first.loss_kw)
    assert plan.stages[1].value == pytest.approx(plan.loss_kw)
    result = hr.compare("baran33", "abc", warm_start=first, runs=1, evaluations=9, jobs=1)
    assert result.runs[0]["start_value"] == pytest.approx(first.loss_kw)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"warm_start": "mlip"}, "takes milp, model"),
        ({"warm_start": "7,9"}, "leaves a loop"),
        ({"warm_start": START, "lock": "7"}, "locked switch 7"),
        ({"warm_start": START, "max_operations": 2}, "needs 8 operations"),
        ({"warm_start": "model", "generators": 1}, "neither a profile nor units"),
    ],
)
def test_a_start_that_cannot_be_is_refused_before_any_run(options, cause):
    with pytest.raises(hr.InputError, match=cause):
        hr.compare("baran33", "abc", **options)


def test_the_stages_of_the_default_method_add_up():
    plan = hr.solve("baran33", objective="1e9*loss", evaluations=10**6)
    assert (plan.stages[0].name, plan.stages[-1].name) == ("mesh bound", "branch and bound")
    assert sum(stage.evaluations for stage in plan.stages) == plan.evaluations
    assert sum(stage.seconds for stage in plan.stages) <= plan.seconds
    last = plan.stages[-1]
    assert (last.value, last.bound) == pytest.approx((plan.objective_value, plan.objective_bound))


@pytest.mark.parametrize(
    ("method", "engine"), [("hybrid", "milp"), ("exhaustive", "enumeration"), ("abc", None)]
)
def test_a_plan_names_the_engine_behind_its_bound(method, engine):
    assert hr.solve("civanlar16", method, evaluations=500).bound_by == engine
