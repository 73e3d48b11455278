"""An unbalanced network, conductor by conductor, in volts and siemens.

A node is one conductor of a bus. The network's `Bus` and `Branch` records still hold its ids,
switches and limits, and their impedances and loads are a balanced equivalent.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

GROUND = -1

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


@dataclass(frozen=True, eq=False)
class Shunt:
    """A capacitor or reactor to ground, or a source behind its impedance."""

    nodes: list[int]
    y: NDArray[np.complex128]
    injected: NDArray[np.complex128] | None = None  # a source's Norton current
    bus: int = -1  # a source's


@dataclass(frozen=True, eq=False)
class PhaseModel:
    bus_of_node: NDArray[np.int64]
    phase_of_node: NDArray[np.int64]
    base_v: NDArray[np.float64]  # by node, to ground
    present_v: NDArray[np.complex128]  # by node, in the state that was read
    parts: list[Part]
    shunts: list[Shunt]
    loads: NDArray[np.void]
    bus_kva: NDArray[np.complex128]  # [bus, (load, generation)], as the records were read
    gangs: list[int]  # by branch: equal for those in parallel, which are switched together
    closed: NDArray[np.bool_]  # by branch, as it was read
    script: Any = None  # what its reader needs to run the owner's file again
