"""Compiled: moving the taps of a three-phase network, as OpenDSS's regulators do in a static run.

network/regulators.py explains a regulator. A tap scales its winding's rows and columns of the
transformer's admittances. With s as the present turns over the new ones, each admittance is thus
multiplied by 1, s or s², and a stamp of the matrix is a polynomial in s.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.unbalanced.judge import Phases
from hybrid_recon.engine.flow.unbalanced.nodal import solve_nodal, solve_nodal_again
from hybrid_recon.engine.flow.unbalanced.pattern import CLOSED
from hybrid_recon.engine.native.arrays import Array, Holds, IntegerRows
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct

POWERS = 3  # of s, from 0 to 2
_MOST_MOVES = 100  # Regulators that still move after these hunt.

# Each `first_…` and `end_…` is a range in one of the tables of `Taps`.
TAP = record(
    branch="i8",
    position="i8",
    present="i8",
    lowest="i8",
    highest="i8",
    step_pu="f8",
    scale="f8",  # s
    is_set="?",  # by a search, so that its regulator does not move it
    move="i8",  # the steps that its regulator wants to take, so 0 once it has settled
    first_stamp="i8",
    end_stamp="i8",
    first_term="i8",
    end_term="i8",
    # Its regulator. A tap without one has no sensors.
    first_sensor="i8",
    end_sensor="i8",
    local_sensor="i8",  # or -1
    takes_highest="?",
    pt_ratio="f8",
    local_pt_ratio="f8",
    set_v="f8",
    band_v="f8",
    step_v="f8",
    limit_v="f8",
    compensation_ohm="c16",
    magnitude_compensation_ohm="f8",
    delay_s="f8",
)
# A stamp of the matrix, with its coefficients by the power of s.
TAPPED_STAMP = record(lower=("c16", POWERS), upper=("c16", POWERS), stamp="i8")
# A weight that goes with a power of s. `place` is a gauge's term, or for a sensor a node.
TAPPED_WEIGHT = record(weight="c16", power="i8", place="i8")
SENSOR = record(node="i8", reference="i8", first_admittance="i8", end_admittance="i8")

TapTable = Annotated[Array, Holds(TAP)]
TappedStampTable = Annotated[Array, Holds(TAPPED_STAMP)]
TappedWeightTable = Annotated[Array, Holds(TAPPED_WEIGHT)]
SensorTable = Annotated[Array, Holds(SENSOR)]
TapRecord = Any


class Taps(Struct):
    """The taps that move, and all that they change. They go with one thread's `Phases`."""

    taps: TapTable
    stamps: TappedStampTable
    terms: TappedWeightTable
    sensors: SensorTable
    admittances: TappedWeightTable  # that give the sensors' currents from the voltages
    steps_taken: IntegerRows  # [tap, steps that its regulator is off]


@inner
def set_position(phases: Phases, taps: Taps, tap: TapRecord, position: int) -> None:
    """Write a tap's position into the admittance matrix, and into its transformer's gauges."""
    if tap.position == position:
        return
    tap.position = position
    scale = (1 + tap.present * tap.step_pu) / (1 + position * tap.step_pu)
    tap.scale = scale
    nodal = phases.nodal
    for tapped in taps.stamps[tap.first_stamp : tap.end_stamp]:
        stamp = nodal.stamps[tapped.stamp]
        stamp.lower[CLOSED] = tapped.lower[0] + scale * (tapped.lower[1] + scale * tapped.lower[2])
        stamp.upper[CLOSED] = tapped.upper[0] + scale * (tapped.upper[1] + scale * tapped.upper[2])
    for term in taps.terms[tap.first_term : tap.end_term]:
        phases.terms[term.place].weight = term.weight * scale**term.power
    nodal.stale[nodal.first_pivot[tap.branch]] = True


@inner
def _voltage_at(phases: Phases, sensor: Any) -> complex:
    return phases.nodal.voltage[sensor.node] - phases.nodal.voltage[sensor.reference]


@inner
def _watched_sensor(phases: Phases, taps: Taps, tap: TapRecord) -> int:
    """Choose among a regulator's sensors the one with the highest voltage, or the lowest."""
    sign = 1.0 if tap.takes_highest else -1.0
    watched = tap.first_sensor
    for number in range(tap.first_sensor + 1, tap.end_sensor):
        volts = abs(_voltage_at(phases, taps.sensors[number]))
        if sign * volts > sign * abs(_voltage_at(phases, taps.sensors[watched])):
            watched = number
    return watched


@inner
def _boost_v(phases: Phases, taps: Taps, tap: TapRecord) -> float:
    """Give by how much a regulator wants its voltage raised, which is 0 within its band."""
    sensor = taps.sensors[_watched_sensor(phases, taps, tap)]
    voltage = _voltage_at(phases, sensor) * (1 / tap.pt_ratio)
    local_v = abs(voltage)
    if tap.local_sensor >= 0:
        local_v = abs(_voltage_at(phases, taps.sensors[tap.local_sensor])) / tap.local_pt_ratio
    if local_v > tap.limit_v:
        return tap.limit_v - local_v

    current = 0j  # into the winding, so against the load's
    for entry in taps.admittances[sensor.first_admittance : sensor.end_admittance]:
        current += entry.weight * tap.scale**entry.power * phases.nodal.voltage[entry.place]
    compensated_v = abs(voltage + tap.compensation_ohm * current)
    compensated_v = abs(compensated_v - tap.magnitude_compensation_ohm * abs(current))
    boost_v = tap.set_v - compensated_v
    return boost_v if abs(boost_v) > tap.band_v / 2 else 0.0


@inner
def wanted_move(phases: Phases, taps: Taps, number: int) -> int:
    """Give the steps up that a tap's regulator would take at the voltages of the last solve."""
    tap = taps.taps[number]
    if tap.first_sensor == tap.end_sensor or not phases.nodal.closed[tap.branch]:
        return 0
    steps_off = np.rint(_boost_v(phases, taps, tap) / tap.step_v)
    steps = taps.steps_taken[number, int(min(abs(steps_off), taps.steps_taken.shape[1] - 1))]
    if steps_off > 0:
        return min(steps, tap.highest - tap.position)
    return max(-steps, tap.lowest - tap.position)


@inner
def _move_the_quickest(phases: Phases, taps: Taps) -> bool:
    """Move those of the regulators that want to which have the least delay. Say whether any did."""
    least_delay_s = np.inf
    for number in range(len(taps.taps)):
        tap = taps.taps[number]
        tap.move = 0 if tap.is_set else wanted_move(phases, taps, number)
        if tap.move:
            least_delay_s = min(least_delay_s, tap.delay_s)
    for tap in taps.taps:
        if tap.move and tap.delay_s == least_delay_s:
            set_position(phases, taps, tap, tap.position + tap.move)
    return least_delay_s < np.inf


@inner
def follow_regulators(phases: Phases, taps: Taps) -> bool:
    """Let the regulators settle from the last solve, and say whether any has moved.

    They stop where the power flow diverges.
    """
    has_moved = False
    for _ in range(_MOST_MOVES):
        if not _move_the_quickest(phases, taps):
            break
        has_moved = True
        if not solve_nodal_again(phases.nodal):
            break
    return has_moved


@kernel
def settle_regulators(phases: Phases, taps: Taps) -> None:
    """Let all regulators settle from their present positions, in a state that may be meshed."""
    for tap in taps.taps:
        tap.is_set = False
        set_position(phases, taps, tap, tap.present)
    if not np.isnan(solve_nodal(phases.nodal)):
        follow_regulators(phases, taps)
