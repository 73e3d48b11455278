"""What every way of answering a study has in common."""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.siting import set_units, want
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.objective import Objective
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.errors import listed
from hybrid_recon.heuristics.registry import PLACING_METHODS
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.formulation.model import Model, structure_of
from hybrid_recon.models.tree.proof import WarmStart
from hybrid_recon.network.placing import Unit
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.curves import Curve


class Start(NamedTuple):
    """A configuration that is known already, with its units."""

    state: Array
    units: tuple[Unit, ...] = ()


@dataclass
class Memory:
    """What a solve leaves for the next one of the same network with other loads."""

    model: Model | None = None
    warm_start: WarmStart | None = None
    state: Array | None = None
    of_parts: dict[int, "Memory"] = field(default_factory=dict)  # by the part's first edge
    curves: list[Curve] = field(default_factory=list)
    curves_of: tuple[Circuit, Objective] | None = None  # They hold for these loads alone.
    # A worker that outlives its time limit must be done with the model before the next has it.
    in_use: threading.Lock = field(default_factory=threading.Lock)
    structure: tuple[bytes, ...] | None = None  # that the model, warm_start and state are about

    def forget_unless_about(self, study: Study) -> None:
        """A lock can take states away, or make a part of other feeders."""
        structure = structure_of(study)
        if self.structure not in (None, structure):
            self.model = self.warm_start = self.state = None
        self.structure = structure


@dataclass
class Strategy(ABC):
    """One run on one study. Its results are in `progress`, whose clock says when to stop."""

    study: Study
    settings: Settings
    progress: Progress
    starts: tuple[Start, ...] = ()
    memory: Memory | None = None

    methods: ClassVar[tuple[str, ...] | None] = ("hybrid",)  # None is any
    needs: ClassVar[tuple[Feature, ...]] = ()  # It is for studies with all of these,
    takes: ClassVar[tuple[Feature, ...]] = ()  # which may have those too.

    def __post_init__(self) -> None:
        self.circuit, self.clock = self.study.circuit, self.progress.clock
        self.own_score = math.inf  # the best that the method found itself
        self.ended_at = -math.inf  # when its search ended, by `compile_clock`
        self.evaluators: list[Evaluator] = []  # of its threads

    @abstractmethod
    def run(self) -> None: ...

    @classmethod
    def is_meant_for(cls, study: Study, settings: Settings) -> bool:
        has_method = cls.methods is None or settings.method in cls.methods
        return has_method and {*cls.needs} <= {*study.features}

    @classmethod
    def refuses(cls, study: Study, settings: Settings) -> str | None:
        """Why it cannot answer a study that it is meant for, if it cannot."""
        return next(cls._objections(study, settings), None)

    @classmethod
    def _objections(cls, study: Study, settings: Settings) -> Iterator[str]:
        circuit, lacking = study.circuit, {*study.features} - {*cls.needs, *cls.takes}
        name, task = circuit.network.name, study.features[0].value if study.features else ""
        if Feature.THREE_PHASES in lacking:
            yield f"{name} is a three-phase feeder, and {task} takes only balanced networks"
        if Feature.UNITS in lacking:
            methods = listed(("hybrid", *PLACING_METHODS))
            yield f"{settings.name} only switches; to place units, use {methods} or your own"
        if Feature.VOLTAGE_CONTROL in lacking:
            held = listed(circuit.bus_ids(circuit.nodes["holds_voltage"]))
            yield (
                f"{name} has voltage-controlled generators (bus {held}), which only "
                "`flow` and `solve --method relief-aco` model"
            )
        yield from (f"{settings.name} cannot {feature.value}" for feature in lacking)

    @property
    def threads(self) -> int:
        """Two threads race, so a run under a budget, which must repeat exactly, has one."""
        return 1 if self.clock.budget else min(self.settings.threads, os.cpu_count() or 1)

    def search(self, thread: int = 0) -> Search:
        """For one thread, over the switches alone."""
        self.evaluators.append(Evaluator(self.study.placing(None), self.progress))
        return Search(self.evaluators[-1], self.settings.seed + thread)

    def stage(self, fraction: float = 1.0, most_s: float = math.inf) -> Progress:
        """For a solve within this one."""
        return Progress(self.clock.share(fraction, most_s))

    def score_of(self, state: Array, units: tuple[Unit, ...] = ()) -> float:
        """Off the clock, and at no cost to the budget."""
        judge = Evaluator(self.study if units else self.study.placing(None), cache_size=1)
        if judge.siting is not None:
            want(self.circuit, judge.siting, units)
            set_units(judge.engine, judge.siting)
        return judge.evaluate(state)

    def incumbent(self) -> Array:
        state = self.progress.state
        return nearest_radial_state(self.circuit) if state is None else state
