"""Reading solution files."""

from os import PathLike
from typing import Any

import numpy as np

from unfold.errors import InputError, require
from unfold.io.formats.containers import check_suffix, read_arrays
from unfold.io.schema import OPTIONAL_SOLUTION_FIELDS
from unfold.system.precoders import DownlinkSolution
from unfold.system.solution import Solution, from_stored

_AXES = {"phi": 1, "W": 2, "q": 1, "U": 2, "u_0": 1, "rates": 1, "scatter_u": 2, "scatter_sinr": 1}


def load_solution(path: str | PathLike[str]) -> Any:
    """Read the designs in a `.npz` or `.mat` file, with the verdicts that it stores."""
    arrays = read_arrays(path)
    if "attained" in arrays:
        from unfold.data.formulation_files import solution_of  # it loads PyTorch

        return solution_of(path, arrays, check_suffix(path) == ".mat")
    kind: Any = Solution if arrays.keys() & {"q", "U", "radar_sinr"} else DownlinkSolution
    for name in kind.fields:
        if name in OPTIONAL_SOLUTION_FIELDS and name not in arrays:
            continue
        require(name in arrays, f"{path} is not a solution file: {name} is missing")
        if check_suffix(path) == ".mat":
            array, axes = arrays[name], _AXES.get(name, 0)
            array = array.reshape(array.shape + (1,) * (axes + 1 - array.ndim))
            arrays[name] = np.moveaxis(array, -1, 0) if axes else array.ravel()
    try:
        return from_stored(kind, arrays)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{path}: the shapes of the solution do not fit each other ({error})"
        ) from None
