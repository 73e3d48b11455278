"""PESA-II, by Corne, Jerram, Knowles and Oates 2001: the baseline of the NSACO paper.

It is an evolutionary search for a Pareto front, which it keeps in an archive. A point is the row
of one member's objectives. A grid divides the space of the objectives into boxes, and a box's
crowd is its number of points. Parents come from boxes with small crowds, which spreads the front.
"""

from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.native.arrays import FloatRows, IntegerRows, Integers
from hybrid_recon.heuristics.baselines import breed, tournament_winners
from hybrid_recon.heuristics.parameters import Parameters, count, positive, share
from hybrid_recon.heuristics.search import Search

_LEAST_EXTENT = 1e-12  # of the grid, along an objective in which all points are equal


@dataclass(frozen=True)
class PesaParameters(Parameters):
    population: int = count(30, least=2, most=100_000)
    iterations: int = count(543)
    archive: int = count(100)  # the most members that it keeps
    divisions: int = count(8)  # of the grid, along each objective
    crossover: float = share(0.7)  # the chance that a child has genes of both parents
    mutations: float = positive(1.0)  # genes drawn anew in a child, on average


def run_pesa2(search: Search, parameters: PesaParameters) -> None:
    """Breed each generation from `search.archive`, and add its non-dominated members to that."""
    genes = search.first_genes(parameters.population)
    for _ in range(parameters.iterations):
        scores, points = search.evaluate_genes(genes)
        search.archive.add(genes, points)
        search.end_generation(genes, scores)
        if search.evaluator.spent:
            return
        _thin_archive(search, parameters)
        mothers, fathers = _select_parents(search, parameters)
        genes = breed(search, mothers, fathers, parameters.crossover, parameters.mutations)


def _thin_archive(search: Search, parameters: PesaParameters) -> None:
    """Drop a random member of the most crowded box, until the archive is within its size."""
    archive = search.archive
    while len(archive.members) > parameters.archive:
        box_of_member, crowds = boxes(archive.points, parameters.divisions)
        most_crowded = np.flatnonzero(box_of_member == np.argmax(crowds))
        archive.drop(int(search.rng.choice(most_crowded)))


def _select_parents(search: Search, parameters: PesaParameters) -> tuple[IntegerRows, IntegerRows]:
    """Choose the genes of each child's mother and father from the archive.

    Each parent is a random member of the less crowded of two random boxes.
    """
    archive = search.archive
    box_of_member, crowds = boxes(archive.points, parameters.divisions)
    winning_boxes = tournament_winners(search.rng, crowds, couples=parameters.population)
    members_by_box = archive.members[np.argsort(box_of_member, kind="stable")]
    box_starts = np.cumsum(crowds) - crowds
    mothers, fathers = box_starts[winning_boxes] + search.rng.integers(crowds[winning_boxes])
    return members_by_box[mothers], members_by_box[fathers]


def boxes(points: FloatRows, divisions: int) -> tuple[Integers, Integers]:
    """Lay a grid over the points, and return each point's box and each box's crowd.

    Only boxes that hold a point are numbered.
    """
    extent = np.maximum(np.ptp(points, axis=0), _LEAST_EXTENT)
    scaled = (points - points.min(axis=0)) / extent
    coordinates = np.minimum(scaled * divisions, divisions - 1).astype(int)
    # A box's coordinates, read as digits in the base `divisions`, make one number.
    box_codes = np.polyval(coordinates.T, divisions)
    _, box_of_point, crowds = np.unique(box_codes, return_inverse=True, return_counts=True)
    return box_of_point, crowds
