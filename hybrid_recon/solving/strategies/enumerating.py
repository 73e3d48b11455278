"""Proof by trying every radial configuration, where the MILP bounds badly or not at all."""

import math
from decimal import Decimal
from functools import partial

from hybrid_recon.engine.circuit.topology import (
    count_configurations,
    count_loops,
    has_choice,
    nearest_radial_state,
)
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.memetic.colony import MemeticParameters, run_memetic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.shedding import polish_restoration
from hybrid_recon.models.enumeration.enumeration import enumerate_all, evaluate_every
from hybrid_recon.models.supply.sums import DEVIATIONS
from hybrid_recon.models.tree.lindistflow import lindistflow_states
from hybrid_recon.solving.running.engines import Use
from hybrid_recon.solving.running.enumeration import (
    FLOWS_OF_A_DESCENT,
    FLOWS_OF_A_SECOND,
    FLOWS_OF_A_WEAK_BOUND,
    FLOWS_OF_LINDISTFLOW,
    Enumeration,
    Worker,
)
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.strategy import Strategy, has_milp_bound, has_regulator

MOST_CONFIGURATIONS = 2_000_000  # of the method `exhaustive`
_FLOW_SECONDS_PER_NODE = 6e-8  # what one power flow takes, for each node of the circuit
_LEAST_SECONDS_FOR_THE_BOUND = 0.5
_TIME_FOR_LINDISTFLOW = 0.1  # as a share of what is left
_COLONY_ROUNDS_PER_LOOP = 10  # without a gain; few, since a three-phase power flow is slow
_ROUNDS_WITHOUT_GAIN = 3


def too_many_configurations(study: Study) -> str | None:
    """Return why the method `exhaustive` refuses a network, if it is too large."""
    count = count_configurations(study.circuit)
    if count <= MOST_CONFIGURATIONS:
        return None
    return (
        f"{study.circuit.network.name} has {Decimal(count):,} radial configurations, and "
        f"exhaustive stops at {MOST_CONFIGURATIONS:,}; use hybrid"
    )


def has_weak_bound(study: Study, settings: Settings) -> bool:
    """Say whether the bound may well fail, on a network small enough to enumerate if it does.

    The bounds on a maximum and on a sum of deviations are weak under reverse flow and above 1 pu.
    """
    if settings.evaluations:
        return False  # A run under a budget must repeat exactly, so no clock may steer it.
    has_weak_measure = bool((MOVING_LIMITS | DEVIATIONS) & set(study.objective.measures))
    if not (has_weak_measure and has_choice(study.circuit) and has_milp_bound(study)):
        return False
    return Enumeration(study, settings.engines).pays(FLOWS_OF_A_WEAK_BOUND)


class Enumerating(Strategy):
    """Tries every configuration. Unless that is all that was asked, quicker ways come first.

    Where there is a bound, it gets about as long as the enumeration would take. Then a local search
    finds a good plan, in case the enumeration cannot be finished.
    """

    prover = "enumeration"

    def run(self) -> None:
        if self.settings.method == "exhaustive":
            supervise(self.progress, lambda: enumerate_all(self.search().evaluator))
            return
        if has_milp_bound(self.study) and not self.study.has_many_cases and self._try_the_bound():
            return
        supervise(self.progress, self._search_and_enumerate)
        unbounded = self.study.objective.unbounded
        if has_regulator(self.study):
            unbounded = "a tap that is not on the winding at a source"
        if unbounded and self.progress.bound == -math.inf:
            self.progress.withhold(
                [f"there is no bound on {unbounded}, and not every configuration could be tried"]
            )

    def _try_the_bound(self) -> bool:
        """Solve by the bound for a limited time, and say whether that has ended the run."""
        stage = self.stage(most_s=self._seconds_for_the_bound())
        stage.raise_bound(self.progress.bound, self.progress.bound_by)
        step = self.solve_step(self.study, self.settings, stage, self.starts, self.memory)
        self.evaluators = step.evaluators
        self.stage_ends = step.stage_ends
        self.progress.take_over(stage)
        return stage.clock.seconds_left > 0 or self.clock.stopped

    def _seconds_for_the_bound(self) -> float:
        """Give the bound as long as the enumeration takes, or all the time if both do not fit."""
        if self.engines.enumeration is Use.ALWAYS:
            return 0.0
        enumeration_s = _FLOW_SECONDS_PER_NODE * len(self.circuit.nodes) * self.enumeration().flows
        seconds = max(enumeration_s, _LEAST_SECONDS_FOR_THE_BOUND)
        return seconds if self.clock.seconds_left > 3 * seconds else math.inf

    def _search_and_enumerate(self) -> None:
        search = self.search()
        nearest = nearest_radial_state(self.circuit)
        search.evaluator.evaluate(nearest)
        for start in self.starts:
            search.evaluator.evaluate(start.state)
        if self.study.may_shed:  # A restoration has exact searches of its own.
            if self.progress.value == 0:
                self.progress.raise_bound(0.0)
            polish_restoration(search, nearest)
            return
        enumeration = self.enumeration()
        may_search = not self.study.has_many_cases
        flows_of_a_descent = FLOWS_OF_A_DESCENT * self.study.circuit.case_count
        if may_search and not enumeration.pays(flows_of_a_descent, within_cap=True):
            self._find_a_good_plan(search, nearest, enumeration)
        if enumeration.run(self.clock, self._workers(search)):
            self.progress.raise_bound(self.progress.value)
        elif may_search and count_loops(self.circuit):
            self._refine(search)

    def _find_a_good_plan(
        self, search: Search, nearest: SwitchStates, enumeration: Enumeration
    ) -> None:
        """Descend by branch exchange from the present state, and from LinDistFlow's answer."""
        search.exchange.descend(nearest)
        if self.circuit.is_three_phase or not enumeration.pays(FLOWS_OF_LINDISTFLOW):
            states = lindistflow_states(search.evaluator, _TIME_FOR_LINDISTFLOW)
            if states:
                search.exchange.descend(states[-1])
        search.exchange.descend(self.incumbent(), thorough=True)

    def _workers(self, search: Search) -> list[Worker]:
        """Give each thread an evaluator. A user's function may keep state, so it gets only one."""
        evaluators = [search.evaluator]
        if not self.study.objective.function:
            evaluators += [self.search().evaluator for _ in range(self.threads - 1)]
        return [partial(evaluate_every, evaluator) for evaluator in evaluators]

    def _refine(self, search: Search) -> None:
        """Improve the incumbent by an ant colony, and by local search until that stalls."""
        colony = Search(search.evaluator, self.settings.seed, self.incumbent())
        stall_rounds = _COLONY_ROUNDS_PER_LOOP * count_loops(self.circuit)
        run_memetic(colony, MemeticParameters(stall_rounds=stall_rounds))
        rounds_without_gain = 0
        while rounds_without_gain < _ROUNDS_WITHOUT_GAIN and not search.evaluator.spent:
            score_before = self.progress.score
            search.iterate(self.incumbent())
            if self.progress.score < score_before:
                rounds_without_gain = 0
            else:
                rounds_without_gain += 1


class WithoutLoops(Strategy):
    """Answers for any method where there is no loop to choose in.

    All that can then change is whether a cable with one end locked open is live from the other.
    """

    prover = "enumeration"

    def run(self) -> None:
        supervise(self.progress, self._work)

    def _work(self) -> None:
        search = self.search()
        is_only_state = not has_choice(self.circuit)
        if Feature.VOLTAGE_CONTROL in self.study.features:
            search.evaluator.assess_whole_flow(self.incumbent())
            if search.evaluator.evaluations and is_only_state:
                self.progress.raise_bound(self.progress.value)
        elif is_only_state or self.enumeration().pays(FLOWS_OF_A_SECOND):
            enumerate_all(search.evaluator)
        else:
            search.exchange.descend(self.incumbent())
