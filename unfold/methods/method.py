"""What a row of the table of methods holds."""

import functools
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unfold.errors import require
from unfold.system.protocols import AnyProblem, Solver

Stage = Callable[..., Solver]
# Every method takes these options. A stage gets those that it names.
COMMON = ("model", "threads", "outage", "min_rate_outage", "refine_phases")


class Budget(NamedTuple):
    """A method under other options, which a comparison runs too, as "NAME, `words`".

    The budgets of a `family` share a curve against time; without one they join the method's own.
    """

    words: str
    options: Mapping[str, float | str]
    family: str = ""
    line: str = "-"
    in_table: bool = False


@dataclass(frozen=True)
class Method:
    """One method for some `kinds` of problem. The same name may have other rows for other kinds.

    `build` makes the solver from its options, and each of the `wrappers` in turn makes a solver
    from the last one and its own options. Their signatures are the only list of those options. A
    `build` that loads PyTorch is given by its name, as "module:attribute".
    """

    name: str
    kinds: tuple[str, ...]
    build: Stage | str
    wrappers: tuple[Stage, ...] = ()
    model: str | None = None  # a network's shipped model
    refusal: Callable[..., str | None] | None = None  # why it cannot take a problem of its kinds
    channels: Callable[..., AnyProblem] | None = None  # the problem that its designs are for

    # In a comparison:
    baseline_for: tuple[str, ...] = ()  # the kinds for which it runs unless others are named
    papers_setting: bool = False  # whether it is at its best only where it was trained
    budgets: tuple[Budget, ...] = ()
    cut_by: str | None = None  # the option that cuts it at a network's depth
    style: str | int = 0  # as for `Curve`
    level: bool = True  # whether the figure against layers shows it

    def _stages(self) -> list[tuple[Stage, dict[str, inspect.Parameter]]]:
        """Return each stage with the options that it takes, less those that a partial has set."""
        build = pkgutil.resolve_name(self.build) if isinstance(self.build, str) else self.build
        stages = []
        for number, stage in enumerate((build, *self.wrappers)):
            taken = list(inspect.signature(stage).parameters.values())[bool(number) :]
            fixed = stage.keywords if isinstance(stage, functools.partial) else {}
            stages.append((stage, {x.name: x for x in taken if x.name not in fixed}))
        return stages

    def options(self) -> dict[str, inspect.Parameter]:
        """Return its own options."""
        return {k: x for _, taken in self._stages() for k, x in taken.items() if k not in COMMON}

    def solver(self, options: Mapping[str, object]) -> Solver:
        """Return the solver under these options, which include the common ones."""
        known = self.options()
        for name in (name for name in options if name not in COMMON):
            require(
                name in known,
                f"method {self.name} has no option {name} for {plural(self.kinds)}; it has "
                f"{', '.join(known)}",
            )
            _check_type(known[name], options[name])
        given, inner = {"model": self.model, **options}, list[Solver]()
        for stage, taken in self._stages():
            inner = [stage(*inner, **{name: given[name] for name in taken if name in given})]
        return inner[0]


def plural(kinds: tuple[str, ...]) -> str:
    """Return kinds of problem in words."""
    return " and ".join(f"{kind}s" for kind in kinds)


def _check_type(option: inspect.Parameter, value: object) -> None:
    """Refuse a value that is not of the option's annotated type. PyTorch checks a device."""
    kind, plain = option.annotation, value.item() if isinstance(value, np.generic) else value
    allowed = int | float if kind is float else kind
    require(
        option.name == "device" or isinstance(plain, allowed),
        f"option {option.name} is {value!r}; expected {getattr(kind, '__name__', kind)}",
    )
