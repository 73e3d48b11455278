"""The states of the network that a result leads through, and the switches that matter in it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.load_cases import cases_of, circuit_in
from hybrid_recon.network.placing import Unit
from hybrid_recon.report.canvas import BLUE, moved_by
from hybrid_recon.report.study_plots import moved_switches
from hybrid_recon.results.audit import FEASIBLE
from hybrid_recon.results.flow import Flow, circuit_of, flow_of
from hybrid_recon.results.plan import Plan
from hybrid_recon.results.result import detail_of
from hybrid_recon.results.verdict import Verdict
from hybrid_recon.tasks.restore import Restoration
from hybrid_recon.tasks.schedule import Schedule


class Scene(NamedTuple):
    title: str
    flow: Callable[[], Flow]  # A large network's steps may be too many to solve them all.
    button: str | None = None
    row: int | None = None  # of the table of steps
    switches: tuple[str, ...] = ()  # that have just moved


class Story(NamedTuple):
    scenes: list[Scene]
    switches: dict[tuple[str, str], tuple[str, ...]]  # by label and colour
    units: tuple[Unit, ...] = ()


def story_of(result: Any) -> Story | None:
    """None for a result that is about no state of one network."""
    if isinstance(result, Plan):
        return Story(_plan_scenes(result), moved_by(result), getattr(result, "placed", ()))
    if isinstance(result, Schedule) and result.periods:
        return _schedule_story(result)
    flow = detail_of(result).flow if isinstance(result, Verdict) else result
    if not isinstance(flow, Flow):
        return None
    return Story(
        [Scene("The network", lambda: flow, "As given")], {}, getattr(result, "placed", ())
    )


def _flow_with(circuit: Circuit, opened: Iterable[str]) -> Flow:
    return flow_of(circuit, circuit.state_with_open(list(opened)))


def _plan_scenes(plan: Plan) -> list[Scene]:
    detail = detail_of(plan)
    start = detail.start or detail.before
    scenes = [Scene("Before", lambda: detail.before, "Before")]
    if isinstance(plan, Restoration):
        scenes = [
            Scene("Before the fault", lambda: detail.before, "Intact"),
            Scene("After the fault, before any load is moved", lambda: start, "Before"),
        ]
    opened = frozenset(start.open)
    for row, step in enumerate(plan.steps):
        opened = opened | {step.switch} if step.action == "open" else opened - {step.switch}
        title = f"Step {row + 1}: {step.action} {step.name or step.switch}"
        flow = partial(_flow_with, circuit_of(start), opened)
        scenes.append(Scene(title, flow, None, row, (step.switch,)))
    title = "After" if plan.status in FEASIBLE else "The least violating configuration"
    return [*scenes, Scene(title, lambda: detail.after, "After")]


def _schedule_story(schedule: Schedule) -> Story:
    detail = detail_of(schedule)

    def flow_in(period: int, opened: tuple[str, ...]) -> Flow:
        return _flow_with(
            circuit_in(detail.study.circuit, cases_of(detail.study.circuit).of_row[period]), opened
        )

    now = f"The present state, at the loads of {schedule.periods[0].time}"
    scenes = [Scene(now, partial(flow_in, 0, detail.initial_open), "Now")]
    for number, period in enumerate(schedule.periods):
        if period.operations:
            row, flow = len(scenes) - 1, partial(flow_in, number, period.open)
            moved = tuple(step.switch for step in period.steps)
            scenes.append(Scene(f"From {period.time}", flow, None, row, moved))
    return Story(scenes, {("moves", BLUE): tuple(moved_switches(schedule))})
