"""Classic lossless LinDistFlow, solved by HiGHS's MIP solver.

It is an approximation, not a relaxation: its optimum is a warm start, and never a bound.
"""

from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.load_cases import lossiest_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.flow.unbalanced.equivalent import balanced_equivalent
from hybrid_recon.engine.native.arrays import Floats, SwitchStates
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Model, Stopped
from hybrid_recon.models.formulation.pieces import Physics
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.proof import objective_size
from hybrid_recon.models.tree.relaxation import Relaxation

_GAP = 0.002
_NODES = 20  # A limit in nodes, not seconds, gives the same start on every machine.
_LP_ROUNDS = 30
_MILP_ROUNDS = 3


def lindistflow_states(evaluator: Evaluator, time_share: float) -> list[SwitchStates]:
    """Find radial configurations that LinDistFlow rates well, the best last.

    They may break limits. The search takes at most this share of the evaluator's time.
    """
    clock = evaluator.progress.clock.share(time_share)
    study, size = _simple_study(evaluator)
    try:
        lp = Relaxation(Model(study, clock, Physics.LINDISTFLOW), size, clock)
    except Stopped:
        return []
    for _ in range(_LP_ROUNDS):
        if lp.solve(np.inf) is not Outcome.SOLVED:
            return []
        if not _adds_cuts_that_matter(lp, lp.x):
            break
    chains = lp.model.chains
    solutions = [lp.x, *_integer_solutions(lp, clock)]
    return [chains.rounded(x[: len(chains.states)]) for x in solutions]


def _simple_study(evaluator: Evaluator) -> tuple[Study, float]:
    """Return a balanced study that LinDistFlow can take, and about how large its objective is."""
    study = evaluator.study
    size = objective_size(evaluator)
    if not study.objective.follows_loss or study.objective.unbounded or study.circuit.cases:
        # The loss in the lossiest load case stands in for the objective.
        study = Study(lossiest_circuit(study.circuit)).capped(OPERATIONS, study.max_operations)
        size = objective_size(Evaluator(study, cache_size=1))
    if study.circuit.is_three_phase:
        study = replace(study, circuit=balanced_equivalent(study.circuit))
    return study, size


def _integer_solutions(lp: Relaxation, clock: Clock) -> list[Floats]:
    """Solve the MILP a few times, each from the last solution and with the cuts that it broke."""
    states = np.arange(len(lp.model.chains.states))
    solutions: list[Floats] = []
    while len(solutions) < _MILP_ROUNDS and not clock.stopped:
        start = solutions[-1][states].round() if solutions else None
        x = lp.program.solve_integer(
            states, start, _GAP, _NODES, clock.seconds_left, lambda: clock.stopped
        )
        if x is None:
            break
        solutions.append(x)
        has_loops = lp.cut_detached_loops(x)
        if not _adds_cuts_that_matter(lp, x) and not has_loops:
            break
    return solutions


def _adds_cuts_that_matter(lp: Relaxation, x: Floats) -> bool:
    """Add the cuts that x violates, and say whether together they are worth the gap."""
    return lp.add_cuts(_GAP / len(lp.milp.groups), x) >= _GAP * lp.size
