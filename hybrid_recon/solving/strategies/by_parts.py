"""Independent parts are solved apart, so that their trees add up instead of multiplying.

The parts may share a number of operations or of units, and a part's share is its allowance. Each
part has a `Curve` of the plans and bounds that are known by allowance. The best way to share out by
the plans is a plan for the whole, and the best way by the bounds is a bound on the whole. Wherever
the latter rests on a bound that no plan reaches, that part is solved next at that allowance.
"""

import math
import threading
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

from hybrid_recon.engine.circuit.parts import IndependentPart, joined, split
from hybrid_recon.engine.circuit.topology import nearest_radial_state, operations_stride
from hybrid_recon.engine.evaluation import progress as tolerances
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.measures import OPERATIONS, TRANSIT
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.models.enumeration.enumeration import evaluate_every
from hybrid_recon.network.placing import Choice, Unit
from hybrid_recon.solving.running.engines import Use
from hybrid_recon.solving.running.enumeration import (
    FLOWS_OF_A_WARM_SOLVE,
    FLOWS_OF_BUILDING_A_MODEL,
    Enumeration,
)
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import supervise, watching
from hybrid_recon.solving.strategies.curves import Curve, PartPlan, share_out
from hybrid_recon.solving.strategies.hybrid import first_bound
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy

_SHARE_OF_THE_GAP = 0.99  # The rest is for rounding in the sums.
_SECONDS_BETWEEN_SUMS = 0.3
# As shares of the time that is left, where units are placed:
_TIME_FOR_THE_PARTS = 0.6
_TIME_FOR_THE_WHOLE = 0.98


class _PartSolve(NamedTuple):
    """One independent part, to be solved within one allowance."""

    curve: Curve
    allowance: float

    @property
    def edge_count(self) -> int:
        return len(self.curve.part.edges)


def has_independent_parts(study: Study, settings: Settings) -> bool:
    """Say whether the study is a sum over several independent parts that each have a choice."""
    if not settings.engines.independent_parts.applies() or not _is_a_sum_over_parts(study):
        return False
    parts_with_choice = [part for part in split(study.circuit) if _has_choice(study, part)]
    return len(parts_with_choice) > 1


class ByParts(Strategy):
    """Solves the independent parts one by one, and adds up their plans and bounds."""

    prover = "independent parts"

    def run(self) -> None:
        self._total = self._shared_total()
        self._gap = _SHARE_OF_THE_GAP * self.settings.gap
        self._curves: list[Curve] = []
        self._curves_lock = threading.RLock()
        self._last_sum_s = 0.0
        self._parts_clock = self.clock.share(_TIME_FOR_THE_PARTS if self.study.places else 1.0)
        supervise(self.progress, self._work)
        if self._curves:  # The worker may still be waiting for a part's threads.
            self._add_up()

    def _shared_total(self) -> float:
        """Return how many units, or else how many operations, the parts have together."""
        if not self.study.places:
            return self.study.max_operations
        choice = cast(Choice, self.study.choice)
        return choice.generators + choice.capacitors

    def _work(self) -> None:
        nearest = nearest_radial_state(self.circuit)
        for state, units in (Start(nearest), *self.starts):
            self.progress.offer(self.score_of(state, units), state, units)
        if not (self.memory and self.memory.of_parts):  # Warm parts have their answers at once.
            self._answer_roughly(nearest)
        self._curves = self._first_curves()
        while not self._is_spent:
            solves = self._add_up()
            if not solves or self._is_proven:
                break
            self._solve_each(solves)
        if self.study.places:
            self._add_up()
            if not (self._is_proven or self.clock.stopped or self.clock.budget_left == 0):
                self._place_in_the_whole()

    @property
    def _is_spent(self) -> bool:
        return self._parts_clock.stopped or self.clock.budget_left == 0

    @property
    def _is_proven(self) -> bool:
        return self.progress.proven_within(self.settings.gap)

    def _place_in_the_whole(self) -> None:
        """Search the whole network, since the parts may never have got to all of the units."""

        def offer_plan_of(stage: Progress) -> None:
            score, state, units = stage.incumbent()
            if state is not None:
                self.progress.offer(score, state, units)

        engines = replace(self.engines, independent_parts=Use.NEVER)
        start = Start(self.incumbent(), self.progress.units)
        stage = self.stage(_TIME_FOR_THE_WHOLE)
        with watching(offer_plan_of):
            step = self.solve_step(
                self.study, replace(self.settings, engines=engines), stage, (start,)
            )
        offer_plan_of(stage)
        self.progress.raise_bound(stage.bound, step.prover)

    def _answer_roughly(self, start: SwitchStates) -> None:
        """Get a plan and a bound for the whole, in case time ends before each part has its turn."""
        if not self.study.has_many_cases:
            self.search().exchange.descend(start)
        self.progress.raise_bound(0.0 if self.study.places else first_bound(self.study))

    def _first_curves(self) -> list[Curve]:
        """Return a curve for each part, which has the present state and the incumbent as plans.

        The last solve's curves serve again if only the cap on operations has changed.
        """
        memory = self.memory or Memory()
        subject = (self.circuit, self.study.capped(OPERATIONS, math.inf).objective)
        if memory.curves_of != subject:
            memory.curves = [Curve(part) for part in self._parts()]
            memory.curves_of = subject
        known_states = [nearest_radial_state(self.circuit), self.incumbent()]
        for curve in memory.curves:
            evaluator = Evaluator(self._study_of(curve.part, math.inf), cache_size=1)
            for whole_state in known_states:
                state = whole_state[curve.part.edges]
                self._keep(curve, evaluator.study, PartPlan(evaluator.evaluate(state), state))
        return memory.curves

    def _parts(self) -> list[IndependentPart]:
        """List the parts that have a choice, and then all the others joined as one."""
        all_parts = split(self.circuit)
        parts = [part for part in all_parts if _has_choice(self.study, part)]
        fixed_parts = [part for part in all_parts if not _has_choice(self.study, part)]
        if fixed_parts:
            parts.append(joined(fixed_parts))
        return parts

    def _add_up(self) -> list[_PartSolve]:
        """Publish the best plan and the bound for the whole, and return what to solve next."""
        with self._curves_lock:
            self._offer_the_best_plan()
            bounds = [curve.bound_steps() for curve in self._curves]
            bound, allowances = share_out(bounds, self._total)
            self.progress.raise_bound(bound)
            return self._next_solves(allowances)

    def _offer_the_best_plan(self) -> None:
        """Put the whole together from the parts' plans that score least within the total."""
        _, amounts_used = share_out([curve.scores() for curve in self._curves], self._total)
        state = self.circuit.present
        placed: list[Unit] = []
        for curve, used in zip(self._curves, amounts_used, strict=True):
            state[curve.part.edges] = curve.plans[used].state
            placed += curve.plans[used].units
        units = tuple(sorted(placed, key=lambda unit: self.circuit.index.bus[unit.bus]))
        self.progress.offer(self.score_of(state, units), state, units)

    def _next_solves(self, allowances: list[int]) -> list[_PartSolve]:
        """Choose the parts to solve, given the allowances at which their bounds add up least.

        Each is first solved with any number of operations. After that, the unproven parts with the
        smallest allowance come first, since they are the quickest.
        """
        never_solved = [curve for curve in self._curves if not curve.bounds]
        if never_solved and not self.study.places:
            return [_PartSolve(curve, math.inf) for curve in never_solved]
        solves = []
        for curve, allowance in zip(self._curves, allowances, strict=True):
            solve = _PartSolve(curve, allowance if self._total < math.inf else math.inf)
            if self._is_unproven(solve):
                solves.append(solve)
        smallest = min((solve.allowance for solve in solves), default=0)
        return [solve for solve in solves if solve.allowance == smallest]

    def _is_unproven(self, solve: _PartSolve) -> bool:
        """Say whether a part's plan and bound are still apart, and more time could help."""
        curve, allowance = solve
        if allowance in curve.finished:
            return False
        score = curve.score(allowance)
        if score >= INFEASIBLE:
            return True
        return score - curve.bound(allowance) > tolerances.allowance(score, self._gap)

    def _solve_each(self, solves: list[_PartSolve]) -> None:
        """Solve the parts, the small ones first: the time that they leave goes to the large."""
        edges_left = sum(solve.edge_count for solve in solves)
        for solve in sorted(solves, key=lambda solve: solve.edge_count):
            curve, allowance = solve
            study = self._study_of(curve.part, allowance)
            stage = Progress(self._parts_clock.share(min(1.0, 2 * solve.edge_count / edges_left)))
            stage.raise_bound(curve.bound(allowance))
            with watching(partial(self._record, solve, study)):
                self._solve(solve, study, stage)
            self._record(solve, study, stage)
            has_ended_by_itself = stage.clock.seconds_left > 0
            has_less_time_to_retry = stage.clock.seconds > self._parts_clock.seconds_left
            if has_ended_by_itself or has_less_time_to_retry:
                curve.finished.add(allowance)
            edges_left -= solve.edge_count
            if self._is_spent or curve.bound(self._total) == math.inf:
                return

    def _solve(self, solve: _PartSolve, study: Study, stage: Progress) -> None:
        """Solve one part's study into `stage`, by enumeration where that is quicker."""
        curve, allowance = solve
        settings = replace(self.settings, gap=self._gap)
        starts = tuple(
            Start(plan.state, plan.units) for used, plan in curve.plans.items() if used <= allowance
        )
        if study.places:
            self.solve_step(study, settings, stage, starts)
            return
        # Only the model without a cap on operations serves again in a later solve.
        is_uncapped = allowance == math.inf
        memories = self.memory.of_parts if self.memory and is_uncapped else {}
        first_edge = int(curve.part.edges[0])
        if first_edge not in memories:
            is_repeated = settings.solves_again and is_uncapped
            flows = FLOWS_OF_A_WARM_SOLVE if is_repeated else FLOWS_OF_BUILDING_A_MODEL
            enumeration = Enumeration(study, self.engines, most_near=flows)
            if enumeration.pays(flows, within_cap=True):
                supervise(stage, partial(_enumerate, study, enumeration, stage))
                return
        self.solve_step(study, settings, stage, starts, memories.setdefault(first_edge, Memory()))

    def _record(self, solve: _PartSolve, study: Study, stage: Progress) -> None:
        """Enter a part's plan and bound in its curve, and now and then show them in the whole."""
        curve, allowance = solve
        score, state, units = stage.incumbent()
        if not self.study.places and allowance < math.inf:
            # Where operations come in pairs, the bound holds for one operation more too.
            stride = operations_stride(study.circuit)
            fewest_operations = min(curve.plans)
            allowance += stride - 1 - (allowance - fewest_operations) % stride
        with self._curves_lock:
            if state is not None:
                self._keep(curve, study, PartPlan(score, state, units))
            curve.bounds[allowance] = max(stage.bound, curve.bound(allowance))
        if self.clock.seconds > self._last_sum_s + _SECONDS_BETWEEN_SUMS:
            self._add_up()
            self._last_sum_s = self.clock.seconds

    def _keep(self, curve: Curve, study: Study, plan: PartPlan) -> None:
        """Enter a plan of the part that `study` is about, under the units or operations it uses."""
        used = len(plan.units) if self.study.places else study.circuit.operations(plan.state)
        curve.add(used, plan)

    def _study_of(self, part: IndependentPart, allowance: float) -> Study:
        """Narrow the study to one part, with so many operations or units."""
        study = replace(self.study, circuit=part.circuit())
        if not study.places:
            return study.capped(OPERATIONS, allowance)
        choice = cast(Choice, study.choice)
        count = int(allowance) if allowance < math.inf else 0
        generators = min(choice.generators, count)
        capacitors = min(choice.capacitors, count)
        return study.placing(replace(choice, generators=generators, capacitors=capacitors))


def _enumerate(study: Study, enumeration: Enumeration, stage: Progress) -> None:
    """Try every configuration of a part, which proves the best if it gets through."""
    evaluator = Evaluator(study, stage, cache_size=1)
    if enumeration.run(stage.clock, [partial(evaluate_every, evaluator)]):
        stage.raise_bound(stage.value)


def _has_choice(study: Study, part: IndependentPart) -> bool:
    """Say whether a part has a switch to move, or a bus at which to place a unit."""
    return part.has_choice or (study.places and len(part.nodes) > 0)


def _is_a_sum_over_parts(study: Study) -> bool:
    """Say whether the parts' values add up, none is negative, and they share at most one count."""
    circuit = study.circuit
    objective = study.objective
    has_other_features = bool(set(study.features) - {Feature.UNITS, Feature.LOAD_CASES})
    if study.may_shed or has_other_features or objective.unbounded:
        return False
    if any(measure.is_maximum or measure.at_sources(circuit) for measure in objective.weighted):
        return False
    if (circuit.edges["z"].real < 0).any() or (circuit.shunts.real < 0).any():
        return False
    if study.places:
        is_loss_alone = objective.name == "loss" and not objective.caps
        return is_loss_alone and _shares_only_a_count(cast(Choice, study.choice))
    # A cap on a maximum holds in each part by itself.
    shared_caps = set(objective.caps) - {TRANSIT, *MOVING_LIMITS}
    return shared_caps <= {OPERATIONS}


def _shares_only_a_count(choice: Choice) -> bool:
    """Say whether the units are of one kind, with no limit on their total power that can bind."""
    if choice.dispatch or (choice.generators and choice.capacitors):
        return False
    return choice.max_total_kw is None or choice.max_total_kw >= choice.generators * choice.max_kw
