"""What of a feeder has no supply today, and which of its switches cannot be tried for that."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hybrid_recon.errors import listed
from hybrid_recon.network.checks import cut_off_warning
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.network.records import Branch, Bus

_SHIFTED_NEUTRAL_PU = 0.1


@dataclass
class Account:
    model: PhaseModel
    buses: list[Bus]
    branches: list[Branch]

    def __post_init__(self) -> None:
        number = {bus.id: place for place, bus in enumerate(self.buses)}
        pairs = [(number[branch.from_bus], number[branch.to_bus]) for branch in self.branches]
        self._ends = ends = np.array(pairs, dtype=np.int64).reshape(-1, 2)
        self._is_live = np.array([bus.in_service for bus in self.buses])
        self._island = joined_groups(len(self.buses), *ends[~self._is_live[ends].any(axis=1)].T)

    def warnings(self) -> Iterator[str]:
        model, loads = self.model, self.model.loads
        has_supply = np.append(model.is_hot, False)
        is_dead = ~(has_supply[loads["one"]] | has_supply[loads["other"]])
        kw = model.copies * loads["admittance"].real * loads["base_v"] ** 2 / 1000
        bus = model.bus_of_node[np.maximum(loads["one"], loads["other"])]
        for what, own in (("load", ~loads["generates"]), ("generation", loads["generates"])):
            names = [self.buses[number].id for number in np.unique(bus[own & is_dead])]
            cut_off_kw, all_kw = abs(kw[own & is_dead]).sum(), abs(kw[own]).sum()
            yield from cut_off_warning(what, cut_off_kw, all_kw, names)
        if names := [name for own in self._switches_by_island().values() for name in own]:
            yield f"switch {listed(names)} leads to buses without supply, and stays open"
        if names := [branch.id for branch in self._partly_open()]:
            yield f"{listed(names)} has an open conductor, which stays open"
        yield from self._shifted_neutrals()

    def left_out(self) -> Iterator[str]:
        """Closing one switch to a dead island only adds its load. Two could make a new path."""
        for island, names in self._switches_by_island().items():
            is_inside = self._island == island
            injects = self.model.bus_kva[is_inside, 1].any() or any(
                is_inside[self.model.bus_of_node[max(shunt.nodes)]] for shunt in self.model.shunts
            )
            if len(names) > 1 or injects:
                yield (
                    f"states that close {listed(names)} were left out, since they would supply "
                    "buses that are dead today; close one in the script to have them tried"
                )
        if names := [branch.id for branch in self._partly_open() if branch.switchable]:
            yield f"states that close the open conductor of switch {listed(names)} were left out"

    def _switches_by_island(self) -> dict[int, list[str]]:
        ends, switches = self._ends, defaultdict(list)
        for number in np.flatnonzero(self._is_live[ends].sum(axis=1) == 1).tolist():
            if self.branches[number].switchable:
                dead_end = ends[number, self._is_live[ends[number]].argmin()]
                switches[int(self._island[dead_end])].append(self.branches[number].id)
        return switches

    def _partly_open(self) -> list[Branch]:
        closed = np.bincount(self.model.conductors[:, 0], minlength=len(self.branches))
        return [
            self.branches[part.branch]
            for part in self.model.parts
            if part.windings is None and 2 * closed[part.branch] < len(part.nodes)
        ]

    def _shifted_neutrals(self) -> Iterator[str]:
        model = self.model
        v_pu = model.present_v / model.base_v
        shifted = np.flatnonzero(~model.is_phase & (abs(v_pu) > _SHIFTED_NEUTRAL_PU))
        for neutral in shifted[np.argsort(-abs(v_pu[shifted]))][:1]:
            bus = model.bus_of_node[neutral]
            across = abs(v_pu[model.is_hot & (model.bus_of_node == bus)] - v_pu[neutral])
            if len(across):
                yield (
                    f"the neutral of bus {self.buses[bus].id} is {abs(v_pu[neutral]):.4f} pu from "
                    "earth. Voltages and their limits are to earth, as in OpenDSS; between phase "
                    f"and neutral that bus has {across.min():.4f} pu"
                )
