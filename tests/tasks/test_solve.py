import _thread
import json
import threading
from dataclasses import replace

import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.solving.answers.steps import switching_steps
from hybrid_recon.solving.running.threads import watching
from tests.truth.oracle import brute_force, fed_buses, judge

OPTIMA = {
    "civanlar16": 466.127,
    "baran33": 139.551,
    "das70": 301.645,
    "zhang118": 869.730,
    "mantovani136": 280.193,
    "networks/baran69": 99.620,
    "networks/tpc84": 469.878,
    "networks/tpc84-dg": 380.656,
    "networks/reds202": 511.178,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_the_published_optima_are_proven(name, request):
    plan = hr.solve(
        request.getfixturevalue("shared") / name if "/" in name else name, time_limit=300
    )
    assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(OPTIMA[name], rel=1e-4))
    assert plan.lower_bound_kw <= OPTIMA[name] + 1e-3
    assert plan.gap_percent == pytest.approx(100 * (1 - plan.lower_bound_kw / plan.loss_kw))
    assert plan.gap_percent <= 0.01


def test_without_a_feasible_configuration_the_least_violating_is_shown():
    network = hr.read_network("civanlar16", v_min=0.99)
    plan = hr.solve(network)
    least = min(brute_force(network), key=lambda c: sum(max(0.99 - v, 0) for v in c.v_pu.values()))
    assert (plan.status, set(plan.open), plan.lower_bound_kw) == ("infeasible", least.open, None)
    assert "below the lower voltage limit" in plan.summary()


def test_a_meshed_or_diverging_start_is_still_solved():
    meshed = hr.solve(hr.read_network("baran33").with_open([]))
    assert (meshed.status, meshed.operations, round(meshed.loss_kw, 3)) == ("optimal", 5, 139.551)
    assert [step.action for step in meshed.steps] == ["open"] * 5
    collapsed = hr.solve(hr.read_network("baran33").with_open([2, 3, 6, 8, 9]))
    assert (collapsed.status, collapsed.initial_loss_kw) == ("optimal", None)


@pytest.mark.parametrize("method", ["hybrid", "ioacs", "exhaustive"])
def test_a_network_without_loops_has_nothing_to_switch(method):
    network = hr.read_network("baran33")
    plan = hr.solve(replace(network, branches=network.branches[:32]), method)
    assert (plan.status, plan.operations) == ("optimal", 0)
    assert "nothing to switch" in plan.summary()


def test_exhaustive_refuses_a_large_network_with_its_exact_count():
    with pytest.raises(hr.InputError, match="4,460,226,199,546,680 radial configurations"):
        hr.solve("zhang118", "exhaustive")


def test_ctrl_c_returns_the_best_so_far():
    def press_once_there_is_a_bound(progress):
        if progress.bound > 0 and progress.value < 90 and not progress.clock.interrupted:
            threading.Thread(target=_thread.interrupt_main).start()

    with watching(press_once_there_is_a_bound):
        plan = hr.solve("kraftringen533-low", gap=0, time_limit=200)
    assert (plan.interrupted, plan.status) == (True, "feasible")
    assert 0 < plan.lower_bound_kw < 84.32 <= plan.loss_kw + 0.01


def test_steps_close_a_tie_then_open_its_loop_and_keep_the_limits():
    network = hr.read_network("baran33", v_min=0.913)
    plan, opened = hr.solve(network), set(network.open)
    assert [(s.action, s.meshed) for s in plan.steps] == [("close", True), ("open", False)] * 4
    for step in plan.steps:
        opened ^= {step.switch}
        assert (fed_buses(network, opened) is None) == step.meshed
        state = judge(network, opened, frozenset(bus.id for bus in network.buses))
        assert step.loss_kw == pytest.approx(state.loss_kw, rel=1e-6)
        assert step.within_limits
        assert state.feasible
    assert opened == set(plan.open)


def test_the_operations_curve_is_proven_cap_by_cap():
    network = hr.read_network("civanlar16")
    cases, curve = brute_force(network), hr.operations_curve(network).curve
    assert [(plan.max_operations, plan.status) for plan in curve] == [
        (n, "optimal") for n in (0, 2, 4)
    ]
    for plan in curve:
        within = [
            c.loss_kw for c in cases if len(c.open ^ set(network.open)) <= plan.max_operations
        ]
        assert plan.loss_kw == pytest.approx(min(within))


def test_a_result_is_plain_data_and_shows_in_a_notebook():
    plan = hr.solve(replace(hr.read_network("civanlar16"), name="<b>"))
    assert json.loads(json.dumps(plan.to_dict(), allow_nan=False))["open"] == ["17", "19", "26"]
    assert len(plan.to_table()) == 4
    assert "&lt;b&gt;: close" in plan._repr_html_()


def test_steps_that_there_is_no_time_to_check_are_not_given():
    circuit = build_circuit(hr.read_network("civanlar16"))
    switching = switching_steps(circuit, circuit.state_with_open("17,19,26"), deadline=0.0)
    assert (switching.steps, switching.interrupted_kw) == ((), None)
    assert "no time to check" in switching.warnings[0]


def test_an_upper_voltage_limit_under_reverse_flow_is_settled():
    network = hr.read_network("baran33", v_max=1.014)
    buses = [replace(b, gen_kw=1500) if int(b.id) % 8 == 0 else b for b in network.buses]
    plan, truth = (hr.solve(replace(network, buses=buses), m) for m in ("hybrid", "exhaustive"))
    assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(truth.loss_kw, rel=1e-4))


def test_an_unknown_keyword_is_named_without_blaming_the_profile():
    with pytest.raises(TypeError, match=r"got an unexpected keyword argument 'threads'$"):
        hr.solve("baran33", threads=1)
