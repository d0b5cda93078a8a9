"""How PyTorch's functions behave inside a formulation: forgiving of types, and aware of kinks."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_PRODUCTS = (
    *("matmul", "__matmul__", "__rmatmul__", "mm", "mv", "bmm", "dot", "vdot", "inner", "einsum"),
    *("tensordot", "linalg_solve", "linalg_matmul", "linalg_vecdot", "linalg_multi_dot"),
    *("linalg_solve_triangular", "linalg_lstsq"),
)
# The place of the argument that indexes.
_INDEXING = {"__getitem__": 1, "__setitem__": 1, "__index__": 0, "index_select": 2, "gather": 2}
_EXTREMES = {"min": 1, "amin": 1, "minimum": 1, "max": -1, "amax": -1, "maximum": -1}
_CLAMPS = frozenset(("clamp", "clip", "clamp_min", "clamp_max", "relu"))
# One singular matrix among all the designs that are tried must not end the search.
_NEVER_RAISING = {"linalg_inv": torch.linalg.inv_ex, "inverse": torch.linalg.inv_ex}
_NEVER_RAISING["linalg_solve"] = torch.linalg.solve_ex
_FORGIVING = {*_PRODUCTS, *_INDEXING, *_NEVER_RAISING}
_IMAGINARY_PART = (torch.imag, Tensor.imag.__get__)  # type: ignore[attr-defined]
_SUMS = {"add": 1, "__add__": 1, "__radd__": 1, "sub": -1, "__sub__": -1}
_LOGARITHMS = ("log", "log2", "log10")
_HUGE, _HARD = 1e300, 1e-14
_DEAD = 1e-6  # a stream below this SINR is switched off, and fairness leaves it so
LEAKING, FAIR = 1.0, 2.0


def tensors_in(items: Iterable[object]) -> list[Tensor]:
    """Return the tensors among these items, and in their lists and tuples."""
    found = []
    for item in items:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, (list, tuple)):
            found += tensors_in(item)
    return found


def _mixes_with_complex(tensors: list[Tensor]) -> bool:
    types = {x.dtype for x in tensors}
    return len(types) > 1 and any(kind.is_complex for kind in types)


def _whole(x: Tensor) -> Tensor:
    return x.long() if x.is_floating_point() else x


def soft_minimum(x: Tensor, softness: Tensor) -> Tensor:
    """Return a smooth lower bound on the minimum along the last axis, which has no unit.

    For positive x it is (Σ x^(−1/s))^(−s): the harmonic sum at the softness s = 1, and the minimum
    as s nears 0. Else the negative entries form −(Σ |x|^(1/s))^s.
    """
    least = x.amin(-1, keepdim=True)
    sign = least.sign()
    counts, safe = (x * sign > 0) & (x.abs() < _HUGE), torch.where(sign == 0, 1.0, least)
    ratios = torch.where(counts, x, safe) / safe
    total = torch.where(counts, (-sign * ratios.log() / softness).exp(), 0.0).sum(-1, keepdim=True)
    return (least * (-sign * softness * total.clamp_min(1).log()).exp())[..., 0]


class Dialect(TorchFunctionMode):
    """Runs a user's function as NumPy or MATLAB would, and finds its kinks.

    A real array may stand wherever a complex one does, and the data may index.

    A kink is a minimum, a maximum or a clamp of something that depends on the `variables`. `ties`
    collects each piece's distance from its kink, over the pieces' size. A `softness` smooths the
    function. Each extreme is then a `soft_minimum`. From `LEAKING` on, a clamp lets its input pass.
    From `FAIR` on, log(1 + x) is log x, so that a rate does not flatten out at a low SINR.
    """

    def __init__(
        self,
        variables: Iterable[Tensor],
        softness: Tensor | None = None,
        ties: list[Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.softness, self.ties, self.has_extremes, self.pieces = softness, ties, False, 0
        self._varying = {id(x): x for x in variables}  # holding each keeps its id from reuse
        self.differences: dict[int, list[Tensor]] = {}  # a and b that both vary, by the id of a − b
        self._shifted: dict[int, tuple[Tensor, Tensor | float]] = {}  # x and c, by the id of x + c

    def _varies(self, x: object) -> bool:
        return id(x) in self._varying

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object] = (),
        named: Mapping[str, object] | None = None,
    ) -> object:
        name, named = getattr(function, "__name__", ""), named or {}
        if not self._varying and name not in _FORGIVING and function not in _IMAGINARY_PART:
            return function(*arguments, **named)
        given = tensors_in((*arguments, *named.values()))
        if name in _PRODUCTS and _mixes_with_complex(given):
            arguments = tree_map_only(Tensor, lambda x: x.to(torch.complex128), arguments)
        elif name in _INDEXING and tensors_in(arguments[(place := _INDEXING[name]) : place + 1]):
            index = tree_map_only(Tensor, _whole, arguments[place])
            arguments = (*arguments[:place], index, *arguments[place + 1 :])
        elif function in _IMAGINARY_PART and not given[0].is_complex():
            return torch.zeros_like(given[0])
        result = _NEVER_RAISING.get(name, function)(*arguments, **named)
        result = result[0] if name in _NEVER_RAISING else result
        if not any(map(self._varies, given)) or name.startswith("new_") or name.endswith("_like"):
            return result
        if name in _EXTREMES and all(map(self._varies, given)) and given[0].is_floating_point():
            dim = named.get("dim", named.get("axis", (*arguments, None)[1]))
            result = self._extreme(_EXTREMES[name], given, dim, result)
        elif isinstance(result, Tensor) and result.is_floating_point():
            numbers = [x for x in (*arguments, *named.values()) if isinstance(x, int | float)]
            result = self._smoothed(name, given, numbers, result)
        written = given[:1] if name == "__setitem__" else tensors_in([result])
        if written and written[0] is given[0]:  # a write in place may outdate any record
            self.differences.clear()
            self._shifted.clear()
        self._varying.update((id(x), x) for x in written)
        return result

    def _smoothed(
        self, name: str, given: list[Tensor], numbers: list[float], result: Tensor
    ) -> Tensor:
        x, sides = given[0], [x for x in given if self._varies(x) and x.is_floating_point()]
        constants: list[Tensor | float] = [*numbers, *(x for x in given if not self._varies(x))]
        if name in _SUMS and len(constants) == 1 and sides and (_SUMS[name] > 0 or sides[0] is x):
            self._shifted[id(result)] = sides[0], _SUMS[name] * constants[0]
        elif _SUMS.get(name) == -1 and len(sides) == 2 and not numbers:
            self.differences[id(result)] = sides
        elif name == "abs" and x.is_floating_point():
            self._tie(torch.stack([x, -x]), result)
        elif name in _CLAMPS or name in _EXTREMES:
            bounds = map(result.new_tensor, [0] if name == "relu" else numbers)
            self._tie(torch.stack(torch.broadcast_tensors(*given, *bounds)), result)
        if self.softness is None:
            return result
        is_switch = name == "where" and self._varies(x)
        if (name in _CLAMPS or name in _EXTREMES or is_switch) and len(sides) == 1:
            return torch.where(self.softness >= LEAKING, sides[0], result)
        inner, shift = self._shifted.get(id(x), (x, 0))
        if name == "log1p" or (
            name in _LOGARITHMS and not isinstance(shift, Tensor) and shift == 1
        ):
            fair = self.softness >= FAIR
            sinr = torch.where(fair, x if name == "log1p" else inner, 1.0)
            return torch.where(fair, getattr(sinr + _DEAD, name.removesuffix("1p"))(), result)
        return result

    def _tie(self, pieces: Tensor, kink: Tensor) -> None:
        self.pieces += pieces.numel()
        if self.ties is not None:
            size = (kink.abs() + pieces.abs().nan_to_num(posinf=0).mean()).detach() + 1 / _HUGE
            self.ties.append(((pieces - kink).abs() / size).nan_to_num(1, 1).flatten())

    def _extreme(self, sign: int, given: list[Tensor], dim: object, result: object) -> object:
        (hard, *places), x = tensors_in([result]), given[0]
        if len(given) == 2:
            x = torch.stack(torch.broadcast_tensors(*given), -1)
        elif x.ndim and isinstance(axes := [dim] if isinstance(dim, int) else dim, list | tuple):
            x = x.movedim(tuple(axes), tuple(range(-len(axes), 0)))
        pieces = x.reshape(*hard.shape, -1)
        self._tie(pieces, hard[..., None])
        self.has_extremes |= pieces.shape[-1] > 1
        if self.softness is None or pieces.shape[-1] == 1:
            return result
        # The least of SINR − γ is softened as that of the SINR, since near 0 it has no scale.
        shift = (self._shifted.get(id(given[0]), (x, 0))[1] + x.new_zeros(())).amin().clamp_max(0)
        soft = sign * soft_minimum(sign * (pieces - shift), self.softness.clamp(_HARD, 1)) + shift
        return type(result)((soft, *places)) if places else soft  # type: ignore[call-arg]
