"""Reliability by sections, N-1 and restoration, as a planner uses them."""

from dataclasses import replace

import pandapower as pp
import pandapower.networks
import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon import Branch, Bus, InputError, Network
from hybrid_recon.cli.commands import app


def town(**changes):
    """The ring of docs/reliability.md."""
    loads_kw = {"A": 400.0, "B": 600.0, "C": 500.0, "D": 100.0}
    buses = [Bus("S", "source", 11.0), *(Bus(n, "load", 11.0, kw) for n, kw in loads_kw.items())]
    rates = {"L1 S A": 0.1, "L2 A B": 0.2, "L3 B C": 0.1, "L4 S C": 0.1, "L5 A D": 0.3}
    lines = [
        Branch(*text.split(), 1.0, 1.0, failures_per_year=rate, repair_hours=5.0)
        for text, rate in rates.items()
    ]
    lines[2] = replace(lines[2], closed=False)
    lines[4] = replace(lines[4], switchable=False, protected_end="from")
    lines = [replace(line, **changes.get(line.id, {})) for line in lines]
    return Network(buses, lines, "town")


@pytest.fixture(scope="module")
def oberrhein():
    return hr.read_network(pandapower.networks.mv_oberrhein(), failures_per_km=0.02, repair_hours=8)


def indices(flow):
    return [flow.measures[name] for name in ("saifi", "saidi", "ens")]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("rbts-bus2", [0.24827, 0.76563, 8.95563]), ("rbts-bus4", [0.29966, 0.62062, 12.74034])],
)
def test_the_published_systems_have_their_indices(shared, name, expected):
    flow = hr.power_flow(shared / "networks" / name)
    assert flow.reliability_model == "sections"
    assert indices(flow) == pytest.approx(expected, abs=6e-6)
    assert sum(row["ens_mwh"] for row in flow.load_points) == pytest.approx(flow.measures["ens"])


def test_the_most_reliable_open_points_of_bus_2(shared):
    plan = hr.solve(shared / "networks/rbts-bus2", objective="ens")
    assert (plan.status, plan.open) == ("optimal", ("S10", "BS2"))
    assert plan.objective_value == pytest.approx(8.93569, abs=6e-6)


def test_a_real_grid_is_proven_more_reliable_than_today(oberrhein):
    assert indices(hr.power_flow(oberrhein)) == pytest.approx([0.5751, 0.6086, 21.991], abs=6e-5)
    plan = hr.solve(oberrhein, cap="ens<=20.5")
    assert plan.status == "optimal"
    assert 19.85 < plan.measures["ens"] <= 20.5


def test_the_series_model_is_the_papers_and_stays_with_its_copies(tmp_path):
    assert hr.power_flow(town(), reliability_model="series").measures["ens"] == pytest.approx(1.55)
    for name in ("copy", "copy.xlsx", "copy.m", "copy.json"):
        hr.write_network(hr.read_network("baran33"), tmp_path / name)
        flow = hr.power_flow(tmp_path / name)
        assert (flow.reliability_model, round(flow.measures["ens"], 3)) == ("series", 10.268)
        hr.write_network(town(), tmp_path / f"town_{name}")
        assert hr.power_flow(tmp_path / f"town_{name}").measures["ens"] == pytest.approx(0.53)


def test_the_options_fill_in_only_what_a_line_lacks():
    bare = town(L2={"failures_per_year": None, "repair_hours": None, "length_km": 4.0})
    with pytest.raises(InputError, match="no failures_per_year for branch L2"):
        hr.solve(bare, objective="ens")
    with pytest.raises(InputError, match="no repair_hours for branch L2"):
        hr.solve(bare, objective="ens", failures_per_km=0.05)
    flow = hr.power_flow(bare, failures_per_km=0.05, repair_hours=9, switching_hours=0.5)
    assert flow.measures["ens"] == pytest.approx(0.38 / 2 + 0.15)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("middle,,0.1", "row 3.*protected_end.*from, to or both"),
        (",sections,0.1", "row 3.*reliability_model.*an earlier row"),
        (",,-0.1", "row 3.*failures_per_year.*negative"),
    ],
)
def test_bad_data_is_refused_by_its_row(write, cells, message):
    write(
        "bad/buses.csv",
        "bus,kind,base_kv,p_kw,q_kvar\nS,source,11,0,0\nA,load,11,9,0\nB,load,11,9,0",
    )
    header = "branch,from_bus,to_bus,r_ohm,x_ohm,protected_end,reliability_model,failures_per_year"
    path = write("bad/branches.csv", f"{header}\n1,S,A,1,1,From,series,1\n2,A,B,1,1,{cells}")
    with pytest.raises(InputError, match=message):
        hr.read_network(path.parent)


def test_a_scripts_fuse_keeps_a_laterals_faults_from_the_feeder(write):
    script = """
        New Circuit.c basekv=11 bus1=s
        New Line.main bus1=s bus2=a length=1 FaultRate=0.1 pctPerm=100 Repair=4
        New Line.lateral bus1=a bus2=b length=1 FaultRate=2 pctPerm=100 Repair=4
        New Load.a bus1=a kV=11 kW=1000
        New Load.b bus1=b kV=11 kW=10
        Set VoltageBases=[11]
        CalcVoltageBases
    """
    assert hr.power_flow(write("a.dss", script)).measures["saifi"] == pytest.approx(2.1)
    for device in ("Fuse.f RatedCurrent=100", "Recloser.r PhaseTrip=900", "Relay.r PhaseTrip=900"):
        path = write("b.dss", f"{script}\nNew {device} MonitoredObj=Line.lateral MonitoredTerm=1")
        plan = hr.solve(path, objective="saifi")
        assert plan.objective_value == pytest.approx(1.1)
        assert hr.restore(path, "lateral").tripped == ("lateral",)


def test_a_breaker_between_two_buses_of_a_net_is_a_device():
    net = pp.create_empty_network()
    s, a, behind, b = (pp.create_bus(net, 11) for _ in range(4))
    pp.create_ext_grid(net, s)
    for ends in ((s, a), (behind, b)):
        pp.create_line(net, *ends, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_load(net, ends[1], 0.1)
    for kind, saifi in (("LBS", 2.0), ("CB", 1.5)):
        net.switch = net.switch.iloc[:0]
        pp.create_switch(net, a, behind, "b", type=kind)
        assert hr.power_flow(net, failures_per_km=1).measures["saifi"] == pytest.approx(saifi)


def test_a_campaign_in_series_resumes_in_series(tmp_path):
    options = {"objective": "ens", "evaluations": 50, "out": tmp_path, "jobs": 1}
    hr.compare(town(), "random", runs=1, reliability_model="series", **options)
    resumed = hr.compare(town(), "random", runs=2, **options)
    series = hr.solve(town(), objective="ens", reliability_model="series")
    assert {round(run["value"], 9) for run in resumed.runs} == {round(series.objective_value, 9)}
    with pytest.raises(InputError, match="network town"):
        hr.compare(town(), "random", runs=2, reliability_model="sections", **options)


@pytest.mark.parametrize(
    ("cap", "loss_kw", "opened"),
    [("n1_unserved0", 139.551, "7 9 14 32 37"), (6175, 144.182, "7 9 14 28 31")],
)
def test_the_least_loss_under_a_cap_on_n1(cap, loss_kw, opened):
    plan = hr.solve("baran33", cap=f"n1_unserved<={cap}")
    assert (plan.status, " ".join(plan.open)) == ("optimal", opened)
    assert plan.loss_kw == pytest.approx(loss_kw, abs=6e-4)
    assert sum(row["unserved_kw"] for row in plan.initial_n1_outages) == pytest.approx(16875)
    assert sum(row["unserved_kw"] for row in plan.n1_outages) == plan.measures["n1_unserved"]
    assert {row["close"] for row in plan.n1_outages} <= {None, *plan.open}


def test_n1_and_restoration_keep_the_emergency_limits_in_the_worst_row(write):
    network = town(L4={"max_a": 80.0})  # All load takes 87 A.
    assert hr.power_flow(network).measures["n1_unserved"] == pytest.approx(1100 + 100)
    assert hr.power_flow(network, emergency_loading=120).measures["n1_unserved"] == 100
    assert hr.restore(network, "L1").unserved_kw == 500
    assert hr.restore(network, "L1", emergency_loading=120).unserved_kw == 0
    assert hr.restore(town(), "L1", emergency_v_min=0.985).unserved_kw == 500
    for rows in (2, 30):
        factors = [0.5 + 0.01 * row for row in range(rows - 1)]
        lines = [f"r{row},1,{factor}" for row, factor in enumerate([*factors, 1.5])]
        profile = write("rows.csv", "\n".join(["case,hours,load", *lines]))
        flow = hr.power_flow(network, profile=profile)
        assert flow.measures["n1_unserved"] == pytest.approx(1.5 * (1100 + 600 + 100))
        assert {row["row"] for row in flow.n1_outages} == {f"r{rows - 1}"}
        plan = hr.restore(network, "L1", profile=profile, emergency_loading=120)
        assert (plan.unserved_kw, plan.proven["served_load"]) == (750, True)
        assert plan.max_loading_percent <= 120


def test_a_row_that_is_not_the_heaviest_can_decide_a_restoration(write):
    network = town(L3={"max_a": 70.0})
    rows = [f"r{row},1,400,600,{900 + row}" for row in range(30)]
    for kept in (rows[:1], rows):
        text = "\n".join(["case,hours,A:p_kw,B:p_kw,C:p_kw", *kept, "odd,1,900,600,0"])
        plan = hr.restore(network, "L1", profile=write("rows.csv", text))
        assert (plan.unserved_buses, plan.proven["served_load"]) == (("A", "D"), True)


def test_a_restoration_says_what_trips_and_when_it_recloses():
    plan = hr.restore(town(), "L2")
    assert (plan.tripped, plan.tripped_kw, plan.operations) == (("L1",), 1100, 1)
    assert [(step.switch, step.recloses) for step in plan.steps] == [("L2", ("L1",)), ("L3", ())]
    fused = hr.restore(town(), "L5")
    assert (fused.tripped, fused.operations, fused.unserved_buses) == (("L5",), 0, ("D",))


def test_a_busbar_can_fail(tmp_path):
    plan = hr.restore(town(), "bus:A")
    assert (plan.unserved_buses, plan.to_close, plan.to_open) == (("A", "D"), ("L3",), ("L1", "L2"))
    assert (plan.tripped, plan.failed_buses, plan.failed_sources) == (("L1",), ("A",), ())
    hr.write_report(plan, tmp_path / "plan.html")
    with pytest.raises(InputError, match="the bus is bus:A"):
        hr.restore(town(), "A")


def test_the_curve_shows_what_each_operation_restores(tmp_path):
    curve = hr.operations_curve(town(L4={"max_a": 80.0}), outage="L1")
    assert [(row.max_operations, row.unserved_kw) for row in curve.curve] == [
        (0, 1100),
        (1, 1100),
        (2, 500),
    ]
    assert {row.status for row in curve.curve} == {"optimal"}
    for name in ("curve.html", "curve.xlsx"):
        hr.write_report(curve, tmp_path / name)


def test_a_step_that_parallels_two_substations_says_so():
    assert {step.parallels for step in hr.solve(town(), objective="ens").steps} == {()}
    closings = [step for step in hr.solve("civanlar16").steps if step.action == "close"]
    assert {step.parallels for step in closings} == {("1", "2"), ("2", "3")}


def test_no_advice_unlocks_the_failed_branch():
    network = town(**{name: {"switchable": False, "held": True} for name in ("L1", "L4")})
    assert hr.restore(network, "L4").held == ("L1",)


def test_a_net_takes_a_line_out_whose_breaker_is_no_switch():
    net = pp.create_empty_network()
    s, a, b = (pp.create_bus(net, 20) for _ in range(3))
    pp.create_ext_grid(net, s)
    for ends, closed in (((s, a), True), ((s, b), True), ((a, b), False)):
        line = pp.create_line(net, *ends, 1.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_switch(net, ends[1], line, "l", closed)
        pp.create_load(net, ends[1], 0.5)
    plan = hr.restore(net, "line:0")
    assert (plan.status, plan.tripped, plan.to_close) == ("optimal", ("line:0",), ("2",))
    switched = hr.to_pandapower(plan.switched())
    pp.runpp(switched, numba=False)
    assert list(switched.line.in_service) == [False, True, True]
    assert 1000 * switched.res_line.pl_mw.sum() == pytest.approx(plan.loss_kw, rel=1e-5)


def town_with_a_coupler():
    """The ring, with a coupler before C that isolates a fault only if it can be operated."""
    network = town()
    lines = [replace(line, to_bus="E") if line.id == "L4" else line for line in network.branches]
    coupler = Branch("K", "E", "C", 0.0, 0.0, kind="coupler", failures_per_year=0.0)
    return Network([*network.buses, Bus("E", "load", 11.0, 50.0)], [*lines, coupler])


@pytest.mark.parametrize("network", [town, town_with_a_coupler])
@pytest.mark.parametrize("name", ["ens", "saidi", "n1_unserved"])
def test_switches_that_are_kept_still_isolate_and_restore(name, network):
    network = network()
    today = hr.power_flow(network).measures[name]
    cap = f"{name}<={name}0"
    kept = hr.hosting(network, "D", cap=cap, keep_switches=True, v_max=1.01)
    assert kept.status in ("optimal", "feasible") and kept.capacity > 100
    assert hr.hosting(network, "D", cap=cap, v_max=1.01).initial_capacity == kept.capacity
    options = {"capacitors": 1, "keep_switches": True, "evaluations": 200}
    placed = hr.place(network, cap=cap, **options)
    assert placed.flow.measures[name] == pytest.approx(today)
    assert placed.switched().branches == network.branches


def test_a_net_may_have_columns_of_failure_data():
    net = pandapower.networks.simple_mv_open_ring_net()
    by_options = hr.power_flow(net, failures_per_km=0.5, repair_hours=10).measures["ens"]
    net.line["failures_per_year"] = 0.5 * net.line["length_km"]
    net.line["repair_hours"] = 10
    flow = hr.power_flow(net, failures_per_km=0.02, repair_hours=1)
    assert flow.measures["ens"] == pytest.approx(by_options)
    net.line["repair_hours"] = "long"
    with pytest.raises(InputError, match="line 0, column repair_hours: 'long' is not a number"):
        hr.power_flow(net)


def test_an_emergency_loading_that_is_a_factor_is_refused():
    with pytest.raises(InputError, match="in percent"):
        hr.power_flow(town(), emergency_loading=1.3)


def test_the_terminal_shows_a_flows_reliability():
    output = CliRunner().invoke(app, ["flow", "baran33"]).output
    assert "10.27 MWh a year" in output and "16,875 kW" in output
