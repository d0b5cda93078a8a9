"""Reading solution files."""

from os import PathLike

import numpy as np

from unfold.errors import require
from unfold.storage.containers import check_suffix, read_arrays
from unfold.system.solution import FIELDS, Solution, from_stored

_AXES = dict(zip(FIELDS, (1, 2, 1, 2, 1, 1, 0, 0, 0, 0), strict=True))


def load_solution(path: str | PathLike[str]) -> Solution:
    """Read the designs in a `.npz` or `.mat` file, with the verdicts that it stores."""
    arrays = read_arrays(path)
    for name in FIELDS:
        require(name in arrays, f"{path} is not a solution file: {name} is missing")
        if check_suffix(path) == ".mat":
            array, axes = arrays[name], _AXES[name]
            array = array.reshape(array.shape + (1,) * (axes + 1 - array.ndim))
            arrays[name] = np.moveaxis(array, -1, 0) if axes else array.ravel()
    return from_stored(arrays)
