"""A campaign's folder: its manifest, its journal of finished runs, and its tables."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock

from hybrid_recon.comparison.identity import Identity, conflicts, extended
from hybrid_recon.comparison.paper import latex_of, paper_tables
from hybrid_recon.comparison.results import Comparison
from hybrid_recon.comparison.runs import Record
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import read_own_file, write_csv, write_text
from hybrid_recon.results.result import Row, plain
from hybrid_recon.version import __version__

CAMPAIGN_FORMAT_VERSION = 1
_OUTPUTS: tuple[str, ...] = (
    "journal.jsonl",
    "runs.csv",
    "summary.csv",
    "summary.tex",
    "report.html",
    "tests.csv",
)
_OUTPUTS += ("convergence.csv", "ranks.csv")
_LIBRARIES = ("numpy", "scipy", "numba", "pyomo", "highspy", "joblib", "moocore")


@contextmanager
def opened_folder(path: Path, settings: Identity) -> Iterator["Folder"]:
    """Start a campaign here, or take up one that fits. Nobody else may, until the block ends."""
    with ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(filelock.FileLock(path / ".lock", timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"another campaign is running in {path}; wait, or choose another --out"
            ) from None
        except OSError as error:
            raise InputError(f"cannot use the folder {path}: {error.strerror}") from None
        yield Folder(path, settings)


class Folder:
    def __init__(self, path: Path, settings: Identity) -> None:
        self.path, self._journal = path, path / "journal.jsonl"
        self._manifest: dict[str, Any] = {
            "format_version": CAMPAIGN_FORMAT_VERSION,
            "settings": settings,
            "cache_hits_count_as_evaluations": True,
            "versions": {"hybrid-recon": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }
        if (path / "manifest.json").exists():
            self._resume()
        elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
            raise InputError(f"{path} holds {listed(taken)} but no campaign; choose another --out")
        self._write_manifest()

    @property
    def identity(self) -> Identity:
        return self._manifest["settings"]

    def _resume(self) -> None:
        file = self.path / "manifest.json"
        try:
            stored = json.loads(read_own_file(file))
            is_newer = stored["format_version"] > CAMPAIGN_FORMAT_VERSION
            differing = [] if is_newer else conflicts(stored["settings"], self.identity)
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{file} is not a campaign's manifest; choose another --out") from None
        if is_newer:
            raise InputError(f"{file} was written by a newer hybrid-recon")
        if differing:
            raise InputError(
                f"{self.path} holds a campaign with other settings ({listed(differing)}); "
                "repeat its command to resume it, or choose another --out"
            )
        # Only a campaign on several networks has written ranks, so others are the user's own.
        known = stored["settings"]["networks"].keys()
        gains_ranks = len(known) == 1 and not self.identity["networks"].keys() <= known
        if gains_ranks and (self.path / "ranks.csv").exists():
            raise InputError(f"{self.path} holds a ranks.csv that is not the campaign's; move it")
        self._manifest = stored | {"settings": extended(stored["settings"], self.identity)}

    def _write_manifest(self, **additions: Any) -> None:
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

    def write_results(self, comparison: Comparison) -> None:
        self._write_manifest(references=comparison.references)
        self._write_table("runs.csv", comparison.runs)
        self._write_table("summary.csv", comparison.methods)
        self._write_table("tests.csv", comparison.tests)
        self._write_table("convergence.csv", comparison.curves)
        if comparison.ranks:
            self._write_table("ranks.csv", comparison.ranks)
        write_text(self.path / "summary.tex", latex_of(paper_tables(comparison)))

    def _write_table(self, name: str, rows: list[Row]) -> None:
        cells = ([",".join(v) if isinstance(v, list) else v for v in row.values()] for row in rows)
        write_csv(self.path / name, [list(rows[0]), *cells] if rows else [])
