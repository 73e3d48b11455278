"""Held branches, and freeing them with `--unlock`.

A branch is held if the reader of a file took it as fixed, although the owner did not lock it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.index import Ids, Index, split_ids
from hybrid_recon.network.records import Branch

UNLOCK_ALL = "all"


def frees_with_all(branch: Branch) -> bool:
    """Tell whether `--unlock all` frees the branch."""
    return branch.held and branch.kind != "transformer" and branch.locked_end != "both"


def unlocked(index: Index, ids: Ids) -> list[Branch]:
    """Return the branches, with those that these ids name made switchable."""
    branches = list(index.branches)
    freed = set()
    unknown = []
    for text in split_ids(ids):
        if branch_and_bits := index.find_ends(text):
            freed.add(branch_and_bits[0])
        elif text == UNLOCK_ALL:
            freed.update(number for number, branch in enumerate(branches) if frees_with_all(branch))
        else:
            unknown.append(text)
    if unknown:
        raise InputError(f"--unlock: there is no switch {listed(sorted(unknown))}")
    for number in freed:
        branch = branches[number]
        locked_end = None if branch.locked_end == "both" else branch.locked_end
        branches[number] = replace(branch, switchable=True, held=False, locked_end=locked_end)
    return branches


def poles_named(index: Index, gangs: Sequence[int], ids: Ids) -> dict[int, str]:
    """Pick the ids that name one pole of a ganged switch, and give them by branch number.

    `gangs` has a label for each branch, which is equal for the poles of one switch.
    """
    poles_in_gang = Counter(gangs)
    named = [ends[0] for text in split_ids(ids) if (ends := index.find_ends(text))]
    return {
        number: index.branches[number].id for number in named if poles_in_gang[gangs[number]] > 1
    }


def on_loops(index: Index) -> list[bool]:
    """Tell for each branch whether it lies on a loop, or between sources, with all closed."""
    import networkx as nx

    # All sources are one node, so that a path between two of them is a loop.
    node_of = {
        bus.id: "" if bus.kind == "source" else bus.id for bus in index.buses if bus.in_service
    }
    pairs = [
        frozenset((node_of.get(branch.from_bus), node_of.get(branch.to_bus)))
        for branch in index.branches
    ]
    branches_between = Counter(pair for pair in pairs if None not in pair)
    graph = nx.Graph(tuple(pair) for pair in branches_between if len(pair) == 2)
    bridges = {pair for pair in map(frozenset, nx.bridges(graph)) if branches_between[pair] == 1}
    return [pair in branches_between and pair not in bridges for pair in pairs]


def held_on_loops(index: Index) -> list[Branch]:
    """List the held branches that could change a plan, if they were freed."""
    if not any(branch.held for branch in index.branches):
        return []
    return [
        branch
        for branch, is_on_loop in zip(index.branches, on_loops(index), strict=True)
        if is_on_loop and branch.held and branch.locked_end != "both"
    ]


def unlock_advice(held: Sequence[Branch]) -> str:
    """Say what was held and how to free it, or return nothing if nothing was."""
    if not held:
        return ""
    open_first = sorted(held, key=lambda branch: branch.closed)
    names = listed((branch.id for branch in open_first), 4)
    option = "--unlock all" if any(map(frees_with_all, held)) else "--unlock IDS"
    return (
        f"Taken as fixed, though on a loop: {names}. "
        f"If they can be switched, add {option}, which may find a better plan."
    )
