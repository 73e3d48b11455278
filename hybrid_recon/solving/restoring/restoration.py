"""The three levels of a restoration: the most load, the fewest operations, the least loss."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import can_close, can_open, survey
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.scoring import INFEASIBLE, SHED_SLACK
from hybrid_recon.heuristics.local.forests import best_of_all_forests
from hybrid_recon.heuristics.local.repairs import search_fewest_operations
from hybrid_recon.heuristics.local.shedding import first_restorations, without_idle_operations
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.solving.hybrid import Hybrid
from hybrid_recon.solving.running import Settings, prepare, toy_circuit
from hybrid_recon.solving.threads import supervise

_SERVED_GAP_PERCENT = 1e-4
# However large the priorities, a proof must notice this share of the smallest load.
_SERVED_RESOLUTION = 1e-3
_MOST_NEARBY_S = 5.0  # before the MILP takes over

_MOST_SWITCHES_BY_CONDUCTOR = 14
_BY_CONDUCTOR = "states that feed the phases of one bus by different paths were left out"


class Proven(NamedTuple):
    served_load: bool
    operations: bool
    loss: bool


def prepare_restoration(settings: Settings, network: Network) -> None:
    prepare(settings, network)
    _compile_searches(phases_of(network) is not None)


@cache
def _compile_searches(three_phase: bool) -> None:
    toy = toy_circuit(three_phase)
    search_fewest_operations(Evaluator(toy, cache_size=1))
    best_of_all_forests(Evaluator(toy, Goal(may_shed=True), cache_size=1))


def _best_of_all_states(evaluator: Evaluator) -> tuple[bool, Array | None]:
    """Where radial states need not be trees of buses, every state of a few switches is tried."""
    circuit, best = evaluator.circuit, (math.inf, 0, 0.0, b"")
    movable = np.flatnonzero(can_close(circuit) & can_open(circuit))
    if len(movable) > _MOST_SWITCHES_BY_CONDUCTOR:
        return False, None
    for is_open in itertools.product((0, 1), repeat=len(movable)):
        state = circuit.present
        state[movable] = circuit.edges["usual_open"][movable] * is_open
        if (loss_kw := evaluator.evaluate(state)) < INFEASIBLE:
            shed_kw = circuit.nodes["worth_kw"][circuit.to_feed & ~survey(circuit, state).fed].sum()
            best = min(
                best, (round(shed_kw, 9), circuit.operations(state), loss_kw, state.tobytes())
            )
    return not evaluator.spent, np.frombuffer(best[3], np.int8).copy() if best[3] else None


@dataclass
class Levels:
    """Each level keeps what the one before it reached."""

    circuit: Circuit
    settings: Settings
    clock: Progress

    def solve(self, goal: Goal) -> tuple[Progress, Proven]:
        """The last level that was reached, and which levels are proven."""
        self._starts = self._first_plans(goal)
        serving = replace(goal, per_kw_loss=0.0, per_shed_kw=1.0)
        known = self._begin(serving, 0.0)
        if (known.value > 0 or not self.circuit.follows_buses) and (listed := self._list_all(goal)):
            return listed, Proven(*[listed.value < math.inf] * 3)
        served = self._climb(serving) if known.value > 0 else known
        if not served.proven_within(_SERVED_GAP_PERCENT):
            served = self._serve(serving, self._begin(serving, 0.0).value, 0.8)
        if served.value == math.inf and served.bound < math.inf:
            served = self._serve(serving, math.inf, 0.95)
        if served.state is None or served.value == math.inf:
            return served, Proven(False, False, False)
        self._starts.append(served.state)
        last, operations_proven = self._switch_least(replace(goal, max_shed_kw=served.value))
        loss_proven = last.proven_within(self.settings.gap)
        return last, Proven(
            served.proven_within(_SERVED_GAP_PERCENT), operations_proven, loss_proven
        )

    def _first_plans(self, goal: Goal) -> list[Array]:
        starts, stage = [self.circuit.present], self.clock.stage(0.25)
        if self.circuit.to_feed.any():
            supervise(stage, lambda: first_restorations(self.circuit, goal, stage, starts))
            self.clock.absorb(stage)
        return starts

    def _list_all(self, goal: Goal) -> Progress | None:
        """Settle all three levels at once, if the network is small enough to list."""
        stage, answers = self.clock.stage(0.25), []
        evaluator = Evaluator(self.circuit, goal, stage, cache_size=1)
        search = best_of_all_forests if self.circuit.follows_buses else _best_of_all_states
        supervise(stage, lambda: answers.append(search(evaluator)))
        self.clock.absorb(stage)
        if not self.circuit.follows_buses and not (answers and answers[0][0]):
            self.clock.withhold([_BY_CONDUCTOR])
        if not answers:
            return None
        complete, state = answers[0]
        if state is not None:
            self._starts.append(state)
        if not complete:
            return None
        result = Progress()
        for one in self._starts if state is None else [state]:
            result.offer(Evaluator(self.circuit, goal, cache_size=1).evaluate(one), one)
        result.raise_bound(result.value)
        return result

    def _climb(self, serving: Goal) -> Progress:
        """The most load that one operation can serve, then two, and so on while time lasts.

        It takes the same steps under any cap, so a higher cap never ends with less served.
        """
        stage = self.clock.stage(0.4, _MOST_NEARBY_S)

        def climb() -> None:
            operations, most_shed_kw, is_whole = 0, math.inf, True
            while is_whole and most_shed_kw >= 0:
                evaluator = Evaluator(
                    self.circuit, replace(serving, max_shed_kw=most_shed_kw), stage
                )
                operations, is_whole = search_fewest_operations(evaluator, operations)
                most_shed_kw = stage.value * (1 - _SERVED_GAP_PERCENT / 1e6) - 1e-9
            if most_shed_kw < 0 or operations > serving.max_operations:
                stage.raise_bound(stage.value)

        supervise(stage, climb)
        self.clock.absorb(stage)
        self._starts += [] if stage.state is None else [stage.state]
        return stage

    def _serve(self, serving: Goal, most_shed_kw: float, share: float) -> Progress:
        stage, worth = self._begin(serving, share), self.circuit.nodes["worth_kw"]
        stage.resolution = _SERVED_RESOLUTION * worth[worth > 0].min(initial=math.inf)
        return self._prove(serving, _SERVED_GAP_PERCENT, stage, most_shed_kw)

    def _switch_least(self, goal: Goal) -> tuple[Progress, bool]:
        """The last two levels, and whether the first of them is proven."""
        nearby, least_operations = self._search_nearby(goal)
        if nearby.proven_within(0.0):
            return nearby, True
        if nearby.value < math.inf:
            self._starts.append(np.asarray(nearby.state))
        counting = replace(goal, per_kw_loss=0.0, per_operation=1.0)
        fewest = self._begin(counting, 0.6)
        fewest.raise_bound(least_operations)
        self._prove(counting, 0.0, fewest, goal.max_shed_kw)
        self._starts.append(np.asarray(fewest.state))
        goal = replace(goal, max_operations=fewest.value)
        least = self._prove(goal, self.settings.gap, self._begin(goal, 1.0), goal.max_shed_kw)
        return least, fewest.proven_within(0.0)

    def _search_nearby(self, goal: Goal) -> tuple[Progress, int]:
        """Settle the last two levels at once, if few operations will do. Else bound how many."""
        stage, least_operations = self.clock.stage(0.6, _MOST_NEARBY_S), 0

        def search() -> None:
            nonlocal least_operations
            evaluator = Evaluator(self.circuit, goal, stage, cache_size=1)
            least_operations, complete = search_fewest_operations(evaluator)
            if complete:
                stage.raise_bound(stage.value)

        supervise(stage, search)
        self.clock.absorb(stage)
        return stage, least_operations

    def _begin(self, goal: Goal, share: float) -> Progress:
        """A stage that starts from the best known plan, even if no time is left."""
        stage = self.clock.stage(share) if share else Progress()
        evaluator = Evaluator(self.circuit, goal, cache_size=1)
        for state in self._starts:
            tidy = without_idle_operations(self.circuit, state)
            stage.offer(evaluator.evaluate(tidy), tidy)
        return stage

    def _prove(self, goal: Goal, gap: float, stage: Progress, most_shed_kw: float) -> Progress:
        # A node that is worth more than all that may be shed is fed in every plan that matters.
        optional = self.circuit.to_feed & (
            self.circuit.nodes["worth_kw"] <= most_shed_kw * SHED_SLACK
        )
        Hybrid(
            self.circuit, goal, stage, gap, threads=self.settings.threads, optional=optional
        ).run()
        self.clock.absorb(stage)
        return stage
