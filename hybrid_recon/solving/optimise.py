"""The one way to ask a question: choose a strategy, run it, and check what it claims."""

import time
from dataclasses import replace

from hybrid_recon.engine.clock import Clock
from hybrid_recon.engine.formula import alone
from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.engine.graph.topology import check_switchable
from hybrid_recon.engine.load_cases import heaviest_circuit, with_profile
from hybrid_recon.engine.measures import SQUARED_DEVIATION, require_data
from hybrid_recon.engine.objective import Objective
from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.study import Feature, Study
from hybrid_recon.engine.unbalanced.equivalent import on_one_phase
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import choice_of
from hybrid_recon.network.profile import Profile
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.targets import Target, profile_from
from hybrid_recon.solving.checking.coverage import reasons_to_withhold
from hybrid_recon.solving.settings import Settings
from hybrid_recon.solving.steps import switching_steps
from hybrid_recon.solving.strategies.by_clusters import ByClusters
from hybrid_recon.solving.strategies.by_parts import ByParts
from hybrid_recon.solving.strategies.enumerating import Exhaustive, WithoutLoops
from hybrid_recon.solving.strategies.heuristic import HeuristicRun, LinDistFlow
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategies.moving_limit import MovingLimit
from hybrid_recon.solving.strategies.placing import Placing
from hybrid_recon.solving.strategies.placing_by_search import PlacingBySearch
from hybrid_recon.solving.strategies.prove_or_list import ProveOrList
from hybrid_recon.solving.strategies.restoring import Restoring
from hybrid_recon.solving.strategies.scheduling import Scheduling
from hybrid_recon.solving.strategies.search_and_list import SearchAndList
from hybrid_recon.solving.strategy import Memory, Start, Strategy
from hybrid_recon.solving.threads import watching

# The first that is meant for a study, and does not refuse it, answers it.
STRATEGIES: tuple[type[Strategy], ...] = (
    *(Scheduling, Restoring, ByClusters, ByParts, Placing, PlacingBySearch, SearchAndList),
    *(ProveOrList, MovingLimit, Hybrid),
    *(WithoutLoops, Exhaustive, LinDistFlow, HeuristicRun),
)
_prepared: set[tuple[object, ...]] = set()


def choose(study: Study, settings: Settings) -> type[Strategy]:
    """What cannot be combined is refused here, with the reason."""
    circuit = study.circuit
    if settings.name != "relief-aco" and not study.may_shed:
        check_switchable(circuit)
    for measure in study.objective.measures:
        require_data(measure, circuit)
    reasons = []
    for strategy in (own for own in STRATEGIES if own.is_meant_for(study, settings)):
        if (reason := strategy.refuses(study, settings)) is None:
            return strategy
        reasons.append(reason)
    raise InputError(reasons[0])


def optimise(
    study: Study,
    settings: Settings,
    clock: Clock,
    *,
    starts: tuple[Start, ...] = (),
    memory: Memory | None = None,
    known_bound: float = -float("inf"),
) -> Strategy:
    """The finished run. Compiling takes none of the clock's time."""
    with clock.paused():
        strategy = prepare(study, settings)
    run = strategy(study, settings, Progress(clock.share()), starts, memory)
    run.progress.raise_bound(known_bound)
    run.run()
    run.ended_at = time.perf_counter()
    run.own_score = run.progress.score
    # Doing nothing is always a plan, so no method's result is worse. It costs no evaluation.
    if not {Feature.SCHEDULE, Feature.LEVELS, Feature.VOLTAGE_CONTROL} & {*study.features}:
        for start in (start for start in starts if not start.units):
            run.progress.offer(run.score_of(start.state), start.state)
        # Between equal maxima, the loss shows only in the last digits of a score.
        present, rounding = study.circuit.present, 1e-14 if study.objective.has_maximum else 1e-10
        run.progress.prefer(run.score_of(present), present, rounding)
    run.progress.withhold(reasons_to_withhold(study, run.progress))
    return run


def prepare(study: Study, settings: Settings) -> type[Strategy]:
    """Choose a strategy, and compile or load what it needs by running it on a toy."""
    strategy, name = choose(study, settings), "random" if settings.is_own else settings.name
    variant, features = strategy.variant(study, settings), tuple(study.features)
    key = (
        strategy,
        variant,
        features,
        study.objective.is_plain,
        name,
        settings.refine,
        settings.warm_start,
    )
    if key not in _prepared:
        toy = _toy_like(study)
        gap, budget = (1.0, 20_000) if study.places else (0.0, 2000)
        brief = replace(settings, method=name, parameters={}, gap=gap, spends_time=False)
        with watching(None):
            strategy(toy, brief, Progress((clock := Clock(None, budget)).share())).rehearse(variant)
        if clock.interrupted:
            raise KeyboardInterrupt
        circuit = heaviest_circuit(toy.circuit)
        switching_steps(circuit, circuit.state_with_open("01,12"))
        _prepared.add(key)
    return strategy


def toy_network(three_phase: bool = False) -> Network:
    buses = [Bus("0", "source", 10.0), *(Bus(bus, "load", 10.0, 100.0 * int(bus)) for bus in "123")]
    pairs = ("01", "12", "23", "03", "13")
    lines = [Branch(pair, pair[0], pair[1], 1.0, 1.0, pair not in pairs[3:]) for pair in pairs]
    network = Network(tuple(buses), tuple(lines)).with_limits(0.5)
    return on_one_phase(network) if three_phase else network


def toy_profile(network: Network) -> Profile:
    return profile_from(network, ("0", "1"), [1.0, 1.0], {Target(None, "load"): [1.0, 0.5]})


def toy_study(*, three_phase: bool = False, places: bool = False) -> Study:
    circuit = build_circuit(toy_network(three_phase))
    return Study(circuit, choice=choice_of(circuit.network, {"generators": 1}) if places else None)


def _toy_like(study: Study) -> Study:
    toy = toy_study(three_phase=study.circuit.is_three_phase, places=study.places)
    if study.circuit.cases:
        toy = replace(toy, circuit=with_profile(toy.circuit, toy_profile(toy.circuit.network)))
    # Any measure beyond the plain ones will do, to compile the engine that has them all.
    watched = () if study.objective.is_plain else (alone(SQUARED_DEVIATION),)
    objective = Objective(first=study.objective.first, watched=watched)
    return replace(toy, objective=objective, may_shed=study.may_shed, is_schedule=study.is_schedule)
