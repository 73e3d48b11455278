"""The variables that a MATLAB script defines. The script is never executed.

Understood: assignments of numbers and matrices, arithmetic on them, and MATPOWER's column
names. Any other code puts what it may change in doubt, and a variable in doubt cannot be used.
"""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.matlab.expressions import Calculator, NotUnderstood
from hybrid_recon.formats.matlab.statements import BRACKETED, statements_in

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
_ASSIGNMENT = re.compile(rf"((?:{BRACKETED}|[^=])++)=(?!=)(.*)", re.S)
_NAME = r"[A-Za-z][\w.]*"
_CAPTION = re.compile(rf"(?m)^[ \t]*({_NAME})[ \t]*=[ \t]*\[[ \t]*%+([^\n]*)")
_COLUMN_NAMES = re.compile(rf"%column_names%([^\n]*)\n\s*({_NAME})")
_OPENS_BLOCK = ("if", "for", "parfor", "while", "switch", "try")
_CLOSES_BLOCK = re.compile(r"end(if|for|while|switch|function|_try_catch)?")
# Code that can change any variable, or that Python's parser would read in another way.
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
class MatlabScript:
    """The variables of a MATLAB file, and what is known about each."""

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


def read_script(text: str, file: str) -> MatlabScript:
    """Work out the variables that the text of this file defines."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r"[ \t]{20,}", " ", text)  # Long gaps would make the patterns slow.
    script = MatlabScript(file, captions=dict(_CAPTION.findall(text)))
    script.column_names = {name: row.split() for row, name in _COLUMN_NAMES.findall(text)}
    reader = _ScriptReader(script)
    for line, statement in statements_in(text):
        if reader.is_over(statement):
            break
        with np.errstate(all="ignore"):
            reader.read(line, statement)
    return script


def _overlap(one: str, other: str) -> bool:
    """Tell whether two names are the same, or one is a field of the other."""
    return f"{one}.".startswith(f"{other}.") or f"{other}.".startswith(f"{one}.")


class _ScriptReader:
    """Follows a script's statements in order, and fills in its variables and doubts."""

    def __init__(self, script: MatlabScript) -> None:
        self.script = script
        self.depth = 0  # of blocks such as `if` and `for`, which may run any number of times
        self.may_have_returned = False
        # What an expression may use: the constants, and the variables that are not in doubt.
        self.trusted = dict[str, Any](pi=np.pi, Inf=np.inf, inf=np.inf, NaN=np.nan, i=1j, j=1j)
        self.calculator = Calculator(self.trusted)

    def is_over(self, statement: str) -> bool:
        """Tell whether the first function ends here. Others run only if it calls them."""
        if re.match(r"function\b", statement):
            return bool(self.script.values)
        if self.depth:
            return False
        return statement == "return" or bool(_CLOSES_BLOCK.fullmatch(statement))

    def read(self, line: int, statement: str) -> None:
        """Apply a statement, or put in doubt whatever it may change."""
        word = re.split(r"\W", statement, maxsplit=1)[0]
        assignment = _ASSIGNMENT.fullmatch(statement)
        if word == "function":
            if returned := re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statement):
                self.script.struct = returned[1]
        elif word in _OPENS_BLOCK or word in ("else", "elseif"):
            if word in _OPENS_BLOCK:
                self.depth += 1
            # A statement may follow on the same line, without a comma.
            assigned = re.findall(rf"({_NAME})\s*(?:\([^=]*\))?\s*=(?!=)", statement)
            self._doubt(assigned, line, statement)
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
        """Carry out `target = source`, or else put the target in doubt."""
        names = re.findall(_NAME, target)
        if not target.startswith("["):  # Then any other names are indices, as in a(k, 2).
            del names[1:]
        try:
            if self.depth or self.may_have_returned:
                raise NotUnderstood
            if source in _INDICES:
                self.trusted.update(zip(names, _INDICES[source], strict=False))
            elif names == [target]:
                self._assign_variable(line, target, source)
            else:
                self._assign_part(line, names[0], target, source)
        except InputError as error:
            self._doubt(names, line, statement, str(error))
        except (NotUnderstood, SyntaxError, LookupError, ValueError, TypeError, RecursionError):
            self._doubt(names, line, statement)

    def _assign_variable(self, line: int, name: str, source: str) -> None:
        if name in self.script.values and not source.startswith("["):
            self.script.changes[name] = line
        value = self.calculator.value(source, name)
        self.trusted[name] = value
        self.script.values[name] = value
        self.script.doubts.pop(name, None)

    def _assign_part(self, line: int, name: str, target: str, source: str) -> None:
        """Assign to some rows and columns of the matrix of this name."""
        matrix, index = self.calculator.selection(target)
        value = self.calculator.value(source, name)
        if np.iscomplexobj(value) and not np.iscomplexobj(matrix):
            raise NotUnderstood
        matrix[index] = value
        rows, _ = index
        if len(rows) == len(matrix):
            self.script.changes[name] = line

    def _doubt(self, names: list[str], line: int, statement: str, cause: str = "") -> None:
        """Record why these variables can no longer be used, and forget their values."""
        shown = " ".join(statement[:500].split())[:70]
        for name in names:
            reason = cause or (
                f"cannot understand `{shown}`, which may change {name}. The file is never "
                "executed: run it in MATLAB or Octave, and save the result as a .mat file"
            )
            self.script.doubts.setdefault(name, f"line {line}: {reason}")
            for known in list(self.trusted):
                if _overlap(known, name):
                    del self.trusted[known]
