"""The starts that a formulation offers."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from unfold.errors import require
from unfold.system.formulation.dialect import Dialect
from unfold.system.formulation.sets import Set
from unfold.system.formulation.statement import Data

if TYPE_CHECKING:
    from unfold.system.formulation.base import Formulation


def _member(name: str, value: object, sets: Mapping[str, Set]) -> Tensor:
    require(name in sets, f"it returns {name}; expected some of the variables {', '.join(sets)}")
    one, x = sets[name], value if isinstance(value, Tensor) else torch.tensor(np.array(value))
    require(
        x.shape == one.shape and (one.is_complex or not x.is_complex()),
        f"{name} is {x.dtype} of shape {tuple(x.shape)}; expected "
        f"{'complex' if one.is_complex else 'real'} values of shape {one.shape}",
    )
    is_finite = x.isfinite().all()  # a projection could hide a NaN, or fail on one
    return one.project(x.to(one.dtype).where(is_finite, 1)).where(is_finite, torch.nan)


def starts_of(formulation: "Formulation", data: Data) -> list[dict[str, Tensor]]:
    """Return one instance's starts, projected onto their sets. This can run under `torch.vmap`.

    Each has some or all of the variables. One that was not finite is NaN.
    """
    with Dialect(()):
        given = formulation.start(data)
        starts = list(given) if isinstance(given, list | tuple) else [given]
        sets = formulation.variables(data) if starts else {}
    for start in starts:
        require(
            isinstance(start, Mapping) and start,
            f"it returns {type(start).__name__}; expected a dict of variables by name, or a list "
            "of such dicts",
        )
    return [{name: _member(name, x, sets) for name, x in start.items()} for start in starts]
