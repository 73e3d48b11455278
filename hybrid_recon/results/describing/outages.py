"""The tables of reliability by load point, and of the single outages that leave load dark."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from hybrid_recon.results.describing.description import KeyFigure, MapLink, Position, ResultTable
from hybrid_recon.results.result import Row

if TYPE_CHECKING:
    from hybrid_recon.results.flow import Flow

_MOST_ROWS_IN_TERMINAL = 12
_INDICES = ("failures_per_year", "outage_hours", "ens_mwh")


def load_points_table(after: Flow, before: Flow | None, *, is_asked: bool) -> ResultTable:
    """Tabulate each load point's reliability, the worst first, and beside that before switching.

    The table is folded away unless an index of reliability `is_asked`.
    """
    rows = [dict(row) for row in after.load_points]
    earlier = {row["bus"]: row for row in before.load_points} if before else {}
    if earlier:
        for row in rows:
            row |= {f"{name}_before": earlier.get(row["bus"], {}).get(name) for name in _INDICES}
    rows.sort(key=lambda row: (row["ens_mwh"] or 0, row["failures_per_year"]), reverse=True)
    return ResultTable(
        "Reliability by load point",
        rows,
        Position.ON_THE_PAGE if is_asked else Position.FOLDED,
        links=[MapLink(find=f"bus {row['bus']}") for row in rows],
        sheet="Load points",
        note=f"Each figure is for one year, by the model {after.reliability_model}.",
    )


def single_outages_table(after: Sequence[Row], before: Sequence[Row] | None) -> ResultTable:
    """Tabulate each line's outage, with the outages before switching if there are any.

    Those that leave most load dark come first, and those that interrupt nobody are left out.
    """
    rows = list(after)
    if before is not None:
        rows = _side_by_side(before, after)
    dark_columns = ("unserved_kw", "unserved_before_kw")
    rows.sort(key=lambda row: [row.get(name) or 0 for name in dark_columns], reverse=True)
    load_cases = dict.fromkeys(row["row"] for row in (*(before or ()), *after) if row["row"])
    note = "After each line's outage, the one closing that restores most within the limits."
    if load_cases:
        note += f" The figures are of the worst row: {', then '.join(load_cases)}."
    return ResultTable(
        "Single outages",
        [{name: cell for name, cell in row.items() if name != "row"} for row in rows],
        Position.BELOW,
        links=[MapLink(find=f"branch {row['line']}") for row in rows],
        most_rows_in_terminal=_MOST_ROWS_IN_TERMINAL,
        note=note,
    )


def _side_by_side(before: Sequence[Row], after: Sequence[Row]) -> list[Row]:
    """Give a row for each line that is in either list. A line that is open has no figures."""
    earlier = {row["line"]: row for row in before}
    later = {row["line"]: row for row in after}
    return [
        {
            "line": line,
            "name": row["name"],
            "unserved_before_kw": earlier.get(line, {}).get("unserved_kw"),
            "close_before": earlier.get(line, {}).get("close"),
            "unserved_kw": later.get(line, {}).get("unserved_kw"),
            "close": later.get(line, {}).get("close"),
        }
        for line, row in (earlier | later).items()
    ]


def outage_figures(measures: Mapping[str, float]) -> list[KeyFigure]:
    """Give the indices of reliability and the N-1 figure. Those that a flow lacks are left out."""
    return [
        KeyFigure("energy not supplied", measures.get("ens"), ".4g", "MWh a year"),
        KeyFigure("SAIFI", measures.get("saifi"), ".4g", "a year"),
        KeyFigure("SAIDI", measures.get("saidi"), ".4g", "h a year"),
        KeyFigure("N-1 unserved", measures.get("n1_unserved"), ",.0f", "kW"),
    ]
