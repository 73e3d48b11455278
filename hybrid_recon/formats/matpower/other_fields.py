"""The parts of a case that no power flow needs, such as names and costs, for a writer to keep."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_recon.formats.matlab.script import MatlabScript

# The writer states the version itself. The others are results of a former power flow.
_NOT_PASSED_ON = ("version", "internal", "order", "success", "et", "iterations", "f")
_QUOTED = r"""'(?:[^'\n]|'')*+'|"[^"\n]*+\""""
_CELL_TOKEN = re.compile(rf"{_QUOTED}|%[^\n]*|[;\n}}]|[^\s,;}}%]+")
_FIRST_COMMENT = re.compile(r"\s*(?:function[^\n]*\n)?\s*((?:[ \t]*%(?![{}]|column_names).*\n)*)")
_FIELD_NAME = re.compile(r"[A-Za-z]\w*(\.[A-Za-z]\w*)*", re.ASCII)


@dataclass(frozen=True, eq=False)
class OtherFields:
    # By name, such as "reserves.req": a text, an array of numbers, or a cell array of either.
    values: dict[str, Any] = field(default_factory=dict)
    column_names: dict[str, list[str]] = field(default_factory=dict)  # as PowerModels gives them
    lost: tuple[str, ...] = ()  # the fields that were not understood
    comment: str = ""  # at the top of the file, which often holds its licence


def other_fields(
    script: MatlabScript, text: str, prefix: str, read: Collection[str]
) -> OtherFields:
    """Collect a case's fields beyond those that were `read`. `text` is that of a .m file."""
    text = "\n".join(text.splitlines()) + "\n"
    values = {}
    lost = []
    for name, value in _fields(script, text, prefix):
        if name in read or name.split(".")[0] in _NOT_PASSED_ON:
            continue
        if _FIELD_NAME.fullmatch(name) and _is_plain(value):
            values[name] = value
        else:
            lost.append(name)
    column_names = {
        name.removeprefix(prefix): columns for name, columns in script.column_names.items()
    }
    comment = _FIRST_COMMENT.match(text)
    return OtherFields(values, column_names, tuple(lost), comment[1].rstrip() if comment else "")


def _fields(script: MatlabScript, text: str, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield each field of the case with its value, which is None if it was not understood."""
    for variable in {**script.values, **script.doubts}:
        name = variable.removeprefix(prefix)
        is_field = variable.startswith(prefix) if prefix else name in ("gencost", "areas")
        if not is_field:
            continue
        if variable in script.doubts:
            yield name, None
        elif script.values[variable] is None:  # The script's reader passes over texts.
            yield name, _literal(text, variable)
        else:
            yield from _flattened(name, script.values[variable])


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield a value, or each member of a struct under a name with dots."""
    if not isinstance(value, dict):
        yield name, value
        return
    for key, member in value.items():
        yield from _flattened(f"{name}.{key}", member)


def _is_plain(value: Any) -> bool:
    """Say whether a value is one line of text, a real matrix, or a cell array of single values."""
    if isinstance(value, str):
        return value.isprintable()
    if not isinstance(value, np.ndarray | np.number | int | float) or np.ndim(value) > 2:
        return False
    array = np.asarray(value)
    if array.dtype.kind in "OU":
        return all(np.ndim(cell) == 0 and _is_plain(cell) for cell in array.flat)
    return array.dtype.kind in "fiub"


def _literal(text: str, variable: str) -> Any:
    """Read the text or the cell array that a script last assigns to a variable."""
    assignment = rf"^[^%\n]*?\b{re.escape(variable)}[ \t]*=[ \t]*({_QUOTED}|\{{)"
    matches = list(re.finditer(assignment, text, re.MULTILINE))
    if not matches:
        return None
    if matches[-1][1] != "{":
        return _cell(matches[-1][1])
    try:
        return _cell_array(text, matches[-1].end())
    except ValueError:  # A cell holds an expression.
        return None


def _cell_array(text: str, start: int) -> Any:
    """Read the cell array whose opening brace ends at `start`."""
    rows: list[list[str | float]] = [[]]
    for match in _CELL_TOKEN.finditer(text, start):
        token = match[0]
        if token == "}":
            break
        if token in (";", "\n"):
            rows.append([])
        elif not token.startswith(("%", "...")):
            rows[-1].append(_cell(token))
    return np.array([row for row in rows if row], dtype=object)


def _cell(token: str) -> str | float:
    if token.startswith("'"):
        return token[1:-1].replace("''", "'")
    if token.startswith('"'):
        return token[1:-1]
    return float(token)
