"""From a user's text to a formula. Python's parser reads it, and nothing of it is ever run."""

import ast
import difflib
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, reduce

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.study import formula as steps
from hybrid_recon.engine.study.formula import NUMBER, Formula, Steps
from hybrid_recon.engine.study.measures import MEASURES, require_data
from hybrid_recon.errors import InputError

NAMES: tuple[str, ...] = (
    "loss",
    "cost",
    "operations",
    "max_deviation",
    "sum_deviation",
    "squared_deviation",
)
NAMES += ("voltage_index", "inverse_vsi", "max_loading", "load_balance")
NAMES += ("ens", "saifi", "saidi", "unbalance")
USUAL_PRICES = 1.0, 100.0  # of an ampere-kilometre and a kilometre

_MOST_CHARACTERS, _MOST_BRACKETS, _MOST_LEVELS = 1000, 20, 120
_OPERATORS: dict[type, int] = {ast.Add: steps.ADD, ast.Sub: steps.SUBTRACT, ast.Pow: steps.POWER}
_OPERATORS |= {ast.Mult: steps.MULTIPLY, ast.Div: steps.DIVIDE}
_FUNCTIONS = {"min": steps.LEAST, "max": steps.MOST}
_ALLOWED = "a formula has measures, numbers, + - * / **, brackets, min and max"


@cache
def named(name: str, prices: tuple[float, float] = USUAL_PRICES) -> Formula:
    """One of `NAMES`. Two are formulas of measures that users do not see."""
    own = {measure.name: steps.alone(measure).steps for measure in MEASURES}
    if name == "cost":
        parts = zip(("amp_km", "km"), prices, strict=True)
        terms = (_joined(steps.MULTIPLY, ((NUMBER, price),), own[part]) for part, price in parts)
        return Formula(name, _joined(steps.ADD, *terms))
    if name == "voltage_index":
        means = (
            _joined(steps.DIVIDE, own[f"{kind}_deviation"], own["voltages"])
            for kind in ("squared", "signed")
        )
        variance = _joined(
            steps.SUBTRACT, next(means), _joined(steps.POWER, next(means), ((NUMBER, 2.0),))
        )
        at_least_0 = _joined(steps.MOST, variance, ((NUMBER, 0.0),))
        return Formula(name, _joined(steps.POWER, at_least_0, ((NUMBER, 0.5),)))
    return Formula(name, own[name])


def measures_of(flow: Solved) -> dict[str, float]:
    """All that its network has the data for. The cost is at the usual prices."""
    found = {}
    for formula in map(named, NAMES):
        with suppress(InputError):
            for measure in formula.measures:
                require_data(measure, flow.circuit)
            found[formula.text] = formula.value(flow)
    return found


def _joined(action: int, one: Steps, other: Steps) -> Steps:
    """Two numbers are worked out at once."""
    if len(one) == len(other) == 1 and one[0][0] == other[0][0] == NUMBER:
        with np.errstate(all="ignore"):
            return ((NUMBER, float(steps.apply(action, np.float64(one[0][1]), other[0][1]))),)
    return (*one, *other, (action, 0.0))


@dataclass
class Parser:
    """For one circuit, whose present state gives `loss0` and the like."""

    circuit: Circuit
    present: Callable[[], Solved | None]
    prices: tuple[float, float] = USUAL_PRICES
    _option: str = field(default="", init=False)
    _text: str = field(default="", init=False)

    def parse(self, text: str, option: str) -> Formula:
        if not (formula := self._read(text, option)).measures:
            raise self._error(0, "it has no measure that switching changes")
        return formula

    def number(self, text: str, option: str) -> float:
        """It may be worked out from present values, as 0.9*ens0 is."""
        if (formula := self._read(text, option)).measures:
            raise self._error(0, "a number is needed here, or a present value such as ens0")
        return formula.steps[0][1]

    def _read(self, text: str, option: str) -> Formula:
        self._text, self._option = " ".join(text.split()), option
        if len(self._text) > _MOST_CHARACTERS:
            raise InputError(f"{option}: the formula is longer than {_MOST_CHARACTERS} characters")
        depths = np.cumsum([(sign == "(") - (sign == ")") for sign in self._text])
        if (too_deep := np.flatnonzero(depths > _MOST_BRACKETS)).size:
            raise self._error(too_deep[0], f"brackets may be {_MOST_BRACKETS} deep at most")
        if "#" in self._text:
            raise self._error(self._text.index("#"), _ALLOWED)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            place = (getattr(error, "offset", 0) or len(self._text) + 1) - 1
            raise self._error(place, f"this cannot be read; {_ALLOWED}") from None
        return Formula(self._text, self._steps(tree, 0))

    def _error(self, at: int | ast.expr, cause: str) -> InputError:
        if isinstance(at, ast.expr):
            at = len(self._text.encode()[: at.col_offset].decode())
        before, after = self._text[max(at - 30, 0) : at], self._text[at : at + 30]
        return InputError(f'{self._option}, at character {at + 1}, "{before}▶{after}": {cause}')

    def _steps(self, node: ast.expr, level: int) -> Steps:
        if level > _MOST_LEVELS:
            raise self._error(node, f"the formula is more than {_MOST_LEVELS} operations deep")
        found = self._unchecked_steps(node, level + 1)
        if len(found) == 1 and not math.isfinite(found[0][1]):
            raise self._error(node, "this is no finite number")
        return found

    def _unchecked_steps(self, node: ast.expr, level: int) -> Steps:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return ((NUMBER, float(number) if abs(number) < 1e300 else math.inf),)
            case ast.Name():
                return self._measure(node)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                sign = -1.0 if isinstance(node.op, ast.USub) else 1.0
                return _joined(steps.MULTIPLY, ((NUMBER, sign),), self._steps(node.operand, level))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return self._operation(node, level)
            case ast.Call(func=ast.Name(id=name), args=[_, _, *_], keywords=[]) if (
                name in _FUNCTIONS
            ):
                parts = (self._steps(part, level) for part in node.args)
                return reduce(lambda one, other: _joined(_FUNCTIONS[name], one, other), parts)
            case ast.BinOp(op=ast.BitXor()):
                raise self._error(node, "write a power with **")
        raise self._error(node, _ALLOWED)

    def _operation(self, node: ast.BinOp, level: int) -> Steps:
        one, other = self._steps(node.left, level), self._steps(node.right, level)
        if isinstance(node.op, ast.Div) and other == ((NUMBER, 0.0),):
            divisor = ast.unparse(node.right)
            raise self._error(node.right, f"it divides by {divisor}, which is 0; use a number")
        return _joined(_OPERATORS[type(node.op)], one, other)

    def _measure(self, node: ast.Name) -> Steps:
        if (name := node.id.removesuffix("0")) not in NAMES:
            nearest = difflib.get_close_matches(name.lower(), NAMES, 1, cutoff=0)[0]
            advice = f"did you mean {nearest}{node.id[len(name) :]}? There are {', '.join(NAMES)}"
            raise self._error(node, f"there is no measure {node.id}; {advice}")
        formula = named(name, self.prices)
        try:
            for measure in formula.measures:
                require_data(measure, self.circuit)
        except InputError as error:
            if self._text == name:
                raise
            raise self._error(node, str(error)) from None
        if name == node.id:
            return formula.steps
        if (present := self.present()) is None:
            raise self._error(node, "the power flow of the present state diverges")
        return ((NUMBER, formula.value(present)),)
