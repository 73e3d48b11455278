"""`solve`: choose the switches to open."""

import math
from collections.abc import Mapping
from dataclasses import replace

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.build import build_circuit, bus_table, with_buses
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import count_loops
from hybrid_recon.engine.progress import Progress
from hybrid_recon.heuristics.custom import NEVER_EVALUATED
from hybrid_recon.results.flow import Violation
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.goals import goal_of
from hybrid_recon.solving.hybrid import Memory
from hybrid_recon.solving.phases.confirming import confirmed, seconds_to_confirm
from hybrid_recon.solving.planning import make_plan
from hybrid_recon.solving.running import (
    METHODS,
    Method,
    Settings,
    check_method_applies,
    prepare,
    run_method,
)
from hybrid_recon.solving.threads import leaving_no_thread
from hybrid_recon.solving.violations import find_next_best
from hybrid_recon.tasks.read import Source, read_network


def solve(
    network: Source,
    method: Method = "hybrid",
    *,
    warm_start: str | None = None,
    refine: bool = False,
    parameters: Mapping[str, float] | None = None,
    objective: str = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    evaluations: int | None = None,
    seed: int = 0,
    limits: str = "stated",
) -> Plan:
    """Find the radial configuration with the least loss or cost that keeps the limits.

    `method` is a name, "module:function", or a function that takes a `Problem`. A heuristic
    starts from `warm_start` ("milp", "current" or "none"), takes its `parameters` by name, and
    with `refine` adds branch exchange. `gap` is in percent and `time_limit` in seconds. The
    best plan so far comes back at the time limit, at the budget of `evaluations`, or on Ctrl-C.
    """
    settings = Settings(
        method, warm_start, refine, gap, time_limit, evaluations, seed, parameters or {}
    )
    grid = read_network(network, limits=limits)
    prices = price_per_amp_km, price_per_km
    goal = goal_of(grid, objective, *prices, transit_limit_kw, max_operations)
    prepare(settings, grid)
    progress = Progress(time_limit or math.inf)
    circuit = build_circuit(grid)
    check_method_applies(circuit, settings)
    return solve_circuit(circuit, goal, settings, progress)


class Solver:
    """Solves one network again and again as its loads change.

    It keeps the MILP, its cuts, what it learnt about branching, and the last solution. Every
    result is proven afresh. Operations count from the network's own present state.
    """

    def __init__(
        self,
        network: Source,
        *,
        max_operations: int | None = None,
        gap: float = 0.01,
        time_limit: float = 60.0,
        limits: str = "stated",
    ) -> None:
        self._settings = Settings(gap=gap, time_limit=time_limit)
        self._circuit = build_circuit(read_network(network, limits=limits))
        self._goal = goal_of(self._circuit.network, max_operations=max_operations)
        self._memory = Memory()
        check_method_applies(self._circuit, self._settings)

    def solve(self, load: float | Mapping[str, float] = 1.0, generation: float = 1.0) -> Plan:
        """Solve with the network's own loads scaled, by one factor or one for each bus id."""
        prepare(self._settings, self._circuit.network)
        progress = Progress(self._settings.time_limit or math.inf)
        grid = self._circuit.network.with_loads(load, generation)
        circuit = replace(with_buses(self._circuit, bus_table(grid.buses)), network=grid)
        with leaving_no_thread():  # The next solve changes the model that they work on.
            return solve_circuit(circuit, self._goal, self._settings, progress, self._memory)


def solve_circuit(
    circuit: Circuit,
    goal: Goal,
    settings: Settings,
    progress: Progress,
    memory: Memory | None = None,
) -> Plan:
    limit = progress.deadline - progress.started
    # A large network's final power flows and steps take seconds, which the limit must cover.
    steps_seconds = count_loops(circuit) * (0.005 + 1.5e-6 * len(circuit.nodes))
    flows_seconds = 1.5e-5 * len(circuit.nodes)
    progress.deadline -= min(max(steps_seconds - 0.5, 0), 0.1 * limit) + max(flows_seconds - 0.3, 0)
    progress.deadline -= min(seconds_to_confirm(circuit.network), 0.3 * limit)
    run_method(circuit, goal, settings, progress=progress, memory=memory)
    incurable: tuple[Violation, ...] = ()
    if progress.bound == math.inf and settings.evaluations is None:
        incurable = find_next_best(circuit, goal, progress)
    plan = make_plan(circuit, goal, settings, progress, progress.started + 1.05 * limit + 0.4)
    idle = settings.method not in METHODS and count_loops(circuit) and not progress.evaluations
    notes = [f"{settings.label}: {NEVER_EVALUATED}"] if idle else []
    return confirmed(replace(plan, incurable=incurable, warnings=(*plan.warnings, *notes)))
