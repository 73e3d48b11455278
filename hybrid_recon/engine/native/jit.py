"""How hot loops are compiled by numba, and where the machine code is kept.

There are three decorators: `kernel` for a function that Python calls, `inner` for one that only
compiled code calls, and `by_address` for one that compiled code calls through a pointer.
"""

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
import platformdirs
from numba.core import caching, compiler, serialize

from hybrid_recon.engine.native import structs
from hybrid_recon.engine.native.lean import LeanCompiler

# numba compiles a function anew for every type and constant that it is called with.
# Passing them through these keeps it to one version.
as_int = cast(type[int], np.int64)
as_bool = cast(type[bool], np.bool_)
as_unsigned = cast(type[int], np.uint64)
Function = TypeVar("Function", bound=Callable[..., Any])
Dispatcher = Any  # what numba makes of a function: it holds a compiled version for each signature

# No reference counting, since kernels allocate nothing. Fused multiply-add, but no other liberty.
_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract"},
}
# `from hybrid_recon.package import names`, with or without brackets around the names
_IMPORT = re.compile(rb"^from (hybrid_recon[\w.]*) import \(?([\w\s,]*?)\)?\n(?=\S|\n)", re.M)
_HOOKS = ("_rebuild", "_reduce")  # numba's private methods that load and save machine code
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_KEY_DIGITS = 24  # of a hash, in a file's name
KERNELS: list[Dispatcher] = []  # of all modules that have been imported
_digests: dict[str, str] = {}  # by module


def register_source(module: str) -> str:
    """Note and return a digest of a module's source, and of the registered ones that it imports.

    Machine code holds copies of the functions and constants that it uses, so it is stale when
    any of those change. Every module with compiled code registers itself through its decorators.
    """
    if module not in _digests:
        source = Path(str(sys.modules[module].__file__)).read_bytes()
        imported_digests = "".join(_digests.get(name, "") for name in _imported_names(source))
        _digests[module] = hashlib.sha256(source + imported_digests.encode()).hexdigest()
    return _digests[module]


def _imported_names(source: bytes) -> list[str]:
    """List the full name of all that a source imports from this package, and may be a module."""
    imported = []
    for package, names in _IMPORT.findall(source.replace(b"\r\n", b"\n")):
        imported.append(package)
        imported += [package + b"." + name for name in re.findall(rb"\w+", names)]
    return [name.decode() for name in imported]


def cache_folder() -> Path:
    """Give the folder for machine code: under the one that the user names, or the usual one."""
    # platformdirs does not read XDG_CACHE_HOME on Windows.
    named_folder = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME")
    if named_folder:
        return Path(named_folder, "hybrid-recon")
    return platformdirs.user_cache_path("hybrid-recon", appauthor=False)


class _MachineCode(caching.NullCache):
    """A file for each compiled version of a function, which starts with its own checksum.

    numba's own cache fails on a damaged file, and notices changes in a function's own file only.
    Here a file that cannot be read or written just means compiling again.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__
        # Stored code imports its module by name, so it is stale too once the file has moved.
        self._digest = (function.__module__, register_source(function.__module__))

    def _path(self, signature: Any, codegen: Any) -> Path:
        """Name the file by all on which the code depends: source, types, versions and processor."""
        versions = (numba.__version__, np.__version__, sys.version, codegen.magic_tuple())
        key = hashlib.sha256(repr((self._digest, signature, versions)).encode()).hexdigest()
        return cache_folder() / f"{self._name}-{key[:_KEY_DIGITS]}.code"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load the version for these types of argument, or return None to have it compiled."""
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            return None
        checksum = stored[:_CHECKSUM_BYTES]
        code = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(code).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled version, by way of a draft so that no process reads half a file."""
        path = self._path(signature, compiled.codegen)
        code = serialize.dumps(compiled._reduce())
        draft = path.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)


def kernel(function: Function) -> Function:
    """Compile a function for Python to call. It allocates nothing, and runs without the GIL.

    Its annotations must give the exact types of its parameters, so that it can be compiled ahead.
    """
    return _cached_on_disk(function, nogil=True)


def by_address(function: Function) -> Function:
    """Compile a function that compiled code calls through its `address_of`, as `kernel` does."""
    return _cached_on_disk(function, no_cfunc_wrapper=False)


def _cached_on_disk(function: Function, **options: bool) -> Function:
    """Have numba compile a function with these further options, and keep its machine code."""
    compiled = numba.njit(**_OPTIONS | options)(function)
    machine_code = _MachineCode(function)
    # With a numba that lacks these, every process compiles anew, which is slow but right.
    if all(hasattr(compiler.CompileResult, hook) for hook in _HOOKS):
        compiled._cache = machine_code
    if function.__module__.startswith("hybrid_recon."):
        KERNELS.append(compiled)
    return cast(Function, compiled)


def declared_signatures(compiled: Dispatcher) -> list[tuple[Any, ...]]:
    """List the types of arguments that a kernel's annotations allow."""
    annotations = typing.get_type_hints(compiled.py_func, include_extras=True)
    del annotations["return"]
    types_by_parameter = [structs.numba_types(annotation) for annotation in annotations.values()]
    return list(itertools.product(*types_by_parameter))


def compile_declared(compiled: Dispatcher) -> None:
    """Compile a kernel, or load it, for all types of arguments that its annotations allow."""
    for signature in declared_signatures(compiled):
        compiled.compile(signature)


@functools.cache
def address_of(compiled: Dispatcher) -> int:
    """Compile a `by_address` function, or load it, and return where its machine code starts."""
    (signature,) = declared_signatures(compiled)
    compiled.compile(signature)
    result = compiled.overloads[signature]
    return result.library.get_pointer_to_function(result.fndesc.llvm_cfunc_wrapper_name)


def inner(function: Function) -> Function:
    """Compile a function that only compiled code calls, which is quicker than for a `kernel`."""
    register_source(function.__module__)
    compile_lean = numba.njit(no_cpython_wrapper=True, pipeline_class=LeanCompiler, **_OPTIONS)
    return cast(Function, compile_lean(function))


register_source(structs.__name__)
register_source(__name__)
