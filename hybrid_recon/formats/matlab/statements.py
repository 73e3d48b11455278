"""Cutting a MATLAB script into statements, without its comments and strings."""

import re
from collections.abc import Iterator

ANY_STRING = "'text'"  # what every string is replaced by
# A list, a cell array, or parentheses that are nested up to three deep.
BRACKETED = r"\[[^\]]*+\]|\{[^}]*+\}|\((?:[^()\n]|\((?:[^()\n]|\([^()\n]*+\))*+\))*+\)"

_NOT_CODE = re.compile(
    r"""
    ^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}  # a block comment
    | (?<![\w)\]}.'])'[^'\n]*'      # a string; after a value, ' transposes instead
    | "[^"\n]*"
    | \.\.\.[^\n]*\n                # a line that is continued
    | [%\#][^\n]*                   # a comment
    """,
    re.MULTILINE | re.DOTALL | re.VERBOSE,
)
_STATEMENT = re.compile(rf"(?:{BRACKETED}|[^;,\n])++")
_CONTINUED = "\v"  # stands for a continued line, so that line numbers stay right


def statements_in(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with the number of the line on which it starts."""
    code = _NOT_CODE.sub(_stand_in, text)
    line = 1
    counted_to = 0
    for match in _STATEMENT.finditer(code):
        line += code.count("\n", counted_to, match.start())
        line += code.count(_CONTINUED, counted_to, match.start())
        counted_to = match.start()
        if statement := match[0].replace(_CONTINUED, " ").strip():
            yield line, statement


def _stand_in(not_code: re.Match[str]) -> str:
    """Give what replaces a string, a continuation or a comment. It has as many lines."""
    text = not_code[0]
    if text.startswith(("'", '"')):
        return ANY_STRING
    if text.startswith("..."):
        return _CONTINUED
    return "\n" * text.count("\n")
