"""The network as its owner describes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.errors import InputError, listed, require_number
from hybrid_recon.network.checks import check_records, doubts
from hybrid_recon.network.index import Ids, Index, split_ids
from hybrid_recon.network.phases import LoadAdmittances, PhaseModel
from hybrid_recon.network.records import (
    RANGE_FIELDS,
    TAP_FIELDS,
    Branch,
    Bus,
    OutageRules,
    TapRules,
    capacitor_kvar,
    has_range,
)
from hybrid_recon.network.switches import OPEN_BOTH, in_state, locked
from hybrid_recon.network.taps import at_positions, has_tap, positions_of


@dataclass(frozen=True)
class Network:
    """An immutable network that has passed its checks. `with_…` methods return a changed copy."""

    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    name: str = "network"
    warnings: tuple[str, ...] = field(default=(), compare=False)
    # What a reader needs to write the owner's own file again with other switch states.
    _origin: Any = field(default=None, compare=False)
    _phases: PhaseModel | None = field(default=None, compare=False)
    # How our power flow of the file differs from that of the program which it is written for.
    _differences: tuple[str, ...] = field(default=(), compare=False)

    # By branch id: the share of its rating that a branch may carry, where that is not 1.
    _allowed_loadings: Mapping[str, float] = field(default_factory=dict, compare=False)

    _outage_rules: OutageRules = field(default=OutageRules(), compare=False)
    _tap_rules: TapRules = field(default=TapRules(), compare=False)

    # The branches with the owner's own locks, while a study keeps all switches as they are.
    _owners_locks: tuple[Branch, ...] | None = field(default=None, compare=False)

    _files: frozenset[Path] = field(default=frozenset(), compare=False)  # that it was read from

    # The branch and the field of each cell that a table of an earlier format version left empty.
    _filled_cells: tuple[tuple[int, str], ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        """Check the records, and add a warning for each that is valid but doubtful."""
        object.__setattr__(self, "buses", tuple(self.buses))
        object.__setattr__(self, "branches", tuple(self.branches))
        check_records(self._index)
        warnings = list(self.warnings)
        model = self._phases
        if model is None:
            warnings += doubts(self._index)
        elif model.bus_count != len(self.buses) or len(model.gangs) != len(self.branches):
            raise InputError(
                f"{self.name} is a three-phase feeder: add or remove elements in its script"
            )
        object.__setattr__(self, "warnings", tuple(dict.fromkeys(warnings)))

    def __repr__(self) -> str:
        return f"<Network {self.name!r}: {len(self.buses)} buses, {len(self.branches)} branches>"

    @cached_property
    def _index(self) -> Index:
        return Index(self.name, self.buses, self.branches)

    @property
    def open(self) -> tuple[str, ...]:
        """The ids of the switches that are open now."""
        return self._index.open_ids(self._index.states)

    def with_open(self, ids: Ids) -> Network:
        """The network with exactly these switches open."""
        states = self._index.states_with_open(ids)
        return unchecked_copy(self, branches=map(in_state, self.branches, states))

    def with_locked(self, ids: Ids) -> Network:
        """The network with these switches, or all switches of these branches, kept as they are."""
        branches = list(self.branches)
        for name in split_ids(ids):
            if (branch_and_bits := self._index.find_ends(name)) is None:
                raise InputError(f"cannot lock {name!r}: {self.name} has no such branch")
            number, bits = branch_and_bits
            branches[number] = locked(branches[number], bits)
        return unchecked_copy(self, branches=branches)

    def with_taps(self, positions: Mapping[str, int]) -> Network:
        """The network with some transformers, by their ids, at other tap positions."""
        for name, position in positions.items():
            branch = tapped_branch(self, name)
            if position not in positions_of(branch):
                raise InputError(
                    f"{name} has no position {position}; "
                    f"its taps go from {branch.tap_min:g} to {branch.tap_max:g}"
                )
        return unchecked_copy(self, branches=at_positions(self.branches, positions))

    def with_limits(self, v_min_pu: float | None = None, v_max_pu: float | None = None) -> Network:
        """The network with the same voltage limits at every bus."""
        require_number("--v-min", v_min_pu, least=0, most=2)
        require_number("--v-max", v_max_pu, above=0, most=10)
        given = {"v_min_pu": v_min_pu, "v_max_pu": v_max_pu}
        limits: dict[str, Any] = {key: pu for key, pu in given.items() if pu is not None}
        buses = [bus if bus.internal else replace(bus, **limits) for bus in self.buses]
        for bus in buses:
            if bus.kind != "source" and bus.v_min_pu > bus.v_max_pu:
                raise InputError(
                    f"--v-min ({bus.v_min_pu:g}) is above --v-max ({bus.v_max_pu:g}) "
                    f"at bus {bus.id}"
                )
        return unchecked_copy(self, buses=buses)

    def with_loads(
        self, load: float | Mapping[str, float] = 1.0, generation: float = 1.0
    ) -> Network:
        """The network with its loads scaled, by one factor or one for each bus id.

        Storage and capacitors stay as they are.
        """
        require_number("the generation factor", generation, least=0)
        if isinstance(load, Mapping):
            factors = {str(name): factor for name, factor in load.items()}
            default = 1.0
        else:
            factors = {}
            default = load
        for factor in (default, *factors.values()):
            require_number("--load-scale", factor, least=0)
        if unknown := factors.keys() - self._index.bus.keys():
            raise InputError(f"{self.name} has no bus {listed(sorted(unknown))}")
        scaled = partial(_scaled, generation=generation, is_balanced=self._phases is None)
        buses = (scaled(bus, factors.get(bus.id, default)) for bus in self.buses)
        return unchecked_copy(self, buses=buses)


def index_of(network: Network) -> Index:
    """Give the look-up of a network's buses, branches and switches by id."""
    return network._index


def origin_of(network: Network) -> Any:
    """Give what the reader kept of the owner's file, or None."""
    return network._origin


def phases_of(network: Network) -> PhaseModel | None:
    """Give a three-phase feeder's model by conductor, or None for a balanced network."""
    return network._phases


def differences_of(network: Network) -> tuple[str, ...]:
    """Say how our power flow differs from that of the program which the file is for."""
    return network._differences


def outage_rules_of(network: Network) -> OutageRules:
    """Give the rules by which a network is run after a fault."""
    return network._outage_rules


def with_outage_rules(network: Network, rules: OutageRules) -> Network:
    """Give a network other rules for the time after a fault."""
    return _with_fields(network, _outage_rules=rules)


def with_switches_kept(network: Network) -> Network:
    """Lock every switch for a study. After a fault they can still be operated, unlike a lock."""
    branches = (locked(branch, OPEN_BOTH) for branch in network.branches)
    return _with_fields(
        network, branches=tuple(branches), _owners_locks=network._owners_locks or network.branches
    )


def with_owners_locks(network: Network) -> Network:
    """Undo `with_switches_kept`. Any other network is returned as it is."""
    if network._owners_locks is None:
        return network
    branches = (
        replace(
            branch, switchable=owners.switchable, held=owners.held, locked_end=owners.locked_end
        )
        for branch, owners in zip(network.branches, network._owners_locks, strict=True)
    )
    return _with_fields(network, branches=tuple(branches), _owners_locks=None)


def tapped_branch(network: Network, name: str) -> Branch:
    """Find the branch with this id, and refuse one that has no tap changer."""
    number = network._index.branch.get(name)
    if number is not None and has_tap(network.branches[number]):
        return network.branches[number]
    if fault := network._tap_rules.faults.get(name):
        raise InputError(f"{network.name}: the tap of {name} cannot move, since {fault}")
    tapped = [branch.id for branch in network.branches if has_tap(branch)]
    others = f"those that have one are {listed(tapped)}" if tapped else "no branch has tap data"
    raise InputError(f"{network.name} has no tap changer on {name!r}; {others}")


def tap_rules_of(network: Network) -> TapRules:
    """Give the rules by which a network's taps move."""
    return network._tap_rules


def with_tap_rules(network: Network, rules: TapRules) -> Network:
    """Give a network other rules for its taps."""
    return _with_fields(network, _tap_rules=rules)


def files_of(network: Network) -> frozenset[Path]:
    """Give the files from which a network was read."""
    return network._files


def with_files(network: Network, files: Iterable[Path]) -> Network:
    """Remember files that a network was read from, or studied with, so that none is overwritten."""
    return _with_fields(network, _files=network._files.union(files))


def with_filled_cells(
    network: Network, branches: Iterable[Branch], cells: Iterable[tuple[int, str]]
) -> Network:
    """Take branches in which these cells were filled in, and remember that they were empty."""
    return _with_fields(network, branches=tuple(branches), _filled_cells=tuple(cells))


def as_stored(network: Network) -> Network:
    """Give a network as stored campaigns and certificates know it.

    They have no data on protection, taps or ranges of generation, and the cells that were filled
    in are empty again.
    """
    no_range: dict[str, Any] = dict.fromkeys(RANGE_FIELDS)
    buses = [replace(bus, **no_range) if has_range(bus) else bus for bus in network.buses]
    later_names = ("protected_end", "reliability_model", *TAP_FIELDS)
    later_fields: dict[str, Any] = dict.fromkeys(later_names)
    branches = [
        replace(branch, **later_fields)
        if branch.protected_end or branch.reliability_model or has_tap(branch)
        else branch
        for branch in network.branches
    ]
    for number, name in network._filled_cells:
        empty: dict[str, Any] = {name: None}
        branches[number] = replace(branches[number], **empty)
    return unchecked_copy(network, buses=buses, branches=branches)


def allowed_loadings(network: Network) -> NDArray[np.float64]:
    """Give, for each branch, the share of its rating that it may carry."""
    if not network._allowed_loadings:
        return np.ones(len(network.branches))
    return np.array([network._allowed_loadings.get(branch.id, 1.0) for branch in network.branches])


def allowing_loadings(network: Network, shares: float | NDArray[np.float64]) -> Network:
    """Let each branch carry at least this share of its rating. The ratings stay the owner's."""
    return with_loading_limits(network, np.maximum(allowed_loadings(network), shares))


def with_loading_limits(network: Network, shares: NDArray[np.float64]) -> Network:
    """Let each branch carry just this share of its rating. The ratings stay the owner's."""
    pairs = zip(network.branches, shares.tolist(), strict=True)
    return _with_fields(
        network, _allowed_loadings={branch.id: share for branch, share in pairs if share != 1}
    )


def branches_under_limits(network: Network) -> list[Branch]:
    """Give the branches with the currents that they may carry in place of their ratings."""
    branches = list(network.branches)
    for name, share in network._allowed_loadings.items():
        number = network._index.branch[name]
        branch = branches[number]
        max_a = branch.max_a and branch.max_a * share
        max_from_a = branch.max_from_a and branch.max_from_a * share
        branches[number] = replace(branch, max_a=max_a, max_from_a=max_from_a)
    return branches


def require_balanced(network: Network, what: str) -> None:
    """Refuse a three-phase feeder for the task or option that `what` names."""
    if network._phases is not None:
        raise InputError(
            f"{network.name} is a three-phase feeder, and {what} takes only balanced networks; "
            "`solve` switches it"
        )


def bus_kva(network: Network) -> NDArray[np.complex128]:
    """Give the complex powers as an array [bus, (load, generation)]."""
    return np.array(
        [
            (complex(bus.p_kw, bus.q_kvar), complex(bus.gen_kw, bus.gen_kvar))
            for bus in network.buses
        ]
    )


def load_admittances(network: Network) -> LoadAdmittances:
    """Give a three-phase feeder's loads any change of their buses' powers since it was read."""
    model = cast(PhaseModel, network._phases)
    load_kva, generation_kva = (bus_kva(network) - model.bus_kva).T
    storage_kva = np.array([complex(bus.storage_kw, bus.storage_kvar) for bus in network.buses])
    change = model.admittances_for(load_kva, generation_kva, storage_kva - model.storage_kva)
    return model.loads["admittance"] + change


def unchecked_copy(
    network: Network,
    *,
    buses: Iterable[Bus] | None = None,
    branches: Iterable[Branch] | None = None,
    warnings: Iterable[str] = (),
    phases: PhaseModel | None = None,
    differences: Iterable[str] = (),
) -> Network:
    """Copy a network without the checks, for changes that cannot make a record invalid.

    Buses, branches and phases replace the network's. Warnings and differences are added.
    """
    copy = object.__new__(Network)
    values = vars(copy)
    values.update({item.name: getattr(network, item.name) for item in fields(network)})
    values["warnings"] = (*network.warnings, *warnings)
    values["_phases"] = phases or network._phases
    values["_differences"] = (*network._differences, *differences)
    if buses is not None:
        values["buses"] = tuple(buses)
    if branches is not None:
        values["branches"] = tuple(branches)
    return copy


def _with_fields(network: Network, **values: Any) -> Network:
    """Copy a network without the checks, and give some of its fields other values."""
    copy = unchecked_copy(network)
    vars(copy).update(values)
    return copy


def without_warning(network: Network, warning: str | None) -> Network:
    """Take back a warning that no longer holds."""
    return _with_fields(
        network, warnings=tuple(text for text in network.warnings if text != warning)
    )


def without_origin(network: Network) -> Network:
    """Make a copy that is cheap to send to another process."""
    return _with_fields(network, _origin=None)


def _scaled(bus: Bus, load: float, generation: float, *, is_balanced: bool) -> Bus:
    """Multiply a bus's load and generation by these factors, but not its storage or capacitor."""
    if load == generation == 1:
        return bus
    # A three-phase feeder's capacitors are not in its records.
    capacitor = capacitor_kvar(bus) if is_balanced else 0.0
    return replace(
        bus,
        p_kw=bus.p_kw * load + bus.storage_kw * (1 - load),
        q_kvar=bus.q_kvar * load + bus.storage_kvar * (1 - load),
        gen_kw=bus.gen_kw * generation,
        gen_kvar=bus.gen_kvar * generation + capacitor * (1 - generation),
    )
