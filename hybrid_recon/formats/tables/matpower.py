"""MATPOWER's bus and branch matrices, saved as tables under its own column names."""

import numpy as np

from hybrid_recon.formats.matpower.case import GENERATOR_BUS, REFERENCE_BUS, Case, checked_case
from hybrid_recon.formats.options import ReadOptions
from hybrid_recon.formats.tables.headers import squeezed
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.table import Table

# Its manual and its case files spell some of them differently.
_BUS = "busi bustype|type pd qd gs bs busarea|area vm va basekv zone vmax vmin"
_BRANCH = "fbus tbus brr|r brx|x brb|b ratea rateb ratec tap|ratio shift|angle brstatus|status"
_TYPE, _VM = 1, 7


def case_in_tables(buses: Table, branches: Table, options: ReadOptions) -> Case | None:
    """None unless both tables have all of MATPOWER's columns, and no units of their own."""
    places = _places(buses, _BUS), _places(branches, _BRANCH)
    if None in places[0] + places[1] or options.units or options.sources is not None:
        return None
    if options.base_mva is None:
        cause = f"{branches.sheet.name} has MATPOWER's columns, in per unit; give --base-mva"
        raise Question(cause, "base_mva", 1.0, "MVA")
    bus, branch = _matrix(buses, places[0]), _matrix(branches, places[1])
    for row in np.flatnonzero(bus[:, _TYPE] == GENERATOR_BUS)[:1]:
        cause = "a generator's output is in MATPOWER's gen matrix; give the whole case as a .m file"
        raise buses.error(int(row), "kind", cause)
    sources = bus[bus[:, _TYPE] == REFERENCE_BUS]
    gen = [[source[0], 0, 0, 0, 0, source[_VM], options.base_mva, 1] for source in sources]
    fields = {"baseMVA": options.base_mva, "bus": bus, "branch": branch}
    return checked_case(fields | ({"gen": gen} if gen else {}), buses.sheet.name)


def _places(table: Table, columns: str) -> list[int | None]:
    place = {squeezed(header.text): number for number, header in enumerate(table.headers)}
    return [
        next((place[name] for name in names.split("|") if name in place), None)
        for names in columns.split()
    ]


def _matrix(table: Table, places: list) -> np.ndarray:
    number, headers = table.sheet.number, table.headers
    rows = [[number(cells[i], row, headers[i].text) for i in places] for row, cells in table.lines]
    return np.array(rows).reshape(-1, len(places))
