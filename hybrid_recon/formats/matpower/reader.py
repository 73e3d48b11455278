"""A network from a MATPOWER case, as `runpf` models it.

A branch's id is its row number, from 1. The rows of PowerModels' `mpc.switch` follow on.
"""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.matpower.case import (
    CURRENT_RATING,
    GENERATOR_BUS,
    GS_OF_BRANCHES,
    IS_CLOSED,
    IS_SWITCH,
    ISOLATED_BUS,
    REFERENCE_BUS,
    BranchColumn,
    BusColumn,
    Case,
    GenColumn,
    SwitchColumn,
)
from hybrid_recon.formats.matpower.extras import with_extras
from hybrid_recon.formats.origin import read_from
from hybrid_recon.network.checks import RecordError
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus, without_supply

Row = list[float]  # of a matrix
_HIGHEST_LIMIT_PU = 10.0  # in place of Inf


def read_matpower(case: Case, path: Path, base_kv: float | None) -> Network:
    """Make a network of a case. `base_kv` is for the buses whose baseKV is 0."""
    warnings = []
    if unread := case.unread():
        warnings.append(f"{path.name}: ignored {listed(unread)}")
    if not base_kv and not case.matrices["bus"][:, BusColumn.BASE_KV].all():
        warnings.append("baseKV is 0, so currents in amperes are those at 1 kV; or give --base-kv")
    try:
        buses, branches = records_of(case, base_kv, warnings)
        buses = with_extras(buses, "bus", case)
        branches = with_extras(branches, "branch", case)
        return read_from(case, buses, branches, path.stem, warnings)
    except RecordError as error:
        place = f"{path}, {error.table} row {error.index + 1}, {error.column}"
        raise InputError(f"{place}: {error.cause}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def records_of(
    case: Case, base_kv: float | None, warnings: list[str]
) -> tuple[list[Bus], list[Branch]]:
    """Read the buses and the branches as MATPOWER's own matrices give them."""
    buses = _buses(case, base_kv or 1.0)
    _settle_reference(buses, case, warnings)
    by_id = {bus.id: bus for bus in buses}
    branches = _branches(case, by_id)
    for row in case.matrices.get("switch", np.zeros(0)).tolist():
        branches.append(_switch(str(len(branches) + 1), row, by_id))
    return buses, _holding_parallel_transformers(branches)


def _id(number: float) -> str:
    return f"{number:.15g}"


def _buses(case: Case, usual_kv: float) -> list[Bus]:
    generators: dict[str, list[Row]] = defaultdict(list)
    for row in case.matrices["gen"].tolist():
        if row[GenColumn.STATUS] > 0:
            generators[_id(row[GenColumn.BUS])].append(row)

    matrix = case.matrices["bus"].copy()
    matrix[:, BusColumn.GS] -= np.ravel(case.matrices.get(GS_OF_BRANCHES, 0.0))
    buses = []
    for row, name in zip(matrix.tolist(), _bus_names(case), strict=True):
        at_bus = generators.get(_id(row[BusColumn.BUS_I]), [])
        buses.append(_bus(row, at_bus, usual_kv, name))
    if unknown := generators.keys() - {bus.id for bus in buses}:
        raise InputError(f"gen, column 1: unknown bus {min(unknown)}")
    return buses


def _bus_names(case: Case) -> list[str | None]:
    count = len(case.matrices["bus"])
    names = np.ravel(case.others.values.get("bus_name", ()))
    if len(names) != count:
        return [None] * count
    return [str(name).strip() or None for name in names]


def _bus(row: Row, generators: list[Row], usual_kv: float, name: str | None) -> Bus:
    """Read one bus, given the generators in service at it."""
    bus = Bus(
        id=_id(row[BusColumn.BUS_I]),
        kind="load",
        base_kv=row[BusColumn.BASE_KV] or usual_kv,
        p_kw=1000 * row[BusColumn.PD],
        q_kvar=1000 * row[BusColumn.QD],
        gen_kw=1000.0 * sum(generator[GenColumn.PG] for generator in generators),
        gen_kvar=1000.0 * sum(generator[GenColumn.QG] for generator in generators),
        v_min_pu=row[BusColumn.VMIN],
        v_max_pu=min(row[BusColumn.VMAX], _HIGHEST_LIMIT_PU),
        shunt_kw=1000 * row[BusColumn.GS],
        shunt_kvar=0.0 - 1000 * row[BusColumn.BS],
        in_service=row[BusColumn.TYPE] != ISOLATED_BUS,
        name=name,
    )
    bus_type = row[BusColumn.TYPE]
    if generators and bus_type in (GENERATOR_BUS, REFERENCE_BUS):
        bus = replace(bus, kind="generator", gen_kvar=0.0, v_set_pu=generators[-1][GenColumn.VG])
    if bus_type != REFERENCE_BUS:
        return bus
    if generators:
        return replace(bus, kind="source", gen_kw=0.0, angle_deg=row[BusColumn.VA])
    return without_supply(bus)


def _settle_reference(buses: list[Bus], case: Case, warnings: list[str]) -> None:
    """Make the first generator the source if there is no other, as MATPOWER does."""
    idle = []
    for bus, bus_type in zip(buses, case.matrices["bus"][:, BusColumn.TYPE], strict=True):
        if bus_type == REFERENCE_BUS and bus.kind == "load":
            idle.append(bus.id)
    if idle:
        warnings.append(f"bus {listed(idle)} has no generator in service, so it is no source")
    kinds = [bus.kind for bus in buses]
    if "source" not in kinds and "generator" in kinds:
        first = kinds.index("generator")
        buses[first] = replace(buses[first], kind="source", gen_kw=0.0)
        warnings.append(f"bus {buses[first].id}, the first generator, is taken as the source")


def _branches(case: Case, buses: dict[str, Bus]) -> list[Branch]:
    """Read the rows of `mpc.branch`, with their further columns."""
    rows = case.matrices["branch"].tolist()
    conductances_pu = np.ravel(case.matrices.get("branch_g", np.zeros(len(rows)))).tolist()
    is_switch = case.branch_column(IS_SWITCH)
    is_closed = case.branch_column(IS_CLOSED)
    current_ratings_mva = case.branch_column(CURRENT_RATING)
    branches = []
    for number, row in enumerate(rows):
        if current_ratings_mva is not None and current_ratings_mva[number] > 0:
            rating_mva = row[BranchColumn.RATE_A] or math.inf
            row[BranchColumn.RATE_A] = min(rating_mva, float(current_ratings_mva[number]))
        branch = _branch(str(number + 1), row, conductances_pu[number], buses, case.base_mva)
        if is_switch is not None and not is_switch[number]:
            branch = replace(branch, switchable=False)
        if is_closed is not None and not is_closed[number]:
            branch = replace(branch, closed=False)
        branches.append(branch)
    return branches


def _branch(name: str, row: Row, g_pu: float, buses: dict[str, Bus], base_mva: float) -> Branch:
    # An unknown bus is reported when the network checks its records.
    unknown = Bus("", "load", 1.0)
    from_bus = buses.get(_id(row[BranchColumn.F_BUS]), unknown)
    to_bus = buses.get(_id(row[BranchColumn.T_BUS]), unknown)
    b_pu = row[BranchColumn.B]
    if not (from_bus.in_service and to_bus.in_service):
        # MATPOWER takes the branch out, where we would leave it live from one end.
        g_pu = b_pu = 0.0
    tap = row[BranchColumn.TAP]
    shift_deg = row[BranchColumn.SHIFT]
    is_transformer = tap or shift_deg or from_bus.base_kv != to_bus.base_kv
    base_ohm = to_bus.base_kv**2 / base_mva
    rating_mva = row[BranchColumn.RATE_A]
    is_rated = 0 < rating_mva < math.inf
    return Branch(
        id=name,
        from_bus=_id(row[BranchColumn.F_BUS]),
        to_bus=_id(row[BranchColumn.T_BUS]),
        r_ohm=row[BranchColumn.R] * base_ohm,
        x_ohm=row[BranchColumn.X] * base_ohm,
        closed=row[BranchColumn.STATUS] > 0,
        max_a=1000 * rating_mva / (3**0.5 * to_bus.base_kv) if is_rated else None,
        kind="transformer" if is_transformer else "line",
        g_us=1e6 * g_pu / base_ohm,
        b_us=1e6 * b_pu / base_ohm,
        ratio=tap or 1.0,
        shift_deg=shift_deg,
    )


def _switch(name: str, row: Row, buses: dict[str, Bus]) -> Branch:
    """Read a row of PowerModels' `mpc.switch`, as a branch without impedance."""
    in_service = bool(row[SwitchColumn.STATUS])
    as_branch = [0.0] * len(BranchColumn)
    as_branch[BranchColumn.F_BUS] = row[SwitchColumn.F_BUS]
    as_branch[BranchColumn.T_BUS] = row[SwitchColumn.T_BUS]
    as_branch[BranchColumn.RATE_A] = row[SwitchColumn.RATING]
    as_branch[BranchColumn.STATUS] = row[SwitchColumn.STATE] and row[SwitchColumn.STATUS]
    branch = _branch(name, as_branch, g_pu=0.0, buses=buses, base_mva=1.0)
    return replace(branch, kind="coupler", switchable=in_service, held=not in_service)


def _holding_parallel_transformers(branches: list[Branch]) -> list[Branch]:
    """Hold the transformers that run in parallel, since they are meant to stay closed."""
    running = [branch for branch in branches if branch.kind == "transformer" and branch.closed]
    count_between = Counter(_ends(transformer) for transformer in running)
    parallel = {transformer.id for transformer in running if count_between[_ends(transformer)] > 1}
    return [
        replace(branch, switchable=False, held=True) if branch.id in parallel else branch
        for branch in branches
    ]


def _ends(branch: Branch) -> frozenset[str]:
    return frozenset((branch.from_bus, branch.to_bus))
