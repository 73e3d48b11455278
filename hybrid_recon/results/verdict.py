"""What `verify` finds out about a claim."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hybrid_recon.errors import listed
from hybrid_recon.network.placing import Choice, Unit, units_text
from hybrid_recon.results.flow import Flow, Violation
from hybrid_recon.results.result import Detailed, Result, Row, answer_is_no


@dataclass(frozen=True, eq=False)
class VerdictDetail:
    flow: Flow | None  # None if the claim could not be read
    tolerance_percent: float
    gap_percent: float  # within which it counts as optimal


@dataclass(frozen=True, repr=False)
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
    lower_bound_kw: float | None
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
    _detail: VerdictDetail = field(compare=False)

    @property
    def _answer_is_no(self) -> bool:
        return self.claim_holds is False or self.verdict in ("infeasible", "not_radial")

    def to_table(self) -> list[Row]:
        names = ("label", "verdict", "claimed_kw", "loss_kw", "claim_holds", "gap_percent", "open")
        row = {name: getattr(self, name) for name in (*names, "error")}
        return [row | {"place": units_text(self.placed) or None, "holds_on": self.holds_on or None}]

    def summary(self) -> str:
        parts = self._finding(), self._claim(), self._better(), _scope([self])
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
        return (
            f"the configuration is radial, within limits and {standing}. "
            f"It loses {self.loss_kw:.3f} kW{gap}.{self._closeness()}"
        )

    def _closeness(self) -> str:
        """A plan that `solve` calls optimal may be beaten by less than its gap."""
        if self.verdict != "suboptimal" or not self.loss_kw or self.best_loss_kw is None:
            return ""
        above_percent = 100 * (1 - self.best_loss_kw / self.loss_kw)
        return (
            f" It is only {above_percent:.4f} % above the best, so `solve` could accept it "
            f"within its gap of {self._detail.gap_percent:g} %."
        ) * (above_percent <= self._detail.gap_percent)

    def _claim(self) -> str:
        if self.claim_holds is None or self.claimed_kw is None:
            return ""
        tolerance = self._detail.tolerance_percent
        if self.claim_holds and _is_under(self.claimed_kw, self.lower_bound_kw):
            return (
                f"The claim of {self.claimed_kw:g} kW holds only within the tolerance of "
                f"{tolerance:g} %: it lies below the proven bound, {self.lower_bound_kw:.3f} kW."
            )
        if self.claim_holds:
            return f"The claim of {self.claimed_kw:g} kW holds."
        impossible = is_below(self.claimed_kw, self.lower_bound_kw or 0.0, tolerance)
        reason = ": no configuration within the limits loses so little" if impossible else ""
        copy = f" It holds on {listed(self.holds_on)}, another copy of this system's data."
        verdict = f"The claim of {self.claimed_kw:g} kW does not hold{reason}."
        return verdict + copy * bool(self.holds_on)

    def _better(self) -> str:
        if self.best_open is None or self.verdict in ("optimal", "undecided"):
            return ""
        units = (
            f", with {listed(self.best_placed, 25)}," if self.choice and self.best_placed else ""
        )
        return f"Opening {listed(self.best_open, 60)}{units} gives {self.best_loss_kw:.3f} kW."


def _scope(verdicts: Sequence[Verdict]) -> str:
    if verdicts[0].choice:
        return f"Judged within {verdicts[0].choice}."
    has_units = any(verdict.placed for verdict in verdicts)
    return "Only the switching was judged, with the units as given." * has_units


@dataclass(frozen=True, repr=False)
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
            parts.append(f"The best known loss is {first.best_loss_kw:.3f} kW.")
        held = [claim for claim in claims if claim.claim_holds]
        if low := sum(_is_under(claim.claimed_kw, claim.lower_bound_kw) for claim in held):
            parts.append(f"{low} hold within the tolerance, but lie below the proven bound.")
        if copies := [name for claim in claims for name in claim.holds_on]:
            parts.append(f"{len(copies)} of the refuted hold on {listed(dict.fromkeys(copies))}.")
        parts += [f"{unread} could not be read." * bool(unread), _scope(claims)]
        return " ".join(filter(None, parts))


def agrees(claimed_kw: float, true_kw: float, tolerance_percent: float) -> bool:
    return abs(claimed_kw - true_kw) <= tolerance_percent / 100 * true_kw


def _is_under(claimed_kw: float | None, bound_kw: float | None) -> bool:
    return claimed_kw is not None and bound_kw is not None and claimed_kw < bound_kw


def is_below(claimed_kw: float, least_kw: float, tolerance_percent: float) -> bool:
    """Whether a claim is too low to hold for any configuration, by the same tolerance."""
    return claimed_kw < least_kw and not agrees(claimed_kw, least_kw, tolerance_percent)
