"""A score is put together from runs of feeders, and the best state from the edges that moved."""

import numpy as np
import pytest

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.layout import FEEDERS_PER_SUBTOTAL
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.instances.synthetic import town


@pytest.mark.parametrize("seed", range(2))
def test_after_a_long_search_the_best_state_scores_the_same_afresh(seed):
    circuit = build_circuit(town(8000))
    evaluator = Evaluator(Study(circuit))
    assert len(evaluator.engine.feeders) > 2 * FEEDERS_PER_SUBTOTAL
    start = radial_state(circuit, np.random.default_rng(seed).random(len(circuit.edges)))
    for state in (start, circuit.present):
        BranchExchange(evaluator).descend(state)
        assert Evaluator(Study(circuit)).evaluate(evaluator.engine.best) == evaluator.best_score
