"""Tune the papers' methods with Optuna, and write the parameters that `METHOD[tuned]` takes.

Run `python -m benchmarks.tuning`. Every method gets the same number of trials, of which the first
has its paper's parameters. A trial is a few seeded runs on generated grids that are in no suite,
and its cost is the mean of theirs. All is counted in evaluations, so it repeats on any machine.
"""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import moocore
import numpy as np
import optuna
from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution

import hybrid_recon
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import count_loops
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.registry import FRONT_METHODS, HEURISTICS, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.heuristics.variants import TUNED_FILE
from hybrid_recon.instances.tight import scattered, with_rating
from hybrid_recon.network.network import Network
from hybrid_recon.tasks.pareto import of_a_front

TRIALS = 50
EVALUATIONS = 10_000  # of each run
SEEDS = (0, 1)
GRIDS = ((60, 10, 9001), (90, 14, 9002), (120, 18, 9003))  # buses, ties and the generator's seed
_SIGNIFICANT_DIGITS = 3
_FAILURES_PER_KM_YEAR = 0.1
_REPAIR_HOURS = 4.0
_RATING_SHARE = 0.8  # of the highest present current, so that there is an overload to relieve
_COST_WITHOUT_A_RESULT = 10.0  # times the present loss, or times the budget
_REFERENCE_POINT = (2.0, 2.0)  # of the hypervolume, as multiples of the present objectives

Space = dict[str, BaseDistribution]
_logarithmic = partial(FloatDistribution, log=True)
_logarithmic_count = partial(IntDistribution, log=True)
_ITEM_ANTS: Space = {
    "ants": _logarithmic_count(2, 20),
    "alpha": FloatDistribution(0, 4),
    "beta": _logarithmic(1, 50),
    "delta": _logarithmic(0.005, 0.8),
}
_COLONY_SYSTEM: Space = {"rho": _logarithmic(0.001, 0.3), "q0": FloatDistribution(0, 1)}
_BOUNDED: Space = {"tau_min": _logarithmic(0.005, 0.5), "tau_max": _logarithmic(0.5, 20)}
SPACES: dict[str, Space] = {
    "ioas": _ITEM_ANTS,
    "ioacs": _ITEM_ANTS | _COLONY_SYSTEM,
    "iommas": _ITEM_ANTS | _BOUNDED,
    "iommacs": _ITEM_ANTS | _COLONY_SYSTEM | _BOUNDED,
    "abc": {"colony": _logarithmic_count(4, 300), "limit": _logarithmic_count(10, 3000)},
    "constructive-aco": {
        "ants": _logarithmic_count(4, 100),
        "alpha": FloatDistribution(0.5, 3),
        "beta": FloatDistribution(0, 4),
        "rho": _logarithmic(0.02, 0.9),
    },
    "nsaco": {
        "ants": _logarithmic_count(10, 150),
        "alpha": FloatDistribution(0.3, 3),
        "beta": FloatDistribution(0, 2),
        "rho": _logarithmic(0.01, 0.9),
    },
    "pesa2": {
        "population": _logarithmic_count(10, 150),
        "divisions": _logarithmic_count(2, 32),
        "crossover": FloatDistribution(0, 1),
        "mutations": _logarithmic(0.3, 4),
    },
    "relief-aco": {
        "ants": _logarithmic_count(1, 8),
        "beta": _logarithmic(1, 50),
        "penalty": _logarithmic(1, 200),
    },
}


def _with_failures(network: Network) -> Network:
    """Give every line a failure rate by its length, so that there is a front to find."""
    branches = [
        replace(
            branch,
            failures_per_year=_FAILURES_PER_KM_YEAR * (branch.length_km or 0),
            repair_hours=_REPAIR_HOURS,
            reliability_model="series",
        )
        for branch in network.branches
    ]
    return replace(network, branches=tuple(branches))


def _study_for(method: str, network: Network) -> Study:
    """Ask of a grid what a method is meant for: the least loss, a front, or relief."""
    network = network.with_limits(0.0, None)
    if method in FRONT_METHODS:
        return of_a_front(Study(build_circuit(_with_failures(network))))
    if method == "relief-aco":
        highest_a = max(row["current_a"] for row in hybrid_recon.power_flow(network).branches)
        network = with_rating(network, _RATING_SHARE * highest_a)
    return Study(build_circuit(network))


def _cost_of_loss(search: Search) -> float:
    """Give the logarithm of a run's best loss, as a share of the present one."""
    present_kw = Evaluator(search.evaluator.study, cache_size=1).evaluate(search.circuit.present)
    return math.log(min(search.evaluator.best_score / present_kw, _COST_WITHOUT_A_RESULT))


def _cost_of_front(search: Search) -> float:
    """Give the negative hypervolume of a run's front, in shares of the present objectives."""
    evaluator = Evaluator(search.evaluator.study, cache_size=1)
    present = evaluator.evaluate_points(search.circuit.present[np.newaxis])
    return -float(moocore.hypervolume(search.archive.points / present, ref=_REFERENCE_POINT))


def _cost_of_relief(search: Search) -> float:
    """Give the logarithm of the evaluations that a run needed to clear the overload."""
    improvements = search.evaluator.improvements()
    return math.log(improvements[0][0] if improvements else _COST_WITHOUT_A_RESULT * EVALUATIONS)


def _mean_cost(method: str, values: dict[str, float], studies: list[Study]) -> float:
    """Run a method with these parameters on each study with each seed, and average the costs."""
    heuristic = HEURISTICS[method]
    parameters = heuristic.parameters.given(method, values)
    cost_of: Callable[[Search], float] = _cost_of_loss
    if method in FRONT_METHODS:
        cost_of = _cost_of_front
    elif method == "relief-aco":
        cost_of = _cost_of_relief
    costs = []
    for study in studies:
        for seed in SEEDS:
            search = Search(Evaluator(study, Progress(Clock(budget=EVALUATIONS))), seed)
            run_heuristic(heuristic, search, parameters, spend=method != "relief-aco")
            costs.append(cost_of(search))
    return float(np.mean(costs))


def _rounded(values: dict[str, float]) -> dict[str, float]:
    """Round the parameters that are not whole, so that what is tried is what is printed."""
    return {
        name: value if isinstance(value, int) else float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
        for name, value in values.items()
    }


def tune(method: str, networks: list[Network]) -> dict[str, float]:
    """Find a method's best parameters by Optuna's TPE sampler, and print what they gain."""
    started = time.process_time()
    space = SPACES[method]
    studies = [_study_for(method, network) for network in networks]
    usual = asdict(HEURISTICS[method].parameters().for_loops(count_loops(studies[-1].circuit)))
    tuner = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    tuner.enqueue_trial({name: usual[name] for name in space})
    for _ in range(TRIALS):
        trial = tuner.ask(space)
        tuner.tell(trial, _mean_cost(method, _rounded(trial.params), studies))
    print(
        f"{method}: the cost went from {tuner.trials[0].value:.4f} to {tuner.best_value:.4f}, "
        f"in {time.process_time() - started:.0f} s",
        flush=True,
    )
    return _rounded(tuner.best_params)


def main() -> None:
    """Tune every method, and write the file."""
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    networks = [scattered(*grid) for grid in GRIDS]
    lines = ["# What METHOD[tuned] stands for. `python -m benchmarks.tuning` writes this file."]
    for method in SPACES:
        lines += ["", f"[{method}]"]
        lines += [f"{name} = {value}" for name, value in tune(method, networks).items()]
    TUNED_FILE.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
