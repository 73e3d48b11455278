"""Independent parts are solved apart, so that their trees add up instead of multiplying.

They may share a number of operations or of units. The bound is then the best way to share that
out by the parts' bounds. Whatever that way takes on trust is solved next, the least amount first.
"""

import math
import threading
from dataclasses import replace
from functools import partial
from typing import cast

from hybrid_recon.engine.circuit.parts import Part, joined, split
from hybrid_recon.engine.circuit.topology import nearest_radial_state, operations_stride
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress, allowance
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import OPERATIONS, TRANSIT
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.models.enumeration.enumeration import evaluate_every
from hybrid_recon.network.placing import Choice
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.curves import Curve, Found, share_out
from hybrid_recon.solving.strategies.hybrid import Hybrid, first_bound
from hybrid_recon.solving.strategies.listing import Listing
from hybrid_recon.solving.strategies.placing import Placing
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy

_MOST_LISTED = 20_000  # configurations of a part; building a model takes longer
_MOST_LISTED_AGAIN = 500  # and a warm solve longer than these
_SHARE_OF_THE_GAP = 0.99  # The rest is for rounding in the sums.
_SECONDS_BETWEEN_SUMS = 0.3


class ByParts(Strategy):
    takes = Feature.UNITS, Feature.LOAD_CASES

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        if not super().is_meant_for(study, settings) or not _can_split(study):
            return False
        return sum(_has_work(study, part) for part in split(study.circuit)) > 1

    def run(self) -> None:
        choice = self.study.choice if self.study.places else None
        self._total = choice.generators + choice.capacitors if choice else self.study.max_operations
        self._summed_s, self._lock = 0.0, threading.RLock()
        self._curves: list[Curve] = []
        supervise(self.progress, self._work)
        if self._curves:  # The worker may still be waiting for a part's threads.
            self._add_up()

    def _work(self) -> None:
        nearest = nearest_radial_state(self.circuit)
        for state, units in (Start(nearest), *self.starts):
            self.progress.offer(self.score_of(state, units), state, units)
        if not (self.memory and self.memory.of_parts):  # Warm parts have their answers at once.
            self._first_answer(nearest)
        self._curves = self._first_curves()
        while not self._is_spent and (tasks := self._add_up()):
            if self.progress.proven_within(self.settings.gap):
                break
            self._solve_each(tasks)

    @property
    def _is_spent(self) -> bool:
        return self.clock.stopped or self.clock.budget_left == 0

    def _first_answer(self, start: Array) -> None:
        """For the whole, in case the time ends before each part has had its turn."""
        if not self.study.has_many_cases:
            self.search().exchange.descend(start)
        self.progress.raise_bound(0.0 if self.study.places else first_bound(self.study))

    def _first_curves(self) -> list[Curve]:
        memory, uncapped = self.memory or Memory(), self.study.capped(OPERATIONS, math.inf)
        if memory.curves_of != (self.circuit, uncapped.objective):
            parts = split(self.circuit)
            idle = [part for part in parts if not _has_work(self.study, part)]
            parts = [part for part in parts if _has_work(self.study, part)]
            memory.curves = [Curve(part) for part in parts + ([joined(idle)] if idle else [])]
            memory.curves_of = self.circuit, uncapped.objective
        known = nearest_radial_state(self.circuit), self.incumbent()
        for curve in memory.curves:
            evaluator = Evaluator(self._study_of(curve.part, math.inf), cache_size=1)
            for state in (whole[curve.part.edges] for whole in known):
                self._keep(curve, evaluator.study, Found(evaluator.evaluate(state), state))
        return memory.curves

    def _add_up(self) -> list[tuple[Curve, float]]:
        """Publish the best plan and the bound. Returns what is to be solved next."""
        with self._lock:
            self._offer_the_best()
            return self._raise_the_bound()

    def _offer_the_best(self) -> None:
        curves, state = self._curves, self.circuit.present
        scores = [{used: own.score for used, own in c.plans.items()} for c in curves]
        plans = [c.plans[n] for c, n in zip(curves, share_out(scores, self._total)[1], strict=True)]
        for curve, plan in zip(curves, plans, strict=True):
            state[curve.part.edges] = plan.state
        units = tuple(unit for plan in plans for unit in plan.units)
        units = tuple(sorted(units, key=lambda unit: self.circuit.index.bus[unit.bus]))
        self.progress.offer(self.score_of(state, units), state, units)

    def _raise_the_bound(self) -> list[tuple[Curve, float]]:
        curves = self._curves
        bound, amounts = share_out([curve.bound_steps() for curve in curves], self._total)
        self.progress.raise_bound(bound)
        unsolved = [(curve, math.inf) for curve in curves if not curve.bounds]
        if unsolved and not self.study.places:
            return unsolved
        is_shared = self._total < math.inf
        wanted = zip(curves, amounts if is_shared else [math.inf] * len(curves), strict=True)
        unproven = [(curve, amount) for curve, amount in wanted if self._is_open(curve, amount)]
        least = min((amount for _, amount in unproven), default=0)
        return [(curve, amount) for curve, amount in unproven if amount == least]

    def _is_open(self, curve: Curve, amount: float) -> bool:
        score, bound = curve.score(amount), curve.bound(amount)
        is_proven = score < INFEASIBLE and score - bound <= allowance(score, self._gap)
        return not is_proven and amount not in curve.finished

    @property
    def _gap(self) -> float:
        return _SHARE_OF_THE_GAP * self.settings.gap

    def _solve_each(self, tasks: list[tuple[Curve, float]]) -> None:
        """The small parts first: the time that they leave goes to the large ones."""
        tasks = sorted(tasks, key=lambda task: len(task[0].part.edges))
        edges_left = sum(len(curve.part.edges) for curve, _ in tasks)
        for curve, amount in tasks:
            study = self._study_of(curve.part, amount)
            stage = self.stage(min(1.0, 2 * len(curve.part.edges) / edges_left))
            stage.raise_bound(curve.bound(amount))
            with watching(partial(self._note, curve, amount, study)):
                self._solve(curve, amount, study, stage)
            self._note(curve, amount, study, stage)
            # It ended by itself, or a second try would have less time than this one.
            if stage.clock.seconds_left or stage.clock.seconds > self.clock.seconds_left:
                curve.finished.add(amount)
            edges_left -= len(curve.part.edges)
            if self._is_spent or curve.bound(self._total) == math.inf:
                return

    def _solve(self, curve: Curve, amount: float, study: Study, stage: Progress) -> None:
        starts = tuple(Start(own.state, own.units) for n, own in curve.plans.items() if n <= amount)
        settings = replace(self.settings, gap=self._gap)
        if study.places:
            Placing(study, settings, stage, starts).run()
            return
        memories = self.memory.of_parts if self.memory and amount == math.inf else {}
        key, most = int(curve.part.edges[0]), _MOST_LISTED
        if settings.solves_again and amount == math.inf:
            most = _MOST_LISTED_AGAIN
        if key not in memories and (listing := Listing(study, most)).flows <= most:
            _list(study, listing, stage)
        else:
            Hybrid(study, settings, stage, starts, memories.setdefault(key, Memory())).run()

    def _note(self, curve: Curve, amount: float, study: Study, stage: Progress) -> None:
        """Take in where a part's solve stands, and now and then show it in the whole."""
        score, state, units = stage.incumbent()
        if not self.study.places and amount < math.inf:  # An odd operation may buy nothing.
            stride, fewest = operations_stride(study.circuit), min(curve.plans)
            amount += stride - 1 - (amount - fewest) % stride
        with self._lock:
            if state is not None:
                self._keep(curve, study, Found(score, state, units))
            curve.bounds[amount] = max(stage.bound, curve.bound(amount))
        if self.clock.seconds > self._summed_s + _SECONDS_BETWEEN_SUMS:
            self._add_up()
            self._summed_s = self.clock.seconds

    def _keep(self, curve: Curve, study: Study, found: Found) -> None:
        used = len(found.units) if self.study.places else study.circuit.operations(found.state)
        curve.add(used, found)

    def _study_of(self, part: Part, amount: float) -> Study:
        study = replace(self.study, circuit=part.circuit())
        if not study.places:
            return study.capped(OPERATIONS, amount)
        choice, count = cast(Choice, study.choice), int(amount) if amount < math.inf else 0
        counts = min(choice.generators, count), min(choice.capacitors, count)
        return study.placing(replace(choice, generators=counts[0], capacitors=counts[1]))


def prover_for(study: Study, settings: Settings) -> type[Strategy]:
    """For a solve within another strategy."""
    return ByParts if ByParts.is_meant_for(study, settings) else Hybrid


def _list(study: Study, listing: Listing, stage: Progress) -> None:
    def work() -> None:
        evaluator = Evaluator(study, stage, cache_size=1)
        if listing.share_out(stage.clock, [partial(evaluate_every, evaluator)]):
            stage.raise_bound(stage.value)

    supervise(stage, work)


def _has_work(study: Study, part: Part) -> bool:
    return part.has_choice or (study.places and len(part.nodes) > 0)


def _can_split(study: Study) -> bool:
    """The parts' values must add up, and none be negative. They may share one count."""
    circuit, choice = study.circuit, study.choice
    objective, shared = study.objective, {*study.objective.caps} - {TRANSIT, *MOVING_LIMITS}
    if study.may_shed or {*study.features} - {*ByParts.takes} or objective.unbounded:
        return False
    if any(own.is_maximum or own.at_sources(circuit) for own in objective.weighted):
        return False
    if (circuit.edges["z"].real < 0).any() or (circuit.shunts.real < 0).any():
        return False
    if choice is None or not study.places:
        return shared <= {OPERATIONS}
    total_kw = math.inf if choice.max_total_kw is None else choice.max_total_kw
    total_binds = total_kw < choice.generators * choice.max_kw
    is_usual = objective.name == "loss" and not objective.caps
    return is_usual and not (total_binds or (choice.generators and choice.capacitors))
