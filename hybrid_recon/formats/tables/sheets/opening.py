"""Opening a file as sheets, by the kind that its name promises."""

from pathlib import Path

from hybrid_recon.formats.files import read_bytes, read_text
from hybrid_recon.formats.tables.sheets.limits import NETWORK_LIMIT, SizeLimit
from hybrid_recon.formats.tables.sheets.sheet import Sheet
from hybrid_recon.formats.tables.sheets.text import sheet_of_text
from hybrid_recon.formats.tables.sheets.workbooks import read_xls, read_xlsx

_XLS_SIGNATURE = b"\xd0\xcf"


def read_sheets(
    path: Path,
    warnings: list[str],
    encoding: str | None = None,
    decimal: str | None = None,
    limit: SizeLimit = NETWORK_LIMIT,
) -> list[Sheet]:
    """Read every sheet of a workbook, or a text file as one sheet."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xlsm"):
        return read_xlsx(path, decimal, limit)
    # Many files that are named .xls are text inside.
    if suffix == ".xls" and read_bytes(path).startswith(_XLS_SIGNATURE):
        return read_xls(path, decimal, limit)
    text = read_text(path, encoding, warnings)
    return [sheet_of_text(path.name, text, decimal, limit)]
