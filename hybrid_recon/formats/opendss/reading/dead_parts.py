"""What of a feeder has no supply today, and which states of its switches are not tried for that."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hybrid_recon.errors import listed
from hybrid_recon.network.checks import cut_off_warning
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.records import Branch


class DeadParts:
    """The islands of buses that no closed branch joins to a source, and the open conductors."""

    def __init__(self, model: PhaseModel, bus_ids: list[str], branches: list[Branch]) -> None:
        self._model = model
        self._bus_ids = bus_ids
        self._branches = branches
        number_of = {bus: number for number, bus in enumerate(bus_ids)}
        pairs = [(number_of[branch.from_bus], number_of[branch.to_bus]) for branch in branches]
        self._ends = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        group = joined_groups(len(bus_ids), *self._ends[model.closed].T)
        source_buses = [source.bus for source in model.sources]
        self.is_live_bus = np.isin(group, group[source_buses])
        self.live_ends = self.is_live_bus[self._ends].sum(axis=1)  # by branch
        self._island = joined_groups(len(bus_ids), *self._ends[self.live_ends == 0].T)

    def warnings(self) -> Iterator[str]:
        yield from self._cut_off_power()
        switches = [name for names in self._switches_by_island().values() for name in names]
        if switches:
            yield f"switch {listed(switches)} leads to buses without supply, and stays open"
        if partly_open := [branch.id for branch in self._partly_open()]:
            yield f"{listed(partly_open)} has an open conductor, which stays open"

    def left_out(self) -> Iterator[str]:
        """Say which states were left out although one of them might be the best.

        Closing the only switch to a dead island just adds its load, unless something there
        injects power. Two switches could make a new path.
        """
        for island, switches in self._switches_by_island().items():
            if len(switches) > 1 or self._may_inject(island):
                yield (
                    f"states that close {listed(switches)} were left out, since they would supply "
                    "buses that are dead today; close one in the script to have them tried"
                )
        if switches := [branch.id for branch in self._partly_open() if branch.switchable]:
            yield f"states that close the open conductor of switch {listed(switches)} were left out"

    def _cut_off_power(self) -> Iterator[str]:
        model = self._model
        loads = model.loads
        has_supply = np.append(model.is_hot, False)  # Ground comes last.
        is_dead = ~(has_supply[loads["one"]] | has_supply[loads["other"]])
        power_kw = abs(model.nominal_kva(loads["admittance"]).real)
        for what, is_meant in (("load", ~loads["generates"]), ("generation", loads["generates"])):
            buses = np.unique(model.bus_of_load[is_meant & is_dead])
            cut_off_kw = power_kw[is_meant & is_dead].sum()
            names = [self._bus_ids[bus] for bus in buses]
            yield from cut_off_warning(what, cut_off_kw, power_kw[is_meant].sum(), names)

    def _may_inject(self, island: int) -> bool:
        """Say whether an island has generation, storage, a capacitor or another shunt."""
        model = self._model
        buses = model.bus_of_load[model.loads["generates"]].tolist()
        buses += [model.bus_of_node[max(shunt.nodes)] for shunt in model.shunts]
        return bool((self._island[buses] == island).any())

    def _switches_by_island(self) -> dict[int, list[str]]:
        """List the switches between the live buses and each dead island."""
        switches = defaultdict(list)
        for number in np.flatnonzero(self.live_ends == 1).tolist():
            branch = self._branches[number]
            if branch.switchable:
                one, other = self._ends[number]
                dead_end = other if self.is_live_bus[one] else one
                switches[int(self._island[dead_end])].append(branch.id)
        return switches

    def _partly_open(self) -> list[Branch]:
        """List the branches that have a conductor which is open even when they are closed."""
        model = self._model
        closed_conductors = np.bincount(model.conductors[:, 0], minlength=len(self._branches))
        return [
            self._branches[part.branch]
            for part in model.parts
            if part.windings is None and closed_conductors[part.branch] < len(part.nodes) // 2
        ]
