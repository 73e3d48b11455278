"""A result as a workbook: its summary, its tables, and the buses and branches before and after."""

import re
from pathlib import Path
from typing import Any

from hybrid_recon.formats.workbooks import Rows, write_workbook
from hybrid_recon.report.headline import advice_of, figures_of, questions_of
from hybrid_recon.report.scenes import Story, stories_of
from hybrid_recon.report.states import branch_rows, bus_rows
from hybrid_recon.report.tables import Place, tables_of, titled
from hybrid_recon.results.result import RESULT_FORMAT_VERSION, Result, Row, cell_text
from hybrid_recon.version import __version__

_MOST_IN_A_TITLE, _MOST_IN_A_CELL = 31, 32_767  # characters, in Excel
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_results_workbook(result: Result, path: Path) -> None:
    story, tables = next(stories_of(result), None), dict[str, list[Row]]()
    for table in tables_of(result):
        if table.place is Place.WITH_ITS_STORY:
            rows = ({"outage": table.title.partition(" of ")[2]} | row for row in table.rows)
            tables.setdefault("Steps", []).extend(rows)
        else:
            tables["Steps" if table.story else table.title or "Table"] = table.rows
    if story:
        tables |= {"Buses": titled(bus_rows(story)), "Branches": titled(branch_rows(story))}
    sheets = {"Summary": _summary(result, story)}
    for title, own in tables.items():
        names = list(dict.fromkeys(name for row in own for name in row))
        sheets[_sheet_title(title, sheets)] = [names, *([row.get(n) for n in names] for row in own)]
    write_workbook(
        path, {name: [[*map(_cell, row)] for row in own] for name, own in sheets.items()}
    )


def _summary(result: Result, story: Story | None) -> Rows:
    rows: Rows = [["answer", result.summary()]]
    rows += [
        [own.label, own.value, own.text.partition(" ")[2] or None] for own in figures_of(result)
    ]
    rows += [["open switches", opened] for opened in [getattr(result, "open", None)] if opened]
    for network, question in questions_of(result).items():
        rows += [["network", network], *map(list, question.items())]
    if story and story.title:
        rows.append(["buses and branches", story.title])
    rows += [["note", note] for note in (advice_of(result), *getattr(result, "notes", ())) if note]
    rows += [["warning", warning] for warning in result.warnings]
    return [*rows, ["hybrid-recon", __version__], ["format_version", RESULT_FORMAT_VERSION]]


def _sheet_title(title: str, taken: dict[str, Rows]) -> str:
    short = re.sub(r"[\[\]:*?/\\']", " ", title)[:_MOST_IN_A_TITLE].strip()
    return f"{short[:-4]} {len(taken)}" if short.lower() in map(str.lower, taken) else short


def _cell(value: Any) -> Any:
    if type(value).__name__ == "Figure":
        return float(value)
    if value is None or isinstance(value, int | float):
        return value
    return _NOT_IN_XML.sub("?", cell_text(value))[:_MOST_IN_A_CELL]
