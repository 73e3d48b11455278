"""The record that describes a measure: how reports, searches and proofs each get its value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import source_voltages
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import Floats
from hybrid_recon.engine.native.layout import FeederRecord

# In OpenDSS a switch is a line with less impedance than this, and without a length.
SWITCH_OHM = 0.01

# A compiled function that gives a measure's sum, or maximum, over the feeder that was solved last.
# It takes the engine, the feeder, and how many of `engine.rows` hold its source and its nodes.
FeederTotal = Callable[[Any, FeederRecord, int], float]


@dataclass(frozen=True, eq=False)
class Measure:
    """A quantity of a configuration that can be minimised or capped. It adds up over feeders."""

    name: str
    unit: str
    of_flow: Callable[[Solved], float]  # its value in one load case, for reports and the audit
    # A line that tells users what it is. Their formulas may name only a measure that has one.
    help: str | None = None
    # Its terms in the MILP, from the `Formulation`. Without them it has no bound.
    in_milp: Callable[[Any], Any] | None = None
    # For the searches: its total over a balanced feeder, and over a three-phase one.
    of_feeder: FeederTotal | None = None
    of_phases: FeederTotal | None = None
    lacks: Callable[[Circuit], str | None] = lambda _: None  # why a network has no value of it
    # If it is made of a term for each bus: that term, as a function of the voltage in pu.
    of_voltage: Callable[[Any], Any] | None = None
    # If a cap on it is the same as tighter limits: the circuit with those limits, given the cap.
    as_limits: Callable[[Circuit, float], Circuit] | None = None
    # Whether, in this circuit, it matters at which end an edge is open though the flow is the same.
    sees_open_ends: Callable[[Circuit], bool] = lambda _: False
    is_by_feeder: bool = True  # If not, it is worked out for the whole network, in all load cases.
    is_whole: bool = False  # whether all its values are whole numbers
    is_maximum: bool = False  # over the feeders and load cases, and not a sum
    follows_loss: bool = False  # whether searches for it may steer by the loss

    def value(self, flow: Solved) -> float:
        """Give its value in a power flow. Over load cases it is the mean, or a maximum's worst."""
        if flow.by_case is None or self.name not in flow.by_case.totals:
            return self.of_flow(flow)
        return self._over_time(flow.by_case.circuit, flow.by_case.totals[self.name])

    def at_sources_by_case(self, circuit: Circuit) -> Floats:
        """Give, for each load case, what the sources' own buses add. Those belong to no feeder."""
        v_pu, bus_counts = source_voltages(circuit)  # [load case, source], and by source
        # A three-phase feeder's total has its source's bus already.
        if self.of_voltage is None or circuit.is_three_phase:
            return np.zeros(len(v_pu))
        terms = self.of_voltage(v_pu)
        return terms.max(axis=1) if self.is_maximum else terms @ bus_counts

    def at_sources(self, circuit: Circuit) -> float:
        """Give what the sources' own buses add, over all load cases. No switching changes it."""
        if self.of_voltage is None:
            return 0.0
        return self._over_time(circuit, self.at_sources_by_case(circuit))

    def _over_time(self, circuit: Circuit, by_case: Floats) -> float:
        """Reduce its values in the load cases to one: the largest, or else the mean over time."""
        if self.is_maximum or circuit.cases is None:
            return float(by_case.max())
        return float(by_case @ circuit.cases.shares)
