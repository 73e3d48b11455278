"""Where limits that cannot be kept conflict, and how near any configuration comes to them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.supply.supply import SupplySearch, can_search_paths
from hybrid_recon.network.network import Network, allowing_loadings, unchecked_copy
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.results.plan import Conflict
from hybrid_recon.solving.preparing.limits import with_only
from hybrid_recon.solving.running.threads import supervise

_MOST_NAMED = 20
_VOLTAGE_STEP_PU, _LOADING_STEP = 2e-5, 2e-4  # below the last digit that is shown


def find_conflict(study: Study, progress: Progress, clock: Clock) -> Conflict | None:
    """Starts from the least violating state. What it meets on its way may violate less."""
    circuit = study.circuit
    if not can_search_paths(circuit) or progress.state is None:
        return None
    flow = flow_of(circuit, progress.state)
    if not {"v_min", "current"} & {fault.kind for fault in flow.violations}:
        return None
    approach = _Approach(study, progress, clock)
    supervise(Progress(clock), lambda: approach.run(flow))
    return approach.conflict


class _Approach:
    """Each kind of limit alone is moved by bisection, until it can only just be kept.

    Voltages are negated throughout, so that for both kinds less is better.
    """

    def __init__(self, study: Study, progress: Progress, clock: Clock) -> None:
        self._study, self._clock = study, clock
        self.conflict: Conflict | None = None  # until `run` has ended
        self._judge, self._paths = Evaluator(study, progress), SupplySearch(study.circuit)

    def run(self, start: Flow) -> None:
        network = self._study.circuit.network
        free = with_only(network, None)

        def lower_limits_up_to(minus_pu: float) -> Network:
            pairs = zip(network.buses, free.buses, strict=True)
            buses = (replace(bus, v_min_pu=min(own.v_min_pu, -minus_pu)) for own, bus in pairs)
            return unchecked_copy(free, buses=buses)

        def loadings_up_to(factor: float) -> Network:
            return allowing_loadings(unchecked_copy(network, buses=free.buses), factor)

        highest_pu = max(bus.v_min_pu for bus in network.buses)
        low, low_is_best = self._least(start, "v_min", lower_limits_up_to, -highest_pu)
        high, high_is_best = self._least(start, "current", loadings_up_to, 1.0)
        faults = [fault for flow in (low, high, start) if flow for fault in flow.violations]
        too_low = sorted((f for f in faults if f.kind == "v_min"), key=lambda f: f.value or 0)
        buses = [fault.id for fault in too_low] + self._paths.hardest_buses() * bool(too_low)
        branches = [fault.id for fault in faults if fault.kind == "current"]
        self.conflict = Conflict(
            buses=tuple(map(str, dict.fromkeys(buses)))[:_MOST_NAMED],
            branches=tuple(map(str, dict.fromkeys(branches)))[:_MOST_NAMED],
            best_v_min_pu=-_worst(low, "v_min") if low else None,
            best_loading_percent=100 * _worst(high, "current") if high else None,
            proven=low_is_best and high_is_best,
        )

    def _least(
        self, best: Flow, kind: str, moved_to: Callable[[float], Network], stated: float
    ) -> tuple[Flow | None, bool]:
        """The state whose worst violation is least, unless one has none; and whether it is."""
        step = _VOLTAGE_STEP_PU if kind == "v_min" else _LOADING_STEP
        impossible, tried = -np.inf, stated
        while (worst := _worst(best, kind)) > impossible + step:
            is_settled, state = self._keeping(moved_to(tried))
            if not is_settled:
                return best, False
            if state is None:
                impossible = tried
            else:
                self._judge.evaluate(state)
                best = flow_of(self._study.circuit, state)
            tried = (impossible + min(worst, _worst(best, kind))) / 2
        return best if worst > -np.inf else None, True

    def _keeping(self, network: Network) -> tuple[bool, Array | None]:
        """Whether the search got to its end, and a state that keeps these limits."""
        circuit, own = build_circuit(network), self._study.circuit
        # Without its rating a coupler is merged, and the weights are then of another graph.
        is_alike = np.array_equal(circuit.node_of_bus, own.node_of_bus)
        evaluator = Evaluator(replace(self._study, circuit=circuit), Progress(self._clock))
        is_settled = (self._paths if is_alike else SupplySearch(circuit)).find_any(evaluator)
        if evaluator.best_score >= INFEASIBLE:
            return is_settled, None
        return True, own.state_with_open(circuit.open_ids(evaluator.engine.best))


def _worst(flow: Flow, kind: str) -> float:
    """Of the violations of a kind: the highest loading, or minus the lowest voltage."""
    sign = -1.0 if kind == "v_min" else 0.01
    values = (sign * (fault.value or 0) for fault in flow.violations if fault.kind == kind)
    return max(values, default=-np.inf)
