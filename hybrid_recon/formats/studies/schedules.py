"""A table of the switches that someone's schedule opens in each row of a profile."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dateutil import parser

from hybrid_recon.errors import InputError
from hybrid_recon.formats.studies.claims import claim_column, claimed_kw, open_switches
from hybrid_recon.formats.studies.rows import NamedRow, read_rows
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.network.network import Network

_TIME_HEADERS = ("time", "timeh", "hour", "case", "period", "start", "timestamp", "datetime")
# `schedule` writes these beside `time` and `open`. They follow from those and from the profile.
_DERIVED_HEADERS = ("hours", "vminpu", "operations", "interruptedkw")
_CLOCK_TIME = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?")
_YEAR_FIRST = re.compile(r"\d{4}")
_ANY_DAY = dt.datetime(2000, 1, 1)  # for a time without a date


class ClaimedPeriod(NamedTuple):
    """One row of a schedule."""

    open: tuple[str, ...]
    claimed_kw: float | None


def read_schedule(
    path: Path,
    network: Network,
    times: Sequence[str],
    warnings: list[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[ClaimedPeriod]:
    """Read a period for each of a profile's `times`, and refuse a table that has other times."""
    rows = read_rows(path, _column_name, warnings, encoding, decimal)
    first = rows[0]
    for name in ("time", "open"):
        if name not in first.headers:
            raise InputError(f"{first.sheet.name} has no column {name}; it needs time and open")
    for row in rows:
        if row.text("place"):
            raise row.error("place", "a schedule only switches; --place adds units to all its rows")
    _require_times(rows, times)
    return [ClaimedPeriod(open_switches(row, network), claimed_kw(row)) for row in rows]


def _column_name(header: str) -> str | None:
    """Give our name for the column under a header, or None if it is not read."""
    word = squeezed(header)
    if word in _TIME_HEADERS:
        return "time"
    if word in _DERIVED_HEADERS:
        return word
    name = claim_column(header)
    return name if name in ("open", "place", "claimed_kw") else None


def _require_times(rows: list[NamedRow], times: Sequence[str]) -> None:
    """Refuse the first row whose time is not the profile's, and a table that ends too soon."""
    rule = "a schedule has one row for each row of the profile, in the same order"
    for row, time in zip(rows, times, strict=False):
        stated = row.text("time")
        if stated != time and _readings(stated).isdisjoint(_readings(time)):
            raise row.error("time", f"it is {stated!r}, but the profile has {time!r} here; {rule}")
    if len(rows) > len(times):
        extra = rows[len(times)]
        raise extra.error("time", f"the profile has ended with {times[-1]!r}; {rule}")
    if len(rows) < len(times):
        missing = times[len(rows)]
        raise rows[-1].error("time", f"no row follows for the profile's {missing!r}; {rule}")


def _readings(time: str) -> set[object]:
    """Give what a time may mean, so that 8, 8.0 and 08:00 agree, and so do spellings of a date."""
    if clock := _CLOCK_TIME.fullmatch(time):
        hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return {round(hours + minutes / 60 + seconds / 3600, 6)}
    with suppress(ValueError):
        return {round(float(time.replace(",", ".")), 6)}
    readings: set[object] = {time.casefold()}
    for is_day_first in (False,) if _YEAR_FIRST.match(time) else (False, True):
        with suppress(ValueError, OverflowError):
            readings.add(parser.parse(time, default=_ANY_DAY, dayfirst=is_day_first))
    return readings
