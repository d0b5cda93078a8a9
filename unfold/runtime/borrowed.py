"""Named tuples of arrays that compiled code reads in place.

Numba copies a description of every array into each call, and counts references to it. For small
arrays that takes longer than the arithmetic, and longer to compile. A borrowed tuple is one
pointer instead. Its Python caller keeps it alive, so compiled code must not return or store it.
"""

import functools
import operator
import struct
import zlib
from typing import Any, TypeVar

from llvmlite import ir
from numba import typeof, types
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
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

Tuple = TypeVar("Tuple", bound=type)
WORD = ir.IntType(64)
_BYTES = struct.calcsize("P")
_FIRST_ITEM = tuple.__basicsize__ // _BYTES
_DATA = object.__basicsize__ // _BYTES  # NumPy's stable C layout: data, ndim, dimensions
_DIMENSIONS = _DATA + 2


def word(builder: Any, address: Any, index: int) -> Any:
    """Load the 64-bit word number `index` after an address. Compiled code must not change it."""
    loaded = builder.load(builder.gep(builder.inttoptr(address, WORD.as_pointer()), [WORD(index)]))
    loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
    return loaded


class Reference(types.Type):
    """The address of named fields of the given Numba types."""

    def __init__(self, label: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"{label}{zlib.crc32(str(fields).encode()):x}")

    def load(self, context: Any, builder: Any, address: Any, name: str) -> Any:
        """Return the value of a field."""
        raise NotImplementedError


class ReferenceModel(models.PrimitiveModel):
    """Numba's data model of a Reference: one 64-bit word."""

    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, WORD)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, kind: Reference, address: Any, name: str) -> Any:
    return kind.load(context, builder, address, name)


class _Borrowed(Reference):
    def load(self, context: Any, builder: Any, address: Any, name: str) -> Any:
        kind = self.fields[name]
        item = word(builder, address, _FIRST_ITEM + list(self.fields).index(name))
        if isinstance(kind, Reference):
            return item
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
    def generic(self, args: Any, keywords: Any) -> Any:
        several = args[0]
        return several.fields["item"](several, types.int64) if type(several) is _Several else None


@lower_builtin(operator.getitem, _Several, types.int64)
def _item(context: Any, builder: Any, called: Any, values: Any) -> Any:
    return word(builder, builder.add(values[0], builder.mul(values[1], WORD(_BYTES))), _FIRST_ITEM)


@unbox(_Borrowed)
def _address(kind: _Borrowed, value: Any, call: Any) -> Any:
    return NativeValue(call.builder.ptrtoint(value, WORD))


def borrowed(cls: Tuple) -> Tuple:
    """Mark a NamedTuple of C-contiguous arrays, other borrowed tuples, or plain tuples of those."""

    def kind(value: Any, _: Any) -> _Borrowed:
        fields = {name: typeof(item) for name, item in value._asdict().items()}
        for name, field in fields.items():
            if isinstance(field, types.UniTuple) and isinstance(field.dtype, _Borrowed):
                fields[name] = _Several("Several", {"item": field.dtype})
            elif not isinstance(field, _Borrowed) and getattr(field, "layout", None) != "C":
                raise TypeError(f"{cls.__name__}.{name} is {field}; expected a C-contiguous array")
        return _Borrowed(cls.__name__, fields)

    typeof_impl.register(cls)(kind)
    return cls
