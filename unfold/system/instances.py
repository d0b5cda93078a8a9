"""What a batch of uplinks and a batch of downlinks have in common."""

from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from unfold.io.cascades import multiplied
from unfold.io.conversion import as_numbers, convert, frozen, refuse_hops, to_decibels
from unfold.io.formats.containers import write_arrays
from unfold.io.layout import Sizes, stated_layout
from unfold.io.schema import DEFAULTS, ECHO_RIS_LINKS, EXTENSIONS, LINEAR_NAMES, SCATTER, Link

if TYPE_CHECKING:
    from unfold.system.problem import Problem


class Instances:
    """n instances of the variables of a `link`. Index it as a list, and read them as attributes."""

    __slots__ = ("cascade_misfit", "sizes", "variables")
    link: ClassVar[Link]
    sizes: Sizes
    variables: Any  # as the attributes, but with one row where all instances share
    cascade_misfit: np.ndarray | None  # (n): the share of power that factoring left out, if any

    if TYPE_CHECKING:

        @property
        def uplink(self) -> Problem:
            """The problem that the solvers work on."""

    def __init__(
        self,
        *,
        users_as_rows: bool = False,
        instance_axis: str = "first",
        convention: str | None = None,
        users: int | None = None,
        **variables: Any,
    ) -> None:
        layout = stated_layout(instance_axis, users_as_rows, convention, users, link=self.link)
        copies = {
            name: as_numbers(name, value).copy()
            for name, value in variables.items()
            if value is not None
        }
        self._hold(*convert(copies, layout))

    def _hold(self, sizes: Sizes, variables: Any, misfit: np.ndarray | None) -> None:
        self.sizes, self.variables, self.cascade_misfit = sizes, variables, misfit

    @classmethod
    def assembled(cls, sizes: Sizes, variables: Any, misfit: np.ndarray | None = None) -> Self:
        """Return instances around arrays that are already checked."""
        instances = object.__new__(cls)
        instances._hold(sizes, variables._make(map(frozen, variables)), misfit)
        return instances

    def __reduce__(self) -> tuple:
        return self.assembled, (self.sizes, self.variables, self.cascade_misfit)

    def __len__(self) -> int:
        return self.sizes.n

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self.link.axes:
            raise AttributeError(name)
        if name in self.link.cascades:
            array = multiplied(self.variables, self.link)[name]
        else:
            array = getattr(self.variables, name)
        return np.broadcast_to(array, (len(self), *array.shape[1:]))

    def __getitem__(self, index: Any) -> Self:
        """Return the instances that an integer, slice, index array or mask selects."""
        if isinstance(index, int | np.integer):
            index = range(len(self))[index]
            index = range(index, index + 1)
        if (
            isinstance(index, range)
            and index.step == 1
            and 0 <= index.start <= index.stop <= len(self)
        ):
            index = slice(index.start, index.stop)
        if isinstance(index, slice) and index.step is None:
            n = len(range(len(self))[index])
            arrays = [array if len(array) == 1 else array[index] for array in self.variables]
        else:
            index = np.arange(len(self))[index]
            n = len(index)
            arrays = [
                array if len(array) == 1 else frozen(array.take(index, 0))
                for array in self.variables
            ]
        part, misfit = object.__new__(type(self)), self.cascade_misfit
        part.sizes, part.variables = Sizes(n, *self.sizes[1:]), self.variables._make(arrays)
        part.cascade_misfit = None if misfit is None else misfit[index]
        self._pass_on(part, index)
        return part

    def _pass_on(self, part: Self, index: Any) -> None:
        """Give a selection what `_hold` derives from the variables, without deriving it again."""

    def __str__(self) -> str:
        return describe(self) if len(self) else repr(self)

    def replace(self, **variables: Any) -> Self:
        """Return the instances with some variables replaced, such as `P_BS_dBm=20`.

        A cascade replaces its hops. Hops that come from one can only be replaced all at once.
        """
        link, misfit = self.link, self.cascade_misfit
        replaced = {LINEAR_NAMES.get(name, name) for name in variables}
        by_cascade = any(variables.get(name) is not None for name in link.cascades)
        old = _with_cascades(self) if by_cascade else stored(self)
        kept = {name: array for name, array in old.items() if name not in replaced}
        if misfit is not None and not any(kept[x].any() for x in link.hops if x in kept):
            misfit = None
        if misfit is not None:
            refuse_hops({k: as_numbers(k, x) for k, x in variables.items() if x is not None}, link)
        changed = type(self)(**dict[str, Any](kept), **variables)
        if misfit is not None:
            changed.cascade_misfit = np.broadcast_to(misfit, len(changed))
        return changed

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` problem file. `mat_version` is "5", "7" or "7.3".

        Hops that come from a cascade are written as their product, since their scale is arbitrary.
        """
        arrays = stored(self) if self.cascade_misfit is None else _with_cascades(self)
        write_arrays(path, arrays, mat_version)


def stored(problem: Instances) -> dict[str, np.ndarray]:
    """Return the variables that a file holds: all except absent budgets and unused extensions."""
    kept = {*in_use(problem), *(x for x in SCATTER if x not in ECHO_RIS_LINKS)}
    return {
        name: getattr(problem, name)
        for name, array in problem.variables._asdict().items()
        if name not in EXTENSIONS or (name in kept and array.size)
        if not (name == "P_U" and len(problem) and np.isinf(array).all())
    }


def _with_cascades(problem: Instances) -> dict[str, np.ndarray]:
    """Return the `stored` variables, with the cascades in place of the hops."""
    kept = {name: x for name, x in stored(problem).items() if name not in problem.link.hops}
    return kept | {
        name: getattr(problem, name) for name in problem.link.cascades if problem.sizes.M
    }


def in_use(problem: Instances) -> list[str]:
    """Return the optional variables that are not at their default in every instance."""
    optional = [x for x in dict.fromkeys((*DEFAULTS, *EXTENSIONS)) if x in problem.link.axes]
    return [x for x in optional if np.any(getattr(problem.variables, x) != DEFAULTS.get(x, 0))]


def describe(problem: Instances) -> str:
    """Return the sizes, mean link gains and all limits, for a user to check against their data."""
    link, names = problem.link, stored(problem)

    def gain(name: str) -> str:
        array = getattr(problem.variables, name)
        power = np.vdot(array, array).real
        return f"{name} {to_decibels(power / array.size):.1f}" if power else f"{name} none"

    def span(name: str) -> str:
        array, unit = getattr(problem.variables, name), link.limits[name].unit * (name != "rcs")
        ends = np.array([array.min(), array.max()])
        if unit.startswith("dB"):
            texts = [f"{end:.1f}" for end in to_decibels(ends) + 30 * (unit == "dBm")]
        else:
            texts = [f"{end:.4g}" for end in ends]
        shown = f"{' to '.join(dict.fromkeys(texts))} {unit}".rstrip() if ends[1] else "0"
        return f"{name} {shown}"

    gains = ", ".join(gain(x) for x in link.channels if x in names)
    limits = ", ".join(span(x) for x in link.limits if x in names)
    if problem.cascade_misfit is not None:
        gains += (
            f"\nthe hops come from a cascade, with {link.bs_hop} at 0 dB, and leave out "
            f"{100 * problem.cascade_misfit.mean():.3g}% of its power"
        )
    return f"{problem!r}\nmean gain per entry [dB]: {gains}\nlimits: {limits}"
