"""A network as a MATPOWER case: its own case with what has changed, or a newly built one."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.formats.extras import STUDY_FIELDS, extras_of_branches, extras_of_buses
from hybrid_recon.formats.files import replacing, write_text
from hybrid_recon.formats.matpower.building import build_case
from hybrid_recon.formats.matpower.case import (
    GS_OF_BRANCHES,
    IS_CLOSED,
    ISOLATED_BUS,
    LOAD_BUS,
    OUR_PREFIX,
    BranchColumn,
    BusColumn,
    Case,
    GenColumn,
    SwitchColumn,
)
from hybrid_recon.formats.matpower.extras import KEEPABLE, as_vectors
from hybrid_recon.formats.matpower.reader import records_of
from hybrid_recon.formats.origin import original
from hybrid_recon.network.network import Network, origin_of

# A new rating belongs in rateA, where MATPOWER sees it, so it takes a newly built case.
_MAY_CHANGE = (STUDY_FIELDS - {"max_a"}) | {"closed", "open_end", "in_service", "kind"}
_TABLES_OF_ROWS = ("gencost", "areas", "dclinecost")
_FLOW_COLUMNS = slice(13, 17)  # PF, QF, PT and QT, in the branches of a solved case


def own_case(network: Network) -> Case | None:
    """Return the case that the network came from, if that can take all its changes since."""
    case = original(network, Case, _MAY_CHANGE)
    if case is None:
        return None
    for bus, as_read in zip(network.buses, origin_of(network).buses, strict=True):
        if bus.in_service and not as_read.in_service:  # The case no longer tells its type.
            return None
        is_failed_source = (as_read.kind, bus.kind) == ("source", "load")
        if bus.kind != as_read.kind and not is_failed_source:
            return None
    return case


def case_to_write(network: Network, path: Path) -> Case:
    """Make the case that reads back from this path as the network, or refuse."""
    case = own_case(network)
    case = _updated(case, network) if case else build_case(network)
    # A .mat file has no place for the names of columns.
    readable = replace(case, column_names={}) if _is_binary(path) else case
    buses, branches = records_of(readable, base_kv=None, warnings=[])
    matrices = dict(case.matrices)
    matrices |= as_vectors("bus", extras_of_buses(network, buses, KEEPABLE))
    matrices |= as_vectors("branch", extras_of_branches(network, branches, KEEPABLE))
    return replace(case, matrices=matrices)


def write_matpower(network: Network, path: Path) -> None:
    """Write a network as a .m or a .mat file."""
    case = case_to_write(network, path)
    fields = {"version": "2", "baseMVA": case.base_mva, **case.matrices}
    for name, value in case.others.values.items():
        fields[name] = _with_orientation(name, value, case)
    if _is_binary(path):
        _write_mat(fields, path)
    else:
        write_text(path, _as_script(fields, case, path.stem))


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def _updated(case: Case, network: Network) -> Case:
    """Copy a case with the network's switch states and limits, and without its former extras."""
    matrices = {}
    for name, matrix in case.matrices.items():
        if name == GS_OF_BRANCHES or not name.startswith(OUR_PREFIX):
            matrices[name] = matrix.copy()
    updated = replace(case, matrices=matrices)
    _set_switch_states(updated, network)
    _set_buses(updated, network)
    matrices["branch"][:, _FLOW_COLUMNS] = 0
    return updated


def _set_switch_states(case: Case, network: Network) -> None:
    closed = np.array([branch.closed for branch in network.branches])
    branch_rows = len(case.matrices["branch"])
    case.matrices["branch"][:, BranchColumn.STATUS] = closed[:branch_rows]
    is_closed = case.branch_column(IS_CLOSED)
    if is_closed is not None:
        is_closed[:] = closed[:branch_rows]
    if "switch" in case.matrices:
        switches = case.matrices["switch"]
        switches[:, SwitchColumn.STATE] = closed[branch_rows:]
        switches[closed[branch_rows:], SwitchColumn.STATUS] = 1


def _set_buses(case: Case, network: Network) -> None:
    rows = case.matrices["bus"]
    generators = case.matrices["gen"]
    for row, bus, as_read in zip(rows, network.buses, origin_of(network).buses, strict=True):
        if bus.kind != as_read.kind:  # A source has failed.
            row[BusColumn.TYPE] = LOAD_BUS
            generators[generators[:, GenColumn.BUS] == row[BusColumn.BUS_I], GenColumn.STATUS] = 0
        if not bus.in_service:
            row[BusColumn.TYPE] = ISOLATED_BUS
        if bus.base_kv != 1:  # It may have come from --base-kv.
            row[BusColumn.BASE_KV] = bus.base_kv
        if (bus.v_min_pu, bus.v_max_pu) != (as_read.v_min_pu, as_read.v_max_pu):
            row[BusColumn.VMIN] = bus.v_min_pu
            row[BusColumn.VMAX] = bus.v_max_pu


def _with_orientation(name: str, value: Any, case: Case) -> Any:
    """Make a vector from a .mat file a column or a row again, which reading it has not kept."""
    if np.ndim(value) != 1:
        return value
    if name in _TABLES_OF_ROWS:
        return value[None, :]
    row_counts = [len(case.matrices[table]) for table in ("bus", "gen", "branch")]
    is_column = value.dtype.kind in "OU" or len(value) in row_counts
    return value[:, None] if is_column else value[None, :]


def _write_mat(fields: dict[str, Any], path: Path) -> None:
    from scipy.io import savemat

    mpc: dict[str, Any] = {}
    for name, value in fields.items():
        *parents, member = name.split(".")
        struct = mpc
        for parent in parents:
            struct = struct.setdefault(parent, {})
        struct[member] = value
    with replacing(path) as draft, draft.open("wb") as file:
        savemat(file, {"mpc": mpc}, long_field_names=True)


def _as_script(fields: dict[str, Any], case: Case, file_name: str) -> str:
    function = re.sub(r"\W", "_", file_name, flags=re.ASCII)
    if not function[:1].isalpha():
        function = f"case{function}"
    lines = [f"function mpc = {function}"]
    if case.others.comment:
        lines.append(case.others.comment)
    column_names = case.others.column_names | case.column_names
    for name, value in fields.items():
        if name in column_names:
            lines.append(f"%column_names% {' '.join(column_names[name])}")
        lines.append(f"mpc.{name} = {_literal(value)};")
    return "\n".join(lines) + "\n"


def _literal(value: Any) -> str:
    """Spell a text, a number, a matrix or a cell array as MATLAB reads it."""
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if not isinstance(value, np.ndarray) or value.ndim == 0:
        return f"{float(value):.15g}".replace("nan", "NaN").replace("inf", "Inf")
    opening, closing = "{}" if value.dtype.kind in "OU" else "[]"
    rows = ["\t" + "\t".join(map(_literal, row)) + ";" for row in value.tolist()]
    return "\n".join([opening, *rows, closing])
