"""The result of `operations_curve`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.results.describing.description import Description, Plot, Story, story_key_of_row
from hybrid_recon.results.describing.stories import table_of_stories
from hybrid_recon.results.front import story_of_option
from hybrid_recon.results.plan import story_of_plan
from hybrid_recon.results.question import ProfileRead, asked_of
from hybrid_recon.results.restoration import Restoration
from hybrid_recon.results.result import (
    Detailed,
    Result,
    Row,
    amount,
    detail_of,
    paragraph,
    plain,
    without_columns,
)


@dataclass(frozen=True)
class CappedPlan:
    """The best configuration within a cap on operations. Without one, its figures are None."""

    max_operations: int
    status: str
    loss_kw: float | None = None
    gap_percent: float | None = None
    operations: int | None = None
    open: tuple[str, ...] | None = None
    objective_value: float | None = None
    unserved_kw: float | None = None  # after an outage


@dataclass(frozen=True, repr=False, kw_only=True)
class OperationsCurve(Result, Detailed[Study | None]):
    """The result of `operations_curve`: the best value under each cap on operations."""

    network: str
    objective: str = "loss"
    profile: ProfileRead | None = None
    curve: tuple[CappedPlan, ...]
    initial_objective_value: float | None = None
    best_objective_value: float | None = None  # without any cap
    initial_loss_kw: float | None
    best_loss_kw: float | None  # of the best configuration without any cap
    held: tuple[str, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    _detail: Study | None = field(default=None, compare=False)

    def to_table(self) -> list[Row]:
        """Give a row for each cap."""
        rows = without_columns(plain(self.curve), "unserved_kw")
        if self.objective == "loss":
            return without_columns(rows, "objective_value")  # It would repeat the loss.
        return rows

    def summary(self) -> str:
        """Give the objective now, after the fewest operations, and after the most."""
        feasible = [plan for plan in self.curve if plan.loss_kw is not None]
        if not feasible:
            return f"{self.network}: no feasible configuration was found within the operations."
        fewest = next((plan for plan in feasible if plan.operations), feasible[0])
        most = feasible[-1]
        sentences = [f"{self.network}:", self._present_value(), self._value_with(fewest)]
        if most != fewest:
            sentences.append(self._value_with(most))
        return paragraph(*sentences)

    def _present_value(self) -> str:
        """Say what the objective is before any switching. The text is empty if that is unknown."""
        if self.initial_objective_value is None:
            return ""
        name = self.objective
        subject = f"the {name}" if name in ("loss", "cost") else f"the objective {name}"
        return f"{subject} is {amount(name, self.initial_objective_value)} now."

    def _value_with(self, plan: CappedPlan) -> str:
        """Say what the objective is with one cap's plan."""
        value = amount(self.objective, plan.objective_value)
        return f"With {plan.operations} operations it is {value}."

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return all(plan.loss_kw is None for plan in self.curve)

    def _describe(self) -> Description:
        """Say what the report shows."""
        note = f"The figures are over all {self.profile.rows:,} rows." if self.profile else ""
        return Description(
            network=self.network,
            profile=self.profile,
            asked=asked_of(self.network, self._detail),
            tables=[table_of_stories("Loss under each cap", self.to_table(), note=note)],
            stories=self._stories,
            plots=[Plot("What operations buy", "operations", self)],
        )

    def _stories(self) -> Iterator[Story]:
        """Yield the map of each cap's configuration, that of the highest cap first."""
        if self._detail is None:
            return
        for row_index, plan in reversed(list(enumerate(self.curve))):
            if plan.open is not None:
                title = f"At most {plan.max_operations} operations"
                yield story_of_option(self._detail.circuit, row_index, title, plan.open)


@dataclass(frozen=True, repr=False, kw_only=True)
class RestorationCurve(OperationsCurve):
    """The result of `operations_curve` with an outage: the least unserved load under each cap."""

    outage: tuple[str, ...]
    _plans: tuple[Restoration, ...] = field(compare=False)  # by row of the curve

    def to_table(self) -> list[Row]:
        """Give a row for each cap, with what it switches and what its last operation restores."""
        rows = []
        last_kw = None
        for capped, plan in zip(self.curve, self._plans, strict=True):
            unserved_kw = capped.unserved_kw
            has_both = last_kw is not None and unserved_kw is not None
            rows.append(
                {
                    "max_operations": capped.max_operations,
                    "status": capped.status,
                    "unserved_kw": unserved_kw,
                    "restores_kw": (last_kw or 0) - (unserved_kw or 0) if has_both else None,
                    "operations": capped.operations,
                    "to_close": list(plan.to_close) if capped.open is not None else None,
                    "to_open": list(plan.to_open) if capped.open is not None else None,
                }
            )
            last_kw = unserved_kw
        return rows

    def summary(self) -> str:
        """Give the unserved load after the fewest operations, the most useful one, and the most."""
        subject = f"{self.network} without {listed(self.outage)}:"
        rows = [row for row in self.to_table() if row["unserved_kw"] is not None]
        if not rows:
            return f"{subject} no plan within the limits was found."
        largest_gain = max(rows, key=lambda row: row["restores_kw"] or 0)
        named = {row["operations"]: row["unserved_kw"] for row in (rows[0], largest_gain, rows[-1])}
        clauses = [f"{kw:.1f} kW with {count} operations" for count, kw in named.items()]
        doubt = "" if all(row["status"] == "optimal" for row in rows) else "Not all are proven."
        return paragraph(subject, f"the unserved load is {', and '.join(clauses)}.", doubt)

    def _describe(self) -> Description:
        """Say what the report shows."""
        return Description(
            network=self.network,
            profile=self.profile,
            asked=asked_of(self.network, detail_of(self._plans[-1]).study),
            tables=[table_of_stories("Unserved load under each cap", self.to_table())],
            stories=self._stories,
            plots=[Plot("What operations restore", "operations", self)],
        )

    def _stories(self) -> Iterator[Story]:
        """Yield the map of each cap's restoration, that of the highest cap first."""
        for row_index, plan in reversed(list(enumerate(self._plans))):
            title = f"At most {self.curve[row_index].max_operations} operations"
            row = self.profile.heaviest_row if self.profile else None
            yield story_of_plan(plan, story_key_of_row(row_index), title, row)
