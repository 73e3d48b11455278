"""The grammar of a line of an OpenDSS script.

A line is a list of parameters, each `value` or `name=value`, between blanks or commas. A value
may stand in quotes or in any kind of brackets. A comment begins with `!` or `//`.
"""

import re
from typing import NamedTuple

from hybrid_recon.errors import InputError

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_BARE = r"(?:[^ \t,=!/]++|/(?!/))*+"
# As in the engine, a blank between a quoted value and a comma makes an empty parameter.
_PARAMETER = re.compile(
    rf"""(?:
        (?P<name>(?>{_QUOTED}|{_BARE})) [ \t]* = [ \t]*
        (?: (?P<quoted>{_QUOTED}) | (?P<bare>{_BARE}) [ \t]* )
        | (?P<alone>{_QUOTED}|{_BARE}) [ \t]*
    ) [,=]? [ \t]*""",
    re.VERBOSE,
)
_NEEDS_NO_QUOTES = re.compile(r"[\w.+\-]+")
_VARIABLE = re.compile(r"""(?<!\w)@[^\s,=.^|()\[\]{}"']+""")
# The engine fills these in with the text of its last answer, or with a file that it has written.
_ENGINE_VARIABLES = ("@last", "@result")
_LONGEST_EXPANSION = 10**7  # characters


class Parameter(NamedTuple):
    name: str  # empty if the value is given by its position
    value: str  # without its quotes


def parse(line: str) -> list[Parameter]:
    """Split a line into its parameters. Like the engine, stop at a comment or an empty value."""
    parameters = []
    for match in _PARAMETER.finditer(line.lstrip(" \t")):
        name, quoted_value, bare_value, alone = match.groups("")
        value = bare_value or _without_quotes(quoted_value or alone)
        if not value:
            break
        parameters.append(Parameter(_without_quotes(name), value))
    return parameters


def _without_quotes(token: str) -> str:
    closer = _CLOSERS.get(token[:1])
    return token if closer is None else token[1:].removesuffix(closer)


def quoted(value: str) -> str:
    """Write a value so that the engine reads exactly this text."""
    if _NEEDS_NO_QUOTES.fullmatch(value):
        return value
    for opener, closer in _CLOSERS.items():
        if closer not in value:
            return f"{opener}{value}{closer}"
    raise InputError("a value has every kind of quote and bracket in it")


def written(parameters: list[Parameter]) -> str:
    """Write parameters as the text of a line."""
    return " ".join(
        f"{quoted(name)}={quoted(value)}" if name else quoted(value) for name, value in parameters
    )


class Variables:
    """A script's `@variables`. The engine never sees them, so none can hide a value from us."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}

    def define(self, parameters: list[Parameter]) -> None:
        """Carry out a `var` command."""
        for name, value in parameters:
            if name:
                # A formula keeps its variables until it is used, as in the engine.
                is_formula = " " in value
                self._values[name.lower()] = value if is_formula else self.expand(value)

    def expand(self, text: str) -> str:
        """Put in the values of the variables, and of the variables in their formulas."""
        if "@" not in text:
            return text
        for _ in range(2):
            names = _VARIABLE.findall(text.lower())
            if sum(len(self._values.get(name, "")) for name in names) > _LONGEST_EXPANSION:
                raise InputError("its variables make the line too long")
            text = _VARIABLE.sub(lambda name: self._values.get(name[0].lower(), name[0]), text)
        if any(name.startswith(_ENGINE_VARIABLES) for name in _VARIABLE.findall(text.lower())):
            raise InputError("it uses OpenDSS's last result or file, which is not kept")
        return text
