"""Files of the kinds that people really have. Most hold one ring, which loses 51.286 kW."""

import shlex
from dataclasses import replace

import pytest
from pytest import approx
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app

BARE = "--columns branch,from_bus,to_bus,r_ohm,x_ohm --bus-columns bus,p_kw,q_kvar --base-kv 11"
LINES = "1 1 2 0.5 0.4; 2 2 3 0.9 0.6; 3 3 4 1.1 0.7; 4 1 5 0.6 0.4; 5 5 6 0.8 0.5"
SCRIPT = (
    f"clc; lines = [{LINES}];\nloads = [2 400 200; 3 600 300; 4 900 400; 5 200 100; 6 100 50];\n"
)
PICKED = {"branches": "lines", "buses": "loads", "base_kv": 11, "bus_columns": "bus,p_kw,q_kvar"}
PICKED["columns"] = "branch,from_bus,to_bus,r_ohm,x_ohm"


@pytest.mark.parametrize(
    ("line", "loss_kw"),
    [
        ("flow line_temperature.json", 64.381),
        ("flow pandapower_to_mpc.mat", 67.135),
        ("solve source_switched_off.m", 33.418),
        ("flow isolated_bus.m", 2.515),
        ("solve parallel_reversed.m", 7.576),
        ("flow range_columns.m", 51.286),
        ("flow percent_impedance.csv --base-kv 11 --base-mva 1", 51.286),
    ],
)
def test_nothing_that_changes_the_result_is_dropped(line, loss_kw, run_case):
    assert run_case("readers", line)["loss_kw"] == approx(loss_kw, abs=1e-3)


def test_a_powermodels_switch_is_a_tie_without_impedance(run_case):
    plan, ring = (
        run_case("readers", "solve powermodels_switch.m"),
        hr.read_network("range_columns.m"),
    )
    ideal = replace(
        ring, branches=[*ring.branches[:5], replace(ring.branches[5], r_ohm=0, x_ohm=0)]
    )
    assert (plan["to_close"], plan["loss_kw"]) == (["6"], approx(hr.solve(ideal).loss_kw))


@pytest.mark.parametrize(
    "line",
    [
        f"script_matrices.m --branches linedata --buses busdata {BARE}",
        f"plain_matrices.mat --branches lines --buses loads --ties 6 {BARE.replace('branch,', '')}",
        f"bare_lines.m --buses bare_loads.m {BARE}",
        f"plain_lines.txt --buses aligned_loads.txt {BARE}",
        "helper_matrix.m",
        "define_constants.m",
        "old_excel.xls --base-kv 11",
        "p_and_q_sheets.xlsx --base-kv 11",
        "ties_on_own_sheet.xlsx",
        "pandapower_to_excel.xlsx",
        "number_and_name.csv",
        "ohm_and_pu.csv --base-kv 11",
        "type_codes.xlsx",
        "rate_a.csv --base-kv 11",
    ],
)
def test_ordinary_files_are_read(line, run_case):
    assert run_case("files", f"flow {line}")["loss_kw"] == approx(51.286, abs=1e-3)


def test_what_else_those_files_hold(run_case):
    assert run_case("files", "flow rate_a.csv --base-kv 11")["max_loading_percent"] == approx(
        114, abs=1
    )
    assert run_case("files", "flow number_and_name.csv")["buses"][1]["name"] == "N2"
    assert run_case("files", "solve ties_on_own_sheet.xlsx")["loss_kw"] == approx(31.912, abs=1e-3)
    assert hr.read_network("power_factor").buses[1].q_kvar == approx(435.89, abs=0.01)
    assert run_case("files", "solve coupler_with_impedance.json --unlock all")["loss_kw"] == approx(
        31.912, rel=1e-3
    )
    assert (
        run_case("files", "verify baran33 --claims claims_with_prefix.csv")["claims"][0]["verdict"]
        == "optimal"
    )
    assert run_case("files", "schedule civanlar16 --profile pv.csv")["status"] == "optimal"
    assert run_case("readers", "verify baran33 --claims claims_in_mw.csv")["claims"][0][
        "claim_holds"
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Bus,Base,P,Q\n-,kV,kW,kvar\n1,11,0,0\n2,11,400,200\n\nFrom,To,R,X\n,,ohm,ohm\n1,2,0.5,0.4\n",
        "Bus,kV,kW,kvar\n1.0,11,0,0\n2.0,11,400,200\n\nFrom,To,R ohm,X ohm\n1,2,0.5,0.4\n",
        "From,To,R (mΩ),X (mΩ),kV,kVA,PF\n1,2,500,400,11,447.2136,0.894427\n",
        "Bus,kV,kW,kvar,,From,To,R ohm,X ohm\n1,11,0,0,,1,3,0.2,0.1\n2,11,400,200,,3,4,0.1,0.1\n"
        ",,400,200,,4,2,0.2,0.2\n",
        "Bus,kV,kW,kvar,,From,To,R ohm,X ohm\n1,11,0,0,,1,3,0.2,0.1\n2,11,400,200,,3,4,0.1,0.1\n"
        "Total,,400,200,,4,2,0.2,0.2\n",
        "From,To,R ohm,X ohm,Bus,kV,kW,kvar\n1,2,0.5,0.4,1,11,0,0\nTotal,,0.5,0.4,2,11,400,200\n",
    ],
)
def test_other_ways_to_write_one_line(text, write):
    assert hr.power_flow(write("grid.csv", text)).loss_kw == approx(0.83029, abs=2e-4)


def test_one_error_names_all_that_is_open_with_a_command_that_works(write):
    path = write("grid.m", SCRIPT.replace("0.8 0.5", "0.8 0.5; 6 4 6 0.7 0.5"))
    with pytest.raises(
        hr.InputError, match=r"lines \(6 × 5\), loads \(5 × 3\).*--base-kv.*--ties"
    ) as error:
        hr.read_network(path)
    advice = str(error.value).split("try: hybrid-recon ")[1]
    answers = {"KV": "11", "IDS": "6", "--branches NAME": "--branches lines"}
    answers |= {
        "--buses NAME": "--buses loads",
        "--bus-columns NAMES": "--bus-columns bus,p_kw,q_kvar",
    }
    for capitals, answer in (answers | {"NAMES": PICKED["columns"]}).items():
        advice = advice.replace(capitals, answer)
    assert "51.286 kW" in CliRunner().invoke(app, shlex.split(advice)).stdout


@pytest.mark.parametrize(
    "code",
    [
        "for k = 1:5\n lines(k, 4) = 2;\nend",
        "lines = sortrows(lines);",
        "my_script",
        "z = f(3); lines(:, 4) = z;",
        "if x lines(1, 4) = 0; end",
    ],
)
def test_code_that_may_change_a_chosen_matrix_is_named(code, write):
    with pytest.raises(hr.InputError, match=r"line [34]: cannot understand `.*lines"):
        hr.read_network(write("grid.m", SCRIPT + code), **PICKED)


def test_other_code_is_applied_or_left_alone(write):
    code = "a = lines; a(:, 4) = 9; b = a';\nfor k = 1:3, v(k) = f(lines); end\n"
    code += "loads(:, 2:end) = 2 * loads(:, 2:end);\ndisp('done')"
    network = hr.read_network(write("grid.m", SCRIPT + code), **PICKED)
    assert (network.branches[0].r_ohm, network.buses[0].q_kvar) == (0.5, 400)
    assert "line 5 changes loads" in network.warnings[0]


def test_an_impedance_in_an_unknown_unit_is_not_taken_for_ohms(write):
    with pytest.raises(hr.InputError, match="is not a unit for this column"):
        hr.read_network(
            write("grid.csv", "From,To,R (kΩ),X (kΩ),kW,kvar\n1,2,1,1,5,5\n"),
            base_kv=11,
            units="ohm",
        )


def test_a_huge_line_and_a_huge_profile_are_refused(write):
    with pytest.raises(hr.InputError, match="row 2 is too long"):
        hr.read_network(write("wide.csv", "from,to\n" + "1," * 5_000_000))
    with pytest.raises(hr.InputError, match="110,000 rows"):
        hr.schedule("civanlar16", write("long.csv", "time,load\n" + "1,1\n" * 120_000))


def test_a_profile_may_have_remarks(write):
    result = hr.schedule("civanlar16", write("day.csv", "time,load,Remarks\n0,1,peak\n1,0.5,\n"))
    assert "ignored column Remarks" in result.warnings[0]
