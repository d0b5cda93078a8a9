"""Reading solution files."""

from collections.abc import Mapping
from dataclasses import fields
from os import PathLike
from typing import TYPE_CHECKING

import numpy as np

from unfold.errors import InputError, require
from unfold.io.formats.containers import check_suffix, instances_first, read_arrays
from unfold.io.schema import OPTIONAL_SOLUTION_FIELDS
from unfold.system.precoders import DownlinkSolution
from unfold.system.solution import Solution, from_stored

if TYPE_CHECKING:
    from unfold.system.formulation.solution import FormulationSolution

# The number of axes of one instance, for each field that is not a scalar.
_AXES = {"phi": 1, "W": 2, "q": 1, "U": 2, "u_0": 1, "rates": 1, "scatter_u": 2, "scatter_sinr": 1}


def load_solution(path: str | PathLike[str]) -> "Solution | DownlinkSolution | FormulationSolution":
    """Read the designs in a `.npz` or `.mat` file, with their stored rates and feasibility."""
    arrays, matlab = read_arrays(path), check_suffix(path) == ".mat"
    if "attained" in arrays:  # only a formulation's solution has this
        return _of_formulation(path, arrays, matlab)
    kind: type[Solution | DownlinkSolution]
    kind = Solution if arrays.keys() & {"q", "U", "radar_sinr"} else DownlinkSolution
    for name in kind.fields:
        if name in OPTIONAL_SOLUTION_FIELDS and name not in arrays:
            continue
        require(name in arrays, f"{path} is not a solution file: {name} is missing")
        if matlab:
            array = arrays[name]
            arrays[name] = instances_first(array, _AXES[name]) if name in _AXES else array.ravel()
    try:
        return from_stored(kind, arrays)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{path}: the shapes of the solution do not fit each other ({error})"
        ) from None


def _of_formulation(
    path: str | PathLike[str], arrays: Mapping[str, np.ndarray], matlab: bool
) -> "FormulationSolution":
    """Return the solution that `FormulationSolution.save` wrote."""
    from unfold.system.formulation.solution import FormulationSolution  # it loads PyTorch

    try:
        plain = {x.name: arrays[x.name].ravel() for x in fields(FormulationSolution)[2:]}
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
