"""Ruling out a tap position that a controller would never reach.

A controller stops at the first position within its band. So it reaches another than today's only if
the busbar is outside the band one step before. The network may break its limits there, so those
ranges do without them. See "Taps" in docs/bound.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, with_allowed_loadings
from hybrid_recon.engine.circuit.load_cases import each_circuit
from hybrid_recon.engine.native.arrays import Flags
from hybrid_recon.engine.native.layout import COLLAPSE_PU
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.narrowing import Narrowing, any_voltages
from hybrid_recon.models.formulation.spans import HIGH, LOW
from hybrid_recon.models.formulation.tap_sources import changers_at_sources, with_taps_as_sources
from hybrid_recon.models.tree.tap_ranges import Positions, TapRanges

_MOST_OVERVOLTAGE = 2  # as a multiple of a bus's limit, since the ranges need a finite one


class _Controller(NamedTuple):
    """A controller that holds the junction behind its transformer. Its voltages are squared."""

    tap: int
    today: int  # the position, as `Positions` count them
    busbar: int  # the junction's index
    lowest_v: float
    highest_v: float


class Controllers:
    """One thread's ranges for the step before a controller's last."""

    def __init__(self, model: Model, taps: TapRanges) -> None:
        self._model = model
        self._taps = taps
        self._narrowings: dict[int, Narrowing] = {}  # by load case
        self._controllers = []
        circuit = model.chains.circuit
        junctions = list(model.chains.junctions)
        for tap, (changer, factors) in enumerate(changers_at_sources(circuit)):
            band = changer.band
            if band is None or changer.is_free or len(factors) == 1:
                continue
            edge = circuit.edges[changer.edge_in(circuit)]
            busbar = circuit.node_of_bus[circuit.index.bus[band.bus]]
            if busbar == edge["head"] and busbar in junctions and not edge["allowed"][1:].any():
                today = int(np.searchsorted(factors, 1.0))
                squared_band = band.lowest_pu**2, band.highest_pu**2
                self._controllers.append(
                    _Controller(tap, today, junctions.index(busbar), *squared_band)
                )

    def can_reach(self, allowed: Flags, positions: Positions, case: int) -> bool:
        """Say whether each controller may come to its tap's position, if only one is left."""
        for controller in self._controllers:
            first, last = positions[case, controller.tap].tolist()
            if first != last or first == controller.today:
                continue
            rises = first > controller.today
            before = self._taps.widest.copy()
            before[case, controller.tap] = first - 1 if rises else first + 1
            spans = any_voltages(self._model)
            spans[self._taps.junctions] = self._taps.spans(before, case)
            if rises:
                spans[controller.busbar, HIGH] = controller.lowest_v
            else:
                spans[controller.busbar, LOW] = controller.highest_v
            if self._narrowing(case).apply(allowed, spans) is None:
                return False
        return True

    def _narrowing(self, case: int) -> Narrowing:
        if case not in self._narrowings:
            _, circuit = each_circuit(self._model.study.circuit)[case]
            layout = self._model.layout_of(with_taps_as_sources(_without_limits(circuit)))
            self._narrowings[case] = Narrowing(self._model, layout)
        return self._narrowings[case]


def _without_limits(circuit: Circuit) -> Circuit:
    """Take away the ratings and the bands, and allow any voltage at which a network can run."""
    nodes = circuit.nodes.copy()
    nodes["v_min"] = COLLAPSE_PU
    nodes["v_max"] *= _MOST_OVERVOLTAGE
    changers = tuple(replace(changer, band=None) for changer in circuit.changers)
    unlimited = replace(circuit, nodes=nodes, changers=changers)
    return with_allowed_loadings(unlimited, np.full_like(circuit.allowed_loadings, np.inf))
