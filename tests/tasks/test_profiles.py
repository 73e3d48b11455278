"""Profiles in the tasks, and a network's own, against the programs that they come from."""

import json
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import simbench
from dss import DSS
from pytest import approx
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from hybrid_recon.instances.catalogue import DATA

TWO_CASES = "case,hours,load,18:gen_kw\npeak,1000,1,0\nsun,3000,0.3,1500\n"


@pytest.fixture(scope="module")
def rural():
    """With storage, and every 900th row of its year."""
    with warnings.catch_warnings(action="ignore"):
        net = simbench.get_simbench_net("1-MV-rural--1-sw")
    times = net.profiles["load"]["time"][:40].tolist()
    net.profiles = {
        name: own[::900].reset_index(drop=True).assign(time=times)
        for name, own in net.profiles.items()
    }
    return net


def pandapower_losses_kw(net, by_profiles):
    with warnings.catch_warnings(action="ignore"):
        values = simbench.get_absolute_values(net, by_profiles)
    net, losses = pp.from_json_string(pp.to_json(net)), []
    for row in values["load", "p_mw"].index.drop("bc", errors="ignore"):
        for (table, column), own in values.items():
            if own.shape[1]:
                net[table][column] = own.loc[row].to_numpy()
        pp.runpp(net, numba=False)
        losses.append(1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()))
    return np.array(losses)


def test_simbenchs_profiles_and_study_cases(rural):
    network = hr.read_network(rural)
    year, cases = (hr.power_flow(network, profile=name) for name in ("own", "own-cases"))
    assert year.energy_loss_kwh == approx(pandapower_losses_kw(rural, True).sum() / 4, rel=1e-6)
    assert cases.energy_loss_kwh == approx(pandapower_losses_kw(rural, False).sum(), rel=1e-6)
    assert (year.profile.rows, year.profile.hours, cases.profile.rows) == (40, 10, 6)


SHAPES = """
New Loadshape.day npts=4 interval=6 mult=(0.4 0.9 1.2 0.7) qmult=(0.2 0.5 1 1)
New Loadshape.fine npts=8 interval=3 mult=(1 0.8 0.6 0.5 0.5 0.7 1.1 1.3)
New Loadshape.metered npts=4 interval=6 mult=(40 90 120 70) useactual=yes
New Loadshape.sun npts=4 hour=(0 8 13 24) mult=(0 0.3 1 0)
BatchEdit Load..* daily=day
New Load.one bus1=mill.1 phases=1 kv=7.2 kw=200 pf=0.9 daily=fine model=2
New Load.two bus1=dairy kv=12.47 kw=100 pf=0.8 daily=metered
New Load.three bus1=dairy kv=12.47 kw=150 kvar=30 daily=day status=fixed
New Load.four bus1=market kv=12.47 conn=delta kw=150 kvar=30 daily=sun status=exempt
New PVSystem.pv bus1=quarry kv=12.47 kva=900 pmpp=1000 daily=sun
Set loadmult=0.9
Solve
Set ControlMode=off
"""


def test_a_scripts_load_shapes(write):
    script = write("day.dss", (DATA / "village" / "village.dss").read_text() + SHAPES)
    plan = hr.solve(script, profile="own")
    DSS.AllowChangeDir, engine, losses = False, DSS.NewContext(), []
    engine.Text.Command = f'redirect "{script}"'
    solution = engine.ActiveCircuit.Solution
    solution.Tolerance, solution.MaxIterations = 1e-8, 100
    solution.SolveSnap()
    moves = [
        f"{verb} line.{name} {end}"
        for verb, names in (("close", plan.to_close), ("open", plan.to_open))
        for name in names
        for end in (1, 2)
    ]
    engine.Text.Commands([*moves, "set mode=daily controlmode=off number=1 stepsize=3h"])
    for _ in range(8):
        solution.Solve()
        losses.append(engine.ActiveCircuit.Losses[0] / 1000)
    assert (plan.status, plan.energy_loss_kwh) == ("optimal", approx(3 * sum(losses), rel=1e-4))
    single, free = (hr.schedule(script, "own", single=own) for own in (True, False))
    assert [period.loss_kw for period in single.periods] == approx(losses, rel=1e-4)
    assert free.status == "optimal" and free.energy_loss_kwh <= single.energy_loss_kwh + 1e-9


def test_a_table_on_three_phases(write):
    text = (DATA / "village" / "village.dss").read_text()
    table = pd.DataFrame({"case": ["low", "high"], "load": [0.5, 1.1], "v_set_pu": [1.03, 1.04]})
    flow = hr.power_flow("village", profile=table)
    held = "\nSolve\nSet controlmode=off\nEdit Vsource.source pu={}\nSet loadmult={}\n"
    rows = [
        hr.power_flow(write(f"{k}.dss", text + held.format(v, k)))
        for k, v in ((0.5, 1.03), (1.1, 1.04))
    ]
    assert flow.energy_loss_kwh == approx(sum(row.loss_kw for row in rows), rel=1e-5)
    assert flow.v_min_pu == approx(min(row.v_min_pu for row in rows), rel=1e-6)
    strict = hr.read_network("village", v_min=flow.v_min_pu + 0.02)
    assert hr.solve(strict, profile=table, limits="no-worse", max_operations=0).status == "optimal"
    with pytest.raises(hr.InputError, match="bus station has no such load"):
        hr.power_flow("village", profile=table.assign(**{"station:p_kw": 5}))


def test_every_task_judges_the_same_mean(write, tmp_path):
    table = write("cases.csv", TWO_CASES)
    plan = hr.solve("baran33", profile=table)
    curve = hr.operations_curve("baran33", profile=table, max_operations=2)
    verdict = hr.verify("baran33", plan.open, plan.loss_kw, profile=table)
    options = {"runs": 2, "evaluations": 2000, "jobs": 1, "out": tmp_path / "campaign"}
    campaign = hr.compare("baran33", "branch-exchange", profile=table, **options)
    assert (plan.status, verdict.verdict, verdict.claim_holds) == ("optimal", "optimal", True)
    found = curve.best_loss_kw, curve.initial_loss_kw, campaign.references[0].best_found
    assert found == approx((plan.loss_kw, plan.initial_loss_kw, plan.loss_kw), rel=1e-4)
    assert plan.initial_energy_loss_kwh == approx(4000 * plan.initial_loss_kw)
    with pytest.raises(hr.InputError, match="network baran33"):
        hr.compare("baran33", "branch-exchange", **options)


def test_the_command_line_moves_limits_in_each_row(write):
    line = ["solve", "baran33", "--profile", str(write("cases.csv", TWO_CASES)), "--v-min", "0.96"]
    stated, moved = (
        json.loads(CliRunner().invoke(app, [*line, *more, "--json"]).stdout)
        for more in ([], ["--limits", "no-worse"])
    )
    assert (stated["status"], stated["violations"][0]["row"]) == ("infeasible", "peak")
    assert (moved["status"], moved["profile"]["hours"]) == ("optimal", 4000)


def test_a_meshed_state_and_a_row_that_diverges():
    table = pd.DataFrame({"load": [0.5, 1.0]})
    flows = [hr.power_flow(hr.read_network("baran33", load_scale=k), ()) for k in (0.5, 1)]
    meshed = hr.power_flow("baran33", (), profile=table, profile_step=1)
    assert meshed.energy_loss_kwh == approx(sum(flow.loss_kw for flow in flows))
    broken = hr.power_flow("baran33", profile=table * 12, profile_step=1)
    assert (broken.converged, broken.loss_kw, broken.violations[0].kind) == (
        False,
        None,
        "diverged",
    )


def test_a_long_profile_keeps_its_time_limit():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0.3, 1, (3000, 3)), columns=["load", "bus 20", "bus 90"])
    plan = hr.solve("zhang118", profile=table, profile_step=1, time_limit=1.5, limits="none")
    assert plan.status == "feasible" and plan.loss_kw <= plan.initial_loss_kw
    assert plan.seconds < 4
