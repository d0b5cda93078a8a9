"""Finding an iteration's mistakes that raise no error: a NaN, and a step that nothing uses."""

import traceback
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from unfold.errors import require
from unfold.nn.iteration.base import Iteration
from unfold.nn.iteration.run import States, advanced, are_finite
from unfold.system.formulation.batch import FormulationBatch, own_line, where

_PROBED_LAYERS = 4  # at the least, since a step may act on the design only a few layers later


def _has(test: Callable[[Tensor], Tensor], values: object) -> bool:
    tensors = (x for x in tree_leaves(values) if isinstance(x, Tensor))
    return any(test(torch.func.debug_unwrap(x)).any() for x in tensors)


class _Watch(TorchFunctionMode):
    """Notes the first line of the user's code that makes a NaN, and the first that makes an inf."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, str] = {}

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object] = (),
        named: Mapping[str, object] | None = None,
    ) -> object:
        result = function(*arguments, **named or {})
        for word, test in (("NaN", torch.isnan), ("infinite", torch.isinf)):
            if word not in self.lines and _has(test, result):
                self.lines[word] = own_line(traceback.extract_stack())
        return result


def _is_finite(states: States) -> bool:
    return bool(are_finite(list(states.variables.values())).all())


@torch.no_grad()
def first_nan(iteration: Iteration, one: FormulationBatch, depth: int) -> str:
    """Return where the design of a single instance stops being finite, in words."""
    with _Watch() as watch:
        states = advanced(iteration, one)
    method, place = where(iteration.start), "at the start"
    for layer in range(depth):
        if not _is_finite(states):
            break
        # A NaN in what is carried is the cause of the next layer's.
        is_known = _has(torch.isnan, states.carried)
        with watch if is_known else _Watch() as watch:
            states = advanced(iteration, one, states, [iteration.schedule(layer)])
        if not is_known:
            method, place = where(iteration.update), f"in layer {layer + 1}"
    word = "NaN" if "NaN" in watch.lines else "infinite"
    return f"{method}{watch.lines.get(word, '')}: a value becomes {word} {place}"


@torch.enable_grad()
def refuse_mistakes(iteration: Iteration, batch: FormulationBatch) -> None:
    """Try the iteration on one instance, and refuse it if no gradient can reach a step."""
    twice = batch[torch.zeros(2, dtype=torch.long, device=batch.device)]
    steps = [x.detach().requires_grad_() for x in iteration.schedule(0)]
    states, total = advanced(iteration, twice), 0 * torch.ones((), requires_grad=True)
    for _ in range(max(iteration.architecture.layers, _PROBED_LAYERS)):
        states = advanced(iteration, twice, states, [steps])
        total = total + sum(x.real.sum().cpu() for x in states.variables.values())
    # If it branches on values, another instance may use a step.
    if not steps or "update" in twice.looping:
        return
    gradients = torch.autograd.grad(total, steps, allow_unused=True)
    for name, gradient in zip(iteration.steps, gradients, strict=True):
        require(
            gradient is not None,
            f"{where(iteration.update)}: the step {name} does not reach the design, so it cannot "
            "learn; use it with PyTorch's operations alone, or take it out of steps",
        )
