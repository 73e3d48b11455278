"""The three kinds of engine, and the compiled steps by which each solves a feeder.

The searches know only `Engine`, and reach its power flow by address. So each search is compiled
once, and a command compiles only the power flows that it needs.
"""

import math
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.case_loop import (
    CaseTables,
    add_case,
    case_tables,
    move_totals,
    take_balanced_case,
    take_phased_case,
)
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, current_outcome
from hybrid_recon.engine.flow.balanced import sweep
from hybrid_recon.engine.flow.unbalanced.judge import Phases, solve_phases
from hybrid_recon.engine.flow.unbalanced.wiring import wiring_of
from hybrid_recon.engine.native.arrays import Flags
from hybrid_recon.engine.native.callback import call, call_on_feeder
from hybrid_recon.engine.native.jit import address_of, by_address, inner
from hybrid_recon.engine.native.layout import (
    COUNTERS,
    FEEDER,
    FEEDERS_PER_SUM,
    LOSS_SLOT,
    OUTCOME,
    PLACE,
    ROW,
    SUM,
    Engine,
    FeederTable,
)
from hybrid_recon.engine.study.formula import StepTable, run_steps
from hybrid_recon.engine.study.measures import total_feeder, total_phases
from hybrid_recon.engine.study.study import Study

_MOST_IMPROVEMENTS = 4096
# Between equal maxima the loss decides. It moves a score by less than a proof resolves.
_TIE_SHARE = 5e-8


class MeasuringEngine(Engine):
    """An engine for load cases, or for an objective beyond the loss, operations and shedding."""

    program: StepTable
    cases: CaseTables
    # The addresses of its steps for one feeder in one load case.
    take_case: int
    solve_case: int
    total_up: int


class PhasedEngine(MeasuringEngine):
    """An engine for a three-phase network, which counts as a single feeder."""

    phases: Phases


def new_engine(study: Study, stop: Flags, cache_size: int) -> Engine:
    """Make one thread's working memory, of the simplest kind that the study allows."""
    circuit = study.circuit
    fields = _working_memory(study, stop, cache_size)
    if study.objective.is_plain and not (circuit.is_three_phase or circuit.cases):
        return Engine(**fields, solve_feeder=address_of(_sweep), run_formulas=0)
    fields |= {
        "solve_feeder": address_of(_solve_in_each_case),
        "run_formulas": address_of(_run_formulas),
        "program": study.objective.program(),
        "cases": case_tables(circuit),
    }
    if circuit.is_three_phase:
        return PhasedEngine(
            **fields,
            take_case=address_of(_take_phased_case) if circuit.cases else 0,
            solve_case=address_of(_solve_phases),
            total_up=0 if study.objective.is_plain else address_of(_total_phases),
            phases=wiring_of(circuit).fresh(),
        )
    return MeasuringEngine(
        **fields,
        take_case=address_of(_take_balanced_case) if circuit.cases else 0,
        solve_case=address_of(_sweep),
        total_up=0 if study.objective.is_plain else address_of(_total_feeder),
    )


def _working_memory(study: Study, stop: Flags, cache_size: int) -> dict[str, Any]:
    circuit = study.circuit
    nodes = circuit.nodes
    edges = circuit.edges
    if study.places or circuit.cases:  # The engine then changes them.
        nodes = nodes.copy()
        edges = edges.copy()
    feeders, feeder_count = _stale_feeders(circuit)
    places = np.zeros(len(nodes), PLACE)
    places["stamp"] = -1
    state = circuit.present
    counters = np.zeros(1, COUNTERS)
    counters["nodes_to_feed"] = circuit.to_feed.sum()
    counters["best_score"] = np.inf
    counters["first_stale"] = feeder_count - 1
    counters["key"] = np.bitwise_xor.reduce(edges["key"][np.arange(len(state)), state], initial=1)
    sums = np.zeros(math.ceil(len(feeders) / FEEDERS_PER_SUM) + 1, SUM)
    sums["stale"] = True
    return {
        "nodes": nodes,
        "edges": edges,
        "links": circuit.links,
        "current_limits": circuit.current_limits,
        "feeders": feeders,
        "sums": sums,
        "places": places,
        "up": np.full(len(nodes), -1, dtype=np.int64),
        "rows": np.zeros(len(nodes) + 1, ROW),
        "state": state,
        "best": state.copy(),
        "counters": counters,
        "cache": np.zeros(cache_size, OUTCOME),
        "trace": np.zeros((_MOST_IMPROVEMENTS, 2)),
        "stop": stop,
    }


def _stale_feeders(circuit: Circuit) -> tuple[FeederTable, int]:
    """Make a feeder for each link of a source, all on the list to be solved, and count them."""
    heads = np.flatnonzero(circuit.links["feeder"] >= 0)
    if circuit.is_three_phase:
        heads = heads[:1]
    # Unclaimed nodes point at feeder 0, so there is always one. Without a link it is never solved.
    feeders = np.zeros(max(len(heads), 1), FEEDER)
    feeders["link"][: len(heads)] = heads
    feeders["source"][: len(heads)] = np.searchsorted(circuit.nodes["end_link"], heads, "right")
    feeders["stale"] = True
    feeders["next_stale"] = np.arange(len(feeders)) - 1
    return feeders, len(heads)


@by_address
def _sweep(engine: Engine, index: int) -> None:
    sweep.solve_feeder(engine, index)


@by_address
def _solve_phases(engine: PhasedEngine, index: int) -> None:
    solve_phases(engine, index)


@by_address
def _take_balanced_case(engine: MeasuringEngine, index: int) -> None:
    take_balanced_case(engine, index, engine.counters[0].case)


@by_address
def _take_phased_case(engine: PhasedEngine, index: int) -> None:
    take_phased_case(engine, index, engine.counters[0].case)


@by_address
def _total_feeder(engine: MeasuringEngine, index: int) -> None:
    total_feeder(engine, engine.feeders[index], engine.feeders[index].size + 1)


@by_address
def _total_phases(engine: PhasedEngine, index: int) -> None:
    total_phases(engine, engine.feeders[index], engine.feeders[index].size + 1)


@inner
def _solve_and_total(engine: MeasuringEngine, index: int) -> None:
    call_on_feeder(engine.solve_case, engine, index)
    if engine.total_up:
        call_on_feeder(engine.total_up, engine, index)


@by_address
def _solve_in_each_case(engine: MeasuringEngine, index: int) -> None:
    """Solve one feeder in every load case, and leave it with its totals over time.

    Each case's own tally also gets the feeder's figures, for reports.
    """
    cases = engine.cases
    if not len(cases.shares):
        _solve_and_total(engine, index)
        return
    counters = engine.counters[0]
    feeder = engine.feeders[index]
    over_time = cases.tallies[len(cases.shares)]
    for case in range(len(cases.shares)):
        counters.case = case
        call_on_feeder(engine.take_case, engine, index)
        _solve_and_total(engine, index)
        if feeder.meshed:
            return
        add_case(over_time, feeder, cases.shares[case], counters.slots)
        add_case(cases.tallies[case], feeder, 1.0, counters.slots)
    move_totals(over_time, feeder, counters.slots)


def with_tie_break(value: float, loss_kw: float, usual_loss_kw: float) -> float:
    """Add a trace of the loss to a value, unless `usual_loss_kw` is 0."""
    if not usual_loss_kw:
        return value
    return value + _TIE_SHARE * abs(value) * (loss_kw / (abs(loss_kw) + usual_loss_kw))


_with_tie_break = inner(with_tie_break)


@by_address
def _run_formulas(engine: MeasuringEngine, _: int) -> None:
    """Finish the outcome of the current configuration with all that is no plain sum."""
    counters = engine.counters[0]
    totals = engine.sums[-1].totals
    outcome = current_outcome(engine)
    run_steps(engine.program, totals, outcome)
    if counters.function and not outcome.violation:
        outcome.value = call(counters.function)
        outcome.violation = 0.0 if abs(outcome.value) < INFEASIBLE else 1.0
    outcome.value = _with_tie_break(outcome.value, totals[LOSS_SLOT], counters.tie_loss_kw)
