"""How good the heuristics are, and how long a campaign takes."""

import time
from functools import partial

import numpy as np

import hybrid_recon
from benchmarks.tools import Networks, Rows
from hybrid_recon.solving.running.engines import Use, using_engines

TEN = "ioas,ioacs,iommas,iommacs,abc,constructive-aco,annealing,genetic,branch-exchange,random"
UP_TO_136 = (
    "civanlar16",
    "baran33",
    "baran69",
    "das70",
    "tpc84",
    "tpc84-dg",
    "zhang118",
    "mantovani136",
)


def campaign(networks: Networks) -> Rows:
    for _, source in networks.each("tpc84"):
        started = time.perf_counter()
        result = hybrid_recon.compare(source, TEN, runs=30, evaluations=10_000, jobs=2)
        seconds = time.perf_counter() - started
        for row in result.methods:
            yield {
                "method": row["method"],
                "median kW": f"{row['median_kw']:.3f}",
                "runs at the optimum": round(30 * row["success_rate"]),
            }
        print(f"\nAll 300 runs and the proof took {seconds:.0f} s on two cores.")


def refinement(networks: Networks) -> Rows:
    """`random+bx` is the control: it shows what a colony adds to branch exchange."""
    for name, source in networks.each(*UP_TO_136):
        methods = "random+bx,ioacs+bx,abc+bx"
        result = hybrid_recon.compare(source, methods, runs=20, evaluations=10_000, jobs=2)
        yield {"network": name} | {
            row["method"]: f"{row['expected_evaluations']:.0f} ({20 * row['success_rate']:.0f})"
            for row in result.methods
        }


def colony(networks: Networks) -> Rows:
    """`hybrid` as it is, and with its ant colony left out. A budget keeps it to one thread."""
    for name, source in networks.each(*UP_TO_136):
        solve = partial(hybrid_recon.solve, source, evaluations=10**7)
        with_ants = [solve(seed=seed) for seed in range(10)]
        with using_engines(colony=Use.NEVER):
            without = [solve(seed=seed) for seed in range(10)]
        changes = [
            one.loss_kw != other.loss_kw for one, other in zip(with_ants, without, strict=True)
        ]
        yield {
            "network": name,
            "seeds with another loss": sum(changes),
            "median s with": f"{np.median([plan.seconds for plan in with_ants]):.2f}",
            "without": f"{np.median([plan.seconds for plan in without]):.2f}",
        }
