"""The little of MATLAB that case files use, read without executing anything.

Understood: assignments of numbers, text and matrices; arithmetic with a few functions;
the `idx_…` column names; and assignments to whole columns. Everything else is refused.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.network.checks import MOST_BRANCHES, check_size

# What each of MATPOWER's index functions returns, in order.
_INDICES = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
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
_NOISE = re.compile(
    r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}|'[^'\n]*'|\.\.\.[^\n]*\n|[%#][^\n]*", re.M | re.S
)
_STATEMENT = re.compile(r"(?:\[[^\]]*\]|\{[^}]*\}|\([^()\n]*\)|[^;\n])+")
_CONTINUED = "\v"  # stands for a continued line, so that line numbers stay right


class _NotUnderstood(Exception):
    pass


def read_case(text: str, file: str) -> dict[str, Any]:
    """The fields of the struct that the file defines."""
    program = _Program()
    for line, statement in _statements(text):
        try:
            with np.errstate(all="ignore"):
                program.run(statement)
        except InputError as error:
            raise InputError(f"{file}, line {line}: {error}") from None
        except (_NotUnderstood, SyntaxError, LookupError, ValueError, TypeError, RecursionError):
            shown = " ".join(statement.split())[:70]
            raise InputError(
                f"{file}, line {line}: cannot understand `{shown}`. The file is never executed: "
                "remove the line, or save the case from MATPOWER as a .mat file"
            ) from None
    return program.fields


def _statements(text: str) -> Iterator[tuple[int, str]]:
    def silenced(match: re.Match[str]) -> str:
        if match[0].startswith("'"):
            return "'text'"
        return _CONTINUED if match[0].startswith("...") else "\n" * match[0].count("\n")

    code = _NOISE.sub(silenced, text.replace("\r\n", "\n").replace("\r", "\n"))
    line, position = 1, 0
    for match in _STATEMENT.finditer(code):
        line += sum(code.count(mark, position, match.start()) for mark in ("\n", _CONTINUED))
        position = match.start()
        if statement := match[0].replace(_CONTINUED, " ").strip():
            yield line, statement


class _Program:
    def __init__(self) -> None:
        self.struct = "mpc"
        self.fields: dict[str, Any] = {}
        self.names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        self.ended = False

    def run(self, statement: str) -> None:
        target, _, source = (part.strip() for part in statement.partition("="))
        if self.ended:
            raise _NotUnderstood
        if statement in ("end", "endfunction", "return"):
            self.ended = True
        elif (head := re.fullmatch(r"function\s+(\w+)", target)) and not self.fields:
            self.struct = head[1]
        elif source in _INDICES and target.startswith("["):
            self.names.update(zip(re.findall(r"\w+", target), _INDICES[source], strict=False))
        elif named := re.fullmatch(rf"{self.struct}\.([\w.]+)", target):
            self.fields[named[1]] = self._value(source, named[1])
        elif re.fullmatch(r"\w+", target) and target != self.struct:
            self.names[target] = self._expression(source)
        else:
            matrix, index = self._selection(_parse(target))
            matrix[index] = self._expression(source)

    def _value(self, source: str, name: str) -> Any:
        if source == "'text'" or re.fullmatch(r"\{[^}]*\}", source):
            return None  # Labels and the version play no part in a power flow.
        if not re.fullmatch(r"\[[^\]]*\]", source):
            return self._expression(source)
        # Inside a matrix, "1 - 2" is one element and "1 -2" is two.
        body = re.sub(r"[ \t]*([*/^])[ \t]*|[ \t]+([+-])[ \t]+", r"\1\2", source[1:-1])
        rows = [row for text in re.split(r"[;\n]", body) if (row := text.replace(",", " ").split())]
        check_size(name, 0, min(len(rows), MOST_BRANCHES + 1))
        for number, row in enumerate(rows, start=1):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"row {number} of {name} has {len(row)} columns, not {len(rows[0])}"
                )
        return np.array([[self._element(text, name) for text in row] for row in rows], dtype=float)

    def _element(self, text: str, name: str) -> float:
        try:
            return float(text)
        except ValueError:
            try:
                return float(self._expression(text))
            except (_NotUnderstood, SyntaxError, LookupError):
                raise InputError(f"{text!r} in {name} is not a number") from None

    def _expression(self, source: str) -> Any:
        return self._evaluate(_parse(source), elementwise=bool(re.search(r"\.[*/^]", source)))

    def _evaluate(self, node: ast.expr, elementwise: bool = False) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return self.names[name]
            case ast.Attribute(value=ast.Name(id=self.struct), attr=name):
                return self.fields[name]
            case ast.List(elts=items):
                return np.array([self._evaluate(item) for item in items], dtype=float)
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._evaluate(operand, elementwise))
            case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
                raise _NotUnderstood  # MATLAB groups a^b^c the other way.
            case ast.BinOp(left=left, op=op, right=right):
                one, other = self._evaluate(left, elementwise), self._evaluate(right, elementwise)
                if not elementwise and _is_matrix_algebra(op, one, other):
                    raise _NotUnderstood
                return _OPERATORS[type(op)](one, other)
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _FUNCTIONS[name](self._evaluate(argument, elementwise))
        matrix, index = self._selection(node)
        return matrix[index].item() if matrix[index].size == 1 else matrix[index]

    def _selection(self, node: ast.expr) -> tuple[Any, Any]:
        """The matrix and the NumPy index that `mpc.name(rows, columns)` means."""
        match node:
            case ast.Call(func=ast.Attribute() as field, args=[_, _] as axes):
                matrix = self._evaluate(field)
                picked = zip(axes, np.shape(matrix), strict=True)
                return matrix, np.ix_(*(self._positions(axis, size) for axis, size in picked))
        raise _NotUnderstood

    def _positions(self, axis: ast.expr, size: int) -> Any:
        if isinstance(axis, ast.Name) and axis.id == "__all__":
            return np.arange(size)
        numbers = np.atleast_1d(self._evaluate(axis))
        if (numbers < 1).any() or (numbers % 1).any():
            raise _NotUnderstood
        return numbers.astype(int) - 1


def _is_matrix_algebra(op: ast.operator, one: Any, other: Any) -> bool:
    if isinstance(op, ast.Mult):
        return np.ndim(one) > 0 and np.ndim(other) > 0
    if isinstance(op, ast.Pow):
        return np.ndim(one) > 0 or np.ndim(other) > 0
    return isinstance(op, ast.Div) and np.ndim(other) > 0


def _parse(source: str) -> ast.expr:
    if len(source) > 1000:
        raise _NotUnderstood
    source = re.sub(r"\[([\w\s,]*)\]", lambda m: f"[{','.join(re.findall(_WORD, m[1]))}]", source)
    source = re.sub(r"\.([*/^])", r"\1", source).replace("^", "**").replace(":", "__all__")
    return ast.parse(source, mode="eval").body


_WORD = re.compile(r"\w+")
