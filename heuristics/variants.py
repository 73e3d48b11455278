"""A method's name with its own parameters, as in "ioacs[ants=5,alpha=0]+bx" or "abc[tuned]"."""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from hybrid_recon.errors import InputError, listed

TUNED_FILE = Path(__file__).with_name("tuned.toml")  # `python -m benchmarks.tuning` writes it.
REFINED = "+bx"
_VARIANT = re.compile(r"(.+?)((?:\+bx)?(?:\[([^\[\]]*)\])?(?:\+bx)?)", re.S)
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[\]]*\])")


@dataclass(frozen=True)
class Variant:
    """A method as the user has named it."""

    name: str
    suffix: str  # all that follows the name, without spaces
    tuned: dict[str, float]  # the parameters that "tuned" stands for, if it is given
    stated: dict[str, float]  # the parameters that are written out


def split_methods(text: str) -> list[str]:
    """List the methods in a text that has commas between them."""
    return [name.strip() for name in _COMMA_OUTSIDE_BRACKETS.split(text) if name.strip()]


def read_variant(text: str) -> Variant:
    """Take a method's name apart, and refuse brackets that hold anything but its parameters."""
    if text.count("[") > text.count("]"):
        raise InputError(f"{text}: the bracket is not closed")
    match = _VARIANT.fullmatch(text)
    if match is None:
        raise InputError("the method's name is empty")
    name, suffix, in_brackets = match.groups()
    tuned: dict[str, float] = {}
    stated: dict[str, float] = {}
    entries = [] if in_brackets is None else in_brackets.split(",")
    for entry in entries:
        if entry.strip() == "tuned":
            tuned = _tuned_for(name)
            continue
        parameter, _, value = entry.partition("=")
        try:
            stated[parameter.strip()] = int(value) if value.strip().isdigit() else float(value)
        except ValueError:
            raise InputError(
                f"{text}: the brackets take NAME=NUMBER or tuned, not {entry!r}"
            ) from None
    return Variant(name, "".join(suffix.split()), tuned, stated)


@cache
def tuned_parameters() -> dict[str, dict[str, float]]:
    """Read, by method, the parameters that tuning has found."""
    return tomllib.loads(TUNED_FILE.read_text(encoding="utf-8"))


def _tuned_for(method: str) -> dict[str, float]:
    """Give a method's tuned parameters, or refuse one that has none."""
    by_method = tuned_parameters()
    if method not in by_method:
        raise InputError(f"{method} has no tuned parameters; only {listed(by_method, 20)} have")
    return dict(by_method[method])
