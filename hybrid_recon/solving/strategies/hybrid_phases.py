"""What each thread of the hybrid method does, and in which order, as worked out before the run."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.study.measures.reliability import RELIABILITY
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.prices.dual import can_price
from hybrid_recon.models.supply.sums import DEVIATIONS, can_search_sums
from hybrid_recon.solving.running.settings import Settings

# On a smaller network the LP is quick, and a first run is spared compiling the prices' code.
LEAST_BRANCHES_TO_PRICE = 80
# With fewer loops, a second thread costs more to set up than it saves.
_LEAST_LOOPS_FOR_TWO_THREADS = 14
_LEAST_LOOPS_FOR_DISTRICTS = 100


class Phase(Enum):
    """One piece of a thread's work."""

    MESH_BOUND = auto()  # Bound the loss by that of the network with every switch closed.
    DESCENT = auto()  # Improve the best start by branch exchange.
    FIRST_PLAN = auto()  # If no plan keeps the limits yet, find one or show that there is none.
    PATH_PROOF = auto()  # Prove a sum of deviations, or reliability, on the supply paths.
    MODEL = auto()  # Build the MILP, unless the answer is proven already.
    DISTRICTS = auto()  # Bound a large network district by district.
    TREE = auto()  # Work on the branch-and-bound tree.
    TREE_AND_COLONY = auto()  # The same, with an ant colony whenever that is due.
    EXPLORATION = auto()  # Run iterated local search and ant colonies, until they stall.


# What a plan calls each phase among its stages.
STAGE_NAMES = {
    Phase.MESH_BOUND: "mesh bound",
    Phase.DESCENT: "branch exchange",
    Phase.FIRST_PLAN: "first plan",
    Phase.PATH_PROOF: "supply paths",
    Phase.MODEL: "building the MILP",
    Phase.DISTRICTS: "districts",
    Phase.TREE: "branch and bound",
    Phase.TREE_AND_COLONY: "branch and bound",
    Phase.EXPLORATION: "local search",
}


@dataclass(frozen=True)
class ThreadPhases:
    """The phases of the leading thread, and of the helping one if there is any."""

    lead: list[Phase]
    helper: list[Phase]
    helper_starts_late: bool  # only if the solve turns out to be slow


def plan_phases(study: Study, settings: Settings, threads: int, *, is_warm: bool) -> ThreadPhases:
    """Work out the phases. A warm solve starts from the answer for other loads."""
    has_helper = threads > 1 and settings.warm_start not in ("current", "none")
    is_large = count_loops(study.circuit) >= _LEAST_LOOPS_FOR_TWO_THREADS
    has_help_at_once = has_helper and settings.engines.second_thread.applies(pays=is_large)
    proves_on_paths = _proves_on_paths(study, settings)
    # Under load cases, or at every position of a tap, an exchange is too dear to explore with.
    is_dear = bool(study.circuit.cases or study.circuit.changers)
    explores = searches(study, settings) and not is_dear and not is_warm
    explores = explores and not studies_outages(study)

    lead = []
    # A warm proof has a better bound in hardly more time, but misses a cap that sources break.
    if not is_warm or study.objective.caps:
        lead.append(Phase.MESH_BOUND)
    if searches(study, settings) and not study.may_shed:
        descends_first = descends(study) or studies_outages(study)
        lead.append(Phase.DESCENT if descends_first else Phase.FIRST_PLAN)
        if proves_on_paths and not has_helper:
            lead.append(Phase.PATH_PROOF)
    lead.append(Phase.MODEL)
    if has_districts(study) and has_help_at_once:
        lead.append(Phase.DISTRICTS)
    lead.append(Phase.TREE_AND_COLONY if explores and not has_help_at_once else Phase.TREE)
    if not has_helper:
        return ThreadPhases(lead, helper=[], helper_starts_late=False)

    helper = []
    if proves_on_paths:
        helper.append(Phase.PATH_PROOF)
    if explores and not study.may_shed:
        helper += [Phase.EXPLORATION, Phase.TREE_AND_COLONY]
    else:
        helper.append(Phase.TREE)
    return ThreadPhases(
        lead, helper, helper_starts_late=not has_help_at_once and not proves_on_paths
    )


def searches(study: Study, settings: Settings) -> bool:
    """Say whether local search goes with the proof. The method `milp` is the proof alone."""
    return settings.method == "hybrid" and not study.has_many_cases


def descends(study: Study) -> bool:
    """Say whether branch exchange is worth its time on a configuration that keeps the limits.

    Under load cases it is dear, and the configurations that the prices suggest do as well.
    """
    return not (study.circuit.cases and can_price(study)) and not studies_outages(study)


def studies_outages(study: Study) -> bool:
    """Say whether the tree has a bound on outages, of which branch exchange has no estimate."""
    return study.minimises_by_sections or bool(study.caps_beside_the_flow)


def has_districts(study: Study) -> bool:
    """Say whether the network is so large that it is first bounded district by district."""
    circuit = study.circuit
    is_large = count_loops(circuit) >= _LEAST_LOOPS_FOR_DISTRICTS
    return is_large and not (circuit.cases or circuit.changers)


def may_price(study: Study, settings: Settings) -> bool:
    """Say whether to bound by prices rather than by the LP, where the study allows both.

    The LP grows with the branches and the load cases, and is built anew when the loads change.
    """
    is_large = np.count_nonzero(study.circuit.edge_of_branch >= 0) >= LEAST_BRANCHES_TO_PRICE
    pays = bool(is_large or study.circuit.cases or study.circuit.changers or settings.solves_again)
    return settings.method == "hybrid" and settings.engines.prices.applies(pays)


def _proves_on_paths(study: Study, settings: Settings) -> bool:
    """Say whether the search on supply paths can bound a measure on which the LP is weak.

    The LP bounds deviations badly, and reliability slowly wherever a limit binds.
    """
    has_weak_measure = bool((DEVIATIONS | RELIABILITY) & set(study.objective.measures))
    return searches(study, settings) and has_weak_measure and can_search_sums(study)
