"""Branch and cut on the MILP, with HiGHS solving each LP.

HiGHS's own MIP solver takes no cuts once it has started, so each new tangent would restart
its tree. Here one tree takes them as they are needed. A configuration leaves the search only
because an LP bounds it or because the AC power flow has judged it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import apparent_loads
from hybrid_recon.engine.graph.topology import radial_state
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress, check_bound
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.models.highs import Outcome
from hybrid_recon.models.proof.branching import WHOLE, Splits
from hybrid_recon.models.proof.frontier import Fork, Frontier, Node
from hybrid_recon.models.proof.relaxation import Model, Relaxation

Polish = Callable[[Array], object]

# These steer effort only. They were tuned on the networks of docs/performance.md.
_NODES_BETWEEN_JUMPS = 6
_FRUITLESS_TRIALS = 4  # at a node, and four times as many at the root
_RELIABLE_AFTER = 2  # trials of a split
_ROUNDS_AT_ROOT, _ROUNDS_AT_NODE, _ROUNDS_IN_TRIAL = 60, 8, 3


@dataclass
class Lessons:
    """What one proof can pass to the next on the same model. None of it is a claim."""

    splits: Splits
    cuts: Array | None = None  # their recipes
    tree: Fork = field(default_factory=Fork)  # of the first proof; any split is valid in any other


class Proof:
    """One tree. Any number of threads may `work` on it."""

    def __init__(
        self, model: Model, progress: Progress, gap_percent: float, lessons: Lessons | None = None
    ) -> None:
        self.model, self.progress, self.gap_percent = model, progress, gap_percent
        self.lessons = lessons or Lessons(Splits(model.chains))
        self.splits = self.lessons.splits
        self.root = Node(progress.bound, np.ones(len(model.chains.states), dtype=bool))
        self.root.fork, self.records = self.lessons.tree, lessons is None
        self.frontier = Frontier(self.root, progress)
        self.in_play = self.root.allowed  # the states that the root has not ruled out

    def cutoff(self) -> float:
        """A node whose bound reaches this holds nothing that matters."""
        value = self.progress.value
        if value == math.inf:
            return value
        if self.model.goal.counts_operations:
            return value - 0.99
        return value - 0.98 * self.progress.allowance(self.gap_percent)

    def work(self, evaluator: Evaluator, polish: Polish | None = None) -> None:
        """Search until the tree is closed or the solve is stopped.

        `polish` gets configurations rounded from LP solutions, to improve and evaluate.
        """
        _Worker(self, evaluator, polish or evaluator.evaluate).run()


class _Worker:
    def __init__(self, proof: Proof, evaluator: Evaluator, polish: Polish) -> None:
        self.proof, self.evaluator, self.polish = proof, evaluator, polish
        self.frontier, self.splits, self.chains = proof.frontier, proof.splits, proof.model.chains
        self.lp = Relaxation(proof.model, objective_size(evaluator), proof.progress)
        self.stack: list[Node] = []
        self.value = -math.inf  # of the present node's LP
        self.precision = max(proof.gap_percent / 100, 1e-6)

    def run(self) -> None:
        while node := self.frontier.trade(self, self.stack):
            self.lp.retire(self.proof.in_play)
            self.stack, dived = [node], 0
            # Neighbouring nodes solve fastest, and the best node raises the bound: alternate.
            while self.stack and dived < _NODES_BETWEEN_JUMPS:
                if self.evaluator.spent:
                    self.proof.progress.stop()
                    break
                self.stack += self._expand(self.stack.pop(), may_round=not dived)
                self.frontier.nodes += 1
                dived += _NODES_BETWEEN_JUMPS if self.frontier.hungry and len(self.stack) > 1 else 1

    def _expand(self, node: Node, may_round: bool) -> list[Node]:
        """The node's children. A node that is given back unchanged is still to be done."""
        if node.bound >= self.proof.cutoff():
            return self._close(node.bound)
        if node.fork.sides:
            split = node.fork.split
            sides = enumerate(node.fork.sides)
            return [Node(node.bound, self.splits.keep(node.allowed, split, s), f) for s, f in sides]
        if self.proof.lessons.cuts is not None and not len(self.lp.recipes()):
            self.lp.recut(self.proof.lessons.cuts)
        self.lp.allow(node.allowed)
        outcome = self._bound(node)
        if self.evaluator.spent:
            return [node]
        if outcome is Outcome.CUT_OFF:
            return self._close(node.bound)
        if outcome is Outcome.UNFINISHED:
            return self._enumerate(node, self.splits.chosen(node.allowed * 1.0))
        y = self.lp.x[: len(node.allowed)]
        if may_round:
            self.polish(radial_state(self.evaluator.circuit, -self.chains.openness(y)))
        self._fix_by_reduced_cost(node, y)
        splits, before = self.splits.fractional(y)
        if not len(splits):
            return self._enumerate(node, self.splits.chosen(y))
        return self._branch(node, splits, before)

    def _close(self, bound: float) -> list[Node]:
        whole = self.proof.model.goal.counts_operations and math.isfinite(bound)
        self.frontier.close(math.ceil(bound - 0.005) if whole else bound)
        return []

    def _bound(self, node: Node) -> Outcome:
        """Solve the node's LP, adding cuts for as long as they pay."""
        lp, is_root, rounds = self.lp, node is self.proof.root, 0
        while (outcome := lp.solve(cutoff := self.proof.cutoff())) is Outcome.SOLVED:
            self.value = lp.program.bound
            node.bound = max(node.bound, self.value)
            if is_root:
                self.frontier.hold(self, node.bound)
                lp.drop_idle_cuts(lifetime=4)
            else:
                lp.drop_idle_cuts()
            y = lp.x[: len(node.allowed)]
            is_whole = not ((y > WHOLE) & (y < 1 - WHOLE)).any()
            has_loops = lp.cut_detached_loops()
            if is_whole and has_loops:
                continue
            if is_whole:
                self._judge(self.splits.chosen(y))
            # Branching settles a fractional solution anyway; only cuts can settle a whole one.
            share = 0.0 if is_whole else 0.02 if is_root else 0.3
            rounds += 1
            most_rounds = _ROUNDS_AT_ROOT if is_root else _ROUNDS_AT_NODE
            goes_on = self._cut(self.value, share) or (has_loops and is_root)
            if not goes_on or self.evaluator.spent or rounds > most_rounds:
                break
        if outcome is Outcome.CUT_OFF:
            node.bound = max(node.bound, cutoff)
        if node.origin and math.isfinite(node.bound):
            split, side, weight, parents_value = node.origin
            self.splits.learn(split, side, weight, node.bound - parents_value)
        node.origin = None
        if is_root or self.frontier.nodes % 8 == 7:
            self.proof.lessons.cuts = lp.recipes()
        return outcome

    def _cut(self, value: float, share: float, at_least: float = 0.0) -> bool:
        """Add cuts. Returns whether they may close this share of the way to the cutoff."""
        lp = self.lp
        room = min(self.proof.cutoff() - value, 0.05 * lp.size)
        finest = self.precision / len(lp.model.groups)
        worth = lp.add_cuts(max(finest, min(share / 20, 0.01) * room / lp.size))
        return worth > max(share * room, at_least)

    def _judge(self, chosen: Array) -> None:
        """Evaluate the configuration of a whole LP solution, which the LP must not overrate."""
        score = self.evaluator.evaluate(self.chains.configuration(chosen))
        if score < INFEASIBLE:
            check_bound(self.value - 1e-5 * self.lp.size, score)

    def _fix_by_reduced_cost(self, node: Node, y: Array) -> None:
        cutoff = self.proof.cutoff()
        hopeless = node.allowed & (y < WHOLE) & (self.value + self.lp.reduced_costs() >= cutoff)
        if hopeless.any():
            self._close(cutoff)
            node.allowed = node.allowed & ~hopeless
        if node is self.proof.root:
            self.proof.in_play = node.allowed
            self.lp.retire(node.allowed)

    def _enumerate(self, node: Node, chosen: Array) -> list[Node]:
        """Where the LP cannot settle a configuration, split it off until it stands alone."""
        undecided = self.splits.undecided(node.allowed)
        if not len(undecided):
            score = self.evaluator.evaluate(self.chains.configuration(chosen))
            if self.evaluator.spent:
                return [node]
            return self._close(score if score < INFEASIBLE else math.inf)
        state = int(chosen[undecided[0]])
        without = node.allowed.copy()
        without[state] = False
        return [Node(node.bound, without), Node(node.bound, self.splits.only(node.allowed, state))]

    def _branch(self, node: Node, splits: Array, before: Array) -> list[Node]:
        """Split where the bound should rise most, after trials of the little-known splits."""
        scores, value = self.splits.scores(splits, before), self.value
        bounds = np.full((len(splits), 2), node.bound)
        order, fruitless = np.argsort(-scores), 0
        untried = order[self.splits.experience(splits[order]) < _RELIABLE_AFTER]
        for index in untried.tolist():
            if (
                fruitless >= _FRUITLESS_TRIALS * (4 if node is self.proof.root else 1)
                or self.evaluator.spent
            ):
                break
            split, rises = int(splits[index]), np.zeros(2)
            for side, weight in enumerate((1 - before[index], before[index])):
                bound = self._try(self.splits.keep(node.allowed, split, side))
                rises[side] = min(max(bound - value, 0), 0.1 * self.lp.size)
                self.splits.learn(split, side, weight, rises[side])
                bounds[index, side] = max(node.bound, bound)
                if bound >= self.proof.cutoff():
                    self._close(bound)
                    node.allowed = self.splits.keep(node.allowed, split, 1 - side)
                    node.fork = self._fork(node, split)[1 - side]
                    return [node]
            scores[index] = self.splits.score(*rises)
            fruitless = 0 if scores[index] >= scores.max() else fruitless + 1
        best = int(np.argmax(scores))
        bounds[best] = np.maximum(bounds[best], bounds.min(axis=1).max())
        split, weights = int(splits[best]), (1 - before[best], before[best])
        forks = self._fork(node, split)
        children = [
            Node(
                bounds[best, side],
                self.splits.keep(node.allowed, split, side),
                forks[side],
                (split, side, weight, value),
            )
            for side, weight in enumerate(weights)
        ]
        return children if weights[1] < weights[0] else children[::-1]

    def _fork(self, node: Node, split: int) -> tuple[Fork, Fork]:
        sides = Fork(), Fork()
        if self.proof.records:
            node.fork.split, node.fork.sides = split, sides
        return sides

    def _try(self, allowed: Array) -> float:
        """A bound for a branch. Without new cuts, the LP would miss most of its rise."""
        lp, cutoff, bound = self.lp, self.proof.cutoff(), -math.inf
        lp.allow(allowed)
        for _ in range(_ROUNDS_IN_TRIAL):
            outcome = lp.solve(cutoff)
            if outcome is not Outcome.SOLVED:
                return cutoff if outcome is Outcome.CUT_OFF else bound
            bound = lp.program.bound
            if not self._cut(bound, 0.1, at_least=0.5 * (bound - self.value)):
                break
        return bound


def objective_size(evaluator: Evaluator) -> float:
    """About how large the objective is, to scale the LP by."""
    value, goal, nodes = evaluator.progress.value, evaluator.goal, evaluator.circuit.nodes
    load_kw = 1000 * apparent_loads(evaluator.circuit).sum()
    if goal.per_shed_kw:
        return float(nodes["worth_kw"][nodes["worth_kw"] <= value].sum()) or 1.0
    if math.isfinite(value):
        return max(abs(value), goal.per_operation, 1e-6 * goal.per_kw_loss * load_kw) or 1.0
    kilometres = evaluator.circuit.edges["length_km"].sum()
    size = 0.03 * load_kw * goal.per_kw_loss + (goal.per_km + 50 * goal.per_amp_km) * kilometres
    return float(size + 5 * goal.per_operation) or 1.0
