"""Branch and bound on the states and the amount together, by ranges alone.

A *node* allows some states of each chain, at the amounts from `low` to `high`. Its *ranges* are
intervals that hold every voltage and flow of its configurations. It is closed only where they show
that each of those breaks a limit. Nothing assumes that a larger amount breaks a limit sooner. The
*nose* is the point of voltage collapse. See "Hosting capacity" in docs/bound.md.
"""

import math
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from hybrid_recon.engine.circuit.circuit import apparent_loads
from hybrid_recon.engine.circuit.growth import Growing
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Flags, SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.hosting.amounts import AmountRanges
from hybrid_recon.models.hosting.paths import GeneratorPath, least_impedances
from hybrid_recon.models.tree.branching import Splits

# The ranges are worked out anew from these multiples of the first amount on, as flows grow.
_NEW_RANGES_AT = (1, 1.3, 4)
# As shares of the amount:
_THINNEST_SPAN = 2e-5
_FIRST_STRIDE = 0.1
_FIRST_DOUBT = 2e-4  # that is passed over, where the ranges cannot see why a configuration fails
_STRIDE_FACTOR = 2


class Judge(Protocol):
    """The power flow, and the best plan that it has found."""

    @property
    def target(self) -> float:
        """The least amount that would be a gain worth finding."""

    def broken_cases(self, state: SwitchStates, amount: float) -> list[int] | None:
        """Try a configuration, which may raise the target, and list the cases that it breaks.

        The worst come first. None means that it fails at every amount.
        """


class _Node(NamedTuple):
    allowed: Flags
    low: float
    high: float
    within: tuple[float, float]  # the amounts that its ranges were worked out for
    is_thorough: bool = False  # whether its ranges are worked out with more effort
    doubt: float = _FIRST_DOUBT


class HostingTree:
    """The search for a configuration that hosts the judge's target or more. It can be resumed."""

    def __init__(self, model: Model, growing: Growing, judge: Judge, cases: list[int]) -> None:
        """Start with the limits of these load cases. Others join once a configuration needs it."""
        self._model = model
        self._growing = growing
        self._judge = judge
        self._cases = cases
        self._splits = Splits(model.chains.chain_of_state)
        self._ranges: dict[tuple[int, tuple[float, float]], AmountRanges] = {}
        self._highest_unproven_amount = 0.0
        self._path = None
        most = growing.addition.most
        if (bus := growing.addition.bus) is not None:
            circuit = growing.circuit
            site = int(circuit.node_of_bus[circuit.index.bus[bus]])
            self._path = GeneratorPath(model, site)
            most = min(most, _amount_at_the_nose(growing, site, least_impedances(model)[site]))
        self._is_off_path = np.zeros(len(model.layout.pieces), dtype=bool)  # in the current node
        all_states = np.ones(len(model.chains.states), dtype=bool)
        # Without any choice, the first ranges are as good at any amount.
        multiples = _NEW_RANGES_AT if len(self._splits.undecided(all_states)) else (1,)
        ends = [*(end for end in judge.target * np.array(multiples) if end < most), most]
        self._stack = [_Node(all_states, *span, span) for span in pairwise(map(float, ends))]

    @property
    def is_done(self) -> bool:
        """Whether no node is left."""
        return not self._stack

    @property
    def bound(self) -> float:
        """An amount above which no configuration keeps the limits."""
        return max(
            self._judge.target, self._highest_unproven_amount, *(n.high for n in self._stack)
        )

    def heed(self, cases: list[int]) -> None:
        """Hold the nodes to the limits of these load cases too, from now on."""
        self._cases += [case for case in cases if case not in self._cases]

    def run(self, clock: Clock) -> None:
        """Search depth first, from the largest amounts down, until done or stopped."""
        while self._stack and not clock.stopped:
            children = self._expand(self._stack[-1])
            self._stack[-1:] = children  # Only now, so that Ctrl-C loses no node.

    def _expand(self, node: _Node) -> list[_Node]:
        """Give the nodes that replace one."""
        node = node._replace(low=max(node.low, self._judge.target))
        if node.low >= node.high:
            return []
        if self._path:
            self._is_off_path = self._path.pieces_off_it(node.allowed)
        allowed = self._narrow(node, node.allowed, node.high)
        if allowed is None:
            return []
        node = node._replace(allowed=allowed)
        at_low = self._narrow_at_low(node, allowed)
        if at_low is None:
            return [self._past_impossible_amounts(node)]
        if self._path and (sides := self._path.split(allowed)):
            return [node._replace(allowed=side) for side in sides]
        if len(self._splits.undecided(at_low)):
            split, _ = self._splits.halve(at_low, lambda states: self._narrow_at_low(node, states))
            return [
                node._replace(allowed=self._splits.keep(allowed, split, side)) for side in (0, 1)
            ]
        others = np.flatnonzero(allowed & ~at_low)
        if len(others):
            return self._without_and_with(node, at_low, int(others[0]))
        return self._judged(node)

    def _narrow(self, node: _Node, allowed: Flags, high: float) -> Flags | None:
        """Return the states that are possible from a node's low amount to `high`, or None."""
        possible = self._within_operations(allowed)
        for case in self._cases:
            if possible is None:
                break
            ranges = self._ranges_of(case, node.within)
            possible = ranges.narrow(
                possible, node.low, high, self._is_off_path, thoroughly=node.is_thorough
            )
        return possible

    def _narrow_at_low(self, node: _Node, allowed: Flags) -> Flags | None:
        return self._narrow(node, allowed, min(node.low * (1 + _THINNEST_SPAN), node.high))

    def _ranges_of(self, case: int, within: tuple[float, float]) -> AmountRanges:
        if not self._growing.has_addition[case]:
            within = (0.0, 1.0)
        if (case, within) not in self._ranges:
            self._ranges[case, within] = AmountRanges(self._model, self._growing, case, *within)
        return self._ranges[case, within]

    def _within_operations(self, allowed: Flags) -> Flags | None:
        """Rule out the states that take too many operations, or return None if all do.

        A configuration takes those of closing everything, plus each of its states' change to that.
        """
        most_operations = self._model.study.max_operations
        if most_operations == np.inf:
            return allowed
        with_all_closed, by_state = self._model.chains.operations()
        least = self._splits.least_by_chain(np.where(allowed, by_state, np.inf))
        spare = most_operations - with_all_closed - least.sum()
        if spare < 0:
            return None
        return allowed & (by_state - least[self._model.chains.chain_of_state] <= spare)

    def _past_impossible_amounts(self, node: _Node) -> _Node:
        """Raise a node's low amount, which is impossible, by the longest strides that are too."""
        node = node._replace(low=node.low * (1 + _THINNEST_SPAN))
        stride = _FIRST_STRIDE
        while node.low < node.high and stride > _THINNEST_SPAN:
            reach = min(node.low * (1 + stride), node.high)
            if self._narrow(node, node.allowed, reach) is None:
                node = node._replace(low=reach)
                stride *= _STRIDE_FACTOR
            else:
                stride /= _STRIDE_FACTOR
        return node

    def _without_and_with(self, node: _Node, lone: Flags, other_state: int) -> list[_Node]:
        """Part a node by the state that a lone configuration has in the chain of `other_state`."""
        chain_of_state = self._model.chains.chain_of_state
        is_of_chain = chain_of_state == chain_of_state[other_state]
        sides = (node.allowed & ~(is_of_chain & lone), node.allowed & (~is_of_chain | lone))
        return [node._replace(allowed=allowed) for allowed in sides]

    def _judged(self, node: _Node) -> list[_Node]:
        """Have the power flow try a lone configuration that the ranges leave at its low amount."""
        state = self._model.chains.configuration(np.flatnonzero(node.allowed))
        broken_cases = self._judge.broken_cases(state, node.low)
        if broken_cases is None:
            return []
        if self._judge.target > node.low:
            return [node]
        if unseen := [case for case in broken_cases if case not in self._cases]:
            self.heed(unseen[:1])
            return [node]
        if not node.is_thorough:
            return [node._replace(is_thorough=True)]
        beyond = min(node.low * (1 + node.doubt), node.high)
        self._highest_unproven_amount = max(self._highest_unproven_amount, beyond)
        return [node._replace(low=beyond, doubt=2 * node.doubt)]


def _amount_at_the_nose(growing: Growing, node: int, least_impedance: float) -> float:
    """Give the kW above which a generator is past the nose, in the case where it gives most.

    Through the impedance Z to its source, that is |V|² / |Z|, and what the loads take on the way.
    """
    factors = cases_of(growing.circuit).values[:, growing.first_column]
    case = int(factors.argmax())
    if factors[case] <= 0 or not least_impedance:
        return math.inf
    circuit = circuit_in(growing.at(0.0), case)
    power = circuit.nodes["v_max"][node] ** 2 / least_impedance + apparent_loads(circuit).sum()
    return KW_PER_UNIT * float(power / factors[case])
