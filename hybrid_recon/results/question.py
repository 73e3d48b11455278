"""What was asked, in words: the objective, the limits in force and the loads."""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study

StudyInWords = dict[str, str]  # by label: "objective", "limits" and "load cases"
NO_UPPER_LIMIT_PU = 2.0  # The proof needs some ceiling, and no grid runs near this one.
# A warning that limits were moved starts with one of these.
NO_WORSE = "--limits no-worse"
BROKEN_BEFORE = "limits that were broken before the fault"


@dataclass(frozen=True)
class ProfileRead:
    """The profile that a result is about."""

    rows: int
    hours: float
    reading: str  # how it was read
    heaviest_row: str  # Buses, branches and switching steps are shown at its loads.

    def __str__(self) -> str:
        return f"{self.rows:,} rows and {self.hours:,.6g} h: {self.reading}"


def profile_read(circuit: Circuit) -> ProfileRead | None:
    """Describe a circuit's profile, or return None if it has none."""
    cases = circuit.cases
    if cases is None:
        return None
    return ProfileRead(
        rows=len(cases.of_row),
        hours=float(cases.hours.sum()),
        reading=cases.profile.reading,
        heaviest_row=cases.label(cases.heaviest),
    )


def question_of(study: Study) -> StudyInWords:
    """Put a study's objective, limits and loads into words."""
    return {"objective": _objective(study)} | conditions_of(study.circuit, _caps(study))


def asked_of(network: str, study: Study | None) -> dict[str, StudyInWords]:
    """Give a study in words under its network's name, as a `Description` takes it."""
    return {} if study is None else {network: question_of(study)}


def conditions_of(circuit: Circuit, caps: tuple[str, ...] = ()) -> StudyInWords:
    """Put a circuit's limits and loads into words. `caps` are further limits, in words."""
    network = circuit.network
    limits = [_voltage_limits(circuit), _ratings(circuit), *caps]
    if any(warning.startswith((NO_WORSE, BROKEN_BEFORE)) for warning in network.warnings):
        limits.append("moved where the present state breaks them")
    load_kw = sum(bus.p_kw for bus in network.buses if bus.in_service)
    loads = profile_read(circuit) or f"one case, with {load_kw:,.0f} kW of load"
    return {"limits": "; ".join(limits), "load cases": str(loads)}


def _objective(study: Study) -> str:
    """Say what a study minimises."""
    objective = study.objective
    if study.may_shed:
        return "the most load served, then the fewest operations, then the least loss"
    if objective.watched:
        names = [objective.name, *(formula.text for formula in objective.watched)]
        return f"the front of {', '.join(names[:-1])} and {names[-1]}"
    if study.is_schedule or objective.name == "sum":
        return _energy_objective(study)
    if not study.circuit.cases:
        return f"the least {objective.name}"
    if objective.name == "loss":
        return "the least mean loss"
    return f"the least {objective.name}, with sums as means over time and maxima as the worst row's"


def _energy_objective(study: Study) -> str:
    """Say what a schedule minimises: the energy lost, and any cost of operations."""
    operation_cost_kwh = study.objective.weight(OPERATIONS)
    cases = study.circuit.cases
    if cases and not study.is_schedule:
        # For one configuration throughout, the objective is a mean over time, in kW.
        operation_cost_kwh *= cases.hours.sum()
    if not operation_cost_kwh:
        return "the least energy lost"
    return f"the least energy lost, plus {operation_cost_kwh:g} kWh for each operation"


def _caps(study: Study) -> tuple[str, ...]:
    """Put each of a study's caps into words."""
    objective = study.objective
    texts = [
        f"{measure.name} at most {cap:g} {measure.unit}".strip()
        for measure, cap in objective.caps.items()
    ]
    texts += [f"{cap.formula.text} at most {cap.stated:g}" for cap in objective.formula_caps]
    return tuple(texts)


def _voltage_limits(circuit: Circuit) -> str:
    """Say which voltage limits the buses have, apart from the sources."""
    buses = circuit.buses[circuit.buses["in_service"] & ~circuit.buses["is_source"]]
    if not buses["v_min"].any() and (buses["v_max"] >= NO_UPPER_LIMIT_PU).all():
        return "no voltage limits"
    lower = np.unique(buses["v_min"])
    upper = np.unique(buses["v_max"])
    if len(lower) == len(upper) == 1:
        return f"{lower[0]:g} to {upper[0]:g} pu at every bus"
    return f"by bus, voltages of at least {_span(lower)} pu and at most {_span(upper)} pu"


def _span(values: Floats) -> str:
    """Write the range of some values, as "0.9 to 0.95", or one value if both ends read alike."""
    least = f"{values.min():.4g}"
    most = f"{values.max():.4g}"
    return least if least == most else f"{least} to {most}"


def _ratings(circuit: Circuit) -> str:
    """Say how many branches have a current rating."""
    branches = circuit.network.branches
    ratings_a = [branch.max_a or branch.max_from_a or math.inf for branch in branches]
    rated = [rating_a for rating_a in ratings_a if rating_a < math.inf]
    if not rated:
        return "no ratings"
    return f"ratings on {len(rated):,} of {len(branches):,} branches"
