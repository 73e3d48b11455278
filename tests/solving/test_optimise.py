import math
from dataclasses import replace
from pathlib import Path

import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.measures import AMP_KM, ENS, KM, LOSS, OPERATIONS, TRANSIT
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.network.placing import choice_of
from hybrid_recon.solving.optimise import STRATEGIES, choose, optimise
from hybrid_recon.solving.running.engines import Use
from hybrid_recon.solving.running.settings import Settings
from tests.effort import seeds
from tests.truth.oracle import brute_force, operations
from tests.truth.random_networks import random_network, with_binding_limits
from tests.truth.test_against_brute_force import series_ens

WEIGHTS = [
    {LOSS: 0.01},
    {LOSS: 40.0, OPERATIONS: 30.0},
    {LOSS: 0.2, ENS: 5.0},
    {LOSS: 0.5, AMP_KM: 0.1, KM: 3.0, OPERATIONS: 1.0},
    {OPERATIONS: 0.3, ENS: 1.0},
]


@pytest.mark.parametrize("seed", seeds(20))
def test_any_weighted_sum_is_proven_as_brute_force_has_it(seed, engines):
    engines(prices=Use.ALWAYS)
    network, weights = with_binding_limits(random_network(seed), seed), WEIGHTS[seed % len(WEIGHTS)]

    def value_of(case):
        own = {LOSS: case.loss_kw, AMP_KM: case.amp_km, KM: case.km}
        own |= {OPERATIONS: operations(case.open, network.open)}
        own |= {ENS: series_ens(network, case.open)}
        return sum(weight * own[measure] for measure, weight in weights.items())

    least = min((value_of(c) for c in brute_force(network) if c.feasible), default=math.inf)
    study = Study(build_circuit(network)).minimising(weights)
    for method in ("hybrid", "milp", "exhaustive"):
        progress = optimise(study, Settings(method), Clock(30)).progress
        assert progress.value == pytest.approx(least, rel=1.02e-4, abs=2e-5)
        assert progress.bound <= least * (1 + 2e-6) + 2e-5
        assert progress.proven_within(0.01) or progress.withheld


@pytest.mark.parametrize(
    ("study", "method", "strategy"),
    [
        ({}, "hybrid", "Hybrid"),
        ({}, "milp", "Hybrid"),
        ({}, "exhaustive", "Enumerating"),
        ({}, "abc", "HeuristicRun"),
        ({"three_phase": True}, "hybrid", "Enumerating"),
        ({"three_phase": True}, "milp", "LinDistFlow"),
        ({"places": True}, "hybrid", "PlacingWithProof"),
        ({"places": True}, "abc", "HeuristicRun"),
    ],
)
def test_which_strategy_answers(study, method, strategy):
    assert choose(small_study(**study), Settings(method)).__name__ == strategy


def test_a_strategy_says_what_it_refuses():
    with pytest.raises(hr.InputError, match="ioacs only switches"):
        choose(small_study(places=True), Settings("ioacs"))
    with pytest.raises(hr.InputError, match="takes only balanced"):
        choose(
            replace(small_study(three_phase=True), objective=Objective(caps={TRANSIT: 1.0})),
            Settings(),
        )


def small_study(three_phase=False, places=False):
    network = hr.read_network(
        "village" if three_phase else "civanlar16", lock=() if three_phase else "15"
    )
    choice = choice_of(network, {"generators": 1}) if places else None
    return Study(build_circuit(network)).placing(choice)


def test_the_manual_shows_the_table_of_strategies():
    manual = (Path(__file__).parents[2] / "docs" / "bound.md").read_text(encoding="utf-8")
    table = manual.partition("| study | answered by |")[2].partition("\n\n")[0]
    shown = [line.split(" | ")[0].removeprefix("| ") for line in table.splitlines()[2:]]
    assert shown == [row.studies for row in STRATEGIES]


@pytest.mark.parametrize("budget", [17_000, 20_000, 23_000])
def test_a_solve_and_its_steps_keep_one_budget(budget):
    assert hr.solve("baran33", objective="max_deviation", evaluations=budget).evaluations <= budget
