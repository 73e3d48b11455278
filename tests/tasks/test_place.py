import csv
import json

import pandapower as pp
import pandapower.networks
import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app

THREE = {"generators": 3, "max_kw": 2000}
KEPT = THREE | {"keep_switches": True}
BEST_KEPT = "14:754,24:1099,30:1071"


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


@pytest.mark.parametrize(
    ("network", "options", "loss_kw", "buses"),
    [
        ("baran33", KEPT, 71.457, "14 24 30"),
        ("baran33", THREE, 50.718, "7 17 25"),
        ("baran33", {"capacitors": 3, "keep_switches": True}, 132.173, "13 24 30"),
        ("case33mg", KEPT, 72.787, "13 24 30"),
        ("case33mg", KEPT | {"power_factor": "free"}, 11.741, "13 24 30"),
    ],
)
def test_best_known_values_are_proven(network, options, loss_kw, buses):
    found = hr.place(network, **options)
    assert found.status == "optimal"
    assert found.loss_kw == pytest.approx(loss_kw, abs=6e-4)
    assert [unit.bus for unit in found.placed] == buses.split()
    assert found.initial_loss_kw == hr.power_flow(network).loss_kw
    assert hr.power_flow(found.switched()).loss_kw == pytest.approx(found.loss_kw)


def test_the_choice_is_kept():
    found = hr.place(
        "baran33",
        generators=2,
        max_total_kw=900,
        power_factor=0.8,
        capacitors=1,
        step_kvar=150,
        sites="8,18,25,33",
        max_operations=2,
    )
    generators = [unit for unit in found.placed if unit.p_kw]
    (capacitor,) = (unit for unit in found.placed if not unit.p_kw)
    assert (found.status, found.operations) == ("optimal", 2)
    assert sum(unit.p_kw for unit in generators) == pytest.approx(900)
    assert all(unit.q_kvar == pytest.approx(0.75 * unit.p_kw) for unit in generators)
    assert capacitor.q_kvar % 150 == 0
    assert {unit.bus for unit in found.placed} <= {"8", "18", "25", "33"}


def test_more_units_than_sites_and_none_at_all():
    one = hr.place("baran33", generators=1, sites=[6], keep_switches=True)
    many = hr.place("baran33", generators=3, capacitors=2, sites=[6], keep_switches=True)
    assert (many.status, len(many.placed)) == ("optimal", 1)
    assert many.loss_kw == pytest.approx(one.loss_kw)
    assert hr.place("baran33", generators=0).loss_kw == pytest.approx(139.551, abs=1e-3)


def test_limits_that_no_unit_can_meet_are_proven_infeasible():
    network = hr.read_network("baran33", v_min=0.99)
    assert hr.place(network, generators=2, max_kw=300, keep_switches=True).status == "infeasible"


def test_a_network_too_large_to_scan_gets_a_valid_bound():
    found = hr.place("zhang118", generators=7, time_limit=2)
    assert found.status == "feasible"
    assert 0 < found.lower_bound_kw < 397.712 * 0.99 < found.loss_kw


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--generators N or --capacitors N"),
        ("--generators -1", "at least 0"),
        ("--generators 1 --max-kvar 5", "needs --capacitors"),
        ("--generators 1 --power-factor 1.2", "at most 1"),
        ("--generators 1 --power-factor lagging", "a number or free"),
        ("--generators 1 --max-kw nan", "finite"),
        ("--generators 1 --sites 99", "no bus '99'"),
        ("--generators 1 --sites 1", "not a load bus"),
        ("--capacitors 1 --max-kvar 100 --step-kvar 150", "no capacitor would fit"),
        ("--generators 1 --method ioacs", "only switches"),
    ],
)
def test_bad_choices_are_refused(options, cause):
    result = run("place", "baran33", *options.split())
    assert result.exit_code == 2
    assert cause in result.stderr


@pytest.mark.parametrize("units", ["14", "14:x", "99:5", "14:-5", "14:1:2:3", "14:inf"])
def test_bad_units_are_refused(units):
    result = run("flow", "baran33", "--place", units)
    assert result.exit_code == 2
    assert "--place" in result.stderr


def test_the_owners_net_is_written_with_its_units(tmp_path):
    pp.to_json(pandapower.networks.case33bw(), tmp_path / "in.json")
    options = "--generators", 2, "--capacitors", 1, "--keep-switches", "--json"
    result = run("place", tmp_path / "in.json", *options, "--write", tmp_path / "out.json")
    found, net = json.loads(result.stdout), pp.from_json(tmp_path / "out.json")
    pp.runpp(net)
    assert net.res_line.pl_mw.sum() * 1000 == pytest.approx(found["loss_kw"], rel=1e-5)
    assert list(net.sgen.bus) == [int(unit["bus"]) for unit in found["placed"]]
    assert len(net.poly_cost) == 1


def test_a_verdict_names_what_it_was_judged_within():
    alone = hr.verify("baran33", claimed_kw=71.457, place=BEST_KEPT)
    assert (alone.verdict, alone.claim_holds, alone.choice) == ("suboptimal", True, None)
    assert alone.best_placed == alone.placed
    assert "Only the switching" in alone.summary()
    within = hr.verify("baran33", place=BEST_KEPT, **KEPT)
    assert within.verdict == "optimal"
    assert "3 generators of at most 2000 kW" in within.summary()
    assert hr.verify("baran33", place=BEST_KEPT, **THREE).best_loss_kw < 50.72
    beyond = hr.verify("baran33", place=BEST_KEPT, **KEPT | {"max_kw": 1000})
    assert beyond.verdict == "infeasible"
    assert "1099" in beyond.outside_choice[0]


def test_a_table_of_claims_and_the_other_copy(tmp_path):
    table = tmp_path / "claims.csv"
    table.write_text(
        "label,open,place,claimed_kw\n"
        f'ours,,"{BEST_KEPT}",71.457\n'
        'other copy,,"13:802,24:1091,30:1054",72.787\n'
        "unread,,14:much,70\n"
    )
    ours, other, unread = hr.verify_claims("baran33", table, **KEPT).claims
    assert (ours.verdict, ours.claim_holds) == ("optimal", True)
    assert (other.claim_holds, other.holds_on) == (False, ("case33mg",))
    assert "It holds on case33mg" in other.summary()
    assert "row 4" in unread.error
    assert "place" in unread.error


def sampler(problem):
    while True:
        buses = problem.rng.choice(problem.sites, problem.choice.generators, replace=False)
        units = [(bus, problem.rng.uniform(0, problem.choice.max_kw)) for bus in buses]
        problem.evaluate(problem.network.open, units)


def switcher(problem):
    problem.evaluate(problem.decode([0] * len(problem.loops)))


@pytest.mark.parametrize("keep_switches", [False, True])
def test_methods_are_compared_within_the_choice(tmp_path, keep_switches):
    (tmp_path / "runs.csv").write_text(f'method,place\npaper,"{BEST_KEPT}"\nbig,6:2500\n')
    methods = ["abc", "genetic", "annealing", "annealing+bx", "random", sampler, switcher]
    options = {"runs": 2, "evaluations": 4000, "jobs": 1, "out": tmp_path / "out"}
    choice = THREE | {"keep_switches": keep_switches}
    found = hr.compare("baran33", methods, import_runs=tmp_path / "runs.csv", **options, **choice)
    with (tmp_path / "out" / "runs.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["status"] for row in rows[-2:]].count("infeasible") == 1
    for row in (row for row in rows if row["status"] == "feasible"):
        flow = hr.power_flow("baran33", row["open"], place=row["place"])
        assert flow.loss_kw == pytest.approx(float(row["loss_kw"]))
        assert flow.loss_kw >= found.references[0].lower_bound
    best = {row["method"]: row["best_kw"] for row in found.methods}
    assert max(best["abc"], best["genetic"], best["annealing"]) < best["sampler"] + 2 < 90
    with pytest.raises(hr.InputError, match="the choice of units"):
        hr.compare("baran33", "abc", **options, **choice | {"max_kw": 1000})


def test_an_own_method_cannot_leave_the_choice():
    def greedy(problem):
        problem.evaluate(problem.network.open, [("6", 2001)])

    with pytest.raises(hr.InputError, match="units are not allowed"):
        hr.place("baran33", greedy, **THREE)
