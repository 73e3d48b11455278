import datetime as dt

import openpyxl
import pandapower as pp
import pandapower.networks
import pandas as pd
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


@pytest.mark.parametrize(
    ("text", "options", "energy_kwh"),
    [
        (
            "time,4,6,7,11,16\n0,1.4,1.5,1.1,0.4,1.6\n1,1.8,1.7,1.3,0.5,1.9\n2,2,1.9,1.5,0.6,2.1",
            {"profile_unit": "mw"},
            1332.9,
        ),
        ("hour,load_mw\n0,16.2\n1,21.5\n2,28.7", {}, 874.5),
        ("hour,Load (kW)\n0,16200\n1,21500\n2,28700", {}, 874.5),
        (
            "Zeit;A+ [MW];U L1\n0;16,2;231\n1;21,5;229\n2;28,7;230",
            {"profile_columns": "Zeit=time,A+ [MW]=load_mw"},
            874.5,
        ),
        (
            "time,A,B\n0,16.2,7\n1,21.5,\n2,28.7,x",
            {"profile_columns": "A=load", "profile_unit": "mw"},
            874.5,
        ),
        (
            "time,p_kw_node_8,9:p_kw,bus 12 (MW)\n"
            "10:00,3100,4200,3.6\n10:15,3500,4700,3.9\n10:30,3900,5100,4.4",
            {},
            304.0,
        ),
        ("hour,multiplier,price\n0,0.62,0.11\n1,0.78,0.14\n2,0.97,0.23", {}, 893.4),
        ("case,load\nsummer,0.62\nmean,0.78\ntotal peak,0.97", {}, 893.4),
        ("time,bus,load\n0,8,0.6\n0,9,0.7\n1,8,1.1\n1,9,0.9", {}, 801.4),
        ("node,time,p_kw\n8,0,2400\n8,1,4400\n9,0,3500\n9,1,4500", {}, 801.4),
        ("0.55\n0.7\n0.95\n0.8\n", {}, 1080.2),
    ],
)
def test_layouts_and_units(text, options, energy_kwh, write):
    schedule = hr.schedule("civanlar16", write("day.csv", text), **options)
    assert (schedule.status, round(schedule.energy_loss_kwh, 1)) == ("optimal", energy_kwh)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,4\n0,1.4\n1,2", "read as factors, which gives a total load of 29,500 to 30,700"),
        ("hour,multiplier,price\n0,1,2\n1,1,2", "column price, which is unused"),
        ("0.5\n1\n", "rows were taken as hours"),
        (
            "hours,load\n1000,1\n3000,0.5\n4760,0.3",
            "if it is how long each lasts, add a column case",
        ),
        ("time,load,pv\n0,1,1\n1,1,0", "nothing generates"),
    ],
)
def test_what_was_assumed_is_said(text, warning, write):
    assert warning in read(write("day.csv", text))[1][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,99:p_kw\n0,1\n1,1", "column 99:p_kw: .* names no bus"),
        ("time,load_kwh\n0,1\n1,1", "no quantity with a unit"),
        ("time,8\n0,3100\n1,1", "row 2, column 8: 3100 is not a factor.*--profile-unit"),
        ("time,8,8:p_kw\n0,1,1\n1,1,1", "another gives the same"),
        ("time,8:v_set_pu\n0,1\n1,1", "bus 8 is no source"),
        ("time,v_set_pu\n0,23\n1,1", "row 2.*between 0.5 and 1.5"),
        ("time,gen_kw\n0,23\n1,1", "no gen_kw by which to share"),
        ("time,bus,load\n0,8,1\n0,9,1\n1,8,1", "row 4, column bus: 9 has no reading at 1"),
        ("time,bus,load\n0,8,1\n0,8,1\n1,8,1", "row 3.*second reading"),
        ("0.5\n\n1\n", "row 2.*no reading"),
        ("case,load\na,1\na,2", "row 3.*a is repeated"),
        ("case,load\npeak,\nsun,2", "row 2.*empty"),
        ("case,hours,load\na,0,1", "every row has 0 hours"),
        ("time,load\n,[kW]\n0,1\n1,1", "row 2, column load: the row holds units"),
        ("case,hours,load\na,-1,1", "0 hours or more"),
        ("time,load,\n0,1,2\n1,1,2", "column 3: the column has numbers, but no header"),
    ],
)
def test_nothing_is_guessed(text, message, write):
    with pytest.raises(hr.InputError, match=message):
        read(write("day.csv", text))


def test_the_total_of_cases_is_no_case(write):
    text = "case,hours,load\nmean,10,0.5\ntotal eclipse,1,1\nTotal,11,1.5"
    profile, warnings = read(write("cases.csv", text))
    assert profile.labels == ("mean", "total eclipse") and "row 4 is not a period" in warnings[0]


def test_bus_ids_that_pandas_wrote_as_floats(write):
    profile = read(write("long.csv", "time,bus,p_kw\n0,8.0,100\n1,8.0,200"))[0]
    assert loads_kva(profile)[:, 7].real.tolist() == [100, 200]


def test_data_frames():
    times = pd.date_range("2026-06-01", periods=2, freq="15min", tz="Europe/Berlin")
    wide = pd.DataFrame({("8", "p_kw"): [2000, 8000], ("8", "q_kvar"): [1, 2]}, index=times)
    long = pd.DataFrame({"time": times, "bus": 8, "p_kw": [2000, 8000], "q_kvar": [1, 2]})
    for frame in (wide, long, long.set_index(["time", "bus"])):
        profile = read(frame)[0]
        assert (*profile.hours, *loads_kva(profile)[:, 7]) == (0.25, 0.25, 2000 + 1j, 8000 + 2j)
    assert read(pd.Series([1, 0.5], index=["peak", "night"]))[0].labels == ("peak", "night")
    with pytest.raises(hr.InputError, match="row 3, column load: the cell is empty"):
        read(pd.DataFrame({"load": [1, None]}, index=times))


def test_the_indices_of_pandapowers_loads():
    net = pp.networks.simple_mv_open_ring_net()
    pp.create_load(net, 2, 0.3, 0.2, scaling=0.5)
    frame = pd.DataFrame({"time": [0, 1], 0: [0.5, 1.5], 5: [2.0, 0.1]})
    flow = hr.power_flow(net, profile=frame, profile_by="load", profile_unit="mw")
    assert "--profile-by bus or load" in hr.power_flow(net, profile=frame).warnings[-1]
    energy_kwh, per_mw = 0, net.load.q_mvar / net.load.p_mw
    for row in range(2):
        net.load.loc[[0, 5], "p_mw"] = frame.loc[row, [0, 5]].to_numpy(float)
        net.load["q_mvar"] = per_mw * net.load.p_mw
        pp.runpp(net, numba=False)
        energy_kwh += 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert flow.energy_loss_kwh == pytest.approx(energy_kwh, rel=1e-6)
