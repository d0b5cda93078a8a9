import io
import struct
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import unfold
from unfold.io.formats import mat5
from unfold.io.formats.containers import read_arrays

from helpers import assert_same_problem, drawn
from writers import LIMITS, assert_reads, cells, matlab_links, records, save_v7, save_v73

each_compression = pytest.mark.parametrize("compress", [False, True])


@pytest.mark.parametrize("pack", [dict, lambda x: records([x]), lambda x: cells([x, x])])
def test_structs_and_cells_are_sized_before_they_are_inflated(said, pack):
    save_v7("a.mat", {"data": pack({"G_r": np.zeros((10**6, 4)), "h_BU": 0} | LIMITS)})
    tracemalloc.start()
    message, peak = said("a.mat"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "M = 1,000,000 is past the limit" in message and peak < 4e6  # of 32 MB


def test_a_struct_with_too_much_beside_the_channels(said, problem, monkeypatch):
    monkeypatch.setattr(mat5, "_MAX_INFLATED_ENTRIES", 1000)
    scipy.io.savemat("a.mat", {"data": matlab_links(problem) | {"log": np.ones(999)}} | LIMITS)
    assert "data holds 1,399 entries, past the limit" in said("a.mat")


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, kind):
    """Return a string, table or date as v7 stores it: no sizes, and a link to its content."""
    link = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1))
    link += element(1, b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    labels = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + labels + element(14, link))


@pytest.mark.parametrize("kind", [b"string", b"table", b"datetime"])
@pytest.mark.usefixtures("no_warning")
def test_matlab_objects_beside_the_channels(problem, kind):
    fields = element(5, struct.pack("<i", 8)) + element(1, b"label\0\0\0rcs\0\0\0\0\0")
    head = [
        element(6, struct.pack("<II", x, 0)) + element(5, struct.pack("<ii", 1, 1)) for x in (2, 6)
    ]
    half = element(14, head[1] + element(1, b"") + element(9, struct.pack("<d", 0.5)))
    inside = element(14, head[0] + element(1, b"cfg") + fields + matlab_object(b"", kind) + half)
    scipy.io.savemat(stream := io.BytesIO(), matlab_links(problem) | LIMITS)
    header, rest = stream.getvalue()[:128], stream.getvalue()[128:]
    objects = matlab_object(b"first", kind) + matlab_object(b"second", kind)
    Path("a.mat").write_bytes(header + objects + inside + rest)
    assert_reads("a.mat", problem.replace(rcs=0.5))

    save_v73("b.mat", matlab_links(problem) | LIMITS | {"label": np.ones(6, np.uint32)})
    with h5py.File("b.mat", "r+") as file:
        file["label"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
        file.create_group("#subsystem#")
    assert_reads("b.mat", problem)


@each_compression
def test_the_last_copy_of_a_variable_counts(compress):
    old, new = drawn(2, M=5), drawn(3, seed=1, M=6)
    with open("a.mat", "wb") as stream:
        for values in (
            matlab_links(old) | LIMITS | {"setup": {"rcs": 0.5, "phase_bits": 1}},
            matlab_links(new) | {"P_U_dBm": 7, "setup": {"phase_bits": 2}},
        ):
            scipy.io.savemat(stream, values, do_compression=compress)
    assert_same_problem(unfold.load_problem("a.mat"), new.replace(P_U_dBm=7, phase_bits=2))


@each_compression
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


@each_compression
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
