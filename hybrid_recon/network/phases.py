"""An unbalanced network, conductor by conductor, in volts and siemens.

A node is one conductor of a bus. The network's `Bus` and `Branch` records still hold its ids,
switches and limits, and their impedances and loads are a balanced equivalent.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from hybrid_recon.network.groups import joined_groups

GROUND = -1
_HOT_PU = 0.25  # Below this a node is dead. One that floats above it is told by having no path.
# OpenDSS leaves an open conductor in its element's matrix, with 1e-12 S to ground.
_OPEN_SIEMENS = 1e-10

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
        ("generates", "?"),
        ("impedance_share", "c16"),  # the real part for P, and the imaginary part for Q
        ("current_share", "c16"),
        ("power_share", "c16"),
        ("exponent", "c16"),
        ("dropout_v", "f8"),
    ],
    align=True,
)


@dataclass(frozen=True, eq=False)
class Part:
    """A line, transformer or series element."""

    branch: int  # its first record
    nodes: list[int]  # of its conductors, terminal after terminal
    closed_y: NDArray[np.complex128]
    open_y: NDArray[np.complex128] | None  # if it stays live from one end when it is open
    terminals: int
    phases: int  # the first conductors of each terminal
    # For a transformer, each phase's windings, which are pairs of nodes. Otherwise each conductor
    # joins its two ends.
    windings: list[list[tuple[int, int]]] | None = None

    def conductors(self) -> list[tuple[int, int]]:
        """List the pairs of nodes that it joins when closed. A fuse or `Open` may part some."""
        if self.windings is not None:
            return []
        half = len(self.nodes) // 2
        through = self.closed_y.diagonal(half).tolist()
        pairs = zip(self.nodes, self.nodes[half:], through, strict=False)
        return [(one, other) for one, other, y in pairs if abs(y) > _OPEN_SIEMENS]


@dataclass(frozen=True, eq=False)
class Shunt:
    """A capacitor or reactor to ground, or a source behind its impedance."""

    nodes: list[int]
    y: NDArray[np.complex128]
    injected: NDArray[np.complex128] | None = None  # a source's Norton current
    bus: int = -1  # a source's
    set_pu: float = 1.0  # a source's voltage


def connected_nodes(nodes: list[int], y: NDArray[np.complex128]) -> list[int]:
    """List an element's nodes, less those of its open conductors."""
    self_admittances = zip(nodes, y.diagonal().tolist(), strict=True)
    return [node for node, siemens in self_admittances if abs(siemens) > _OPEN_SIEMENS]


@dataclass(frozen=True, eq=False)
class PhaseModel:
    """A feeder's nodes, series elements, shunts and loads, for the unbalanced power flow."""

    bus_of_node: NDArray[np.int64]
    phase_of_node: NDArray[np.int64]
    base_v: NDArray[np.float64]  # by node, to ground
    present_v: NDArray[np.complex128]  # by node, in the state that was read
    parts: list[Part]
    shunts: list[Shunt]
    loads: NDArray[np.void]
    bus_kva: NDArray[np.complex128]  # [bus, (load, generation)], as the records were read
    gangs: list[int]  # by branch: equal for the poles of one switch, which move together
    closed: NDArray[np.bool_]  # by branch, as it was read
    copies: int = 1  # 3 where one phase stands for all, as in a positive-sequence model
    freed: tuple[str, ...] = ()  # the poles that the user has taken out of their gangs
    # The states of the owner's switches that it cannot take.
    left_out: list[str] = field(default_factory=list)
    script: Any = None  # what its reader needs to run the owner's file again

    @cached_property
    def conductors(self) -> NDArray[np.int64]:
        """[conductor, (branch, one node, the other)], of all that are no transformers."""
        rows = [(part.branch, *pair) for part in self.parts for pair in part.conductors()]
        return np.array(rows, dtype=np.int64).reshape(-1, 3)

    @cached_property
    def is_hot(self) -> NDArray[np.bool_]:
        """By node: whether it is a phase, and has a voltage in the state that was read."""
        return self.is_phase & (abs(self.present_v) > _HOT_PU * self.base_v)

    @cached_property
    def is_phase(self) -> NDArray[np.bool_]:
        """By node: whether its wire carries a phase, and is no neutral.

        A neutral is told by its number, since a poor earth can give it any voltage.
        """
        ends = self.conductors[(self.conductors[:, 1:] != GROUND).all(axis=1), 1:]
        wire = joined_groups(len(self.base_v), *ends.T)
        has_voltage = abs(self.present_v) > _HOT_PU * self.base_v
        return np.isin(wire, wire[has_voltage & (self.phase_of_node <= 3)])

    @cached_property
    def sharing(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The admittance that each load gains by a kW, and by a kvar, of a flattened `bus_kva`.

        A bus's loads share a change as they share its power.
        """
        loads = self.loads
        bus = self.bus_of_node[np.maximum(loads["one"], loads["other"])]  # One may be the ground.
        place = 2 * bus + loads["generates"].astype(int)
        bus_kva = self.bus_kva.ravel()[place]
        admittance = loads["admittance"]
        has_p = abs(bus_kva.real) > 1e-6 * abs(bus_kva)
        has_q = abs(bus_kva.imag) > 1e-6 * abs(bus_kva)
        per_kw = admittance.real / np.where(has_p, bus_kva.real, np.inf)
        per_kvar = -admittance.imag / np.where(has_q, bus_kva.imag, np.inf)
        # A bus without P shares a new P as it shares Q, and the other way round.
        for_p = np.where(has_p, per_kw, per_kvar)
        for_q = -1j * np.where(has_q, per_kvar, per_kw)
        where = place, np.arange(len(loads))
        shape = self.bus_kva.size, len(loads)
        return sparse.csr_array((for_p, where), shape=shape), sparse.csr_array(
            (for_q, where), shape=shape
        )

    def admittances_for(self, kva: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Give each load's admittance for powers that are laid out like `bus_kva`."""
        return kva.real.ravel() @ self.sharing[0] + kva.imag.ravel() @ self.sharing[1]

    def with_poles_freed(self, poles: dict[int, str]) -> "PhaseModel":
        """Let each pole of these poles' gangs move alone. `poles` are ids by branch number."""
        broken = {self.gangs[branch] for branch in poles}
        gangs = [-1 - branch if gang in broken else gang for branch, gang in enumerate(self.gangs)]
        return replace(self, gangs=gangs, freed=(*self.freed, *poles.values()))
