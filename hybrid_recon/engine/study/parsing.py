"""From a user's text to a formula. Python's parser reads it, and nothing of it is ever run.

A formula's `Steps` are those of a stack machine: the operands first, and then their operator.
"""

import ast
import difflib
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.study.formula import (
    ADD,
    DIVIDE,
    LEAST,
    MOST,
    MULTIPLY,
    NUMBER,
    POWER,
    SUBTRACT,
    Formula,
    Steps,
    alone,
    apply,
)
from hybrid_recon.engine.study.measures import (
    AMP_KM,
    KM,
    MEASURES,
    N1_UNSERVED,
    SIGNED_DEVIATION,
    SQUARED_DEVIATION,
    VOLTAGE_COUNT,
    measure_named,
    require_data,
)
from hybrid_recon.errors import InputError
from hybrid_recon.request import DEFAULTS

# What each name in a user's formula means. The last two are formulas of measures themselves.
HELP = {measure.name: measure.help for measure in MEASURES if measure.help} | {
    "voltage_index": "the standard deviation of the voltages",
    "cost": "the price of the closed lines' length, and of their current times their length",
}
NAMES = tuple(HELP)
USUAL_PRICES = (DEFAULTS.price_per_amp_km, DEFAULTS.price_per_km)

_MOST_CHARACTERS = 1000
_MOST_BRACKETS = 20  # inside each other
_MOST_LEVELS = 120  # of operations inside each other
_LARGEST_NUMBER = 1e300
_QUOTED_CHARACTERS = 30  # on each side of a fault
_OPERATORS: dict[type, int] = {
    ast.Add: ADD,
    ast.Sub: SUBTRACT,
    ast.Mult: MULTIPLY,
    ast.Div: DIVIDE,
    ast.Pow: POWER,
}
_FUNCTIONS = {"min": LEAST, "max": MOST}
_ALLOWED = "a formula has measures, numbers, + - * / **, brackets, min and max"


@cache
def named(name: str, prices: tuple[float, float] = USUAL_PRICES) -> Formula:
    """Give the formula that one of `NAMES` stands for. Only `cost` uses the prices."""
    if name == "cost":
        return Formula(name, _cost(*prices))
    if name == "voltage_index":
        return Formula(name, _standard_deviation_of_voltages())
    return alone(measure_named(name))


def _cost(price_per_amp_km: float, price_per_km: float) -> Steps:
    """Give the steps of the lines' cost at these prices."""
    for_current = _applied(MULTIPLY, _constant(price_per_amp_km), alone(AMP_KM).steps)
    for_length = _applied(MULTIPLY, _constant(price_per_km), alone(KM).steps)
    return _applied(ADD, for_current, for_length)


def _standard_deviation_of_voltages() -> Steps:
    """Give the steps of √(mean(d²) - mean(d)²), where d is a voltage's deviation from 1 pu."""
    count = alone(VOLTAGE_COUNT).steps
    mean_square = _applied(DIVIDE, alone(SQUARED_DEVIATION).steps, count)
    mean = _applied(DIVIDE, alone(SIGNED_DEVIATION).steps, count)
    variance = _applied(SUBTRACT, mean_square, _applied(POWER, mean, _constant(2.0)))
    variance = _applied(MOST, variance, _constant(0.0))  # Rounding can take it below 0.
    return _applied(POWER, variance, _constant(0.5))


def measures_of(flow: Solved, *, with_n1: bool = False) -> dict[str, float]:
    """Give the value of each of `NAMES` that a flow has one of, at the usual prices.

    N-1 takes a power flow or more for each line, so it is given only on request.
    """
    values = {}
    for name in NAMES:
        formula = named(name)
        if name == N1_UNSERVED.name and not with_n1:
            continue
        with suppress(InputError):
            _require_data_for(formula, flow.circuit)
            values[name] = formula.value(flow)
    return {name: value for name, value in values.items() if not math.isnan(value)}


def _require_data_for(formula: Formula, circuit: Circuit) -> None:
    """Refuse a network that lacks the data for any measure of a formula."""
    for measure in formula.measures:
        require_data(measure, circuit)


def _constant(number: float) -> Steps:
    """Give the steps of a formula that is just a number."""
    return ((NUMBER, number),)


def _number_in(steps: Steps) -> float | None:
    """Return the number if the steps are just one, and None otherwise."""
    action, number = steps[0]
    return number if len(steps) == 1 and action == NUMBER else None


def _applied(operator: int, left: Steps, right: Steps) -> Steps:
    """Give the steps of an operator applied to two formulas. Two numbers are worked out at once."""
    left_number = _number_in(left)
    right_number = _number_in(right)
    if left_number is None or right_number is None:
        return (*left, *right, (operator, 0.0))
    with np.errstate(all="ignore"):  # numpy's numbers give NaN where Python's would raise.
        return _constant(float(apply(operator, np.float64(left_number), right_number)))


@dataclass
class Parser:
    """A reader of formulas about one circuit.

    `present` solves the circuit's present state, which gives `loss0` and the like. Each text comes
    with the name of its `option`, for the messages.
    """

    circuit: Circuit
    present: Callable[[], Solved | None]
    prices: tuple[float, float] = USUAL_PRICES
    _option: str = field(default="", init=False)
    _text: str = field(default="", init=False)

    def parse(self, text: str, option: str) -> Formula:
        """Read a formula that has at least one measure."""
        formula = self._read(text, option)
        if not formula.measures:
            raise self._error(0, "it has no measure that switching changes")
        return formula

    def number(self, text: str, option: str) -> float:
        """Read a number. It may be worked out from present values, as 0.9*ens0 is."""
        number = _number_in(self._read(text, option).steps)
        if number is None:
            raise self._error(0, "a number is needed here, or a present value such as ens0")
        return number

    def _read(self, text: str, option: str) -> Formula:
        """Read any formula, and keep its text and its option for the messages."""
        self._text = " ".join(text.split())
        self._option = option
        self._check_text()
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            column = getattr(error, "offset", None)  # It counts from 1.
            position = column - 1 if column else len(self._text)
            raise self._error(position, f"this cannot be read; {_ALLOWED}") from None
        return Formula(self._text, self._steps(tree, 0))

    def _check_text(self) -> None:
        """Refuse what Python's parser must not get: too much, or a comment that it would drop."""
        if len(self._text) > _MOST_CHARACTERS:
            raise InputError(
                f"{self._option}: the formula is longer than {_MOST_CHARACTERS} characters"
            )
        depth = 0
        for position, character in enumerate(self._text):
            if character == "(":
                depth += 1
            elif character == ")":
                depth -= 1
            if depth > _MOST_BRACKETS:
                raise self._error(position, f"brackets may be {_MOST_BRACKETS} deep at most")
        if "#" in self._text:
            raise self._error(self._text.index("#"), _ALLOWED)

    def _error(self, at: int | ast.expr, cause: str) -> InputError:
        """Make an error that points into the text, at a character or at a node of its tree."""
        if isinstance(at, ast.expr):  # A node's offset counts bytes.
            at = len(self._text.encode()[: at.col_offset].decode())
        before = self._text[max(at - _QUOTED_CHARACTERS, 0) : at]
        after = self._text[at : at + _QUOTED_CHARACTERS]
        return InputError(f'{self._option}, at character {at + 1}, "{before}▶{after}": {cause}')

    def _steps(self, node: ast.expr, level: int) -> Steps:
        """Translate a node of the syntax tree, which lies `level` operations deep."""
        if level > _MOST_LEVELS:
            raise self._error(node, f"the formula is more than {_MOST_LEVELS} operations deep")
        steps = self._unchecked_steps(node, level + 1)
        number = _number_in(steps)
        if number is not None and not math.isfinite(number):
            raise self._error(node, "this is no finite number")
        return steps

    def _unchecked_steps(self, node: ast.expr, level: int) -> Steps:
        """Translate a node by its kind, and refuse any kind that a formula may not have."""
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return _constant(float(number) if abs(number) < _LARGEST_NUMBER else math.inf)
            case ast.Name():
                return self._measure(node)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                sign = -1.0 if isinstance(node.op, ast.USub) else 1.0
                return _applied(MULTIPLY, _constant(sign), self._steps(node.operand, level))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._operation(node, level)
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _FUNCTIONS:
                return self._extreme(_FUNCTIONS[name], node, level)
            case ast.BinOp(op=ast.BitXor()):
                raise self._error(node, "write a power with **")
        raise self._error(node, _ALLOWED)

    def _operation(self, node: ast.BinOp, level: int) -> Steps:
        """Translate one of + - * / and **."""
        left = self._steps(node.left, level)
        right = self._steps(node.right, level)
        if isinstance(node.op, ast.Div) and _number_in(right) == 0:
            divisor = ast.unparse(node.right)
            raise self._error(node.right, f"it divides by {divisor}, which is 0; use a number")
        return _applied(_OPERATORS[type(node.op)], left, right)

    def _extreme(self, operator: int, call: ast.Call, level: int) -> Steps:
        """Translate min or max of two or more formulas."""
        if len(call.args) < 2:
            raise self._error(call, _ALLOWED)
        steps = self._steps(call.args[0], level)
        for argument in call.args[1:]:
            steps = _applied(operator, steps, self._steps(argument, level))
        return steps

    def _measure(self, node: ast.Name) -> Steps:
        """Translate a measure's name. With a 0 after it, it is the measure's present value."""
        name = node.id.removesuffix("0")
        suffix = node.id.removeprefix(name)
        if name not in NAMES:
            nearest = difflib.get_close_matches(name.lower(), NAMES, 1, cutoff=0)[0]
            advice = f"did you mean {nearest}{suffix}? There are {', '.join(NAMES)}"
            raise self._error(node, f"there is no measure {node.id}; {advice}")
        formula = named(name, self.prices)
        try:
            _require_data_for(formula, self.circuit)
        except InputError as error:
            if self._text == name:  # There is nothing to point at.
                raise
            raise self._error(node, str(error)) from None
        if not suffix:
            return formula.steps
        present = self.present()
        if present is None:
            raise self._error(node, "the power flow of the present state diverges")
        if math.isnan(formula.value(present)):
            raise self._error(node, f"the present state has no {formula.text}, as it is not radial")
        return _constant(formula.value(present))
