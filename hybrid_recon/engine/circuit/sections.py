"""The electrical model of a branch: an ideal ratio followed by a π section.

    from bus ── ratio t : 1 ──┬── z ──┬── to bus
                              h       h

z is the series impedance, and h is half the shunt admittance. All is in per unit on 1 MVA.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from hybrid_recon.engine.native.arrays import (
    Array,
    ComplexBlocks,
    Complexes,
    Flags,
    FloatRows,
    Floats,
    Integers,
)
from hybrid_recon.engine.native.layout import KW_PER_UNIT, EdgeTable
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import CLOSED, OPEN_BOTH, OPEN_FROM, OPEN_TO

# Positions on an array's axis "end". An edge's tail is its from end, and its head its to end.
FROM_END = 0
TO_END = 1
STATE_COUNT = OPEN_BOTH + 1
_MICROSIEMENS_PER_SIEMENS = 1e6

EndShunts = ComplexBlocks  # [branch or edge, end, state]: an admittance to ground
CurrentWeights = ComplexBlocks  # [branch, end, (series current, tail voltage, head voltage)]


def column(records: Sequence[object], name: str, missing: float = np.nan) -> Floats:
    """Read one field of all the records as floats, with `missing` where it is None."""
    values = np.array(list(map(attrgetter(name), records)), dtype=float)
    return np.where(np.isnan(values), missing, values)


@dataclass(frozen=True, eq=False)
class Sections:
    """Every branch of a network in per unit. One that is `flipped` is stored from its to end."""

    from_bus: Integers
    to_bus: Integers
    z: Complexes
    half_shunt: Complexes
    ratio: Floats
    shift: Floats  # in radians
    from_amperes: Floats  # of one per-unit current
    to_amperes: Floats
    limit: FloatRows  # [branch, end]: the owner's rating, or infinity
    flipped: Flags
    has_tap: Flags

    @cached_property
    def is_rated(self) -> Flags:
        """By branch: whether either end has a limit on its current."""
        return np.isfinite(self.limit.min(axis=1))

    def flipping(self, is_flipped: Flags) -> "Sections":
        """Turn the flagged branches round, each into the section that acts the same."""

        def either(if_flipped: Array, otherwise: Array) -> Array:
            return np.where(is_flipped, if_flipped, otherwise)

        return Sections(
            from_bus=either(self.to_bus, self.from_bus),
            to_bus=either(self.from_bus, self.to_bus),
            z=either(self.z * self.ratio**2, self.z),
            half_shunt=either(self.half_shunt / self.ratio**2, self.half_shunt),
            ratio=either(1 / self.ratio, self.ratio),
            shift=either(-self.shift, self.shift),
            from_amperes=either(self.to_amperes, self.from_amperes),
            to_amperes=either(self.from_amperes, self.to_amperes),
            limit=np.where(is_flipped[:, None], self.limit[:, ::-1], self.limit),
            flipped=is_flipped,
            has_tap=self.has_tap,
        )

    def end_shunts(self, branches: Integers) -> EndShunts:
        """Give the admittance to ground that these branches put on each end's bus, in each state.

        While one is closed that is h. While only its far end is open, the far h hangs on it behind
        z too, which makes h + h / (1 + zh). The from bus sees either over t².
        """
        half_shunt = self.half_shunt[branches]
        through_ratio = self.ratio[branches] ** -2
        with_far_end_open = half_shunt + half_shunt / (1 + self.z[branches] * half_shunt)
        shunts = np.zeros((len(branches), 2, STATE_COUNT), dtype=complex)
        shunts[:, FROM_END, CLOSED] = half_shunt * through_ratio
        shunts[:, TO_END, CLOSED] = half_shunt
        shunts[:, FROM_END, OPEN_TO] = with_far_end_open * through_ratio
        shunts[:, TO_END, OPEN_FROM] = with_far_end_open
        return shunts

    def end_current_weights(self, branches: Integers, edges: EdgeTable) -> CurrentWeights:
        """Give the current at each end of these closed branches, from the tail towards the head.

        `edges` has the edge of each branch. A current is given as three weights: on the edge's
        series current J, on its tail's voltage V and on its head's voltage W. A branch's own series
        current is I = share · J + circulating · V, which is just J if it is alone in its edge. Its
        from end carries (I + hV / t) / t, and its to end I − hW.
        """
        z = self.z[branches]
        ratio = self.ratio[branches]
        half_shunt = self.half_shunt[branches]
        admittance = np.divide(1, z, out=np.zeros_like(z), where=z != 0)
        share = np.where(z == edges["z"], 1, edges["z"] * admittance)
        circulating = admittance * (1 / ratio - 1 / edges["ratio"])
        behind_ratio = np.stack([share, circulating + half_shunt / ratio, np.zeros_like(z)], axis=1)
        at_from_end = behind_ratio / ratio[:, None]
        at_to_end = np.stack([share, circulating, -half_shunt], axis=1)
        return np.stack([at_from_end, at_to_end], axis=1)


def sections_of(network: Network) -> Sections:
    """Convert a network's branches to per unit. Impedances are on the base of the to bus."""
    branches = network.branches
    number_of_bus = index_of(network).bus
    from_bus = np.array([number_of_bus[branch.from_bus] for branch in branches], dtype=np.int64)
    to_bus = np.array([number_of_bus[branch.to_bus] for branch in branches], dtype=np.int64)
    base_kv = column(network.buses, "base_kv")
    base_amperes = KW_PER_UNIT / (np.sqrt(3) * base_kv)
    base_ohm = base_kv[to_bus] ** 2
    series_ohm = column(branches, "r_ohm") + 1j * column(branches, "x_ohm")
    shunt_us = column(branches, "g_us") + 1j * column(branches, "b_us")
    to_limit = column(branches, "max_a", missing=np.inf) / base_amperes[to_bus]
    stated_from_limit = column(branches, "max_from_a") / base_amperes[from_bus]
    from_limit = np.where(np.isnan(stated_from_limit), to_limit, stated_from_limit)
    return Sections(
        from_bus=from_bus,
        to_bus=to_bus,
        z=series_ohm / base_ohm,
        half_shunt=shunt_us * base_ohm / (2 * _MICROSIEMENS_PER_SIEMENS),
        ratio=column(branches, "ratio"),
        shift=np.radians(column(branches, "shift_deg")),
        from_amperes=base_amperes[from_bus],
        to_amperes=base_amperes[to_bus],
        limit=np.stack([from_limit, to_limit], axis=1),
        flipped=np.zeros(len(branches), dtype=bool),
        has_tap=~np.isnan(column(branches, "tap_step_percent")),
    )


def merge_parallel(sections: Sections, group: list[int]) -> tuple[complex, Complexes]:
    """Give the series impedance and the two end shunts of one section that acts like the group.

    With y = 1 / z, a branch has the admittances Y₁₁ = (y + h) / t², Y₁₂ = −y / t and Y₂₂ = y + h.
    The merged section keeps the first member's ratio, and has the sum of each. So current that
    circulates between unequal taps shows up in its shunts.
    """
    series = 1 / sections.z[group]
    half_shunt = sections.half_shunt[group]
    ratio = sections.ratio[group]
    merged_series = ratio[0] * np.sum(series / ratio)
    shunt_at_tail = np.sum((series + half_shunt) / ratio**2) - merged_series / ratio[0] ** 2
    shunt_at_head = np.sum(series + half_shunt) - merged_series
    return 1 / merged_series, np.array([shunt_at_tail, shunt_at_head])
