"""The load cases of a power flow under a profile that are worth showing, as a table and as maps."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, MAX_LOADING, V_MAX
from hybrid_recon.results.describing.description import (
    MapLink,
    ResultTable,
    Story,
    story_of_load_case,
)
from hybrid_recon.results.describing.stories import story_of_configurations
from hybrid_recon.results.result import Row, detail_of, known

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow

# For each of these figures of a `Flow`, the measure that is largest where the figure is worst.
_MEASURE_OF_FIGURE = {
    "loss_kw": LOSS,
    "v_min_pu": INVERSE_V_MIN,
    "v_max_pu": V_MAX,
    "max_loading_percent": MAX_LOADING,
}


def worst_load_case(by_case: ByCase, figure: str) -> int | None:
    """Find the load case in which a figure, such as "v_min_pu", is worst.

    Returns None if the network has no such figure, as one without ratings has no loading.
    """
    values = by_case.totals.get(_MEASURE_OF_FIGURE[figure].name)
    if values is None:
        return None
    return int(np.nan_to_num(values).argmax())


def _shown_load_cases(flow: Flow, by_case: ByCase) -> list[int]:
    """List all load cases if they are few, or else the extreme ones and those with a violation."""
    cases = cases_of(by_case.circuit)
    if len(cases) <= FEW_CASES:
        return np.argsort(cases.rows).tolist()
    worst = [worst_load_case(by_case, figure) for figure in _MEASURE_OF_FIGURE]
    shown = [case for case in worst if case is not None]
    violating_rows = [fault.row for fault in flow.violations if fault.row is not None]
    for label in dict.fromkeys(violating_rows):
        shown.append(int(cases.of_row[cases.profile.labels.index(label)]))
    return list(dict.fromkeys(shown))


def load_case_table(after: Flow, before: Flow | None) -> ResultTable:
    """Tabulate the figures of `after` by load case. Without a profile the table is empty."""
    by_case = detail_of(after).by_case
    rows = []
    if by_case is not None:
        by_case_before = detail_of(before).by_case if before else None
        rows = [_row(case, by_case, by_case_before) for case in _shown_load_cases(after, by_case)]
    is_whole_profile = after.profile is not None and len(rows) == after.profile.rows
    return ResultTable(
        "Load cases" if is_whole_profile else "The extreme rows",
        rows,
        links=[MapLink(story_of_load_case(row["row"])) for row in rows],
    )


def _row(case: int, after: ByCase, before: ByCase | None) -> Row:
    """Give one load case's figures after switching, and its loss before."""
    cases = cases_of(after.circuit)
    row: Row = {
        "row": cases.label(case),
        "hours": float(cases.hours[case]),
        "loss_before_kw": known(before.totals[LOSS.name][case]) if before else None,
    }
    for figure, measure in _MEASURE_OF_FIGURE.items():
        values = after.totals.get(measure.name)
        row[figure] = None if values is None else known(values[case])
    if row["v_min_pu"]:
        row["v_min_pu"] = 1 / row["v_min_pu"]  # Its measure is the inverse.
    row["keeps_limits"] = bool(after.violation[case] == 0)
    return row


def load_case_stories(flow: Flow, open_by_button: dict[str, tuple[str, ...]]) -> Iterator[Story]:
    """Yield a story for each load case of a flow that is worth showing.

    `open_by_button` gives the open switches of the one or two configurations that each shows.
    """
    detail = detail_of(flow)
    if detail.by_case is None:
        return
    cases = cases_of(detail.by_case.circuit)
    for case in _shown_load_cases(flow, detail.by_case):
        label = cases.label(case)
        solve = partial(detail.flow_in_load_case, case)
        yield story_of_configurations(
            story_of_load_case(label), f"Row {label}", solve, open_by_button
        )
