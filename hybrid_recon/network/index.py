"""Finding a network's records by their ids, as users spell them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.records import Branch, Bus
from hybrid_recon.network.switches import (
    CLOSED,
    OPEN_BOTH,
    OPEN_FROM,
    OPEN_TO,
    fitted_ends,
    is_parked,
    movable_ends,
    name_of_switch,
    state_of,
    switches_of,
)

Ids = str | int | Iterable[str | int]
_PREFIXED = re.compile(r"(?i)sw?[ _]?(\d+)")
_DASH = re.compile(r"\s*[-–]\s*")


def split_ids(ids: Ids) -> list[str]:
    """Turn "7, 9", [7, 9] or 7 into a list of ids as text, refusing repeats."""
    if isinstance(ids, str):
        ids = ids.split(",")
    parts = ids if isinstance(ids, Iterable) else [ids]
    names = [text for part in parts if (text := str(part).strip())]
    if len(set(names)) < len(names):
        repeated = sorted(name for name, count in Counter(names).items() if count > 1)
        raise InputError(f"the id {listed(repeated)} is repeated in {listed(names)}")
    return names


@dataclass(frozen=True, eq=False)
class Index:
    """Looks records up by id. A record's number is its place in `buses` or `branches`.

    A branch's state has one bit for each end that is open, as `switches.py` defines.
    """

    name: str
    buses: Sequence[Bus]
    branches: Sequence[Branch]

    @cached_property
    def bus(self) -> dict[str, int]:
        """Each bus's number, by its id."""
        return {bus.id: number for number, bus in enumerate(self.buses)}

    @cached_property
    def branch(self) -> dict[str, int]:
        """Each branch's number, by its id."""
        return {branch.id: number for number, branch in enumerate(self.branches)}

    @cached_property
    def switch(self) -> dict[str, tuple[int, int]]:
        """Each switch's branch, and the bits of that branch's state which it sets."""
        return {
            name: (number, bits)
            for number, branch in enumerate(self.branches)
            for name, bits in switches_of(branch).items()
        }

    @cached_property
    def states(self) -> tuple[int, ...]:
        """The present state of each branch."""
        return tuple(map(state_of, self.branches))

    @cached_property
    def has_failures(self) -> bool:
        """Whether any branch has a failure rate."""
        return any(branch.failures_per_year for branch in self.branches)

    @cached_property
    def reliability_model(self) -> str | None:
        """The model of reliability that the branches state, if any does."""
        return next(filter(None, (branch.reliability_model for branch in self.branches)), None)

    @cached_property
    def _between(self) -> dict[frozenset[str], list[int]]:
        """The numbers of the branches between each pair of buses."""
        between = defaultdict(list)
        for number, branch in enumerate(self.branches):
            between[frozenset((branch.from_bus, branch.to_bus))].append(number)
        return between

    @cached_property
    def _parked(self) -> list[int]:
        """The branches that are out of service, and so no open switch until they are unlocked."""
        return [number for number, branch in enumerate(self.branches) if is_parked(branch)]

    def place_of(self, device: str) -> tuple[int, int]:
        """Give the branch and the bits of a switch, or of a protective device that is no switch.

        That goes by its branch's id, with ":from" or ":to" if a switch has that id already.
        """
        if device in self.switch:
            return self.switch[device]
        number = self.branch[device if device in self.branch else device.rpartition(":")[0]]
        return number, OPEN_BOTH & ~fitted_ends(self.branches[number])

    def find_switch(self, text: str) -> str | None:
        """Find the id of the switch that is meant by an id, by "s7", or by a pair of buses."""
        if text in self.switch:
            return text
        if (as_in_opendss := text.lower().removeprefix("line.")) in self.switch:
            return as_in_opendss
        if f"{text}.0" in self.switch:  # as a spreadsheet may have saved it
            return f"{text}.0"
        if (prefixed := _PREFIXED.fullmatch(text)) and prefixed[1] in self.switch:
            return prefixed[1]
        if (branch_and_end := self._find_pair(text)) is None:
            return None
        number, near_end = branch_and_end
        # Of two switches, the one that is open now, or else the one at the bus named first.
        wanted = self.states[number] or near_end
        switches = switches_of(self.branches[number])
        return max(switches, key=lambda name: switches[name] & wanted)

    def find_ends(self, text: str) -> tuple[int, int] | None:
        """Find a switch's branch and bits, or a whole branch with both of its ends."""
        if text in self.switch:
            return self.switch[text]
        if (number := self.find_branch(text)) is None:
            return None
        switch = None if self._find_pair(text) else self.find_switch(text)
        return (number, OPEN_BOTH) if switch is None else self.switch[switch]

    def find_branch(self, text: str) -> int | None:
        """Find the branch that is meant by its id, or by any spelling of one of its switches."""
        for spelling in (text, f"line:{text}"):
            if spelling in self.branch:
                return self.branch[spelling]
        switch = self.find_switch(text)
        return None if switch is None else self.switch[switch][0]

    def _find_pair(self, text: str) -> tuple[int, int] | None:
        """Find the branch between the buses of a text like "7-8", and its end at the first."""
        text = text.strip("()")
        for dash in _DASH.finditer(text):
            first = text[: dash.start()]
            second = text[dash.end() :]
            numbers = self._between.get(frozenset((first, second)), [])
            if len(numbers) > 1:
                ids = listed(self.branches[number].id for number in numbers)
                raise InputError(f"{text} may be any of the branches {ids}; give its id")
            if numbers:
                at_from = self.branches[numbers[0]].from_bus == first
                return numbers[0], OPEN_FROM if at_from else OPEN_TO
        return None

    def switch_ids(self, ids: Ids) -> list[str]:
        """Turn the user's spellings of the switches to open into their ids."""
        names = []
        for text in split_ids(ids):
            if (name := self.find_switch(text)) is None:
                raise InputError(f"cannot open {text!r}: {self.name} has no such switch or branch")
            names.append(name)
        return split_ids(names)  # Two spellings may mean one switch.

    def states_with_open(self, ids: Ids) -> list[int]:
        """Give each branch's state if exactly these switches are open."""
        states = [CLOSED] * len(self.branches)
        for number in self._parked:
            states[number] = OPEN_BOTH
        for name in self.switch_ids(ids):
            number, bits = self.switch[name]
            states[number] |= bits
        return states

    def open_ids(self, states: Iterable[int]) -> tuple[str, ...]:
        """List the switches that are open when the branches have these states."""
        return tuple(
            name
            for branch, state in zip(self.branches, states, strict=True)
            if state and not is_parked(branch)
            for name, bits in switches_of(branch).items()
            if state & bits
        )

    def moved_locks(self, open_ids: Ids) -> list[str]:
        """List the locked or held switches that would move, if exactly these were open."""
        states = self.states_with_open(open_ids)
        return [
            name
            for branch, now, state in zip(self.branches, self.states, states, strict=True)
            if state != now
            for name, bits in switches_of(branch).items()
            if (state ^ now) & bits & ~movable_ends(branch)
        ]

    def name_of(self, switch: str) -> str | None:
        """Give the owner's name for the switch with this id, if it has one."""
        number, _ = self.place_of(switch)
        return name_of_switch(self.branches[number], switch)
