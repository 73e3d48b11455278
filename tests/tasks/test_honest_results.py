"""A result claims no more than was shown, and more effort never makes it worse."""

import os
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import matplotlib as mpl
import pytest
from pytest import approx
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from hybrid_recon.formats.pandapower import buses
from hybrid_recon.results.violations import Violation

METHOD = """
STEPS = {}
def walk(problem):
    for _ in range(STEPS):
        problem.evaluate(problem.decode([0] * len(problem.loops)))
"""


def test_a_difference_from_pandapower_withholds_every_verdict(monkeypatch, write):
    net = hr.to_pandapower(hr.read_network("civanlar16"))
    assert hr.solve(net).status == "optimal"
    monkeypatch.setitem(buses._ATTACH, "sgen", lambda *_: None)  # a reader that drops something
    network = hr.read_network(net)
    assert "differs from that of pandapower" in network.warnings[0]
    assert "the largest difference is at bus 12" in network.warnings[0]
    assert (hr.solve(network).status, hr.solve(network).lower_bound_kw) == ("feasible", None)
    assert hr.schedule(network, write("day.csv", "time,load\n0,1\n1,1\n")).status == "feasible"
    assert not hr.compare(network, "abc", runs=1, evaluations=9, jobs=1).references[0].proven
    assert hr.verify(network, "17,19,26").verdict == "undecided"


def test_no_load_and_no_loss_are_never_optimal():
    network = hr.read_network("baran33")
    ideal = replace(network, branches=[replace(b, r_ohm=0.0) for b in network.branches])
    for case, reason in ((network.with_loads(0), "no load"), (ideal, "no loss")):
        plan = hr.solve(case, time_limit=2)
        assert (plan.status, reason in plan.summary()) == ("feasible", True)


def test_load_at_a_bus_out_of_service_is_named():
    network = hr.read_network("baran33")
    fewer = [replace(bus, in_service=bus.id != "18") for bus in network.buses]
    assert "90 of 3,715 kW of load has no supply" in replace(network, buses=fewer).warnings[0]


def test_a_higher_cap_never_serves_less():
    import simbench

    net = simbench.get_simbench_net("1-MV-comm--1-sw")
    for (table, column), by_case in simbench.get_absolute_values(net, False).items():
        net[table][column] = by_case.loc["hL"]
    net.storage["p_mw"] = 0.0
    network = hr.read_network(net, v_min=0.9)
    plans = [hr.restore(network, "line:51", max_operations=cap) for cap in (1, 2, 3)]
    assert [plan.unserved_kw for plan in plans] == approx([8626.1, 3214.6, 3088.9])
    assert {plan.status for plan in plans} == {"optimal"}


def test_unproven_outages_are_marked(tmp_path):
    table = hr.restore_each("civanlar16", jobs=1)
    assert {row["unproven"] for row in table.to_table()} == {None}
    doubted = [replace(plan, proven=dict.fromkeys(plan.proven, False)) for plan in table.outages]
    table = replace(table, outages=tuple(doubted))
    hr.write_report(table, tmp_path / "outages.html")
    assert "leaves at most" in table.summary()
    assert table.to_table()[0]["unproven"] == "unserved load, operations, loss"
    assert "at most: not proven" in (tmp_path / "outages.html").read_text()


def test_verify_says_how_close_a_result_is_and_when_a_claim_is_below_the_bound():
    verdict = hr.verify("baran33", "7,9,14,32,37", 139.42, tolerance=0.1)
    assert "below the proven bound" in verdict.summary()
    near = hr.verify("baran33", "7,9,14,28,32", gap=0.31)  # It is 0.305 % above the best.
    assert near.verdict == "optimal" or "`solve` could accept it" in near.summary()
    assert "0.94129 pu is below the lower voltage limit, 0.9413 pu" in str(
        Violation("v_min", "32", 0.941287, 0.9413)
    )


def test_an_exact_front_that_is_cut_short_says_so():
    front = hr.pareto("baran33", "exact", evaluations=30)
    assert (front.proven, "cut short" in str(front.warnings)) == (False, True)


def test_a_campaign_notices_an_edited_constant(write, tmp_path):
    def run():
        line = f"compare civanlar16 --methods {tmp_path}/own.py:walk --runs 1 --jobs 1"
        line += " --evaluations 100"
        line += f" --out {tmp_path}/study"
        command = [sys.executable, "-B", "-m", "hybrid_recon", *line.split()]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    write("own.py", METHOD.format(5))
    assert run().returncode == 0
    write("own.py", METHOD.format(50))
    assert "other settings (method " in run().stderr


def test_a_method_that_never_reaches_a_radial_state_is_not_feasible():
    result = hr.compare("civanlar16", lambda problem: problem.evaluate([]), runs=2, jobs=1)
    assert result.methods[0]["feasible_share"] == 0


def test_a_claim_that_is_not_given_fails_no_run(write):
    table = write("runs.csv", "method,open,claimed_kw\nown,17 19 26,n/a\n")
    (run,) = hr.compare("civanlar16", import_runs=table, jobs=1).runs
    assert (run["status"], run["claim_holds"]) == ("feasible", None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare civanlar16 --methods abc --out .", "holds convergence.csv, ranks.csv but no"),
        ("solve civanlar16 --write same --report ./same", "both name"),
        ("flow civanlar16 --report flow.csv", "a report is an HTML page"),
        (f"flow civanlar16 --report {'x' * 300}.html", "too long"),
    ],
)
def test_outputs_that_would_lose_something_are_refused(line, message, write, tmp_path, monkeypatch):
    own = [write(name, "mine") for name in ("convergence.csv", "ranks.csv")]
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(app, line.split())
    assert (result.exit_code, message in result.stderr) == (2, True)
    assert [path.read_text() for path in own] == ["mine"] * 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_full_disk_under_a_workbook(tmp_path):
    (tmp_path / "grid.xlsx").symlink_to("/dev/full")
    with pytest.raises(hr.InputError, match="No space left"):
        hr.write_network(hr.read_network("civanlar16"), tmp_path / "grid.xlsx")


@pytest.mark.skipif(os.name != "posix", reason="it signals a group of processes")
def test_ctrl_c_while_a_campaign_starts(tmp_path):
    line = f"compare civanlar16 --methods abc --runs 9999 --jobs 2 --out {tmp_path}"
    command = [sys.executable, "-m", "hybrid_recon", *line.split()]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as process:
        import psutil

        while len(psutil.Process(process.pid).children()) < 3 and process.poll() is None:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130


def test_plotting_leaves_the_callers_settings_alone(tmp_path):
    result = hr.compare(["civanlar16", "baran33"], "abc,random", runs=2, evaluations=50, jobs=1)
    before = dict(dict.items(mpl.rcParams))
    hr.write_report(result, tmp_path / "report.html")
    hr.plots.critical_difference(result, path=tmp_path / "ranks.pdf")
    assert dict(dict.items(mpl.rcParams)) == before


def test_no_thread_of_a_solve_outlives_it():
    solver = hr.Solver("mantovani136", time_limit=0.02)
    for load in (1.0, 0.9, 0.8):
        solver.solve(load)
        assert "hybrid-recon" not in [thread.name for thread in threading.enumerate()]
