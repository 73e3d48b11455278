"""Groups of arrays that compiled code takes as one pointer.

numba passes a tuple of arrays by value, as hundreds of machine arguments, which makes both
compiling and calling slow. A `Struct` writes the address and the shape of each of its arrays
into one block of memory, once, and compiled code reads them from there.
"""

import array
import functools
import hashlib
import types
import typing
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from hybrid_recon.engine.native.arrays import Holds

_WORD = ir.IntType(64)
_SCALARS = {bool: numba.boolean, int: numba.int64, float: numba.float64, type(None): numba.none}


class _Field(NamedTuple):
    """Where a field stands in the block. An array takes one word, and one for each dimension."""

    first_word: int
    holds: Holds | None  # None for a whole number, or another struct
    annotation: Any


@dataclass_transform(frozen_default=True)
class Struct:
    """A base class for annotated fields: contiguous arrays, whole numbers and other structs.

    The arrays' contents may change, but a field is never given another array. A subclass adds
    its fields at the end, and a kernel that Python calls sees only those of the first class.
    """

    _fields: ClassVar[dict[str, _Field]]
    _word_count: ClassVar[int]
    _numba_type_: ClassVar[Any]  # numba asks for it by this name

    def __init_subclass__(cls) -> None:
        cls._fields = {}
        cls._word_count = 0
        for name, annotation in typing.get_type_hints(cls, include_extras=True).items():
            if typing.get_origin(annotation) is not ClassVar:
                holds = _holds_of(annotation)
                cls._fields[name] = _Field(cls._word_count, holds, annotation)
                cls._word_count += 1 + (holds.dimensions if holds else 0)
        if Struct in cls.__bases__:
            (cls._numba_type_,) = numba_types(cls)

    def __init__(self, *values: Any, **named: Any) -> None:
        named |= zip(self._fields, values, strict=False)
        if named.keys() != self._fields.keys():
            raise TypeError(f"{type(self).__name__} takes {', '.join(self._fields)}")
        self._fill(array.array("q", bytes(8 * self._word_count)), named)

    def replacing(self, **changes: Any) -> Self:
        """Return a copy that shares all arrays but these."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        copy._fill(vars(self)["_words"][:], changes)
        return copy

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fields}

    def __reduce__(self) -> tuple[Any, ...]:
        """Addresses mean nothing in a copy, so one is built anew."""
        return type(self), tuple(self.fields().values())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a field of {type(self).__name__} is changed by `replacing`")

    def _fill(self, words: array.array, values: dict[str, Any]) -> None:
        for name, value in values.items():
            first_word, holds, _ = self._fields[name]
            if holds is None:
                words[first_word] = vars(value)["_address"] if isinstance(value, Struct) else value
                continue
            fits = value.dtype == holds.dtype and value.ndim == holds.dimensions
            if not (fits and value.flags.c_contiguous):
                raise TypeError(f"{type(self).__name__}.{name} is no contiguous array of {holds}")
            words[first_word] = value.ctypes.data
            for word, size in enumerate(value.shape, start=first_word + 1):
                words[word] = size
        vars(self).update(values, _words=words, _address=words.buffer_info()[0])


def _holds_of(annotation: Any) -> Holds | None:
    return next((one for one in typing.get_args(annotation) if isinstance(one, Holds)), None)


def numba_types(annotation: Any) -> list[Any]:
    """List the numba types that an annotation stands for. A union stands for several."""
    if holds := _holds_of(annotation):
        dtype = numba.from_dtype(np.dtype(holds.dtype))
        return [numba.types.Array(dtype, holds.dimensions, "C")]
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return [one for member in typing.get_args(annotation) for one in numba_types(member)]
    return [_SCALARS[annotation] if annotation in _SCALARS else _struct_type(annotation)]


class _StructType(numba.types.Type):
    """The type of a pointer to a struct's block. Its name changes with any of its fields."""

    def __init__(self, class_name: str, fields: dict[str, tuple[int, Any]]) -> None:
        self.fields = fields  # by name: the first word, and the numba type
        digest = hashlib.sha256(repr(fields).encode()).hexdigest()[:12]
        super().__init__(f"{class_name}_{digest}")


@functools.cache
def _struct_type(cls: Any) -> _StructType:
    fields = {
        name: (field.first_word, numba_types(field.annotation)[0])
        for name, field in cls._fields.items()
    }
    return _StructType(cls.__name__, fields)


register_model(_StructType)(models.OpaqueModel)


@unbox(_StructType)
def _unbox(_: _StructType, struct: Any, unboxing: Any) -> Any:
    address = unboxing.pyapi.object_getattr_string(struct, "_address")
    pointer = unboxing.pyapi.long_as_voidptr(address)
    unboxing.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        return struct.fields[name][1] if name in struct.fields else None


@lower_getattr_generic(_StructType)
def _read_field(context: Any, builder: Any, struct: _StructType, pointer: Any, name: str) -> Any:
    first_word, kind = struct.fields[name]
    words = builder.bitcast(pointer, _WORD.as_pointer())

    def read(number: int) -> Any:
        word = builder.load(builder.gep(words, [_WORD(first_word + number)], inbounds=True))
        # The block never changes, so the compiler may move this out of any loop.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    if isinstance(kind, _StructType):
        return builder.inttoptr(read(0), cgutils.voidptr_t)
    if not isinstance(kind, numba.types.Array):
        return read(0)
    shape = [read(1 + dimension) for dimension in range(kind.ndim)]
    return _array_at(context, builder, kind, read(0), shape)


def _array_at(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """Emit the code for a contiguous array that owns no memory."""
    view = context.make_array(kind)(context, builder)
    view.itemsize = _WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [view.itemsize]
    for size in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], size))
    view.nitems = functools.reduce(builder.mul, shape)
    view.data = builder.inttoptr(address, view.data.type)
    view.shape = cgutils.pack_array(builder, shape)
    view.strides = cgutils.pack_array(builder, strides)
    return view._getvalue()
