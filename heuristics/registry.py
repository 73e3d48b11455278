"""The search methods by name, and the rule by which they spend a budget."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from hybrid_recon.heuristics import baselines
from hybrid_recon.heuristics.papers import bees, constructive, ioaco, relief
from hybrid_recon.heuristics.papers import nsaco as fronts
from hybrid_recon.heuristics.parameters import Parameters
from hybrid_recon.heuristics.search import Search


@dataclass(frozen=True)
class Heuristic:
    run: Callable[[Search, Any], None]
    parameters: type[Parameters] = Parameters
    warm_start: str = "none"  # unless the user chooses
    restarts: bool = True


def _ioaco(colony_system: bool, bounded: bool) -> Heuristic:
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
    "relief-aco": Heuristic(relief.run_relief, relief.ReliefParameters, restarts=False),
    "branch-exchange": Heuristic(baselines.run_branch_exchange, warm_start="current"),
    "annealing": Heuristic(baselines.run_annealing, baselines.AnnealingParameters),
    "genetic": Heuristic(baselines.run_genetic, baselines.GeneticParameters),
    "random": Heuristic(baselines.run_random, baselines.RandomParameters),
    "nsaco": Heuristic(fronts.run_nsaco, fronts.NsacoParameters),
    "pesa2": Heuristic(fronts.run_pesa2, fronts.PesaParameters),
}
FRONT_METHODS = ("nsaco", "pesa2")
PLACING_METHODS = ("abc", "annealing", "genetic", "random")


def run_heuristic(
    heuristic: Heuristic, search: Search, parameters: Parameters, spend: bool
) -> None:
    """Run a method until its own rule stops it. With `spend`, restart it until the budget ends."""
    evaluator = search.evaluator
    while not evaluator.spent:
        before = evaluator.evaluations
        heuristic.run(search, parameters)
        if not (spend and heuristic.restarts) or evaluator.evaluations == before:
            break
    evaluator.publish()
