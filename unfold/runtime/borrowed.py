"""Named tuples of arrays that compiled code reads in place.

Numba copies a description of every array into each call, and counts references to it. With
plain tuples, the default network takes over four times as long to compile. A borrowed tuple is one
pointer instead. Its Python caller keeps it alive, so compiled code must not return or store it.
"""

import functools
import operator
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from llvmlite import ir
from llvmlite.ir import Value
from numba import typeof, types
from numba.core.datamodel import DataModelManager
from numba.core.pythonapi import _UnboxContext
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    Signature,
    infer_getattr,
    infer_global,
)
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from unfold.runtime.llvm import Builder, Context, Values

Tuple = TypeVar("Tuple", bound=type)
WORD = ir.IntType(64)
_BYTES = struct.calcsize("P")
_FIRST_ITEM = tuple.__basicsize__ // _BYTES
_DATA = object.__basicsize__ // _BYTES  # NumPy's stable C layout: data, ndim, dimensions
_DIMENSIONS = _DATA + 2


def word(builder: Builder, address: Value, index: int) -> Value:
    """Load the 64-bit word number `index` after an address. Compiled code must not change it."""
    loaded = builder.load(builder.gep(builder.inttoptr(address, WORD.as_pointer()), [WORD(index)]))
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


class Reference(types.Type):
    """The address of named fields of the given Numba types."""

    def __init__(self, label: str, fields: dict[str, types.Type]) -> None:
        self.fields = fields
        super().__init__(f"{label}{zlib.crc32(str(fields).encode()):x}")

    def load(self, context: Context, builder: Builder, address: Value, name: str) -> Value:
        """Return the value of a field."""
        raise NotImplementedError


class ReferenceModel(models.PrimitiveModel):
    """Numba's data model of a Reference: one 64-bit word."""

    def __init__(self, manager: DataModelManager, kind: Reference) -> None:
        super().__init__(manager, kind, WORD)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> types.Type | None:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(Reference)
def _field(context: Context, builder: Builder, kind: Reference, address: Value, name: str) -> Value:
    return kind.load(context, builder, address, name)


class _Borrowed(Reference):
    def load(self, context: Context, builder: Builder, address: Value, name: str) -> Value:
        kind = self.fields[name]
        item = word(builder, address, _FIRST_ITEM + list(self.fields).index(name))
        if isinstance(kind, Reference):
            return item
        assert isinstance(kind, types.Array)
        dimensions, entry = word(builder, item, _DIMENSIONS), context.get_data_type(kind.dtype)
        shape = [word(builder, dimensions, axis) for axis in range(kind.ndim)]
        strides = [size := WORD(context.get_abi_sizeof(entry))]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        data = builder.inttoptr(word(builder, item, _DATA), entry.as_pointer())
        model = context.data_model_manager[kind]
        array, count = model.get_value_type()(None), functools.reduce(builder.mul, shape)
        for field, value in {"nitems": count, "itemsize": size, "data": data}.items():
            array = builder.insert_value(array, value, model.get_field_position(field))
        for field, values in {"shape": shape, "strides": strides}.items():
            for axis, value in enumerate(values):
                array = builder.insert_value(array, value, [model.get_field_position(field), axis])
        return array


class _Several(Reference):
    """A plain tuple of like borrowed tuples. An index is not checked, and cannot be negative."""


register_model(_Borrowed)(ReferenceModel)
register_model(_Several)(ReferenceModel)


@infer_global(operator.getitem)
class _Item(AbstractTemplate):
    def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
        several = args[0]
        return several.fields["item"](several, types.int64) if type(several) is _Several else None


@lower_builtin(operator.getitem, _Several, types.int64)
def _item(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
    return word(builder, builder.add(values[0], builder.mul(values[1], WORD(_BYTES))), _FIRST_ITEM)


@unbox(_Borrowed)
def _address(kind: _Borrowed, value: Value, call: _UnboxContext) -> NativeValue:
    return NativeValue(call.builder.ptrtoint(value, WORD))


def borrowed(cls: Tuple) -> Tuple:
    """Mark a NamedTuple of C-contiguous arrays, other borrowed tuples, or plain tuples of those."""

    def kind(value: NamedTuple, _: object) -> _Borrowed:
        fields = {name: typeof(item) for name, item in value._asdict().items()}
        for name, field in fields.items():
            if isinstance(field, types.UniTuple) and isinstance(field.dtype, _Borrowed):
                fields[name] = _Several("Several", {"item": field.dtype})
            elif not isinstance(field, _Borrowed) and getattr(field, "layout", None) != "C":
                raise TypeError(f"{cls.__name__}.{name} is {field}; expected a C-contiguous array")
        return _Borrowed(cls.__name__, fields)

    typeof_impl.register(cls)(kind)
    return cls
