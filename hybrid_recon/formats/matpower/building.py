"""A new MATPOWER case, built from a network's records."""

import re

import numpy as np

from hybrid_recon.formats.matpower.case import (
    GENERATOR_BUS,
    GS_OF_BRANCHES,
    ISOLATED_BUS,
    LOAD_BUS,
    REFERENCE_BUS,
    BranchColumn,
    BusColumn,
    Case,
    GenColumn,
    Matrix,
)
from hybrid_recon.formats.matpower.other_fields import OtherFields
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.records import Branch, Bus

_BASE_MVA = 10.0
_BUS_TYPES = {"load": LOAD_BUS, "generator": GENERATOR_BUS, "source": REFERENCE_BUS}
_NO_LIMIT = 9999
_NO_ANGLE_LIMITS = [-360.0, 360.0]
_UNUSED_GEN_COLUMNS = 11  # capability curves and ramp rates


def keeps_bus_ids(network: Network) -> bool:
    """Say whether all ids of buses are numbers that MATPOWER takes."""
    return all(re.fullmatch(r"[1-9]\d{0,8}", bus.id, re.ASCII) for bus in network.buses)


def build_case(network: Network) -> Case:
    """Build a case that holds as much of the network as MATPOWER's own matrices can."""
    if keeps_bus_ids(network):
        numbers = {bus.id: int(bus.id) for bus in network.buses}
    else:
        numbers = {bus.id: row for row, bus in enumerate(network.buses, start=1)}
    base_kv = {bus.id: bus.base_kv for bus in network.buses}
    bus_rows = []
    gen_rows = []
    for bus in network.buses:
        bus_rows.append(_bus_row(bus, numbers[bus.id]))
        if bus.kind != "load" or bus.gen_kw or bus.gen_kvar:
            gen_rows.append(_gen_row(bus, numbers[bus.id]))
    branch_rows = [_branch_row(branch, numbers, base_kv) for branch in network.branches]
    matrices = {
        "bus": np.array(bus_rows),
        "gen": np.array(gen_rows),
        "branch": np.array(branch_rows).reshape(-1, len(BranchColumn) + len(_NO_ANGLE_LIMITS)),
    }
    gs_of_branches = _gs_of_branches(network, base_kv)
    if gs_of_branches.any():
        matrices["bus"][:, BusColumn.GS] += gs_of_branches
        matrices[GS_OF_BRANCHES] = gs_of_branches[:, None]
    return Case(_BASE_MVA, matrices, others=_bus_names(network))


def _bus_row(bus: Bus, number: int) -> list[float]:
    row = [0.0] * len(BusColumn)
    row[BusColumn.BUS_I] = number
    row[BusColumn.TYPE] = _BUS_TYPES[bus.kind] if bus.in_service else ISOLATED_BUS
    row[BusColumn.PD] = bus.p_kw / 1000
    row[BusColumn.QD] = bus.q_kvar / 1000
    row[BusColumn.GS] = bus.shunt_kw / 1000
    row[BusColumn.BS] = 0.0 - bus.shunt_kvar / 1000
    row[BusColumn.AREA] = 1
    row[BusColumn.VM] = bus.v_set_pu
    row[BusColumn.VA] = bus.angle_deg
    row[BusColumn.BASE_KV] = bus.base_kv
    row[BusColumn.ZONE] = 1
    row[BusColumn.VMAX] = bus.v_max_pu
    row[BusColumn.VMIN] = bus.v_min_pu
    return row


def _gen_row(bus: Bus, number: int) -> list[float]:
    row = [0.0] * len(GenColumn)
    row[GenColumn.BUS] = number
    row[GenColumn.PG] = bus.gen_kw / 1000
    row[GenColumn.QG] = bus.gen_kvar / 1000
    row[GenColumn.QMAX] = _NO_LIMIT
    row[GenColumn.QMIN] = -_NO_LIMIT
    row[GenColumn.VG] = bus.v_set_pu
    row[GenColumn.MBASE] = _BASE_MVA
    row[GenColumn.STATUS] = 1
    p_limits = [_NO_LIMIT, -_NO_LIMIT]
    return row + p_limits + [0.0] * _UNUSED_GEN_COLUMNS


def _branch_row(branch: Branch, numbers: dict[str, int], base_kv: dict[str, float]) -> list[float]:
    to_kv = base_kv[branch.to_bus]
    base_ohm = to_kv**2 / _BASE_MVA
    row = [0.0] * len(BranchColumn)
    row[BranchColumn.F_BUS] = numbers[branch.from_bus]
    row[BranchColumn.T_BUS] = numbers[branch.to_bus]
    row[BranchColumn.R] = branch.r_ohm / base_ohm
    row[BranchColumn.X] = branch.x_ohm / base_ohm
    row[BranchColumn.B] = branch.b_us * base_ohm / 1e6
    row[BranchColumn.RATE_A] = (branch.max_a or 0) * 3**0.5 * to_kv / 1000
    if branch.kind == "transformer" or branch.ratio != 1:
        row[BranchColumn.TAP] = branch.ratio
    row[BranchColumn.SHIFT] = branch.shift_deg
    row[BranchColumn.STATUS] = branch.closed
    return row + _NO_ANGLE_LIMITS


def _gs_of_branches(network: Network, base_kv: dict[str, float]) -> Matrix:
    """Share each closed branch's conductance between its buses, since MATPOWER's has none."""
    position = index_of(network).bus
    gs_mw = np.zeros(len(network.buses))
    for branch in network.branches:
        if branch.closed:
            half_mw = branch.g_us * base_kv[branch.to_bus] ** 2 / 2e6
            gs_mw[position[branch.from_bus]] += half_mw / branch.ratio**2
            gs_mw[position[branch.to_bus]] += half_mw
    return gs_mw


def _bus_names(network: Network) -> OtherFields:
    """Make `mpc.bus_name`, if the buses have names or lose their ids."""
    if keeps_bus_ids(network) and not any(bus.name for bus in network.buses):
        return OtherFields()
    names = [[" ".join((bus.name or bus.id).split())] for bus in network.buses]
    return OtherFields({"bus_name": np.array(names, dtype=object)})
