"""The distinct sets of loads in a profile. Periods with equal loads are solved once."""

from functools import cached_property

import numpy as np

from hybrid_recon.engine.graph.build import LOAD_PARTS, with_scaled_loads
from hybrid_recon.engine.graph.circuit import Circuit, only_consumes
from hybrid_recon.engine.jit import Array
from hybrid_recon.network.records import Period


class LoadCases:
    """In order of rising load factor."""

    def __init__(self, circuit: Circuit, periods: list[Period]) -> None:
        self.circuit, self.periods = circuit, periods
        self._own_buses = [circuit.index.bus[name] for name in periods[0].by_bus]
        generates = circuit.buses["generation"].real.any()
        rows = [[p.load, p.generation if generates else 1, *p.by_bus.values()] for p in periods]
        self._rows, of_period = np.unique(np.array(rows, dtype=float), axis=0, return_inverse=True)
        self.of_period = of_period.ravel()
        self.hours = np.bincount(self.of_period, [period.hours for period in periods])
        self.load, self.generation = self._rows[:, 0].copy(), self._rows[:, 1].copy()

    def __len__(self) -> int:
        return len(self._rows)

    def factors(self, cases: slice) -> Array:
        """[case, bus]"""
        factors = np.repeat(self.load[cases, None], len(self.circuit.buses), axis=1)
        factors[:, self._own_buses] = self._rows[cases, 2:]
        return factors

    def circuit_of(self, case: int) -> Circuit:
        load = self.factors(slice(case, case + 1))[0]
        return with_scaled_loads(self.circuit, load, self.generation[case])

    def sizes(self) -> Array:
        """By case: about how much power flows."""
        buses = self.circuit.buses
        load = abs(np.sum([buses[part] for part in LOAD_PARTS], axis=0))
        own, generation = load[self._own_buses], abs(buses["generation"]).sum()
        rest = self.load * (load.sum() - own.sum())
        return rest + self._rows[:, 2:] @ own + self.generation * generation

    @cached_property
    def scale_alike(self) -> bool:
        """Whether k times the load gives at least k² times the loss, and breaks no fewer limits.

        That holds for one factor on constant loads in a network that only consumes.
        See docs/bound.md.
        """
        circuit, nodes = self.circuit, self.circuit.nodes
        varies = circuit.buses["generation"].any() or circuit.buses["storage"].any()
        varies = varies or nodes["current_load"].any()
        has_shunts = (
            nodes["shunt"].any() or circuit.buses["impedance_load"].any() or circuit.shunts.any()
        )
        has_room = (nodes["v_max"][circuit.to_feed] >= nodes["v_set"].max()).all()
        return bool(
            only_consumes(circuit) and has_room and not (self._own_buses or varies or has_shunts)
        )

    def spread_out(self) -> list[int]:
        """All cases, so that each next one halves a gap between those before it."""
        numbers = np.arange(1, len(self))
        return [0, *numbers[np.argsort(-(numbers & -numbers), kind="stable")].tolist()]
