"""A profile's rows and columns, from a wide or a long table, a bare list or a DataFrame."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.studies.profile_headers import (
    BUS_COLUMN,
    CASE,
    COUNTER,
    DURATION_UNITS,
    END,
    LOAD_COLUMN,
    TIME,
    meaning_of,
)
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.sheets.limits import SizeLimit
from hybrid_recon.formats.tables.sheets.sheet import Line, Sheet, counts_rows, is_numeric, text_of

Picks = Mapping[str, str]  # the user's headers, and what each is to be read as

_MOST_PERIODS = 110_000  # a year in steps of five minutes
_MOST_CELLS = 5_000_000
# A long table has a row for each period and bus, with three cells or more.
PROFILE_LIMIT = SizeLimit(
    _MOST_CELLS // 3,
    _MOST_CELLS,
    f"a profile may have {_MOST_PERIODS:,} rows of times or cases, and {_MOST_CELLS:,} cells",
)
_MOST_TITLE_ROWS = 50
_NOTE = re.compile(r"[#%`]|[^\W\d]{4}")
_TOTAL = re.compile(r"(?i)(totals?|sum|mean|average)\b")
# A case may have nearly any name.
_NOTE_AMONG_CASES = re.compile("[#%`]")
_TOTAL_OF_CASES = re.compile(r"(?i)(totals?|sum):?$")
_UNIT = re.compile(r"(?i)[\[(]?(-|%|h|p\.?u\.?|[km]?(wh?|var))[\])]?")
_CLOCK_OR_DATE = re.compile(r"\d+[-/:]\d|\d+\.\d+\.\d")
_OF_ROWS = {*TIME, *END, *CASE, *COUNTER, *DURATION_UNITS}  # the headers of what is no value


class Column(NamedTuple):
    header: str  # the user's
    name: str  # what it is read as
    rows: list[int]  # in the file
    cells: list[Any]

    @property
    def word(self) -> str:
        return squeezed(self.name)


@dataclass(frozen=True)
class ProfileLayout:
    """A profile's columns, sorted by their jobs. Each has one cell for each period."""

    sheet: Sheet
    header_row: int
    keys: list[Column]  # what names a row: a case, a time, a date and a time, or nothing
    durations: Column | None
    values: list[Column]
    owner: Column | None = None  # in a long table, the column of buses or loads
    ends: Column | None = None  # when each row ends


def sheet_of_frame(frame: Any) -> Sheet:
    """Turn a DataFrame or Series into a sheet, with the row numbers that `to_csv` would give."""
    if frame.ndim == 1:
        frame = frame.to_frame(frame.name or "load")
    PROFILE_LIMIT.check("the profile", rows=len(frame), cells=frame.size)
    header = [":".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    words = {squeezed(text_of(name)) for name in header} - {"hours"}
    if not words & (TIME | CASE):  # The index names the rows.
        header = [*(name or "" for name in frame.index.names), *header]
        keys = (key if isinstance(key, tuple) else (key,) for key in frame.index)
        rows = [[*key, *row] for key, row in zip(keys, rows, strict=True)]
    return Sheet("the profile", list(enumerate([header, *rows], start=1)), decimal="point")


def find_layout(
    name: str, sheets: Sequence[Sheet], picks: Picks, warnings: list[str]
) -> ProfileLayout:
    """Find the profile among the sheets of the file of this name, and sort its columns."""
    sheet, start = _find_header(name, sheets, picks)
    header_row, header_cells = sheet.lines[start]
    headers = [text_of(cell) for cell in header_cells]
    names = [picks.get(header, header) for header in headers]
    is_long = not (BUS_COLUMN | LOAD_COLUMN).isdisjoint(map(squeezed, names))
    if not is_long and len(sheet.lines) > 2 * _MOST_PERIODS:  # Notes cannot make up for so many.
        raise InputError(f"{sheet.name} is too large: {PROFILE_LIMIT.wording}")
    lines = _periods(sheet, sheet.lines[start + 1 :], headers, names, warnings)
    rows = [number for number, _ in lines]
    columns = [
        Column(header or str(place + 1), names[place], rows, [cells[place] for _, cells in lines])
        for place, header in enumerate(headers)
    ]
    layout = _sorted_by_job(sheet, header_row, columns, picks)
    if layout.owner:
        layout = _widened(layout, layout.owner)
    if not layout.values:
        raise InputError(f"{sheet.name}, row {header_row}: there is no load column")
    if len(layout.values[0].rows) > _MOST_PERIODS:
        raise InputError(f"{sheet.name} is too large: {PROFILE_LIMIT.wording}")
    return layout


def _find_header(name: str, sheets: Sequence[Sheet], picks: Picks) -> tuple[Sheet, int]:
    """Return the profile's sheet, and the place of its header among the lines."""
    candidates = [
        (sheet, place, [text_of(cell) for cell in cells])
        for sheet in sheets
        for place, (_, cells) in enumerate(sheet.lines[:_MOST_TITLE_ROWS])
    ]
    headers = [(sheet, place) for sheet, place, texts in candidates if _is_header(texts, picks)]
    if not headers and not picks:
        headers = [(sheet, place) for sheet, place, texts in candidates if _names_values(texts)]
        del headers[1:]
    if len(names := dict.fromkeys(sheet.title for sheet, _ in headers)) > 1:
        raise InputError(
            f"{name} has a profile on each of the sheets {listed(names)}; put all that count on "
            "one sheet, and save that as a file of its own"
        )
    if headers:
        return headers[0]
    for sheet in sheets:
        if sheet.lines and _is_data(sheet.lines[0][1]):
            return _with_made_up_header(sheet, picks), 0
    if picks:
        missing = picks.keys() - {text for _, _, texts in candidates for text in texts}
        raise InputError(f"--profile-columns: {name} has no column {listed(missing or picks)}")
    raise InputError(
        f"{name} has no header with the columns time and load; "
        'name your own with --profile-columns "THIS=time,THAT=load"'
    )


def _is_header(texts: list[str], picks: Picks) -> bool:
    """Tell whether a row has all the picked headers, or else one for the time or the case."""
    if picks:
        is_data = all(map(str.isdecimal, picks)) and _is_data(texts)
        return picks.keys() <= set(texts) and not is_data
    words = [squeezed(text) for text in texts if text]
    if len(words) < 2 or re.search(r"\d{8}", words[1]):  # A title may say "Date: 2026-01-15".
        return False
    return not (TIME | CASE).isdisjoint(words)


def _names_values(texts: list[str]) -> bool:
    # pandas writes its index first, and by default without a name.
    is_from_pandas = not texts[0] and all(texts[1:])
    is_counted = squeezed(texts[0]) in COUNTER and len(texts) > 1
    return is_from_pandas or is_counted or any(meaning_of(text, ()) for text in texts)


def _is_data(cells: list[Any]) -> bool:
    """Tell whether a row holds only numbers and times."""
    return all(is_numeric(cell) or _CLOCK_OR_DATE.match(str(cell)) for cell in cells if cell != "")


def _with_made_up_header(sheet: Sheet, picks: Picks) -> Sheet:
    """Give a header to a sheet that has none: the columns' numbers, or what is plain to see."""
    lines = sheet.lines
    width = len(lines[0][1])
    numbers = [str(number) for number in range(1, width + 1)]
    first_column = [cells[0] for _, cells in lines]
    is_counted = len(lines) > 2 and counts_rows(first_column)
    if picks and picks.keys() <= set(numbers):
        header = numbers
    elif not picks and all(len(cells) == 1 for _, cells in lines):
        header = ["load"]
    elif not picks and width == 2 and is_counted:
        header = ["step", "load"]
    elif not picks and width == 2 and _CLOCK_OR_DATE.match(str(first_column[0])):
        header = ["time", "load"]
    elif not picks and _is_list_with_decimal_commas(sheet):
        header = ["load"]
        lines = [(number, [".".join(cells)]) for number, cells in lines]
    else:
        raise InputError(
            f"{sheet.name} has no header; name its {width} columns by their numbers, as in "
            '--profile-columns "1=time,2=load"'
        )
    return replace(sheet, lines=[(0, header), *lines])


def _is_list_with_decimal_commas(sheet: Sheet) -> bool:
    """Tell whether rows like 0,55 are single factors. As times, 0 and 1 could not repeat."""
    rows = [cells for _, cells in sheet.lines]
    if sheet.separator != "," or len(rows) < 3:
        return False
    return all(
        len(cells) < 3 and cells[0] in ("0", "1") and cells[-1].isdecimal() for cells in rows
    )


def _periods(
    sheet: Sheet, lines: list[Line], headers: list[str], names: list[str], warnings: list[str]
) -> list[Line]:
    """Keep the rows that are no notes, totals or repeated headers, each as wide as the header."""
    has_cases = not CASE.isdisjoint(map(squeezed, names))
    note = _NOTE_AMONG_CASES if has_cases else _NOTE
    total = _TOTAL_OF_CASES if has_cases else _TOTAL
    periods = []
    for row, cells in lines:
        filled = [text_of(cell) for cell in cells if cell != ""] or [""]
        is_note = len(filled) == 1 and note.match(filled[0])
        if is_note or total.match(filled[0]) or filled == headers:
            warnings.append(f"{sheet.name}, row {row} is not a period and was skipped")
            continue
        if any(cell != "" for cell in cells[len(headers) :]):
            raise sheet.error(row, str(len(headers) + 1), "the row has more cells than the header")
        cells += [""] * (len(headers) - len(cells))
        periods.append((row, cells))
    if not periods:
        raise InputError(f"{sheet.name} has no rows under its header")
    first_row, first_cells = periods[0]
    texts = [text_of(cell) for cell in first_cells[1:] if cell != ""]
    if len(periods) > 1 and set(first_cells) <= {"", "-", "[-]"} and texts:
        del periods[0]  # It says that there are no units.
    elif texts and all(map(_UNIT.fullmatch, texts)):
        cause = "the row holds units; name them in the header, as in load_kw, and delete the row"
        raise sheet.error(first_row, headers[-1], cause)
    if squeezed(names[0]) in _OF_ROWS and _ends_with_sums(sheet, periods):
        row, _ = periods.pop()
        warnings.append(f"{sheet.name}, row {row} holds the totals, and was skipped")
    return periods


def _ends_with_sums(sheet: Sheet, lines: list[Line]) -> bool:
    """Tell whether the last row has no time, and a cell that is the sum of those above it."""
    _, last = lines[-1]
    if len(lines) < 3 or last[0] != "":
        return False
    place = next((place for place, cell in enumerate(last) if is_numeric(cell)), None)
    if place is None or not all(is_numeric(cells[place]) for _, cells in lines):
        return False
    *values, total = (sheet.number(cells[place], row, str(place + 1)) for row, cells in lines)
    return math.isclose(sum(values), total, rel_tol=1e-3)


def _sorted_by_job(
    sheet: Sheet, header_row: int, columns: list[Column], picks: Picks
) -> ProfileLayout:
    keys = _keys(columns)
    others = [column for column in columns if all(column.cells is not key.cells for key in keys)]
    durations = next((column for column in others if column.word in DURATION_UNITS), None)
    owner = next((column for column in others if column.word in BUS_COLUMN | LOAD_COLUMN), None)
    has_times = bool(keys) and keys[-1].word in TIME
    ends = next((column for column in others if has_times and column.word in END), None)
    # Picks that only name the times or durations leave the values as they are.
    are_values_picked = not _OF_ROWS.issuperset(map(squeezed, picks.values()))
    values = []
    for column in others:
        if column is durations or column is owner or column is ends or column.word in COUNTER:
            continue
        if are_values_picked and column.header not in picks:
            continue
        if column.name:
            values.append(column)
        elif column is not columns[0] and any(map(is_numeric, column.cells)):
            raise sheet.error(header_row, column.header, "the column has numbers, but no header")
    return ProfileLayout(sheet, header_row, keys, durations, values, owner, ends)


def _keys(columns: list[Column]) -> list[Column]:
    """Pick the columns that name a row: the case, or the date and the time, or the index."""
    if cases := [column for column in columns if column.word in CASE]:
        return cases[:1]
    times = [column for column in columns if column.word in TIME]
    dates = [column for column in times if column.word == "date"]
    if dates:
        return dates[:1] + [column for column in times if column.word != "date"][:1]
    if starts := [column for column in times if column.word != "hours"]:
        return starts[:2]
    index = columns[0]
    if not index.name and not all(map(is_numeric, index.cells)):
        is_dated = _CLOCK_OR_DATE.match(str(index.cells[0])) or hasattr(index.cells[0], "days")
        return [index._replace(name="time" if is_dated else "case")]
    return [column for column in columns if column.word in COUNTER][:1] or times[:1]


def _widened(layout: ProfileLayout, owner: Column) -> ProfileLayout:
    """Turn a row for each time and bus into a row for each time, with columns for each bus."""
    sheet = layout.sheet
    if not layout.keys:
        raise InputError(f"{sheet.name} has the column {owner.header}, but none for the time")
    times = zip(*(map(text_of, key.cells) for key in layout.keys), strict=True)
    buses = [text_of(cell) for cell in owner.cells]
    line_of: dict[tuple[str, str], int] = {}  # by time and bus
    first_line: dict[str, int] = {}  # by time
    for line, (time, bus) in enumerate(zip(map(" ".join, times), buses, strict=True)):
        first_line.setdefault(time, line)
        if line_of.setdefault((time, bus), line) != line:
            cause = f"{bus} has a second reading at {time}"
            raise sheet.error(owner.rows[line], owner.header, cause)
    values = []
    for bus in dict.fromkeys(buses):
        for time, line in first_line.items():
            if (time, bus) not in line_of:
                raise sheet.error(owner.rows[line], owner.header, f"{bus} has no reading at {time}")
        lines = [line_of[time, bus] for time in first_line]
        for column in layout.values:
            values.append(_only(column, lines)._replace(name=f"{bus}:{column.name}"))
    lines = list(first_line.values())
    keys = [_only(key, lines) for key in layout.keys]
    durations = layout.durations and _only(layout.durations, lines)
    ends = layout.ends and _only(layout.ends, lines)
    return replace(layout, keys=keys, durations=durations, values=values, ends=ends)


def _only(column: Column, lines: list[int]) -> Column:
    """Keep these lines of a column, which are counted from 0."""
    rows = [column.rows[line] for line in lines]
    cells = [column.cells[line] for line in lines]
    return column._replace(rows=rows, cells=cells)
