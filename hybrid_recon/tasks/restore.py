"""`restore`: serve the most load, then use the fewest operations, then lose the least."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import joblib
import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit, build_circuit
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.heuristics.local.repairs import search_fewest_operations
from hybrid_recon.heuristics.local.shedding import first_restorations, without_idle_operations
from hybrid_recon.network.network import Ids, Network, split_ids
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.plan import Plan, phase_shift_warnings, plan_fields
from hybrid_recon.results.result import Result, Row
from hybrid_recon.solving.hybrid import Hybrid
from hybrid_recon.solving.isolation import Isolation, isolate
from hybrid_recon.solving.running import Settings, check_method_applies, prepare, toy_circuit
from hybrid_recon.solving.steps import Step
from hybrid_recon.solving.threads import supervise, watching
from hybrid_recon.tasks.read import Source, read_network
from hybrid_recon.tasks.solve import goal_of

_LEVELS = ("served_load", "operations", "loss")
_SERVED_GAP_PERCENT = 1e-4
_MOST_NEARBY_S = 5.0  # before the MILP takes over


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
        proven = [name for name, level in zip(names, _LEVELS, strict=True) if self.proven[level]]
        action = (
            self._action()
            if self.operations
            else "no switching helps"
            if self.unserved_kw
            else "no switching is needed"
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
        return [{name: getattr(plan, name) for name in names} for plan in self.outages]

    def summary(self) -> str:
        whole = sum(not p.unserved_kw and p.status in ("optimal", "feasible") for p in self.outages)
        text = f"{self.network}: {whole} of {len(self.outages)} outages can be restored in full."
        worst = max(self.outages, key=lambda plan: plan.unserved_kw, default=None)
        if worst is None or not worst.unserved_kw:
            return text
        return f"{text} The worst, {worst.outage[0]}, leaves {worst.unserved_kw:.1f} kW unserved."


def restore(
    network: Source,
    outage: Ids,
    *,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
) -> Restoration:
    """Plan the switching after these branches or sources fail."""
    grid, settings = _checked(network, gap, time_limit)
    return _restore(grid, split_ids(outage), goal_of(grid, max_operations=max_operations), settings)


def restore_each(
    network: Source,
    *,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    jobs: int | None = None,
) -> OutageTable:
    """`restore` for each closed branch and each source in turn. The time limit is for each."""
    require_number("--jobs", jobs, least=1, whole=True)
    grid, settings = _checked(network, gap, time_limit)
    goal, clock = goal_of(grid, max_operations=max_operations), Progress()
    names = [branch.id for branch in grid.branches if branch.closed]
    names += [f"bus:{bus.id}" for bus in grid.buses if bus.kind == "source" and bus.in_service]
    _prepare(settings)
    light, alone = replace(grid, _origin=None), replace(settings, threads=1)
    tasks = (joblib.delayed(_restore)(light, [name], goal, alone) for name in names)
    plans: list[Restoration] = []
    try:
        with watching(None):
            for plan in joblib.Parallel(jobs or -1, return_as="generator")(tasks):
                plans.append(plan)
                if plan.interrupted:
                    raise KeyboardInterrupt
    except KeyboardInterrupt:
        clock.interrupted = True
    return OutageTable(grid.name, tuple(plans), clock.seconds, clock.interrupted, grid.warnings)


def _checked(network: Source, gap: float, time_limit: float) -> tuple[Network, Settings]:
    settings, grid = Settings(gap=gap, time_limit=time_limit), read_network(network)
    if any(bus.kind == "generator" for bus in grid.buses):
        raise InputError(f"{grid.name} has voltage-controlled generators, which restore lacks")
    check_method_applies(build_circuit(grid), settings)
    return grid, settings


def _prepare(settings: Settings) -> None:
    prepare(settings)
    _compile_nearby_search()


@cache
def _compile_nearby_search() -> None:
    search_fewest_operations(Evaluator(toy_circuit(), cache_size=1))


def _restore(network: Network, outage: list[str], goal: Goal, settings: Settings) -> Restoration:
    _prepare(settings)
    clock = Progress(settings.time_limit or math.inf)
    isolation = isolate(network, outage)
    if len(isolation.opened) > goal.max_operations:
        raise InputError(f"isolating {listed(outage)} takes more than --max-operations allows")
    circuit = build_circuit(isolation.network)
    goal = replace(goal, may_shed=True, max_operations=goal.max_operations - len(isolation.opened))
    last, proven = _three_levels(circuit, goal, settings, clock)
    steps_deadline = clock.started + 1.07 * (clock.deadline - clock.started) + 0.7
    fields = plan_fields(circuit, goal, last, settings.gap, steps_deadline)
    if fields["status"] == "optimal" and not all(proven):
        fields["status"] = "feasible"
    fields |= {"evaluations": clock.evaluations, "seconds": clock.seconds}
    fields |= {"interrupted": clock.interrupted, "proven": dict(zip(_LEVELS, proven, strict=True))}
    return Restoration(
        method="hybrid", outage=tuple(outage), **_since_outage(fields, network, isolation)
    )


def _three_levels(
    circuit: Circuit, goal: Goal, settings: Settings, clock: Progress
) -> tuple[Progress, list[bool]]:
    """Each level keeps what the one before it reached. Returns the last, and which are proven."""
    nodes = circuit.nodes
    to_feed = nodes["in_service"] & ~nodes["is_source"]

    def level(
        goal: Goal,
        gap: float,
        share: float,
        starts: list[Array],
        optional: Array,
        bound: float = -math.inf,
    ) -> Progress:
        progress = clock.stage(share)
        progress.raise_bound(bound)
        for state in starts:  # Even with no time left, a level keeps what is known.
            tidy = without_idle_operations(circuit, state)
            progress.offer(Evaluator(circuit, goal, cache_size=1).evaluate(tidy), tidy)
        if to_feed.any():
            Hybrid(circuit, goal, progress, gap, threads=settings.threads, optional=optional).run()
        else:
            progress.raise_bound(progress.value)
        clock.absorb(progress)
        return progress

    serving = replace(goal, per_kw_loss=0.0, per_shed_kw=1.0)
    starts, opening = [circuit.present], clock.stage(0.25)
    if to_feed.any():
        supervise(opening, lambda: first_restorations(circuit, goal, opening, starts))
        clock.absorb(opening)
    served = level(serving, _SERVED_GAP_PERCENT, 0.5, starts, to_feed)
    if served.state is None or served.value == math.inf:
        return served, [False] * 3
    # When all load is served, only buses without any may be left dead.
    optional = to_feed & ((nodes["worth_kw"] == 0) | (served.value > 0))
    goal = replace(goal, max_shed_kw=served.value)
    served_proven = served.proven_within(_SERVED_GAP_PERCENT)
    nearby, least_operations = _search_nearby(circuit, goal, clock)
    if nearby.proven_within(0.0):
        return nearby, [served_proven, True, True]
    starts += [served.state] if nearby.value == math.inf else [np.asarray(nearby.state)]
    counting = replace(goal, per_kw_loss=0.0, per_operation=1.0)
    fewest = level(counting, 0.0, 0.6, starts, optional, least_operations)
    goal = replace(goal, max_operations=fewest.value)
    least = level(goal, settings.gap, 1.0, [*starts, np.asarray(fewest.state)], optional)
    return least, [served_proven, fewest.proven_within(0.0), least.proven_within(settings.gap)]


def _search_nearby(circuit: Circuit, goal: Goal, clock: Progress) -> tuple[Progress, int]:
    """Settle the last two levels at once, if few operations will do. Else bound their number."""
    progress, least_operations = clock.stage(0.25, _MOST_NEARBY_S), 0

    def search() -> None:
        nonlocal least_operations
        evaluator = Evaluator(circuit, goal, progress, cache_size=1)
        least_operations, complete = search_fewest_operations(evaluator)
        if complete:
            progress.raise_bound(progress.value)

    supervise(progress, search)
    clock.absorb(progress)
    return progress, least_operations


def _since_outage(fields: dict[str, Any], network: Network, isolation: Isolation) -> dict[str, Any]:
    """Count from before the outage, not from after the isolation."""
    intact = build_circuit(network)
    before, after = flow_of(intact, intact.present), fields["_after"]
    fed = after._survey.fed[after._circuit.node_of_bus]
    lost = [
        bus for bus, live in zip(network.buses, fed, strict=True) if bus.in_service and not live
    ]
    lost = [bus for bus in lost if bus.kind != "source" or bus.p_kw]
    # The fault has already tripped the supply, so each isolating step leaves the same state live.
    isolated = fields["_before"]
    kept = all(fault.kind == "unfed" for fault in isolated.violations)
    figures = isolated.loss_kw, isolated.v_min_pu, isolated.max_loading_percent
    isolating = [
        Step("open", name, bool(isolated.loops), kept, *figures) for name in isolation.opened
    ]
    return fields | {
        "unserved_kw": float(sum(max(bus.p_kw, 0) for bus in lost)),
        "unserved_buses": tuple(bus.id for bus in lost),
        "violations": tuple(fault for fault in after.violations if fault.kind != "unfed"),
        "initial_loss_kw": before.loss_kw,
        "to_open": isolation.opened + fields["to_open"],
        "operations": len(isolation.opened) + fields["operations"],
        "steps": (*isolating, *fields["steps"]),
        "warnings": tuple(
            dict.fromkeys([*fields["warnings"], *phase_shift_warnings(before, after)])
        ),
        "_before": before,
    }
