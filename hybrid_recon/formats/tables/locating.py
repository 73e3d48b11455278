"""Which files, sheets or matrices hold a network's bus table and its branch table."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.matlab.script import Script
from hybrid_recon.formats.matlab.variables import read_variables
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.tables.finding import Table, find_tables
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.opening import matrices_of, read_sheets
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.sheets import Sheet, text_of

_BRANCH_COLUMNS = ("branch", "from_bus", "to_bus", "r_ohm", "x_ohm", "p_kw", "q_kvar")
_BUS_COLUMNS = ("bus", "p_kw", "q_kvar")
_USUAL_TITLES = {"branches": r"line|branch|^br|^ld?$", "buses": r"bus|load|node|^bd$"}
_BY_PHASE = re.compile(r"(?:[pq](?:ph|phase)?[abc]|ph(?:ase)?[123abc])(?:[km](?:w|var))?")
_TIE_TITLE = re.compile(r"(?i)(\b|_)(tie|open|nop)|tie(s|line|switch)")


def locate(path: Path, options: ReadOptions, warnings: list[str]) -> tuple[Table | None, Table]:
    """The bus table, unless the loads are in the branch table, and the branch table."""
    main = _File(path / "branches.csv" if path.is_dir() else path, options, warnings)
    bus_file = options.buses or (path / "buses.csv" if path.is_dir() else None)
    if options.buses and not Path(options.buses).exists() and main.has_titles:
        bus_file = None
    tables = main.tables("branches", options.branches)
    if bus_file:
        tables += _File(Path(bus_file), options, warnings).tables("buses", None)
    elif options.buses:
        tables = [t for t in tables if _is_of_branches(t) and t.sheet.title != str(options.buses)]
        tables += main.tables("buses", str(options.buses))
    elif options.branches and not tables[0].has("p"):
        tables += main.other_bus_tables(tables[0].sheet)
    _refuse_what_is_by_phase(tables)
    of_branches = [table for table in tables if _is_of_branches(table)]
    if not of_branches:
        raise InputError(
            f"{path} has no branch table with from_bus and to_bus; give the folder that holds "
            'buses.csv and branches.csv, or name the columns: --columns "THAT=from_bus,…"'
        )
    of_buses = [table for table in tables if not _is_of_branches(table)]
    return _joined(of_buses) if of_buses else None, _with_ties(of_branches)


def _refuse_what_is_by_phase(tables: list[Table]) -> None:
    for table in tables:
        by_phase = [h.text for h in table.headers if _BY_PHASE.fullmatch(squeezed(h.text))]
        if len(by_phase) > 2 and not table.has("p") and not table.has("r"):
            raise table.sheet.error(
                table.header_row,
                by_phase[0],
                "tables with loads by phase, and their line codes, are not read. Give the feeder "
                "as an OpenDSS script, or give totals as p_kw and q_kvar with r_ohm and x_ohm",
            )


def _is_of_branches(table: Table) -> bool:
    return any(map(table.has, ("from_bus", "to_bus", "r")))


class _File:
    def __init__(self, path: Path, options: ReadOptions, warnings: list[str]) -> None:
        self.path, self.options, self.warnings = path, options, warnings
        self.script: Script | None = None
        if path.suffix.lower() in (".m", ".mat"):
            script = read_variables(path, options.encoding)
            self.script = (
                script if script.values or script.doubts or path.suffix == ".mat" else None
            )
        if self.script:
            self.sheets = matrices_of(self.script)
        else:
            self.sheets = read_sheets(path, warnings, options.encoding, options.decimal)
        self.has_titles = any(sheet.title for sheet in self.sheets)

    def tables(self, role: str, title: str | None) -> list[Table]:
        """The tables of one sheet, or of all. `role` is "branches" or "buses"."""
        sheets = [sheet for sheet in self._picked(role, title) if sheet.lines]
        if not sheets:
            raise InputError(f"{self.path} {'has no matrix' if self.script else 'is empty'}")
        names, notes = self.options.column_names(of_buses=role == "buses"), list[str]()
        found = [
            t for sheet in sheets for t in find_tables(sheet, self.options.renames, names, notes)
        ]
        if not found:
            raise self._which(role, sheets) if len(sheets) > 1 else _no_header(role, sheets[0])
        self.warnings += notes[:5]
        return found

    def other_bus_tables(self, of_branches: Sheet) -> list[Table]:
        others = [sheet for sheet in self.sheets if sheet is not of_branches and sheet.lines]
        found = [t for sheet in others for t in find_tables(sheet, self.options.renames, [], [])]
        if others and not found:
            raise self._which("buses", others)
        return [table for table in found if not _is_of_branches(table)]

    def _picked(self, role: str, title: str | None) -> list[Sheet]:
        if self.script and title:
            self.script.check(title)
        sheets = [sheet for sheet in self.sheets if title in (None, sheet.title)]
        if title and not sheets:
            raise InputError(
                f"--{role}: {self.path} has no {title}; it has {_shapes(self.sheets) or 'none'}"
            )
        if not self.script:
            return sheets
        if len(sheets) > 1 and not all(find_tables(sheet, {}, [], []) for sheet in sheets):
            raise self._which(role, sheets)
        if len(sheets) > 1 and self.options.column_names(of_buses=role == "buses"):
            raise self._which(role, sheets)
        for name in [sheet.title for sheet in sheets] or list(self.script.doubts):
            self.script.check(name)
            if line := self.script.changes.get(name):
                self.warnings.append(
                    f"{self.path}, line {line} changes {name}, and was applied: "
                    "the columns' units must be those after it"
                )
        return sheets

    def _which(self, role: str, sheets: list[Sheet]) -> Question:
        def likelihood(sheet: Sheet) -> tuple[bool, int]:
            return bool(re.search(_USUAL_TITLES[role], sheet.title, re.I)), len(
                sheet.lines
            ) * _width(sheet)

        cause = f"{self.path} holds {_shapes(sheets)}; say which has the {role}, with --{role} NAME"
        return Question(cause, role, max(sheets, key=likelihood).title, "NAME")


def _width(sheet: Sheet) -> int:
    return max((len(cells) - cells.count("") for _, cells in sheet.lines), default=0)


def _shapes(sheets: list[Sheet]) -> str:
    return listed(f"{s.title} ({len(s.lines)} × {_width(s)})" for s in sheets if s.title)


def _no_header(role: str, sheet: Sheet) -> Question:
    width, option = _width(sheet), "bus_columns" if role == "buses" else "columns"
    usual: Sequence[str] = _BUS_COLUMNS if role == "buses" else _BRANCH_COLUMNS
    if role == "branches":
        first = [cells[0] for _, cells in sheet.lines]
        is_numbered = width > 4 and len(set(first)) == len(first)
        usual = usual[not is_numbered : 7 if width - is_numbered >= 6 else 5]
    cause = (
        f"{sheet.name} has no header that we know; name its {width} columns in order, with their "
        f"units, by --{option.replace('_', '-')}, using such names as "
        f"{', '.join(_BUS_COLUMNS if role == 'buses' else _BRANCH_COLUMNS)} (- skips one)"
    )
    return Question(cause, option, ",".join([*usual, *"-" * (width - len(usual))]), "NAMES")


def _more_than_one(role: str, tables: list[Table]) -> InputError:
    places = listed(f"{table.sheet.name} row {table.header_row}" for table in tables)
    cause = f"there is more than one table of {role} ({places})"
    titles = [table.sheet.title for table in tables]
    if all(titles) and len(set(titles)) == len(titles):
        return Question(f"{cause}; pick one with --{role} NAME", role, titles[0], "NAME")
    return InputError(f"{cause}; keep one")


def _joined(tables: list[Table]) -> Table:
    """One table of those that each give other columns for the same buses."""
    first, *others = tables
    for other in others:
        if first.positions.keys() & other.positions.keys() - {"name"} != {"bus"}:
            raise _more_than_one("buses", tables)
        unread = [header for header in other.headers if header.text and not header.field]
        added = [name for name in other.positions if name not in first.positions]
        rows = _rows_by_bus(
            other, {text_of(first.cell(line, "bus")) for line in first.lines}, added
        )
        lines = [
            (line[0], line[1] + rows.get(text_of(first.cell(line, "bus")), [""] * len(added)))
            for line in first.lines
        ]
        headers = [*first.headers, *map(other.header, added), *unread]
        lines = [(row, cells + [""] * len(unread)) for row, cells in lines]
        first = Table(first.sheet, first.header_row, headers, lines)
    return first


def _rows_by_bus(table: Table, known: set[str], names: list[str]) -> dict[str, list[Any]]:
    """Numbers are read here, so that an error names their own sheet."""
    rows: dict[str, list[Any]] = {}
    for row, line in enumerate(table.lines):
        bus = text_of(table.cell(line, "bus"))
        if bus in rows or bus not in known:
            raise table.error(row, "bus", f"bus {bus} is repeated, or not in the first bus table")
        rows[bus] = [
            cell
            if cell == "" or name in ("kind", "name", "in_service")
            else table.sheet.number(cell, line[0], table.header(name).text)
            for name in names
            for cell in [table.cell(line, name)]
        ]
    return rows


def _with_ties(tables: list[Table]) -> Table:
    """The branch table, followed by the rows of a sheet whose title says that they are ties."""
    if len(tables) == 1:
        return tables[0]
    main, ties = sorted(tables, key=lambda table: bool(_TIE_TITLE.search(table.sheet.title)))[:2]
    if (
        len(tables) > 2
        or _TIE_TITLE.search(main.sheet.title)
        or not _TIE_TITLE.search(ties.sheet.title)
    ):
        raise _more_than_one("branches", tables)
    for name in ties.positions.keys() - {"branch", "name"}:
        if not main.has(name) or main.header(name).unit != ties.header(name).unit:
            cause = f"{main.sheet.name} must have this column too, in the same unit"
            raise ties.sheet.error(ties.header_row, ties.header(name).text, cause)
    lines = [
        (line[0], [ties.cell(line, h.field or "") for h in main.headers]) for line in ties.lines
    ]
    return Table(main.sheet, main.header_row, main.headers, main.lines + lines, ties)
