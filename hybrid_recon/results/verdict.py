"""What `verify` finds out about a claim."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hybrid_recon.engine.evaluation.progress import gap_percent
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.network.placing import Choice, Unit, units_text
from hybrid_recon.network.printed import last_digit_of
from hybrid_recon.results.flow import Flow, ProfileRead, Violation
from hybrid_recon.results.result import (
    Deferred,
    Detailed,
    Result,
    Row,
    amount,
    answer_is_no,
    detail_of,
)

USUAL_TOLERANCE_PERCENT = 0.1  # within which a claim holds


@dataclass(frozen=True, eq=False)
class VerdictDetail:
    flow: Flow | None  # None if the claim could not be read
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

    def __str__(self) -> str:
        own, other = (
            ", ".join(f"{v:.6g}" for v in one or ()) for one in (self.values, self.by_values)
        )
        point = f"Its point ({', '.join(self.objectives)}) = ({own})"
        if self.dominated:
            return (
                f"{point} is dominated: opening {listed(self.by_open or (), 60)} gives ({other})."
            )
        if self.dominated is None:
            return f"{point} is not dominated by any that was found, but the front is not proven."
        return f"{point} is not dominated: it lies on the true front."


@dataclass(frozen=True, repr=False, kw_only=True)
class Verdict(Result, Detailed[VerdictDetail]):
    """The result of `verify`. `claim_holds` is None where no loss was claimed."""

    network: str
    label: str | None
    verdict: str  # "optimal", "suboptimal", "undecided", "infeasible" or "not_radial"
    error: str | None  # why a row of a table was not judged; its verdict is then "undecided"
    open: tuple[str, ...]
    radial: bool
    within_limits: bool
    loss_kw: float | None
    claimed_kw: float | None
    claim_holds: bool | None
    gap_percent: float | None
    best_open: tuple[str, ...] | None
    best_loss_kw: float | None
    loops: tuple[tuple[str, ...], ...]
    unfed_buses: tuple[str, ...]
    violations: tuple[Violation, ...]
    locked_switches_moved: tuple[str, ...]
    interrupted: bool
    warnings: tuple[str, ...]
    held: tuple[str, ...]
    placed: tuple[Unit, ...]
    best_placed: tuple[Unit, ...] | None
    choice: Choice | None  # of units that it was judged within; None if only the switching was
    outside_choice: tuple[str, ...]  # why the units are not within it
    holds_on: tuple[str, ...]  # other bundled copies of the system, on which the claim does hold
    _detail: VerdictDetail | Deferred[VerdictDetail] = field(compare=False)
    objective: str = "loss"  # that the verdict and the gap are about
    claimed: float | None = None
    objective_value: float | None = None
    best_objective_value: float | None = None
    objective_bound: float | None = None
    dominance: Dominance | None = None  # if it was held against a front
    profile: ProfileRead | None = None  # The losses are then means over its time.
    energy_loss_kwh: float | None = None

    _JSON_PROPERTIES = ("lower_bound_kw",)

    @property
    def lower_bound_kw(self) -> float | None:
        """The proven bound, if the objective is the loss."""
        return self.objective_bound if self.objective == "loss" else None

    @property
    def _answer_is_no(self) -> bool:
        return self.claim_holds is False or self.verdict in ("infeasible", "not_radial")

    def to_table(self) -> list[Row]:
        names = ("label", "verdict", "claimed_kw", "loss_kw", "claim_holds", "gap_percent", "open")
        row = {name: getattr(self, name) for name in (*names, "error")}
        if self.objective != "loss" or self.claimed is not None:
            row |= {"claimed": self.claimed, "objective_value": self.objective_value}
        if self.dominance:
            row |= {"dominated": self.dominance.dominated, "dominated_by": self.dominance.by_open}
        return [row | {"place": units_text(self.placed) or None, "holds_on": self.holds_on or None}]

    def summary(self) -> str:
        parts = (
            self._finding(),
            self._claim(),
            str(self.dominance or self._better()),
            _scope([self]),
        )
        return " ".join(filter(None, (f"{self.network}:", *parts)))

    def _finding(self) -> str:
        if self.error:
            return f"the claim was not judged: {self.error}."
        if self.verdict == "not_radial":
            faults = [f"branches {listed(loop, 40)} form a loop" for loop in self.loops[:1]]
            faults += [f"bus {listed(self.unfed_buses)} is not fed"] if self.unfed_buses else []
            return f"the configuration is not radial: {', and '.join(faults)}."
        if self.outside_choice:
            return f"the units are outside the choice: {self.outside_choice[0]}."
        if self.verdict == "infeasible":
            moved = f"it moves the locked switch {listed(self.locked_switches_moved)}"
            return f"the configuration is radial but infeasible: {(*self.violations, moved)[0]}."
        if self.loss_kw is None or not self.within_limits:
            return "the configuration is radial, but cannot be judged; see the warnings."
        gap = (
            "" if self.gap_percent is None else f", {self.gap_percent:.3f} % above the lower bound"
        )
        standing = "not proven optimal" if self.verdict == "undecided" else self.verdict
        if self.dominance:
            return "the configuration is radial and within limits."
        value = amount(self.objective, self.objective_value)
        worth = "It loses" if self.objective == "loss" else f"Its {self.objective} is"
        return (
            f"the configuration is radial, within limits and {standing}. "
            f"{worth} {value}{gap}.{self._closeness()}"
        )

    def _closeness(self) -> str:
        """A plan that `solve` calls optimal may be beaten by less than its gap."""
        above_percent = gap_percent(self.objective_value, self.best_objective_value)
        if self.verdict != "suboptimal" or not above_percent:
            return ""
        return (
            f" It is only {above_percent:.4f} % above the best, so `solve` could accept it "
            f"within its gap of {detail_of(self).gap_percent:g} %."
        ) * (above_percent <= detail_of(self).gap_percent)

    def _claim(self) -> str:
        claimed, bound, of = _claim_and_bound(self)
        if self.claim_holds is None or claimed is None:
            return ""
        claim = f"The claim of {claimed:g} kW" if of == "loss" else f"The claim of {claimed:g}"
        impossible = _is_under(claimed, bound)
        if self.claim_holds and impossible:
            tolerance = detail_of(self).tolerance_percent
            return (
                f"{claim} holds only within the tolerance of {tolerance:g} %: "
                f"it lies below the proven bound, {amount(of, bound)}."
            )
        if self.claim_holds:
            return f"{claim} holds."
        verb = "loses" if of == "loss" else "gives"
        reason = f": no configuration within the limits {verb} so little" * impossible
        copy = f" It holds on {listed(self.holds_on)}, another copy of this system's data."
        return f"{claim} does not hold{reason}.{copy * bool(self.holds_on)}"

    def _better(self) -> str:
        if self.best_open is None or self.verdict in ("optimal", "undecided"):
            return ""
        units = (
            f", with {listed(self.best_placed, 25)}," if self.choice and self.best_placed else ""
        )
        best = amount(self.objective, self.best_objective_value)
        return f"Opening {listed(self.best_open, 60)}{units} gives {best}."


def _claim_and_bound(verdict: Verdict) -> tuple[float | None, float | None, str]:
    """With what they are of. Of two claims, it is the one that fails."""
    if verdict.claimed_kw is not None and (verdict.claimed is None or _loss_is_wrong(verdict)):
        return verdict.claimed_kw, verdict.lower_bound_kw, "loss"
    return verdict.claimed, verdict.objective_bound, verdict.objective


def _loss_is_wrong(verdict: Verdict) -> bool:
    tolerance = detail_of(verdict).tolerance_percent
    return not agrees(verdict.claimed_kw or 0, verdict.loss_kw or 0, tolerance)


def _scope(verdicts: Sequence[Verdict]) -> str:
    if verdicts[0].choice:
        return f"Judged within {verdicts[0].choice}."
    has_units = any(verdict.placed for verdict in verdicts)
    return "Only the switching was judged, with the units as given." * has_units


@dataclass(frozen=True, repr=False, kw_only=True)
class Verdicts(Result):
    """The result of `verify_claims`: a verdict for each row."""

    network: str
    claims: tuple[Verdict, ...]
    interrupted: bool
    warnings: tuple[str, ...]

    @property
    def _answer_is_no(self) -> bool:
        return any(map(answer_is_no, self.claims))

    def to_table(self) -> list[Row]:
        return [row for claim in self.claims for row in claim.to_table()]

    def summary(self) -> str:
        first, claims = self.claims[0], self.claims
        refuted, unread = sum(map(answer_is_no, claims)), sum(bool(c.error) for c in claims)
        optimal = sum(claim.verdict == "optimal" for claim in claims)
        parts = [
            f"{self.network}: of {len(claims)} claims, {refuted} refuted "
            f"and {optimal} with an optimal configuration."
        ]
        if first.best_open and all(claim.best_placed == first.best_placed for claim in claims):
            best = amount(first.objective, first.best_objective_value)
            parts.append(f"The best known {first.objective} is {best}.")
        if any(claim.dominance for claim in claims):
            dominated = sum(bool(own.dominance and own.dominance.dominated) for own in claims)
            parts.append(f"{dominated} are dominated.")
        held = [claim for claim in claims if claim.claim_holds]
        if low := sum(_is_under(*_claim_and_bound(claim)[:2]) for claim in held):
            parts.append(f"{low} hold within the tolerance, but lie below the proven bound.")
        if copies := [name for claim in claims for name in claim.holds_on]:
            parts.append(f"{len(copies)} of the refuted hold on {listed(dict.fromkeys(copies))}.")
        parts += [f"{unread} could not be read." * bool(unread), _scope(claims)]
        return " ".join(filter(None, parts))


def agrees(claimed_kw: float, true_kw: float, tolerance_percent: float) -> bool:
    return abs(claimed_kw - true_kw) <= tolerance_percent / 100 * abs(true_kw)


def _is_under(claimed: float | None, bound: float | None) -> bool:
    return claimed is not None and bound is not None and is_below(claimed, bound)


def is_below(claimed: float, bound: float) -> bool:
    """Say whether a claim lies below a bound by more than its own rounding.

    A paper may have cut its digits off, so that rounding is a whole unit of the last one.
    """
    return claimed + last_digit_of(claimed) <= bound
