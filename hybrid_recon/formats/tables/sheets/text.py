"""A text file as a sheet, whichever separator parts its columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import FORMULA
from hybrid_recon.formats.tables.sheets.limits import SizeLimit
from hybrid_recon.formats.tables.sheets.sheet import Line, Sheet, filled_lines, is_numeric

_LONGEST_LINE = 2**22  # characters: enough for a profile with a column for each bus
_RULED_LINE = re.compile(r"[-=_+]{10,}\s*")
_SEPARATORS = "\t;,| "
# So much of a file decides its separator.
_SAMPLE_CHARACTERS = 50_000
_SAMPLE_LINES = 300
_DOS_END_OF_FILE = "\x1a"
_ZIP_SIGNATURE = "PK\x03\x04"


def sheet_of_text(name: str, text: str, decimal: str | None, limit: SizeLimit) -> Sheet:
    """Split the text of the file of this name into rows and cells."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip(_DOS_END_OF_FILE)
    if "\0" in text or text.startswith(_ZIP_SIGNATURE):
        raise InputError(f"{name} is not a text file; save it as CSV or xlsx, or give --encoding")
    rows = text.count("\n")
    limit.check(name, rows=rows)
    _refuse_long_lines(name, text)
    text = re.sub(r" {200,}", " ", text)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to state the separator
        separator = declared[1]
        text = "\n" + text[declared.end() :]
    else:
        separator = _likeliest_separator(text)
    if separator != " ":  # A run of spaces parts only two cells.
        limit.check(name, cells=text.count(separator) + rows)
    try:
        lines = filled_lines(name, _split(text, separator), limit)
    except csv.Error as error:
        raise InputError(f"{name} is not a readable table: {error}") from None
    if separator == "\t":
        lines = _without_aligning_tabs(lines)
    return Sheet(name, lines, separator, decimal)


def _refuse_long_lines(name: str, text: str) -> None:
    for start in range(0, len(text) - _LONGEST_LINE, _LONGEST_LINE // 2):
        if text.find("\n", start, start + _LONGEST_LINE) < 0:
            row = text.count("\n", 0, start) + 1
            raise InputError(
                f"{name}, row {row} is too long: the limit is {_LONGEST_LINE:,} characters"
            )


def _split(text: str, separator: str) -> Iterator[Line]:
    """Yield each row's number and its trimmed cells."""
    if separator == " ":
        text = "\n".join(map(_parted_by_spaces, text.split("\n")))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    has_apostrophes = "'" in text
    for row in reader:
        cells = list(map(str.strip, row))
        if has_apostrophes:
            cells = list(map(_without_formula_guard, cells))
        yield reader.line_num, cells


def _parted_by_spaces(line: str) -> str:
    """Rewrite a line of aligned columns so that only spaces part its cells."""
    if line.count("|") > 1:  # A header may part its names, which hold spaces, by bars.
        return " ".join(f'"{name.strip()}"' for name in line.split("|") if name.strip())
    if _RULED_LINE.fullmatch(line):
        return ""
    return line.replace("\t", " ").strip(" ")


def _without_formula_guard(cell: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a cell as a formula."""
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def _without_aligning_tabs(lines: list[Line]) -> list[Line]:
    """Drop the empty cells, if rows have unequal numbers of them only to line their columns up."""
    if _are_equally_wide(lines):
        return lines
    without_empty = [(number, [cell for cell in cells if cell]) for number, cells in lines]
    return without_empty if _are_equally_wide(without_empty) else lines


def _are_equally_wide(lines: list[Line]) -> bool:
    return len({len(cells) for _, cells in lines}) == 1


def _likeliest_separator(text: str) -> str:
    sample = "\n".join(text[:_SAMPLE_CHARACTERS].split("\n")[:_SAMPLE_LINES])
    return max(_SEPARATORS, key=lambda separator: _fit(sample, separator))


def _fit(sample: str, separator: str) -> tuple[int, int]:
    """Rate a separator: first by whether it gives regular rows, then by the numbers it gives."""
    try:
        rows = [cells for _, cells in _split(sample, separator) if len(cells) > 1]
    except csv.Error:
        return -1, -1
    cells = [cell for row in rows for cell in row]
    rows_of_usual_width = max(Counter(map(len, rows)).values(), default=0)
    with_other_separator = sum(bool(re.search(r"\d,$|[;\t|]", cell)) for cell in cells)
    is_regular = (
        rows_of_usual_width > sample.count("\n") / 4 and with_other_separator <= len(rows) / 2
    )
    if separator == " " and re.search(r"[^\W\d]{2}\t", sample):
        is_regular = False  # Names may hold spaces where tabs part the columns.
    if separator == " " and re.search(r"\D,|,\D", sample):
        is_regular = False  # Commas that are no decimal marks are the better separator.
    return is_regular, sum(map(is_numeric, cells))
