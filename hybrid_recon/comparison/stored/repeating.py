"""What a campaign's folder keeps so that it can be repeated: each command, with its inputs.

Each different command gets a subfolder, "repeat", "repeat-2" and so on. That has `command.txt`,
which is to be run from there, `options.json`, and a copy of every file that the command read. The
copies lie relative to each other as the originals do, so a script still finds its parts.
"""

import hashlib
import inspect
import itertools
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import replacing, write_text
from hybrid_recon.formats.networks import write_network
from hybrid_recon.heuristics.variants import read_variant
from hybrid_recon.instances.catalogue import DATA, catalogue
from hybrid_recon.instances.suites import read_suite
from hybrid_recon.network.network import Network
from hybrid_recon.request import Request
from hybrid_recon.solving.running.settings import Method, imported
from hybrid_recon.tasks.read import Source, network_of

_FLAG_BY_NAME = {"parameters": "--param", "import_runs": "--import"}
_OPTIONS_THAT_MAY_BE_FILES = ("profile", "buses", "import_runs")
_INPUTS = "inputs"
_NETWORKS = "networks"  # for those that were no file of the user's
_NOT_KEPT = "PYTHON_OBJECT"  # stands in the command for what no file holds


@dataclass(frozen=True)
class CampaignCommand:
    """One call of `compare`."""

    sources: Sequence[Source]
    methods: Sequence[Method]
    options: dict[str, Any]  # by keyword: those that decide its runs, less any left unset
    files_read: Iterable[Path]


def keep_command(folder: Path, command: CampaignCommand, kept: list[dict[str, Any]]) -> None:
    """Write a command's subfolder and add it to `kept`, the manifest's list, unless it is there."""
    copier = _Copier(command)
    options = {name: copier.option(name, value) for name, value in command.options.items()}
    networks = [copier.network(source) for source in command.sources]
    methods = [copier.code(method) for method in command.methods]
    line = _command_line(networks, methods, options)
    entry = {"command": line, "options": options, "sha256": copier.hashes()}
    if any(entry.items() <= earlier.items() for earlier in kept):
        return
    names = itertools.chain(["repeat"], (f"repeat-{number}" for number in itertools.count(2)))
    subfolder = next(folder / name for name in names if not os.path.lexists(folder / name))
    try:
        subfolder.mkdir()
        copier.copy_into(subfolder)
    except OSError as error:
        raise InputError(f"cannot keep the inputs in {subfolder}: {error}") from None
    readable = {"networks": networks, "methods": methods, **options}
    write_text(subfolder / "options.json", json.dumps(readable, indent=2) + "\n")
    write_text(subfolder / "command.txt", line + "\n")
    kept.append({"folder": subfolder.name, **entry})


class _Copier:
    """Says how a command names its inputs once they are copied, and copies them."""

    def __init__(self, command: CampaignCommand) -> None:
        paths = set(command.files_read)
        for code in (*command.methods, command.options.get("objective")):
            if function := _function_of(code):
                paths |= _source_files(function)
        self._files = sorted(path for path in paths if path.is_file() and _is_the_users(path))
        folders = [
            Path(os.path.abspath(str(source))) for source in command.sources if _is_dir(source)
        ]
        parents = [path.parent for path in (*self._files, *folders)]
        self._root = Path(os.path.commonpath(parents)) if parents else Path()
        self._networks: dict[str, Network] = {}  # to be written as tables, by folder
        self._bundled: list[Path] = []  # the folders of our own networks
        if suite := command.options.get("suite"):
            self._bundled += [instance.tables for instance in read_suite(suite).instances]

    def _copy_of(self, path: str | os.PathLike[str]) -> str:
        """Name the copy of a file or a folder, as seen from the command's subfolder."""
        return (_INPUTS / Path(os.path.abspath(path)).relative_to(self._root)).as_posix()

    def _is_copied(self, value: object) -> bool:
        return isinstance(value, str | os.PathLike) and Path(os.path.abspath(value)) in self._files

    def network(self, source: Source) -> str:
        """Name a network in the command. One that was given as an object is kept as tables."""
        if isinstance(source, str) and source in catalogue():
            self._bundled.append(DATA / source)
            return source
        if isinstance(source, str | os.PathLike):
            is_copied = _is_dir(source) or self._is_copied(source)
            return self._copy_of(source) if is_copied else str(source)
        network = source if isinstance(source, Network) else network_of(source, Request())
        folder_name = re.sub(r"[^\w-]", "_", network.name)
        self._networks[folder_name] = network
        return f"{_NETWORKS}/{folder_name}"

    def code(self, stated: object) -> str:
        """Name a method or an objective in the command: a user's function by its file's copy."""
        function = _function_of(stated)
        if function is None:
            return str(stated)
        if isinstance(stated, str):
            path, _, name = stated.rpartition(":")
            file = _file_of(sys.modules.get(Path(path).stem if path.endswith(".py") else path))
            return f"{self._copy_of(file)}:{name}" if file and file in self._files else stated
        file = _file_of(inspect.getmodule(function))
        name = getattr(function, "__qualname__", "")
        if file and file in self._files and name.isidentifier():
            return f"{self._copy_of(file)}:{name}"
        return _NOT_KEPT

    def option(self, name: str, value: Any) -> Any:
        """Give an option's value as JSON data, with a file's copy in place of the file."""
        if name == "objective":
            return self.code(value)
        if name in _OPTIONS_THAT_MAY_BE_FILES and self._is_copied(value):
            return self._copy_of(value)
        if name == "profile" and not isinstance(value, str):
            return _NOT_KEPT
        return json.loads(json.dumps(value, default=_as_json))

    def hashes(self) -> dict[str, str]:
        """Hash each file that is copied, by its copy's name."""
        return {
            self._copy_of(file): hashlib.sha256(file.read_bytes()).hexdigest()
            for file in self._files
        }

    def copy_into(self, subfolder: Path) -> None:
        """Copy the files, and write the networks that the user has no file of."""
        for file in self._files:
            target = subfolder / self._copy_of(file)
            target.parent.mkdir(parents=True, exist_ok=True)
            with replacing(target) as draft:
                shutil.copyfile(file, draft)
        for tables in self._bundled:
            shutil.copytree(tables, subfolder / _NETWORKS / tables.name)
        for name, network in self._networks.items():
            (subfolder / _NETWORKS).mkdir(exist_ok=True)
            try:
                write_network(network, subfolder / _NETWORKS / name)
            except InputError as error:
                write_text(subfolder / _NETWORKS / f"{name} is not kept.txt", f"{error}\n")


def _as_json(value: Any) -> Any:
    """Turn what JSON does not know, such as a NumPy number, a set or a path, into what it does."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return sorted(value, key=str) if isinstance(value, Iterable) else str(value)


def _is_dir(source: Source) -> bool:
    """Say whether a network was given as a folder of the user's."""
    is_bundled = isinstance(source, str) and source in catalogue()
    return not is_bundled and isinstance(source, str | os.PathLike) and os.path.isdir(source)


def _is_the_users(file: Path) -> bool:
    """Say whether a file is neither one of ours nor a library's, which a user's module imports."""
    homes = (DATA.parent, Path(os.__file__).parent, Path(__file__).parents[2])
    return "-packages" not in str(file) and not any(file.is_relative_to(home) for home in homes)


def _function_of(stated: object) -> Callable[..., object] | None:
    """Give the user's function that a method or an objective is or names, if it is one."""
    if isinstance(stated, str) and ":" in stated:
        stated = imported(read_variant(stated).name)
    return stated if callable(stated) else None


def _file_of(module: ModuleType | None) -> Path | None:
    """Give a module's file, if it has one and that is the user's."""
    name = getattr(module, "__file__", None)
    if name is None:
        return None
    file = Path(os.path.abspath(name))
    return file if _is_the_users(file) else None


def _source_files(function: Callable[..., object]) -> set[Path]:
    """Find the file of a user's function, and those of the user's modules that it imports from."""
    files = set()
    waiting = [inspect.getmodule(function)]
    while waiting:
        module = waiting.pop()
        file = _file_of(module)
        if file and file not in files:
            files.add(file)
            waiting += map(inspect.getmodule, list(vars(module).values()))
    return files


def _command_line(networks: list[str], methods: list[str], options: dict[str, Any]) -> str:
    """Write the command for a POSIX shell."""
    words = ["hybrid-recon", "compare", *networks]
    if methods:
        words += ["--methods", ",".join(methods)]
    for name, value in options.items():
        flag = _FLAG_BY_NAME.get(name, f"--{name.replace('_', '-')}")
        if isinstance(value, bool):
            words += [flag] if value else []
        elif isinstance(value, dict):
            words += [flag, ",".join(f"{key}={entry}" for key, entry in value.items())]
        elif isinstance(value, list) and name == "cap":
            words += [word for cap in value for word in (flag, cap)]
        elif isinstance(value, list):
            words += [flag, ",".join(map(str, value))]
        else:
            words += [flag, str(value)]
    return shlex.join([*words, "--out", "repeated"])
