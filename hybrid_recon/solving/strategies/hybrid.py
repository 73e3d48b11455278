"""The MILP and the search, together: warm start, refinement, and proof."""

import math
import threading
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.load_cases import circuit_in, each_circuit
from hybrid_recon.engine.circuit.topology import (
    count_loops,
    has_choice,
    nearest_radial_state,
)
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import LOSS, OPERATIONS
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.heuristics.papers.ioaco import IoacoParameters, run_ioaco
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.shedding import polish_restoration
from hybrid_recon.models.enumeration.enumeration import enumerate_all
from hybrid_recon.models.formulation.mesh_bound import mesh_bound_kw
from hybrid_recon.models.formulation.model import Model, Stopped
from hybrid_recon.models.prices.dual import can_price
from hybrid_recon.models.supply.ratings import search_to_relieve
from hybrid_recon.models.supply.sums import DEVIATIONS, RELIABILITY, SumSearch, can_search_sums
from hybrid_recon.models.supply.supply import can_search_paths
from hybrid_recon.models.tree.districts import work_on_districts
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.models.tree.tree import work_on_tree
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import supervise
from hybrid_recon.solving.strategies.listing import Listing
from hybrid_recon.solving.strategies.strategy import Memory, Strategy

_COLONY = IoacoParameters(iterations=2)
# With fewer loops, a second thread costs more to set up than it saves.
_LOOPS_FOR_TWO_THREADS = 14
_SECONDS_ALONE = 1.0  # after which it pays all the same
# A colony's tour scores every switch of every loop: beyond this, exchanges alone do better.
_MOST_LOOPS_FOR_A_COLONY = 100
_LEAST_LOOPS_FOR_DISTRICTS = 100
# On a smaller network the LP is quick, and a first run is spared compiling the prices' code.
_LEAST_BRANCHES_TO_PRICE = 80
_EVALUATIONS_PER_NODE = 500  # that take about as long as one node of the tree
_MOST_PATHS, _PATHS_PER_S = 3e6, 2e5  # about 2 s, and a fifth of the time at most
_MOST_PATHS_FOR_SUMS = 12e6


def first_bound(study: Study) -> float:
    """No measure but the loss can be negative."""
    if any(m.at_sources(study.circuit) > cap for m, cap in study.objective.caps.items()):
        return math.inf
    if not (per_kw := study.objective.weight(LOSS)):
        return 0.0
    if study.may_shed or study.has_many_cases:
        return -math.inf
    return per_kw * sum(
        share * mesh_bound_kw(own) for share, own in each_circuit(study.circuit) if share
    )


def _may_price(study: Study, settings: Settings) -> bool:
    """The LP grows with the load cases, and must be built anew when the loads change."""
    branches = np.count_nonzero(study.circuit.edge_of_branch >= 0)
    pays = branches >= _LEAST_BRANCHES_TO_PRICE or study.circuit.cases or settings.solves_again
    return settings.method == "hybrid" and bool(pays)


class Hybrid(Strategy):
    """As the method `milp`, it is the MILP alone."""

    methods, takes = ("hybrid", "milp"), (Feature.LOAD_CASES,)

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        circuit = study.circuit
        has_work = has_choice(circuit) or study.places
        has_bound = not (circuit.is_three_phase or study.objective.unbounded)
        return has_work and has_bound and super().is_meant_for(study, settings)

    def run(self) -> None:
        self._searches = self.settings.method == "hybrid" and not self.study.has_many_cases
        self._explores = self._searches and not self.circuit.cases  # An exchange is then dear.
        self._warm_start, self._listing = self.settings.warm_start or "milp", Listing(self.study)
        self._proof: Proof | None = None
        self._proof_ready = threading.Event()
        if self.memory is not None:
            self.memory.forget_unless_about(self.study)
        self._warm = self.memory is not None and self.memory.state is not None
        self._loops = count_loops(self.circuit)
        self._has_districts = self._loops >= _LEAST_LOOPS_FOR_DISTRICTS and not self.circuit.cases
        self._has_helper = self.threads > 1 and self._warm_start == "milp"
        self._alone = not self._has_helper or self._loops < _LOOPS_FOR_TWO_THREADS
        self._lead_ended = threading.Event()
        # The LP bounds deviations badly, and reliability slowly wherever a limit binds.
        is_hard = (DEVIATIONS | RELIABILITY) & {*self.study.objective.measures}
        self._wants_sums = bool(self._searches and is_hard and can_search_sums(self.study))
        supervise(self.progress, self._lead, *[self._assist] * self._has_helper)
        if self._warm and self.progress.bound == -math.inf:
            self.progress.raise_bound(first_bound(self.study))
        if self.memory is not None and self.progress.state is not None:
            self.memory.state = self.progress.state
            self.memory.warm_start = (
                self._proof.warm_start if self._proof else self.memory.warm_start
            )

    @property
    def _descends(self) -> bool:
        """With load cases, rounding the prices' mix does as well, unless a limit binds."""
        return not (self.circuit.cases and can_price(self.study))

    def _lead(self) -> None:
        search = self.search()
        for state in self._first_states():
            search.evaluator.evaluate(state)
        # A warm proof has a better bound in hardly more time, but misses a cap that sources break.
        if not self._warm or self.study.objective.caps:
            self.progress.raise_bound(first_bound(self.study))
        if self._searches and not self.study.may_shed:
            if self._descends or self.progress.value == math.inf:
                search.exchange.descend(self.incumbent())
            if self.progress.value == math.inf:
                self._seek_supply_paths(search)
            if not self._has_helper:
                self._search_sums(search)
        memory = self.memory or Memory()
        with memory.in_use, suppress(Stopped):
            if self._has_work() and not self.clock.stopped:
                self._start_proof(search, memory)
        self.clock.stop()
        self._lead_ended.set()

    def _has_work(self) -> bool:
        study, has_plan = self.study, self.progress.value < math.inf
        if study.has_many_cases and not (
            has_plan and can_price(study) and _may_price(study, self.settings)
        ):
            return False  # Only prices can bound so many, and they need a plan to aim at.
        return not self.progress.proven_within(self.settings.gap)

    def _seek_supply_paths(self, search: Search) -> None:
        """No plan keeps the limits yet. This finds one, or shows that there is none, far sooner."""
        evaluator, circuit = search.evaluator, self.circuit
        if circuit.cases:  # What the worst case rules out is ruled out for all.
            worst = int(evaluator.by_case(self.incumbent()).violation.argmax())
            circuit = circuit_in(circuit, worst)
            evaluator = Evaluator(replace(self.study, circuit=circuit), self.stage())
        # It cannot see a cap on a sum before a forest is whole, nor prove anything by a mean.
        sees_caps = {*self.study.objective.caps} <= {OPERATIONS, *MOVING_LIMITS}
        if not (sees_caps and can_search_paths(circuit)) or circuit.peak_loads is not None:
            return
        most_work = min(_MOST_PATHS, _PATHS_PER_S * self.clock.seconds_left)
        if self.settings.gap == ANY_PLAN:  # That is then all the work, and the LP is poor at it.
            evaluator, most_work = Evaluator(evaluator.study, self.stage(1 / 3)), math.inf
        is_settled = search_to_relieve(evaluator, self.incumbent()).find_any(evaluator, most_work)
        if evaluator.best_score < INFEASIBLE:
            search.exchange.descend(np.asarray(evaluator.progress.state))
        elif is_settled:
            self.progress.raise_bound(math.inf)

    def _search_sums(self, search: Search) -> None:
        if not (self._wants_sums and self._has_work()):
            return
        search.iterate(self.incumbent())  # The better the plan, the more paths it rules out.
        most_work = min(_MOST_PATHS_FOR_SUMS, _PATHS_PER_S * self.clock.seconds_left)
        if self._has_helper and DEVIATIONS & {*self.study.objective.measures}:
            most_work = math.inf  # A second thread would do the LP no good.
        SumSearch(self.circuit).prove(search.evaluator, self.settings.gap, most_work)
        if self.progress.proven_within(self.settings.gap):
            self.clock.stop()

    def _start_proof(self, search: Search, memory: Memory) -> None:
        model, may_price = self._model(memory), _may_price(self.study, self.settings)
        proof = Proof(
            model, self.progress, self.settings.gap, memory.warm_start, may_price=may_price
        )
        self._proof = proof
        self._proof_ready.set()
        if self._has_districts and not self._alone:
            work_on_districts(proof, search.evaluator, search.exchange.descend)
        self._prove(search, proof, refines=self._explores and self._alone and not self._warm)

    def _first_states(self) -> list[Array]:
        remembered = [] if self.memory is None or self.memory.state is None else [self.memory.state]
        return [nearest_radial_state(self.circuit), *(s.state for s in self.starts), *remembered]

    def _model(self, memory: Memory) -> Model:
        if memory.model is None or not memory.model.suits(self.circuit):
            memory.warm_start = None if memory.model else memory.warm_start
            memory.model = Model(self.study, self.clock)
        else:
            memory.model.set_loads(self.study, self.clock)
        return memory.model

    def _prove(self, search: Search, proof: Proof, *, refines: bool) -> None:
        def polish(state: Array) -> None:
            """The first configuration that the MILP suggests is the colony's warm start."""
            nonlocal refines
            if self.study.may_shed:
                polish_restoration(search, state)
                return
            if self._descends or search.evaluator.evaluate(state) >= INFEASIBLE:
                state = search.exchange.descend(state)[1]
            self._enumerate_if_quicker(search, proof)
            if refines:
                refines = False
                starts = {"milp": state, "current": nearest_radial_state(self.circuit)}
                self._colony(search, starts.get(self._warm_start))
                search.iterate(self.incumbent())

        work_on_tree(proof, search.evaluator, polish if self._searches else None)

    def _enumerate_if_quicker(self, search: Search, proof: Proof) -> None:
        """Against an upper voltage limit the LP is weak, and a small network is soon listed."""
        nodes = proof.frontier.nodes
        if nodes < 50 or self.clock.budget is not None:
            return
        if self._listing.is_quick(_EVALUATIONS_PER_NODE * nodes) and enumerate_all(
            search.evaluator
        ):
            self.clock.stop()

    def _colony(self, search: Search, start: Array | None) -> None:
        if 0 < self._loops <= _MOST_LOOPS_FOR_A_COLONY:
            seed = int(search.rng.integers(2**62))
            colony = Search(search.evaluator, seed, start, refining=True)
            run_ioaco(colony, _COLONY, colony_system=True, bounded=False)

    def _assist(self) -> None:
        """Search until that stalls, then help with the tree. A small network gets help late."""
        joins_at_s = self.clock.seconds + _SECONDS_ALONE
        while self._alone and not self._wants_sums and self.clock.seconds < joins_at_s:
            if self._lead_ended.wait(_SECONDS_ALONE / 10):
                return
        search = self.search(thread=1)
        self._search_sums(search)
        if self._explores and not self._warm and not self.study.may_shed:
            self._search_until_stalled(search)
        while not self.clock.stopped and not self._proof_ready.wait(0.02):
            pass
        if self._proof and not self.clock.stopped:
            self._prove(search, self._proof, refines=False)

    def _patience(self) -> float:
        """In rounds. Once the tree has work for a second thread, that pays better."""
        has_work = self._proof is not None and (
            self._proof.frontier.nodes > 1 or self._has_districts
        )
        return min((self._loops / 10) ** 3, self._loops / 2 if has_work else math.inf)

    def _search_until_stalled(self, search: Search) -> None:
        """Stalled means no gain for several times as long as the last gain took to find."""
        progress, state = self.progress, self.incumbent()
        rounds = gained_at = 0
        while not self.clock.stopped and rounds < 2 * gained_at + self._patience():
            before, rounds = progress.score, rounds + 1
            state = search.iterate(state)
            if rounds % self._loops == 3:
                self._colony(search, self.incumbent())
            if rounds % 10 == 0:
                state = self.incumbent()
            if progress.score < before:
                gained_at = rounds
