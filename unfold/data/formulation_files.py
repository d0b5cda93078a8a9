"""Reading the instances and the solutions of formulations."""

from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from typing import Any

import numpy as np

from unfold.errors import InputError, require
from unfold.io.formats.containers import instances_first, open_arrays
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.solution import FormulationSolution


def own_arrays(path: str | PathLike[str], formulation: Formulation) -> dict[str, np.ndarray]:
    """Return a file's arrays that a formulation names, with the instances first."""
    with open_arrays(path) as views:
        entries, matlab = views[0]
        arrays = {name: entries[name].read() for name in formulation.axes if name in entries}
    if not matlab:
        return arrays
    sizes: dict[str, int] = {}  # matrices come first, since their sizes tell how to read a vector
    for name in sorted(arrays, key=lambda name: -len(formulation.axes[name].split())):
        axes, array = formulation.axes[name].split(), arrays[name]
        is_row = len(axes) == 1 and array.ndim == 2 and len(array) == 1 and sizes.get(axes[0]) != 1
        if array.size == 1 and all(axis in sizes for axis in axes):
            arrays[name] = array.reshape(())
            continue
        arrays[name] = array if is_row else instances_first(array, len(axes))
        sizes |= zip(axes, arrays[name].shape[1:], strict=False)
    return arrays


def solution_of(
    path: str | PathLike[str], arrays: Mapping[str, np.ndarray], matlab: bool
) -> FormulationSolution:
    """Return the solution that `FormulationSolution.save` wrote."""
    try:
        plain: dict[str, Any] = {
            x.name: arrays[x.name].ravel() for x in fields(FormulationSolution)[2:]
        }
        # The variables are stored as x_NAME, and the constraints as g_NAME.
        named = {name: x for name, x in arrays.items() if name.startswith(("x_", "g_"))}
        for name in named if matlab else ():
            named[name] = instances_first(named[name], int(arrays[f"axes_of_{name}"].item()))
    except KeyError as error:
        raise InputError(f"{path} is not a solution file: {error.args[0]} is missing") from None
    n = len(plain["attained"])
    plain["reason"] = np.char.rstrip(plain["reason"].astype(str))
    require(
        all(x.shape[:1] == (n,) for x in (*plain.values(), *named.values())),
        f"{path}: the shapes of the solution do not fit each other",
    )
    kinds = {"maximizes": bool, "converged": bool, "iterations": int, "work": int}
    plain |= {name: plain[name].astype(kind) for name, kind in kinds.items()}
    variables, constraints = ({k[2:]: x for k, x in named.items() if k[0] == kind} for kind in "xg")
    return FormulationSolution(variables, constraints, **plain)
