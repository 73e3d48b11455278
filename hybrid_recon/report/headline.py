"""What stands at the top of any report: the answer, its figures, and what was asked."""

import math
from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.study.study import Study
from hybrid_recon.report.cases import EXTREMES, worst_case
from hybrid_recon.report.links import MAIN, Link, story_key
from hybrid_recon.results.flow import Flow, Violation, circuit_of, flow_of
from hybrid_recon.results.plan import Plan, held_advice
from hybrid_recon.results.question import StudyInWords, conditions_of, question_of
from hybrid_recon.results.result import Detailed, Result, detail_of

_PLAN_FIGURES = (
    ("status", "status", "{}"),
    ("method", "method", "{}"),
    ("loss before", "initial_loss_kw", "{:.3f} kW"),
    ("loss after", "loss_kw", "{:.3f} kW"),
    ("lower bound", "lower_bound_kw", "{:.3f} kW"),
    ("energy before", "initial_energy_loss_kwh", "{:,.1f} kWh"),
    ("energy after", "energy_loss_kwh", "{:,.1f} kWh"),
    ("cost", "cost", "{:.3f}"),
    ("lower bound", "lower_bound_cost", "{:.3f}"),
    ("objective before", "initial_objective_value", "{:.6g}"),
    ("objective after", "objective_value", "{:.6g}"),
    ("lower bound", "objective_bound", "{:.6g}"),
    ("gap", "gap_percent", "{:.4f} %"),
    ("load before", "initial_load_kw", "{:.1f} kW"),
    ("load after", "load_kw", "{:.1f} kW"),
    ("unserved load", "unserved_kw", "{:.1f} kW"),
    ("of that, switched off", "disconnected_kw", "{:.1f} kW"),
    ("interrupted meanwhile", "interrupted_kw", "{:.1f} kW"),
    ("lowest voltage", "v_min_pu", "{:.4f} pu"),
    ("highest loading", "max_loading_percent", "{:.1f} %"),
    ("worst unbalance", "max_unbalance_percent", "{:.2f} %"),
    ("confirmed loss", "engine.loss_kw", "{:.3f} kW"),
    ("with controls", "engine.controlled_loss_kw", "{:.3f} kW"),
    ("operations", "operations", "{}"),
    ("time", "seconds", "{:.2f} s"),
)
_FIGURES = {
    "Plan": _PLAN_FIGURES,
    "Placement": _PLAN_FIGURES,
    "Restoration": _PLAN_FIGURES,
    "Flow": (
        ("loss", "loss_kw", "{:.3f} kW"),
        ("energy lost", "energy_loss_kwh", "{:,.1f} kWh"),
        ("load served", "load_kw", "{:.1f} kW"),
        ("lowest voltage", "v_min_pu", "{:.4f} pu"),
        ("highest voltage", "v_max_pu", "{:.4f} pu"),
        ("worst unbalance", "max_unbalance_percent", "{:.2f} %"),
        ("highest loading", "max_loading_percent", "{:.1f} %"),
    ),
    "Verdict": (
        ("verdict", "verdict", "{}"),
        ("claimed loss", "claimed_kw", "{:g} kW"),
        ("true loss", "loss_kw", "{:.3f} kW"),
        ("energy lost", "energy_loss_kwh", "{:,.1f} kWh"),
        ("best known", "best_loss_kw", "{:.3f} kW"),
        ("claimed value", "claimed", "{:g}"),
        ("true objective", "objective_value", "{:.6g}"),
        ("best objective", "best_objective_value", "{:.6g}"),
        ("lower bound", "objective_bound", "{:.6g}"),
        ("lower bound", "lower_bound_kw", "{:.3f} kW"),
        ("gap", "gap_percent", "{:.4f} %"),
    ),
    "Schedule": (
        ("status", "status", "{}"),
        ("present state", "initial_energy_loss_kwh", "{:.1f} kWh"),
        ("energy lost", "energy_loss_kwh", "{:.1f} kWh"),
        ("operations", "operations", "{}"),
        ("with their cost", "total_kwh", "{:.1f} kWh"),
        ("lower bound", "lower_bound_kwh", "{:.1f} kWh"),
        ("gap", "gap_percent", "{:.4f} %"),
        ("time", "seconds", "{:.2f} s"),
    ),
}


class Figure(NamedTuple):
    label: str
    name: str
    value: Any
    text: str  # with its unit


def figures_of(result: Result) -> list[Figure]:
    """The headline figures that are known."""
    same_load = math.isclose(
        getattr(result, "initial_load_kw", 0) or 0, getattr(result, "load_kw", 1) or 0
    )
    # The loss, and a plan's cost, have figures of their own.
    has_own = (
        getattr(result, "objective", "") == "loss" or getattr(result, "cost", None) is not None
    )
    mean = "mean " if getattr(result, "profile", None) else ""
    figures = [
        Figure(mean * label.startswith("loss") + label, name, value, form.format(value))
        for label, name, form in _FIGURES.get(type(result).__name__, ())
        if (value := _figure(result, name)) is not None
        and not (value == 0 and name in ("disconnected_kw", "interrupted_kw"))
        and not (same_load and name.endswith("load_kw"))
        and not (has_own and "objective" in name)
    ]
    if count := len(getattr(result, "violations", ())):
        figures.append(Figure("broken limits", "violations", count, str(count)))
    return figures


def _figure(result: Any, path: str) -> Any:
    for name in path.split("."):
        result = getattr(result, name, None)
    return result


def flow_in(result: Any) -> Flow | None:
    """The one state that a result is about, if there is one."""
    if type(result).__name__ == "Verdict":
        return detail_of(result).flow
    return result.flow if isinstance(result, Plan) else result if isinstance(result, Flow) else None


def link_of_figure(result: Result, name: str) -> Link | None:
    """To the bus or the branch that sets it."""
    if (flow := flow_in(result)) is None:
        return None
    if name == "violations":
        return link_of_violation(flow.violations[0]) if flow.violations else None
    if name not in EXTREMES or name == "loss_kw":
        return None
    story, state = MAIN, detail_of(flow).state
    if (by_case := detail_of(flow).by_case) and (case := worst_case(by_case, name)) is not None:
        story = story_key("case", cases_of(by_case.circuit).label(case))
        flow = flow_of(circuit_in(by_case.circuit, case), state)
    if (reading := detail_of(flow).reading) is None or np.isnan(reading.v_low).all():
        return None
    network = circuit_of(flow).network
    if name == "max_loading_percent":
        return Link(story, find=f"branch {network.branches[np.nanargmax(reading.loading)].id}")
    bus = np.nanargmin(reading.v_low) if name == "v_min_pu" else np.nanargmax(reading.v_high)
    return Link(story, find=f"bus {network.buses[bus].id}")


def link_of_violation(fault: Violation) -> Link:
    story = MAIN if fault.row is None else story_key("case", fault.row)
    if fault.id is None or fault.kind == "cap":
        return Link(story)
    return Link(
        story, find=f"{'branch' if fault.kind in ('current', 'transit') else 'bus'} {fault.id}"
    )


def advice_of(result: Result) -> str:
    plan = next(iter(getattr(result, "outages", ())), result)
    return held_advice(plan) if isinstance(plan, Plan) else ""


def questions_of(result: Any) -> dict[str, StudyInWords]:
    """By network. Results are told apart by name, so that none need import the statistics."""
    kind = type(result).__name__
    if kind == "Comparison":
        return detail_of(result)
    if isinstance(result, Flow):
        by_case = detail_of(result).by_case
        return {result.network: conditions_of(by_case.circuit if by_case else circuit_of(result))}
    if kind in ("Verdicts", "OutageTable"):
        members = result.claims if kind == "Verdicts" else result.outages
        return questions_of(members[0]) if members else {}
    detail = detail_of(result) if isinstance(result, Detailed) else None
    study = getattr(detail, "study", detail)
    return {result.network: question_of(study)} if isinstance(study, Study) else {}
