"""What a reader kept from moving, and freeing it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.index import Ids, Index, split_ids
from hybrid_recon.network.records import Branch

UNLOCK_ALL = "all"


def frees_with_all(branch: Branch) -> bool:
    """Whether `--unlock all` frees the branch."""
    return branch.held and branch.kind != "transformer" and branch.locked_end != "both"


def unlocked(index: Index, ids: Ids) -> list[Branch]:
    """The branches, with those that these ids name made switchable."""
    branches, freed, unknown = list(index.branches), set(), []
    for text in split_ids(ids):
        if found := index.find_ends(text):
            freed.add(found[0])
        elif text == UNLOCK_ALL:
            freed.update(n for n, branch in enumerate(branches) if frees_with_all(branch))
        else:
            unknown.append(text)
    if unknown:
        raise InputError(f"--unlock: there is no switch {listed(sorted(unknown))}")
    for number in freed:
        end = branches[number].locked_end
        end = None if end == "both" else end
        branches[number] = replace(branches[number], switchable=True, held=False, locked_end=end)
    return branches


def poles_named(index: Index, gangs: Sequence[int], ids: Ids) -> dict[int, str]:
    """By branch: those of the ids that name one pole of a ganged switch."""
    sizes, named = Counter(gangs), filter(None, map(index.find_ends, split_ids(ids)))
    return {branch: index.branches[branch].id for branch, _ in named if sizes[gangs[branch]] > 1}


def on_loops(index: Index) -> list[bool]:
    """By branch: whether it lies on a loop, or on a path between sources, with all closed."""
    import networkx as nx

    place = {
        bus.id: "" if bus.kind == "source" else bus.id for bus in index.buses if bus.in_service
    }
    pairs = [frozenset((place.get(b.from_bus), place.get(b.to_bus))) for b in index.branches]
    parallel = Counter(pair for pair in pairs if None not in pair)
    graph = nx.Graph(tuple(pair) for pair in parallel if len(pair) == 2)
    bridges = {pair for pair in map(frozenset, nx.bridges(graph)) if parallel[pair] == 1}
    return [pair in parallel and pair not in bridges for pair in pairs]


def held_on_loops(index: Index) -> list[Branch]:
    if not any(branch.held for branch in index.branches):
        return []
    pairs = zip(index.branches, on_loops(index), strict=True)
    return [b for b, on_loop in pairs if on_loop and b.held and b.locked_end != "both"]


def unlock_advice(held: Sequence[Branch]) -> str:
    """A sentence that says what was held and how to free it, or nothing."""
    if not held:
        return ""
    names = listed((branch.id for branch in sorted(held, key=lambda branch: branch.closed)), 4)
    option = "--unlock all" if any(map(frees_with_all, held)) else "--unlock IDS"
    return (
        f"Taken as fixed, though on a loop: {names}. "
        f"If they can be switched, add {option}, which may find a better plan."
    )
