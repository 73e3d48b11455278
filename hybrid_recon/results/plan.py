"""The result of a solve: a switching plan, and how good it is proven to be."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import count_loops, nearest_radial_state
from hybrid_recon.engine.progress import Progress, gap_percent
from hybrid_recon.errors import listed
from hybrid_recon.network.network import Network
from hybrid_recon.results.flow import Flow, Violation, flow_of
from hybrid_recon.results.result import Result, Row, known, plain
from hybrid_recon.solving.steps import Step, switching_steps


@dataclass(frozen=True, repr=False)
class Plan(Result):
    """The result of `solve`. Without a feasible configuration, it shows the least violating one."""

    network: str
    status: str  # "optimal", "feasible", "infeasible" or "unknown"
    method: str
    objective: str
    open: tuple[str, ...]
    to_close: tuple[str, ...]
    to_open: tuple[str, ...]
    operations: int
    loss_kw: float | None
    initial_loss_kw: float | None
    lower_bound_kw: float | None
    cost: float | None
    lower_bound_cost: float | None
    gap_percent: float | None
    v_min_pu: float | None
    max_loading_percent: float | None
    violations: tuple[Violation, ...]
    steps: tuple[Step, ...]
    evaluations: int
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    _before: Flow = field(compare=False)
    _after: Flow = field(compare=False)
    _history: tuple[tuple[float, float, float], ...] = field(compare=False)

    @property
    def flow(self) -> Flow:
        """The power flow after switching."""
        return self._after

    def switched(self) -> Network:
        """The network after switching, ready for `write_network` or `to_pandapower`."""
        return self._before._circuit.network.with_open(self.open)

    def to_table(self) -> list[Row]:
        return [{"step": number} | plain(step) for number, step in enumerate(self.steps, 1)]

    def summary(self) -> str:
        if self.status in ("infeasible", "unknown"):
            proven = self.status == "infeasible"
            answer = f"no configuration {'keeps' if proven else 'was found that keeps'} the limits"
            reason = self.violations[0] if self.violations else "it needs too many operations"
            return f"{self.network}: {answer}. In the least violating one, {reason}."
        return f"{self.network}: {self._action()}. {self._effect()} {self._certainty()}"

    def _action(self) -> str:
        if not count_loops(self._after._circuit) and not self.operations:
            return "there are no loops, so there is nothing to switch"
        verbs = (("close", self.to_close), ("open", self.to_open))
        parts = [f"{verb} {listed(ids)}" for verb, ids in verbs if ids]
        return " and ".join(parts) or "leave every switch as it is"

    def _effect(self) -> str:
        cost = f"The cost is {self.cost:.3f}. " if self.cost is not None else ""
        if self.initial_loss_kw is None or not self.operations:
            return f"{cost}The loss is {self.loss_kw:.3f} kW."
        return f"{cost}The loss goes from {self.initial_loss_kw:.3f} to {self.loss_kw:.3f} kW."

    def _certainty(self) -> str:
        if self.gap_percent is None:
            return "This method proves no bound."
        if self.status == "optimal":
            return f"This is optimal, proven within {self.gap_percent:.3f} %."
        return f"The best possible is at most {self.gap_percent:.3f} % lower."


def status_of(progress: Progress, gap: float) -> str:
    if math.isfinite(progress.value):
        return "optimal" if progress.proven_within(gap) else "feasible"
    return "infeasible" if progress.bound == math.inf else "unknown"


def plan_fields(
    circuit: Circuit, goal: Goal, progress: Progress, gap: float, steps_deadline: float
) -> dict[str, Any]:
    """A plan's fields, but for the method. Its figures come from a fresh power flow."""
    status, bound, value, state = (
        status_of(progress, gap),
        progress.bound,
        progress.value,
        progress.state,
    )
    state = nearest_radial_state(circuit) if state is None else state
    before = flow_of(circuit, circuit.present, goal.max_transit_kw)
    after = flow_of(circuit, state, goal.max_transit_kw)
    if status == "unknown" and after.feasible and after.radial and not circuit.operations(state):
        status = "feasible"  # The time ran out before the first evaluation.
    feasible, by_cost = status in ("optimal", "feasible"), not goal.per_kw_loss
    cost = after._reading.value(goal) if by_cost and after._reading else None
    reported = cost if by_cost else after.loss_kw
    # The evaluator and this flow agree to rounding, which must not put the bound above the result.
    lower = (
        known(min(bound, value, math.inf if reported is None else reported))
        if feasible
        else known(bound)
    )
    steps: tuple[Step, ...] = ()
    warnings: list[str] = []
    if feasible:
        hurry = time.perf_counter() + 2 if progress.interrupted else math.inf
        deadline = min(steps_deadline, hurry)
        steps, warnings = switching_steps(circuit, state, goal.max_transit_kw, deadline)
    was, now = set(before.open), set(after.open)
    return {
        "network": circuit.network.name,
        "status": status,
        "objective": "cost" if by_cost else "loss",
        "open": after.open,
        "to_close": tuple(name for name in before.open if name not in now),
        "to_open": tuple(name for name in after.open if name not in was),
        "operations": len(was ^ now),
        "loss_kw": after.loss_kw,
        "initial_loss_kw": before.loss_kw,
        "lower_bound_kw": None if by_cost else lower,
        "cost": cost,
        "lower_bound_cost": lower if by_cost else None,
        "gap_percent": gap_percent(reported, lower) if feasible else None,
        "v_min_pu": after.v_min_pu,
        "max_loading_percent": after.max_loading_percent,
        "violations": after.violations,
        "steps": steps,
        "evaluations": progress.evaluations,
        "seconds": progress.seconds,
        "interrupted": progress.interrupted,
        "warnings": (*after.warnings, *phase_shift_warnings(before, after), *warnings),
        "_before": before,
        "_after": after,
        "_history": (*progress.history, (progress.seconds, value, bound)),
    }


def phase_shift_warnings(before: Flow, after: Flow) -> list[str]:
    """Closing a tie between areas of different phase shift drives a large circulating current."""
    old, new = before._survey, after._survey
    old_node, new_node = before._circuit.node_of_bus, after._circuit.node_of_bus
    turned = np.degrees(abs(np.angle(np.exp(1j * (new.angle[new_node] - old.angle[old_node])))))
    moved = np.flatnonzero(old.fed[old_node] & new.fed[new_node] & (turned > 0.01))
    if not len(moved):
        return []
    buses = listed(after._circuit.network.buses[index].id for index in moved)
    return [
        f"bus {buses} moves to an area whose phase shift differs by up to "
        f"{turned[moved].max():.1f}°: open first and then close, or lock the tie"
    ]
