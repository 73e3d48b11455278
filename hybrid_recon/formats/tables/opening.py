"""Text files, workbooks and MATLAB's matrices, each as sheets of cells."""

import csv
import io
import re
import warnings as python_warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import FORMULA, check_bytes, read_bytes, read_text
from hybrid_recon.formats.matlab.script import Script
from hybrid_recon.formats.tables.headers import bracketed_unit, squeezed
from hybrid_recon.formats.tables.sheets import (
    Line,
    Sheet,
    check_rows,
    is_numeric,
    without_blank_rows,
)

_LONGEST_LINE = 2**22  # characters: room for a profile with a column for each bus
_MANY_COLUMNS = 100
_MOST_CELLS = 12_000_000
_COMPLEX_PARTS = {"ohm": ("r_ohm", "x_ohm"), "kva": ("p_kw", "q_kvar"), "mva": ("p_mw", "q_mvar")}
_RULED_LINE = re.compile(r"[-=_+]{10,}\s*")
_SAMPLE = 50_000  # characters that decide the separator


def read_sheets(
    path: Path, warnings: list[str], encoding: str | None = None, decimal: str | None = None
) -> list[Sheet]:
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return _read_workbook(path, decimal)
    if suffix == ".xls" and read_bytes(path).startswith(b"\xd0\xcf"):  # Many are text inside.
        return _read_old_workbook(path, decimal)
    return [_read_text_table(path, read_text(path, encoding, warnings), decimal)]


def is_pandapower_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as file:
            names = set(re.findall(rb'<sheet [^>]*name="(\w+)"', file.read(2**20)))
    except (OSError, KeyError, zipfile.BadZipFile, zlib.error):
        return False
    return {b"bus", b"dtypes", b"parameters"} <= names


def matrices_of(script: Script) -> list[Sheet]:
    """A sheet for each matrix that could be a table. A complex column becomes two."""
    sheets = []
    for name, value in script.values.items():
        if np.ndim(value) == 2 and value.shape[1] > 1 and value.dtype.kind in "fiuc":
            check_rows(script.file, len(value))
            is_complex = value.imag.any(axis=0)
            parts = np.stack([value.real, value.imag], axis=2).astype(float)
            cells = parts[:, np.column_stack([np.ones_like(is_complex), is_complex])]
            lines: list[Line] = list(enumerate(cells.tolist(), start=1))
            if header := _commented_header(script.captions.get(name, ""), is_complex.tolist()):
                lines.insert(0, (0, header))
            sheets.append(Sheet(f"{script.file}, matrix {name}", lines, title=name))
    return sheets


def _commented_header(caption: str, is_complex: list[bool]) -> list[str]:
    """The comment after a matrix's opening bracket, if it has one word for each column."""
    words = re.findall(r"[^\s,;|(]+(?: ?\([^)]*\))?", caption)
    if len(words) != len(is_complex):
        return []
    header: list[str] = []
    for word, has_two_parts in zip(words, is_complex, strict=True):
        unit = bracketed_unit(word) or squeezed(word)
        header += _COMPLEX_PARTS.get(unit, (word, word)) if has_two_parts else [word]
    return header


def _read_text_table(path: Path, text: str, decimal: str | None) -> Sheet:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text or text.startswith("PK\x03\x04"):
        raise InputError(f"{path} is not a text file; save it as CSV or xlsx")
    _check_size(path, text)
    text = re.sub(r" {200,}", " ", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = declared[1], "\n" + text[declared.end() :]
    else:
        sample = "\n".join(text[:_SAMPLE].split("\n")[:300])
        separator = max("\t;,| ", key=lambda mark: _fit(sample, mark))
    if text.count(separator) > _MOST_CELLS and separator != " ":
        raise InputError(f"{path} is too large: the limit is {_MOST_CELLS:,} cells")
    try:
        lines = without_blank_rows(str(path), _split(text, separator))
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}") from None
    _drop_empty_tails(lines)
    return Sheet(str(path), _unaligned(lines) if separator == "\t" else lines, separator, decimal)


def _drop_empty_tails(lines: list[Line]) -> None:
    """A spreadsheet can save thousands of empty columns after the last one in use."""
    if not lines or len(lines[0][1]) < _MANY_COLUMNS or lines[0][1][-1] != "":
        return
    width = max(max(i for i, cell in enumerate(cells) if cell != "") for _, cells in lines) + 1
    for _, cells in lines:
        del cells[width:]


def _check_size(path: Path, text: str) -> None:
    check_rows(str(path), text.count("\n"))
    for start in range(0, len(text) - _LONGEST_LINE, _LONGEST_LINE // 2):
        if text.find("\n", start, start + _LONGEST_LINE) < 0:
            row = text.count("\n", 0, start) + 1
            raise InputError(
                f"{path}, row {row} is too long: the limit is {_LONGEST_LINE:,} characters"
            )


def _split(text: str, separator: str) -> Iterator[Line]:
    if separator == " ":
        text = "\n".join(map(_with_spaces, text.split("\n")))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    may_be_guarded = "'" in text
    for cells in reader:
        trimmed = list(map(str.strip, cells))
        yield reader.line_num, list(map(_unguarded, trimmed)) if may_be_guarded else trimmed


def _with_spaces(line: str) -> str:
    """A header over aligned columns may part its names, which hold spaces, by bars."""
    if line.count("|") > 1:
        return " ".join(f'"{name.strip()}"' for name in line.split("|") if name.strip())
    return "" if _RULED_LINE.fullmatch(line) else line.replace("\t", " ").strip(" ")


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _unaligned(lines: list[Line]) -> list[Line]:
    """Drop the empty cells, if rows have unequal numbers of them only to line their columns up."""
    if len({len(cells) for _, cells in lines}) == 1:
        return lines
    packed = [(number, [cell for cell in cells if cell]) for number, cells in lines]
    return packed if len({len(cells) for _, cells in packed}) == 1 else lines


def _fit(sample: str, separator: str) -> tuple[int, int]:
    """How well a separator suits a text: first by rows of equal width, then by clean numbers."""
    try:
        rows = [cells for _, cells in _split(sample, separator) if len(cells) > 1]
    except csv.Error:
        return -1, -1
    regular = max(Counter(map(len, rows)).values(), default=0) > sample.count("\n") / 4
    glued = sum(bool(re.search(r"\d[;,\t|]$|[;\t|]", cell)) for cells in rows for cell in cells)
    numbers = sum(is_numeric(cell) for cells in rows for cell in cells)
    if separator == " " and re.search(r"[^\W\d]{2}\t", sample):
        regular = False  # Names may hold spaces where tabs part the columns.
    if separator == " " and re.search(r"\D,|,\D", sample):
        regular = False  # Commas that are no decimal marks are the better separator.
    return regular and glued <= len(rows) / 2, numbers


def _read_workbook(path: Path, decimal: str | None) -> list[Sheet]:
    import openpyxl

    data, sheets = io.BytesIO(read_bytes(path)), []
    try:
        _check_archive(path, zipfile.ZipFile(data))
        with python_warnings.catch_warnings(action="ignore"):
            for tab in openpyxl.load_workbook(data, read_only=True, data_only=True):
                tab.reset_dimensions()  # Some programs record a wrong size, which cuts rows off.
                sheets.append(_sheet(path, tab.title, tab.iter_rows(values_only=True), decimal))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML parsers through.
        raise InputError(f"{path} is not a readable xlsx workbook ({error})") from None
    return sheets


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    check_bytes(path, sum(member.file_size for member in archive.infolist()))
    for member in archive.namelist():
        if not member.startswith("xl/worksheets/sheet"):
            continue
        xml = archive.read(member)
        check_rows(str(path), xml.count(b"</c></row>"))
        uncomputed = rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)'
        if found := re.search(uncomputed, xml):
            raise InputError(
                f"{path}, cell {found[1].decode()}: the formula has no stored value; "
                "open the workbook in a spreadsheet program and save it"
            )


def _read_old_workbook(path: Path, decimal: str | None) -> list[Sheet]:
    import xlrd

    def value(cell: Any) -> Any:
        if (
            cell.ctype == xlrd.XL_CELL_ERROR
        ):  # Its value is a code, which must not pass for a number.
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return cell.value

    try:
        book = xlrd.open_workbook(file_contents=read_bytes(path), logfile=io.StringIO())
        return [
            _sheet(path, tab.name, (map(value, row) for row in tab.get_rows()), decimal)
            for tab in book.sheets()
        ]
    except Exception as error:  # xlrd raises many kinds on a damaged file.
        raise InputError(f"{path} is not a readable xls workbook ({error})") from None


def _sheet(path: Path, title: str, rows: Iterable[Iterable[Any]], decimal: str | None) -> Sheet:
    name = f"{path}, sheet {title}"
    lines = (
        (number, ["" if c is None else c.strip() if isinstance(c, str) else c for c in cells])
        for number, cells in enumerate(rows, start=1)
    )
    _drop_empty_tails(filled := without_blank_rows(name, lines))
    return Sheet(name, filled, decimal=decimal, title=title)
