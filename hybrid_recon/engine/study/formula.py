"""A formula of measures, as steps of a stack machine that Python and compiled code both run."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.study.measures import SLOT, Measure

NUMBER, MEASURE, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LEAST, MOST = range(9)
# These take the result off the stack: as the value, a watched objective, or what a cap holds.
VALUE, WATCH, CAP = range(9, 12)
STEP = record(action="i8", number="f8", stacked="f8")  # The stack is never longer than the steps.
StepTable = Annotated[Array, Holds(STEP)]

_OF_SLOT = {slot: measure for measure, slot in SLOT.items()}
_UNDEFINED = 1e6  # as a violation: a state for which a formula has no value is no candidate
_LARGEST_VALUE = 1e25  # of an objective, whose scores must stay below those of infeasible states

Steps = tuple[tuple[int, float], ...]
Weights = dict[Measure | None, float]  # None has the constant


def apply(action: int, one: float, other: float) -> float:
    if action == ADD:
        return one + other
    if action == SUBTRACT:
        return one - other
    if action == MULTIPLY:
        return one * other
    if action == DIVIDE:
        return one / other
    if action == POWER:
        return one**other
    return np.minimum(one, other) if action == LEAST else np.maximum(one, other)


_apply = inner(apply)


@dataclass(frozen=True)
class Formula:
    text: str
    steps: Steps

    @property
    def measures(self) -> list[Measure]:
        return [_OF_SLOT[int(number)] for action, number in self.steps if action == MEASURE]

    def value(self, flow: Solved) -> float:
        """Work the formula out for a power flow. It is NaN where it has no finite value."""
        return self._value_with({measure: measure.value(flow) for measure in self.measures})

    def sensitivity(self, flow: Solved, share: float) -> float:
        """Estimate how far the value can move, if each measure is out by this share."""
        values = {measure: measure.value(flow) for measure in self.measures}
        usual = self._value_with(values)
        moved = (values | {measure: value * (1 + share)} for measure, value in values.items())
        return sum(abs(self._value_with(changed) - usual) for changed in moved)

    def _value_with(self, values: dict[Measure, float]) -> float:
        with np.errstate(all="ignore"):
            value = self._run(np.float64, lambda measure: np.float64(values[measure]), apply)
        return float(value) if math.isfinite(value) else math.nan

    def divided_by(self, number: float) -> "Formula":
        return Formula(self.text, (*self.steps, (NUMBER, number), (DIVIDE, 0.0)))

    def weights(self) -> dict[Measure, float] | None:
        """If it is a sum of measures with weights of 0 or more."""
        found = self._run(lambda number: {None: number}, lambda own: {own: 1.0}, _combined)
        if found is None or found.pop(None, 0) or not all(w >= 0 for w in found.values()):
            return None
        return {measure: weight for measure, weight in found.items() if weight} or None

    def _run(self, of_number: Any, of_measure: Any, of_two: Callable[[int, Any, Any], Any]) -> Any:
        stack: list[Any] = []
        for action, number in self.steps:
            if action == NUMBER:
                stack.append(of_number(number))
            elif action == MEASURE:
                stack.append(of_measure(_OF_SLOT[int(number)]))
            else:
                stack[-2:] = [of_two(action, *stack[-2:])]
        return stack[0]


def alone(measure: Measure) -> Formula:
    return Formula(measure.name, ((MEASURE, SLOT[measure]),))


def _combined(action: int, one: Weights | None, other: Weights | None) -> Weights | None:
    """Of two linear formulas, if the result is linear too."""
    if one is None or other is None:
        return None
    if action in (ADD, SUBTRACT):
        return {key: apply(action, one.get(key, 0), other.get(key, 0)) for key in one | other}
    if action == MULTIPLY and one.keys() == {None}:
        one, other = other, one
    if action in (MULTIPLY, DIVIDE) and other.keys() == {None}:
        return {key: apply(action, weight, other[None]) for key, weight in one.items()}
    return None


@inner
def run_steps(program: Array, totals: Array, outcome: Any) -> None:
    """Work the program's formulas out from the measures' totals, into the outcome."""
    size = 0
    for step in program:
        if step.action <= MEASURE:
            is_number = step.action == NUMBER
            program[size].stacked = step.number if is_number else totals[int(step.number)]
            size += 1
            continue
        size -= 1
        last = program[size].stacked
        if step.action < VALUE:
            program[size - 1].stacked = _apply(step.action, program[size - 1].stacked, last)
        elif not abs(last) < (_LARGEST_VALUE if step.action == VALUE else np.inf):
            outcome.violation += _UNDEFINED
        elif step.action == VALUE:
            outcome.value = last
        elif step.action == WATCH:
            outcome.watched[int(step.number)] = last
        else:
            outcome.violation += min(max(last - step.number, 0.0), _UNDEFINED)
