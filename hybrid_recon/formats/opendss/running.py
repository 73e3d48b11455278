"""Running a user's script in an engine of its own, without its side effects.

The engine gets the script line by line. That way files are found whatever the case of their
names, commands that only show or write something are left out, and an error has its line.
"""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import encoding_of, read_bytes, read_text

_LEFT_OUT = {
    *("save", "show", "plot", "dump", "help", "?", "panel", "about", "export", "fileedit"),
    *("formedit", "alignfile", "top", "di_plot", "comparecases", "yearlycurves", "visualize"),
    *("closedi", "cvrtloadshapes", "exportoverloads", "exportvviolations", "comhelp", "//"),
    *("_showcontrolqueue", "summary", "vdiff", "wait", "uuids", "guids"),
}
_WARNED_OF = (
    "doscmd",
    "distribute",
    "rephase",
)  # They write files that the script may go on to read.
_REFUSED = ("connect", "disconnect", "newactor", "solveall", "clone", "estimate")
_READS_A_FILE = ("buscoords", "latlongcoords")
_QUOTED = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}"""
_VALUE = rf"""({_QUOTED}|(?:\([^)\s]*\)|\[[^\]\s]*\]|[^\s,)\]}}"'!])++)"""
_BEFORE_COMMENT = re.compile(rf"(?:(?<![^\s,=])(?:{_QUOTED})|[^!/]|/(?!/))*+")
_FIRST_WORD = re.compile(r"""[\s,]*["'(\[{]?\s*([^\s,="')\]}!]*)["')\]}]?\s*(=?)""")
_ARGUMENT = re.compile(rf"[\s,]*(?:\w+\s*=\s*)?{_VALUE}")
_FILE_PROPERTY = re.compile(rf"(?i)\b((?:\w*file|(?:pq)?csv\w*|sng\w*|dbl\w*)\s*=\s*){_VALUE}")
# With thousands of conductors, the engine runs out of memory and ends the process.
_HUGE_COUNT = re.compile(
    r"""(?:ph(?:as?e?s?)?|ncond?s?|windings?)\s*=\s*["'(\[]?\s*0*[1-9](?:\d\d+|[\d.]*e\+?0*[2-9]\d*)"""
)
_STARTS_A_CIRCUIT = re.compile(
    r"""(?im)^\s*+(new\s++(object\s*=\s*)?["']?circuit\.|(redirect|compile)\s++\S++\s*$)"""
)
_PLACE_OPTION = re.compile(rf"(?i)\b(da\w*|cas\w*|ed\w*)\s*=\s*{_VALUE}")  # where output would go
_LIBRARY = re.compile(r"(?i)\b(userm\w*|shaftm\w*|dynad(?!ata)\w*)\s*=\s*(?!none\b|\"\"|\(\))")
_NAMES_A_FILE = re.compile(r"file|csv|sng|dbl")
_NAME = r"""[^\s.,=()\[\]"']+"""
_TOO_MANY_CONTROL_ITERATIONS = 485
_DEEPEST_REDIRECT = 50
_one_at_a_time = threading.Lock()  # Some of the engine's settings are global.


def import_dss() -> Any:
    try:
        import dss
    except ImportError:
        raise InputError(
            'OpenDSS scripts need the optional extra: pip install ".[opendss]" in the project'
        ) from None
    return dss


def is_script(path: Path) -> bool:
    """Scripts are often saved as .txt, as tables are."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**16).replace(b"\0", b"")
    return bool(_STARTS_A_CIRCUIT.search(re.sub(r"\n\s+", "\n", start.decode("latin-1"))))


@dataclass
class Spelling:
    """How the script writes its names beyond ASCII. The engine may match only those very bytes."""

    names: dict[str, str] = field(default_factory=dict)  # by their lower case
    encoding: str = "utf-8"

    def learn(self, text: str, encoding: str) -> None:
        for name in () if text.isascii() else re.findall(_NAME, text):
            if not name.isascii():
                self.names.setdefault(name.lower(), name)
                self.encoding = "utf-8" if encoding.lower().startswith("utf") else encoding

    def encoded(self, commands: str) -> bytes:
        spelled = re.sub(_NAME, lambda name: self.names.get(name[0], name[0]), commands)
        return spelled.encode(self.encoding, "replace")


@contextmanager
def engine_after(
    path: Path, warnings: list[str], encoding: str | None = None
) -> Iterator[tuple[Any, list[Path], Spelling]]:
    """An engine that has run the script, the files that it read, and how those spell names."""
    dss = import_dss()
    with _one_at_a_time, tempfile.TemporaryDirectory() as scratch, _confined(dss.DSS):
        engine = dss.DSS.NewContext()
        engine.DataPath = scratch
        try:
            runner = _Runner(engine, Path(scratch), warnings, encoding)
            runner.run(path.absolute(), depth=0)
            if not engine.NumCircuits:
                raise InputError(f"{path} defines no circuit")
            yield engine, [*runner.scripts, *runner.copies], runner.spelling
        except dss.DSSException as error:
            raise InputError(f"{path}: {_message(error)}") from None
        finally:
            engine.ClearAll()


@contextmanager
def _confined(main_engine: Any) -> Iterator[None]:
    names = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")
    before = {name: getattr(main_engine, name) for name in names}
    try:
        for name in names:
            setattr(main_engine, name, False)
        yield
    finally:
        for name, value in before.items():
            setattr(main_engine, name, value)


def _message(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:400]


def find_file(folder: Path, name: str) -> Path:
    """As Windows would: with either slash, and in any case."""
    path = Path(os.path.normpath(folder / name.replace("\\", "/")))
    found = Path(path.anchor)
    for part in path.parts[1:]:
        if not (found / part).exists() and found.is_dir():
            part = next((own for own in os.listdir(found) if own.lower() == part.lower()), part)
        found /= part
    return found


def _without_comment(line: str) -> str:
    has_none = "!" not in line and "//" not in line
    return line if has_none else cast(re.Match[str], _BEFORE_COMMENT.match(line))[0]


class _Located(InputError):
    """An error that already names its file and line."""


class _Runner:
    def __init__(
        self, engine: Any, scratch: Path, warnings: list[str], encoding: str | None
    ) -> None:
        self.engine, self.scratch, self.warnings, self.encoding = (
            engine,
            scratch,
            warnings,
            encoding,
        )
        self.folder, self.has_quit, self.copies = scratch, False, dict[Path, str]()
        self.scripts: list[Path] = []
        self.spelling = Spelling()
        executive = engine.Executive
        self.commands = [executive.Command(n + 1).lower() for n in range(executive.NumCommands)]

    def run(self, path: Path, depth: int) -> None:
        self.folder, in_comment = path.parent, False
        self.scripts.append(path)
        encoding = self.encoding or encoding_of(read_bytes(path), path, [])
        for number, line in enumerate(re.split(r"\r\n?|\n", read_text(path, encoding, [])), 1):
            line = line.strip(" \t\x1a")
            in_comment |= line.startswith("/*")
            try:
                if (
                    line
                    and not in_comment
                    and not line.startswith(("!", "//"))
                    and not self.has_quit
                ):
                    self.spelling.learn(code := _without_comment(line), encoding)
                    self._run_line(code, depth)
            except _Located:
                raise
            except (InputError, OSError, import_dss().DSSException) as error:
                if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                    raise _Located(f"{path}, line {number}: {_message(error)}") from None
            in_comment &= "*/" not in line

    def _run_line(self, line: str, depth: int) -> None:
        head = cast(re.Match[str], _FIRST_WORD.match(line))
        command, rest = (
            "" if head[2] else self._command(self._resolved(head[1]).lower()),
            line[head.end() :],
        )
        if command in ("redirect", "compile"):
            self._redirect(self._argument(rest), depth, returns=command == "redirect")
        elif command == "cd":
            self._change_folder(self._argument(rest))
        elif command == "quit":
            self.has_quit = True
        elif command in _WARNED_OF:
            self.warnings.append(f"the script's command {command} was not run")
        elif command in _REFUSED or _LIBRARY.search(line):
            raise InputError(
                "it needs a user-written model, another process or another engine, which is not run"
            )
        elif command in _READS_A_FILE:
            self._read_extras(command, self._argument(rest))
        elif command in ("set", "solve"):
            self._send(_PLACE_OPTION.sub(self._without_place, line))
        elif command not in _LEFT_OUT:
            self._send(line)

    def _send(self, line: str) -> None:
        if found := _HUGE_COUNT.search(line.lower()):
            raise InputError(f"{found[0]} is too many: the limit is 99")
        if _NAMES_A_FILE.search(line.lower()):
            line = _FILE_PROPERTY.sub(self._with_copy, line)
        self.engine.Text.Command = line

    def _command(self, word: str) -> str:
        """The engine takes any beginning of a command's name for the first that has it."""
        if word in self.commands or not word:
            return word
        return next((command for command in self.commands if command.startswith(word)), word)

    def _resolved(self, text: str) -> str:
        """A value without its quotes, and with the script's variables filled in."""
        text = text[1:-1].strip() if text[:1] in tuple("\"'([{") else text
        if variable := re.match(r"@[^.^]*", text):
            self.engine.Text.Command = f"var {variable[0]}"
            return self.engine.Text.Result.strip("{}") + text[variable.end() :]
        return text

    def _argument(self, rest: str) -> Path:
        if (found := _ARGUMENT.match(rest)) is None:
            raise InputError("the command needs a file name")
        return find_file(self.folder, self._resolved(found[1]))

    def _redirect(self, path: Path, depth: int, *, returns: bool) -> None:
        if depth > _DEEPEST_REDIRECT:
            raise InputError("the scripts redirect to each other without end")
        folder = self.folder
        self.run(
            path if path.exists() or path.suffix else find_file(path.parent, f"{path.name}.dss"),
            depth + 1,
        )
        self.folder = folder if returns else path.parent

    def _change_folder(self, folder: Path) -> None:
        """A folder of the author's own machine is passed over."""
        self.folder = folder if folder.is_dir() else self.folder

    def _without_place(self, option: re.Match[str]) -> str:
        if "datapath".startswith(option[1].lower()):
            self._change_folder(find_file(self.folder, self._resolved(option[2])))
        return ""

    def _read_extras(self, command: str, path: Path) -> None:
        if path.is_file():
            self.engine.Text.Command = f"{command} {self._copy(path)}"
        else:
            self.warnings.append(f"{path} is missing, so the script's {command} was not run")

    def _with_copy(self, found: re.Match[str]) -> str:
        return found[1] + self._copy(find_file(self.folder, self._resolved(found[2])))

    def _copy(self, path: Path) -> str:
        """The engine looks for files where it writes them, so they are brought there."""
        if path not in self.copies:
            name = f"input{len(self.copies)}" + re.sub(r"[^\w.]", "_", path.suffix)
            (self.scratch / name).write_bytes(read_bytes(path))
            self.copies[path] = name
        return self.copies[path]
