"""`solve`: choose the switches to open."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from hybrid_recon.engine.clock import Clock
from hybrid_recon.engine.graph.build import build_circuit, bus_table, with_buses
from hybrid_recon.engine.study import Study
from hybrid_recon.formats.files import check_target
from hybrid_recon.results.audit import FEASIBLE
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.certifying import certify
from hybrid_recon.solving.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.planning import find_plan
from hybrid_recon.solving.settings import Method, Settings
from hybrid_recon.solving.strategy import Memory
from hybrid_recon.solving.threads import leaving_no_thread
from hybrid_recon.tasks.read import Source, read_network


def solve(
    network: Source,
    method: Method = "hybrid",
    *,
    warm_start: str | None = None,
    refine: bool = False,
    parameters: Mapping[str, float] | None = None,
    objective: Aim = "loss",
    price_per_amp_km: float = 1.0,
    price_per_km: float = 100.0,
    transit_limit_kw: float | None = None,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    evaluations: int | None = None,
    seed: int = 0,
    limits: str = "stated",
    cap: Texts = (),
    certificate: str | Path | None = None,
) -> Plan:
    """Find the radial configuration that keeps the limits, and has the least `objective`.

    That is a formula of measures, or a function of a `Flow`. Each `cap`, as "ens<=9.5", holds too.

    `method` is a name, "module:function", or a function that takes a `Problem`. A heuristic
    starts from `warm_start` ("milp", "current" or "none"), takes its `parameters` by name, and
    with `refine` adds branch exchange. `gap` is in percent and `time_limit` in seconds. The
    best plan so far comes back at the time limit, at the budget of `evaluations`, or on Ctrl-C.
    A `certificate` of the bound is written to that file, with a `time_limit` of its own.
    """
    settings = Settings(
        method, warm_start, refine, gap, time_limit, evaluations, seed, parameters or {}
    )
    circuit = build_circuit(read_network(network, limits=limits))
    aim = objective_of(
        circuit,
        objective,
        cap,
        prices=(price_per_amp_km, price_per_km),
        transit_limit_kw=transit_limit_kw,
        max_operations=max_operations,
    )
    if certificate is not None:
        check_target(Path(certificate), [network])
    study = Study(circuit, aim)
    plan = find_plan(study, settings, settings.start_clock())[0]
    if certificate is None or plan.interrupted:
        return plan
    best, clock = plan.flow if plan.status in FEASIBLE else None, Clock(time_limit)
    warning = certify(study, best, gap, clock, Path(certificate))
    warnings = (*plan.warnings, warning) if warning else plan.warnings
    return replace(plan, warnings=warnings, interrupted=clock.interrupted)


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
        circuit = build_circuit(read_network(network, limits=limits))
        self._study = Study(circuit, objective_of(circuit, max_operations=max_operations))
        self._memory = Memory()
        choose(self._study, self._settings)

    def solve(self, load: float | Mapping[str, float] = 1.0, generation: float = 1.0) -> Plan:
        """Solve with the network's own loads scaled, by one factor or one for each bus id."""
        clock, own = self._settings.start_clock(), self._study.circuit
        grid = own.network.with_loads(load, generation)
        circuit = replace(with_buses(own, bus_table(grid.buses)), network=grid)
        with leaving_no_thread():  # The next solve changes the model that they work on.
            study = replace(self._study, circuit=circuit)
            return find_plan(study, self._settings, clock, self._memory)[0]
