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
from hybrid_recon.results.plan import Plan
from hybrid_recon.solving.answers.planning import find_plan
from hybrid_recon.solving.optimise import choose
from hybrid_recon.solving.preparing.limits import with_limits_as
from hybrid_recon.solving.preparing.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.running.threads import leaving_no_thread
from hybrid_recon.solving.strategies.strategy import Memory
from hybrid_recon.tasks.read import Source, read_network

Readings = Mapping[Any, Mapping[str, float]] | Any  # or a DataFrame with a row for each bus
_MOST_KW, _V_SET_PU = 1e9, (0.5, 1.5)


class Solver:
    """Solves one network again and again as it changes.

    It keeps its model, the last solution, and the tree of its first proof with the prices at the
    leaves. Every result is proven afresh, and no call changes what the next one is asked.
    """

    def __init__(
        self,
        network: Source,
        *,
        max_operations: int | None = None,
        gap: float = 0.01,
        time_limit: float = 60.0,
        limits: str = "stated",
        objective: Aim = "loss",
        cap: Texts = (),
    ) -> None:
        self._settings = Settings(gap=gap, time_limit=time_limit, solves_again=True)
        self._stated = read_network(network)
        self._limits, self._network = limits, with_limits_as(self._stated, limits)
        self._aim = objective, cap
        self._max_operations, self._memory = max_operations, Memory()
        self._last = build_circuit(self._network)
        choose(self._study_of(self._last), self._settings)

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
        is_live = self._limits == "no-worse" and not (present is None and readings is None)
        grid = (self._stated if is_live else self._network).with_loads(load, generation)
        grid = grid if readings is None else _with_readings(grid, readings)
        grid = grid if present is None else grid.with_open(present)
        grid = grid.with_locked(lock) if split_ids(lock) else grid
        study = self._study_of(
            self._circuit_of(with_limits_as(grid, self._limits) if is_live else grid)
        )
        with leaving_no_thread():  # The next solve changes the model that they work on.
            return find_plan(study, self._settings, clock, self._memory)[0]

    def _study_of(self, circuit: Circuit) -> Study:
        return Study(
            circuit, objective_of(circuit, *self._aim, max_operations=self._max_operations)
        )

    def _circuit_of(self, grid: Network) -> Circuit:
        """The last one serves again, if only loads and generation differ."""
        last, buses = self._last, bus_table(grid.buses)
        settings = ["v_set", "v_min", "v_max"]
        has_same_limits = (buses[settings] == last.buses[settings]).all() and np.array_equal(
            allowed_loadings(grid), allowed_loadings(last.network)
        )
        if grid.branches == last.network.branches and has_same_limits:
            return replace(with_buses(last, buses), network=grid)
        self._last = build_circuit(grid)
        return self._last


def _with_readings(network: Network, readings: Readings) -> Network:
    buses, number_of = list(network.buses), index_of(network).bus
    for name, values in _by_bus(readings).items():
        if name not in number_of:
            raise InputError(f"readings: {network.name} has no bus {name}")
        bus = buses[number_of[name]]
        buses[number_of[name]] = _as_read(bus, _checked(network, bus, values))
    read = unchecked_copy(network, buses=buses)
    if phases_of(read):
        require_phases(read, bus_kva(read))
    return read


def _by_bus(readings: Any) -> dict[str, Any]:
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
    place = f"readings, bus {bus.id}"
    if not isinstance(values, Mapping):
        raise InputError(f"{place}: give a mapping with any of {listed(READINGS)}, not {values!r}")
    checked = {}
    for name, value in values.items():
        if name not in READINGS:
            raise InputError(f"{place}: {name!r} is none of {listed(READINGS)}")
        if _does_not_apply(bus, name, value):
            continue
        least, most = _V_SET_PU if name == "v_set_pu" else (-_MOST_KW, _MOST_KW)
        if (
            isinstance(value, bool)
            or not isinstance(value, numbers.Real)
            or not least <= float(value) <= most
        ):
            raise InputError(f"{place}, {name}: {value!r} is no number from {least:g} to {most:g}")
        if name == "v_set_pu" and bus.kind == "load":
            raise InputError(f"{place}, {name}: it is no source, so its voltage cannot be set")
        if name == "v_set_pu" and phases_of(network):
            raise InputError(f"{place}, {name}: a three-phase source is set in its script")
        checked[name] = float(value)
    return checked


def _does_not_apply(bus: Bus, name: str, value: Any) -> bool:
    """A DataFrame has NaN for what a bus does not have. For what it has, that is a lost reading."""
    has_it = bus.kind != "load" if name == "v_set_pu" else getattr(bus, name) != 0
    return isinstance(value, float) and math.isnan(value) and not has_it


def _as_read(bus: Bus, values: dict[str, Any]) -> Bus:
    own: dict[str, Any] = {}
    if "p_kw" in values and bus.p_kw:
        own["q_kvar"] = bus.q_kvar * values["p_kw"] / bus.p_kw
    if "gen_kw" in values and bus.gen_kw:
        fixed = capacitor_kvar(bus)
        own["gen_kvar"] = fixed + (bus.gen_kvar - fixed) * values["gen_kw"] / bus.gen_kw
    return replace(bus, **own | values)
