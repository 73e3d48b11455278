"""The file that a network was read from, which a writer can then change instead of replacing."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any, TypeVar

from hybrid_recon.network.network import Network, origin_of
from hybrid_recon.network.records import Branch, Bus

Content = TypeVar("Content")


@dataclass(frozen=True, eq=False)
class Origin:
    """A file's own content, and the records that were read from it."""

    content: Any
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]


def read_from(
    content: object, buses: list[Bus], branches: list[Branch], name: str, warnings: list[str]
) -> Network:
    """Make a network that remembers the content from which its records were read."""
    origin = Origin(content, tuple(buses), tuple(branches))
    return Network(origin.buses, origin.branches, name, tuple(warnings), origin)


def content_of(network: Network, kind: type[Content]) -> Content | None:
    """Return the content that the network was read from, if it is of this kind."""
    origin = origin_of(network)
    if origin is None or not isinstance(origin.content, kind):
        return None
    return origin.content


def original(network: Network, kind: type[Content], may_differ: Collection[str]) -> Content | None:
    """Return the network's content, unless a field beyond `may_differ` has changed since."""
    content = content_of(network, kind)
    if content is None:
        return None
    origin = origin_of(network)
    same_buses = _are_alike(network.buses, origin.buses, Bus, may_differ)
    same_branches = _are_alike(network.branches, origin.branches, Branch, may_differ)
    return content if same_buses and same_branches else None


def _are_alike(
    records: Sequence[object], others: Sequence[object], kind: type, may_differ: Collection[str]
) -> bool:
    names = [field.name for field in fields(kind) if field.name not in may_differ]
    values_of = attrgetter(*names)
    return list(map(values_of, records)) == list(map(values_of, others))
