"""How a figure, or a row of a table, points into the map."""

from typing import NamedTuple

MAIN = "main"


class Link(NamedTuple):
    story: str = MAIN
    scene: int = -1  # of that story
    find: str = ""  # as for the search, such as "bus 18"


def story_key(kind: str, name: object) -> str:
    return f"{kind} {name}"
