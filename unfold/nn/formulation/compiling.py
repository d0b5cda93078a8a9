"""Recording a formulation's function once, and holding the tape to the function at each use."""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from unfold.nn.formulation.compiled import Compiled
from unfold.nn.formulation.tape.machine import Program
from unfold.nn.formulation.tape.recording import Untraceable
from unfold.nn.formulation.tape.tracing import as_reals, record
from unfold.system.formulation.batch import FormulationBatch, Values
from unfold.system.formulation.calls import Calls
from unfold.system.formulation.coordinates import Coordinates

AGREEMENT = 1e-6  # of a tape with the user's function, relative to each value's largest size


def _data(batch: FormulationBatch) -> list[Tensor]:
    return [*batch.own.values(), *(x for limits in batch.limits.values() for x in limits)]


def _recorded(batch: FormulationBatch, layout: Coordinates, z: Tensor) -> Program:
    """Return the program of the first instance. Data that all instances share are constants."""
    one, z, softness = batch[torch.tensor([0])], z[None].clone(), z.new_ones(1)

    def outputs() -> Tensor:
        return one.evaluate(layout.decode(one, z), softness, splits=True).quantities()[0]

    return record(outputs, _data(one), [z, softness])


@functools.lru_cache(16)
def _known(function: Hashable) -> list[Program | str]:
    """Return the place for a function's program, or for the reason why it has none."""
    return []


def _program(batch: FormulationBatch, calls: Calls, recorded: Callable[[], Program]) -> Program:
    """Return the program of a function that makes these calls. Only a new one is `recorded`."""
    own = tuple((name, x.shape[1:], x.dtype) for name, x in batch.own.items())
    # The calls leave out the `project` of a user's own set, which may have changed.
    is_noted = not any(one.has_edges for one in batch.sets.values())
    key = *calls.notes, calls.noted((batch.sets, batch.shared)), own
    if not (known := _known(key) if is_noted else []):
        try:
            known.append(recorded())
        except Untraceable as reason:
            known.append(str(reason))
    if isinstance(known[0], str):
        raise Untraceable(known[0])
    return known[0]


def _one_of_many(batch: FormulationBatch) -> FormulationBatch:
    """Return one instance with its numbers as its own, so that its program serves the next one.

    An array of zeros stays a constant, which costs no product.
    """
    one = copy.copy(batch)
    numbers = {k: x for k, x in batch.shared.items() if x.is_floating_point() or x.is_complex()}
    one.own = {name: x[None] for name, x in numbers.items() if x.numpy(force=True).any()}
    one.shared = {name: x for name, x in batch.shared.items() if name not in one.own}
    return one


def compiled_for(
    batch: FormulationBatch,
    layout: Coordinates,
    probes: Tensor,
    threads: int,
    vet: Callable[[], object],
) -> tuple[Compiled, Values, np.ndarray]:
    """Return the batch's function as a tape, its values at each instance's probes, and slopes (z).

    A new function must pass `vet`, and is recorded at the second probe. Each time, the tape must
    give the function's values at the first.
    """
    n, count, calls = len(batch), len(probes), Calls()
    with torch.enable_grad():  # so that the calls show a no_grad of the user's
        variables = layout.decode(batch, probes[:1].expand(n, -1))
        theirs = batch.evaluate(variables, splits=True, calls=calls).quantities().numpy(force=True)

    def checked(batch: FormulationBatch) -> tuple[Compiled, Values, np.ndarray]:
        def recorded() -> Program:
            vet()
            return _recorded(batch, layout, probes[1])

        program, data = _program(batch, calls, recorded), as_reals(_data(batch), n)
        compiled = Compiled(program, data, threads)
        owners, ranks = np.divmod(np.arange(n * count), count)
        # Unequal seeds, so that the slopes of two terms cannot cancel.
        seeds = np.sqrt(np.arange(1, 1 + len(program.outputs)))[None].repeat(n * count, 0)
        found, slopes = compiled.run(owners, probes.numpy()[ranks], np.zeros(n * count), seeds)
        ours = found.quantities().numpy().reshape(n, count, -1)
        size = np.abs(ours).max(1, initial=0, where=np.isfinite(ours))
        with np.errstate(invalid="ignore"):
            agree = (np.abs(ours[:, 0] - theirs) <= AGREEMENT * size) | (ours[:, 0] == theirs)
        if np.isnan(ours).any() or not agree.all():
            raise Untraceable("a step outside PyTorch, or one that needs pivots or exact rounding")
        return compiled, found, slopes

    if n == 1:
        # If the tape lacks a step on the data, PyTorch computes that step, and the tape gets its
        # result as a constant.
        with contextlib.suppress(Untraceable):
            return checked(_one_of_many(batch))
    return checked(batch)
