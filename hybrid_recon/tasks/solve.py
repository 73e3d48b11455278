"""`solve`: choose the switches to open."""

import math
from collections.abc import Mapping

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit, build_circuit
from hybrid_recon.engine.graph.topology import count_loops
from hybrid_recon.engine.progress import Progress
from hybrid_recon.errors import InputError, listed, require_choice, require_number
from hybrid_recon.network.network import Network
from hybrid_recon.results.plan import Plan, plan_fields
from hybrid_recon.solving.hybrid import Memory
from hybrid_recon.solving.running import Method, Settings, check_method_applies, prepare, run_method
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
    grid = read_network(network)
    prices = price_per_amp_km, price_per_km
    goal = goal_of(grid, objective, *prices, transit_limit_kw, max_operations)
    prepare(settings)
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
    ) -> None:
        self._settings = Settings(gap=gap, time_limit=time_limit)
        self._circuit = build_circuit(read_network(network))
        self._goal = goal_of(self._circuit.network, max_operations=max_operations)
        self._memory = Memory()
        check_method_applies(self._circuit, self._settings)

    def solve(self, load: float | Mapping[str, float] = 1.0, generation: float = 1.0) -> Plan:
        """Solve with the network's own loads scaled, by one factor or one for each bus id."""
        prepare(self._settings)
        progress = Progress(self._settings.time_limit or math.inf)
        circuit = self._circuit.with_loads_of(self._circuit.network.with_loads(load, generation))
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
    run_method(circuit, goal, settings, progress=progress, memory=memory)
    steps_deadline = progress.started + 1.05 * limit + 0.4
    fields = plan_fields(circuit, goal, progress, settings.gap, steps_deadline)
    return Plan(method=settings.label, **fields)


def goal_of(
    network: Network,
    objective: str = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
) -> Goal:
    require_choice("--objective", objective, ("loss", "cost"))
    require_number("--price-per-amp-km", price_per_amp_km, least=0)
    require_number("--price-per-km", price_per_km, least=0)
    require_number("--transit-limit-kw", transit_limit_kw, above=0)
    require_number("--max-operations", max_operations, least=0, whole=True)
    cap = math.inf if max_operations is None else float(max_operations)
    if objective == "loss":
        return Goal(max_operations=cap, max_transit_kw=transit_limit_kw or math.inf)
    if unmeasured := [b.id for b in network.branches if b.kind == "line" and b.length_km is None]:
        raise InputError(
            f"--objective cost needs length_km, which {network.name} lacks "
            f"for branch {listed(unmeasured, 5)}"
        )
    prices = price_per_amp_km, price_per_km
    return Goal(0.0, *prices, max_operations=cap, max_transit_kw=transit_limit_kw or math.inf)
