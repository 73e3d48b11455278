"""A network as a MATPOWER case: its own case with new switch states, or a newly built one."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from hybrid_recon.formats.files import replacing, write_text
from hybrid_recon.formats.matpower.case import (
    GENERATOR_BUS,
    IS_CLOSED,
    ISOLATED_BUS,
    LOAD_BUS,
    REFERENCE_BUS,
    Case,
)
from hybrid_recon.formats.origin import original
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch, Bus

_BRANCH_STATUS, _SWITCH_STATE, _SWITCH_STATUS = 10, 4, 6
_BUS_CODES = {"load": LOAD_BUS, "generator": GENERATOR_BUS, "source": REFERENCE_BUS}
_NO_LIMIT = 9999


def write_matpower(network: Network, path: Path) -> None:
    case = original(network, Case) or _case_of(network)
    matrices = {name: matrix.copy() for name, matrix in case.matrices.items()}
    closed, rows_of_branches = [b.closed for b in network.branches], len(matrices["branch"])
    matrices["branch"][:, _BRANCH_STATUS] = closed[:rows_of_branches]
    if (is_closed := replace(case, matrices=matrices).branch_column(IS_CLOSED)) is not None:
        is_closed[:] = closed[:rows_of_branches]
    if "switch" in matrices:
        matrices["switch"][:, _SWITCH_STATE] = closed[rows_of_branches:]
        matrices["switch"][closed[rows_of_branches:], _SWITCH_STATUS] = 1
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
        if name in case.column_names:
            lines.append(f"%column_names% {' '.join(case.column_names[name])}")
        lines += [f"mpc.{name} = [", *rows, "];"]
    write_text(path, "\n".join(lines) + "\n")


def keeps_bus_ids(network: Network) -> bool:
    return all(re.fullmatch(r"[1-9]\d{0,8}", bus.id, re.ASCII) for bus in network.buses)


def _case_of(network: Network, base_mva: float = 10.0) -> Case:
    kept = keeps_bus_ids(network)
    number = {bus.id: int(bus.id) if kept else row for row, bus in enumerate(network.buses, 1)}
    buses = {bus.id: _bus_row(bus, number[bus.id]) for bus in network.buses}
    generators = [
        _generator_row(bus, number[bus.id], base_mva)
        for bus in network.buses
        if bus.kind != "load" or bus.gen_kw or bus.gen_kvar
    ]
    branches = []
    for branch in network.branches:
        kv = buses[branch.to_bus][9]
        ends = [number[branch.from_bus], number[branch.to_bus]]
        branches.append([*ends, *_branch_values(branch, kv, base_mva)])
        if branch.closed:  # A branch has no conductance here, so its buses take it.
            buses[branch.from_bus][4] += branch.g_us * kv**2 / 2e6 / branch.ratio**2
            buses[branch.to_bus][4] += branch.g_us * kv**2 / 2e6
    rows = {"bus": list(buses.values()), "gen": generators, "branch": branches}
    return Case(base_mva, {name: np.array(table, dtype=float) for name, table in rows.items()})


def _generator_row(bus: Bus, number: int, base_mva: float) -> list[float]:
    powers, limits = [bus.gen_kw / 1000, bus.gen_kvar / 1000], [_NO_LIMIT, -_NO_LIMIT]
    return [number, *powers, *limits, bus.v_set_pu, base_mva, 1, *limits, *[0] * 11]


def _branch_values(branch: Branch, kv: float, base_mva: float) -> list[float]:
    base_ohm = kv**2 / base_mva
    per_unit = [branch.r_ohm / base_ohm, branch.x_ohm / base_ohm, branch.b_us * base_ohm / 1e6]
    rating_mva = (branch.max_a or 0) * 3**0.5 * kv / 1000
    tap = branch.ratio if branch.kind == "transformer" or branch.ratio != 1 else 0
    return [*per_unit, rating_mva, 0, 0, tap, branch.shift_deg, 1, -360, 360]


def _bus_row(bus: Bus, number: int) -> list[float]:
    code = _BUS_CODES[bus.kind] if bus.in_service else ISOLATED_BUS
    powers = [kilo / 1000 for kilo in (bus.p_kw, bus.q_kvar, bus.shunt_kw, 0.0 - bus.shunt_kvar)]
    voltages = [bus.v_set_pu, bus.angle_deg, bus.base_kv, 1, bus.v_max_pu, bus.v_min_pu]
    return [number, code, *powers, 1, *voltages]
