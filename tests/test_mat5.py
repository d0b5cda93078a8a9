"""MAT files before v7.3 give the values that MATLAB would load."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import assert_same_problem, drawn
from writers import LIMITS, matlab_links

import unfold
from unfold.io.formats.containers import read_arrays

each_version = pytest.mark.parametrize("compress", [False, True])


@each_version
def test_the_last_copy_of_a_variable_counts(compress):
    old, new = drawn(2, M=5), drawn(3, seed=1, M=6)
    with open("a.mat", "wb") as stream:
        for values in (
            matlab_links(old) | LIMITS | {"setup": {"rcs": 0.5, "phase_bits": 1}},
            matlab_links(new) | {"P_U_dBm": 7, "setup": {"phase_bits": 2}},
        ):
            scipy.io.savemat(stream, values, do_compression=compress)
    assert_same_problem(unfold.load_problem("a.mat"), new.replace(P_U_dBm=7, phase_bits=2))


@each_version
@pytest.mark.parametrize(("codec", "stored_as"), [("utf-8", 16), ("utf-16-le", 17)])
def test_any_text_beside_the_channels(compress, codec, stored_as):
    """Octave and MATLAB give a text's length in code units, and SciPy in letters."""
    problem, text = drawn(2, M=5), "信道数据 😀".encode(codec)
    units, blank = len(text) // (stored_as - 15), b"?" * len(text)
    scipy.io.savemat(
        stream := io.BytesIO(), {"data": {"note": blank.decode()} | matlab_links(problem) | LIMITS}
    )
    layout = "<iiIIII"  # sizes, no name, and the tag of the data
    variable = stream.getvalue()[128:].replace(
        struct.pack(layout, 1, len(text), 1, 0, 16, len(text)) + blank,
        struct.pack(layout, 1, units, 1, 0, stored_as, len(text)) + text,
    )
    if compress:
        variable = struct.pack("<II", 15, len(packed := zlib.compress(variable))) + packed
    Path("a.mat").write_bytes(stream.getvalue()[:128] + variable)
    assert_same_problem(unfold.load_problem("a.mat"), problem)
    with pytest.raises(unfold.InputError, match="rcs holds the text '信道数据 😀'"):
        unfold.load_problem("a.mat", names={"rcs": "note"})


@each_version
def test_every_type_of_array(compress):
    full = np.array([[0, 2, 0], [-3, 0, 4]])
    values = {f"a_{x}": full.astype(x) for x in ("i1", "u2", "i4", "i8", "f4", "c8", "bool")}
    values |= {"short": np.int8([[-1]]), "complex": (full + 1j * full[::-1])[..., None] * [1, 2]}
    sparse = {"real": 0.5 * full, "imaginary": 1j * full, "logical": full > 0, "zero": 0.0 * full}
    stored = values | {name: scipy.sparse.csc_array(x) for name, x in sparse.items()}
    scipy.io.savemat("a.mat", stored | {"inner": stored}, do_compression=compress)
    found = read_arrays("a.mat")
    for name, value in (values | sparse).items():
        assert found[name].tolist() == found[f"inner.{name}"].tolist() == value.tolist()


def test_a_wrong_checksum_is_noticed():
    scipy.io.savemat("a.mat", {"x": np.random.default_rng(0).random(9999)}, do_compression=True)
    content = bytearray(Path("a.mat").read_bytes())
    content[-1] ^= 1
    Path("a.mat").write_bytes(content)
    with pytest.raises(unfold.InputError, match="incorrect data check"):
        read_arrays("a.mat")
