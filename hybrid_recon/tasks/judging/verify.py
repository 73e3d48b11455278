"""`verify`: is someone's configuration radial, within limits, as good as claimed, and optimal?

This file reads the claims, and solves the studies that they are held against. `verdicts.py` then
judges each claim.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.units import require_settable, with_generation_column
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.files import check_file
from hybrid_recon.formats.inputs import guarding_inputs
from hybrid_recon.formats.studies.claims import Claim, read_claims
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, index_of, with_files
from hybrid_recon.network.placing import (
    Choice,
    Setpoint,
    Unit,
    exactly,
    read_units,
    with_every_setpoint,
)
from hybrid_recon.request import TEXT_FORMAT, VERIFY, VERIFY_CLAIMS, Request, taking
from hybrid_recon.results.verdict import Verdict, Verdicts
from hybrid_recon.solving.answers.planning import held_warnings
from hybrid_recon.solving.checking.audit import audit
from hybrid_recon.solving.checking.certifying import certify
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.preparing.taps import study_with_taps, with_taps_held
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.strategy import Start
from hybrid_recon.tasks.flow import rebuilt
from hybrid_recon.tasks.judging.schedules import verify_schedule
from hybrid_recon.tasks.judging.verdicts import Standard, objections_to, verdict_on
from hybrid_recon.tasks.pareto import find_front
from hybrid_recon.tasks.place import with_choice
from hybrid_recon.tasks.read import Source, circuit_for

GivenUnits = tuple[Unit, ...]  # that a claim places, and that are not open to choice


@taking(VERIFY)
def verify(
    network: Source,
    open: Ids | None = None,
    claimed_kw: float | None = None,
    *,
    claimed: float | None = None,
    request: Request,
) -> Verdict:
    """Check a configuration, and a loss that is claimed for it.

    No `open` means the present state. But a figure without `open` or `place` is held against the
    proven bound alone.

    `claimed` is a value of the `objective`. With `objectives`, the configuration is held against
    their front. `place` adds units. With the options of the task `place` too, their sites and
    sizes are judged within that choice; without them, only the switching is.

    `schedule` is a table with the columns `time` and `open`, which is judged over the `profile`.
    `claimed` is then its energy loss in kWh, plus `switch_cost_kwh` for each operation.
    """
    require_number("--claimed-kw", claimed_kw, least=0)
    require_number("--claimed", claimed)
    require_number("--tolerance", request.tolerance, least=0)
    if request.schedule is not None:
        if open is not None:
            raise InputError("give --open or --schedule, not both")
        return verify_schedule(network, claimed_kw, claimed, request)
    if request.switch_cost_kwh:
        raise InputError("--switch-cost-kwh is for --schedule")
    with guarding_inputs([request.certificate]):
        circuit = circuit_for(network, request, moves_taps=True)
        objective = objective_of(circuit, request)
    grid = circuit.network
    opened = grid.open if open is None else tuple(split_ids(open))
    claim = Claim(opened, claimed_kw, placed=read_units(grid, request.place), claimed=claimed)
    has_figure = claimed_kw is not None or claimed is not None
    if has_figure and open is None and request.place is None:
        _require_comparable_with_a_bound(claim, objective)
        claim = replace(claim, is_figure_alone=True)
    return _judge(circuit, objective, [claim], request)[0]


def _require_comparable_with_a_bound(claim: Claim, objective: Objective) -> None:
    """Refuse a figure without switches, unless it is one value of what is minimised."""
    if objective.watched:
        raise InputError("a point of a front needs its switches; give --open")
    if claim.claimed_kw is not None and (objective.name != "loss" or claim.claimed is not None):
        raise InputError("without --open, give one figure: --claimed for the objective's value")


@taking(VERIFY_CLAIMS)
def verify_claims(network: Source, claims: str | Path, *, request: Request) -> Verdicts:
    """Check a table with the columns `open`, `place`, `claimed_kw`, `claimed` and `label`."""
    with guarding_inputs([request.certificate]) as files:
        circuit = circuit_for(network, request, moves_taps=True)
        grid = circuit.network
        of_the_table: list[str] = []
        rows = read_claims(Path(claims), grid, of_the_table, **request.values_of(TEXT_FORMAT))
        objective = objective_of(circuit, request)
    circuit = replace(circuit, network=with_files(grid, files))
    verdicts = _judge(circuit, objective, rows, request)
    if any(unit.p_kw for row in rows for unit in row.placed):
        grid = with_generation_column(circuit).network  # Its factor on generation is not idle.
    warnings = [*grid.warnings, *held_warnings(grid), *of_the_table]
    for verdict in verdicts:
        warnings += verdict.warnings
    return Verdicts(
        network=grid.name,
        claims=tuple(verdicts),
        interrupted=any(verdict.interrupted for verdict in verdicts),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _judge(
    circuit: Circuit, objective: Objective, claims: Sequence[Claim], request: Request
) -> list[Verdict]:
    """Solve what the claims are about, and give a verdict on each."""
    given = circuit
    circuit, choice = with_choice(given, request)
    require_number("--tolerance", request.tolerance, least=0)
    require_number("--gap", request.gap, least=0, most=100)
    if request.certificate is not None:
        check_file(Path(request.certificate))
    if choice:
        claims = [_within(choice, claim, given.network) for claim in claims]
    for claim in claims:
        require_settable(given, claim.placed)
    if choice:
        circuit = with_taps_held(circuit, request.free_taps, "a choice of units")
    study = study_with_taps(circuit, objective, request.free_taps).placing(choice)
    circuit = study.circuit
    standards = _standards(study, claims, request)
    if request.certificate is not None:
        warning = _write_certificate(standards, request, Path(request.certificate))
        for standard in standards.values():
            standard.certificate_warning = warning
    return [
        verdict_on(claim, circuit, standards[_given_units(claim, study)], request)
        for claim in claims
    ]


def _within(choice: Choice, claim: Claim, network: Network) -> Claim:
    """Read a claim's units as a choice means them. A generator that it omits stays as it is."""
    units = exactly(choice, claim.placed)
    named = {unit.bus for unit in units}
    buses = [network.buses[index_of(network).bus[output.bus]] for output in choice.dispatch]
    kept = [Setpoint(bus.id, bus.gen_kw, bus.gen_kvar) for bus in buses if bus.id not in named]
    return replace(claim, placed=(*units, *kept))


def _given_units(claim: Claim, study: Study) -> GivenUnits:
    """Return the units that a claim's rivals must have too. Within a choice there are none."""
    return () if study.choice else claim.placed


def _standards(
    study: Study, claims: Sequence[Claim], request: Request
) -> dict[GivenUnits, Standard]:
    """Solve the study once for each set of given units, each in an equal share of the time."""
    claims_by_units: dict[GivenUnits, list[Claim]] = {}
    for claim in claims:
        claims_by_units.setdefault(_given_units(claim, study), []).append(claim)
    # A tighter proof than asked for, so that a configuration near the best is also decided.
    settings = Settings(gap=request.gap / 2, time_limit=request.time_limit)
    clock = settings.start_clock()
    standards: dict[GivenUnits, Standard] = {}
    for units, its_claims in claims_by_units.items():
        share = clock.share(1 / (len(claims_by_units) - len(standards)))
        standards[units] = _standard(study, units, its_claims, settings, share)
    return standards


def _standard(
    study: Study, units: GivenUnits, claims: list[Claim], settings: Settings, clock: Clock
) -> Standard:
    """Solve a study with these units added, starting from the claims that it allows."""
    network = study.circuit.network
    study = replace(study, circuit=rebuilt(study.circuit, network, units))
    starts = []
    for claim in claims:  # The evaluator itself refuses what is not radial.
        if not claim.error and not objections_to(claim, network, study.choice):
            state = study.circuit.state_with_open(claim.open)
            starts.append(Start(state, claim.placed if study.choice else ()))
    front = None
    if study.objective.watched:
        half_of_the_time_s = max(clock.seconds_left / 2, 1e-3)
        method = "pesa2" if study.places else "hybrid"  # A front with units cannot be listed.
        front = find_front(study, Settings(method=method, gap=0.0, time_limit=half_of_the_time_s))
    progress = optimise(study, settings, clock, starts=tuple(starts)).progress
    audited = audit(study, progress, settings.gap)
    return Standard(
        study=study,
        best=audited.flow if audited.is_feasible else None,
        best_units=units + with_every_setpoint(network, study.choice, progress.units),
        bound=audited.bound,
        is_infeasible=audited.status == "infeasible",
        front=front,
        interrupted=clock.root.interrupted,
        warnings=tuple(audited.warnings),
    )


def _write_certificate(
    standards: dict[GivenUnits, Standard], request: Request, path: Path
) -> str | None:
    """Write a certificate of the bound, or return why there is none."""
    if list(standards) != [()]:
        return "no certificate was written: it covers no placed units"
    standard = standards[()]
    return certify(standard.study, standard.best, request.gap, Clock(request.time_limit), path)
