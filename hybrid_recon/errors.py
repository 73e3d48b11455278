"""The exceptions that the package raises on purpose."""

import math
from collections.abc import Iterable


class HybridReconError(Exception):
    """The root of every error that hybrid-recon raises on purpose."""


class InputError(HybridReconError, ValueError):
    """A file, network or option cannot be used. The message names the place and the cause."""


class BoundError(HybridReconError):
    """A lower bound came out above a feasible AC result. This is a bug: please report it."""


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require_number(
    name: str,
    value: object,
    *,
    least: float = -math.inf,
    most: float = math.inf,
    above: float = -math.inf,
    whole: bool = False,
) -> None:
    """Refuse an option that is not a finite number in its range. None means "not given"."""
    if value is None:
        return
    kind = "a whole number" if whole else "a finite number"
    if isinstance(value, bool | str) or not hasattr(value, "__index__" if whole else "__float__"):
        raise InputError(f"{name} must be {kind}, not {value!r}")
    number = float(value)  # type: ignore[arg-type]
    if not math.isfinite(number):
        raise InputError(f"{name} must be {kind}, not {value}")
    if number <= above:
        raise InputError(f"{name} must be above {above:g}, not {value}")
    if number < least:
        raise InputError(f"{name} must be at least {least:g}, not {value}")
    if number > most:
        raise InputError(f"{name} must be at most {most:g}, not {value}")


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option that is not one of its choices."""
    known = list(choices)
    if value not in known:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(known)}")
