"""Plans for scripts whose controls move. The right values are the OpenDSS engine's."""

import pytest
from pytest import approx

import hybrid_recon as hr
from hybrid_recon.formats.opendss import shapes
from hybrid_recon.network.network import phases_of
from tests.truth.feeders import engine_after, engine_on

# Behind the regulator, the load x loses least. But its line-drop compensation then raises the
# voltage at bus r to 1.1005 pu. The search holds this regulator, since it is reversible.
REGULATOR = """
New Circuit.c basekv=11 bus1=a pu=1.03
New Transformer.reg buses=[a r] kvs=[11 11] kvas=[10000 10000] xhl=0.01 %loadloss=0.0001
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=52.92 ctprim=100 R=9 X=0
~ reversible=yes
New Load.near bus1=r kv=11 kw=100 pf=1
New Line.long bus1=a bus2=m r1=3 x1=1 r0=3 x0=1 c1=0 c0=0 length=1
New Line.s bus1=m bus2=x switch=yes
New Line.t bus1=r bus2=x switch=yes
New Load.x bus1=x kv=11 kw=2500 pf=1
Open Line.t 1
"""
THIRD_WAY = """
New Line.short bus1=a bus2=n r1=1 x1=1 r0=1 x0=1 c1=0 c0=0 length=1
New Line.u bus1=n bus2=x switch=yes
Open Line.u 1
"""
DAY = "New Loadshape.d npts=3 interval=8 mult=(0.2 1 0.5)\nBatchedit Load..* daily=d\n"
FEEDER = """
New Circuit.c basekv=11 bus1=s mvasc3=1e5 mvasc1=1e5
New Linecode.k r1=0.5 x1=0.35 r0=1.2 x0=1 c1=0 c0=0 units=km
New Line.a bus1=s bus2=p linecode=k length=3 units=km
New Line.b bus1=p bus2=m linecode=k length=3 units=km
New Loadshape.day npts=6 interval=4 mult=(.3 .9 .8 .7 1 .4)
New Loadshape.sun npts=6 interval=4 mult=(0 .3 1 .5 0 0)
New Load.p bus1=p kv=11 kw=600 kvar=200 daily=day
New Load.m bus1=m kv=11 kw=900 kvar=300 daily=day
{}
Set VoltageBases=[11]
CalcVoltageBases
"""
VOLT_WATT = """
New PVSystem.pv bus1=m kv=11 kva=4500 pmpp=4500 daily=sun
New XYCurve.vw npts=4 xarray=[.5 1.02 1.06 1.5] yarray=[1 1 0 0]
New InvControl.i mode=voltwatt voltwatt_curve=vw deltap_factor=.2
"""
PEAK_SHAVING = """
New Storage.st bus1=m kv=11 kwrated=300 kva=300 kwhrated=3000
New StorageController.c element=line.a modedischarge=peakshave kwtarget=1200
"""
CHARGING = """
New Storage.st bus1=m kv=11 kwrated=800 kva=800 kwhrated=4000 %stored=20 state=charging
New PVSystem.pv bus1=m kv=11 kva=500 pmpp=500
"""


@pytest.fixture
def regulated(write):
    def with_text(added=""):
        return write("grid.dss", f"{REGULATOR}{added}\nSet VoltageBases=[11]\nCalcVoltageBases\n")

    return with_text


def test_a_plan_that_the_controls_spoil_gives_way_to_the_next_best(regulated):
    unchanged = hr.solve(regulated())
    assert (unchanged.status, unchanged.operations) == ("feasible", 0)
    assert "bus r: 1.1005 pu" in unchanged.warnings[-1]
    plan = hr.solve(regulated(THIRD_WAY))
    assert (plan.status, plan.to_close, plan.lower_bound_kw) == ("feasible", ("u",), None)
    assert plan.engine.controlled_violations == ()
    assert plan.engine.loss_kw == approx(plan.loss_kw, rel=1e-4)


def test_a_regulator_that_the_search_follows_gives_a_proof(regulated):
    plan = hr.solve(regulated(THIRD_WAY + "Edit RegControl.reg reversible=no"))
    assert (plan.status, plan.to_close, plan.warnings) == ("optimal", ("u",), ())


def test_a_plan_that_the_controls_confirm_stays_optimal(regulated):
    plan = hr.solve(hr.read_network(regulated(), v_max=1.11))
    assert (plan.status, plan.to_close) == ("optimal", ("t",))


def test_no_task_gives_a_configuration_that_the_controls_spoil(regulated):
    path = regulated(THIRD_WAY)
    assert hr.restore(path, "s").to_close == ("u",)
    assert [point.open for point in hr.operations_curve(path).curve] == [("t", "u"), ("s", "t")]
    front = hr.pareto(path, "exact", objectives="loss,operations")
    assert ({point.open for point in front.front}, front.proven) == (
        {("s", "t"), ("t", "u")},
        False,
    )


def test_load_stays_dark_if_the_controls_spoil_its_only_supply(regulated):
    restoration = hr.restore(regulated(), "s")
    assert (restoration.status, restoration.to_close) == ("feasible", ())


@pytest.mark.parametrize("is_own", [True, False])
def test_the_controls_run_in_the_rows_of_a_profile(is_own, regulated, write):
    path = regulated(THIRD_WAY + DAY)
    profile = "own" if is_own else write("day.csv", "time,load\n0:00,0.2\n8:00,1\n16:00,0.5\n")
    assert hr.solve(path, profile=profile).to_close == ("u",)
    periods = hr.schedule(path, profile).periods
    assert [period.open for period in periods] == [("s", "t")] * 3


def test_only_a_network_without_moving_controls_is_called_infeasible(regulated):
    assert hr.solve(hr.read_network(regulated(), v_min=1.04)).status == "unknown"
    fixed = regulated("Set ControlMode=off")
    assert hr.solve(hr.read_network(fixed, v_min=1.04)).status == "infeasible"


def test_an_engine_that_cannot_run_withholds_the_verdict(regulated):
    network = hr.read_network(regulated(), v_max=1.11)
    phases_of(network).script.origin.recording.commands.append("new line.x linecode=none")
    plan = hr.solve(network)
    assert (plan.status, "could not confirm" in plan.warnings[-1]) == ("feasible", True)


def test_controls_that_hunt_withhold_the_verdict(regulated):
    hunting = (
        "Edit Load.x kvar=500\nNew Capacitor.c bus1=x kv=11 kvar=3000 states=[0]\n"
        "New CapControl.c capacitor=c element=line.t type=kvar on=200 off=-100 deadtime=0"
    )
    plan = hr.solve(hr.read_network(regulated(hunting), limits="none"))
    assert (plan.status, "with the controls running" in plan.warnings[-1]) == ("feasible", True)


def test_the_taps_follow_a_factor_on_the_load(regulated, tmp_path):
    path = regulated("Edit Load.near kw=1000")
    network = hr.read_network(path, load_scale=2)
    flow = hr.power_flow(network)
    hr.write_network(network, tmp_path / "plan.dss")
    for scaling in ("set loadmult=2", f'redirect "{tmp_path / "plan.dss"}"'):
        loss_kw, v_pu = engine_on(regulated(f"Edit Load.near kw=1000\n{scaling}"))
        assert (flow.loss_kw, flow.v_max_pu) == approx((loss_kw, max(v_pu.values())), rel=1e-5)
    assert flow.warnings == ()


def engine_day_kwh(path, mode):
    engine = engine_after(path)
    engine.Text.Command = f"set mode={mode} number=1 stepsize=4h"
    total_kwh = 0.0
    for _ in range(6):
        engine.ActiveCircuit.Solution.Solve()
        total_kwh += 4 * engine.ActiveCircuit.Losses[0] / 1000
    return total_kwh


@pytest.mark.parametrize(
    ("added", "mode"),
    [
        (VOLT_WATT, "daily"),
        (PEAK_SHAVING, "daily"),
        ("New Load.x bus1=p kv=11 kw=900 pf=.9 yearly=day", "yearly"),
    ],
)
def test_own_shapes_give_the_engines_energy_with_its_controls_on(added, mode, write):
    path = write("day.dss", FEEDER.format(added))
    flow = hr.power_flow(path, profile="own")
    assert (flow.energy_loss_kwh, flow.warnings) == (approx(engine_day_kwh(path, mode), 1e-3), ())


def test_a_table_is_refused_if_a_control_overrules_its_generation(write):
    path = write("day.dss", FEEDER.format(VOLT_WATT))
    with pytest.raises(hr.InputError, match=r"invcontrol\.i changes the generation in the row dim"):
        hr.power_flow(path, profile=write("sun.csv", "case,generation\ndim,0.5\n"))


@pytest.mark.parametrize(
    ("row", "edit"),
    [
        ("generation\n0", "disable pvsystem.pv"),
        ("pv\n0", "disable pvsystem.pv"),
        ("load\n0.5", "set loadmult=0.5"),
        ("storage\n0", "disable storage.st"),
    ],
)
def test_storage_follows_only_its_own_column(row, edit, write):
    path = write("night.dss", FEEDER.format(CHARGING))
    header, value = row.split()
    flow = hr.power_flow(path, profile=write("row.csv", f"case,{header}\nnight,{value}\n"))
    assert flow.loss_kw == approx(engine_on(path, [edit])[0], rel=1e-4)
    assert "differs" not in str(flow.warnings)


def test_a_misread_shape_withholds_the_verdict(write, monkeypatch):
    path = write("day.dss", FEEDER.format(""))
    assert hr.solve(path, profile="own").status == "optimal"
    monkeypatch.setattr(shapes._Shape, "at", lambda self, hours, values: values[::-1])
    plan = hr.solve(path, profile="own")
    assert (plan.status, "in the row hour" in plan.warnings[0]) == ("feasible", True)
