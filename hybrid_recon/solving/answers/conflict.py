"""Where limits that cannot be kept conflict, and how near any configuration comes to them.

The lower voltage limits and the ratings are examined apart, each kind with no other limit. Its
limits are eased by bisection, until some configuration only just keeps them.

A level says how far a kind of limit is broken, or eased. For ratings it is a loading, where 1 is
the rating. For voltages it is minus the voltage in pu, so that for both kinds less is better.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.supply.supply import SupplySearch, can_search_paths
from hybrid_recon.network.network import Network, allowing_loadings, unchecked_copy
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Conflict
from hybrid_recon.results.violations import Violation
from hybrid_recon.solving.preparing.limits import with_only
from hybrid_recon.solving.running.threads import supervise

_MOST_NAMED = 20
# By the kind of violation. The resolutions are below the last digit that is shown.
_RESOLUTION = {"v_min": 2e-5, "current": 2e-4}
_LEVEL_PER_VALUE = {"v_min": -1.0, "current": 0.01}


class _Nearest(NamedTuple):
    """How near to one kind of limit a configuration comes."""

    flow: Flow | None  # None if that kind alone can be kept
    is_proven: bool  # whether no configuration comes nearer


def find_conflict(study: Study, progress: Progress, clock: Clock) -> Conflict | None:
    """Explain an infeasible study, starting from the least violating state in `progress`.

    A state that it meets on its way is offered to `progress`, since it may violate less.
    """
    if not can_search_paths(study.circuit) or progress.state is None:
        return None
    flow = flow_of(study.circuit, progress.state)
    if not any(violation.kind in _RESOLUTION for violation in flow.violations):
        return None
    search = _ConflictSearch(study, progress, clock)
    supervise(Progress(clock), partial(search.run, flow))
    return search.conflict


class _ConflictSearch:
    def __init__(self, study: Study, progress: Progress, clock: Clock) -> None:
        self.conflict: Conflict | None = None  # until `run` has ended
        self._study = study
        self._clock = clock
        self._network = study.circuit.network
        self._without_limits = with_only(self._network, None)
        self._evaluator = Evaluator(study, progress)
        self._paths = SupplySearch(study.circuit)

    def run(self, start: Flow) -> None:
        """Approach both kinds of limit from the flow `start`, and set `conflict`."""
        highest_limit_pu = max(bus.v_min_pu for bus in self._network.buses)
        voltages = self._approach(start, "v_min", self._with_lower_limits, -highest_limit_pu)
        ratings = self._approach(start, "current", self._with_ratings, 1.0)
        violations: list[Violation] = []
        for flow in (voltages.flow, ratings.flow, start):
            if flow:
                violations += flow.violations
        branches = [violation.id for violation in violations if violation.kind == "current"]
        self.conflict = Conflict(
            buses=_first_few(self._low_buses(violations)),
            branches=_first_few(branches),
            best_v_min_pu=-_level(voltages.flow, "v_min") if voltages.flow else None,
            best_loading_percent=100 * _level(ratings.flow, "current") if ratings.flow else None,
            proven=voltages.is_proven and ratings.is_proven,
        )

    def _low_buses(self, violations: list[Violation]) -> list[str | None]:
        """List the buses that stay too low, the lowest first, and then those hardest to supply."""
        too_low = [violation for violation in violations if violation.kind == "v_min"]
        if not too_low:
            return []
        too_low.sort(key=lambda violation: violation.value or 0)
        return [*(violation.id for violation in too_low), *self._paths.hardest_buses()]

    def _with_lower_limits(self, level: float) -> Network:
        """Return the network with its lower voltage limits alone, eased to this level."""
        buses = [
            replace(free_bus, v_min_pu=min(bus.v_min_pu, -level))
            for bus, free_bus in zip(self._network.buses, self._without_limits.buses, strict=True)
        ]
        return unchecked_copy(self._without_limits, buses=buses)

    def _with_ratings(self, level: float) -> Network:
        """Return the network with its ratings alone, eased to this level."""
        network = unchecked_copy(self._network, buses=self._without_limits.buses)
        return allowing_loadings(network, level)

    def _approach(
        self, best: Flow, kind: str, eased_to: Callable[[float], Network], stated_level: float
    ) -> _Nearest:
        """Bisect between the level that `best` reaches and one that nothing can keep."""
        impossible_level = -math.inf
        level = stated_level
        best_level = _level(best, kind)
        while best_level > impossible_level + _RESOLUTION[kind]:
            is_settled, state = self._find_state_within(eased_to(level))
            if not is_settled:
                return _Nearest(best, is_proven=False)
            level_before = best_level
            if state is None:
                impossible_level = level
            else:
                self._evaluator.evaluate(state)
                best = flow_of(self._study.circuit, state)
                best_level = _level(best, kind)
            level = (impossible_level + min(level_before, best_level)) / 2
        return _Nearest(best if best_level > -math.inf else None, is_proven=True)

    def _find_state_within(self, network: Network) -> tuple[bool, SwitchStates | None]:
        """Search for a state within a network's limits. Say if the search ended, and give any."""
        original = self._study.circuit
        circuit = build_circuit(network)
        # Without its rating a coupler is merged, and the search then needs another graph.
        is_same_graph = np.array_equal(circuit.node_of_bus, original.node_of_bus)
        paths = self._paths if is_same_graph else SupplySearch(circuit)
        evaluator = Evaluator(replace(self._study, circuit=circuit), Progress(self._clock))
        is_settled = paths.find_any(evaluator)
        if evaluator.best_score >= INFEASIBLE:
            return is_settled, None
        return True, original.state_with_open(circuit.open_ids(evaluator.engine.best))


def _level(flow: Flow, kind: str) -> float:
    """Return the level of a flow's worst violation of one kind, or minus infinity without any."""
    values = [violation.value or 0 for violation in flow.violations if violation.kind == kind]
    return max((_LEVEL_PER_VALUE[kind] * value for value in values), default=-math.inf)


def _first_few(ids: list[str | None]) -> tuple[str, ...]:
    """Return the first few ids, without repeats."""
    return tuple(str(name) for name in dict.fromkeys(ids))[:_MOST_NAMED]
