"""A plan and its steps are ones that a control room would carry out."""

import pytest

import hybrid_recon as hr
from hybrid_recon.solving.answers import outages


def steps_of(plan):
    return [(s["action"], s["switch"], s["purpose"], s["unserved_kw"]) for s in plan["steps"]]


def test_a_limit_that_was_broken_before_darkens_nobody(run_case):
    plan = run_case("verdicts", "restore sheds_elsewhere --outage B1")
    assert (plan["status"], plan["unserved_kw"], plan["disconnected_kw"]) == ("optimal", 0, 0)
    assert steps_of(plan) == [("open", "B1", "isolate", 10), ("close", "B2", "restore", 0)]
    assert plan["max_loading_percent"] == pytest.approx(101, abs=0.5)


def test_supplied_load_is_traded_only_on_request(run_case):
    plan = run_case("verdicts", "restore sheds_elsewhere --outage B1 --shed-supplied")
    assert (plan["unserved_kw"], plan["disconnected_kw"]) == (2000, 2000)
    assert ("open", "A1", "shed", 2010) in steps_of(plan)


def grid(loads, lines, sources="s"):
    """Each line is (its two buses, whether it is closed, its rating)."""
    buses = [hr.Bus(name, "source", 10) for name in sources]
    buses += [hr.Bus(name, "load", 10, **fields) for name, fields in loads.items()]
    branches = [hr.Branch(ends, *ends, 0.1, 0.1, closed, max_a) for ends, closed, max_a in lines]
    return hr.Network(buses, branches)


def test_a_small_customer_does_not_make_way_for_a_large_one():
    loads = {"a": {"p_kw": 1000}, "b": {"p_kw": 0}, "c": {"p_kw": 100}}
    network = grid(loads, [("sa", 1, None), ("sb", 1, 60), ("bc", 1, None), ("ab", 0, None)])
    kept, traded = (hr.restore(network, "sa", shed_supplied=shed) for shed in (False, True))
    assert (kept.status, kept.unserved_buses, kept.disconnected_kw) == ("optimal", ("a",), 0)
    assert (traded.unserved_buses, traded.disconnected_kw) == (("c",), 100)


def test_where_some_must_go_it_is_the_least_even_by_a_little():
    """Without its generator, the feeder must lose c or d. Losing d would make room for e."""
    loads = {"a": {"p_kw": 0}, "c": {"p_kw": 100}, "d": {"p_kw": 101, "q_kvar": 200}}
    loads |= {"g": {"gen_kw": 200}, "e": {"p_kw": 100}}
    lines = [("sa", 1, 14.5), ("ac", 1, None), ("ad", 1, None), ("ag", 1, None)]
    plan = hr.restore(grid(loads, [*lines, ("se", 1, None), ("ae", 0, None)]), "ag,se")
    assert (plan.status, plan.disconnected_kw, plan.unserved_kw) == ("optimal", 100, 200)


def test_a_failed_source_is_disconnected_first_and_written_so(run_case, tmp_path):
    written = tmp_path / "after"
    plan = run_case("verdicts", f"restore backfeed_source --outage bus:A --write {written}")
    assert steps_of(plan) == [("open", "bus:A", "isolate", 500), ("close", "T", "restore", 0)]
    flow = hr.power_flow(written)
    assert (flow.radial, flow.loss_kw) == (True, pytest.approx(plan["loss_kw"]))


@pytest.mark.parametrize("name", ["page.html", "book.xlsx", "layer.geojson"])
def test_a_report_shows_a_failed_source(cases, tmp_path, name):
    network = hr.read_network(cases("verdicts") / "backfeed_source")
    for result in (hr.restore(network, "bus:A"), hr.restore_each(network, jobs=1)):
        hr.write_report(result, tmp_path / name)
        assert (tmp_path / name).stat().st_size


def test_a_step_opens_first_where_closing_would_overload(cases):
    plan = hr.solve(cases("verdicts") / "steps_overload")
    expected = [("open", "S", "transfer", 500), ("close", "T", "transfer", 0)]
    assert (steps_of(plan.to_dict()), plan.interrupted_kw) == (expected, 500)
    assert "interrupts 500.0 kW" in plan.summary()
    assert all(step.within_limits for step in plan.steps)


def test_so_does_a_schedule(cases, write):
    profile = write("day.csv", "time,load\n0,0.5\n1,1\n")
    schedule = hr.schedule(cases("verdicts") / "steps_overload", profile)
    assert [period.interrupted_kw for period in schedule.periods] == [250, 0]
    assert "interrupts 250.0 kW" in schedule.summary()


def test_a_feeder_is_switched_dead_where_nothing_else_is_safe():
    """The generator at g overloads the head sg unless just one of the two loads is on it."""
    buses = [hr.Bus("s", "source", 10), hr.Bus("t", "source", 10, v_set_pu=1.08)]
    buses += [hr.Bus("g", "load", 10, gen_kw=1400)]
    buses += [hr.Bus(name, "load", 10, 1000) for name in "ab"]
    ohms = {"sg": 0.1, "ga": 1.0, "gb": 0.1, "ta": 0.1, "tb": 10.0}
    lines = [
        hr.Branch(p, *p, r, 0.1, p not in ("gb", "ta"), 30 if p == "sg" else 100)
        for p, r in ohms.items()
    ]
    plan = hr.solve(hr.Network(buses, lines))
    moves = [(step.action, step.switch) for step in plan.steps]
    assert (plan.open, plan.interrupted_kw) == (("ga", "tb"), 2000)
    assert moves.index(("open", "sg")) < moves.index(("close", "sg"))
    assert all(step.within_limits for step in plan.steps)


def test_a_loop_of_ideal_switches_interrupts_nobody():
    buses = [hr.Bus("s", "source", 10), *(hr.Bus(name, "load", 10, 100) for name in "abc")]
    lines = [hr.Branch("sa", "s", "a", 1, 1)]
    lines += [
        hr.Branch(p, *p, 0, 0, p != "ac", 8 if p == "ab" else None) for p in ("ab", "bc", "ac")
    ]
    plan = hr.solve(hr.Network(buses, lines))
    assert (plan.operations, plan.interrupted_kw) == (2, 0)


def test_an_outage_that_takes_too_many_operations_is_one_row_of_the_table():
    loads = {name: {"p_kw": 100} for name in "abc"}
    network = grid(loads, [(ends, 1, None) for ends in ("sa", "ab", "bc")]).with_locked("ab")
    table = hr.restore_each(network, max_operations=1, jobs=1)
    assert [row["status"] for row in table.to_table()].count("infeasible") == 1
    assert table.outages[1].unserved_kw is None
    assert "operations is 2, above its cap of 1" in table.outages[1].summary()
    assert "For ab there is no plan" in table.summary()


def test_an_interrupted_table_says_how_far_it_got(monkeypatch):
    restore = outages.Outages.restore

    def interrupted_at_the_third(self, outage):
        if outage == ["13"]:
            raise KeyboardInterrupt
        return restore(self, outage)

    monkeypatch.setattr(outages.Outages, "restore", interrupted_at_the_third)
    table = hr.restore_each("civanlar16", jobs=1)
    assert "interrupted after 2 of the 16 outages" in table.summary()
    assert len(table.not_studied) == 14


def test_the_flows_of_a_table_are_solved_again_when_asked_for():
    for plan in hr.restore_each("civanlar16", jobs=1).outages:
        assert (plan.flow.open, plan.flow.loss_kw) == (plan.open, pytest.approx(plan.loss_kw))


def test_the_steps_hold_in_every_load_case(cases, write):
    """The two sources are level at the peak, and apart at night."""
    profile = write("cases.csv", "case,hours,load,B:v_set_pu\npeak,1,1,1.0\nnight,1,0.3,1.05\n")
    plan = hr.solve(cases("verdicts") / "steps_overload", profile=profile)
    assert ([step.action for step in plan.steps], plan.interrupted_kw) == (["open", "close"], 500)


def two_substations(*, tied=True, first_is_switch=True):
    """A feeds m and then x. B feeds y, which a tie may join to x."""
    buses = [hr.Bus("A", "source", 10), hr.Bus("B", "source", 10)]
    buses += [hr.Bus(name, "load", 10, 100) for name in "mxy"]
    lines = [
        hr.Branch("L1", "A", "m", 1, 1, switchable=first_is_switch),
        hr.Branch("S", "m", "x", 1, 1),
        hr.Branch("L2", "B", "y", 1, 1),
    ]
    return hr.Network(buses, lines + [hr.Branch("T", "x", "y", 1, 1, closed=False)] * tied)


def test_a_line_without_a_switch_is_cut_off_by_the_breaker_at_its_source(tmp_path):
    plan = hr.restore(two_substations(first_is_switch=False), "L1")
    assert [(step.action, step.switch) for step in plan.steps] == [
        ("open", "L1"),
        ("open", "S"),
        ("close", "T"),
    ]
    assert (plan.status, plan.tripped, plan.unserved_kw) == ("optimal", ("L1",), 100)
    assert not plan.switched().branches[0].closed
    hr.write_network(plan.switched(), tmp_path / "after")
    assert hr.power_flow(tmp_path / "after").loss_kw == pytest.approx(plan.loss_kw)


@pytest.mark.parametrize("name", ["after", "after.xlsx", "after.m", "after.json"])
def test_no_later_plan_closes_onto_the_fault(tmp_path, name):
    plan = hr.restore(two_substations(), "L1")
    hr.write_network(plan.switched(), tmp_path / name)
    again = hr.solve(tmp_path / name)
    assert (again.operations, again.loss_kw) == (0, pytest.approx(plan.loss_kw))


@pytest.mark.parametrize("name", ["after", "after.m", "after.json"])
def test_an_area_that_has_lost_its_only_source_is_written_readably(tmp_path, name):
    plan = hr.restore(two_substations(tied=False), "bus:A")
    hr.write_network(plan.switched(), tmp_path / name)
    assert hr.power_flow(tmp_path / name).loss_kw == pytest.approx(plan.loss_kw)


def test_a_network_without_a_source_is_not_written(tmp_path):
    plan = hr.restore(two_substations(), "bus:A,bus:B")
    with pytest.raises(hr.InputError, match="no source is left"):
        hr.write_network(plan.switched(), tmp_path / "after")
