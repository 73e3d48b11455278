"""No change to a certificate lets a false bound pass."""

import ast
import copy
import itertools
import json
import random
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon import checker
from hybrid_recon.cli.commands import app
from tests.effort import seeds
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network


def covered_network(seed):
    """With generators, several sources and locks, but no shunt, ratio or binding limit."""
    for step in itertools.count():
        network = random_network(seed + step * 10**7, most_buses=10, plant=False)
        rng = random.Random(seed)
        buses = [
            replace(b, gen_kw=rng.choice([0, 0, 500]) * (b.kind == "load")) for b in network.buses
        ]
        branches = [replace(b, r_ohm=b.r_ohm + 0.05, x_ohm=abs(b.x_ohm)) for b in network.branches]
        network = replace(network, buses=buses, branches=branches).with_limits(0.6, 1.3)
        cases = [case for case in brute_force(network) if case.feasible]
        if len(cases) > 3 and min(case.loss_kw for case in cases) > 0.1:
            break
    return network, min(case.loss_kw for case in cases)


def is_proven(certificate):
    try:
        checker.check(certificate)
    except checker.NotProven:
        return False
    return True


def places_in(value):
    """Each list or dict in it, with each of its keys."""
    keys = value.keys() if isinstance(value, dict) else range(len(value))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places_in(value[key])


def mutate(part, rng):
    holder, key = rng.choice(list(places_in(part)))
    old = holder[key]
    if type(old) is int and rng.random() < 0.9:
        holder[key] = rng.choice([old + 1, old - 1, -old, 0, old * 2, old + 10**5, old - 10**9])
    elif rng.random() < 0.7:
        del holder[key]
    else:
        holder[key] = rng.choice([None, [], {}, "1", 1.5, True, [old, old]])


@pytest.fixture
def certified(seed, tmp_path):
    network, least_kw = covered_network(seed)
    plan = hr.solve(network, certificate=tmp_path / "proof.json")
    assert "no certificate" not in str(plan.warnings)
    return network, least_kw, json.loads((tmp_path / "proof.json").read_text())


@pytest.mark.parametrize("seed", seeds(12))
def test_no_change_to_the_proof_proves_a_bound_above_the_optimum(seed, certified):
    (_, least_kw, certificate), rng = certified, random.Random(seed)
    assert is_proven(certificate)
    assert 0.9998 * least_kw < certificate["lower_bound_kw"] < least_kw
    certificate["loss_kw"] = certificate["lower_bound_kw"] = least_kw * (1 + 1e-5)
    assert not is_proven(certificate)
    for _ in range(150):
        changed = copy.deepcopy(certificate)
        for _ in range(rng.randint(1, 3)):
            mutate(changed["proof"], rng)
        assert not is_proven(changed)


@pytest.mark.parametrize("seed", seeds(6))
def test_no_step_can_be_dropped(certified):
    certificate = certified[2]
    steps = certificate["proof"]["steps"]
    assert not is_proven(certificate | {"proof": certificate["proof"] | {"steps": steps[:-1]}})


@pytest.mark.parametrize("seed", seeds(8))
def test_for_changed_data_it_passes_only_if_the_bound_is_true_of_those(seed, certified, tmp_path):
    (network, _, certificate), rng, refused = certified, random.Random(seed), 0
    for _ in range(12):
        table, name = rng.choice([("buses", "p_kw"), ("buses", "v_set_pu"), ("branches", "r_ohm")])
        records, changed = list(getattr(network, table)), copy.deepcopy(certificate)
        index = rng.randrange(len(records))
        value = (getattr(records[index], name) or 1) * (
            1.02 if name == "v_set_pu" else rng.choice([0.3, 1.2])
        )
        records[index] = replace(records[index], **{name: value})
        changed["network"][table][index][name] = value
        other = replace(network, **{table: records})
        assert not hr.check(other, tmp_path / "proof.json").valid
        if is_proven(changed):
            losses = [case.loss_kw for case in brute_force(other) if case.feasible]
            assert all(loss_kw >= changed["lower_bound_kw"] for loss_kw in losses)
        else:
            refused += 1
    assert refused


def test_the_commands_and_the_checker_alone(tmp_path):
    proof, run = str(tmp_path / "proof.json"), CliRunner().invoke
    assert (
        run(app, ["verify", "baran33", "--open", "7,9,14,32,37", "--certificate", proof]).exit_code
        == 0
    )
    found = json.loads(run(app, ["check", "baran33", proof, "--json"]).stdout)
    assert (found["valid"], found["lower_bound_kw"]) == (True, pytest.approx(139.525, abs=1e-3))
    assert run(app, ["check", "case33mg", proof]).exit_code == 1
    alone = subprocess.check_output(
        [sys.executable, "-I", "-S", checker.__file__, proof], text=True
    )
    assert "33 buses and 37 branches, with a load of 3715.000 kW" in alone


def test_the_checker_is_short_and_stands_alone():
    text = Path(checker.__file__).read_text("utf-8")
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", node.names[0].name).split(".")[0] for node in imports}
    assert modules <= sys.stdlib_module_names
    assert len(text.splitlines()) <= 900


@pytest.mark.parametrize(
    "text",
    ["", "[]", "{}", "[" * 10**5, '{"a":1,"a":2}', "9" * 9000, " " * (checker.MOST_BYTES + 1)],
    ids=len,
)
def test_a_damaged_or_enormous_file_is_refused(text, write, capsys):
    path = write("proof.json", text)
    assert checker.main([str(path)]) == 1
    assert capsys.readouterr().out.startswith("NOT PROVEN: ")
    assert not hr.check("civanlar16", path).valid


@pytest.mark.parametrize(
    ("network", "options", "reason"),
    [
        ("village", {}, "balanced networks only"),
        ("civanlar16", {"max_operations": 2}, "without caps"),
        (hr.read_network("baran33", v_min=0.95), {}, "no plan"),
        (hr.read_network("baran33", v_min=0.941), {}, "where a limit binds"),
    ],
)
def test_what_is_not_covered_gets_its_plan_and_a_reason(network, options, reason, tmp_path):
    plan = hr.solve(network, certificate=tmp_path / "proof.json", **options)
    assert plan.status in ("optimal", "infeasible")
    assert reason in plan.warnings[-1]
    assert not list(tmp_path.iterdir())
