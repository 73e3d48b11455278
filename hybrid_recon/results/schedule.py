"""The result of `schedule`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial

from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.describing import grid
from hybrid_recon.results.describing.description import (
    Description,
    KeyFigure,
    MapLink,
    Plot,
    Position,
    ResultTable,
    Scene,
    Story,
    story_key_of_row,
)
from hybrid_recon.results.describing.steps import step_in_words, step_scenes
from hybrid_recon.results.describing.stories import (
    only_in,
    switching_marks,
    table_of_stories,
)
from hybrid_recon.results.describing.taps import held_taps_notice, taps_table
from hybrid_recon.results.flow import flow_with_open
from hybrid_recon.results.plan import Step, interruption_notice, saving_by_switching_every_row
from hybrid_recon.results.question import ProfileRead, asked_of
from hybrid_recon.results.result import (
    FEASIBLE,
    Detailed,
    Result,
    Row,
    detail_of,
    paragraph,
    plain,
    without_columns,
)
from hybrid_recon.results.violations import Violation

_MOST_PERIODS_UNFOLDED = 200
_MOST_PERIODS_ON_THE_MAP = 400


@dataclass(frozen=True)
class ScheduledPeriod:
    """One row of the profile: its configuration, and the steps to it from the period before."""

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
    """What reports need of a schedule, beyond what its user sees."""

    initial_open: tuple[str, ...]
    initial_kw: tuple[float | None, ...]  # the loss by period, without switching
    study: Study


@dataclass(frozen=True, repr=False, kw_only=True)
class Schedule(Result, Detailed[ScheduleDetail]):
    """The result of `schedule`. The total is the energy lost plus the cost of the operations."""

    network: str
    status: str
    profile: ProfileRead | None = None

    periods: tuple[ScheduledPeriod, ...]  # none, if no feasible schedule was found
    operations: int | None
    interrupted_kw: float | None = None  # the most that the steps of any period interrupt
    held: tuple[str, ...]
    # For each transformer whose tap moves: its position in each period.
    taps: dict[str, list[int]] = field(default_factory=dict, compare=False)

    energy_loss_kwh: float | None
    initial_energy_loss_kwh: float | None  # with no switching at all
    total_kwh: float | None
    lower_bound_kwh: float | None
    gap_percent: float | None
    infeasible_times: tuple[str, ...]
    cured_by_taps: tuple[str, ...] = ()  # the held taps that give it a schedule, once they are free

    # These two are given only where one configuration is to serve throughout.
    switching_every_row_saves_kwh: float | None = None
    violations: tuple[Violation, ...] = ()  # of the least violating one, if none keeps the limits

    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    _detail: ScheduleDetail = field(compare=False)

    def to_table(self) -> list[Row]:
        """Give a row for each period."""
        return without_columns(plain(self.periods), "steps")

    def summary(self) -> str:
        """Say what the schedule loses and what is proven, or why there is none."""
        if not self.periods:
            verdict = f"{self.network}: {self._why_there_is_no_schedule()}."
            return paragraph(verdict, held_taps_notice(self.cured_by_taps))
        outcome = (
            f"{self.operations} operations over {len(self.periods)} periods give "
            f"a loss of {self.energy_loss_kwh:.1f} kWh"
        )
        if self.initial_energy_loss_kwh is not None:
            outcome += f", against {self.initial_energy_loss_kwh:.1f} kWh without switching"
        return paragraph(
            f"{self.network}: {outcome}.",
            interruption_notice(self.interrupted_kw or 0),
            self._certainty(),
            saving_by_switching_every_row(self.switching_every_row_saves_kwh, self.energy_loss_kwh),
        )

    def _why_there_is_no_schedule(self) -> str:
        """Say that no schedule keeps the limits, with the first time or limit at fault."""
        outcome = "exists" if self.status == "infeasible" else "was found"
        text = f"no feasible schedule {outcome}"
        if self.infeasible_times:
            return f"{text}: nothing keeps the limits at {self.infeasible_times[0]}"
        if self.violations:
            return f"{text}: in the least violating configuration, {self.violations[0]}"
        return text

    def _certainty(self) -> str:
        """Say how close to the optimum the schedule is proven to be."""
        if self.gap_percent is None:
            return "Nothing is proven."
        if self.status == "optimal":
            return f"This is optimal, proven within {self.gap_percent:.3f} %."
        return f"The gap is {self.gap_percent:.3f} %."

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return self.status not in FEASIBLE

    def _describe(self) -> Description:
        """Say what the report shows."""
        return Description(
            network=self.network,
            figures=[
                KeyFigure("status", self.status),
                KeyFigure("present state", self.initial_energy_loss_kwh, ".1f", "kWh"),
                KeyFigure("energy lost", self.energy_loss_kwh, ".1f", "kWh"),
                KeyFigure("operations", self.operations),
                KeyFigure("with their cost", self.total_kwh, ".1f", "kWh"),
                KeyFigure("lower bound", self.lower_bound_kwh, ".1f", "kWh"),
                KeyFigure("gap", self.gap_percent, ".4f", "%", scope="of the energy with the cost"),
                KeyFigure("time", self.seconds, ".2f", "s"),
                grid.violations_figure(self.violations, flow=None),
            ],
            profile=self.profile,
            asked=asked_of(self.network, self._detail.study),
            tables=[
                grid.violations_table(self.violations, self._detail.study.circuit.index),
                self._changes_table(),
                taps_table(self.taps, {}, [period.time for period in self.periods]),
                ResultTable("Open now", [{"open": self._detail.initial_open}]),
                self._periods_table(),
            ],
            stories=self._stories,
            plots=self._plots(),
        )

    def _changes_table(self) -> ResultTable:
        """Tabulate the periods that begin with switching, each against the present state."""
        open_now = self._detail.initial_open
        rows = []
        links = []
        for index, period in enumerate(self.periods):
            if not period.operations:
                continue
            steps = [step_in_words(step) for step in period.steps]
            rows.append(
                {
                    "time": period.time,
                    "steps": ", ".join(steps),
                    "closed_since_now": ", ".join(only_in(open_now, period.open)),
                    "opened_since_now": ", ".join(only_in(period.open, open_now)),
                    "loss_kw": period.loss_kw,
                    "without_switching_kw": self._detail.initial_kw[index],
                }
            )
            links.append(MapLink(story_key_of_row(index)))
        return ResultTable("Changes from the present state", rows, Position.ABOVE, links)

    def _periods_table(self) -> ResultTable:
        """Tabulate all periods, each with the loss that it would have without switching."""
        rows = self.to_table()
        for index, row in enumerate(rows):
            row["without_switching_kw"] = self._detail.initial_kw[index]
        position = Position.FOLDED if len(rows) > _MOST_PERIODS_UNFOLDED else Position.BELOW
        return table_of_stories("Periods", rows, position)

    def _plots(self) -> list[Plot]:
        """List the plots of the switches that move, if any do, and of the loss."""
        if not self.periods:
            return []
        losses = Plot("Loss", "period_losses", self)
        if not moved_switches(self):
            return [losses]
        return [Plot("Switch states", "timeline", self), losses]

    def _stories(self) -> Iterator[Story]:
        """Yield each period's map: first that with the most loss, then those that switch."""
        worst = max(self.periods, key=lambda period: period.loss_kw or 0, default=None)

        def rank(index: int) -> tuple[bool, bool]:
            period = self.periods[index]
            return period is not worst, not period.operations

        for index in sorted(range(len(self.periods)), key=rank)[:_MOST_PERIODS_ON_THE_MAP]:
            yield self._story_of_period(index)

    def _story_of_period(self, index: int) -> Story:
        """Show a period's own switching at its load, and the present state beside it."""
        period = self.periods[index]
        circuit = self._detail.study.circuit
        solve = partial(flow_with_open, circuit_in(circuit, cases_of(circuit).of_row[index]))
        open_now = self._detail.initial_open
        open_before = self.periods[index - 1].open if index else open_now
        to_close = only_in(open_before, period.open)
        to_open = only_in(period.open, open_before)
        before = cache(partial(solve, open_before))
        scenes = [Scene("Without any switching", cache(partial(solve, open_now)), button="Now")]
        if period.operations and set(open_before) != set(open_now):
            scenes.append(Scene("Before this period's switching", before, button="Before"))
        first_step = len(scenes)
        scenes += step_scenes(period.steps, before, open_before)
        scheduled = cache(partial(solve, period.open))
        scenes.append(Scene("Scheduled", scheduled, compared_with=before, button="Scheduled"))
        return Story(
            story_key_of_row(index),
            f"From {period.time}",
            scenes,
            switching_marks(to_close, to_open),
            first_step,
            note="" if period.operations else "There is nothing to switch in this period.",
        )


def moved_switches(schedule: Schedule) -> list[str]:
    """List the switches that a schedule operates, in the order in which they are first open."""
    open_sets = [detail_of(schedule).initial_open, *(period.open for period in schedule.periods)]
    always_open = set(open_sets[0]).intersection(*open_sets)
    ever_open = dict.fromkeys(switch for opened in open_sets for switch in opened)
    return [switch for switch in ever_open if switch not in always_open]
