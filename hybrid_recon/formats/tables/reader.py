"""A network from tables: two of them, or one with each load at its receiving bus."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.tables import headers
from hybrid_recon.formats.tables.cells import Cells
from hybrid_recon.formats.tables.finding import Table, find_tables
from hybrid_recon.formats.tables.sheets import Line, read_sheets
from hybrid_recon.network.checks import RecordError, check_size
from hybrid_recon.network.network import Branch, Bus, Network, split_ids

TABLE_FORMAT_VERSION = 1
_KINDS = {
    **dict.fromkeys(("source", "slack", "ref", "swing", "substation", "feeder"), "source"),
    **dict.fromkeys(("load", "pq"), "load"),
    **dict.fromkeys(("generator", "pv"), "generator"),
}
_BUS_NUMBERS = ("v_set_pu", "v_min_pu", "v_max_pu", "priority", "x", "y", "angle_deg")
_BRANCH_NUMBERS = ("failures_per_year", "repair_hours", "ratio", "shift_deg")
_BRANCH_WORDS = ("from_switch", "to_switch", "open_end", "locked_end")
_POWERS = {"gen_p": "gen_kw", "gen_q": "gen_kvar", "shunt_p": "shunt_kw", "shunt_q": "shunt_kvar"}


def read_tables(path: Path, options: ReadOptions) -> Network:
    warnings: list[str] = []
    bus_table, branch_table = _locate(path, options, warnings)
    check_size(str(path), len(bus_table.lines) if bus_table else 0, len(branch_table.lines))
    reader = _Reader(bus_table, branch_table, options, warnings)
    return reader.network(path.resolve().name if path.is_dir() else path.stem)


def _locate(path: Path, options: ReadOptions, warnings: list[str]) -> tuple[Table | None, Table]:
    files = [(path, False)]
    if path.is_dir():
        files = [(path / "branches.csv", False), (Path(options.buses or path / "buses.csv"), True)]
    elif options.buses:
        files.append((Path(options.buses), True))
    tables = []
    for file, of_buses in files:
        notes: list[str] = []
        names = options.column_names(of_buses=of_buses)
        sheets = read_sheets(file, warnings, options.encoding, options.decimal)
        found = [t for s in sheets for t in find_tables(s, options.renames, names, notes)]
        if not found:
            raise InputError(_no_header(file, of_buses, any(sheet.lines for sheet in sheets)))
        tables += found
        warnings += notes[:5]
    of_branches = [table for table in tables if any(map(table.has, ("from_bus", "to_bus", "r")))]
    of_nodes = [table for table in tables if all(table is not other for other in of_branches)]
    for kind, candidates in (("branch", of_branches), ("bus", of_nodes)):
        if len(candidates) > 1:
            places = listed(f"{t.sheet.name} row {t.header_row}" for t in candidates)
            raise InputError(f"there is more than one {kind} table ({places}); keep one")
    if not of_branches:
        raise InputError(
            f"{path} has no branch table with from_bus and to_bus; give the folder that holds "
            'buses.csv and branches.csv, or name the columns: --columns "THAT=from_bus,…"'
        )
    return (of_nodes[0] if of_nodes else None), of_branches[0]


def _no_header(file: Path, of_buses: bool, has_rows: bool) -> str:
    if not has_rows:
        return f"{file} is empty"
    option = "--bus-columns bus,p_kw,q_kvar"
    if not of_buses:
        option = "--columns branch,from_bus,to_bus,r_ohm,x_ohm,closed (and --buses FILE for loads)"
    return f"{file} has no header that we know; name its columns in order, as in {option}"


class _Reader:
    def __init__(
        self, buses: Table | None, branches: Table, options: ReadOptions, warnings: list[str]
    ) -> None:
        self.options, self.warnings = options, warnings
        self.branches = Cells(branches, options)
        self.buses = Cells(buses, options) if buses else self.branches
        # A table that gives each bus a kind is in our own format, where nothing is inferred.
        self.strict = bool(buses and buses.has("kind"))
        self.per_unit = {"pu": 1000 * (options.base_mva or 0)}
        self.bus_lines: list[Line] = []

    def network(self, name: str) -> Network:
        self.branches.require({"from_bus": "from_bus", "to_bus": "to_bus"})
        self.branches.require({"r": "r_ohm", "x": "x_ohm"})
        if self.buses is self.branches and not self.buses.table.has("p"):
            raise InputError(
                f"{self.buses.table.sheet.name} has no loads: add p_kw and q_kvar columns, "
                "give the bus table with --buses FILE, or give the folder that holds both"
            )
        self.buses.require({"p": "p_kw", "q": "q_kvar"})
        buses = self._listed_buses() if self.buses is not self.branches else self._receiving_buses()
        buses = self._with_sources(buses)
        base_kv = {bus.id: bus.base_kv for bus in buses}
        lines = self.branches.table.lines
        branches = [self._branch(line, row, base_kv) for row, line in enumerate(lines, start=1)]
        branches = self._with_ties(branches, buses)
        for cells in {id(cells): cells for cells in (self.buses, self.branches)}.values():
            if unread := [text for text in cells.unread() if text != "-" and cells.table.lines]:
                self.warnings.append(f"{cells.table.sheet.name}: ignored column {listed(unread)}")
        try:
            return Network(tuple(buses), tuple(branches), name, tuple(dict.fromkeys(self.warnings)))
        except RecordError as error:
            raise self._located(error) from None
        except InputError as error:
            raise InputError(f"{self.buses.table.sheet.name}: {error}") from None

    def _located(self, error: RecordError) -> InputError:
        table = (self.buses if error.table == "bus" else self.branches).table
        lines = self.bus_lines if error.table == "bus" else table.lines
        if error.index >= len(lines):
            return InputError(f"{table.sheet.name}: {error}")
        name = error.table if error.column == "id" else headers.parse_header(error.column).field
        cause = error.cause
        if name == "branch" and table.has(name) and not self.strict:
            cause += f'; to number the rows instead, give --columns "{table.header(name).text}=-"'
        return table.error(lines[error.index], name or error.column, cause)

    def _id(self, cells: Cells, line: Line, name: str) -> str:
        text = cells.text(line, name)
        if not text:
            raise cells.table.error(line, name, "the cell is empty")
        return text if self.branches.table.has("closed") else text.strip("* ") or text

    def _ends(self, line: Line) -> tuple[str, str]:
        return self._id(self.branches, line, "from_bus"), self._id(self.branches, line, "to_bus")

    def _listed_buses(self) -> list[Bus]:
        self.buses.require({"bus": "bus"})
        used = dict.fromkeys(end for line in self.branches.table.lines for end in self._ends(line))
        buses, idle = [], []
        for line in self.buses.table.lines:
            bus = self._bus(line, self._id(self.buses, line, "bus"))
            if self.strict or bus.id in used or bus.p_kw or bus.q_kvar or bus.gen_kw:
                buses.append(bus)
                self.bus_lines.append(line)
            else:
                idle.append(bus.id)
        if idle:
            self.warnings.append(f"left out bus {listed(idle)}, with neither branch nor load")
        missing = [] if self.strict else list(used.keys() - {bus.id for bus in buses})
        if missing:
            self.warnings.append(f"bus {listed(sorted(missing))} is not listed, so it has no load")
        return buses + [self._unloaded(name, buses) for name in sorted(missing)]

    def _receiving_buses(self) -> list[Bus]:
        lines = self.branches.table.lines
        buses: dict[str, Bus] = {}
        for line in lines:
            bus = self._bus(line, self._ends(line)[1])
            earlier = buses.get(bus.id)
            if earlier is None:
                self.bus_lines.append(line)
            if earlier is None or not (earlier.p_kw or earlier.q_kvar):
                buses[bus.id] = bus
            elif (bus.p_kw, bus.q_kvar) not in ((0, 0), (earlier.p_kw, earlier.q_kvar)):
                cause = f"bus {bus.id} already has another load from an earlier row"
                raise self.buses.table.error(line, "p", cause)
        senders = dict.fromkeys(self._ends(line)[0] for line in lines)
        loaded = list(buses.values())
        return loaded + [self._unloaded(name, loaded) for name in senders if name not in buses]

    def _unloaded(self, name: str, others: list[Bus]) -> Bus:
        return Bus(name, "load", self.options.base_kv or (others[0].base_kv if others else 1.0))

    def _bus(self, line: Line, name: str) -> Bus:
        cells, power = self.buses, headers.POWER | self.per_unit
        if (cells.number(line, "format_version") or 0) > TABLE_FORMAT_VERSION:
            raise cells.table.error(line, "format_version", "a newer hybrid-recon wrote this file")
        kind = self._kind(line) if self.strict else "load"
        values: dict[str, Any] = {
            ours: cells.quantity(line, theirs, power) for theirs, ours in _POWERS.items()
        }
        for theirs, ours in (("p", "p_kw"), ("q", "q_kvar")):
            needed = self.strict and kind != "source"
            values[ours] = cells.quantity(line, theirs, power, required=needed)
        if (values["p_kw"] is None) != (values["q_kvar"] is None):
            self.warnings.append("where a load has only one of P and Q, the other was read as 0")
        if capacitor := cells.quantity(line, "capacitor", power):
            values["gen_kvar"] = (values["gen_kvar"] or 0) + capacitor
            self.warnings.append("capacitors were read as a constant injection of reactive power")
        if cells is not self.branches:
            values |= {column: cells.number(line, column) for column in _BUS_NUMBERS}
            if cells.table.has("longitude"):
                values["x"] = cells.number(line, "longitude")
            values["in_service"] = cells.flag(line, "in_service", True)
        return Bus(name, kind, self._base_kv(line), **_given(values))

    def _kind(self, line: Line) -> str:
        text = self.buses.text(line, "kind")
        if text.casefold() not in _KINDS:
            skip = f'--columns "{self.buses.table.header("kind").text}=-"'
            cause = f"{text!r} is not source or load; or give {skip} and --sources IDS"
            raise self.buses.table.error(line, "kind", cause)
        return _KINDS[text.casefold()]

    def _base_kv(self, line: Line) -> float:
        table, given = self.buses.table, self.options.base_kv
        needed = table.has("base") and given is None
        found = self.buses.quantity(line, "base", headers.VOLTAGE, required=needed)
        if found is not None and given not in (None, found):
            self.warnings.append("--base-kv was not used where the table gives a base voltage")
        if found is not None or given is not None:
            return found if found is not None else float(given or 0)
        if self.branches.table.header("r").unit == "pu" and not self.branches.table.has("max"):
            self.warnings.append("without --base-kv, currents in amperes are those at 1 kV")
            return 1.0
        raise InputError(f"{table.sheet.name} has no base_kv column; give --base-kv")

    def _with_sources(self, buses: list[Bus]) -> list[Bus]:
        if self.options.sources is not None:
            names = split_ids(self.options.sources)
            if unknown := set(names) - {bus.id for bus in buses}:
                raise InputError(f"--sources: there is no bus {listed(sorted(unknown))}")
        elif self.strict:
            return buses
        else:
            receivers = {self._ends(line)[1] for line in self.branches.table.lines}
            names = [bus.id for bus in buses if bus.id not in receivers]
            if len(names) != 1:
                hint = f" (no branch ends at {listed(names)})" if names else ""
                sheet = self.buses.table.sheet.name
                raise InputError(f"{sheet} marks no source bus{hint}; give --sources IDS")
            self.warnings.append(f"bus {names[0]}, at which no branch ends, is taken as the source")
        return [replace(bus, kind="source") if bus.id in names else bus for bus in buses]

    def _branch(self, line: Line, row: int, base_kv: Mapping[str, float]) -> Branch:
        cells, (tail, head) = self.branches, self._ends(line)
        kv = base_kv.get(head, 1.0)
        length_km = cells.quantity(line, "length", headers.LENGTH)
        ohms = headers.IMPEDANCE | {"pu": kv**2 / (self.options.base_mva or 1)} | headers.PER_LENGTH
        amperes = headers.CURRENT | {"kva": 1 / (3**0.5 * kv or 1), "mva": 1e3 / (3**0.5 * kv or 1)}
        microsiemens = headers.ADMITTANCE | {"pu": 1e6 / (ohms["pu"] or 1)}
        values: dict[str, Any] = {name: cells.number(line, name) for name in _BRANCH_NUMBERS}
        values |= {name: cells.text(line, name) or None for name in _BRANCH_WORDS}
        for name in ("r", "x"):
            values[f"{name}_ohm"] = cells.quantity(line, name, ohms, required=True)
            if cells.unit(name, ohms) in headers.PER_LENGTH:
                if length_km is None:
                    raise cells.table.error(line, "length", "ohms per length need a length")
                values[f"{name}_ohm"] *= length_km
        values |= {
            "length_km": length_km,
            "max_a": cells.quantity(line, "max", amperes),
            "max_from_a": cells.quantity(line, "max_from", headers.CURRENT),
            "g_us": cells.quantity(line, "g", microsiemens),
            "b_us": cells.quantity(line, "b", microsiemens),
            "switchable": cells.flag(line, "switchable", True) > cells.flag(line, "locked", False),
            "closed": self._is_closed(line),
        }
        if cells.table.has("kind") and cells.table.header("kind").text.casefold() == "kind":
            values["kind"] = cells.text(line, "kind").casefold() or None
        name = self._id(cells, line, "branch") if cells.table.has("branch") else str(row)
        return Branch(name, tail, head, **_given(values))

    def _is_closed(self, line: Line) -> bool:
        cells = self.branches
        if cells.table.has("closed"):
            return cells.flag(line, "closed")
        if cells.table.has("in_service"):
            return cells.flag(line, "in_service")
        starred = any(isinstance(cell, str) and "*" in cell[:1] + cell[-1:] for cell in line[1])
        return not starred and not cells.flag(line, "open", False)

    def _with_ties(self, branches: list[Branch], buses: list[Bus]) -> list[Branch]:
        table = self.branches.table
        if self.options.ties is not None:
            ties = set(split_ids(self.options.ties))
            if unknown := ties - {branch.id for branch in branches}:
                raise InputError(
                    f"--ties: {table.sheet.name} has no branch {listed(sorted(unknown))}"
                )
            branches = [replace(branch, closed=branch.id not in ties) for branch in branches]
        elif not any(map(table.has, ("closed", "open", "in_service"))):
            loops = len(branches) - sum(bus.kind != "source" for bus in buses)
            if loops > 0 and all(branch.closed for branch in branches):
                raise InputError(
                    f"{table.sheet.name} has {loops} loops but no column `closed` to say which "
                    "branches are open; give --ties IDS"
                )
        ideal = [b.id for b in branches if not (b.closed or b.r_ohm or b.x_ohm or self.strict)]
        if ideal:
            self.warnings.append(
                f"tie {listed(ideal)} has no impedance, so it acts as an ideal switch"
            )
        return branches


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
