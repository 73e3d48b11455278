"""The electrical model of a branch: an ideal ratio followed by a π section."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.switches import CLOSED, OPEN_FROM, OPEN_TO


def column(records: Sequence[object], name: str, missing: float = np.nan) -> Array:
    """One field of all the records, as floats."""
    values = np.array(list(map(attrgetter(name), records)), dtype=float)
    return np.where(np.isnan(values), missing, values)


@dataclass(frozen=True, eq=False)
class Sections:
    """Every branch of a network in per unit. One that is `flipped` is stored from its to end."""

    from_bus: Array
    to_bus: Array
    z: Array
    half_shunt: Array
    ratio: Array
    shift: Array
    from_amperes: Array  # of one per-unit current
    to_amperes: Array
    limit: Array  # [branch, end]: the owner's rating, or infinity
    flipped: Array

    @cached_property
    def is_rated(self) -> Array:
        return np.isfinite(self.limit.min(axis=1))

    def flipping(self, branches: Array) -> "Sections":
        """With the masked branches turned round, each into the section that acts the same."""

        def either(turned: Array, own: Array) -> Array:
            return np.where(branches, turned, own)

        return Sections(
            from_bus=either(self.to_bus, self.from_bus),
            to_bus=either(self.from_bus, self.to_bus),
            z=either(self.z * self.ratio**2, self.z),
            half_shunt=either(self.half_shunt / self.ratio**2, self.half_shunt),
            ratio=either(1 / self.ratio, self.ratio),
            shift=either(-self.shift, self.shift),
            from_amperes=either(self.to_amperes, self.from_amperes),
            to_amperes=either(self.from_amperes, self.to_amperes),
            limit=np.where(branches[:, None], self.limit[:, ::-1], self.limit),
            flipped=branches,
        )

    def end_shunts(self, branches: Array) -> Array:
        """[branch, end, state]: the admittance to ground that the bus at each end sees."""
        half, z = self.half_shunt[branches], self.z[branches]
        through_ratio = self.ratio[branches] ** -2
        dangling = half + half / (1 + z * half)
        shunts = np.zeros((len(branches), 2, 4), dtype=complex)
        shunts[:, 0, CLOSED], shunts[:, 1, CLOSED] = half * through_ratio, half
        shunts[:, 0, OPEN_TO], shunts[:, 1, OPEN_FROM] = dangling * through_ratio, dangling
        return shunts

    def end_current_weights(self, branches: Array, edges: Array) -> Array:
        """[branch, end, 3]: each closed branch's end currents, from the tail towards the head.

        They are weights on the series current, tail voltage and head voltage of its edge.
        """
        z, ratio, half = self.z[branches], self.ratio[branches], self.half_shunt[branches]
        admittance = np.divide(1, z, out=np.zeros_like(z), where=z != 0)
        share = np.where(z == edges["z"], 1, edges["z"] * admittance)
        circulating = admittance * (1 / ratio - 1 / edges["ratio"])
        from_end = np.stack([share, circulating + half / ratio, 0 * half], axis=1) / ratio[:, None]
        return np.stack([from_end, np.stack([share, circulating, -half], axis=1)], axis=1)


def sections_of(network: Network) -> Sections:
    branches, index = network.branches, index_of(network).bus
    from_bus = np.array([index[branch.from_bus] for branch in branches], dtype=np.int64)
    to_bus = np.array([index[branch.to_bus] for branch in branches], dtype=np.int64)
    base_kv = column(network.buses, "base_kv")
    base_ohm, amperes = base_kv[to_bus] ** 2, 1000 / (np.sqrt(3) * base_kv)
    to_limit = column(branches, "max_a", np.inf) / amperes[to_bus]
    from_limit = column(branches, "max_from_a") / amperes[from_bus]
    return Sections(
        from_bus=from_bus,
        to_bus=to_bus,
        z=(column(branches, "r_ohm") + 1j * column(branches, "x_ohm")) / base_ohm,
        half_shunt=(column(branches, "g_us") + 1j * column(branches, "b_us")) * base_ohm / 2e6,
        ratio=column(branches, "ratio"),
        shift=np.radians(column(branches, "shift_deg")),
        from_amperes=amperes[from_bus],
        to_amperes=amperes[to_bus],
        limit=np.stack([np.where(np.isnan(from_limit), to_limit, from_limit), to_limit], axis=1),
        flipped=np.zeros(len(branches), dtype=bool),
    )


def merge_parallel(sections: Sections, group: list[int]) -> tuple[complex, Array]:
    """The series impedance and end shunts of one section that acts exactly like the group.

    It keeps the first member's ratio. Current that circulates between unequal taps shows
    up in the shunts.
    """
    series, half, ratio = 1 / sections.z[group], sections.half_shunt[group], sections.ratio[group]
    merged = ratio[0] * np.sum(series / ratio)
    at_tail = np.sum((series + half) / ratio**2) - merged / ratio[0] ** 2
    return 1 / merged, np.array([at_tail, np.sum(series + half) - merged])
