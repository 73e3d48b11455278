"""How generators and capacitors enter an engine's loads.

A *unit* is a generator or a capacitor: a fixed injection at a *site*, which is an index into the
buses that may have one. The *current* units are those that the engine's loads include now.

A generator that is dispatched counts as two units at sites of their own, which they cannot leave:
one changes its active power and the other its reactive power. The circuit must have each such
generator within its range, so that no change at all is allowed too.
"""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.evaluation.case_tables import PLACED, PlacedTable
from hybrid_recon.engine.evaluation.scoring import mark_stale
from hybrid_recon.engine.native.arrays import Array, Complexes, Holds, Integers, Unsigned
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import KW_PER_UNIT, Engine, record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.placing import (
    Choice,
    OutputRange,
    Setpoint,
    Unit,
    can_generate,
    injection_at,
    is_site,
    kvar_per_kw,
)

NOWHERE = -1
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads bits well
_STEP_ROUNDING = 1e-9  # so that 0.3 / 0.1 counts as three whole steps
_DECIMALS = 9  # of a unit's kW and kvar
# A generator without any kW would be a capacitor, which follows no profile. So it gets this much.
_TOKEN_KW = 1e-6

# What one unit may be. It injects least + direction · size, and any reactive power within
# `most_free`.
KIND = record(
    direction="c16",
    most="f8",  # of its size
    step="f8",
    most_free="f8",
    least="c16",  # the lower end of a dispatched generator's range, less its present output
    own_site="i8",  # of a dispatched generator, or else NOWHERE
    is_generator="?",  # a new one, which counts towards the cap on their total
    follows_profile="?",
)
KindTable = Annotated[Array, Holds(KIND)]
UNIT = record(site="i8", power="c16", follows_profile="i8")  # All its bytes are hashed.
UnitTable = Annotated[Array, Holds(UNIT)]
_NOTES = record(
    most_total="f8",  # active power of all generators together
    open_site_count="i8",  # The sites of new units come first, and those of dispatched ones last.
    best_score="f8",  # the engine's, when the best units were last kept
    key="u8",  # the current units' hash
)
_NotesTable = Annotated[Array, Holds(_NOTES)]


class Siting(Struct):
    """One thread's memory for placing units on one circuit."""

    kinds: KindTable  # the dispatched ones, then the generators, then the capacitors
    site_buses: Integers  # NOWHERE for a site that only gives a spare unit somewhere to be
    site_nodes: Integers
    loads: Complexes  # of the nodes, without units
    placed: PlacedTable  # by node: the current units, as the engine's load cases read them
    units: UnitTable  # the current ones
    unit_words: Unsigned  # the same memory, for hashing
    best: UnitTable  # the units that go with the engine's best configuration
    wanted: UnitTable  # the units that `set_units` makes the current ones
    notes: _NotesTable  # one record


def siting_of(circuit: Circuit, choice: Choice, placed: PlacedTable | None = None) -> Siting:
    """Make one thread's memory for placing a choice of units, with none placed yet.

    `placed` is that table of an engine that has load cases.
    """
    new_kinds = _new_kinds(choice)
    buses = _site_buses(circuit, choice)
    # Each unit needs a site of its own. Spare sites stand at a source, where a unit does nothing.
    buses += [NOWHERE] * (len(new_kinds) - len(buses))
    notes = np.zeros(1, _NOTES)
    notes["most_total"] = _most_total_kw(choice) / KW_PER_UNIT
    notes["open_site_count"] = len(buses)
    notes["best_score"] = math.inf

    dispatched_kinds = []
    for output in choice.dispatch:
        kinds = _dispatched_kinds(circuit, output)
        kinds["own_site"] = len(buses) + np.arange(len(kinds))
        buses += [circuit.index.bus[output.bus]] * len(kinds)
        dispatched_kinds.append(kinds)
    kinds = np.concatenate([*dispatched_kinds, new_kinds], dtype=KIND)

    site_buses = np.array(buses, dtype=np.int64)
    first_source = np.argmax(circuit.nodes["is_source"])
    units = np.zeros(len(kinds), UNIT)
    return Siting(
        kinds=kinds,
        site_buses=site_buses,
        site_nodes=np.where(site_buses >= 0, circuit.node_of_bus[site_buses], first_source),
        loads=np.array(circuit.nodes["load"]),
        placed=np.zeros(len(circuit.nodes), PLACED) if placed is None else placed,
        units=units,
        unit_words=units.view(np.uint64),
        best=units.copy(),
        wanted=units.copy(),
        notes=notes,
    )


def _site_buses(circuit: Circuit, choice: Choice) -> list[int]:
    """List the indices of the buses at which the choice allows a new unit."""
    dispatched = {output.bus for output in choice.dispatch}
    named_sites = set(choice.sites or ())
    # The circuit of one independent part has the other parts' nodes out of service.
    is_in_circuit = circuit.nodes["in_service"][circuit.node_of_bus]
    buses = []
    for number, bus in enumerate(circuit.network.buses):
        is_allowed = choice.sites is None or bus.id in named_sites
        if is_allowed and is_site(bus) and is_in_circuit[number] and bus.id not in dispatched:
            buses.append(number)
    return buses


def _most_total_kw(choice: Choice) -> float:
    """Give the most that all generators together may inject."""
    return math.inf if choice.max_total_kw is None else choice.max_total_kw


def _dispatched_kinds(circuit: Circuit, output: OutputRange) -> KindTable:
    """Tabulate the unit for a generator's active power, and any for its reactive power."""
    bus = circuit.network.buses[circuit.index.bus[output.bus]]
    kinds = np.zeros(2, KIND)
    kinds["direction"] = 1, 1j
    kinds["least"] = output.min_kw - bus.gen_kw, 1j * (output.min_kvar - bus.gen_kvar)
    kinds["least"] /= KW_PER_UNIT
    kinds["most"] = output.max_kw - output.min_kw, output.max_kvar - output.min_kvar
    kinds["most"] /= KW_PER_UNIT
    kinds["follows_profile"] = can_generate(bus)
    return kinds if output.max_kvar > output.min_kvar else kinds[:1]


def _new_kinds(choice: Choice) -> KindTable:
    """Tabulate what each new unit of a choice may be, in per unit, with the generators first."""
    kinds = np.zeros(choice.generators + choice.capacitors, KIND)
    kinds["own_site"] = NOWHERE

    generators = kinds[: choice.generators]
    generators["is_generator"] = True
    generators["follows_profile"] = True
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


def owners_units(
    circuit: Circuit, choice: Choice, siting: Siting, units: UnitTable
) -> tuple[Unit, ...]:
    """List the setpoints, and the new units that inject anything, in the order of their buses."""
    buses = siting.site_buses[units["site"]]
    kva = (units["power"] * KW_PER_UNIT).round(_DECIMALS) + 0  # Adding 0 leaves no −0.
    by_bus: dict[int, Unit] = {}
    for output in choice.dispatch:
        number = circuit.index.bus[output.bus]
        bus = circuit.network.buses[number]
        change = complex(kva[buses == number].sum())
        by_bus[number] = output.nearest(bus.gen_kw + change.real, bus.gen_kvar + change.imag)
    for row, number in enumerate(buses.tolist()):
        if number != NOWHERE and number not in by_bus and kva[row]:
            p_kw = float(kva[row].real)
            if choice.follows_profile and units["follows_profile"][row] and not p_kw:
                p_kw = _TOKEN_KW
            by_bus[number] = Unit(circuit.network.buses[number].id, p_kw, float(kva[row].imag))
    return tuple(by_bus[number] for number in sorted(by_bus))


def want(circuit: Circuit, siting: Siting, units: Sequence[Unit]) -> None:
    """Write units that are within the choice into `siting.wanted`, for `set_units`."""
    siting.wanted[:] = 0
    injecting = [unit for unit in units if unit.p_kw or unit.q_kvar or isinstance(unit, Setpoint)]
    for row, unit in enumerate(injecting):
        number = circuit.index.bus[unit.bus]
        injection = injection_at(number, circuit.network.buses[number], unit)
        site = np.argmax(siting.site_buses == number)
        siting.wanted[row] = site, injection.kva / KW_PER_UNIT, injection.follows_profile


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
        target[row].follows_profile = source[row].follows_profile


@kernel
def set_units(engine: Engine, siting: Siting) -> None:
    """Replace the current units by `siting.wanted`, in the engine's loads and in its hash."""
    keep_best_units(engine, siting)
    for row in range(len(siting.units)):
        node = siting.site_nodes[siting.units[row].site]
        _set_load(engine, node, siting.loads[node])
        siting.placed[node].constant = 0j
        siting.placed[node].following = 0j
    copy_units(siting.wanted, siting.units)
    for row in range(len(siting.units)):
        unit = siting.units[row]
        node = siting.site_nodes[unit.site]
        _set_load(engine, node, engine.nodes[node].load - unit.power)
        if unit.follows_profile:
            siting.placed[node].following += unit.power
        else:
            siting.placed[node].constant += unit.power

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
