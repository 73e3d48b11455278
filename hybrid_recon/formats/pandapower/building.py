"""A new pandapower net, built from a network's records."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hybrid_recon.errors import InputError
from hybrid_recon.formats.extras import IDEAL_BRANCH_OHM
from hybrid_recon.formats.pandapower.elements import NO_RATING_KA, Net
from hybrid_recon.formats.pandapower.loading import import_pandapower
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import (
    TAP_NUMBERS,
    VOLTAGE_DEPENDENCE,
    Branch,
    Bus,
    depends_on_voltage,
)
from hybrid_recon.network.switches import OPEN_TO, is_own_switch, state_of, switches_of
from hybrid_recon.network.taps import at_position, has_tap

Row = tuple[str, int]  # a table, and an index in it

_UNRATED_MVA = 1e4
_SWITCH_TYPES = {"line": "l", "trafo": "t", "switch": "b"}


class Placed(NamedTuple):
    """A net, and the row in it of each bus and each branch of a network."""

    net: Net
    bus_rows: list[Row]
    branch_rows: list[Row]


def are_indices(ids: Sequence[str]) -> bool:
    """Say whether ids can serve as the indices of a table."""
    return all(re.fullmatch(r"0|[1-9]\d{0,6}", name, re.ASCII) for name in ids)


def _indices(ids: Sequence[str]) -> dict[str, int]:
    """Give each id its index: itself if all are numbers, and otherwise its position."""
    if are_indices(ids):
        return {name: int(name) for name in ids}
    return {name: position for position, name in enumerate(ids)}


def build_net(network: Network) -> Placed:
    """Build a net that holds as much of the network as pandapower's own columns can."""
    builder = _Builder(network)
    builder.add_buses()
    builder.add_loads()
    builder.add_static_generators()
    builder.add_other_elements()
    builder.add_lines()
    builder.add_transformers()
    builder.add_switches()
    bus_rows = [("bus", builder.bus_index[bus.id]) for bus in network.buses]
    branch_rows = [builder.branch_rows[branch.id] for branch in network.branches]
    return Placed(builder.net, bus_rows, branch_rows)


class _Builder:
    def __init__(self, network: Network) -> None:
        self.pandapower: Any = import_pandapower()
        self.net = self.pandapower.create_empty_network(name=network.name)
        self.buses = network.buses
        self.branches = network.branches
        self.base_kv = {bus.id: bus.base_kv for bus in network.buses}
        self.bus_index = _indices([bus.id for bus in network.buses])
        self.branch_rows: dict[str, Row] = {}

    def table_of(self, branch: Branch) -> str:
        """Choose the table that can hold a branch."""
        changes_level = self.base_kv[branch.from_bus] != self.base_kv[branch.to_bus]
        if branch.kind == "transformer" or branch.ratio != 1 or branch.shift_deg or changes_level:
            return "trafo"
        is_ideal = not (branch.r_ohm or branch.x_ohm or branch.g_us or branch.b_us)
        if branch.kind == "coupler" and is_ideal and branch.to_switch is None:
            return "switch"
        return "line"

    def add_buses(self) -> None:
        self.pandapower.create_buses(
            self.net,
            len(self.buses),
            [bus.base_kv for bus in self.buses],
            index=list(self.bus_index.values()),
            name=list(self.bus_index),
            in_service=[bus.in_service for bus in self.buses],
            min_vm_pu=[bus.v_min_pu for bus in self.buses],
            max_vm_pu=[bus.v_max_pu for bus in self.buses],
        )
        self.net["bus"]["geo"] = [_point(bus) for bus in self.buses]

    def add_loads(self) -> None:
        loaded = [bus for bus in self.buses if _needs_load(bus)]
        if not loaded:
            return
        self.pandapower.create_loads(
            self.net,
            [self.bus_index[bus.id] for bus in loaded],
            p_mw=[(bus.p_kw - bus.storage_kw) / 1000 for bus in loaded],
            q_mvar=[(bus.q_kvar - bus.storage_kvar) / 1000 for bus in loaded],
        )
        for column in VOLTAGE_DEPENDENCE:
            self.net["load"][column] = [getattr(bus, column) for bus in loaded]

    def add_static_generators(self) -> None:
        others = [bus for bus in self.buses if bus.kind != "generator"]
        generating = [bus for bus in others if bus.gen_kw or bus.gen_kvar]
        if not generating:
            return
        self.pandapower.create_sgens(
            self.net,
            [self.bus_index[bus.id] for bus in generating],
            p_mw=[bus.gen_kw / 1000 for bus in generating],
            q_mvar=[bus.gen_kvar / 1000 for bus in generating],
        )

    def add_other_elements(self) -> None:
        """Add the sources, the generators that hold a voltage, the shunts and the storage."""
        pandapower = self.pandapower
        for bus in self.buses:
            index = self.bus_index[bus.id]
            if bus.kind == "source":
                pandapower.create_ext_grid(self.net, index, bus.v_set_pu, bus.angle_deg)
            elif bus.kind == "generator":
                pandapower.create_gen(self.net, index, bus.gen_kw / 1000, bus.v_set_pu)
            if bus.shunt_kw or bus.shunt_kvar:
                pandapower.create_shunt(self.net, index, bus.shunt_kvar / 1000, bus.shunt_kw / 1000)
            if bus.storage_kw or bus.storage_kvar:
                mw = bus.storage_kw / 1000
                mvar = bus.storage_kvar / 1000
                pandapower.create_storage(self.net, index, mw, max_e_mwh=0.0, q_mvar=mvar)

    def add_lines(self) -> None:
        lines = [branch for branch in self.branches if self.table_of(branch) == "line"]
        if not lines:
            return
        indices = _indices([line.id for line in lines])
        radians_per_second = 2 * math.pi * self.net["f_hz"]
        self.pandapower.create_lines_from_parameters(
            self.net,
            from_buses=[self.bus_index[line.from_bus] for line in lines],
            to_buses=[self.bus_index[line.to_bus] for line in lines],
            length_km=[_km(line) for line in lines],
            r_ohm_per_km=[line.r_ohm / _km(line) for line in lines],
            x_ohm_per_km=[(line.x_ohm or IDEAL_BRANCH_OHM) / _km(line) for line in lines],
            c_nf_per_km=[1000 * line.b_us / (radians_per_second * _km(line)) for line in lines],
            g_us_per_km=[line.g_us / _km(line) for line in lines],
            max_i_ka=[_rating_ka(line) or NO_RATING_KA for line in lines],
            name=list(indices),
            index=list(indices.values()),
        )
        self.net["line"]["in_service"] = [_is_in_service(line) for line in lines]
        for name, index in indices.items():
            self.branch_rows[name] = ("line", index)

    def add_transformers(self) -> None:
        for branch in self.branches:
            if self.table_of(branch) == "trafo":
                self.branch_rows[branch.id] = ("trafo", self._add_transformer(branch))

    def _add_transformer(self, branch: Branch) -> int:
        """Add the transformer whose T model is the branch's π section, and return its index."""
        if branch.b_us > 0:
            raise InputError(
                f"branch {branch.id} is a transformer with charging, which pandapower's cannot "
                "have; a folder of tables or a MATPOWER case can hold it"
            )
        tap_columns = _tap_columns(branch)
        if has_tap(branch):  # pandapower's data are those of the neutral position.
            branch = at_position(branch, 0)
        lv_kv = self.base_kv[branch.to_bus]
        mva = 3**0.5 * lv_kv * branch.max_a / 1000 if branch.max_a else _UNRATED_MVA
        z_ohm = complex(branch.r_ohm, branch.x_ohm or IDEAL_BRANCH_OHM)
        y_siemens = complex(branch.g_us, branch.b_us) / 1e6
        pi_to_t = 1 + z_ohm * y_siemens / 4
        z_percent = 100 * z_ohm / pi_to_t * mva / lv_kv**2
        no_load_mva = y_siemens * pi_to_t * lv_kv**2
        index = self.pandapower.create_transformer_from_parameters(
            self.net,
            hv_bus=self.bus_index[branch.from_bus],
            lv_bus=self.bus_index[branch.to_bus],
            sn_mva=mva,
            vn_hv_kv=self.base_kv[branch.from_bus] * branch.ratio,
            vn_lv_kv=lv_kv,
            vkr_percent=z_percent.real,
            vk_percent=math.copysign(abs(z_percent), z_percent.imag),
            pfe_kw=1000 * no_load_mva.real,
            i0_percent=100 * abs(no_load_mva) / mva,
            shift_degree=branch.shift_deg,
            in_service=_is_in_service(branch),
            name=branch.id,
            **tap_columns,
        )
        return int(index)

    def add_switches(self) -> None:
        """Add the couplers, and the switches at the ends of lines and transformers."""
        switches = {}
        for branch in self.branches:
            if self.table_of(branch) == "switch" or not is_own_switch(branch):
                for name, bits in switches_of(branch).items():
                    switches[name] = (branch, bits)
        for name, index in _indices(list(switches)).items():
            self._add_switch(name, index, *switches[name])

    def _add_switch(self, name: str, index: int, branch: Branch, bits: int) -> None:
        table = self.table_of(branch)
        rating_ka = None
        if table == "switch":
            self.branch_rows[branch.id] = ("switch", index)
            element = self.bus_index[branch.to_bus]
            rating_ka = _rating_ka(branch)
        else:
            element = self.branch_rows[branch.id][1]
        self.pandapower.create_switch(
            self.net,
            bus=self.bus_index[branch.to_bus if bits == OPEN_TO else branch.from_bus],
            element=element,
            et=_SWITCH_TYPES[table],
            closed=not state_of(branch) & bits,
            in_ka=rating_ka or math.nan,
            name=name,
            index=index,
        )


def _point(bus: Bus) -> str | None:
    if bus.x is None or bus.y is None:
        return None
    return json.dumps({"coordinates": [bus.x, bus.y], "type": "Point"})


def _needs_load(bus: Bus) -> bool:
    """Say whether a bus has load beyond its storage, or shares that only a load can state."""
    has_load = bus.p_kw != bus.storage_kw or bus.q_kvar != bus.storage_kvar
    return has_load or depends_on_voltage(bus)


def _km(line: Branch) -> float:
    return line.length_km or 1.0


def _rating_ka(branch: Branch) -> float | None:
    """Give the lower of a branch's two ratings, since pandapower takes only one."""
    ratings_a = [rating for rating in (branch.max_a, branch.max_from_a) if rating]
    return min(ratings_a) / 1000 if ratings_a else None


def _is_in_service(branch: Branch) -> bool:
    """A branch that is its own switch opens at both ends, as one out of service does."""
    return branch.closed or not is_own_switch(branch)


def _tap_columns(branch: Branch) -> dict[str, Any]:
    """Give pandapower's columns for a branch's tap changer, if it has one."""
    if not has_tap(branch):
        return {}
    return {
        "tap_side": "lv" if branch.tap_end == "to" else "hv",
        "tap_changer_type": "Ratio",
        "tap_neutral": 0,
        **{name: getattr(branch, name) for name in TAP_NUMBERS},
    }
