"""The kinds of engine, their working memory, and the last step of an evaluation.

An *engine* is one thread's memory for evaluating configurations. The searches know only the class
`Engine`, and reach its further steps by the address of their machine code. So each search is
compiled once, and a command compiles only the power flows that it needs.
"""

import math
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, apparent_loads
from hybrid_recon.engine.evaluation.case_tables import CaseTables
from hybrid_recon.engine.evaluation.scoring import current_outcome
from hybrid_recon.engine.flow.unbalanced.judge import Phases
from hybrid_recon.engine.native.arrays import Flags, Integers
from hybrid_recon.engine.native.callback import call
from hybrid_recon.engine.native.jit import by_address, inner
from hybrid_recon.engine.native.layout import (
    COUNTERS,
    FEEDER,
    FEEDERS_PER_SUBTOTAL,
    KW_PER_UNIT,
    LOSS_SLOT,
    MEASURE_USE,
    OUTCOME,
    PLACE,
    ROW,
    SUBTOTAL,
    CountersTable,
    Engine,
    FeederTable,
    MeasureUseTable,
    OutcomeRecord,
)
from hybrid_recon.engine.study.formula import StepTable, run_program
from hybrid_recon.engine.study.measures import MEASURES, N1_UNSERVED, PLAIN, SLOT
from hybrid_recon.engine.study.study import Study
from hybrid_recon.engine.study.tap_aims import measures_of_aim

_MOST_IMPROVEMENTS = 4096
# Between equal maxima the loss decides. It moves a score by less than a proof resolves.
_TIE_SHARE = 5e-8
_USUAL_LOSS_SHARE = 0.03  # of the load
_N1_SLOT = SLOT[N1_UNSERVED]
_IS_MAXIMUM = np.array([measure.is_maximum for measure in MEASURES])


class MeasuringEngine(Engine):
    """An engine for load cases, constraints, or measures beyond loss, operations and shedding."""

    program: StepTable  # of the study's formulas
    cases: CaseTables
    # The addresses of its steps for one feeder in one load case, or 0 for a step that it omits.
    take_case: int  # gives the feeder the load case's loads and limits
    solve_case: int
    total_up: int  # works out the further measures


class ThreePhaseEngine(MeasuringEngine):
    """An engine for a three-phase network, which counts as a single feeder."""

    phases: Phases


def working_memory(study: Study, heads: Integers, stop: Flags, cache_size: int) -> dict[str, Any]:
    """Make the arrays of an `Engine`, by field, at the present state and with nothing solved.

    `heads` has the link of a source at which each feeder starts.
    """
    circuit = study.circuit
    nodes = circuit.nodes
    edges = circuit.edges
    links = circuit.links
    current_limits = circuit.current_limits
    if circuit.changers:  # The engine then changes these.
        links = links.copy()
        current_limits = current_limits.copy()
    if study.places or circuit.cases or circuit.changers:  # And these.
        nodes = nodes.copy()
        edges = edges.copy()
    feeders = _stale_feeders(circuit, heads)
    subtotals = np.zeros(math.ceil(len(feeders) / FEEDERS_PER_SUBTOTAL) + 1, SUBTOTAL)
    subtotals["stale"] = True
    places = np.zeros(len(nodes), PLACE)
    places["stamp"] = -1  # No feeder has that one, so no node is fed yet.
    measures = _measure_uses(study)
    return {
        "nodes": nodes,
        "edges": edges,
        "links": links,
        "current_limits": current_limits,
        "measures": measures,
        "feeders": feeders,
        "feeder_measures": np.zeros((len(feeders), len(MEASURES))),
        "subtotals": subtotals,
        "subtotal_measures": np.zeros((len(subtotals), len(MEASURES))),
        "places": places,
        "up": np.full(len(nodes), -1, dtype=np.int64),
        "rows": np.zeros(len(nodes) + 1, ROW),
        "state": circuit.present,
        "best": circuit.present,
        "counters": _first_counters(study, measures, len(heads)),
        "cache": np.zeros(cache_size, OUTCOME),
        "improvements": np.zeros((_MOST_IMPROVEMENTS, 2)),
        "stop": stop,
    }


def _stale_feeders(circuit: Circuit, heads: Integers) -> FeederTable:
    """Make a feeder for each of these links of a source, all on the list of those to be solved."""
    # Unclaimed nodes point at feeder 0, so there is always one. Without a link it is never solved.
    feeders = np.zeros(max(len(heads), 1), FEEDER)
    feeders["link"][: len(heads)] = heads
    feeders["source"][: len(heads)] = np.searchsorted(circuit.nodes["end_link"], heads, "right")
    feeders["stale"] = True
    feeders["next_stale"] = np.arange(len(feeders)) - 1
    return feeders


def _measure_uses(study: Study) -> MeasureUseTable:
    """Tabulate what a study asks of each measure, in the order of `MEASURES`."""
    objective = study.objective
    uses = np.zeros(len(MEASURES), MEASURE_USE)
    uses["cap"] = np.inf
    uses["is_maximum"] = _IS_MAXIMUM
    for measure in objective.measures:
        use = uses[SLOT[measure]]
        use["is_wanted"] = True
        use["weight"] = objective.weight(measure)
        use["cap"] = objective.cap(measure)
        use["at_sources"] = measure.at_sources(study.circuit)
    for measure in measures_of_aim(study.circuit):
        uses["is_wanted"][SLOT[measure]] = True
    return uses


def _first_counters(study: Study, measures: MeasureUseTable, feeder_count: int) -> CountersTable:
    """Make the counters of an engine that is at the present state, and has evaluated nothing."""
    circuit = study.circuit
    counters = np.zeros(1, COUNTERS)
    wanted_slots = np.flatnonzero(measures["is_wanted"])
    counters["slots_in_use"] = max(len(PLAIN), wanted_slots.max(initial=0) + 1)
    counters["may_shed"] = study.may_shed
    counters["nodes_to_feed"] = circuit.to_feed.sum()
    if study.has_ties:
        counters["tie_loss_kw"] = _USUAL_LOSS_SHARE * KW_PER_UNIT * apparent_loads(circuit).sum()
    counters["best_score"] = np.inf
    counters["first_stale"] = feeder_count - 1
    # The hash starts from 1, since 0 marks an empty entry of the cache.
    edge_keys = circuit.edges["key"][np.arange(len(circuit.edges)), circuit.present]
    counters["key"] = np.bitwise_xor.reduce(edge_keys, initial=1)
    return counters


def with_tie_break(value: float, loss_kw: float, usual_loss_kw: float) -> float:
    """Raise a value by a tiny share that grows with the loss, unless `usual_loss_kw` is 0."""
    if not usual_loss_kw:
        return value
    return value + _TIE_SHARE * abs(value) * (loss_kw / (abs(loss_kw) + usual_loss_kw))


_compiled_with_tie_break = inner(with_tie_break)


@inner
def _add_single_outages(engine: MeasuringEngine, outcome: OutcomeRecord) -> None:
    """Have N-1 worked out, and add it to the outcome of a configuration that keeps the limits."""
    unserved_kw = call(engine.counters[0].python_measure)
    if np.isnan(unserved_kw):  # The search was stopped meanwhile.
        engine.counters[0].evaluations -= 1  # An enumeration must not take it as judged.
        outcome.violation = np.inf
        return
    use = engine.measures[_N1_SLOT]
    engine.subtotal_measures[-1, _N1_SLOT] = unserved_kw
    outcome.value += use.weight * unserved_kw
    if unserved_kw > use.cap:
        # As a share of at most 1, it ranks with the broken limits.
        outcome.violation = (unserved_kw - use.cap) / unserved_kw
        outcome.bad_currents += 1  # Some methods steer by the count of broken limits alone.


@by_address
def finish_outcome(engine: MeasuringEngine, _: int) -> None:
    """Complete the current configuration's outcome with all that is no plain sum of measures.

    That is N-1, the formulas, the checks in Python, and last the tie break. Like every step that is
    called by address it gets a feeder's index, which it does not need.
    """
    counters = engine.counters[0]
    measure_values = engine.subtotal_measures[-1]
    outcome = current_outcome(engine)
    if counters.python_measure and not outcome.violation:
        _add_single_outages(engine, outcome)
    run_program(engine.program, measure_values, outcome)
    if counters.python_check and not outcome.violation:
        violation = call(counters.python_check)  # It may set the outcome's value too.
        # NaN means that it raised an error, which the evaluator will raise again.
        outcome.violation = 1.0 if np.isnan(violation) else violation
    loss_kw = measure_values[LOSS_SLOT]
    outcome.value = _compiled_with_tie_break(outcome.value, loss_kw, counters.tie_loss_kw)
