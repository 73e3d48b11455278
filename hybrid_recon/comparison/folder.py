"""A campaign's folder: its manifest, its journal of finished runs, and its tables.

The manifest holds the campaign's identity, which is all that decides its runs. The journal has one
line of JSON for each finished run and each network's reference. The tables are made from those.
"""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock

from hybrid_recon.comparison.paper import latex_of, latex_tables
from hybrid_recon.comparison.results import Comparison
from hybrid_recon.comparison.runs import PortableQuestion, Record
from hybrid_recon.comparison.stored.earlier_readings import changed_result
from hybrid_recon.comparison.stored.identity import Identity, changed_networks, conflicts, extended
from hybrid_recon.comparison.stored.repeating import CampaignCommand, keep_command
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import read_own_file, write_csv, write_text
from hybrid_recon.results.question import StudyInWords
from hybrid_recon.results.result import Row, plain
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.version import __version__

CAMPAIGN_FORMAT_VERSION = 1
# Raised whenever a reader comes to give another network for the same file. A manifest without it
# is of revision 1.
READERS_REVISION = 2

_OUTPUTS = (
    "journal.jsonl",
    "runs.csv",
    "summary.csv",
    "summary.tex",
    "report.html",
    "tests.csv",
    "convergence.csv",
    "ranks.csv",
)
_LIBRARIES = ("numpy", "scipy", "numba", "pyomo", "highspy", "joblib", "moocore")
_AFTER_A_NEW_READING = (
    "choose another --out, or finish that campaign with the release that began it"
)

Manifest = dict[str, Any]


@contextmanager
def opened_folder(
    path: Path, identity: Identity, questions: list[PortableQuestion], proof: Settings
) -> Iterator["Folder"]:
    """Start a campaign here, or take up one that fits. Nobody else may, until the block ends.

    The `questions` and the settings of their `proof` serve to check an earlier release's results.
    """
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
        yield Folder(path, identity, questions, proof)


def stored_digests(path: Path) -> set[str]:
    """Give the hashes of the networks of the campaign in a folder, or none if it has none."""
    try:
        return set(
            json.loads(read_own_file(path / "manifest.json"))["settings"]["networks"].values()
        )
    except (InputError, OSError, ValueError, KeyError, TypeError, AttributeError):
        return set()  # `opened_folder` says what is wrong with it.


class Folder:
    """A campaign's folder, which this process has locked. `opened_folder` makes one."""

    def __init__(
        self, path: Path, identity: Identity, questions: list[PortableQuestion], proof: Settings
    ) -> None:
        self.path = path
        self._journal_file = path / "journal.jsonl"
        self._manifest_file = path / "manifest.json"
        if self._manifest_file.exists():
            self._manifest = self._resumed_manifest(identity, questions, proof)
        elif taken := [name for name in _OUTPUTS if (path / name).exists()]:
            raise InputError(f"{path} holds {listed(taken)} but no campaign; choose another --out")
        else:
            self._manifest = _new_manifest(identity)
        self._write_manifest()

    @property
    def identity(self) -> Identity:
        """The identity of the whole campaign, with what earlier commands asked for."""
        return self._manifest["settings"]

    def _resumed_manifest(
        self, identity: Identity, questions: list[PortableQuestion], proof: Settings
    ) -> Manifest:
        """Return the stored manifest with this command's additions, or refuse if they clash."""
        manifest = self._read_manifest()
        try:
            stored = manifest["settings"]
            other_settings = conflicts(stored, identity)
            other_networks = changed_networks(stored, identity)
            has_earlier_readers = manifest.get("readers_revision", 1) < READERS_REVISION
        except (KeyError, TypeError, AttributeError):
            raise self._foreign_manifest() from None
        # These networks' files are the same, and only our reading of them has changed.
        reread = {
            question.network.name: question
            for question in questions
            if question.network.name in other_networks
            and question.earlier_digest == stored["networks"][question.network.name]
        }
        other_networks = [name for name in other_networks if name not in reread]
        if other_settings or other_networks:
            raise self._refusal(other_settings, other_networks, has_earlier_readers)
        self._protect_users_ranks(stored, identity)
        for name, question in reread.items():
            self._require_same_results(question, proof)
            stored["networks"][name] = identity["networks"][name]  # The check is needed only once.
        return manifest | {"settings": extended(stored, identity)}

    def _read_manifest(self) -> Manifest:
        """Read the stored manifest, or refuse one of a later format version."""
        try:
            manifest = json.loads(read_own_file(self._manifest_file))
            is_newer = manifest["format_version"] > CAMPAIGN_FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise self._foreign_manifest() from None
        if is_newer:
            raise InputError(f"{self._manifest_file} was written by a newer hybrid-recon")
        return manifest

    def _foreign_manifest(self) -> InputError:
        """Make the error for a manifest.json that is damaged, or is some other program's."""
        return InputError(
            f"{self._manifest_file} is not a campaign's manifest; choose another --out"
        )

    def _refusal(
        self, other_settings: list[str], other_networks: list[str], has_earlier_readers: bool
    ) -> InputError:
        """Make the error for a command whose settings or networks differ from the folder's."""
        differing = [*other_settings, *(f"network {name}" for name in other_networks)]
        message = (
            f"{self.path} holds a campaign with other settings ({listed(differing)}); "
            "repeat its command to resume it, or choose another --out"
        )
        if any(setting.startswith("method") for setting in other_settings):
            message += (
                ". A method also differs if its code, or a module that it imports, was edited; "
                f"{self.path / 'repeat'} keeps the files as they were"
            )
        if other_networks and has_earlier_readers:
            message += (
                ". If the file and its options are the same as then, this release reads the file "
                f"differently: {_AFTER_A_NEW_READING}"
            )
        return InputError(message)

    def _require_same_results(self, question: PortableQuestion, proof: Settings) -> None:
        """Refuse to go on if today's reading of a network changes a result in the journal."""
        if change := changed_result(question, self.finished(), proof):
            raise InputError(
                f"this release reads the file of {question.network.name} differently than the one "
                f"that wrote {self.path}, and {change}; {_AFTER_A_NEW_READING}"
            )

    def _protect_users_ranks(self, stored: Identity, new: Identity) -> None:
        """Refuse to add a second network if that would overwrite a file of the user's.

        Only a campaign on several networks has written ranks.csv, so any other is not ours.
        """
        had_one_network = len(stored["networks"]) == 1
        adds_network = bool(new["networks"].keys() - stored["networks"].keys())
        if had_one_network and adds_network and (self.path / "ranks.csv").exists():
            raise InputError(f"{self.path} holds a ranks.csv that is not the campaign's; move it")

    def _write_manifest(self) -> None:
        write_text(self._manifest_file, json.dumps(self._manifest, indent=2) + "\n")

    def keep(self, command: CampaignCommand) -> None:
        """Keep a command with its inputs, so that the folder is enough to repeat it."""
        keep_command(self.path, command, self._manifest.setdefault("commands", []))
        self._write_manifest()

    def finished(self) -> list[Record]:
        """Read the journal's records. A last line that was cut short is dropped, and so redone."""
        if not self._journal_file.exists():
            return []
        content = self._journal_file.read_bytes()
        whole_length = content.rfind(b"\n") + 1
        if whole_length < len(content):
            os.truncate(self._journal_file, whole_length)
        records = []
        for number, line in enumerate(content[:whole_length].splitlines(), start=1):
            try:
                records.append(json.loads(line))
            except ValueError:
                raise InputError(
                    f"{self._journal_file}, row {number} is damaged; delete that row"
                ) from None
        return records

    def append(self, record: Record) -> None:
        """Add a record to the journal at once, so that it survives if the campaign is stopped."""
        try:
            with self._journal_file.open("a", encoding="utf-8") as file:
                file.write(json.dumps(record) + "\n")
        except OSError as error:
            raise InputError(f"cannot write {self._journal_file}: {error.strerror}") from None

    def write_results(self, comparison: Comparison, asked: dict[str, StudyInWords]) -> None:
        """Write a comparison's tables, and add its references to the manifest.

        `asked` has, for this command's networks, the objective and the limits in words.
        """
        all_asked = self._manifest.get("asked", {}) | asked
        self._manifest["asked"] = all_asked
        self._manifest["references"] = plain(comparison.references)
        self._write_manifest()
        self._write_table("runs.csv", comparison.runs)
        self._write_table("summary.csv", comparison.methods)
        self._write_table("tests.csv", comparison.tests)
        self._write_table("convergence.csv", comparison.curves)
        if comparison.pooled_curves:
            self._write_table("ecdf.csv", comparison.pooled_curves)
        if comparison.ranks:
            self._write_table("ranks.csv", comparison.ranks)
        write_text(self.path / "summary.tex", latex_of(latex_tables(comparison, all_asked)))

    def _write_table(self, name: str, rows: list[Row]) -> None:
        """Write rows as a CSV file with a header. A list, such as of switches, becomes one cell."""
        lines = [list(rows[0])] if rows else []
        for row in rows:
            lines.append(
                [",".join(cell) if isinstance(cell, list) else cell for cell in row.values()]
            )
        write_csv(self.path / name, lines)


def _new_manifest(identity: Identity) -> Manifest:
    """Make the manifest of a campaign that starts now, with the versions that it runs on."""
    versions = {"hybrid-recon": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in _LIBRARIES}
    return {
        "format_version": CAMPAIGN_FORMAT_VERSION,
        "readers_revision": READERS_REVISION,
        "settings": identity,
        "cache_hits_count_as_evaluations": True,
        "versions": versions,
    }
