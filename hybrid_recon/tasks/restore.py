"""`restore`: serve the most load, then use the fewest operations, then lose the least."""

from dataclasses import replace
from functools import partial

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.load_cases import LoadCases, with_cases
from hybrid_recon.engine.circuit.topology import check_switchable
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.measures import OPERATIONS, SHED
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import (
    Network,
    outage_rules_of,
    phases_of,
    unchecked_copy,
    without_origin,
)
from hybrid_recon.request import RESTORE, RESTORE_EACH, Request, taking
from hybrid_recon.results.question import BROKEN_BEFORE
from hybrid_recon.results.restoration import OutageTable, Restoration
from hybrid_recon.solving.answers.outages import Outages, with_detail
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.isolation import isolate
from hybrid_recon.solving.preparing.limits import (
    no_worse_in_each_case,
    no_worse_than_now,
    with_emergency_limits,
)
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.processes import in_processes
from hybrid_recon.solving.running.settings import Settings, settings_of
from hybrid_recon.solving.running.threads import watching
from hybrid_recon.tasks.read import Source, circuit_for


@taking(RESTORE)
def restore(network: Source, outage: Ids, *, request: Request) -> Restoration:
    """Plan the switching after these branches, busbars or sources fail.

    It switches off nobody whom the fault left supplied, unless nothing else keeps the limits. A
    limit that was broken before the fault gets no worse. With `shed_supplied`, any load may be
    switched off, and the limits hold as they are stated. With a `profile`, the plan holds in every
    row.
    """
    outages = outages_of(network, request, settings_of(request))
    return outages.restore(isolable(outages, outage))


def isolable(outages: Outages, outage: Ids) -> list[str]:
    """List the ids of an outage, and refuse one whose isolation takes too many operations."""
    names = split_ids(outage)
    if isolate(outages.network, names).operations > outages.objective.cap(OPERATIONS):
        raise InputError(f"isolating {listed(names)} takes more than --max-operations allows")
    return names


@taking(RESTORE_EACH)
def restore_each(network: Source, *, request: Request) -> OutageTable:
    """Run `restore` for each closed branch and each source in turn. The time limit is for each."""
    require_number("--jobs", request.jobs, least=1, whole=True)
    settings = replace(settings_of(request), threads=1)
    outages = outages_of(network, request, settings)
    grid = outages.network
    for_workers = replace(outages, network=without_origin(outages.network))
    names = _single_outages(grid)
    tasks = (partial(for_workers.restore_without_flows, [name]) for name in names)
    clock = Clock()
    plans: list[Restoration] = []
    try:
        with watching(None):
            for plan, outline in in_processes(tasks, request.jobs, ordered=True):
                if plan.interrupted:
                    raise KeyboardInterrupt
                plans.append(with_detail(plan, outline, outages))
    except KeyboardInterrupt:
        clock.interrupt()
    return OutageTable(
        network=grid.name,
        outages=tuple(plans),
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=outages.network.warnings,
        not_studied=tuple(names[len(plans) :]),
    )


def _single_outages(grid: Network) -> list[str]:
    """Name each closed branch and each source that can fail.

    A three-phase feeder has thousands of service drops, so only its switches fail in turn.
    """
    branches = [branch for branch in grid.branches if branch.closed]
    if phases_of(grid):
        branches = [branch for branch in branches if branch.switchable]
    sources = [bus for bus in grid.buses if bus.kind == "source" and bus.in_service]
    return [branch.id for branch in branches] + [f"bus:{bus.id}" for bus in sources]


def outages_of(network: Source, request: Request, settings: Settings) -> Outages:
    """Check the question on the intact network, and settle the limits for any outage."""
    circuit = circuit_for(network, request, moves_taps=True)
    check_switchable(circuit)
    objective = replace(objective_of(circuit, request), first=(SHED, OPERATIONS))
    choose(Study(circuit, objective).deciding(ShedLoad()), settings)
    grid = with_emergency_limits(circuit.network)
    cases = circuit.cases
    if outage_rules_of(grid).has_emergency_limits and cases:
        cases = replace(cases, limits=None)  # Those were moved from the normal limits.
    if not request.shed_supplied:
        grid, cases = _with_broken_limits_moved(grid, cases)
    return Outages(grid, objective, settings, request.shed_supplied, cases)


def _with_broken_limits_moved(
    grid: Network, cases: LoadCases | None
) -> tuple[Network, LoadCases | None]:
    """Move each limit that is broken before the fault to its value then, in each load case."""
    if cases is None:
        grid, count = no_worse_than_now(grid)
        how_many = f", {count} in all," if count else None
    else:
        moved, _ = no_worse_in_each_case(with_cases(build_circuit(grid), cases))
        cases = moved.cases
        how_many = ", each in its own rows," if cases and cases.limits else None
    if how_many:
        note = f"{BROKEN_BEFORE}{how_many} may stay so but get no worse"
        grid = unchecked_copy(grid, warnings=[note])
    return grid, cases
