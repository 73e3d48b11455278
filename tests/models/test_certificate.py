"""Whatever the LP solver says, no false bound may follow from it."""

import math
import random

import highspy
import numpy as np
import pytest
from scipy import optimize, sparse

import hybrid_recon as hr
from hybrid_recon.models.formulation import pieces
from hybrid_recon.models.lp.matrix import Matrices
from hybrid_recon.models.lp.safe_bound import Certifier
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network, with_binding_limits


def certifier_of(cost, rows, least):
    """For minimising cost · x + 7, with rows · x ≥ least and 0 ≤ x ≤ 5."""
    rows, free = sparse.csr_array(rows), np.full(len(least), np.inf)
    bounds = np.zeros(len(cost)), np.full(len(cost), np.inf)
    certifier = Certifier(Matrices(cost, 7.0, *bounds, rows, least, free), np.full(len(cost), 5.0))
    certifier.add_rows(rows.indptr, rows.indices, rows.data, least, free)
    return certifier


@pytest.mark.parametrize("seed", range(10))
def test_the_right_multipliers_give_the_optimum_and_no_others_give_more(seed):
    rng = np.random.default_rng(seed)
    cost, rows = rng.normal(size=6), rng.normal(size=(9, 6))
    least = rows @ rng.uniform(0, 5, 6) - rng.uniform(0, 1, 9)
    certifier = certifier_of(cost, rows, least)
    certifier.drop_rows(np.array([1, 4]))
    rows, least = np.delete(rows, [1, 4], axis=0), np.delete(least, [1, 4])
    best = optimize.linprog(cost, -rows, -least, bounds=(0, 5))
    right = -best.ineqlin.marginals
    assert certifier.bound(right) == pytest.approx(best.fun + 7, abs=1e-6)
    for noise in (1e-6, 1e-2, 1, 1e12, math.nan):
        wrong = right + noise * rng.normal(size=7)
        assert certifier.bound(wrong) <= best.fun + 7 + 1e-9
        assert not certifier.proves_empty(wrong)


def test_a_ray_proves_that_rows_contradict_each_other():
    certifier = certifier_of(np.ones(2), np.array([[1.0, 1], [-1, -1]]), np.array([3.0, -2]))
    assert certifier.proves_empty(np.array([1.0, 1]))
    assert not certifier.proves_empty(np.array([1.0, 0]))


@pytest.mark.parametrize("seed", range(600, 612))
def test_a_solver_that_often_gives_a_wrong_verdict_changes_no_answer(seed, monkeypatch):
    chance, status = random.Random(seed), highspy.HighsModelStatus

    class Unreliable(highspy.Highs):
        def getModelStatus(self):
            true = super().getModelStatus()
            return chance.choice([true, true, status.kInfeasible, status.kObjectiveBound])

    monkeypatch.setattr(highspy, "Highs", Unreliable)
    network = with_binding_limits(random_network(seed), seed)
    losses = [case.loss_kw for case in brute_force(network) if case.feasible]
    plan = hr.solve(network, "milp")
    assert plan.status == ("optimal" if losses else "infeasible")
    if losses:
        assert plan.loss_kw == pytest.approx(min(losses), rel=1.02e-4, abs=2e-5)
        assert plan.lower_bound_kw <= min(losses) + 2e-5


@pytest.mark.parametrize("unit", [1e-7, 1e4])
@pytest.mark.parametrize("seed", range(620, 626))
def test_a_badly_scaled_model_gives_no_false_bound(seed, unit, monkeypatch):
    suitable = pieces.power_base
    monkeypatch.setattr(pieces, "power_base", lambda circuit: unit * suitable(circuit))
    network = random_network(seed)
    optimum = min(
        (case.loss_kw for case in brute_force(network) if case.feasible), default=math.inf
    )
    plan = hr.solve(network, "milp", time_limit=1)
    assert plan.status != "infeasible" or optimum == math.inf
    assert (plan.lower_bound_kw or 0) <= optimum * (1 + 2e-6) + 2e-5
