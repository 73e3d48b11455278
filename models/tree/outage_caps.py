"""Caps on reliability by sections and on N-1, which no relaxation of the power flow sees.

Each has a bound of its own on a node, with a reduced cost for each state. Like the objective's,
those add up over the chains. So for any multiplier μ ≥ 0, a configuration within the cap has

    objective ≥ objective + μ · (capped measure − cap),

and the right side is least where each chain takes its state of least combined reduced cost.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.outages import OutageStudy, after_an_outage
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers
from hybrid_recon.engine.study.measures import N1_UNSERVED
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.outages.security import UnservedBound
from hybrid_recon.models.supply.supply import can_search_paths
from hybrid_recon.models.tree.outage_bounds import ZoneSum
from hybrid_recon.models.tree.proof import Proof

# The multipliers that are tried, as multiples of the objective's headroom over the cap's.
_MULTIPLIERS = 2.0 ** np.arange(-5, 4)


class _MeasureBound(Protocol):
    """A lower bound on a measure, over the configurations of some allowed states."""

    reduced_costs: Floats  # of the last bound. A state that is not allowed has infinity.

    def bound(self, allowed: Flags) -> float:
        """Work the bound out."""


class _Slack(NamedTuple):
    """How far a node's bound on a capped measure is below the cap, and what each state takes."""

    left: float
    reduced_costs: Floats


class OutageCaps:
    """One thread's bounds on those caps. What it tells is about the node that it narrowed last."""

    def __init__(self, proof: Proof) -> None:
        model = proof.model
        self._splits = proof.splits
        self._edge_of_state = model.chains.edge_of_state
        self._is_arc = model.chains.edge_of_state < 0
        self._chain_of_state = model.chains.chain_of_state
        self._slacks: list[_Slack] = []
        self._caps: list[tuple[float, _MeasureBound]] = []
        for measure, cap in model.objective.caps.items():
            if measure in model.study.by_sections:
                self._caps.append((cap, ZoneSum(model, {measure: 1.0})))
            elif measure is N1_UNSERVED and _can_bound_n1(model):
                self._caps.append((cap, _n1_bound(model, proof.progress.clock.stop_flag)))

    def narrow(self, allowed: Flags) -> Flags | None:
        """Return the allowed states that can keep the caps, or None if no configuration can."""
        self._slacks = []
        for cap, measure in self._caps:
            left = cap - measure.bound(allowed)
            if left < 0:
                return None
            allowed = allowed & (measure.reduced_costs <= left)
            self._slacks.append(_Slack(left, np.where(allowed, measure.reduced_costs, 0.0)))
        return allowed

    def within(self, headroom: float, reduced_costs: Floats, allowed: Flags) -> Flags:
        """Return the allowed states that can keep the caps and add less than `headroom`.

        `reduced_costs` are those of the objective's bound.
        """
        for slack in self._slacks:
            if not (math.isfinite(headroom) and slack.left > 0):
                continue
            for multiplier in _MULTIPLIERS * headroom / slack.left:
                costs = np.where(allowed, reduced_costs + multiplier * slack.reduced_costs, np.inf)
                least = self._splits.least_by_chain(costs)
                if least.sum() == math.inf:
                    return np.zeros_like(allowed)
                rises = least.sum() + costs - least[self._chain_of_state]
                allowed = allowed & (rises - multiplier * slack.left < headroom)
        return allowed

    def split(self, allowed: Flags, chosen: Integers) -> int | None:
        """Choose a split of a node whose relaxation favours these states, or None if none is left.

        The junctions' supply comes first, since the bounds need it. Then comes the chain whose
        chosen state takes most of a slack that the chosen states exceed, or else the longest.
        The end at which an edge opens hardly matters, and comes last.
        """
        splits = self._splits
        is_undecided = np.isin(self._chain_of_state, splits.undecided(allowed))
        open_arcs = np.flatnonzero(allowed & self._is_arc & is_undecided)
        if len(open_arcs):
            chosen_arcs = np.intersect1d(open_arcs, chosen)
            return splits.beside_arc(int(chosen_arcs[0] if len(chosen_arcs) else open_arcs[0]))

        states = np.flatnonzero(allowed)
        is_last_of_edge = np.zeros_like(allowed)
        is_last_of_edge[states] = np.diff(self._edge_of_state[states], append=-2) != 0
        is_last_of_edge |= allowed & self._is_arc
        if not len(splits.undecided(is_last_of_edge)):
            return int(splits.halves(allowed)[0]) if is_undecided.any() else None
        halves = splits.halves(is_last_of_edge)
        scores = np.bincount(self._chain_of_state[is_last_of_edge]).astype(float)
        for slack in self._slacks:
            if slack.reduced_costs[chosen].sum() > slack.left:
                scores = slack.reduced_costs[chosen]
        return int(halves[scores[self._chain_of_state[halves]].argmax()])


def _can_bound_n1(model: Model) -> bool:
    """Say whether the optimistic power flow holds, and the load cases are few and real rows."""
    study = model.study
    return can_search_paths(study.circuit) and not (study.has_means or study.has_many_cases)


def _n1_bound(model: Model, stop: Flags) -> UnservedBound:
    """Set up the bound on N-1. Any load case gives one, so it takes the one that is worst now."""
    circuit = model.study.circuit
    worst_case = OutageStudy(circuit, stop).of(nearest_radial_state(circuit)).case
    return UnservedBound(model.chains, after_an_outage(circuit, worst_case), stop)
