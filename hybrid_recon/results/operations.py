"""The result of `operations_curve`."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.describing.description import Description, Plot, Story
from hybrid_recon.results.describing.stories import table_of_stories
from hybrid_recon.results.front import story_of_option
from hybrid_recon.results.question import ProfileRead, asked_of
from hybrid_recon.results.result import (
    Detailed,
    Result,
    Row,
    amount,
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
        rows = plain(self.curve)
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
