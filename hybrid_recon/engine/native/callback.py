"""Calls by address from compiled code: to an engine's power flow, and to checks in Python.

Code that calls by address compiles once, whichever function it is given. An `@intrinsic` runs while
its caller is compiled. It gets numba's typing context and the types of the arguments, and returns
a signature with a function that generates the LLVM code of the call.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hybrid_recon.engine.native.arrays import Flags
from hybrid_recon.engine.native.jit import register_source

register_source(__name__)


class Callback:
    """A Python function without arguments that compiled code can `call` at `address`.

    An exception cannot pass through compiled code. So it is kept for `raise_any_error`, the call
    gives NaN, and the one flag in `stop` is raised to end the compiled loop.
    """

    def __init__(self, function: Callable[[], float], stop: Flags) -> None:
        self._errors: list[BaseException] = []

        def guarded() -> float:
            try:
                return function()
            except BaseException as error:
                self._errors.append(error)
                stop[0] = True
                return math.nan

        # The address is valid only while this object lives.
        self._pointer = ctypes.CFUNCTYPE(ctypes.c_double)(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def raise_any_error(self) -> None:
        """Raise the first exception that the function met, if there was one."""
        if self._errors:
            raise self._errors[0]


@intrinsic
def call(_typing_context: Any, address: Any) -> Any:
    """Call the `Callback` at this address, and give its result."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [])
        function = builder.inttoptr(arguments[0], function_type.as_pointer())
        return builder.call(function, [])

    return types.float64(address), generate


@intrinsic
def call_on_feeder(_typing_context: Any, address: Any, engine: Any, index: Any) -> Any:
    """Call the `by_address` function at this address, with an engine and a feeder's index."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start, *parameters = arguments
        function_type = ir.FunctionType(ir.VoidType(), [parameter.type for parameter in parameters])
        function = builder.inttoptr(start, function_type.as_pointer())
        builder.call(function, parameters)
        return context.get_dummy_value()

    return types.none(address, engine, types.int64), generate
