"""A formula of measures, as steps of a stack machine that Python and compiled code both run.

A *step* is an action and a number. `NUMBER` pushes that number, and `MEASURE` pushes the value of
the measure in that slot. An operator replaces the two values on top by its result. So
2 * loss is (NUMBER, 2), (MEASURE, 0), (MULTIPLY, 0).

A *program* holds the steps of all of a study's formulas. Each is followed by a step that takes its
result off the stack: as the objective's `VALUE`, as the further objective of a front with the
step's number (`WATCH`), or as what must not exceed the step's number (`CAP`).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import Array, Floats, Holds
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import OutcomeRecord, record
from hybrid_recon.engine.study.measures import MEASURES, SLOT
from hybrid_recon.engine.study.measures.measure import Measure

NUMBER, MEASURE = range(2)
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, LEAST, MOST = range(2, 9)
VALUE, WATCH, CAP = range(9, 12)

# Compiled code allocates nothing, so the column `stacked` is the stack. It never needs more rows.
STEP = record(action="i8", number="f8", stacked="f8")
StepTable = Annotated[Array, Holds(STEP)]

_UNDEFINED = 1e6  # as a violation: a state for which a formula has no value is no candidate
_LARGEST_VALUE = 1e25  # of an objective, whose scores must stay below those of infeasible states

Steps = tuple[tuple[int, float], ...]
_LinearTerms = dict[Measure | None, float]  # each measure's weight, and under None the constant


def apply(operator: int, left: float, right: float) -> float:
    """Apply one of the operators from `ADD` to `MOST` to two numbers."""
    if operator == ADD:
        return left + right
    if operator == SUBTRACT:
        return left - right
    if operator == MULTIPLY:
        return left * right
    if operator == DIVIDE:
        return left / right
    if operator == POWER:
        return left**right
    if operator == LEAST:
        return np.minimum(left, right)
    return np.maximum(left, right)


_compiled_apply = inner(apply)


@dataclass(frozen=True)
class Formula:
    """A formula as the user wrote it, and the steps that work it out."""

    text: str
    steps: Steps

    @property
    def measures(self) -> list[Measure]:
        """The measures that it names, each as often as it does."""
        return [MEASURES[int(number)] for action, number in self.steps if action == MEASURE]

    def value(self, flow: Solved) -> float:
        """Work the formula out for a power flow. It is NaN where it has no finite value."""
        return self._value_with({measure: measure.value(flow) for measure in self.measures})

    def sensitivity(self, flow: Solved, share: float) -> float:
        """Estimate how far the value can move, if each measure is out by this share."""
        values = {measure: measure.value(flow) for measure in self.measures}
        usual = self._value_with(values)
        moves = []
        for measure, value in values.items():
            changed = values | {measure: value * (1 + share)}
            moves.append(abs(self._value_with(changed) - usual))
        return sum(moves)

    def _value_with(self, values: dict[Measure, float]) -> float:
        """Work the formula out from its measures' values, or return NaN if that is not finite."""
        with np.errstate(all="ignore"):  # numpy's numbers give NaN where Python's would raise.
            value = self._run(np.float64, lambda measure: np.float64(values[measure]), apply)
        return float(value) if math.isfinite(value) else math.nan

    def divided_by(self, number: float) -> "Formula":
        """Return the formula divided by a number, under the same text."""
        return Formula(self.text, (*self.steps, (NUMBER, number), (DIVIDE, 0.0)))

    def weights(self) -> dict[Measure, float] | None:
        """Give each measure's weight if the formula is a sum with no negative weight, or None."""
        terms = self._run(
            of_number=lambda number: {None: number},
            of_measure=lambda measure: {measure: 1.0},
            of_operator=_apply_to_linear,
        )
        if terms is None:
            return None
        constant = terms.pop(None, 0)
        if constant or not all(weight >= 0 for weight in terms.values()):
            return None
        weights = {measure: weight for measure, weight in terms.items() if weight}
        return weights or None

    def _run(
        self,
        of_number: Callable[[float], Any],
        of_measure: Callable[[Measure], Any],
        of_operator: Callable[[int, Any, Any], Any],
    ) -> Any:
        """Run the steps on any kind of operand. The three functions say what each step pushes."""
        stack = []
        for action, number in self.steps:
            if action == NUMBER:
                stack.append(of_number(number))
            elif action == MEASURE:
                stack.append(of_measure(MEASURES[int(number)]))
            else:
                right = stack.pop()
                left = stack.pop()
                stack.append(of_operator(action, left, right))
        return stack[0]


def alone(measure: Measure) -> Formula:
    """Make the formula that is just one measure."""
    return Formula(measure.name, ((MEASURE, SLOT[measure]),))


def _apply_to_linear(
    operator: int, left: _LinearTerms | None, right: _LinearTerms | None
) -> _LinearTerms | None:
    """Apply an operator to two linear formulas. None stands for a formula that is not linear."""
    if left is None or right is None:
        return None
    if operator in (ADD, SUBTRACT):
        return {key: apply(operator, left.get(key, 0), right.get(key, 0)) for key in left | right}
    if operator == MULTIPLY and _is_constant(left):
        left, right = right, left
    if operator in (MULTIPLY, DIVIDE) and _is_constant(right):
        return {key: apply(operator, weight, right[None]) for key, weight in left.items()}
    return None


def _is_constant(terms: _LinearTerms) -> bool:
    """Tell whether a linear formula has no measure in it."""
    return terms.keys() == {None}


@inner
def run_program(program: StepTable, measure_values: Floats, outcome: OutcomeRecord) -> None:
    """Work a program out from the measures' values, by slot, and put its results in the outcome."""
    height = 0  # of the stack
    for step in program:
        if step.action == NUMBER:
            program[height].stacked = step.number
            height += 1
            continue
        if step.action == MEASURE:
            program[height].stacked = measure_values[int(step.number)]
            height += 1
            continue

        height -= 1
        top = program[height].stacked
        largest = _LARGEST_VALUE if step.action == VALUE else np.inf
        if step.action <= MOST:
            below = program[height - 1]
            below.stacked = _compiled_apply(step.action, below.stacked, top)
        elif not abs(top) < largest:  # It is too large, or NaN.
            outcome.violation += _UNDEFINED
        elif step.action == VALUE:
            outcome.value = top
        elif step.action == WATCH:
            outcome.watched[int(step.number)] = top
        else:
            excess_over_cap = max(top - step.number, 0.0)
            outcome.violation += min(excess_over_cap, _UNDEFINED)
