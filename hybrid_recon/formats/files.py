"""Reading within stated limits, and writing so that nothing is ever half written."""

import csv
import io
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.inputs import note_inputs, refuse_an_input

MOST_BYTES = 500 * 2**20
# Latin-1 takes the five bytes that Windows-1252 leaves undefined, so nothing else is ever tried.
_USUAL_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
NOT_UTF_8 = "is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding"
_OTHER_FORMATS: tuple[str, ...] = (
    ".xls",
    ".csv",
    ".json",
    ".pdf",
    ".png",
    ".svg",
    ".docx",
)
_OTHER_FORMATS += (".m", ".mat", ".dss", ".tex", ".md")
# Text that a spreadsheet would run, after any apostrophes that already guard it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")


def check_bytes(path: Path, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(f"{path} is too large: the limit is {MOST_BYTES // 2**20} MB unpacked")


def read_bytes(path: Path) -> bytes:
    """Read an input, which may then never be written."""
    note_inputs([path])
    return read_own_file(path)


def read_own_file(path: Path) -> bytes:
    """Read a file within the limit on size. It may be one that we go on to write again."""
    try:
        check_bytes(path, path.stat().st_size)
        with path.open("rb") as file:  # A pipe or a device gives no size beforehand.
            data = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
        check_bytes(path, len(data))
        return data
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Path, encoding: str | None, warnings: list[str]) -> str:
    """Read an input as text, in the encoding that the user gave or else the one that it has."""
    data = read_bytes(path)
    try:
        return data.decode(encoding or encoding_of(data, path, warnings)).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"--encoding: {encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not readable text ({error}); try --encoding") from None


def encoding_of(data: bytes, path: Path, warnings: list[str]) -> str:
    """Name the encoding that a byte-order mark states, or else the first usual one that fits."""
    from bs4.dammit import UnicodeDammit  # Bundled networks need not wait for this import.

    # It would log a complaint about an empty file, so it gets some spaces too.
    decoded = UnicodeDammit(data + b"    ", user_encodings=_USUAL_ENCODINGS)
    encoding = decoded.detector.sniffed_encoding or decoded.original_encoding or "utf-8"
    if not encoding.startswith("utf"):
        warnings.append(f"{path.name} {NOT_UTF_8}")
    return encoding


def check_target(target: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse an output that has no folder to go to, or that would replace an input."""
    try:
        os.lstat(target)
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError) as error:  # such as a name that is too long
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {str(target)[:300]}: {cause}") from None
    if not target.absolute().parent.is_dir():
        raise InputError(f"cannot write {target}: the folder {target.parent} does not exist")
    refuse_an_input(target, inputs)


def check_file(target: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Like `check_target`, for an output that is one file."""
    check_target(target, inputs)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder; give a file name")


def check_report(target: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse a name that promises another kind of file than it would get."""
    check_file(target, inputs)
    if target.suffix.lower() in _OTHER_FORMATS:
        raise InputError(
            f"cannot write {target}: a report is an HTML page, a workbook or GeoJSON, "
            "so name it .html, .xlsx or .geojson"
        )


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A temporary path that becomes `target` in one step, if the block succeeds.

    A file that is replaced keeps its permissions, and a link stays a link. A pipe or a device
    cannot be replaced, so it is handed the finished content.
    """
    refuse_an_input(target)
    is_special = target.exists() and not (target.is_file() or target.is_dir())
    real = target if is_special else Path(os.path.realpath(target))
    folder = Path(tempfile.gettempdir()) if is_special else real.parent
    draft = folder / f".{secrets.token_hex(4)}{target.suffix[:20]}"
    try:
        yield draft
        if is_special:
            target.write_bytes(draft.read_bytes())
            return
        if real.exists():
            shutil.copymode(real, draft)
        os.replace(draft, real)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(target: Path, text: str) -> None:
    with replacing(target) as draft:
        draft.write_text(text, encoding="utf-8")


def write_csv(target: Path, rows: Iterable[Sequence[Any]]) -> None:
    with replacing(target) as draft:
        fill_csv(draft, rows)


def fill_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write rows with a byte-order mark, without which Excel garbles ids beyond ASCII."""
    path.write_text(csv_text(rows), encoding="utf-8-sig", newline="")


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Write rows as CSV, with an apostrophe before any text that a spreadsheet would run."""
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(_guarded, row) for row in rows)
    return file.getvalue()


def _guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and FORMULA.match(cell) else cell
