"""How good the heuristics are, and how long a campaign takes."""

import math
import sys

import hybrid_recon
from benchmarks.tools import Networks, Rows
from hybrid_recon.heuristics.variants import tuned_parameters
from hybrid_recon.results.result import cell_text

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
    """Run ten methods under one budget, and those of the papers with tuned parameters too."""
    tuned = [f"{method}[tuned]" for method in TEN.split(",") if method in tuned_parameters()]
    for _, source in networks.each("tpc84"):
        methods = [*TEN.split(","), *tuned]
        result = hybrid_recon.compare(source, methods, runs=30, evaluations=10_000, jobs=1)
        for row in result.methods:
            yield {
                "method": row["method"],
                "median kW": cell_text(row["median_kw"]),
                "runs at the optimum": round(30 * row["success_rate"]),
                "power flows": cell_text(row["median_power_flows"]),
                "ms": round(1000 * row["median_seconds"]),
            }
        print(result.summary(), file=sys.stderr)


def refinement(networks: Networks) -> Rows:
    """Give the expected evaluations to the optimum, and in brackets the runs that reach it.

    `random+bx` is the control: it shows what a colony adds to branch exchange.
    """
    methods = "random+bx,ioacs+bx,ioacs[tuned]+bx,abc+bx,abc[tuned]+bx"
    for name, source in networks.each(*UP_TO_136):
        result = hybrid_recon.compare(source, methods, runs=20, evaluations=50_000, jobs=1)
        cells = {"network": name}
        for row in result.methods:
            expected = row["expected_evaluations"] or math.inf
            cells[row["method"]] = f"{expected:,.0f} ({20 * row['success_rate']:.0f})"
        yield cells
