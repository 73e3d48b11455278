"""Which buses are sources and which branches are open, where a table has no column for it."""

import re
from dataclasses import replace

from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.tables.questions import Question
from hybrid_recon.formats.tables.table import Table
from hybrid_recon.network.index import Ids, Index, split_ids
from hybrid_recon.network.records import Branch, Bus

_SOURCE_NAME = re.compile(r"(?i)(sub ?)?station|source|slack|swing|grid|infeed|supply|sub|s/?s")


def named_sources(ids: Ids, buses: list[Bus]) -> list[str]:
    """Check the ids of --sources."""
    names = split_ids(ids)
    if unknown := set(names) - {bus.id for bus in buses}:
        raise InputError(f"--sources: there is no bus {listed(sorted(unknown))}")
    return names


def evident_source(
    table: Table, buses: list[Bus], branches: list[Branch], listed_ids: list[str]
) -> str:
    """Return the one bus at which no branch ends, or ask if another could be the source.

    `listed_ids` are those of the bus table, if there is one.
    """
    receivers = {branch.to_bus for branch in branches}
    roots = [bus for bus in buses if bus.id not in receivers]
    names = [bus.id for bus in roots]
    hint = f" (no branch ends at {listed(names)})" if roots else ""
    if len(roots) == 1:
        doubt = _doubt_about_source(roots[0], buses, branches, listed_ids)
        if doubt is None:
            return names[0]
        hint = f" (no branch ends at {names[0]}, but {doubt})"
    cause = f"{table.sheet.name} marks no source bus{hint}; give --sources IDS"
    raise Question(cause, "sources", names or [bus.id for bus in buses[:1]], "IDS")


def _doubt_about_source(
    root: Bus, buses: list[Bus], branches: list[Branch], listed_ids: list[str]
) -> str | None:
    """Say why the bus at which no branch ends may not be the source, or not the only one.

    A branch may be typed against the flow. A bus table usually starts with its source.
    """
    unloaded = [bus for bus in buses if bus is not root and not (bus.p_kw or bus.q_kvar)]
    if (root.p_kw or root.q_kvar) and (unloaded or root is not buses[0]):
        return "it has load"
    closed = [branch for branch in branches if branch.closed]
    only_sending = {branch.from_bus for branch in closed} - {branch.to_bus for branch in closed}
    first_listed = listed_ids[0] if root.id in listed_ids else None
    for bus in unloaded:
        if bus.id in only_sending or bus.id == first_listed or _SOURCE_NAME.fullmatch(bus.id):
            return f"{bus.id} could be a source too"
    return None


def with_ties_open(table: Table, branches: list[Branch], ids: Ids) -> list[Branch]:
    """Open the branches that --ties names, and close all others."""
    index = Index(table.sheet.name, (), branches)
    rows = set()
    for text in split_ids(ids):
        row = index.find_branch(text)
        if row is None:
            raise InputError(f"--ties: {table.sheet.name} has no branch {text}")
        rows.add(row)
    return [replace(branch, closed=row not in rows) for row, branch in enumerate(branches)]


def require_marked_ties(table: Table, buses: list[Bus], branches: list[Branch]) -> None:
    """Ask for the ties, unless a column gives the states or one branch for each loop is marked."""
    if any(map(table.has, ("closed", "open", "in_service"))):
        return
    loops = len(branches) - sum(bus.kind != "source" for bus in buses)
    marked = sum(not branch.closed for branch in branches)
    if loops < 0 or marked == loops or (table.ties is not None and marked):
        return
    marks = f", {marked} branches that are marked as ties," if marked else ""
    cause = (
        f"{table.sheet.name} has {loops} loops{marks} but no column `closed` to say which "
        "branches are open; give --ties IDS (often they are the last rows)"
    )
    last_rows = branches[len(branches) - loops :]
    raise Question(cause, "ties", [branch.id for branch in last_rows], "IDS")
