"""A bus and a branch as their owner describes them: text ids, and ohms, kW and amperes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

VOLTAGE_DEPENDENCE = tuple(f"const_{law}_{part}_percent" for part in "pq" for law in "zi")
# By the field of a bus's generation: those of the least and the most that it may be dispatched to.
OUTPUT_BOUNDS = {
    "gen_kw": ("gen_min_kw", "gen_max_kw"),
    "gen_kvar": ("gen_min_kvar", "gen_max_kvar"),
}
RANGE_FIELDS = (*OUTPUT_BOUNDS["gen_kw"], *OUTPUT_BOUNDS["gen_kvar"])
TAP_NUMBERS = ("tap_pos", "tap_min", "tap_max", "tap_step_percent")
TAP_FIELDS = (*TAP_NUMBERS, "tap_end")
SECTIONS = "sections"
SERIES = "series"
RELIABILITY_MODELS = (SECTIONS, SERIES)


@dataclass(frozen=True, slots=True)
class Bus:
    """A bus. Powers are three-phase totals, and `base_kv` is line to line.

    `kind` is "load", "source", or "generator" (which injects `gen_kw` and holds `v_set_pu`).
    The shunt draws `shunt_kw` and `shunt_kvar` at 1 pu, so a capacitor's is negative.
    The `const_…` fields are the shares of `p_kw` and `q_kvar` that have a constant impedance (z)
    or a constant current (i). The rest has constant power. An `internal` bus, such as the star
    point of a three-winding transformer, keeps its own limits when all others get new ones.
    The `storage_…` fields are the parts of `p_kw` and `q_kvar` that no factor on load scales.
    Likewise `fixed_kvar` is the part of `gen_kvar` that comes from capacitors.
    With `generation_follows_voltage`, the `const_…` shares apply to the generation too.
    A dispatch may set the generation between `gen_min_…` and `gen_max_…`. A bound that is None is
    the present value.
    """

    id: str
    kind: str
    base_kv: float
    p_kw: float = 0.0
    q_kvar: float = 0.0
    gen_kw: float = 0.0
    gen_kvar: float = 0.0
    v_set_pu: float = 1.0
    v_min_pu: float = 0.9
    v_max_pu: float = 1.1
    priority: float = 1.0
    x: float | None = None
    y: float | None = None
    shunt_kw: float = 0.0
    shunt_kvar: float = 0.0
    angle_deg: float = 0.0
    in_service: bool = True
    const_z_p_percent: float = 0.0
    const_i_p_percent: float = 0.0
    const_z_q_percent: float = 0.0
    const_i_q_percent: float = 0.0
    internal: bool = False
    name: str | None = None
    storage_kw: float = 0.0
    storage_kvar: float = 0.0
    fixed_kvar: float = 0.0
    customers: float | None = None  # None counts 1 if the bus has load
    generation_follows_voltage: bool = False
    gen_min_kw: float | None = None
    gen_max_kw: float | None = None
    gen_min_kvar: float | None = None
    gen_max_kvar: float | None = None


def has_range(bus: Bus) -> bool:
    """Say whether a bus states any bound within which its generation may be dispatched."""
    return any(getattr(bus, name) is not None for name in RANGE_FIELDS)


def depends_on_voltage(bus: Bus) -> bool:
    """Say whether any share of a bus's load has a constant impedance or a constant current."""
    return any(getattr(bus, share) for share in VOLTAGE_DEPENDENCE)


def without_supply(source: Bus) -> Bus:
    """Turn a source into a plain busbar, which can be fed from elsewhere.

    Limits that only pin a source to its set point give way to the usual ones.
    """
    usual = Bus("", "load", 1.0)
    if source.v_min_pu == source.v_max_pu:
        source = replace(source, v_min_pu=usual.v_min_pu, v_max_pu=usual.v_max_pu)
    return replace(source, kind="load")


def capacitor_kvar(bus: Bus) -> float:
    """What a factor on generation leaves alone. Without active power, all of it is a capacitor."""
    return bus.fixed_kvar if bus.gen_kw else bus.gen_kvar


@dataclass(frozen=True, slots=True)
class Branch:
    """A line, transformer or coupler: an ideal `ratio` at the from end, then a π section.

    Ohms, microsiemens and `max_a` are referred to the to end. A branch without `from_switch`
    and `to_switch` is its own switch and opens at both ends. With them, `open_end` says which
    is open, and the branch stays live from the other end. `held` marks a branch that is not
    `switchable` by a reader's default, rather than by its owner's lock. `protected_end` has a
    breaker, a recloser or a fuse. The branches that state a `reliability_model` must agree.
    A tap changer is on the from winding, unless `tap_end` is "to". All holds at `tap_pos`.
    """

    id: str
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    closed: bool = True
    max_a: float | None = None
    switchable: bool = True
    length_km: float | None = None
    failures_per_year: float | None = None
    repair_hours: float | None = None
    kind: str = "line"
    g_us: float = 0.0
    b_us: float = 0.0
    ratio: float = 1.0
    shift_deg: float = 0.0
    max_from_a: float | None = None
    from_switch: str | None = None
    to_switch: str | None = None
    open_end: str = "both"
    locked_end: str | None = None
    held: bool = False
    name: str | None = None
    from_switch_name: str | None = None
    to_switch_name: str | None = None
    protected_end: str | None = None
    reliability_model: str | None = None
    tap_pos: float | None = None
    tap_min: float | None = None
    tap_max: float | None = None
    tap_step_percent: float | None = None
    tap_end: str | None = None


class Band(NamedTuple):
    """The voltages between which a controller in the owner's file keeps a bus, by moving a tap."""

    bus: str
    lowest_pu: float
    highest_pu: float
    controller: int  # its index in the file


class TapAim(NamedTuple):
    """What taps are set for, once they keep the limits. The measures go by their names."""

    weights: Mapping[str, float]  # of a sum to minimise
    caps: Mapping[str, float]  # on maxima


@dataclass(frozen=True, slots=True)
class TapRules:
    """Which taps may move in a study. A free one is set for the aim, once there is one."""

    bands: Mapping[str, Band] = field(default_factory=dict)  # by branch id
    moving: tuple[str, ...] = ()  # the ids of the branches
    free: frozenset[str] = frozenset()  # those of them that the user has freed
    aim: TapAim | None = None
    # By branch id: why the tap data of the owner's file allow no move.
    faults: Mapping[str, str] = field(default_factory=dict)

    def with_none_moving(self) -> "TapRules":
        """Keep only what the owner's file says."""
        return TapRules(self.bands, faults=self.faults)


@dataclass(frozen=True, slots=True)
class OutageRules:
    """How a network is run after a fault. An emergency limit that is None is the normal one."""

    switching_hours: float = 1.0  # until the load that does not wait for the repair is back
    emergency_loading_percent: float | None = None
    emergency_v_min_pu: float | None = None

    @property
    def has_emergency_limits(self) -> bool:
        """Whether any limit after an outage is stated apart from the normal ones."""
        return (self.emergency_loading_percent, self.emergency_v_min_pu) != (None, None)
