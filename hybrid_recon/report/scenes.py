"""The states of the network that a result leads through, and the switches that matter in it."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in, heaviest_circuit
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.placing import Unit
from hybrid_recon.report.canvas import GREEN, RED, moved_by
from hybrid_recon.report.cases import shown_cases
from hybrid_recon.report.links import MAIN, story_key
from hybrid_recon.results.flow import Flow, circuit_of, flow_of
from hybrid_recon.results.front import Front
from hybrid_recon.results.operations import OperationsCurve
from hybrid_recon.results.plan import Plan, Step
from hybrid_recon.results.restoration import OutageTable, Restoration, by_harm
from hybrid_recon.results.result import FEASIBLE, detail_of
from hybrid_recon.results.schedule import Schedule
from hybrid_recon.results.verdict import Verdict, Verdicts

Solve = Callable[[], Flow]  # A large network's states may be too many to solve them all.
Switches = dict[tuple[str, str], tuple[str, ...]]  # by label and colour
_MOST_PERIODS = 400


class Scene(NamedTuple):
    title: str
    flow: Solve
    base: Solve | None = None  # the state that it is compared with
    button: str | None = None  # A step has none.
    switches: tuple[str, ...] = ()  # that have just moved


class Story(NamedTuple):
    key: str
    title: str  # empty if the result has no other
    scenes: list[Scene]
    switches: Switches
    units: tuple[Unit, ...] = ()
    first_step: int = 0  # among the scenes

    @property
    def in_service(self) -> Array:
        """By bus, before anything has happened."""
        return circuit_of(self.scenes[0].flow()).buses["in_service"]


def stories_of(result: Any) -> Iterator[Story]:
    """The one to show first comes first. A result that is about no one network has none."""
    if isinstance(result, Plan):
        yield _plan_story(result, MAIN, "")
        yield from _case_stories(detail_of(result).before, result.flow, ("Before", "After"))
    elif isinstance(result, Flow):
        yield Story(
            MAIN, _heaviest(result), [Scene("As given", at_one_load(result), None, "As given")], {}
        )
        yield from _case_stories(None, result, ("", "As given"))
    elif isinstance(result, Verdict) and (flow := detail_of(result).flow):
        yield _verdict_story(result, flow, MAIN, _heaviest(flow))
        yield from _case_stories(None, flow, ("", "Checked"))
    elif isinstance(result, Verdicts):
        for number, claim in enumerate(result.claims):
            if flow := detail_of(claim).flow:
                title = claim.label or f"Claim {number + 1}"
                yield _verdict_story(claim, flow, story_key("row", number), title)
    elif isinstance(result, OutageTable):
        for number, plan in enumerate(by_harm(result)):
            yield _plan_story(plan, story_key("row", number), f"Outage of {plan.outage[0]}")
    elif isinstance(result, Schedule):
        yield from _schedule_stories(result)
    elif isinstance(result, Front):
        titles = [f"Point {n + 1}" for n in range(len(result.front))]
        stories = _choices(detail_of(result).circuit, [p.open for p in result.front], titles)
        yield from sorted(
            stories, key=lambda s: result.front[titles.index(s.title)] is not result.chosen
        )
    elif isinstance(result, OperationsCurve) and (study := detail_of(result)):
        titles = [f"At most {plan.max_operations} operations" for plan in result.curve]
        yield from _choices(study.circuit, [plan.open for plan in result.curve], titles)[::-1]


def _solving(circuit: Callable[[], Circuit], opened: Iterable[str]) -> Solve:
    return cache(lambda: flow_of(circuit(), circuit().state_with_open(list(opened))))


def at_one_load(flow: Flow) -> Solve:
    """Under a profile, that of its heaviest case."""
    return _solving(lambda: circuit_of(flow), flow.open) if flow.profile else lambda: flow


def _heaviest(flow: Flow) -> str:
    return f"Heaviest row, {flow.profile.heaviest_row}" if flow.profile else ""


def _moves(before: Iterable[str], after: Iterable[str]) -> Switches:
    return {
        ("to close", GREEN): tuple(name for name in before if name not in after),
        ("to open", RED): tuple(name for name in after if name not in before),
    }


def _step_scenes(start: Solve, opened: frozenset[str], steps: Iterable[Step]) -> Iterator[Scene]:
    for number, step in enumerate(steps, start=1):
        if step.action == "close":
            opened -= {step.switch}
        elif step.purpose != "isolate" or not step.is_failed:  # What has failed is open already.
            opened |= {step.switch}
        flow = partial(_flow_like, start, opened)
        yield Scene(
            f"Step {number}: {step.action} {step.name or step.switch}",
            flow,
            start,
            None,
            () if step.disconnects_a_source else (step.switch,),
        )


def _flow_like(other: Solve, opened: frozenset[str]) -> Flow:
    return _solving(lambda: circuit_of(other()), opened)()


def _plan_story(plan: Plan, key: str, title: str) -> Story:
    detail, units = detail_of(plan), getattr(plan, "placed", ())
    before, start = at_one_load(detail.before), at_one_load(detail.start or detail.before)
    scenes = [Scene("Before", before, None, "Before")]
    if isinstance(plan, Restoration):
        scenes = [
            Scene("Before the fault", before, None, "Intact"),
            Scene("After the fault, before any load is moved", start, before, "Before"),
        ]
    elif units:
        scenes.append(
            Scene("With the units added, before any switching", start, None, "With units")
        )
    first_step = len(scenes)
    scenes += _step_scenes(start, frozenset((detail.start or detail.before).open), plan.steps)
    last = "After" if plan.status in FEASIBLE else "The least violating configuration"
    base = start if isinstance(plan, Restoration) else before
    scenes.append(Scene(last, at_one_load(detail.after), base, "After"))
    return Story(key, title or _heaviest(plan.flow), scenes, moved_by(plan), units, first_step)


def _pair(
    key: str, title: str, circuit: Callable[[], Circuit], states: dict[str, tuple[str, ...]]
) -> Story:
    """One state, or two of which the second is compared with the first."""
    flows = [_solving(circuit, opened) for opened in states.values()]
    scenes = [
        Scene(name, flow, flows[0] if flow is not flows[0] else None, name)
        for name, flow in zip(states, flows, strict=True)
    ]
    return Story(key, title, scenes, _moves(*states.values()) if len(states) == 2 else {})


def _case_stories(before: Flow | None, after: Flow, names: tuple[str, str]) -> Iterator[Story]:
    if (by_case := detail_of(after).by_case) is None:
        return
    states = ({names[0]: before.open} if before else {}) | {names[1]: after.open}
    for case in shown_cases(after):
        label = cases_of(by_case.circuit).label(case)
        circuit = cache(partial(circuit_in, by_case.circuit, case))
        yield _pair(story_key("case", label), f"Row {label}", circuit, states)


def _verdict_story(verdict: Verdict, flow: Flow, key: str, title: str) -> Story:
    checked, best = at_one_load(flow), detail_of(verdict).best
    scenes = [Scene("The configuration that was checked", checked, None, "Checked")]
    if best is None:
        return Story(key, title, scenes, {}, verdict.placed)
    # The claim comes last, since it is what the result is about.
    scenes = [Scene("The best configuration known", at_one_load(best), checked, "Best"), *scenes]
    only_best, only_claim = _moves(best.open, flow.open).values()
    switches = {("open in the best", GREEN): only_best, ("open as checked", RED): only_claim}
    return Story(key, title, scenes, switches, verdict.placed)


def _choices(
    circuit: Circuit, choices: list[tuple[str, ...] | None], titles: list[str]
) -> list[Story]:
    """Each beside the present state."""
    own = cache(partial(heaviest_circuit, circuit))
    return [
        _pair(story_key("row", number), title, own, {"Now": circuit.network.open, "Chosen": opened})
        for number, (opened, title) in enumerate(zip(choices, titles, strict=True))
        if opened is not None
    ]


def _schedule_stories(schedule: Schedule) -> Iterator[Story]:
    """The period with the most loss comes first, then those that switch, then the others."""
    circuit, periods = detail_of(schedule).study.circuit, schedule.periods
    worst = max(periods, key=lambda period: period.loss_kw or 0, default=None)
    order = sorted(
        range(len(periods)), key=lambda n: (periods[n] is not worst, not periods[n].operations)
    )
    for number in order[:_MOST_PERIODS]:
        period, own = (
            periods[number],
            partial(circuit_in, circuit, cases_of(circuit).of_row[number]),
        )
        states = {"Now": circuit.network.open, "Scheduled": period.open}
        story = _pair(story_key("row", number), f"From {period.time}", cache(own), states)
        story.scenes[-1] = story.scenes[-1]._replace(switches=tuple(s.switch for s in period.steps))
        yield story
