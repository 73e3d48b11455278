"""What is minimised, and under which caps. The evaluator and the MILP read the same objective."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study import formula as steps
from hybrid_recon.engine.study.caps import Cap
from hybrid_recon.engine.study.formula import Formula
from hybrid_recon.engine.study.measures import (
    AMP_KM,
    ENS,
    KM,
    LOSS,
    MAX_DEVIATION,
    MAX_LOADING,
    MEASURES,
    OPERATIONS,
    PLAIN,
    Measure,
    require_data,
)

# A cap on one of these is the same as tighter limits at each bus or branch.
MOVING_LIMITS = frozenset((MAX_DEVIATION, MAX_LOADING))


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
        return self.weights.get(measure, 0.0)

    def cap(self, measure: Measure) -> float:
        return self.caps.get(measure, math.inf)

    def minimising(self, weights: Mapping[Measure, float]) -> "Objective":
        """Another sum under the same caps."""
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
            formula=self.formula and self.formula.divided_by(scale),
            scale=self.scale * scale,
        )

    def with_cap(self, cap: Cap) -> "Objective":
        """Add a user's cap, as one on a single measure where that is the same."""
        weights = cap.formula.weights() or {}
        if len(weights) != 1:
            formula_caps = (*self.formula_caps, cap)
            return replace(self, formula_caps=formula_caps, stated_caps=(*self.stated_caps, cap))
        ((measure, weight),) = weights.items()
        highest = min(cap.highest / weight, self.cap(measure))
        if measure is OPERATIONS:  # The audit counts those without a power flow.
            return self.capped(measure, float(math.floor(highest)))
        return replace(self.capped(measure, highest), stated_caps=(*self.stated_caps, cap))

    def capped(self, measure: Measure, cap: float) -> "Objective":
        caps = {**self.caps, measure: cap}
        return replace(self, caps={own: most for own, most in caps.items() if most < math.inf})

    @cached_property
    def weighted(self) -> list[Measure]:
        return [measure for measure in MEASURES if self.weight(measure)]

    @property
    def measures(self) -> list[Measure]:
        """All that it needs to know."""
        used = [*self.weights, *self.caps, *self.first]
        used += [measure for own, _, _ in self._formulas for measure in own.measures]
        return [measure for measure in MEASURES if measure in used]

    @property
    def is_plain(self) -> bool:
        """Whether the sweep alone gives all that it needs."""
        return {*self.measures} <= PLAIN and not self._formulas and not self.function

    @property
    def follows_loss(self) -> bool:
        """Whether what lowers the loss is a fair guess at what lowers it."""
        return not (self.formula or self.function) and {*self.weighted} <= {*PLAIN, AMP_KM, KM}

    @property
    def has_maximum(self) -> bool:
        minimised = self.formula.measures if self.formula else self.weighted
        return any(measure.is_maximum for measure in minimised)

    @property
    def unbounded(self) -> str | None:
        """What the MILP cannot bound, if anything, even with one limit that moves."""
        if self.formula or self.function:
            return self.name
        moving = [measure for measure in self.weighted if measure in MOVING_LIMITS]
        others = [m for m in (*self.weighted, *self.caps) if m not in MOVING_LIMITS | PLAIN]
        names = [measure.name for measure in others if measure.in_milp is None]
        names += [f"a cap on {cap.formula.text}" for cap in self.formula_caps]
        return next(iter(names), "a sum of two maxima" if len(moving) > 1 else None)

    @cached_property
    def is_whole(self) -> bool:
        """Whether all its values are whole numbers."""
        terms = [m.is_whole and self.weight(m) % 1 == 0 for m in self.weighted]
        return bool(terms) and all(terms)

    def value(self, flow: Solved) -> float:
        """Work the objective out for a power flow, in the user's own unit."""
        if self.function:
            return self.function(flow)
        if self.formula:
            return self.scale * self.formula.value(flow)
        return self.scale * float(sum(self.weight(m) * m.value(flow) for m in self.weighted))

    def values(self, flow: Solved) -> tuple[float, ...]:
        """Of all the objectives of a front."""
        return self.value(flow), *(own.value(flow) for own in self.watched)

    def broken_caps(self, flow: Solved) -> list[tuple[Cap, float]]:
        """List the user's caps that a power flow breaks, each with the value that breaks it."""
        values = ((cap, cap.formula.value(flow)) for cap in self.stated_caps)
        return [(cap, value) for cap, value in values if not cap.is_kept_by(value)]

    @property
    def _formulas(self) -> list[tuple[Formula, int, float]]:
        """Each with the step that takes its result."""
        found = [(self.formula, steps.VALUE, 0.0)] if self.formula else []
        found += [(own, steps.WATCH, number) for number, own in enumerate(self.watched)]
        return found + [(cap.formula, steps.CAP, cap.highest) for cap in self.formula_caps]

    def program(self) -> Array:
        rows = (step for own, *last in self._formulas for step in (*own.steps, last))
        return np.array([(*step, 0.0) for step in rows], steps.STEP)


def as_front(objective: Objective, circuit: Circuit) -> Objective:
    """Unless others were asked for, a front's second objective is the energy not supplied."""
    if objective.watched:
        return objective
    require_data(ENS, circuit)
    return replace(objective, watched=(steps.alone(ENS),))
