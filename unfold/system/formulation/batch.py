"""Running a formulation's two methods, which are written for one instance, on many at once."""

import copy
import functools
import inspect
import logging
import math
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from unfold.errors import InputError, require
from unfold.system.formulation.base import Formulation
from unfold.system.formulation.calls import Calls
from unfold.system.formulation.dialect import Dialect
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.sets.base import Limits, Parametrised, Set, fits_shape
from unfold.system.formulation.starts import starts_of
from unfold.system.formulation.statement import Data, Statement

log = logging.getLogger(__name__)
Tensors = dict[str, Tensor]
Result = TypeVar("Result")
TOLERANCE = 1e-6  # of a constraint, relative to its bound
_LIBRARIES = tuple(Path(x.__file__ or "").parent for x in (torch, np))
_OURS = Path(__file__).parents[2]


class Values(NamedTuple):
    """Each row's statement, signed so that `objective` should rise and `values` ≥ `bounds` (C)."""

    objective: Tensor
    values: Tensor
    bounds: Tensor

    def excess(self, at_zero: Tensor | float = 0.0) -> Tensor:
        """Return each constraint's shortfall (C) over its bound, or over `at_zero` if that is 0."""
        gap, sizes = self.bounds - self.values, self.bounds.abs().where(self.bounds != 0, at_zero)
        return torch.where(gap <= 0, 0, gap / sizes).nan_to_num(torch.inf, torch.inf)

    def equalities(self) -> Tensor:
        """Return which constraints (n, C) have an opposite one, given samples (n, samples, C)."""
        gaps = (self.values - self.bounds).detach().nan_to_num(0, 0, 0)
        weights = torch.arange(2, 2 + gaps.shape[1]).sqrt().to(gaps)
        # A running sum rounds all constraints alike.
        marks = (gaps * weights[:, None]).cumsum(1)[:, -1].contiguous()
        ordered = marks.sort(1).values
        places = torch.searchsorted(ordered, -marks).clamp_max(marks.shape[1] - 1)
        return (ordered.gather(1, places) == -marks) & (marks != 0)

    def quantities(self) -> Tensor:
        """Return the objective, the values and the bounds side by side (1 + 2 C)."""
        return torch.cat([self.objective[..., None], self.values, self.bounds], -1)

    def by_instance(self, n: int) -> "Values":
        """Return rows that are equally many samples of each instance as (n, samples, …)."""
        return Values(*(torch.unflatten(x, 0, (n, -1)) for x in self))


def where(method: Callable[..., object]) -> str:
    """Return a method's name and the place of its source."""
    code = getattr(inspect.unwrap(method), "__code__", None)
    place = f" ({Path(code.co_filename).name}, line {code.co_firstlineno})" if code else ""
    return f"{type(getattr(method, '__self__', method)).__name__}.{method.__name__}{place}"


def own_line(frames: traceback.StackSummary) -> str:
    """Return the innermost line of the user's code in words, if the frames have one."""
    own = [
        frame
        for frame in frames
        if not any(map(Path(frame.filename).is_relative_to, (*_LIBRARIES, _OURS)))
        and not frame.filename.endswith("contextlib.py")
    ]
    return f", at line {own[-1].lineno} of {Path(own[-1].filename).name}" if own else ""


@contextmanager
def errors_located(method: Callable[..., object]) -> Iterator[None]:
    """Turn any error in the user's code into one message that names its line."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        line = own_line(traceback.extract_tb(error.__traceback__))
        raise InputError(f"{where(method)}{line}: {' '.join(str(error).split())}") from error


@contextmanager
def outside_inference() -> Iterator[None]:
    """Leave `torch.inference_mode`, in which autograd could not give the gradient of a design."""
    with_gradients = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(with_gradients):
        yield


def _widened(x: Tensor) -> Tensor:
    """Whole numbers would turn the user's arithmetic into single precision."""
    return x.double() if x.dtype == torch.long else x


def _real(name: str, value: object, like: Tensor | None = None) -> Tensor:
    if not isinstance(value, Tensor):
        if like is None:
            raise InputError(f"{name} is {type(value).__name__}; expected a tensor")
        value = torch.as_tensor(np.asarray(value), device=like.device)
    require(not value.is_complex(), f"{name} is complex; take its .real or its .abs()")
    return value.double()


class FormulationBatch:
    """Rows of a problem on a device, with their sets. Index it to repeat or drop rows.

    `sign`, `has_extremes`, `pieces` and `constraints`, which has each one's sign and shape, are
    known after the first `evaluate`. The batch shares them with all its selections.
    """

    def __init__(self, problem: FormulationProblem, device: torch.device | str = "cpu") -> None:
        self.formulation, self.count = problem.formulation, len(problem)
        data = {name: _widened(x).to(device) for name, x in problem.tensors.items()}
        self.shared = {name: x[0] for name, x in data.items() if len(x) == 1}
        self.own = {name: x for name, x in data.items() if len(x) > 1}
        self.sets: dict[str, Parametrised] = {}
        self.exact: dict[str, bool] = {}
        self.constraints: dict[str, tuple[int, tuple[int, ...]]] = {}
        self.device, self._found = torch.device(device), {"sign": 0, "extremes": 0, "pieces": 0}
        self.looping: set[str] = set()  # the methods that cannot run under vmap
        self.limits = self.mapped(self.formulation.variables, self._limits, {})
        with errors_located(self.formulation.variables):
            for name, one in self.sets.items():
                one.refuse_mistakes(name, self.limits[name])
                if one.constraints:
                    self.constraints[f"{name}_in_set"] = -1, (one.constraints,)
                    self.exact[f"{name}_in_set"] = False

    @property
    def sign(self) -> int:
        """1 to maximise, and −1 to minimise."""
        return self._found["sign"]

    @property
    def has_extremes(self) -> bool:
        """Whether the statement takes a minimum or a maximum of something that varies."""
        return bool(self._found["extremes"])

    @property
    def pieces(self) -> int:
        """How many ties `Dialect` finds in the statement."""
        return self._found["pieces"]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, rows: Tensor) -> "FormulationBatch":
        part = copy.copy(self)
        part.own, part.count = {name: x[rows] for name, x in self.own.items()}, len(rows)
        part.limits = {name: tuple(x[rows] for x in xs) for name, xs in self.limits.items()}
        return part

    def exact_bounds(self) -> Tensor:
        """Return which constraints (C) have the number 0 as their bound, and so no tolerance."""
        shapes = self.constraints.items()
        flags = [self.exact[name] for name, (_, shape) in shapes for _ in range(math.prod(shape))]
        return torch.tensor(flags, dtype=torch.bool, device=self.device)

    def evaluate(
        self,
        variables: Tensors,
        softness: Tensor | None = None,
        ties: bool = False,
        splits: bool = False,
        calls: Calls | None = None,
    ) -> Values:
        """Return the objective and the constraints of a design for each row.

        `softness` (rows) is as for `Dialect`. With `ties`, its ties follow the constraints. With
        `splits`, a − b ≥ 0 is stated as a ≥ b, which has a scale. `calls` notes what the code does.
        """
        statement = functools.partial(self._statement, ties=ties, splits=splits, calls=calls)
        soft = [] if softness is None else [softness]
        objective, values, bounds = self.mapped(
            self.formulation.evaluate, statement, variables, *soft
        )
        for name, one in reversed(self.sets.items()):  # their constraints come first
            if one.constraints:
                used, most = one.constrained(variables[name], self.limits[name])
                values, bounds = torch.cat([-used, values], 1), torch.cat([-most, bounds], 1)
        return Values(objective, values, bounds)

    def values(self, data: Data, variables: Tensors) -> Values:
        """Return the statement of one instance inside `mapped`, with its differences split."""
        arrays, variables = ({k: x.clone() for k, x in y.items()} for y in (vars(data), variables))
        return Values(*self._statement(Data(**arrays), variables, ties=False, splits=True))

    def starts(self) -> list[Tensors]:
        """Return the formulation's own starts for each row."""
        method = self.formulation.start
        if getattr(method, "__func__", None) is Formulation.start:
            return []
        starts = self.mapped(method, lambda data, _: starts_of(self.formulation, data), {})
        with errors_located(method):
            for name, x in (pair for start in starts for pair in start.items()):
                require(x.isfinite().all(), f"{name} has entries that are NaN or infinite")
        return [{name: x.to(self.device) for name, x in start.items()} for start in starts]

    def _limits(self, data: Data, _: Tensors) -> dict[str, Limits]:
        with Dialect(()):
            sets = self.formulation.variables(data)
        require(
            isinstance(sets, dict) and sets and all(isinstance(x, Set) for x in sets.values()),
            "expected a dict of sets by name, such as Phases, Ball or Interval",
        )
        limits = {}
        for name, given in sets.items():
            one = given.parametrised()
            limits[name] = tuple(x.to(self.device) for x in one.limits)
            # One set serves all instances, and its own limits are of no use outside vmap.
            blank = one.with_limits(*[torch.empty(0)] * len(limits[name]))
            require(
                self.sets.setdefault(name, blank) is blank or repr(self.sets[name]) == repr(blank),
                f"the set of {name} differs between instances in more than its tensors; keep what "
                "depends on the data as tensors",
            )
        return limits

    def _statement(
        self,
        data: Data,
        variables: Tensors,
        softness: Tensor | None = None,
        *,
        ties: bool,
        splits: bool,
        calls: Calls | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        method = self.formulation.evaluate
        with Dialect(variables.values(), softness, [] if ties else None) as dialect:
            statement = calls.of(method, data, variables) if calls else method(data, **variables)
        self._found["extremes"] |= dialect.has_extremes
        self._found["pieces"] = dialect.pieces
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
            is_zero = isinstance(bound, int | float) and bound == 0
            value = _real(f"the value of {name}", value, objective)
            bound = _real(f"the bound of {name}", bound, objective)
            require(
                value.numel() == 1 or fits_shape(bound, tuple(value.shape)),
                f"{name} has values of shape {tuple(value.shape)} and bounds of shape "
                f"{tuple(bound.shape)}; expected one bound, or one for each value",
            )
            sides = dialect.differences.get(id(value)) if splits and is_zero else None
            value, bound = torch.broadcast_tensors(*(sides or (value, bound)))
            self.exact[name] = is_zero
            self.constraints[name] = sign, tuple(value.shape)
            values.append(sign * value.reshape(-1))
            bounds.append(sign * bound.reshape(-1))
        values += dialect.ties or []
        bounds += map(torch.zeros_like, dialect.ties or [])
        return statement.sign * objective.reshape(()), torch.cat(values), torch.cat(bounds)

    def mapped(
        self,
        method: Callable[..., object],
        function: Callable[..., Result],
        variables: object,
        *more: object,
    ) -> Result:
        """Return function(data, variables, *more) of each row: by vmap, if that can run and pays.

        The arguments hold tensors with a first axis of rows. Errors name the user's `method`.
        """

        def one(own: Tensors, chosen: object, _: Tensor, *rest: object) -> Result:
            # Copies, since the user's code may write to them.
            data = Data(**{name: x.clone() for name, x in (self.shared | own).items()})
            return function(data, tree_map(Tensor.clone, chosen), *rest)

        given: tuple = (self.own, variables, torch.arange(self.count, device=self.device), *more)
        failure = None
        with errors_located(method):
            if method.__name__ not in self.looping and self.count != 1:
                try:
                    with warnings.catch_warnings():
                        warnings.filterwarnings("error", ".*batching rule")
                        return torch.vmap(one)(*given)
                except (RuntimeError, UserWarning) as error:
                    failure = error
            results = [one(*tree_map(itemgetter(i), given)) for i in range(self.count)]
            if failure and (more or variables):
                is_random = "random" in str(failure)
                require(not is_random, "it draws random numbers; pass them in as data")
                self.looping.add(method.__name__)
                _warn_once(where(method), " ".join(str(failure).split())[:160])
            return tree_map(lambda *parts: torch.stack(parts), *results)


@functools.cache
def _warn_once(method: str, reason: str) -> None:
    log.warning("%s runs one design at a time, which is much slower (%s)", method, reason)
