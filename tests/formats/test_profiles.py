import datetime as dt

import openpyxl
import pytest

import hybrid_recon as hr
from hybrid_recon.formats.studies.profiles import ProfileOptions, read_profile


def read(path, **options):
    warnings = []
    network = hr.read_network("civanlar16")
    return read_profile(path, network, warnings, ProfileOptions(**options)), warnings


def loads_kva(profile):
    return profile.values @ profile.per_unit_value["load_kva"]


def table(times):
    return "time,load\n" + "".join(f"{time},0.5\n" for time in times)


@pytest.mark.parametrize(
    "times",
    [
        ("0", "0.5", "1"),
        ("23:00", "23:30", "00:00"),
        ("23:00:00", "23:30:00", "24:00:00"),
        ("11:30 AM", "12:00 PM", "12:30 PM"),
        ("2026-03-29T01:30+01:00", "2026-03-29T03:00+02:00", "2026-03-29T03:30+02:00"),
        ("31/01/2026 23:00", "31/01/2026 23:30", "01/02/2026 00:00"),
        ("1/31/26 11:00 PM", "1/31/26 11:30 PM", "2/1/26 12:00 AM"),
        ("01.02.2026 23:00", "01.02.2026 23:30", "02.02.2026 00:00"),
        ("1 Feb 2026 23:00", "1 Feb 2026 23:30", "1 Feb 2026 24:00"),
    ],
)
def test_times_as_people_write_them(times, write):
    profile, warnings = read(write("day.csv", table(times)))
    assert profile.hours == pytest.approx([0.5] * 3)
    assert (profile.labels, warnings) == (times, [])


def test_a_workbook_with_dates_and_a_column_for_a_bus(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Time", "load", 4],
        [dt.datetime(2026, 1, 2), 1, 0.5],
        [dt.datetime(2026, 1, 3), 2, 0],
    ):
        book.active.append(row)
    book.save(tmp_path / "days.xlsx")
    profile = read(tmp_path / "days.xlsx")[0]
    assert (profile.hours[-1], *loads_kva(profile)[-1, 3:5]) == (24, 0, 2 * (3000 + 1500j))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(("00:00", "01:00", "01:00")), "row 4, column time: the time 01:00 is repeated"),
        (table(("00:00", "02:00", "01:00")), "row 4.*earlier than"),
        (table(("01/02/2026", "02/02/2026")), "ambiguous.*--date-order"),
        (table(("2026-01-01", "soon")), "row 3.*'soon' is not a date"),
        ("time,load\n0,1\n1,\n2,1\n", "row 3, column load: .*gap"),
        ("time,lode\n0,1\n1,1\n", "column lode"),
        (table(("0",)), "two rows"),
    ],
)
def test_a_faulty_profile_is_refused(text, message, write):
    with pytest.raises(hr.InputError, match=message):
        read(write("day.csv", text))


def test_the_date_order_option_and_a_missing_hour(write):
    days = write("days.csv", table(("01/02/2026", "02/02/2026")))
    assert [read(days, date_order=order)[0].hours[0] for order in ("dmy", "mdy")] == [24, 31 * 24]
    assert "row 3 lasts 2 h" in read(write("gap.csv", table((0, 1, 3, 4))))[1][0]
