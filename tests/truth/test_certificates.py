"""No change to a certificate lets a false bound or a false `infeasible` pass."""

import ast
import copy
import functools
import itertools
import json
import math
import random
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon import checker
from hybrid_recon.cli.commands import app
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.models.certificate.cone_tree import ConeTree
from hybrid_recon.models.certificate.proof import Proof
from hybrid_recon.network.records import VOLTAGE_DEPENDENCE
from hybrid_recon.solving.checking.certifying import records_of
from tests.effort import seeds
from tests.truth.cable_grids import cable_grid
from tests.truth.every_switch import every_state
from tests.truth.oracle import brute_force, operations
from tests.truth.random_networks import random_network, with_binding_limits

SEEDS = seeds(20)


def all_trees(network):
    """Cable grids have locks at one end, couplers and dead buses; the others ratios and shunts."""
    return every_state(network) if network.name.startswith("cables") else brute_force(network)


def least_loss_kw(network, cap):
    """It is infinite if nothing is feasible."""
    allowed = [
        tree.loss_kw
        for tree in all_trees(network)
        if tree.feasible and (cap is None or operations(tree.open, network.open) <= cap)
    ]
    return float(min(allowed, default=math.inf))


def small_grid(seed):
    """A grid with a choice of trees, in which a limit mostly binds."""
    for trial in itertools.count(seed, 10**7):
        if seed % 2:
            network = cable_grid(trial)
            buses = [replace(b, **dict.fromkeys(VOLTAGE_DEPENDENCE, 0.0)) for b in network.buses]
            network = replace(network, buses=buses)
        else:
            network = with_binding_limits(random_network(trial, 8, 2), trial)
        trees = all_trees(network)
        if len(trees) > 2 and min(tree.loss_kw for tree in trees) > 0.01:
            return network
    raise AssertionError


@functools.cache
def certified(seed):
    """A network, its cap on operations, its least loss, and the text of its certificate."""
    network = small_grid(seed)
    cap = random.Random(seed).choice([None, None, None, 1, 2])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.json")
        plan = hr.solve(network, certificate=path, max_operations=cap)
        assert "no certificate" not in str(plan.warnings)
        assert hr.check(network, path).valid
        return network, cap, least_loss_kw(network, cap), path.read_text()


def false_claims(seed):
    """Its certificate with a bound above the optimum, with `infeasible`, or without its cap."""
    network, cap, least_kw, text = certified(seed)
    certificate = json.loads(text)
    if least_kw == math.inf:
        network = hr.read_network(network, limits="none").with_limits(0.5, 1.5)
        certificate["network"] = records_of(network)
        certificate.pop("max_operations", None)
        least_kw = least_loss_kw(network, None)
    elif cap is not None and least_loss_kw(network, cap + 2) < certificate["lower_bound_kw"]:
        yield certificate | {"max_operations": cap + 2}
    for bound_kw in (least_kw * (1 + 1e-5), None):
        yield certificate | {"lower_bound_kw": bound_kw, "loss_kw": bound_kw}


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


@pytest.mark.parametrize("seed", SEEDS)
def test_a_certificate_agrees_with_all_trees(seed):
    _, _, least_kw, text = certified(seed)
    bound_kw = json.loads(text)["lower_bound_kw"]
    if least_kw == math.inf:
        assert bound_kw is None
    else:
        assert 0.9997 * least_kw < bound_kw < least_kw


@pytest.mark.parametrize("seed", SEEDS)
def test_no_change_to_the_proof_proves_a_false_claim(seed):
    rng = random.Random(seed)
    for certificate in false_claims(seed):
        assert not is_proven(certificate)
        for _ in range(15):
            changed = certificate | {"proof": copy.deepcopy(certificate["proof"])}
            for _ in range(rng.randint(1, 3)):
                mutate(changed["proof"], rng)
            assert not is_proven(changed)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_best_prices_and_sweeps_prove_no_false_claim(seed):
    """Blind changes seldom find a hole, but a search for prices makes use of any."""
    for certificate in false_claims(seed):
        best_kw = certificate["loss_kw"] and 1.0002 * certificate["loss_kw"]
        proof = Proof(certificate | {"loss_kw": best_kw}, certificate["proof"])
        with pytest.raises(checker.NotProven, match="could not rule out"):
            ConeTree(proof).grow(Clock())


@pytest.mark.parametrize("seed", SEEDS)
def test_no_leaf_can_be_dropped(seed):
    certificate = json.loads(certified(seed)[3])
    steps = certificate["proof"]["steps"]
    for index, step in enumerate(steps):
        if "sweeps" in step or index == len(steps) - 1:
            certificate["proof"]["steps"] = steps[:index] + steps[index + 1 :]
            assert not is_proven(certificate)


def with_one_change(network, rng):
    """Loosen a limit or a lock, or change a shunt, a load, an impedance or a voltage."""
    bus, branch = rng.choice(network.buses), rng.choice(network.branches)
    factor = rng.choice([0, 0.5, 0.99, 1.01, 2])
    of_bus = [{"p_kw": bus.p_kw * factor}, {"gen_kvar": 200 * factor}]
    of_branch = [{"r_ohm": branch.r_ohm * (factor or 0.1)}, {"b_us": branch.b_us * factor}]
    if branch.kind == "line":
        of_branch.append({"switchable": True, "locked_end": None})
    if not network.name.startswith("cables"):
        of_bus.append({"shunt_kvar": bus.shunt_kvar - 100 * factor})
        of_branch.append({"ratio": branch.ratio * rng.choice([0.99, 1.01])})
    buses, branches = list(network.buses), list(network.branches)
    kind = rng.randrange(5)
    if kind == 0:
        buses[buses.index(bus)] = replace(bus, **rng.choice(of_bus))
    elif kind == 1:
        branches[branches.index(branch)] = replace(branch, **rng.choice(of_branch))
    elif kind == 2:
        branches = [replace(b, max_a=b.max_a and b.max_a * (1 + factor / 10)) for b in branches]
    elif kind == 3:
        wider = factor / 100
        buses = [
            replace(b, v_min_pu=b.v_min_pu - wider, v_max_pu=b.v_max_pu + wider) for b in buses
        ]
    else:
        buses[0] = replace(buses[0], v_set_pu=buses[0].v_set_pu + rng.choice([-0.01, 0.01]))
    return replace(network, buses=buses, branches=branches)


@pytest.mark.parametrize("seed", SEEDS)
def test_for_changed_data_it_passes_only_if_its_claim_is_true_of_those(seed):
    (network, cap, _, text), rng = certified(seed), random.Random(seed)
    for _ in range(8):
        other = with_one_change(network, rng)
        changed = json.loads(text) | {"network": records_of(other)}
        if is_proven(changed):
            assert least_loss_kw(other, cap) >= (changed["lower_bound_kw"] or math.inf)


@pytest.mark.parametrize("seed", seeds(4))
def test_load_cases_agree_with_all_trees(seed, write, tmp_path):
    network, path = small_grid(2 * seed), tmp_path / "proof.json"
    profile = write("day.csv", "time,load\n0,1\n1,0.6\n2,1\n")
    heavy, light = ({t.open: t for t in all_trees(network.with_loads(f))} for f in (1, 0.6))
    means_kw = [
        (2 * tree.loss_kw + light[opened].loss_kw) / 3
        for opened, tree in heavy.items()
        if tree.feasible and light[opened].feasible
    ]
    hr.solve(network, profile=profile, certificate=path)
    check = hr.check(network, path, profile=profile)
    assert (check.valid, check.load_cases) == (True, 2)
    assert "other load cases" in hr.check(network, path).reason
    if means_kw:
        assert 0.9997 * min(means_kw) < check.lower_bound_kw < min(means_kw)
        too_high = dict.fromkeys(["lower_bound_kw", "loss_kw"], 1.00001 * float(min(means_kw)))
        assert not is_proven(json.loads(path.read_text()) | too_high)
    else:
        assert check.lower_bound_kw is None


def station(seed, factor):
    """Unequal transformers in parallel, one reversed, with a rating at `factor` of its current."""
    rng = random.Random(seed)
    load = hr.Bus("c", "load", 20.0, 4000, 900, rng.choice([0, 9000]), v_min_pu=0.8, v_max_pu=1.2)
    buses = [hr.Bus("a", "source", 110.0), hr.Bus("b", "load", 20.0), load]
    fixed = {"switchable": False, "kind": "transformer"}
    branches = [
        hr.Branch("one", "a", "b", 0.1, 2.0, ratio=0.97, g_us=300, b_us=-900, **fixed),
        hr.Branch("other", "b", "a", 4.0, 90.0, ratio=1.05, g_us=9, b_us=-40, **fixed),
        hr.Branch("cable", *rng.sample("bc", 2), 1.0, 1.0, b_us=3000),
    ]
    rng.shuffle(branches)
    rating = rng.choice(["max_a", "max_from_a"])

    def rated(amperes):
        return hr.Network(buses, [replace(branches[0], **{rating: amperes}), *branches[1:]])

    return rated(factor * hr.power_flow(rated(100.0)).max_loading_percent)


@pytest.mark.parametrize("seed", seeds(10))
def test_a_rating_rules_a_tree_out_just_if_the_power_flow_breaks_it(seed, tmp_path):
    hr.solve(station(seed, 0.9999), certificate=tmp_path / "proof.json")
    certificate = json.loads((tmp_path / "proof.json").read_text())
    assert certificate["lower_bound_kw"] is None
    assert not is_proven(certificate | {"network": records_of(station(seed, 1.0))})


def test_infeasible_is_not_certified_while_a_tap_changer_could_move(tmp_path):
    control = pytest.importorskip("pandapower.control")
    net, path = pytest.importorskip("pandapower.networks").example_simple(), tmp_path / "proof.json"
    net.gen["in_service"] = False
    hr.solve(net, v_min=1.09, certificate=path)
    assert hr.check(net, path, v_min=1.09).valid
    control.DiscreteTapControl(net, 0, 0.9, 1.1)
    assert "may move" in hr.check(net, path, v_min=1.09).reason
    assert "no taps that move" in hr.solve(net, v_min=1.09, certificate=path).warnings[-1]


def test_infeasible_is_certified_for_just_those_limits(tmp_path, capsys):
    proof, run = str(tmp_path / "proof.json"), CliRunner().invoke
    run(app, ["solve", "baran33", "--v-min", "0.95", "--certificate", proof])
    done = run(app, ["check", "baran33", proof, "--v-min", "0.95", "--json"])
    found = json.loads(done.stdout)
    assert (done.exit_code, found["valid"], found["lower_bound_kw"]) == (0, True, None)
    assert "v_min_pu is 0.95 in it" in hr.check("baran33", proof, v_min=0.94).reason
    assert checker.main([proof]) == 0
    assert "PROVEN: infeasible" in capsys.readouterr().out


def test_a_cap_is_part_of_what_is_proven(tmp_path):
    path = tmp_path / "proof.json"
    hr.solve("baran33", max_operations=4, certificate=path)
    check = hr.check("baran33", path)
    assert (check.max_operations, check.lower_bound_kw) == (4, pytest.approx(144.51, abs=0.01))
    assert "within 4 operations" in check.summary()
    hr.solve("baran33", certificate=path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"max_operations": 4}))
    assert "its own switches break a limit" in hr.check("baran33", path).reason


def test_a_grid_with_cables_and_transformers_agrees_with_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv("pv_wind")
    hr.solve(net, certificate=tmp_path / "proof.json")
    check = hr.check(net, tmp_path / "proof.json")
    net.switch["closed"] = ~net.switch.index.astype(str).isin(check.open)
    pandapower.runpp(net, numba=False)
    loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert 0.9997 * loss_kw < check.lower_bound_kw < loss_kw


@pytest.mark.parametrize("ohm", [0.0, 1e-7])
def test_a_branch_of_next_to_no_impedance_is_covered(ohm, tmp_path):
    network = hr.read_network("civanlar16")
    tiny = [replace(branch, r_ohm=ohm, x_ohm=ohm / 10) for branch in network.branches[::3]]
    rest = [branch for number, branch in enumerate(network.branches) if number % 3]
    network = replace(network, branches=tiny + rest)
    hr.solve(network, certificate=tmp_path / "proof.json")
    least_kw = least_loss_kw(network, None)
    assert 0.9997 * least_kw < hr.check(network, tmp_path / "proof.json").lower_bound_kw < least_kw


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
        ("civanlar16", {"cap": "max_deviation <= 0.1"}, "no caps but"),
        ("civanlar16", {"objective": "max_deviation"}, "no objective but"),
    ],
)
def test_what_is_not_covered_gets_its_plan_and_a_reason(network, options, reason, tmp_path):
    plan = hr.solve(network, certificate=tmp_path / "proof.json", **options)
    assert plan.status in ("optimal", "infeasible")
    assert reason in plan.warnings[-1]
    assert not list(tmp_path.iterdir())


def test_a_valid_certificate_is_refused_with_a_repeated_key_or_with_padding(write):
    text = certified(0)[3]
    with pytest.raises(checker.NotProven, match="a key is repeated"):
        checker.read(write("repeated.json", '{"lower_bound_kw":1e9,' + text[1:]))
    with pytest.raises(checker.NotProven, match="larger than"):
        checker.read(write("padded.json", text + " " * checker.MOST_BYTES))
