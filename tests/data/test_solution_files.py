import h5py
import numpy as np
import pytest
import scipy.io

import unfold
from unfold.formulations import MaxMinRate

from helpers import drawn


def as_octave_saves_again(path):
    """Octave 10 loads MAT v7.3 as plain HDF5: texts are codes, and empty arrays their sizes."""
    with h5py.File(path) as file:
        arrays = {name: item[()].T for name, item in file.items()}
    joined = {k: x["real"] + 1j * x["imag"] if x.dtype.names else x for k, x in arrays.items()}
    scipy.io.savemat(path, joined)


@pytest.mark.parametrize("stated", [False, True])
def test_what_octave_has_saved_again_opens(stated):
    problem = drawn(3, M=4, K=2, min_rate=0)
    problem, formulation = (
        (MaxMinRate().problem(problem), MaxMinRate()) if stated else (problem, None)
    )
    solution = unfold.score(problem, phi=np.full(4, 1j), W=np.full((4, 1), 0.1j), q=[0.01, 0.01])
    for path, saved in (("in.mat", problem), ("out.mat", solution)):
        saved.save(path, "7.3")
        as_octave_saves_again(path)
    again = unfold.load_problem("in.mat", formulation=formulation)
    assert again.scatter_T.shape == (3, 4, 0) and (again.h_BU == problem.h_BU).all()
    found = unfold.load_solution("out.mat")
    if stated:
        np.testing.assert_equal(found.arrays(), solution.arrays())
    else:
        assert list(found.status) == list(solution.status) and (found.rates == solution.rates).all()
