"""The variables that a MATLAB script defines. The script is never executed.

Understood: assignments of numbers and matrices, arithmetic on them, and MATPOWER's column
names. Any other code puts what it may change in doubt, and a variable in doubt cannot be used.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.matlab.expressions import Calculator, NotUnderstood

# What each of MATPOWER's index functions returns, in order, and the names that it gives them.
_INDICES = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
_CONSTANTS = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
}
_NOISE = re.compile(
    r"""^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}|(?<![\w)\]}.'])'[^'\n]*'|"[^"\n]*"|"""
    r"\.\.\.[^\n]*\n|[%#][^\n]*",
    re.M | re.S,
)
_BRACKETED = r"\[[^\]]*+\]|\{[^}]*+\}|\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*+\))*+\))*+\)"
_STATEMENT = re.compile(rf"(?:{_BRACKETED}|[^;,\n])++")
_ASSIGNMENT = re.compile(rf"((?:{_BRACKETED}|[^=])++)=(?!=)(.*)", re.S)
_CONTINUED = "\v"  # stands for a continued line, so that line numbers stay right
_NAME = r"[A-Za-z][\w.]*"
_CAPTION = re.compile(rf"(?m)^[ \t]*({_NAME})[ \t]*=[ \t]*\[[ \t]*%+([^\n]*)")
_COLUMN_NAMES = re.compile(rf"%column_names%([^\n]*)\n\s*({_NAME})")
_OPENS_BLOCK = ("if", "for", "parfor", "while", "switch", "try")
_CLOSES_BLOCK = re.compile(r"end(if|for|while|switch|function|_try_catch)?")
_REACHES_VARIABLES = re.compile(r"\b_|\b(eval|evalc|assignin)\b|\+\+$|--$")
# Commands that change no variable that is defined before them and used after them.
_HARMLESS = re.compile(
    r"(clc|close|format|tic|toc|figure|hold|grid|warning|disp|display|fprintf|s?printf|plot|bar|stem"
    r"|subplot|[xy]label|[xy]lim|title|legend|axis|set|save|xlswrite|pause|global|error"
    r"|else|elseif|case|otherwise|catch|break|continue|box|drawnow|shg|colorbar|colormap|whos?)\b"
    # A script takes no arguments, and only these functions reach their caller's variables.
    r"|(?!(eval|evalc|evalin|feval|assignin|load|run|source|clear|clearvars|uiimport|system|dos|unix)\b)"
    r"[A-Za-z]\w*[ \t]*\(\s*[^\s)]"
)


@dataclass
class Script:
    file: str
    struct: str = "mpc"  # what its function returns
    values: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)  # by variable: what may have changed it
    # By matrix: the last line that changed whole columns of it.
    changes: dict[str, int] = field(default_factory=dict)
    captions: dict[str, str] = field(default_factory=dict)  # by matrix: the comment after its [
    column_names: dict[str, list[str]] = field(default_factory=dict)  # as PowerModels gives them

    def check(self, name: str) -> None:
        """Refuse a variable, or a struct, that code which is not understood may have changed."""
        for doubted, cause in self.doubts.items():
            if _overlap(doubted, name):
                raise InputError(f"{self.file}, {cause}")


def read_script(text: str, file: str) -> Script:
    text = re.sub(r"[ \t]{20,}", " ", text.replace("\r\n", "\n").replace("\r", "\n"))
    reader = _Reader(Script(file, captions=dict(_CAPTION.findall(text))))
    reader.script.column_names = {name: row.split() for row, name in _COLUMN_NAMES.findall(text)}
    for line, statement in _statements(text):
        if reader.is_over(statement):
            break
        with np.errstate(all="ignore"):
            reader.read(line, statement)
    return reader.script


def _overlap(one: str, other: str) -> bool:
    return f"{one}.".startswith(f"{other}.") or f"{other}.".startswith(f"{one}.")


def _statements(text: str) -> Iterator[tuple[int, str]]:
    def silenced(match: re.Match[str]) -> str:
        if match[0].startswith(("'", '"')):
            return "'text'"
        return _CONTINUED if match[0].startswith("...") else "\n" * match[0].count("\n")

    code = _NOISE.sub(silenced, text)
    line, position = 1, 0
    for match in _STATEMENT.finditer(code):
        line += sum(code.count(mark, position, match.start()) for mark in ("\n", _CONTINUED))
        position = match.start()
        if statement := match[0].replace(_CONTINUED, " ").strip():
            yield line, statement


class _Reader:
    def __init__(self, script: Script) -> None:
        self.script, self.depth, self.may_have_returned = script, 0, False
        self.trusted: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        self.trusted |= {"i": 1j, "j": 1j}
        self.calculator = Calculator(self.trusted)

    def is_over(self, statement: str) -> bool:
        """Whether the first function ends here. Others run only if it calls them."""
        if re.match(r"function\b", statement):
            return bool(self.script.values)
        return not self.depth and (
            statement == "return" or bool(_CLOSES_BLOCK.fullmatch(statement))
        )

    def read(self, line: int, statement: str) -> None:
        word = re.split(r"\W", statement, maxsplit=1)[0]
        assignment = _ASSIGNMENT.fullmatch(statement)
        if word == "function":
            head = re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statement)
            self.script.struct = head[1] if head else self.script.struct
        elif word in _OPENS_BLOCK or word in ("else", "elseif"):
            self.depth += word in _OPENS_BLOCK
            # A statement may follow on the same line, without a comma.
            self._doubt(
                re.findall(rf"({_NAME})\s*(?:\([^=]*\))?\s*=(?!=)", statement), line, statement
            )
        elif _CLOSES_BLOCK.fullmatch(statement):
            self.depth -= 1
        elif statement == "return":
            self.may_have_returned = True
        elif statement == "define_constants":
            for function, names in _CONSTANTS.items():
                self.trusted.update(zip(names.split(), _INDICES[function], strict=False))
        elif assignment and not _REACHES_VARIABLES.search(statement):
            self._assign(line, statement, assignment[1].strip(), assignment[2].strip())
        elif assignment or not (_HARMLESS.match(statement) or self._shows_a_value(statement)):
            self._doubt(list(self.script.values), line, statement)

    def _shows_a_value(self, statement: str) -> bool:
        """Tell whether a statement without "=" only prints a variable or a number."""
        if _REACHES_VARIABLES.search(statement):
            return False
        first = re.match(r"[\s\[({+-]*([A-Za-z]\w*)?", statement)
        if first is None or first[1] is None:
            return not statement.startswith("!")  # That runs a command of the system.
        known = (*self.script.values, *self.script.doubts)
        return first[1] == "ans" or any(_overlap(name, first[1]) for name in known)

    def _assign(self, line: int, statement: str, target: str, source: str) -> None:
        names = re.findall(_NAME, target)[: None if target.startswith("[") else 1]
        try:
            if self.depth or self.may_have_returned:
                raise NotUnderstood
            if source in _INDICES:
                self.trusted.update(zip(names, _INDICES[source], strict=False))
            elif names == [target]:
                if target in self.script.values and not source.startswith("["):
                    self.script.changes[target] = line
                self._store(target, self.calculator.value(source, target))
            else:
                matrix, index = self.calculator.selection(target)
                value = self.calculator.value(source, names[0])
                if np.iscomplexobj(value) and not np.iscomplexobj(matrix):
                    raise NotUnderstood
                matrix[index] = value
                rows, _ = index
                if len(rows) == len(matrix):
                    self.script.changes[names[0]] = line
        except InputError as error:
            self._doubt(names, line, statement, str(error))
        except (NotUnderstood, SyntaxError, LookupError, ValueError, TypeError, RecursionError):
            self._doubt(names, line, statement)

    def _store(self, name: str, value: Any) -> None:
        self.trusted[name] = self.script.values[name] = value
        self.script.doubts.pop(name, None)

    def _doubt(self, names: list[str], line: int, statement: str, cause: str = "") -> None:
        shown = " ".join(statement[:500].split())[:70]
        for name in names:
            reason = cause or (
                f"cannot understand `{shown}`, which may change {name}. The file is never "
                "executed: run it in MATLAB or Octave, and save the result as a .mat file"
            )
            self.script.doubts.setdefault(name, f"line {line}: {reason}")
            for known in [known for known in self.trusted if _overlap(known, name)]:
                del self.trusted[known]
