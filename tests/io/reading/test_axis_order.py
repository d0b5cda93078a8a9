import itertools
import re

import h5py
import numpy as np
import pytest

import unfold

from helpers import assert_same_problem, drawn
from writers import LIMITS, NO_RADAR, as_matlab, matlab_links, save_v7

NO_DIRECT, NO_SURFACE = ("G_r", "h_RU"), ("h_BU",)


def test_hdf5_with_reversed_axes(said, problem):
    with h5py.File("a.h5", "w") as file:
        for name, link in matlab_links(problem).items():
            file.update({f"{name}_re": link.real.T, f"{name}_im": link.imag.T})
        file.update(LIMITS)
    assert "all axes reversed" in said("a.h5")
    assert_same_problem(unfold.load_problem("a.h5"), problem)


def save(form, links, end):
    """Write the links with their draws at one end, and return the options that say so."""
    links = {k: as_matlab(v) if end == "last" else v for k, v in links.items()}
    if form == "npz":
        np.savez("a.npz", **links, **NO_RADAR)
    elif form == "mat":
        save_v7("a.mat", links | NO_RADAR)
    else:
        with h5py.File("a.h5", "w") as file:
            for name, link in links.items():
                link = link.T if form == "h5write" else link
                file.update({f"{name}_re": link.real, f"{name}_im": link.imag})
            file.update(NO_RADAR)
        return "a.h5", {"instance_axis": end, "reversed_axes": form == "h5write"}
    return f"a.{form}", {"instance_axis": end}


def system(names, n, M, K, Nr):
    full = drawn(n, M=M, K=K, Nr=Nr)
    links = {name: getattr(full, name) for name in names}
    return links, unfold.Problem(**links, **NO_RADAR)


@pytest.mark.parametrize("form", ["npz", "mat", "h5py", "h5write"])
@pytest.mark.parametrize("end", ["first", "last"])
@pytest.mark.parametrize("names", [NO_DIRECT, NO_SURFACE])
def test_no_order_is_misread_without_a_warning(form, end, names, caplog):
    for n, K, Nr in itertools.product((1, 4, 9), (1, 4), (1, 2, 4)):
        links, expected = system(names, n, 6, K, Nr)
        path, options = save(form, links, end)
        caplog.clear()
        try:
            bare = unfold.load_problem(path)
        except unfold.InputError as error:
            assert re.search("would fit with|state the right one", str(error))
        else:
            if not re.search("instance_axis=|users=|reversed_axes=", caplog.text):
                assert_same_problem(bare, expected)
        caplog.clear()
        stated = unfold.load_problem(path, users=K, convention="paper", **options)
        assert_same_problem(stated, expected)
        assert "warning" not in caplog.text


def test_the_refusal_gives_the_sizes_of_each_order(said):
    links, expected = system(NO_DIRECT, 6, 32, 4, 4)
    path, _ = save("h5write", links, "last")
    for words in (
        "refused",
        "as reversed_axes=false instance_axis=first (draws: 6, users: 32, antennas: 32",
        "reversed_axes=true instance_axis=last (draws: 6, users: 4, antennas: 4, elements: 32)",
    ):
        assert words in said(path)
    assert_same_problem(unfold.load_problem(path, users=4), expected)


@pytest.mark.parametrize(("form", "end"), [("npz", "first"), ("mat", "last")])
@pytest.mark.parametrize(("names", "K", "Nr"), [(NO_SURFACE, 4, 8), (NO_DIRECT, 4, 4)])
def test_only_the_less_likely_of_two_orders_is_refused(said, form, end, names, K, Nr):
    for n in (1, 10, 100):
        links, expected = system(names, n, 32, K, Nr)
        assert_same_problem(unfold.load_problem(save(form, links, end)[0]), expected)
    path, options = save(form, links, {"first": "last", "last": "first"}[end])
    assert said(path).startswith("refused") and "instance_axis=" in said(path)
    assert_same_problem(unfold.load_problem(path, **options), expected)


@pytest.mark.parametrize(("K", "option"), [(1, "users=1"), (3, "users_as_rows=true")])
def test_draws_first_and_users_as_rows(K, option, caplog):
    links, expected = system(NO_SURFACE, 10, 1, K, 64)
    path, options = save("mat", {"h_BU": links["h_BU"].mT}, "first")
    unfold.load_problem(path)
    assert "instance_axis=first (draws: 10," in caplog.text
    unfold.load_problem(path, **options)
    assert option in caplog.text
    caplog.clear()
    assert_same_problem(unfold.load_problem(path, users_as_rows=True, **options), expected)
    assert "warning" not in caplog.text


@pytest.mark.parametrize(("form", "end"), [("npz", "first"), ("mat", "last")])
@pytest.mark.parametrize(
    ("names", "K"), [(NO_DIRECT, 3), (NO_DIRECT, 4), (NO_DIRECT + NO_SURFACE, 4)]
)
def test_usual_files_need_no_option(form, end, names, K, caplog):
    links, expected = system(names, 10, 32, K, 4)
    assert_same_problem(unfold.load_problem(save(form, links, end)[0]), expected)
    assert "warning" not in caplog.text


def test_reversed_axes_on_a_command_line(cli, refused):
    links, _ = system(NO_SURFACE, 6, 1, 3, 8)
    solve = ("solve", "output=b.npz", "method=unfolded_fast", "reversed_axes=true")
    assert "n=6, M=0, K=3" in cli(*solve, f"input={save('h5write', links, 'last')[0]}")
    assert "not plain HDF5" in refused(*solve, f"input={save('mat', links, 'last')[0]}")
