"""How hot loops are compiled, and where the machine code is kept."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# numba compiles a function anew for every type and constant that it is called with.
# Passing them through these keeps it to one version.
as_int = cast(type[int], np.int64)
as_bool = cast(type[bool], np.bool_)
as_unsigned = cast(type[int], np.uint64)
Function = TypeVar("Function", bound=Callable[..., Any])


def _cache_folder() -> str:
    """A folder of the user's, named after the sources whose loops other files call.

    numba notices a change in a function's own file only. Without the digest, an upgrade
    could keep running an old power flow inside an unchanged heuristic.
    """
    package = Path(__file__).parent.parent
    root = package if (package / "models").is_dir() else package.parent
    folders = (package / "engine", root / "heuristics", root / "models")
    sources = sorted(path for folder in folders for path in folder.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return os.path.join(numba.config.CACHE_DIR or home, "hybrid-recon", digest.hexdigest()[:16])


_CACHE_FOLDER = _cache_folder()
# No reference counting, since kernels allocate nothing. Fused multiply-add, but no other liberty.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
}


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing. It runs without the GIL."""
    options = _OPTIONS | {"nogil": True}
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE_FOLDER
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Nowhere to write: compile in every process instead.
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def inner(function: Function) -> Function:
    """Like `kernel`, for a function that only compiled code calls. It compiles faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))
