"""Files that releases wrote. They must open, unchanged, in every later release."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hybrid_recon as hr
from hybrid_recon.cli.commands import app
from hybrid_recon.comparison.stored.identity import digest

V1 = Path(__file__).parent / "v1"  # by the first release, 476d7c4
SECOND = Path(__file__).parent / "e7d75bf"
THIRD = Path(__file__).parent / "b286173"
CERTIFICATE = THIRD / "certificates" / "civanlar16.json"
RESULTS = sorted(Path(__file__).parent.glob("*/results/*.json"))


def test_network_tables():
    flow = hr.power_flow(V1 / "network")
    assert (flow.loss_kw, flow.open, flow.warnings) == (
        pytest.approx(682.280832),
        ("e8", "s9from"),
        (),
    )


def test_a_campaign_folder_resumes_with_nothing_to_redo(tmp_path):
    folder = shutil.copytree(V1 / "campaign", tmp_path / "campaign")
    result = hr.compare("civanlar16", "abc", runs=2, evaluations=20, jobs=1, out=folder)
    assert [row["seed"] for row in result.runs] == [0, 1]
    assert "counted differently" in result.warnings[0]
    assert (folder / "journal.jsonl").read_text() == (V1 / "campaign" / "journal.jsonl").read_text()


def test_a_campaign_of_ants_grows_and_says_that_its_runs_are_of_two_versions(tmp_path):
    folder = shutil.copytree(V1 / "ants", tmp_path / "ants")
    result = hr.compare(V1 / "network", "ioacs", runs=2, evaluations=20, jobs=1, out=folder)
    assert len(result.runs) == 2
    assert "different versions" in result.warnings[0]


@pytest.mark.parametrize("name", ["network.csv", "network.xlsx", "network.m", "network.mat"])
@pytest.mark.parametrize("release", [V1, SECOND, THIRD], ids=lambda folder: folder.name)
def test_single_files(release, name):
    expected = json.loads((release / "losses.json").read_text())[name]
    assert hr.power_flow(release / name).loss_kw == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("campaign", {"networks": ["civanlar16", "village"], "methods": "abc,ioacs+bx"}),
        ("placing", {"networks": "civanlar16", "methods": "abc", "generators": 1}),
        (
            "cost",
            {
                "networks": "synthetic30",
                "methods": "random",
                "objective": "cost",
                "max_operations": 6,
            },
        ),
    ],
)
def test_campaigns_of_the_second_release_resume_with_nothing_to_redo(name, options, tmp_path):
    folder = shutil.copytree(SECOND / name, tmp_path / name)
    assert hr.compare(**options, runs=1, evaluations=20, jobs=1, out=folder).runs
    assert (folder / "journal.jsonl").read_text() == (SECOND / name / "journal.jsonl").read_text()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("campaign", {"networks": ["civanlar16", "village"], "methods": "abc,ioacs+bx"}),
        ("capped", {"objective": "max_deviation", "cap": "loss<=loss0"}),
        ("load_cases", {"profile": "day.csv"}),
    ],
)
def test_campaigns_of_the_third_release_resume_with_nothing_to_redo(
    name, options, tmp_path, monkeypatch, write
):
    monkeypatch.chdir(tmp_path)
    write("day.csv", "time,load\n0,1\n1,0.5\n")
    folder = shutil.copytree(THIRD / name, tmp_path / name)
    options = {"networks": "civanlar16", "methods": "random"} | options
    assert hr.compare(**options, runs=1, evaluations=20, jobs=1, out=folder).runs
    assert (folder / "journal.jsonl").read_text() == (THIRD / name / "journal.jsonl").read_text()


def test_a_certificate_stays_valid():
    check = hr.check("civanlar16", CERTIFICATE)
    assert check.valid
    assert check.lower_bound_kw == pytest.approx(466.038, abs=1e-3)


def keys_in(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(keys_in(item, f"{path}.{key}") for key, item in value.items()))
    return (
        {path}.union(*(keys_in(item, path) for item in value))
        if isinstance(value, list)
        else {path}
    )


@pytest.mark.parametrize("file", RESULTS, ids=lambda file: f"{file.parts[-3]}-{file.stem}")
def test_json_results_keep_every_key(file, tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    write("day.csv", "time,load\n0,1\n1,0.5\n")
    write("claims.csv", "open,claimed_kw\n17 19 26,466.1\n")
    shutil.copy(CERTIFICATE, "proof.json")
    stored = json.loads(file.read_text())
    now = json.loads(CliRunner().invoke(app, [*stored["command"].split(), "--json"]).stdout)
    assert keys_in(stored["result"]) - keys_in(now) == set()
    assert now["format_version"] == 1


def test_an_empty_cell_of_version_1_keeps_its_meaning(write, tmp_path):
    write("old/buses.csv", "bus,kind,base_kv,p_kw,q_kvar,format_version\ns,source,10,0,0,1\n"
          "a,load,10,1000,0,\nb,load,10,1000,0,\n")  # fmt: skip
    write("old/branches.csv", "branch,from_bus,to_bus,r_ohm,x_ohm,closed,failures_per_year\n"
          "1,s,a,1,1,1,0.5\n2,a,b,1,1,1,\n")  # fmt: skip
    old = hr.read_network(tmp_path / "old")
    assert hr.power_flow(old).measures["ens"] == pytest.approx(1.0)
    unknown = hr.Network(old.buses, [replace(b, repair_hours=None) for b in old.branches])
    hr.write_network(unknown, tmp_path / "new")
    assert "ens" not in hr.power_flow(tmp_path / "new").measures
    # That is how b286173 hashes the old table, for its campaign folders.
    assert digest(old).startswith("248ab18b767967f8")
