"""The same MILP closed by HiGHS's own MIP solver, restarted for each round of cuts."""

import time

import numpy as np

from hybrid_recon import Network
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.tree.relaxation import Relaxation


def prove_by_restarts(network: Network, best_open: tuple[str, ...]) -> tuple[float, int]:
    """Seconds and rounds until the MILP's optimum is within 0.01 % of the best loss.

    It is handed the best configuration for free, with its cuts, as the first start.
    """
    evaluator = Evaluator(study := Study(circuit := build_circuit(network)))
    state = circuit.state_with_open(best_open)
    best_kw, started = evaluator.evaluate(state), time.perf_counter()
    model = Model(study, Clock())
    lp, chains = Relaxation(model, best_kw, Clock()), model.chains
    opens, states = chains.edge_of_state >= 0, np.arange(len(chains.states))
    chosen = opens & (state[chains.edge_of_state] != 0)
    at_best = chosen | ~opens & ~np.isin(chains.chain_of_state, chains.chain_of_state[chosen])
    for allowed in (np.ones(len(states), dtype=bool), at_best):
        lp.allow(allowed)
        while lp.solve(np.inf) and lp.add_cuts(1e-6) > 2e-5 * best_kw:
            pass
    start = lp.x[states].round()
    lp.allow(np.ones(len(states), dtype=bool))
    for rounds in range(1, 100):
        x = lp.program.solve_integer(states, start, 5e-5, 10**9, 600, lambda: False)
        if x is None or x @ model.milp.matrices.cost >= best_kw * (1 - 5e-5):
            return time.perf_counter() - started, rounds
        lp.add_cuts(1e-7, x)
    return time.perf_counter() - started, 100
