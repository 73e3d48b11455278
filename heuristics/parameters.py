"""Checked parameters for the methods."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from hybrid_recon.errors import InputError, listed, require_number


def count(default: int | None, least: int = 1, most: int = 10**9) -> Any:
    """A whole number. None lets the method choose by the network's size."""
    return field(default=default, metadata={"least": least, "most": most, "whole": True})


def share(default: float | None) -> Any:
    return field(default=default, metadata={"least": 0, "most": 1})


def positive(default: float | None) -> Any:
    return field(default=default, metadata={"above": 0})


def exponent(default: float | None) -> Any:
    return field(default=default, metadata={"least": 0, "most": 50})


@dataclass(frozen=True)
class Parameters:
    def __post_init__(self) -> None:
        for item in fields(self):
            require_number(f"the parameter {item.name}", getattr(self, item.name), **item.metadata)

    def for_loops(self, loops: int) -> Self:
        """With a value for each parameter that goes by the network's size."""
        usual = self.usual(loops).items()
        return replace(
            self, **{name: value for name, value in usual if getattr(self, name) is None}
        )

    def usual(self, loops: int) -> dict[str, Any]:
        return {}

    @classmethod
    def names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def given(cls, method: str, values: Mapping[str, float]) -> Self:
        if unknown := values.keys() - cls.names():
            known = listed(cls.names(), 20) or "none"
            raise InputError(f"{method} has no parameter {listed(sorted(unknown))}; it has {known}")
        return cls(**values)
