"""The settings that say how to read a user's file, and which limits to replace."""

from dataclasses import dataclass, field, fields, make_dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from unfold.data.problem_files import load_problem
from unfold.errors import require
from unfold.io.schema import CHANNELS, NAMES
from unfold.io.typed import numbers_from_text, typed_variables
from unfold.system.protocols import AnyProblem

if TYPE_CHECKING:
    from unfold.system.formulation.base import Formulation


@dataclass(kw_only=True)
class FileOptions:
    """How a file is laid out: the options of `load_problem`."""

    names: dict[str, str | None] = field(default_factory=dict)
    axes: dict[str, Any] = field(default_factory=dict)
    users_as_rows: bool = False
    instance_axis: str | None = None
    users: int | None = None
    complex_axis: str | None = None
    convention: str | None = None
    cells: str | None = None
    reversed_axes: bool | None = None
    link: str | None = None
    rank_one: bool = False

    def file_options(self) -> dict[str, Any]:
        """Return the options that the user has set."""
        values = {option.name: getattr(self, option.name) for option in fields(FileOptions)}
        return {k: v for k, v in values.items() if v != getattr(FileOptions(), k)}


_LIMITS = [name for name in NAMES if name not in CHANNELS]
_Limits: Any = make_dataclass("_Limits", [(name, Any, None) for name in _LIMITS], kw_only=True)
_Limits.__module__ = __name__


@dataclass(kw_only=True)
class InputSettings(FileOptions, _Limits):
    """The keys of conf/inputs.yaml: a file, its layout, and a value or None for each limit."""

    input: str | None = None
    formulation: str | None = None
    data: dict[str, Any] = field(default_factory=dict)

    def limits(self) -> dict[str, ArrayLike]:
        """Return the problem variables that the user has set."""
        return typed_variables({x: getattr(self, x) for x in _LIMITS})

    def stated(self) -> "Formulation | None":
        """Return the formulation that the user has named, if any."""
        if self.formulation is None:
            require(not self.data, f"data.{next(iter(self.data), '')} needs formulation=NAME")
            return None
        from unfold.formulations import named  # it loads PyTorch

        return named(self.formulation)

    def own_data(self) -> dict[str, ArrayLike]:
        """Return the formulation's `data`, with text as numbers."""
        return {name: numbers_from_text(f"data.{name}", x) for name, x in self.data.items()}

    def read(self) -> AnyProblem:
        """Return the instances of `input`."""
        require(self.input, "input=FILE is missing: a .npz or .mat file of channels")
        given = self.file_options() | self.limits() | self.own_data()
        return load_problem(str(self.input), formulation=self.stated(), **given)
