"""`restore`: serve the most load, then use the fewest operations, then lose the least."""

from dataclasses import replace
from functools import partial

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import check_switchable
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.measures import OPERATIONS, SHED
from hybrid_recon.engine.study.study import ShedLoad, Study
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, phases_of, unchecked_copy, without_origin
from hybrid_recon.request import RESTORE, RESTORE_EACH, Request, taking
from hybrid_recon.results.question import BROKEN_BEFORE
from hybrid_recon.results.restoration import OutageTable, Restoration
from hybrid_recon.solving.answers.outages import Outages, with_detail
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.isolation import isolate
from hybrid_recon.solving.preparing.limits import no_worse_than_now
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.processes import in_processes
from hybrid_recon.solving.running.settings import Settings, settings_of
from hybrid_recon.solving.running.threads import watching
from hybrid_recon.tasks.read import Source, network_of


@taking(RESTORE)
def restore(network: Source, outage: Ids, *, request: Request) -> Restoration:
    """Plan the switching after these branches or sources fail.

    It switches off nobody whom the fault left supplied, unless nothing else keeps the limits. A
    limit that was broken before the fault gets no worse. With `shed_supplied`, any load may be
    switched off, and the limits hold as they are stated.
    """
    settings = settings_of(request)
    grid = network_of(network, request)
    outages = _outages_of(grid, request, settings)
    names = split_ids(outage)
    if isolate(grid, names).operations > outages.objective.cap(OPERATIONS):
        raise InputError(f"isolating {listed(names)} takes more than --max-operations allows")
    return outages.restore(names)


@taking(RESTORE_EACH)
def restore_each(network: Source, *, request: Request) -> OutageTable:
    """Run `restore` for each closed branch and each source in turn. The time limit is for each."""
    require_number("--jobs", request.jobs, least=1, whole=True)
    settings = replace(settings_of(request), threads=1)
    grid = network_of(network, request)
    outages = _outages_of(grid, request, settings)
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


def _outages_of(grid: Network, request: Request, settings: Settings) -> Outages:
    """Check the question on the intact network, and settle the limits for any outage."""
    circuit = build_circuit(grid)
    check_switchable(circuit)
    objective = objective_of(circuit, request)
    objective = replace(objective, first=(SHED, OPERATIONS))
    choose(Study(circuit, objective).deciding(ShedLoad()), settings)
    if not request.shed_supplied:
        grid, broken = no_worse_than_now(grid)
        if broken:
            note = f"{BROKEN_BEFORE}, {broken} in all, may stay so but get no worse"
            grid = unchecked_copy(grid, warnings=[note])
    return Outages(grid, objective, settings, request.shed_supplied)
