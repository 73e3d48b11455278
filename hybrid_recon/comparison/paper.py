"""A comparison as the tables that a journal would print, and those in LaTeX."""

from typing import Any

from hybrid_recon.comparison.results import Comparison
from hybrid_recon.comparison.statistics import unit_of
from hybrid_recon.results.result import Row, cell_text

_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "*": "{*}",
    "–": "--",
}
_FIGURES = {
    "best": "best",
    "mean": "mean",
    "std. dev.": "std",
    "median": "median",
    "worst": "worst",
}


class Figure(str):
    """A number, written with the same decimals as the rest of its column."""


def paper_tables(comparison: Comparison) -> dict[str, list[Row]]:
    tables = {
        "Results": [_result_row(row, comparison) for row in comparison.methods],
        "Mean ranks": [
            {
                "method": row["method"],
                "mean rank": _figure(row["mean_rank"], 2),
                "tied with": row["tied_with"] or None,
            }
            for row in comparison.ranks
        ],
        "Parameters": [
            {name: row[name] for name in ("network", "method")}
            | {"parameters": row["parameters"] or "none"}
            for row in comparison.methods
            if not row["imported"]
        ],
    }
    return {title: rows for title, rows in tables.items() if rows}


def _figure(value: float | None, decimals: int) -> Figure | None:
    return None if value is None else Figure(f"{value:.{decimals}f}")


def _result_row(row: Row, comparison: Comparison) -> Row:
    key = unit_of(comparison.objective)
    unit, decimals = key.replace("kw", "kW"), 6 if key == "value" else 3
    shown = {"network": row["network"], "method": row["method"], "runs": row["runs"]}
    shown["feasible"] = round(row["feasible_share"] * row["runs"])
    shown |= {
        f"{title} {unit}": _figure(row[f"{name}_{key}"], decimals)
        for title, name in _FIGURES.items()
    }
    shown["gap %"] = _figure(row["median_gap_percent"], 3)
    shown["success %"] = _figure(100 * row["success_rate"], 0)
    shown["mean time s"] = _figure(row["mean_seconds"], 3)
    if any(other["median_hypervolume"] is not None for other in comparison.methods):
        shown["hypervolume"] = _figure(row["median_hypervolume"], 4)
        shown["IGD+"] = _figure(row["median_igd_plus"], 4)
    if any(other["imported"] for other in comparison.methods):
        shown["budget"] = "outside ours" if row["imported"] else "ours"
    return shown


def latex_of(tables: dict[str, list[Row]]) -> str:
    """Tables for the booktabs package."""
    return "\n".join(f"% {title}\n{_tabular(rows)}" for title, rows in tables.items())


def _tabular(rows: list[Row]) -> str:
    numeric = [any(isinstance(row[name], int | Figure) for row in rows) for name in rows[0]]
    lines = [list(rows[0]), *(row.values() for row in rows)]
    head, *body = (" & ".join(map(_escaped, cells)) + r" \\" for cells in lines)
    opening = rf"\begin{{tabular}}{{{''.join('r' if right else 'l' for right in numeric)}}}"
    return "\n".join(
        [opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    )


def _escaped(value: Any) -> str:
    return "".join(_LATEX.get(char, char) for char in " ".join(cell_text(value).split()))
