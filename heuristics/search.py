"""What every method is handed: the evaluator, the random numbers, the start and the encoding.

A row of genes holds the index of one switch in each loop, and then the genes of any units that are
to be placed. `encoding.py` and `units.py` decode them. A population has one row for each member.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.topology import nearest_radial_state
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import FloatRows, Floats, IntegerRows, Integers, SwitchStates
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.heuristics.archive import Archive
from hybrid_recon.heuristics.encoding import (
    OPERATIONS_PER_EXCHANGE,
    Loops,
    decode,
    evaluate_genes,
    find_loops,
)
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.heuristics.units import decode_units, unit_gene_sizes
from hybrid_recon.network.placing import Unit

_KICKS_PER_LOOP = 10
_MOST_KICKS = 300
# The temperature of refinement, as a share of one loop's part of the score.
_TEMPERATURE_PER_LOOP = 0.01
_RANDOM_YARDSTICKS = 8

Solution = tuple[SwitchStates, tuple[Unit, ...]]  # a configuration, and the units that it places


class Search:
    """One seeded run of a method.

    `start` is the warm start, if there is one. With `refining`, iterated branch exchange follows
    each iteration of the method.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        seed: int,
        start: SwitchStates | None = None,
        *,
        refining: bool = False,
    ) -> None:
        self.evaluator = evaluator
        self.circuit = evaluator.circuit
        self.rng = np.random.default_rng(seed)
        self.start = start
        self.refining = refining
        self.exchange = BranchExchange(evaluator)
        # The configurations that a user's own method puts forward as its front.
        self.own_front: list[Solution] | None = None
        # The names of the parameters that a user's own method has read.
        self.parameters_read: set[str] = set()

    @cached_property
    def loops(self) -> Loops:
        """The loops of the warm start, or else of the radial state nearest to the present one."""
        base = nearest_radial_state(self.circuit) if self.start is None else self.start
        return find_loops(self.circuit, base)

    @cached_property
    def loop_sizes(self) -> Integers:
        """The number of switches in each loop."""
        return np.diff(self.loops.starts)

    @cached_property
    def gene_sizes(self) -> Integers:
        """The number of values that each gene can take: the loops' first, then the units'."""
        sizes = self.loop_sizes.tolist()
        if self.evaluator.siting is not None:
            sizes += unit_gene_sizes(self.evaluator.siting)
        return np.array(sizes, dtype=np.int64)

    @cached_property
    def archive(self) -> Archive:
        """The front so far, as genes. It outlives the restarts of a method."""
        return Archive()

    @cached_property
    def kw_per_score(self) -> float:
        """The factor that gives any objective the size of the loss in kW, whatever its unit.

        A paper's constant that has a unit is meant for the loss, for which this is 1. Another
        objective is scaled to equal the loss in the present state, or, if it is 0 or unknown there,
        in the first of a few fixed configurations in which it is not.
        """
        objective = self.evaluator.study.objective
        if objective.weighted == [LOSS]:
            return 1 / objective.weight(LOSS)
        for state in self._yardsticks():
            solved = self.evaluator.solved(state)
            if solved is None:
                continue
            size = abs(objective.value(solved)) / objective.scale
            loss_kw = LOSS.value(solved)
            if 0 < size < math.inf and loss_kw > 0:
                return loss_kw / size
        return 1.0

    def _yardsticks(self) -> Iterator[SwitchStates]:
        """Yield the radial state nearest to the present one, and then some that no seed changes."""
        yield nearest_radial_state(self.circuit)
        rng = np.random.default_rng(0)
        for _ in range(_RANDOM_YARDSTICKS):
            yield self.decode(rng.integers(self.loop_sizes))

    def random_genes(self, rows: int) -> IntegerRows:
        """Draw a population of uniform choices.

        Under a cap on operations, so many loops keep their tie that the rest just use up the cap.
        """
        genes = self.rng.integers(self.gene_sizes, size=(rows, len(self.gene_sizes)))
        loop_count = len(self.loop_sizes)
        most_exchanges = self.evaluator.study.max_operations / OPERATIONS_PER_EXCHANGE
        chance_of_exchange = most_exchanges / max(loop_count, 1)
        if chance_of_exchange < 1:
            keeps_tie = self.rng.random((rows, loop_count)) >= chance_of_exchange
            np.copyto(genes[:, :loop_count], self.loops.tie_genes, where=keeps_tie)
        return genes

    def first_genes(self, rows: int) -> IntegerRows:
        """Draw a first population, with the warm start, if any, as its first member."""
        genes = self.random_genes(rows)
        if self.start is not None:
            genes[0, : len(self.loop_sizes)] = self.loops.tie_genes
        return genes

    def decode(self, genes: Integers) -> SwitchStates:
        """Return the genes' configuration. Any units in them go into the evaluator's loads."""
        evaluator = self.evaluator
        genes = np.ascontiguousarray(genes, dtype=np.int64)
        decode(self.circuit.edges, self.loops, genes, float(evaluator.study.max_operations))
        unit_genes = genes[len(self.loop_sizes) :]
        if evaluator.siting is not None and len(unit_genes):
            decode_units(evaluator.engine, evaluator.siting, unit_genes)
        return self.loops.state.copy()

    def evaluate_genes(self, population: IntegerRows) -> tuple[Floats, FloatRows]:
        """Evaluate a population, and return each member's score and its row of objectives.

        With a single objective, that row is the score twice, so that a method for fronts can run.
        """
        evaluator = self.evaluator
        further_objectives = len(evaluator.study.objective.watched)
        points = np.empty((len(population), 1 + further_objectives))
        population = np.ascontiguousarray(population)
        evaluate_genes(evaluator.engine, self.loops, evaluator.siting, population, points)
        evaluator.publish()
        scores = points[:, 0].copy()
        if not further_objectives:
            points = points.repeat(2, axis=1)
        return scores, points

    def iterate(self, state: SwitchStates, most_kicks: int = _MOST_KICKS) -> SwitchStates:
        """Run iterated branch exchange from a configuration, and return where it ended.

        A kick is a few random exchanges, after which it descends again.
        """
        loop_count = max(1, int(np.count_nonzero(state)))
        kicks = min(_KICKS_PER_LOOP * loop_count, most_kicks)
        temperature = _TEMPERATURE_PER_LOOP / loop_count
        _, last_state = self.exchange.iterate(state, self.rng, kicks, temperature)
        return last_state

    def end_iteration(self, best: SwitchStates) -> None:
        """Refine an iteration's best configuration, if asked to, and share the best so far."""
        if self.refining and not self.evaluator.spent:
            self.iterate(best)
        self.evaluator.publish()

    def end_generation(self, population: IntegerRows, scores: Floats) -> None:
        """Refine the best member of a population, if asked to."""
        if self.refining:
            self.end_iteration(self.decode(population[np.argmin(scores)]))
