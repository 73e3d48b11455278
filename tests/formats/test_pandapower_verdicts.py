"""Verdicts on pandapower nets hold in pandapower: with its options, controllers and other loads."""

import copy
from dataclasses import replace

import pandapower as pp
import pytest
import simbench
from pandapower.control import ContinuousTapControl, DERController, DiscreteTapControl
from pandapower.control.controller.DERController import QModelCosphiP
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.formats.pandapower import profiles, transformers
from tests.engine.test_power_flow import runpp_kw
from tests.formats.test_pandapower import everything, three_windings


def ring(far_mw=3.0):
    """A transformer with a tap changer, and a ring of four lines whose last one is open."""
    net = pp.create_empty_network()
    high = pp.create_bus(net, 110)
    buses = pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, buses[0], "25 MVA 110/20 kV")
    for number, km in enumerate((4, 4, 4, 3)):
        ends = buses[number], buses[(number + 1) % 4]
        line = pp.create_line_from_parameters(net, *ends, km, 0.4, 0.3, 0, 1)
        pp.create_switch(net, ends[0], line, "l", closed=number < 3)
    pp.create_loads(net, buses[1:], [2, 2, far_mw], [0.5, 0.5, 1])
    return net


def differences(result):
    return [warning for warning in result.warnings if "differs from" in warning]


@pytest.mark.parametrize(
    "options",
    [
        {"only_v_results": True},
        {"init_vm_pu": 1.0, "consider_line_temperature": True},
        {"algorithm": "gs", "max_iteration": 1},
    ],
)
def test_options_that_steer_the_solver_cost_no_proof(options):
    net = ring()
    net.line["temperature_degree_celsius"] = 80.0
    net.line["alpha"] = [0.004, None, None, 0.004]  # An empty cell is 0.
    heated = options.get("consider_line_temperature", False)
    pp.set_user_pf_options(net, consider_line_temperature=heated)
    loss_kw = runpp_kw(net)
    pp.set_user_pf_options(net, **options)
    plan = hr.solve(net)
    assert (plan.status, plan.initial_loss_kw) == ("optimal", approx(loss_kw, rel=1e-6))


def test_a_witness_that_cannot_run_withholds_the_verdict(monkeypatch):
    net = ring()
    net.line.at[1, "x_ohm_per_km"] = 0.0  # That alone is no obstacle.
    assert hr.solve(net).status == "optimal"
    monkeypatch.setattr(pp, "runpp", lambda *_, **__: 1 / 0)
    plan = hr.solve(net)
    assert plan.status == "feasible"
    assert "could not run (ZeroDivisionError" in differences(plan)[0]


def test_both_programs_agree_that_a_state_has_no_solution():
    flow = hr.power_flow(ring(far_mw=60))
    assert (flow.converged, differences(flow)) == (False, [])


def test_a_misread_rating_is_caught(monkeypatch):
    net = everything()
    three_windings(net)
    net.line["df"], net.line["max_loading_percent"] = 0.9, 80.0
    net.trafo["df"], net.switch["in_ka"] = 0.7, 0.2
    assert not differences(hr.read_network(net))
    section = transformers._section
    monkeypatch.setattr(transformers, "_section", lambda *a: replace(section(*a), max_a=100.0))
    assert "% loaded" in differences(hr.read_network(net))[0]


def test_transformers_may_be_rated_by_power():
    net = ring()
    three_windings(net)
    net.trafo["sn_mva"] = 8.5
    net.ext_grid["vm_pu"] = 0.96
    pp.set_user_pf_options(net, trafo_loading="power")
    runpp_kw(net)
    assert 96 < net.res_trafo.loading_percent[0] < 100
    network = hr.read_network(net, v_min=0.5)
    flow = hr.power_flow(network)
    assert flow.max_loading_percent == approx(net.res_trafo.loading_percent[0], rel=1e-6)
    assert not differences(flow)
    plan = hr.solve(network)
    assert (plan.status, plan.lower_bound_kw) == ("feasible", None)
    assert "rates transformers by power" in plan.summary()
    switched = hr.to_pandapower(plan.switched())
    assert "hybrid_recon_branch" not in switched.trafo
    assert runpp_kw(switched) == approx(plan.loss_kw, rel=1e-6)


def test_generation_beside_a_voltage_dependent_load_follows_runpp_at_any_load(write, tmp_path):
    net = ring()
    net.load.loc[2, ["const_z_p_percent", "const_i_q_percent"]] = 60.0
    pp.create_sgen(net, 4, 6.0, 0.5)
    hr.write_network(hr.read_network(net), tmp_path / "tables")
    for load, generation in ((2.0, 0.0), (0.5, 1.0)):
        scaled = copy.deepcopy(net)
        scaled.load["scaling"], scaled.sgen["scaling"] = load, generation
        profile = write("row.csv", f"case,hours,load,generation\nonly,1,{load},{generation}\n")
        for source in (net, tmp_path / "tables"):
            changed = hr.read_network(source).with_loads(load, generation)
            for flow in (hr.power_flow(changed), hr.power_flow(source, profile=profile)):
                assert flow.loss_kw == approx(runpp_kw(scaled), rel=1e-6)
                assert not differences(flow)


def test_a_difference_that_only_other_loads_show_withholds_the_verdict(write):
    net = ring()
    pp.create_sgen(net, 4, 1.0, max_p_mw=1.0, min_p_mw=0.0)
    pp.set_user_pf_options(net, enforce_p_lims=True)  # We would let it give 2 MW.
    assert hr.solve(net).status == "optimal"
    profile = write("day.csv", "case,hours,generation\ndull,1,0.5\nsunny,1,2\n")
    assert hr.solve(hr.read_network(net).with_loads(generation=0.5)).status == "optimal"
    plan = hr.solve(net, profile=profile)
    assert plan.status == "feasible"
    assert "in the row sunny" in differences(plan)[0]
    plan = hr.solve(hr.read_network(net).with_loads(generation=2))
    assert plan.status == "feasible"
    assert "at the changed loads" in differences(plan)[0]


def test_stepless_taps_stand_where_their_controller_puts_them_and_nothing_is_infeasible():
    net = ring(far_mw=8)
    assert hr.power_flow(net).v_min_pu < 0.9
    ContinuousTapControl(net, 0, 1.05)
    flow = hr.power_flow(net)
    assert net.trafo.tap_pos[0] == 0
    plan = hr.solve(hr.read_network(net, v_min=1.07))
    assert plan.status == "unknown"
    assert "ContinuousTapControl" in plan.summary() + " ".join(plan.warnings)
    pp.runpp(net, run_control=True, numba=False)
    assert [bus["v_pu"] for bus in flow.buses] == approx(list(net.res_bus.vm_pu), abs=1e-7)


def test_a_plan_keeps_the_limits_once_the_controllers_run():
    net = ring()
    pp.create_sgen(net, 4, 2.0, sn_mva=3.0)
    DERController(net, [0], q_model=QModelCosphiP(0.95))
    DiscreteTapControl(net, 0, 1.02, 1.04)
    plan = hr.solve(net)
    switched = hr.to_pandapower(plan.switched())
    pp.runpp(switched, run_control=True, numba=False)
    assert plan.status == "optimal"
    assert plan.engine.controlled_v_min_pu == approx(switched.res_bus.vm_pu.min(), abs=1e-6)


def with_second_station():
    """The ring's far bus can also be fed from a regulated transformer, which stands idle today."""
    net = ring(far_mw=5)
    busbar = pp.create_bus(net, 20, max_vm_pu=1.002)
    pp.create_transformer(net, 0, busbar, "25 MVA 110/20 kV")
    line = pp.create_line_from_parameters(net, busbar, 4, 0.5, 0.4, 0.3, 0, 1)
    pp.create_switch(net, busbar, line, "l", closed=False)
    return net


def test_a_plan_that_a_tap_controller_takes_past_a_limit_is_not_given(write):
    net = with_second_station()
    assert "4" not in hr.solve(net).open
    ContinuousTapControl(net, 1, 1.01, tol=0.011)
    profile = write("day.csv", "time,load\n0,1\n1,0.9\n")
    for plan in (hr.solve(net), hr.solve(net, profile=profile)):
        assert (plan.status, "4" in plan.open) == ("feasible", True)
        assert plan.loss_kw < plan.initial_loss_kw
        switched = hr.to_pandapower(plan.switched())
        pp.runpp(switched, run_control=True, numba=False)
        assert switched.res_bus.vm_pu[5] <= 1.002
    restoration = hr.restore(net, "line:0")
    assert (restoration.unserved_kw, "4" in restoration.open) == (2000, True)  # the faulted bus


def test_a_controller_that_is_not_pandapowers_is_refused_by_name():
    class Mine(DiscreteTapControl):
        pass

    net = ring()
    Mine(net, 0, 1.0, 1.02)
    with pytest.raises(hr.InputError, match=r"controller 0 \(Mine\)"):
        hr.read_network(net)
    net.controller["in_service"] = False
    assert hr.solve(net).status == "optimal"


@pytest.fixture(scope="module")
def with_storage():
    net = simbench.get_simbench_net("1-MV-semiurb--2-sw")
    net.profiles = {name: table.iloc[16_000:16_048] for name, table in net.profiles.items()}
    return net


def test_simbenchs_storage_is_named_with_its_power_and_can_be_idled(with_storage):
    flow = hr.power_flow(with_storage, profile="own-cases")
    storage_kw = -1000 * with_storage.storage.p_mw.sum()
    assert f"storage gives {storage_kw:,.0f} kW" in " ".join(flow.warnings)
    idled = hr.power_flow(with_storage, profile="own-cases", idle_storage=True)
    without = copy.deepcopy(with_storage)
    without.storage["in_service"] = False
    assert idled.loss_kw == approx(hr.power_flow(without, profile="own-cases").loss_kw)
    assert not differences(flow) + differences(idled)


def test_a_misread_series_of_simbench_is_caught(with_storage, monkeypatch):
    assert not differences(hr.power_flow(with_storage, profile="own"))
    monkeypatch.setattr(profiles, "_SCALED", profiles._SCALED[:-1])  # It forgets the storage.
    assert "in the row" in differences(hr.power_flow(with_storage, profile="own"))[0]


def test_the_voltage_of_a_low_voltage_case_is_not_put_on_a_high_voltage_source(with_storage):
    net = ring()
    net["loadcases"] = with_storage.loadcases.assign(Slack_vm=0.9)
    assert hr.power_flow(net, profile="own-cases").v_min_pu < 0.9
    pp.create_transformer(net, 2, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV")
    flow = hr.power_flow(net, profile="own-cases")
    assert flow.v_min_pu > 0.9
    assert "keeps its own voltage" in " ".join(flow.warnings)
    assert not differences(flow)
