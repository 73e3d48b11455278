"""The one way to ask a question: choose a strategy, run it, and check what it claims."""

from hybrid_recon.engine.circuit.topology import check_switchable
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.study.measures import require_data
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.errors import InputError
from hybrid_recon.solving.checking.coverage import reasons_to_withhold
from hybrid_recon.solving.running.settings import Settings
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
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy

# The first that is meant for a study, and does not refuse it, answers it.
STRATEGIES: tuple[type[Strategy], ...] = (
    *(Scheduling, Restoring, ByClusters, ByParts, Placing, PlacingBySearch, SearchAndList),
    *(ProveOrList, MovingLimit, Hybrid),
    *(WithoutLoops, Exhaustive, LinDistFlow, HeuristicRun),
)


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
    """Answer a study with the strategy that is meant for it, and return the finished run."""
    strategy = choose(study, settings)
    run = strategy(study, settings, Progress(clock.share()), starts, memory)
    run.progress.raise_bound(known_bound)
    run.run()
    run.ended_at = compile_clock.now()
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
