"""The search methods by name, and the rule by which they spend a budget."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from hybrid_recon.heuristics import annealing, baselines
from hybrid_recon.heuristics.memetic import colony
from hybrid_recon.heuristics.papers import bees, constructive, ioaco, nsaco, pesa2, relief
from hybrid_recon.heuristics.parameters import Parameters
from hybrid_recon.heuristics.search import Search


@dataclass(frozen=True)
class Heuristic:
    """A search method: its function, and the class of the parameters that the function takes."""

    run: Callable[[Search, Any], None]
    parameters: type[Parameters] = Parameters
    warm_start: str = "none"  # unless the user chooses


def _ioaco(colony_system: bool, bounded: bool) -> Heuristic:
    """Make one of the four item-oriented colonies. `run_ioaco` explains the two options."""
    run = partial(ioaco.run_ioaco, colony_system=colony_system, bounded=bounded)
    return Heuristic(run, ioaco.IoacoParameters)


HEURISTICS = {
    "ioas": _ioaco(colony_system=False, bounded=False),
    "ioacs": _ioaco(colony_system=True, bounded=False),
    "iommas": _ioaco(colony_system=False, bounded=True),
    "iommacs": _ioaco(colony_system=True, bounded=True),
    "abc": Heuristic(bees.run_bees, bees.BeeParameters),
    "constructive-aco": Heuristic(
        constructive.run_constructive, constructive.ConstructiveParameters
    ),
    "relief-aco": Heuristic(relief.run_relief, relief.ReliefParameters),
    "memetic-aco": Heuristic(colony.run_memetic, colony.MemeticParameters),
    "branch-exchange": Heuristic(baselines.run_branch_exchange, warm_start="current"),
    "annealing": Heuristic(annealing.run_annealing, annealing.AnnealingParameters),
    "genetic": Heuristic(baselines.run_genetic, baselines.GeneticParameters),
    "random": Heuristic(baselines.run_random, baselines.RandomParameters),
    "nsaco": Heuristic(nsaco.run_nsaco, nsaco.NsacoParameters),
    "pesa2": Heuristic(pesa2.run_pesa2, pesa2.PesaParameters),
}
FRONT_METHODS = ("nsaco", "pesa2")
PLACING_METHODS = ("abc", "annealing", "genetic", "random")  # These can place units too.


def run_heuristic(
    heuristic: Heuristic, search: Search, parameters: Parameters, spend: bool
) -> None:
    """Run a method until its own rule stops it. With `spend`, restart it until the budget ends.

    Every method restarts alike, the user's too: with the next random numbers, and without the warm
    start, from which it might only repeat itself.
    """
    evaluator = search.evaluator
    while not evaluator.spent:
        evaluations_before = evaluator.evaluations
        heuristic.run(search, parameters)
        # A method that evaluates nothing would be restarted for ever.
        if not spend or evaluator.evaluations == evaluations_before:
            break
        search.start = None
    evaluator.publish()
