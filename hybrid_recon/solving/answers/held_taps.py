"""Finding out whether a network is infeasible only because its taps were held."""

import math
from dataclasses import replace

from hybrid_recon.engine.study.measures import N1_UNSERVED
from hybrid_recon.engine.study.study import SetTaps
from hybrid_recon.network.network import tap_rules_of
from hybrid_recon.solving.optimise import optimise
from hybrid_recon.solving.preparing.taps import movable_taps, with_taps_as_asked
from hybrid_recon.solving.running.settings import ANY_PLAN, Settings
from hybrid_recon.solving.running.threads import watching
from hybrid_recon.solving.strategies.strategy import Start, Strategy

_MOST_SECONDS = 10.0


def taps_that_would_cure(run: Strategy) -> tuple[str, ...]:
    """List the held taps of a run that has proven infeasibility, if freeing them gives a plan."""
    study = run.study
    circuit = study.circuit
    rules = tap_rules_of(circuit.network)
    held = [name for name in movable_taps(circuit) if name not in rules.moving]
    cannot_move = study.places or N1_UNSERVED in study.objective.measures
    if not held or cannot_move or circuit.nodes["holds_voltage"].any():
        return ()
    freed = with_taps_as_asked(circuit, [*rules.free, *held])
    freed_study = replace(study, circuit=freed).deciding(SetTaps())
    clock = run.clock.root.share(most_s=_MOST_SECONDS)
    starts = () if study.is_schedule else (Start(run.incumbent()),)
    with watching(None):
        freed_run = optimise(freed_study, Settings(gap=ANY_PLAN), clock, starts=starts)
    return tuple(held) if freed_run.progress.value < math.inf else ()
