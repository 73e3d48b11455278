"""Checked parameters for the methods.

Each method has a dataclass that derives from `Parameters`. Its fields are declared with `count`,
`share`, `positive` or `exponent`, which say what values `--param` may give them. A default of
None leaves the value to `usual`, which goes by the network's size.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from hybrid_recon.errors import InputError, listed, require_number


def count(default: int | None, least: int = 1, most: int = 10**9) -> Any:
    """Declare a parameter that is a whole number from `least` to `most`."""
    return field(default=default, metadata={"least": least, "most": most, "whole": True})


def share(default: float | None) -> Any:
    """Declare a parameter that lies between 0 and 1."""
    return field(default=default, metadata={"least": 0, "most": 1})


def positive(default: float | None) -> Any:
    """Declare a parameter that is above 0."""
    return field(default=default, metadata={"above": 0})


def exponent(default: float | None) -> Any:
    """Declare a parameter that is used as a power, and so must not be large."""
    return field(default=default, metadata={"least": 0, "most": 50})


@dataclass(frozen=True)
class Parameters:
    """The parameters of a method. This class itself serves the methods that have none."""

    def __post_init__(self) -> None:
        """Refuse a value outside the range that its field declares."""
        for parameter in fields(self):
            value = getattr(self, parameter.name)
            require_number(f"the parameter {parameter.name}", value, **parameter.metadata)

    def for_loops(self, loops: int) -> Self:
        """Return a copy in which each None has its usual value for this number of loops."""
        usual = self.usual(loops)
        missing = {name: value for name, value in usual.items() if getattr(self, name) is None}
        return replace(self, **missing)

    def usual(self, loops: int) -> dict[str, Any]:
        """Give, by name, the defaults that depend on the network's number of loops."""
        return {}

    @classmethod
    def names(cls) -> list[str]:
        """List the names that `--param` may set."""
        return [parameter.name for parameter in fields(cls)]

    @classmethod
    def given(cls, method: str, values: Mapping[str, float]) -> Self:
        """Make the parameters from a user's values. `method` is only for the error message."""
        unknown = sorted(values.keys() - cls.names())
        if unknown:
            known = listed(cls.names(), 20) or "none"
            raise InputError(f"{method} has no parameter {listed(unknown)}; it has {known}")
        return cls(**values)
