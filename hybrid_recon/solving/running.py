"""One run of one method: its checked settings, and the search for a configuration."""

import importlib
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import (
    check_switchable,
    count_configurations,
    count_loops,
    has_choice,
    nearest_radial_state,
)
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.unbalanced.equivalent import on_one_phase
from hybrid_recon.errors import InputError, listed, require_choice, require_number
from hybrid_recon.heuristics.custom import Problem, run_custom
from hybrid_recon.heuristics.enumeration import enumerate_all
from hybrid_recon.heuristics.local.exchange import BranchExchange
from hybrid_recon.heuristics.parameters import Parameters
from hybrid_recon.heuristics.registry import HEURISTICS, PLACING_METHODS, Heuristic, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.lindistflow import lindistflow_states
from hybrid_recon.models.proof.proof import Proof
from hybrid_recon.models.proof.relaxation import Model
from hybrid_recon.models.proof.tree import work_on_tree
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.placing import Choice, Unit, choice_of
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.solving.coverage import reasons_to_withhold
from hybrid_recon.solving.hybrid import Hybrid, Memory, prices_pay
from hybrid_recon.solving.placing.hybrid import PlacingHybrid
from hybrid_recon.solving.steps import switching_steps
from hybrid_recon.solving.threads import supervise, watching

Method = str | Callable[[Problem], object]
EXACT_METHODS = ("hybrid", "milp", "exhaustive")
METHODS = (*EXACT_METHODS, "lindistflow", *HEURISTICS)
_PLACING = ("hybrid", *PLACING_METHODS)
MOST_CONFIGURATIONS = 2_000_000
_MOST_ENUMERATED_WITHOUT_LOOPS = 100_000


@dataclass(frozen=True)
class Settings:
    """How to search. `solve` documents the fields."""

    method: Method = "hybrid"
    warm_start: str | None = None
    refine: bool = False
    gap: float = 0.01
    time_limit: float | None = 60.0
    evaluations: int | None = None
    seed: int = 0
    parameters: Mapping[str, float] = field(default_factory=dict)
    threads: int = 2
    spends_time: bool = False  # whether a heuristic restarts until the time limit
    choice: Choice | None = None  # of units to place

    def __post_init__(self) -> None:
        require_number("--gap", self.gap, least=0, most=100)
        require_number("--time-limit", self.time_limit, above=0)
        require_number("--evaluations", self.evaluations, least=1, whole=True)
        require_number("--seed", self.seed, least=0, whole=True)
        if self.warm_start is not None:
            require_choice("--warm-start", self.warm_start, ("milp", "current", "none"))
        self.checked_parameters()
        if self.places and self.method in METHODS and self.method not in _PLACING:
            raise InputError(
                f"{self.name} only switches; to place units, use {listed(_PLACING)} or your own"
            )

    @property
    def places(self) -> bool:
        return self.choice is not None and self.choice.generators + self.choice.capacitors > 0

    @property
    def name(self) -> str:
        return self.method if isinstance(self.method, str) else _name_of(self.method)

    @property
    def label(self) -> str:
        return f"{self.name}+bx" if self.refine and self.name not in EXACT_METHODS else self.name

    @property
    def heuristic(self) -> Heuristic | None:
        method = self.method
        if isinstance(method, str) and ":" not in method:
            require_choice("method", method, METHODS)
            return HEURISTICS.get(method)
        function = self.function
        return Heuristic(lambda search, _: run_custom(function, search), restarts=False)

    @property
    def function(self) -> Callable[[Problem], object]:
        """A user's own method."""
        function = _imported(self.method) if isinstance(self.method, str) else self.method
        if not callable(function):
            raise InputError(f"a method is a name or a function, not {self.method!r}")
        return function

    def checked_parameters(self) -> Parameters:
        heuristic = self.heuristic
        return (heuristic.parameters if heuristic else Parameters).given(self.name, self.parameters)


def _name_of(function: object) -> str:
    name = str(getattr(function, "__name__", type(function).__name__))
    return f"own-{name}" if name in METHODS else name


def _imported(path: str) -> object:
    """The function that "module:name" or "file.py:name" names."""
    module, _, name = path.rpartition(":")
    folder = os.getcwd()  # Unlike `python`, an installed command leaves it out of the path.
    if module.endswith(".py"):
        if not os.path.isfile(module):
            raise InputError(f"cannot load the method {path}: there is no file {module}")
        folder, module = os.path.split(os.path.abspath(module.removesuffix(".py")))
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # Importing runs the user's module, which may raise anything.
        raise InputError(f"cannot load the method {path}: {error!r}") from None


@dataclass
class Run:
    progress: Progress
    search: Search | None = None
    warm_start_seconds: float = 0.0
    warm_start_evaluations: int = 0
    own_score: float = math.inf  # the best that the method found itself
    returned_early: bool = False  # with budget and time to spare


def check_method_applies(circuit: Circuit, settings: Settings) -> None:
    if settings.name == "relief-aco":
        return
    check_switchable(circuit)
    name = circuit.network.name
    searches = has_choice(circuit) or settings.places
    if searches and (held := circuit.bus_ids(circuit.nodes["holds_voltage"])):
        raise InputError(
            f"{name} has voltage-controlled generators (bus {listed(held)}), which only "
            "`flow` and `solve --method relief-aco` model"
        )
    if (
        settings.name == "exhaustive"
        and (size := count_configurations(circuit)) > MOST_CONFIGURATIONS
    ):
        raise InputError(
            f"{name} has {Decimal(size):,} radial configurations, and exhaustive stops at "
            f"{MOST_CONFIGURATIONS:,}; use hybrid"
        )


def run_method(
    circuit: Circuit,
    goal: Goal,
    settings: Settings,
    *,
    progress: Progress | None = None,
    starts: tuple[Array, ...] = (),
    start_units: tuple[tuple[Unit, ...], ...] = (),
    memory: Memory | None = None,
) -> Run:
    """Search a circuit that has passed `check_method_applies`. Units go with `starts`, in order."""
    run = Run(progress or Progress(settings.time_limit or math.inf))
    # On three phases the MILP is no bound, so alone it is what lindistflow is.
    proves = settings.name == "hybrid" or (settings.name == "milp" and not circuit.is_three_phase)
    choice = settings.choice if settings.places else None
    if proves and choice is not None:
        PlacingHybrid(
            circuit,
            goal,
            run.progress,
            choice,
            settings.gap,
            seed=settings.seed,
            budget=settings.evaluations,
            threads=settings.threads,
            starts=tuple(zip(starts, start_units or [()] * len(starts), strict=True)),
        ).run()
    elif proves and has_choice(circuit):
        Hybrid(
            circuit,
            goal,
            run.progress,
            settings.gap,
            seed=settings.seed,
            budget=settings.evaluations,
            searching=settings.name == "hybrid",
            threads=settings.threads,
            warm_start=settings.warm_start or "milp",
            starts=starts,
            memory=memory,
        ).run()
    else:
        evaluator = Evaluator(
            circuit, goal, run.progress, budget=settings.evaluations, choice=choice
        )
        supervise(run.progress, lambda: _search(evaluator, settings, run))
    run.own_score = run.progress.score
    _prefer_the_present_state(circuit, goal, run.progress)
    run.progress.withhold(reasons_to_withhold(circuit, goal, run.progress))
    return run


def _prefer_the_present_state(circuit: Circuit, goal: Goal, progress: Progress) -> None:
    """Doing nothing is always a plan, so no method's result is worse. It costs no evaluation."""
    if not circuit.nodes["holds_voltage"].any():
        score = Evaluator(circuit, goal, cache_size=1).evaluate(circuit.present)
        progress.prefer(score, circuit.present)


def _search_without_loops(evaluator: Evaluator) -> None:
    """The methods choose within loops. Without any, only cables with a locked end can change."""
    circuit, only = evaluator.circuit, nearest_radial_state(evaluator.circuit)
    if circuit.nodes["holds_voltage"].any():
        evaluator.assess_meshed(only)
        complete = evaluator.evaluations > 0 and not has_choice(circuit)
    elif count_configurations(circuit) <= _MOST_ENUMERATED_WITHOUT_LOOPS:
        complete = enumerate_all(evaluator)
    else:
        BranchExchange(evaluator).descend(only)
        complete = False
    if complete:
        evaluator.progress.raise_bound(evaluator.progress.value)


def _search(evaluator: Evaluator, settings: Settings, run: Run) -> None:
    circuit, progress, heuristic = evaluator.circuit, run.progress, settings.heuristic
    if not count_loops(circuit) and not settings.places:
        _search_without_loops(evaluator)
    elif settings.name == "exhaustive":
        if enumerate_all(evaluator):
            progress.raise_bound(progress.value)
    elif heuristic is None:  # lindistflow
        start = _warm_start(evaluator, "milp", time_share=0.9)
        Search(evaluator, settings.seed, refining=settings.refine).end_iteration(np.asarray(start))
    else:
        kind = settings.warm_start or heuristic.warm_start
        # Relief starts from the state as it is, even a meshed one, and the MILP has no generators.
        if settings.name == "relief-aco" and (
            kind != "milp" or circuit.nodes["holds_voltage"].any()
        ):
            kind = "none"
        start = _warm_start(evaluator, kind)
        if start is not None:
            run.warm_start_seconds, run.warm_start_evaluations = (
                progress.seconds,
                evaluator.evaluations,
            )
        run.search = Search(evaluator, settings.seed, start, refining=settings.refine)
        spend = settings.evaluations is not None or settings.spends_time
        run_heuristic(heuristic, run.search, settings.checked_parameters(), spend)
        run.returned_early = not evaluator.spent


def _warm_start(evaluator: Evaluator, kind: str, time_share: float = 0.5) -> Array | None:
    if kind == "none":
        return None
    present = nearest_radial_state(evaluator.circuit)
    asks_the_milp = kind == "milp" and count_loops(evaluator.circuit)
    states = lindistflow_states(evaluator, time_share)[::-1] if asks_the_milp else []
    states = [s for s in states if evaluator.circuit.operations(s) <= evaluator.goal.max_operations]
    return min(states or [present], key=evaluator.evaluate)


_prepared: set[tuple[object, ...]] = set()


def toy_circuit(three_phase: bool = False) -> Circuit:
    buses = [Bus("0", "source", 10.0), *(Bus(bus, "load", 10.0, 100.0 * int(bus)) for bus in "123")]
    pairs = ("01", "12", "23", "03", "13")
    lines = [Branch(pair, pair[0], pair[1], 1.0, 1.0, pair not in pairs[3:]) for pair in pairs]
    network = Network(tuple(buses), tuple(lines)).with_limits(0.5)
    return build_circuit(on_one_phase(network) if three_phase else network)


def prove_by_prices(toy: Circuit) -> None:
    """The hybrid would not use prices on a toy, so their code is compiled or loaded here."""
    evaluator = Evaluator(toy, cache_size=1)
    evaluator.evaluate(toy.present)
    model = Model(toy, evaluator.goal, evaluator.progress)
    work_on_tree(Proof(model, evaluator.progress, 0.01, may_price=True), evaluator)


def prepare(settings: Settings, network: Network) -> None:
    """Compile or load what a method needs, by running it on a toy, so that no timing counts it."""
    name = settings.name if settings.method in METHODS else "random"
    three_phase = phases_of(network) is not None
    prices = name == "hybrid" and prices_pay(network)
    key = (name, settings.refine, settings.warm_start, three_phase, settings.places, prices)
    if key in _prepared:
        return
    toy = toy_circuit(three_phase)
    brief = replace(
        settings, method=name, parameters={}, gap=0.0, time_limit=None, spends_time=False
    )
    if settings.places:
        brief = replace(brief, choice=choice_of(toy.network, {"generators": 1}), gap=1.0)
    memory = Memory()
    with watching(None):
        for _ in range(2 if name in ("hybrid", "milp") else 1):
            run = run_method(
                toy,
                Goal(),
                replace(brief, evaluations=20_000 if settings.places else 2000),
                memory=memory,
            )
            if run.progress.interrupted:
                raise KeyboardInterrupt
        if three_phase and name == "hybrid":  # The toy is too small for the hybrid to search.
            run_method(
                toy, Goal(), Settings("ioacs", "milp", True, time_limit=None, evaluations=500)
            )
    if prices:
        prove_by_prices(toy)
    switching_steps(toy, toy.state_with_open("01,12"), deadline=0.0)
    _prepared.add(key)
