"""A formulation's first run, at a few probing points: it finds mistakes, and compiles the code."""

import functools
import logging

import torch
from torch import Tensor

from unfold.errors import InputError, require
from unfold.nn.formulation.compiled import Compiled
from unfold.nn.formulation.compiling import compiled_for
from unfold.nn.formulation.tape.recording import Untraceable
from unfold.system.formulation.batch import FormulationBatch, Values, where
from unfold.system.formulation.coordinates import Coordinates

log = logging.getLogger(__name__)


def probed(
    batch: FormulationBatch, layout: Coordinates, probes: Tensor, first: int, threads: int | None
) -> tuple[Values, Compiled | None]:
    """Return the values at each instance's probes, and with `threads` the tape if there is one.

    `first` is the number of the first instance, for messages.
    """
    check = functools.cache(lambda: _check_code(batch, layout, probes, first))
    if not threads:
        return check(), None
    try:
        compiled, found, slopes = compiled_for(batch, layout, probes, threads, check)
    except Untraceable as reason:
        found = check()
        _tell_once(where(batch.formulation.evaluate), str(reason))
        return found, None
    # Autograd tells whether slopes of 0 or NaN on these data are a mistake.
    if not all(abs(slopes[:, place]).max() > 0 for place in layout.places.values()):
        check()
    return found, compiled


@functools.cache
def _tell_once(method: str, reason: str) -> None:
    log.warning("%s runs in PyTorch and not in compiled code, since it has %s", method, reason)


def _check_code(batch: FormulationBatch, layout: Coordinates, probes: Tensor, first: int) -> Values:
    """Return the values at each instance's probes, unless they or their slopes show a mistake."""
    method, n = where(batch.formulation.evaluate), len(batch)
    batch = batch[torch.arange(n, device=batch.device).repeat_interleave(len(probes))]
    decoded = layout.decode(batch, probes.repeat(n, 1))
    with torch.enable_grad():
        variables = {name: x.detach().requires_grad_() for name, x in decoded.items()}
        found = batch.evaluate(variables, splits=True)
        every = torch.cat([found.objective[:, None], found.bounds - found.values], 1)
        slopes: tuple = (None,) * len(variables)
        if every.requires_grad:
            # Unequal weights, so that the slopes of two terms cannot cancel.
            weights = torch.arange(every.shape[1], device=every.device).add(1).sqrt()
            slopes = torch.autograd.grad(
                (every * weights).sum(), list(variables.values()), allow_unused=True
            )
    names = ["the objective"]
    for name, (_, shape) in batch.constraints.items():
        names += [name] * torch.Size(shape).numel()
    for row, column in every.isnan().nonzero()[:1].tolist():
        raise InputError(
            f"{method}: {names[column]} is NaN at a point inside the sets, for instance "
            f"{first + row // len(probes)}; look for 0 / 0, or the root or logarithm of a "
            "negative number"
        )
    for name, slope in zip(variables, slopes, strict=True):
        require(
            slope is not None,
            f"{method}: {name} reaches neither the objective nor a constraint; use it with "
            "PyTorch's operations alone, or take it out of variables()",
        )
        require(
            not slope[every.isfinite().all(1)].isnan().any(),
            f"{method}: the slope in {name} is NaN; look for the root, norm or angle of an exact 0",
        )
    if any(x.requires_grad for x in (batch.own | batch.shared).values()):
        # The scales follow the data, and so must a gradient.
        return batch.evaluate(decoded, splits=True)
    return Values(*(x.detach() for x in found))
