"""A constraint that no bound knows of must still give true proofs, by all trees."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hybrid_recon as hr
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.study.constraint import Constraint
from hybrid_recon.engine.study.measures import LOSS, SHED
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.models.enumeration.enumeration import configurations
from hybrid_recon.request import Request
from hybrid_recon.solving.checking.audit import audit
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.engines import Use
from hybrid_recon.solving.running.settings import Settings
from tests.effort import seeds
from tests.truth.oracle import brute_force, open_ends
from tests.truth.random_networks import random_network, with_binding_limits
from tests.truth.test_against_brute_force import close

GAP = 0.01
VALUE_OF = {
    "loss": lambda grid, case: case.loss_kw,
    "max_deviation": lambda grid, case: max(deviations(grid, case)),
    "sum_deviation": lambda grid, case: sum(deviations(grid, case)),
    "loss**2": lambda grid, case: case.loss_kw**2,
}


def deviations(grid, case):
    return [abs(1 - case.v_pu.get(bus.id, bus.v_set_pu)) for bus in grid.buses]


def open_branches(network, opened):
    return frozenset(b.id for b in network.branches if any(open_ends(b, opened)))


def not_all_open(*forbidden_sets):
    """The constraint that no set of branches among these is all open."""

    def count_broken(circuit, state):
        opened = open_branches(circuit.network, set(circuit.open_ids(state)))
        return sum(forbidden <= opened for forbidden in forbidden_sets)

    return Constraint("not all open", count_broken)


def answer(study, method="hybrid", **settings):
    settings = Settings(method, gap=GAP, **settings)
    return audit(study, optimise(study, settings, settings.start_clock()).progress, GAP)


@pytest.mark.parametrize("seed", seeds(32))
def test_the_proofs_agree_with_brute_force(seed, engines):
    network = with_binding_limits(random_network(seed), seed)
    name = list(VALUE_OF)[seed // 2 % len(VALUE_OF)]
    if name != "loss**2":  # Networks this small would be enumerated, and no bound be tried.
        engines(enumeration=Use.NEVER)
    cases = [case for case in brute_force(network) if case.feasible]
    cases.sort(key=lambda case: VALUE_OF[name](network, case))
    # Forbid two open branches of each of the best few. That may leave nothing.
    forbidden = [
        frozenset(sorted(open_branches(network, case.open))[:2]) for case in cases[: 1 + seed % 3]
    ]
    allowed = [
        case
        for case in cases
        if not any(pair <= open_branches(network, case.open) for pair in forbidden)
    ]
    circuit = build_circuit(network)
    study = Study(
        circuit,
        objective_of(circuit, Request(objective=name)),
        constraints=(not_all_open(*forbidden),),
    )
    for method in (
        ("hybrid", "exhaustive") if name == "loss**2" else ("hybrid", "milp", "exhaustive")
    ):
        result = answer(study, method)
        if not allowed:
            assert result.status == "infeasible"
            continue
        optimum = VALUE_OF[name](network, allowed[0])
        assert result.status == "optimal"
        assert result.value == close(optimum, 1.02e-4)
        assert result.bound <= optimum or result.bound == close(optimum)
        assert set(result.flow.open) in [case.open for case in allowed]


def baran33(*constraints):
    return Study(build_circuit(hr.read_network("baran33")), constraints=constraints)


def test_the_tree_passes_the_better_configurations_that_break_it():
    free = baran33()
    states = np.concatenate(list(configurations(free.circuit)))
    losses_kw = Evaluator(free).evaluate_all(states)
    seven, nine = (free.circuit.state_with_open([switch]) != 0 for switch in ("7", "9"))
    is_allowed = ~(states[:, seven].any(axis=1) & states[:, nine].any(axis=1))
    assert losses_kw[is_allowed].min() > losses_kw.min() + 0.1

    study = baran33(not_all_open({"7", "9"}))
    result = answer(study)
    assert result.status == "optimal"
    assert result.value == close(losses_kw[is_allowed].min(), 1.02e-4)
    searched = answer(study, "annealing", evaluations=300)
    assert searched.status == "feasible"
    assert not {"7", "9"} <= {*searched.flow.open}


def test_it_is_checked_once_for_all_load_cases_by_the_search_and_the_audit():
    table = pd.DataFrame({"case": ["low", "high"], "hours": [3.0, 1.0], "load": [0.5, 1.0]})
    free = hr.solve("civanlar16", profile=table)
    seen_case_counts = set()

    def is_the_free_optimum(circuit, state):
        seen_case_counts.add(len(circuit.cases))
        return float(circuit.open_ids(state) == free.open)

    study = replace(free._detail.study, constraints=(Constraint("other", is_the_free_optimum),))
    results = [answer(study, method) for method in ("hybrid", "exhaustive")]
    assert [result.status for result in results] == ["optimal", "optimal"]
    assert results[0].value == close(results[1].value)
    assert results[0].value > free.loss_kw
    assert seen_case_counts == {2}


def test_the_audit_reports_it_even_if_the_search_missed_it():
    study = baran33(not_all_open({"33", "34"}))
    progress = Progress(Clock(10))
    Evaluator(baran33(), progress).evaluate(study.circuit.present)
    result = audit(study, progress, GAP)
    assert result.status == "unknown"
    assert [str(fault) for fault in result.violations] == [
        "the constraint not all open is broken, by 1"
    ]


def test_a_whole_flow_is_checked_too():
    study = baran33(not_all_open({"33", "34"}))
    evaluator = Evaluator(study)
    assert evaluator.assess_whole_flow(study.circuit.present).violation == 1
    assert evaluator.best_score >= INFEASIBLE


def test_a_check_without_an_answer_is_an_error_and_no_proof():
    with pytest.raises(ValueError, match="the check of broken gave nan"):
        answer(baran33(Constraint("broken", lambda circuit, state: math.nan)))


def test_a_strategy_that_cannot_keep_it_refuses():
    study = baran33(not_all_open({"7", "9"})).deciding(ShedLoad())
    with pytest.raises(hr.InputError, match="cannot keep constraints"):
        answer(replace(study, objective=Objective({LOSS: 1.0}, first=(SHED,))))
