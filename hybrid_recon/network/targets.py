"""What a column of a profile, or a reading, says about a network's buses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.profile import (
    CONSTANT,
    GENERATION,
    LOAD,
    STORAGE,
    V_SET,
    Profile,
    ProfileBuilder,
)
from hybrid_recon.network.records import Bus, capacitor_kvar

FACTORS = ("load", "generation", "storage")
READINGS = ("p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu")  # Each is a field of a `Bus`.
GENERATION_QUANTITIES = ("generation", "gen_kw", "gen_kvar")
_ROUNDING_OF_TOTALS = 1e-3  # relative

# Part of a bus's power: a column of the profile, and the kVA for each unit of that column.
Term = tuple[int, complex]


class Target(NamedTuple):
    """What a column gives, and for which bus.

    Without a bus, a factor is for every bus that has no column of its own, and a power is the
    total of all buses.
    """

    bus: str | None
    quantity: str  # one of `FACTORS` or `READINGS`


class _PowerSide(NamedTuple):
    """The names that go with load, or with generation."""

    factor: str
    p: str
    q: str
    unscaled: str  # the part of a bus's power that the factor leaves alone
    quantity: str  # of a `Profile`


_SIDES = (
    _PowerSide("load", "p_kw", "q_kvar", "storage", LOAD),
    _PowerSide("generation", "gen_kw", "gen_kvar", "capacitor", GENERATION),
)


def powers_kva(bus: Bus, is_balanced: bool) -> dict[str, complex]:
    """Split a bus's powers into what each of `FACTORS` scales, and the capacitors."""
    storage = complex(bus.storage_kw, bus.storage_kvar)
    # A three-phase feeder's capacitors are not in its records.
    capacitor = 1j * capacitor_kvar(bus) if is_balanced else 0j
    return {
        "load": complex(bus.p_kw, bus.q_kvar) - storage,
        "generation": complex(bus.gen_kw, bus.gen_kvar) - capacitor,
        "storage": storage,
        "capacitor": capacitor,
    }


def profile_from(
    network: Network,
    labels: Sequence[str],
    hours: ArrayLike,
    columns: Mapping[Target, ArrayLike],
    reading: str = "",
    parts: Sequence[tuple[int, Bus]] = (),
) -> Profile:
    """Make a profile of columns of values.

    What no column gives stays as it is in the network. Where only P is given, Q follows it.
    Targets may name `parts` instead of buses. Each part is a bus's number and a record, and the
    records with one number add up to that bus.
    """
    parts = parts or list(enumerate(network.buses))
    builder = ProfileBuilder(network, labels, hours)
    column_of = {target: builder.column(values) for target, values in columns.items()}
    for side in _SIDES:
        _add_side(builder, side, parts, column_of)
    add_set_voltages(builder, column_of)
    profile = builder.finish(reading)
    if column := column_of.get(Target(None, "generation")):
        return replace(profile, generation_factors=builder.values_of(column))
    return profile


def _add_side(
    builder: ProfileBuilder,
    side: _PowerSide,
    parts: Sequence[tuple[int, Bus]],
    column_of: Mapping[Target, int],
) -> None:
    """Add every part's load, or every part's generation, to the profile that is being built.

    `parts` are as in `profile_from`, and `column_of` gives the builder's column for each target. A
    part with columns of its own follows those. The others share what is left of a total, if the
    profile gives one, and otherwise follow the factor for all buses.
    """
    is_balanced = phases_of(builder.network) is None
    powers = [powers_kva(bus, is_balanced) for _, bus in parts]
    terms_of_named: dict[int, list[Term]] = {}  # by part, for those with a column of their own
    stated: list[Term] = []
    shared_kva = 0j
    for number, (_, bus) in enumerate(parts):
        kva = powers[number][side.factor]
        if any(Target(bus.id, name) in column_of for name in (side.factor, side.p, side.q)):
            terms_of_named[number] = _terms_of_named(bus.id, side, kva, column_of)
            if bus.in_service:
                stated += terms_of_named[number]
        elif bus.in_service:
            shared_kva += kva
    rest_p = _rest_of_total(builder, side.p, column_of, stated, shared_kva)
    rest_q = _rest_of_total(builder, side.q, column_of, stated, shared_kva)
    factor = column_of.get(Target(None, side.factor), CONSTANT)
    factor_of_unscaled = column_of.get(Target(None, side.unscaled), CONSTANT)
    for number, (place, bus) in enumerate(parts):
        kva = powers[number][side.factor]
        active: Term = (rest_p or factor, complex(kva.real))
        reactive: Term = (rest_q or rest_p or factor, 1j * kva.imag)
        for column, amount in terms_of_named.get(number, [active, reactive]):
            builder.add(side.quantity, place, column, amount)
        # A bus's own reading is of all that it draws or gives, with its storage or capacitor.
        unscaled = powers[number][side.unscaled]
        kw = 0.0 if Target(bus.id, side.p) in column_of else unscaled.real
        kvar = 0.0 if Target(bus.id, side.q) in column_of else unscaled.imag
        builder.add(side.quantity, place, factor_of_unscaled, complex(kw, kvar))
        if side.unscaled == "storage":
            builder.add(STORAGE, place, factor_of_unscaled, complex(kw, kvar))


def _terms_of_named(
    name: str, side: _PowerSide, kva: complex, column_of: Mapping[Target, int]
) -> list[Term]:
    """Give the terms for P and for Q of the bus `name`, which has a column of its own.

    A column of power goes before a factor on `kva`, which is its power in the network. Where only
    P has a column, Q keeps its ratio to P.
    """
    factor_of_all = column_of.get(Target(None, side.factor), CONSTANT)
    factor = column_of.get(Target(name, side.factor), factor_of_all)
    active: Term = (factor, complex(kva.real))
    reactive: Term = (factor, 1j * kva.imag)
    if p_column := column_of.get(Target(name, side.p)):
        active = (p_column, 1 + 0j)
        if kva.real:
            reactive = (p_column, 1j * kva.imag / kva.real)
    if q_column := column_of.get(Target(name, side.q)):
        reactive = (q_column, 1j)
    return [active, reactive]


def _rest_of_total(
    builder: ProfileBuilder,
    field: str,
    column_of: Mapping[Target, int],
    stated: list[Term],
    shared_kva: complex,
) -> int | None:
    """Add a column of factors for the buses without columns, so that all add up to a total.

    `stated` are the terms of the other buses, and `shared_kva` is the power that the factors
    scale. Return the column, or None if the profile gives no total of this field.
    """
    if (column := column_of.get(Target(None, field))) is None:
        return None
    is_reactive = field.endswith("kvar")
    part_of = np.imag if is_reactive else np.real
    total = builder.values_of(column)
    rest = total - sum(builder.values_of(other) * part_of(kva) for other, kva in stated)
    rounding = _ROUNDING_OF_TOTALS * abs(total)
    if not part_of(shared_kva):
        if (abs(rest) > rounding).any():
            raise InputError(f"{builder.network.name} has no {field} by which to share out a total")
        return builder.column(np.zeros_like(total))
    is_exceeded = (rest < -rounding) & (total >= 0)
    if is_exceeded.any() and not is_reactive:
        raise InputError(
            f"at {builder.labels[is_exceeded.argmax()]}, the profile's total {field} is less than "
            "its columns for single buses add up to; a total includes them"
        )
    return builder.column(rest / part_of(shared_kva))


def add_set_voltages(builder: ProfileBuilder, column_of: Mapping[Target, int]) -> None:
    """Add the voltage that each source or generator holds, from its column or from the network.

    On three phases a profile holds factors on each source's own setting.
    """
    model = phases_of(builder.network)
    setting_pu = {shunt.bus: shunt.set_pu for shunt in model.shunts} if model else {}
    for place, bus in enumerate(builder.network.buses):
        of_sources = column_of.get(Target(None, "v_set_pu")) if bus.kind == "source" else None
        if column := column_of.get(Target(bus.id, "v_set_pu"), of_sources):
            builder.add(V_SET, place, column, 1 / setting_pu.get(place, 1.0))
        elif bus.kind != "load":
            builder.add(V_SET, place, CONSTANT, 1.0 if model else bus.v_set_pu)
