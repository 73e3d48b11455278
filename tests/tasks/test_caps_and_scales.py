"""A verdict holds at the very edge of a cap, under moved limits, and at any scale."""

import json
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import hybrid_recon as hr
from hybrid_recon import checker
from hybrid_recon.instances.synthetic import town
from hybrid_recon.solving.running.engines import Use

BEST = {"baran33": "7,9,14,32,37", "civanlar16": "17,19,26"}


def at_its_best(name):
    return hr.read_network(name).with_open(BEST[name])


@pytest.mark.parametrize(
    "cap",
    [
        *(f"{name}<={name}0" for name in ("loss", "voltage_index", "max_deviation", "ens")),
        *(f"{name}<={name}0" for name in ("sum_deviation", "inverse_vsi", "saifi", "operations")),
        "loss/loss0<=1",
        "loss-loss0<=0",
        "loss/loss0+ens/ens0-2<=0",
        "1e30*loss*ens<=1e30*loss0*ens0",
    ],
)
def test_the_present_state_keeps_a_cap_at_its_own_value(cap):
    network = at_its_best("civanlar16")
    plan = hr.solve(network, cap=cap)
    assert (plan.status, plan.operations) == ("optimal", 0)
    assert hr.verify(network, cap=cap).verdict == "optimal"
    assert hr.operations_curve(network, cap=cap).best_loss_kw == pytest.approx(466.127, abs=1e-3)
    assert hr.pareto(network, "exact", cap=cap).front[0].open == network.open


@pytest.mark.parametrize("cap", ["loss<=loss0", "voltage_index<=voltage_index0"])
def test_so_does_the_best_of_baran33(cap):
    plan = hr.solve(at_its_best("baran33"), cap=cap)
    assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(139.551, abs=1e-3))


def test_a_cap_just_below_the_best_is_not_kept():
    assert hr.solve(at_its_best("civanlar16"), cap="loss<=0.99999*loss0").status == "infeasible"


@pytest.mark.parametrize("measure", ["unbalance", "loss", "voltage_index", "max_loading"])
def test_so_does_a_three_phase_feeder(measure):
    network = hr.read_network("village").with_open("s3,t2,t3")
    plan = hr.solve(network, cap=f"{measure}<={measure}0")
    assert plan.status == "optimal"
    assert plan.loss_kw <= hr.power_flow(network).loss_kw + 1e-9


@pytest.mark.parametrize("method", ["hybrid", "milp", "exhaustive"])
def test_a_source_may_stand_at_the_cap_on_the_deviation(run_case, method):
    plan = run_case("verdicts", f'solve ring105 --cap "max_deviation<=0.05" --method {method}')
    assert (plan["status"], plan["loss_kw"]) == ("optimal", pytest.approx(108.407, abs=1e-3))


@pytest.mark.parametrize("profile", [False, True])
@pytest.mark.parametrize("method", ["hybrid", "milp", "exhaustive"])
def test_a_loading_is_a_share_of_the_owners_rating(cases, method, profile, write):
    network = cases("verdicts") / "no_worse_loading"
    options = {"limits": "no-worse"}
    if profile:
        options["profile"] = write("cases.csv", "case,hours,load\npeak,1,1\nagain,1,0.9999999\n")
    plan = hr.solve(network, method, cap="max_loading<=110", **options)
    assert (plan.open, plan.loss_kw) == (("ab",), pytest.approx(33.809, abs=1e-3))
    stated = hr.power_flow(network, "ab")
    assert plan.max_loading_percent == pytest.approx(stated.max_loading_percent)
    assert plan.switched().branches[0].max_a == 100
    for objective in ("max_loading", "load_balance"):
        values = [hr.power_flow(network, s).measures[objective] for s in ("ab", "bc", "cd")]
        best = hr.solve(network, method, objective=objective, **options)
        assert (best.status, best.objective_value) == ("optimal", pytest.approx(min(values)))


def test_units_are_placed_within_moved_ratings(cases):
    network = cases("verdicts") / "no_worse_loading"
    plan = hr.place(network, generators=1, max_kw=100, limits="no-worse")
    assert plan.status == "optimal"
    assert 100 < plan.max_loading_percent < hr.power_flow(network).max_loading_percent


def test_the_curve_ends_at_the_fewest_operations_that_reach_the_best(run_case):
    found = run_case("verdicts", "operations curve_tie --objective load_balance")
    last = found["curve"][-1]
    assert last["operations"] == 4
    assert last["objective_value"] == pytest.approx(found["best_objective_value"])


@pytest.mark.parametrize("factor", [1e30, 1e12, 1e-9, 1e-30])
@pytest.mark.parametrize("form", ["{}*loss", "{}*loss**2", "{}*(loss+0.001*ens)"])
def test_the_scale_of_an_objective_changes_no_answer(factor, form):
    objective = form.format(factor)
    plan = hr.solve("civanlar16", objective=objective)
    usual = hr.solve("civanlar16", objective=form.format(1))
    assert (plan.status, plan.open) == ("optimal", usual.open)
    assert plan.objective_value / factor == pytest.approx(usual.objective_value)
    assert 0.9999 <= plan.objective_bound / plan.objective_value <= 1
    assert plan.gap_percent <= 0.01
    verdict = hr.verify("civanlar16", objective=objective)
    assert verdict.verdict == "suboptimal"
    assert verdict.gap_percent > 8


def test_a_function_may_have_any_scale_too():
    plan = hr.solve("civanlar16", objective=lambda flow: 1e40 * flow.loss_kw)
    assert (plan.status, plan.open) == ("optimal", ("17", "19", "26"))


def with_an_empty_bus():
    network = hr.read_network("civanlar16")
    buses = [replace(b, p_kw=0, q_kvar=0) if b.id in ("7", "11") else b for b in network.buses]
    return network, hr.Network(buses, network.branches)


def test_a_bus_that_is_read_with_a_load_is_a_customer():
    network, emptied = with_an_empty_bus()
    loads = {b.id: {"p_kw": b.p_kw, "q_kvar": b.q_kvar} for b in network.buses if b.kind == "load"}
    solver = hr.Solver(emptied, objective="saifi")
    solver.solve()
    fresh = hr.solve(network, objective="saifi")
    assert solver.solve(readings=loads).objective_value == pytest.approx(fresh.objective_value)


def test_so_is_one_that_has_load_in_a_profile_alone(write):
    network, emptied = with_an_empty_bus()
    profile = write("day.csv", "case,hours,7:p_kw,11:p_kw\na,1,100,0\nb,1,0,100\n")
    saifi = hr.power_flow(emptied, profile=profile).measures["saifi"]
    assert saifi == pytest.approx(hr.power_flow(network).measures["saifi"])


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ("139.42", False),
        ("139.50", False),
        ("139.5", True),
        ("139.55", True),
        ("139.6", True),
        ("139.42 --tolerance 0.1", True),
    ],
)
def test_a_claim_below_the_bound_fails_unless_it_is_a_rounding(run_case, options, holds):
    verdict = run_case(
        "verdicts", f"verify baran33 --open {BEST['baran33']} --claimed-kw {options}"
    )
    assert verdict["claim_holds"] is holds


def test_a_table_keeps_the_digits_of_its_claims(write):
    rows = "".join(f"17 19 26;{mw}\n" for mw in ("0,4661", "0,466", "0,4658", "0,46600"))
    claims = hr.verify_claims("civanlar16", write("c.csv", f"open;loss (MW)\n{rows}")).claims
    assert [claim.claim_holds for claim in claims] == [True, True, False, False]


@pytest.mark.parametrize("locks", [{}, {"switchable": True, "locked_end": "both"}])
def test_no_certificate_covers_a_loop_that_cannot_open(cases, locks):
    certificate = json.loads((cases("verdicts") / "twin.json").read_text())
    for transformer in certificate["network"]["branches"][:2]:
        transformer.update(locks)
    with pytest.raises(checker.NotProven, match="'T2' is on a loop that cannot open"):
        checker.check(certificate)


def test_check_and_the_checker_refuse_alike(run_case, cases):
    assert "cannot open" in run_case("verdicts", "check twin twin.json")["reason"]
    command = [sys.executable, checker.__file__, cases("verdicts") / "twin.json"]
    assert subprocess.run(command, capture_output=True).returncode == 1
    assert "balanced networks only" in run_case("verdicts", "check ring.dss ring.json")["reason"]


def test_a_front_by_caps_is_the_same_in_either_order(engines):
    engines(enumeration=Use.NEVER)
    fronts = [
        hr.pareto("civanlar16", "exact", objectives=o)
        for o in ("loss,operations", "operations,loss")
    ]
    assert all(front.proven for front in fronts)
    assert [p.objective_values[::-1] for p in fronts[0].front[::-1]] == [
        p.objective_values for p in fronts[1].front
    ]


def test_a_long_profile_keeps_the_time_limit(write):
    rows = "".join(f"{hour},{0.5 + hour / 200}\n" for hour in range(100))
    profile = write("hours.csv", f"time,load\n{rows}")
    plan = hr.solve("civanlar16", profile=profile, time_limit=1e-9)
    assert plan.timed_out
    assert "The time ran out" in plan.summary()


def test_a_scan_in_several_batches_adds_up_like_its_halves():
    network = town(5000)
    table = pd.DataFrame({"time": range(1000), "load": [0.5 + row / 2000 for row in range(1000)]})
    halves = [hr.power_flow(network, profile=half) for half in (table[:500], table[500:])]
    whole = hr.power_flow(network, profile=table)
    assert whole.energy_loss_kwh == pytest.approx(sum(half.energy_loss_kwh for half in halves))
