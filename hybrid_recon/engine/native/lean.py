"""Compiling a function only as far as its callers need it.

numba optimises every function and makes machine code of it, and then does both again inside
each caller. For a function that only compiled code calls, the first round is a third of the
wait on a first run. numba has no option to skip it, so this reaches into its code library, and
steps aside if a version of numba has changed that.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

# The private methods of numba's code library on which this relies.
_HOOKS = ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


class _LinkedOnly(codegen.JITCodeLibrary):
    """A function's LLVM code, which is only ever linked into its callers."""

    def _optimize_final_module(self) -> None:
        """Skip the optimisation, since each caller does it again."""

    def _finalize_final_module(self) -> None:
        """Keep the function's code for linking, and make machine code of a stand-in instead.

        The stand-in holds only the global variables that numba looks up after compiling.
        """
        self._finalized = True
        code = self._get_module_for_linking()
        declarations = [
            f'@"{variable.name}" = common global i8* null'
            for variable in code.global_variables
            if "NumbaEnv" in variable.name
        ]
        stand_in = llvm.parse_assembly("\n".join(declarations))
        stand_in.triple = code.triple
        stand_in.data_layout = code.data_layout
        self._final_module = stand_in
        super()._finalize_final_module()


class LeanCompiler(compiler.Compiler):
    """numba's compiler, for a function that only compiled code calls."""

    def compile_extra(self, function: Any) -> Any:
        """Compile a function into a `_LinkedOnly` library, or as usual if numba lacks its hooks."""
        if all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS):
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
