"""Calls by address from compiled code: to an engine's power flow, and to a user's objective."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.jit import register_source

register_source(__name__)


class Callback:
    """An exception cannot pass through compiled code. It stops that, and is kept for later."""

    def __init__(self, function: Callable[[], float], stop: Array) -> None:
        self._errors: list[BaseException] = []

        def guarded() -> float:
            try:
                return function()
            except BaseException as error:
                self._errors.append(error)
                stop[0] = True
                return math.nan

        self._pointer = ctypes.CFUNCTYPE(ctypes.c_double)(guarded)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def raise_any_error(self) -> None:
        if self._errors:
            raise self._errors[0]


@intrinsic
def call(_: Any, address: Any) -> Any:
    """The result of the `Callback` at this address."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), []).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], kind), [])

    return types.float64(address), generate


@intrinsic
def call_on_feeder(_: Any, address: Any, engine: Any, index: Any) -> Any:
    """Call the `by_address` function that starts here, with an engine and a feeder's index."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start, *parameters = arguments
        kind = ir.FunctionType(ir.VoidType(), [parameter.type for parameter in parameters])
        builder.call(builder.inttoptr(start, kind.as_pointer()), parameters)
        return context.get_dummy_value()

    return types.none(address, engine, types.int64), generate
