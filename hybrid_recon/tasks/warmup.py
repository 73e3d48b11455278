"""`warmup`: compile every kernel now. Run as a module, it is the second process that helps.

numba compiles one function at a time. The two processes go through the kernels from opposite
ends, and meet only in the cache of machine code.
"""

import gc
import importlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hybrid_recon.engine.native.jit import KERNELS, cache_folder, compile_declared
from hybrid_recon.results.listing import Listing

# The kernels, or their modules, that a first command will need a little later, in that order.
# It is busy with its own power flow and search meanwhile.
_NEEDED_NEXT = {
    "solve": (
        "heuristics.exchange._estimate_exchanges",
        "heuristics.budget",
        "models.formulation.linearise",
        "models.formulation.connection",
        "models.lp",
        "models.tree.cuts.separate",
        "engine.flow.balanced",
        "models.formulation.narrowing",
        "models.prices",
    ),
    "place": ("models.placement",),
}


def warm_up() -> Listing:
    """Compile every kernel, or load it from the cache."""
    started = time.perf_counter()
    kernels = _all_kernels()
    for kernel in kernels:
        compile_declared(kernel)
    row = {"kernels": len(kernels), "seconds": round(time.perf_counter() - started, 1)}
    return Listing(f"The compiled code is ready, in {cache_folder()}.", [row])


@contextmanager
def compiling_aside(command: str) -> Iterator[Callable[[], None]]:
    """Give a function that starts the second process, which is ended with the block."""
    processes: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        line = [sys.executable, "-P", "-m", __name__, command]
        quiet = subprocess.DEVNULL
        if not processes and (os.cpu_count() or 1) > 1:
            with suppress(OSError):
                processes.append(subprocess.Popen(line, stdin=quiet, stdout=quiet, stderr=quiet))

    try:
        # The very first run is sure to compile, so there is no need to wait and see.
        if command in (*_NEEDED_NEXT, "warmup") and not cache_folder().exists():
            start()
        yield start
    finally:
        for process in processes:
            process.terminate()
            process.wait()


def _all_kernels() -> list[Any]:
    importlib.import_module("hybrid_recon.solving.answers.planning")  # It leads to every kernel.
    return KERNELS


def _kernels_to_help_with(command: str) -> list[Any]:
    """List the kernels that the second process compiles while the first runs this command."""
    if command == "warmup":
        return _all_kernels()[::-1]
    return [
        kernel
        for name in _NEEDED_NEXT.get(command, _NEEDED_NEXT["solve"])
        for kernel in _all_kernels()
        if f"{kernel.__module__}.{kernel.__name__}".startswith(f"hybrid_recon.{name}")
    ]


if __name__ == "__main__":
    gc.disable()  # Compiling makes millions of objects that live on.
    if hasattr(os, "nice"):
        os.nice(10)  # A solve that has begun comes first.
    for kernel in _kernels_to_help_with(sys.argv[1]):
        compile_declared(kernel)
