"""The examples in the README and the docs run, and print what they show."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import hybrid_recon
from hybrid_recon.cli.commands import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(csv|python|console) ?(\S*)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for language, name, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "console":
            for example in re.split(r"^\$ hybrid-recon ", text, flags=re.M)[1:]:
                check_command(*example.splitlines())
            continue
        path = write(name or "example.py", text)
        if language == "python":
            runpy.run_path(str(path), run_name="__main__")


def check_command(line, *shown):
    arguments = shlex.split(line, comments=True)
    if arguments[0] == "compare":  # Workers that other tests started have another working folder.
        arguments += ["--jobs", "1"]
    result = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert result.exit_code == ("exit status 1" in line)
    assert "failed" not in result.stderr
    for expected in shown:
        assert expected.split()[:1] == ["time"] or expected in result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[#)]", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in hybrid_recon.__all__ if not re.search(rf"\b{name}\b", text)] == []
