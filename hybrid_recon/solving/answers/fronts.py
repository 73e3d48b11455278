"""The true front: by going through every configuration, or else by a cap that is lowered."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.caps import cap_on
from hybrid_recon.engine.study.formula import Formula, alone
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.archive import Archive
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.checking.coverage import reasons_to_withhold
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.listing import Listing

_MOST_LISTED_FIRST = 2 * 10**6
_STEP = 1e-6  # relative: by caps, points are told apart that differ by this much
_NO_WAY = "the configurations are too many, and caps need two objectives with bounds; use nsaco"

Found = tuple[list[Array], bool, Progress]  # the states, whether they are all, and any doubts


def true_front(study: Study, settings: Settings, clock: Clock) -> Found:
    choose(study, settings)
    for ordered in _orders_to_try(study):
        if _can_cap(ordered) and not Listing(study).is_quick(_MOST_LISTED_FIRST):
            return _by_caps(ordered, settings, clock)
    return _by_listing(study, clock)


def _orders_to_try(study: Study) -> list[Study]:
    """Give the study with either of two objectives as the one to minimise, the quicker first.

    The proofs are best at minimising the loss, and a count of operations is best as a cap.
    """
    objective = study.objective
    if len(objective.watched) != 1 or len(objective.weighted) != 1:
        return [study]
    weights = objective.watched[0].weights()
    if weights is None or len(weights) != 1:
        return [study]
    (first,) = objective.weighted
    (second,) = weights
    turned = replace(objective.minimising({second: 1.0}), watched=(alone(first),))
    studies = [study, replace(study, objective=turned)]
    return studies[::-1] if first is OPERATIONS or second is LOSS else studies


def _can_cap(study: Study) -> bool:
    objective, (second, *others) = study.objective, study.objective.watched
    return not (
        others or study.circuit.is_three_phase or objective.with_cap(cap_on(second, 1.0)).unbounded
    )


def _by_listing(study: Study, clock: Clock) -> Found:
    progress, archive, answers = Progress(clock.share()), Archive(), [False]
    evaluator = Evaluator(study, progress, cache_size=1)

    def take(states: Array) -> bool:
        before, points = evaluator.evaluations, evaluator.evaluate_points(states)
        if (feasible := points[:, 0] < INFEASIBLE).any():
            archive.add(states[feasible], points[feasible])
        return evaluator.evaluations == before + len(states)

    listing = partial(Listing(study).share_out, progress.clock, [take])
    supervise(progress, lambda: answers.append(listing()))
    if answers[-1]:
        progress.raise_bound(progress.value)
    elif not (evaluator.evaluations or clock.stopped):
        progress.withhold([_NO_WAY])
    progress.withhold(reasons_to_withhold(study, progress))
    return list(archive.members), answers[-1] and not progress.withheld, progress


def _by_caps(study: Study, settings: Settings, clock: Clock) -> Found:
    """The ε-constraint method: the least of the first again and again, with less of the second."""
    states: list[Array] = []
    progress, (second,) = Progress(), study.objective.watched
    while not clock.stopped and clock.budget_left != 0:
        progress = optimise(study, settings, clock).progress
        if progress.value < math.inf:
            states.append(np.asarray(progress.state))
        if not progress.proven_within(0.0):
            break
        if progress.value == math.inf or not (value := _value(study, second, states[-1])):
            return states, True, progress
        next_cap = cap_on(second, value * (1 - _STEP))
        study = replace(study, objective=study.objective.with_cap(next_cap))
    return states, False, progress


def _value(study: Study, formula: Formula, state: Array) -> float:
    solved = detail_of(flow_of(study.circuit, state)).solved
    return formula.value(solved) if solved else math.inf
