"""What a batch of uplinks and a batch of downlinks have in common."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from unfold.io.cascades import Fit, multiplied
from unfold.io.conversion import completed, convert, refuse_hops
from unfold.io.formats.containers import write_arrays
from unfold.io.layout import Layout, Sizes, stated_layout
from unfold.io.schema import (
    DEFAULTS,
    ECHO_RIS_LINKS,
    EXTENSIONS,
    SCATTER,
    SET_LIMITS,
    DownlinkVariables,
    Link,
    Variables,
)
from unfold.io.values import as_numbers, checked_values, differs, frozen, to_decibels
from unfold.system.protocols import BaseProblem, Index, Solved_co

if TYPE_CHECKING:
    from unfold.system.problem import Problem


class Instances(BaseProblem[Solved_co]):
    """n instances of the variables of a `link`. Index it as a list, and read them as attributes."""

    __slots__ = ("fit", "set_limits", "sizes", "variables")
    link: ClassVar[Link]
    sizes: Sizes
    variables: Variables | DownlinkVariables  # as the attributes, with one row where all share
    fit: Fit | None  # what the hops leave out, if they come from a cascade
    set_limits: frozenset[str]  # the optional limits that were given, even if at their defaults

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
        axes: Mapping[str, str] | None = None,
        rank_one: bool = False,
        **variables: ArrayLike | None,
    ) -> None:
        layout = Layout(link=self.link, rank_one=rank_one)
        if instance_axis != "first" or users_as_rows or convention or users is not None or axes:
            options = instance_axis, users_as_rows, convention, users, False, self.link, axes
            layout = stated_layout(*options)._replace(rank_one=rank_one)
        sizes, arrays, self.fit = convert(variables, layout, copy=True)
        self.set_limits = frozenset(DEFAULTS.keys() & arrays.keys())
        self.sizes, self.variables = sizes, completed(arrays, sizes, self.link)
        self._derive()

    def _derive(self) -> None:
        """Compute what a link keeps beside its variables."""

    @classmethod
    def assembled(
        cls,
        sizes: Sizes,
        variables: Variables | DownlinkVariables,
        fit: Fit | None = None,
        set_limits: frozenset[str] = frozenset(),
    ) -> Self:
        """Return instances around arrays that are already checked."""
        instances = object.__new__(cls)
        instances.fit, instances.set_limits = fit, set_limits
        instances.sizes, instances.variables = sizes, type(variables)(*map(frozen, variables))
        instances._derive()
        return instances

    def __reduce__(self) -> tuple:
        return self.assembled, (self.sizes, self.variables, self.fit, self.set_limits)

    @property
    def cascade_misfit(self) -> np.ndarray | None:
        """The share (n) of a given cascade's power that lies outside rank one at each element."""
        return None if self.fit is None else self.fit.misfit

    @property
    def cascade_rest(self) -> np.ndarray | None:
        """What designs must allow for beside the hops, as `Fit.rest`. An estimate has none."""
        rest = None if self.fit is None else self.fit.rest
        return None if rest is None or self.uplink.csi_nmse.any() else rest

    def __len__(self) -> int:
        return self.sizes.n

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self.link.axes:
            raise AttributeError(name)
        if name in self.link.cascades:
            array = frozen(multiplied(self.variables, self.fit, self.link)[name])
        else:
            array = getattr(self.variables, name)
        n = self.sizes.n
        return array if len(array) == n else np.broadcast_to(array, (n, *array.shape[1:]))

    def __getitem__(self, index: Index) -> Self:
        """Return the instances that an integer, slice, index array or mask selects."""
        everyone = range(len(self))
        if isinstance(index, int | np.integer):
            index = range(everyone[index], everyone[index] + 1)
        if isinstance(index, range) and index == everyone[index.start : index.stop]:
            index = slice(index.start, index.stop)
        if isinstance(index, slice) and index.step is None:
            n = len(everyone[index])
            arrays = [x if len(x) == 1 else x[index] for x in self.variables]
        else:
            index = np.arange(len(self))[index]
            n = len(index)
            arrays = [x if len(x) == 1 else frozen(x.take(index, 0)) for x in self.variables]
        part = object.__new__(type(self))
        part.sizes, part.variables = Sizes(n, *self.sizes[1:]), type(self.variables)(*arrays)
        part.fit, part.set_limits = self.fit and self.fit.take(index), self.set_limits
        self._pass_on(part, index)
        return part

    def _pass_on(self, part: Self, index: Index) -> None:
        """Give a selection what `_derive` computes, without computing it again."""

    def named_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        axes, cascades = self.link.axes, self.link.cascades
        return {name: (axes[name], getattr(self, name)) for name in axes if name not in cascades}

    def on_hops(self) -> Self:
        """Return the instances on their hops alone, without the rest of a cascade."""
        return self.assembled(self.sizes, self.variables, None, self.set_limits)

    def for_networks(self) -> Self:
        return self if self.cascade_rest is None else self.on_hops()

    def __str__(self) -> str:
        return describe(self) if len(self) else repr(self)

    def _in_place_of_own(self, variables: Mapping[str, object]) -> dict[str, np.ndarray]:
        """Return the checked channels that have the shapes of our own, and so change no size."""
        link, found = self.link, {}
        for name, x in variables.items():
            if name in link.channels and name not in link.cascades and type(x) is np.ndarray:
                shape = self.sizes.n, *getattr(self.variables, name).shape[1:]
                if x.size > 1 and shape in (x.shape, (1, *x.shape)):
                    found[name] = checked_values(
                        name, as_numbers(name, x).reshape(shape), link, True
                    )
        return found

    def replace(self, **variables: Any) -> Self:
        """Return the instances with some variables replaced, such as `P_BS_dBm=20`.

        A cascade replaces its hops. Hops that come from one can only be replaced all at once.
        """
        link = self.link
        if self.fit is None and len(new := self._in_place_of_own(variables)) == len(variables):
            return self.assembled(self.sizes, self.variables._replace(**new), None, self.set_limits)
        replaced = set(map(link.linear, variables))
        by_cascade = any(variables.get(name) is not None for name in link.cascades)
        keeps_hops = any(getattr(self.variables, x).any() for x in link.hops if x not in replaced)
        fit = self.fit if keeps_hops and not by_cascade else None
        if fit is not None:
            refuse_hops({k: as_numbers(k, x) for k, x in variables.items() if x is not None}, link)
            if fit.rest is not None:  # whether its rest is noise depends on the other variables
                by_cascade, fit = not replaced.intersection(link.hops), None
        old = _with_cascades(self) if by_cascade else stored(self)
        kept = {name: array for name, array in old.items() if name not in replaced}
        changed = type(self)(**dict[str, Any](kept), **variables)
        given = {link.linear(name) for name, x in variables.items() if x is not None}
        changed.set_limits = self.set_limits - replaced | (given & DEFAULTS.keys())
        if fit is not None:
            changed.fit = fit.take(np.broadcast_to(np.arange(len(self)), len(changed)))
        return changed

    def save(self, path: str | PathLike[str], mat_version: str | None = None) -> None:
        """Write a `.npz` or `.mat` problem file. `mat_version` is "5", "7" or "7.3".

        A cascade is written as it was given, since the scale of its hops is arbitrary.
        """
        write_arrays(path, saved(self), mat_version)


Batch = TypeVar("Batch", bound=Instances)


def saved(problem: Instances) -> dict[str, np.ndarray]:
    """Return all that a problem's file holds."""
    arrays = stored(problem) if problem.fit is None else _with_cascades(problem)
    at_default = sorted(problem.set_limits.intersection(arrays).difference(in_use(problem)))
    return arrays | ({SET_LIMITS: np.array(" ".join(at_default))} if at_default else {})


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
    return [x for x in optional if differs(getattr(problem.variables, x), DEFAULTS.get(x, 0))]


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
            f"\nthe hops come from a cascade, with {link.bs_hop} at 0 dB; "
            f"{100 * problem.cascade_misfit.mean():.3g}% of its power is outside rank one"
        )
    return f"{problem!r}\nmean gain per entry [dB]: {gains}\nlimits: {limits}"
