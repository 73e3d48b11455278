"""A plan's switching steps, as the rows of a table and as the scenes of a map."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from hybrid_recon.network.index import Index
from hybrid_recon.results.describing.description import LazyFlow, Scene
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
    if step.meshed:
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


def step_scenes(
    steps: Sequence[Step], start: LazyFlow, open_at_start: Sequence[str]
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
                f"Step {number}: {step.action} {step.name or step.switch}",
                partial(_flow_after_switching, start, opened),
                compared_with=start,
                just_operated=() if step.disconnects_a_source else (step.switch,),
            )
        )
    return scenes


def _flow_after_switching(start: LazyFlow, opened: frozenset[str]) -> Flow:
    """Run the power flow of `start` again, with just these switches open."""
    return detail_of(start()).flow_with_open(opened)
