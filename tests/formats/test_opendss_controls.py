"""Plans for scripts whose controls move. The right values are the OpenDSS engine's."""

import pytest
from pytest import approx

import hybrid_recon as hr

# Behind the regulator, the load x loses least. But its line-drop compensation then raises the
# voltage at bus r to 1.1005 pu.
REGULATOR = """
New Circuit.c basekv=11 bus1=a pu=1.03
New Transformer.reg buses=[a r] kvs=[11 11] kvas=[10000 10000] xhl=0.01 %loadloss=0.0001
New RegControl.reg transformer=reg winding=2 vreg=120 band=1 ptratio=52.92 ctprim=100 R=9 X=0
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
    path = regulated()
    network = hr.read_network(path, v_max=1.11)
    path.unlink()
    plan = hr.solve(network)
    assert (plan.status, "could not confirm" in plan.warnings[-1]) == ("feasible", True)
