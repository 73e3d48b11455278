"""`verify`: is someone's configuration radial, within limits, as good as claimed, and optimal?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.progress import RELATIVE_NOISE, allowance, gap_percent
from hybrid_recon.errors import listed, require_number
from hybrid_recon.formats.studies.claims import Claim, read_claims
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.audit import objections
from hybrid_recon.results.flow import Flow, Violation, flow_of
from hybrid_recon.results.result import Detailed, Result, Row, answer_is_no, known
from hybrid_recon.solving.planning import held_ids, held_warnings
from hybrid_recon.solving.running import Settings, check_method_applies, prepare, run_method
from hybrid_recon.tasks.flow import power_flow
from hybrid_recon.tasks.read import Source, read_network


@dataclass(frozen=True, eq=False)
class VerdictDetail:
    flow: Flow | None  # None if the claim could not be read
    tolerance_percent: float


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
    _detail: VerdictDetail = field(compare=False)

    @property
    def _answer_is_no(self) -> bool:
        return self.claim_holds is False or self.verdict in ("infeasible", "not_radial")

    def to_table(self) -> list[Row]:
        names = ("label", "verdict", "claimed_kw", "loss_kw", "claim_holds", "gap_percent", "open")
        return [{name: getattr(self, name) for name in (*names, "error")}]

    def summary(self) -> str:
        return " ".join(
            filter(None, (f"{self.network}:", self._finding(), self._claim(), self._better()))
        )

    def _finding(self) -> str:
        if self.error:
            return f"the claim was not judged: {self.error}."
        if self.verdict == "not_radial":
            faults = [f"branches {listed(loop, 40)} form a loop" for loop in self.loops[:1]]
            faults += [f"bus {listed(self.unfed_buses)} is not fed"] if self.unfed_buses else []
            return f"the configuration is not radial: {', and '.join(faults)}."
        if self.verdict == "infeasible":
            moved = f"it moves the locked switch {listed(self.locked_switches_moved)}"
            return f"the configuration is radial but infeasible: {(*self.violations, moved)[0]}."
        gap = (
            "" if self.gap_percent is None else f", {self.gap_percent:.3f} % above the lower bound"
        )
        standing = "not proven optimal" if self.verdict == "undecided" else self.verdict
        return (
            f"the configuration is radial, within limits and {standing}. "
            f"It loses {self.loss_kw:.3f} kW{gap}."
        )

    def _claim(self) -> str:
        if self.claim_holds is None or self.claimed_kw is None:
            return ""
        if self.claim_holds:
            return f"The claim of {self.claimed_kw:g} kW holds."
        tolerance = self._detail.tolerance_percent
        impossible = is_below(self.claimed_kw, self.lower_bound_kw or 0.0, tolerance)
        reason = ": no configuration within the limits loses so little" if impossible else ""
        return f"The claim of {self.claimed_kw:g} kW does not hold{reason}."

    def _better(self) -> str:
        if self.best_open is None or self.verdict in ("optimal", "undecided"):
            return ""
        return f"Opening {listed(self.best_open, 60)} gives {self.best_loss_kw:.3f} kW."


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
        best = f" The best known loss is {first.best_loss_kw:.3f} kW." if first.best_open else ""
        return (
            f"{self.network}: of {len(claims)} claims, {refuted} refuted "
            f"and {optimal} with an optimal configuration.{best}"
            + f" {unread} could not be read."
            * bool(unread)
        )


def verify(
    network: Source,
    open: Ids,
    claimed_kw: float | None = None,
    *,
    tolerance: float = 0.1,
    gap: float = 0.01,
    time_limit: float = 60.0,
    limits: str = "stated",
) -> Verdict:
    """Check a configuration. A claimed loss holds within `tolerance` percent of the true one."""
    require_number("--claimed-kw", claimed_kw, least=0)
    claims = [Claim(tuple(split_ids(open)), claimed_kw)]
    return judge(read_network(network, limits=limits), claims, tolerance, gap, time_limit)[0]


def verify_claims(
    network: Source,
    claims: str | Path,
    *,
    tolerance: float = 0.1,
    gap: float = 0.01,
    time_limit: float = 60.0,
    encoding: str | None = None,
    decimal: str | None = None,
    limits: str = "stated",
) -> Verdicts:
    """Check a table with the columns `open`, `claimed_kw` and `label`, against one proof."""
    grid = read_network(network, limits=limits)
    warnings = [*grid.warnings, *held_warnings(grid)]
    rows = read_claims(Path(claims), grid, warnings, encoding=encoding, decimal=decimal)
    verdicts = judge(grid, rows, tolerance, gap, time_limit)
    return Verdicts(grid.name, tuple(verdicts), verdicts[0].interrupted, tuple(warnings))


def agrees(claimed_kw: float, true_kw: float, tolerance_percent: float) -> bool:
    return abs(claimed_kw - true_kw) <= tolerance_percent / 100 * true_kw


def is_below(claimed_kw: float, least_kw: float, tolerance_percent: float) -> bool:
    """Whether a claim is too low to hold for any configuration, by the same tolerance."""
    return claimed_kw < least_kw and not agrees(claimed_kw, least_kw, tolerance_percent)


@dataclass(frozen=True)
class _Standard:
    """What claims are measured against: the best configuration known, and the proven bound."""

    best: Flow | None
    bound_kw: float | None
    interrupted: bool


def judge(
    network: Network, claims: Sequence[Claim], tolerance: float, gap: float, time_limit: float
) -> list[Verdict]:
    require_number("--tolerance", tolerance, least=0)
    require_number("--gap", gap, least=0, most=100)
    # A tighter proof than asked for, so that a configuration near the best is also decided.
    settings = Settings(gap=gap / 2, time_limit=time_limit)
    flows = [None if claim.error else power_flow(network, claim.open) for claim in claims]
    standard = _best_switching(network, [flow for flow in flows if flow], settings)
    return [
        _verdict(network, claim, flow, standard, tolerance, gap)
        for claim, flow in zip(claims, flows, strict=True)
    ]


def _best_switching(network: Network, claimed: list[Flow], settings: Settings) -> _Standard:
    circuit = build_circuit(network)
    check_method_applies(circuit, settings)
    prepare(settings, circuit.network)
    usable = [flow for flow in claimed if flow.radial and not circuit.index.moved_locks(flow.open)]
    starts = tuple(circuit.state_with_open(flow.open) for flow in usable)
    progress = run_method(circuit, Goal(), settings, starts=starts).progress
    best = flow_of(circuit, np.asarray(progress.state)) if progress.value < math.inf else None
    return _Standard(
        best=None if best is None or objections(best) else best,
        bound_kw=known(min(progress.bound, progress.value)),
        interrupted=progress.interrupted,
    )


def _standing(flow: Flow, moved: list[str], standard: _Standard, gap: float) -> str:
    loss_kw, bound_kw = flow.loss_kw, standard.bound_kw
    if not flow.radial:
        return "not_radial"
    if loss_kw is None or not flow.feasible or moved:
        return "infeasible"
    if bound_kw is not None and loss_kw - bound_kw <= allowance(loss_kw, gap):
        return "optimal"
    best_kw = standard.best.loss_kw if standard.best else None
    is_beaten = best_kw is not None and best_kw < loss_kw * (1 - RELATIVE_NOISE)
    return "suboptimal" if is_beaten else "undecided"


def _verdict(
    network: Network,
    claim: Claim,
    flow: Flow | None,
    standard: _Standard,
    tolerance: float,
    gap: float,
) -> Verdict:
    unjudged = Verdict(
        network=network.name,
        label=claim.label,
        verdict="undecided",
        error=claim.error,
        open=(),
        radial=False,
        within_limits=False,
        loss_kw=None,
        claimed_kw=claim.claimed_kw,
        claim_holds=None,
        lower_bound_kw=standard.bound_kw,
        gap_percent=None,
        best_open=standard.best.open if standard.best else None,
        best_loss_kw=standard.best.loss_kw if standard.best else None,
        loops=(),
        unfed_buses=(),
        violations=(),
        locked_switches_moved=(),
        interrupted=standard.interrupted,
        warnings=(),
        held=held_ids(network),
        _detail=VerdictDetail(flow, tolerance),
    )
    if flow is None:
        return unjudged
    moved, loss_kw = index_of(network).moved_locks(claim.open), flow.loss_kw
    verdict, holds = _standing(flow, moved, standard, gap), None
    if claim.claimed_kw is not None:
        holds = flow.radial and loss_kw is not None and agrees(claim.claimed_kw, loss_kw, tolerance)
    is_feasible = verdict not in ("not_radial", "infeasible")
    return replace(
        unjudged,
        verdict=verdict,
        open=flow.open,
        radial=flow.radial,
        within_limits=flow.feasible,
        loss_kw=loss_kw,
        claim_holds=holds,
        gap_percent=gap_percent(loss_kw, standard.bound_kw) if is_feasible else None,
        loops=flow.loops,
        unfed_buses=flow.unfed_buses,
        violations=flow.violations,
        locked_switches_moved=tuple(moved),
        warnings=(*flow.warnings, *held_warnings(network)),
    )
