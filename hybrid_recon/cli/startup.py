"""What makes the program start sooner. It changes the whole process, so a library may not."""

import gc
import importlib
import sys
import threading

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000


def _report_thread_error(error: threading.ExceptHookArgs) -> None:
    """Print a thread's exception, unless it is a harmless one of joblib's.

    When Ctrl-C ends joblib's workers, their manager may look for a task that it has dropped.
    """
    is_manager = error.thread is not None and error.thread.name == "ExecutorManagerThread"
    if not (is_manager and error.exc_type is KeyError):
        threading.__excepthook__(error)


def hasten() -> None:
    """Collect garbage less often, and import Pyomo so that it leaves SciPy for later."""
    # Importing and compiling make millions of objects that live on, so collecting finds little.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    threading.excepthook = _report_thread_error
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
