"""Which of the solver's engines a solve may use.

Every engine gives true answers, and a solve takes each where it pays. On networks small enough for
brute force most never pay, so tests and benchmarks force them, or rule their rivals out:

    with using_engines(prices=Use.ALWAYS, enumeration=Use.NEVER):
        plan = solve(network)

This is no part of the public interface.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any


class Use(Enum):
    """When an engine is used, among the studies that it can answer."""

    NEVER = auto()
    WHERE_IT_PAYS = auto()
    ALWAYS = auto()

    def applies(self, pays: bool = True) -> bool:
        """Say whether to use the engine, given whether it is expected to save time."""
        return self is Use.ALWAYS or (self is Use.WHERE_IT_PAYS and pays)


@dataclass(frozen=True)
class Engines:
    """The use of each engine."""

    # Trying every configuration, in place of a bound.
    enumeration: Use = Use.WHERE_IT_PAYS
    # Bounds from Lagrange multipliers, in place of the linear programme.
    prices: Use = Use.WHERE_IT_PAYS
    # Starting the tree again with the LP alone, as soon as prices leave a node to it.
    always_restarts_on_lp: bool = False
    # A second thread from the start, and not only once a solve turns out to be slow.
    second_thread: Use = Use.WHERE_IT_PAYS
    # The ant colony that looks for better plans during a hard proof.
    colony: Use = Use.WHERE_IT_PAYS
    # Solving independent parts apart.
    independent_parts: Use = Use.WHERE_IT_PAYS
    # Gathering the rows of a profile in clusters, and how many to begin with.
    clusters: Use = Use.WHERE_IT_PAYS
    first_cluster_count: int = 8
    # In a restoration, the search on supply paths and the search for few operations.
    supply_paths: Use = Use.WHERE_IT_PAYS
    few_operations: Use = Use.WHERE_IT_PAYS
    # The annealing that gives the proof of a placement a good start.
    annealing: Use = Use.WHERE_IT_PAYS
    # The least time for the search that explains why a study is infeasible.
    least_seconds_to_explain: float = 1.2


_USUAL_ENGINES = Engines()
_engines: ContextVar[Engines] = ContextVar("engines", default=_USUAL_ENGINES)


def engines_in_use() -> Engines:
    """Return the engines for a solve that starts now."""
    return _engines.get()


@contextmanager
def using_engines(**uses: Any) -> Iterator[None]:
    """Change these fields of `Engines` for every solve that starts in the block."""
    token = _engines.set(replace(engines_in_use(), **uses))
    try:
        yield
    finally:
        _engines.reset(token)
