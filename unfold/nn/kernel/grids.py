"""Tables of SIMD vectors in a workspace, without reference counts or bounds checks.

grid[i] and grid[i, j] are vectors; grid[i, j, lane] is one number inside a vector.
In a real grid, a lane past the vector's end counts on into the next vectors.
"""

import operator
from collections.abc import Sequence
from typing import Any, Protocol, overload

from llvmlite import ir
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from unfold.nn.kernel.vectors import Lanes, Vector, split
from unfold.runtime.borrowed import WORD
from unfold.runtime.llvm import Builder, Context, Values


class Table(Protocol):
    """A value of a `Grid` type, as compiled code sees it. Its numbers are real or complex."""

    @overload
    def __getitem__(self, index: int | tuple[int, int]) -> Lanes: ...
    @overload
    def __getitem__(self, index: tuple[int, int, int]) -> Any: ...
    def __setitem__(self, index: int | tuple[int, ...], value: Lanes | complex) -> None: ...


class Grid(types.Type):
    """An address, aligned to its vectors, and the number of vectors in a row."""

    def __init__(self, vector: Vector) -> None:
        self.vector = vector
        super().__init__(f"Grid({vector})")

    def entry(self, index: types.Type) -> types.Type:
        """Return the type that an index selects."""
        if len(getattr(index, "types", ())) < 3:
            return self.vector
        name = "float" if self.vector.parts == 1 else "complex"
        return getattr(types, f"{name}{self.vector.bits * self.vector.parts}")


@register_model(Grid)
class _GridModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: Grid) -> None:
        super().__init__(manager, kind, ir.ArrayType(WORD, 2))


@infer_global(operator.getitem)
class _Read(AbstractTemplate):
    def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
        return signature(args[0].entry(args[1]), *args) if isinstance(args[0], Grid) else None


@infer_global(operator.setitem)
class _Write(AbstractTemplate):
    def generic(self, args: Sequence[types.Type], keywords: object) -> Signature | None:
        return signature(types.none, *args) if isinstance(args[0], Grid) else None


def _pointers(context: Context, builder: Builder, called: Signature, values: Values) -> list[Value]:
    """Return the address of each part of the selected vector or number."""
    vector, index = called.args[0].vector, values[1]
    indices = [index] if index.type == WORD else cgutils.unpack_tuple(builder, index)
    address, columns = (builder.extract_value(values[0], i) for i in (0, 1))
    place = indices[0]
    if len(indices) > 1:
        place = builder.add(builder.mul(place, columns), indices[1])
    base = builder.inttoptr(address, vector.part.as_pointer())
    first = builder.mul(place, WORD(vector.parts))
    pointers = [builder.gep(base, [builder.add(first, WORD(i))]) for i in range(vector.parts)]
    if len(indices) < 3:
        return pointers
    number = vector.part.element.as_pointer()
    return [builder.gep(builder.bitcast(pointer, number), indices[2:]) for pointer in pointers]


@lower_builtin(operator.getitem, Grid, types.Any)
def _read(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
    parts = [builder.load(pointer) for pointer in _pointers(context, builder, called, values)]
    if isinstance(called.return_type, Vector):
        return cgutils.pack_array(builder, parts)
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


@lower_builtin(operator.setitem, Grid, types.Any, types.Any)
def _write(context: Context, builder: Builder, called: Signature, values: Values) -> Value:
    grid, index, given = called.args
    entry = grid.entry(index)
    if isinstance(entry, Vector):
        parts = split(context, builder, values[2], given, entry)
        parts += [ir.Constant(entry.part, None)] * (entry.parts - len(parts))
    else:
        value = context.cast(builder, values[2], given, entry)
        parts = [value] if grid.vector.parts == 1 else cgutils.unpack_tuple(builder, value, 2)
    for part, pointer in zip(parts, _pointers(context, builder, called, values), strict=True):
        builder.store(part, pointer)
    return context.get_dummy_value()
