"""More files as people keep them, and the advice that they get."""

import re
import shlex

import pytest
from pytest import approx

import hybrid_recon as hr

BARE = "--columns branch,from_bus,to_bus,r_ohm,x_ohm --bus-columns bus,p_kw,q_kvar"
RIGHT_KW = {
    "load_id.xlsx": 44.722,
    'p_q_sheets.xlsx --columns "t=0 (MW)=p_mw,t=0 (Mvar)=q_mvar"': 44.722,
    "mp_columns/feeder_branch_data.csv --buses mp_columns/feeder_bus_data.csv --base-mva 1": 46.689,
    "then_plots.m": 46.689,
    "switch_columns.m": 46.689,
    "mixed_gaps.txt --columns branch,from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar": 44.722,
    "complex_cells.m": 44.722,
    f"zero_rows.m --branches edge --buses node {BARE}": 44.722,
    "legend_row.csv --sources 1": 44.722,
    "numbered_total.csv --ties 4,5 --sources 1": 44.722,
    "asymmetric_load.json": 0.271,
    "xward.json": 3.472,
}


@pytest.mark.parametrize("line", RIGHT_KW)
def test_the_right_loss(line, run_case):
    flow = run_case("tables", f"flow {line} --base-kv 11")
    assert flow["loss_kw"] == approx(RIGHT_KW[line], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("p_q_sheets.xlsx", "say which period"),
        ("rating_as_load.m", "the loads were not found"),
        ("per_phase.xlsx", "loads by phase, and their line codes, are not read"),
    ],
)
def test_what_is_missing_is_named(name, message, run_case):
    assert message in run_case("tables", f"flow {name} --base-kv 11", fails=True)


def test_following_any_advice_gives_the_right_value_or_another_question(cases, monkeypatch):
    from typer.testing import CliRunner

    from hybrid_recon.cli.commands import app

    right_kw = {shlex.split(line)[0]: f"{loss_kw:.3f} kW" for line, loss_kw in RIGHT_KW.items()}
    followed = 0
    for folder, usual in (("tables", None), ("files", "51.286 kW")):
        monkeypatch.chdir(cases(folder))
        for path in sorted(cases(folder).glob("*.*")):
            error = CliRunner().invoke(app, ["flow", path.name]).stderr
            if advice := re.search(r"try: hybrid-recon (.*)", error):
                words = shlex.split(advice[1].replace(" KV", " 11").replace(" MVA", " 1"))
                result, followed = CliRunner().invoke(app, words), followed + 1
                assert result.exit_code == 2 or right_kw.get(path.name, usual) in result.stdout
    assert followed > 12


def test_named_columns_say_which_branches_are_switches(run_case, tmp_path):
    plan = run_case("tables", f"solve switch_columns.m --write {tmp_path / 'switched.m'}")
    assert (plan["status"], plan["loss_kw"]) == ("optimal", approx(32.838, abs=1e-3))
    again = hr.solve(tmp_path / "switched.m")
    assert (again.operations, again.loss_kw) == (0, approx(plan["loss_kw"]))


def test_files_that_are_wide_or_blank_or_huge_end_quickly(write):
    rows = ["from,to,r_ohm,x_ohm,p_kw,q_kvar,base_kv", "1,2,0.5,0.4,400,200,11"]
    wide = write("wide.csv", "".join(row + "," * 16_000 + "\n" for row in rows))
    spaced = write(
        "spaced.m", f"x = [ % from to r_ohm x_ohm p_kw q_kvar\n1 2{' ' * 200_000}0.5 0.4 400 200];"
    )
    for path in (wide, spaced):
        assert hr.power_flow(hr.read_network(path, base_kv=11)).loss_kw == approx(0.8303, abs=2e-4)
    outer = write("outer.m", f"a = [{'1 ' * 90_000}];\nb = [{'1; ' * 90_000}];\nlines = a + b;")
    with pytest.raises(hr.InputError, match="line 3: the result is too large"):
        hr.read_network(outer, branches="lines")


def test_profiles_as_clocks_and_pandas_write_them(run_case):
    changed = run_case("studies", "schedule civanlar16 --profile clock_change.csv")
    assert [period["hours"] for period in changed["periods"]] == approx([0.5] * 6)
    assert "the clocks went back" in changed["warnings"][0]
    indexed = run_case("studies", "schedule civanlar16 --profile index_column.csv")
    assert [period["hours"] for period in indexed["periods"]] == [1, 1, 1]


def test_a_factor_on_generation_leaves_capacitors_alone(run_case):
    result = run_case("profiles", "schedule civanlar16 --profile pv_and_capacitors.csv")
    assert result["energy_loss_kwh"] == approx(7073.2, abs=0.05)
    assert "nothing generates" in result["warnings"][0]


def test_a_factor_on_load_leaves_storage_alone(write, tmp_path):
    import pandapower as pp

    net = pp.from_json_string(pp.to_json(hr.to_pandapower(hr.read_network("civanlar16"))))
    pp.create_storage(net, 9, p_mw=-2.0, max_e_mwh=4, q_mvar=0.3)
    hr.write_network(hr.read_network(net), tmp_path / "stored")
    profile = write("day.csv", "time,load\n0,0.5\n1,0.5\n")
    scheduled_kw = hr.schedule(tmp_path / "stored", profile).initial_energy_loss_kwh / 2
    scaled_kw = hr.power_flow(hr.read_network(net, load_scale=0.5)).loss_kw
    net.load["scaling"] = 0.5
    pp.runpp(net, numba=False)
    assert [scheduled_kw, scaled_kw] == approx([1000 * net.res_line.pl_mw.sum()] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("line", "losses_kw"),
    [
        ("runs_cp1251.csv --encoding cp1251 --decimal comma", [139.551, 140.279]),
        ("runs_open_switches.csv", [139.551, 141.204]),
    ],
)
def test_imported_runs(line, losses_kw, run_case, tmp_path):
    runs = run_case("studies", f"compare baran33 --import {line} --jobs 1 --out {tmp_path}")["runs"]
    assert [run["loss_kw"] for run in runs] == approx(losses_kw, abs=1e-3)
    assert all(run["claim_holds"] for run in runs)


def test_failure_rates_and_repair_times_under_their_usual_headers(run_case):
    front = run_case(
        "studies", "pareto repair_time.csv --base-kv 11 --method exact --reliability-model series"
    )["front"]
    assert [(p["open"], p["ens_mwh"]) for p in front] == [
        (["3"], approx(2.46)),
        (["4"], approx(2.1)),
    ]


def test_a_placement_behind_a_large_reactance_is_proven(run_case):
    units = "--generators 1 --max-kw 3000 --power-factor 0.9 --capacitors 1 --max-kvar 1000"
    plan = run_case("studies", f"place small_placement {units} --step-kvar 100 --sites n3,n4,n2")
    assert (plan["status"], plan["loss_kw"]) == ("optimal", approx(1.111, abs=1e-3))
