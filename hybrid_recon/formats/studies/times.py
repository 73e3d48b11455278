"""A profile's times: plain numbers, clock times, or dates in any usual order."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median, median_low
from typing import Any, NamedTuple

from dateutil import parser

from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.formats.dates import ISO_DATE, hours_between
from hybrid_recon.formats.studies.profile_headers import TIME_UNITS
from hybrid_recon.formats.studies.profile_layouts import Column
from hybrid_recon.formats.tables.sheets.sheet import Sheet, is_numeric, text_of

_CLOCK = re.compile(r"(\d{1,2})(?::([0-5]\d))?(?::([0-5]\d))? ?(?:([ap])\.?m\.?)?", re.I)
_CLOCK_WITHOUT_COLON = re.compile(r"(?:[01]?\d|2[0-4])?[0-5]\d|\d")
_SHORT_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})(?:[/.-](\d{4}|\d{2})\b|\.?(?=\s|$))(.*)")
_INTERVAL = re.compile(r"(?P<start>.*?(?P<from>\d\d?:\d\d))\s*[-–]\s*.*?(?P<to>\d\d?:\d\d)")
_LEAP_DAY = re.compile(r"(?i)\b29\W*(feb|0?2\b)|(feb\w*|\b0?2)\W*29\b(?!:)")
_SMALLEST_DATE_NUMBER = 20_000  # A spreadsheet counts days from 1900.
_SUNDAY = 6
_MONTHS_OF_CLOCK_CHANGES = (3, 4, 9, 10, 11)
_LEAP_YEAR = 2000
_COMMON_YEAR = 2001


class Times(NamedTuple):
    labels: list[str]
    spans_hours: list[float]  # from each row to the next
    are_numbers: bool = False
    are_dated: bool = False


def read_times(
    sheet: Sheet, keys: list[Column], date_order: str | None, warnings: list[str]
) -> Times:
    """Read the column of times, or the two columns of dates and times."""
    key = keys[-1]
    if len(key.rows) < 2:
        raise InputError(f"{sheet.name} needs two rows or more, so that a row has a duration")
    labels = [_label(cells) for cells in zip(*(column.cells for column in keys), strict=True)]
    if "" in labels:
        raise sheet.error(key.rows[labels.index("")], key.header, "the cell is empty")
    labels = _starts_of_intervals(labels) or labels
    if clock_times := _with_colons(labels):
        labels = clock_times
    elif all(is_numeric(label) and label.count(".") < 2 for label in labels):
        return Times(labels, _spans(_numbers_as_hours(sheet, key)), are_numbers=True)
    if all(map(_CLOCK.fullmatch, labels)):
        return Times(labels, _spans_of_clock_times(labels))
    moments = _moments(sheet, key, labels, date_order, warnings)
    return Times(labels, _spans_of_moments(sheet, key, moments, warnings), are_dated=True)


def _label(cells: Sequence[Any]) -> str:
    """Write a row's time, or its date and time, as one text."""
    if len(cells) == 2:
        day, time = cells
        if isinstance(day, dt.datetime):
            day = day.date()
        clock = _label([time])
        if clock.isdigit():  # an hour, or hours and minutes without a colon
            clock = f"{clock}:00" if len(clock) < 3 else f"{clock[:-2]}:{clock[-2:]}"
        return f"{day} {clock}".strip()
    if isinstance(cells[0], dt.timedelta):
        hours, minutes = divmod(round(cells[0].total_seconds() / 60), 60)
        return f"{hours:02d}:{minutes:02d}:00"
    return text_of(cells[0])


def _spans(hours: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(hours)]


def _numbers_as_hours(sheet: Sheet, key: Column) -> list[float]:
    cells = zip(key.rows, key.cells, strict=True)
    numbers = [sheet.number(cell, row, key.header) for row, cell in cells]
    if min(numbers) > _SMALLEST_DATE_NUMBER and key.word not in TIME_UNITS:
        cause = "this looks like a date number; format it as a date"
        raise sheet.error(key.rows[0], key.header, cause)
    return [number * TIME_UNITS.get(key.word, 1.0) for number in numbers]


def _starts_of_intervals(labels: list[str]) -> list[str] | None:
    """Cut times like "00:00-00:15" down to their starts, or return None for other times.

    In "00:00-05:00" the second part may be an offset from UTC. An interval ends where the next
    one starts.
    """
    intervals = [match for label in labels if (match := _INTERVAL.fullmatch(label))]
    if len(intervals) < len(labels):
        return None
    adjoining = sum(first["to"] == second["from"] for first, second in pairwise(intervals))
    return [interval["start"] for interval in intervals] if adjoining >= len(labels) / 2 else None


def _with_colons(labels: list[str]) -> list[str] | None:
    """Respell times like 0000, 0015, … 2345 as clock times, or return None for other numbers."""
    if not all(map(_CLOCK_WITHOUT_COLON.fullmatch, labels)):
        return None
    has_leading_zeros = any(len(label) == 4 and label[0] == "0" for label in labels)
    # A spreadsheet drops the zeros. Then only a good part of a day shows what is meant.
    if not has_leading_zeros and (len(labels) < 12 or max(map(int, labels)) < 100):
        return None
    return [f"{int(label) // 100:02d}:{int(label) % 100:02d}" for label in labels]


def _clock_hours(text: str) -> float:
    hour, minute, second, half = _CLOCK.findall(text)[0]
    hours = int(hour)
    if half:
        hours = hours % 12 + (12 if half.lower() == "p" else 0)
    return hours + int(minute or 0) / 60 + int(second or 0) / 3600


def _spans_of_clock_times(labels: list[str]) -> list[float]:
    """Measure the steps between clock times, which may pass midnight at their usual pace."""
    spans = _spans([_clock_hours(label) for label in labels])
    usual = median(span % 24 for span in spans)
    if usual > 12:
        return spans
    return [span + 24 if span < 0 and abs(span + 24 - usual) < 1e-6 else span for span in spans]


def _spans_between(moments: list[dt.datetime]) -> list[float]:
    return [hours_between(earlier, later) for earlier, later in pairwise(moments)]


def _spans_of_moments(
    sheet: Sheet, key: Column, moments: list[dt.datetime], warnings: list[str]
) -> list[float]:
    """Measure the steps between dated times, allowing for summer time."""
    spans = _spans_between(moments)
    usual = median_low([span for span in spans if span > 0] or [0.0])
    if usual > 1:
        return spans
    for line, span in enumerate(spans):
        moment = moments[line + 1]
        if abs(abs(span - usual) - 1) < 1e-6 and _may_change_clocks(moment):
            spans[line] = usual
            direction = "back" if span < usual else "forward"
            warnings.append(
                f"{sheet.name}, row {key.rows[line + 1]}: the clocks went {direction} an hour at "
                f"{moment:%Y-%m-%d %H:%M}, so the row before it lasts the usual {usual:g} h"
            )
    return spans


def _may_change_clocks(moment: dt.datetime) -> bool:
    """Tell whether a local time is early on a Sunday in spring or autumn."""
    is_early_on_sunday = moment.weekday() == _SUNDAY and moment.hour <= 4
    return is_early_on_sunday and moment.month in _MONTHS_OF_CLOCK_CHANGES and not moment.tzinfo


def _moments(
    sheet: Sheet, key: Column, labels: list[str], date_order: str | None, warnings: list[str]
) -> list[dt.datetime]:
    """Read dates with the day first or the month first, and ask if both fit and it matters."""
    if date_order is not None:
        require_choice("--date-order", date_order, ("dmy", "mdy"))
        orders = [date_order]
    elif not _SHORT_DATE.fullmatch(labels[0]) or re.match(r"\d{1,2}\.", labels[0]):
        orders = ["dmy"]  # Nobody writes month.day.year.
    else:
        orders = ["dmy", "mdy"]
    attempts = [_leading_moments(labels, order) for order in orders]
    complete = [moments for moments in attempts if len(moments) == len(labels)]
    if not complete:
        line = max(map(len, attempts))  # The order that fits the most rows is the one meant.
        cause = (
            f"{labels[line]!r} is not a date, a clock time or a number of hours like the other rows"
        )
        raise sheet.error(key.rows[line], key.header, cause)
    if complete[0] != complete[-1]:
        doubt = f"{labels[0]} may be day-first or month-first; give --date-order dmy or mdy"
        if _spans_between(complete[0]) != _spans_between(complete[-1]):
            raise sheet.error(key.rows[0], key.header, f"the date order is ambiguous: {doubt}")
        warnings.append(f"the date order is ambiguous, but changes no duration: {doubt}")
    return complete[0]


def _leading_moments(labels: list[str], order: str) -> list[dt.datetime]:
    """Parse the dates up to the first that is none.

    Dates without a year get a leap year only if 29 February is among them, and January after
    December is in the next year.
    """
    has_leap_day = not ISO_DATE.match(labels[0]) and any(map(_LEAP_DAY.search, labels))
    year = _LEAP_YEAR if has_leap_day else _COMMON_YEAR
    moments: list[dt.datetime] = []
    with suppress(ValueError, OverflowError):
        for label in labels:
            moment = _moment(label, order, year)
            if moments and (moments[-1].month, moment.month) == (12, 1):
                # A stated year prevails, so this changes only dates without one.
                year += 1
                moment = _moment(label, order, year)
            moments.append(moment)
    return moments


def _moment(text: str, order: str, default_year: int) -> dt.datetime:
    """Parse a date with any time of day, or raise a ValueError."""
    if ISO_DATE.fullmatch(
        text
    ):  # This is much quicker than the general parser, for a year of rows.
        with suppress(ValueError):
            return dt.datetime.fromisoformat(text)
    if short := _SHORT_DATE.fullmatch(text):
        day, month, year, rest = short.groups()
        if order == "mdy":
            day, month = month, day
        year = year or str(default_year)
        text = f"{year if len(year) == 4 else '20' + year}-{month}-{day}{rest}"
    text, is_end_of_day = re.subn(r"(?<=[ T])24:00", "00:00", text)
    year_first = re.match(r"\d{4}[-/.](\d{1,2})", text)
    # dateutil would swap an impossible month with the day, and make a date of any number.
    if (year_first and int(year_first[1]) > 12) or not re.search(r"\d{4}|[A-Za-z]{3}", text):
        raise ValueError(text)
    moment = parser.parse(text, default=dt.datetime(default_year, 1, 1), yearfirst=bool(year_first))
    return moment + dt.timedelta(days=is_end_of_day)
