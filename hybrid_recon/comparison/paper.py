"""A comparison as the tables that a journal would print, and those in LaTeX."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from hybrid_recon.comparison.statistics import Reference, unit_of
from hybrid_recon.results.question import StudyInWords
from hybrid_recon.results.result import FormattedNumber, Row, amount, cell_text

if TYPE_CHECKING:
    from hybrid_recon.comparison.results import Comparison

_LATEX_ESCAPES = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",  # After a line's \\, LaTeX would take a bare [ or * as part of that command.
    "*": "{*}",
    "–": "--",
}
_STATISTIC_BY_TITLE = {
    "best": "best",
    "mean": "mean",
    "std. dev.": "std",
    "median": "median",
    "worst": "worst",
}


def paper_tables(comparison: Comparison) -> dict[str, list[Row]]:
    """Give the tables of results, mean ranks and parameters by title, less any that is empty."""
    tables = {
        "Results": [_result_row(summary, comparison) for summary in comparison.methods],
        "Mean ranks": [_rank_row(rank) for rank in comparison.ranks],
        "Parameters": [
            _parameters_row(summary) for summary in comparison.methods if not summary["imported"]
        ],
    }
    return {title: rows for title, rows in tables.items() if rows}


def latex_tables(comparison: Comparison, asked: dict[str, StudyInWords]) -> dict[str, list[Row]]:
    """Give the tables of summary.tex: the problems, those of `paper_tables`, and the tests.

    `asked` has each network's objective and limits in words.
    """
    tables = {
        "Problems": [_problem_row(found, comparison, asked) for found in comparison.references],
        **paper_tables(comparison),
        "Mann-Whitney tests, two-sided": [_test_row(test) for test in comparison.tests],
    }
    return {title: rows for title, rows in tables.items() if rows}


def _problem_row(
    reference: Reference, comparison: Comparison, asked: dict[str, StudyInWords]
) -> Row:
    """Make the printed row of what was asked on a network, and of the best that is known there."""
    words = asked.get(reference.network, {})
    return {
        "network": reference.network,
        "objective": words.get("objective", comparison.objective),
        "limits": words.get("limits"),
        "budget": comparison.budget,
        "best found": amount(comparison.objective, reference.best_found),
        "lower bound": amount(comparison.objective, reference.lower_bound),
    }


def _test_row(test: Row) -> Row:
    """Turn one of a comparison's `tests` into a printed row."""
    return {
        "network": test["network"],
        "method": test["method"],
        "against": test["against"],
        "on": test["measure"],
        "A12": _formatted(test["a12"], 2),
        "test": test["test"],
        "p": FormattedNumber(f"{test['p']:.2g}"),
        "p after Holm": FormattedNumber(f"{test['p_holm']:.2g}"),
        "better": test["better"],
    }


def _formatted(value: float | None, decimals: int) -> FormattedNumber | None:
    return None if value is None else FormattedNumber(f"{value:.{decimals}f}")


def _result_row(summary: Row, comparison: Comparison) -> Row:
    """Turn one of `comparison.methods` into a printed row, with the columns that any row needs."""
    unit = unit_of(comparison.objective)
    printed_unit = "kW" if unit == "kw" else unit
    decimals = 6 if unit == "value" else 3  # Other objectives, such as voltages, may be small.
    row = {
        "network": summary["network"],
        "method": summary["method"],
        "runs": summary["runs"],
        "feasible": round(summary["feasible_share"] * summary["runs"]),
    }
    for title, statistic in _STATISTIC_BY_TITLE.items():
        row[f"{title} {printed_unit}"] = _formatted(summary[f"{statistic}_{unit}"], decimals)
    row["gap % of median"] = _formatted(summary["median_gap_percent"], 3)
    row["success % of runs"] = _formatted(100 * summary["success_rate"], 0)
    row["median evaluations"] = _formatted(summary["median_evaluations"], 0)
    row["mean time s"] = _formatted(summary["mean_seconds"], 3)
    if any(other["improved_runs"] is not None for other in comparison.methods):
        row[f"start {printed_unit}"] = _formatted(summary["median_start_value"], decimals)
        row["runs that improved on it"] = summary["improved_runs"]
    if any(other["median_hypervolume"] is not None for other in comparison.methods):
        row["hypervolume"] = _formatted(summary["median_hypervolume"], 4)
        row["IGD+"] = _formatted(summary["median_igd_plus"], 4)
    if any(other["imported"] for other in comparison.methods):
        row["budget"] = "outside ours" if summary["imported"] else "ours"
    return row


def _rank_row(rank: Row) -> Row:
    """Turn one of a comparison's `ranks` into a printed row."""
    return {
        "method": rank["method"],
        "mean rank": _formatted(rank["mean_rank"], 2),
        "tied with": rank["tied_with"] or None,
    }


def _parameters_row(summary: Row) -> Row:
    """Make the printed row of the parameters that one method used on one network."""
    return {
        "network": summary["network"],
        "method": summary["method"],
        "parameters": summary["parameters"] or "none",
    }


def latex_of(tables: dict[str, list[Row]]) -> str:
    """Write tables for LaTeX's booktabs package, each after a comment with its title."""
    return "\n".join(f"% {title}\n{_tabular(rows)}" for title, rows in tables.items())


def _tabular(rows: list[Row]) -> str:
    """Write one table, in which the columns of numbers are aligned to the right."""
    headers = list(rows[0])
    alignments = ""
    for header in headers:
        is_numeric = any(isinstance(row[header], int | FormattedNumber) for row in rows)
        alignments += "r" if is_numeric else "l"
    lines = [
        r"\begin{tabular}{" + alignments + "}",
        r"\toprule",
        _latex_line(headers),
        r"\midrule",
        *(_latex_line(row.values()) for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_line(cells: Iterable[Any]) -> str:
    return " & ".join(map(_escaped, cells)) + r" \\"


def _escaped(cell: Any) -> str:
    """Write a cell on one line, so that LaTeX prints every character as it is."""
    one_line = " ".join(cell_text(cell).split())
    return "".join(_LATEX_ESCAPES.get(char, char) for char in one_line)
