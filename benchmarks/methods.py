"""How good the heuristics are, and how long a campaign takes."""

import time

import hybrid_recon
from benchmarks.tools import Networks, Rows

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
    for name, source in networks.each(*UP_TO_136):
        result = hybrid_recon.compare(
            source, "ioacs+bx,abc+bx", runs=20, evaluations=10_000, jobs=2
        )
        yield {"network": name} | {
            r["method"]: round(20 * r["success_rate"]) for r in result.methods
        }
