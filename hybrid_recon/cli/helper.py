"""A second process that compiles, on a first run, what the command will need a little later.

numba compiles one function at a time. The two processes meet only in the cache of machine code,
so the command never waits for this one, and compiles by itself whatever is not there yet.
"""

import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def compiling_aside(task: str) -> Iterator[Callable[[], None]]:
    """Gives a function that starts the helper. It is ended with the block."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        command, quiet = [sys.executable, "-P", "-m", __name__, task], subprocess.DEVNULL
        if (os.cpu_count() or 1) > 1:
            with suppress(OSError):
                started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        yield start
    finally:
        for process in started:
            process.terminate()
            process.wait()


def _compile_proof() -> None:
    """In the order in which a solve needs them, after the power flow that the command does."""
    from hybrid_recon.engine.clock import Clock
    from hybrid_recon.engine.progress import Progress
    from hybrid_recon.models.formulation.model import Model
    from hybrid_recon.models.proof.relaxation import Relaxation
    from hybrid_recon.solving.optimise import toy_study
    from hybrid_recon.solving.settings import Settings
    from hybrid_recon.solving.steps import switching_steps
    from hybrid_recon.solving.strategies.hybrid import Hybrid

    toy = toy_study()
    lp = Relaxation(Model(toy, Clock()), 1.0, Clock())
    lp.solve(math.inf)
    lp.cut_detached_loops()
    lp.add_cuts(0.0)
    lp.recut(lp.recipes())
    run = Hybrid(toy, Settings(), Progress())
    run.search().iterate(toy.circuit.present)
    switching_steps(toy.circuit, toy.circuit.state_with_open("01,12"))
    run.rehearse_prices()


def _compile_scan() -> None:
    """The command is busy with the annealing meanwhile."""
    from hybrid_recon.engine.progress import Progress
    from hybrid_recon.solving.optimise import toy_study
    from hybrid_recon.solving.settings import Settings
    from hybrid_recon.solving.strategies.placing import Placer, Placing

    toy = toy_study(places=True)
    Placer(Placing(toy, Settings(), Progress()), thread=0).scan(toy.circuit.present[None])


if __name__ == "__main__":
    from hybrid_recon.cli.startup import hasten

    if hasattr(os, "nice"):
        os.nice(10)  # A solve that has begun comes first.
    hasten()
    if sys.argv[1] == "place":
        _compile_scan()
    else:
        _compile_proof()
