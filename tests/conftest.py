import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from hybrid_recon.cli.commands import app

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture
def shared():
    """Other people's data, which may not be bundled."""
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared, with third-party networks and tables, is absent")
    return SHARED


@pytest.fixture
def run_case(shared, monkeypatch):
    """Run a command in a folder of small inputs, and return its JSON."""

    def run(folder, line):
        monkeypatch.chdir(shared / "cases" / folder)
        result = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False)
        assert result.exit_code < 2, result.stderr
        return json.loads(result.stdout)

    return run


@pytest.fixture
def write(tmp_path):
    def write_file(name, text, encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write_file
