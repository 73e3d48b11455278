"""The load cases of a result that are worth showing."""

import numpy as np

from hybrid_recon.engine.circuit.load_cases import FEW_CASES, cases_of
from hybrid_recon.engine.flow.reading import ByCase
from hybrid_recon.engine.study.measures import INVERSE_V_MIN, LOSS, MAX_LOADING, V_MAX
from hybrid_recon.results.flow import Flow
from hybrid_recon.results.result import Row, detail_of, known

EXTREMES = {"loss_kw": LOSS, "v_min_pu": INVERSE_V_MIN, "v_max_pu": V_MAX}
EXTREMES |= {"max_loading_percent": MAX_LOADING}


def worst_case(by_case: ByCase, figure: str) -> int | None:
    """For one of `EXTREMES`, if the network has it."""
    values = by_case.totals.get(EXTREMES[figure].name)
    return None if values is None else int(np.nan_to_num(values).argmax())


def shown_cases(flow: Flow) -> list[int]:
    """All of a few, or else the extreme ones and those whose violations are listed."""
    if (by_case := detail_of(flow).by_case) is None:
        return []
    cases = cases_of(by_case.circuit)
    if len(cases) <= FEW_CASES:
        return np.argsort(cases.rows).tolist()
    labels = dict.fromkeys(fault.row for fault in flow.violations if fault.row is not None)
    broken = [int(cases.of_row[cases.profile.labels.index(label)]) for label in labels]
    extreme = (worst_case(by_case, figure) for figure in EXTREMES)
    return list(dict.fromkeys([*(case for case in extreme if case is not None), *broken]))


def case_rows(before: Flow | None, after: Flow) -> list[Row]:
    if (by_case := detail_of(after).by_case) is None:
        return []
    cases, was = cases_of(by_case.circuit), before and detail_of(before).by_case
    rows = []
    for case in shown_cases(after):
        row: Row = {"row": cases.label(case), "hours": float(cases.hours[case])}
        row["loss_before_kw"] = known(was.totals[LOSS.name][case]) if was else None
        for figure, measure in EXTREMES.items():
            value = (
                known(by_case.totals[measure.name][case])
                if measure.name in by_case.totals
                else None
            )
            row[figure] = 1 / value if value and measure is INVERSE_V_MIN else value
        rows.append(row | {"keeps_limits": bool(by_case.violation[case] == 0)})
    return rows
