"""What `memetic-aco` gains over the baselines, and what `hybrid` gains from it."""

import time
from contextlib import suppress

import hybrid_recon
from benchmarks.tools import Networks, Rows
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import SwitchStates
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.registry import HEURISTICS, run_heuristic
from hybrid_recon.heuristics.search import Search
from hybrid_recon.instances.suites import SUITES, SuiteInstance, read_suite
from hybrid_recon.network.placing import Unit
from hybrid_recon.request import Request
from hybrid_recon.solving.preparing.objectives import objective_of
from hybrid_recon.solving.running.engines import Use, using_engines
from hybrid_recon.tasks.suites import network_of_instance

# By column: the method, its parameters, and whether branch exchange refines it.
ENTRANTS: dict[str, tuple[str, dict[str, float], bool]] = {
    "memetic-aco": ("memetic-aco", {}, False),
    "no pheromone": ("memetic-aco", {"ant_share": 0}, False),
    "random+bx": ("random", {}, True),
    "annealing": ("annealing", {}, False),
}
_SEEDS = 10
_SECONDS_PER_RUN = 0.25
_TARGET_FACTOR = 1.0001  # A run succeeds within 0.01 % of the optimum.


class _RunEnded(Exception):
    """A run has reached its target, or used its time."""


class _Race(Progress):
    """Ends a run as soon as it offers the target, or has used its seconds of processor time."""

    def __init__(self, target: float, seconds: float) -> None:
        super().__init__()
        self.target = target
        self.ends_at = time.process_time() + seconds

    def offer(self, score: float, state: SwitchStates, units: tuple[Unit, ...] = ()) -> None:
        super().offer(score, state, units)
        if score <= self.target or time.process_time() > self.ends_at:
            raise _RunEnded


def _race(study: Study, entrant: str, seed: int, optimum: float) -> tuple[float, bool]:
    """Run one entrant from cold, and return its processor seconds and whether it succeeded."""
    method, parameters, refining = ENTRANTS[entrant]
    heuristic = HEURISTICS[method]
    race = _Race(_TARGET_FACTOR * optimum / study.objective.scale, _SECONDS_PER_RUN)
    search = Search(Evaluator(study, race), seed, refining=refining)
    started = time.process_time()
    with suppress(_RunEnded):
        run_heuristic(heuristic, search, heuristic.parameters.given(method, parameters), True)
    return time.process_time() - started, race.score <= race.target


def _expected_time(instance: SuiteInstance, entrant: str) -> str:
    """Write the milliseconds that an entrant spends for each success, and its successes."""
    circuit = build_circuit(network_of_instance(instance))
    study = Study(circuit, objective_of(circuit, Request(objective=instance.objective)))
    _race(study, entrant, _SEEDS, optimum=float("inf"))  # This loads the compiled code.
    results = [_race(study, entrant, seed, instance.best_value) for seed in range(_SEEDS)]
    total_ms = 1000 * sum(seconds for seconds, _ in results)
    successes = len([seconds for seconds, succeeded in results if succeeded])
    if not successes:
        return f"over {total_ms:.0f} (0)"
    return f"{total_ms / successes:.1f} ({successes})"


def time_to_optimum(_: Networks) -> Rows:
    """Give each entrant's expected time to the optimum, on each instance of the suites."""
    for suite in map(read_suite, SUITES):
        for instance in suite.instances:
            times = {entrant: _expected_time(instance, entrant) for entrant in ENTRANTS}
            yield {"instance": instance.name, **times}


def in_hybrid(networks: Networks) -> Rows:
    """Give what `hybrid` reaches in 10 s, as it is and with its colony left out."""
    for name, source in networks.each("tight200"):
        for seed in range(3):
            with_colony = hybrid_recon.solve(source, time_limit=10, seed=seed)
            with using_engines(colony=Use.NEVER):
                without = hybrid_recon.solve(source, time_limit=10, seed=seed)
            yield {
                "network": name,
                "seed": seed,
                "kW with the colony": f"{with_colony.loss_kw:.3f}",
                "without": f"{without.loss_kw:.3f}",
            }


def hardness(_: Networks) -> Rows:
    """Count the runs at the optimum on `hard-1`, of 20 with 100,000 evaluations each."""
    methods = "random+bx,memetic-aco,memetic-aco[ant_share=0]"
    result = hybrid_recon.compare(
        methods=methods, suite="hard-1", runs=20, evaluations=100_000, jobs=1
    )
    for reference in result.references:
        rows = [row for row in result.methods if row["network"] == reference.network]
        successes = {row["method"]: round(row["runs"] * row["success_rate"]) for row in rows}
        yield {"instance": reference.network, **successes}
