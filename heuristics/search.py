"""What every method is handed: the evaluator, the random numbers, the start and the encoding."""

from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.heuristics.archive import Archive
from hybrid_recon.heuristics.encoding import Loops, decode, evaluate_genes, find_loops
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.heuristics.units import decode_units, unit_gene_sizes

_KICKS_PER_LOOP = 10
_MOST_KICKS = 300
_TEMPERATURE_PER_LOOP = 0.01  # a loop's share of the score is about 1 / loops


class Search:
    def __init__(
        self, evaluator: Evaluator, seed: int, start: Array | None = None, *, refining: bool = False
    ) -> None:
        self.evaluator, self.circuit = evaluator, evaluator.circuit
        self.rng = np.random.default_rng(seed)
        self.start, self.refining = start, refining
        self.exchange = BranchExchange(evaluator)
        self.own_front: list[Array] | None = None  # the states that a user's method puts forward

    @cached_property
    def loops(self) -> Loops:
        base = nearest_radial_state(self.circuit) if self.start is None else self.start
        return find_loops(self.circuit, base)

    @cached_property
    def loop_sizes(self) -> Array:
        return np.diff(self.loops.starts)

    @cached_property
    def gene_sizes(self) -> Array:
        """Of the loops, and then of the units, if any are to be placed."""
        siting = self.evaluator.siting
        of_units = [] if siting is None else unit_gene_sizes(siting)
        return np.array([*self.loop_sizes, *of_units], dtype=np.int64)

    @cached_property
    def archive(self) -> Archive:
        return Archive()

    def random_genes(self, rows: int) -> Array:
        """Uniform choices. Under an operations cap, most loops keep their tie."""
        genes = self.rng.integers(self.gene_sizes, size=(rows, len(self.gene_sizes)))
        of_loops = genes[:, : len(self.loop_sizes)]
        odds = self.evaluator.study.max_operations / 2 / max(len(self.loop_sizes), 1)
        if odds < 1:
            np.copyto(of_loops, self.loops.tie_genes, where=self.rng.random(of_loops.shape) >= odds)
        return genes

    def first_genes(self, rows: int) -> Array:
        """A first population: random, with the warm start, if any, as its first member."""
        genes = self.random_genes(rows)
        if self.start is not None:
            genes[0, : len(self.loop_sizes)] = self.loops.tie_genes
        return genes

    def decode(self, genes: Array) -> Array:
        """The genes' configuration. If they have units too, the evaluator takes those in hand."""
        evaluator, genes = self.evaluator, np.ascontiguousarray(genes, dtype=np.int64)
        decode(self.circuit.edges, self.loops, genes, float(evaluator.study.max_operations))
        if evaluator.siting is not None and len(genes) > len(self.loop_sizes):
            decode_units(evaluator.engine, evaluator.siting, genes[len(self.loop_sizes) :])
        return self.loops.state.copy()

    def evaluate_genes(self, population: Array) -> tuple[Array, Array]:
        """Each row's score, and all its objectives. Without a front, the score counts twice."""
        watched = len(self.evaluator.study.objective.watched)
        results = np.empty((len(population), 1 + watched))
        engine, siting = self.evaluator.engine, self.evaluator.siting
        evaluate_genes(engine, self.loops, siting, np.ascontiguousarray(population), results)
        self.evaluator.publish()
        return results[:, 0].copy(), results if watched else results.repeat(2, axis=1)

    def iterate(self, state: Array, most_kicks: int = _MOST_KICKS) -> Array:
        """Iterated branch exchange from a configuration. Returns where the walk ended."""
        loops = max(1, int(np.count_nonzero(state)))
        kicks = min(_KICKS_PER_LOOP * loops, most_kicks)
        return self.exchange.iterate(state, self.rng, kicks, _TEMPERATURE_PER_LOOP / loops)[1]

    def end_iteration(self, best: Array) -> None:
        """Methods call this with each iteration's best configuration, for optional refinement."""
        if self.refining and not self.evaluator.spent:
            self.iterate(best)
        self.evaluator.publish()

    def end_generation(self, population: Array, scores: Array) -> None:
        if self.refining:
            self.end_iteration(self.decode(population[np.argmin(scores)]))
