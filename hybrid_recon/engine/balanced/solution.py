"""A solved state, from either power flow, and the quantities read from it."""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import KW_PER_UNIT, LIMIT_SLACK


@dataclass(frozen=True, eq=False)
class Solution:
    state: Array
    voltage: Array  # of each node; 0 where it is unfed
    current: Array  # through each edge's series impedance, from tail to head
    shifted: bool  # whether the angles include phase shifts, which a sweep can leave out

    @property
    def fed(self) -> Array:
        return self.voltage != 0


@dataclass(frozen=True, eq=False)
class Reading:
    """Per-unit quantities by node, branch or edge."""

    magnitude: Array  # by node
    voltage_excess: Array  # by node: how far outside its limits, or 0
    end_current: Array  # [branch, end]; NaN in a fixed coupler
    end_power: Array  # [branch, end], flowing into the branch
    loading: Array  # by branch; NaN without a rating
    overload: Array  # by branch: the loading above 1, or 0
    transit_kw: Array  # by edge, at its receiving end
    amp_km: float
    km: float

    @property
    def loss_kw(self) -> float:
        return float(np.nansum(self.end_power.real)) * KW_PER_UNIT

    def violation(self, max_transit_kw: float = np.inf) -> float:
        transit = self.transit_kw / max_transit_kw - 1
        excess = self.voltage_excess.sum() + self.overload.sum()
        return float(excess + transit[transit > LIMIT_SLACK].sum())

    def value(self, goal: Goal) -> float:
        """The goal's electrical terms."""
        return (
            goal.per_kw_loss * self.loss_kw + goal.per_amp_km * self.amp_km + goal.per_km * self.km
        )


def measure(circuit: Circuit, solution: Solution) -> Reading:
    nodes, edges, state = circuit.nodes, circuit.edges, solution.state
    magnitude = np.abs(solution.voltage)
    excess = np.maximum(nodes["v_min"] - magnitude, magnitude - nodes["v_max"])
    limited = solution.fed & ~nodes["is_source"]
    ends = np.stack([solution.voltage[edges["tail"]], solution.voltage[edges["head"]]], axis=1)
    if solution.shifted:
        ends[:, 0] *= np.exp(-1j * edges["shift"])

    known = np.flatnonzero(circuit.edge_of_branch >= 0)
    edge = circuit.edge_of_branch[known]
    weights = circuit.sections.end_current_weights(known, edges[edge])
    inputs = np.column_stack([solution.current, ends])[edge]
    through = np.einsum("bek,bk->be", weights, inputs) * [1, -1]
    dangling = circuit.shunts[edge, :, state[edge]] * ends[edge]
    current = np.full((len(circuit.edge_of_branch), 2), np.nan, dtype=complex)
    current[known] = np.where((state[edge] == 0)[:, None], through, dangling)
    power = current.copy()
    power[known] = ends[edge] * current[known].conj()

    limit = circuit.sections.limit
    loading = np.where(np.isfinite(limit).any(axis=1), (abs(current) / limit).max(axis=1), np.nan)
    closed = np.zeros(len(loading), dtype=bool)
    closed[known] = state[edge] == 0
    return Reading(
        magnitude=magnitude,
        voltage_excess=np.where(limited & (excess > LIMIT_SLACK), excess, 0),
        end_current=abs(current),
        end_power=power,
        loading=loading,
        overload=np.where(closed & (loading > 1 + LIMIT_SLACK), loading - 1, 0),
        transit_kw=_transit(edges, ends, solution.current) * KW_PER_UNIT,
        amp_km=float(np.sum(abs(solution.current) * edges["amperes"] * edges["length_km"])),
        km=float(edges["length_km"][(state == 0) & (ends[:, 1] != 0)].sum()),
    )


def _transit(edges: Array, ends: Array, current: Array) -> Array:
    """The active power that each edge delivers, whichever way it flows."""
    at_tail = (ends[:, 0] / edges["ratio"] * current.conj()).real
    at_head = (ends[:, 1] * current.conj()).real
    return np.maximum(np.maximum(at_head, -at_tail), 0)
