"""Growth with size on generated networks, and how well time limits are kept."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import hybrid_recon
from benchmarks.tools import Networks, Rows, run_python, seconds_of, solve_by_command
from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.study.study import Study
from hybrid_recon.heuristics.exchange import BranchExchange
from hybrid_recon.instances.synthetic import town


def _towns() -> Iterator[tuple[int, str]]:
    for size in (1_000, 10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            hybrid_recon.write_network(town(size), folder)
            yield size, folder


def growth(_: Networks) -> Rows:
    for size, folder in _towns():
        yield {"buses": size} | json.loads(run_python("-m", "benchmarks.scaling", folder)[0])


def time_limits(_: Networks) -> Rows:
    for size, folder in _towns():
        for limit in (2, 10):
            result = solve_by_command(folder, limit)
            gap = "none yet" if result["gap_percent"] is None else f"{result['gap_percent']:.2f}"
            yield {
                "buses": size,
                "limit s": limit,
                "took s": f"{result['seconds']:.2f}",
                "gap %": gap,
            }


def _measure(folder: Path) -> dict[str, str]:
    def descend(network: hybrid_recon.Network) -> float:
        circuit = build_circuit(network)
        return seconds_of(
            lambda: BranchExchange(Evaluator(Study(circuit))).descend(circuit.present), 3
        )

    descend(hybrid_recon.read_network("baran33"))
    hybrid_recon.power_flow("baran33")
    network = hybrid_recon.read_network(folder)
    return {
        "read s": f"{seconds_of(lambda: hybrid_recon.read_network(folder)):.3f}",
        "`power_flow` s": f"{seconds_of(lambda: hybrid_recon.power_flow(network), 2):.3f}",
        "branch-exchange descent s": f"{descend(network):.4f}",
        "peak MB": str(
            int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024
        ),
    }


if __name__ == "__main__":
    print(json.dumps(_measure(Path(sys.argv[1]))))
