import json
import re

import pytest

import hybrid_recon as hr
from hybrid_recon.solving.running.settings import METHODS

HUY = "loss/loss0 + 0.6*squared_deviation/squared_deviation0 + 0.35*inverse_vsi/inverse_vsi0"


@pytest.mark.parametrize(
    ("objective", "now", "best", "opened"),
    [
        ("max_deviation", 0.0869095, 0.0587129, "7,9,14,28,32"),
        ("sum_deviation", 1.70094, 1.05096, "9,14,28,33,36"),
        ("voltage_index", 0.0298588, 0.0163092, "9,14,28,32,33"),
        ("inverse_vsi", 1.43862, 1 / 0.78503, "7,9,14,28,32"),
        ("0.5*loss/loss0 + 0.5*max_deviation/max_deviation0", 1, 0.683105, "7,9,14,28,32"),
    ],
)
def test_known_optima(objective, now, best, opened):
    plan = hr.solve("baran33", objective=objective)
    assert (plan.status, ",".join(plan.open), plan.lower_bound_kw) == ("optimal", opened, None)
    assert (plan.initial_objective_value, plan.objective_value) == pytest.approx((now, best), 1e-5)


def test_the_best_lowest_voltage_of_a_network_with_too_many_trees():
    plan = hr.solve("das70", objective="max_deviation")
    assert (plan.status, plan.v_min_pu) == ("optimal", pytest.approx(0.919412, abs=1e-5))


def test_the_weighted_value_of_huy_and_others():
    units = "11:642.6,21:419.6,61:1947.4"
    flow = hr.verify(
        "baran69",
        None,
        72.128,
        place=units,
        objective=HUY,
        claimed=0.5812,
        generators=3,
        keep_switches=True,
        time_limit=0.5,
    )
    assert flow.claim_holds
    assert flow.objective_bound is None


def test_a_claim_that_holds_on_the_other_copy():
    verdict = hr.verify("baran69", "14,55,61,69,70", 98.605)
    assert (verdict.claim_holds, verdict.holds_on) == (False, ("baran69-low-x",))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_negative_formula_a_function_and_a_cap(method):
    for objective in ("voltage_index - 1", lambda flow: -flow.v_min_pu):
        plan = hr.solve("civanlar16", method, objective=objective, cap="ens<=125", evaluations=250)
        assert plan.status in ("optimal", "feasible")
        assert plan.objective_value <= plan.initial_objective_value < 0
        assert plan.measures["ens"] <= 125


def test_what_has_no_bound_says_why():
    plan = hr.solve("zhang118", objective="loss*voltage_index", evaluations=2000)
    assert (plan.status, plan.objective_bound, plan.gap_percent) == ("feasible", None, None)
    assert "no bound on loss*voltage_index" in plan.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "loss + max_deviaton"}, 'character 8, "loss + ▶max_deviaton": there is no'),
        ({"objective": "los0"}, "did you mean loss0?"),
        ({"objective": "loss +* 2"}, "character 7"),
        ({"objective": "loss^2"}, "write a power with **"),
        ({"objective": "loss/operations0"}, "it divides by operations0, which is 0"),
        ({"objective": "loss/operations"}, "no finite value"),
        ({"objective": "loss*9**9**9**9"}, "no finite number"),
        ({"objective": "1 + max_loading"}, "has no max_a"),
        ({"objective": "unbalance"}, "is balanced"),
        ({"objective": "__import__('os').getcwd()"}, "a formula has measures"),
        ({"objective": "loss.real"}, "a formula has measures"),
        ({"objective": "loss+" * 300 + "1"}, "longer than"),
        ({"objective": "(" * 30 + "loss" + ")" * 30}, "deep"),
        ({"objective": "-" * 500 + "loss"}, "deep"),
        ({"objective": ""}, "cannot be read"),
        ({"objective": "3"}, "no measure"),
        ({"objective": lambda _: "low"}, "which is no number"),
        ({"objective": lambda _: 1 / 0}, "raised ZeroDivisionError"),
        ({"objective": "missing.py:f"}, "cannot load the objective"),
        ({"cap": "ens>=3"}, "MEASURE<=NUMBER"),
        ({"cap": "ens<=loss"}, "a number is needed"),
    ],
)
def test_bad_objectives(options, message):
    with pytest.raises(hr.InputError, match=re.escape(message)):
        hr.solve("civanlar16", **options)


def test_a_cap_that_nothing_keeps_is_named():
    plan = hr.solve("civanlar16", cap="ens<=0.5*ens0")
    assert plan.status == "infeasible"
    assert "above its cap of 61.08" in plan.summary()


def test_verify_judges_by_the_objective_and_its_caps(write):
    least_loss, evenest = "7,9,14,32,37", "7,9,14,28,32"
    table = write("claims.csv", f'open,claimed\n"{evenest}",0.0587\n"{least_loss}",0.05\n')
    first, second = hr.verify_claims("baran33", table, objective="max_deviation").claims
    assert (first.verdict, first.claim_holds) == ("optimal", True)
    assert (second.verdict, second.claim_holds) == ("suboptimal", False)
    assert second.best_objective_value == pytest.approx(0.0587129)
    for cap in ("ens<=9.5", "operations<=4"):
        assert hr.verify("baran33", least_loss, cap=cap).verdict == "infeasible"


def test_verify_says_what_dominates_a_point():
    beaten = hr.verify("baran33", "7,10,14,32,37", objectives="loss,ens").dominance
    assert beaten.dominated
    assert all(own <= other for own, other in zip(beaten.by_values, beaten.values, strict=True))
    assert hr.verify("baran33", beaten.by_open, objectives="loss,ens").dominance.dominated is False


def test_operations_and_place():
    curve = hr.operations_curve("civanlar16", objective="sum_deviation")
    assert curve.curve[0].objective_value == pytest.approx(curve.initial_objective_value)
    assert (
        curve.curve[-1].objective_value
        == curve.best_objective_value
        < curve.initial_objective_value
    )
    placed = hr.place(
        "civanlar16", generators=1, objective=lambda flow: -flow.v_min_pu, evaluations=200
    )
    assert (placed.status, placed.objective_value) == ("feasible", pytest.approx(-placed.v_min_pu))


@pytest.mark.parametrize("method", ["nsaco", "pesa2"])
def test_the_front_methods_take_any_objectives(method):
    objectives = "loss,max(max_deviation, 0.01),operations"
    true, found = (hr.pareto("civanlar16", m, objectives=objectives) for m in ("exact", method))
    assert len({p.open for p in found.front} & {p.open for p in true.front}) >= len(true.front) - 1


def sampler(moved_loops):
    def search(problem):
        for _ in range(problem.parameters.get("times", 1)):
            choices = [problem.rng.integers(len(loop)) for loop in problem.loops]
            choices[moved_loops:] = [2] * (len(choices) - moved_loops)
            problem.objectives(problem.decode(choices))

    return search


def test_own_methods_of_one_name_are_ranked_by_their_fronts(tmp_path):
    options = {
        "runs": 6,
        "evaluations": 300,
        "jobs": 1,
        "parameters": {"times": 3},
        "out": tmp_path,
    }
    result = hr.compare("civanlar16", [sampler(1), sampler(3)], **options)
    few, many = result.methods
    assert (few["median_evaluations"], many["method"]) == (300, "search-2")
    assert few["median_hypervolume"] < many["median_hypervolume"] <= 1
    assert (result.tests[0]["measure"], result.tests[0]["better"]) == ("hypervolume", "search-2")


def test_an_own_method_reads_measures_and_returns_a_front():
    def two_states(problem):
        assert problem.measures("17,19,26")["max_deviation"] == pytest.approx(0.028425, abs=1e-6)
        return [["17", "19", "26"], ["14", "17", "19"]]  # It has not evaluated the second.

    assert [point.open for point in hr.pareto("civanlar16", two_states).front] == [
        ("17", "19", "26")
    ]


def test_a_campaign_on_a_formula_is_not_mixed_with_another(tmp_path):
    options = {"runs": 2, "evaluations": 400, "jobs": 1, "out": tmp_path}
    result = hr.compare("civanlar16", "abc", objective="sum_deviation/sum_deviation0", **options)
    assert result.methods[0]["best_value"] == pytest.approx(result.references[0].best_found)
    assert result.references[0].proven
    hr.write_report(result, tmp_path / "report.html")
    with pytest.raises(hr.InputError, match="goal"):
        hr.compare("civanlar16", "abc", objective="max_deviation", **options)


def test_customers_are_read_and_written(write, tmp_path):
    write(
        "grid/buses.csv",
        "bus,kind,base_kv,p_kw,q_kvar,customers\ns,source,10,0,0,\na,load,10,9,0,\nb,load,10,9,0,3\n",
    )
    write(
        "grid/branches.csv",
        "branch,from_bus,to_bus,r_ohm,x_ohm,closed,failures_per_year\n1,s,a,1,1,1,0.2\n2,a,b,1,1,1,0.4\n",
    )
    hr.write_network(hr.read_network(tmp_path / "grid"), tmp_path / "copy.xlsx")
    data = json.loads(
        json.dumps(hr.power_flow(tmp_path / "copy.xlsx", reliability_model="series").to_dict())
    )
    assert data["measures"]["saifi"] == pytest.approx((0.2 + 3 * 0.6) / 4)
