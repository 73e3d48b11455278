"""An unbalanced network, conductor by conductor, in volts and siemens.

A node is one conductor of a bus. The network's `Bus` and `Branch` records still hold its ids,
switches and limits, and their impedances and loads are a balanced equivalent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.records import Branch
from hybrid_recon.network.regulators import Tap
from hybrid_recon.network.taps import position_of

GROUND = -1  # as a node, so that ground's entry comes last in any array by node that has one
LAST_PHASE = 3  # A conductor with a higher number is a neutral.
_HOT_PU = 0.25  # Below this a node is dead. One that floats above it is told by having no path.
# OpenDSS leaves an open conductor in its element's matrix, with 1e-12 S to ground.
_OPEN_SIEMENS = 1e-10
_OPPOSITE_DEG = 150  # Two phases this far apart are the halves of a centre-tapped winding.
_RATED_TO_RETURN_PU = 1.3  # A load rated below this lies between a phase and its return.
_NEGLIGIBLE_SHARE = 1e-6  # of a bus's apparent power, for its P or its Q

# One phase of a load or generator, between two nodes. At v per unit it has `admittance` times
# a sum of three laws: constant impedance, constant current, and v ** exponent in power.
LOAD = np.dtype(
    [
        ("admittance", "c16"),  # at its nominal voltage; negative for generation
        ("base_v", "f8"),
        ("v_min", "f8"),  # its laws hold from here
        ("v_max", "f8"),  # to here, and turn towards an impedance outside
        ("v_low", "f8"),  # below this it is its nominal impedance
        ("one", "i4"),
        ("other", "i4"),
        ("is_plain", "?"),  # constant power alone
        ("generates", "?"),  # whether it has a generator's laws, as storage does too
        ("stores", "?"),
        ("impedance_share", "c16"),  # the real part for P, and the imaginary part for Q
        ("current_share", "c16"),
        ("power_share", "c16"),
        ("exponent", "c16"),
        ("dropout_v", "f8"),
    ],
    align=True,
)

LoadTable = NDArray[np.void]  # of `LOAD`
LoadAdmittances = NDArray[np.complex128]  # one for each row of a `LoadTable`
Admittances = NDArray[np.complex128]  # an element's matrix, [conductor, conductor]
NodeVoltages = NDArray[np.complex128]  # to ground
NodeNumbers = NDArray[np.int64]
Winding = tuple[int, int]  # the nodes at its two ends
# Powers by bus, or a matrix with such a row for each column of a profile.
BusPowers = TypeVar("BusPowers", NDArray[np.complex128], sparse.csr_array)


@dataclass(frozen=True, eq=False)
class Part:
    """A line, transformer or series element."""

    branch: int  # its first record
    nodes: list[int]  # of its conductors, terminal after terminal
    closed_y: Admittances
    open_y: Admittances | None  # if it stays live from one end when it is open
    terminals: int
    phases: int  # the first conductors of each terminal
    # For a transformer, each phase's windings. Otherwise each conductor joins its two ends.
    windings: list[list[Winding]] | None = None
    # By terminal whose winding has less kVA than the first: its rated current over the first's.
    smaller_windings: dict[int, float] = field(default_factory=dict)

    def conductors(self) -> list[tuple[int, int]]:
        """List the pairs of nodes that it joins when closed. A fuse or `Open` may part some."""
        if self.windings is not None:
            return []
        per_terminal = len(self.nodes) // 2
        through_y = self.closed_y.diagonal(per_terminal).tolist()
        return [
            (self.nodes[place], self.nodes[per_terminal + place])
            for place in range(per_terminal)
            if abs(through_y[place]) > _OPEN_SIEMENS
        ]


@dataclass(frozen=True, eq=False)
class Shunt:
    """A capacitor or reactor to ground, or a source behind its impedance."""

    nodes: list[int]
    y: Admittances
    injected: NDArray[np.complex128] | None = None  # a source's Norton current
    bus: int = -1  # a source's
    set_pu: float = 1.0  # likewise


class LimitedVoltages(NamedTuple):
    """The voltages that limits hold for, each from a phase to another node or to ground."""

    node: NodeNumbers
    reference: NodeNumbers
    base_v: NDArray[np.float64]
    is_phase_voltage: NDArray[np.bool_]  # whether it is the one that is reported for its node


class _Sharing(NamedTuple):
    """The admittance that each load gains by one more kW, or kvar, at its bus: [bus, load]."""

    per_kw: sparse.csr_array
    per_kvar: sparse.csr_array


def connected_nodes(nodes: list[int], y: Admittances) -> list[int]:
    """List an element's nodes, less those of its open conductors."""
    self_y = y.diagonal().tolist()
    return [node for node, value in zip(nodes, self_y, strict=True) if abs(value) > _OPEN_SIEMENS]


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """A three-phase feeder's nodes, series elements, shunts and loads, as it was read."""

    bus_count: int
    bus_of_node: NDArray[np.int64]
    phase_of_node: NDArray[np.int64]  # its conductor's number, from 1
    base_v: NDArray[np.float64]  # by node, to ground
    present_v: NodeVoltages  # in the state that was read
    parts: list[Part]
    shunts: list[Shunt]
    loads: LoadTable
    gangs: list[int]  # by branch: equal for the poles of one switch, which move together
    closed: NDArray[np.bool_]  # by branch, as it was read
    copies: int = 1  # 3 where one phase stands for all, as in a positive-sequence model
    freed: tuple[str, ...] = ()  # the poles that the user has taken out of their gangs
    # The states of the owner's switches that it cannot take.
    left_out: list[str] = field(default_factory=list)
    taps: dict[int, Tap] = field(default_factory=dict)  # by branch
    script: Any = None  # what its reader needs to run the owner's file again

    @property
    def sources(self) -> list[Shunt]:
        """The shunts that stand for a source."""
        return [shunt for shunt in self.shunts if shunt.injected is not None]

    @property
    def followed_taps(self) -> list[int]:
        """The branches whose taps have a regulator that we can follow."""
        return [branch for branch, tap in self.taps.items() if tap.regulator]

    def moved_taps(self, branches: Sequence[Branch]) -> list[int]:
        """List the branches whose records have their taps elsewhere than they were read."""
        return [
            number
            for number, tap in self.taps.items()
            if position_of(branches[number]) != tap.position
        ]

    @cached_property
    def part_of_branch(self) -> dict[int, Part]:
        """Each part, by its first record."""
        return {part.branch: part for part in self.parts}

    @cached_property
    def conductors(self) -> NDArray[np.int64]:
        """[conductor, (branch, one node, the other)], of all parts but the transformers."""
        rows = [(part.branch, *pair) for part in self.parts for pair in part.conductors()]
        return np.array(rows, dtype=np.int64).reshape(-1, 3)

    @cached_property
    def is_hot(self) -> NDArray[np.bool_]:
        """By node: whether it is a phase, and has a voltage in the state that was read."""
        return self.is_phase & (abs(self.present_v) > _HOT_PU * self.base_v)

    @cached_property
    def is_phase(self) -> NDArray[np.bool_]:
        """By node: whether conductors join it to a live node that is numbered as a phase.

        A neutral is told by its number, since a poor earth can give it any voltage.
        """
        has_voltage = abs(self.present_v) > _HOT_PU * self.base_v
        return np.isin(self._wire, self._wire[has_voltage & (self.phase_of_node <= LAST_PHASE)])

    @cached_property
    def _wire(self) -> NDArray[np.int64]:
        """By node: one label for all the nodes that conductors join, with every switch closed."""
        ends = self.conductors[:, 1:]
        return joined_groups(len(self.base_v), *ends[(ends != GROUND).all(axis=1)].T)

    @cached_property
    def neutral_of_bus(self) -> NodeNumbers:
        """By bus: the node of its neutral, or ground if it has none.

        A neutral is on a wire that carries the return of a load or of a secondary winding. So the
        floating star point of a capacitor or a primary winding is none.
        """
        of_secondaries = [
            node
            for part in self.parts
            for *secondaries, _primary in part.windings or ()
            for winding in secondaries
            for node in winding
        ]
        of_loads = np.concatenate([self.loads["one"], self.loads["other"]])
        returns = np.concatenate([np.array(of_secondaries, dtype=np.int64), of_loads])
        is_neutral = np.isin(self._wire, self._wire[returns[returns != GROUND]])
        is_neutral &= ~self.is_phase & (self.phase_of_node > LAST_PHASE)
        neutrals = np.flatnonzero(is_neutral)
        neutral = np.full(self.bus_count, GROUND)
        neutral[self.bus_of_node[neutrals]] = neutrals
        return neutral

    @cached_property
    def limited_voltages(self) -> LimitedVoltages:
        """Each live phase against its bus's neutral, and any other voltage that a load sees."""
        phases = np.flatnonzero(self.is_hot)
        neutrals = self.neutral_of_bus[self.bus_of_node[phases]]
        pairs = dict.fromkeys(zip(phases.tolist(), neutrals.tolist(), strict=True), 1.0)
        for load in self.loads[["one", "other", "base_v"]].tolist():
            if seen := self._voltage_seen(*load):
                node, reference, base_factor = seen
                pairs.setdefault((node, reference), base_factor)
        nodes, references = np.array(list(pairs), dtype=np.int64).reshape(-1, 2).T
        base_v = self.base_v[nodes] * list(pairs.values())
        return LimitedVoltages(nodes, references, base_v, np.arange(len(pairs)) < len(phases))

    def _voltage_seen(self, one: int, other: int, rated_v: float) -> tuple[int, int, float] | None:
        """Give a load's live phase, its other node, and the base between them over the phase's."""
        live = sorted(node for node in (one, other) if node != GROUND and self.is_hot[node])
        if not live:
            return None
        if len(live) == 2:
            apart_deg = abs(np.angle(self.present_v[one] / self.present_v[other], deg=True))
            return live[0], live[1], 2.0 if apart_deg > _OPPOSITE_DEG else 3**0.5
        phase = live[0]
        reference = other if phase == one else one
        # A return may be numbered like a phase. A dead phase has a load that is rated higher.
        is_return = reference == GROUND or rated_v < _RATED_TO_RETURN_PU * self.base_v[phase]
        return (phase, reference, 1.0) if is_return else None

    @cached_property
    def bus_of_load(self) -> NDArray[np.int64]:
        """By load: its bus, told by the higher of its two nodes, since the other may be ground."""
        return self.bus_of_node[np.maximum(self.loads["one"], self.loads["other"])]

    def nominal_kva(self, admittances: LoadAdmittances) -> NDArray[np.complex128]:
        """Give what each load draws at its nominal voltage, in all copies of the model."""
        return admittances.conj() * self.loads["base_v"] ** 2 * self.copies / 1000

    def _drawn_kva(self, is_counted: NDArray[np.bool_]) -> NDArray[np.complex128]:
        """Add up, for each bus, the nominal power of some of the loads."""
        total_kva = np.zeros(self.bus_count, dtype=complex)
        kva = self.nominal_kva(self.loads["admittance"])
        np.add.at(total_kva, self.bus_of_load[is_counted], kva[is_counted])
        return total_kva

    @cached_property
    def _is_generator(self) -> NDArray[np.bool_]:
        """By load: whether it is a generator, which storage is not."""
        return self.loads["generates"] & ~self.loads["stores"]

    @cached_property
    def bus_kva(self) -> NDArray[np.complex128]:
        """[bus, (load, generation)] as it was read. As in the records, storage is in the load."""
        load_kva = self._drawn_kva(~self._is_generator)
        # A product, since stored campaigns know a network by a hash that tells -0.0 from 0.0.
        generation_kva = -1 * self._drawn_kva(self._is_generator)
        return np.column_stack([load_kva, generation_kva])

    @cached_property
    def storage_kva(self) -> NDArray[np.complex128]:
        """By bus: what its storage draws, as it was read."""
        return self._drawn_kva(self.loads["stores"])

    def admittances_for(
        self, load_kva: BusPowers, generation_kva: BusPowers, storage_kva: BusPowers
    ) -> BusPowers:
        """Share the powers of the buses among their loads, as these share them today.

        As in the records, the power of storage is a part of the load.
        """
        drawn_kva = (load_kva - storage_kva, -generation_kva, storage_kva)
        consumers, generators, storage = (
            kva.real @ sharing.per_kw + kva.imag @ sharing.per_kvar
            for kva, sharing in zip(drawn_kva, self._sharings, strict=True)
        )
        return consumers + generators + storage

    @cached_property
    def _sharings(self) -> tuple[_Sharing, _Sharing, _Sharing]:
        """Say how the consumers, the generators and storage each share their bus's power."""
        is_consumer = ~self.loads["generates"]
        is_storage = self.loads["stores"]
        # At a bus with storage alone, a reading of the bus's load is that of the storage.
        is_alone = is_storage & ~np.isin(self.bus_of_load, self.bus_of_load[is_consumer])
        return (
            self._sharing_among(is_consumer | is_alone),
            self._sharing_among(self._is_generator),
            self._sharing_among(is_storage),
        )

    def _sharing_among(self, takes_part: NDArray[np.bool_]) -> _Sharing:
        """Share in proportion to P, and to Q. Where a bus has only one of them, that one rules."""
        rows = np.flatnonzero(takes_part)
        buses = self.bus_of_load[rows]
        total_kva = self._drawn_kva(takes_part)[buses]
        admittance = self.loads["admittance"][rows]
        has_p = abs(total_kva.real) > _NEGLIGIBLE_SHARE * abs(total_kva)
        has_q = abs(total_kva.imag) > _NEGLIGIBLE_SHARE * abs(total_kva)
        siemens_per_kw = admittance.real / np.where(has_p, total_kva.real, np.inf)
        siemens_per_kvar = -admittance.imag / np.where(has_q, total_kva.imag, np.inf)
        per_kw = np.where(has_p, siemens_per_kw, siemens_per_kvar)
        per_kvar = -1j * np.where(has_q, siemens_per_kvar, siemens_per_kw)
        shape = (self.bus_count, len(self.loads))
        return _Sharing(
            sparse.csr_array((per_kw, (buses, rows)), shape=shape),
            sparse.csr_array((per_kvar, (buses, rows)), shape=shape),
        )

    def with_poles_freed(self, poles: dict[int, str]) -> "PhaseModel":
        """Let some poles, given as ids by branch, and the others of their gangs move alone."""
        broken_gangs = {self.gangs[branch] for branch in poles}
        # Each of their poles gets a negative label, which no other branch has.
        gangs = [
            -1 - branch if gang in broken_gangs else gang for branch, gang in enumerate(self.gangs)
        ]
        return replace(self, gangs=gangs, freed=(*self.freed, *poles.values()))
