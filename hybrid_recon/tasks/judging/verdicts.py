"""The verdict on one claim: what its own power flow shows, and how it stands against the best.

A claim is a set of open switches, perhaps with units, and perhaps a figure claimed for them.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.progress import RELATIVE_NOISE, allowance, gap_percent
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.formats.studies.claims import Claim
from hybrid_recon.instances.catalogue import copies_of
from hybrid_recon.network.network import Network, differences_of, index_of
from hybrid_recon.network.placing import Choice, Unit, outside
from hybrid_recon.request import Request
from hybrid_recon.results.flow import Flow, circuit_of, value_of
from hybrid_recon.results.front import Front, point_of
from hybrid_recon.results.result import Deferred, detail_of
from hybrid_recon.results.verdict import (
    USUAL_TOLERANCE_PERCENT,
    Dominance,
    Verdict,
    VerdictDetail,
    agrees,
    is_below,
)
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.checking.audit import violations_of
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.tasks.flow import flow_with, power_flow
from hybrid_recon.tasks.read import read_network


@dataclass
class Standard:
    """What claims are measured against: the best configuration known, and the proven bound."""

    study: Study
    best: Flow | None
    best_units: tuple[Unit, ...]
    bound: float | None
    is_infeasible: bool  # whether it is proven that nothing keeps the limits
    front: Front | None  # if there are several objectives
    interrupted: bool
    warnings: tuple[str, ...]  # why the bound is missing or in doubt
    certificate_warning: str | None = None

    @cached_property
    def best_value(self) -> float | None:
        """The objective's value for the best configuration known."""
        return value_of(self.best, self.study.objective) if self.best else None


def objections_to(claim: Claim, network: Network, choice: Choice | None) -> list[str]:
    """List what a claim does that it may not: move a lock, or place a unit outside the choice."""
    objections = index_of(network).moved_locks(claim.open)
    if choice:
        return objections + outside(choice, claim.placed)
    return objections


def verdict_on(claim: Claim, circuit: Circuit, standard: Standard, request: Request) -> Verdict:
    """Judge a claim by its own power flow, and against the standard."""
    verdict = _undecided(claim, circuit, standard, request)
    if claim.is_figure_alone:
        return _against_the_bound_alone(verdict, claim, standard, request)
    flow = detail_of(verdict).flow
    if flow is None:
        return verdict
    network = circuit.network
    objective = standard.study.objective
    value = value_of(flow, objective)
    violations = violations_of(flow, standard.study)
    breaks_a_rule = bool(violations or objections_to(claim, network, standard.study.choice))
    standing = _standing(flow, standard, request.gap, breaks_a_rule=breaks_a_rule)
    if standing not in ("not_radial", "infeasible"):
        verdict = replace(verdict, gap_percent=gap_percent(value, standard.bound, objective.scale))
        if standard.front and flow.feasible:
            verdict = replace(verdict, dominance=_dominance(flow, standard, standard.front))
    has_figure = claim.claimed_kw is not None or claim.claimed is not None
    if has_figure and not differences_of(network):
        verdict = _with_figure_checked(verdict, claim, flow, standard, request)
    warnings = [*flow.warnings, *standard.warnings]
    if standard.certificate_warning:
        warnings.append(standard.certificate_warning)
    return replace(
        verdict,
        verdict=standing,
        open=flow.open,
        radial=flow.radial,
        within_limits=flow.feasible,
        loss_kw=flow.loss_kw,
        loops=flow.loops,
        unfed_buses=flow.unfed_buses,
        violations=violations,
        objective_value=value,
        energy_loss_kwh=flow.energy_loss_kwh,
        taps=flow.taps,
        profile=flow.profile,
        locked_switches_moved=tuple(index_of(network).moved_locks(claim.open)),
        warnings=(*warnings, *held_warnings(network)),
    )


def _against_the_bound_alone(
    verdict: Verdict, claim: Claim, standard: Standard, request: Request
) -> Verdict:
    """Judge a figure that comes without switches. It holds unless the bound refutes it."""
    figure = cast(float, claim.claimed if claim.claimed_kw is None else claim.claimed_kw)
    standing = _standing_of_figure(figure, standard, request)
    network = standard.study.circuit.network
    warnings = [*network.warnings, *standard.warnings, *held_warnings(network)]
    if standard.certificate_warning:
        warnings.append(standard.certificate_warning)
    return replace(
        verdict,
        verdict=standing,
        figure_alone=True,
        radial=None,
        within_limits=None,
        claim_holds=None if standing == "undecided" else standing != "infeasible",
        warnings=tuple(warnings),
    )


def _standing_of_figure(figure: float, standard: Standard, request: Request) -> str:
    """Name how a value of the objective stands: below the bound, at the optimum, or above it."""
    if standard.is_infeasible:
        return "infeasible"
    bound = standard.bound
    best_value = standard.best_value
    agrees_with_best = best_value is not None and agrees(figure, best_value, _tolerance(request))
    is_excused = request.tolerance is not None and agrees_with_best
    if bound is not None and figure < bound and not is_excused:
        is_rounding = agrees(figure, bound, _tolerance(request)) and not is_below(figure, bound)
        if not is_rounding:
            return "infeasible"
    if standard.best and agrees_with_best:
        standing = _standing(standard.best, standard, request.gap, breaks_a_rule=False)
        return "optimal" if standing == "optimal" else "undecided"
    if best_value is not None and figure > best_value:
        return "suboptimal"
    return "undecided"


def _undecided(claim: Claim, circuit: Circuit, standard: Standard, request: Request) -> Verdict:
    """Make a verdict with all that is known before the claim's own power flow has been run."""
    choice = standard.study.choice
    best = standard.best
    return Verdict(
        network=circuit.network.name,
        label=claim.label,
        verdict="undecided",
        error=claim.error,
        open=(),
        radial=False,
        within_limits=False,
        loss_kw=None,
        claimed_kw=claim.claimed_kw,
        claimed=claim.claimed,
        claim_holds=None,
        holds_on=(),
        gap_percent=None,
        objective=standard.study.objective.name,
        objective_bound=standard.bound,
        best_objective_value=standard.best_value,
        best_open=best.open if best else None,
        best_loss_kw=best.loss_kw if best else None,
        best_taps=best.taps if best else {},
        best_placed=standard.best_units if best else None,
        loops=(),
        unfed_buses=(),
        violations=(),
        locked_switches_moved=(),
        interrupted=standard.interrupted,
        warnings=(),
        held=held_ids(circuit.network),
        placed=claim.placed,
        choice=choice,
        outside_choice=tuple(outside(choice, claim.placed)) if choice else (),
        _detail=Deferred(partial(_detail, claim, circuit, standard, request)),
    )


def _detail(claim: Claim, circuit: Circuit, standard: Standard, request: Request) -> VerdictDetail:
    has_no_flow = claim.error or claim.is_figure_alone
    flow = None if has_no_flow else flow_with(circuit, claim.open, claim.placed)
    return VerdictDetail(flow, _tolerance(request), request.gap, standard.best, standard.study)


def _tolerance(request: Request) -> float:
    return USUAL_TOLERANCE_PERCENT if request.tolerance is None else request.tolerance


def _standing(flow: Flow, standard: Standard, gap: float, *, breaks_a_rule: bool) -> str:
    """Name how a configuration stands. It is optimal within `gap` percent of the bound."""
    if not flow.radial:
        return "not_radial"
    objective = standard.study.objective
    value = value_of(flow, objective)
    is_misread = bool(differences_of(circuit_of(flow).network))
    if is_misread or (value is None and standard.warnings):
        return "undecided"
    if value is None or not flow.feasible or breaks_a_rule:
        return "infeasible"
    allowed_distance = objective.scale * allowance(value / objective.scale, gap)
    if standard.bound is not None and value - standard.bound <= allowed_distance:
        return "optimal"
    best_value = standard.best_value
    if best_value is not None and best_value < value - RELATIVE_NOISE * abs(value):
        return "suboptimal"
    return "undecided"


def _dominance(flow: Flow, standard: Standard, front: Front) -> Dominance:
    """Find a point of the front that is no worse in every objective, and clearly better in one."""
    objective = standard.study.objective
    rivals = list(front.front)
    if standard.study.choice and standard.best:  # A heuristic's front may lack this end.
        rivals.append(replace(point_of(standard.best, objective), placed=standard.best_units))
    claimed_point = point_of(flow, objective).objective_values
    values = np.array(claimed_point)
    noise = RELATIVE_NOISE * abs(values)
    for point in rivals:
        rival = np.array(point.objective_values)
        if (rival <= values + noise / 100).all() and (rival < values - noise).any():
            return Dominance(
                front.objectives,
                tuple(values.tolist()),
                True,
                point.open,
                point.objective_values,
                point.placed,
            )
    # Only a whole front shows that no such point exists.
    return Dominance(front.objectives, tuple(values.tolist()), False if front.proven else None)


def _with_figure_checked(
    verdict: Verdict, claim: Claim, flow: Flow, standard: Standard, request: Request
) -> Verdict:
    """Say in a verdict whether the claimed figure holds, or on which other data set it does."""
    objective = standard.study.objective
    tolerance = _tolerance(request)
    holds = _figures_agree(claim, flow, objective, tolerance)
    copies = []
    if not holds and not flow.profile:
        copies = _copies_that_agree(verdict.network, claim, objective, tolerance)
    if request.tolerance is None and _is_below_the_bound(claim, flow, standard):
        holds = False
    return replace(verdict, claim_holds=holds, holds_on=tuple(copies))


def _figures_agree(claim: Claim, flow: Flow, objective: Objective, tolerance: float) -> bool:
    """Say whether a flow is radial, and gives each claimed figure within `tolerance` percent."""
    pairs = [(claim.claimed_kw, flow.loss_kw), (claim.claimed, value_of(flow, objective))]
    for claimed, true in pairs:
        if claimed is not None and (true is None or not agrees(claimed, true, tolerance)):
            return False
    return flow.radial


def _copies_that_agree(
    network_name: str, claim: Claim, objective: Objective, tolerance: float
) -> list[str]:
    """List the other bundled data sets of the same test system on which a claim holds."""
    agreeing = []
    for copy in copies_of(network_name):
        with suppress(InputError):  # The claim may name what the copy lacks.
            flow = power_flow(copy, claim.open, place=claim.placed)
            if _figures_agree(claim, flow, _objective_on(copy, objective), tolerance):
                agreeing.append(copy)
    return agreeing


def _objective_on(network_name: str, objective: Objective) -> Objective:
    """Read an objective again for another network, whose present values, like loss0, differ."""
    if objective.function:
        return objective
    circuit = build_circuit(read_network(network_name))
    return objective_of(circuit, Request(objective=objective.name))


def _is_below_the_bound(claim: Claim, flow: Flow, standard: Standard) -> bool:
    """Say whether a claimed figure is lower than any configuration within the limits can reach."""
    objective = standard.study.objective
    value = value_of(flow, objective)
    if standard.bound is None or value is None or value < standard.bound:
        return False  # The bound does not speak of a configuration that breaks a limit.
    figures = [claim.claimed]
    if objective.name == "loss":
        figures.append(claim.claimed_kw)
    return any(is_below(figure, standard.bound) for figure in figures if figure is not None)
