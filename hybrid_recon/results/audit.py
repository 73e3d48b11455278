"""The last check of an answer, against the owner's own records.

The searches and the proof work on a reduced circuit. A flow's violations do not: they come from
every bus's and every branch's own limits. No task reports a status that has not passed here.
"""

import math

from hybrid_recon.engine.graph.build import with_placed
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.progress import Progress
from hybrid_recon.results.flow import Flow, circuit_of, flow_of

FEASIBLE = ("optimal", "feasible")


def objections(flow: Flow, *, may_shed: bool = False) -> list[str]:
    """Every limit that a state breaks, and every lock that it moves."""
    faults = [str(fault) for fault in flow.violations if fault.kind != "unfed" or not may_shed]
    moved = circuit_of(flow).index.moved_locks(flow.open)
    return faults + [f"it moves the locked switch {name}" for name in moved]


def audited_flow(circuit: Circuit, progress: Progress) -> Flow | None:
    """The incumbent's power flow, if there is a feasible one and nothing speaks against it."""
    if progress.state is None or progress.value == math.inf:
        return None
    flow = flow_of(with_placed(circuit, progress.units), progress.state)
    return None if objections(flow) else flow


def audited_status(progress: Progress, gap: float, faults: list[str]) -> str:
    """The status of a solve whose incumbent has these objections."""
    if not math.isfinite(progress.value):
        return "infeasible" if progress.bound == math.inf else "unknown"
    if faults:
        return "unknown"
    return "optimal" if progress.proven_within(gap) else "feasible"


def audit_warnings(progress: Progress, faults: list[str]) -> list[str]:
    warnings = withheld_warnings(progress)
    if faults and math.isfinite(progress.value):
        warnings.append(f"the search's best configuration failed the final check: {faults[0]}")
    return warnings


def withheld_warnings(progress: Progress) -> list[str]:
    return [f"nothing is proven: {reason}" for reason in progress.withheld]
