"""`verify`: is someone's configuration radial, within limits, as good as claimed, and optimal?"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Unpack

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.progress import RELATIVE_NOISE, allowance, gap_percent
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.files import check_file
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.formats.studies.claims import Claim, read_claims
from hybrid_recon.instances.catalogue import copies_of
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, differences_of, index_of, with_files
from hybrid_recon.network.placing import (
    Choice,
    Unit,
    Units,
    choice_of,
    exactly,
    narrowed,
    outside,
    read_units,
)
from hybrid_recon.results.flow import Flow, circuit_of, value_of
from hybrid_recon.results.front import Front, point_of
from hybrid_recon.results.result import Deferred, detail_of
from hybrid_recon.results.verdict import (
    USUAL_TOLERANCE_PERCENT,
    Dominance,
    Verdict,
    VerdictDetail,
    Verdicts,
    agrees,
    is_below,
)
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.checking.audit import audit, violations_of
from hybrid_recon.solving.checking.certifying import certify
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.strategy import Start, Strategy
from hybrid_recon.tasks.flow import flow_with, power_flow, rebuilt
from hybrid_recon.tasks.pareto import find_front
from hybrid_recon.tasks.read import (
    ONLY_SWITCHING,
    PlacingAndLoading,
    Source,
    apart,
    read_circuit,
    read_network,
)


def verify(
    network: Source,
    open: Ids | None = None,
    claimed_kw: float | None = None,
    *,
    tolerance: float | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    limits: str = "stated",
    place: Units | None = None,
    claimed: float | None = None,
    objective: Aim = "loss",
    cap: Texts = (),
    objectives: Texts | None = None,
    certificate: str | Path | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    **placing: Unpack[PlacingAndLoading],
) -> Verdict:
    """Check a configuration, and a loss that is claimed for it.

    The claim holds within `tolerance` percent of the true loss. By default that is 0.1 %, and
    the claim must not lie below the proven bound by more than its own last digit.

    `place` adds units. With the options of `place` too, their sites and sizes are judged within
    that choice; without them, only the switching is. No `open` means the present state.
    `claimed` is a value of the `objective`. With `objectives`, it is held against their front.
    """
    require_number("--claimed-kw", claimed_kw, least=0)
    require_number("--claimed", claimed)
    units, loading = apart(placing)
    loading |= {"encoding": encoding, "decimal": decimal}
    with guarding_inputs([certificate]):
        circuit = read_circuit(network, limits, loading)
        aim = objective_of(circuit, objective, cap, objectives=objectives)
    grid = circuit.network
    opened = grid.open if open is None else tuple(split_ids(open))
    claim = Claim(opened, claimed_kw, placed=read_units(grid, place), claimed=claimed)
    choice = choice_of(grid, units)
    return judge(circuit, [claim], tolerance, gap, time_limit, choice, aim, certificate)[0]


def verify_claims(
    network: Source,
    claims: str | Path,
    *,
    tolerance: float | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    encoding: str | None = None,
    decimal: str | None = None,
    limits: str = "stated",
    objective: Aim = "loss",
    cap: Texts = (),
    objectives: Texts | None = None,
    certificate: str | Path | None = None,
    **placing: Unpack[PlacingAndLoading],
) -> Verdicts:
    """Check a table with the columns `open`, `place`, `claimed_kw`, `claimed` and `label`."""
    units, loading = apart(placing)
    loading |= {"encoding": encoding, "decimal": decimal}
    with guarding_inputs([certificate]) as files:
        circuit = read_circuit(network, limits, loading)
        grid = circuit.network
        warnings = [*grid.warnings, *held_warnings(grid)]
        rows = read_claims(Path(claims), grid, warnings, encoding=encoding, decimal=decimal)
        aim = objective_of(circuit, objective, cap, objectives=objectives)
    circuit = replace(circuit, network=with_files(grid, files))
    choice = choice_of(grid, units)
    verdicts = judge(circuit, rows, tolerance, gap, time_limit, choice, aim, certificate)
    warnings += [note for verdict in verdicts for note in verdict.warnings]
    interrupted = any(verdict.interrupted for verdict in verdicts)
    return Verdicts(
        network=grid.name,
        claims=tuple(verdicts),
        interrupted=interrupted,
        warnings=tuple(dict.fromkeys(warnings)),
    )


@dataclass(frozen=True)
class _Standard:
    """What claims are measured against: the best configuration known, and the proven bound."""

    best: Flow | None
    units: tuple[Unit, ...]  # that go with the best
    study: Study
    bound: float | None
    interrupted: bool
    warnings: list[str]
    front: Front | None = None
    warnings_after: list[str] = field(default_factory=list)  # which cast no doubt on the bound

    @cached_property
    def best_value(self) -> float | None:
        return value_of(self.best, self.study.objective) if self.best else None


def judge(
    circuit: Circuit,
    claims: Sequence[Claim],
    tolerance: float | None,
    gap: float,
    time_limit: float,
    choice: Choice | None,
    objective: Objective,
    certificate: str | Path | None,
) -> list[Verdict]:
    require_number("--tolerance", tolerance, least=0)
    require_number("--gap", gap, least=0, most=100)
    if certificate is not None:
        check_file(Path(certificate))
    # A tighter proof than asked for, so that a configuration near the best is also decided.
    settings = Settings(gap=gap / 2, time_limit=time_limit)
    if choice and objective.watched:
        raise InputError("a front is of the switching alone; give the units with --place only")
    if circuit.cases and (choice or objective.watched):
        raise InputError(ONLY_SWITCHING)
    network = narrowed(circuit.network, choice)
    circuit = rebuilt(circuit, network) if choice else circuit
    if choice:
        claims = [replace(claim, placed=exactly(choice, claim.placed)) for claim in claims]
    # Within a choice one proof serves all claims. Otherwise each set of units needs its own.
    given = [() if choice else claim.placed for claim in claims]
    standards: dict[tuple[Unit, ...], _Standard] = {}
    clock = settings.start_clock()
    for units in dict.fromkeys(given):
        rivals = [
            claim
            for claim, its_units in zip(claims, given, strict=True)
            if its_units == units and _may_be_best(circuit, claim, choice)
        ]
        share = clock.share(1 / (len(set(given)) - len(standards)))
        study = Study(rebuilt(circuit, network, units), objective).placing(choice)
        starts = tuple(
            Start(study.circuit.state_with_open(c.open), c.placed if choice else ()) for c in rivals
        )
        front = None
        if objective.watched:
            half_s = max(share.seconds_left / 2, 1e-3)
            front = find_front(study, Settings(gap=0.0, time_limit=half_s))
        run = optimise(study, settings, share, starts=starts)
        standards[units] = replace(_standard(run, units), front=front)
    if certificate is not None:
        warning: str | None = "no certificate was written: it covers no placed units"
        if not any(given):
            warning = certify(study, standards[()].best, gap, Clock(time_limit), Path(certificate))
        for standard in standards.values():
            standard.warnings_after.extend([warning] if warning else [])
    return [
        _verdict(circuit, claim, standards[units], tolerance, gap)
        for claim, units in zip(claims, given, strict=True)
    ]


def _may_be_best(circuit: Circuit, claim: Claim, choice: Choice | None) -> bool:
    """Say whether a claim can start the search. The evaluator itself refuses what is not radial."""
    return not claim.error and not _objections(circuit.network, claim, choice)


def _objections(network: Network, claim: Claim, choice: Choice | None) -> list[str]:
    return index_of(network).moved_locks(claim.open) + (
        outside(choice, claim.placed) if choice else []
    )


def _standard(run: Strategy, given: tuple[Unit, ...]) -> _Standard:
    audited = audit(run.study, run.progress, run.settings.gap)
    return _Standard(
        best=audited.flow if audited.is_feasible else None,
        units=given + run.progress.units,
        study=run.study,
        bound=audited.bound,
        interrupted=run.clock.root.interrupted,
        warnings=list(audited.warnings),
    )


def _holds(claim: Claim, flow: Flow, objective: Objective, tolerance: float) -> bool:
    pairs = (claim.claimed_kw, flow.loss_kw), (claim.claimed, value_of(flow, objective))
    return flow.radial and all(
        true is not None and agrees(claimed, true, tolerance)
        for claimed, true in pairs
        if claimed is not None
    )


def _copies_that_agree(
    name: str, claim: Claim, objective: Objective, tolerance: float
) -> list[str]:
    agreeing = []
    for copy in copies_of(name):
        with suppress(InputError):  # The claim may name what the copy lacks.
            flow, own = power_flow(copy, claim.open, place=claim.placed), objective
            if not objective.function:  # Its present values are the copy's own.
                own = objective_of(build_circuit(read_network(copy)), objective.name)
            if _holds(claim, flow, own, tolerance):
                agreeing.append(copy)
    return agreeing


def _standing(flow: Flow, faults: list[str], standard: _Standard, gap: float) -> str:
    value, bound, best = (
        value_of(flow, standard.study.objective),
        standard.bound,
        standard.best_value,
    )
    if not flow.radial:
        return "not_radial"
    if differences_of(circuit_of(flow).network) or (value is None and standard.warnings):
        return "undecided"
    if value is None or not flow.feasible or faults:
        return "infeasible"
    scale = standard.study.objective.scale
    if bound is not None and value - bound <= scale * allowance(value / scale, gap):
        return "optimal"
    is_beaten = best is not None and best < value - RELATIVE_NOISE * abs(value)
    return "suboptimal" if is_beaten else "undecided"


def _dominance(flow: Flow, objective: Objective, front: Front) -> Dominance:
    values = np.array(point_of(flow, objective).objective_values)
    noise = RELATIVE_NOISE * abs(values)
    for point in front.front:
        own = np.array(point.objective_values)
        if (own <= values + noise / 100).all() and (own < values - noise).any():
            found = point.open, point.objective_values
            return Dominance(front.objectives, tuple(values.tolist()), True, *found)
    return Dominance(front.objectives, tuple(values.tolist()), False if front.proven else None)


def _detail(
    circuit: Circuit, claim: Claim, standard: _Standard, tolerance: float, gap: float
) -> VerdictDetail:
    flow = None if claim.error else flow_with(circuit, claim.open, claim.placed)
    return VerdictDetail(flow, tolerance, gap, standard.best, standard.study)


def _is_below_the_bound(claim: Claim, flow: Flow, standard: _Standard) -> bool:
    objective = standard.study.objective
    value = value_of(flow, objective)
    if standard.bound is None or value is None or value < standard.bound:
        return False  # The bound does not speak of a configuration that breaks a limit.
    figures = [claim.claimed, claim.claimed_kw if objective.name == "loss" else None]
    return any(is_below(figure, standard.bound) for figure in figures if figure is not None)


def _verdict(
    circuit: Circuit, claim: Claim, standard: _Standard, given_tolerance: float | None, gap: float
) -> Verdict:
    network = circuit.network
    objective = standard.study.objective
    tolerance = USUAL_TOLERANCE_PERCENT if given_tolerance is None else given_tolerance
    detail = Deferred(partial(_detail, circuit, claim, standard, tolerance, gap))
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
        placed=claim.placed,
        best_placed=standard.units if standard.best else None,
        choice=standard.study.choice,
        outside_choice=tuple(outside(standard.study.choice, claim.placed))
        if standard.study.choice
        else (),
        holds_on=(),
        _detail=detail,
        objective=objective.name,
        claimed=claim.claimed,
        best_objective_value=standard.best_value,
        objective_bound=standard.bound,
    )
    if (flow := detail_of(unjudged).flow) is None:
        return unjudged
    moved, loss_kw = index_of(network).moved_locks(claim.open), flow.loss_kw
    value = value_of(flow, objective)
    violations = violations_of(flow, standard.study)
    front = standard.front
    faults = _objections(network, claim, standard.study.choice) + list(map(str, violations))
    verdict, holds, copies = _standing(flow, faults, standard, gap), None, []
    if (claim.claimed_kw, claim.claimed) != (None, None) and not differences_of(network):
        holds = _holds(claim, flow, objective, tolerance)
        if not holds and not flow.profile:
            copies = _copies_that_agree(network.name, claim, objective, tolerance)
        if given_tolerance is None and _is_below_the_bound(claim, flow, standard):
            holds = False
    is_feasible = verdict not in ("not_radial", "infeasible")
    is_sound = is_feasible and flow.feasible
    return replace(
        unjudged,
        verdict=verdict,
        open=flow.open,
        radial=flow.radial,
        within_limits=flow.feasible,
        loss_kw=loss_kw,
        claim_holds=holds,
        holds_on=tuple(copies),
        gap_percent=gap_percent(value, standard.bound, objective.scale) if is_feasible else None,
        loops=flow.loops,
        unfed_buses=flow.unfed_buses,
        violations=violations,
        objective_value=value,
        energy_loss_kwh=flow.energy_loss_kwh,
        profile=flow.profile,
        dominance=_dominance(flow, objective, front) if front and is_sound else None,
        locked_switches_moved=tuple(moved),
        warnings=(
            *flow.warnings,
            *standard.warnings,
            *standard.warnings_after,
            *held_warnings(network),
        ),
    )
