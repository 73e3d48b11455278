"""A network from tables: two of them, or one with each load at its receiving bus."""

import cmath
import gc
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.matpower.reader import read_matpower
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.tables import headers
from hybrid_recon.formats.tables.cells import Cells
from hybrid_recon.formats.tables.columns import branches_in, buses_in
from hybrid_recon.formats.tables.finding import Table
from hybrid_recon.formats.tables.locating import locate
from hybrid_recon.formats.tables.matpower import case_in_tables
from hybrid_recon.formats.tables.questions import Question, asking_once
from hybrid_recon.network.checks import RecordError, check_size
from hybrid_recon.network.index import Index, split_ids
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus


@contextmanager
def _without_collecting() -> Iterator[None]:
    """A large table is millions of objects without cycles, and searching them takes long."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@_without_collecting()
def read_tables(path: Path, options: ReadOptions) -> Network:
    return asking_once(partial(_read, path), path, options)


def _read(path: Path, options: ReadOptions) -> Network:
    warnings: list[str] = []
    bus_table, branch_table = locate(path, options, warnings)
    if bus_table and (case := case_in_tables(bus_table, branch_table, options)):
        network = read_matpower(case, path, options.base_kv)
        return network if options.ties is None else network.with_open(options.ties)
    check_size(str(path), len(bus_table.lines) if bus_table else 0, len(branch_table.lines))
    reader = _Reader(bus_table, branch_table, options, warnings)
    return reader.network(path.resolve().name if path.is_dir() else path.stem)


def _is_total(last: Bus, others: list[Bus]) -> bool:
    total_kva = sum(complex(bus.p_kw, bus.q_kvar) for bus in others)
    is_sum = cmath.isclose(total_kva, complex(last.p_kw, last.q_kvar), rel_tol=1e-3)
    return is_sum and sum(bool(bus.p_kw) for bus in others) > 1


class _Reader:
    def __init__(
        self, buses: Table | None, branches: Table, options: ReadOptions, warnings: list[str]
    ) -> None:
        self.options, self.warnings = options, warnings
        self.branches = Cells(branches, options)
        self.buses = self.branches if buses is None else Cells(buses, options)
        # A table that gives each bus a kind is in our own format, where nothing is inferred.
        self.strict = bool(buses and buses.has("kind"))
        self.bus_rows: list[int] = []
        self._require_columns()
        self.bus_ids = [] if buses is None else self._ids(self.buses, "bus")
        self.ends = self._ids(self.branches, "from_bus"), self._ids(self.branches, "to_bus")
        self._match_whole_numbers()

    def _require_columns(self) -> None:
        for name, usual in (
            ("from_bus", "from_bus"),
            ("to_bus", "to_bus"),
            ("r", "r_ohm"),
            ("x", "x_ohm"),
        ):
            self.branches.require(name, usual)
        if self.buses is not self.branches:
            self.buses.require("bus", "bus")
        elif not (self.buses.has("p") or self.buses.has("apparent")):
            raise InputError(
                f"{self.buses.table.sheet.name} has no loads, and the loads were not found "
                "beside it: add p_kw and q_kvar columns, "
                "give the bus table with --buses FILE, or give the folder that holds both"
            )

    def network(self, name: str) -> Network:
        buses = self._receiving_buses() if self.buses is self.branches else self._listed_buses()
        buses = self._with_sources(buses)
        base_kv = {bus.id: bus.base_kv for bus in buses}
        to_kv = [base_kv.get(head, 1.0) for head in self.ends[1]]
        branches = branches_in(self.branches, self._branch_ids(), self.ends, to_kv)
        branches = self._with_ties(branches, buses)
        for cells in dict.fromkeys((self.buses, self.branches)):
            if unread := [text for text in cells.unread() if text != "-" and len(cells)]:
                self.warnings.append(f"{cells.table.sheet.name}: ignored column {listed(unread)}")
        try:
            return Network(tuple(buses), tuple(branches), name, tuple(dict.fromkeys(self.warnings)))
        except RecordError as error:
            raise self._located(error) from None
        except InputError as error:
            raise InputError(f"{self.buses.table.sheet.name}: {error}") from None

    def _located(self, error: RecordError) -> InputError:
        table = (self.buses if error.table == "bus" else self.branches).table
        rows = self.bus_rows if error.table == "bus" else range(len(table.lines))
        if error.index >= len(rows):
            return InputError(f"{table.sheet.name}: {error}")
        name = error.table if error.column == "id" else headers.parse_header(error.column).field
        if name == "branch" and table.has(name) and not self.strict:
            skip = f"{table.header(name).text}=-"
            cause = f'{error.cause}; to number the rows instead, give --columns "{skip}"'
            return Question(table.error(rows[error.index], name, cause), "columns", skip, skip)
        return table.error(rows[error.index], name or error.column, error.cause)

    def _ids(self, cells: Cells, name: str) -> list[str]:
        texts = cells.texts(name)
        if "" in texts:
            raise cells.table.error(texts.index(""), name, "the cell is empty")
        return (
            texts if self.branches.has("closed") else [text.strip("* ") or text for text in texts]
        )

    def _branch_ids(self) -> list[str]:
        table = self.branches.table
        if table.has("branch") and (table.ties is None or table.ties.has("branch")):
            return self._ids(self.branches, "branch")
        return [text or str(row) for row, text in enumerate(self.branches.texts("branch"), start=1)]

    def _match_whole_numbers(self) -> None:
        """Take 1.0 for bus 1, where a spreadsheet has saved it both ways."""
        own = set(self.bus_ids)
        names = own.union(*self.ends)
        matches = (re.fullmatch(r"(\d+)\.0+", name) for name in names if name.endswith("0"))
        alias = {m[0]: m[1] for m in matches if m and m[1] in names and not {m[0], m[1]} <= own}
        for ids in (self.bus_ids, *self.ends) if alias else ():
            ids[:] = [alias.get(name, name) for name in ids]

    def _buses_by_row(self, ids: list[str]) -> list[Bus]:
        return buses_in(self.buses, ids, self._base_kv(), self.warnings)

    def _listed_buses(self) -> list[Bus]:
        used, buses, idle = {*self.ends[0], *self.ends[1]}, [], []
        rows = self._buses_by_row(self.bus_ids)
        if rows and rows[-1].id not in used and _is_total(rows[-1], rows[:-1]):
            table, total = self.buses.table, rows.pop()
            self.warnings.append(
                f"{table.sheet.name}, row {table.lines[-1][0]} has the totals of the rows above "
                f"it, and no branch, so it was not read as bus {total.id}"
            )
        for row, bus in enumerate(rows):
            if self.strict or bus.id in used or bus.p_kw or bus.q_kvar or bus.gen_kw:
                buses.append(bus)
                self.bus_rows.append(row)
            else:
                idle.append(bus.id)
        if idle:
            self.warnings.append(f"left out bus {listed(idle)}, with neither branch nor load")
        missing = [] if self.strict else sorted(used.difference(self.bus_ids))
        if missing:
            self.warnings.append(f"bus {listed(missing)} is not listed, so it has no load")
        return buses + [self._unloaded(name, buses) for name in missing]

    def _receiving_buses(self) -> list[Bus]:
        buses: dict[str, Bus] = {}
        for row, bus in enumerate(self._buses_by_row(self.ends[1])):
            earlier = buses.get(bus.id)
            if earlier is None:
                self.bus_rows.append(row)
            if earlier is None or not (earlier.p_kw or earlier.q_kvar):
                buses[bus.id] = bus
            elif (bus.p_kw, bus.q_kvar) not in ((0, 0), (earlier.p_kw, earlier.q_kvar)):
                cause = f"bus {bus.id} already has another load from an earlier row"
                raise self.buses.table.error(row, "p", cause)
        loaded, senders = list(buses.values()), dict.fromkeys(self.ends[0])
        return loaded + [self._unloaded(name, loaded) for name in senders if name not in buses]

    def _unloaded(self, name: str, others: list[Bus]) -> Bus:
        return Bus(name, "load", self.options.base_kv or (others[0].base_kv if others else 1.0))

    def _base_kv(self) -> list[float]:
        given = self.options.base_kv
        found = self.buses.quantities("base", headers.VOLTAGE, required=given is None)
        if given is not None and set(found) - {None, given}:
            self.warnings.append("--base-kv was not used where the table gives a base voltage")
        if given is None and not self.buses.has("base"):
            if self.branches.table.header("r").unit not in headers.PER_UNIT or self.branches.has(
                "max"
            ):
                cause = f"{self.buses.table.sheet.name} has no base_kv column; give --base-kv"
                raise Question(cause, "base_kv", 1.0, "KV")
            self.warnings.append("without --base-kv, currents in amperes are those at 1 kV")
        return [(given or 1.0) if kv is None else kv for kv in found]

    def _with_sources(self, buses: list[Bus]) -> list[Bus]:
        if self.options.sources is not None:
            names = split_ids(self.options.sources)
            if unknown := set(names) - {bus.id for bus in buses}:
                raise InputError(f"--sources: there is no bus {listed(sorted(unknown))}")
        elif self.strict:
            return buses
        else:
            receivers = set(self.ends[1])
            names = [bus.id for bus in buses if bus.id not in receivers]
            if len(names) != 1:
                hint = f" (no branch ends at {listed(names)})" if names else ""
                cause = (
                    f"{self.buses.table.sheet.name} marks no source bus{hint}; give --sources IDS"
                )
                raise Question(cause, "sources", names or self.ends[0][:1], "IDS")
            self.warnings.append(f"bus {names[0]}, at which no branch ends, is taken as the source")
        return [replace(bus, kind="source") if bus.id in names else bus for bus in buses]

    def _with_ties(self, branches: list[Branch], buses: list[Bus]) -> list[Branch]:
        table = self.branches.table
        if self.options.ties is not None:
            index, ties = Index(table.sheet.name, buses, branches), split_ids(self.options.ties)
            numbers = [index.find_branch(text) for text in ties]
            if None in numbers:
                raise InputError(
                    f"--ties: {table.sheet.name} has no branch {ties[numbers.index(None)]}"
                )
            branches = [replace(b, closed=row not in numbers) for row, b in enumerate(branches)]
        elif not any(map(table.has, ("closed", "open", "in_service"))):
            loops = len(branches) - sum(bus.kind != "source" for bus in buses)
            if loops > 0 and all(branch.closed for branch in branches):
                cause = (
                    f"{table.sheet.name} has {loops} loops but no column `closed` to say which "
                    "branches are open; give --ties IDS (often they are the last rows)"
                )
                raise Question(cause, "ties", [branch.id for branch in branches[-loops:]], "IDS")
        ideal = [b.id for b in branches if not (b.closed or b.r_ohm or b.x_ohm or self.strict)]
        if ideal:
            self.warnings.append(
                f"tie {listed(ideal)} has no impedance, so it acts as an ideal switch"
            )
        return branches
