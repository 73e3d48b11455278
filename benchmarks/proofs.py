"""How long proofs take, alone and beside the textbook model on SCIP."""

import tempfile

import hybrid_recon
from benchmarks.misocp import solve_on_scip
from benchmarks.tools import Networks, Rows, run_python, solve_by_command
from hybrid_recon.instances.tight import scattered

# Seconds within which each network should be proven.
QUICK = dict.fromkeys(("civanlar16", "baran33", "baran69", "das70", "tpc84"), 5)
QUICK |= {"tpc84-dg": 10, "zhang118": 5, "mantovani136": 5, "reds202": 10, "reds880": 60}
QUICK |= {"kraftringen533": 300}
HARD = {"kraftringen533-low": 60, "sunny200": 60, "sunny150-export": 60, "sunny150": 60}
HARD |= {"sunny100": 60, "tight120": 60, "ramirez415": 60}


def start_up(_: Networks) -> Rows:
    program = ("-m", "hybrid_recon")
    with tempfile.TemporaryDirectory() as empty:
        for what, arguments in (
            ("`solve baran33`, the first run ever", ("solve", "baran33")),
            ("`solve baran33` again", ("solve", "baran33")),
            ("`solve zhang118` then, the first with prices", ("solve", "zhang118")),
            ("`--help`", ("--help",)),
        ):
            seconds = run_python(*program, *arguments, NUMBA_CACHE_DIR=empty)[1]
            yield {"command": what, "wall-clock s": f"{seconds:.2f}"}
    for line in ("place baran33 --generators 1", "warmup"):
        with tempfile.TemporaryDirectory() as empty:
            seconds = run_python(*program, *line.split(), NUMBA_CACHE_DIR=empty)[1]
        yield {"command": f"`{line}`, the first run ever", "wall-clock s": f"{seconds:.2f}"}
    imports = "import numba, pyomo.core, highspy"
    yield {"command": f"`{imports}`", "wall-clock s": f"{run_python('-c', imports)[1]:.2f}"}


def _row(name: str, source: str, time_limit: float) -> dict[str, object]:
    result = solve_by_command(source, time_limit)
    return {
        "network": name,
        "time limit s": time_limit,
        "status": result["status"],
        "loss kW": f"{result['loss_kw']:.3f}",
        "gap %": f"{result['gap_percent']:.3f}",
        "s": f"{result['seconds']:.2f}",
        "MB": round(result["megabytes"]),
    }


def quick_proofs(networks: Networks) -> Rows:
    for name, source in networks.each(*QUICK):
        yield _row(name, source, QUICK[name])


def hard_proofs(networks: Networks) -> Rows:
    for name, source in networks.each(*HARD):
        yield _row(name, source, HARD[name])
    for seed in range(901, 907):  # Nothing was tuned on these.
        with tempfile.TemporaryDirectory() as folder:
            hybrid_recon.write_network(scattered(150, 16, seed, generation=1.2), folder)
            yield _row(f"generated, seed {seed}", folder, 15)


def against_scip(networks: Networks) -> Rows:
    for name, source in networks.each("baran33", "baran69", "tpc84"):
        ours = solve_by_command(source, 60)
        loss_kw, gap_percent, seconds = solve_on_scip(hybrid_recon.read_network(source), 150)
        yield {
            "network": name,
            "SCIP kW": f"{loss_kw:.3f}",
            "SCIP gap %": f"{gap_percent:.3f}",
            "SCIP s": f"{seconds:.1f}",
            "ours s": f"{ours['seconds']:.2f}",
            "ratio": round(seconds / ours["seconds"]),
        }
