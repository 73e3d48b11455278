"""What `verify` finds out about a schedule.

A schedule's *total* is the energy that it loses plus the cost of its operations, in kWh. That is
the verdict's objective, so its `objective_value` and `objective_bound` are totals too.
"""

from dataclasses import dataclass

from hybrid_recon.results.describing import grid
from hybrid_recon.results.describing.description import (
    Description,
    KeyFigure,
    Position,
    ResultTable,
)
from hybrid_recon.results.question import asked_of
from hybrid_recon.results.result import Row, detail_of, paragraph, plain
from hybrid_recon.results.verdict import Verdict


@dataclass(frozen=True)
class CheckedPeriod:
    """One row of a schedule, with what its own power flow shows."""

    time: str
    hours: float
    open: tuple[str, ...]
    operations: int  # from the period before, or from the present state
    loss_kw: float | None
    v_min_pu: float | None
    radial: bool
    within_limits: bool
    claimed_kw: float | None


@dataclass(frozen=True, repr=False, kw_only=True)
class ScheduleVerdict(Verdict):
    """The result of `verify` with a schedule. `open`, `loops` and `unfed_buses` are one period's.

    That is the first period that is not radial, or else the first of all.
    """

    operations: int
    periods: tuple[CheckedPeriod, ...]
    refuted_figure: str | None  # why a claimed figure does not hold

    _JSON_PROPERTIES = ("lower_bound_kw", "total_kwh", "lower_bound_kwh")

    @property
    def total_kwh(self) -> float | None:
        """The energy lost, plus the cost of the operations."""
        return self.objective_value

    @property
    def lower_bound_kwh(self) -> float | None:
        """The proven bound on the total of every schedule within the limits."""
        return self.objective_bound

    def to_table(self) -> list[Row]:
        """Give a row for each period."""
        return plain(self.periods)

    def summary(self) -> str:
        """Say how good the schedule is, what it loses, and whether its claimed figures hold."""
        return paragraph(
            f"{self.network}: the schedule {self._standing()}.",
            self._totals(),
            self._claim(),
            self._best_total(),
        )

    def _standing(self) -> str:
        """Say what is wrong with the schedule, or else how close to the optimum it is."""
        if self.verdict == "not_radial":
            time = next(period.time for period in self.periods if not period.radial)
            return f"is not radial at {time}: {self._why_not_radial()}"
        if self.verdict == "infeasible":
            return f"is radial but infeasible: {self._why_infeasible()}"
        if not self.within_limits:
            return "is radial, but cannot be judged; see the warnings"
        standing = "not proven optimal" if self.verdict == "undecided" else self.verdict
        return f"is radial, within limits and {standing}"

    def _totals(self) -> str:
        """Say what the schedule loses, and how far below its total the bound is."""
        if self.energy_loss_kwh is None:
            return ""
        text = f"Its {self.operations} operations give a loss of {self.energy_loss_kwh:.1f} kWh"
        if self.total_kwh != self.energy_loss_kwh:
            text += f", or {self.total_kwh:.1f} kWh with their cost"
        if self.gap_percent is not None:
            text += f", and the lower bound is {self.gap_percent:.3f} % below that"
        return f"{text}."

    def _claim(self) -> str:
        """Say whether the claimed figures hold. The text is empty if none was judged."""
        if self.refuted_figure:
            return f"The claim does not hold: {self.refuted_figure}."
        return "The claim holds." if self.claim_holds else ""

    def _best_total(self) -> str:
        """Give the best total known, unless the schedule may be as good."""
        if self.best_objective_value is None or self.verdict in ("optimal", "undecided"):
            return ""
        return f"`schedule` finds one with {self.best_objective_value:.1f} kWh."

    def _describe(self) -> Description:
        """Say what the report shows."""
        study = detail_of(self).study
        tables = [ResultTable("Periods", self.to_table(), Position.ABOVE)]
        if study:
            tables.insert(0, grid.violations_table(self.violations, study.circuit.index))
        return Description(
            network=self.network,
            figures=[
                KeyFigure("verdict", self.verdict),
                KeyFigure("energy lost", self.energy_loss_kwh, ".1f", "kWh"),
                KeyFigure("operations", self.operations),
                KeyFigure("with their cost", self.total_kwh, ".1f", "kWh"),
                KeyFigure("best known", self.best_objective_value, ".1f", "kWh"),
                KeyFigure("lower bound", self.lower_bound_kwh, ".1f", "kWh"),
                KeyFigure("gap", self.gap_percent, ".4f", "%", scope="of the energy with the cost"),
            ],
            profile=self.profile,
            asked=asked_of(self.network, study),
            tables=tables,
        )
