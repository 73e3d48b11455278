"""The units in hand: how generators and capacitors enter an engine's loads."""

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
_MIXER = np.uint64(0x9E3779B97F4A7C15)

# What one unit may be. It injects direction · size, and any reactive power within `most_free`.
KIND = record(direction="c16", most="f8", step="f8", most_free="f8", is_generator="?")
KindTable = Annotated[Array, Holds(KIND)]
UNIT = record(site="i8", power="c16")
UnitTable = Annotated[Array, Holds(UNIT)]
_NOTES = record(most_total="f8", best_score="f8", key="u8")
_NotesTable = Annotated[Array, Holds(_NOTES)]


class Siting(Struct):
    """One thread's memory for placing units on one circuit."""

    kinds: KindTable  # generators first
    site_buses: Integers  # NOWHERE for a site that only gives a spare unit somewhere to be
    site_nodes: Integers
    loads: Complexes  # of the nodes, without units
    units: UnitTable
    unit_words: Unsigned  # the same memory, for hashing
    best: UnitTable  # the units that go with the engine's best configuration
    wanted: UnitTable  # the units that `set_units` takes in hand
    notes: _NotesTable  # one record


def siting_of(circuit: Circuit, choice: Choice) -> Siting:
    kinds, allowed = _kinds(choice), set(choice.sites or ())
    is_there = circuit.nodes["in_service"][circuit.node_of_bus]  # not in another part
    buses = [
        number
        for number, bus in enumerate(circuit.network.buses)
        if is_site(bus) and is_there[number] and (choice.sites is None or bus.id in allowed)
    ]
    site_buses = np.array(buses + [NOWHERE] * (len(kinds) - len(buses)), dtype=np.int64)
    a_source = np.argmax(circuit.nodes["is_source"])
    notes, units = np.zeros(1, _NOTES), np.zeros(len(kinds), UNIT)
    total_kw = math.inf if choice.max_total_kw is None else choice.max_total_kw
    notes["most_total"], notes["best_score"] = total_kw / KW_PER_UNIT, math.inf
    return Siting(
        kinds=kinds,
        site_buses=site_buses,
        site_nodes=np.where(site_buses >= 0, circuit.node_of_bus[site_buses], a_source),
        loads=np.array(circuit.nodes["load"]),
        units=units,
        unit_words=units.view(np.uint64),
        best=units.copy(),
        wanted=units.copy(),
        notes=notes,
    )


def _kinds(choice: Choice) -> Array:
    kinds = np.zeros(choice.generators + choice.capacitors, KIND)
    generators, capacitors = kinds[: choice.generators], kinds[choice.generators :]
    total_kw = math.inf if choice.max_total_kw is None else choice.max_total_kw
    generators["is_generator"], generators["direction"] = True, complex(1, kvar_per_kw(choice))
    generators["most"] = min(choice.max_kw, total_kw) / KW_PER_UNIT
    generators["most_free"] = choice.max_generator_kvar / KW_PER_UNIT
    step = choice.step_kvar or 0.0
    most_kvar = math.floor(choice.max_kvar / step + 1e-9) * step if step else choice.max_kvar
    capacitors["direction"], capacitors["most"] = 1j, most_kvar / KW_PER_UNIT
    capacitors["step"] = step / KW_PER_UNIT
    return kinds


def owners_units(circuit: Circuit, siting: Siting, units: Array) -> tuple[Unit, ...]:
    """The units that inject anything, in the order of their buses."""
    buses = siting.site_buses[units["site"]]
    kva = (units["power"] * KW_PER_UNIT).round(9) + 0  # Adding 0 leaves no −0.
    return tuple(
        Unit(circuit.network.buses[buses[i]].id, float(kva[i].real), float(kva[i].imag))
        for i in np.argsort(buses)
        if buses[i] != NOWHERE and kva[i]
    )


def want(circuit: Circuit, siting: Siting, units: Sequence[Unit]) -> None:
    """Write units that are within the choice into `siting.wanted`."""
    siting.wanted[:] = 0
    for slot, unit in enumerate(unit for unit in units if unit.p_kw or unit.q_kvar):
        site = np.argmax(siting.site_buses == circuit.index.bus[unit.bus])
        siting.wanted[slot] = site, complex(unit.p_kw, unit.q_kvar) / KW_PER_UNIT


@kernel
def keep_best_units(engine: Engine, siting: Siting) -> None:
    """If the engine's best has improved since the units last changed, it did so with these."""
    notes = siting.notes[0]
    if engine.counters[0].best_score < notes.best_score:
        notes.best_score = engine.counters[0].best_score
        copy_units(siting.units, siting.best)


@inner
def copy_units(source: Array, target: Array) -> None:
    for slot in range(len(source)):
        target[slot].site, target[slot].power = source[slot].site, source[slot].power


@kernel
def set_units(engine: Engine, siting: Siting) -> None:
    """Take `siting.wanted` in hand. The hash changes too, so that the cache stays true."""
    keep_best_units(engine, siting)
    for slot in range(len(siting.units)):
        node = siting.site_nodes[siting.units[slot].site]
        _set_load(engine, node, siting.loads[node])
    copy_units(siting.wanted, siting.units)
    for slot in range(len(siting.units)):
        node = siting.site_nodes[siting.units[slot].site]
        _set_load(engine, node, engine.nodes[node].load - siting.units[slot].power)
    key = np.uint64(0)
    for word in siting.unit_words:
        key = (key ^ word) * _MIXER
        key = (key ^ (key >> np.uint64(32))) * _MIXER
        key ^= key >> np.uint64(29)
    engine.counters[0].key ^= siting.notes[0].key ^ key
    siting.notes[0].key = key


@inner
def _set_load(engine: Engine, node: int, load: complex) -> None:
    if not engine.nodes[node].is_source:
        engine.nodes[node].load = load
        mark_stale(engine, as_int(engine.places[node].feeder))
