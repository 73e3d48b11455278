"""One question about one network: what to minimise, under which loads, and what may change."""

import math
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import TypeVar

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.growth import Addition
from hybrid_recon.engine.circuit.load_cases import FEW_CASES
from hybrid_recon.engine.study.constraint import Constraint
from hybrid_recon.engine.study.measures import MEASURES, N1_UNSERVED, OPERATIONS, TRANSIT
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.engine.study.measures.reliability import RELIABILITY
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.tap_aims import with_taps_aimed_at
from hybrid_recon.network.placing import Choice


class Feature(Enum):
    """What a study may ask beyond switching a balanced network, by the name of its command."""

    SCHEDULE = "schedule"
    LOAD_CASES = "take a profile"
    LEVELS = "restore"
    UNITS = "place"
    THREE_PHASES = "three phases"
    VOLTAGE_CONTROL = "voltage-controlled generators"
    CONSTRAINTS = "keep constraints beyond limits and caps"


class Decision:
    """One kind of thing that a study may change. A subclass's fields say within what range."""

    @property
    def feature(self) -> Feature | None:
        """What a strategy must take to make this decision, or None if it needs nothing special."""
        return None


@dataclass(frozen=True)
class SetSwitches(Decision):
    """Which of the circuit's movable switches are open. The circuit holds the locks."""


@dataclass(frozen=True)
class SetTaps(Decision):
    """Where the circuit's tap changers stand in each load case. The evaluator chooses that.

    Without this decision, only their controllers move them.
    """


@dataclass(frozen=True)
class ShedLoad(Decision):
    """Which buses are left unfed. Without this decision, all must be fed."""


@dataclass(frozen=True)
class PlaceUnits(Decision):
    """Where generators and capacitors go, how large they are, and what existing generators give."""

    choice: Choice

    @property
    def feature(self) -> Feature | None:
        """A choice of no units asks nothing beyond switching."""
        has_units = self.choice.generators or self.choice.capacitors or self.choice.dispatch
        return Feature.UNITS if has_units else None


@dataclass(frozen=True)
class HostMore(Decision):
    """The amount of an addition, which is to be as large as the limits allow."""

    addition: Addition


@dataclass(frozen=True)
class SwitchEachRow(Decision):
    """A configuration for each row of the circuit's profile, in place of one for all rows."""

    @property
    def feature(self) -> Feature | None:
        return Feature.SCHEDULE


Kind = TypeVar("Kind", bound=Decision)


@dataclass(frozen=True, eq=False)
class Study:
    """What to minimise on a circuit, and the decisions that may be made to do so.

    Switching operations count from the circuit's present state.
    """

    circuit: Circuit
    objective: Objective = field(default_factory=Objective)
    decisions: tuple[Decision, ...] = (SetSwitches(),)
    constraints: tuple[Constraint, ...] = ()  # beyond the circuit's limits and the objective's caps

    def __post_init__(self) -> None:
        """Let the circuit follow what the objective asks of open ends and of taps."""
        if self.decision(SetTaps):
            object.__setattr__(self, "circuit", with_taps_aimed_at(self.circuit, self.objective))
        if self.has_measure_of_open_ends and self.circuit.with_every_way_to_open:
            object.__setattr__(self, "circuit", self.circuit.with_every_way_to_open)

    @property
    def has_measure_of_open_ends(self) -> bool:
        """Whether the objective can tell apart ways to open an edge that give one power flow."""
        if self.objective.function:  # It may read any index of reliability.
            return self.circuit.fails_by_sections
        return any(measure.sees_open_ends(self.circuit) for measure in self.objective.measures)

    @property
    def has_ties(self) -> bool:
        """Whether many configurations may have the same value, so that the loss decides."""
        return self.objective.has_maximum or bool(self.by_sections & {*self.objective.weighted})

    @property
    def by_sections(self) -> frozenset[Measure]:
        """The indices of reliability if they are worked out by sections, and else none."""
        return RELIABILITY if self.circuit.fails_by_sections else frozenset()

    @property
    def minimises_by_sections(self) -> bool:
        """Whether the objective is a sum of nothing but indices of reliability by sections."""
        weighted = {*self.objective.weighted}
        return bool(weighted) and weighted <= self.by_sections

    @property
    def caps_beside_the_flow(self) -> set[Measure]:
        """The capped measures that no relaxation of the power flow bounds well."""
        return {N1_UNSERVED, *self.by_sections} & {*self.objective.caps}

    def decision(self, kind: type[Kind]) -> Kind | None:
        """Return the study's decision of this kind, or None if it has none."""
        for decision in self.decisions:
            if isinstance(decision, kind):
                return decision
        return None

    def deciding(self, decision: Decision) -> "Study":
        """Return the study with this decision too, in place of any of the same kind."""
        others = self.without(type(decision)).decisions
        return replace(self, decisions=(*others, decision))

    def without(self, kind: type[Decision]) -> "Study":
        """Return the study without its decision of this kind."""
        others = tuple(decision for decision in self.decisions if not isinstance(decision, kind))
        return replace(self, decisions=others)

    def placing(self, choice: Choice | None) -> "Study":
        """Return the study with this choice of units to place, or with none."""
        if choice is None:
            return self.without(PlaceUnits)
        return self.deciding(PlaceUnits(choice))

    @property
    def choice(self) -> Choice | None:
        """The units that may be placed, if the study decides on any."""
        decision = self.decision(PlaceUnits)
        return None if decision is None else decision.choice

    @property
    def places(self) -> bool:
        """Whether at least one unit may be placed."""
        return any(decision.feature is Feature.UNITS for decision in self.decisions)

    @property
    def may_shed(self) -> bool:
        """Whether buses may be left unfed."""
        return self.decision(ShedLoad) is not None

    @property
    def is_schedule(self) -> bool:
        """Whether each row of the circuit's profile has its own configuration."""
        return self.decision(SwitchEachRow) is not None

    @property
    def has_many_cases(self) -> bool:
        """Whether there are too many load cases for an LP, or a search, to take them all."""
        return self.circuit.case_count > FEW_CASES

    @property
    def has_means(self) -> bool:
        """Whether any load case is only the mean of a cluster, so that scores prove nothing."""
        return self.circuit.cases is not None and self.circuit.cases.has_means

    @property
    def features(self) -> list[Feature]:
        """What the study asks beyond switching a balanced network. It decides the strategy."""
        asked = {decision.feature for decision in self.decisions}
        if self.circuit.cases is not None:
            asked.add(Feature.LOAD_CASES)
        if self.circuit.is_three_phase:
            asked.add(Feature.THREE_PHASES)
        if self.circuit.nodes["holds_voltage"].any():
            asked.add(Feature.VOLTAGE_CONTROL)
        if self.objective.first:
            asked.add(Feature.LEVELS)
        if self.constraints:
            asked.add(Feature.CONSTRAINTS)
        return [feature for feature in Feature if feature in asked]

    @property
    def max_operations(self) -> float:
        """The cap on switching operations, which is infinite if there is none."""
        return self.objective.cap(OPERATIONS)

    @property
    def max_transit_kw(self) -> float:
        """The cap on the power that any branch delivers, which is infinite if there is none."""
        return self.objective.cap(TRANSIT)

    def within_caps(self) -> Circuit:
        """Return the circuit with each cap on a maximum as tighter limits, for the proofs."""
        circuit = self.circuit
        for measure in MEASURES:
            if measure.as_limits and self.objective.cap(measure) < math.inf:
                circuit = measure.as_limits(circuit, self.objective.cap(measure))
        return circuit

    def minimising(self, weights: dict[Measure, float]) -> "Study":
        """Return the study that minimises another sum of measures, under the same caps."""
        return replace(self, objective=self.objective.minimising(weights))

    def capped(self, measure: Measure, cap: float) -> "Study":
        """Return the study with this cap on a measure, in place of any other on it."""
        return replace(self, objective=self.objective.capped(measure, cap))
