"""A campaign's folder: its manifest, its journal of finished runs, and its tables."""

import json
import os
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hybrid_recon import __version__
from hybrid_recon.comparison.runs import Record
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import read_bytes, write_csv, write_text
from hybrid_recon.results.result import Row, cell_text, plain

CAMPAIGN_FORMAT_VERSION = 1
_OUTPUTS = ("journal.jsonl", "runs.csv", "summary.csv", "summary.tex", "report.html", "tests.csv")
_LIBRARIES = ("numpy", "scipy", "numba", "pyomo", "highspy", "joblib", "moocore")
_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "–": "--",
}


class Folder:
    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        """Start a campaign here, or resume one that has the same settings."""
        self.path, self._journal = path, path / "journal.jsonl"
        self._manifest = {
            "format_version": CAMPAIGN_FORMAT_VERSION,
            "settings": json.loads(json.dumps(plain(settings))),
            "cache_hits_count_as_evaluations": True,
            "versions": {"hybrid-recon": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
        if (path / "manifest.json").exists():
            self._resume()
        elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
            raise InputError(f"{path} holds {listed(taken)} but no campaign; choose another --out")
        else:
            self.write_manifest()

    def _resume(self) -> None:
        file = self.path / "manifest.json"
        try:
            stored = json.loads(read_bytes(file))
            newer, old = (
                stored["format_version"] > CAMPAIGN_FORMAT_VERSION,
                dict(stored["settings"]),
            )
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file} is not a campaign's manifest; choose another --out") from None
        if newer:
            raise InputError(f"{file} was written by a newer hybrid-recon")
        new: Any = self._manifest["settings"]
        if differing := [name for name in new if old.get(name) != new[name]]:
            raise InputError(
                f"{self.path} holds a campaign with other settings ({listed(differing)}); "
                "repeat its command to resume it, or choose another --out"
            )
        self._manifest = stored

    def write_manifest(self, **additions: Any) -> None:
        self._manifest |= plain(additions)
        write_text(self.path / "manifest.json", json.dumps(self._manifest, indent=2) + "\n")

    def finished(self) -> list[Record]:
        """The journal's records. A line that a kill cut short is dropped, and its run redone."""
        if not self._journal.exists():
            return []
        whole, _, torn = self._journal.read_bytes().rpartition(b"\n")
        if torn:
            os.truncate(self._journal, len(whole) + bool(whole))
        records = []
        for number, line in enumerate(whole.splitlines(), start=1):
            try:
                records.append(json.loads(line))
            except ValueError:
                raise InputError(
                    f"{self._journal}, row {number} is damaged; delete that row"
                ) from None
        return records

    def append(self, record: Record) -> None:
        try:
            with self._journal.open("a", encoding="utf-8") as file:
                file.write(json.dumps(record) + "\n")
        except OSError as error:
            raise InputError(f"cannot write {self._journal}: {error.strerror}") from None

    def write_table(self, name: str, rows: list[Row]) -> None:
        cells = ([",".join(v) if isinstance(v, list) else v for v in row.values()] for row in rows)
        write_csv(self.path / name, [list(rows[0]), *cells] if rows else [])

    def write_latex(self, rows: list[Row]) -> None:
        """A booktabs table."""
        lines = [list(rows[0]), *(row.values() for row in rows)]
        head, *body = (" & ".join(map(_latex, cells)) + r" \\" for cells in lines)
        opening = rf"\begin{{tabular}}{{ll{'r' * (len(rows[0]) - 2)}}}"
        parts = [opening, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        write_text(self.path / "summary.tex", "\n".join(parts) + "\n")


def _latex(value: Any) -> str:
    return "".join(_LATEX.get(char, char) for char in cell_text(value))
