"""A second process that compiles, on a first run, what the command will need a little later.

numba compiles one function at a time. The two processes meet only in the cache of machine code,
so the command never waits for this one, and compiles by itself whatever is not there yet.
"""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


@contextmanager
def compiling_aside() -> Iterator[Callable[[], None]]:
    """Gives a function that starts the helper. It is ended with the block."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        command, quiet = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
        if (os.cpu_count() or 1) > 1:
            with suppress(OSError):
                started.append(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        yield start
    finally:
        for process in started:
            process.terminate()
            process.wait()


def _compile() -> None:
    """In the order in which a solve needs them, after the power flow that the command does."""
    import numpy as np

    from hybrid_recon.engine.evaluator import Evaluator
    from hybrid_recon.engine.goal import Goal
    from hybrid_recon.engine.progress import Progress
    from hybrid_recon.heuristics.search import Search
    from hybrid_recon.models.proof.relaxation import Model, Relaxation
    from hybrid_recon.solving.running import prove_by_prices, toy_circuit

    toy = toy_circuit()
    lp = Relaxation(Model(toy, Goal(), Progress()), 1.0, Progress())
    lp.solve(np.inf)
    lp.cut_detached_loops()
    lp.add_cuts(0.0)
    lp.recut(lp.recipes())
    Search(Evaluator(toy), seed=0).iterate(toy.present)
    prove_by_prices(toy)


if __name__ == "__main__":
    from hybrid_recon.cli.startup import hasten

    if hasattr(os, "nice"):
        os.nice(10)  # A solve that has begun comes first.
    hasten()
    _compile()
