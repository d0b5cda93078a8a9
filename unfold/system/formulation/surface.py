"""The baselines `random_ris` and `no_ris`, for any formulation that has a surface."""

import zlib

import torch

from unfold.errors import require
from unfold.io.schema import LINKS
from unfold.system.formulation.batch import FormulationBatch, Tensors, outside_inference
from unfold.system.formulation.coordinates import Coordinates
from unfold.system.formulation.problem import FormulationProblem
from unfold.system.formulation.sets.base import real_parts

_CHANNELS = {name for link in LINKS.values() for name, axes in link.channels.items() if "M" in axes}


def _variables(batch: FormulationBatch) -> list[str]:
    """Return the names of the surface's variables."""
    formulation = batch.formulation
    names = [name for name in formulation.surface if name not in formulation.axes]
    require(
        names and set(names) <= batch.sets.keys(),
        f"{type(formulation).__name__}.surface is {formulation.surface!r}, and its variables are "
        f"{', '.join(batch.sets)}; if it has a surface, name that one's variables and channels "
        'there, as in surface = ("theta", "F")',
    )
    return names


def _random(batch: FormulationBatch, seeds: list[int]) -> Tensors:
    layout = Coordinates(batch)
    z = torch.stack([layout.random(torch.Generator().manual_seed(seed)) for seed in seeds])
    return layout.decode(batch, z)


def random_surface(problem: FormulationProblem, seed: int = 0) -> Tensors:
    """Return random values of the surface's variables, such as uniform phases.

    They follow from the signs of an instance's data, so neither its batch nor a budget moves them.
    """
    batch, n = FormulationBatch(problem), len(problem)
    channels = (x for x in problem.tensors.values() if x[0].numel())
    signs = torch.cat([(real_parts(x) < 0).expand(n, -1) for x in channels], 1).numpy(force=True)
    drawn = _random(batch, [zlib.crc32(row.tobytes(), seed) for row in signs])
    return {k: batch.sets[k].projected(drawn[k], batch.limits[k]) for k in _variables(batch)}


@outside_inference()
@torch.no_grad()
def without_surface(problem: FormulationProblem) -> FormulationProblem:
    """Return the instances with the surface's channels at 0, if its variables then do nothing.

    The channels are those that `surface` names, or else those of a `Problem` or a `Downlink`.
    """
    batch, formulation, tensors = FormulationBatch(problem), problem.formulation, problem.tensors
    names = _variables(batch)
    elements = {size for name in names for size in batch.sets[name].shape}
    usual = [k for k, x in tensors.items() if k in _CHANNELS and elements & set(x.shape[1:])]
    channels = [name for name in formulation.surface if name in tensors] or usual
    bare = problem.replace(**{name: torch.zeros_like(tensors[name]) for name in channels})

    batch = FormulationBatch(bare)
    design, other = (_random(batch, [seed] * len(batch)) for seed in range(2))
    found = (batch.evaluate(design | {k: x[k] for k in names}) for x in (design, other))
    require(
        all(a.allclose(b, 1e-9, 0, equal_nan=True) for a, b in zip(*found, strict=True)),
        f"no_ris sets the surface's channels ({', '.join(channels) or 'none found'}) to 0, but "
        f"{type(formulation).__name__} then still depends on {', '.join(names)}; name all those "
        "channels in its surface, or state the problem without a surface as a formulation",
    )
    return bare
