"""The MILP and the local search together: a good plan early, and then its proof.

A leading thread builds the proof. A helping thread searches for better plans, and then joins the
proof. Each goes through its phases, which `hybrid_phases.py` works out. They share only the
incumbent, the bound and the branch-and-bound tree.
"""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from hybrid_recon.engine.circuit.load_cases import circuit_in, each_circuit
from hybrid_recon.engine.circuit.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.memetic.colony import MemeticParameters, run_memetic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.shedding import polish_restoration
from hybrid_recon.models.enumeration.enumeration import enumerate_all
from hybrid_recon.models.formulation.mesh_bound import mesh_bound_kw
from hybrid_recon.models.formulation.model import Model, Stopped
from hybrid_recon.models.prices.dual import can_price
from hybrid_recon.models.supply.ratings import search_to_relieve
from hybrid_recon.models.supply.sums import DEVIATIONS, SumSearch
from hybrid_recon.models.supply.supply import can_search_paths
from hybrid_recon.models.tree.districts import work_on_districts
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.models.tree.tree import work_on_tree
from hybrid_recon.solving.running.enumeration import FLOWS_OF_A_TREE_NODE
from hybrid_recon.solving.running.settings import ANY_PLAN
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.hybrid_phases import (
    STAGE_NAMES,
    Phase,
    descends,
    has_districts,
    may_price,
    plan_phases,
    searches,
    studies_outages,
)
from hybrid_recon.solving.strategies.strategy import Memory, Strategy

# A larger network is left to the districts and to iterated local search.
_MOST_LOOPS_FOR_A_COLONY = 100
# The colony is for hard proofs: those that are still this far open after a second. A run that must
# repeat exactly counts the nodes of its tree in place of the seconds.
_LEAST_GAP_PERCENT_FOR_A_COLONY = 1.0
_FIRST_COLONY_S = 1.0
_NODES_PER_SECOND = 200
_STALL_ROUNDS_PER_LOOP = 50
_COLONY_RUNS_WITHOUT_GAIN = 4
# A limit may bind if a plan comes this near to it.
_NEAR_SHARE_OF_RATING = 0.95
_NEAR_VOLTAGE_PU = 0.002
_ROUNDS_BETWEEN_RETURNS = 10  # of the exploration to the incumbent
_LATE_START_S = 1.0  # after which a second thread pays even on a small network
_POLLING_S = 0.02
_LEAST_NODES_BEFORE_ENUMERATION = 50
# The searches on supply paths count their work in paths. They get a fifth of the time at most.
_PATHS_PER_SECOND_LEFT = 2e5
_MOST_PATHS_FOR_A_FIRST_PLAN = 3e6  # about 2 s
_MOST_PATHS_FOR_A_PROOF = 12e6


def first_bound(study: Study) -> float:
    """Return a bound that needs no search: the loss's term, with every switch closed.

    No other measure can be negative, so their terms are left out.
    """
    circuit = study.circuit
    for measure, cap in study.objective.caps.items():
        if measure.at_sources(circuit) > cap:
            return math.inf
    weight_per_kw = study.objective.weight(LOSS)
    if not weight_per_kw:
        return 0.0
    if study.may_shed or study.has_many_cases:
        return -math.inf
    mean_kw = sum(share * mesh_bound_kw(loaded) for share, loaded in each_circuit(circuit) if share)
    return weight_per_kw * mean_kw


def _is_near_a_limit(reading: Reading) -> bool:
    """Say whether any line is nearly at its rating, or any bus nearly at a voltage limit."""
    buses = reading.buses
    is_nearly_full = reading.loading > _NEAR_SHARE_OF_RATING * reading.allowed_loading
    margins_pu = np.fmin(reading.v_low - buses["v_min"], buses["v_max"] - reading.v_high)
    is_nearly_outside = (margins_pu < _NEAR_VOLTAGE_PU) & ~buses["is_source"]
    return bool(is_nearly_full.any() or is_nearly_outside.any())


class Hybrid(Strategy):
    """The default method. As the method `milp`, it is the proof alone."""

    def run(self) -> None:
        self._memory = self.memory or Memory()
        if self.memory is not None:
            self.memory.forget_unless_about(self.study)
        is_warm = self._memory.state is not None
        self._phases = plan_phases(self.study, self.settings, self.threads, is_warm=is_warm)
        self._loops = count_loops(self.circuit)
        self._enumeration = self.enumeration()
        self._proof: Proof | None = None
        self._next_colony_s = 0.0
        self._model_phase_ended = threading.Event()
        self._lead_ended = threading.Event()

        workers = [self._lead]
        if self._phases.helper:
            workers.append(self._help)
        supervise(self.progress, *workers)

        if is_warm and self.progress.bound == -math.inf:
            self._take_mesh_bound()
        self._remember()

    def search(self, thread: int = 0) -> Search:
        """Make one thread's search, which works N-1 out only for a possible incumbent."""
        search = super().search(thread)
        search.evaluator.skips_caps_above_incumbent = True
        return search

    def _lead(self) -> None:
        """Score the known configurations, go through the lead's phases, and end the run."""
        search = self.search()
        search.evaluator.evaluate(nearest_radial_state(self.circuit))
        for start in self.starts:
            search.evaluator.evaluate(start.state)
        if self._memory.state is not None:
            search.evaluator.evaluate(self._memory.state)
        with self._memory.in_use, suppress(Stopped):
            self._go_through(self._phases.lead, search)
        self.clock.stop()
        self._lead_ended.set()

    def _help(self) -> None:
        """Go through the helper's phases, unless the lead finishes before they are due."""
        if self._phases.helper_starts_late and self._lead_ends_soon():
            return
        self._go_through(self._phases.helper, self.search(thread=1))

    def _lead_ends_soon(self) -> bool:
        """Wait a moment for the lead to end, and say whether it did. Compiling does not count."""
        until_s = self.clock.seconds + _LATE_START_S
        while self.clock.seconds < until_s:
            if self._lead_ended.wait(_LATE_START_S / 10):
                return True
        return False

    def _go_through(self, phases: list[Phase], search: Search) -> None:
        actions: dict[Phase, Callable[[Search], object]] = {
            Phase.MESH_BOUND: lambda _: self._take_mesh_bound(),
            Phase.DESCENT: self._descend,
            Phase.FIRST_PLAN: self._descend_if_no_plan,
            Phase.PATH_PROOF: self._prove_on_paths,
            Phase.MODEL: lambda _: self._build_proof(),
            Phase.DISTRICTS: self._work_on_districts,
            Phase.TREE: partial(self._work_on_tree, with_colony=False),
            Phase.TREE_AND_COLONY: partial(self._work_on_tree, with_colony=True),
            Phase.EXPLORATION: self._explore,
        }
        for phase in phases:
            actions[phase](search)
            self.end_stage(STAGE_NAMES[phase])

    def _take_mesh_bound(self) -> None:
        self.progress.raise_bound(first_bound(self.study), "mesh bound")

    def _remember(self) -> None:
        """Keep the answer, and what its proof has learnt, for the next solve of the network."""
        if self.progress.state is None:
            return
        self._memory.state = self.progress.state
        if self._proof:
            self._memory.warm_start = self._proof.warm_start

    @property
    def _has_plan(self) -> bool:
        """Whether a configuration that keeps the limits is known."""
        return self.progress.value < math.inf

    def _is_worth_proving(self) -> bool:
        """Say whether the answer is still unproven, and a proof could get anywhere."""
        if self.study.has_many_cases and not self.study.minimises_by_sections:
            # Only prices can bound so many load cases, and they need a plan to aim at.
            has_prices = can_price(self.study) and may_price(self.study, self.settings)
            if not (has_prices and self._has_plan):
                return False
        return not self.progress.proven_within(self.settings.gap)

    def _descend(self, search: Search) -> None:
        """Improve the incumbent by branch exchange. If it still breaks a limit, look further."""
        search.exchange.descend(self.incumbent())
        if not self._has_plan:
            self._seek_plan_on_paths(search)

    def _descend_if_no_plan(self, search: Search) -> None:
        if not self._has_plan:
            self._descend(search)

    def _seek_plan_on_paths(self, search: Search) -> None:
        """Find any plan that keeps the limits, or show that there is none, sooner than the LP."""
        evaluator = self._evaluator_of_worst_case(search.evaluator)
        # The search cannot see a cap on a sum before a forest is whole.
        sees_caps = set(self.study.objective.caps) <= {OPERATIONS, *MOVING_LIMITS}
        is_mean_of_cases = evaluator.circuit.peak_loads is not None
        if not sees_caps or is_mean_of_cases or not can_search_paths(evaluator.circuit):
            return
        most_paths = self._paths_in_time(_MOST_PATHS_FOR_A_FIRST_PLAN)
        if self.settings.gap == ANY_PLAN:  # That is then all the work, and the LP is poor at it.
            evaluator = Evaluator(evaluator.study, self.stage(1 / 3))
            most_paths = math.inf
        is_settled = search_to_relieve(evaluator, self.incumbent()).find_any(evaluator, most_paths)
        if evaluator.best_score < INFEASIBLE:
            search.exchange.descend(np.asarray(evaluator.progress.state))
        elif is_settled:
            self.progress.raise_bound(math.inf, "supply paths")

    def _evaluator_of_worst_case(self, evaluator: Evaluator) -> Evaluator:
        """Narrow an evaluator to the load case in which the incumbent breaks the limits most.

        What that case rules out is ruled out for all.
        """
        if not self.circuit.cases:
            return evaluator
        worst_case = int(evaluator.by_case(self.incumbent()).violation.argmax())
        study = replace(self.study, circuit=circuit_in(self.circuit, worst_case))
        return Evaluator(study, self.stage())

    def _paths_in_time(self, most_paths: float) -> float:
        return min(most_paths, _PATHS_PER_SECOND_LEFT * self.clock.seconds_left)

    def _prove_on_paths(self, search: Search) -> None:
        """Try to prove the objective on the supply paths, and end the run if that succeeds."""
        if not self._is_worth_proving():
            return
        search.iterate(self.incumbent())  # The better the plan, the more paths it rules out.
        most_paths = self._paths_in_time(_MOST_PATHS_FOR_A_PROOF)
        has_deviations = bool(DEVIATIONS & set(self.study.objective.measures))
        if self._phases.helper and has_deviations:
            most_paths = math.inf  # A second thread would do the LP no good.
        SumSearch(self.circuit).prove(search.evaluator, self.settings.gap, most_paths)
        if self.progress.proven_within(self.settings.gap):
            self.clock.stop()

    def _build_proof(self) -> None:
        """Set up the branch-and-bound tree, if it is needed, and let the helper know."""
        if self._is_worth_proving() and not self.clock.stopped:
            model = self._model()
            self._proof = Proof(
                model,
                self.progress,
                self.settings.gap,
                self._memory.warm_start,
                may_price=may_price(self.study, self.settings),
                always_restarts=self.engines.always_restarts_on_lp,
            )
        self._model_phase_ended.set()

    def _model(self) -> Model:
        """Return the remembered model with this study's loads, or a new one if it does not suit."""
        memory = self._memory
        if memory.model is not None and memory.model.suits(self.circuit):
            memory.model.set_loads(self.study, self.clock)
            return memory.model
        if memory.model is not None:
            memory.warm_start = None  # It belongs to the model that is replaced.
        memory.model = Model(self.study, self.clock)
        return memory.model

    def _work_on_districts(self, search: Search) -> None:
        if self._proof:
            work_on_districts(self._proof, search.evaluator, search.exchange.descend)

    def _work_on_tree(self, search: Search, *, with_colony: bool) -> None:
        """Solve nodes of the tree, once it is there, and improve the configurations it finds."""
        while not self._model_phase_ended.wait(_POLLING_S):
            if self.clock.stopped:
                return
        proof = self._proof
        if proof is None or self.clock.stopped:
            return
        is_first_configuration = True

        def improve(state: SwitchStates) -> None:
            nonlocal is_first_configuration
            if self.study.may_shed:
                polish_restoration(search, state)
                return
            if self._is_worth_a_descent(search, state):
                _, state = search.exchange.descend(state)
            self._enumerate_if_quicker(search, proof)
            if not with_colony:
                return
            explores_at_once = Phase.TREE_AND_COLONY not in self._phases.lead  # in the helper
            if is_first_configuration and not explores_at_once:
                search.iterate(state)
                search.iterate(self.incumbent())
            is_first_configuration = False
            self._run_colony_if_due(search, Phase.TREE_AND_COLONY)

        is_searching = searches(self.study, self.settings)
        work_on_tree(proof, search.evaluator, improve if is_searching else None)

    def _is_worth_a_descent(self, search: Search, state: SwitchStates) -> bool:
        """Say whether to run branch exchange from a configuration that the tree has suggested."""
        if descends(self.study):
            return True
        score_before = self.progress.score
        score = search.evaluator.evaluate(state)
        if studies_outages(self.study):  # A descent is then so dear that only a new best gets one.
            return score < score_before
        return score >= INFEASIBLE

    def _start_of_colony(self) -> SwitchStates | None:
        """Return the configuration that `--warm-start` asks the colony to start from."""
        if self.settings.warm_start == "none":
            return None
        if self.settings.warm_start == "current":
            return nearest_radial_state(self.circuit)
        return self.incumbent()

    def _enumerate_if_quicker(self, search: Search, proof: Proof) -> None:
        """End the run by trying every configuration, once the tree has cost as much as that would.

        Against an upper voltage limit the LP is weak, even on a small network.
        """
        nodes = proof.frontier.nodes
        if nodes < _LEAST_NODES_BEFORE_ENUMERATION or self.clock.budget is not None:
            return
        if self._enumeration.pays(FLOWS_OF_A_TREE_NODE * nodes) and enumerate_all(search.evaluator):
            self.clock.stop()

    def _run_colony_if_due(self, search: Search, during: Phase) -> None:
        """Run the memetic colony if the proof is hard, and again each time that its age doubles.

        It is a stage of its own, which interrupts that of the phase `during`.
        """
        if not self._loops or self._age_s() < self._next_colony_s:
            return
        if self.engines.colony.applies(self._colony_pays(search.evaluator)):
            self.end_stage(STAGE_NAMES[during])
            self._run_colony(search)
            self.end_stage("memetic-aco")
        self._next_colony_s = max(2 * self._age_s(), _FIRST_COLONY_S)

    def _colony_pays(self, evaluator: Evaluator) -> bool:
        """Say whether the proof is still far open, on a study that is hard for branch exchange."""
        if self._age_s() < _FIRST_COLONY_S or self._loops > _MOST_LOOPS_FOR_A_COLONY:
            return False
        if self.progress.proven_within(_LEAST_GAP_PERCENT_FOR_A_COLONY):
            return False
        objective = self.study.objective
        if not self._has_plan or objective.caps or not objective.follows_loss:
            return True
        solved = evaluator.solved(self.incumbent())
        return solved is not None and _is_near_a_limit(solved.reading)

    def _run_colony(self, search: Search) -> None:
        """Run the colony from its start, and then from random trees for as long as that gains."""
        seed = int(search.rng.integers(2**62))
        colony = Search(search.evaluator, seed, self._start_of_colony())
        parameters = MemeticParameters(stall_rounds=_STALL_ROUNDS_PER_LOOP * self._loops)
        runs_without_gain = 0
        while runs_without_gain < _COLONY_RUNS_WITHOUT_GAIN and not search.evaluator.spent:
            score_before = self.progress.score
            run_memetic(colony, parameters)
            colony.start = None
            if self.progress.score < score_before:
                runs_without_gain = 0
            else:
                runs_without_gain += 1

    def _age_s(self) -> float:
        """Return how long the run has lasted. Under a budget, work that out from its tree."""
        if self.clock.budget is None:
            return self.clock.seconds
        return self._proof.frontier.nodes / _NODES_PER_SECOND if self._proof else 0.0

    def _explore(self, search: Search) -> None:
        """Run rounds of iterated local search, with a colony now and then, until they stall.

        They have stalled after as many rounds without a gain as the last gain took, and some more.
        """
        state = self.incumbent()
        rounds = 0
        round_of_last_gain = 0
        while not self.clock.stopped and rounds < 2 * round_of_last_gain + self._extra_rounds():
            rounds += 1
            score_before = self.progress.score
            state = search.iterate(state)
            self._run_colony_if_due(search, Phase.EXPLORATION)
            if rounds % _ROUNDS_BETWEEN_RETURNS == 0:
                state = self.incumbent()
            if self.progress.score < score_before:
                round_of_last_gain = rounds

    def _extra_rounds(self) -> float:
        """Return how many rounds to explore beyond the usual, which grows steeply with the loops.

        Once the proof has work for a second thread, that pays better, so the rounds are fewer.
        """
        rounds = (self._loops / 10) ** 3
        proof = self._proof
        if proof is not None and has_districts(self.study):
            return min(rounds, self._loops / 2)
        if proof is not None and proof.frontier.nodes > 1:  # Its tree finds good plans too.
            return min(rounds, self._loops / 10)
        return rounds
