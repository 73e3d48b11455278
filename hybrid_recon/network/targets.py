"""What a column of a profile, or a reading, says about a network's buses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from numpy.typing import ArrayLike

from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.network.profile import CONSTANT, GENERATION, LOAD, V_SET, Profile, ProfileBuilder
from hybrid_recon.network.records import Bus, capacitor_kvar

FACTORS = ("load", "generation", "storage")
READINGS = ("p_kw", "q_kvar", "gen_kw", "gen_kvar", "v_set_pu")  # Each is a field of a `Bus`.
_FIELDS = {"load": ("p_kw", "q_kvar"), "generation": ("gen_kw", "gen_kvar")}


class Target(NamedTuple):
    bus: str | None  # None is every bus without a column of its own. A power is then their total.
    quantity: str  # one of `FACTORS` or `READINGS`


def powers_kva(bus: Bus, is_balanced: bool) -> dict[str, complex]:
    """What each of `FACTORS` scales, and the capacitors, which none does."""
    storage = complex(bus.storage_kw, bus.storage_kvar)
    capacitor = 1j * capacitor_kvar(bus) * is_balanced  # On three phases they are no records.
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
    """What no column gives stays as it is in the network. Where only P is given, Q follows it.

    Targets may name `parts` instead of buses: records that add up to the bus at their place.
    """
    parts = parts or list(enumerate(network.buses))
    builder, is_balanced = ProfileBuilder(network, labels, hours), phases_of(network) is None
    numbers = {target: builder.column(values) for target, values in columns.items()}
    powers = [powers_kva(bus, is_balanced) for _, bus in parts]
    for kind, quantity, rest in (
        ("load", LOAD, "storage"),
        ("generation", GENERATION, "capacitor"),
    ):
        totals = _totals(network.name, [bus for _, bus in parts], powers, kind, numbers)
        for (place, bus), own in zip(parts, powers, strict=True):
            follows_the_rest = numbers.get(Target(None, rest), CONSTANT)
            for column, kva in _terms(bus, kind, own[kind], numbers, totals):
                builder.add(quantity, place, column, kva)
            # A bus's own reading is of all that it draws, or gives.
            has_p, has_q = (Target(bus.id, field) in numbers for field in _FIELDS[kind])
            kva = complex(own[rest].real * (not has_p), own[rest].imag * (not has_q))
            builder.add(quantity, place, follows_the_rest, kva)
    add_set_voltages(builder, numbers)
    return builder.finish(reading)


def _totals(
    name: str,
    buses: list[Bus],
    powers: list[dict[str, complex]],
    kind: str,
    numbers: dict[Target, int],
) -> complex:
    """The present P and Q that a total is shared in proportion to."""
    sharing = (
        own[kind]
        for bus, own in zip(buses, powers, strict=True)
        if bus.in_service and not any(Target(bus.id, q) in numbers for q in (kind, *_FIELDS[kind]))
    )
    total = sum(sharing, 0j)
    for field, amount in zip(_FIELDS[kind], (total.real, total.imag), strict=True):
        if Target(None, field) in numbers and not amount:
            raise InputError(f"{name} has no {field} by which to share out a total")
    return total


def _terms(
    bus: Bus, kind: str, kva: complex, numbers: dict[Target, int], totals: complex
) -> list[tuple[int, complex]]:
    """A bus's P and its Q, each as a column and the kVA for a unit of that."""
    own_p, own_q, all_p, all_q = (
        numbers.get(Target(name, field)) for name in (bus.id, None) for field in _FIELDS[kind]
    )
    own_factor = numbers.get(Target(bus.id, kind))
    column, amount = own_factor or numbers.get(Target(None, kind), CONSTANT), kva
    is_shared = not (own_factor or own_p or own_q)
    if all_p and is_shared:
        column, amount = all_p, kva / totals.real
    active, reactive = (column, complex(amount.real)), (column, 1j * amount.imag)
    if own_p:
        active = own_p, 1 + 0j
        reactive = (own_p, 1j * kva.imag / kva.real) if kva.real else reactive
    if own_q or (all_q and is_shared):
        reactive = (own_q, 1j) if own_q else (int(all_q or 0), 1j * kva.imag / totals.imag)
    return [active, reactive]


def add_set_voltages(builder: ProfileBuilder, numbers: Mapping[Target, int]) -> None:
    """On three phases they are factors on each source's own setting."""
    model = phases_of(builder.network)
    own_pu = {shunt.bus: shunt.set_pu for shunt in model.shunts} if model else {}
    for place, bus in enumerate(builder.network.buses):
        of_sources = numbers.get(Target(None, "v_set_pu")) if bus.kind == "source" else None
        if column := numbers.get(Target(bus.id, "v_set_pu"), of_sources):
            builder.add(V_SET, place, column, 1 / own_pu.get(place, 1.0))
        elif bus.kind != "load":
            builder.add(V_SET, place, CONSTANT, 1.0 if model else bus.v_set_pu)
