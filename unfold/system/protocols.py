"""What every kind of problem offers, and every kind of solution.

Code that serves several kinds uses only these. A problem's type names that of its solution, so a
type checker knows what `score` and a solver return.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from unfold.errors import InputError

if TYPE_CHECKING:
    from unfold.system.estimates import Outages

Index = int | np.integer | slice | Sequence[int] | np.ndarray  # selects instances; may be a mask


class AnySolution(Protocol):
    """The checked designs of n instances. Each array has the shape (n)."""

    @property
    def objective(self) -> np.ndarray:
        """What the designs achieve. An infeasible one has the worst value: for a rate, 0."""

    @property
    def feasible(self) -> np.ndarray:
        """Whether every constraint holds to 1e-6 relative in float64."""

    @property
    def converged(self) -> np.ndarray:
        """Whether the method has reached an optimum, and was not stopped at a limit."""

    @property
    def iterations(self) -> np.ndarray:
        """The layers or iterations that each design took."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: Index, /) -> Self: ...

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` file, which `load_solution` reads."""


Solved = TypeVar("Solved", bound=AnySolution)
Solved_co = TypeVar("Solved_co", bound=AnySolution, covariant=True)


class Claims(NamedTuple):
    """What a method says of its own designs: one value, or one per instance."""

    iterations: ArrayLike
    converged: ArrayLike


class BaseProblem(ABC, Generic[Solved_co]):
    """n instances of one kind. Index it as a list, and read its variables as attributes."""

    __slots__ = ()
    kind: ClassVar[str]  # selects the rows of the table of methods
    sizes: object  # the lengths of its axes

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, index: Index, /) -> Self: ...

    @abstractmethod
    def named_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """Return the axes of each variable in one instance, and its values (n, ...)."""

    @abstractmethod
    def scored(
        self, variables: Mapping[str, ArrayLike], claims: Claims, outages: "Outages"
    ) -> Solved_co:
        """Return anyone's designs with their verdicts; see `unfold.score`."""

    @abstractmethod
    def rescored(self, solution: object, role: str = "the solution") -> Solved_co:
        """Return a solution's designs, unchanged, with their verdicts on these very instances.

        `role` names it in the refusal of a solution of another kind or size.
        """

    @abstractmethod
    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` file, which `load_problem` reads."""

    def for_networks(self) -> Self:
        """Return the part of the instances that a network's layers can work on."""
        return self


AnyProblem = BaseProblem[AnySolution]
Posed = TypeVar("Posed", contravariant=True)


class Solver(Protocol[Posed, Solved]):
    """What every method is: a function from a problem to its solution.

    One of your own may leave out `start`, and end with `unfold.score`.
    """

    def __call__(self, problem: Posed, start: Solved | None = None) -> Solved:
        """Return a design for each instance. `start` has designs of the same sizes to begin at."""


def check_instances(problem: object) -> None:
    """Refuse anything but a problem of some kind."""
    if not isinstance(problem, BaseProblem):
        raise InputError(
            f"problem is {type(problem).__name__}; expected a Problem, such as a scenario's "
            "draw(16), a Downlink, or a formulation's problem(...)"
        )
