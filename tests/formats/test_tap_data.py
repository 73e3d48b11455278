"""Tap changers in tables and in pandapower, with pandapower as the judge."""

import copy
import itertools

import numpy as np
import pytest

import hybrid_recon as hr

pp = pytest.importorskip("pandapower")
control = pytest.importorskip("pandapower.control")

BUSES = "bus,kind,base_kv,p_kw,q_kvar\nhv,source,110,0,0\na,load,20,0,0\nb,load,20,4000,1500\n"
HEADER = "branch,from_bus,to_bus,r_ohm,x_ohm,closed,kind,tap_pos,tap_min,tap_max,tap_step_percent\n"
LINE = "line,a,b,4,3,1,line,,,,\n"


def folder(write, tap="0,-4,4,1.5"):
    write("grid/buses.csv", BUSES)
    return write("grid/branches.csv", f"{HEADER}t,hv,a,0.1,2,1,transformer,{tap}\n{LINE}").parent


def ring(side="hv", neutral=0, changer_type="Ratio", twin=False):
    net = pp.create_empty_network()
    high = pp.create_bus(net, 110)
    buses = [pp.create_bus(net, 20, min_vm_pu=0.96, max_vm_pu=1.04) for _ in range(6)]
    pp.create_ext_grid(net, high, vm_pu=1.0)
    for _ in range(1 + twin):
        pp.create_transformer_from_parameters(
            *(net, high, buses[0], 25, 110, 20, 0.3, 12, 14, 0.07),
            tap_side=side,
            tap_neutral=neutral,
            tap_min=neutral - 5,
            tap_max=neutral + 5,
            tap_pos=neutral + 1,
            tap_step_percent=1.5,
            tap_changer_type=changer_type,
        )
    for number, (one, other) in enumerate(itertools.pairwise([*buses, buses[0]])):
        line = pp.create_line(net, one, other, 2 + number, "NA2XS2Y 1x185 RM/25 12/20 kV")
        pp.create_switch(net, one, line, "l", closed=number != 4)
        pp.create_load(net, other, 1.5 + 0.2 * number, 0.5)
    return net


def loss_kw(net):
    return 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


def losses_within_limits(net, band=(0, 2)):
    """pandapower's loss for each open switch and position that keep the limits and the band."""
    net = copy.deepcopy(net)
    net.trafo["tap_changer_type"] = "Ratio"
    losses = []
    for switch, step in itertools.product(net.switch.index, range(-5, 6)):
        net.switch["closed"] = net.switch.index != switch
        net.trafo["tap_pos"] = net.trafo.tap_neutral + step
        pp.runpp(net, numba=False)
        v_pu = net.res_bus.vm_pu[1:]
        if v_pu.between(0.96, 1.04).all() and band[0] < v_pu[1] < band[1]:
            losses.append(loss_kw(net))
    return losses


@pytest.mark.parametrize(
    "options", [{"neutral": 7, "twin": True}, {"side": "lv"}, {"changer_type": None}]
)
def test_pandapower_agrees_on_the_best_plan_and_takes_its_taps(options, tmp_path):
    net = ring(**options)
    plan = hr.solve(net, free_taps="all")
    assert plan.status == "optimal"
    assert plan.loss_kw == pytest.approx(min(losses_within_limits(net)), rel=1e-4)
    assert plan.engine.loss_kw == pytest.approx(plan.loss_kw, rel=1e-5)

    written = hr.to_pandapower(plan.switched())
    pp.runpp(written, numba=False)
    assert loss_kw(written) == pytest.approx(plan.loss_kw, rel=1e-5)
    assert list(written.trafo.tap_pos - written.trafo.tap_neutral) == [
        position for (position,) in plan.taps.values()
    ]
    for name in ("tables", "case.m"):
        hr.write_network(plan.switched(), tmp_path / name)
        again = hr.solve(tmp_path / name, free_taps="all")
        assert again.initial_loss_kw == pytest.approx(plan.loss_kw, rel=1e-6)
        assert list(again.taps.values()) == list(plan.taps.values())


def losses_under_control(net):
    """pandapower's loss for each open switch that keeps the limits under its controllers."""
    pp.runpp(net, run_control=True, numba=False)
    losses = []
    for switch in net.switch.index:
        switched = copy.deepcopy(net)
        switched.switch["closed"] = net.switch.index != switch
        pp.runpp(switched, run_control=True, numba=False)
        if switched.res_bus.vm_pu[1:].between(0.96, 1.04).all():
            losses.append(loss_kw(switched))
    return losses


@pytest.mark.parametrize(
    ("twin", "band"), [(False, (1.0, 1.04)), (True, (1.005, 1.025)), (False, (1.0052, 1.04))]
)
def test_a_controller_is_followed_without_any_option(twin, band):
    net = ring(twin=twin)
    for index in net.trafo.index:
        control.DiscreteTapControl(net, index, *band)
    plan = hr.solve(net, evaluations=10**6)
    assert plan.status == "optimal"
    assert plan.loss_kw == pytest.approx(min(losses_under_control(copy.deepcopy(net))), rel=1e-4)
    # No position that it takes reaches this, and now that is a verdict.
    assert hr.solve(net, v_min=1.035).status == "infeasible"

    freed = hr.solve(net, free_taps="all")
    assert freed.loss_kw == pytest.approx(min(losses_within_limits(net, band)), rel=1e-4)
    written = hr.to_pandapower(freed.switched())
    pp.runpp(written, run_control=True, numba=False)
    assert loss_kw(written) == pytest.approx(freed.loss_kw, rel=1e-5)


def test_a_flow_moves_a_tap_as_far_as_its_controller_would(write):
    net = ring()
    control.DiscreteTapControl(net, 0, 0.99, 1.03)
    flow = hr.power_flow(net, profile=write("rows.csv", "case,hours,load\nlow,1,0.1\nhigh,1,2\n"))
    pp.runpp(net, run_control=True, numba=False)
    expected = []
    for factor in (0.1, 2):
        loaded = copy.deepcopy(net)
        loaded.load["scaling"] = factor
        pp.runpp(loaded, run_control=True, numba=False)
        expected.append(loaded.trafo.tap_pos[0])
    assert flow.taps == {"trafo:0": expected}
    assert len(set(expected)) == 2


def test_a_controller_at_its_last_position_may_leave_its_band():
    net = ring()
    net.trafo["tap_min"] = 0
    net.bus["min_vm_pu"] = 0.9
    control.DiscreteTapControl(net, 0, 1.02, 1.04)
    plan = hr.solve(net, evaluations=10**6)
    assert (plan.status, plan.taps) == ("optimal", {"trafo:0": [0]})


def test_a_table_becomes_a_tap_changer_of_pandapower(write):
    network = hr.read_network(folder(write, "2,-4,4,1.5"))
    net = hr.to_pandapower(network)
    for position in (2, -3):
        net.trafo["tap_pos"] = position
        pp.runpp(net, numba=False)
        ours = hr.power_flow(network.with_taps({"t": position}))
        assert ours.loss_kw == pytest.approx(loss_kw(net), rel=1e-6)
    assert network.with_taps({"t": -3}).branches[0].ratio == pytest.approx(0.955 / 1.03)


@pytest.mark.parametrize(
    ("tap", "cause"),
    [
        ("0,-4,4,", "tap_step_percent.*needs all"),
        ("0.5,-4,4,1.5", "tap_pos.*whole position"),
        ("5,-4,4,1.5", "tap_pos.*not from tap_min to tap_max"),
        ("0,4,-4,1.5", "tap_min.*above tap_max"),
        ("0,-4,4,0", "tap_step_percent.*not be 0"),
        ("0,-4,4,30", "tap_step_percent.*no turns"),
        ("0,-400,400,0.1", "tap_max.*at most 101"),
    ],
)
def test_faulty_tap_data_names_its_row(tap, cause, write):
    with pytest.raises(hr.InputError, match=f"branches.csv.*2.*{cause}"):
        hr.read_network(folder(write, tap))


def test_only_a_tap_changer_can_be_freed(write):
    with pytest.raises(hr.InputError, match="no tap changer on 'line'; those that have one are t"):
        hr.solve(folder(write), free_taps="line")
    with pytest.raises(hr.InputError, match="no transformer with tap data"):
        hr.solve("baran33", free_taps="all")
    with pytest.raises(hr.InputError, match="does not go with n1_unserved"):
        hr.solve(folder(write), free_taps="t", cap="n1_unserved<=1e6")


def test_the_command_line_writes_the_taps_back(write, tmp_path):
    from typer.testing import CliRunner

    from hybrid_recon.cli.commands import app

    arguments = ["solve", str(folder(write)), "--free-taps", "t", "--write", str(tmp_path / "new")]
    result = CliRunner().invoke(app, [*arguments, "--report", str(tmp_path / "plan.html")])
    assert "The tap of t goes to -4." in result.output
    assert hr.read_network(tmp_path / "new").branches[0].tap_pos == -4
    assert "Position 0 is neutral" in (tmp_path / "plan.html").read_text()
    assert np.isclose(hr.read_network(tmp_path / "new").branches[0].ratio, 0.94)


@pytest.mark.parametrize("free", ["all", "trafo:0"])
@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("tap_pos", 30, "its tap_pos is faulty"),
        ("tap_min", float("nan"), "its tap_min is empty"),
        ("tap_step_degree", 2.0, "it turns the phase"),
    ],
)
def test_a_tap_of_a_net_that_cannot_be_freed_says_why(column, value, cause, free):
    net = pytest.importorskip("pandapower.networks").simple_mv_open_ring_net()
    net.trafo[column] = value
    with pytest.raises(hr.InputError, match=f"the tap of trafo:0 cannot move, since {cause}"):
        hr.solve(net, free_taps=free)
