"""The network as its owner describes it: text ids, and ohms, kW and amperes."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.network.checks import check_network

Ids = str | int | Iterable[str | int]

# The state of a branch has one bit for each end that is open.
CLOSED, OPEN_FROM, OPEN_TO, OPEN_BOTH = 0, 1, 2, 3
END_BITS = {"from": OPEN_FROM, "to": OPEN_TO, "both": OPEN_BOTH}


@dataclass(frozen=True, slots=True)
class Bus:
    """A bus. Powers are three-phase totals, and `base_kv` is line to line.

    `kind` is "load", "source", or "generator" (which injects `gen_kw` and holds `v_set_pu`).
    The shunt draws `shunt_kw` and `shunt_kvar` at 1 pu, so a capacitor's is negative.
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


@dataclass(frozen=True, slots=True)
class Branch:
    """A line, transformer or coupler: an ideal `ratio` at the from end, then a π section.

    Ohms, microsiemens and `max_a` are referred to the to end. A branch without `from_switch`
    and `to_switch` is its own switch and opens at both ends. With them, `open_end` says which
    is open, and the branch stays live from the other end.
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

    @property
    def _state(self) -> int:
        return CLOSED if self.closed else END_BITS[self.open_end] & sum(self._switches.values())

    @property
    def _switches(self) -> dict[str, int]:
        """Each switch's id, and the bits of the state that it sets when open."""
        ends = ((self.from_switch, OPEN_FROM), (self.to_switch, OPEN_TO))
        return {name: bit for name, bit in ends if name is not None} or {self.id: OPEN_BOTH}

    def _in_state(self, state: int) -> Branch:
        if state == self._state:
            return self
        end = {OPEN_FROM: "from", OPEN_TO: "to"}.get(state, "both")
        return replace(self, closed=state == CLOSED, open_end=end)


@dataclass(frozen=True)
class Network:
    """An immutable network that has passed its checks. `with_…` methods return a changed copy."""

    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    name: str = "network"
    warnings: tuple[str, ...] = field(default=(), compare=False)
    # What a reader needs to write the owner's own file again with other switch states.
    _origin: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "buses", tuple(self.buses))
        object.__setattr__(self, "branches", tuple(self.branches))
        check_network(self)

    def __repr__(self) -> str:
        return f"<Network {self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches>"

    @property
    def open(self) -> tuple[str, ...]:
        """The ids of the switches that are open now."""
        return self._open_ids(self._states)

    def with_open(self, ids: Ids) -> Network:
        """The network with exactly these switches open."""
        states = self._states_with_open(ids)
        return self._with(branches=map(Branch._in_state, self.branches, states))

    def with_locked(self, ids: Ids) -> Network:
        """The network with these switches, or all switches of these branches, held as they are."""
        branches = list(self.branches)
        for name in split_ids(ids):
            if name in self._switch_index:
                index, bits = self._switch_index[name]
            else:
                index, bits = self._branch_number(name, "lock"), OPEN_BOTH
            branches[index] = _locked(branches[index], bits)
        return self._with(branches=branches)

    def with_limits(self, v_min_pu: float | None = None, v_max_pu: float | None = None) -> Network:
        """The network with the same voltage limits at every bus."""
        require_number("--v-min", v_min_pu, least=0, most=2)
        require_number("--v-max", v_max_pu, above=0, most=10)
        given = {"v_min_pu": v_min_pu, "v_max_pu": v_max_pu}
        limits: dict[str, Any] = {key: pu for key, pu in given.items() if pu is not None}
        buses = [replace(bus, **limits) for bus in self.buses]
        for bus in buses:
            if bus.kind != "source" and bus.v_min_pu > bus.v_max_pu:
                raise InputError(
                    f"--v-min ({bus.v_min_pu:g}) is above --v-max ({bus.v_max_pu:g}) "
                    f"at bus {bus.id}"
                )
        return replace(self, buses=tuple(buses))

    def with_loads(
        self, load: float | Mapping[str, float] = 1.0, generation: float = 1.0
    ) -> Network:
        """The network with its loads scaled, by one factor or one for each bus id."""
        require_number("the generation factor", generation, least=0)
        if isinstance(load, Mapping):
            factors, default = {str(name): factor for name, factor in load.items()}, 1.0
        else:
            factors, default = {}, load
        for factor in (default, *factors.values()):
            require_number("--load-scale", factor, least=0)
        if unknown := factors.keys() - self._bus_index.keys():
            raise InputError(f"{self.name} has no bus {listed(sorted(unknown))}")
        return self._with(
            buses=(_scaled(bus, factors.get(bus.id, default), generation) for bus in self.buses)
        )

    def _with(
        self, *, buses: Iterable[Bus] | None = None, branches: Iterable[Branch] | None = None
    ) -> Network:
        """A copy that skips the checks, for changes that cannot make a record invalid."""
        copy = object.__new__(Network)
        copy.__dict__.update({item.name: getattr(self, item.name) for item in fields(self)})
        if buses is not None:
            copy.__dict__["buses"] = tuple(buses)
        if branches is not None:
            copy.__dict__["branches"] = tuple(branches)
        return copy

    @cached_property
    def _digest(self) -> str:
        """A hash of the data, whatever file it came from."""
        bus_values = attrgetter(*(item.name for item in fields(Bus)))
        branch_values = attrgetter(*(item.name for item in fields(Branch)))
        rows = [*map(bus_values, self.buses), *map(branch_values, self.branches)]
        return hashlib.sha256(repr(rows).encode()).hexdigest()

    @cached_property
    def _states(self) -> tuple[int, ...]:
        return tuple(branch._state for branch in self.branches)

    @cached_property
    def _bus_index(self) -> dict[str, int]:
        return {bus.id: index for index, bus in enumerate(self.buses)}

    @cached_property
    def _branch_index(self) -> dict[str, int]:
        return {branch.id: index for index, branch in enumerate(self.branches)}

    @cached_property
    def _switch_index(self) -> dict[str, tuple[int, int]]:
        return {
            name: (index, bits)
            for index, branch in enumerate(self.branches)
            for name, bits in branch._switches.items()
        }

    def _branch_number(self, name: str, purpose: str) -> int:
        for spelling in (name, f"line:{name}"):
            if spelling in self._branch_index:
                return self._branch_index[spelling]
        raise InputError(f"cannot {purpose} {name!r}: {self.name} has no such branch")

    def _open_ids(self, states: Iterable[int]) -> tuple[str, ...]:
        return tuple(
            name
            for branch, state in zip(self.branches, states, strict=True)
            if state
            for name, bits in branch._switches.items()
            if state & bits
        )

    def _states_with_open(self, ids: Ids) -> list[int]:
        states = [CLOSED] * len(self.branches)
        for name in split_ids(ids):
            if name not in self._switch_index:
                raise InputError(f"cannot open {name!r}: {self.name} has no such switch or branch")
            index, bits = self._switch_index[name]
            states[index] |= bits
        return states


def split_ids(ids: Ids) -> list[str]:
    """Turn "7, 9", [7, 9] or 7 into a list of ids as text, refusing repeats."""
    parts = ids.split(",") if isinstance(ids, str) else ids if isinstance(ids, Iterable) else [ids]
    names = [text for part in parts if (text := str(part).strip())]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"the id {listed(repeated)} is repeated in {listed(names)}")
    return names


def _locked(branch: Branch, bits: int) -> Branch:
    held = bits | END_BITS.get(branch.locked_end or "", 0)
    if all(held & bit for bit in branch._switches.values()):
        return replace(branch, switchable=False)
    return replace(branch, locked_end="from" if bits == OPEN_FROM else "to")


def _scaled(bus: Bus, load: float, generation: float) -> Bus:
    return replace(
        bus,
        p_kw=bus.p_kw * load,
        q_kvar=bus.q_kvar * load,
        gen_kw=bus.gen_kw * generation,
        gen_kvar=bus.gen_kvar * generation,
    )
