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
    gap = write("gap.csv", table((0, 1, 3, 4)))
    with pytest.raises(hr.InputError, match=r"row 4.*missing between 1 and 3.*--profile-step 1h"):
        read(gap)
    assert read(gap, profile_step="1h")[0].hours.tolist() == [1] * 4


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
        ("0.55\n0.7\n0.95\n0.8\n", {"profile_step": 1}, 1080.2),
    ],
)
def test_layouts_and_units(text, options, energy_kwh, write):
    schedule = hr.schedule("civanlar16", write("day.csv", text), **options)
    assert (schedule.status, round(schedule.energy_loss_kwh, 1)) == ("optimal", energy_kwh)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,4\n0,1.4\n1,1", "read as factors, which gives a total load of 28,700 to 29,500"),
        ("hour,multiplier,price\n0,1,2\n1,1,2", "column price, which is unused"),
        ("0.5\n1\n" * 12, "rows were taken as hours"),
        (table((0, 6, 9, 17)), "the last row was given 8 h"),
        ("time,load,pv\n0,1,1\n1,1,0", "nothing generates"),
    ],
)
def test_what_was_assumed_is_said(text, warning, write):
    assert warning in read(write("day.csv", text))[1][0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,99:p_kw\n0,1\n1,1", "column 99:p_kw: .* names no bus"),
        ("time,load_kva\n0,1\n1,1", "no quantity with a unit"),
        ("0.5\n" * 96, "96 rows and no times.*--profile-step"),
        (table((0, 0.041667, 0.083333)), "may not be hours"),
        ("hours,load\n4,1\n8,1\n12,1", "hours=duration_h"),
        (table(range(96)), "may not be hours"),
        (table((0, 15, 30, 45, 60)), "may not be hours"),
        ("hours,load\n100,1\n300,0.5\n700,0.3", "hours=duration_h"),
        ("case,hours,load\na,1000,1\nb,,1", "row 3, column hours: the cell is empty"),
        (table(("2026-01-01 00:00", "2026-01-01 01:00", "2026-01-08 02:00")), "are missing"),
        (table(("8/12/2023 23:00", "8/13/2023 00:00", "8/32/2023 01:00")), "row 4.*8/32"),
        ("time,active_power_node_8\n0,1\n1,1", "give --profile-unit kw or mw"),
        ("time,4,6\n0,1.4,1.5\n1,2,1.9", "better as MW than as factors"),
        ("time,load_kw,8:p_kw\n0,100,500\n1,100,50", "at 0, .* a total includes them"),
        ("time,kWh\n0,500000\n1,520000\n2,541000", "running total"),
        ("time,load_index,p_kw\n0,8,1\n1,8,1", "give --profile-by bus"),
        ("5,0.5\n7,0.6\n", "1=time,2=load"),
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
    with pytest.raises(hr.InputError, match="--profile-by bus or load"):
        hr.power_flow(net, profile=frame, profile_unit="mw")
    long = frame.melt("time", var_name="load_index", value_name="p_mw")
    assert hr.power_flow(net, profile=long).energy_loss_kwh == flow.energy_loss_kwh
    energy_kwh, per_mw = 0, net.load.q_mvar / net.load.p_mw
    for row in range(2):
        net.load.loc[[0, 5], "p_mw"] = frame.loc[row, [0, 5]].to_numpy(float)
        net.load["q_mvar"] = per_mw * net.load.p_mw
        pp.runpp(net, numba=False)
        energy_kwh += 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert flow.energy_loss_kwh == pytest.approx(energy_kwh, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "options", "hours"),
    [
        ("hours,load\n1000,1\n3000,0.6\n4760,0.3", {}, [1000, 3000, 4760]),
        ("load,hours\n1,1000\n0.5,7760", {}, [1000, 7760]),
        ("hours,load\n900,1\n200,0.5", {}, [900, 200]),
        ("hours,load\n1,1\n2,1\n3,1", {}, [1, 1, 1]),
        ("hours,load\n100,1\n300,0.5", {"profile_columns": "hours=duration_h"}, [100, 300]),
        ("duration_h,load\n100,1\n300,0.5", {}, [100, 300]),
        ("0.5\n" * 96, {"profile_step": "15min"}, [0.25] * 96),
        ("0,55\n0,7\n1\n", {"profile_step": 2}, [2, 2, 2]),
        ("00:00,0.5\n00:30,0.6\n", {}, [0.5, 0.5]),
        ("5,0.5\n7,0.6\n", {"profile_columns": "1=time,2=load"}, [2, 2]),
        ("Time (min),load\n0,1\n15,1", {}, [0.25, 0.25]),
        (table(("00:00-00:15", "00:15-00:30")), {}, [0.25, 0.25]),
        (table(("2026-01-01 00:00-00:15", "2026-01-01 00:15-00:30")), {}, [0.25, 0.25]),
        (table(("2026-01-01 00:00-05:00", "2026-01-01 00:15-05:00")), {}, [0.25, 0.25]),
        (table(("0000", "0100", "0200")), {}, [1, 1, 1]),
        (table(100 * (n // 4) + 15 * (n % 4) for n in range(96)), {}, [0.25] * 96),
        (table(('"Feb 28, 11:00 pm"', '"Mar 1, 12:00 am"')), {}, [1, 1]),
        (table(("28 Feb 23:00", "29 Feb 00:00")), {}, [1, 1]),
        (table(("31.12. 23:00", "01.01. 00:00")), {}, [1, 1]),
        (table(("2026-03-29 00:00", "2026-03-29 01:00", "2026-03-29 03:00")), {}, [1, 1, 1]),
        (table(("8/12/2023 23:00", "8/13/2023 00:00")) + ",1", {}, [1, 1]),
    ],
)
def test_how_long_the_rows_last(text, options, hours, write):
    assert read(write("day.csv", text), **options)[0].hours == pytest.approx(hours)


@pytest.mark.parametrize(
    ("text", "options", "total_kw", "bus_8_kw"),
    [
        ("time,load_kwh\n00:00,7175\n00:15,7175", {}, 28_700, 4000),
        ("time,8\n00:00,500\n00:30,500", {"profile_unit": "kwh"}, 25_700, 1000),
        ("time,load_kw,8:p_kw\n0,20000,500\n1,20000,500", {}, 20_000, 500),
        ("time,load_mw,8:factor\n0,20,2\n1,20,2", {}, 20_000, 8000),
        ("time,active_power_node_8\n0,100\n1,100", {"profile_unit": "kw"}, 24_800, 100),
    ],
)
def test_what_the_buses_draw(text, options, total_kw, bus_8_kw, write):
    loads_kw = loads_kva(read(write("day.csv", text), **options)[0])[0].real
    assert (loads_kw.sum(), loads_kw[7]) == pytest.approx((total_kw, bus_8_kw))


def test_pv_and_wind_scale_only_their_own_generators():
    net = pp.networks.simple_mv_open_ring_net()
    pp.create_sgen(net, 3, 2.0, type="PV")
    pp.create_sgen(net, 3, 0.3, name="Wind park")
    pp.create_sgen(net, 5, 0.5, type="CHP")
    frame = pd.DataFrame({"case": ["night"], "pv": [0.1], "wind_kw": [600]})
    energy_kwh = hr.power_flow(net, profile=frame).energy_loss_kwh
    net.sgen["p_mw"] = [0.2, 0.6, 0.5]
    pp.runpp(net, numba=False)
    loss_kw = 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    assert energy_kwh == pytest.approx(loss_kw, rel=1e-6)
    pp.create_sgen(net, 4, 0.1)
    with pytest.raises(hr.InputError, match="does not say whether sgen:3 is pv"):
        hr.power_flow(net, profile=frame)


@pytest.mark.parametrize(("row", "rows"), [("1\n", 5_000_000), ("1," * 99 + "1\n", 100_000)])
def test_a_huge_profile_is_refused_before_it_is_parsed(row, rows, write):
    with pytest.raises(hr.InputError, match="a profile may have 110,000 rows"):
        read(write("huge.csv", row * rows))
