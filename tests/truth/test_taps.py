"""Free taps, held against every tree at every position."""

import random
from dataclasses import replace

import pytest

import hybrid_recon as hr
from hybrid_recon.network.network import unchecked_copy, with_tap_rules
from hybrid_recon.network.records import Band, TapRules
from hybrid_recon.solving.running.engines import Use
from tests.effort import EFFORT
from tests.truth.oracle import brute_force, fed_buses, judge
from tests.truth.tapped_grids import (
    at_positions,
    every_tree_and_position,
    least_by_tree,
    tapped_grid,
)

FACTORS = ((1.0, 0.0), (0.3, 1.0))  # on the load and on the generation, in each row
PROFILE = "case,hours,load,generation\npeak,3,1,0\nsunny,1,0.3,1\n"


def seeds(first, count):
    return pytest.mark.parametrize("seed", range(first, first + count * EFFORT))


def close(value):
    return pytest.approx(value, rel=1.02e-4, abs=2e-5)


def judged(network, plan, row=0, opened=None):
    opened = set(plan.open if opened is None else opened)
    tapped = at_positions(network, {name: by_row[row] for name, by_row in plan.taps.items()})
    return judge(tapped, opened, fed_buses(tapped, opened))


def assert_is_the_best(plan, values):
    assert plan.status == ("optimal" if values else "infeasible")
    if values:
        assert plan.objective_value == close(min(values))
        assert plan.objective_bound <= min(values) * (1 + 2e-6) + 2e-5


@seeds(0, 25)
def test_each_proof_covers_every_position_at_a_source(seed, engines):
    engines(enumeration=Use.NEVER)
    network = tapped_grid(seed)
    least = least_by_tree(network)
    for method in ("hybrid", "milp", "exhaustive"):
        plan = hr.solve(network, method, free_taps="all", evaluations=10**6)
        assert_is_the_best(plan, least.values())
        if least:
            assert judged(network, plan).feasible
            assert judged(network, plan).loss_kw == close(plan.loss_kw)
            assert hr.power_flow(plan.switched()).loss_kw == close(plan.loss_kw)


@seeds(100, 6)
@pytest.mark.parametrize("method", ["branch-exchange", "ioacs", "abc", "lindistflow", "relief-aco"])
def test_a_heuristic_sets_the_best_taps_for_its_switches(seed, method):
    network = tapped_grid(seed)
    plan = hr.solve(network, method, free_taps="all", evaluations=300)
    least = least_by_tree(network)
    assert plan.status != "infeasible" or not least
    if plan.status in ("feasible", "optimal"):
        assert plan.loss_kw == close(least[frozenset(plan.open)])
    else:
        assert frozenset(plan.open) not in least


@seeds(200, 8)
@pytest.mark.parametrize("kind", ["low side", "regulator"])
def test_other_taps_are_proven_by_trying_every_tree(seed, kind):
    network = tapped_grid(seed, kind)
    assert_is_the_best(hr.solve(network, free_taps="all"), least_by_tree(network).values())


def test_two_taps_in_one_feeder_give_no_bound():
    network = tapped_grid(3)
    tap = {"tap_pos": 0.0, "tap_min": -2.0, "tap_max": 2.0, "tap_step_percent": 1.0}
    branches = [replace(network.branches[1], **tap), network.branches[0], *network.branches[2:]]
    network = replace(network, branches=branches).with_limits(0.9, 1.1)
    plan = hr.solve(network, free_taps="all")
    assert (plan.status, plan.objective_bound) == ("feasible", None)
    assert "several taps" in plan.summary()
    assert judged(network, plan).loss_kw == close(plan.loss_kw)


@seeds(300, 10)
def test_each_row_has_its_own_positions(seed, write, engines):
    engines(enumeration=Use.NEVER)
    network = tapped_grid(seed)
    profile = write("cases.csv", PROFILE)
    rows = [network.with_loads(*factors) for factors in FACTORS]
    peak, sunny = map(least_by_tree, rows)
    means = [(3 * peak[tree] + sunny[tree]) / 4 for tree in peak.keys() & sunny.keys()]
    for method in ("hybrid", "milp"):
        plan = hr.solve(network, method, profile=profile, free_taps="all", evaluations=10**6)
        assert_is_the_best(plan, means)
        if means:
            assert all(judged(loaded, plan, row).feasible for row, loaded in enumerate(rows))

    schedule = hr.schedule(network, profile, free_taps="all")
    assert schedule.status == ("optimal" if peak and sunny else "infeasible")
    if peak and sunny:
        assert schedule.total_kwh == close(3 * min(peak.values()) + min(sunny.values()))
        for row, period in enumerate(schedule.periods):
            assert judged(rows[row], schedule, row, period.open).loss_kw == close(period.loss_kw)


@seeds(400, 8)
def test_taps_are_set_for_the_objective(seed):
    network = tapped_grid(seed)
    sources = [abs(1 - bus.v_set_pu) for bus in network.buses if bus.kind == "source"]

    def deviations(case):
        return [*sources, *(abs(1 - v) for v in case.v_pu.values())]

    for objective, of_all in (("max_deviation", max), ("sum_deviation", sum)):
        least = least_by_tree(network, lambda case, of_all=of_all: of_all(deviations(case)))
        assert_is_the_best(hr.solve(network, objective=objective, free_taps="all"), least.values())
    within = [c.loss_kw for _, c in every_tree_and_position(network) if max(deviations(c)) <= 0.035]
    assert_is_the_best(hr.solve(network, cap="max_deviation<=0.035", free_taps="all"), within)


def test_an_objective_that_ties_the_feeders_together_gives_no_bound():
    network = tapped_grid(3).with_limits(0.9, 1.1)
    plan = hr.solve(network, objective="loss + 900*max_deviation", free_taps="all")
    assert (plan.status, plan.objective_bound) == ("feasible", None)


@seeds(500, 8)
def test_verify_judges_switches_at_their_best_taps(seed):
    network = tapped_grid(seed)
    least = least_by_tree(network)
    for tree, loss_kw in list(least.items())[:3]:
        verdict = hr.verify(network, sorted(tree), free_taps="all")
        assert verdict.loss_kw == close(loss_kw)
        assert judged(network, verdict).loss_kw == close(loss_kw)
        assert verdict.best_loss_kw == close(min(least.values()))
    if not least:
        assert hr.verify(network, free_taps="all").verdict in ("infeasible", "not_radial")


@seeds(600, 8)
@pytest.mark.parametrize("enumeration", [Use.NEVER, Use.ALWAYS])
def test_a_restoration_serves_the_most_at_any_position(seed, enumeration, engines):
    engines(enumeration=enumeration, few_operations=enumeration)
    network = tapped_grid(seed)
    failed = next(b for b in network.branches if b.closed and b.switchable)
    branches = [
        replace(b, closed=False, switchable=False) if b is failed else b for b in network.branches
    ]
    after = unchecked_copy(network, branches=branches)
    worth = {bus.id: bus.p_kw * bus.priority for bus in network.buses}
    served = [
        sum(worth[bus] for bus in case.fed) for _, case in every_tree_and_position(after, True)
    ]
    plan = hr.restore(network, failed.id, free_taps="all", shed_supplied=True)
    assert plan.status == ("optimal" if served else "infeasible")
    if served:
        dark = sum(worth[bus] for bus in plan.unserved_buses)
        assert sum(worth.values()) - dark == close(max(served))


@seeds(700, 12)
def test_an_infeasible_grid_says_whether_held_taps_are_the_cause(seed):
    network = tapped_grid(seed).with_limits(0.975, 1.02)
    plan = hr.solve(network)
    assert plan.taps == {}
    is_cured = plan.status == "infeasible" and bool(least_by_tree(network))
    assert bool(plan.cured_by_taps) == is_cured == ("--free-taps" in plan.summary())


def followed(network, tree, band):
    """Judge a tree where a controller of t0 leaves it. None if it hunts or diverges."""
    changer = next(branch for branch in network.branches if branch.id == "t0")
    raising = -1 if changer.tap_step_percent > 0 else 1
    position = changer.tap_pos
    for _ in range(6):
        case = judge(at_positions(network, {"t0": position}), tree, fed_buses(network, tree))
        if case is None:
            return None
        v_pu = case.v_pu[band.bus]
        step = raising * (int(v_pu < band.lowest_pu) - int(v_pu > band.highest_pu))
        if step == 0 or abs(position + step) > 2:
            return case
        position += step
    return None


@seeds(800, 25)
def test_a_proof_follows_a_controller(seed, engines):
    engines(enumeration=Use.NEVER)
    network = tapped_grid(seed).with_limits(0.9, 1.1)
    lowest_pu = random.Random(seed).uniform(0.98, 1.02)
    band = Band("b0", lowest_pu, lowest_pu + random.Random(-seed).uniform(0.021, 0.05), 0)
    bands = {branch.id: band for branch in network.branches if branch.id in ("t0", "twin")}
    cases = [followed(network, case.open, band) for case in brute_force(network)]
    plan = hr.solve(with_tap_rules(network, TapRules(bands)), evaluations=10**6)
    assert_is_the_best(plan, [case.loss_kw for case in cases if case and case.feasible])


@pytest.mark.parametrize("method", ["hybrid", "milp"])
def test_a_controller_may_pass_a_position_that_overloads_a_line_many_times(method, engines):
    """At bus s, load and generation cancel only at the voltage where the controller stops."""
    engines(enumeration=Use.NEVER, prices=Use.ALWAYS)
    tap = {"tap_pos": 0.0, "tap_min": -2.0, "tap_max": 2.0, "tap_step_percent": 1.5}
    buses = [
        hr.Bus("hv", "source", base_kv=110),
        *(hr.Bus(name, "load", base_kv=20, p_kw=300) for name in ("b0", "b1", "b2")),
        hr.Bus("s", "load", base_kv=20, shunt_kw=5000, gen_kw=5150),
    ]
    branches = [
        hr.Branch("t0", "hv", "b0", 0.01, 0.1, kind="transformer", switchable=False, **tap),
        hr.Branch("spur", "b0", "s", 0.01, 0.01, switchable=False, max_a=1.5),
        hr.Branch("one", "b0", "b1", 3, 1),
        hr.Branch("two", "b1", "b2", 1, 1),
        hr.Branch("tie", "b2", "b0", 1, 1, closed=False),
    ]
    network = hr.Network(buses, branches, "cancelling")
    band = Band("b0", 1.01, 1.03, 0)
    cases = [followed(network, {name}, band) for name in ("one", "two", "tie")]
    assert all(case.feasible for case in cases)
    plan = hr.solve(with_tap_rules(network, TapRules({"t0": band})), method, evaluations=10**6)
    assert_is_the_best(plan, [case.loss_kw for case in cases])
