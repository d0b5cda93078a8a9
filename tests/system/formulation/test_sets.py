import logging

import cvxpy as cp
import numpy as np
import pytest
import torch

import unfold
from unfold import Ball, Interval, Phases, Unitary, at_least, at_most, maximize, minimize
from unfold.nn import bits, downlink_sinrs, power
from unfold.studies.optima.known import water_filling
from unfold.system.formulation.sets import Covariance, Set, Simplex, Unbounded

from formulation_helpers import SEARCH, covariances, gaussian, stated


class Discs(Set):
    def __init__(self, shape, radius):
        super().__init__(shape)
        self.radius = radius

    def project(self, x):
        return x * (self.radius / x.abs().clamp_min(self.radius))


class Box(Discs):
    is_complex = False

    def project(self, x):
        return x.clamp(self.radius, 2 * self.radius)


def with_set(make, evaluate, **data):
    class Own(unfold.Formulation):
        axes = {
            name: " ".join(f"{name}{i}" for i in range(1, np.ndim(x))) for name, x in data.items()
        }

        def variables(self, data):
            return {"x": make(data)}

        def evaluate(self, data, x):
            return evaluate(data, x)

    return Own().problem(**data)


def misfit(data, x):
    return minimize(((data.A @ x - data.b).abs() ** 2).sum())


@pytest.mark.parametrize(("solve", "size"), [(unfold.solver(), 1e-7), (SEARCH, 1e4)])
def test_a_set_of_ones_own_gives_the_convex_optimum_at_any_scale(solve, size):
    A, b, radii = gaussian(2, 9, 6), gaussian(2, 9, seed=1), np.array([0.2, 0.4])
    problem = with_set(lambda d: Discs(6, d.r), misfit, A=A / size, b=b, r=radii * size)
    solution, x = solve(problem), cp.Variable(6, complex=True)
    for i, radius in enumerate(radii):
        least = cp.Problem(cp.Minimize(cp.sum_squares(A[i] @ x - b[i])), [cp.abs(x) <= radius])
        assert solution.objective[i] == pytest.approx(least.solve("CLARABEL"), rel=1e-4)
        assert abs(x.value).min() < 0.9 * radius < abs(x.value).max()  # inside, and on the edge
    assert solution.converged.all()
    outside = unfold.score(problem, x=solution.variables["x"] * (1 + 1e-5))
    assert outside.reason.tolist() == ["x is outside its set"] * 2


@pytest.mark.parametrize("solve", [unfold.solver(), unfold.solver("slsqp", starts=2)])
def test_its_edges_and_the_constraints_hold_together(solve):
    def statement(d, x):
        return maximize(d.gains @ x, total=at_most(x.sum(), 5.5))

    problem = with_set(lambda d: Box(4, 1.0), statement, gains=[[4.0, 3, 2, 1]])
    solution = solve(problem)
    np.testing.assert_allclose(solution.variables["x"][0], [2, 1.5, 1, 1], atol=1e-3)
    assert solution.converged[0]
    for other in ([1.5, 2, 1, 1], [1.0, 1, 1, 1], [2, 1, 1.5, 1]):
        assert not unfold.score(problem, x=other).converged[0]


def test_its_projection_may_branch_and_may_use_other_sets():
    class Shell(Set):
        def __init__(self, power):
            super().__init__(2)
            self.inner, self.outer = power.sqrt() / 2, Ball(2, power)

        def project(self, x):
            return x * (self.inner / x.norm()) if x.norm() < self.inner else self.outer.project(x)

    b = np.array([[3, 4j], [0.3, 0.4j]])
    problem = with_set(lambda d: Shell(d.P), misfit, A=np.eye(2)[None], b=b, P=[4.0, 16.0])
    solution = unfold.solver("search", starts=1, iterations=30, rounds=0)(problem)
    np.testing.assert_allclose(solution.objective, [3**2, 1.5**2], rtol=1e-3)


def own(project):
    return type("Own", (Set,), {"project": lambda self, x: project(x)})(2)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda d: Set(2), "Set needs the method project"),
        (lambda d: own(lambda x: x[:1]), r"Own.project returns .* of shape \(1,\)"),
        (lambda d: own(lambda x: x * torch.nan), "Own.project returns NaN"),
        (lambda d: own(lambda x: x.real.sign() + 0j), "x consists of separate points"),
        (lambda d: Discs(2, float(d.r)), "differs between instances in more than its tensors"),
        (lambda d: own(lambda x: x / x.norm() * d.r), "reads data that is not in its attributes"),
        (lambda d: type("Own", (Ball,), {"project": abs})(2, 1), "would ignore Own.project"),
    ],
)
def test_a_mistake_in_a_set_gets_one_message(make, cause):
    with pytest.raises(unfold.InputError, match=cause):
        SEARCH(with_set(make, lambda d, x: maximize(x.real.sum()), r=[1.0, 2.0]))


def is_unitary(x):
    return np.allclose(x.conj().T @ x, np.eye(x.shape[1]))


def is_covariance(x):
    is_hermitian, values = np.allclose(x, x.conj().mT), np.linalg.eigvalsh(x)
    return is_hermitian and values.min() > -1e-12 and values.sum() < 5 + 1e-9


# Each set, and the test of membership by its definition.
SETS = {
    "phases": (Phases(3), lambda x: np.allclose(abs(x), 1)),
    "two bits": (Phases(3, 2), lambda x: np.allclose(x**4, 1)),
    "ball": (Ball((3, 2), 2.0), lambda x: np.linalg.norm(x) ** 2 < 2 + 1e-9),
    "interval": (Interval(3, [-1, 0, 1], 1), lambda x: (x >= [-1, 0, 1]).all() and max(x) <= 1),
    "unitary": (Unitary(3), is_unitary),
    "tall": (Unitary((4, 2)), is_unitary),
    "symmetric": (Unitary(3, symmetric=True), lambda x: is_unitary(x) and np.allclose(x, x.T)),
    "groups": (Unitary((6, 4), groups=2), lambda x: is_unitary(x) and not x[:3, 2:].any()),
    "rows": (
        Ball((2, 3), [1, 99], True),
        lambda x: (np.linalg.norm(x, axis=1) < [1.001, 10]).all(),
    ),
    "simplex": (Simplex((2, 4), [1, 5]), lambda x: x.min() >= 0 and np.allclose(x.sum(1), [1, 5])),
    "at most": (Simplex(4, 2, at_most=True), lambda x: x.min() >= 0 and x.sum() < 2 + 1e-9),
    "covariance": (Covariance((2, 3, 3), 5), is_covariance),
    "unbounded": (Unbounded(3, real=True), np.isrealobj),
}


def points(one, count):
    return torch.randn(
        count, *one.shape, dtype=one.dtype, generator=torch.Generator().manual_seed(0)
    )


@pytest.mark.parametrize("name", SETS)
def test_a_projection_is_the_nearest_member(name):
    (one, is_member), project = SETS[name], torch.vmap(SETS[name][0].project)
    x = 2 * points(one, 5)
    x[0], x[1] = 0, 1  # these have no rank, and a rank of one
    nearest = project(x)
    assert all(map(is_member, nearest.numpy()))
    torch.testing.assert_close(project(nearest), nearest)
    for point, ours in zip(x, nearest, strict=True):
        others = project(torch.cat([ours + step * points(one, 200) for step in (1e-3, 0.1, 3)]))
        assert (others - point).flatten(1).norm(dim=1).min() > (ours - point).norm() - 1e-9


@pytest.mark.parametrize("name", SETS)
def test_a_projection_has_its_exact_gradient_and_a_finite_one_everywhere(name):
    one = SETS[name][0]
    x, weights = 2 * points(one, 2)
    if name != "two bits":
        assert torch.autograd.gradcheck(one.project, x.clone().requires_grad_(), fast_mode=True)
    special = torch.stack([0 * x, 0 * x + 1, one.project(x), 1e-200 * x, 1e100 * x])
    slopes = torch.vmap(torch.func.grad(lambda y: (one.project(y) * weights).real.sum()))(special)
    assert slopes.isfinite().all() and slopes.any()


@pytest.mark.parametrize("name", SETS)
def test_a_members_coordinates_lead_back_to_it_and_only_members_pass_the_check(name):
    one, is_member = SETS[name]
    x, limits = 2 * points(one, 4), tuple(y.expand(4, *y.shape) for y in one.limits)
    members = one.projected(x, limits)
    torch.testing.assert_close(one.decode(one.encode(members, limits), limits), members)
    for y in (members, x, members + 1e-2 * x):
        passes = one.excess(y, limits).reshape(4, -1).amax(1) <= 1e-6
        assert passes.tolist() == list(map(is_member, y.numpy()))


@pytest.fixture
def optimum(caplog):
    """Solve one instance in compiled code, and return its objective once it has converged."""

    def solved(one, evaluate):
        with caplog.at_level(logging.WARNING):
            solution = unfold.solver()(stated(lambda a, x: evaluate(x), {"x": one}, (1, 2)))
        assert solution.converged[0] and not caplog.text
        return pytest.approx(solution.objective[0], rel=2e-4)

    return solved


H, NOISE = torch.tensor(gaussian(3, 4)), torch.tensor(1.0)


@pytest.mark.parametrize("size", [1e-4, 1e4])
def test_unbounded_arrays_give_least_squares_far_from_their_scale(optimum, size):
    A, b = H.real.T, H.imag[0]
    least = np.linalg.lstsq(A, b)[1][0]
    assert least == optimum(
        Unbounded(3, real=True), lambda x: minimize(power(A @ x / size - b).sum())
    )


def test_unbounded_beams_give_the_least_power_of_the_semidefinite_program(optimum):
    def statement(W):
        return minimize(power(W).sum(), sinr=at_least(downlink_sinrs(H, W, 1e-3 * NOISE), 5))

    R, constraints = covariances(H.numpy(), 5.0, 1e3)
    least = cp.Problem(cp.Minimize(cp.real(cp.trace(R))), constraints).solve("CLARABEL")
    assert 1e-3 * least == optimum(Unbounded((4, 3)), statement)


def test_a_budget_per_row_gives_the_least_power_of_the_semidefinite_program(optimum):
    def statement(W):
        return minimize(power(W).sum(), sinr=at_least(downlink_sinrs(H, W, NOISE), 5))

    R, constraints = covariances(H.numpy(), 5.0, 1e3)
    total = cp.Minimize(cp.real(cp.trace(R)))
    free = cp.Problem(total, constraints).solve()
    budgets = R.value.diagonal().real * [0.6, 3, 3, 1]
    least = cp.Problem(total, [*constraints, cp.real(cp.diag(R)) <= budgets]).solve()
    assert least > 1.01 * free
    assert least == optimum(Ball((4, 3), budgets, per_row=True), statement)


def test_rows_may_all_be_full_or_have_no_budget(optimum):
    budgets = np.array([1, 0, 1e-4, 50])
    best = (H[0].abs().numpy() @ budgets**0.5) ** 2
    assert best == optimum(Ball(4, budgets, per_row=True), lambda x: maximize(power(H[0] @ x)))


def test_orthonormal_columns_give_the_strongest_eigenvalues(optimum):
    best = (np.linalg.svdvals(H)[:2] ** 2).sum()
    assert best == optimum(Unitary((4, 2)), lambda x: maximize(power(H @ x).sum()))


@pytest.mark.parametrize("groups", [1, 2])
def test_a_reciprocal_surface_aligns_each_group(optimum, groups):
    best = H[:2].reshape(2, groups, -1).norm(dim=2).prod(0).sum().item() ** 2
    assert best == optimum(Unitary(4, True, groups), lambda x: maximize(power(H[0] @ x @ H[1])))


def test_a_simplex_and_a_covariance_are_water_filled(optimum):
    def capacity(Q):
        return maximize(torch.linalg.slogdet(torch.eye(3) + H @ Q @ H.mH)[1] / np.log(2))

    gains = torch.linalg.svdvals(H) ** 2
    best = water_filling(gains.numpy(), 0.3)
    assert best == optimum(Simplex(3, 0.3), lambda p: maximize(bits(gains * p).sum()))
    assert best == optimum(Covariance(4, 0.3), capacity)


def test_a_simplex_need_not_spend_all_and_each_row_has_its_own(optimum):
    gains = torch.tensor([[1.0, 3, 2], [-1, -2, -3]]).double()
    assert optimum(Simplex((2, 3), [2, 1]), lambda x: maximize((gains * x).sum())) == 5
    assert optimum(Simplex((2, 3), [2, 1], True), lambda x: maximize((gains * x).sum())) == 6


def test_a_covariance_of_too_low_a_rank_fails_the_test():
    problem = stated(lambda a, Q: maximize(bits(Q.diagonal().real).sum()), {"Q": Covariance(2, 2)})
    assert unfold.score(problem, Q=np.eye(2)).converged.all()
    assert not unfold.score(problem, Q=np.diag([2.0, 0])).converged.any()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Unitary((2, 3)), "more rows than columns"),
        (lambda: Unitary((3, 2), symmetric=True), "unless it is symmetric"),
        (lambda: Unitary(5, groups=2), "2 groups do not divide"),
        (lambda: Covariance((2, 3), 1), "expected square matrices"),
        (lambda: Ball((2, 3), [1, 1, 1], per_row=True), r"fit the shape \(2,\)"),
    ],
)
def test_a_set_that_cannot_exist_is_refused(make, cause):
    with pytest.raises(unfold.InputError, match=cause):
        make()


def test_a_design_outside_its_set_is_flagged():
    sets = {"phi": Phases(2, 1), "W": Ball(2, 1.0), "U": unfold.Unitary(2), "x": Interval(1, 0, 1)}
    problem = stated(lambda a, **_: maximize(a.sum()), sets)
    good = {"phi": [1.0, -1], "W": [0.6, 0.8j], "U": np.eye(2), "x": [0.0]}
    assert unfold.score(problem, **good).feasible.all()
    for name, value in (
        ("phi", [1, 1j]),
        ("phi", [1, 1.001]),
        ("W", [0.6, 0.801]),
        ("U", np.ones((2, 2)) / 2**0.5),
        ("x", [-1e-9]),
        ("x", [np.nan]),
    ):
        assert unfold.score(problem, **good | {name: value}).reason[0] == (
            f"{name} is outside its set"
        )


def test_a_unitary_matrix_past_the_limit_is_refused():
    with pytest.raises(unfold.InputError, match="size 1024; the limit is 256"):
        unfold.Unitary(1024)


def test_only_matrices_that_share_the_antennas_drop_beams():
    full = torch.eye(4, 2, dtype=torch.complex128).repeat(1, 4, 1, 1)
    one_each = full[..., :1] * torch.tensor([0.6, 0.8j])  # two columns, and one direction
    assert unfold.Ball((4, 4, 2), 1.0).drops_beams(torch.cat([full, one_each])).tolist() == [0, 1]
