"""What each row of a profile is called, and how long it lasts."""

import math
import re
from itertools import pairwise
from statistics import median_low

from hybrid_recon.errors import InputError, require_number
from hybrid_recon.formats.studies.profile_headers import CASE, COUNTER, DURATION_UNITS, TIME_UNITS
from hybrid_recon.formats.studies.profile_layouts import Column, ProfileLayout
from hybrid_recon.formats.studies.times import Times, read_times
from hybrid_recon.formats.tables.sheets.sheet import Sheet, is_numeric, text_of

_WHOLE_PERIODS_HOURS = (24, 168, 8760, 8784)  # a day, a week, a year and a leap year
# So many rows make a day or a year in steps of less than an hour.
_ROWS_OF_SHORT_STEPS = (96, 144, 288, 672, 1440, 17_520, 17_568, 35_040, 35_136)
_USUAL_MINUTES_OR_SECONDS = (5, 10, 15, 20, 30, 60, 300, 600, 900, 1800, 3600)
# Clock times like 100, 200 or 0.15, 0.30, and a spreadsheet's hours as fractions of a day.
_STEPS_OF_CLOCK_TIMES = (100, 0.15, 0.3, 1 / 24, 1 / 48, 1 / 96)
_STEP = re.compile(
    r"(?i)\s*(\d*[.,]?\d+)\s*(?:(h|min|s|d)(?:ours?|rs?|utes?|ec(?:onds?)?|ays?|s)?)?\s*"
)
_HOURS_PER = {"h": 1.0, "min": 1 / 60, "s": 1 / 3600, "d": 24.0}
_ASK_FOR_STEP = "say how long each row lasts, as in --profile-step 15min or --profile-step 1h"


def step_hours(step: float | str | None) -> float | None:
    """Read --profile-step, which is a number of hours or a text like "15min"."""
    if isinstance(step, str):
        stated = _STEP.fullmatch(step)
        if not stated:
            raise InputError(f"--profile-step must be like 15min, 1h or 30s, not {step!r}")
        if stated[2] is None and float(stated[1].replace(",", ".")) in _USUAL_MINUTES_OR_SECONDS:
            raise InputError(f"--profile-step {step} needs its unit: h, min or s")
        step = float(stated[1].replace(",", ".")) * _HOURS_PER[(stated[2] or "h").lower()]
    require_number("--profile-step", step, above=0, most=1e9)
    return step


def labels_and_hours(
    layout: ProfileLayout, step: float | None, date_order: str | None, warnings: list[str]
) -> tuple[list[str], list[float]]:
    """Return each row's time or case as text, and its hours. `step` is --profile-step."""
    sheet = layout.sheet
    keys = layout.keys
    durations = layout.durations
    if keys and keys[0].word == "hours" and step is None and _are_durations(sheet, keys[0]):
        durations = keys[0]
        keys = []
    if durations and step is not None:
        raise InputError(f"--profile-step is not needed: {sheet.name} has {durations.header}")
    rows = layout.values[0].rows
    if keys and keys[0].word not in CASE | COUNTER and not durations and step is None:
        if layout.ends:
            return _from_starts_and_ends(sheet, keys, layout.ends, date_order, warnings)
        times = read_times(sheet, keys, date_order, warnings)
        return times.labels, _hours_from_times(sheet, keys[-1], times, warnings)
    labels = _labels(sheet, keys) if keys else [str(number) for number in range(len(rows))]
    if durations:
        return labels, _stated_hours(sheet, durations)
    if not keys:
        _refuse_blank_rows(sheet, rows)
    is_of_cases = bool(keys) and keys[0].word in CASE
    if step is None and not is_of_cases and len(rows) not in (1, *_WHOLE_PERIODS_HOURS):
        raise InputError(f"{sheet.name} has {len(rows):,} rows and no times; {_ASK_FOR_STEP}")
    if step is None and not is_of_cases:
        warnings.append(f"{sheet.name} has no column time, so its rows were taken as hours")
    return labels, [step or 1.0] * len(rows)


def _from_starts_and_ends(
    sheet: Sheet, keys: list[Column], ends: Column, date_order: str | None, warnings: list[str]
) -> tuple[list[str], list[float]]:
    """Return the labels and hours of rows that also say when they end."""
    starts = keys[-1]
    _refuse_rows_that_do_not_join(sheet, starts, ends)
    if len(keys) > 1:  # The last end has no date of its own, so the starts must do.
        times = read_times(sheet, keys, date_order, warnings)
        return times.labels, _hours_from_times(sheet, starts, times, warnings)
    boundaries = starts._replace(
        rows=[*starts.rows, ends.rows[-1]], cells=[*starts.cells, ends.cells[-1]]
    )
    times = read_times(sheet, [boundaries], date_order, warnings)
    _refuse_doubtful_times(sheet, boundaries, times)
    return times.labels[:-1], list(times.spans_hours)


def _refuse_rows_that_do_not_join(sheet: Sheet, starts: Column, ends: Column) -> None:
    for row, end_cell, start_cell in zip(ends.rows, ends.cells, starts.cells[1:], strict=False):
        end = text_of(end_cell)
        next_start = text_of(start_cell)
        is_midnight = end.startswith("24:00") and next_start.startswith(("00:00", "0:00"))
        if end != next_start and not is_midnight:
            cause = (
                f"the row ends at {end}, but the next starts at {next_start}; add the missing "
                "readings, or delete this column if each row lasts until the next"
            )
            raise sheet.error(row, ends.header, cause)


def _are_durations(sheet: Sheet, column: Column) -> bool:
    """Tell whether a lone column `hours` says how long each row lasts, or when it starts."""
    if not all(map(is_numeric, column.cells)):
        return False
    hours = _numbers(sheet, column)
    steps = [later - earlier for earlier, later in pairwise(hours)]
    if not steps:
        return True
    if 0 < median_low(steps) <= 1 or (hours[0] == 0 and min(steps) > 0):
        return False
    rises_evenly = len(steps) > 1 and min(steps) == max(steps)
    if min(steps) <= 0 or (round(sum(hours)) in _WHOLE_PERIODS_HOURS and not rises_evenly):
        return True
    raise InputError(
        f"{sheet.name}: the column {column.header} may say how long each row lasts, or when it "
        f'starts; give --profile-columns "{column.header}=duration_h" or "{column.header}=time_h"'
    )


def _numbers(sheet: Sheet, column: Column) -> list[float]:
    cells = zip(column.rows, column.cells, strict=True)
    return [sheet.number(cell, row, column.header) for row, cell in cells]


def _labels(sheet: Sheet, keys: list[Column]) -> list[str]:
    """Join the cells that name each row. No name may be empty or repeated."""
    row_of: dict[str, int] = {}
    for line, row in enumerate(keys[0].rows):
        label = " ".join(text_of(key.cells[line]) for key in keys)
        if not label:
            raise sheet.error(row, keys[0].header, "the cell is empty")
        if row_of.setdefault(label, row) != row:
            raise sheet.error(row, keys[0].header, f"{label} is repeated")
    return list(row_of)


def _stated_hours(sheet: Sheet, column: Column) -> list[float]:
    hours = [number * DURATION_UNITS[column.word] for number in _numbers(sheet, column)]
    for row, duration in zip(column.rows, hours, strict=True):
        if not 0 <= duration < 1e9:
            raise sheet.error(row, column.header, "a row lasts 0 hours or more")
    if not any(hours):
        raise InputError(f"{sheet.name}: every row has 0 hours, so there is no loss to minimise")
    return hours


def _refuse_blank_rows(sheet: Sheet, rows: list[int]) -> None:
    for row, next_row in pairwise(rows):
        if next_row > row + 1:
            cause = "the row has no reading, and no time tells where the next belongs"
            raise sheet.error(row + 1, "1", cause)


def _hours_from_times(sheet: Sheet, key: Column, times: Times, warnings: list[str]) -> list[float]:
    """Let each row last until the next, and the last as long as the one before it."""
    _refuse_doubtful_times(sheet, key, times)
    spans = times.spans_hours
    _refuse_gaps(sheet, key, times)
    if max(spans) > 1.2 * min(spans):
        warnings.append(
            f"{sheet.name}: the times are uneven, and the last row was given {spans[-1]:g} h "
            "like the one before it; a column duration_h can say otherwise"
        )
    return [*spans, spans[-1]]


def _refuse_doubtful_times(sheet: Sheet, key: Column, times: Times) -> None:
    """Refuse times that do not rise, and plain numbers that may not be hours."""
    for row, label, span in zip(key.rows[1:], times.labels[1:], times.spans_hours, strict=True):
        if span <= 0:
            cause = "is repeated" if span == 0 else "is earlier than the row before it"
            raise sheet.error(row, key.header, f"the time {label} {cause}")
    if times.are_numbers and key.word not in TIME_UNITS:
        _refuse_other_units_than_hours(sheet, key, times.spans_hours)


def _refuse_other_units_than_hours(sheet: Sheet, key: Column, spans: list[float]) -> None:
    """Ask about plain numbers that look like minutes or seconds, or like a count of short steps."""
    step = median_low(spans)
    counts_short_steps = step == 1 and len(key.rows) in _ROWS_OF_SHORT_STEPS
    is_part_of_a_day = len(spans) == 1 and step <= 12
    is_in_other_unit = any(
        math.isclose(step, usual, rel_tol=1e-2)
        for usual in (*_USUAL_MINUTES_OR_SECONDS, *_STEPS_OF_CLOCK_TIMES)
    )
    if counts_short_steps or (is_in_other_unit and not is_part_of_a_day):
        raise InputError(
            f"{sheet.name}: the column {key.header} has {len(key.rows):,} numbers in steps of "
            f"{step:g}, which may not be hours; {_ASK_FOR_STEP}"
        )


def _refuse_gaps(sheet: Sheet, key: Column, times: Times) -> None:
    """Refuse missing readings. Uneven blocks of hours, as of a tariff, are no gaps."""
    spans = times.spans_hours
    step = median_low(spans)
    even_spans = sum(math.isclose(span, step, rel_tol=0.05) for span in spans)
    is_metered = even_spans >= max(2, len(spans) / 2) and (step < 1.05 or times.are_dated)
    longest_hours = step * (1.5 if is_metered else 24)
    for line, span in enumerate(spans):
        if span > longest_hours:
            cause = (
                f"readings are missing between {times.labels[line]} and {times.labels[line + 1]}, "
                f"which is {span:g} h against the usual {step:g} h; add them, or leave the gap "
                f"out with --profile-step {step:g}h, or give each row its hours under duration_h"
            )
            raise sheet.error(key.rows[line + 1], key.header, cause)
