"""The rows of a power flow's profile that are worth showing, and the table of their figures."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, MAX_LOADING, UNBALANCE, V_MAX
from hybrid_recon.network.profile import GENERATION, LOAD
from hybrid_recon.results.describing.description import (
    MapLink,
    ResultTable,
    story_of_load_case,
)
from hybrid_recon.results.describing.stories import heaviest_row
from hybrid_recon.results.result import Row, detail_of, known

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow

# For each of these figures of a `Flow`, the measure that is largest where the figure is worst.
_MEASURE_OF_FIGURE = {
    "loss_kw": LOSS,
    "v_min_pu": INVERSE_V_MIN,
    "v_max_pu": V_MAX,
    "max_loading_percent": MAX_LOADING,
    "max_unbalance_percent": UNBALANCE,
}
_EXTREME_OF_FIGURE = {
    "loss_kw": "highest loss",
    "v_min_pu": "lowest voltage",
    "v_max_pu": "highest voltage",
    "max_loading_percent": "highest loading",
    "max_unbalance_percent": "worst unbalance",
}


def worst_row(flow: Flow, figure: str) -> str | None:
    """Give the label of the first row in which a figure, such as "v_min_pu", is worst.

    Returns None without a profile, or if the network has no such figure, as one without ratings
    has no loading.
    """
    by_case = detail_of(flow).by_case
    if by_case is None:
        return None
    values = by_case.totals.get(_MEASURE_OF_FIGURE[figure].name)
    return None if values is None else _first_row_with_most(by_case, values)


def _first_row_with_most(by_case: ByCase, value_by_case: Floats) -> str:
    """Give the label of the first row of the profile in which a value is largest."""
    cases = cases_of(by_case.circuit)
    return cases.profile.labels[np.nan_to_num(value_by_case)[cases.of_row].argmax()]


def _total_kw(by_case: ByCase, quantity: str) -> Floats:
    """Add up the load or the generation of the buses in service at 1 pu, by load case."""
    cases = cases_of(by_case.circuit)
    in_service = by_case.circuit.buses["in_service"].astype(float)
    return cases.values @ (cases.profile.per_unit_value[quantity].real @ in_service)


def _rows_of_extremes(flow: Flow, by_case: ByCase) -> dict[str, str]:
    """Give the label of the row that has each extreme, such as "most load"."""
    rows = {"most load": _first_row_with_most(by_case, _total_kw(by_case, LOAD))}
    for figure, extreme in _EXTREME_OF_FIGURE.items():
        label = worst_row(flow, figure)
        if label is not None:
            rows[extreme] = label
    return rows


def shown_rows(flow: Flow) -> list[str]:
    """List all rows of a short profile, or else the extreme ones and those with a violation."""
    by_case = detail_of(flow).by_case
    if by_case is None:
        return []
    cases = cases_of(by_case.circuit)
    if len(cases.of_row) <= FEW_CASES:
        return list(cases.profile.labels)
    labels = [cases.label(cases.heaviest), *_rows_of_extremes(flow, by_case).values()]
    labels += [violation.row for violation in flow.violations if violation.row is not None]
    return list(dict.fromkeys(labels))


def other_rows(flow: Flow) -> list[str]:
    """List the rows that are worth showing beside the heaviest, with which a report opens."""
    return [label for label in shown_rows(flow) if label != heaviest_row(flow)]


def load_case_table(after: Flow, before: Flow | None) -> ResultTable:
    """Tabulate the figures of `after` by row of its profile. Without one the table is empty."""
    by_case = detail_of(after).by_case
    if by_case is None:
        return ResultTable("Load cases", [])
    by_case_before = detail_of(before).by_case if before else None
    extremes = _rows_of_extremes(after, by_case)
    labels = shown_rows(after)
    rows = []
    for label in labels:
        row = _row(label, by_case, by_case_before)
        row["has the"] = [extreme for extreme in extremes if extremes[extreme] == label] or None
        rows.append(row)
    links = [MapLink(story_of_load_case(label)) for label in labels]
    row_count = len(cases_of(by_case.circuit).of_row)
    if len(rows) == row_count:
        return ResultTable("Load cases", rows, links=links)
    note = f"These are {len(rows)} of the profile's {row_count:,} rows."
    return ResultTable("The extreme rows", rows, links=links, note=note)


def _row(label: str, after: ByCase, before: ByCase | None) -> Row:
    """Give the figures of one row of the profile after switching, and its loss before."""
    cases = cases_of(after.circuit)
    row_number = cases.profile.labels.index(label)
    case = cases.of_row[row_number]
    generation_kw = _total_kw(after, GENERATION)
    row: Row = {
        "row": label,
        "same_as": None if cases.label(case) == label else cases.label(case),
        "hours": float(cases.profile.hours[row_number]),
        "load_kw": round(float(_total_kw(after, LOAD)[case]), 1),
        "generation_kw": round(float(generation_kw[case]), 1) if generation_kw.any() else None,
        "loss_before_kw": None,
    }
    if before:
        case_before = cases_of(before.circuit).of_row[row_number]
        row["loss_before_kw"] = known(before.totals[LOSS.name][case_before])
    for figure, measure in _MEASURE_OF_FIGURE.items():
        values = after.totals.get(measure.name)
        row[figure] = None if values is None else known(values[case])
    if row["v_min_pu"]:
        row["v_min_pu"] = 1 / row["v_min_pu"]  # Its measure is the inverse.
    row["keeps_limits"] = bool(after.violation[case] == 0)
    return row
