"""A campaign's folder is enough to repeat it."""

import json
import shlex
import shutil
import sys

from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app

METHOD = """
from wander_helper import choices

def wander(problem):
    for _ in range(problem.parameters["steps"]):
        problem.evaluate(problem.decode(choices(problem)))
"""
HELPER = """
def choices(problem):
    return [problem.rng.integers(len(loop)) for loop in problem.loops]
"""


def results(runs):
    return [(run["network"], run["method"].split("/")[-1], run["loss_kw"]) for run in runs]


def test_the_kept_command_gives_the_same_runs_without_the_originals(write, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    profile = write("mine/day.csv", "time,load\n0,1\n1,0.5\n")
    method = write("mine/code/wandering.py", METHOD)
    write("mine/code/wander_helper.py", HELPER)
    network = hr.read_network("civanlar16")
    hr.write_network(network, tmp_path / "mine" / "grid")
    networks = [tmp_path / "mine" / "grid", network.with_loads(0.9), "baran33"]
    options = {"runs": 2, "evaluations": 20, "jobs": 1, "out": tmp_path / "study"}
    options |= {"profile": profile, "v_min": 0.8, "cap": ["loss<=900"], "parameters": {"steps": 3}}
    for _ in ("once", "and again, which keeps nothing more"):
        first = hr.compare(networks, f"{method}:wander,abc[colony=4]", **options)
    assert len(json.loads((tmp_path / "study" / "manifest.json").read_text())["commands"]) == 1

    shutil.rmtree(tmp_path / "mine")
    del sys.modules["wandering"], sys.modules["wander_helper"]
    monkeypatch.chdir(tmp_path / "study" / "repeat")
    with open("command.txt") as file:
        _, *arguments = shlex.split(file.read())
    again = CliRunner().invoke(app, [*arguments, "--jobs", "1", "--json"], catch_exceptions=False)
    assert results(json.loads(again.stdout)["runs"]) == results(first.runs)
    assert hr.read_network("networks/baran33").open == ("33", "34", "35", "36", "37")
