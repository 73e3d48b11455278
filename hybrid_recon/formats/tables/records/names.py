"""Bus ids that are spelled in two ways, or misspelled, in a table of branches."""

import difflib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from hybrid_recon.errors import InputError
from hybrid_recon.formats.tables.table import Table
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.records import Branch, Bus

_MOST_COMPARED = 2000  # ids, since comparing spellings is slow
_LEAST_LIKENESS = 0.75


def usual_spellings(listed_ids: Collection[str], end_ids: Sequence[str]) -> dict[str, str]:
    """Map each other spelling of a bus, such as "Farm" for "farm" or 1.0 for 1, to one spelling.

    Ids that the bus table lists side by side are different buses, however alike they are.
    """
    listed = set(listed_ids)
    if listed.issuperset(end_ids):
        return {}
    spellings = defaultdict(list)
    for name in dict.fromkeys([*listed_ids, *end_ids]):
        spellings[_plain(name)].append(name)
    usual: dict[str, str] = {}
    for names in spellings.values():
        if len(names) > 1 and len(listed.intersection(names)) < 2:
            whole_number = [name for name in names if f"{name}.0" in names]
            usual |= dict.fromkeys(names, (whole_number or names)[0])
    return usual


def _plain(name: str) -> str:
    """Strip an id of what typing and spreadsheets change: case, spaces and idle zeros."""
    if number := re.fullmatch(r"0*(\d+)(\.0+)?", name):
        return number[1]
    if len(name) == 1:  # Papers do give the names A and a to different buses.
        return name
    # A gap between two digits counts: 1_12 is not 11_2.
    return re.sub(r"(?<!\d)[\s_]+|[\s_]+(?!\d)", "", unicodedata.normalize("NFKC", name).casefold())


def refuse_misspelled_buses(
    table: Table, buses: list[Bus], branches: list[Branch], unlisted: Collection[str]
) -> None:
    """Refuse a bus that only the branch table names, if it looks like a slip of the pen.

    A list of loads may leave junctions out. But a misspelled end makes a new bus that leads
    nowhere, and leaves some bus without supply or is spelled nearly like another.
    """
    suspects = {bus.id for bus in buses if bus.id in unlisted and bus.kind != "source"}
    if not suspects:
        return
    ends = Counter(end for branch in branches for end in (branch.from_bus, branch.to_bus))
    others = [bus for bus in buses if bus.id not in unlisted]
    # A table that lists a bus without load seems to list every bus.
    seems_complete = any(not (bus.p_kw or bus.q_kvar or bus.gen_kw) for bus in others)
    is_all_fed = _is_all_fed(buses, branches)
    names = [bus.id for bus in others[:_MOST_COMPARED] if not re.search(r"\d", bus.id)]
    for row, branch in enumerate(branches):
        for column, name in (("from_bus", branch.from_bus), ("to_bus", branch.to_bus)):
            if name not in suspects:
                continue
            alike = difflib.get_close_matches(name, names, 1, _LEAST_LIKENESS)
            is_dead_end = ends[name] == 1
            if (is_dead_end and (alike or seems_complete)) or (
                not is_all_fed and (is_dead_end or alike)
            ):
                raise _misspelled(table, row, column, name, alike)


def _misspelled(table: Table, row: int, column: str, name: str, alike: list[str]) -> InputError:
    hint = f" (is it {alike[0]}?)" if alike else ""
    cause = (
        f"bus {name} has no load of its own listed, and may be misspelled{hint}; "
        "correct it, or list it with a load of 0"
    )
    return table.error(row, column, cause)


def _is_all_fed(buses: list[Bus], branches: list[Branch]) -> bool:
    """Tell whether closed branches join every bus to a source."""
    position = {bus.id: number for number, bus in enumerate(buses)}
    closed = [branch for branch in branches if branch.closed]
    group = joined_groups(
        len(buses),
        [position[branch.from_bus] for branch in closed],
        [position[branch.to_bus] for branch in closed],
    )
    fed_groups = {group[position[bus.id]] for bus in buses if bus.kind == "source"}
    return fed_groups.issuperset(group)
