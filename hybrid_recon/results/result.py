"""What every result can do: say its answer, and turn into plain data."""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import lru_cache
from typing import Any, Generic, SupportsFloat, TypeVar

import numpy as np

RESULT_FORMAT_VERSION = 1
FEASIBLE = ("optimal", "feasible")  # the statuses of a result that has a plan

Row = dict[str, Any]


def known(number: SupportsFloat | None) -> float | None:
    """The number, or None if it is not finite."""
    return float(number) if number is not None and math.isfinite(number) else None


def plain(value: Any) -> Any:
    """Only what strict JSON can hold. Fields that start with an underscore are left out."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return known(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if is_dataclass(value):
        names = [item.name for item in fields(value) if not item.name.startswith("_")]
        names += getattr(value, "_JSON_PROPERTIES", ())
        return {name: plain(getattr(value, name)) for name in names}
    return value


def cell_text(value: Any) -> str:
    """A value as people want to read it in a table."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < 1e5 else f"{value:.0f}"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell_text, value))
    return str(value)


Detail = TypeVar("Detail")


@dataclass(frozen=True, eq=False)
class Deferred(Generic[Detail]):
    """A detail that is worked out when it is needed, since thousands would fill the memory."""

    work_out: Callable[[], Detail]


class Detailed(Generic[Detail]):
    """A result that keeps more than its user sees, for reports and for other tasks."""

    _detail: Detail | Deferred[Detail]


def detail_of(result: Detailed[Detail]) -> Detail:
    detail = result._detail
    return _worked_out(detail) if isinstance(detail, Deferred) else detail


@lru_cache(maxsize=2)
def _worked_out(deferred: Deferred[Detail]) -> Detail:
    return deferred.work_out()


def answer_is_no(result: "Result") -> bool:
    """Whether the command line exits with status 1."""
    return result._answer_is_no


class Result(ABC):
    warnings: tuple[str, ...]

    @abstractmethod
    def summary(self) -> str:
        """The answer in plain words."""

    @abstractmethod
    def to_table(self) -> list[Row]:
        """The main table as a list of rows, ready for `pandas.DataFrame`."""

    @property
    def _answer_is_no(self) -> bool:
        return getattr(self, "status", None) in ("infeasible", "unknown")

    def to_dict(self) -> dict[str, Any]:
        """The same data that `--json` prints."""
        return {"format_version": RESULT_FORMAT_VERSION} | plain(self)

    @property
    def _advice(self) -> str:
        """What belongs below the answer."""
        return ""

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self._advice}".rstrip()

    def _repr_html_(self) -> str:
        rows = self.to_table()
        head = "".join(f"<th>{html.escape(name)}</th>" for name in (rows[0] if rows else ()))
        body = "".join(
            "<tr>"
            + "".join(f"<td>{html.escape(cell_text(value))}</td>" for value in row.values())
            + "</tr>"
            for row in rows[:40]
        )
        more = f"<p>The first 40 of {len(rows)} rows.</p>" if len(rows) > 40 else ""
        summary, advice = html.escape(self.summary()), html.escape(self._advice)
        return f"<p><b>{summary}</b> {advice}</p><table><tr>{head}</tr>{body}</table>{more}"


def title(objective: str) -> str:
    return f"the {objective}" if objective in ("loss", "cost") else f"the objective {objective}"


def amount(objective: str, value: float | None) -> str:
    """A value of an objective, for a sentence."""
    form = {"loss": "{:.3f} kW", "cost": "{:.3f}"}.get(objective, "{:.6g}")
    return "unknown" if value is None else form.format(value)
