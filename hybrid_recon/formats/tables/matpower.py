"""MATPOWER's bus and branch matrices, saved as tables under its own column names."""

import numpy as np

from hybrid_recon.formats.matpower.case import GENERATOR_BUS, REFERENCE_BUS, Case, checked_case
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.options import ReadOptions
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.table import Table

# MATPOWER's columns in order. Its manual and its case files spell some of them differently.
_BUS_COLUMNS = "busi bustype|type pd qd gs bs busarea|area vm va basekv zone vmax vmin"
_BRANCH_COLUMNS = (
    "fbus tbus brr|r brx|x brb|b ratea rateb ratec tap|ratio shift|angle brstatus|status"
)
# Columns of the bus matrix, counted from 0.
_NUMBER = 0
_TYPE = 1
_VM = 7


def case_in_tables(buses: Table, branches: Table, options: ReadOptions) -> Case | None:
    """Make a case of two tables that have all of MATPOWER's columns, or else return None.

    Tables for which the user gives units or sources are not taken as MATPOWER's.
    """
    bus_positions = _positions(buses, _BUS_COLUMNS)
    branch_positions = _positions(branches, _BRANCH_COLUMNS)
    if not bus_positions or not branch_positions or options.units or options.sources is not None:
        return None
    if options.base_mva is None:
        cause = f"{branches.sheet.name} has MATPOWER's columns, in per unit; give --base-mva"
        raise Question(cause, "base_mva", 1.0, "MVA")
    bus = _matrix(buses, bus_positions)
    fields = {
        "baseMVA": options.base_mva,
        "bus": bus,
        "branch": _matrix(branches, branch_positions),
    }
    generator_rows = np.flatnonzero(bus[:, _TYPE] == GENERATOR_BUS)
    if len(generator_rows):
        cause = "a generator's output is in MATPOWER's gen matrix; give the whole case as a .m file"
        raise buses.error(int(generator_rows[0]), "kind", cause)
    sources = bus[bus[:, _TYPE] == REFERENCE_BUS]
    if len(sources):
        # The columns of gen are bus, Pg, Qg, Qmax, Qmin, Vg, mBase and status.
        fields["gen"] = [
            [source[_NUMBER], 0, 0, 0, 0, source[_VM], options.base_mva, 1] for source in sources
        ]
    return checked_case(fields, buses.sheet.name)


def _positions(table: Table, columns: str) -> list[int] | None:
    """Find each of MATPOWER's columns in a table, or return None if one is missing."""
    position_of = {squeezed(header.text): place for place, header in enumerate(table.headers)}
    positions = []
    for spellings in columns.split():
        present = [name for name in spellings.split("|") if name in position_of]
        if not present:
            return None
        positions.append(position_of[present[0]])
    return positions


def _matrix(table: Table, positions: list[int]) -> np.ndarray:
    rows = [
        [table.sheet.number(cells[place], row, table.headers[place].text) for place in positions]
        for row, cells in table.lines
    ]
    return np.array(rows).reshape(-1, len(positions))
