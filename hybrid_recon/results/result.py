"""What every result can do: say its answer, turn into plain data, and describe its report.

A result is a frozen dataclass. Its public fields are the keys of its JSON, together with the
properties that its class names in `_JSON_PROPERTIES`. What only the toolkit needs of a result is
its *detail*, which users do not see.
"""

import html
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Generic, SupportsFloat, TypeVar

import numpy as np

from hybrid_recon.engine.study.measures import MEASURES
from hybrid_recon.errors import listed

if TYPE_CHECKING:
    from hybrid_recon.results.describing.description import Description

RESULT_FORMAT_VERSION = 1
FEASIBLE = ("optimal", "feasible")  # the statuses of a result that has a plan
_MOST_ROWS_IN_A_NOTEBOOK = 40
_SHOWN_WHOLE_FROM = 1e5  # Six significant digits would soon need an exponent.

Row = dict[str, Any]  # of a table, by column


class FormattedNumber(str):
    """A number that is written out already, but is still aligned and stored as a number."""


def known(number: SupportsFloat | None) -> float | None:
    """Return the number as a float, or None if it is missing or not finite."""
    if number is None or not math.isfinite(number):
        return None
    return float(number)


def plain(value: Any) -> Any:
    """Convert a value, and all within it, to what strict JSON can hold."""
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


def without_columns(rows: list[Row], *names: str) -> list[Row]:
    """Copy a table's rows without the named columns."""
    return [{name: cell for name, cell in row.items() if name not in names} for row in rows]


def cell_text(value: Any) -> str:
    """Write a value as people want to read it in a table."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}" if abs(value) < _SHOWN_WHOLE_FROM else f"{value:.0f}"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell_text, value))
    return str(value)


def switching_clause(to_close: Sequence[str], to_open: Sequence[str]) -> str:
    """Say which switches to close and to open. The text is empty if none moves."""
    actions = []
    if to_close:
        actions.append(f"close {listed(to_close)}")
    if to_open:
        actions.append(f"open {listed(to_open)}")
    return " and ".join(actions)


def paragraph(*sentences: str) -> str:
    """Join sentences with spaces, leaving out the empty ones."""
    return " ".join(sentence for sentence in sentences if sentence)


def amount(objective: str, value: float | None) -> str:
    """Write a value of an objective for a sentence, with its unit if it has a known one."""
    if value is None:
        return "unknown"
    if objective == "loss":
        return f"{value:.3f} kW"
    if objective == "cost":
        return f"{value:.3f}"
    return f"{value:.6g}"


def unit_of_measure(name: str) -> str:
    """Give the unit of a measure. The text is empty if it has none, or for a formula."""
    units = {measure.name: measure.unit for measure in MEASURES} | {"voltage_index": "pu"}
    return units.get(name, "")


def with_unit(text: str, measure: str) -> str:
    """Add a measure's unit to a heading or a number, if it has one."""
    return f"{text} {unit_of_measure(measure)}".rstrip()


Detail = TypeVar("Detail")


@dataclass(frozen=True, eq=False)
class Deferred(Generic[Detail]):
    """A detail that is worked out when it is needed, since thousands would fill the memory."""

    work_out: Callable[[], Detail]


class Detailed(Generic[Detail]):
    """A result that keeps more than its user sees, for reports and for other tasks."""

    _detail: Detail | Deferred[Detail]


def detail_of(result: Detailed[Detail]) -> Detail:
    """Return a result's detail, working it out if it was deferred."""
    detail = result._detail
    return _worked_out(detail) if isinstance(detail, Deferred) else detail


@lru_cache(maxsize=2)
def _worked_out(deferred: Deferred[Detail]) -> Detail:
    """Work a detail out. The last two are kept, since each is asked for several times in a row."""
    return deferred.work_out()


class Result(ABC):
    """What a task returns."""

    warnings: tuple[str, ...]

    @abstractmethod
    def summary(self) -> str:
        """Give the answer in plain words."""

    @abstractmethod
    def to_table(self) -> list[Row]:
        """Give the main table as a list of rows, ready for `pandas.DataFrame`."""

    def to_dict(self) -> dict[str, Any]:
        """Give the same data that `--json` prints."""
        return {"format_version": RESULT_FORMAT_VERSION} | plain(self)

    @abstractmethod
    def _describe(self) -> "Description":
        """Say which figures, tables, plots and maps the result's report has."""

    @property
    def _answer_is_no(self) -> bool:
        """Whether nothing feasible was found, a flow diverged, or a claim was refuted."""
        return False

    @property
    def _advice(self) -> str:
        """What belongs below the answer, if anything."""
        return ""

    def __repr__(self) -> str:
        return f"{self.summary()}\n{self._advice}".rstrip()

    def _repr_html_(self) -> str:
        """Show the answer and the start of the main table in a notebook."""
        rows = self.to_table()
        summary = html.escape(self.summary())
        advice = html.escape(self._advice)
        text = f"<p><b>{summary}</b> {advice}</p>{_html_table(rows[:_MOST_ROWS_IN_A_NOTEBOOK])}"
        if len(rows) > _MOST_ROWS_IN_A_NOTEBOOK:
            text += f"<p>The first {_MOST_ROWS_IN_A_NOTEBOOK} of {len(rows)} rows.</p>"
        return text


def _html_table(rows: list[Row]) -> str:
    """Write rows as an HTML table, with all text escaped."""
    columns = list(rows[0]) if rows else []
    lines = ["".join(f"<th>{html.escape(name)}</th>" for name in columns)]
    for row in rows:
        lines.append("".join(f"<td>{html.escape(cell_text(cell))}</td>" for cell in row.values()))
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{body}</table>"


def answer_is_no(result: Result) -> bool:
    """Say whether a result makes the command line exit with status 1."""
    return result._answer_is_no
