"""What is minimised, and under which caps. The evaluator and the MILP read the same objective."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.study.caps import Cap
from hybrid_recon.engine.study.formula import CAP, STEP, VALUE, WATCH, Formula, StepTable, alone
from hybrid_recon.engine.study.measures import ENS, LOSS, MEASURES, OPERATIONS, PLAIN, require_data
from hybrid_recon.engine.study.measures.measure import Measure

# A cap on one of these is the same as tighter limits at each bus or branch.
MOVING_LIMITS = frozenset(measure for measure in MEASURES if measure.as_limits)


class _FormulaUse(NamedTuple):
    """A formula, and the step of a program that takes its result."""

    formula: Formula
    last_step: tuple[int, float]


@dataclass(frozen=True)
class Objective:
    """A sum of measures with weights of 0 or more, or else a formula or a function.

    Caps hold beside the network's own limits. `caps` has the highest value of single measures,
    which the proofs can use, and `formula_caps` the rest.

    The searches work on the user's objective divided by `scale`. The weights and the formula are
    divided already, and scores and bounds are in that unit too.
    """

    weights: Mapping[Measure, float] = field(default_factory=lambda: {LOSS: 1.0})
    caps: Mapping[Measure, float] = field(default_factory=dict)
    name: str = "loss"  # Only under this name is its bound one on the loss.
    first: tuple[Measure, ...] = ()  # minimised one after another, before the sum
    formula: Formula | None = None
    function: Callable[[Solved], float] | None = None
    formula_caps: tuple[Cap, ...] = ()
    watched: tuple[Formula, ...] = ()  # the further objectives of a front
    stated_caps: tuple[Cap, ...] = ()  # as the user gave them, for the final audit
    scale: float = 1.0

    def weight(self, measure: Measure) -> float:
        """Give a measure's weight in the sum, which is 0 if it is not in it."""
        return self.weights.get(measure, 0.0)

    def cap(self, measure: Measure) -> float:
        """Give the highest value that a measure may have, which is infinite without a cap."""
        return self.caps.get(measure, math.inf)

    def minimising(self, weights: Mapping[Measure, float]) -> "Objective":
        """Return the objective that minimises another sum, under the same caps."""
        weights = {measure: weight for measure, weight in weights.items() if weight}
        name = "loss" if weights == {LOSS: 1.0} else "sum"
        return replace(
            self, weights=weights, name=name, first=(), formula=None, function=None, scale=1.0
        )

    def divided_by(self, scale: float) -> "Objective":
        """Give the searches the same objective in another unit."""
        return replace(
            self,
            weights={measure: weight / scale for measure, weight in self.weights.items()},
            formula=self.formula.divided_by(scale) if self.formula else None,
            scale=self.scale * scale,
        )

    def with_cap(self, cap: Cap) -> "Objective":
        """Add a user's cap, as one on a single measure where that is the same."""
        stated_caps = (*self.stated_caps, cap)
        weights = cap.formula.weights() or {}
        if len(weights) != 1:
            return replace(self, formula_caps=(*self.formula_caps, cap), stated_caps=stated_caps)
        ((measure, weight),) = weights.items()
        highest = min(cap.highest / weight, self.cap(measure))
        if measure is OPERATIONS:  # The audit counts those without a power flow.
            return self.capped(measure, float(math.floor(highest)))
        return replace(self.capped(measure, highest), stated_caps=stated_caps)

    def capped(self, measure: Measure, cap: float) -> "Objective":
        """Return the objective with this cap on a measure, in place of any. Infinity lifts it."""
        caps = {**self.caps, measure: cap}
        finite_caps = {capped: highest for capped, highest in caps.items() if highest < math.inf}
        return replace(self, caps=finite_caps)

    @cached_property
    def weighted(self) -> list[Measure]:
        """The measures in the sum, in the order of their slots."""
        return [measure for measure in MEASURES if self.weight(measure)]

    @cached_property
    def measures(self) -> list[Measure]:
        """All the measures that it minimises, caps or watches, in the order of their slots."""
        used = {*self.weights, *self.caps, *self.first}
        for use in self._formula_uses:
            used.update(use.formula.measures)
        return [measure for measure in MEASURES if measure in used]

    @property
    def caps_on_feeders(self) -> list[Measure]:
        """The capped measures, but for those that are worked out for the whole network."""
        return [measure for measure in self.caps if measure.is_by_feeder]

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of measures that need no compiled total, with caps on only those."""
        return {*self.measures} <= PLAIN and not self._formula_uses and not self.function

    @property
    def follows_loss(self) -> bool:
        """Whether what lowers the loss is a fair guess at what lowers it."""
        if self.formula or self.function:
            return False
        return all(measure.follows_loss for measure in self.weighted)

    @property
    def has_maximum(self) -> bool:
        """Whether any measure that it minimises is a maximum, so that many states may tie."""
        minimised = self.formula.measures if self.formula else self.weighted
        return any(measure.is_maximum for measure in minimised)

    @property
    def unbounded(self) -> str | None:
        """The name of what the MILP cannot bound, or None if it can bound all.

        It has no terms for a maximum. But one of `MOVING_LIMITS` in the sum is minimised by
        tightening its limits, step by step.
        """
        if self.formula or self.function:
            return self.name
        # The bounds may ignore a cap on N-1, which rules out only what the evaluator has judged.
        for measure in (*self.weighted, *self.caps_on_feeders):
            has_bound = measure.in_milp or measure in MOVING_LIMITS or measure in PLAIN
            if not has_bound:
                return measure.name
        if self.formula_caps:
            return f"a cap on {self.formula_caps[0].formula.text}"
        if len(MOVING_LIMITS.intersection(self.weighted)) > 1:
            return "a sum of two maxima"
        return None

    @cached_property
    def is_whole(self) -> bool:
        """Whether all its values are whole numbers."""
        if not self.weighted:
            return False
        return all(measure.is_whole and self.weight(measure) % 1 == 0 for measure in self.weighted)

    def value(self, flow: Solved) -> float:
        """Work the objective out for a power flow, in the user's own unit."""
        if self.function:
            return self.function(flow)
        if self.formula:
            return self.scale * self.formula.value(flow)
        terms = (self.weight(measure) * measure.value(flow) for measure in self.weighted)
        return self.scale * float(sum(terms))

    def values(self, flow: Solved) -> tuple[float, ...]:
        """Work all the objectives of a front out for a power flow."""
        return self.value(flow), *(formula.value(flow) for formula in self.watched)

    def broken_caps(self, flow: Solved) -> list[tuple[Cap, float]]:
        """List the user's caps that a power flow breaks, each with the value that breaks it."""
        values = ((cap, cap.formula.value(flow)) for cap in self.stated_caps)
        return [(cap, value) for cap, value in values if not cap.is_kept_by(value)]

    @property
    def _formula_uses(self) -> list[_FormulaUse]:
        """All its formulas: the one to minimise, those to watch, and the capped ones."""
        uses = []
        if self.formula:
            uses.append(_FormulaUse(self.formula, (VALUE, 0.0)))
        for position, formula in enumerate(self.watched):
            uses.append(_FormulaUse(formula, (WATCH, position)))
        for cap in self.formula_caps:
            uses.append(_FormulaUse(cap.formula, (CAP, cap.highest)))
        return uses

    def program(self) -> StepTable:
        """Put the steps of all its formulas in one table, for `run_program`."""
        rows = []
        for formula, last_step in self._formula_uses:
            for action, number in (*formula.steps, last_step):
                rows.append((action, number, 0.0))
        return np.array(rows, STEP)


def as_front(objective: Objective, circuit: Circuit) -> Objective:
    """Give an objective a second one if it has none, which is the energy not supplied."""
    if objective.watched:
        return objective
    require_data(ENS, circuit)
    return replace(objective, watched=(alone(ENS),))
