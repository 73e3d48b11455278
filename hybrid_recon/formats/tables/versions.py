"""The format version of the tables that we write, and reading those of an earlier one.

In version 1, an empty failure rate is 0 and an empty repair time is 1 hour. From version 2 on they
are unknown. Nothing else differs.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hybrid_recon.network.network import Network, index_of, with_filled_cells

NEWEST_VERSION = 2
_EMPTY_IN_VERSION_1 = {"failures_per_year": 0.0, "repair_hours": 1.0}


def version_to_write(network: Network) -> int:
    """Give the earliest version that holds a network, so that earlier releases can read it too."""
    return NEWEST_VERSION if any(_empty_cells(network)) else 1


def migrated_from_version_1(network: Network) -> Network:
    """Fill in what the empty cells of a table of version 1 stood for."""
    branches = list(network.branches)
    cells = list(_empty_cells(network))
    for number, field in cells:
        value: dict[str, Any] = {field: _EMPTY_IN_VERSION_1[field]}
        branches[number] = replace(branches[number], **value)
    return with_filled_cells(network, branches, cells)


def _empty_cells(network: Network) -> Iterator[tuple[int, str]]:
    """Yield the branch and the field of each gap in a network's reliability data, if it has any."""
    if not index_of(network).has_failures:
        return
    for number, branch in enumerate(network.branches):
        if branch.failures_per_year is None:
            yield number, "failures_per_year"
        elif branch.failures_per_year and branch.repair_hours is None:
            yield number, "repair_hours"
