"""Reading solution files."""

from os import PathLike
from typing import Any

from unfold.errors import InputError, require
from unfold.io.formats.containers import check_suffix, instances_first, read_arrays
from unfold.io.schema import OPTIONAL_SOLUTION_FIELDS
from unfold.system.precoders import DownlinkSolution
from unfold.system.solution import Solution, from_stored

# The number of axes of one instance, for each field that is not a scalar.
_AXES = {"phi": 1, "W": 2, "q": 1, "U": 2, "u_0": 1, "rates": 1, "scatter_u": 2, "scatter_sinr": 1}


def load_solution(path: str | PathLike[str]) -> Any:
    """Read the designs in a `.npz` or `.mat` file, with their stored rates and feasibility."""
    arrays, matlab = read_arrays(path), check_suffix(path) == ".mat"
    if "attained" in arrays:  # only a formulation's solution has this
        from unfold.data.formulation_files import solution_of  # it loads PyTorch

        return solution_of(path, arrays, matlab)
    kind: Any = Solution if arrays.keys() & {"q", "U", "radar_sinr"} else DownlinkSolution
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
