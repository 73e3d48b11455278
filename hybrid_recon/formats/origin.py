"""Writing a user's own file again, with nothing changed but the switch states."""

from dataclasses import dataclass, fields, replace
from operator import attrgetter
from typing import Any, TypeVar

from hybrid_recon.network.network import Network, origin_of
from hybrid_recon.network.placing import Unit
from hybrid_recon.network.records import Branch, Bus

Content = TypeVar("Content")
_STUDY_FIELDS = {"v_min_pu", "v_max_pu", "closed", "open_end", "switchable", "locked_end", "held"}
_STUDY_FIELDS |= {"fixed_kvar"}  # Placing a capacitor sets it.
_BUS_DATA, _BRANCH_DATA = (
    attrgetter(*(item.name for item in fields(kind) if item.name not in _STUDY_FIELDS))
    for kind in (Bus, Branch)
)


@dataclass(frozen=True, eq=False)
class Origin:
    """A file's own content, and the records that were read from it."""

    content: Any
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]


def read_from(
    content: object, buses: list[Bus], branches: list[Branch], name: str, warnings: list[str]
) -> Network:
    records = tuple(buses), tuple(branches)
    return Network(*records, name, tuple(warnings), Origin(content, *records))


def original(
    network: Network, kind: type[Content], *, but_for_generation: bool = False
) -> Content | None:
    """The content that the network came from, unless more than switches and limits has changed."""
    origin = origin_of(network)
    if origin is None or not isinstance(origin.content, kind):
        return None
    buses = network.buses
    if but_for_generation and len(buses) == len(origin.buses):
        pairs = zip(buses, origin.buses, strict=True)
        buses = tuple(replace(now, gen_kw=was.gen_kw, gen_kvar=was.gen_kvar) for now, was in pairs)
    same_buses = list(map(_BUS_DATA, buses)) == list(map(_BUS_DATA, origin.buses))
    same_branches = list(map(_BRANCH_DATA, network.branches)) == list(
        map(_BRANCH_DATA, origin.branches)
    )
    return origin.content if same_buses and same_branches else None


def added_generation(network: Network) -> list[Unit]:
    """What the buses inject beyond what the file says."""
    return [
        Unit(now.id, now.gen_kw - was.gen_kw, now.gen_kvar - was.gen_kvar)
        for now, was in zip(network.buses, origin_of(network).buses, strict=True)
        if (now.gen_kw, now.gen_kvar) != (was.gen_kw, was.gen_kvar)
    ]


def has_new_limits_or_locks(network: Network) -> bool:
    origin, locks = origin_of(network), attrgetter("switchable", "locked_end")
    same_locks = list(map(locks, network.branches)) == list(map(locks, origin.branches))
    limits = attrgetter("v_min_pu", "v_max_pu")
    return list(map(limits, network.buses)) != list(map(limits, origin.buses)) or not same_locks
