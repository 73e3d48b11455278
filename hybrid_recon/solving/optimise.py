"""The one way to answer a study: the table of strategies, the choice from it, and the run."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from hybrid_recon.engine.circuit.topology import check_switchable, count_loops, has_choice
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native import compile_clock
from hybrid_recon.engine.study.measures import require_data
from hybrid_recon.engine.study.study import Feature, Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.heuristics.registry import FRONT_METHODS, HEURISTICS, PLACING_METHODS
from hybrid_recon.solving.checking.coverage import reasons_to_withhold
from hybrid_recon.solving.running.settings import METHODS, Settings
from hybrid_recon.solving.strategies.by_clusters import ByClusters, has_many_rows
from hybrid_recon.solving.strategies.by_parts import ByParts, has_independent_parts
from hybrid_recon.solving.strategies.enumerating import (
    Enumerating,
    WithoutLoops,
    has_weak_bound,
    too_many_configurations,
)
from hybrid_recon.solving.strategies.heuristic import HeuristicRun, LinDistFlow
from hybrid_recon.solving.strategies.hybrid import Hybrid
from hybrid_recon.solving.strategies.moving_limit import MovingLimit, minimises_a_maximum
from hybrid_recon.solving.strategies.placing.by_clusters import (
    PlacingByClusters,
    has_too_many_cases,
)
from hybrid_recon.solving.strategies.placing.proving import PlacingWithProof, minimises_loss_alone
from hybrid_recon.solving.strategies.placing.searching import PlacingBySearch
from hybrid_recon.solving.strategies.restoring import Restoring
from hybrid_recon.solving.strategies.scheduling import Scheduling
from hybrid_recon.solving.strategies.strategy import Memory, Start, Strategy, has_milp_bound
from hybrid_recon.solving.strategies.warm_start import check_warm_start, given_state

_USERS_METHOD = "your own"
_HYBRID_AND_MILP = ("hybrid", "milp")
# The present state wins where it is worse by no more than this share, which is rounding.
_ROUNDING = 1e-10
_ROUNDING_OF_A_MAXIMUM = 1e-14  # Between equal maxima, the loss shows only in the last digits.


@dataclass(frozen=True)
class StrategyRow:
    """A strategy, and the studies that it answers."""

    studies: str  # in the words of the manual's table
    strategy: type[Strategy]
    methods: tuple[str, ...] = ("hybrid",)
    needs: tuple[Feature, ...] = ()  # It is for studies with all of these features,
    takes: tuple[Feature, ...] = ()  # which may have these too, and no others,
    condition: Callable[[Study, Settings], bool] | None = None  # and which meet this.
    objection: Callable[[Study], str | None] | None = None  # gives any further reason to refuse
    # Whether it also answers the solves that other strategies make as steps of their own.
    serves_others: bool = False

    def is_for(self, study: Study, settings: Settings) -> bool:
        """Say whether the row is about this study and method. It may still refuse the study."""
        method = _USERS_METHOD if settings.is_own else settings.method
        if method not in self.methods or not set(self.needs) <= set(study.features):
            return False
        return self.condition is None or self.condition(study, settings)

    def reasons_to_refuse(self, study: Study, settings: Settings) -> Iterator[str]:
        """Yield why the strategy cannot answer a study that its row is about."""
        allowed = {*self.needs, *self.takes}
        unsupported = [feature for feature in study.features if feature not in allowed]
        yield from _reasons_against(unsupported, study, settings)
        if self.objection and (reason := self.objection(study)):
            yield reason


def _has_no_milp_bound(study: Study, _: Settings) -> bool:
    return not has_milp_bound(study)


def _has_milp_bound(study: Study, _: Settings) -> bool:
    return has_milp_bound(study)


def _has_nothing_to_choose(study: Study, _: Settings) -> bool:
    return not has_choice(study.circuit) and not study.places


def _has_no_loop(study: Study, _: Settings) -> bool:
    return count_loops(study.circuit) == 0 and not study.places


# A strategy can take constraints if all its plans come from an evaluator of the whole study.
_CASES_AND_CONSTRAINTS = (Feature.LOAD_CASES, Feature.CONSTRAINTS)
_CASES_CONSTRAINTS_AND_PHASES = (*_CASES_AND_CONSTRAINTS, Feature.THREE_PHASES)

# The first row that is about a study, and does not refuse it, answers it.
STRATEGIES = (
    StrategyRow(
        "a schedule",
        Scheduling,
        needs=(Feature.SCHEDULE, Feature.LOAD_CASES),
        takes=(Feature.THREE_PHASES,),
    ),
    StrategyRow(
        "a restoration",
        Restoring,
        needs=(Feature.LEVELS,),
        takes=(Feature.THREE_PHASES, Feature.LOAD_CASES),
    ),
    StrategyRow(
        "units placed over very many load cases",
        PlacingByClusters,
        needs=(Feature.UNITS, Feature.LOAD_CASES),
        condition=has_too_many_cases,
    ),
    StrategyRow(
        "more than 24 load cases",
        ByClusters,
        methods=_HYBRID_AND_MILP,
        needs=(Feature.LOAD_CASES,),
        takes=(Feature.THREE_PHASES,),
        condition=has_many_rows,
    ),
    StrategyRow(
        "a sum over several independent parts",
        ByParts,
        takes=(Feature.UNITS, Feature.LOAD_CASES),
        condition=has_independent_parts,
        serves_others=True,
    ),
    StrategyRow(
        "units placed for the least loss",
        PlacingWithProof,
        needs=(Feature.UNITS,),
        takes=(Feature.LOAD_CASES,),
        condition=minimises_loss_alone,
        serves_others=True,
    ),
    StrategyRow(
        "units placed for another objective, or under a cap",
        PlacingBySearch,
        needs=(Feature.UNITS,),
        takes=(Feature.LOAD_CASES,),
        serves_others=True,
    ),
    StrategyRow(
        "three phases, or an objective that the MILP cannot bound",
        Enumerating,
        takes=_CASES_CONSTRAINTS_AND_PHASES,
        condition=_has_no_milp_bound,
        serves_others=True,
    ),
    StrategyRow(
        "a maximum or a sum of deviations, on a small network",
        Enumerating,
        takes=_CASES_AND_CONSTRAINTS,
        condition=has_weak_bound,
    ),
    StrategyRow(
        "`max_deviation` or `max_loading` in the objective, or reliability by sections in a sum",
        MovingLimit,
        methods=_HYBRID_AND_MILP,
        takes=_CASES_AND_CONSTRAINTS,
        condition=minimises_a_maximum,
        serves_others=True,
    ),
    StrategyRow(
        "no switch that can move",
        WithoutLoops,
        methods=_HYBRID_AND_MILP,
        takes=(*_CASES_CONSTRAINTS_AND_PHASES, Feature.VOLTAGE_CONTROL),
        condition=_has_nothing_to_choose,
    ),
    StrategyRow(
        "any other sum of measures, such as the loss",
        Hybrid,
        methods=_HYBRID_AND_MILP,
        takes=_CASES_AND_CONSTRAINTS,
        condition=_has_milp_bound,
        serves_others=True,
    ),
    StrategyRow(
        "no loop",
        WithoutLoops,
        methods=(*METHODS, _USERS_METHOD),
        takes=(*_CASES_CONSTRAINTS_AND_PHASES, Feature.VOLTAGE_CONTROL),
        condition=_has_no_loop,
    ),
    StrategyRow(
        "the method `exhaustive`",
        Enumerating,
        methods=("exhaustive",),
        takes=_CASES_CONSTRAINTS_AND_PHASES,
        objection=too_many_configurations,
    ),
    StrategyRow(
        "the method `lindistflow`, or `milp` where it has no bound",
        LinDistFlow,
        methods=("lindistflow", "milp"),
        takes=_CASES_CONSTRAINTS_AND_PHASES,
    ),
    StrategyRow(
        "the method `relief-aco`",
        HeuristicRun,
        methods=("relief-aco",),
        takes=(*_CASES_CONSTRAINTS_AND_PHASES, Feature.VOLTAGE_CONTROL),
    ),
    StrategyRow(
        "a heuristic that can place units, or your own",
        HeuristicRun,
        methods=(*PLACING_METHODS, *FRONT_METHODS, _USERS_METHOD),
        takes=(*_CASES_CONSTRAINTS_AND_PHASES, Feature.UNITS),
    ),
    StrategyRow(
        "any other heuristic",
        HeuristicRun,
        methods=tuple(HEURISTICS),
        takes=_CASES_CONSTRAINTS_AND_PHASES,
    ),
)


def _reasons_against(features: list[Feature], study: Study, settings: Settings) -> Iterator[str]:
    """Say why the method cannot answer a study with these features, the clearest first."""
    circuit = study.circuit
    name = circuit.network.name
    if Feature.THREE_PHASES in features:
        task = study.features[0].value
        yield f"{name} is a three-phase feeder, and {task} takes only balanced networks"
    if Feature.UNITS in features:
        methods = listed(("hybrid", *PLACING_METHODS))
        yield f"{settings.name} only switches; to place units, use {methods} or your own"
    if Feature.VOLTAGE_CONTROL in features:
        buses = listed(circuit.bus_ids(circuit.nodes["holds_voltage"]))
        yield (
            f"{name} has voltage-controlled generators (bus {buses}), which only "
            "`flow` and `solve --method relief-aco` model"
        )
    for feature in features:
        yield f"{settings.name} cannot {feature.value}"


def choose(study: Study, settings: Settings) -> type[Strategy]:
    """Check a user's study, and return its strategy. What cannot be answered is refused."""
    if settings.name != "relief-aco" and not study.may_shed:
        check_switchable(study.circuit)
    for measure in study.objective.measures:
        require_data(measure, study.circuit)
    check_warm_start(study, settings)
    return _first_that_answers(STRATEGIES, study, settings)


def choose_for_a_step(study: Study, settings: Settings) -> type[Strategy]:
    """Return the strategy for a study that another strategy solves as one of its steps."""
    rows = tuple(row for row in STRATEGIES if row.serves_others)
    return _first_that_answers(rows, study, settings)


def _first_that_answers(
    rows: tuple[StrategyRow, ...], study: Study, settings: Settings
) -> type[Strategy]:
    reasons = []
    for row in rows:
        if not row.is_for(study, settings):
            continue
        reason = next(row.reasons_to_refuse(study, settings), None)
        if reason is None:
            return row.strategy
        reasons.append(reason)
    raise InputError(reasons[0])


def optimise(
    study: Study,
    settings: Settings,
    clock: Clock,
    *,
    starts: tuple[Start, ...] = (),
    memory: Memory | None = None,
    known_bound: float = -math.inf,
    only_own_result: bool = False,
) -> Strategy:
    """Answer a study with the strategy that the table gives, and return the finished run.

    Its result is no worse than the `starts` and the present state, unless `only_own_result` is set.
    """
    strategy = choose(study, settings)
    if isinstance(settings.warm_start, tuple) and not settings.heuristic:
        starts = (*starts, Start(given_state(study.circuit, settings.warm_start)))
    progress = Progress(clock.share())
    progress.raise_bound(known_bound)
    run = strategy(study, settings, progress, choose_for_a_step, starts, memory)
    run.run()
    run.ended_at = compile_clock.now()
    run.own_score = run.progress.score
    _end_last_stage(run)
    is_special = {Feature.SCHEDULE, Feature.LEVELS, Feature.VOLTAGE_CONTROL} & set(study.features)
    if not (is_special or only_own_result):
        _offer_known_states(run)
    run.progress.withhold(reasons_to_withhold(study, run.progress))
    return run


def _end_last_stage(run: Strategy) -> None:
    """Put what a run's stages have not accounted for into one that is named after its method."""
    last = run.stage_ends[-1] if run.stage_ends else None
    now = (run.progress.value, run.progress.bound, run.clock.evaluations)
    is_accounted_for = last and (last.value, last.bound, last.evaluations) == now
    if run.settings.heuristic or not is_accounted_for:
        run.end_stage(run.settings.label)


def _offer_known_states(run: Strategy) -> None:
    """See that a result is no worse than its starts or than doing nothing, at no evaluation."""
    for start in run.starts:
        if not start.units:
            run.progress.offer(run.score_of(start.state), start.state)
    present = run.circuit.present
    rounding = _ROUNDING_OF_A_MAXIMUM if run.study.has_ties else _ROUNDING
    run.progress.prefer(run.score_of(present), present, rounding)
