"""Run all benchmarks, or those named, and print their tables in Markdown."""

import argparse
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks import (
    certificates,
    colony,
    commands,
    handing_over,
    limits,
    load_cases,
    methods,
    objectives,
    operations,
    placing,
    planning,
    power_flow,
    proofs,
    scaling,
    tails,
    three_phase,
)
from benchmarks.tools import Networks, print_table

BENCHMARKS = {
    "start-up": proofs.start_up,
    "proofs": proofs.quick_proofs,
    "hard-proofs": proofs.hard_proofs,
    "commands": commands.every_command,
    "reliability": planning.reliability,
    "taps": planning.free_taps,
    "hosting": planning.hosting,
    "scip": proofs.against_scip,
    "power-flow": power_flow.against_peers,
    "scaling": scaling.growth,
    "time-limits": scaling.time_limits,
    "operations": operations.targets,
    "warm": operations.warm_solves,
    "campaign": methods.campaign,
    "refinement": methods.refinement,
    "colony": colony.time_to_optimum,
    "colony-in-hybrid": colony.in_hybrid,
    "hardness": colony.hardness,
    "three-phase-flow": three_phase.against_the_engine,
    "three-phase": three_phase.solves,
    "placing": placing.against_scip,
    "placing-large": placing.large,
    "placing-combined": placing.combined,
    "limits": limits.binding,
    "parts": limits.parts,
    "objectives": objectives.proofs,
    "objectives-hard": objectives.hard_cases,
    "formula": objectives.cost_of_a_formula,
    "cases": load_cases.few_cases,
    "years": load_cases.years,
    "certificates": handing_over.certificates,
    "certificates-real": certificates.real_grids,
    "model": handing_over.models,
    "tails": tails.slow_cases,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    parser.add_argument("--data", type=Path, help="a folder with tpc84, ramirez415 and so on")
    parser.add_argument(
        "--against", metavar="PYTHON", help="one with an earlier release, for tails"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    for name in arguments.names or BENCHMARKS:
        print(f"\n## {name}\n")
        print_table(BENCHMARKS[name](Networks(arguments.data, arguments.against)))


main()
