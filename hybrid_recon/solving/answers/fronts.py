"""The true front: by trying every configuration, or else by a cap that is lowered.

An objective of a front minimises its first formula, and lists the others as `watched`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStateRows, SwitchStates
from hybrid_recon.engine.study.caps import cap_on
from hybrid_recon.engine.study.formula import Formula, alone
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.archive import Archive
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.result import detail_of
from hybrid_recon.solving.checking.coverage import reasons_to_withhold
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.running.enumeration import FLOWS_OF_A_FRONT_BY_CAPS, Enumeration
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import has_milp_bound

_CAP_STEP = 1e-6  # Points are told apart that differ by this share.
_NO_WAY = "the configurations are too many, and caps need two objectives with bounds; use nsaco"


class FrontStates(NamedTuple):
    """The configurations that an exact search has found on the front."""

    states: list[SwitchStates]
    is_complete: bool
    progress: Progress  # which has any reasons why nothing is proven


def true_front(study: Study, settings: Settings, clock: Clock) -> FrontStates:
    """Find the whole front, by enumeration where that is quick or is the only way."""
    choose(study, settings)  # It refuses what cannot be studied.
    enumeration = Enumeration(study, settings.engines)
    for ordered in _orders_to_try(study):
        if _can_cap(ordered) and not enumeration.pays(FLOWS_OF_A_FRONT_BY_CAPS):
            return _by_caps(ordered, settings, clock)
    return _by_enumeration(study, enumeration, clock)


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
    swapped_objective = replace(objective.minimising({second: 1.0}), watched=(alone(first),))
    swapped = replace(study, objective=swapped_objective)
    if first is OPERATIONS or second is LOSS:
        return [swapped, study]
    return [study, swapped]


def _can_cap(study: Study) -> bool:
    """Say whether there are two objectives, and the first has a bound under a cap on the second."""
    if len(study.objective.watched) != 1:
        return False
    return has_milp_bound(_with_second_at_most(study, 1.0))


def _with_second_at_most(study: Study, highest: float) -> Study:
    cap = cap_on(study.objective.watched[0], highest)
    return replace(study, objective=study.objective.with_cap(cap))


def _by_enumeration(study: Study, enumeration: Enumeration, clock: Clock) -> FrontStates:
    """Score every configuration, and keep those that none dominates."""
    progress = Progress(clock.share())
    evaluator = Evaluator(study, progress, cache_size=1)
    archive = Archive()
    is_complete = False

    def add_to_archive(states: SwitchStateRows) -> bool:
        evaluations_before = evaluator.evaluations
        points = evaluator.evaluate_points(states)
        is_feasible = points[:, 0] < INFEASIBLE
        if is_feasible.any():
            archive.add(states[is_feasible], points[is_feasible])
        return evaluator.evaluations == evaluations_before + len(states)

    def work() -> None:
        nonlocal is_complete
        is_complete = enumeration.run(progress.clock, [add_to_archive])

    supervise(progress, work)
    if is_complete:
        progress.raise_bound(progress.value)
    elif not evaluator.evaluations and not clock.stopped:
        progress.withhold([_NO_WAY])
    progress.withhold(reasons_to_withhold(study, progress))
    return FrontStates(list(archive.members), is_complete and not progress.withheld, progress)


def _by_caps(study: Study, settings: Settings, clock: Clock) -> FrontStates:
    """Minimise the first objective again and again, each time with less of the second.

    This is the ε-constraint method. It ends when nothing keeps the cap, or the second reaches 0.
    """
    states: list[SwitchStates] = []
    progress = Progress()
    while not clock.stopped and clock.budget_left != 0:
        progress = optimise(study, settings, clock).progress
        has_plan = progress.value < math.inf
        if has_plan:
            states.append(np.asarray(progress.state))
        if not progress.proven_within(0.0):
            break
        second = _value(study, study.objective.watched[0], states[-1]) if has_plan else 0.0
        if second == 0:
            return FrontStates(states, True, progress)
        study = _with_second_at_most(study, second * (1 - _CAP_STEP))
    return FrontStates(states, False, progress)


def _value(study: Study, formula: Formula, state: SwitchStates) -> float:
    """Return a formula's value for a configuration, from a fresh power flow."""
    solved = detail_of(flow_of(study.circuit, state)).solved
    return formula.value(solved) if solved else math.inf
