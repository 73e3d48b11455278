"""The result of `schedule`."""

from dataclasses import dataclass, field

from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.flow import ProfileRead, Violation
from hybrid_recon.results.plan import Step, interruption_notice, price_of_one_setting
from hybrid_recon.results.result import Detailed, Result, Row, plain


@dataclass(frozen=True)
class ScheduledPeriod:
    time: str
    hours: float
    open: tuple[str, ...]
    loss_kw: float | None
    v_min_pu: float | None
    operations: int
    steps: tuple[Step, ...]
    interrupted_kw: float | None = 0.0  # by its steps. None if no steps are given.


@dataclass(frozen=True)
class ScheduleDetail:
    initial_open: tuple[str, ...]
    initial_kw: tuple[float | None, ...]  # by period, without switching
    study: Study


@dataclass(frozen=True, repr=False, kw_only=True)
class Schedule(Result, Detailed[ScheduleDetail]):
    """The result of `schedule`. The total is the energy lost plus the cost of the operations."""

    network: str
    status: str
    periods: tuple[ScheduledPeriod, ...]
    energy_loss_kwh: float | None
    initial_energy_loss_kwh: float | None  # with no switching at all
    operations: int | None
    total_kwh: float | None
    lower_bound_kwh: float | None
    gap_percent: float | None
    infeasible_times: tuple[str, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    held: tuple[str, ...]
    _detail: ScheduleDetail = field(compare=False)
    profile: ProfileRead | None = None
    interrupted_kw: float | None = None  # the most that the steps of any period interrupt
    # Of one configuration throughout:
    switching_every_row_saves_kwh: float | None = None
    violations: tuple[Violation, ...] = ()  # of the least violating one, if none keeps the limits

    def to_table(self) -> list[Row]:
        return [{k: v for k, v in row.items() if k != "steps"} for row in plain(self.periods)]

    def summary(self) -> str:
        if not self.periods:
            cause = (
                f": nothing keeps the limits at {self.infeasible_times[0]}"
                if self.infeasible_times
                else f": in the least violating configuration, {self.violations[0]}"
                if self.violations
                else ""
            )
            outcome = "exists" if self.status == "infeasible" else "was found"
            return f"{self.network}: no feasible schedule {outcome}{cause}."
        unswitched = self.initial_energy_loss_kwh
        against = "" if unswitched is None else f", against {unswitched:.1f} kWh without switching"
        certainty = "This is optimal, proven within" if self.status == "optimal" else "The gap is"
        gap = (
            "Nothing is proven"
            if self.gap_percent is None
            else f"{certainty} {self.gap_percent:.3f} %"
        )
        sentences = [
            f"{self.network}: {self.operations} operations over {len(self.periods)} periods give "
            f"a loss of {self.energy_loss_kwh:.1f} kWh{against}.",
            *interruption_notice(self.interrupted_kw or 0),
            f"{gap}.",
        ]
        saving = price_of_one_setting(self.switching_every_row_saves_kwh, self.energy_loss_kwh)
        return " ".join(sentences) + saving
