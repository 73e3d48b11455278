"""What the threads of one proof share."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hybrid_recon.engine.circuit.circuit import apparent_loads
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress, check_bound
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.study.measures import AMP_KM, KM, LOSS, OPERATIONS, SHED
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.blocks import Inequality
from hybrid_recon.models.prices.dual import Dual, Prices, can_price
from hybrid_recon.models.tree.branching import Splits
from hybrid_recon.models.tree.frontier import Fork, Frontier, Node

# Gets configurations rounded from fractional solutions, to improve and evaluate.
Polish = Callable[[Array], object]

_HANDOVERS_BEFORE_RESTART = 8
_LIMITS_MATTER = 0.15  # if this share of the root's gap is still open by then


@dataclass
class WarmStart:
    """What one proof can pass to the next on the same model. None of it is a claim."""

    splits: Splits
    cuts: Array | None = None  # their recipes
    prices: Prices | None = None  # of the root
    room: float = 0.0  # from the root's bound to the cutoff, as a share of the objective
    inequalities: list[Inequality] = field(default_factory=list)  # Threads only add to them.
    tree: Fork = field(default_factory=Fork)  # of the first proof; any split is valid in any other
    duals: list[Dual] = field(default_factory=list)  # that no thread is using

    def for_cases(self, nearest: Array) -> "WarmStart":
        """For other load cases, each of which starts from the prices of the nearest one here."""
        prices = self.prices
        if prices is not None:
            prices = Prices(prices.multipliers[nearest], prices.voltages[nearest])
        return WarmStart(self.splits, prices=prices, inequalities=self.inequalities)


class Proof:
    """One tree, with its open nodes and what it has learnt."""

    def __init__(
        self,
        model: Model,
        progress: Progress,
        gap_percent: float,
        warm_start: WarmStart | None = None,
        *,
        may_price: bool = False,
    ) -> None:
        self.uses_prices = may_price and can_price(model.study)
        self.uses_lp = not model.study.has_many_cases  # It would be far too large.
        self.model, self.progress, self.gap_percent = model, progress, gap_percent
        self.warm_start = warm_start or WarmStart(Splits(model.chains.chain_of_state))
        self.splits = self.warm_start.splits
        self.root = Node(progress.bound, np.ones(len(model.chains.states), dtype=bool))
        self.root.fork, self.records = self.warm_start.tree, not self.warm_start.tree.sides
        self.frontier = Frontier(self.root, progress)
        self.in_play = self.root.allowed  # the states that the root has not ruled out
        self._handovers = itertools.count(1)

    def hand_over(self) -> None:
        """Note a node that prices could not settle. If limits shape the answer, start again.

        A tree that was grown without regard to the limits would make the LP's work many times over.
        """
        cutoff, bound = self.cutoff(), self.frontier.bound
        is_far = cutoff - bound > _LIMITS_MATTER * (cutoff - self.root.bound)
        if next(self._handovers) == _HANDOVERS_BEFORE_RESTART and is_far:
            self.root = Node(bound, self.in_play, patience=0)
            if self.records:
                self.warm_start.tree = self.root.fork
            self.frontier.restart(self.root)

    def judge(self, evaluator: Evaluator, weights: Array, bound: float) -> None:
        """Evaluate a solution that is nearly one configuration, which no bound may overrate."""
        model, chosen = self.model, np.flatnonzero(weights > 0.8)
        if len(chosen) < len(model.chains.chains):
            return
        score = evaluator.evaluate(model.chains.configuration(chosen))
        # If two arcs feed one junction, the configuration has other directions than these states.
        fed = [model.arcs[state][1] for state in chosen.tolist() if state in model.arcs]
        if score < INFEASIBLE and len(set(fed)) == len(fed):
            check_bound(bound, score)

    def cutoff(self) -> float:
        """A node whose bound reaches this holds nothing that matters."""
        if self.model.objective.is_whole:
            return self.progress.value - 0.99
        return self.progress.cutoff(self.gap_percent)


def objective_size(evaluator: Evaluator) -> float:
    """About how large the objective is, to scale the LP by."""
    value, circuit = evaluator.progress.value, evaluator.circuit
    weight, worth_kw = evaluator.study.objective.weight, circuit.nodes["worth_kw"]
    load_kw = 1000 * apparent_loads(circuit).sum()
    if weight(SHED):
        return float(worth_kw[worth_kw <= value].sum()) or 1.0
    if math.isfinite(value):
        return max(abs(value), weight(OPERATIONS), 1e-6 * weight(LOSS) * load_kw) or 1.0
    by_length = (weight(KM) + 50 * weight(AMP_KM)) * circuit.edges["length_km"].sum()
    return float(0.03 * load_kw * weight(LOSS) + by_length + 5 * weight(OPERATIONS)) or 1.0
