"""`verify`: is someone's configuration radial, within limits, as good as claimed, and optimal?"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit, build_circuit
from hybrid_recon.engine.progress import RELATIVE_NOISE, Progress, allowance, gap_percent
from hybrid_recon.errors import listed, require_number
from hybrid_recon.formats.studies.claims import Claim, read_claims
from hybrid_recon.network.network import Ids, Network, split_ids
from hybrid_recon.results.flow import Flow, Violation, flow_of
from hybrid_recon.results.result import Result, Row, known
from hybrid_recon.solving.running import Settings, check_method_applies, prepare, run_method
from hybrid_recon.tasks.read import Source, power_flow, read_network


@dataclass(frozen=True, repr=False)
class Verdict(Result):
    """The result of `verify`. `claim_holds` is None where no loss was claimed."""

    network: str
    label: str | None
    verdict: str  # "optimal", "suboptimal", "undecided", "infeasible" or "not_radial"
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
    _flow: Flow = field(compare=False)
    _best: Flow | None = field(compare=False)

    @property
    def _answer_is_no(self) -> bool:
        return self.claim_holds is False or self.verdict in ("infeasible", "not_radial")

    def to_table(self) -> list[Row]:
        names = ("label", "verdict", "claimed_kw", "loss_kw", "claim_holds", "gap_percent", "open")
        return [{name: getattr(self, name) for name in names}]

    def summary(self) -> str:
        return " ".join(
            filter(None, (f"{self.network}:", self._finding(), self._claim(), self._better()))
        )

    def _finding(self) -> str:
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
        if self.claimed_kw is None:
            return ""
        if self.claim_holds:
            return f"The claim of {self.claimed_kw:g} kW holds."
        impossible = self.claimed_kw < (self.lower_bound_kw or -math.inf)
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
        return any(claim._answer_is_no for claim in self.claims)

    def to_table(self) -> list[Row]:
        return [row for claim in self.claims for row in claim.to_table()]

    def summary(self) -> str:
        first, claims = self.claims[0], self.claims
        refuted = sum(claim._answer_is_no for claim in claims)
        optimal = sum(claim.verdict == "optimal" for claim in claims)
        best = f" The best known loss is {first.best_loss_kw:.3f} kW." if first.best_open else ""
        return (
            f"{self.network}: of {len(claims)} claims, {refuted} refuted "
            f"and {optimal} with an optimal configuration.{best}"
        )


def verify(
    network: Source,
    open: Ids,
    claimed_kw: float | None = None,
    *,
    tolerance: float = 0.1,
    gap: float = 0.01,
    time_limit: float = 60.0,
) -> Verdict:
    """Check a configuration. A claimed loss holds within `tolerance` percent of the true one."""
    require_number("--claimed-kw", claimed_kw, least=0)
    claims = [Claim(tuple(split_ids(open)), claimed_kw)]
    return judge(read_network(network), claims, tolerance, gap, time_limit)[0]


def verify_claims(
    network: Source,
    claims: str | Path,
    *,
    tolerance: float = 0.1,
    gap: float = 0.01,
    time_limit: float = 60.0,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Verdicts:
    """Check a table with the columns `open`, `claimed_kw` and `label`, against one proof."""
    grid = read_network(network)
    warnings = list(grid.warnings)
    rows = read_claims(Path(claims), grid, warnings, encoding=encoding, decimal=decimal)
    verdicts = judge(grid, rows, tolerance, gap, time_limit)
    return Verdicts(grid.name, tuple(verdicts), verdicts[0].interrupted, tuple(warnings))


def judge(
    network: Network, claims: Sequence[Claim], tolerance: float, gap: float, time_limit: float
) -> list[Verdict]:
    require_number("--tolerance", tolerance, least=0)
    require_number("--gap", gap, least=0, most=100)
    # A tighter proof than asked for, so that a configuration near the best is also decided.
    settings = Settings(gap=gap / 2, time_limit=time_limit)
    circuit, flows = build_circuit(network), [power_flow(network, claim.open) for claim in claims]
    check_method_applies(circuit, settings)
    moved = [circuit.moved_locks(network._states_with_open(claim.open)) for claim in claims]
    usable = (f for f, locks in zip(flows, moved, strict=True) if f.radial and not locks)
    prepare(settings)
    starts = tuple(circuit.state_with_open(flow.open) for flow in usable)
    progress = run_method(circuit, Goal(), settings, starts=starts).progress
    best = _best_flow(circuit, progress)
    return [
        _verdict(*case, best, progress, tolerance, gap)
        for case in zip(claims, flows, moved, strict=True)
    ]


def _best_flow(circuit: Circuit, progress: Progress) -> Flow | None:
    return flow_of(circuit, np.asarray(progress.state)) if progress.value < math.inf else None


def _verdict(
    claim: Claim,
    flow: Flow,
    moved: list[str],
    best: Flow | None,
    progress: Progress,
    tolerance: float,
    gap: float,
) -> Verdict:
    loss, claimed = flow.loss_kw, claim.claimed_kw
    bound = known(min(progress.bound, progress.value))
    if not flow.radial:
        verdict = "not_radial"
    elif loss is None or not flow.feasible or moved:
        verdict = "infeasible"
    elif bound is not None and loss - bound <= allowance(loss, gap):
        verdict = "optimal"
    else:
        verdict = "suboptimal" if progress.value < loss * (1 - RELATIVE_NOISE) else "undecided"
    holds = None
    if claimed is not None:
        holds = flow.radial and loss is not None and abs(claimed - loss) <= tolerance / 100 * loss
    return Verdict(
        *(flow.network, claim.label, verdict, flow.open, flow.radial, flow.feasible, loss),
        claimed_kw=claimed,
        claim_holds=holds,
        lower_bound_kw=bound,
        gap_percent=None if verdict in ("not_radial", "infeasible") else gap_percent(loss, bound),
        best_open=best.open if best else None,
        best_loss_kw=best.loss_kw if best else None,
        loops=flow.loops,
        unfed_buses=flow.unfed_buses,
        violations=flow.violations,
        locked_switches_moved=tuple(moved),
        interrupted=progress.interrupted,
        warnings=flow.warnings,
        _flow=flow,
        _best=best,
    )
