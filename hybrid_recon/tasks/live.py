"""`Solver`: one network, solved again and again as its loads and its switches change."""

import math
import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit, bus_table, with_buses
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.sheets.sheet import text_of
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import (
    Network,
    allowed_loadings,
    bus_kva,
    index_of,
    phases_of,
    unchecked_copy,
)
from hybrid_recon.network.profile import require_phases
from hybrid_recon.network.records import Bus, capacitor_kvar
from hybrid_recon.network.targets import READINGS
from hybrid_recon.request import SOLVER, Request, taking
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.limits import with_limits_as
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.settings import settings_of
from hybrid_recon.solving.running.threads import leaving_no_thread
from hybrid_recon.solving.strategies.strategy import Memory
from hybrid_recon.tasks.read import Source, with_stated_limits

Readings = Mapping[Any, Mapping[str, float]] | Any  # or a DataFrame with a row for each bus
_RANGE_OF_POWERS = (-1e9, 1e9)  # in kW or kvar
_RANGE_OF_V_SET_PU = (0.5, 1.5)


class Solver:
    """Solves one network again and again as it changes.

    It keeps its model, the last solution, and the tree of its first proof with the prices at the
    leaves. Every result is proven afresh, and no call changes what the next one is asked.
    """

    @taking(SOLVER)
    def __init__(self, network: Source, *, request: Request) -> None:
        """Read the network, and refuse at once what no solve could answer."""
        self._request = request
        self._settings = replace(settings_of(request), solves_again=True)
        self._stated = with_stated_limits(network, request)
        self._network = with_limits_as(self._stated, request.limits)
        self._memory = Memory()
        self._last_circuit = build_circuit(self._network)
        choose(self._study_of(self._last_circuit), self._settings)

    def solve(
        self,
        load: float | Mapping[str, float] = 1.0,
        generation: float = 1.0,
        *,
        present: Ids | None = None,
        readings: Readings | None = None,
        lock: Ids = (),
    ) -> Plan:
        """Solve with the network's own loads scaled, by one factor or one for each bus id.

        `readings` replace a bus's p_kw, q_kvar, gen_kw, gen_kvar or v_set_pu; where only P is read,
        Q follows it. `present` is all the switches that are open now, from which operations and
        steps count. Those in `lock` stay as they are now.
        """
        clock = self._settings.start_clock()
        # What is no worse than now can only be told where the caller says how things are now.
        knows_the_present = present is not None or readings is not None
        moves_limits = self._request.limits == "no-worse" and knows_the_present
        grid = self._stated if moves_limits else self._network
        grid = grid.with_loads(load, generation)
        if readings is not None:
            grid = _with_readings(grid, readings)
        if present is not None:
            grid = grid.with_open(present)
        if split_ids(lock):
            grid = grid.with_locked(lock)
        if moves_limits:
            grid = with_limits_as(grid, "no-worse")
        study = self._study_of(self._circuit_of(grid))
        with leaving_no_thread():  # The next solve changes the model that they work on.
            plan, _ = find_plan(study, self._settings, clock, self._memory)
        return plan

    def _study_of(self, circuit: Circuit) -> Study:
        return Study(circuit, objective_of(circuit, self._request))

    def _circuit_of(self, grid: Network) -> Circuit:
        """Return a network's circuit. The last one serves again if only the powers differ."""
        last = self._last_circuit
        buses = bus_table(grid.buses)
        voltages = ["v_set", "v_min", "v_max"]
        has_same_voltages = (buses[voltages] == last.buses[voltages]).all()
        has_same_ratings = np.array_equal(allowed_loadings(grid), allowed_loadings(last.network))
        if has_same_voltages and has_same_ratings and grid.branches == last.network.branches:
            return replace(with_buses(last, buses), network=grid)
        self._last_circuit = build_circuit(grid)
        return self._last_circuit


def _with_readings(network: Network, readings: Readings) -> Network:
    """Put measured powers and voltages in the place of a network's own."""
    buses = list(network.buses)
    row_of_bus = index_of(network).bus
    for name, values in _by_bus(readings).items():
        if name not in row_of_bus:
            raise InputError(f"readings: {network.name} has no bus {name}")
        row = row_of_bus[name]
        buses[row] = _as_read(buses[row], _checked(network, buses[row], values))
    measured = unchecked_copy(network, buses=buses)
    if phases_of(measured):
        require_phases(measured, bus_kva(measured))
    return measured


def _by_bus(readings: Any) -> dict[str, Any]:
    """Return each bus's readings by its id, from a mapping or a DataFrame."""
    if hasattr(readings, "iterrows"):
        frame = readings.set_index("bus") if "bus" in readings else readings
        pairs = list(zip(frame.index, frame.to_dict("records"), strict=True))
    elif isinstance(readings, Mapping):
        pairs = list(readings.items())
    else:
        raise InputError(f"readings are a mapping or a DataFrame, not {type(readings).__name__}")
    by_bus = {text_of(name): values for name, values in pairs}
    if len(by_bus) < len(pairs):
        [(repeated, _)] = Counter(text_of(name) for name, _ in pairs).most_common(1)
        raise InputError(f"readings: bus {repeated} is there twice")
    return by_bus


def _checked(network: Network, bus: Bus, values: Any) -> dict[str, float]:
    """Return one bus's readings as numbers, and refuse any that it cannot have."""
    place = f"readings, bus {bus.id}"
    if not isinstance(values, Mapping):
        raise InputError(f"{place}: give a mapping with any of {listed(READINGS)}, not {values!r}")
    checked = {}
    for name, value in values.items():
        if name not in READINGS:
            raise InputError(f"{place}: {name!r} is none of {listed(READINGS)}")
        if _does_not_apply(bus, name, value):
            continue
        least, most = _RANGE_OF_V_SET_PU if name == "v_set_pu" else _RANGE_OF_POWERS
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_number or not least <= float(value) <= most:
            raise InputError(f"{place}, {name}: {value!r} is no number from {least:g} to {most:g}")
        if name == "v_set_pu" and bus.kind == "load":
            raise InputError(f"{place}, {name}: it is no source, so its voltage cannot be set")
        if name == "v_set_pu" and phases_of(network):
            raise InputError(f"{place}, {name}: a three-phase source is set in its script")
        checked[name] = float(value)
    return checked


def _does_not_apply(bus: Bus, name: str, value: Any) -> bool:
    """Say whether a value is a DataFrame's NaN for a quantity that this bus does not have.

    For a quantity that it has, NaN is a lost reading, and is refused.
    """
    has_quantity = bus.kind != "load" if name == "v_set_pu" else getattr(bus, name) != 0
    return isinstance(value, float) and math.isnan(value) and not has_quantity


def _as_read(bus: Bus, readings: dict[str, Any]) -> Bus:
    """Give a bus its readings. Where only P is read, Q keeps its power factor."""
    implied: dict[str, Any] = {}
    if "p_kw" in readings and bus.p_kw:
        implied["q_kvar"] = bus.q_kvar * readings["p_kw"] / bus.p_kw
    if "gen_kw" in readings and bus.gen_kw:
        of_capacitors = capacitor_kvar(bus)
        of_generators = (bus.gen_kvar - of_capacitors) * readings["gen_kw"] / bus.gen_kw
        implied["gen_kvar"] = of_capacitors + of_generators
    return replace(bus, **(implied | readings))
