"""What the threads of one proof share. A *proof* is one branch-and-bound tree on one model."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hybrid_recon.engine.circuit.circuit import apparent_loads
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress, check_bound
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Floats, Integers, SwitchStates
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import AMP_KM, KM, LOSS, OPERATIONS, SHED
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.tap_sources import changers_at_sources
from hybrid_recon.models.prices.blocks import Inequality
from hybrid_recon.models.prices.dual import Dual, Prices, can_price
from hybrid_recon.models.tree.branching import Splits
from hybrid_recon.models.tree.cuts import RecipeTable
from hybrid_recon.models.tree.frontier import Fork, Frontier, Node
from hybrid_recon.models.tree.tap_ranges import TapRanges

# Gets configurations rounded from fractional solutions, to improve and evaluate.
Polish = Callable[[SwitchStates], object]

_HANDOVERS_BEFORE_RESTART = 8
_HANDOVERS_WHILE_LP_IS_PUT_OFF = 1000
_LIMITS_MATTER = 0.15  # if this share of the root's gap is still open by then
_NEARLY_CHOSEN = 0.8  # the weight of a state
# What a plan is guessed to have while none is known.
_USUAL_LOSS = 0.03  # as a share of the load
_USUAL_AMPERES = 50
_USUAL_OPERATIONS = 5


@dataclass
class WarmStart:
    """What one proof can pass to the next on the same model. It saves work, and claims nothing."""

    splits: Splits  # with their pseudo-costs
    cuts: RecipeTable | None = None
    prices: Prices | None = None  # of the root
    root_gap: float = 0.0  # from the root's bound to the cutoff, as a share of the objective
    inequalities: list[Inequality] = field(default_factory=list)  # Threads only add to them.
    tree: Fork = field(default_factory=Fork)  # of the first proof; any split is valid in any other
    duals: list[Dual] = field(default_factory=list)  # that no thread is using

    def for_cases(self, nearest: Integers) -> "WarmStart":
        """Make a start for other load cases. Each gets the prices of its `nearest` one here."""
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
        always_restarts: bool = False,
    ) -> None:
        """Set up the root. With `always_restarts`, the LP takes over at the first node it gets."""
        self.model = model
        self.progress = progress
        self.gap_percent = gap_percent
        self.uses_prices = may_price and can_price(model.study)
        self.uses_zones = model.study.minimises_by_sections
        self.uses_lp = not model.study.has_many_cases  # It would be far too large.
        self.taps = TapRanges(model) if changers_at_sources(model.chains.circuit) else None
        self.warm_start = warm_start or WarmStart(Splits(model.chains.chain_of_state))
        self.splits = self.warm_start.splits
        self.records_splits = not self.warm_start.tree.sides  # Only the first proof does.
        all_states = np.ones(len(model.chains.states), dtype=bool)
        self.root = Node(progress.bound, all_states, self.warm_start.tree)
        self.frontier = Frontier(self.root, progress, self._name_of_bound())
        self.in_play = all_states  # the states that the root has not ruled out
        self._handovers = itertools.count(1)
        self._always_restarts = always_restarts
        # The LP is very slow on a load case of no hours, so splitting alone gets a turn first.
        cases = model.study.circuit.cases
        self.puts_off_lp = cases is not None and not cases.hours.all() and not always_restarts

    def _name_of_bound(self) -> str:
        """Name what bounds the nodes, for a plan to say."""
        if self.uses_zones:
            return "zones"
        return "prices" if self.uses_prices else "milp"

    def hand_over(self) -> None:
        """Count a node that prices had to leave to the LP. After several, the tree may restart.

        If much of the gap is still open by then, limits shape the answer. A tree that was grown
        without regard to them would multiply the LP's work, so the LP starts one of its own.
        """
        cutoff = self.cutoff()
        bound = self.frontier.bound
        is_far = cutoff - bound > _LIMITS_MATTER * (cutoff - self.root.bound)
        handovers = next(self._handovers)
        is_due = handovers == _HANDOVERS_BEFORE_RESTART and is_far
        if self.puts_off_lp:
            self.puts_off_lp = handovers < _HANDOVERS_WHILE_LP_IS_PUT_OFF
            is_due = not self.puts_off_lp and is_far
        if self._always_restarts:
            is_due = handovers == 1
        if is_due:
            self.root = Node(bound, self.in_play, price_attempts=0)
            if self.records_splits:
                self.warm_start.tree = self.root.fork
            self.frontier.restart(self.root)

    def judge(self, evaluator: Evaluator, weights: Floats, bound: float) -> None:
        """Evaluate a relaxation's solution, if its weights are nearly one configuration.

        That may give a new incumbent. It raises `BoundError` if the relaxation's bound lies above
        the configuration's true value.
        """
        model = self.model
        chosen = np.flatnonzero(weights > _NEARLY_CHOSEN)
        if len(chosen) < len(model.chains.chains):
            return
        score = evaluator.evaluate(model.chains.configuration(chosen))
        # If two arcs feed one junction, the configuration has other directions than these states.
        receivers = [model.arcs[state][1] for state in chosen.tolist() if state in model.arcs]
        has_these_states = len(set(receivers)) == len(receivers)
        # The evaluator also takes tap positions that the node has ruled out.
        if score < INFEASIBLE and has_these_states and self.taps is None:
            check_bound(bound, score)

    def cutoff(self) -> float:
        """Return the bound from which on a node holds nothing that matters."""
        if self.model.objective.is_whole:  # A better plan is better by at least 1.
            return self.progress.value - 0.99
        return self.progress.cutoff(self.gap_percent)


def objective_size(evaluator: Evaluator) -> float:
    """Return about how large the objective is, to scale the LP and tolerances by. It is never 0."""
    circuit = evaluator.circuit
    best = evaluator.progress.value
    weight = evaluator.study.objective.weight
    load_kw = KW_PER_UNIT * apparent_loads(circuit).sum()
    if weight(SHED):  # All that a plan as good as the best could shed.
        worth_kw = circuit.nodes["worth_kw"]
        size = float(worth_kw[worth_kw <= best].sum())
    elif math.isfinite(best):
        size = max(abs(best), weight(OPERATIONS), 1e-6 * weight(LOSS) * load_kw)
    else:
        by_loss = _USUAL_LOSS * load_kw * weight(LOSS)
        per_km = weight(KM) + _USUAL_AMPERES * weight(AMP_KM)
        by_length = per_km * circuit.edges["length_km"].sum()
        size = float(by_loss + by_length + _USUAL_OPERATIONS * weight(OPERATIONS))
    return size or 1.0
