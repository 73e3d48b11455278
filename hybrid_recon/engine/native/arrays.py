"""Names for the kinds of array that compiled code takes. Each tells numba its exact type."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]


@dataclass(frozen=True)
class Holds:
    """What an array holds, for use in `Annotated`. The array must be contiguous."""

    dtype: DTypeLike
    dimensions: int = 1


Flags = Annotated[Array, Holds(np.bool_)]
Integers = Annotated[Array, Holds(np.int64)]
Floats = Annotated[Array, Holds(np.float64)]
Complexes = Annotated[Array, Holds(np.complex128)]
ShortIntegers = Annotated[Array, Holds(np.int32)]  # as HiGHS takes its indices
# Unsigned indices spare numba its check for negative ones.
Unsigned = Annotated[Array, Holds(np.uint64)]
ShortUnsigned = Annotated[Array, Holds(np.uint32)]

IntegerRows = Annotated[Array, Holds(np.int64, 2)]
FloatRows = Annotated[Array, Holds(np.float64, 2)]
ComplexRows = Annotated[Array, Holds(np.complex128, 2)]
FloatBlocks = Annotated[Array, Holds(np.float64, 3)]
ComplexBlocks = Annotated[Array, Holds(np.complex128, 3)]

# By edge: 0 if it is closed, and otherwise a bit for each end at which it is open.
SwitchStates = Annotated[Array, Holds(np.int8)]
SwitchStateRows = Annotated[Array, Holds(np.int8, 2)]  # a configuration in each row
