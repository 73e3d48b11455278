"""The model that users take, solved by HiGHS and SCIP alone."""

import math
from dataclasses import replace

import highspy
import pyomo.environ as pyo
import pyscipopt
import pytest

import hybrid_recon as hr
from hybrid_recon.tasks.model import export
from tests.effort import seeds
from tests.truth.every_switch import open_now
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network, with_binding_limits
from tests.truth.test_against_every_switch import feasible_states, usable_grid


def minimum_of(model):
    solver = pyo.SolverFactory("appsi_highs")
    if not pyo.check_optimal_termination(solver.solve(model, load_solutions=False)):
        return math.inf
    solver.load_vars()
    return pyo.value(model.objective)


def accepted(make, seed):
    """The first network from this seed on that it can hold, and that has a feasible state."""
    for step in range(100):
        network, states = make(seed + step * 10**6)
        try:
            if states:
                hr.build_model(network, accuracy=50)
                break
        except hr.InputError:
            continue
    return network, states


def plant(seed):
    network = with_binding_limits(random_network(seed, most_buses=8, plant=True), seed)
    return network, [case for case in brute_force(network) if case.feasible]


def cables(seed):
    return (network := usable_grid(seed)), feasible_states(network)


@pytest.mark.parametrize("make", [plant, cables])
@pytest.mark.parametrize("seed", seeds(8))
def test_it_is_a_relaxation(seed, make):
    network, states = accepted(make, seed)
    operations = [len(set(state.open) ^ open_now(network)) for state in states]
    cap = min(operations) + seed % 3
    least_kw = min(s.loss_kw for s, count in zip(states, operations, strict=True) if count <= cap)
    minimum_kw = minimum_of(hr.build_model(network, max_operations=cap))
    assert minimum_kw <= least_kw * (1 + 2e-4) + 1e-3


def test_a_users_constraint_and_the_plan():
    model = hr.build_model("civanlar16")
    with pytest.raises(hr.InputError, match="no solution yet"):
        hr.plan_from_model(model)
    assert 0.995 * 466.127 < minimum_of(model) < 466.127
    assert model.v_squared["12"].value == pytest.approx(0.971575**2, abs=1e-4)
    model.own = pyo.Constraint(expr=model.closed["19"] == 1)
    minimum_of(model)
    plan, best = hr.plan_from_model(model), hr.solve(hr.read_network("civanlar16", lock="19"))
    assert (plan.status, plan.lower_bound_kw, plan.open) == ("feasible", None, best.open)


def test_the_lossless_form_says_that_it_is_no_bound():
    model = hr.build_model("civanlar16", form="lossless")
    assert not model.is_bound
    assert minimum_of(model) == pytest.approx(466.127, rel=0.07)


@pytest.fixture
def scip(monkeypatch):
    """Its reader restores the locale by a name that not every system knows."""
    monkeypatch.setattr("locale.getlocale", lambda *_, **__: "C")
    solver = pyscipopt.Model()
    solver.hideOutput()
    return solver


def oddly_named():
    network = hr.read_network("civanlar16")
    names = {"11": "a b", "12": "a_b", "13": "e1:+[Ω]\\", "14": "x" * 400, "15": "x" * 401}
    return replace(
        network, branches=[replace(b, id=names.get(b.id, b.id)) for b in network.branches]
    )


@pytest.mark.parametrize("suffix", ["lp", "mps"])
def test_exported_files(suffix, scip, tmp_path):
    path = str(tmp_path / f"model.{suffix}")
    export(oddly_named(), path, accuracy=1)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    scip.readProblem(path)
    scip.optimize()
    assert highs.getObjectiveValue() == pytest.approx(scip.getObjVal(), rel=2e-4)
    assert 0.99 * 466.127 < scip.getObjVal() < 466.127
    assert {"closed(17)", "closed(a#20#b)", "closed(a_b)"} <= set(highs.getLp().col_names_)


def test_the_cone_form_is_exact_here(scip, tmp_path):
    export("civanlar16", tmp_path / "cone.lp", form="cone")
    scip.readProblem(str(tmp_path / "cone.lp"))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(466.127, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "reason"), [("village", "balanced"), ("ieee30", "voltage control")]
)
def test_what_it_cannot_hold_is_named(name, reason):
    with pytest.raises(hr.InputError, match=reason):
        hr.build_model(name)


def solved_by_highs(network, path):
    export(network, path)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    highs.run()
    return highs


def test_a_cables_rating_holds_with_its_charging(cases, tmp_path):
    highs = solved_by_highs(cases("verdicts") / "cable", tmp_path / "model.lp")
    assert highs.getObjectiveValue() == pytest.approx(55.6, abs=0.1)


def test_no_coefficient_is_so_small_that_presolve_goes_wrong(tmp_path):
    from pandapower.networks import create_cigre_network_mv

    highs = solved_by_highs(create_cigre_network_mv(with_der="pv_wind"), tmp_path / "model.lp")
    assert highs.getObjectiveValue() == pytest.approx(164.0, abs=0.3)
    assert min(map(abs, highs.getLp().a_matrix_.value_)) > 1e-6


def test_a_file_has_nothing_that_glpk_or_cbc_refuse(cases, tmp_path):
    export(cases("verdicts") / "names", tmp_path / "model.mps")
    words = (tmp_path / "model.mps").read_text().split()
    assert "OBJSENSE" not in words
    assert max(map(len, words)) <= 100


def test_a_model_that_is_too_large_is_refused():
    with pytest.raises(hr.InputError, match="constraints, and the limit is 400,000"):
        hr.build_model("kraftringen533", accuracy=0.001)
