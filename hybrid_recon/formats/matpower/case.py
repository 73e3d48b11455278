"""The fields of a MATPOWER case, with those that decide its power flow checked."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import read_text
from hybrid_recon.formats.matlab.script import MatlabScript
from hybrid_recon.formats.matlab.variables import read_variables
from hybrid_recon.formats.matpower.other_fields import OtherFields, other_fields
from hybrid_recon.network.checks import check_size

Matrix = NDArray[np.float64]

# The columns of MATPOWER's matrices under its own names, counted from 0.
BusColumn = IntEnum(
    "BusColumn", "BUS_I TYPE PD QD GS BS AREA VM VA BASE_KV ZONE VMAX VMIN", start=0
)
GenColumn = IntEnum("GenColumn", "BUS PG QG QMAX QMIN VG MBASE STATUS", start=0)
BranchColumn = IntEnum(
    "BranchColumn", "F_BUS T_BUS R X B RATE_A RATE_B RATE_C TAP SHIFT STATUS", start=0
)
SwitchColumn = IntEnum("SwitchColumn", "F_BUS T_BUS PSW QSW STATE RATING STATUS", start=0)

LOAD_BUS = 1
GENERATOR_BUS = 2
REFERENCE_BUS = 3
ISOLATED_BUS = 4

# The names under which PowerModels' cases give further columns of the branches.
IS_SWITCH = ("is_switch", "switchable", "has_switch")
IS_CLOSED = ("z_branch_start", "closed", "is_closed")
CURRENT_RATING = ("c_rating_a",)

OUR_PREFIX = "hybrid_recon_"  # of the fields that only we write and read
# By bus: the part of its Gs that stands for the conductance of its branches.
GS_OF_BRANCHES = f"{OUR_PREFIX}gs_of_branches"

_READ_COLUMNS = (*IS_SWITCH, *IS_CLOSED, *CURRENT_RATING)
_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_LEAST_COLUMNS = {
    "bus": len(BusColumn),
    "gen": len(GenColumn),
    "branch": len(BranchColumn),
    "switch": len(SwitchColumn),
}
_PLAY_NO_PART = ("areas", "bus_name", "gentype", "genfuel", "gencost", "dclinecost")
# Fields that MATPOWER, pandapower or PowerModels would put into a power flow.
_NOT_MODELLED = (
    *("dcline", "tcsc", "svc", "ssc", "vsc", "bus_dc", "branch_dc", "source_dc", "storage"),
    *("busdc", "convdc", "branchdc", "bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "buslink"),
    *("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)


@dataclass(frozen=True, eq=False)
class Case:
    base_mva: float
    matrices: dict[str, Matrix]  # those that we read
    # Of the matrices that extend the branches, row by row, as PowerModels names their columns.
    column_names: dict[str, list[str]] = field(default_factory=dict)
    others: OtherFields = field(default_factory=OtherFields)

    def branch_column(self, meanings: tuple[str, ...]) -> Matrix | None:
        """Return a view of the first further column of the branches that has one of these names."""
        for matrix, names in self.column_names.items():
            for position, name in enumerate(names):
                if name in meanings:
                    return self.matrices[matrix][:, position]
        return None

    def unread(self) -> list[str]:
        """List the columns and the matrices that we do not know."""
        unread = []
        for names in self.column_names.values():
            unread += [name for name in names if name not in _READ_COLUMNS]
        for name, value in self.others.values.items():
            if name not in _PLAY_NO_PART and np.size(value) > 1:
                unread.append(f"mpc.{name}")
        return unread


def read_case(path: Path, encoding: str | None) -> Case | None:
    """Read the case that a .m or .mat file defines, or None if it holds just matrices."""
    script = read_variables(path, encoding)
    names = script.values.keys() | script.doubts.keys()
    if f"{script.struct}.bus" in names:
        prefix = f"{script.struct}."
    elif {"baseMVA", "bus", "branch"} <= names:
        prefix = ""
    else:
        return None

    column_names = _named_columns(script, prefix)
    ours = [name.removeprefix(prefix) for name in names if name.startswith(prefix + OUR_PREFIX)]
    to_read = ["baseMVA", *_LEAST_COLUMNS, "branch_g", *_NOT_MODELLED, *column_names, *sorted(ours)]
    case = checked_case(_fields_of(script, prefix, to_read), script.file)
    for name, columns in column_names.items():
        shape = (len(case.matrices["branch"]), len(columns))
        if name not in case.matrices or case.matrices[name].shape != shape:
            cause = "needs a row of numbers for each branch, and a column for each name"
            raise InputError(f"{script.file}: {prefix}{name} {cause}")

    text = read_text(path, encoding, []) if path.suffix.lower() == ".m" else ""
    others = other_fields(script, text, prefix, to_read)
    return replace(case, column_names=column_names, others=others)


def _fields_of(script: MatlabScript, prefix: str, names: list[str]) -> dict[str, Any]:
    """Take those of the named fields that are not empty, and refuse any that is in doubt."""
    given = {}
    for name in names:
        script.check(prefix + name)
        value = script.values.get(prefix + name)
        if value is not None and np.size(value):
            given[name] = value
    return given


def _named_columns(script: MatlabScript, prefix: str) -> dict[str, list[str]]:
    """Find the matrices that hold a further column of the branches which we read."""
    column_names = {}
    for name, columns in script.column_names.items():
        if name.startswith(f"{prefix}branch_") and set(columns) & set(_READ_COLUMNS):
            column_names[name.removeprefix(prefix)] = columns
    return column_names


def checked_case(fields: dict[str, Any], file: str) -> Case:
    """Make a case of its fields, and refuse one that is incomplete or that we cannot model."""
    for name in _NOT_MODELLED:
        if np.any(fields.pop(name, 0)):
            raise InputError(f"{file} has mpc.{name}, which is not modelled")
    for name in _REQUIRED:
        if name not in fields:
            raise InputError(f"{file} is not a MATPOWER case of version 2: it has no mpc.{name}")
    for name, value in fields.items():
        if np.asarray(value).dtype.kind not in "fiu":
            raise InputError(f"{file}: mpc.{name} must hold real numbers")
    base_mva = np.ravel(fields.pop("baseMVA"))
    if len(base_mva) != 1 or not 0 < base_mva[0] < math.inf:
        raise InputError(f"{file}: baseMVA must be one number above zero")

    matrices = {name: np.atleast_2d(np.array(rows, dtype=float)) for name, rows in fields.items()}
    for name, matrix in matrices.items():
        if name in _LEAST_COLUMNS:
            _check_columns(name, matrix, file)
    _check_bus_types(matrices["bus"], file)
    _check_vectors(matrices, file)
    check_size(file, len(matrices["bus"]), len(matrices["branch"]))
    return Case(float(base_mva[0]), matrices)


def _check_columns(name: str, matrix: Matrix, file: str) -> None:
    """Refuse a matrix that lacks a column, or a number, which a power flow needs."""
    least = _LEAST_COLUMNS[name]
    if matrix.shape[1] < least:
        raise InputError(f"{file}: mpc.{name} needs a row and at least {least} columns")
    is_missing = np.isnan(matrix[:, :least])
    if name == "gen":
        is_missing[:, [GenColumn.QMAX, GenColumn.QMIN, GenColumn.MBASE]] = False
    if is_missing.any():
        row, column = np.argwhere(is_missing)[0]
        raise InputError(f"{file}, {name} row {row + 1}, column {column + 1}: NaN is no number")


def _check_bus_types(buses: Matrix, file: str) -> None:
    types = (LOAD_BUS, GENERATOR_BUS, REFERENCE_BUS, ISOLATED_BUS)
    is_unknown = ~np.isin(buses[:, BusColumn.TYPE], types)
    if is_unknown.any():
        row = is_unknown.argmax()
        raise InputError(f"{file}, bus row {row + 1}, column 2: the type must be 1, 2, 3 or 4")


def _check_vectors(matrices: dict[str, Matrix], file: str) -> None:
    """Refuse a vector that should have one value for each bus, or for each branch, and has not."""
    branch_rows = len(matrices["branch"])
    for name, vector in matrices.items():
        if name == "branch_g":
            count = branch_rows
        elif name.startswith(f"{OUR_PREFIX}branch_"):
            count = branch_rows + len(matrices.get("switch", ()))
        elif name.startswith(OUR_PREFIX):
            count = len(matrices["bus"])
        else:
            continue
        if vector.size != count:
            raise InputError(f"{file}: mpc.{name} needs one value for each of {count} rows")
