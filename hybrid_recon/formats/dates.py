"""The time between dates, for a table's rows and for SimBench's own series."""

import datetime as dt
import re
from itertools import pairwise
from statistics import median

from dateutil import parser

from hybrid_recon.errors import InputError

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d)?")


def usual_step_hours(times: list[str]) -> float:
    """Work out the step between the first few dates, which are ISO or have the day first."""
    try:
        moments = [parser.parse(text, dayfirst=not ISO_DATE.match(text)) for text in times[:9]]
    except (ValueError, OverflowError):
        raise InputError(f"the profile's times, such as {times[0]!r}, are no dates") from None
    return median(hours_between(earlier, later) for earlier, later in pairwise(moments))


def hours_between(earlier: dt.datetime, later: dt.datetime) -> float:
    """Subtract two moments. One that states no offset from UTC counts as having none."""
    offsets = (later.utcoffset() or dt.timedelta()) - (earlier.utcoffset() or dt.timedelta())
    return (
        later.replace(tzinfo=None) - earlier.replace(tzinfo=None) - offsets
    ).total_seconds() / 3600
