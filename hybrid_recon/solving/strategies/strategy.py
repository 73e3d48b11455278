"""What every way of answering a study has in common. `optimise.py` says which answers which.

A score is the objective's value of a configuration that keeps the limits. One that breaks a limit
scores `INFEASIBLE` or more, by how badly. The incumbent is the best configuration so far.
"""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.siting import set_units, want
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.formulation.model import Model, structure_of
from hybrid_recon.models.tree.proof import WarmStart
from hybrid_recon.network.placing import Unit
from hybrid_recon.solving.running.enumeration import Enumeration
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.curves import Curve


class Start(NamedTuple):
    """A configuration that is known already, with the units that it places."""

    state: SwitchStates
    units: tuple[Unit, ...] = ()


class StageEnd(NamedTuple):
    """Where a run stood when one of its stages ended. Its figures count from the run's start."""

    name: str
    value: float
    bound: float
    seconds: float
    evaluations: int


@dataclass
class Memory:
    """What a solve leaves for the next one of the same network with other loads."""

    model: Model | None = None
    warm_start: WarmStart | None = None
    state: SwitchStates | None = None  # the last answer
    # The network's structure when those three were kept.
    structure: tuple[bytes, ...] | None = None
    # The memory of each independent part, by the part's first edge.
    of_parts: dict[int, "Memory"] = field(default_factory=dict)
    curves: list[Curve] = field(default_factory=list)
    curves_of: tuple[Circuit, Objective] | None = None  # They hold for these loads alone.
    # A worker that outlives its time limit must be done with the model before the next has it.
    in_use: threading.Lock = field(default_factory=threading.Lock)

    def forget_unless_about(self, study: Study) -> None:
        """Drop the model and its answer if the study's structure differs, as it does by a lock."""
        structure = structure_of(study)
        if self.structure not in (None, structure):
            self.model = None
            self.warm_start = None
            self.state = None
        self.structure = structure


@dataclass
class Strategy(ABC):
    """One run on one study. Its results are in `progress`, whose clock says when to stop."""

    study: Study
    settings: Settings
    progress: Progress
    # Gives the strategy for a study that this one solves as a step.
    choose_for_a_step: Callable[[Study, Settings], type["Strategy"]]
    starts: tuple[Start, ...] = ()
    memory: Memory | None = None

    # What a plan says has proven its bound, where no engine within the strategy has named itself.
    prover: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        self.circuit = self.study.circuit
        self.clock = self.progress.clock
        self.engines = self.settings.engines
        self.own_score = math.inf  # the best that the method found itself
        self.ended_at = -math.inf  # when its search ended, by `compile_clock`
        self.evaluators: list[Evaluator] = []  # of its threads
        self.stage_ends: list[StageEnd] = []

    @abstractmethod
    def run(self) -> None:
        """Offer configurations to `progress`, and raise its bound, until done or stopped."""

    @property
    def threads(self) -> int:
        """How many threads to use. They race, so a run that must repeat exactly has one."""
        if self.clock.budget:
            return 1
        return min(self.settings.threads, os.cpu_count() or 1)

    def end_stage(self, name: str) -> None:
        """Note that a stage has ended, so that the plan can show what it added."""
        progress = self.progress
        clock = self.clock
        end = StageEnd(name, progress.value, progress.bound, clock.seconds, clock.evaluations)
        self.stage_ends.append(end)

    def search(self, thread: int = 0) -> Search:
        """Make one thread's search over the switches, with an evaluator and a seed of its own."""
        evaluator = Evaluator(self.study.placing(None), self.progress)
        self.evaluators.append(evaluator)
        return Search(evaluator, self.settings.seed + thread)

    def enumeration(self) -> Enumeration:
        """Return the study's configurations, to count or to try them."""
        return Enumeration(self.study, self.engines)

    def stage(self, fraction: float = 1.0, most_s: float = math.inf) -> Progress:
        """Make the progress of one step of this run, with a fraction of the time that is left."""
        return Progress(self.clock.share(fraction, most_s))

    def solve_step(
        self,
        study: Study,
        settings: Settings,
        stage: Progress,
        starts: tuple[Start, ...] = (),
        memory: Memory | None = None,
    ) -> "Strategy":
        """Solve another study as a step of this run. Its results go into `stage`."""
        strategy = self.choose_for_a_step(study, settings)
        step = strategy(study, settings, stage, self.choose_for_a_step, starts, memory)
        step.run()
        for evaluator in self.evaluators:
            evaluator.reduce_budget()
        return step

    def score_of(self, state: SwitchStates, units: tuple[Unit, ...] = ()) -> float:
        """Score a configuration even after the time limit, and at no cost to the budget."""
        study = self.study if units else self.study.placing(None)
        evaluator = Evaluator(study, cache_size=1)
        if evaluator.siting is not None:
            want(self.circuit, evaluator.siting, units)
            set_units(evaluator.engine, evaluator.siting)
        return evaluator.evaluate(state)

    def incumbent(self) -> SwitchStates:
        """Return the best configuration so far, or else the radial one nearest to the present."""
        state = self.progress.state
        return nearest_radial_state(self.circuit) if state is None else state


def has_milp_bound(study: Study) -> bool:
    """Say whether the MILP's minimum is a lower bound on the study's objective."""
    return not (study.circuit.is_three_phase or study.objective.unbounded or has_regulator(study))


def has_regulator(study: Study) -> bool:
    """Say whether a tap moves that is not on the winding at a source, and so is in no model."""
    if study.circuit.is_three_phase:  # No model bounds it, with or without taps.
        return False
    return any(changer.source_factors is None for changer in study.circuit.changers)
