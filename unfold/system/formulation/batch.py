"""Running a formulation's two methods, which are written for one instance, on many at once."""

import copy
import functools
import logging
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unfold.errors import InputError, require
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.sets import Set, fits_shape
from unfold.system.formulation.statement import Statement

log = logging.getLogger(__name__)
Tensors = dict[str, Tensor]
TOLERANCE = 1e-6  # of a constraint, relative to its bound
_LIBRARIES = tuple(Path(x.__file__ or "").parent for x in (torch, np))
_OURS = Path(__file__).parents[2]


class Values(NamedTuple):
    """Each row's statement, signed so that `objective` should rise and `values` ≥ `bounds` (C)."""

    objective: Tensor
    values: Tensor
    bounds: Tensor

    def excess(self) -> Tensor:
        """Return each constraint's shortfall relative to its bound (C); inf at a bound of 0."""
        gap = self.bounds - self.values
        return torch.where(gap <= 0, 0, gap / self.bounds.abs()).nan_to_num(torch.inf, torch.inf)


class _Data(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the data has no {name}; axes lists {', '.join(vars(self))}")


def where(method: Callable[..., Any]) -> str:
    """Return a method's name and the place of its source."""
    code = getattr(method, "__code__", None)
    place = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
    return f"{type(getattr(method, '__self__', method)).__name__}.{method.__name__}{place}"


@contextmanager
def _errors_located(method: Callable[..., Any]) -> Iterator[None]:
    """Turn any error in the user's code into one message that names its line."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            frame
            for frame in frames
            if not any(map(Path(frame.filename).is_relative_to, (*_LIBRARIES, _OURS)))
            and not frame.filename.endswith("contextlib.py")
        ]
        line = f", at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""
        raise InputError(f"{where(method)}{line}: {' '.join(str(error).split())}") from error


def _real(name: str, value: Any, like: Tensor | None = None) -> Tensor:
    if like is not None and not isinstance(value, Tensor):
        value = torch.as_tensor(np.asarray(value), device=like.device)
    require(isinstance(value, Tensor), f"{name} is {type(value).__name__}; expected a tensor")
    require(not value.is_complex(), f"{name} is complex; take its .real or its .abs()")
    return value.double()


class FormulationBatch:
    """Rows of a problem on a device, with their sets. Index it to repeat or drop rows.

    `sign` and `constraints`, which has each one's sign and shape, are known after the first
    `evaluate`. The batch shares what it finds out then with all its selections.
    """

    def __init__(self, problem: FormulationProblem, device: Any = "cpu") -> None:
        self.formulation, self.count = problem.formulation, len(problem)
        data = {name: x.to(device) for name, x in problem.tensors.items()}
        self.shared = {name: x[0] for name, x in data.items() if len(x) == 1}
        self.own = {name: x for name, x in data.items() if len(x) > 1}
        self.sets: dict[str, Set] = {}
        self.constraints: dict[str, tuple[int, tuple[int, ...]]] = {}
        self.device, self._found = torch.device(device), {"sign": 0, "loops": False}
        with _errors_located(self.formulation.variables):
            self.limits = self._mapped(self._limits, {})
            for name, one in self.sets.items():
                fits = one.admits(self.limits[name])
                require(fits.all(), f"{name} has a limit that is impossible; {one.rule}")

    @property
    def sign(self) -> int:
        """1 to maximise, and −1 to minimise."""
        return self._found["sign"]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: Tensor) -> "FormulationBatch":
        part = copy.copy(self)
        part.own, part.count = {name: x[rows] for name, x in self.own.items()}, len(rows)
        part.limits = {name: tuple(x[rows] for x in xs) for name, xs in self.limits.items()}
        return part

    def evaluate(self, variables: Tensors) -> Values:
        """Return the objective and the constraints of a design for each row."""
        with _errors_located(self.formulation.evaluate):
            return Values(*self._mapped(self._statement, variables))

    def _limits(self, data: _Data, _: Tensors) -> dict[str, tuple[Tensor, ...]]:
        sets = self.formulation.variables(data)
        require(
            isinstance(sets, dict) and sets and all(isinstance(x, Set) for x in sets.values()),
            "expected a dict of Phases, Ball, Interval or Unitary by name",
        )
        limits = {name: tuple(x.to(self.device) for x in one.limits) for name, one in sets.items()}
        for name, one in sets.items():  # a set's own limits are of no use outside vmap
            self.sets[name] = copy.copy(one)
            self.sets[name].limits = ()
        return limits

    def _statement(self, data: _Data, variables: Tensors) -> tuple[Tensor, Tensor, Tensor]:
        statement = self.formulation.evaluate(data, **variables)
        require(
            isinstance(statement, Statement),
            f"it returns {type(statement).__name__}; expected unfold.maximize(...) or "
            "minimize(...)",
        )
        objective = _real("the objective", statement.objective)
        require(
            objective.numel() == 1,
            f"the objective has the shape {tuple(objective.shape)}; expected one number, such as "
            "its .sum() or .min()",
        )
        self._found["sign"], none = statement.sign, objective.reshape(1)[:0]
        values, bounds = [none], [none]
        for name, (value, bound, sign) in statement.constraints.items():
            value = _real(f"the value of {name}", value, objective)
            bound = _real(f"the bound of {name}", bound, objective)
            require(
                value.numel() == 1 or fits_shape(bound, tuple(value.shape)),
                f"{name} has values of shape {tuple(value.shape)} and bounds of shape "
                f"{tuple(bound.shape)}; expected one bound, or one for each value",
            )
            value, bound = torch.broadcast_tensors(value, bound)
            self.constraints[name] = sign, tuple(value.shape)
            values.append(sign * value.reshape(-1))
            bounds.append(sign * bound.reshape(-1))
        return statement.sign * objective.reshape(()), torch.cat(values), torch.cat(bounds)

    def _mapped(self, function: Callable[[_Data, Tensors], Any], variables: Tensors) -> Any:
        """Return the function of each row, stacked: by vmap, or in a loop where that cannot run."""

        def one(own: Tensors, chosen: Tensors, _: Tensor) -> Any:
            return function(_Data(**self.shared, **own), chosen)

        rows, failure = torch.arange(self.count, device=self.device), None
        if not self._found["loops"]:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", ".*batching rule")
                    return torch.vmap(one)(self.own, variables, rows)
            except (RuntimeError, UserWarning) as error:
                failure = error
        results = [one(*tree_map(itemgetter(i), (self.own, variables, rows))) for i in rows]
        if failure and variables:
            require("random" not in str(failure), "it draws random numbers; pass them in as data")
            self._found["loops"] = True
            _warn_once(where(self.formulation.evaluate), " ".join(str(failure).split())[:160])
        return tree_map(lambda *parts: torch.stack(parts), *results)


@functools.cache
def _warn_once(method: str, reason: str) -> None:
    log.warning("%s runs one design at a time, which is much slower (%s)", method, reason)
