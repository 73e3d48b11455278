"""MATPOWER cases, as .m and .mat files. A branch's id is its row number, from 1."""

import io
import math
import re
import struct
import zlib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hybrid_recon.engine.jit import Array
from hybrid_recon.errors import InputError
from hybrid_recon.formats.files import check_bytes, read_bytes, read_text, replacing, write_text
from hybrid_recon.formats.matpower.matlab import read_case
from hybrid_recon.formats.origin import original, read_from
from hybrid_recon.network.checks import RecordError, check_size
from hybrid_recon.network.network import Branch, Bus, Network

_LEAST_COLUMNS = {"bus": 13, "gen": 8, "branch": 11}
_LOAD, _GENERATOR, _SOURCE, _ISOLATED = 1, 2, 3, 4
_STATUS = 10


@dataclass(frozen=True, eq=False)
class Case:
    base_mva: float
    matrices: dict[str, Array]


def read_matpower(path: Path, base_kv: float | None) -> Network:
    case = _checked_case(_read_fields(path), path)
    warnings = []
    if not base_kv and not case.matrices["bus"][:, 9].all():
        warnings.append("baseKV is 0, so currents in amperes are those at 1 kV; or give --base-kv")
    generators: dict[str, list[list[float]]] = {}
    for row in case.matrices["gen"].tolist():
        if row[7] > 0:
            generators.setdefault(_id(row[0]), []).append(row)
    buses = [_bus(row, generators, base_kv or 1.0) for row in case.matrices["bus"].tolist()]
    kv = {bus.id: bus.base_kv for bus in buses}
    if unknown := generators.keys() - kv.keys():
        raise InputError(f"{path}, gen, column 1: unknown bus {min(unknown)}")
    rows = enumerate(case.matrices["branch"].tolist(), start=1)
    branches = _lock_parallel([_branch(number, row, kv, case.base_mva) for number, row in rows])
    try:
        return read_from(case, buses, branches, path.stem, warnings)
    except RecordError as error:
        place = f"{path}, {error.table} row {error.index + 1}, {error.column}"
        raise InputError(f"{place}: {error.cause}") from None


def _read_fields(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".m":
        return read_case(read_text(path, None, []), str(path))
    from scipy.io import loadmat

    data = read_bytes(path)
    try:
        _check_unpacked_size(path, data)
        content = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file.
        raise InputError(
            f"{path} is not a readable .mat file (save it with -v7): {error}"
        ) from None
    structs = (value for value in content.values() if isinstance(value, dict) and "bus" in value)
    return next(structs, content)


def _check_unpacked_size(path: Path, data: bytes) -> None:
    """Add up the sizes that a version 5 file's elements declare, before unpacking any."""
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    position, total = 128, 0
    while order and position + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        position += 8
        if kind == 15:  # compressed
            head = zlib.decompressobj().decompress(data[position : position + min(size, 4096)], 8)
            total += struct.unpack(f"{order}II", head)[1]
        position += size
    check_bytes(path, total)


def _checked_case(fields: dict[str, Any], path: Path) -> Case:
    for name in ("baseMVA", *_LEAST_COLUMNS):
        if fields.get(name) is None or np.asarray(fields[name]).dtype.kind not in "fiu":
            raise InputError(f"{path} is not a MATPOWER case of version 2: it has no mpc.{name}")
    if np.size(fields.get("dcline", [])):
        raise InputError(f"{path} has DC lines (mpc.dcline), which are not modelled")
    if np.size(fields["baseMVA"]) != 1 or not 0 < np.asarray(fields["baseMVA"]).item() < math.inf:
        raise InputError(f"{path}: baseMVA must be one number above zero")
    matrices = {
        name: np.atleast_2d(np.array(fields[name], dtype=float))
        for name in (*_LEAST_COLUMNS, "gencost")
        if fields.get(name) is not None
    }
    for name, least in _LEAST_COLUMNS.items():
        if matrices[name].shape[1] < least:
            raise InputError(f"{path}: mpc.{name} needs a row and at least {least} columns")
        for row, column in np.argwhere(np.isnan(matrices[name][:, :least]))[:1]:
            raise InputError(f"{path}, {name} row {row + 1}, column {column + 1}: NaN is no number")
    for row in np.flatnonzero(~np.isin(matrices["bus"][:, 1], (1, 2, 3, 4)))[:1]:
        raise InputError(f"{path}, bus row {row + 1}, column 2: the type must be 1, 2, 3 or 4")
    check_size(str(path), len(matrices["bus"]), len(matrices["branch"]))
    return Case(float(np.asarray(fields["baseMVA"]).item()), matrices)


def _id(number: float) -> str:
    return f"{number:.15g}"


def _bus(row: list[float], generators: dict[str, list[list[float]]], usual_kv: float) -> Bus:
    number, code, p_mw, q_mvar, g_mw, b_mvar, _, v_pu, angle, kv, _, v_max, v_min = row[:13]
    own = generators.get(_id(number), [])
    kind = "source" if code == _SOURCE else "generator" if code == _GENERATOR and own else "load"
    return Bus(
        *(_id(number), kind, kv or usual_kv, 1000 * p_mw, 1000 * q_mvar),
        gen_kw=0.0 if kind == "source" else 1000.0 * sum(gen[1] for gen in own),
        gen_kvar=1000.0 * sum(gen[2] for gen in own) if kind == "load" else 0.0,
        v_set_pu=1.0 if kind == "load" else own[-1][5] if own else v_pu,
        v_min_pu=v_min,
        v_max_pu=min(v_max, 10.0),
        shunt_kw=1000 * g_mw,
        shunt_kvar=0.0 - 1000 * b_mvar,
        angle_deg=angle if kind == "source" else 0.0,
        in_service=code != _ISOLATED,
    )


def _branch(number: int, row: list[float], kv: dict[str, float], base_mva: float) -> Branch:
    tail, head, r, x, b, rating_mva, _, _, tap, shift, status = row[:11]
    to_kv = kv.get(_id(head), 1.0)
    base_ohm = to_kv**2 / base_mva
    return Branch(
        *(str(number), _id(tail), _id(head), r * base_ohm, x * base_ohm, status > 0),
        max_a=1000 * rating_mva / (3**0.5 * to_kv) if 0 < rating_mva < math.inf else None,
        kind="transformer" if tap or shift or kv.get(_id(tail)) != to_kv else "line",
        b_us=1e6 * b / base_ohm,
        ratio=tap or 1.0,
        shift_deg=shift,
    )


def _lock_parallel(branches: list[Branch]) -> list[Branch]:
    """Transformers that run in parallel are meant to, so they stay closed."""
    ends = [
        (b.from_bus, b.to_bus) if b.kind == "transformer" and b.closed else None for b in branches
    ]
    count = Counter(ends)
    return [
        replace(branch, switchable=False) if pair and count[pair] > 1 else branch
        for branch, pair in zip(branches, ends, strict=True)
    ]


def write_matpower(network: Network, path: Path) -> None:
    case = original(network, Case) or _case_of(network)
    matrices = case.matrices | {"branch": case.matrices["branch"].copy()}
    matrices["branch"][:, _STATUS] = [branch.closed for branch in network.branches]
    if path.suffix.lower() == ".mat":
        from scipy.io import savemat

        with replacing(path) as draft, draft.open("wb") as file:
            savemat(file, {"mpc": {"version": "2", "baseMVA": case.base_mva, **matrices}})
        return
    function = re.sub(r"^(?![A-Za-z])", "case", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    lines = [
        f"function mpc = {function}",
        "mpc.version = '2';",
        f"mpc.baseMVA = {case.base_mva!r};",
    ]
    for name, matrix in matrices.items():
        rows = ("\t" + "\t".join(f"{value:.15g}" for value in row) + ";" for row in matrix.tolist())
        lines += [f"mpc.{name} = [", *rows, "];"]
    write_text(path, "\n".join(lines) + "\n")


def keeps_bus_ids(network: Network) -> bool:
    return all(re.fullmatch(r"[1-9]\d{0,8}", bus.id, re.ASCII) for bus in network.buses)


def _case_of(network: Network, base_mva: float = 10.0) -> Case:
    kept = keeps_bus_ids(network)
    number = {bus.id: int(bus.id) if kept else row for row, bus in enumerate(network.buses, 1)}
    buses = {bus.id: _bus_row(bus, number[bus.id]) for bus in network.buses}
    generators = [
        [
            number[b.id],
            b.gen_kw / 1000,
            b.gen_kvar / 1000,
            9999,
            -9999,
            b.v_set_pu,
            base_mva,
            1,
            9999,
            -9999,
            *([0] * 11),
        ]
        for b in network.buses
        if b.kind != "load" or b.gen_kw or b.gen_kvar
    ]
    branches = []
    for branch in network.branches:
        kv = buses[branch.to_bus][9]
        base_ohm = kv**2 / base_mva
        tap = branch.ratio if branch.kind == "transformer" or branch.ratio != 1 else 0
        branches.append(
            [
                number[branch.from_bus],
                number[branch.to_bus],
                branch.r_ohm / base_ohm,
                branch.x_ohm / base_ohm,
                branch.b_us * base_ohm / 1000000.0,
                (branch.max_a or 0) * 3**0.5 * kv / 1000,
                0,
                0,
                tap,
                branch.shift_deg,
                1,
                -360,
                360,
            ]
        )
        if branch.closed:  # A branch has no conductance here, so its buses take it.
            buses[branch.from_bus][4] += branch.g_us * kv**2 / 2e6 / branch.ratio**2
            buses[branch.to_bus][4] += branch.g_us * kv**2 / 2e6
    rows = {"bus": list(buses.values()), "gen": generators, "branch": branches}
    return Case(base_mva, {name: np.array(table, dtype=float) for name, table in rows.items()})


def _bus_row(bus: Bus, number: int) -> list[float]:
    code = {"load": _LOAD, "generator": _GENERATOR, "source": _SOURCE}[bus.kind]
    powers = [kilo / 1000 for kilo in (bus.p_kw, bus.q_kvar, bus.shunt_kw, 0.0 - bus.shunt_kvar)]
    voltages = [bus.v_set_pu, bus.angle_deg, bus.base_kv, 1, bus.v_max_pu, bus.v_min_pu]
    return [number, code if bus.in_service else _ISOLATED, *powers, 1, *voltages]
