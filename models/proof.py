"""Branch and cut on the MILP, with HiGHS solving each LP.

HiGHS's own MIP solver takes no cuts once it has started, so each new tangent would restart
its tree. Here one tree takes them as they are needed. A configuration leaves the search only
because an LP bounds it or because the AC power flow has judged it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hybrid_recon.grid.evaluator import Evaluator
from hybrid_recon.grid.jit import Array
from hybrid_recon.grid.progress import Progress, allowance, check_bound
from hybrid_recon.grid.scoring import INFEASIBLE
from hybrid_recon.grid.topology import radial_state
from hybrid_recon.models.branching import WHOLE, Splits
from hybrid_recon.models.frontier import Frontier, Node
from hybrid_recon.models.highs import Outcome
from hybrid_recon.models.relaxation import Model, Relaxation, T

Polish = Callable[[Array], object]

_NODES_BETWEEN_JUMPS = T("JUMP",40)
_TRIALS_PER_NODE = int(T("TRIALS",6))
_TRIAL_ITERATIONS = int(T("TITER",60))
_RELIABLE = T("REL",1)
TOL=T("TOL",.01); RND=T("RND",.3); ROUNDS=T("ROUNDS",8)


@dataclass
class Lessons:
    """What one proof can pass to the next on the same model. None of it is a claim."""

    splits: Splits
    cuts: Array | None = None  # the recipes of the root's


class Proof:
    """One tree. Any number of threads may `work` on it."""

    def __init__(
        self, model: Model, progress: Progress, gap_percent: float, lessons: Lessons | None = None
    ) -> None:
        self.model, self.progress, self.gap_percent = model, progress, gap_percent
        self.lessons = lessons or Lessons(Splits(model.chains))
        self.splits = self.lessons.splits
        self.root = Node(progress.bound, np.ones(len(model.chains.states), dtype=bool))
        self.frontier = Frontier(self.root, progress)
        self.in_play = self.root.allowed  # the states that the root has not ruled out

    def cutoff(self) -> float:
        """A node whose bound reaches this holds nothing that matters."""
        value = self.progress.value
        if value == math.inf:
            return value
        if self.model.goal.counts_operations:
            return value - 0.99
        return value - 0.98 * allowance(value, self.gap_percent)

    def work(self, evaluator: Evaluator, polish: Polish | None = None) -> None:
        """Search until the tree is closed or the solve is stopped.

        `polish` gets configurations rounded from LP solutions, to improve and evaluate.
        """
        _Worker(self, evaluator, polish or evaluator.evaluate).run()


class _Worker:
    def __init__(self, proof: Proof, evaluator: Evaluator, polish: Polish) -> None:
        self.proof, self.evaluator, self.polish = proof, evaluator, polish
        self.frontier, self.splits, self.chains = proof.frontier, proof.splits, proof.model.chains
        self.lp = Relaxation(proof.model, objective_size(evaluator), lambda: evaluator.spent)
        self.stack: list[Node] = []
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
        if may_round and not self.proof.model.goal.may_shed:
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
        lp, is_root, inherited = self.lp, node is self.proof.root, node.bound
        for rounds in range(200):
            cutoff = self.proof.cutoff()
            outcome = lp.solve(cutoff)
            if outcome is not Outcome.SOLVED:
                node.bound = max(node.bound, cutoff) if outcome is Outcome.CUT_OFF else node.bound
                break
            self.value = lp.program.objective
            node.bound = max(node.bound, self.value)
            lp.drop_idle_cuts(*([4] if is_root else []))
            if is_root:
                self.frontier.hold(self, min(node.bound, self.proof.progress.value))
            y = lp.x[: len(node.allowed)]
            is_whole = not ((y > WHOLE) & (y < 1 - WHOLE)).any()
            if is_whole and lp.cut_detached_loop(self.splits.chosen(y)):
                continue
            if is_whole:
                self._judge(self.splits.chosen(y))
            room = min(self.proof.cutoff() - self.value, 0.05 * lp.size)
            finest = self.precision / len(lp.model.groups)
            worth = lp.add_cuts(max(finest, (0 if is_whole else TOL * (.1 if is_root else 1)) * room / lp.size))
            enough = 0 if is_whole else room * (0.02 if is_root else RND)
            if worth <= max(enough, 0) or self.evaluator.spent or rounds >= (60 if is_root else ROUNDS):
                break
        if node.origin and math.isfinite(node.bound - inherited):
            self.splits.learn(*node.origin, node.bound - inherited)
        node.origin = None
        if is_root:
            self.proof.lessons.cuts = lp.recipes()
        return outcome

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
        """Split where the bound should rise most, first trying the splits of which we know little."""
        order = np.argsort(-self.splits.scores(splits, before))
        untried = order[self.splits.experience(splits[order]) < _RELIABLE][:_TRIALS_PER_NODE]
        for index in untried.tolist():
            split = int(splits[index])
            for side, weight in enumerate((1 - before[index], before[index])):
                cutoff = self.proof.cutoff()
                kept = self.splits.keep(node.allowed, split, side)
                outcome, value = self.lp.estimate(kept, cutoff, _TRIAL_ITERATIONS)
                value = cutoff if outcome is Outcome.CUT_OFF else min(value, cutoff)
                self.splits.learn(split, side, weight, min(value - self.value, 0.1 * self.lp.size))
                if outcome is Outcome.CUT_OFF:
                    self._close(cutoff)
                    node.allowed = self.splits.keep(node.allowed, split, 1 - side)
                    return [node]
        best = int(np.argmax(self.splits.scores(splits, before))) if len(untried) else order[0]
        split, weights = int(splits[best]), (1 - before[best], before[best])
        children = [
            Node(node.bound, self.splits.keep(node.allowed, split, side), (split, side, weight))
            for side, weight in enumerate(weights)
        ]
        return children if weights[1] < weights[0] else children[::-1]


def objective_size(evaluator: Evaluator) -> float:
    """About how large the objective is, to scale the LP by."""
    value, goal, nodes = evaluator.progress.value, evaluator.goal, evaluator.circuit.nodes
    load_kw = 1000 * abs(nodes["load"][~nodes["is_source"]]).sum()
    if goal.per_shed_kw:
        return float(nodes["worth_kw"].sum()) or 1.0
    if math.isfinite(value):
        return max(abs(value), goal.per_operation, 1e-6 * goal.per_kw_loss * load_kw) or 1.0
    kilometres = evaluator.circuit.edges["length_km"].sum()
    size = 0.03 * load_kw * goal.per_kw_loss + (goal.per_km + 50 * goal.per_amp_km) * kilometres
    return float(size + 5 * goal.per_operation) or 1.0
