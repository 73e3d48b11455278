"""What makes the program start sooner. It changes the whole process, so a library may not."""

import gc
import importlib
import sys

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000


def hasten() -> None:
    # Importing and compiling make millions of objects that live on, so collecting finds little.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    if "pyomo" in sys.modules:
        return
    # If Pyomo sees SciPy loaded, or being loaded, it imports scipy.stats: half a second. Loaded
    # but out of sight, SciPy is left until Pyomo needs it.
    scipy = importlib.import_module("scipy")
    del sys.modules["scipy"]
    try:
        importlib.import_module("pyomo.common.dependencies")
    finally:
        sys.modules["scipy"] = scipy
