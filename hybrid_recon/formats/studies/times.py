"""A profile's times: hours, clock times, or dates in any usual order."""

import datetime as dt
import re
from contextlib import suppress
from itertools import pairwise
from statistics import median
from typing import Any

from dateutil import parser

from hybrid_recon.errors import InputError, require_choice
from hybrid_recon.formats.tables.sheets import Sheet, is_numeric, text_of

Stamp = tuple[int, list[Any]]  # a row's number, and its date and time cells
_CLOCK = re.compile(r"(\d{1,2})(?::([0-5]\d))?(?::([0-5]\d))? ?(?:([ap])\.?m\.?)?", re.I)
_SHORT_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})\b(.*)")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?")

_SUNDAY, _CHANGE_MONTHS = 6, (3, 4, 9, 10, 11)
_EPOCH = dt.datetime(2000, 1, 1)


def durations_hours(
    sheet: Sheet, stamps: list[Stamp], column: str, date_order: str | None, warnings: list[str]
) -> tuple[list[str], list[float]]:
    """Each row's time as text, and how long it lasts: until the next, or as long as the last."""
    rows, texts = [row for row, _ in stamps], [_text(cells) for _, cells in stamps]
    if all(len(cells) == 1 and is_numeric(cells[0]) and "/" not in t and t.count(".") < 2
           for (_, cells), t in zip(stamps, texts, strict=True)):  # fmt: skip
        hours = [sheet.number(cells[0], row, column) for row, cells in stamps]
        if min(hours) > 20_000:
            raise sheet.error(rows[0], column, "this looks like a date number; format it as a date")
    elif all(_CLOCK.fullmatch(text) for text in texts):
        hours = _past_midnight([_clock_hours(text) for text in texts])
    else:
        hours = _dated_hours(sheet, rows, texts, column, date_order, warnings)
    spans = [later - earlier for earlier, later in pairwise(hours)]
    for index in _clocks_going_back(texts, spans):
        spans[index] += 1
        warnings.append(
            f"{sheet.name}, row {rows[index + 1]}: the clocks went back an hour at "
            f"{texts[index + 1]}, so the times from there on are the second of their kind"
        )
    for row, text, span in zip(rows[1:], texts[1:], spans, strict=True):
        if span <= 0:
            cause = "is repeated" if span == 0 else "is earlier than the row before it"
            raise sheet.error(row, column, f"the time {text} {cause}")
    usual = median(spans)
    for row, span in [pair for pair in zip(rows, spans, strict=False) if pair[1] > 1.2 * usual][:3]:
        warnings.append(
            f"{sheet.name}, row {row} lasts {span:g} h, against the usual {usual:g} h: "
            "if that is a gap in the profile, add the missing rows"
        )
    return texts, [*spans, spans[-1]]


def _clocks_going_back(texts: list[str], spans: list[float]) -> list[int]:
    """Where summer time ends: a dated step of the usual length less an hour, in the small hours."""
    usual = median(spans)
    return [
        index
        for index, span in enumerate(spans)
        if 0 < usual <= 1 and abs(span + 1 - usual) < 1e-6 and _may_change_clocks(texts[index + 1])
    ]


def _may_change_clocks(text: str) -> bool:
    """Clocks go back early on a Sunday, in spring or in autumn by the hemisphere."""
    for day_first in (True, False) if re.search(r"\d{4}.*\d:\d\d", text) else ():
        with suppress(ValueError, OverflowError):
            moment = parser.parse(text, dayfirst=day_first and not _ISO.match(text))
            if moment.weekday() == _SUNDAY and moment.hour < 4 and moment.month in _CHANGE_MONTHS:
                return True
    return False


def _text(cells: list[Any]) -> str:
    if len(cells) == 2:
        day, time = cells
        time = f"{text_of(time)}:00" if text_of(time).isdigit() else time
        return f"{day.date() if isinstance(day, dt.datetime) else day} {time}"
    if isinstance(cells[0], dt.timedelta):
        return f"{cells[0].total_seconds() // 3600:02.0f}:{cells[0].seconds // 60 % 60:02d}:00"
    return text_of(cells[0])


def _clock_hours(text: str) -> float:
    hour, minute, second, half = re.findall(_CLOCK, text)[0]
    whole = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return whole + int(minute or 0) / 60 + int(second or 0) / 3600


def _past_midnight(hours: list[float]) -> list[float]:
    """Clock times may run over midnight, if they do so at their usual pace."""
    usual = median((later - earlier) % 24 for earlier, later in pairwise(hours))
    unwrapped, days = hours[:1], 0
    for earlier, later in pairwise(hours):
        days += later < earlier and usual <= 12 and abs(later + 24 - earlier - usual) < 1e-6
        unwrapped.append(later + 24 * days)
    return unwrapped


def _dated_hours(
    sheet: Sheet,
    rows: list[int],
    texts: list[str],
    column: str,
    date_order: str | None,
    warnings: list[str],
) -> list[float]:
    if date_order is not None:
        require_choice("--date-order", date_order, ("dmy", "mdy"))
    readings, errors = [], []
    dotted = re.match(r"\d{1,2}\.", texts[0])  # Nobody writes month.day.year.
    for order in [date_order] if date_order else ["dmy"] if dotted else ["dmy", "mdy"]:
        try:
            moments = zip(rows, texts, strict=True)
            readings.append([_moment(sheet, row, column, text, order) for row, text in moments])
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if readings[0] != readings[-1]:
        doubt = f"{texts[0]} may be day-first or month-first; give --date-order dmy or mdy"
        offsets = [one - other for one, other in zip(*readings, strict=True)]
        if max(offsets) - min(offsets) > 1e-6:
            raise sheet.error(rows[0], column, f"the date order is ambiguous: {doubt}")
        warnings.append(f"the date order is ambiguous, but changes no duration: {doubt}")
    return [hours - readings[0][0] for hours in readings[0]]


def _moment(sheet: Sheet, row: int, column: str, text: str, order: str) -> float:
    """Hours since an arbitrary epoch."""
    spelled = text
    if _ISO.fullmatch(text):  # Much quicker than the general parser, for a year of rows.
        with suppress(ValueError):
            return (dt.datetime.fromisoformat(text) - _EPOCH).total_seconds() / 3600
    if short := _SHORT_DATE.fullmatch(text):
        day, month = (short[1], short[2]) if order == "dmy" else (short[2], short[1])
        spelled = (
            f"{short[3]:0>4}".replace("00", "20", len(short[3]) == 2) + f"-{month}-{day}{short[4]}"
        )
    spelled, next_day = re.subn(r"(?<=[ T])24:00", "00:00", spelled)
    try:
        parts = re.match(r"\d{4}[-/.](\d{1,2})", spelled)
        if (parts and int(parts[1]) > 12) or not re.search(r"\d{4}|[A-Za-z]{3}", spelled):
            raise ValueError(spelled)
        moment = parser.parse(spelled, default=_EPOCH, yearfirst=bool(parts))
    except (ValueError, OverflowError):
        cause = f"{text!r} is not a date, a clock time or a number of hours like the other rows"
        raise sheet.error(row, column, cause if text else "the cell is empty") from None
    offset = moment.utcoffset() or dt.timedelta()
    return (moment.replace(tzinfo=None) - offset - _EPOCH).total_seconds() / 3600 + 24 * next_day


def usual_step_hours(times: list[str]) -> float:
    """Of the first few of some dates with the day first, or of ISO dates."""
    try:
        moments = [parser.parse(text, dayfirst=not _ISO.match(text)) for text in times[:9]]
    except (ValueError, OverflowError):
        raise InputError(f"the profile's times, such as {times[0]!r}, are no dates") from None
    return median((later - earlier).total_seconds() for earlier, later in pairwise(moments)) / 3600
