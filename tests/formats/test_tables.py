import csv
import zipfile
from dataclasses import replace

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hybrid_recon as hr
from hybrid_recon import InputError
from hybrid_recon.formats import files
from tests.truth.random_networks import random_network

CLEAN = """branch,from,to,R (Ω),X (Ω),P (kW),Q (kvar),closed
1,1,2,0.5,0.25,1200,600,1
2,2,3,1.5,0.75,800.5,300,1
3,1,3,2,1,,,0
"""
BUSES = "bus,kind,base_kv,p_kw,q_kvar\n1,source,11,0,0\n2,load,11,1200,600\n3,load,11,800.5,300\n"
BRANCHES = (
    "branch,from_bus,to_bus,r_ohm,x_ohm,closed\n1,1,2,0.5,0.25,1\n2,2,3,1.5,0.75,1\n3,1,3,2,1,0\n"
)


@pytest.fixture
def folder(write):
    write("grid/buses.csv", BUSES)
    return write("grid/branches.csv", BRANCHES).parent


def same_grid(one, other):
    flows = [hr.power_flow(network, opened) for network in (one, other) for opened in (None, "2")]
    return [f.loss_kw for f in flows[:2]] == pytest.approx([f.loss_kw for f in flows[2:]], rel=1e-9)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN, "utf-32"),
        (CLEAN.replace("closed\n", "closed\n,,,-,-,-,-,-\n").replace("1200", "１２００"), "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"), "utf-8"),
        (CLEAN.replace("1200", '"1,200"'), "utf-8"),
        ("Réseau d'été\n\n" + CLEAN.replace("Ω", "ohm") + "\nTotal,,,,,2000.5,900,\n", "cp1252"),
        (CLEAN.replace("kW", "MW").replace("1200", "1.2").replace("800.5", "0.8005"), "utf-8"),
        (
            "From Bus,To Bus,r [ohm/km],x [ohm/km],Length (m),kW,kVAr\n"
            "1,2,1,0.5,500,1200,600\n2,3,1,0.5,1500,800.5,300\n1,3*,1,0.5,2000,,\n",
            "utf-8",
        ),
        (BUSES + "\n" + BRANCHES, "utf-8"),
    ],
)
def test_a_table_as_people_save_it(text, encoding, write, folder):
    assert same_grid(hr.read_network(write("grid.csv", text, encoding), base_kv=11), folder)


def test_another_code_page_is_named_as_the_cause(write, folder):
    path = write("grid.csv", CLEAN, "gb18030")
    with pytest.raises(InputError, match=r"not UTF-8.*--encoding"):
        hr.read_network(path, base_kv=11)
    assert same_grid(hr.read_network(path, base_kv=11, encoding="gbk"), folder)


@pytest.mark.parametrize("name", ["Ñ", "µ°²", "€", "Ã©", "节点"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_is_never_misread(name, encoding, write):
    assert files.read_text(write("name.txt", name, encoding), None, []) == name


def test_a_damaged_file_with_a_byte_order_mark_is_refused(tmp_path):
    (tmp_path / "grid.csv").write_bytes(CLEAN.encode("utf-8-sig") + b"\xff")
    with pytest.raises(InputError, match="not readable text"):
        hr.read_network(tmp_path / "grid.csv", base_kv=11)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"base_kv": None}, "--base-kv"),
        (CLEAN.replace(" (Ω)", ""), {}, "row 1, column R: the header gives no unit; give --units"),
        (CLEAN.replace("Ω", "p.u."), {}, "--base-mva"),
        (CLEAN.replace("closed", "remark"), {}, "--ties"),
        (CLEAN.replace("R (Ω)", "Widerstand"), {}, "--columns"),
        (CLEAN.replace("1.5", "1,5"), {}, "row 3.*more cells"),
        ("from;to;r_ohm;x_ohm;p_kw;q_kvar\n1;2;1.250;1;10;5\n", {}, "row 2.*1.250.*--decimal"),
        (CLEAN.replace("2,1,,,0", "2,1,7,7,0"), {}, "row 4.*already has another load"),
        ("", {}, "is empty"),
    ],
)
def test_an_ambiguous_table_gets_the_option_that_settles_it(text, options, message, write):
    with pytest.raises(InputError, match=message):
        hr.read_network(write("grid.csv", text), **{"base_kv": 11} | options)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("branches", "1.5", "-1.5", "branches.csv, row 3, column r_ohm: must not be negative"),
        ("branches", "2,2,3", "2,2,9", "branches.csv, row 3, column to_bus: unknown bus '9'"),
        ("branches", "2,1,0", "2,1,maybe", "row 4, column closed"),
        ("buses", "800.5", "NaN", "buses.csv, row 4, column p_kw: 'NaN' is not a finite number"),
        ("buses", "800.5", "", "buses.csv, row 4, column p_kw: the cell is empty"),
        ("buses", "3,load", "2,load", "buses.csv, row 4, column bus: the id '2' is repeated"),
        ("buses", "source", "load", "no source"),
        ("buses", "q_kvar\n1,source,11,0,0", "q_kvar,format_version\n1,source,11,0,0,3", "newer"),
    ],
)
def test_an_error_names_the_file_row_and_column(file, old, new, message, folder):
    path = folder / f"{file}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        hr.read_network(folder)


@pytest.mark.parametrize("name", ["folder", "one.csv", "book.xlsx"])
@pytest.mark.parametrize("seed", range(3))
def test_our_tables_hold_every_field(name, seed, tmp_path):
    network = random_network(seed, plant=True)
    assert hr.write_network(network, tmp_path / name) == []
    again = hr.read_network(tmp_path / name)
    assert (again.open, again.warnings) == (network.open, ())
    if name.endswith("xlsx"):  # A workbook keeps 16 digits.
        assert hr.power_flow(again).loss_kw == pytest.approx(hr.power_flow(network).loss_kw)
    else:
        assert replace(again, name=network.name) == network


def test_ids_that_look_like_formulas_stay_text(tmp_path):
    ids = ["=1+1", "@a", "-2", "'=b", "Total"]
    buses = [hr.Bus("s", "source", 10), *(hr.Bus(name, "load", 10, 1) for name in ids)]
    network = hr.Network(buses, [hr.Branch(name, "s", name, 1, 1) for name in ids])
    for name in ("grid.xlsx", "grid.csv"):
        hr.write_network(network, tmp_path / name)
        assert hr.read_network(tmp_path / name).branches == network.branches
    sheets = openpyxl.load_workbook(tmp_path / "grid.xlsx")
    assert {cell.data_type for sheet in sheets for row in sheet for cell in row} <= {"s", "n"}
    with (tmp_path / "grid.csv").open(encoding="utf-8-sig") as file:
        assert not [
            cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=@-"))
        ]


def test_files_beyond_the_limits_are_refused(write, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="200,000 buses"):
        hr.read_network(write("long.csv", CLEAN + "1,1,2,1,1,1,1,1\n" * 700_000))
    monkeypatch.setattr(files, "MOST_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2**21)
    with pytest.raises(InputError, match="MB unpacked"):
        hr.read_network(tmp_path / "packed.xlsx")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.text(',;"\n\t *-.0e1Ωx', max_size=4))
def test_a_damaged_table_is_read_or_refused_but_never_crashes(tmp_path_factory, at, cut, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(CLEAN[:at] + junk + CLEAN[at + cut :], encoding="utf-8")
    try:
        assert hr.read_network(path, base_kv=11).branches
    except InputError as error:
        assert "damaged" in str(error)


BARE = {
    "columns": "branch,from_bus,to_bus,r_ohm,x_ohm,closed,max_a",
    "bus_columns": "bus,p_kw,q_kvar",
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("one-table-33.csv", {"units": "ohm"}),
        (
            "side-by-side-33.xlsx",
            {"units": "ohm", "ties": "33,34,35,36,37", "columns": "Br. Node=-"},
        ),
        ("bare-lines-33.txt", BARE),
    ],
)
def test_real_tables_of_the_33_bus_system(name, options, shared):
    with pytest.raises(InputError, match="--"):
        hr.read_network(shared / "typed" / name)
    loads = {"buses": shared / "typed" / "bare-loads-33.txt"} if "bare" in name else {}
    network = hr.read_network(shared / "typed" / name, base_kv=12.66, **options, **loads)
    assert hr.power_flow(network).loss_kw == pytest.approx(202.677, rel=1e-4)


def test_a_real_table_in_per_unit_with_chinese_headers(shared):
    network = hr.read_network(shared / "typed" / "per-unit-14.xlsx", base_mva=100, ties="14,15,16")
    assert (network.branches[0].r_ohm, network.buses[8].p_kw, network.buses[8].gen_kvar) == (
        0.00075,
        4500,
        3700,
    )
