"""Which files, sheets or matrices hold a network's bus table and its branch table."""

import re
from dataclasses import replace
from pathlib import Path

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.matlab.script import MatlabScript
from hybrid_recon.formats.matlab.variables import read_variables
from hybrid_recon.formats.tables.finding import find_tables
from hybrid_recon.formats.tables.headers import SKIP, squeezed
from hybrid_recon.formats.tables.joining import joined_branch_tables, joined_bus_tables
from hybrid_recon.formats.tables.options import ReadOptions
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.sheets.matrices import sheets_of_matrices
from hybrid_recon.formats.tables.sheets.opening import read_sheets
from hybrid_recon.formats.tables.sheets.sheet import Sheet
from hybrid_recon.formats.tables.table import Table
from hybrid_recon.formats.tables.tidying import restore_buses_named_like_totals
from hybrid_recon.formats.tables.unread import may_hold_equipment

# A table's role is "branches" or "buses", which is also the option that names it.
_USUAL_COLUMNS = {
    "branches": ("branch", "from_bus", "to_bus", "r_ohm", "x_ohm", "p_kw", "q_kvar"),
    "buses": ("bus", "p_kw", "q_kvar"),
}
_USUAL_TITLES = {"branches": r"line|branch|^br|^ld?$", "buses": r"bus|load|node|^bd$"}
_BY_PHASE = re.compile(r"(?:[pq](?:ph|phase)?[abc]|ph(?:ase)?[123abc])(?:[km](?:w|var))?")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls")
_EQUIPMENT_FILE = re.compile(r"(?i)(load|gen|generator|dg|capacitor|tie|transformer|trafo)s?")
_MOST_FILES = 20
_MOST_NOTES = 5


def locate(path: Path, options: ReadOptions, warnings: list[str]) -> tuple[Table | None, Table]:
    """Return the bus table, unless the loads are in the branch table, and the branch table."""
    is_our_folder = (path / "branches.csv").exists() and (path / "buses.csv").exists()
    if is_our_folder:
        source = _Source(path / "branches.csv", options, warnings, folder=path)
    else:
        source = _Source(path, options, warnings)
    tables = source.tables("branches", options.branches)
    if options.buses:
        tables = _with_named_bus_tables(tables, source, str(options.buses))
    elif is_our_folder:
        tables += _bus_and_equipment_tables(path, options, warnings)
    elif options.branches and not tables[0].has("p"):
        tables += source.bus_tables_beside(tables[0].sheet)
    _refuse_loads_by_phase(tables)
    of_branches = [table for table in tables if table.is_of_branches]
    of_buses = [table for table in tables if not table.is_of_branches]
    if not of_branches:
        raise InputError(
            f"{path} has no branch table with from_bus and to_bus; give the folder that holds "
            'both tables, or name the columns: --columns "THAT=from_bus,…"'
        )
    branches = joined_branch_tables(of_branches)
    if not options.branches:
        source.ask_about_unread_sheets(tables)
    for table in of_buses:
        restore_buses_named_like_totals(table, branches)
    return joined_bus_tables(of_buses) if of_buses else None, branches


def _with_named_bus_tables(tables: list[Table], source: "_Source", name: str) -> list[Table]:
    """Add the tables of the file, sheet or matrix that --buses names."""
    has_titles = any(sheet.title for sheet in source.sheets)
    if has_titles:
        tables = [table for table in tables if table.is_of_branches and table.sheet.title != name]
    if has_titles and not Path(name).exists():
        return tables + source.tables("buses", name)
    return tables + _Source(Path(name), source.options, source.warnings).tables("buses", None)


def _bus_and_equipment_tables(
    folder: Path, options: ReadOptions, warnings: list[str]
) -> list[Table]:
    """Read a folder's buses.csv, and any file like loads.csv or generators.csv beside it."""
    tables = _Source(folder / "buses.csv", options, warnings, folder).tables("buses", None)
    if tables[0].has("format_version"):  # We wrote the two files, and they hold everything.
        return tables
    for file in _table_files(folder):
        if _EQUIPMENT_FILE.fullmatch(file.stem):
            for sheet in _titled_sheets(file, options, warnings):
                tables += find_tables(sheet, options.renames, [], warnings)
    return tables


def _refuse_loads_by_phase(tables: list[Table]) -> None:
    for table in tables:
        by_phase = [
            header.text for header in table.headers if _BY_PHASE.fullmatch(squeezed(header.text))
        ]
        if len(by_phase) > 2 and not table.has("p") and not table.has("r"):
            raise table.sheet.error(
                table.header_row,
                by_phase[0],
                "tables with loads by phase, and their line codes, are not read. Give the feeder "
                "as an OpenDSS script, or give totals as p_kw and q_kvar with r_ohm and x_ohm",
            )


def _table_files(folder: Path) -> list[Path]:
    """List a folder's files that may hold a table, without hidden files and Excel's locks."""
    try:
        files = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    return [
        file
        for file in files
        if file.suffix.lower() in _TABLE_SUFFIXES and file.name[0] not in ".~" and file.is_file()
    ]


def _titled_sheets(file: Path, options: ReadOptions, warnings: list[str]) -> list[Sheet]:
    """Read one of a folder's files. A sheet without a title takes the file's name as one."""
    sheets = read_sheets(file, warnings, options.encoding, options.decimal)
    return [replace(sheet, title=sheet.title or file.name) for sheet in sheets]


class _Source:
    """The sheets of a text file, a workbook, a MATLAB file, or all table files of a folder."""

    def __init__(
        self, path: Path, options: ReadOptions, warnings: list[str], folder: Path | None = None
    ) -> None:
        self.path = path
        self.options = options
        self.warnings = warnings
        self.script = self._read_script()
        self.sheets = self._read_sheets()
        if folder:  # Every such folder has files of the same names.
            prefix = folder.resolve().name
            self.sheets = [replace(sheet, name=f"{prefix}/{sheet.name}") for sheet in self.sheets]

    def _read_script(self) -> MatlabScript | None:
        """Read a MATLAB file's variables. A .m file without any is a plain table of numbers."""
        suffix = self.path.suffix.lower()
        if suffix not in (".m", ".mat") or self.path.is_dir():
            return None
        script = read_variables(self.path, self.options.encoding)
        return script if script.values or script.doubts or suffix == ".mat" else None

    def _read_sheets(self) -> list[Sheet]:
        options = self.options
        if self.script:
            return sheets_of_matrices(self.script)
        if not self.path.is_dir():
            return read_sheets(self.path, self.warnings, options.encoding, options.decimal)
        files = _table_files(self.path)
        if not 0 < len(files) <= _MOST_FILES:
            raise InputError(
                f"{self.path} holds {len(files)} table files, and not buses.csv with branches.csv; "
                "give the file of branches as the network, and that of buses with --buses FILE"
            )
        return [sheet for file in files for sheet in _titled_sheets(file, options, self.warnings)]

    def tables(self, role: str, title: str | None) -> list[Table]:
        """Find the tables of the sheet with this title, or else of all sheets."""
        sheets = [sheet for sheet in self._sheets_titled(role, title) if sheet.lines]
        if not sheets:
            raise InputError(f"{self.path} {'has no matrix' if self.script else 'is empty'}")
        names = self.options.column_names(of_buses=role == "buses")
        notes: list[str] = []
        tables = []
        for sheet in sheets:
            tables += find_tables(sheet, self.options.renames, names, notes)
        if not tables and len(sheets) > 1:
            raise self._ask_which(role, sheets)
        if not tables:
            raise self._ask_for_columns(role, sheets[0])
        self.warnings += notes[:_MOST_NOTES]
        return tables

    def bus_tables_beside(self, of_branches: Sheet) -> list[Table]:
        """Find the bus tables in all sheets but that of the branches."""
        others = [sheet for sheet in self.sheets if sheet is not of_branches and sheet.lines]
        tables = []
        for sheet in others:
            tables += find_tables(sheet, self.options.renames, [], [])
        if others and not tables:
            raise self._ask_which("buses", others)
        return [table for table in tables if not table.is_of_branches]

    def ask_about_unread_sheets(self, tables: list[Table]) -> None:
        """Ask before leaving out a sheet that has no table we know, but may hold equipment."""
        if self.options.buses:
            return
        read = {table.sheet.name for table in tables}
        for sheet in self.sheets:
            if sheet.name not in read and may_hold_equipment(sheet):
                cause = (
                    f"{sheet.name} may hold equipment, under headers that we do not know; name "
                    'them, as in --columns "THAT=bus,OTHER=gen_kw", or leave it out by naming '
                    "the sheet of branches with --branches NAME"
                )
                title = next(table.sheet.title for table in tables if table.is_of_branches)
                raise Question(cause, "branches", title, "NAME")

    def _sheets_titled(self, role: str, title: str | None) -> list[Sheet]:
        if self.script and title:
            self.script.check(title)
        sheets = [sheet for sheet in self.sheets if title in (None, sheet.title)]
        if title and not sheets:
            raise InputError(
                f"--{role}: {self.path} has no {title}; it has {_shapes(self.sheets) or 'none'}"
            )
        if self.script:
            self._check_matrices(self.script, role, sheets)
        return sheets

    def _check_matrices(self, script: MatlabScript, role: str, sheets: list[Sheet]) -> None:
        """Ask which matrix is meant unless each has a header, and refuse one that is in doubt."""
        if len(sheets) > 1:
            has_names = self.options.column_names(of_buses=role == "buses")
            if has_names or not all(find_tables(sheet, {}, [], []) for sheet in sheets):
                raise self._ask_which(role, sheets)
        for name in [sheet.title for sheet in sheets] or list(script.doubts):
            script.check(name)
            if line := script.changes.get(name):
                self.warnings.append(
                    f"{script.file}, line {line} changes {name}, and was applied: "
                    "the columns' units must be those after it"
                )

    def _ask_which(self, role: str, sheets: list[Sheet]) -> Question:
        def likelihood(sheet: Sheet) -> tuple[bool, int]:
            has_usual_title = bool(re.search(_USUAL_TITLES[role], sheet.title, re.I))
            return has_usual_title, len(sheet.lines) * _width(sheet)

        cause = f"{self.path} holds {_shapes(sheets)}; say which has the {role}, with --{role} NAME"
        return Question(cause, role, max(sheets, key=likelihood).title, "NAME")

    def _ask_for_columns(self, role: str, sheet: Sheet) -> Question:
        option = "bus_columns" if role == "buses" else "columns"
        units = "their units"
        if self.script and (line := self.script.changes.get(sheet.title)):
            units = f"the units that they have after line {line} has changed them"
        cause = (
            f"{sheet.name} has no header that we know; name its {_width(sheet)} columns in order, "
            f"with {units}, by --{option.replace('_', '-')}, using such names as "
            f"{', '.join(_USUAL_COLUMNS[role])} (- skips one)"
        )
        return Question(cause, option, ",".join(_trial_columns(role, sheet)), "NAMES")


def _trial_columns(role: str, sheet: Sheet) -> list[str]:
    """Name a bare table's columns in the usual order, only to find the next question."""
    width = _width(sheet)
    names = list(_USUAL_COLUMNS[role])
    if role == "branches":
        first_column = [cells[0] for _, cells in sheet.lines]
        has_ids = width > 4 and len(set(first_column)) == len(first_column)
        if not has_ids:
            names.remove("branch")
        if width < len(names):
            del names[-2:]  # the loads
    return names + [SKIP] * (width - len(names))


def _width(sheet: Sheet) -> int:
    return max((len(cells) - cells.count("") for _, cells in sheet.lines), default=0)


def _shapes(sheets: list[Sheet]) -> str:
    """List the sheets' titles, each with its numbers of rows and columns."""
    return listed(
        f"{sheet.title} ({len(sheet.lines)} × {_width(sheet)})" for sheet in sheets if sheet.title
    )
