"""`operations_curve`: what the first few switch operations buy."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hybrid_recon.engine.graph.circuit import Circuit, build_circuit
from hybrid_recon.engine.graph.topology import nearest_radial_state
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress, gap_percent
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.plan import status_of
from hybrid_recon.results.result import Result, Row, plain
from hybrid_recon.solving.running import Settings, check_method_applies, prepare, run_method
from hybrid_recon.tasks.read import Source, read_network
from hybrid_recon.tasks.solve import goal_of


@dataclass(frozen=True)
class CappedPlan:
    max_operations: int
    status: str
    loss_kw: float | None = None
    gap_percent: float | None = None
    operations: int | None = None
    open: tuple[str, ...] | None = None


@dataclass(frozen=True, repr=False)
class OperationsCurve(Result):
    """The result of `operations_curve`: the least loss under each cap on operations."""

    network: str
    initial_loss_kw: float | None
    best_loss_kw: float | None  # without any cap
    curve: tuple[CappedPlan, ...]
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]

    @property
    def _answer_is_no(self) -> bool:
        return all(plan.loss_kw is None for plan in self.curve)

    def to_table(self) -> list[Row]:
        return plain(self.curve)

    def summary(self) -> str:
        useful = [plan for plan in self.curve if plan.loss_kw is not None]
        if not useful:
            return f"{self.network}: no feasible configuration was found within the operations."
        first = next((plan for plan in useful if plan.operations), useful[0])
        now = (
            ""
            if self.initial_loss_kw is None
            else f"the loss is {self.initial_loss_kw:.3f} kW now. "
        )
        shown = dict.fromkeys((first, useful[-1]))
        return f"{self.network}: {now}" + " ".join(
            f"With {plan.operations} operations it is {plan.loss_kw:.3f} kW." for plan in shown
        )


def operations_curve(
    network: Source,
    *,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
) -> OperationsCurve:
    """The least loss for each number of operations, up to what the free optimum needs."""
    circuit = build_circuit(read_network(network))
    goal, settings = (
        goal_of(circuit.network, max_operations=max_operations),
        Settings(gap=gap, time_limit=time_limit),
    )
    check_method_applies(circuit, settings)
    prepare(settings)
    clock = Progress(time_limit)
    free = run_method(
        circuit, replace(goal, max_operations=math.inf), settings, progress=clock.stage(1 / 3)
    ).progress
    clock.absorb(free)
    least = circuit.operations(nearest_radial_state(circuit))
    most = circuit.operations(np.asarray(free.state)) if free.value < math.inf else least
    # An exchange takes two operations, unless a line can also be opened at its other end.
    stride = 1 if (circuit.edges["allowed"][:, 1:].sum(axis=1) > 1).any() else 2
    caps = range(least, int(min(most, goal.max_operations)) + 1, stride)
    curve: list[CappedPlan] = []
    starts: tuple[Array, ...] = ()
    for done, cap in enumerate(caps):
        if clock.interrupted:
            break
        progress = free
        if cap < most:
            progress = clock.stage(min(1, 2 / (len(caps) - done)))
            progress.raise_bound(free.bound)
            run_method(
                circuit,
                replace(goal, max_operations=cap),
                settings,
                progress=progress,
                starts=starts,
            )
            clock.absorb(progress)
        curve.append(_capped_plan(circuit, cap, progress, gap))
        starts = () if progress.state is None else (progress.state,)
    before = flow_of(circuit, circuit.present)
    best_kw = free.value if free.value < math.inf else None
    timing = clock.seconds, clock.interrupted
    return OperationsCurve(
        before.network, before.loss_kw, best_kw, tuple(curve), *timing, before.warnings
    )


def _capped_plan(circuit: Circuit, cap: int, progress: Progress, gap: float) -> CappedPlan:
    if progress.state is None or progress.value == math.inf:
        return CappedPlan(cap, status_of(progress, gap))
    return CappedPlan(
        *(
            cap,
            status_of(progress, gap),
            progress.value,
            gap_percent(progress.value, progress.bound),
        ),
        *(circuit.operations(progress.state), circuit.open_ids(progress.state)),
    )
