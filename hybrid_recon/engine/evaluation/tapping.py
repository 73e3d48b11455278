"""Compiled: setting the taps of one feeder in one load case, by trying every position.

A *changer* and its *settings* are described in circuit/taps.py. Settings are ranked first by how
far they miss the controllers' bands, and then by the steps that the controllers must take. A
*free* tap is one that the study may set. Among its settings the violation decides, then the study's
aim, and last the loss. Without an aim, no tap is free.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.taps import SETTING, Changer, SettingTable
from hybrid_recon.engine.evaluation import scoring
from hybrid_recon.engine.evaluation.engines import MeasuringEngine
from hybrid_recon.engine.flow.balanced.sweep import DIVERGED
from hybrid_recon.engine.native.arrays import (
    Array,
    Floats,
    Holds,
    IntegerRows,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.callback import call_on_feeder
from hybrid_recon.engine.native.jit import by_address, inner
from hybrid_recon.engine.native.layout import LIMIT_SLACK, CurrentLimitTable, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.engine.study.measures import MEASURES
from hybrid_recon.network.network import tap_rules_of

CHANGER = record(
    edge="i8",  # or -1
    first_setting="i8",  # in the table of all changers' settings
    count="i8",  # of its settings
    first_limit="i8",  # in the table of all their rated ends
    present="i8",  # its setting in the owner's network
    setting="i8",  # in the engine's tables
    is_free="?",
    band_node="i8",  # or -1
    band_low="f8",
    band_high="f8",
)
ChangerTable = Annotated[Array, Holds(CHANGER)]
_ChangerRecord = Any
_Rank = tuple[float, int, float, float, float]  # The least is the best.
MOST_PASSES = 20  # over the changers of one feeder


class Aim(Struct):
    """What free taps are set for. Both arrays are by a measure's slot."""

    weights: Floats
    caps: Floats


class TapTables(Struct):
    """One engine's tap changers, and the settings that it has chosen."""

    changers: ChangerTable
    settings: SettingTable
    current_limits: CurrentLimitTable
    aim: Aim
    chosen: IntegerRows  # [load case, changer]
    in_feeder: Integers  # the changers of the feeder that is being solved


class TapEngine(MeasuringEngine):
    """An engine for a balanced circuit whose taps move."""

    taps: TapTables
    sweep: int  # the address of the step that solves a feeder with its taps held


def tap_tables(circuit: Circuit) -> TapTables:
    """Make the tables of a circuit's changers, all at their present settings."""
    aim = tap_rules_of(circuit.network).aim
    changers = np.zeros(len(circuit.changers), CHANGER)
    for row, changer in zip(changers, circuit.changers, strict=True):
        _describe(row, changer, circuit)
        row["is_free"] = aim is not None and changer.is_free
    limit_counts = np.array([changer.current_limits.size for changer in circuit.changers])
    changers["first_setting"] = np.cumsum(changers["count"]) - changers["count"]
    changers["first_limit"] = np.cumsum(limit_counts) - limit_counts
    return TapTables(
        changers=changers,
        settings=np.concatenate([changer.settings for changer in circuit.changers], dtype=SETTING),
        current_limits=np.concatenate(
            [changer.current_limits.ravel() for changer in circuit.changers],
            dtype=circuit.current_limits.dtype,  # Without this, numpy would drop the alignment.
        ),
        aim=aim_of(circuit),
        chosen=np.tile(changers["present"], (circuit.case_count, 1)),
        in_feeder=np.zeros(len(changers), dtype=np.int64),
    )


def aim_of(circuit: Circuit) -> Aim:
    """Tabulate what a circuit's taps are set for."""
    weights, caps = tap_rules_of(circuit.network).aim or ({}, {})
    return Aim(
        weights=np.array([weights.get(measure.name, 0.0) for measure in MEASURES]),
        caps=np.array([caps.get(measure.name, np.inf) for measure in MEASURES]),
    )


def _describe(row: _ChangerRecord, changer: Changer, circuit: Circuit) -> None:
    """Fill in what a record says of a changer by itself."""
    row["edge"] = changer.edge_in(circuit)
    row["count"] = len(changer.settings)
    row["present"] = row["setting"] = changer.present
    row["band_node"] = -1
    if band := changer.band:
        row["band_node"] = circuit.node_of_bus[circuit.index.bus[band.bus]]
        row["band_low"] = band.lowest_pu
        row["band_high"] = band.highest_pu


def chosen_settings(engine: TapEngine, state: SwitchStates) -> IntegerRows:
    """Solve a state for its settings, [load case, changer]. In a meshed one, taps stay."""
    chosen = engine.taps.chosen
    present = engine.taps.changers["present"]
    chosen[:] = present
    scoring.set_state(engine, state)
    scoring.forget(engine)
    scoring.refresh(engine)
    if engine.feeders["meshed"].any():
        chosen[:] = present
    return chosen.copy()


@by_address
def solve_with_taps(engine: TapEngine, index: int) -> None:
    """Solve one feeder at the best settings of its changers, and note those.

    Several changers are moved one at a time, until none gains. Each solve starts from the present
    settings, so that its result never depends on what came before.
    """
    taps = engine.taps
    for changer in taps.changers:
        _set(engine, changer, changer.present)
    call_on_feeder(engine.sweep, engine, index)
    feeder = engine.feeders[index]
    count = _find_changers(engine, index)
    if feeder.meshed or count == 0:
        return
    last_to_move = 0
    for turn in range(MOST_PASSES * count):
        if turn > 0 and turn % count == last_to_move:
            break
        if _move_to_best(engine, index, taps.changers[taps.in_feeder[turn % count]], count):
            last_to_move = turn % count
    _solve_again(engine, index)
    for number in taps.in_feeder[:count]:
        changer = taps.changers[number]
        taps.chosen[engine.counters[0].load_case, number] = changer.setting
        excess = _beyond_band(engine, index, changer)
        if excess and 0 < changer.setting < changer.count - 1:  # Its controller would hunt.
            feeder.violation += excess
            feeder.bad_voltages += 1


@inner
def _find_changers(engine: TapEngine, index: int) -> int:
    """List in `in_feeder` the changers that move in the feeder just solved. Return how many."""
    taps = engine.taps
    count = 0
    for number in range(len(taps.changers)):
        changer = taps.changers[number]
        moves = changer.is_free or changer.band_node >= 0
        if changer.edge < 0 or not moves or engine.state[changer.edge] != 0:
            continue
        edge = engine.edges[changer.edge]
        if _is_in_feeder(engine, index, edge.tail) or _is_in_feeder(engine, index, edge.head):
            taps.in_feeder[count] = number
            count += 1
    return count


@inner
def _is_in_feeder(engine: TapEngine, index: int, node: int) -> bool:
    """Say whether the feeder that was just solved feeds a node."""
    place = engine.places[node]
    return place.feeder == index and place.stamp == engine.feeders[index].stamp


@inner
def _move_to_best(engine: TapEngine, index: int, changer: _ChangerRecord, count: int) -> bool:
    """Try every setting of one of a feeder's `count` changers. Return whether another is best."""
    start = best = changer.setting
    best_rank = (np.inf, 0, 0.0, 0.0, 0.0)
    for offset in range(changer.count):
        setting = (start + offset) % changer.count  # The start comes first, and so wins a tie.
        _set(engine, changer, setting)
        _solve_again(engine, index)
        rank = _rank(engine, index, count)
        if rank < best_rank:
            best = setting
            best_rank = rank
        stays_in_band = rank[0] == 0 and setting == changer.present
        if stays_in_band and not changer.is_free:
            break
    _set(engine, changer, best)
    return best != start


@inner
def _solve_again(engine: TapEngine, index: int) -> None:
    """Sweep a feeder anew. A new stamp releases its nodes, or they would look like a loop."""
    counters = engine.counters[0]
    counters.last_stamp += 1
    engine.feeders[index].stamp = counters.last_stamp
    call_on_feeder(engine.sweep, engine, index)


@inner
def _rank(engine: TapEngine, index: int, count: int) -> _Rank:
    """Rank the settings with which a feeder, which has `count` changers, was just solved."""
    taps = engine.taps
    feeder = engine.feeders[index]
    beyond_bands = DIVERGED if feeder.diverged else 0.0
    steps = 0
    for number in taps.in_feeder[:count]:
        changer = taps.changers[number]
        beyond_bands += _beyond_band(engine, index, changer)
        if not changer.is_free:
            steps += abs(changer.setting - changer.present)
    violation, value = judged_by_aim(engine, index, taps.aim)
    return beyond_bands, steps, violation, value, feeder.loss_kw


@inner
def judged_by_aim(engine: MeasuringEngine, index: int, aim: Aim) -> tuple[float, float]:
    """Give the violation of the feeder just solved, with that of the caps, and the aim's value."""
    if engine.total_up:
        call_on_feeder(engine.total_up, engine, index)
    violation = engine.feeders[index].violation
    value = 0.0
    for slot in range(engine.counters[0].slots_in_use):
        total = engine.feeder_measures[index, slot]
        if total > aim.caps[slot]:
            violation += total - aim.caps[slot]
        if aim.weights[slot]:
            value += aim.weights[slot] * total
    return violation, value


@inner
def _beyond_band(engine: TapEngine, index: int, changer: _ChangerRecord) -> float:
    """Give how far the voltage lies outside a changer's band in the feeder just solved, or 0."""
    node = changer.band_node
    if node < 0 or engine.feeders[index].diverged or not _is_in_feeder(engine, index, node):
        return 0.0
    v_pu = abs(engine.places[node].voltage)
    excess = max(changer.band_low - v_pu, v_pu - changer.band_high)
    return excess if excess > LIMIT_SLACK else 0.0


@inner
def _set(engine: TapEngine, changer: _ChangerRecord, number: int) -> None:
    """Write one of a changer's settings into the engine's edge, links and rated ends."""
    if changer.edge < 0 or changer.setting == number:
        return
    changer.setting = number
    setting = engine.taps.settings[changer.first_setting + number]
    edge = engine.edges[changer.edge]
    edge.ratio = setting.ratio
    edge.z = setting.z
    for state in range(len(setting.idle_loading)):
        edge.idle_loading[state] = setting.idle_loading[state]
    for end in range(2):
        node = engine.nodes[edge.head if end else edge.tail]
        for link in engine.links[node.first_link : node.end_link]:
            if link.edge == changer.edge:
                for state in range(len(link.shunt)):
                    link.shunt[state] = setting.shunts[end, state]
    rated_ends = edge.end_limit - edge.first_limit
    first = changer.first_limit + number * rated_ends
    for offset in range(rated_ends):
        engine.current_limits[edge.first_limit + offset] = engine.taps.current_limits[
            first + offset
        ]
