"""The API's keywords are the command line's options."""

import inspect
import json

import pytest
import typer.main
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app

TASKS = {
    "solve": [hr.solve],
    "place": [hr.place],
    "flow": [hr.power_flow],
    "verify": [hr.verify, hr.verify_claims],
    "pareto": [hr.pareto],
    "operations": [hr.operations_curve],
    "restore": [hr.restore, hr.restore_each],
    "schedule": [hr.schedule],
    "compare": [hr.compare],
    "check": [hr.check],
    "export": [hr.build_model],
}
# Python has functions of their own for these.
ONLY_ON_THE_COMMAND_LINE = {"json", "report", "write", "each_outage"}


@pytest.mark.parametrize("command", TASKS)
def test_every_option_is_a_keyword(command):
    parameters = typer.main.get_command(app).commands[command].params
    options = {each.name for each in parameters if each.param_type_name == "option"}
    keywords = {name for task in TASKS[command] for name in inspect.signature(task).parameters}
    assert options - ONLY_ON_THE_COMMAND_LINE - keywords == set()


def test_a_task_changes_the_network_as_reading_it_does():
    changes = {"v_min": 0.9, "lock": "33", "load_scale": 1.1}
    plan = hr.solve("baran33", **changes)
    assert "33" in plan.open
    assert plan.open == hr.solve(hr.read_network("baran33", **changes)).open
    assert plan.initial_loss_kw > hr.power_flow("baran33").loss_kw
    assert hr.solve("baran33", v_min=0.95).status == "infeasible"
    assert "33" in hr.Solver("baran33", lock="33").solve().open


def test_list_shows_the_measures():
    printed = CliRunner().invoke(app, ["list", "--measures", "--json"]).stdout
    assert {"loss", "saidi"} <= {row["measure"] for row in json.loads(printed)["rows"]}
