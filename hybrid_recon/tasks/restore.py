"""`restore`: serve the most load, then use the fewest operations, then lose the least."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from hybrid_recon.engine.clock import Clock
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.switching import Rules
from hybrid_recon.engine.graph.topology import check_switchable
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.measures import OPERATIONS, SHED
from hybrid_recon.engine.objective import Objective
from hybrid_recon.engine.study import Study
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, index_of, phases_of, without_origin
from hybrid_recon.network.records import Bus
from hybrid_recon.network.switches import CLOSED
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Plan, Step
from hybrid_recon.results.result import FEASIBLE, Result, Row, detail_of
from hybrid_recon.solving.isolation import Isolation, isolate
from hybrid_recon.solving.objectives import objective_of
from hybrid_recon.solving.optimise import optimise, prepare
from hybrid_recon.solving.planning import held_ids, make_plan
from hybrid_recon.solving.processes import in_processes
from hybrid_recon.solving.settings import Settings
from hybrid_recon.solving.steps import phase_shift_warnings, step_with
from hybrid_recon.solving.strategies.restoring import Proven, Restoring
from hybrid_recon.solving.threads import watching
from hybrid_recon.tasks.read import Source, read_network


@dataclass(frozen=True, repr=False)
class Restoration(Plan):
    """The result of `restore`. It is "optimal" only if all three levels are proven."""

    outage: tuple[str, ...]
    unserved_kw: float
    unserved_buses: tuple[str, ...]
    proven: dict[str, bool]  # by level: "served_load", "operations", "loss"

    def summary(self) -> str:
        if self.status in ("infeasible", "unknown"):
            return super().summary()
        served = "All load is served."
        if self.unserved_kw:
            served = (
                f"{self.unserved_kw:.1f} kW stays unserved, at bus {listed(self.unserved_buses)}."
            )
        names = ("the most load served", "the fewest operations", "the least loss")
        proven = [
            name for name, level in zip(names, Proven._fields, strict=True) if self.proven[level]
        ]
        action = (
            self._action()
            if self.operations
            else "no switching is needed"
            if not self.unserved_kw
            else "no switching helps"
            if self.proven["served_load"]
            else "no switching was found that helps"
        )
        return (
            f"{self.network} without {listed(self.outage)}: {action}. {served} "
            f"The loss is {self.loss_kw:.3f} kW. Proven: {', '.join(proven) or 'nothing yet'}."
        )


@dataclass(frozen=True, repr=False)
class OutageTable(Result):
    """The result of `restore_each`: the N-1 table."""

    network: str
    outages: tuple[Restoration, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]

    def to_table(self) -> list[Row]:
        names = ["outage", "status", "unserved_kw", "operations", "loss_kw", "v_min_pu"]
        names += ["to_close", "to_open"]
        return [
            {name: getattr(plan, name) for name in names} | {"unproven": _unproven(plan)}
            for plan in self.outages
        ]

    def summary(self) -> str:
        whole = sum(not p.unserved_kw and p.status in ("optimal", "feasible") for p in self.outages)
        text = f"{self.network}: {whole} of {len(self.outages)} outages can be restored in full."
        worst = max(self.outages, key=lambda plan: plan.unserved_kw, default=None)
        if worst and worst.unserved_kw:
            at_most = "" if worst.proven["served_load"] else "at most "
            unserved = f"{at_most}{worst.unserved_kw:.1f} kW"
            text += f" The worst, {worst.outage[0]}, leaves {unserved} unserved."
        if doubtful := [plan.outage[0] for plan in self.outages if not plan.proven["served_load"]]:
            text += (
                f" For {listed(doubtful, 5)} the unserved load is not proven: a better plan may "
                "exist, which a longer --time-limit may find."
            )
        return text


def by_harm(table: OutageTable) -> list[Restoration]:
    """Those without a plan come first, then by the load left dark, the operations and the loss."""

    def harm(plan: Restoration) -> tuple[bool, float, int, float]:
        return plan.status not in FEASIBLE, plan.unserved_kw, plan.operations, plan.loss_kw or 0

    return sorted(table.outages, key=harm, reverse=True)


def _unproven(plan: Restoration) -> str | None:
    """The figures of a plan that may not be the best."""
    names = {"served_load": "unserved load", "operations": "operations", "loss": "loss"}
    return ", ".join(name for level, name in names.items() if not plan.proven[level]) or None


def restore(
    network: Source,
    outage: Ids,
    *,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    limits: str = "stated",
) -> Restoration:
    """Plan the switching after these branches or sources fail."""
    grid, settings = read_network(network, limits=limits), Settings(gap=gap, time_limit=time_limit)
    return _restore(grid, split_ids(outage), _objective(grid, max_operations, settings), settings)


def restore_each(
    network: Source,
    *,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    jobs: int | None = None,
    limits: str = "stated",
) -> OutageTable:
    """`restore` for each closed branch and each source in turn. The time limit is for each."""
    require_number("--jobs", jobs, least=1, whole=True)
    grid, settings = read_network(network, limits=limits), Settings(gap=gap, time_limit=time_limit)
    objective, clock = _objective(grid, max_operations, settings), Clock()
    # A three-phase feeder has thousands of service drops, so only its switches fail in turn.
    names = [b.id for b in grid.branches if b.closed and (b.switchable or not phases_of(grid))]
    names += [f"bus:{bus.id}" for bus in grid.buses if bus.kind == "source" and bus.in_service]
    light, alone = without_origin(grid), replace(settings, threads=1)
    tasks = (partial(_restore, light, [name], objective, alone) for name in names)
    plans: list[Restoration] = []
    try:
        with watching(None):
            for plan in in_processes(tasks, jobs, ordered=True):
                plans.append(plan)
                if plan.interrupted:
                    raise KeyboardInterrupt
    except KeyboardInterrupt:
        clock.interrupt()
    return OutageTable(grid.name, tuple(plans), clock.seconds, clock.interrupted, grid.warnings)


def _objective(grid: Network, max_operations: int | None, settings: Settings) -> Objective:
    """Checked against the intact network, with the code compiled before any worker needs it."""
    check_switchable(circuit := build_circuit(grid))
    objective = objective_of(circuit, max_operations=max_operations)
    objective = replace(objective, first=(SHED, OPERATIONS))
    prepare(Study(circuit, objective, may_shed=True), settings)
    return objective


def _restore(
    network: Network, outage: list[str], objective: Objective, settings: Settings
) -> Restoration:
    clock, isolation = settings.start_clock(), isolate(network, outage)
    if (spare := objective.cap(OPERATIONS) - isolation.operations) < 0:
        raise InputError(f"isolating {listed(outage)} takes more than --max-operations allows")
    circuit = build_circuit(isolation.network, Rules(isolating=isolation.before, may_shed=True))
    study = Study(circuit, objective.capped(OPERATIONS, spare), may_shed=True)
    run = cast(Restoring, optimise(study, settings, clock))
    plan, proven = (
        make_plan(run, _isolated_state(circuit, isolation, run.progress.state)),
        run.proven,
    )
    if plan.status not in FEASIBLE or detail_of(plan).withheld:
        proven = Proven(False, False, False)
    elif not all(proven):
        plan = replace(plan, status="feasible")
    plan = _since_outage(plan, network, isolation, objective)
    dark = _dark_buses(network, plan.flow)
    return Restoration(
        **vars(plan),
        outage=tuple(outage),
        unserved_kw=float(sum(max(bus.p_kw, 0) for bus in dark)),
        unserved_buses=tuple(bus.id for bus in dark),
        proven={level: bool(holds) for level, holds in proven._asdict().items()},
    )


def _isolated_state(circuit: Circuit, isolation: Isolation, target: Array | None) -> Array:
    """The state after isolation, at the ends that the search has chosen for it."""
    state = circuit.present
    for branch, before in isolation.before.items():
        edge = circuit.edge_of_branch[branch]
        if target is not None and before == CLOSED and edge >= 0:
            state[edge] = target[edge]
    return state


def _dark_buses(network: Network, flow: Flow) -> list[Bus]:
    detail = detail_of(flow)
    fed = detail.survey.fed[detail.circuit.node_of_bus]
    dark = [
        bus for bus, live in zip(network.buses, fed, strict=True) if bus.in_service and not live
    ]
    return [bus for bus in dark if bus.kind != "source" or bus.p_kw]


def _since_outage(plan: Plan, network: Network, isolation: Isolation, objective: Objective) -> Plan:
    """Count from before the outage, not from after the isolation."""
    intact, isolated = build_circuit(network), detail_of(plan).before
    before, index = flow_of(intact, intact.present), index_of(network)
    newly_open = [name for name in isolated.open if name not in set(before.open)]
    isolating = [name for name in newly_open if index.switch[name][0] in isolation.before]
    failed = [name for name in newly_open if name not in isolating]
    # The fault has already tripped the supply, so each isolating step leaves the same state live.
    reading, is_meshed = detail_of(isolated).reading, bool(isolated.loops)
    steps = [
        step_with(
            Step("open", name, is_meshed, name=index.name_of(name), is_failed=name in failed),
            reading,
            reading.violation() if reading else math.inf,
        )
        for name in (*failed, *isolating)
    ]
    warnings = [*plan.warnings, *phase_shift_warnings(before, plan.flow)]
    if isolating and not steps[0].within_limits:
        fault = isolated.violations[0]
        warnings.append(f"the steps that isolate the fault leave a limit broken: {fault}")
    return replace(
        plan,
        initial_loss_kw=before.loss_kw,
        initial_load_kw=before.load_kw,
        to_open=(*isolating, *plan.to_open),
        operations=len(isolating) + plan.operations,
        steps=(*steps, *plan.steps),
        warnings=tuple(dict.fromkeys(warnings)),
        held=held_ids(network),
        _detail=replace(
            detail_of(plan),
            before=before,
            start=isolated,
            study=Study(intact, objective, may_shed=True),
        ),
    )
