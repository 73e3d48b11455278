"""A plan's switching steps, as the rows of a table and as the scenes of a map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from hybrid_recon.errors import listed
from hybrid_recon.network.index import Index
from hybrid_recon.network.placing import Unit
from hybrid_recon.results.describing.description import LazyFlow, Scene, labelled
from hybrid_recon.results.describing.grid import ends_of_switch
from hybrid_recon.results.result import Row, detail_of

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow
    from hybrid_recon.results.plan import Step


def step_rows(steps: Sequence[Step], index: Index, initial_loss_kw: float | None) -> list[Row]:
    """Give a row for each step. Without the loss before the first step, no savings are shown."""
    savings_kw = _pair_savings_kw(steps, initial_loss_kw)
    return [
        {
            "step": number,
            "action": step.action,
            "switch": step.switch,
            "name": step.name,
            "between": None if step.disconnects_a_source else ends_of_switch(index, step.switch),
            "purpose": step.purpose,
            "unserved_kw": _rounded(step.unserved_kw, 1),
            "loss_kw": _rounded(step.loss_kw, 3),
            "pair_saves_kw": _rounded(saving_kw, 3),
            "v_min_pu": _rounded(step.v_min_pu, 4),
            "max_loading_percent": _rounded(step.max_loading_percent, 1),
            "note": _note(step),
        }
        for number, (step, saving_kw) in enumerate(zip(steps, savings_kw, strict=True), start=1)
    ]


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None else round(value, decimals)


def _note(step: Step) -> str | None:
    """Say what is unusual about a step, or return None."""
    notes = []
    if step.is_failed:
        notes.append("has failed")
    if step.recloses:
        notes.append(f"then reclose {listed(step.recloses)}")
    if step.parallels:
        notes.append(f"parallels the substations at bus {' and bus '.join(step.parallels)}")
    elif step.meshed:
        notes.append("loop closed")
    if step.within_limits is False:
        notes.append("breaks a limit")
    return ", ".join(notes) or None


def _pair_savings_kw(steps: Sequence[Step], initial_loss_kw: float | None) -> list[float | None]:
    """Give, by step, the loss saved by the pair of operations that the step ends, or else None.

    A pair ends once a switch has closed and one has opened, and the network is radial and fully
    supplied again. The last step always ends one.
    """
    savings_kw: list[float | None] = []
    loss_before_pair_kw = initial_loss_kw
    actions_in_pair = set()
    for step in steps:
        actions_in_pair.add(step.action)
        is_normal_state = not step.meshed and not step.unserved_kw
        ends_pair = (actions_in_pair == {"close", "open"} and is_normal_state) or step is steps[-1]
        if ends_pair and loss_before_pair_kw is not None and step.loss_kw is not None:
            savings_kw.append(loss_before_pair_kw - step.loss_kw)
            loss_before_pair_kw = step.loss_kw
            actions_in_pair = set()
        else:
            savings_kw.append(None)
    return savings_kw


def step_in_words(step: Step) -> str:
    """Write a step's action and its switch, as in "close 7"."""
    return f"{step.action} {labelled(step.switch, step.name)}"


def steps_as_in(scenes: Sequence[Scene]) -> list[Step]:
    """List the steps among some scenes, each with the figures of its own scene's power flow."""
    steps = []
    for scene in scenes:
        if scene.step is None:
            continue
        flow = scene.flow()
        detail = detail_of(flow)
        is_dark = detail.circuit.buses["in_service"] & ~detail.is_fed
        step = replace(
            scene.step,
            within_limits=flow.converged and all(one.kind == "unfed" for one in flow.violations),
            loss_kw=flow.loss_kw,
            v_min_pu=flow.v_min_pu,
            max_loading_percent=flow.max_loading_percent,
            unserved_kw=float(detail.loads_kw[is_dark].clip(min=0).sum()),
        )
        steps.append(step)
    return steps


def step_scenes(
    steps: Sequence[Step],
    start: LazyFlow,
    open_at_start: Sequence[str],
    units: tuple[Unit, ...] = (),
) -> list[Scene]:
    """Give the scene after each step, compared with the state `start` before the first."""
    scenes = []
    opened = frozenset(open_at_start)
    for number, step in enumerate(steps, start=1):
        is_open_already = step.purpose == "isolate" and step.is_failed
        if step.action == "close":
            opened -= {step.switch}
        elif not is_open_already:
            opened |= {step.switch}
        scenes.append(
            Scene(
                f"Step {number}: {step_in_words(step)}",
                partial(_flow_after_switching, start, opened),
                compared_with=start,
                step=step,
                units=units,
                follows_a_fault=step.purpose == "isolate",
            )
        )
    return scenes


def _flow_after_switching(start: LazyFlow, opened: frozenset[str]) -> Flow:
    """Run the power flow of `start` again, with just these switches open."""
    return detail_of(start()).flow_with_open(opened)
