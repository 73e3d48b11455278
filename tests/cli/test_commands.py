import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.report.terminal import progress_line

SOLVE = "status method open loss_kw initial_loss_kw lower_bound_kw gap_percent v_min_pu "
SOLVE += "max_loading_percent operations evaluations seconds"


@pytest.fixture
def run(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    for name in ("day.csv", "day.txt"):
        write(name, "time,load\n00:00,0.5\n01:00,1\n")
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


@pytest.mark.parametrize(
    ("line", "status", "keys"),
    [
        ("solve civanlar16", 0, SOLVE),
        ("solve civanlar16 --v-min 0.999", 1, SOLVE + " violations"),
        (
            "flow baran33 --open 33",
            0,
            "loss_kw v_min_pu max_loading_percent feasible violations buses branches",
        ),
        ("flow baran33 --load-scale 9", 1, "loss_kw"),
        (
            "verify civanlar16 --open 15,21,26",
            0,
            "verdict loss_kw lower_bound_kw gap_percent best_open best_loss_kw",
        ),
        ("verify civanlar16 --open 17,19,26 --claimed-kw 464.1", 1, "claim_holds"),
        ("pareto civanlar16", 0, "front chosen"),
        ("restore civanlar16 --outage 12", 0, SOLVE + " unserved_kw unserved_buses steps"),
        (
            "schedule civanlar16 --profile day.csv",
            0,
            "periods energy_loss_kwh operations gap_percent",
        ),
        ("operations civanlar16", 0, "curve"),
        (
            "compare civanlar16 --methods abc --runs 2 --evaluations 50 --jobs 1 --out c",
            0,
            "methods runs",
        ),
        ("convert civanlar16 out.xlsx", 0, "warnings"),
        ("list", 0, "rows"),
        ("list --methods", 0, "rows"),
        ("list --measures", 0, "rows"),
    ],
)
def test_exit_status_and_json_keys(line, status, keys, run):
    result = run(f"{line} --json")
    assert result.exit_code == status
    assert set(keys.split()) <= json.loads(result.stdout, parse_constant=pytest.fail).keys()
    assert run(line).exit_code == status


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve baran34", "did you mean baran33"),
        ("solve baran33 --method ants", "unknown method 'ants'"),
        ("solve baran33 --method nowhere:f", "cannot load the method"),
        ("solve baran33 --time-limit -1", "--time-limit must be above 0"),
        ("solve baran33 --gap nan", "--gap must be a finite number"),
        ("solve baran33 --evaluations 0", "--evaluations must be at least 1"),
        ("solve baran33 --v-min 1.2", "above --v-max"),
        ("solve baran33 --lock 99", "cannot lock '99'"),
        ("solve baran33 --method ioacs --param ants=0.5", "ants must be a whole number"),
        ("solve baran33 --method abc --param ants=3", "it has colony"),
        ("solve baran33 --objective cost", "needs length_km"),
        ("solve baran33 --write nowhere/out.m", "does not exist"),
        ("solve ieee30", "relief-aco"),
        ("flow baran33 --open 7,7", "repeated"),
        ("verify baran33", "give either --open"),
        ("restore baran33 --outage 99", "no branch or source '99'"),
        ("schedule baran33 --profile day.txt --report day.txt", "it is an input"),
    ],
)
def test_bad_input_gets_a_clear_error_and_status_2(line, words, run):
    result = run(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_write_changes_only_the_switches_and_never_the_input(run):
    run("convert baran33 grid")
    assert run("solve grid --write grid").exit_code == 2
    assert run("solve grid --load-scale 0.5 --lock 7 --write after").exit_code == 0
    before, after = hr.read_network("grid"), hr.read_network("after")
    assert after.open != before.open
    assert (after.buses, after.with_open(before.open).branches) == (before.buses, before.branches)


def test_names_are_no_terminal_markup(run, write):
    write(
        "grid.csv",
        "branch,from,to,r_ohm,x_ohm,p_kw,q_kvar,closed\n[/b]\x1b,1,2,5,1,900,0,1\n[red],1,2,1,1,,,0\n",
    )
    assert "close [red] and open [/b]?" in run("solve grid.csv --base-kv 11").stdout


def test_the_live_line_shows_the_incumbent_and_the_gap():
    progress = Progress()
    progress.score, progress.bound = 200.0, 190.0
    assert "best 200.000  bound 190.000  gap 5.000 %" in progress_line(progress)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "hybrid_recon", "solve", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--time-limit" in result.stdout
    assert not [name for name in ("numpy", "numba", "pyomo") if name in result.stderr]
