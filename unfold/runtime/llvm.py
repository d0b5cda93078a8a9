"""The types in which we write LLVM code for Numba."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending
from numba.core import base, typing

Builder: TypeAlias = ir.IRBuilder
Context: TypeAlias = base.BaseContext
TypingContext: TypeAlias = typing.Context
Values = Sequence[ir.Value]
Generator = Callable[[Context, Builder, typing.Signature, Values], ir.Value]
Typed = tuple[typing.Signature, Generator] | None  # None if the arguments do not fit

# Numba's own annotations count the typing context as an argument of the result.
intrinsic: Callable[[Callable[..., Typed]], Callable[..., Any]] = extending.intrinsic
