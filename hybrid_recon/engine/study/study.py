"""One question about one network: what to minimise, under which loads, and what may change."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, with_allowed_loadings
from hybrid_recon.engine.circuit.load_cases import FEW_CASES
from hybrid_recon.engine.study.measures import (
    MAX_DEVIATION,
    MAX_LOADING,
    OPERATIONS,
    TRANSIT,
    Measure,
)
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.network.placing import Choice


class Feature(Enum):
    """What a study may ask beyond switching a balanced network, by the name of its command."""

    SCHEDULE = "schedule"
    LOAD_CASES = "take a profile"
    LEVELS = "restore"
    UNITS = "place"
    THREE_PHASES = "three phases"
    VOLTAGE_CONTROL = "voltage-controlled generators"


@dataclass(frozen=True, eq=False)
class Study:
    """Operations count from the circuit's present state."""

    circuit: Circuit
    objective: Objective = field(default_factory=Objective)
    choice: Choice | None = None  # of units to place
    may_shed: bool = False  # whether buses may be left unfed
    is_schedule: bool = False  # whether each row of the circuit's profile has its own configuration

    @property
    def places(self) -> bool:
        return self.choice is not None and self.choice.generators + self.choice.capacitors > 0

    @property
    def case_count(self) -> int:
        return len(self.circuit.cases or [None])

    @property
    def has_many_cases(self) -> bool:
        return self.case_count > FEW_CASES

    @property
    def has_means(self) -> bool:
        return self.circuit.cases is not None and self.circuit.cases.has_means

    @property
    def features(self) -> list[Feature]:
        is_asked = {
            Feature.SCHEDULE: self.is_schedule,
            Feature.LOAD_CASES: self.circuit.cases is not None,
            Feature.LEVELS: bool(self.objective.first),
            Feature.UNITS: self.places,
            Feature.THREE_PHASES: self.circuit.is_three_phase,
            Feature.VOLTAGE_CONTROL: self.circuit.nodes["holds_voltage"].any(),
        }
        return [feature for feature in Feature if is_asked[feature]]

    @property
    def max_operations(self) -> float:
        return self.objective.cap(OPERATIONS)

    @property
    def max_transit_kw(self) -> float:
        return self.objective.cap(TRANSIT)

    def within_caps(self) -> Circuit:
        """The circuit with a cap on a maximum as tighter limits, for the searches that prove."""
        deviation, loading = self.objective.cap(MAX_DEVIATION), self.objective.cap(MAX_LOADING)
        circuit = self.circuit
        if deviation < math.inf:
            nodes = circuit.nodes.copy()
            nodes["v_min"] = np.maximum(nodes["v_min"], 1 - deviation)
            nodes["v_max"] = np.minimum(nodes["v_max"], 1 + deviation)
            circuit = replace(circuit, nodes=nodes)
        if loading < math.inf:
            shares = np.minimum(circuit.allowed_loadings, max(loading / 100, 1e-9))
            circuit = with_allowed_loadings(circuit, shares)
        return circuit

    def minimising(self, weights: dict[Measure, float]) -> "Study":
        return replace(self, objective=self.objective.minimising(weights))

    def capped(self, measure: Measure, cap: float) -> "Study":
        return replace(self, objective=self.objective.capped(measure, cap))
