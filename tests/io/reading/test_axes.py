import itertools

import numpy as np
import pytest

import unfold

from helpers import drawn
from writers import (
    LIMITS,
    WRITERS,
    as_mat,
    assert_reads,
    channels,
    draws,
    matlab_links,
    records,
    save_npz,
    save_v7,
)


@pytest.mark.parametrize(("end", "axis"), [("first", 0), ("last", -1)])
@pytest.mark.parametrize("form", ["draw.npz", "all.npz", "draw.mat", "all.mat", "cells.mat"])
def test_parts_on_an_axis(needs_options, problem, end, axis, form):
    def parts(links):
        return {k: np.stack([v.real, v.imag], axis) for k, v in links.items()}

    if form.startswith("draw"):
        values, problem = parts(draws(problem)[0]), problem[0]
    elif form.startswith("cells"):
        values = {"trial": records([parts(row) for row in draws(problem)])}
    else:
        values = parts(channels(problem) if form.endswith("npz") else matlab_links(problem))
    (save_npz if form.endswith("npz") else save_v7)(form, values | LIMITS)
    needs_options(form, f"complex_axis={end}", problem, complex_axis=end)


def test_two_draws_of_real_channels(needs_options, problem):
    links = {name: link.real for name, link in channels(problem[:2]).items()}
    expected = unfold.Problem(**links, **LIMITS)
    needs_options(as_mat(links), "complex_axis=none", expected, complex_axis="none")


@pytest.mark.parametrize("sizes", [(5, 3, 4), (1, 3, 4), (5, 1, 1)])
@pytest.mark.usefixtures("no_warning")
def test_one_subcarrier(sizes):
    n, K, Nr = sizes
    problem = drawn(n, M=6, K=K, Nt=2, Nr=Nr)
    for axis in (-1, 1, (1, -1)):
        links = {k: np.expand_dims(v, axis) for k, v in channels(problem).items()}
        np.savez("a.npz", **links, **LIMITS)
        assert_reads("a.npz", problem)
    for write, axis in itertools.product(WRITERS, (-1, -2)):
        links = {
            k: np.expand_dims(np.moveaxis(v, 0, -1), axis) for k, v in channels(problem).items()
        }
        write("a.mat", links | LIMITS)
        assert_reads("a.mat", problem)


@pytest.mark.usefixtures("no_warning")
def test_one_subcarrier_of_one_draw(problem):
    np.savez("a.npz", **{k: v[..., None] for k, v in draws(problem)[0].items()}, **LIMITS)
    assert_reads("a.npz", problem[0])
