"""A branch's switches: which it has, which are open, and which may move."""

from dataclasses import replace

from hybrid_recon.network.records import Branch

# The state of a branch has one bit for each end that is open.
CLOSED = 0
OPEN_FROM = 1
OPEN_TO = 2
OPEN_BOTH = 3
END_BITS = {None: 0, "from": OPEN_FROM, "to": OPEN_TO, "both": OPEN_BOTH}


def is_own_switch(branch: Branch) -> bool:
    """Tell whether the branch names no switches, and so opens at both ends at once."""
    return branch.from_switch is None and branch.to_switch is None


def switches_of(branch: Branch) -> dict[str, int]:
    """Give each switch's id, and the bits of the state that it sets when open."""
    if is_own_switch(branch):
        return {branch.id: OPEN_BOTH}
    ends = ((branch.from_switch, OPEN_FROM), (branch.to_switch, OPEN_TO))
    return {name: bit for name, bit in ends if name is not None}


def fitted_ends(branch: Branch) -> int:
    """Give the bits of the ends that have a switch."""
    return sum(switches_of(branch).values())


def movable_ends(branch: Branch) -> int:
    """Give the bits of the ends whose switch is neither locked nor held."""
    if not branch.switchable or (branch.locked_end and is_own_switch(branch)):
        return 0
    return fitted_ends(branch) & ~END_BITS[branch.locked_end]


def state_of(branch: Branch) -> int:
    """Give the bits of the ends that are open now."""
    return CLOSED if branch.closed else END_BITS[branch.open_end] & fitted_ends(branch)


def is_parked(branch: Branch) -> bool:
    """Tell whether the branch is out of service, and so no open switch until it is unlocked."""
    return branch.held and not branch.closed and is_own_switch(branch)


def in_state(branch: Branch, state: int) -> Branch:
    """Return the branch with exactly the ends of this state open."""
    if state == state_of(branch):
        return branch
    end = {OPEN_FROM: "from", OPEN_TO: "to"}.get(state, "both")
    return replace(branch, closed=state == CLOSED, open_end=end)


def locked(branch: Branch, bits: int) -> Branch:
    """Return the branch with the switches at these ends locked by the owner."""
    locked_ends = bits | END_BITS[branch.locked_end]
    has_a_free_switch = fitted_ends(branch) & ~locked_ends
    if has_a_free_switch:
        return replace(branch, locked_end="from" if bits == OPEN_FROM else "to")
    if is_parked(branch) or branch.kind == "transformer":
        # Both are fixed already, so only this tells the owner's lock from the reader's hold.
        return replace(branch, switchable=False, locked_end="both")
    return replace(branch, switchable=False, held=False)


def name_of_switch(branch: Branch, switch: str) -> str | None:
    """Give the owner's name for a switch, or else for its branch."""
    if switch == branch.from_switch:
        return branch.from_switch_name or branch.name
    if switch == branch.to_switch:
        return branch.to_switch_name or branch.name
    return branch.name
