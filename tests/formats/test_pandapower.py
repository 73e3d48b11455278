import copy

import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.toolbox import nets_equal

import hybrid_recon as hr
from tests.engine.test_power_flow import runpp_kw


def everything():
    """A small net with each element and option that we model."""
    net = pp.create_empty_network()
    hv, hv2 = pp.create_buses(net, 2, 110)
    a, a2, b, c, d, e, spare = pp.create_buses(net, 7, 20)
    pp.create_ext_grid(net, hv, 1.02)
    pp.create_ext_grid(net, hv2, 1.0)
    for high, low, tap, side in ((hv, a, -2, "hv"), (hv, a2, -1, "hv"), (hv2, e, 1, "lv")):
        pp.create_transformer_from_parameters(
            net,
            high,
            low,
            sn_mva=25,
            vn_hv_kv=110,
            vn_lv_kv=20.5,
            vkr_percent=0.3,
            vk_percent=11,
            pfe_kw=20,
            i0_percent=0.2,
            shift_degree=150,
            tap_side=side,
            tap_neutral=0,
            tap_pos=tap,
            tap_step_percent=1.5,
            tap_changer_type="Ratio",
            parallel=1 + (side == "lv"),
        )
    pp.create_switch(net, a, a2, "b")
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    for one, other, closed in (
        (a, b, 1),
        (b, c, 1),
        (c, d, 1),
        (d, e, 0),
        (a2, c, 0),
        (d, spare, 1),
    ):
        line = pp.create_line(net, one, other, 3.0, cable, parallel=1 + (one == a))
        pp.create_switch(net, one, line, "l")
        pp.create_switch(net, other, line, "l", closed=bool(closed))
    pp.create_line(net, b, d, 1.0, cable, in_service=False)
    net.bus.at[spare, "in_service"] = False
    pp.create_loads(net, [b, c, d], [3, 2, 4], [1, 0.5, 1], scaling=0.8)
    pp.create_load(net, b, 50, in_service=False)
    pp.create_sgen(net, c, 2, 0.2, scaling=0.5)
    pp.create_storage(net, d, -0.5, 1, scaling=0.9)
    pp.create_shunt(net, c, -0.3, 0.01, step=2, vn_kv=21)
    return net


NETS = {
    "everything": (everything, None),
    "case33bw": (pn.case33bw, 139.552),
    "cigre": (lambda: pn.create_cigre_network_mv(with_der="all"), None),
    "oberrhein": (pn.mv_oberrhein, 946.47),
    "rural": (lambda: simbench.get_simbench_net("1-MV-rural--0-sw"), 154.78),
    **{
        name: (lambda name=name: simbench.get_simbench_net(f"1-MV-{name}--0-sw"), None)
        for name in ("semiurb", "urban", "comm")
    },
}


@pytest.mark.parametrize("name", NETS)
def test_runpp_confirms_the_loss_before_and_after_switching(name, tmp_path):
    make, most_kw = NETS[name]
    net = make()
    untouched = copy.deepcopy(net)
    plan = hr.solve(net, "hybrid" if most_kw else "branch-exchange", time_limit=200)
    assert nets_equal(net, untouched)
    hr.write_network(plan.switched(), tmp_path / "after.json")
    after = pp.from_json(tmp_path / "after.json")
    table, column = ("switch", "closed") if len(net.switch) else ("line", "in_service")
    assert {str(index) for index in after[table].index[~after[table][column]]} == set(plan.open)
    switched = hr.to_pandapower(plan.switched())
    switched[table][column] = net[table][column]
    assert nets_equal(switched, net, check_without_results=True, exclude_elms=["converged"])
    assert plan.initial_loss_kw == pytest.approx(runpp_kw(net), rel=1e-5)
    assert plan.loss_kw == pytest.approx(runpp_kw(after), rel=1e-5)
    assert not most_kw or (plan.status == "optimal" and plan.loss_kw <= most_kw)


def test_currents_angles_and_meshed_steps_agree_with_runpp():
    net = everything()
    flow, plan = hr.power_flow(net), hr.solve(net)
    runpp_kw(net)
    rows = {row["branch"]: row for row in flow.branches}
    for table in ("line", "trafo"):
        for index in net[table].index[net[table].in_service]:
            theirs = net[f"res_{table}"].loading_percent[index]
            assert rows[f"{table}:{index}"]["loading_percent"] == pytest.approx(theirs, abs=1e-3)
    assert [b["angle_deg"] for b in flow.buses[:-1]] == pytest.approx(
        list(net.res_bus.va_degree[:-1]), abs=1e-5
    )
    assert any(step.meshed for step in plan.steps)
    for step in plan.steps:
        net.switch.at[int(step.switch), "closed"] = step.action == "close"
        assert step.loss_kw == pytest.approx(runpp_kw(net), rel=1e-5)


def test_moving_load_across_a_phase_shift_is_warned_of():
    net = everything()
    assert not [w for w in hr.solve(net).warnings if "phase shift" in w]
    net.trafo.at[2, "shift_degree"] = 0
    assert [w for w in hr.solve(net).warnings if "phase shift differs by up to 150" in w]


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda net: pp.create_impedance(net, 4, 5, 0.1, 0.1, 1, rtf_pu=0.2), "impedance 0"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
    ],
)
def test_what_we_do_not_model_is_refused_by_name(add, message):
    net = everything()
    add(net)
    with pytest.raises(hr.InputError, match=message):
        hr.read_network(net)


def three_windings(net, **changes):
    middle, low = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_loads(net, [middle, low], [8, 5], [3, 1])
    index = pp.create_transformer3w(net, 0, middle, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    for column, value in changes.items():
        net.trafo3w.at[index, column] = value


def new_bus(net, kv=20):
    pp.create_load(net, bus := pp.create_bus(net, kv), 1, 0.4)
    return bus


def edit(table, **values):
    def apply(net):
        for column, value in values.items():
            net[table][column] = value

    return apply


def test_the_taps_of_a_version_2_net_count():
    net = everything()
    loss_kw = runpp_kw(net)
    net.trafo = net.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    assert hr.power_flow(net).loss_kw == pytest.approx(loss_kw, rel=1e-6)


def with_options(change, **options):
    return lambda net: (change(net), pp.set_user_pf_options(net, **options))


CHANGES = {
    "three windings": three_windings,
    "tap at the star": lambda net: three_windings(
        net, tap_at_star_point=True, tap_side="mv", tap_step_degree=0.0
    ),
    "losses on the low side": with_options(three_windings, trafo3w_losses="lv"),
    "a negative winding": lambda net: three_windings(net, vkr_mv_percent=0.6),
    "voltage dependence": edit(
        "load", const_z_p_percent=30.0, const_i_p_percent=50.0, const_i_q_percent=100.0
    ),
    "unequal shares": lambda net: pp.create_load(
        net, 4, 1, 1, const_z_p_percent=50, const_z_q_percent=20
    ),
    "shares switched off": with_options(
        edit("load", const_z_p_percent=30.0), voltage_depend_loads=False
    ),
    "ward": lambda net: pp.create_ward(net, 4, 1, 0.5, 0.3, 0.2),
    "motor": lambda net: pp.create_motor(net, 5, 0.8, 0.85, 92, loading_percent=80, scaling=0.9),
    "impedance": lambda net: pp.create_impedance(
        net, 4, new_bus(net), 0.01, 0.03, 5, gf_pu=1e-3, bf_pu=2e-3
    ),
    "switch with impedance": lambda net: pp.create_switch(net, 4, new_bus(net), "b", z_ohm=0.4),
    "no resistance": edit("trafo", vkr_percent=0.0),
    "line across levels": lambda net: pp.create_line(net, 4, new_bus(net, 10), 2, "NAYY 4x50 SE"),
    "transformer to a dead bus": lambda net: pp.create_transformer(net, 0, 8, "25 MVA 110/20 kV"),
    "scaled shunt": edit("shunt", scaling=0.5),
    "hot lines": with_options(
        edit("line", temperature_degree_celsius=70.0), consider_line_temperature=True
    ),
    "generation limits": with_options(edit("sgen", max_p_mw=1.0), enforce_p_lims=True),
    "pi model": with_options(edit("trafo"), trafo_model="pi"),
    "a fuse": lambda net: Fuse(net, 1, fuse_type="HV 100A"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_each_element_and_option_agrees_with_runpp(name):
    net = everything()
    CHANGES[name](net)
    flow = hr.power_flow(net)
    assert flow.loss_kw == pytest.approx(runpp_kw(net), rel=1e-5)
    ours = {row["bus"]: row["v_pu"] for row in flow.buses}
    theirs = net.res_bus.vm_pu.dropna()
    assert [ours[str(bus)] for bus in theirs.index] == pytest.approx(list(theirs), abs=1e-7)
    network = hr.read_network(net, limits="none")
    plan, truth = hr.solve(network, "milp"), hr.solve(network, "exhaustive")
    assert (plan.status, plan.loss_kw) == ("optimal", pytest.approx(truth.loss_kw, rel=1e-4))


def test_a_filler_limit_is_no_limit_and_names_reach_the_steps():
    net = everything()
    pp.create_bus(net, 20, min_vm_pu=0.95, in_service=False)
    net.switch["name"] = [f"Q{index}" for index in net.switch.index]
    assert [(bus.v_min_pu, bus.v_max_pu) for bus in hr.read_network(net).buses[-2:]] == [
        (0.9, 1.1),
        (0.95, 1.1),
    ]
    steps = hr.solve(net).steps
    assert steps
    assert [step.name for step in steps] == [f"Q{step.switch}" for step in steps]


def test_a_net_survives_our_tables(tmp_path):
    net = everything()
    assert "names, phase shifters" in hr.write_network(hr.read_network(net), tmp_path / "tables")[0]
    again = hr.to_pandapower(hr.read_network(tmp_path / "tables"))
    assert runpp_kw(again) == pytest.approx(runpp_kw(net), rel=1e-6)


def test_changed_loads_reach_the_written_net():
    doubled = hr.read_network(everything(), load_scale=2)
    assert runpp_kw(hr.to_pandapower(doubled)) == pytest.approx(
        hr.power_flow(doubled).loss_kw, rel=1e-6
    )
