"""What a three-phase network's taps change in its matrix, and the tables by which they move.

regulating.py explains the scale s, and the power of s that each admittance goes with.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.engine.flow.unbalanced.gauges import records
from hybrid_recon.engine.flow.unbalanced.judge import Phases
from hybrid_recon.engine.flow.unbalanced.pattern import CLOSED, Pattern, stamps_of_branch
from hybrid_recon.engine.flow.unbalanced.regulating import (
    POWERS,
    SENSOR,
    TAP,
    TAPPED_STAMP,
    TAPPED_WEIGHT,
    Taps,
)
from hybrid_recon.engine.native.arrays import Flags, Integers
from hybrid_recon.network.phases import GROUND, PhaseModel
from hybrid_recon.network.records import Branch
from hybrid_recon.network.regulators import MOST_STEPS_OFF, Regulator, Sensor
from hybrid_recon.network.taps import position_of, positions_of, turns_at

_SETTINGS = (
    "takes_highest",
    "pt_ratio",
    "local_pt_ratio",
    "set_v",
    "band_v",
    "step_v",
    "limit_v",
    "compensation_ohm",
    "magnitude_compensation_ohm",
    "delay_s",
)


def _powers(model: PhaseModel, branch: int) -> Integers:
    """Give the power of s for each of a transformer's admittances, [conductor, conductor]."""
    part = model.part_of_branch[branch]
    terminal = np.arange(len(part.nodes)) // (len(part.nodes) // part.terminals)
    is_tapped = (terminal == model.taps[branch].winding).astype(np.int64)
    return is_tapped[:, None] + is_tapped


def at_present_taps(pattern: Pattern, model: PhaseModel, branches: Sequence[Branch]) -> Pattern:
    """Give a model's pattern with each tap where its branch's record has it."""
    moved = model.moved_taps(branches)
    if not moved:
        return pattern
    values = pattern.parts.value.copy()
    stamps = pattern.stamps.copy()
    for number in moved:
        branch = branches[number]
        turns_as_read = turns_at(branch, model.taps[number].position)
        scale = turns_as_read / turns_at(branch, position_of(branch))
        factors = scale ** _powers(model, number).ravel()
        values[pattern.parts.owner == number, CLOSED] *= factors
        stamps[stamps["owner"] == number] = stamps_of_branch(pattern, number, factors)
    return replace(pattern, parts=pattern.parts._replace(value=values), stamps=stamps)


class TapTabulator:
    """Makes the `Taps` of a pattern that has each tap at its present position.

    `is_gauged` is by conductor of all parts, and says which have a gauge in `phases`.
    """

    def __init__(
        self, model: PhaseModel, pattern: Pattern, phases: Phases, is_gauged: Flags
    ) -> None:
        self._model = model
        self._pattern = pattern
        self._phases = phases
        self._is_gauged = is_gauged
        self._stamps: list[Any] = []
        self._terms: list[Any] = []
        self._sensors: list[Any] = []
        self._admittances: list[Any] = []

    def tables(self, branches: dict[int, Branch]) -> Taps:
        """Tabulate the taps of some transformers, which are given by their numbers."""
        taps = np.zeros(len(branches), TAP)
        steps_taken = np.zeros((len(branches), MOST_STEPS_OFF + 1), dtype=np.int64)
        for row, (number, branch) in enumerate(branches.items()):
            _describe_range(taps[row], number, branch)
            self._add_stamps(taps[row])
            self._add_terms(taps[row])
            if regulator := self._model.taps[number].regulator:
                self._add_regulator(taps[row], regulator)
                steps_taken[row] = regulator.steps_taken
        return Taps(
            taps=taps,
            stamps=np.array(self._stamps, dtype=TAPPED_STAMP),
            terms=np.array(self._terms, dtype=TAPPED_WEIGHT),
            sensors=np.array(self._sensors, dtype=SENSOR),
            admittances=np.array(self._admittances, dtype=TAPPED_WEIGHT),
            steps_taken=steps_taken,
        )

    def _add_stamps(self, tap: Any) -> None:
        places = np.flatnonzero(self._pattern.stamps["owner"] == tap["branch"])
        stamps = records(TAPPED_STAMP, stamp=places)
        powers = _powers(self._model, tap["branch"]).ravel()
        for power in range(POWERS):
            with_power = stamps_of_branch(self._pattern, tap["branch"], 1.0 * (powers == power))
            stamps["lower"][:, power] = with_power["lower"][:, CLOSED]
            stamps["upper"][:, power] = with_power["upper"][:, CLOSED]
        tap["first_stamp"] = len(self._stamps)
        self._stamps.extend(stamps)
        tap["end_stamp"] = len(self._stamps)

    def _add_terms(self, tap: Any) -> None:
        """List the terms of a transformer's gauges. They are in the order of its admittances."""
        entries = self._pattern.parts
        is_own = entries.owner == tap["branch"]
        is_term = self._is_gauged[entries.conductor[is_own]] & (entries.column[is_own] != GROUND)
        powers = _powers(self._model, tap["branch"]).ravel()[is_term]
        gauges = self._phases.gauges[self._phases.gauges["branch"] == tap["branch"]]
        tap["first_term"] = len(self._terms)
        if len(gauges):
            for place, power in enumerate(powers, start=int(gauges["first_term"][0])):
                self._terms.append((self._phases.terms["weight"][place], power, place))
        tap["end_term"] = len(self._terms)

    def _add_regulator(self, tap: Any, regulator: Regulator) -> None:
        for name in _SETTINGS:
            tap[name] = getattr(regulator, name)
        tap["first_sensor"] = len(self._sensors)
        for sensor in regulator.sensors:
            self._add_sensor(tap["branch"], sensor)
        tap["end_sensor"] = len(self._sensors)
        tap["local_sensor"] = -1
        if regulator.local_sensor:
            tap["local_sensor"] = len(self._sensors)
            self._add_sensor(tap["branch"], regulator.local_sensor)

    def _add_sensor(self, branch: int, sensor: Sensor) -> None:
        place = self._pattern.place
        entries = self._pattern.parts
        powers = _powers(self._model, branch)
        y = entries.value[entries.owner == branch, CLOSED].reshape(powers.shape)
        places = place[self._model.part_of_branch[branch].nodes]
        first = len(self._admittances)
        self._admittances += zip(y[sensor.conductor], powers[sensor.conductor], places, strict=True)
        end = len(self._admittances)
        self._sensors.append((place[sensor.node], place[sensor.reference], first, end))


def _describe_range(tap: Any, number: int, branch: Branch) -> None:
    """Fill in a tap's record from its branch's, at the present position."""
    tap["branch"] = number
    tap["position"] = tap["present"] = position_of(branch)
    tap["lowest"] = positions_of(branch)[0]
    tap["highest"] = positions_of(branch)[-1]
    tap["step_pu"] = turns_at(branch, 1) - 1
    tap["scale"] = 1.0
