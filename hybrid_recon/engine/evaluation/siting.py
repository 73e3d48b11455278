"""How generators and capacitors enter an engine's loads.

A *unit* is a generator or a capacitor: a fixed injection at a *site*, which is an index into the
buses that may have one. The *current* units are those that the engine's loads include now.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.scoring import mark_stale
from hybrid_recon.engine.native.arrays import Array, Complexes, Holds, Integers, Unsigned
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import KW_PER_UNIT, Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.placing import Choice, Unit, is_site, kvar_per_kw

NOWHERE = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads bits well
_STEP_ROUNDING = 1e-9  # so that 0.3 / 0.1 counts as three whole steps
_DECIMALS = 9  # of a unit's kW and kvar

# What one unit may be. It injects direction · size, and any reactive power within `most_free`.
KIND = record(direction="c16", most="f8", step="f8", most_free="f8", is_generator="?")
KindTable = Annotated[Array, Holds(KIND)]
UNIT = record(site="i8", power="c16")
UnitTable = Annotated[Array, Holds(UNIT)]
_NOTES = record(
    most_total="f8",  # active power of all generators together
    best_score="f8",  # the engine's, when the best units were last kept
    key="u8",  # the current units' hash
)
_NotesTable = Annotated[Array, Holds(_NOTES)]


class Siting(Struct):
    """One thread's memory for placing units on one circuit."""

    kinds: KindTable  # generators first
    site_buses: Integers  # NOWHERE for a site that only gives a spare unit somewhere to be
    site_nodes: Integers
    loads: Complexes  # of the nodes, without units
    units: UnitTable  # the current ones
    unit_words: Unsigned  # the same memory, for hashing
    best: UnitTable  # the units that go with the engine's best configuration
    wanted: UnitTable  # the units that `set_units` makes the current ones
    notes: _NotesTable  # one record


def siting_of(circuit: Circuit, choice: Choice) -> Siting:
    """Make one thread's memory for placing a choice of units, with none placed yet."""
    kinds = _kinds(choice)
    buses = _site_buses(circuit, choice)
    # Each unit needs a site of its own. Spare sites stand at a source, where a unit does nothing.
    spare_sites = [NOWHERE] * (len(kinds) - len(buses))
    site_buses = np.array(buses + spare_sites, dtype=np.int64)
    first_source = np.argmax(circuit.nodes["is_source"])
    units = np.zeros(len(kinds), UNIT)
    notes = np.zeros(1, _NOTES)
    notes["most_total"] = _most_total_kw(choice) / KW_PER_UNIT
    notes["best_score"] = math.inf
    return Siting(
        kinds=kinds,
        site_buses=site_buses,
        site_nodes=np.where(site_buses >= 0, circuit.node_of_bus[site_buses], first_source),
        loads=np.array(circuit.nodes["load"]),
        units=units,
        unit_words=units.view(np.uint64),
        best=units.copy(),
        wanted=units.copy(),
        notes=notes,
    )


def _site_buses(circuit: Circuit, choice: Choice) -> list[int]:
    """List the indices of the buses at which the choice allows a unit."""
    named_sites = set(choice.sites or ())
    # The circuit of one independent part has the other parts' nodes out of service.
    is_in_circuit = circuit.nodes["in_service"][circuit.node_of_bus]
    buses = []
    for number, bus in enumerate(circuit.network.buses):
        is_allowed = choice.sites is None or bus.id in named_sites
        if is_allowed and is_site(bus) and is_in_circuit[number]:
            buses.append(number)
    return buses


def _most_total_kw(choice: Choice) -> float:
    """Give the most that all generators together may inject."""
    return math.inf if choice.max_total_kw is None else choice.max_total_kw


def _kinds(choice: Choice) -> KindTable:
    """Tabulate what each unit of a choice may be, in per unit, with the generators first."""
    kinds = np.zeros(choice.generators + choice.capacitors, KIND)

    generators = kinds[: choice.generators]
    generators["is_generator"] = True
    generators["direction"] = complex(1, kvar_per_kw(choice))
    generators["most"] = min(choice.max_kw, _most_total_kw(choice)) / KW_PER_UNIT
    generators["most_free"] = choice.max_generator_kvar / KW_PER_UNIT

    step_kvar = choice.step_kvar or 0.0
    most_kvar = choice.max_kvar
    if step_kvar:
        most_kvar = math.floor(most_kvar / step_kvar + _STEP_ROUNDING) * step_kvar
    capacitors = kinds[choice.generators :]
    capacitors["direction"] = 1j
    capacitors["most"] = most_kvar / KW_PER_UNIT
    capacitors["step"] = step_kvar / KW_PER_UNIT
    return kinds


def owners_units(circuit: Circuit, siting: Siting, units: UnitTable) -> tuple[Unit, ...]:
    """List the units that inject anything, in kW and kvar and in the order of their buses."""
    buses = siting.site_buses[units["site"]]
    kva = (units["power"] * KW_PER_UNIT).round(_DECIMALS) + 0  # Adding 0 leaves no −0.
    return tuple(
        Unit(circuit.network.buses[buses[unit]].id, float(kva[unit].real), float(kva[unit].imag))
        for unit in np.argsort(buses)
        if buses[unit] != NOWHERE and kva[unit]
    )


def want(circuit: Circuit, siting: Siting, units: Sequence[Unit]) -> None:
    """Write units that are within the choice into `siting.wanted`, for `set_units`."""
    siting.wanted[:] = 0
    injecting = [unit for unit in units if unit.p_kw or unit.q_kvar]
    for row, unit in enumerate(injecting):
        site = np.argmax(siting.site_buses == circuit.index.bus[unit.bus])
        siting.wanted[row] = site, complex(unit.p_kw, unit.q_kvar) / KW_PER_UNIT


@kernel
def keep_best_units(engine: Engine, siting: Siting) -> None:
    """Keep the current units as the best, if the engine's best score fell since they were set."""
    notes = siting.notes[0]
    if engine.counters[0].best_score < notes.best_score:
        notes.best_score = engine.counters[0].best_score
        copy_units(siting.units, siting.best)


@inner
def copy_units(source: UnitTable, target: UnitTable) -> None:
    """Copy each unit's site and power from one table to another."""
    for row in range(len(source)):
        target[row].site = source[row].site
        target[row].power = source[row].power


@kernel
def set_units(engine: Engine, siting: Siting) -> None:
    """Replace the current units by `siting.wanted`, in the engine's loads and in its hash."""
    keep_best_units(engine, siting)
    for row in range(len(siting.units)):
        node = siting.site_nodes[siting.units[row].site]
        _set_load(engine, node, siting.loads[node])
    copy_units(siting.wanted, siting.units)
    for row in range(len(siting.units)):
        node = siting.site_nodes[siting.units[row].site]
        _set_load(engine, node, engine.nodes[node].load - siting.units[row].power)

    # The cache must tell the same switches with other units apart. So hash the units' bits, by
    # multiplying and shifting, and put that in the engine's hash in place of the last units'.
    key = np.uint64(0)
    for word in siting.unit_words:
        key = (key ^ word) * _MIXER
        key = (key ^ (key >> np.uint64(32))) * _MIXER
        key ^= key >> np.uint64(29)
    engine.counters[0].key ^= siting.notes[0].key ^ key
    siting.notes[0].key = key


@inner
def _set_load(engine: Engine, node: int, load: complex) -> None:
    """Change a node's load, and have its feeder solved again. A source's load changes no flow."""
    if not engine.nodes[node].is_source:
        engine.nodes[node].load = load
        mark_stale(engine, as_int(engine.places[node].feeder))
