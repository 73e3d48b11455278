"""A transformer's tap changer: its positions, and its branch at another position.

Position 0 is neutral. The winding that has the taps has 1 + position × step times its rated turns.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

from hybrid_recon.network.records import TAP_NUMBERS, Branch

MOST_POSITIONS = 101
# The fields of a branch that change with its tap.
TAPPED_FIELDS = ("tap_pos", "ratio", "r_ohm", "x_ohm", "g_us", "b_us")


def has_tap(branch: Branch) -> bool:
    """Say whether a branch has a tap changer."""
    return branch.tap_step_percent is not None


def position_of(branch: Branch) -> int:
    """Give the position at which a tap changer stands."""
    return int(branch.tap_pos or 0)


def positions_of(branch: Branch) -> range:
    """List the positions of a branch that has a tap changer."""
    return range(int(cast(float, branch.tap_min)), int(cast(float, branch.tap_max)) + 1)


def turns_at(branch: Branch, position: float) -> float:
    """Give the turns of the tapped winding at a position, as a share of the rated ones."""
    return 1 + position * cast(float, branch.tap_step_percent) / 100


def at_position(branch: Branch, position: int) -> Branch:
    """Give a branch with its tap at another position.

    Its ohms are referred to the to end. So they change only if the taps are on that winding.
    """
    if position == position_of(branch):
        return branch
    factor = turns_at(branch, position) / turns_at(branch, position_of(branch))
    if branch.tap_end != "to":
        return replace(branch, tap_pos=float(position), ratio=branch.ratio * factor)
    return replace(
        branch,
        tap_pos=float(position),
        ratio=branch.ratio / factor,
        r_ohm=branch.r_ohm * factor**2,
        x_ohm=branch.x_ohm * factor**2,
        g_us=branch.g_us / factor**2,
        b_us=branch.b_us / factor**2,
    )


def at_positions(branches: tuple[Branch, ...], positions: Mapping[str, int]) -> list[Branch]:
    """Give all the branches, with some of them, by their ids, at other positions."""
    return [
        at_position(branch, positions[branch.id]) if branch.id in positions else branch
        for branch in branches
    ]


def tap_faults(branch: Branch) -> Iterator[tuple[str, str]]:
    """Yield each faulty column of a branch's tap data, with the cause. Its numbers are finite."""
    numbers = {name: getattr(branch, name) for name in TAP_NUMBERS}
    if branch.tap_end not in ("from", "to", None):
        yield "tap_end", f"must be from or to, not {branch.tap_end!r}"
    if all(number is None for number in numbers.values()):
        return
    for name, number in numbers.items():
        if number is None:
            yield name, f"it is empty, but a tap changer needs all of {', '.join(TAP_NUMBERS)}"
            return
        if name != "tap_step_percent" and number % 1:
            yield name, f"must be a whole position, not {number:g}"
    position, lowest, highest, step_percent = numbers.values()
    if lowest > highest:
        yield "tap_min", f"{lowest:g} is above tap_max, {highest:g}"
    if not lowest <= position <= highest:
        yield "tap_pos", f"{position:g} is not from tap_min to tap_max, {lowest:g} to {highest:g}"
    if highest - lowest >= MOST_POSITIONS:
        yield "tap_max", f"a tap changer may have at most {MOST_POSITIONS} positions"
    if step_percent == 0:
        yield "tap_step_percent", "must not be 0; leave the tap's columns empty if it has none"
    if min(turns_at(branch, lowest), turns_at(branch, highest)) <= 0:
        yield "tap_step_percent", f"steps of {step_percent:g} % leave no turns at the last position"
