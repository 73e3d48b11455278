"""What `verify` finds out about a claim.

A claim is a configuration, perhaps with placed units, and perhaps with figures: a loss
(`claimed_kw`), a value of the objective (`claimed`), or both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from hybrid_recon.engine.evaluation.progress import gap_percent
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.network.placing import Choice, Unit, units_text
from hybrid_recon.network.printed import last_digit_of
from hybrid_recon.results.describing import grid
from hybrid_recon.results.describing.description import (
    MAIN_STORY,
    Description,
    KeyFigure,
    MapLink,
    MarkedSwitches,
    Position,
    ResultTable,
    Scene,
    Story,
    SwitchMark,
    story_key_of_row,
    story_of_load_case,
)
from hybrid_recon.results.describing.load_cases import other_rows
from hybrid_recon.results.describing.stories import (
    heaviest_row,
    in_row,
    only_in,
    table_of_stories,
)
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.question import ProfileRead, asked_of
from hybrid_recon.results.result import (
    Deferred,
    Detailed,
    Result,
    Row,
    amount,
    answer_is_no,
    detail_of,
    paragraph,
)
from hybrid_recon.results.violations import Violation

USUAL_TOLERANCE_PERCENT = 0.1  # within which a claim holds


@dataclass(frozen=True, eq=False)
class VerdictDetail:
    """What reports need of a verdict, beyond what its user sees."""

    flow: Flow | None  # None if the claim could not be read, or names no switches
    tolerance_percent: float
    gap_percent: float  # within which it counts as optimal
    best: Flow | None = None
    study: Study | None = None


@dataclass(frozen=True)
class Dominance:
    """A point is dominated if another is as good in every objective, and better in one."""

    objectives: tuple[str, ...]
    values: tuple[float, ...]
    dominated: bool | None  # None if the front that was found is not the whole true one
    by_open: tuple[str, ...] | None = None
    by_values: tuple[float, ...] | None = None
    by_placed: tuple[Unit, ...] = ()

    def __str__(self) -> str:
        point = f"Its point ({', '.join(self.objectives)}) = ({_values_text(self.values)})"
        if self.dominated:
            opened = listed(self.by_open or (), 60)
            if self.by_placed:
                opened += f", with {listed(self.by_placed, 25)},"
            better_values = _values_text(self.by_values or ())
            return f"{point} is dominated: opening {opened} gives ({better_values})."
        if self.dominated is None:
            return f"{point} is not dominated by any that was found, but the front is not proven."
        return f"{point} is not dominated: it lies on the true front."


def _values_text(values: Sequence[float]) -> str:
    return ", ".join(f"{value:.6g}" for value in values)


class _ClaimedFigure(NamedTuple):
    """A figure that was claimed, with the proven lower bound on its quantity if there is one."""

    quantity: str  # "loss", or the name of the objective
    value: float
    bound: float | None

    @property
    def is_below_bound(self) -> bool:
        """Whether no configuration within the limits can give so little."""
        return self.bound is not None and is_below(self.value, self.bound)


@dataclass(frozen=True, repr=False, kw_only=True)
class Verdict(Result, Detailed[VerdictDetail]):
    """The result of `verify`. `claim_holds` is None where no figure was claimed."""

    network: str
    label: str | None
    verdict: str  # "optimal", "suboptimal", "undecided", "infeasible" or "not_radial"
    error: str | None  # why a row of a table was not judged; its verdict is then "undecided"
    objective: str = "loss"  # that the verdict and the gap are about
    profile: ProfileRead | None = None  # The losses are then means over its time.
    choice: Choice | None  # the units that were allowed; None if only the switching was judged

    # The claim
    open: tuple[str, ...]
    placed: tuple[Unit, ...]
    claimed_kw: float | None
    claimed: float | None = None
    figure_alone: bool = False  # It names no switches, so it was held against the bound alone.
    claim_holds: bool | None
    holds_on: tuple[str, ...]  # other bundled copies of the system, on which the claim does hold

    # What its power flow shows
    radial: bool | None
    within_limits: bool | None
    objective_value: float | None = None
    loss_kw: float | None
    energy_loss_kwh: float | None = None
    taps: dict[str, list[int]] = field(default_factory=dict, compare=False)  # as in a plan
    loops: tuple[tuple[str, ...], ...]
    unfed_buses: tuple[str, ...]
    violations: tuple[Violation, ...]
    locked_switches_moved: tuple[str, ...]
    outside_choice: tuple[str, ...]  # why its units are not among those allowed

    # What it is held against
    objective_bound: float | None = None
    gap_percent: float | None
    best_open: tuple[str, ...] | None
    best_placed: tuple[Unit, ...] | None
    best_taps: dict[str, list[int]] = field(default_factory=dict, compare=False)
    best_objective_value: float | None = None
    best_loss_kw: float | None
    dominance: Dominance | None = None  # if it was held against a front

    held: tuple[str, ...]
    interrupted: bool
    warnings: tuple[str, ...]
    _detail: VerdictDetail | Deferred[VerdictDetail] = field(compare=False)

    _JSON_PROPERTIES: ClassVar[tuple[str, ...]] = ("lower_bound_kw",)

    @property
    def lower_bound_kw(self) -> float | None:
        """The proven bound, if the objective is the loss."""
        return self.objective_bound if self.objective == "loss" else None

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return self.claim_holds is False or self.verdict in ("infeasible", "not_radial")

    def to_table(self) -> list[Row]:
        """Give one row, with the claim and the verdict."""
        row: Row = {
            "label": self.label,
            "verdict": self.verdict,
            "claimed_kw": self.claimed_kw,
            "loss_kw": self.loss_kw,
            "claim_holds": self.claim_holds,
            "gap_percent": self.gap_percent,
            "open": self.open,
            "error": self.error,
        }
        if self.objective != "loss" or self.claimed is not None:
            row["claimed"] = self.claimed
            row["objective_value"] = self.objective_value
        if self.dominance:
            row["dominated"] = self.dominance.dominated
            row["dominated_by"] = self.dominance.by_open
        row["place"] = units_text(self.placed) or None
        row["holds_on"] = self.holds_on or None
        return [row]

    # The summary

    def summary(self) -> str:
        """Say how good the configuration is, whether the claim holds, and what does better."""
        if self.figure_alone:
            return paragraph(f"{self.network}:", self._figure_alone(), self._what_does_better())
        return paragraph(
            f"{self.network}:",
            self._finding(),
            self._whether_the_claim_holds(),
            str(self.dominance) if self.dominance else self._what_does_better(),
            _what_was_judged([self]),
        )

    def _figure_alone(self) -> str:
        """Say how a figure that came without switches stands against the bound."""
        figure = self.claimed if self.claimed_kw is None else self.claimed_kw
        unit = " kW" if self.objective == "loss" else ""
        bound = amount(self.objective, self.objective_bound)
        if self.objective_bound is None and self.verdict == "infeasible":
            finding = "does not hold: no configuration keeps the limits"
        elif self.objective_bound is None and self.verdict == "undecided":
            finding = "cannot be judged, since no bound is proven"
        else:
            finding = {
                "infeasible": f"does not hold: it is below the proven bound, {bound}",
                "optimal": "agrees with the proven optimum",
                "suboptimal": "is not refuted by the bound, but is not the best",
                "undecided": f"is not refuted by the bound, {bound}, but nothing more is proven",
            }[self.verdict]
        return f"the claim of {figure:g}{unit} {finding}."

    def _finding(self) -> str:
        """Say what is wrong with the configuration, or else how close to the optimum it is."""
        if self.error:
            return f"the claim was not judged: {self.error}."
        if self.verdict == "not_radial":
            return f"the configuration is not radial: {self._why_not_radial()}."
        if self.outside_choice:
            return f"the units are not among those allowed: {self.outside_choice[0]}."
        if self.verdict == "infeasible":
            return f"the configuration is radial but infeasible: {self._why_infeasible()}."
        if self.loss_kw is None or not self.within_limits:
            return "the configuration is radial, but cannot be judged; see the warnings."
        if self.dominance:
            return "the configuration is radial and within limits."
        standing = "not proven optimal" if self.verdict == "undecided" else self.verdict
        return paragraph(
            f"the configuration is radial, within limits and {standing}.",
            self._value_and_gap(),
            self._near_miss(),
        )

    def _why_not_radial(self) -> str:
        """Name the first loop and the unfed buses."""
        reasons = []
        if self.loops:
            reasons.append(f"branches {listed(self.loops[0], 40)} form a loop")
        if self.unfed_buses:
            reasons.append(f"bus {listed(self.unfed_buses)} is not fed")
        return ", and ".join(reasons)

    def _why_infeasible(self) -> str:
        """Name the first broken limit, or else the locked switches that were moved."""
        if self.violations:
            return str(self.violations[0])
        return f"it moves the locked switch {listed(self.locked_switches_moved)}"

    def _value_and_gap(self) -> str:
        """Say what the objective's true value is, and how far below it the lower bound is."""
        opening = "It loses" if self.objective == "loss" else f"Its {self.objective} is"
        text = f"{opening} {amount(self.objective, self.objective_value)}"
        if self.gap_percent is not None:
            text += f", and the lower bound is {self.gap_percent:.3f} % below that"
        return f"{text}."

    def _near_miss(self) -> str:
        """Say so if the configuration is beaten by so little that `solve` might call it optimal."""
        best_is_lower_percent = gap_percent(self.objective_value, self.best_objective_value)
        if self.verdict != "suboptimal" or not best_is_lower_percent:
            return ""
        accepted_percent = detail_of(self).gap_percent
        if best_is_lower_percent > accepted_percent:
            return ""
        return (
            f"The best is only {best_is_lower_percent:.4f} % below it, so `solve` could accept it "
            f"within its gap of {accepted_percent:g} %."
        )

    def _whether_the_claim_holds(self) -> str:
        """Say whether the claimed figure holds. The text is empty if none was judged."""
        figure = _deciding_figure(self)
        if self.claim_holds is None or figure is None:
            return ""
        is_loss = figure.quantity == "loss"
        subject = f"The claim of {figure.value:g}"
        if is_loss:
            subject += " kW"
        if self.claim_holds and figure.is_below_bound:
            tolerance_percent = detail_of(self).tolerance_percent
            return (
                f"{subject} holds only within the tolerance of {tolerance_percent:g} %: "
                f"it lies below the proven bound, {amount(figure.quantity, figure.bound)}."
            )
        if self.claim_holds:
            return f"{subject} holds."
        text = f"{subject} does not hold"
        if figure.is_below_bound:
            verb = "loses" if is_loss else "gives"
            text += f": no configuration within the limits {verb} so little"
        if self.holds_on:
            text += f". It holds on {listed(self.holds_on)}, another copy of this system's data"
        return f"{text}."

    def _what_does_better(self) -> str:
        """Name the best configuration known, unless the claimed one may be as good."""
        if self.best_open is None or self.verdict in ("optimal", "undecided"):
            return ""
        subject = f"Opening {listed(self.best_open, 60)}"
        if self.choice and self.best_placed:
            subject += f", with {listed(self.best_placed, 25)},"
        return f"{subject} gives {amount(self.objective, self.best_objective_value)}."

    # The report

    def _describe(self) -> Description:
        """Say what the report shows."""
        detail = detail_of(self)
        tables = []
        plots = []
        if detail.flow:
            index = circuit_of(detail.flow).index
            tables.append(grid.violations_table(self.violations, index))
            tables.append(grid.units_table(self.placed, index))
            tables.append(self._switches_table(detail.flow))
            tables += grid.flow_tables(detail.flow, objective=self.objective)
            plots = grid.plots_of_one_flow(detail.flow)
        return Description(
            network=self.network,
            figures=self._figures(),
            open=self.open,
            profile=self.profile,
            asked=asked_of(self.network, detail.study),
            tables=tables,
            stories=self._stories,
            plots=plots,
        )

    def _figures(self) -> list[KeyFigure]:
        """List the key figures, in the order of the report."""
        all_rows = grid.over_all_rows(self.profile)
        figures = [
            KeyFigure("verdict", self.verdict),
            KeyFigure("claimed loss", self.claimed_kw, "g", "kW"),
            KeyFigure("true loss", self.loss_kw, ".3f", "kW", scope=all_rows),
            KeyFigure("energy lost", self.energy_loss_kwh, ",.1f", "kWh", scope=all_rows),
            KeyFigure("best known", self.best_loss_kw, ".3f", "kW", scope=all_rows),
            KeyFigure("claimed value", self.claimed, "g"),
        ]
        if self.objective == "loss":
            figures.append(
                KeyFigure("lower bound", self.objective_bound, ".3f", "kW", scope=all_rows)
            )
        else:
            figures.append(KeyFigure("true objective", self.objective_value, ".6g"))
            figures.append(KeyFigure("best objective", self.best_objective_value, ".6g"))
            figures.append(KeyFigure("lower bound", self.objective_bound, ".6g"))
        gap_scope = "of the true loss" if self.objective == "loss" else "of the true objective"
        figures.append(KeyFigure("gap", self.gap_percent, ".4f", "%", scope=gap_scope))
        figures.append(grid.violations_figure(self.violations, detail_of(self).flow))
        return figures

    def _switches_table(self, checked: Flow) -> ResultTable:
        """Tabulate the switches that are open as checked or in the best, the differing first."""
        index = circuit_of(checked).index
        open_in_best = self.best_open or ()
        switches = list(dict.fromkeys((*checked.open, *open_in_best)))
        switches.sort(key=lambda switch: switch in checked.open and switch in open_in_best)
        rows: list[Row] = [
            {
                "switch": switch,
                "name": index.name_of(switch),
                "between": grid.ends_of_switch(index, switch),
                "as_checked": _switch_state(switch, checked.open),
                "in_the_best": _switch_state(switch, self.best_open),
            }
            for switch in switches
        ]
        links = [MapLink(find=f"switch {switch}") for switch in switches]
        return ResultTable("The switches that were checked", rows, Position.ON_THE_PAGE, links)

    def _stories(self) -> Iterator[Story]:
        """Yield the map of the claim, and then one for each load case worth showing."""
        checked = detail_of(self).flow
        if checked:
            yield _story_of_claim(self, checked, MAIN_STORY, "", heaviest_row(checked))
            for row in other_rows(checked):
                yield _story_of_claim(self, checked, story_of_load_case(row), "", row)


def _switch_state(switch: str, opened: tuple[str, ...] | None) -> str | None:
    """Say whether a switch is "open" or "closed" in a configuration, if there is one."""
    if opened is None:
        return None
    return "open" if switch in opened else "closed"


def _story_of_claim(
    verdict: Verdict, checked: Flow, key: str, title: str, row: str | None
) -> Story:
    """Show the configuration that was `checked` on the map, beside the best one known.

    Under a profile, both are at the loads of its row with the label `row`.
    """
    claim = Scene(
        "The configuration that was checked",
        in_row(checked, row),
        button="Checked",
        units=verdict.placed,
    )
    best = detail_of(verdict).best
    if best is None:
        marked = [MarkedSwitches("open as checked", SwitchMark.OPEN, checked.open, "checked:")]
        return Story(key, title, [claim], marked, load_case=row)
    rival = Scene(
        "The best configuration known",
        in_row(best, row),
        compared_with=claim.flow,
        button="Best",
        units=verdict.best_placed or (),
    )
    only_checked = only_in(checked.open, best.open)
    only_best = only_in(best.open, checked.open)
    in_both = only_in(checked.open, only_checked)
    marked = [
        MarkedSwitches("open only as checked", SwitchMark.OPEN, only_checked, "checked:"),
        MarkedSwitches("open in both", SwitchMark.UNCHANGED, in_both, "both:"),
        MarkedSwitches("open only in the best", SwitchMark.CLOSED, only_best, "best:"),
    ]
    # The map opens with the last scene, and the claim is what the result is about.
    return Story(key, title, [rival, claim], marked, load_case=row)


def _deciding_figure(verdict: Verdict) -> _ClaimedFigure | None:
    """Pick the claimed figure to speak of: of a loss and a value, the loss only if it is wrong."""
    figure = None
    if verdict.claimed is not None:
        figure = _ClaimedFigure(verdict.objective, verdict.claimed, verdict.objective_bound)
    if verdict.claimed_kw is None:
        return figure
    if figure is not None:
        tolerance_percent = detail_of(verdict).tolerance_percent
        if agrees(verdict.claimed_kw, verdict.loss_kw or 0, tolerance_percent):
            return figure
    return _ClaimedFigure("loss", verdict.claimed_kw, verdict.lower_bound_kw)


def _what_was_judged(verdicts: Sequence[Verdict]) -> str:
    """Say whether the claims' units were judged too. The text is empty if none has units."""
    if verdicts[0].choice:
        return f"The search for the best allowed {verdicts[0].choice}."
    if any(verdict.placed for verdict in verdicts):
        return "Only the switching was judged, with the units as given."
    return ""


@dataclass(frozen=True, repr=False, kw_only=True)
class Verdicts(Result):
    """The result of `verify_claims`: a verdict for each row."""

    network: str
    claims: tuple[Verdict, ...]
    interrupted: bool
    warnings: tuple[str, ...]

    @property
    def _answer_is_no(self) -> bool:
        """Whether the command line exits with status 1."""
        return any(map(answer_is_no, self.claims))

    def to_table(self) -> list[Row]:
        """Give a row for each claim."""
        return [row for claim in self.claims for row in claim.to_table()]

    def summary(self) -> str:
        """Count the claims that are refuted, optimal, or otherwise remarkable."""
        return paragraph(*self._sentences(), _what_was_judged(self.claims))

    def _sentences(self) -> Iterator[str]:
        """Yield the summary's counts, leaving out those that do not apply."""
        claims = self.claims
        refuted = [claim for claim in claims if answer_is_no(claim)]
        optimal = [claim for claim in claims if claim.verdict == "optimal"]
        yield (
            f"{self.network}: of {len(claims)} claims, {len(refuted)} refuted "
            f"and {len(optimal)} with an optimal configuration."
        )
        first = claims[0]
        # Claims with different given units each have a best value of their own.
        if first.best_open and all(claim.best_placed == first.best_placed for claim in claims):
            best = amount(first.objective, first.best_objective_value)
            yield f"The best known {first.objective} is {best}."
        against_front = [claim.dominance for claim in claims if claim.dominance]
        if against_front:
            dominated = [point for point in against_front if point.dominated]
            yield f"{len(dominated)} are dominated."
        upheld = [_deciding_figure(claim) for claim in claims if claim.claim_holds]
        too_low = [figure for figure in upheld if figure and figure.is_below_bound]
        if too_low:
            yield f"{len(too_low)} hold within the tolerance, but lie below the proven bound."
        copies = [name for claim in claims for name in claim.holds_on]
        if copies:
            yield f"{len(copies)} of the refuted hold on {listed(dict.fromkeys(copies))}."
        unread = [claim for claim in claims if claim.error]
        if unread:
            yield f"{len(unread)} could not be read."

    def _describe(self) -> Description:
        """Say what the report shows."""
        study = detail_of(self.claims[0]).study if self.claims else None
        return Description(
            network=self.network,
            asked=asked_of(self.network, study),
            tables=[table_of_stories("Claims", self.to_table())],
            stories=self._stories,
        )

    def _stories(self) -> Iterator[Story]:
        """Yield the map of each claim that could be read."""
        for row_index, claim in enumerate(self.claims):
            checked = detail_of(claim).flow
            if checked:
                title = claim.label or f"Claim {row_index + 1}"
                key = story_key_of_row(row_index)
                yield _story_of_claim(claim, checked, key, title, heaviest_row(checked))


def agrees(claimed: float, true: float, tolerance_percent: float) -> bool:
    """Say whether a claimed figure is within a tolerance of the true one."""
    return abs(claimed - true) <= tolerance_percent / 100 * abs(true)


def is_below(claimed: float, bound: float) -> bool:
    """Say whether a claim lies below a bound by more than its own rounding.

    A paper may have cut its digits off, so that rounding is a whole unit of the last one.
    """
    return claimed + last_digit_of(claimed) <= bound
