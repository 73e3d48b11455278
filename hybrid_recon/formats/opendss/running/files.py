"""Finding a script's files, and keeping the spelling of the names in them."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

_STARTS_A_CIRCUIT = re.compile(
    r"""(?im)^\s*+(new\s++(object\s*=\s*)?["']?circuit\.|(redirect|compile)\s++\S++\s*$)"""
)
_NAME = re.compile(r"""[^\s.,=()\[\]"']+""")


def is_script(path: Path) -> bool:
    """Tell a script by its content, since scripts are often saved as .txt, as tables are."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(2**16)
    text = start.replace(b"\0", b"").decode("latin-1")  # That will do for UTF-16 too.
    return bool(_STARTS_A_CIRCUIT.search(re.sub(r"\n\s+", "\n", text)))


def find_file(folder: Path, name: str) -> Path:
    """Find a file as Windows would: with either slash, and in upper or lower case."""
    path = Path(os.path.normpath(folder / name.replace("\\", "/")))
    found = Path()
    for part in path.parts:
        if not os.path.exists(found / part) and os.path.isdir(found):
            matches = (entry for entry in os.listdir(found) if entry.lower() == part.lower())
            part = next(matches, part)
        found /= part
    return found


@dataclass
class Spelling:
    """How a script writes its names beyond ASCII. The engine may match only those very bytes."""

    names: dict[str, str] = field(default_factory=dict)  # by their lower case
    encoding: str = "utf-8"

    def learn(self, text: str, encoding: str) -> None:
        """Note the names in a command that came from a file of this encoding."""
        if text.isascii():
            return
        self.encoding = "utf-8" if encoding.lower().startswith("utf") else encoding
        for name in _NAME.findall(text):
            if not name.isascii():
                self.names.setdefault(name.lower(), name)

    def encoded(self, commands: str) -> bytes:
        """Write commands, whose names are in lower case, as the script would."""
        spelled = _NAME.sub(lambda name: self.names.get(name[0], name[0]), commands)
        return spelled.encode(self.encoding, "replace")
