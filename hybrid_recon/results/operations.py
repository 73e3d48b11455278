"""The result of `operations_curve`."""

from dataclasses import dataclass, field
from functools import partial

from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.flow import ProfileRead
from hybrid_recon.results.result import Detailed, Result, Row, amount, plain, title


@dataclass(frozen=True)
class CappedPlan:
    max_operations: int
    status: str
    loss_kw: float | None = None
    gap_percent: float | None = None
    operations: int | None = None
    open: tuple[str, ...] | None = None
    objective_value: float | None = None


@dataclass(frozen=True, repr=False, kw_only=True)
class OperationsCurve(Result, Detailed[Study | None]):
    """The result of `operations_curve`: the least loss under each cap on operations."""

    network: str
    initial_loss_kw: float | None
    best_loss_kw: float | None  # without any cap
    curve: tuple[CappedPlan, ...]
    held: tuple[str, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    objective: str = "loss"
    initial_objective_value: float | None = None
    best_objective_value: float | None = None
    profile: ProfileRead | None = None
    _detail: Study | None = field(default=None, compare=False)

    @property
    def _answer_is_no(self) -> bool:
        return all(plan.loss_kw is None for plan in self.curve)

    def to_table(self) -> list[Row]:
        hidden = {"objective_value"} if self.objective == "loss" else set()
        return [{k: v for k, v in row.items() if k not in hidden} for row in plain(self.curve)]

    def summary(self) -> str:
        useful = [plan for plan in self.curve if plan.loss_kw is not None]
        if not useful:
            return f"{self.network}: no feasible configuration was found within the operations."
        first = next((plan for plan in useful if plan.operations), useful[0])
        text, was = partial(amount, self.objective), self.initial_objective_value
        now = "" if was is None else f"{title(self.objective)} is {text(was)} now. "
        return f"{self.network}: {now}" + " ".join(
            f"With {plan.operations} operations it is {text(plan.objective_value)}."
            for plan in dict.fromkeys((first, useful[-1]))
        )
