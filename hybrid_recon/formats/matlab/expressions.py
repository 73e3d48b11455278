"""The little of MATLAB's arithmetic that data files use, worked out without executing anything."""

import ast
import operator
import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.matlab.statements import ANY_STRING
from hybrid_recon.network.checks import check_size

_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "abs": np.abs}
_FUNCTIONS |= {"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LONGEST_EXPRESSION = 1000
_MOST_ELEMENTS = 12_000_000


class NotUnderstood(Exception):
    """The code is outside what this reader knows."""


class Calculator:
    """Evaluates expressions on named values. A struct's field has a name like "mpc.bus"."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = values

    def value(self, source: str, name: str) -> Any:
        """Work out what assigning `source` to `name` stores. As in MATLAB, that is a copy."""
        if source == ANY_STRING or re.fullmatch(r"\{[^}]*\}'?", source):
            return None  # Labels and the version play no part in a power flow.
        if literal := re.fullmatch(r"\[([^\]]*)\]('?)", source):
            matrix = self._matrix(literal[1], name)
            is_transposed = bool(literal[2])
            return matrix.conj().T if is_transposed else matrix
        has_dotted_operator = bool(re.search(r"\.[*/^]", source))
        result = self._evaluate(_parse(source), elementwise=has_dotted_operator)
        return np.array(result) if np.ndim(result) else result

    def selection(self, source: str) -> tuple[Any, Any]:
        """Give the matrix and the NumPy index that `name(rows, columns)` means."""
        return self._selection(_parse(source))

    def _matrix(self, body: str, name: str) -> Any:
        """Read what stands between the brackets of a literal matrix."""
        # Inside a matrix, "1 - 2" is one element and "1 -2" is two.
        body = re.sub(r"[ \t]*([*/^])[ \t]*|[ \t]+([+-])[ \t]+", r"\1\2", body)
        rows = [row for text in re.split(r"[;\n]", body) if (row := text.replace(",", " ").split())]
        check_size(name, 0, len(rows))
        for number, row in enumerate(rows, start=1):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"row {number} of {name} has {len(row)} columns, not {len(rows[0])}"
                )
        return np.array([[self._element(text, name) for text in row] for row in rows])

    def _element(self, text: str, name: str) -> float | complex:
        try:
            return float(text)
        except ValueError:
            try:
                value = complex(self._evaluate(_parse(text)))
                return value if value.imag else value.real
            except (NotUnderstood, SyntaxError, LookupError):
                raise InputError(f"{text!r} in {name} is not a number") from None

    def _evaluate(self, node: ast.expr, elementwise: bool = False) -> Any:
        """Work out a parsed expression. Matrices multiply and divide only `elementwise`."""
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Constant(value=complex() as number):
                return np.complex128(number)
            case ast.Name() | ast.Attribute():
                return self._values[ast.unparse(node)]
            case ast.List(elts=items):
                values = [self._evaluate(item) for item in items]
                _check_size(sum(map(np.size, values)))
                return np.hstack(values)
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._evaluate(operand, elementwise))
            case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
                raise NotUnderstood  # MATLAB groups a^b^c the other way.
            case ast.BinOp(left=left, op=op, right=right):
                one = self._evaluate(left, elementwise)
                other = self._evaluate(right, elementwise)
                if not elementwise and _is_matrix_algebra(op, one, other):
                    raise NotUnderstood
                _check_size(np.broadcast(one, other).size)
                return _OPERATORS[type(op)](one, other)
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name not in self._values:
                return _FUNCTIONS[name](self._evaluate(argument, elementwise))
        matrix, index = self._selection(node)
        return matrix[index].item() if matrix[index].size == 1 else matrix[index]

    def _selection(self, node: ast.expr) -> tuple[Any, Any]:
        match node:
            case ast.Call(func=name, args=[_, _] as axes):
                matrix = self._evaluate(name)
                picked = zip(axes, np.shape(matrix), strict=True)
                positions = [self._positions(axis, size) for axis, size in picked]
                _check_size(len(positions[0]) * len(positions[1]))
                return matrix, np.ix_(*positions)
        raise NotUnderstood

    def _positions(self, axis: ast.expr, size: int) -> Any:
        """Turn one index, such as 3, [1 2], 2:end or a colon, into positions counted from 0."""
        with_end = Calculator(ChainMap({"end": size}, self._values))  # type: ignore[arg-type]
        match axis:
            case ast.Name(id="__all__"):
                return np.arange(size)
            case ast.List(elts=items):
                return np.hstack([self._positions(item, size) for item in items])
            case ast.Call(func=ast.Name(id="__range__"), args=[first, last]):
                (low,) = self._positions(first, size)
                (high,) = self._positions(last, size)
                return np.arange(low, high + 1)
        numbers = np.ravel(with_end.value(ast.unparse(axis), "an index"))
        if not ((numbers >= 1) & (numbers <= size) & (numbers % 1 == 0)).all():
            raise NotUnderstood
        return numbers.astype(int) - 1


def _check_size(elements: int) -> None:
    if elements > _MOST_ELEMENTS:
        raise InputError(f"the result is too large: the limit is {_MOST_ELEMENTS:,} elements")


def _is_matrix_algebra(op: ast.operator, one: Any, other: Any) -> bool:
    """Tell whether MATLAB would multiply, raise or divide these as matrices, not by element."""
    if isinstance(op, ast.Mult):
        return np.ndim(one) > 0 and np.ndim(other) > 0
    if isinstance(op, ast.Pow):
        return np.ndim(one) > 0 or np.ndim(other) > 0
    return isinstance(op, ast.Div) and np.ndim(other) > 0


def _parse(source: str) -> ast.expr:
    """Respell the expression so that Python's parser reads it as MATLAB would."""
    if len(source) > _LONGEST_EXPRESSION:
        raise NotUnderstood
    source = re.sub(r"(?<![\w.])([\d.]+(?:[eE][+-]?\d+)?)i\b", r"\1j", source)  # 2i is 2j.
    source = re.sub(r"\s*:\s*", ":", source)
    source = re.sub(r"\[([\w\s,:]*)\]", _with_commas, source)
    source = re.sub(r"(\w+):(\w+)", r"__range__(\1,\2)", source)
    source = source.replace(":", "__all__")
    source = re.sub(r"\.([*/^])", r"\1", source)
    source = source.replace("^", "**")
    return ast.parse(source, mode="eval").body


def _with_commas(bracketed: re.Match[str]) -> str:
    """Respell a list like [1 2 3] as [1,2,3]."""
    items = bracketed[1].replace(",", " ").split()
    return f"[{','.join(items)}]"
