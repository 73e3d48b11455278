"""The manual's table of every command against every kind of study, cell by cell.

A new row of the table needs an entry in `KINDS`, its options in `options_of`, and its truth in
small_grid.py. A new column needs an entry in `COMMANDS`.
"""

import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx
from typer.main import get_command
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from tests.truth import small_grid as truth
from tests.truth.small_grid import FAILED, OPEN_NOW, Kind

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
ONE_GENERATOR = {"generators": 1, "max_kw": 1500, "sites": ("b", "e")}
SWITCH_COST_KWH = 3.0
NOT_STUDIES = {"convert", "list", "reproduce", "suite", "warmup"}

KINDS = {
    "switching": Kind(),
    "three phases": Kind(has_three_phases=True),
    "loads that follow the voltage": Kind(current_percent=60.0),
    "load cases": Kind(has_profile=True),
    "free taps": Kind(has_tap=True),
    "given units": Kind(has_given_unit=True),
    "new units": Kind(choice=ONE_GENERATOR),
    "new units over load cases": Kind(choice=ONE_GENERATOR, has_profile=True),
    "dispatch": Kind(choice={"dispatch": True}),
    "dispatch over load cases": Kind(choice={"dispatch": True}, has_profile=True),
    "reliability by sections": Kind(objective="ens"),
    "N-1": Kind(objective="n1_unserved"),
    "N-1 on three phases": Kind(objective="n1_unserved", has_three_phases=True),
    "an outage": Kind(has_outage=True),
    "an outage over load cases": Kind(has_outage=True, has_profile=True),
}


class Refused(Exception):
    pass


def options_of(kind):
    """The network and the options that ask for a kind of study."""
    options = ["grid.dss" if kind.has_three_phases else f"grid{kind.current_percent:g}.csv"]
    if kind.has_tap:
        options = ["tapped.csv", "--free-taps t0"]
    options += ["--profile rows.csv"] * kind.has_profile
    options += [f"--objective {kind.objective}"] * (kind.objective != "loss")
    options += ["--place e:400"] * kind.has_given_unit
    options += [f"--outage {truth.name_in(kind, FAILED)}"] * kind.has_outage
    for name, value in kind.choice.items():
        text = ",".join(value) if name == "sites" else "" if value is True else value
        options.append(f"--{name.replace('_', '-')} {text}")
    return " ".join(options)


def run(command, kind, more=""):
    line = f"{command} {options_of(kind)} {more} --json"
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    if result.exit_code == 2:
        raise Refused(result.stderr)
    return json.loads(result.stdout)


def opened_in(result):
    return frozenset(name.removeprefix("line.") for name in result["open"])


def ids(kind, opened):
    return ",".join(truth.name_in(kind, name) for name in sorted(opened))


def assert_proven(value, bound, least):
    assert value == approx(least, rel=2e-4, abs=1e-6)
    assert least * (1 - 3e-4) - 1e-6 <= bound <= least * (1 + 1e-5) + 1e-6


# Each of these runs one command, checks its answer, and returns whether that is proven.


def flow(kind):
    measures = run("flow", replace(kind, objective="loss"))["measures"]
    if kind.objective not in measures:
        run("solve", kind)  # It says why the network has no such measure.
    assert measures[kind.objective] == approx(truth.values(kind)[OPEN_NOW], rel=1e-4)
    return False


def solve(kind, command="solve"):
    plan = run(
        command, kind, "--evaluations 600" * (command == "place" and kind.objective != "loss")
    )
    if plan["status"] == "feasible":
        assert "nothing is proven" in str(plan["warnings"])
        return False
    assert plan["status"] == "optimal"
    assert_proven(plan["objective_value"], plan["objective_bound"], truth.least_value(kind))
    return True


def place(kind):
    return solve(kind if kind.choice else replace(kind, choice=ONE_GENERATOR), "place")


def pareto(kind):
    objectives = f"--objectives {kind.objective},operations"
    of_the_loss = replace(kind, objective="loss")
    if kind.choice:
        with pytest.raises(Refused, match="use --method nsaco"):
            run("pareto", of_the_loss, f"{objectives} --method exact")
        front = run("pareto", of_the_loss, f"{objectives} --evaluations 500")
        for point in front["front"]:
            injections = truth.sizes.injections_of(kind.network, point["placed"])
            solved = truth.sizes.in_every_row(kind.network, kind.rows, opened_in(point), injections)
            assert point["objective_values"][0] == approx(solved[0], rel=1e-5)
        assert front["front"][0]["objective_values"][0] == approx(truth.least_value(kind), rel=0.05)
        return front["proven"]
    front = run("pareto", of_the_loss, f"{objectives} --method exact")
    found = {point["objective_values"][1]: point["objective_values"][0] for point in front["front"]}
    assert found == approx(gains_by_operations(kind), rel=1e-4)
    return front["proven"]


def gains_by_operations(kind):
    """The least value for each number of operations that is better than with fewer."""
    best = {}
    for operations, value in sorted((len(o ^ OPEN_NOW), v) for o, v in truth.values(kind).items()):
        if all(value < fewer * (1 - 1e-9) for fewer in best.values()):
            best[operations] = value
    return best


def operations(kind):
    curve = run("operations", kind)["curve"]
    found = {plan["max_operations"]: plan["objective_value"] for plan in curve}
    if kind.has_outage:
        peak = max(row["load"] for row in kind.rows)
        assert any(
            FAILED in opened and len(opened ^ OPEN_NOW) == 2 for opened in truth.values(kind)
        )
        expected = {0: peak * (truth.LOADS_KW["b"] + truth.LOADS_KW["c"]), 1: 0}
    else:
        expected = gains_by_operations(kind)
    assert {count: found[count] for count in expected} == approx(expected, rel=1e-4)
    return all(plan["status"] == "optimal" for plan in curve)


def restore(kind):
    plan = run("restore", replace(kind, has_outage=True))
    restoring = {o: v for o, v in truth.values(kind).items() if FAILED in o}
    best = min(restoring, key=lambda opened: (len(opened ^ OPEN_NOW), restoring[opened]))
    assert (opened_in(plan) | {FAILED}, plan["unserved_kw"]) == (best, 0)
    assert plan["loss_kw"] == approx(restoring[best], rel=1e-4)
    return plan["status"] == "optimal"


def schedule(kind):
    found = run("schedule", replace(kind, has_profile=True), f"--switch-cost-kwh {SWITCH_COST_KWH}")
    least_kwh, _ = truth.best_schedule(kind, SWITCH_COST_KWH)
    assert_proven(found["total_kwh"], found["lower_bound_kwh"], least_kwh)
    return found["status"] == "optimal"


def verify(kind):
    verdict = run("verify", kind, f"--open {ids(kind, OPEN_NOW)}")
    value = truth.values(kind)[OPEN_NOW]
    least = truth.least_value(kind)
    assert verdict["objective_value"] == approx(value, rel=1e-4)
    assert verdict["verdict"] == ("suboptimal" if value > least * 1.001 else "optimal")
    assert_proven(verdict["best_objective_value"], verdict["objective_bound"], least)
    return True


def verify_schedule(kind):
    least_kwh, states = truth.best_schedule(kind, SWITCH_COST_KWH)
    table = {"time": [row["case"] for row in truth.ROWS], "open": [ids(kind, s) for s in states]}
    pd.DataFrame(table).to_csv("schedule.csv", index=False)
    more = f"--schedule schedule.csv --switch-cost-kwh {SWITCH_COST_KWH}"
    verdict = run("verify", replace(kind, has_profile=True), more)
    assert_proven(verdict["total_kwh"], verdict["lower_bound_kwh"], least_kwh)
    return verdict["verdict"] == "optimal"


def compare(kind):
    more = f"--methods genetic --runs 2 --evaluations 200 --jobs 1 --out campaign{id(kind)}"
    comparison = run("compare", kind, more)
    (reference,) = comparison["references"]
    assert_proven(reference["best_found"], reference["lower_bound"], truth.least_value(kind))
    assert [row["feasible_share"] for row in comparison["methods"]] == [1]
    return reference["proven"]


def check(kind):
    Path("proof.json").unlink(missing_ok=True)
    plan = run("solve", kind, "--certificate proof.json")
    if not Path("proof.json").exists():
        raise Refused(f"`solve` gave its plan, and {plan['warnings']}")
    checked = run("check", kind, "proof.json")
    assert_proven(checked["loss_kw"], checked["lower_bound_kw"], truth.least_value(kind))
    return checked["valid"]


def export(kind):
    run("export", kind, "model.lp")
    assert "min" in Path("model.lp").read_text()
    return False


def hosting(kind):
    found = run("hosting", kind, "--at e")
    assert truth.hosts(kind, opened_in(found), "e", found["capacity"] * (1 - 1e-6))
    assert not any(
        truth.hosts(kind, tree, "e", found["capacity_bound"]) for tree in truth.values(kind)
    )
    return found["status"] == "optimal"


COMMANDS = {
    "flow": flow,
    "solve": solve,
    "place": place,
    "pareto": pareto,
    "operations": operations,
    "restore": restore,
    "schedule": schedule,
    "verify": verify,
    "verify --schedule": verify_schedule,
    "compare": compare,
    "check": check,
    "export": export,
    "hosting": hosting,
}


def cells_of_the_table():
    """Each cell's text, by its kind of study and its command."""
    text = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", PAGE.read_text("utf-8"))
    lines = [line for line in text.splitlines() if line.startswith("| ")]
    header, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return {
        (row[0], command): cell
        for row in rows
        for command, cell in zip(header[2:], row[2:], strict=True)
    }


CELLS = cells_of_the_table()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("combinations")
    for percent in {kind.current_percent for kind in KINDS.values()}:
        hr.write_network(truth.grid(percent), folder / f"grid{percent:g}.csv")
    hr.write_network(truth.grid(has_tap=True), folder / "tapped.csv")
    (folder / "grid.dss").write_text(truth.script())
    pd.DataFrame(truth.ROWS).to_csv(folder / "rows.csv", index=False)
    return folder


def test_the_table_has_every_command_and_every_kind():
    assert set(CELLS) == {(kind, command) for kind in KINDS for command in COMMANDS}
    assert {name.split()[0] for name in COMMANDS} == set(get_command(app).commands) - NOT_STUDIES


@pytest.mark.parametrize(("study", "command"), CELLS)
def test_each_cell(study, command, folder, monkeypatch):
    monkeypatch.chdir(folder)
    kind = KINDS[study]
    try:
        outcome = "proof" if COMMANDS[command](kind) else "works"
    except Refused as refusal:
        outcome = "–"
        assert re.search(r"These commands take it: \w|`(solve|restore|verify)", str(refusal))
    assert outcome == CELLS[study, command]
