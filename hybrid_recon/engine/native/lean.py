"""Compiling a function only as far as its callers need it.

numba optimises every function and makes machine code of it, and then does both again inside
each caller. For a function that only compiled code calls, the first round is a third of the
wait on a first run. numba has no option to skip it, so this reaches into its code library, and
steps aside if a version of numba has changed that.
"""

from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler

_HOOKS = ("_optimize_final_module", "_finalize_final_module", "_get_module_for_linking")


class _LinkedOnly(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Its callers do that."""

    def _finalize_final_module(self) -> None:
        """Keep the code for linking. The JIT gets only the variables that numba looks up."""
        self._finalized = True
        code = self._get_module_for_linking()
        names = [one.name for one in code.global_variables if "NumbaEnv" in one.name]
        variables = "\n".join(f'@"{name}" = common global i8* null' for name in names)
        self._final_module: Any = llvm.parse_assembly(variables)
        self._final_module.triple, self._final_module.data_layout = code.triple, code.data_layout
        super()._finalize_final_module()


class LeanCompiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        if all(hasattr(codegen.JITCodeLibrary, hook) for hook in _HOOKS):
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)
