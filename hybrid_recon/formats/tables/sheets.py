"""CSV and xlsx files as rows of cells, whatever their encoding, separator and decimal mark."""

import csv
import io
import re
import warnings as python_warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import FORMULA, check_bytes, read_bytes, read_text
from hybrid_recon.network.checks import MOST_BRANCHES, MOST_BUSES

MOST_ROWS = MOST_BUSES + MOST_BRANCHES + 1000
Line = tuple[int, list[Any]]  # a row's number in its file, and its cells

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_OBVIOUS = re.compile(r"-?(\d+(\.(\d\d?|\d{4,}))?|0\.\d+)", re.ASCII)  # nearly every cell
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d([\d.,]*\d|\.)?([eE][+-]?\d+)?\*?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a thousand, or little more than one
_SPACED_GROUPS = re.compile(r"[+-]?\d{1,3}([ '’\u00a0\u202f\u2009]\d{3})+([.,]\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_DECIMAL = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+([eE][+-]?\d+)?") for mark in ".,"}


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. Text cells are trimmed; xlsx numbers and dates stay typed."""

    name: str
    lines: list[Line]
    separator: str = ""
    decimal: str | None = None

    def error(self, row: int, column: str, cause: str) -> InputError:
        return InputError(f"{self.name}, row {row}, column {column}: {cause}")

    def number(self, cell: Any, row: int, column: str) -> float:
        if type(cell) in (int, float) or (type(cell) is str and _OBVIOUS.fullmatch(cell)):
            return float(cell)
        text = str(cell).replace("−", "-")
        if _SPACED_GROUPS.fullmatch(text):
            text = re.sub(r"[^\d.,+-]", "", text).replace(",", ".")
        elif _EITHER.fullmatch(text):
            mark = self._decimal_mark or ("" if self.separator in ("", ";") or "," in text else ".")
            if mark not in _GROUPED:
                cause = f"{text} may hold a decimal mark or a thousands mark"
                raise self.error(row, column, f"{cause}; give --decimal point or --decimal comma")
            text = text.replace(mark, "!").replace(",", "").replace(".", "").replace("!", ".")
        elif _GROUPED["."].fullmatch(text):
            text = text.replace(",", "")
        elif _GROUPED[","].fullmatch(text):
            text = text.replace(".", "").replace(",", ".")
        if not _PLAIN.fullmatch(text := text.replace(",", ".")):
            cause = f"{cell!r} is not a finite number" if cell != "" else "the cell is empty"
            raise self.error(row, column, cause)
        return float(text)

    @cached_property
    def _decimal_mark(self) -> str:
        """The marks that the sheet's unambiguous numbers use: none, one or both."""
        if self.decimal:
            return {"point": ".", "comma": ","}[self.decimal]
        texts = {cell for _, cells in self.lines for cell in cells if isinstance(cell, str)}
        clear = [text for text in texts if not _EITHER.fullmatch(text)]
        return "".join(
            mark
            for mark in ".,"
            if any(_DECIMAL[mark].fullmatch(t) or _GROUPED[mark].fullmatch(t) for t in clear)
        )


def text_of(cell: Any) -> str:
    """A cell as an id: a spreadsheet's 7.0 is the id 7."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_numeric(cell: Any) -> bool:
    return isinstance(cell, int | float) or bool(_NUMERIC.fullmatch(str(cell)))


def read_sheets(
    path: Path, warnings: list[str], encoding: str | None = None, decimal: str | None = None
) -> list[Sheet]:
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return _read_workbook(path, decimal)
    text = read_text(path, encoding, warnings).replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise InputError(f"{path} is not a text file; save it as CSV or xlsx")
    _check_rows(str(path), text.count("\n"))
    text = text.rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], "\n" + text[declared.end() :]
    else:
        sample = "\n".join(text[:50_000].split("\n")[:300])
        separator = max("\t;,| ", key=lambda mark: _fit(sample, mark))
    try:
        lines = _kept(str(path), _split(text, separator))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from None
    return [Sheet(str(path), lines, separator, decimal)]


def _split(text: str, separator: str) -> Iterator[Line]:
    if separator == " ":
        text = text.replace("\t", " ")
        text = re.sub(r"^ +| +$", "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [_unguarded(cell.strip()) for cell in cells]


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _fit(sample: str, separator: str) -> tuple[int, int]:
    """How well a separator suits a text: first by rows of equal width, then by clean numbers."""
    try:
        rows = [cells for _, cells in _split(sample, separator) if len(cells) > 1]
    except csv.Error:
        return -1, -1
    widths = [len(cells) for cells in rows]
    regular = max(map(widths.count, set(widths)), default=0) > sample.count("\n") / 4
    glued = sum(bool(re.search(r"\d[;,\t|]$|[;\t|]", cell)) for cells in rows for cell in cells)
    numbers = sum(is_numeric(cell) for cells in rows for cell in cells)
    if separator == " " and re.search(r"[^\W\d]{2}\t", sample):
        regular = False  # Names may hold spaces where tabs part the columns.
    if separator == " " and re.search(r"\D,|,\D", sample):
        regular = False  # Commas that are no decimal marks are the better separator.
    return regular and glued <= len(rows) / 2, numbers


def _kept(name: str, lines: Iterable[Line]) -> list[Line]:
    kept = []
    for number, cells in lines:
        if any(cell != "" for cell in cells):
            kept.append((number, cells))
            _check_rows(name, len(kept))
    return kept


def _check_rows(name: str, rows: int) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"{name} is too large: the limits are {MOST_BUSES:,} buses "
            f"and {MOST_BRANCHES:,} branches"
        )


def _read_workbook(path: Path, decimal: str | None) -> list[Sheet]:
    import openpyxl

    data = io.BytesIO(read_bytes(path))
    try:
        _check_archive(path, zipfile.ZipFile(data))
        with python_warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(data, read_only=True, data_only=True)
            return [_sheet(f"{path}, sheet {tab.title}", tab, decimal) for tab in workbook]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML parsers through.
        raise InputError(f"{path} is not a readable xlsx workbook ({error})") from None


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    check_bytes(path, sum(member.file_size for member in archive.infolist()))
    for member in archive.namelist():
        if not member.startswith("xl/worksheets/sheet"):
            continue
        xml = archive.read(member)
        _check_rows(str(path), xml.count(b"</c></row>"))
        uncomputed = rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)'
        if found := re.search(uncomputed, xml):
            raise InputError(
                f"{path}, cell {found[1].decode()}: the formula has no stored value; "
                "open the workbook in a spreadsheet program and save it"
            )


def _sheet(name: str, tab: Any, decimal: str | None) -> Sheet:
    tab.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
    lines = (
        (number, ["" if c is None else c.strip() if isinstance(c, str) else c for c in cells])
        for number, cells in enumerate(tab.iter_rows(values_only=True), start=1)
    )
    return Sheet(name, _kept(name, lines), decimal=decimal)
