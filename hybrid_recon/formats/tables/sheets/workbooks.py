"""The sheets of .xlsx and .xls workbooks."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_bytes, read_bytes
from hybrid_recon.formats.tables.sheets.limits import SizeLimit
from hybrid_recon.formats.tables.sheets.sheet import Sheet, filled_lines

_EMPTY_CELL = re.compile(rb'<c r="[^<>]*(?:/>|></c>)')
_FORMULA_WITHOUT_VALUE = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>|</c>)'
)


def is_pandapower_workbook(path: Path) -> bool:
    """Tell whether a workbook has the sheets that pandapower's `to_excel` writes."""
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as file:
            titles = set(re.findall(rb'<sheet [^>]*name="(\w+)"', file.read(2**20)))
    except (OSError, KeyError, zipfile.BadZipFile, zlib.error):
        return False
    return {b"bus", b"dtypes", b"parameters"} <= titles


def read_xlsx(path: Path, decimal: str | None, limit: SizeLimit) -> list[Sheet]:
    """Read every sheet of a workbook, with the stored values of its formulas."""
    import openpyxl

    sheets = []
    try:
        content = _without_empty_cells(path, limit)
        with warnings.catch_warnings(action="ignore"):
            for tab in openpyxl.load_workbook(content, read_only=True, data_only=True):
                tab.reset_dimensions()  # Some programs record a wrong size, which cuts rows off.
                rows = tab.iter_rows(values_only=True)
                sheets.append(_sheet(path, tab.title, rows, decimal, limit))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML parsers through.
        raise InputError(f"{path} is not a readable xlsx workbook ({error})") from None
    return sheets


def _without_empty_cells(path: Path, limit: SizeLimit) -> io.BytesIO:
    """Check a workbook's size, and copy it without the cells that hold only a format.

    openpyxl would parse each of those, and fill every row with blanks up to its last one.
    """
    archive = zipfile.ZipFile(io.BytesIO(read_bytes(path)))
    check_bytes(path, sum(member.file_size for member in archive.infolist()))
    content = io.BytesIO()
    cell_count = 0
    with zipfile.ZipFile(content, "w") as copy:
        for member in archive.namelist():
            data = archive.read(member)
            if member.startswith("xl/worksheets/sheet"):
                cell_count += data.count(b"<c ") + data.count(b"<c>") + data.count(b"<c/>")
                limit.check(path.name, cells=cell_count)
                data = _EMPTY_CELL.sub(b"", data)
                limit.check(path.name, rows=data.count(b"</c></row>"))
                _refuse_formulas_without_value(path, data)
            copy.writestr(member, data)
    return content


def _refuse_formulas_without_value(path: Path, sheet_xml: bytes) -> None:
    if formula := _FORMULA_WITHOUT_VALUE.search(sheet_xml):
        raise InputError(
            f"{path}, cell {formula[1].decode()}: the formula has no stored value; "
            "open the workbook in a spreadsheet program and save it"
        )


def read_xls(path: Path, decimal: str | None, limit: SizeLimit) -> list[Sheet]:
    """Read every sheet of a workbook in the format of Excel 97 to 2003."""
    import xlrd

    def value_of(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            # Its value is a code, which must not pass for a number.
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return cell.value

    sheets = []
    try:
        book = xlrd.open_workbook(file_contents=read_bytes(path), logfile=io.StringIO())
        for tab in book.sheets():
            rows = (map(value_of, row) for row in tab.get_rows())
            sheets.append(_sheet(path, tab.name, rows, decimal, limit))
    except InputError:
        raise
    except Exception as error:  # xlrd raises many kinds on a damaged file.
        raise InputError(f"{path} is not a readable xls workbook ({error})") from None
    return sheets


def _sheet(
    path: Path, title: str, rows: Iterable[Iterable[Any]], decimal: str | None, limit: SizeLimit
) -> Sheet:
    name = f"{path.name}, sheet {title}"
    lines = enumerate((list(map(_trimmed, cells)) for cells in rows), start=1)
    return Sheet(name, filled_lines(name, lines, limit), decimal=decimal, title=title)


def _trimmed(cell: Any) -> Any:
    if cell is None:
        return ""
    return cell.strip() if isinstance(cell, str) else cell
