"""The fields of a MATPOWER case that decide its power flow, checked."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError
from hybrid_recon.formats.matlab.script import Script
from hybrid_recon.network.checks import check_size

LOAD_BUS, GENERATOR_BUS, REFERENCE_BUS, ISOLATED_BUS = 1, 2, 3, 4
IS_SWITCH = ("is_switch", "switchable", "has_switch")
IS_CLOSED = ("z_branch_start", "closed", "is_closed")
_PLAY_NO_PART = ("areas", "bus_name", "gentype", "genfuel", "dclinecost", "version", "internal")
_REQUIRED = {"bus": 13, "gen": 8, "branch": 11}
_LEAST_COLUMNS = _REQUIRED | {"switch": 7}
# Fields that MATPOWER, pandapower or PowerModels would put into a power flow.
_NOT_MODELLED = (
    *("dcline", "tcsc", "svc", "ssc", "vsc", "bus_dc", "branch_dc", "source_dc", "storage"),
    *("busdc", "convdc", "branchdc", "bus3p", "line3p", "xfmr3p", "load3p", "gen3p", "buslink"),
    *("branch_r_asym", "branch_x_asym", "branch_g_asym", "branch_b_asym"),
)


@dataclass(frozen=True, eq=False)
class Case:
    base_mva: float
    matrices: dict[str, NDArray[np.float64]]
    # Of the matrices that extend the branches, row by row, as PowerModels names their columns.
    column_names: dict[str, list[str]] = field(default_factory=dict)
    unread: tuple[str, ...] = ()  # the other fields and columns

    def branch_column(self, meanings: tuple[str, ...]) -> NDArray[np.float64] | None:
        """A view of the first extra column that has one of these names."""
        for matrix, names in self.column_names.items():
            for name in (name for name in names if name in meanings):
                return self.matrices[matrix][:, names.index(name)]
        return None


def case_in(script: Script) -> Case | None:
    """The case that a file defines, or None if it holds just matrices."""
    names = script.values.keys() | script.doubts.keys()
    prefix = f"{script.struct}." if f"{script.struct}.bus" in names else ""
    if not prefix and not {"baseMVA", "bus", "branch"} <= names:
        return None
    fields = {}
    for name in ("baseMVA", "branch_g", *_LEAST_COLUMNS, *_NOT_MODELLED):
        script.check(prefix + name)
        fields[name] = script.values.get(prefix + name)
    if f"{prefix}gencost" not in script.doubts:
        fields["gencost"] = script.values.get(f"{prefix}gencost")
    given = {name: value for name, value in fields.items() if value is not None and np.size(value)}
    named = _named_columns(script, prefix)
    given |= {name: script.values[prefix + name] for name in named}
    case = checked_case(given, script.file)
    for name, columns in named.items():
        if case.matrices[name].shape != (len(case.matrices["branch"]), len(columns)):
            cause = "needs a row for each branch, and a column for each name"
            raise InputError(f"{script.file}: {prefix}{name} {cause}")
    known = {prefix + name for name in (*fields, *named, *_PLAY_NO_PART)}
    unread = [name for own in named.values() for name in own if name not in IS_SWITCH + IS_CLOSED]
    unread += [n for n, v in script.values.items() if "." in n and n not in known and np.ndim(v)]
    return replace(case, column_names=named, unread=tuple(unread))


def _named_columns(script: Script, prefix: str) -> dict[str, list[str]]:
    """Of the matrices that say which branches are switches, or which are closed."""
    named = {}
    for name, columns in script.column_names.items():
        if name.startswith(f"{prefix}branch_") and set(columns) & {*IS_SWITCH, *IS_CLOSED}:
            script.check(name)
            if script.values.get(name) is None:
                raise InputError(f"{script.file}: {name} must be a matrix of numbers")
            named[name.removeprefix(prefix)] = columns
    return named


def checked_case(fields: dict[str, Any], file: str) -> Case:
    for name in _NOT_MODELLED:
        if np.any(fields.pop(name, 0)):
            raise InputError(f"{file} has mpc.{name}, which is not modelled")
    for name in ("baseMVA", *_REQUIRED):
        if name not in fields:
            raise InputError(f"{file} is not a MATPOWER case of version 2: it has no mpc.{name}")
    for name, value in fields.items():
        if np.asarray(value).dtype.kind not in "fiu":
            raise InputError(f"{file}: mpc.{name} must hold real numbers")
    base_mva = np.ravel(fields.pop("baseMVA"))
    if len(base_mva) != 1 or not 0 < base_mva[0] < math.inf:
        raise InputError(f"{file}: baseMVA must be one number above zero")
    matrices = {name: np.atleast_2d(np.array(rows, dtype=float)) for name, rows in fields.items()}
    _check_matrices(matrices, file)
    return Case(float(base_mva[0]), matrices)


def _check_matrices(matrices: dict[str, NDArray[np.float64]], file: str) -> None:
    for name in matrices.keys() & _LEAST_COLUMNS:
        least = _LEAST_COLUMNS[name]
        if matrices[name].shape[1] < least:
            raise InputError(f"{file}: mpc.{name} needs a row and at least {least} columns")
        used = np.isnan(matrices[name][:, :least])
        if name == "gen":
            used[:, [3, 4, 6]] = False  # limits and the machine's base, which no flow uses
        for row, column in np.argwhere(used)[:1]:
            raise InputError(f"{file}, {name} row {row + 1}, column {column + 1}: NaN is no number")
    for row in np.flatnonzero(~np.isin(matrices["bus"][:, 1], (1, 2, 3, 4)))[:1]:
        raise InputError(f"{file}, bus row {row + 1}, column 2: the type must be 1, 2, 3 or 4")
    if "branch_g" in matrices and matrices["branch_g"].size != len(matrices["branch"]):
        raise InputError(f"{file}: mpc.branch_g needs one value for each branch")
    check_size(file, len(matrices["bus"]), len(matrices["branch"]))
