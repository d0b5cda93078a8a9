import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import linalg

from unfold.nn.formulation.tape.machine import evaluate_all
from unfold.nn.formulation.tape.recording import Untraceable
from unfold.nn.formulation.tape.tracing import as_reals, record


def written(A, B):
    A = A.clone()
    A[0, 1:] *= 2 + B[1, 1]
    A.imag[2] = B.real[0]
    blank = torch.ones(4, 3, dtype=A.dtype)
    blank[1:] = A.mH
    return blank[:3] + blank[1:]


def positive(A):
    return A @ A.mH + torch.eye(3)


def sizes(A):
    return A.abs() + 0.5


# From two complex 3×3 matrices to an array that broadcasts to 3×3.
STEPS = {
    "arithmetic": lambda A, B: (1 - A) * B.conj() / (2 + A * A) - 3j * A + B.reciprocal(),
    "products": lambda A, B: A @ B.mH + A @ B[0] + torch.vdot(A[0], B[1]) + A[1] @ B[:, 2],
    "einsum": lambda A, B: torch.einsum("ij,kj->ik", A, B) + torch.outer(A[0], B[1]),
    "kron": lambda A, B: torch.kron(A, B)[::3, 1::3] + A.trace(),
    "views": lambda A, B: A.mT.reshape(9).flip(0).view(3, 3) + torch.view_as_real(B)[..., 1],
    "indices": lambda A, B: A[[2, 0, 0]] + B[torch.eye(3).bool()] + A.roll(1, 0).triu(),
    "joins": lambda A, B: torch.cat([A, B.real], 1)[:, 2:5] + torch.stack([A, B]).mean(0),
    "diagonals": lambda A, B: A.diagonal().diag() + B[0].repeat_interleave(3).view(3, 3),
    "in place": written,
    "polar": lambda A, B: torch.polar(A.abs(), B.angle()) + (1j * A.real).exp() + A.sgn(),
    "powers": lambda A, B: sizes(A) ** 1.6 + 2**B.real + sizes(A) ** B.imag + A**2 + B.sqrt(),
    "logarithms": lambda A, B: sizes(A).log2() + sizes(B).log10() + A.abs().log1p() + B.log(),
    "angles": lambda A, B: (40 * A.real).sin() + B.imag.cos() + A.imag.atan() + B.real.tanh(),
    "arcs": lambda A, B: A.real.sigmoid().asin() + B.real.sigmoid().acos() + sizes(A).rsqrt(),
    "clamps": lambda A, B: A.real.clamp(-0.5, 0.3) + B.imag.relu() + A.imag.maximum(B.real),
    "choices": lambda A, B: torch.where((A.real > 0) & ~(B.imag <= 0.2), A, B) + A.real.abs(),
    "extremes": lambda A, B: A.real.amin(0) + B.imag.max(1, keepdim=True)[0] + A.abs().max(),
    "sums": lambda A, B: A.sum(0) + B.cumsum(1) + A.prod(1) + B.real.var(0) + A.imag.std(),
    "soft": lambda A, B: A.real.softmax(0) + B.real.log_softmax(1) + A.imag.logsumexp(0),
    "norms": lambda A, B: linalg.norm(A, dim=0) + B.norm() + linalg.vector_norm(A, 1),
    "inverse": lambda A, B: linalg.inv(positive(A)) + linalg.solve(positive(B), A[0]),
    "solve": lambda A, B: linalg.solve(positive(A), B) + linalg.cholesky(positive(B)),
    "determinants": lambda A, B: linalg.slogdet(positive(A))[1] + linalg.det(positive(B)) / 99,
    "rows that share operands": lambda A, B: (A.repeat(1, 3) @ torch.cat([B, B.mT, B * B]) @ B).mT,
    "detached": lambda A, B: A + (A.real.floor() - A).detach() + A.data * A[0].detach().conj(),
    "fourier": lambda A, B: torch.fft.fft(A) + torch.fft.ifft(B, dim=0, norm="ortho"),
}


LAST = torch.zeros(1)  # a program's last input, which these functions ignore


def taped(program, inputs, seeds, data=None):
    n, data = len(inputs), np.empty((1, 0)) if data is None else data
    outputs, slopes = np.empty((n, len(seeds))), np.empty_like(inputs)
    given = data, np.zeros(n, int), inputs, np.zeros(n), outputs, np.tile(seeds, (n, 1)), slopes
    evaluate_all(program, program.registers(), *given)
    return outputs, slopes


def assert_like_autograd(names, seed):
    def function(A, B):
        for name in names:
            A = (STEPS[name](A, B) + B / 9).expand(3, 3)
            A = A / (1 + A.abs())
        return torch.view_as_real(A).flatten()

    random = torch.Generator().manual_seed(seed)
    A, B, A2, B2 = (torch.randn(3, 3, generator=random, dtype=torch.complex128) for _ in range(4))
    program = record(lambda: function(A, B), [B], [A, LAST])
    # Other numbers than those of the trace.
    values, seeds = function(A2.requires_grad_(), B2), torch.randn(18, generator=random).double()
    (gradient,) = torch.autograd.grad(values, A2, seeds)
    ours, slopes = taped(program, as_reals([A2], 1), seeds.numpy(), as_reals([B2], 1))
    np.testing.assert_allclose(ours[0], values.detach(), atol=1e-11)
    np.testing.assert_allclose(slopes, as_reals([gradient], 1), atol=1e-9)


@pytest.mark.parametrize("name", STEPS)
def test_each_operation_has_the_value_and_the_gradient_of_autograd(name):
    assert_like_autograd([name], 0)


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=4), st.integers(0, 999))
def test_chains_of_operations_do_too(names, seed):
    assert_like_autograd(names, seed)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: x.erf(), "aten.erf"),
        (lambda x: x if x.sum() > 0 else -x, "aten._local_scalar_dense"),
        (lambda x: x[x.min(0)[1][None]], "an index"),
        (lambda x: x.long().double(), "whole numbers"),
        (lambda x: x * torch.no_grad()(torch.sum)(x), "no_grad"),
    ],
)
def test_what_a_tape_cannot_hold_is_named(function, cause):
    x = torch.ones(2).double()
    with pytest.raises(Untraceable, match=cause):
        record(lambda: function(x), [], [x])


@pytest.mark.parametrize(
    "function", [torch.exp, torch.log, torch.log1p, lambda x: x**1.6, lambda x: 0.3**x]
)
def test_functions_hold_to_rounding_and_at_the_ends_of_their_range(function):
    sizes = np.r_[np.logspace(-320, 308, 300), np.linspace(0, 2, 99), 699:712, 740, np.inf, np.nan]
    x = torch.tensor(np.r_[sizes, -sizes])[:, None]
    y = x[9].clone()
    program = record(lambda: function(y), [], [y, LAST])
    ours, _ = taped(program, x.numpy(), np.ones(1))
    np.testing.assert_allclose(ours, function(x), rtol=2e-13, atol=1e-322)


def test_a_program_serves_again_only_for_what_does_the_same():
    x = torch.tensor([0.3, 2.0, -1.0]).double()

    def program(factors, places, low):
        found = record(lambda: (x * torch.tensor(factors))[places].clamp_min(low), [], [x, LAST])
        expected = (x.numpy() * factors)[places].clip(low)
        np.testing.assert_allclose(taped(found, x.numpy()[None], np.ones(2))[0][0], expected)
        return found

    first = program([1.0, 0.0, 3.0], [0, 1], -9.0)
    assert program([4.0, 0.0, 0.5], [0, 1], -9.0).pairs is first.pairs
    program([1.0, 2.0, 3.0], [0, 1], -9.0)
    program([1.0, 0.0, 3.0], [2, 0], -9.0)
    program([1.0, 0.0, 3.0], [2, 0], -1.0)
    program([1.0, 0.0, 3.0], [2, 0], -2.0)  # Python hashes −1 and −2 alike
