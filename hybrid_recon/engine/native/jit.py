"""How hot loops are compiled, and where the machine code is kept."""

import functools
import hashlib
import itertools
import os
import pickle
import re
import secrets
import sys
import typing
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from hybrid_recon.engine.native import structs
from hybrid_recon.engine.native.lean import LeanCompiler

# numba compiles a function anew for every type and constant that it is called with.
# Passing them through these keeps it to one version.
as_int = cast(type[int], np.int64)
as_bool = cast(type[bool], np.bool_)
as_unsigned = cast(type[int], np.uint64)
Function = TypeVar("Function", bound=Callable[..., Any])

# No reference counting, since kernels allocate nothing. Fused multiply-add, but no other liberty.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
}
_IMPORT = re.compile(rb"^from (hybrid_recon[\w.]*) import \(?([\w\s,]*?)\)?\n(?=\S|\n)", re.M)
_HOOKS = ("_rebuild", "_reduce")
KERNELS: list[Any] = []  # of all modules that have been imported
_digests: dict[str, str] = {}  # by module


def register_source(module: str) -> str:
    """A digest of a module's source, and of the registered modules that it imports.

    Machine code holds copies of the functions and constants that it uses, so it is stale when
    any of those change. Every module with compiled code registers itself through its decorators.
    """
    if module not in _digests:
        source = Path(str(sys.modules[module].__file__)).read_bytes()
        imported = []
        for package, names in _IMPORT.findall(source.replace(b"\r\n", b"\n")):
            imported += [package, *(package + b"." + name for name in re.findall(rb"\w+", names))]
        used = "".join(_digests.get(name.decode(), "") for name in imported)
        _digests[module] = hashlib.sha256(source + used.encode()).hexdigest()
    return _digests[module]


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(numba.config.CACHE_DIR or home, "hybrid-recon")


class _MachineCode(caching.NullCache):
    """A file for each compiled version of a function, which starts with its own checksum.

    numba's own cache fails on a damaged file, and notices changes in a function's own file only.
    Here a file that cannot be read or written just means compiling again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name, self._digest = function.__name__, register_source(function.__module__)

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = numba.__version__, np.__version__, sys.version, codegen.magic_tuple()
        key = hashlib.sha256(repr((self._digest, signature, versions)).encode()).hexdigest()
        return cache_folder() / f"{self._name}-{key[:24]}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, code = stored[:32], stored[32:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        path, code = self._path(signature, compiled.codegen), serialize.dumps(compiled._reduce())
        draft = path.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)


def kernel(function: Function) -> Function:
    """Compile a function for Python to call. It allocates nothing, and runs without the GIL.

    Its annotations must give the exact types of its parameters, so that it can be compiled ahead.
    """
    return _kept(function, nogil=True)


def by_address(function: Function) -> Function:
    """Like `kernel`, for a function that compiled code calls through its `address_of`."""
    return _kept(function, no_cfunc_wrapper=False)


def _kept(function: Function, **options: bool) -> Function:
    compiled = numba.njit(**_OPTIONS | options)(function)
    machine_code = _MachineCode(function)
    # With a numba that lacks these, every process compiles anew, which is slow but right.
    if all(hasattr(compiler.CompileResult, hook) for hook in _HOOKS):
        compiled._cache = machine_code
    if function.__module__.startswith("hybrid_recon."):
        KERNELS.append(compiled)
    return cast(Function, compiled)


def declared_signatures(compiled: Any) -> list[tuple[Any, ...]]:
    """List the types of arguments that a kernel's annotations allow."""
    annotations = typing.get_type_hints(compiled.py_func, include_extras=True)
    del annotations["return"]
    return list(itertools.product(*map(structs.numba_types, annotations.values())))


def compile_declared(compiled: Any) -> None:
    for signature in declared_signatures(compiled):
        compiled.compile(signature)


@functools.cache
def address_of(compiled: Any) -> int:
    """Compile a `by_address` function, or load it, and return where its machine code starts."""
    (signature,) = declared_signatures(compiled)
    compiled.compile(signature)
    result = compiled.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def inner(function: Function) -> Function:
    """Like `kernel`, for a function that only compiled code calls. It compiles faster."""
    register_source(function.__module__)
    compile_lean = numba.njit(no_cpython_wrapper=True, pipeline_class=LeanCompiler, **_OPTIONS)
    return cast(Function, compile_lean(function))


register_source(structs.__name__)
register_source(__name__)
