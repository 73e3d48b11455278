"""Compiled: setting the taps of a three-phase network in one load case.

The regulators settle first. Then each free changer tries all its settings, while the other
regulators settle anew. As in tapping.py, the violation decides, then the aim, and last the loss.
But before those comes that no free tap's own regulator would move it away.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.engines import ThreePhaseEngine
from hybrid_recon.engine.evaluation.tapping import MOST_PASSES, Aim, aim_of, judged_by_aim
from hybrid_recon.engine.flow.unbalanced.judge import DEAD_PHASE, set_switches
from hybrid_recon.engine.flow.unbalanced.regulating import (
    Taps,
    follow_regulators,
    set_position,
    settle_regulators,
    wanted_move,
)
from hybrid_recon.engine.flow.unbalanced.wiring import wiring_of
from hybrid_recon.engine.native.arrays import Array, Holds, IntegerRows, Integers, SwitchStates
from hybrid_recon.engine.native.callback import call_on_feeder
from hybrid_recon.engine.native.jit import by_address, inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.network.network import tap_rules_of

UNSOLVED = -1  # for a setting, where the engine has not solved the state

# A changer's taps stand together in the table of `Taps`.
PHASE_CHANGER = record(first_tap="i8", end_tap="i8", count="i8", present="i8", is_free="?")
PhaseChangerTable = Annotated[Array, Holds(PHASE_CHANGER)]
_ChangerRecord = Any
_Rank = tuple[float, float, float, float]  # The least is the best.


class PhaseTapEngine(ThreePhaseEngine):
    """An engine for a three-phase circuit whose taps move."""

    taps: Taps
    changers: PhaseChangerTable
    aim: Aim
    chosen: IntegerRows  # the settings, [load case, changer]
    solve_held: int  # the address of the step that solves the network with its taps held


def phase_tap_fields(circuit: Circuit) -> dict[str, Any]:
    """Give a `PhaseTapEngine` its tables, with all taps at their present positions."""
    has_aim = tap_rules_of(circuit.network).aim is not None
    rows = []
    branches: list[int] = []
    for changer in circuit.changers:
        first_tap = len(branches)
        branches += changer.branches
        is_free = has_aim and changer.is_free
        rows.append((first_tap, len(branches), len(changer.settings), changer.present, is_free))
    phases, taps = wiring_of(circuit).fresh_with_taps(
        {number: circuit.network.branches[number] for number in branches}
    )
    return {
        "phases": phases,
        "taps": taps,
        "changers": np.array(rows, dtype=PHASE_CHANGER),
        "aim": aim_of(circuit),
        "chosen": np.zeros((circuit.case_count, len(rows)), dtype=np.int64),
    }


def chosen_phase_settings(engine: PhaseTapEngine, state: SwitchStates) -> IntegerRows:
    """Solve a state for its settings, [load case, changer]. A loop or a dead phase gives none."""
    engine.chosen[:] = UNSOLVED
    scoring.set_state(engine, state)
    scoring.forget(engine)
    scoring.refresh(engine)
    return engine.chosen.copy()


def settings_by_regulators(engine: PhaseTapEngine, state: SwitchStates) -> Integers:
    """Give the settings at which the regulators settle in any state, without load cases."""
    set_switches(engine.phases, engine.edges, state)
    settle_regulators(engine.phases, engine.taps)
    first_taps = engine.taps.taps[engine.changers["first_tap"]]
    return engine.changers["present"] + first_taps["position"] - first_taps["present"]


@by_address
def solve_with_phase_taps(engine: PhaseTapEngine, index: int) -> None:
    """Solve the network with its taps where the regulators and the aim put them, and note those."""
    for tap in engine.taps.taps:
        tap.is_set = False
        tap.move = 0
    _solve_with_regulators(engine, index)
    feeder = engine.feeders[index]
    if feeder.meshed or (feeder.violation >= DEAD_PHASE and not feeder.diverged):
        return
    _set_free_changers(engine, index)
    for number in range(len(engine.changers)):
        setting = _setting_of(engine, engine.changers[number])
        engine.chosen[engine.counters[0].load_case, number] = setting


@inner
def _solve_with_regulators(engine: PhaseTapEngine, index: int) -> None:
    """Solve the network once the regulators have settled, starting from the present positions.

    The last solve starts afresh, so that it gives just what a circuit with these taps held does.
    """
    for tap in engine.taps.taps:
        if not tap.is_set:
            set_position(engine.phases, engine.taps, tap, tap.present)
    call_on_feeder(engine.solve_held, engine, index)
    if _is_solved(engine, index) and follow_regulators(engine.phases, engine.taps):
        call_on_feeder(engine.solve_held, engine, index)


@inner
def _is_solved(engine: PhaseTapEngine, index: int) -> bool:
    feeder = engine.feeders[index]
    return not feeder.meshed and feeder.violation < DEAD_PHASE


@inner
def _set_free_changers(engine: PhaseTapEngine, index: int) -> None:
    """Move the free changers one at a time until none gains, and solve the network there."""
    has_free_changer = False
    for changer in engine.changers:
        if changer.is_free:
            has_free_changer = True
            _set(engine, changer, _setting_of(engine, changer))
    if not has_free_changer:
        return
    count = len(engine.changers)
    last_to_move = 0
    for turn in range(MOST_PASSES * count):
        if turn > 0 and turn % count == last_to_move:
            break
        changer = engine.changers[turn % count]
        if changer.is_free and _move_to_best(engine, index, changer):
            last_to_move = turn % count
    _solve_with_regulators(engine, index)


@inner
def _move_to_best(engine: PhaseTapEngine, index: int, changer: _ChangerRecord) -> bool:
    """Try every setting of one changer. Return whether another is best."""
    start = best = _setting_of(engine, changer)
    best_rank = (np.inf, np.inf, 0.0, 0.0)
    for offset in range(changer.count):
        setting = (start + offset) % changer.count  # The start comes first, and so wins a tie.
        _set(engine, changer, setting)
        _solve_with_regulators(engine, index)
        rank = _rank(engine, index)
        if rank < best_rank:
            best = setting
            best_rank = rank
    _set(engine, changer, best)
    return best != start


@inner
def _rank(engine: PhaseTapEngine, index: int) -> _Rank:
    """Rank the settings with which the network was just solved."""
    feeder = engine.feeders[index]
    if not _is_solved(engine, index):
        return np.inf, feeder.violation, 0.0, 0.0
    wanted_steps = 0.0
    for number in range(len(engine.taps.taps)):
        wanted_steps += abs(wanted_move(engine.phases, engine.taps, number))
    violation, value = judged_by_aim(engine, index, engine.aim)
    return wanted_steps, violation, value, feeder.loss_kw


@inner
def _setting_of(engine: PhaseTapEngine, changer: _ChangerRecord) -> int:
    tap = engine.taps.taps[changer.first_tap]
    return changer.present + tap.position - tap.present


@inner
def _set(engine: PhaseTapEngine, changer: _ChangerRecord, setting: int) -> None:
    """Hold a changer's taps at a setting."""
    for tap in engine.taps.taps[changer.first_tap : changer.end_tap]:
        tap.is_set = True
        set_position(engine.phases, engine.taps, tap, tap.present + setting - changer.present)
