"""A network from a MATPOWER case, as `runpf` models it.

A branch's id is its row number, from 1. The rows of PowerModels' `mpc.switch` follow on.
"""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.matpower.case import (
    GENERATOR_BUS,
    IS_CLOSED,
    IS_SWITCH,
    ISOLATED_BUS,
    REFERENCE_BUS,
    Case,
)
from hybrid_recon.formats.origin import read_from
from hybrid_recon.network.checks import RecordError
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

Numbers = list[float]  # one row of a matrix


def read_matpower(case: Case, path: Path, base_kv: float | None) -> Network:
    warnings = [f"{path}: ignored {listed(case.unread)}"] if case.unread else []
    if not base_kv and not case.matrices["bus"][:, 9].all():
        warnings.append("baseKV is 0, so currents in amperes are those at 1 kV; or give --base-kv")
    generators: dict[str, list[Numbers]] = {}
    for row in case.matrices["gen"].tolist():
        if row[7] > 0:
            generators.setdefault(_id(row[0]), []).append(row)
    buses = [_bus(row, generators, base_kv or 1.0) for row in case.matrices["bus"].tolist()]
    by_id = {bus.id: bus for bus in buses}
    if unknown := generators.keys() - by_id.keys():
        raise InputError(f"{path}, gen, column 1: unknown bus {min(unknown)}")
    warnings += _settle_reference(buses, case)
    try:
        return read_from(case, buses, _branches(case, by_id), path.stem, warnings)
    except RecordError as error:
        place = f"{path}, {error.table} row {error.index + 1}, {error.column}"
        raise InputError(f"{place}: {error.cause}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _id(number: float) -> str:
    return f"{number:.15g}"


def _bus(row: Numbers, generators: dict[str, list[Numbers]], usual_kv: float) -> Bus:
    number, code, p_mw, q_mvar, g_mw, b_mvar, _, _, angle, kv, _, v_max, v_min = row[:13]
    own = generators.get(_id(number), [])
    kind = "load"  # as is any bus without a generator in service
    if own and code in (REFERENCE_BUS, GENERATOR_BUS):
        kind = "source" if code == REFERENCE_BUS else "generator"
    if kind == "load" and code == REFERENCE_BUS and v_min == v_max:
        v_min, v_max = 0.9, 1.1  # Those were its set point, not limits.
    return Bus(
        id=_id(number),
        kind=kind,
        base_kv=kv or usual_kv,
        p_kw=1000 * p_mw,
        q_kvar=1000 * q_mvar,
        gen_kw=0.0 if kind == "source" else 1000.0 * sum(gen[1] for gen in own),
        gen_kvar=1000.0 * sum(gen[2] for gen in own) if kind == "load" else 0.0,
        v_set_pu=1.0 if kind == "load" else own[-1][5],
        v_min_pu=v_min,
        v_max_pu=min(v_max, 10.0),
        shunt_kw=1000 * g_mw,
        shunt_kvar=0.0 - 1000 * b_mvar,
        angle_deg=angle if kind == "source" else 0.0,
        in_service=code != ISOLATED_BUS,
    )


def _settle_reference(buses: list[Bus], case: Case) -> list[str]:
    """Without a reference bus, MATPOWER takes the first generator's. Returns what to warn of."""
    codes = case.matrices["bus"][:, 1]
    idle = [
        b.id
        for b, code in zip(buses, codes, strict=True)
        if code == REFERENCE_BUS and b.kind == "load"
    ]
    warnings = (
        [f"bus {listed(idle)} has no generator in service, so it is no source"] if idle else []
    )
    kinds = [bus.kind for bus in buses]
    if "source" not in kinds and "generator" in kinds:
        first = kinds.index("generator")
        buses[first] = replace(buses[first], kind="source", gen_kw=0.0)
        warnings.append(f"bus {buses[first].id}, the first generator, is taken as the source")
    return warnings


def _branches(case: Case, buses: dict[str, Bus]) -> list[Branch]:
    rows = case.matrices["branch"].tolist()
    conductances = np.ravel(case.matrices.get("branch_g", np.zeros(len(rows)))).tolist()
    branches = [
        _branch(str(number), row, g, buses, case.base_mva)
        for number, (row, g) in enumerate(zip(rows, conductances, strict=True), start=1)
    ]
    if (is_switch := case.branch_column(IS_SWITCH)) is not None:
        pairs = zip(branches, is_switch.tolist(), strict=True)
        branches = [replace(branch, switchable=bool(flag)) for branch, flag in pairs]
    if (is_closed := case.branch_column(IS_CLOSED)) is not None:
        pairs = zip(branches, is_closed.tolist(), strict=True)
        branches = [replace(b, closed=b.closed and bool(flag)) for b, flag in pairs]
    for row in case.matrices.get("switch", np.zeros(0)).tolist():
        tail, head, _, _, state, rating_mva, status = row[:7]
        as_branch = [tail, head, 0, 0, 0, rating_mva, 0, 0, 0, 0, state and status]
        switch = _branch(str(len(branches) + 1), as_branch, 0.0, buses, case.base_mva)
        branches.append(replace(switch, kind="coupler", switchable=bool(status), held=not status))
    return _holding_parallel_transformers(branches)


def _branch(name: str, row: Numbers, g: float, buses: dict[str, Bus], base_mva: float) -> Branch:
    tail, head, r, x, b, rating_mva, _, _, tap, shift, status = row[:11]
    ends = [buses.get(_id(end)) or Bus("", "load", 1.0) for end in (tail, head)]
    if not all(bus.in_service for bus in ends):
        g = b = 0.0  # MATPOWER takes the branch out, where we would leave it live from one end.
    to_kv = ends[1].base_kv
    base_ohm = to_kv**2 / base_mva
    return Branch(
        id=name,
        from_bus=_id(tail),
        to_bus=_id(head),
        r_ohm=r * base_ohm,
        x_ohm=x * base_ohm,
        closed=status > 0,
        max_a=1000 * rating_mva / (3**0.5 * to_kv) if 0 < rating_mva < math.inf else None,
        kind="transformer" if tap or shift or ends[0].base_kv != to_kv else "line",
        g_us=1e6 * g / base_ohm,
        b_us=1e6 * b / base_ohm,
        ratio=tap or 1.0,
        shift_deg=shift,
    )


def _holding_parallel_transformers(branches: list[Branch]) -> list[Branch]:
    """Transformers that run in parallel are meant to, so they stay closed."""
    ends = [
        frozenset((b.from_bus, b.to_bus)) if b.kind == "transformer" and b.closed else None
        for b in branches
    ]
    count = Counter(ends)
    return [
        replace(branch, switchable=False, held=True) if pair and count[pair] > 1 else branch
        for branch, pair in zip(branches, ends, strict=True)
    ]
