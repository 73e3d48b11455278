"""The fields of a network for which another program's format has no place.

A writer first fills the format's own tables, and reads them back. A field that comes back changed
is an *extra*. It is stored beside those tables, where the other program ignores it and our reader
finds it. If the other program's power flow would need the field, the write is refused instead.
"""

import cmath
from collections.abc import Collection, Sequence
from dataclasses import fields
from typing import Any

from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import RANGE_FIELDS, TAP_FIELDS, VOLTAGE_DEPENDENCE, Branch, Bus

Extras = dict[str, Any]  # by field, the values that one record would lose

# The fields that play no part in a power flow, which any format may therefore keep as extras.
STUDY_FIELDS = frozenset(
    {
        *("v_min_pu", "v_max_pu", "priority", "customers", "internal", "x", "y"),
        *("storage_kw", "storage_kvar", "fixed_kvar"),
        *RANGE_FIELDS,
        *("switchable", "held", "locked_end", "max_a", "max_from_a"),
        *("length_km", "failures_per_year", "repair_hours"),
        *("protected_end", "reliability_model"),
        *TAP_FIELDS,
    }
)
# Other programs drop the shunt of a branch to a bus out of service, where we keep it live.
SECTION_FIELDS = frozenset({"r_ohm", "x_ohm", "g_us", "b_us"})
# pandapower divides by a branch's reactance, so an ideal branch gets this negligible one.
IDEAL_BRANCH_OHM = 1e-5

_LABELS = {"id", "from_bus", "to_bus", "name", "from_switch_name", "to_switch_name"}
_BUS_FIELDS = [field.name for field in fields(Bus) if field.name not in _LABELS]
_BRANCH_FIELDS = [field.name for field in fields(Branch) if field.name not in _LABELS]
_ROUNDING = 1e-7
_SHUNT_ROUNDING = 1e-3  # A transformer's no-load data hold its shunt no more exactly.


def extras_of_buses(
    network: Network, read_back: Sequence[Bus], keepable: Collection[str]
) -> list[Extras]:
    """Find each bus's extras, and refuse any that is not `keepable`."""
    all_extras = []
    for bus, copy in zip(network.buses, read_back, strict=True):
        extras = _changed(bus, copy, _BUS_FIELDS)
        for name in _idle_bus_fields(bus):
            extras.pop(name, None)
        _refuse_others(f"bus {bus.id}", extras, keepable)
        all_extras.append(extras)
    return all_extras


def extras_of_branches(
    network: Network, read_back: Sequence[Branch], keepable: Collection[str]
) -> list[Extras]:
    """Find each branch's extras, and refuse any that is not `keepable`."""
    dead_buses = {bus.id for bus in network.buses if not bus.in_service}
    all_extras = []
    for branch, copy in zip(network.branches, read_back, strict=True):
        extras = _changed(branch, copy, _BRANCH_FIELDS)
        for name in _idle_branch_fields(branch, copy):
            extras.pop(name, None)
        if "switchable" in extras or "held" in extras:  # Neither is valid without the other.
            extras["switchable"] = branch.switchable
            extras["held"] = branch.held
        allowed = {"kind", *keepable}
        if branch.from_bus in dead_buses or branch.to_bus in dead_buses:
            allowed |= SECTION_FIELDS
        _refuse_others(f"branch {branch.id}", extras, allowed)
        all_extras.append(extras)
    return all_extras


def is_same(value: Any, other: Any) -> bool:
    """Say whether two values of a field are equal, but for rounding."""
    if isinstance(value, int | float) and isinstance(other, int | float):
        return cmath.isclose(value, other, rel_tol=_ROUNDING, abs_tol=1e-9)
    return bool(value == other)


def _changed(record: Bus | Branch, copy: Bus | Branch, names: Sequence[str]) -> Extras:
    changed = {}
    for name in names:
        value = getattr(record, name)
        copied = getattr(copy, name)
        if value != copied and not is_same(value, copied):
            changed[name] = value
    return changed


def _idle_bus_fields(bus: Bus) -> list[str]:
    """List the fields that mean nothing at this bus."""
    if not bus.in_service:
        return _BUS_FIELDS
    idle = {
        "load": ["v_set_pu", "angle_deg"],
        "generator": ["gen_kvar", "angle_deg"],
        "source": ["gen_kw", "gen_kvar"],
    }[bus.kind]
    if not (bus.p_kw or bus.q_kvar or bus.gen_kw or bus.gen_kvar):
        idle += [*VOLTAGE_DEPENDENCE, "generation_follows_voltage"]
    return idle


def _idle_branch_fields(branch: Branch, copy: Branch) -> list[str]:
    """List the fields in which the copy of a branch may differ, and still act the same."""
    idle = []
    for name in ("from_switch", "to_switch"):
        has_switch = getattr(branch, name) is not None
        if not has_switch or getattr(copy, name) is not None:
            idle.append(name)
    if branch.closed or None in (branch.from_switch, branch.to_switch):
        idle.append("open_end")
    impedance = complex(branch.r_ohm, branch.x_ohm)
    copied_impedance = complex(copy.r_ohm, copy.x_ohm)
    if cmath.isclose(impedance, copied_impedance, rel_tol=_ROUNDING, abs_tol=2 * IDEAL_BRANCH_OHM):
        idle += ["r_ohm", "x_ohm"]
    shunt = complex(branch.g_us, branch.b_us)
    if cmath.isclose(shunt, complex(copy.g_us, copy.b_us), rel_tol=_SHUNT_ROUNDING):
        idle.append("b_us")
    if cmath.isclose(branch.g_us, copy.g_us, rel_tol=_SHUNT_ROUNDING):
        idle.append("g_us")
    return idle


def _refuse_others(record: str, extras: Extras, keepable: Collection[str]) -> None:
    for name, value in extras.items():
        if name not in keepable:
            raise InputError(
                f"{record} has {name} = {value}, which this format cannot hold there; "
                "a folder of tables can"
            )
