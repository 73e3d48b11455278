"""The MILP and the search, together: warm start, refinement, and proof."""

import math
import threading
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import (
    count_configurations,
    count_loops,
    nearest_radial_state,
)
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.heuristics.enumeration import enumerate_all
from hybrid_recon.heuristics.local.shedding import polish_restoration
from hybrid_recon.heuristics.papers.ioaco import IoacoParameters, run_ioaco
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.mesh_bound import mesh_bound_kw
from hybrid_recon.models.proof.districts import work_on_districts
from hybrid_recon.models.proof.proof import Lessons, Proof
from hybrid_recon.models.proof.relaxation import Model, Stopped
from hybrid_recon.models.proof.tree import work_on_tree
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.solving.phases.unbalanced import UnbalancedHybrid
from hybrid_recon.solving.threads import supervise, threads_for

_COLONY = IoacoParameters(iterations=2)
# With fewer loops, a second thread costs more to set up than it saves.
_LOOPS_FOR_TWO_THREADS = 14
_SECONDS_ALONE = 1.0  # after which it pays all the same
# A colony's tour scores every switch of every loop: beyond this, exchanges alone do better.
_MOST_LOOPS_FOR_A_COLONY = 100
_MOST_LOOPS_TO_ENUMERATE = 20
_LEAST_LOOPS_FOR_DISTRICTS = 100
# On a smaller network the LP is quick, and a first run is spared compiling the prices' code.
_LEAST_BRANCHES_TO_PRICE = 80
_EVALUATIONS_PER_NODE = 500  # that take about as long as one node of the tree


def prices_pay(network: Network) -> bool:
    return len(network.branches) >= _LEAST_BRANCHES_TO_PRICE and phases_of(network) is None


@dataclass
class Memory:
    """What a solve leaves for the next one of the same network with other loads."""

    model: Model | None = None
    lessons: Lessons | None = None
    state: Array | None = None
    # A worker that outlives its time limit must be done with the model before the next has it.
    in_use: threading.Lock = field(default_factory=threading.Lock)


@dataclass
class Hybrid:
    """One solve. Without `searching` it is the MILP alone. The results are in `progress`."""

    circuit: Circuit
    goal: Goal
    progress: Progress
    gap_percent: float
    seed: int = 0
    budget: int | None = None
    searching: bool = True
    threads: int = 2
    warm_start: str = "milp"  # of the colony
    starts: tuple[Array, ...] = ()
    optional: Array | None = None  # the nodes that may be left unfed, if the goal allows it
    memory: Memory | None = None

    def run(self) -> None:
        if self.circuit.is_three_phase:
            UnbalancedHybrid(
                self.circuit,
                self.goal,
                self.progress,
                self.seed,
                self.budget,
                self.threads,
                self.starts,
            ).run()
            return
        self._proof: Proof | None = None
        self._proof_ready = threading.Event()
        self._warm = self.memory is not None and self.memory.state is not None
        self._loops = count_loops(self.circuit)
        has_helper = threads_for(self.threads, self.budget) > 1 and self.warm_start == "milp"
        self._alone = not has_helper or self._loops < _LOOPS_FOR_TWO_THREADS
        self._lead_ended = threading.Event()
        supervise(self.progress, self._lead, *[self._assist] * has_helper)
        if self.memory is not None and self.progress.state is not None:
            self.memory.state = self.progress.state
            self.memory.lessons = self._proof.lessons if self._proof else self.memory.lessons

    def _search(self, seed: int) -> Search:
        evaluator = Evaluator(self.circuit, self.goal, self.progress, budget=self.budget)
        return Search(evaluator, seed)

    def _lead(self) -> None:
        search = self._search(self.seed)
        for state in self._first_states():
            search.evaluator.evaluate(state)
        if self.goal.per_kw_loss and not self.goal.may_shed:
            self.progress.raise_bound(self.goal.per_kw_loss * mesh_bound_kw(self.circuit))
        elif not self.goal.per_kw_loss:
            self.progress.raise_bound(0.0)
        if self.searching and not self.goal.may_shed:
            search.exchange.descend(self._incumbent())
        memory = self.memory or Memory()
        with memory.in_use, suppress(Stopped):
            if not self.progress.proven_within(self.gap_percent) and not self.progress.stopped:
                self._start_proof(search, memory)
        self.progress.stop()
        self._lead_ended.set()

    def _start_proof(self, search: Search, memory: Memory) -> None:
        model, may_price = self._model(memory), self.searching and prices_pay(self.circuit.network)
        proof = Proof(model, self.progress, self.gap_percent, memory.lessons, may_price=may_price)
        self._proof = proof
        self._proof_ready.set()
        if self._loops >= _LEAST_LOOPS_FOR_DISTRICTS and not self._alone:
            work_on_districts(proof, search.evaluator, search.exchange.descend)
        self._prove(search, proof, refines=self._alone and not self._warm)

    def _first_states(self) -> list[Array]:
        remembered = [] if self.memory is None or self.memory.state is None else [self.memory.state]
        return [nearest_radial_state(self.circuit), *self.starts, *remembered]

    def _incumbent(self) -> Array:
        if self.progress.state is None:
            return nearest_radial_state(self.circuit)
        return self.progress.state

    def _model(self, memory: Memory) -> Model:
        if memory.model is None or not memory.model.suits(self.circuit):
            memory.lessons = None
            memory.model = Model(self.circuit, self.goal, self.progress, optional=self.optional)
        else:
            memory.model.set_loads(self.circuit, self.goal)
        return memory.model

    def _prove(self, search: Search, proof: Proof, *, refines: bool) -> None:
        def polish(state: Array) -> None:
            """The first configuration that the MILP suggests is the colony's warm start."""
            nonlocal refines
            if self.goal.may_shed:
                polish_restoration(search, state)
                return
            state = search.exchange.descend(state)[1]
            self._enumerate_if_quicker(search, proof)
            if refines:
                refines = False
                starts = {"milp": state, "current": nearest_radial_state(self.circuit)}
                self._colony(search, starts.get(self.warm_start))
                search.iterate(self._incumbent())

        work_on_tree(proof, search.evaluator, polish if self.searching else None)

    def _enumerate_if_quicker(self, search: Search, proof: Proof) -> None:
        """Against an upper voltage limit the LP is weak, and a small network is soon listed."""
        nodes = proof.frontier.nodes
        if nodes < 50 or self._loops > _MOST_LOOPS_TO_ENUMERATE or self.budget is not None:
            return
        if self._configurations < _EVALUATIONS_PER_NODE * nodes and enumerate_all(search.evaluator):
            self.progress.raise_bound(self.progress.value)
            self.progress.stop()

    @cached_property
    def _configurations(self) -> int:
        return count_configurations(self.circuit)

    def _colony(self, search: Search, start: Array | None) -> None:
        if 0 < self._loops <= _MOST_LOOPS_FOR_A_COLONY:
            seed = int(search.rng.integers(2**62))
            colony = Search(search.evaluator, seed, start, refining=True)
            run_ioaco(colony, _COLONY, colony_system=True, bounded=False)

    def _assist(self) -> None:
        """Search until that stalls, then help with the tree. A small network gets help late."""
        if self._alone and self._lead_ended.wait(_SECONDS_ALONE):
            return
        search = self._search(self.seed + 1)
        if self.searching and not self._warm and not self.goal.may_shed:
            self._search_until_stalled(search)
        while not self.progress.stopped and not self._proof_ready.wait(0.02):
            pass
        if self._proof and not self.progress.stopped:
            self._prove(search, self._proof, refines=False)

    def _patience(self) -> float:
        """In rounds. Once the tree has work for a second thread, that pays better."""
        has_work = self._proof is not None and (
            self._proof.frontier.nodes > 1 or self._loops >= _LEAST_LOOPS_FOR_DISTRICTS
        )
        return min((self._loops / 10) ** 3, self._loops / 2 if has_work else math.inf)

    def _search_until_stalled(self, search: Search) -> None:
        """Stalled means no gain for several times as long as the last gain took to find."""
        progress, state = self.progress, self._incumbent()
        rounds = gained_at = 0
        while not progress.stopped and rounds < 2 * gained_at + self._patience():
            before, rounds = progress.score, rounds + 1
            state = search.iterate(state)
            if rounds % self._loops == 3:
                self._colony(search, self._incumbent())
            if rounds % 10 == 0:
                state = self._incumbent()
            if progress.score < before:
                gained_at = rounds
