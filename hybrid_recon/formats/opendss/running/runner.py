"""Running a user's script line by line.

The engine never gets a line as the script has it. Each is parsed, its abbreviations and variables
are resolved, and what passes `screening` is written out afresh. So the engine reads exactly what
was checked, and it opens no file but our copies in its scratch folder.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import encoding_of, read_bytes, read_text
from hybrid_recon.formats.opendss.running import screening
from hybrid_recon.formats.opendss.running.engine import DssEngine, Recording, import_dss, send
from hybrid_recon.formats.opendss.running.files import Spelling, find_file
from hybrid_recon.formats.opendss.running.syntax import Parameter, Variables, parse, quoted, written
from hybrid_recon.formats.opendss.running.vocabulary import vocabulary

_DEEPEST_REDIRECT = 50


class ScriptError(InputError):
    """An error that already names its file and line."""


@dataclass
class _Place:
    """Where the runner is in one of the script's files."""

    path: Path
    encoding: str
    depth: int  # of redirects
    # A script can redirect to any file at all. No message quotes from one before it has shown
    # itself to be a part of the circuit.
    may_be_quoted: bool
    line: int = 0


class Runner:
    """Gives a script to an engine, and records what the engine got."""

    def __init__(self, engine: DssEngine, recording: Recording, encoding: str | None) -> None:
        self.recording = recording
        self.files: list[Path] = []  # all that were opened, the user's own script first
        self.warnings: list[str] = []
        self.spelling = Spelling()
        self.options: dict[str, str] = {}  # the last value of each that the script has set
        self._engine = engine
        self._encoding = encoding
        self._variables = Variables()
        self._folder = Path()  # in which the script's file names are looked up
        self._places: list[_Place] = []
        self._copies: dict[Path, str] = {}
        self._data_files_of_line: list[Path] = []
        self._has_quit = False

    def run(self, path: Path) -> None:
        """Run one file, and those that it redirects to."""
        self._folder = path.parent
        self.files.append(path.absolute())
        encoding = self._encoding or encoding_of(read_bytes(path), path, [])
        place = _Place(path, encoding, depth=len(self._places), may_be_quoted=not self._places)
        self._places.append(place)
        for number, line in _lines_with_commands(read_text(path, encoding, [])):
            if self._has_quit:
                break
            place.line = number
            self._data_files_of_line = []
            try:
                self._run_line(line)
            except ScriptError:
                raise
            except (InputError, OSError, import_dss().DSSException) as error:
                raise ScriptError(f"{path}, line {number}: {self._cause_of(error)}") from None
        self._places.pop()

    def _cause_of(self, error: Exception) -> str:
        """Say why a line failed, without the content of any file that is no part of the circuit."""
        if not self._places[-1].may_be_quoted:
            return "this is no command that OpenDSS accepts here. Is the file part of the circuit?"
        if isinstance(error, InputError | OSError):
            return str(error)
        if self._data_files_of_line:
            names = " or ".join(path.name for path in self._data_files_of_line)
            return f"the OpenDSS engine cannot read this line, or the values in {names}"
        return self.recording.message_of(error)

    def _run_line(self, line: str) -> None:
        if "\0" in line:
            raise InputError("it has a NUL character; try --encoding")
        parameters = parse(line)
        if not parameters:
            return
        if parameters[0].name:
            self._assign(self._expanded(parameters))
            return
        word = self._variables.expand(parameters[0].value)
        command = vocabulary().commands.in_full(word)
        if command is None:
            raise InputError(f"{word[:40]!r} is no OpenDSS command")
        if command == "var":
            self._variables.define(parameters[1:])
        elif command in screening.FILE_MAKING_COMMANDS:
            self._warn(f"{command} was not run, so any file that it makes is read as it stands")
        elif command not in screening.SKIPPED_COMMANDS:
            if word.lower() in ("redirect", "compile"):
                self._places[-1].may_be_quoted = True
            self._run_command(command, self._expanded(parameters[1:]))

    def _expanded(self, parameters: list[Parameter]) -> list[Parameter]:
        return [Parameter(name, self._variables.expand(value)) for name, value in parameters]

    def _run_command(self, command: str, parameters: list[Parameter]) -> None:
        match command:
            case "new" | "edit" | "batchedit":
                self._edit(command, parameters)
            case "more" | "m" | "~":
                self._edit_active_element(parameters)
            case "set" | "solve":
                self._set_options(command, parameters)
            case "redirect" | "compile":
                self._redirect(self._file_in(parameters), returns=command == "redirect")
            case "buscoords" | "latlongcoords":
                self._read_coordinates(command, parameters)
            case "cd":
                self._change_folder(self._file_in(parameters))
            case "clear" | "clearall":
                self.options.clear()
                self._send(command, [])
            case "quit":
                self._has_quit = True
            case _ if command in screening.PLAIN_COMMANDS:
                self._send(command, self._with_copied_files(parameters))
            case _:
                raise InputError(f"{command} needs another process or engine, which is not run")

    def _send(self, command: str, parameters: list[Parameter]) -> None:
        text = f"{command} {written(parameters)}"
        self.spelling.learn(text, self._places[-1].encoding)
        self.recording.commands.append(text)
        send(self._engine, text)

    def _warn(self, text: str) -> None:
        place = self._places[-1]
        self.warnings.append(f"{place.path.name}, line {place.line}: {text}")

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        """Run `New`, `Edit` or `BatchEdit`, whose first parameter names the element."""
        if not parameters:
            raise InputError(f"{command} needs the name of an element")
        kind, name = self._class_and_name(parameters[0].value)
        if kind == "circuit":
            # The engine begins the names of its own files with the circuit's.
            name = re.sub(r"\W", "_", name)
            # The properties are those of the circuit's source, after its bus.
            properties = self._safe_properties("vsource", parameters[1:], first=1)
        else:
            properties = self._safe_properties(kind, parameters[1:])
        self._send(f"{command} {quoted(f'{kind}.{name}')}", properties)

    def _edit_active_element(self, parameters: list[Parameter]) -> None:
        self._send("more", self._safe_properties(self._active_class(), parameters))

    def _assign(self, parameters: list[Parameter]) -> None:
        """Run a line such as `line.a.length=2`, where the class and the element are optional."""
        element, _, name = self._variables.expand(parameters[0].name).rpartition(".")
        if element:
            self._send("select", [Parameter("", ".".join(self._class_and_name(element)))])
        self._edit_active_element([Parameter(name, parameters[0].value), *parameters[1:]])

    def _class_and_name(self, element: str) -> tuple[str, str]:
        """Split a name such as `Line.a`. Without a class, the one that was used last is meant."""
        kind, dot, name = element.partition(".")
        if not dot:
            return self._active_class(), element
        kind = kind.lower()
        if kind != "circuit" and kind not in vocabulary().properties:
            raise InputError(f"OpenDSS has no class {kind!r}")
        self._places[-1].may_be_quoted = True
        return kind, name

    def _active_class(self) -> str:
        kind = str(self._engine.ActiveClass.ActiveClassName).lower()
        if kind not in vocabulary().properties:
            raise InputError("no element has been named yet")
        return kind

    def _safe_properties(
        self, kind: str, parameters: list[Parameter], first: int = 0
    ) -> list[Parameter]:
        properties = vocabulary().properties[kind].name_all(parameters, kind, first)
        safe = screening.safe_properties(kind, properties, self._copy, self._number_of)
        if self._data_files_of_line and any(name.endswith("list") for name, _ in safe):
            self.recording.has_names_from_files = True
        for name, value in safe:
            if name == "derlist":
                self._require_classes(value)
        return safe

    def _require_classes(self, der_list: str) -> None:
        """Refuse an inverter control's list that has a name without a class: the engine crashes."""
        items = parse(der_list)
        if items and items[0].name == "file":
            lines = self.recording.data_files[items[0].value].decode("latin-1").splitlines()
            items = [item for line in lines for item in parse(line)[:1]]
        if not all(item.value.lower().startswith(("pvsystem.", "storage.")) for item in items):
            raise InputError("each name in DERList must begin with PVSystem. or Storage.")

    def _number_of(self, value: str) -> float:
        """Work out a value as the engine would, since it may be a formula."""
        if value.isascii() and value.isdigit():
            return float(value)
        parser = self._engine.Parser
        parser.CmdString = f"number={quoted(value)}"
        _ = parser.NextParam
        return float(parser.DblValue)

    def _set_options(self, command: str, parameters: list[Parameter]) -> None:
        options = vocabulary().options.name_all(parameters, command)
        for name, value in options:
            self.options[name] = value
            if name == "datapath":
                self._change_folder(find_file(self._folder, value))
        kept = [option for option in options if not screening.is_output_option(option)]
        self._send(command, self._with_copied_files(kept))

    def _with_copied_files(self, parameters: list[Parameter]) -> list[Parameter]:
        return [
            Parameter(name, screening.with_copied_file(value, self._copy))
            for name, value in parameters
        ]

    def _file_in(self, parameters: list[Parameter]) -> Path:
        if not parameters:
            raise InputError("the command needs a file name")
        return find_file(self._folder, parameters[0].value)

    def _redirect(self, path: Path, *, returns: bool) -> None:
        """Run another file. Unless the command `returns`, that file's folder stays the current."""
        if self._places[-1].depth > _DEEPEST_REDIRECT:
            raise InputError("the scripts redirect to each other without end")
        if not (path.exists() or path.suffix):
            path = find_file(path.parent, f"{path.name}.dss")
        _require_file(path)
        folder = self._folder
        self.run(path)
        self._folder = folder if returns else path.parent

    def _change_folder(self, folder: Path) -> None:
        """Look for files in another folder, unless it exists only on the author's machine."""
        if folder.is_dir():
            self._folder = folder

    def _read_coordinates(self, command: str, parameters: list[Parameter]) -> None:
        if self._file_in(parameters).is_file():
            self._send(command, [Parameter("", self._copy(parameters[0].value))])
        else:
            self._warn(f"the file for {command} is missing, so the map has no coordinates from it")

    def _copy(self, name: str) -> str:
        """Bring a data file into the engine's scratch folder, and return its name there."""
        path = find_file(self._folder, name)
        _require_file(path)
        if path not in self._copies:
            copy = f"input{len(self._copies)}"
            content = read_bytes(path)
            (Path(self._engine.DataPath) / copy).write_bytes(content)
            self.recording.data_files[copy] = content
            self.files.append(path.absolute())
            self._copies[path] = copy
        self._data_files_of_line.append(path)
        return self._copies[path]


def _require_file(path: Path) -> None:
    """Refuse a folder, a pipe or a device, which cannot be a part of a circuit."""
    if not path.is_file():
        raise InputError(f"cannot read {path}: there is no such file")


def _lines_with_commands(text: str) -> Iterator[tuple[int, str]]:
    """Yield each line outside `/* comments */` with its number. They cover whole lines."""
    is_in_comment = False
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        line = line.strip(" \t\x1a")  # DOS ends a file with the last of these.
        if line.startswith("/*"):
            is_in_comment = True
        if line and not is_in_comment:
            yield number, line
        if "*/" in line:
            is_in_comment = False
