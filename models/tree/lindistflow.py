"""Classic lossless LinDistFlow, solved by HiGHS's MIP solver.

It is an approximation, not a relaxation: its optimum is a warm start, and never a bound.
"""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.load_cases import heaviest_circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.flow.unbalanced.equivalent import balanced_equivalent
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Model, Stopped
from hybrid_recon.models.formulation.pieces import Physics
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.proof import objective_size
from hybrid_recon.models.tree.relaxation import Relaxation

_GAP = 0.002
_NODES = 20  # A limit in nodes, not seconds, gives the same start on every machine.
_ROUNDS = 3


def lindistflow_states(evaluator: Evaluator, time_share: float) -> list[Array]:
    """Radial configurations that LinDistFlow rates well, the best last. They may break limits."""
    study, clock = evaluator.study, evaluator.progress.clock.share(time_share)
    size = objective_size(evaluator)
    if not study.objective.follows_loss or study.objective.unbounded or study.circuit.cases:
        # The loss at one load is its guide.
        study = Study(heaviest_circuit(study.circuit)).capped(OPERATIONS, study.max_operations)
        size = objective_size(Evaluator(study, cache_size=1))
    if study.circuit.is_three_phase:
        study = replace(study, circuit=balanced_equivalent(study.circuit))
    try:
        model = Model(study, clock, Physics.LINDISTFLOW)
        lp = Relaxation(model, size, clock)
    except Stopped:
        return []
    states = np.arange(len(model.chains.states))
    for _ in range(30):
        if lp.solve(np.inf) is not Outcome.SOLVED:
            return []
        if lp.add_cuts(_GAP / len(lp.milp.groups)) < _GAP * lp.size:
            break
    found = [model.chains.rounded(lp.x[states])]
    x = None
    for _ in range(_ROUNDS):
        start = None if x is None else x[states].round()
        limits = _GAP, _NODES, clock.seconds_left, lambda: clock.stopped
        if clock.stopped or (x := lp.program.solve_integer(states, start, *limits)) is None:
            break
        found.append(model.chains.rounded(x[states]))
        detached = lp.cut_detached_loops(x)
        if lp.add_cuts(_GAP / len(lp.milp.groups), x) < _GAP * lp.size and not detached:
            break
    return found
