"""What was asked, in words: the objective, the limits in force and the loads."""

import math

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.flow import profile_read

StudyInWords = dict[str, str]  # by label
NO_UPPER_LIMIT_PU = 2.0  # The proof needs some ceiling, and no grid runs near this one.
# The warnings that limits were moved start so.
NO_WORSE = "--limits no-worse"
BROKEN_BEFORE = "limits that were broken before the fault"


def question_of(study: Study) -> StudyInWords:
    return {"objective": _objective(study)} | conditions_of(study.circuit, _caps(study))


def conditions_of(circuit: Circuit, caps: tuple[str, ...] = ()) -> StudyInWords:
    limits = [_voltages(circuit), _ratings(circuit), *caps]
    if any(text.startswith((NO_WORSE, BROKEN_BEFORE)) for text in circuit.network.warnings):
        limits.append("moved where the present state breaks them")
    own_kw = sum(bus.p_kw for bus in circuit.network.buses if bus.in_service)
    loads = profile_read(circuit) or f"one case, with {own_kw:,.0f} kW of load"
    return {"limits": "; ".join(limits), "load cases": str(loads)}


def _objective(study: Study) -> str:
    objective, cases = study.objective, study.circuit.cases
    if study.may_shed:
        return "the most load served, then the fewest operations, then the least loss"
    if objective.watched:
        names = (objective.name, *(own.text for own in objective.watched))
        return f"the front of {', '.join(names[:-1])} and {names[-1]}"
    if study.is_schedule or objective.name == "sum":
        hours = cases.hours.sum() if cases and not study.is_schedule else 1.0
        price_kwh = objective.weight(OPERATIONS) * hours
        return "the least energy lost" + f", plus {price_kwh:g} kWh for each operation" * bool(
            price_kwh
        )
    over_time = ", with sums as means over time and maxima as the worst row's" * bool(cases)
    if objective.name == "loss":
        return "the least mean loss" if cases else "the least loss"
    return f"the least {objective.name}{over_time}"


def _caps(study: Study) -> tuple[str, ...]:
    caps = [(measure.name, cap, measure.unit) for measure, cap in study.objective.caps.items()]
    caps += [(cap.formula.text, cap.stated, "") for cap in study.objective.formula_caps]
    return tuple(f"{name} at most {cap:g} {unit}".strip() for name, cap, unit in caps)


def _voltages(circuit: Circuit) -> str:
    buses = circuit.buses[circuit.buses["in_service"] & ~circuit.buses["is_source"]]
    if not buses["v_min"].any() and (buses["v_max"] >= NO_UPPER_LIMIT_PU).all():
        return "no voltage limits"
    low, high = np.unique(buses["v_min"]), np.unique(buses["v_max"])
    if len(low) == len(high) == 1:
        return f"{low[0]:g} to {high[0]:g} pu at every bus"
    low_text, high_text = (
        " to ".join(dict.fromkeys(f"{v:.4g}" for v in own[[0, -1]])) for own in (low, high)
    )
    return f"by bus, voltages of at least {low_text} pu and at most {high_text} pu"


def _ratings(circuit: Circuit) -> str:
    branches = circuit.network.branches
    rated = sum((b.max_a or b.max_from_a or math.inf) < math.inf for b in branches)
    return f"ratings on {rated:,} of {len(branches):,} branches" if rated else "no ratings"
