"""The tap changers of a three-phase network, and the controls that move them.

A *regulator* is the control of one tap changer, as OpenDSS's `RegControl` is. It compares a voltage
on the secondary of its potential transformer (PT) with a band. Line-drop compensation first takes
off that voltage what the winding's current would lose in a set impedance.
"""

from dataclasses import dataclass
from typing import NamedTuple

from hybrid_recon.network.taps import MOST_POSITIONS

# A regulator that is this many steps off, or more, goes as far as it can.
MOST_STEPS_OFF = 2 * MOST_POSITIONS


class Sensor(NamedTuple):
    """One phase that a regulator watches."""

    node: int
    reference: int  # the node against which the voltage is taken
    conductor: int  # of the transformer, whose current is compensated for


@dataclass(frozen=True, kw_only=True)
class Regulator:
    """A regulator's settings. Its volts are those behind its PT."""

    sensors: tuple[Sensor, ...]
    takes_highest: bool  # Of several sensors, it takes the highest voltage, or else the lowest.
    pt_ratio: float
    set_v: float
    band_v: float  # the whole width
    step_v: float  # what it expects of a step up; negative if the taps are on the other winding
    compensation_ohm: complex  # volts for each ampere through the winding
    magnitude_compensation_ohm: float  # the same, but without regard to the angle
    limit_v: float  # It steps down above this, whatever its band says.
    local_sensor: Sensor | None  # for that limit, if the others are at another bus
    local_pt_ratio: float
    delay_s: float  # Of the regulators that want to move, those with the least delay do.
    steps_taken: tuple[int, ...]  # in one move, by the number of steps that it is off


@dataclass(frozen=True)
class Tap:
    """The tap changer of one transformer. Its range and its step are in the branch's record."""

    winding: int  # from 0
    position: int  # at which the transformer's admittances were read
    control: str | None = None  # the name of the element that moves it
    regulator: Regulator | None = None  # that element's settings, if we can follow it
