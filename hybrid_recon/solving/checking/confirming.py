"""A second opinion on a configuration, from the program that the owner's file is written for.

Our searches hold the controls that they cannot follow where they are today. The owner's program
solves a plan twice: with those held, which must agree with our power flow, and with its controls
running, which must keep the limits.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of, circuit_in
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.flow.reading import ByCase, Reading
from hybrid_recon.engine.flow.unbalanced.wiring import wiring_of
from hybrid_recon.engine.native.arrays import Array, SwitchStates
from hybrid_recon.engine.study.measures import LOSS, measurable
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.network import Network
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.plan import Confirmation
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.violations import Violation, violations_in
from hybrid_recon.solving.checking.by_opendss import OpenDss, opendss_of
from hybrid_recon.solving.checking.by_pandapower import pandapower_of
from hybrid_recon.solving.checking.program import LoadCase, Program, Solution

_LOSS_AGREEMENT = 1e-3  # as a share; the two losses are usually a hundred times closer
# Smaller changes than these are the program's own tolerance, and not the work of a control.
_VOLTAGE_NOISE_PU = 1e-5
_LOADING_NOISE = 1e-4
_LOSS_NOISE = 1e-4  # as a share


class SecondOpinion(NamedTuple):
    """What the owner's own program says of a configuration."""

    confirmation: Confirmation | None = None
    doubts: tuple[str, ...] = ()  # why nothing may be called proven
    violations: tuple[Violation, ...] = ()  # the limits that break once the controls run


def program_of(network: Network) -> Program | None:
    """Find the program that confirms a network's plans, if there is one."""
    return opendss_of(network) or pandapower_of(network)


def seconds_to_confirm(network: Network) -> float:
    """Estimate how long a second opinion takes."""
    program = program_of(network)
    if program is None:
        return 0.0
    return program.seconds * (2 if program.has_controls else 1)


def second_opinion(flow: Flow) -> SecondOpinion:
    """Have the owner's program solve a flow's state, under a profile in its extreme rows."""
    detail = detail_of(flow)
    if program_of(detail.circuit.network) is None:
        return SecondOpinion()
    if detail.by_case is None:
        return _opinion_on(detail.circuit, detail.state, {None: flow.loss_kw or 0.0})
    return opinion_in_cases(detail.by_case, detail.state, range(len(detail.by_case.violation)))


def opinion_in_cases(by_case: ByCase, state: SwitchStates, cases: Sequence[int]) -> SecondOpinion:
    """Have the owner's program solve a state in the most extreme of some load cases."""
    losses_kw = by_case.totals[LOSS.name]
    extremes = _extreme_cases(by_case, np.asarray(cases))
    opinion = _opinion_on(by_case.circuit, state, {case: losses_kw[case] for case in extremes})
    # The figures of one row would mislead beside the means of a profile.
    return opinion._replace(confirmation=None)


def _extreme_cases(by_case: ByCase, cases: Array) -> list[int]:
    """Choose the cases with the most and the least loss, and with the worst of each maximum."""
    if by_case.circuit.changers and len(cases) <= FEW_CASES:  # Each has taps of its own.
        return cases.tolist()
    losses_kw = np.nan_to_num(by_case.totals[LOSS.name][cases])
    positions = [losses_kw.argmax(), losses_kw.argmin()]
    for measure in measurable(by_case.circuit):
        if measure.is_maximum:
            positions.append(np.nan_to_num(by_case.totals[measure.name][cases]).argmax())
    return np.unique(cases[positions]).tolist()


def _opinion_on(
    circuit: Circuit, state: SwitchStates, our_losses_kw: dict[LoadCase, float]
) -> SecondOpinion:
    """Solve a state in each load case for which our own loss is given."""
    program = program_of(circuit.network)
    if program is None:
        return SecondOpinion()
    cases = list(our_losses_kw)
    try:
        all_held = program.solve(circuit, state, cases, controls=False)
        all_controlled = all_held
        if program.has_controls:
            all_controlled = program.solve(circuit, state, cases, controls=True)
    except InputError as error:
        return SecondOpinion(doubts=(f"{program.name} could not confirm the plan: {error}",))

    is_settled = isinstance(program, OpenDss) and program.are_controls_followed
    doubts: list[str] = []
    violations: list[Violation] = []
    for case, held, controlled in zip(cases, all_held, all_controlled, strict=True):
        row = None if case is None else cases_of(circuit).label(case)
        if doubt := _doubt(held, controlled, our_losses_kw[case], is_settled=is_settled):
            doubts.append(f"{program.name} {doubt}" + (f" in row {row}" if row else ""))
        if controlled is not None:
            loaded = circuit if case is None else circuit_in(circuit, case)
            for violation in _violations(loaded, _changed_by_controls(controlled, held)):
                violations.append(replace(violation, row=row))
    confirmation = _confirmation(all_held[0], all_controlled[0], violations)
    return SecondOpinion(confirmation, tuple(doubts[:1]), tuple(violations))


def _doubt(
    held: Solution | None, controlled: Solution | None, our_loss_kw: float, *, is_settled: bool
) -> str | None:
    """Say how the program fails to confirm a plan, as the rest of a sentence about it.

    A plan `is_settled` if we have followed all its controls, so that none should move.
    """
    if held is None:
        return "finds no solution for this plan"
    if not math.isclose(held.loss_kw, our_loss_kw, rel_tol=_LOSS_AGREEMENT, abs_tol=1e-3):
        return f"finds a loss of {held.loss_kw:.3f} kW for this plan"
    if controlled is None:
        return "does not converge on this plan with the controls running"
    is_moved = not math.isclose(controlled.loss_kw, held.loss_kw, rel_tol=_LOSS_NOISE, abs_tol=1e-3)
    if is_settled and is_moved:
        return f"finds a loss of {controlled.loss_kw:.3f} kW with the controls running"
    return None


def _confirmation(
    held: Solution | None, controlled: Solution | None, violations: list[Violation]
) -> Confirmation:
    return Confirmation(
        loss_kw=held.loss_kw if held else None,
        controlled_loss_kw=controlled.loss_kw if controlled else None,
        controlled_v_min_pu=float(np.fmin.reduce(controlled.v_low)) if controlled else None,
        controlled_violations=tuple(violations),
    )


def _changed_by_controls(controlled: Solution, held: Solution | None) -> Solution:
    """Blank the values that the controls leave alone.

    Our own power flow has judged those already. They may lie exactly on a limit, as under
    `--limits no-worse`, where the program's rounding must not decide.
    """
    if held is None:
        return controlled

    def if_changed(after: Array, before: Array, noise: float) -> Array:
        return np.where(abs(after - before) <= noise, np.nan, after)

    return controlled._replace(
        v_low=if_changed(controlled.v_low, held.v_low, _VOLTAGE_NOISE_PU),
        v_high=if_changed(controlled.v_high, held.v_high, _VOLTAGE_NOISE_PU),
        loading=if_changed(controlled.loading, held.loading, _LOADING_NOISE),
    )


def _violations(circuit: Circuit, solution: Solution) -> list[Violation]:
    """List the voltage limits and the ratings that a solution breaks."""
    unknown = np.zeros(0)
    reading = Reading(
        buses=circuit.buses,
        v_low=solution.v_low,
        v_high=solution.v_high,
        loading=solution.loading,
        allowed_loading=circuit.allowed_loadings,
        loss_kw=solution.loss_kw,
        load_kw=0.0,
        angle_deg=unknown,
        end_kva=unknown,
        amperes=unknown,
        transit_kw=unknown,
        edge_amperes=unknown,
    )
    return violations_in(circuit, reading)


def doubts_of_infeasibility(study: Study, progress: Progress) -> Iterator[str]:
    """Say why a search that held the controls cannot show that no configuration is feasible."""
    program = program_of(study.circuit.network)
    if progress.bound == math.inf and program and program.regulating_controls:
        yield (
            f"no configuration keeps the limits while {listed(program.regulating_controls)} "
            "stays as it is today, but a control that moves may make one do so"
        )


def doubts_of_divergence(study: Study, progress: Progress) -> Iterator[str]:
    """Put the states on which our three-phase power flow has failed to the owner's program.

    Such a state is ruled out only if the program rules it out too.
    """
    circuit = study.circuit
    program = program_of(circuit.network)
    states = wiring_of(circuit).diverged_states(circuit.present)
    if program is None or states == []:
        return
    if circuit.cases:
        yield "our power flow fails on some states, which OpenDSS cannot try under a profile"
        return
    if states is None or len(states) * program.seconds > max(progress.clock.seconds_left, 1.0):
        yield f"our power flow fails on more states than {program.name} had time to try"
        return
    for state in states:
        try:
            (solution,) = program.solve(circuit, state, [None], controls=bool(circuit.changers))
        except InputError as error:
            yield f"our power flow fails on some states, which OpenDSS cannot try: {error}"
            return
        if solution and _may_win(study, progress, solution) and not _violations(circuit, solution):
            opened = listed(circuit.open_ids(state)) or "nothing"
            yield (
                f"our power flow does not settle with {opened} open, where {program.name} "
                f"finds a loss of {solution.loss_kw:.3f} kW within the limits"
            )
            return


def _may_win(study: Study, progress: Progress, solution: Solution) -> bool:
    """Say whether a state that only the program can solve may beat the search's best."""
    objective = study.objective
    if study.may_shed or objective.name != "loss":
        return True  # Its loss does not tell.
    return solution.loss_kw < progress.value * objective.scale * (1 - _LOSS_NOISE)
