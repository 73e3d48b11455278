"""Units over a profile, fronts with units, and the verdict on a schedule."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.solving.running.engines import Use

DAY = "time,load,generation\n00:00,0.5,0\n08:00,1,1\n16:00,1,0.2\n"  # Two rows have the same load.
ROWS = [(0.5, 0.0), (1.0, 1.0), (1.0, 0.2)]
BEST = "7 9 14 32 37"
NOW = "33 34 35 36 37"


def test_a_generator_follows_the_factor_and_a_capacitor_does_not(write):
    network = hr.read_network("baran33")
    flow = hr.power_flow(network, place="18:600:100,30:0:400", profile=write("day.csv", DAY))
    losses_kw = [
        hr.power_flow(
            network.with_loads(load), place=[("18", 600 * factor, 100 * factor), ("30", 0, 400)]
        ).loss_kw
        for load, factor in ROWS
    ]
    assert (flow.energy_loss_kwh, flow.warnings) == (approx(8 * sum(losses_kw)), ())


def test_without_a_factor_a_generator_runs_all_the_time(write):
    profile = write("cases.csv", "case,load\nlow,0.5\nhigh,1\n")
    losses_kw = [hr.power_flow("baran33", place="18:600", load_scale=x).loss_kw for x in (0.5, 1)]
    assert hr.power_flow("baran33", place="18:600", profile=profile).loss_kw == approx(
        np.mean(losses_kw)
    )


@pytest.mark.parametrize("limits", ["stated", "no-worse"])
def test_a_placement_over_a_day_is_written_verified_and_reported(limits, write, run_case, tmp_path):
    profile = write("day.csv", DAY)
    options = {"generators": 1, "capacitors": 1, "keep_switches": True, "profile": profile}
    options |= {"limits": limits, "v_min": 0.9 if limits == "stated" else 0.96}
    found = hr.place("baran33", **options)
    assert found.status == "optimal"
    assert found.initial_energy_loss_kwh == approx(
        hr.power_flow("baran33", profile=profile).energy_loss_kwh
    )
    assert "changes nothing" not in str(found.warnings)
    verdict = hr.verify("baran33", place=found.placed, **options)
    assert (verdict.verdict, verdict.energy_loss_kwh) == ("optimal", approx(found.energy_loss_kwh))
    for result in (found, verdict):
        hr.write_report(result, tmp_path / "report.xlsx")

    line = (
        f"place baran33 --generators 1 --keep-switches --profile {profile} --write {tmp_path}/out"
    )
    written = run_case("studies", line)
    assert hr.power_flow(tmp_path / "out", profile=profile).loss_kw == approx(written["loss_kw"])


def test_pandapower_confirms_a_placement_over_a_day(write):
    pytest.importorskip("pandapower")
    net = hr.to_pandapower(hr.read_network("baran33"))
    found = hr.place(net, generators=1, keep_switches=True, profile=write("day.csv", DAY))
    assert (found.status, found.warnings) == ("optimal", ())


def test_very_many_rows_give_a_plan_that_holds_in_all_and_says_why_it_has_no_bound(engines):
    engines(annealing=Use.NEVER)  # There is one tree and one site.
    hours = np.arange(400)
    sun = np.maximum(-np.cos(hours * math.tau / 24), 0)
    profile = pd.DataFrame(
        {"time": hours, "load": 0.6 + 0.3 * np.sin(hours / 9), "generation": sun}
    )
    options = {"profile": profile, "v_max": 1.001}
    found = hr.place("baran33", generators=1, sites="18", keep_switches=True, **options)
    assert (found.status, found.lower_bound_kw) == ("feasible", None)
    assert "placing units has a bound only for up to 24 load cases" in str(found.warnings)
    size_kw = found.placed[0].p_kw
    flows = [
        hr.power_flow("baran33", place=[("18", size_kw * x)], **options) for x in (0.98, 1, 1.02)
    ]
    assert [flow.feasible for flow in flows] == [True, True, False]
    assert flows[0].loss_kw > flows[1].loss_kw == approx(found.loss_kw)


def try_sizes(problem):
    for p_kw in np.linspace(0, 3000, 10):
        problem.objectives(problem.network.open, [(problem.sites[-1], p_kw)])


@pytest.mark.parametrize("method", ["nsaco", "pesa2", try_sizes])
def test_each_point_of_a_front_has_the_units_that_give_it(method, write, tmp_path):
    profile = write("day.csv", DAY)
    objectives = "loss,max_deviation"
    front = hr.pareto(
        "baran33", method, objectives=objectives, generators=1, profile=profile, evaluations=150
    )
    assert all(len(point.placed) == 1 for point in front.front) and front.front
    for point, row in zip(front.front, front.to_table(), strict=True):
        measures = hr.power_flow(
            "baran33", point.open, place=row["place"], profile=profile
        ).measures
        assert point.objective_values == approx((measures["loss"], measures["max_deviation"]))
    if method == "nsaco":
        hr.write_report(front, tmp_path / "front.html")


def test_a_point_with_units_is_held_against_a_front_with_units():
    options = {"objectives": "loss,max_deviation", "generators": 1, "keep_switches": True}
    dominance = hr.verify("baran33", place="18:100", time_limit=1, **options).dominance
    better = hr.power_flow("baran33", dominance.by_open, place=dominance.by_placed)
    assert dominance.dominated
    assert better.loss_kw == approx(dominance.by_values[0])


def test_a_campaign_of_fronts_with_a_dispatch_over_a_day_resumes(write, tmp_path):
    network = hr.read_network("civanlar16")
    buses = [replace(bus, gen_max_kw=3000.0) if bus.id == "12" else bus for bus in network.buses]
    network = replace(network, buses=buses)
    options = {"dispatch": True, "profile": write("day.csv", DAY), "objectives": "loss,operations"}
    options |= {"out": tmp_path / "campaign", "evaluations": 200, "jobs": 1}
    first = hr.compare(network, "nsaco,pesa2", runs=1, **options)
    again = hr.compare(network, "nsaco,pesa2", runs=2, **options)
    assert again.choices == first.choices
    assert [run["status"] for run in again.runs] == ["feasible"] * 4
    for run in again.runs:
        flow = hr.power_flow(network, run["open"], place=run["place"], profile=options["profile"])
        assert flow.loss_kw == approx(run["loss_kw"])


@pytest.fixture
def judge(write):
    def verdict_on(*rows, header="time,open", **options):
        table = write("schedule.csv", "\n".join([header, *rows]))
        return hr.verify("baran33", schedule=table, profile=write("day.csv", DAY), **options)

    return verdict_on


def test_a_schedules_energy_and_operations_are_recomputed(judge, tmp_path):
    energy_kwh = 8 * (hr.power_flow("baran33", load_scale=0.5).loss_kw + 2 * 139.5513)
    rows = (f"0,{NOW}", f"8:00,{BEST}", f"16:00:00,{BEST}")
    verdict = judge(*rows, switch_cost_kwh=5, claimed=round(energy_kwh + 40, 1))
    assert (verdict.verdict, verdict.operations, verdict.claim_holds) == ("suboptimal", 8, True)
    assert verdict.energy_loss_kwh == approx(energy_kwh, rel=1e-5)
    assert verdict.gap_percent == approx(
        100 * (1 - verdict.lower_bound_kwh / (energy_kwh + 40)), rel=1e-3
    )
    assert [period.operations for period in verdict.periods] == [0, 8, 0]
    hr.write_report(verdict, tmp_path / "verdict.html")


def test_our_own_schedule_is_optimal_as_it_is_printed(write, tmp_path):
    options = {"profile": write("day.csv", DAY), "switch_cost_kwh": 2}
    ours = hr.schedule("civanlar16", **options)
    table = pd.DataFrame(ours.to_table())
    table.assign(open=table["open"].str.join(" ")).to_csv(tmp_path / "ours.csv", index=False)
    verdict = hr.verify("civanlar16", schedule=tmp_path / "ours.csv", **options)
    assert (verdict.verdict, verdict.claim_holds) == ("optimal", True)
    assert (verdict.total_kwh, verdict.operations) == (approx(ours.total_kwh), ours.operations)


@pytest.mark.parametrize(
    ("second", "options", "standing", "cause"),
    [
        ("7 9 14 32", {}, "not_radial", "not radial at 08:00: branches"),
        (NOW, {"v_min": 0.92}, "infeasible", "in row 08:00, bus"),
        (BEST, {"lock": "7"}, "infeasible", "it moves the locked switch 7"),
        (NOW, {"max_operations": 10}, "infeasible", "operations is 24, above its cap of 10"),
        (BEST, {"claimed": 2000}, "optimal", "The claim does not hold: the total is"),
    ],
)
def test_each_period_is_checked(second, options, standing, cause, judge):
    verdict = judge(f"00:00,{BEST}", f"08:00,{second}", f"16:00,{BEST}", gap=1, **options)
    assert (verdict.verdict, cause in verdict.summary()) == (standing, True), verdict.summary()


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("00:00 09:00 16:00", "row 3, column time: it is '09:00', but the profile has '08:00'"),
        ("00:00 08:00", "row 3, column time: no row follows for the profile's '16:00'"),
        ("00:00 08:00 16:00 20:00", "row 5, column time: the profile has ended"),
    ],
)
def test_times_that_do_not_match_name_their_row(times, message, judge):
    with pytest.raises(hr.InputError, match=message):
        judge(*(f"{time},{BEST}" for time in times.split()))


def test_what_a_schedule_cannot_have_is_refused(judge):
    rows = (f"00:00,{BEST}", f"08:00,{BEST}", f"16:00,{BEST}")
    with pytest.raises(hr.InputError, match=r"row 3, column open: .*99"):
        judge(rows[0], "08:00,7 9 14 32 99", rows[2])
    with pytest.raises(hr.InputError, match="has no column time"):
        judge(*rows, header="when,open")
    with pytest.raises(hr.InputError, match="--schedule takes no --generators"):
        judge(*rows, generators=1)
    with pytest.raises(hr.InputError, match="--schedule needs --profile"):
        hr.verify("baran33", schedule="schedule.csv")


def test_a_unit_at_an_unknown_bus_names_its_row(write):
    claims = write("claims.csv", "place,claimed_kw\n99:500,100\n")
    with pytest.raises(hr.InputError, match="row 2, column place: baran33 has no bus '99'"):
        hr.verify_claims("baran33", claims, profile=write("day.csv", DAY))


def with_a_dispatchable_generator():
    network = hr.read_network("baran33")
    buses = [replace(bus, gen_max_kw=500) if bus.id == "14" else bus for bus in network.buses]
    return hr.Network(buses, network.branches)


@pytest.mark.parametrize("ending", ["html", "xlsx", "geojson"])
def test_setpoints_and_new_units_share_one_table(ending, tmp_path):
    network = with_a_dispatchable_generator()
    plan = hr.place(network, dispatch=True, generators=1, keep_switches=True, time_limit=2)
    assert len(plan.placed) == 2
    hr.write_report(plan, tmp_path / f"plan.{ending}")
    assert (tmp_path / f"plan.{ending}").stat().st_size


def test_a_dispatched_bus_is_no_site():
    with pytest.raises(hr.InputError, match="bus 14 is dispatched"):
        hr.place(with_a_dispatchable_generator(), dispatch=True, generators=1, sites="14,15")


@pytest.mark.parametrize("cell", ["33-37", "33 – 35, 36-37", "33-34-35-36-37"])
def test_a_range_of_switches_in_a_claim(cell, write):
    verdicts = hr.verify_claims("baran33", write("claims.csv", f'open\n"{cell}"\n'))
    assert verdicts.claims[0].open == tuple(NOW.split())


def test_a_point_without_failure_rates_has_no_energy_not_supplied():
    front = hr.pareto("baran69", objectives="loss,max_deviation", evaluations=200)
    assert {point["ens_mwh"] for point in front.to_dict()["front"]} == {None}


def test_a_certificate_for_other_limits_names_the_limit(tmp_path):
    hr.solve("civanlar16", certificate=tmp_path / "proof.json")
    reason = hr.check("civanlar16", tmp_path / "proof.json", v_min=0.93).reason
    assert "v_min_pu is 0.9 in it, and 0.93 here; give the limits" in reason
