"""A table's reader asks where it would guess, and knows the usual spellings."""

import codecs
import time
import zipfile

import openpyxl
import pytest
from pytest import approx

import hybrid_recon as hr

ONE_TABLE = """branch,from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar,closed
S1,1,2,0.8,0.5,900,400,1
S2,2,3,1.1,0.7,300,100,1
S3,3,4,0.9,0.6,500,200,1
T1,1,4,1.2,0.8,,,0
"""
BUSES = (
    "bus,base_kv,p_kw,q_kvar\nstation,11,0,0\nmill,11,900,400\nschool,11,300,100\nfarm,11,500,200\n"
)
BRANCHES = """branch,from_bus,to_bus,r_ohm,x_ohm,closed
S1,station,mill,0.8,0.5,1
S2,mill,school,1.1,0.7,1
S3,school,farm,0.9,0.6,1
T1,station,farm,1.2,0.8,0
"""
PRESENT_KW = 32.571
BEST_KW = 14.678


def with_column(table, header, cells):
    rows = zip(table.splitlines(), [header, *cells.split(",")], strict=True)
    return "".join(f"{row},{cell}\n" for row, cell in rows)


@pytest.fixture
def grid(write):
    def write_folder(buses=BUSES, branches=BRANCHES):
        write("grid/buses.csv", buses)
        return write("grid/branches.csv", branches).parent

    return write_folder


def test_a_rating_under_a_foreign_header_keeps_a_weak_tie_open(write):
    path = write("grid.csv", with_column(ONE_TABLE, "Imax (Amper)", "300,300,300,20"))
    plan = hr.solve(hr.read_network(path, base_kv=11))
    assert (plan.operations, plan.loss_kw) == (0, approx(PRESENT_KW, abs=1e-3))


@pytest.mark.parametrize(
    ("header", "cell", "field", "value"),
    [
        ("Current rating (A)", 200, "max_a", 200),
        ("Rated current [kA]", 0.2, "max_a", 200),
        ("Thermal limit (Amps)", 200, "max_a", 200),
        ("NormAmps", 200, "max_a", 200),
        ("Ampacity", 200, "max_a", 200),
        ("Smax (MVA)", 2, "max_a", 2000 / 11 / 3**0.5),
        ("MVA rating", 2, "max_a", 2000 / 11 / 3**0.5),
        ("Tap ratio", 1.025, "ratio", 1.025),
        ("MTTR", 4, "repair_hours", 4),
        ("Repair time (min)", 90, "repair_hours", 1.5),
        ("λ (f/yr)", 0.2, "failures_per_year", 0.2),
        ("Type", "Trafo", "kind", "transformer"),
        ("In service", 0, "held", True),
    ],
)
def test_the_usual_headers_of_branches(header, cell, field, value, grid):
    other = 1 if header == "In service" else cell
    folder = grid(branches=with_column(BRANCHES, header, f"{other},{other},{other},{cell}"))
    assert getattr(hr.read_network(folder).branches[3], field) == approx(value)


@pytest.mark.parametrize(
    ("header", "cell", "field", "value"),
    [
        ("PV (kW)", 50, "gen_kw", 50),
        ("Solar (MWp)", 0.05, "gen_kw", 50),
        ("Number of customers", 12, "customers", 12),
        ("Vmin (%)", 95, "v_min_pu", 0.95),
        ("Vmin (kV)", 10.45, "v_min_pu", 0.95),
    ],
)
def test_the_usual_headers_of_buses_in_either_layout(header, cell, field, value, grid, write):
    folder = grid(with_column(BUSES, header, f",,,{cell}"))
    one_table = write("one.csv", with_column(ONE_TABLE, header, f",,{cell},"))
    for path in (folder, one_table):
        buses = hr.read_network(path, base_kv=11).buses
        assert getattr(next(bus for bus in buses if bus.p_kw == 500), field) == approx(value)


def test_a_source_takes_the_voltage_that_the_table_gives_it(grid):
    buses = hr.read_network(grid(with_column(BUSES, "V (pu)", "1.05,1.02,1.01,1"))).buses
    assert [bus.v_set_pu for bus in buses] == [1.05, 1, 1, 1]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Belastbarkeit", "300,300,300,20"),
        ("C (nF/km)", "210,210,210,0"),
        ("Feeder rating", "300,300,300,20"),
        ("Motorised", "yes,no,no,yes"),
        ("Fuse", "300 A,300 A,300 A,20 A"),
        ("S (MVA)", "5,5,5,1"),
    ],
)
def test_an_unread_column_that_may_be_electrical_is_a_question(header, cells, grid):
    folder = grid(branches=with_column(BRANCHES, header, cells))
    with pytest.raises(hr.InputError, match="was not read, and may change the result") as error:
        hr.read_network(folder)
    assert f'--columns "{header}=-"' in str(error.value)
    assert len(hr.read_network(folder, columns=f"{header}=-").branches) == 4


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Comments", "open in 2019,,300 A,"),
        ("Owner", "DSO,DSO,mill,DSO"),
        ("Year built", "1978,1978,2004,2019"),
        ("Asset ID", "5001,5002,5107,5230"),
        ("R0 (ohm)", "2,3,2,3"),
        ("Spare", "0,0,0,0"),
    ],
)
def test_a_harmless_column_is_passed_over(header, cells, grid):
    network = hr.read_network(
        grid(branches=with_column(BRANCHES, header, cells)), sources="station"
    )
    assert network.warnings == ()


@pytest.mark.parametrize("spelling", ["Farm", "FARM", "fa rm"])
def test_a_bus_in_another_case_is_the_same_bus(spelling, grid):
    folder = grid(branches=BRANCHES.replace("station,farm", f"station,{spelling}"))
    assert hr.solve(folder).loss_kw == approx(BEST_KW, abs=1e-3)


def test_a_bus_that_is_named_like_a_total_keeps_its_load(grid):
    folder = grid(*(text.replace("farm", "Total garage") for text in (BUSES, BRANCHES)))
    assert hr.power_flow(folder).loss_kw == approx(PRESENT_KW, abs=1e-3)


REVERSED = BRANCHES.replace("mill,school", "school,mill").replace("station,farm", "farm,station")


@pytest.mark.parametrize(
    ("buses", "branches", "message"),
    [
        (BUSES, BRANCHES.replace("station,farm", "station,fram"), r"row 5.*\(is it farm\?\)"),
        (BUSES, BRANCHES.replace("school,farm", "school,41"), "row 4.*bus 41.*misspelled"),
        (BUSES, REVERSED, "school, but it has load.*--sources"),
        (BUSES.replace("300,100", "0,0"), REVERSED, "station could be a source too"),
        (BUSES.replace("farm,11", "farm,1.1"), BRANCHES, "row 4.*line S3.*11 to 1.1 kV"),
        (BUSES.replace("300,100", "300,"), BRANCHES, "row 4, column q_kvar: the cell is empty"),
        (BUSES, with_column(BRANCHES, "Tap ratio", "1,27.5,1,1"), "row 3.*not an off-nominal"),
        (BUSES, with_column(BRANCHES, "", "300,300,300,20"), "numbers, but no header"),
        ("4,5,0.5,0.3\n" + BUSES, BRANCHES, "row 1 has numbers, but stands above"),
    ],
)
def test_a_slip_is_named(buses, branches, message, grid):
    with pytest.raises(hr.InputError, match=message):
        hr.read_network(grid(buses, branches))


def test_a_tie_to_a_misspelled_bus_is_named_in_one_table_too(write):
    path = write("grid.csv", ONE_TABLE.replace("T1,1,4,1.2,0.8,,", "T1,1,44,1.2,0.8,0,0"))
    with pytest.raises(hr.InputError, match=r"row 5.*bus 44.*misspelled"):
        hr.read_network(path, base_kv=11)


def test_tables_that_we_wrote_are_taken_as_they_stand(tmp_path):
    buses = [hr.Bus("a", "source", 11), hr.Bus("b", "load", 0.4, 10)]
    network = hr.Network(buses, [hr.Branch("1", "a", "b", 0.01, 0.01)])
    hr.write_network(network, tmp_path / "ours")
    assert hr.read_network(tmp_path / "ours").branches == network.branches


@pytest.mark.parametrize(
    ("rates", "hours", "message"),
    [
        ("1,1,1,1", "4,4,4,", "no repair_hours for branch T1"),
        ("1,,1,1", "4,4,4,4", "no failures_per_year for branch S2"),
    ],
)
def test_no_failure_rate_or_repair_time_is_assumed(rates, hours, message, grid):
    branches = with_column(with_column(BRANCHES, "failures_per_year", rates), "repair_hours", hours)
    with pytest.raises(hr.InputError, match=message):
        hr.solve(grid(branches=branches), objective="ens")


def test_a_folder_whose_files_have_other_names(write):
    write("grid/grid_bus.csv", "bus_id,voltage_kv\n1,11\n2,11\n")
    write("grid/grid_line.csv", "from_bus,to_bus,r_ohm,x_ohm\n1,2,0.5,0.4\n")
    folder = write("grid/grid_load.csv", "bus_id,p_mw,q_mvar\n2,0.4,0.2\n").parent
    assert hr.power_flow(folder).loss_kw == approx(0.8303, abs=2e-4)
    write("grid/plants.csv", "Site,Size (kW)\n2,150\n")
    with pytest.raises(hr.InputError, match=r"plants\.csv may hold equipment"):
        hr.read_network(folder)
    assert hr.read_network(folder, columns="Site=bus,Size (kW)=gen_kw").buses[1].gen_kw == 150


MATRIX = "lines = [ % from to r_ohm x_ohm p_kw q_kvar\n1 2 0.5 0.4 400 200\n2 3 1 1 0 0\n];\n"


@pytest.mark.parametrize(
    "code", ["score = zeros(1,3);\nscore", "lines'", "2 * lines(1, 3)", "whos"]
)
def test_showing_a_value_changes_no_matrix(code, write):
    network = hr.read_network(write("grid.m", MATRIX + code), base_kv=11)
    assert hr.power_flow(network).loss_kw == approx(0.8303, abs=2e-4)


def test_a_comment_gives_no_units_to_columns_that_the_script_converts(write):
    with pytest.raises(hr.InputError, match="after line 5 has changed them"):
        hr.read_network(
            write("grid.m", MATRIX + "lines(:, 3:4) = lines(:, 3:4) / 121;"), base_kv=11
        )


def test_our_csv_has_a_byte_order_mark(grid, tmp_path):
    hr.write_network(hr.read_network(grid()), tmp_path / "out")
    assert (tmp_path / "out/buses.csv").read_bytes().startswith(codecs.BOM_UTF8)


def test_warnings_name_a_file_without_its_path(grid, write, tmp_path):
    folder = grid(BUSES + "Données 2024\n")
    profile = write("day.csv", "time,load,Note\n0,1,été\n1,1,\n", "cp1252")
    warnings = " ".join(hr.power_flow(folder, profile=profile).warnings)
    assert "grid/buses.csv, row 6" in warnings and "day.csv" in warnings
    assert str(tmp_path) not in warnings


def workbook_with_empty_cells(path, rows):
    book = openpyxl.Workbook()
    for line in ONE_TABLE.splitlines():
        book.active.append(line.split(","))
    book.save(plain := path.with_name("plain.xlsx"))
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b"</sheetData>", rows + b"</sheetData>"))
    return path


def test_formatted_empty_cells_cost_little(tmp_path):
    rows = b"".join(b'<row r="%d"><c r="XFD%d" s="0"/></row>' % (n, n) for n in range(9, 30_000))
    started = time.process_time()
    network = hr.read_network(workbook_with_empty_cells(tmp_path / "far.xlsx", rows), base_kv=11)
    assert len(network.branches) == 4 and time.process_time() - started < 4
    many = workbook_with_empty_cells(
        tmp_path / "many.xlsx", b"<row>%s</row>" % (b"<c/>" * 13_000_000)
    )
    with pytest.raises(hr.InputError, match="12,000,000 cells"):
        hr.read_network(many, base_kv=11)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('open,Ploss (kW),Ploss (kW)\n"7,9,14,32,37",202.7,139.55', "means the same as"),
        ('open,Loss of the new state\n"7,9,14,32,37",120', "may be part of the claim"),
        ('open,DG size,claimed_kw\n"7,9,14,32,37",1000,80', "may be part of the claim"),
    ],
)
def test_no_part_of_a_claim_is_dropped(text, message, write):
    with pytest.raises(hr.InputError, match=message):
        hr.verify_claims("baran33", write("claims.csv", text))
