from dataclasses import replace

import pytest

import hybrid_recon as hr
from tests.engine.test_power_flow import runpp_kw
from tests.formats.test_pandapower import everything


def two_feeders(locked=(), **changes):
    """s - a - b - c   t, with the tie c-t open."""
    buses = [hr.Bus(name, "source", 10) for name in "st"]
    buses += [
        hr.Bus(name, "load", 10, 100 * (i + 1), **changes.get(name, {}))
        for i, name in enumerate("abc")
    ]
    lines = [
        hr.Branch(p, *p, 1, 1, p != "ct", **changes.get(p, {})) for p in ("sa", "ab", "bc", "ct")
    ]
    return hr.Network(buses, lines).with_locked(locked)


def test_one_tie_restores_everything_and_the_failed_branch_is_not_counted():
    plan = hr.restore(two_feeders(), "sa")
    assert (plan.open, plan.operations, plan.unserved_kw, plan.status) == (("sa",), 1, 0, "optimal")
    assert plan.proven == {"served_load": True, "operations": True, "loss": True}


def test_load_is_shed_by_opening_before_the_tie_closes():
    plan = hr.restore(two_feeders(ct={"max_a": 30}), "sa")
    assert (plan.unserved_buses, plan.unserved_kw) == (("a",), 100)
    assert [(s.action, s.switch, s.within_limits) for s in plan.steps] == [
        ("open", "sa", True),
        ("open", "ab", True),
        ("close", "ct", True),
    ]


def test_a_branch_without_switches_is_isolated_at_the_nearest_ones():
    plan = hr.restore(two_feeders(locked="ab"), "ab")
    assert (plan.unserved_buses, set(plan.to_open), plan.to_close) == (
        ("a", "b"),
        {"sa", "bc"},
        ("ct",),
    )
    assert plan.operations == sum(not step.is_failed for step in plan.steps) == 3


def test_a_source_can_fail_and_generation_holds_up_no_island():
    assert hr.restore(two_feeders(), "s").unserved_kw == 0
    dark = hr.restore(two_feeders(b={"gen_kw": 5000}), "bus:s,bus:t")
    assert (dark.unserved_kw, dark.operations, dark.status) == (600, 0, "optimal")
    assert "no switching helps" in dark.summary()


def test_an_unknown_outage_is_refused():
    with pytest.raises(hr.InputError, match="no branch or source 'a'"):
        hr.restore(two_feeders(), "a")


def test_the_n_minus_one_table_is_the_same_in_parallel():
    network = replace(two_feeders(ct={"max_a": 30}), name="pair")
    alone, shared = (hr.restore_each(network, jobs=jobs).to_table() for jobs in (1, 2))
    assert alone == shared
    assert [row["unserved_kw"] for row in alone] == [100, 0, 0, 100, 0]


@pytest.mark.parametrize("outage", ["line:1", "0", "bus:0"])
def test_runpp_confirms_a_restored_pandapower_net(outage):
    plan = hr.restore(everything(), outage)
    net = hr.to_pandapower(plan.switched())
    assert (plan.status, plan.unserved_kw) == ("optimal", 0)
    assert plan.loss_kw == pytest.approx(runpp_kw(net), rel=1e-5)


@pytest.mark.parametrize("suffix", ["", ".json", ".m"])
def test_the_written_network_is_the_restored_one(suffix, tmp_path):
    for number, plan in enumerate(hr.restore_each(everything(), jobs=1).outages):
        if not plan.loss_kw:
            continue
        hr.write_network(plan.switched(), path := tmp_path / f"after{number}{suffix}")
        assert hr.power_flow(path).loss_kw == pytest.approx(plan.loss_kw, rel=1e-4), plan.outage
