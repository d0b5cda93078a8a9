"""The instances of a formulation."""

import copy
import difflib
from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from unfold.errors import InputError, require
from unfold.io.conversion import missing
from unfold.io.formats.containers import write_arrays
from unfold.io.formulation_link import link_of, refuse_rest, spellings, unmodelled
from unfold.io.schema import DEFAULTS, NAMES, RECIPROCAL, Link
from unfold.io.values import in_linear_units
from unfold.system.downlink import reciprocal
from unfold.system.instances import Instances, in_use
from unfold.system.problem import Problem, user_budgets
from unfold.system.protocols import BaseProblem, Claims, Index

if TYPE_CHECKING:
    from unfold.system.estimates import Outages
    from unfold.system.formulation.base import Formulation
    from unfold.system.formulation.solution import FormulationSolution


def arrays_of(problem: Instances, formulation: "Formulation") -> dict[str, np.ndarray]:
    """Return the arrays that a formulation names, and refuse what it would ignore.

    A `Problem` also offers those of its `reciprocal` downlink.
    """
    axes, used = formulation.axes, in_use(problem)
    for name in filter(used.__contains__, unmodelled(formulation)):
        raise InputError(
            f"{type(formulation).__name__} does not model {name}; leave it out, or add it to axes"
        )
    refuse_rest(formulation, problem.fit)
    known = {name: getattr(problem, name) for name in problem.link.axes if name in axes}
    known["P"] = problem.P_BS
    if isinstance(problem, Problem):
        known |= reciprocal(problem.h_BU, problem.h_RU, problem.G_r)
        known |= {"P_U": user_budgets(problem)}
    # A formulation's own default stands, unless the Problem has set the variable.
    unset = (formulation.defaults.keys() & DEFAULTS.keys()).difference(used, problem.set_limits)
    taken = {name: known[name] for name in axes if name in known and name not in unset}
    return one_for_all_users(taken, problem.link, formulation)


def one_for_all_users(
    arrays: Mapping[str, np.ndarray], link: Link, formulation: "Formulation"
) -> dict[str, np.ndarray]:
    """Return a link's arrays, with one value of each limit that is a formulation's scalar."""
    arrays = dict(arrays)
    for name in arrays.keys() & link.limits.keys():
        if link.axes[name] == ("K",) and formulation.axes.get(name) == "":
            require(
                not np.ptp(arrays[name], 1).any(),
                f"{type(formulation).__name__} has one {name}, but the users' differ",
            )
            arrays[name] = arrays[name][:, 0]
    return arrays


def in_own_terms(
    formulation: "Formulation", arrays: Mapping[str, ArrayLike]
) -> dict[str, ArrayLike]:
    """Return arrays under a formulation's names and in linear units: P_BS_dBm becomes P in W."""
    known, given = spellings(formulation), dict[str, str]()
    for name in arrays:
        own = known[name].variable if name in known else name
        require(own not in given, f"both {given.get(own)} and {name} are given; keep one")
        given[own] = name
    return {
        own: arrays[name]
        if own == name
        else in_linear_units(_tensor(name, arrays[name]), known[name])
        for own, name in given.items()
    }


def _tensor(name: str, value: ArrayLike, may_index: bool = False) -> Tensor:
    """Return numbers in double precision, or as int64 if they are integers that `may_index`."""
    try:
        if isinstance(value, Tensor):
            given = value
        else:
            given = torch.tensor(np.ascontiguousarray(value).reshape(np.shape(value)))
    except (TypeError, ValueError):
        raise InputError(
            f"{name} is {type(value).__name__}; expected an array of numbers"
        ) from None
    if given.dtype == torch.bool:
        return given
    if may_index and not (given.is_complex() or given.is_floating_point()):
        return given.long()
    return given.to(torch.complex128 if given.is_complex() else torch.float64)


def _checked(
    formulation: "Formulation", arrays: Mapping[str, ArrayLike], link: Link
) -> dict[str, Tensor]:
    """Return the given data as tensors, if it is complete."""
    axes, tensors = formulation.axes, {}
    for name in arrays:
        close = "".join(f" (did you mean {x}?)" for x in difflib.get_close_matches(name, axes, 1))
        require(
            name in axes, f"{link.owner} has no data {name}{close}; its axes list {', '.join(axes)}"
        )
    for name in filter(arrays.__contains__, axes):
        usual = _tensor(name, formulation.defaults.get(name, 0), True)
        may_index = name not in (*NAMES, *RECIPROCAL, "P") and not usual.is_floating_point()
        tensors[name] = tensor = _tensor(name, arrays[name], may_index)
        require(tensor.isfinite().all(), f"{name} has entries that are NaN or infinite")
    floors = {
        k: x.numpy(force=True) if k in link.limits else np.ones(1) for k, x in tensors.items()
    }
    absent = [*missing(floors, link), *({"P_U", "P_total"} & axes.keys() - tensors.keys())]
    require(not absent, f"{link.owner} needs the data {', '.join(dict.fromkeys(absent))}")
    return tensors


class FormulationProblem(BaseProblem["FormulationSolution"]):
    """n instances of a formulation. Index it as a list, and read its data as attributes.

    `tensors` holds the data with a first axis of n, or of 1 where all instances share them. Tensors
    that were given keep their gradients. A channel that a `Problem` or a `Downlink` may lack is 0
    if absent. An absent surface has one element, which reflects nothing.
    """

    kind = "formulation"

    def __init__(self, formulation: "Formulation", arrays: Mapping[str, ArrayLike]) -> None:
        self.formulation, link = formulation, link_of(formulation)
        self.sizes: dict[str, int] = {}
        self.tensors: dict[str, Tensor] = {}
        given = _checked(formulation, arrays, link)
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
        self._complete(link)

    def _complete(self, link: Link) -> None:
        """Add the channels and the optional limits that are absent."""
        elements = link.axes[link.bs_hop][-2] if link.hops else None
        if elements and not self.sizes.get(elements):  # a set cannot be empty
            self.sizes[elements] = 1
            for name in (x for x in self.formulation.axes if elements in link.axes[x]):
                self.tensors.pop(name, None)
        for name in (x for x in self.formulation.axes if x not in self.tensors):
            shape = [self.sizes.setdefault(axis, int(axis != "L")) for axis in link.axes[name]]
            value = DEFAULTS.get(name, 0.0) if name in link.limits else 0j
            self.tensors[name] = _tensor(name, np.full((1, *shape), value))
        self.tensors = {name: self.tensors[name] for name in self.formulation.axes}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, rows: Index) -> Self:
        chosen, part = np.atleast_1d(np.arange(len(self))[rows]), copy.copy(self)
        part.tensors = {k: x if len(x) == 1 else x[chosen] for k, x in self.tensors.items()}
        part._count = len(chosen)
        return part

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self.__dict__.get("tensors", {}):
            raise AttributeError(f"the problem has no data {name}")
        return self._array(name)

    def _array(self, name: str) -> np.ndarray:
        array = self.tensors[name].numpy(force=True)
        return np.broadcast_to(array, (len(self), *array.shape[1:]))

    def named_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {k: (tuple(x.split()), self._array(k)) for k, x in self.formulation.axes.items()}

    def scored(
        self, variables: Mapping[str, ArrayLike], claims: Claims, outages: "Outages"
    ) -> "FormulationSolution":
        from unfold.system.formulation.solution import scored  # which imports this module

        return scored(self, variables, "the design", **claims._asdict())

    def rescored(self, solution: object, role: str = "the solution") -> "FormulationSolution":
        from unfold.system.formulation.solution import rechecked

        return rechecked(self, solution, role)

    def __repr__(self) -> str:
        sizes = "".join(f", {axis}={size}" for axis, size in self.sizes.items())
        return f"{type(self.formulation).__name__}(n={len(self)}{sizes})"

    def replace(self, **arrays: ArrayLike) -> "FormulationProblem":
        """Return the instances with some of their data changed."""
        return FormulationProblem(
            self.formulation, {**self.tensors, **in_own_terms(self.formulation, arrays)}
        )

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write the data to a `.npz` or `.mat` file, for `load_problem(path, formulation=...)`."""
        arrays = {name: self._array(name) for name in self.tensors}
        write_arrays(path, arrays, mat_version, keep_integers=True)
