"""A network from tables: two of them, or one with each load at its receiving bus."""

import cmath
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.files import NOT_UTF_8
from hybrid_recon.formats.matpower.reader import read_matpower
from hybrid_recon.formats.tables import headers
from hybrid_recon.formats.tables.locating import locate
from hybrid_recon.formats.tables.matpower import case_in_tables
from hybrid_recon.formats.tables.options import ReadOptions
from hybrid_recon.formats.tables.questions import Question, as_option_text, asking_once
from hybrid_recon.formats.tables.records.branches import branches_in
from hybrid_recon.formats.tables.records.buses import buses_in
from hybrid_recon.formats.tables.records.cells import Cells
from hybrid_recon.formats.tables.records.names import refuse_misspelled_buses, usual_spellings
from hybrid_recon.formats.tables.records.supply import (
    evident_source,
    named_sources,
    require_marked_ties,
    with_ties_open,
)
from hybrid_recon.formats.tables.table import Table
from hybrid_recon.formats.tables.unread import ask_about_unread_columns
from hybrid_recon.formats.tables.versions import migrated_from_version_1
from hybrid_recon.network.checks import RecordError, check_size, lines_between_voltages
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

_BRANCH_HEADERS = {"from_bus": "from_bus", "to_bus": "to_bus", "r": "r_ohm", "x": "x_ohm"}
_OFF_NOMINAL_RATIOS = (0.5, 2.0)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector, which would search a large table's millions of objects in vain."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@_without_garbage_collection()
def read_tables(path: Path, options: ReadOptions) -> Network:
    """Read a network from a folder, a text file, a workbook or the matrices of a MATLAB file."""
    warnings: list[str] = []
    try:
        return asking_once(partial(_read, path, warnings), path, options)
    except InputError as error:
        # In a wrong code page, headers such as "R (Ω)" are not recognised.
        if doubts := [warning for warning in warnings if warning.endswith(NOT_UTF_8)]:
            raise InputError(f"{doubts[0]}. {error}") from None
        raise


def _read(path: Path, warnings: list[str], options: ReadOptions) -> Network:
    bus_table, branch_table = locate(path, options, warnings)
    if bus_table and (case := case_in_tables(bus_table, branch_table, options)):
        network = read_matpower(case, path, options.base_kv)
        return network if options.ties is None else network.with_open(options.ties)
    check_size(str(path), len(bus_table.lines) if bus_table else 0, len(branch_table.lines))
    reader = _Reader(bus_table, branch_table, options, warnings)
    return reader.network(path.resolve().name if path.is_dir() else path.stem)


class _Reader:
    """Makes a network of its tables. Without a bus table, `buses` are the branch table's cells."""

    def __init__(
        self, buses: Table | None, branches: Table, options: ReadOptions, warnings: list[str]
    ) -> None:
        self.options = options
        self.warnings = warnings
        self.branches = Cells(branches, options)
        self.buses = self.branches if buses is None else Cells(buses, options)
        self.has_bus_table = buses is not None
        # A table that gives each bus a kind is in our own format, where nothing is inferred.
        self.is_our_format = buses is not None and buses.has("kind")
        self.row_of_bus: list[int] = []  # for each bus that has a row, counted from 0
        self._require_columns()
        self.bus_ids = self._ids(self.buses, "bus") if self.has_bus_table else []
        self.from_ids = self._ids(self.branches, "from_bus")
        self.to_ids = self._ids(self.branches, "to_bus")
        self._spell_ids_alike()

    def network(self, name: str) -> Network:
        buses = self._listed_buses() if self.has_bus_table else self._receiving_buses()
        branches = self._read_branches(buses)
        buses = self._with_sources(buses, branches)
        table = self.branches.table
        if self.options.ties is None:
            require_marked_ties(table, buses, branches)
        refuse_misspelled_buses(table, buses, branches, self._unlisted(buses, branches))
        self._note_ideal_ties(branches)
        for cells in dict.fromkeys((self.buses, self.branches)):
            ask_about_unread_columns(cells.table, cells.fields_read, self.warnings)
        if table.ties:
            ask_about_unread_columns(table.ties, table.ties.positions, self.warnings)
        try:
            network = Network(tuple(buses), tuple(branches), name, tuple(self.warnings))
        except RecordError as error:
            raise self._located(error) from None
        except InputError as error:
            raise InputError(f"{self.buses.table.sheet.name}: {error}") from None
        if not self.buses.has("format_version"):  # What we wrote is meant as it stands.
            self._refuse_unlikely_voltages(network)
        elif 1 in self.buses.numbers("format_version"):
            network = migrated_from_version_1(network)
        return network

    def _require_columns(self) -> None:
        for name, usual_header in _BRANCH_HEADERS.items():
            self.branches.require(name, usual_header)
        if not len(self.branches) and not self.has_bus_table:
            raise InputError(f"{self.branches.table.sheet.name} has no rows under its header")
        if self.has_bus_table:
            self.buses.require("bus", "bus")
        elif not (self.buses.has("p") or self.buses.has("apparent")):
            raise InputError(
                f"{self.buses.table.sheet.name} has no loads, and the loads were not found "
                "beside it: add p_kw and q_kvar columns, "
                "give the bus table with --buses FILE, or give the folder that holds both"
            )

    def _located(self, error: RecordError) -> InputError:
        """Restate a fault in a record with its file, row and column."""
        is_of_bus = error.table == "bus"
        table = self.buses.table if is_of_bus else self.branches.table
        rows = self.row_of_bus if is_of_bus else range(len(table.lines))
        if error.index >= len(rows):
            return InputError(f"{table.sheet.name}: {error}")
        row = rows[error.index]
        name = error.table if error.column == "id" else headers.parse_header(error.column).field
        if name == "branch" and table.has(name) and not self.is_our_format:
            skip = f"{as_option_text(table.header(name).text)}=-"
            cause = f'{error.cause}; to number the rows instead, give --columns "{skip}"'
            return Question(table.error(row, name, cause), "columns", skip, skip)
        return table.error(row, name or error.column, error.cause)

    def _ids(self, cells: Cells, name: str) -> list[str]:
        """Read a column of ids, without the asterisks that mark ties."""
        texts = cells.texts(name)
        if "" in texts:
            raise cells.table.error(texts.index(""), name, "the cell is empty")
        if self.branches.has("closed"):
            return texts
        return [text.strip("* ") or text for text in texts]

    def _branch_ids(self) -> list[str]:
        """Read the branches' ids. Where a sheet has no column for them, number its rows."""
        table = self.branches.table
        if table.has("branch") and (table.ties is None or table.ties.has("branch")):
            return self._ids(self.branches, "branch")
        return [text or str(row) for row, text in enumerate(self.branches.texts("branch"), start=1)]

    def _spell_ids_alike(self) -> None:
        usual = usual_spellings(self.bus_ids, self.to_ids + self.from_ids)
        if not usual:
            return
        for ids in (self.bus_ids, self.from_ids, self.to_ids):
            ids[:] = [usual.get(name, name) for name in ids]
        respelled = [
            f"{name} as {spelling}"
            for name, spelling in usual.items()
            if name not in (spelling, f"{spelling}.0")
        ]
        if respelled:
            self.warnings.append(f"read bus {listed(respelled)}")

    def _listed_buses(self) -> list[Bus]:
        """Read the bus table, and add the buses that only the branches name."""
        connected = {*self.from_ids, *self.to_ids}
        rows = buses_in(self.buses, self.bus_ids, self._base_kv(), self.warnings)
        if rows and rows[-1].id not in connected and _is_total(rows[-1], rows[:-1]):
            total = rows.pop()
            table = self.buses.table
            self.warnings.append(
                f"{table.sheet.name}, row {table.lines[-1][0]} has the totals of the rows above "
                f"it, and no branch, so it was not read as bus {total.id}"
            )
        if self.is_our_format:
            self.row_of_bus = list(range(len(rows)))
            return rows
        buses = []
        idle = []
        for row, bus in enumerate(rows):
            if bus.id in connected or bus.p_kw or bus.q_kvar or bus.gen_kw or bus.gen_kvar:
                buses.append(bus)
                self.row_of_bus.append(row)
            else:
                idle.append(bus.id)
        if idle:
            self.warnings.append(f"left out bus {listed(idle)}, with neither branch nor load")
        names = sorted(connected.difference(self.bus_ids))
        if names:
            self.warnings.append(f"bus {listed(names)} is not listed, so it has no load")
        return buses + [self._unloaded(name, buses) for name in names]

    def _receiving_buses(self) -> list[Bus]:
        """Read a bus from each branch's row, and add those at which no branch ends."""
        buses: dict[str, Bus] = {}
        rows = buses_in(self.buses, self.to_ids, self._base_kv(), self.warnings)
        for row, bus in enumerate(rows):
            if bus.id in buses:
                buses[bus.id] = self._merged(buses[bus.id], bus, row)
            else:
                buses[bus.id] = bus
                self.row_of_bus.append(row)
        receivers = list(buses.values())
        senders = [name for name in dict.fromkeys(self.from_ids) if name not in buses]
        return receivers + [self._unloaded(name, receivers) for name in senders]

    def _unlisted(self, buses: list[Bus], branches: list[Branch]) -> set[str]:
        """Find the buses for which no row states a load. A tie's 0 is only a filler."""
        if self.has_bus_table:
            return {bus.id for bus in buses}.difference(self.bus_ids)
        loads = self.buses.texts("p" if self.buses.has("p") else "apparent")
        rows = zip(branches, loads, strict=True)
        stated = {branch.to_bus for branch, load in rows if load and branch.closed}
        return {bus.id for bus in buses if not (bus.p_kw or bus.q_kvar or bus.gen_kw)} - stated

    def _merged(self, earlier: Bus, later: Bus, row: int) -> Bus:
        """Join what two rows say of one bus. A tie's row may repeat a value, or leave it out."""
        changes = {}
        for item in fields(Bus):
            before = getattr(earlier, item.name)
            after = getattr(later, item.name)
            if after in (before, item.default) or (after == 0 and before):
                continue
            if before not in (item.default, 0):
                what = "load" if item.name in ("p_kw", "q_kvar") else item.name
                cause = f"bus {later.id} already has another {what} from an earlier row"
                name = headers.parse_header(item.name).field or item.name
                raise self.buses.table.error(row, name, cause)
            changes[item.name] = after
        return replace(earlier, **changes)

    def _unloaded(self, name: str, others: list[Bus]) -> Bus:
        base_kv = self.options.base_kv or (others[0].base_kv if others else 1.0)
        return Bus(name, "load", base_kv)

    def _base_kv(self) -> list[float]:
        """Read each row's base voltage, from the table or else from --base-kv."""
        given = self.options.base_kv
        stated = self.buses.quantities("base", headers.VOLTAGE, required=given is None)
        if given is not None and set(stated) - {None, given}:
            self.warnings.append("--base-kv was not used where the table gives a base voltage")
        if given is None and not self.buses.has("base"):
            if self._needs_base_kv():
                cause = f"{self.buses.table.sheet.name} has no base_kv column; give --base-kv"
                raise Question(cause, "base_kv", 1.0, "KV")
            self.warnings.append("without --base-kv, currents in amperes are those at 1 kV")
        return [(given or 1.0) if kv is None else kv for kv in stated]

    def _needs_base_kv(self) -> bool:
        """Tell whether any column of the branches is in ohms, siemens or amperes."""
        table = self.branches.table
        units = [table.header(name).unit for name in ("r", "x", "g", "b") if table.has(name)]
        is_per_unit = all(unit in headers.PER_UNIT for unit in units)
        return not is_per_unit or table.has("max") or table.has("max_from")

    def _read_branches(self, buses: list[Bus]) -> list[Branch]:
        base_kv = {bus.id: bus.base_kv for bus in buses}
        to_kv = [base_kv.get(name, 1.0) for name in self.to_ids]
        ends = self.from_ids, self.to_ids
        branches = branches_in(self.branches, self._branch_ids(), ends, to_kv)
        if self.options.ties is None:
            return branches
        return with_ties_open(self.branches.table, branches, self.options.ties)

    def _with_sources(self, buses: list[Bus], branches: list[Branch]) -> list[Bus]:
        if self.options.sources is not None:
            names = named_sources(self.options.sources, buses)
        elif self.is_our_format:
            names = []
        else:
            names = [evident_source(self.buses.table, buses, branches, self.bus_ids)]
            self.warnings.append(f"bus {names[0]}, at which no branch ends, is taken as the source")
        buses = [replace(bus, kind="source") if bus.id in names else bus for bus in buses]
        if self.has_bus_table and self.buses.has("voltage_pu"):
            self._take_set_voltages(buses)
        return buses

    def _take_set_voltages(self, buses: list[Bus]) -> None:
        """Set the sources to their "V (pu)". At a load bus that is a result, or a first guess."""
        voltages_pu = self.buses.numbers("voltage_pu")
        if self.buses.has("v_set_pu"):
            return
        for number, row in enumerate(self.row_of_bus):
            voltage_pu = voltages_pu[row]
            if buses[number].kind != "load" and voltage_pu:
                buses[number] = replace(buses[number], v_set_pu=voltage_pu)

    def _note_ideal_ties(self, branches: list[Branch]) -> None:
        ideal = [tie.id for tie in branches if not (tie.closed or tie.r_ohm or tie.x_ohm)]
        if ideal and not self.is_our_format:
            self.warnings.append(
                f"tie {listed(ideal)} has no impedance, so it acts as an ideal switch"
            )

    def _refuse_unlikely_voltages(self, network: Network) -> None:
        """Refuse a line between two voltage levels, and a ratio that is not off-nominal."""
        table = self.branches.table
        if mixed := lines_between_voltages(network.buses, network.branches):
            row, from_kv, to_kv = mixed[0]
            line = network.branches[row]
            cause = (
                f"line {line.id} joins bus {line.from_bus} to bus {line.to_bus}, which is "
                f"{from_kv:g} to {to_kv:g} kV; correct base_kv, or write transformer in a column "
                "`kind`, with its ohms referred to the to end"
            )
            raise table.error(row, "to_bus", cause)
        least, most = _OFF_NOMINAL_RATIOS
        for row, branch in enumerate(network.branches):
            if not least <= branch.ratio <= most:
                cause = (
                    f"{branch.ratio:g} is not an off-nominal ratio, which is near 1; "
                    "the nominal ratio follows from the buses' base_kv"
                )
                raise table.error(row, "ratio", cause)


def _is_total(last: Bus, others: list[Bus]) -> bool:
    """Tell whether a bus's load is the sum of several others' loads."""
    total_kva = sum(complex(bus.p_kw, bus.q_kvar) for bus in others)
    is_sum = cmath.isclose(total_kva, complex(last.p_kw, last.q_kvar), rel_tol=1e-3)
    return is_sum and sum(bool(bus.p_kw) for bus in others) > 1
