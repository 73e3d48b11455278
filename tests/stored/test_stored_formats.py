"""Files written by format version 1. They must open, unchanged, in every later release."""

import shutil
from pathlib import Path

import pytest

import hybrid_recon as hr

V1 = Path(__file__).parent / "v1"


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
    assert (folder / "journal.jsonl").read_text() == (V1 / "campaign" / "journal.jsonl").read_text()
