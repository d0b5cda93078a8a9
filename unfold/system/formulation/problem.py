"""The instances of a formulation."""

import copy
import difflib
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError, require
from unfold.io.formats.containers import write_arrays
from unfold.io.schema import DEFAULTS, OF_REFLECTORS
from unfold.system.downlink import reciprocal
from unfold.system.instances import Instances, in_use
from unfold.system.problem import Problem, user_budgets


def arrays_of(problem: Instances, formulation: Any) -> dict[str, np.ndarray]:
    """Return the arrays that a formulation names, and refuse what it would ignore.

    A `Problem` also offers those of its `reciprocal` downlink.
    """
    axes = formulation.axes
    of_echoes = {"rcs", *OF_REFLECTORS}
    for name in in_use(problem):
        matters = "h_T" in axes if name in of_echoes else name in DEFAULTS
        require(
            name in axes or not matters,
            f"{type(formulation).__name__} does not model {name}; leave it out, or add it to axes",
        )
    known = {name: getattr(problem, name) for name in problem.variables._fields}
    known["P"] = problem.P_BS
    if isinstance(problem, Problem):
        known |= reciprocal(problem.h_BU, problem.h_RU, problem.G_r)
        known |= {"P_U": user_budgets(problem)}
    elif axes.get("noise_power") == "":
        require(
            not np.ptp(problem.noise_power, 1).any(),
            f"{type(formulation).__name__} has one noise_power, but the users' differ",
        )
        known["noise_power"] = problem.noise_power[:, 0]
    # A formulation's own default stands, unless the Problem has set the variable.
    unset = set(formulation.defaults) & set(DEFAULTS) - set(in_use(problem))
    return {name: known[name] for name in axes if name in known and name not in unset}


def _tensor(name: str, value: Any) -> Tensor:
    try:
        given = value
        if not isinstance(value, Tensor):
            given = torch.tensor(np.ascontiguousarray(value).reshape(np.shape(value)))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {type(value).__name__}; expected an array of numbers"
        ) from None
    require(given.isfinite().all(), f"{name} has entries that are NaN or infinite")
    if given.dtype == torch.bool:
        return given
    return given.to(torch.complex128 if given.is_complex() else torch.float64)


def _check_names(formulation: Any, arrays: Mapping[str, Any]) -> None:
    axes, owner = formulation.axes, type(formulation).__name__
    require(
        isinstance(axes, Mapping) and all(isinstance(x, str) for x in (*axes, *axes.values())),
        f'{owner}.axes is {axes!r}; expected texts by name, as in {{"H": "K N", "P": ""}}',
    )
    for name in arrays:
        close = "".join(f" (did you mean {x}?)" for x in difflib.get_close_matches(name, axes, 1))
        require(name in axes, f"{owner} has no data {name}{close}; its axes list {', '.join(axes)}")
    missing = [name for name in axes if name not in arrays]
    require(not missing, f"{owner} needs the data {', '.join(missing)}")


class FormulationProblem:
    """n instances of a formulation. Index it as a list, and read its data as attributes.

    `tensors` holds the data with a first axis of n, or of 1 where all instances share them. Tensors
    that were given keep their gradients.
    """

    def __init__(self, formulation: Any, arrays: Mapping[str, Any]) -> None:
        _check_names(formulation, arrays)
        self.formulation = formulation
        self.sizes: dict[str, int] = {}
        self.tensors: dict[str, Tensor] = {}
        given = {name: _tensor(name, arrays[name]) for name in formulation.axes}
        origins: dict[str, str] = {}
        for name, tensor in sorted(given.items(), key=lambda pair: not pair[1].ndim):
            axes = formulation.axes[name].split()
            if not tensor.ndim and all(axis in self.sizes for axis in axes):
                tensor = tensor.expand([self.sizes[axis] for axis in axes])
            shape = tuple(tensor.shape)
            require(
                tensor.ndim - len(axes) in (0, 1),
                f"{name} has the shape {shape}; expected the axes ({', '.join(axes)}), with or "
                "without a first one of instances",
            )
            self.tensors[name] = tensor = tensor[None] if tensor.ndim == len(axes) else tensor
            for axis, size in zip(["instances", *axes], tensor.shape, strict=True):
                if (axis, size) != ("instances", 1):
                    known = self.sizes.setdefault(axis, size)
                    require(
                        size == known,
                        f"{name} has the shape {shape}, so {axis} = {size}, but "
                        f"{origins.setdefault(axis, name)} has {axis} = {known}",
                    )
        self._count = self.sizes.pop("instances", 1)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, rows: Any) -> "FormulationProblem":
        chosen, part = np.atleast_1d(np.arange(len(self))[rows]), copy.copy(self)
        part.tensors = {k: x if len(x) == 1 else x[chosen] for k, x in self.tensors.items()}
        part._count = len(chosen)
        return part

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self.__dict__.get("tensors", {}):
            raise AttributeError(f"the problem has no data {name}")
        array = self.tensors[name].numpy(force=True)
        return np.broadcast_to(array, (len(self), *array.shape[1:]))

    def __repr__(self) -> str:
        sizes = "".join(f", {axis}={size}" for axis, size in self.sizes.items())
        return f"{type(self.formulation).__name__}(n={len(self)}{sizes})"

    def replace(self, **arrays: Any) -> "FormulationProblem":
        """Return the instances with some of their data changed."""
        return FormulationProblem(self.formulation, self.tensors | arrays)

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write the data to a `.npz` or `.mat` file, for `load_problem(path, formulation=...)`."""
        write_arrays(path, {name: getattr(self, name) for name in self.tensors}, mat_version)
