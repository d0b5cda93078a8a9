"""A stored variable that is not read yet."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Entry(NamedTuple):
    """A variable's shape from the header, and a function that reads it.

    A MATLAB cell array of equal arrays has the shape `cells`, and reads as one array with the
    cell axes last.
    """

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]
    cells: tuple[int, ...] = ()
