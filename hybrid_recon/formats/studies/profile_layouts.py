"""A profile's rows and columns, from a wide or a long table, a bare list or a DataFrame."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.studies.profile_headers import CASE, HOURS, PLACE, TIME, meaning_of
from hybrid_recon.formats.studies.times import durations_hours
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.sheets import Line, Sheet, is_numeric, text_of

MOST_ROWS = 110_000  # a year in steps of five minutes
_MOST_CELLS = 5_000_000
_NOTE, _TOTAL = re.compile(r"[#%`]|[^\W\d]{4}"), re.compile(r"(?i)(totals?|sum|mean|average)\b")
# A case may have nearly any name.
_NOTE_AMONG_CASES, _TOTAL_OF_CASES = re.compile("[#%`]"), re.compile(r"(?i)(totals?|sum):?$")
_UNIT = re.compile(r"(?i)[\[(]?(-|%|h|p\.?u\.?|[km]?(wh?|var))[\])]?")
Picks = Mapping[str, str]  # the user's headers, and what each is to be read as


class Column(NamedTuple):
    header: str  # the user's
    name: str  # what it is read as
    rows: list[int]  # in the file
    cells: list[Any]


@dataclass(frozen=True)
class Layout:
    sheet: Sheet
    header_row: int
    labels: list[str]
    hours: list[float]
    columns: list[Column]


def sheet_of_frame(frame: Any) -> Sheet:
    """Its rows are numbered as in the file that `to_csv` would write."""
    frame = frame.to_frame(frame.name or "load") if frame.ndim == 1 else frame
    header = [":".join(map(str, name)) if isinstance(name, tuple) else name for name in frame]
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    if not (TIME | CASE) & {squeezed(text_of(name)) for name in header}:
        header = [*(name or "" for name in frame.index.names), *header]
        keys = (key if isinstance(key, tuple) else (key,) for key in frame.index)
        rows = [[*key, *row] for key, row in zip(keys, rows, strict=True)]
    return Sheet("the profile", list(enumerate([header, *rows], start=1)), decimal="point")


def find_layout(
    name: str, sheets: Sequence[Sheet], picks: Picks, date_order: str | None, warnings: list[str]
) -> Layout:
    sheet, start = _find_header(name, sheets, picks)
    row, cells = sheet.lines[start] if start >= 0 else (0, ["load"])
    header = [text_of(cell) for cell in cells]
    names = [picks.get(text, text) for text in header]
    has_cases = bool(CASE & {*map(squeezed, names)})
    lines = [
        own for own in sheet.lines[start + 1 :] if _is_row(sheet, own, header, has_cases, warnings)
    ]
    if not lines:
        raise InputError(f"{sheet.name} has no rows under its header")
    values = [text_of(cell) for cell in lines[0][1][1:] if cell != ""]
    if values and all(map(_UNIT.fullmatch, values)):
        cause = "the row holds units; name them in the header, as in load_kw, and delete the row"
        raise sheet.error(lines[0][0], header[-1], cause)
    if len(lines) * len(header) > _MOST_CELLS:
        raise InputError(f"{sheet.name} is too large: a profile may have {_MOST_CELLS:,} cells")
    rows = [number for number, _ in lines]
    columns = [
        Column(text or str(place + 1), names[place], rows, [cells[place] for _, cells in lines])
        for place, text in enumerate(header)
    ]
    keys, hours, columns = _sort_out(sheet, row, columns, picks)
    if place := next((own for own in columns if squeezed(own.name) in PLACE), None):
        columns = [own for own in columns if own is not place]
        keys, hours, columns = _widened(sheet, keys, hours, place, columns)
    if len(columns[0].rows if columns else ()) > MOST_ROWS:
        raise InputError(f"{sheet.name} is too large: a profile may have {MOST_ROWS:,} rows")
    labels, spans = _labels_and_hours(sheet, rows, keys, hours, date_order, warnings)
    return Layout(sheet, row, labels, spans, columns)


def _find_header(name: str, sheets: Sequence[Sheet], picks: Picks) -> tuple[Sheet, int]:
    """Its place among the lines, or -1 for a bare list of numbers."""
    starts = [(sheet, index) for sheet in sheets for index in range(min(len(sheet.lines), 50))]
    texts = [[text_of(cell) for cell in sheet.lines[index][1]] for sheet, index in starts]
    for start, own in zip(starts, texts, strict=True):
        words = [squeezed(text) for text in own if text]
        has_key = len(words) > 1 and (TIME | CASE) & {*words} and not re.search(r"\d{8}", words[1])
        if picks.keys() <= {*own} if picks else has_key:
            return start
    if picks:
        missing = picks.keys() - {text for own in texts for text in own}
        raise InputError(f"--profile-columns: {name} has no column {listed(missing or picks)}")
    for start, own in zip(starts, texts, strict=True):
        # pandas writes its index first, and by default without a name.
        if any(meaning_of(text, ()) for text in own) or (not own[0] and all(own[1:])):
            return start
    for sheet in sheets:
        if (
            sheet.lines
            and all(len(c) == 1 for _, c in sheet.lines)
            and is_numeric(sheet.lines[0][1][0])
        ):
            return sheet, -1
    raise InputError(
        f"{name} has no header with the columns time and load; "
        'name your own with --profile-columns "THIS=time,THAT=load"'
    )


def _is_row(
    sheet: Sheet, line: Line, header: list[str], has_cases: bool, warnings: list[str]
) -> bool:
    row, cells = line
    filled = [text_of(cell) for cell in cells if cell != ""] or [""]
    note, total = (_NOTE_AMONG_CASES, _TOTAL_OF_CASES) if has_cases else (_NOTE, _TOTAL)
    if (len(filled) == 1 and note.match(filled[0])) or total.match(filled[0]) or filled == header:
        warnings.append(f"{sheet.name}, row {row} is not a period and was skipped")
        return False
    if any(cell != "" for cell in cells[len(header) :]):
        raise sheet.error(row, str(len(header) + 1), "the row has more cells than the header")
    cells += [""] * (len(header) - len(cells))
    return True


def _sort_out(
    sheet: Sheet, row: int, columns: list[Column], picks: Picks
) -> tuple[list[Column], Column | None, list[Column]]:
    """The columns that name a row, the one with its hours, and those with its values."""

    def among(words: set[str]) -> list[Column]:
        return [own for own in columns if squeezed(own.name) in words]

    keys = among(CASE)[:1] or sorted(among(TIME), key=lambda own: squeezed(own.name) != "date")[:2]
    first = columns[0]
    if not keys and not first.name and not all(map(is_numeric, first.cells)):
        is_dated = re.match(r"\d+[-/:]\d", str(first.cells[0])) or hasattr(first.cells[0], "days")
        keys = [first._replace(name="time" if is_dated else "case")]
    elif len(keys) == 2 and squeezed(keys[0].name) != "date":
        keys = [own for own in keys if squeezed(own.name) not in HOURS]
    rest = [own for own in columns if all(own.cells is not key.cells for key in keys)]
    hours = next((own for own in rest if squeezed(own.name) in HOURS), None)
    for own in rest[1:] if rest and rest[0] is first else rest:
        if not own.name and not picks and any(map(is_numeric, own.cells)):
            raise sheet.error(row, own.header, "the column has numbers, but no header")
    is_picked = (not picks or own.header in picks or squeezed(own.name) in PLACE for own in rest)
    values = [own for own, ok in zip(rest, is_picked, strict=True) if ok and own is not hours]
    return keys, hours, [own for own in values if own.name]


def _widened(
    sheet: Sheet, keys: list[Column], hours: Column | None, place: Column, values: list[Column]
) -> tuple[list[Column], Column | None, list[Column]]:
    """From a row for each time and bus, to a row for each time and columns for each bus."""
    if not keys:
        raise InputError(f"{sheet.name} has the column {place.header}, but none for the time")
    times = list(zip(*(map(text_of, key.cells) for key in keys), strict=True))
    line_of: dict[tuple[tuple[str, ...], str], int] = {}
    for line, (time, cell) in enumerate(zip(times, place.cells, strict=True)):
        if line_of.setdefault((time, text_of(cell)), line) != line:
            cause = f"{text_of(cell)} has a second reading at {' '.join(time)}"
            raise sheet.error(place.rows[line], place.header, cause)
    firsts = {time: line for line, time in reversed(list(enumerate(times)))}
    order, wide = sorted(firsts, key=firsts.__getitem__), []
    for bus in dict.fromkeys(map(text_of, place.cells)):
        if missing := next((time for time in order if (time, bus) not in line_of), None):
            cause = f"{bus} has no reading at {' '.join(missing)}"
            raise sheet.error(place.rows[firsts[missing]], place.header, cause)
        lines = [line_of[time, bus] for time in order]
        wide += [_only(own, lines)._replace(name=f"{bus}:{own.name}") for own in values]
    lines = sorted(firsts.values())
    return [_only(key, lines) for key in keys], hours and _only(hours, lines), wide


def _only(column: Column, lines: list[int]) -> Column:
    rows, cells = ([own[line] for line in lines] for own in (column.rows, column.cells))
    return column._replace(rows=rows, cells=cells)


def _labels_and_hours(
    sheet: Sheet,
    rows: list[int],
    keys: list[Column],
    hours: Column | None,
    date_order: str | None,
    warnings: list[str],
) -> tuple[list[str], list[float]]:
    if not keys:
        if gap := next((row + 1 for row, later in pairwise(rows) if later > row + 1), 0):
            raise sheet.error(
                gap, "1", "the row has no reading, and no time tells where the next belongs"
            )
        warnings.append(f"{sheet.name} has no column time, so its rows were taken as hours")
        return [str(hour) for hour in range(len(rows))], [1.0] * len(rows)
    stamps = [(row, [key.cells[line] for key in keys]) for line, row in enumerate(keys[0].rows)]
    if hours is None and squeezed(keys[0].name) not in CASE:
        if len(stamps) < 2:
            raise InputError(f"{sheet.name} needs two rows or more, so that a row has a duration")
        times, spans = durations_hours(sheet, stamps, keys[-1].header, date_order, warnings)
        if squeezed(keys[-1].name) in HOURS and max(spans) > 1.01 * min(spans):
            warnings.append(
                f"{sheet.name}: the column {keys[-1].header} was read as the time at which each "
                "row starts; if it is how long each lasts, add a column case that names the rows"
            )
        return times, spans
    labels: dict[str, int] = {}
    for row, cells in stamps:
        label = " ".join(map(text_of, cells))
        if not label or labels.setdefault(label, row) != row:
            raise sheet.error(
                row, keys[0].header, f"{label} is repeated" if label else "the cell is empty"
            )
    return list(labels), _hours(sheet, hours) if hours else [1.0] * len(labels)


def _hours(sheet: Sheet, column: Column) -> list[float]:
    hours = []
    for row, cell in zip(column.rows, column.cells, strict=True):
        hours.append(1.0 if cell == "" else sheet.number(cell, row, column.header))
        if not 0 <= hours[-1] < 1e9:
            raise sheet.error(row, column.header, "a row lasts 0 hours or more")
    if not any(hours):
        raise InputError(f"{sheet.name}: every row has 0 hours, so there is no loss to minimise")
    return hours
