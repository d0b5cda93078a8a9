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
from unfold.io.formats import matlab
from unfold.io.formats.containers import read_arrays

from helpers import assert_same_problem, drawn
from writers import LIMITS, assert_reads, cells, draws, matlab_links, records, save_v7, save_v73

each_compression = pytest.mark.parametrize("compress", [False, True])


@pytest.mark.parametrize("pack", [None, dict, lambda x: records([x]), lambda x: cells([x, x])])
def test_variables_are_sized_before_they_are_inflated(said, pack, monkeypatch):
    monkeypatch.setattr(matlab, "_MOST_NESTED_BYTES", 10**7)
    values = {"G_r": np.zeros((10**6, 4)), "h_BU": 0} | LIMITS
    save_v7("a.mat", {"data": pack(values)} if pack else values)
    tracemalloc.start()
    message, peak = said("a.mat"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "past the limit" in message and peak < 4e6  # of 32 MB


@pytest.mark.usefixtures("no_warning")
def test_mat_version_4(problem):
    scipy.io.savemat("a.mat", draws(problem)[0] | LIMITS, format="4")
    assert_reads("a.mat", problem[0])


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


def save_with_text(values, text, compress, stored_as=17, rows=1):
    """Write `text` in place of question marks, sized in code units as by MATLAB and Octave."""
    unit = 1 if stored_as == 16 else 2
    data = text.encode("utf-8" if unit == 1 else "utf-16-le")
    blank, layout = b"?" * len(data), "<iiII"  # the sizes, and the tag of the data
    scipy.io.savemat(stream := io.BytesIO(), values(blank.decode()))
    content = stream.getvalue().replace(
        struct.pack("<II", 16, len(data)) + blank, struct.pack("<II", stored_as, len(data)) + data
    )
    sizes = (1, len(data)), (rows, len(data) // unit // rows)
    content = content.replace(*(struct.pack(layout, 5, 8, *x) for x in sizes))
    if compress:
        packed = zlib.compress(content[128:])
        content = content[:128] + struct.pack("<II", 15, len(packed)) + packed
    Path("a.mat").write_bytes(content)


@each_compression
def test_text_in_a_struct(compress, problem, said):
    def values(note):
        return {"data": {"note": note} | matlab_links(problem) | LIMITS}

    save_with_text(values, "信道数据 für µs", compress)
    assert_reads("a.mat", problem)
    assert "rcs holds the text '信道数据 für µs'" in said("a.mat", names={"rcs": "note"})


@each_compression
@pytest.mark.parametrize(
    ("text", "stored_as", "rows"),
    [("信道数据 😀", 17, 1), ("信道数据 😀", 16, 1), ("für µs, Größe ", 16, 2), ("Ã© 😀", 4, 1)],
)
@pytest.mark.parametrize("pack", [str, lambda note: cells([note, "plain"])])
def test_text_whose_sizes_are_not_its_letters(compress, problem, text, stored_as, rows, pack):
    values = matlab_links(problem) | LIMITS
    save_with_text(lambda x: {"data": {"note": pack(x)} | values}, text, compress, stored_as, rows)
    assert_reads("a.mat", problem)


def test_any_text_beside_the_channels(problem):
    values = matlab_links(problem) | LIMITS
    save_with_text(lambda note: {"note": note} | values, "信道数据 😀", False)
    assert_reads("a.mat", problem)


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
    for name, value in values.items():
        assert found[name].dtype == found[f"inner.{name}"].dtype == value.dtype


def test_a_wrong_checksum_is_noticed():
    scipy.io.savemat("a.mat", {"x": np.random.default_rng(0).random(9999)}, do_compression=True)
    content = bytearray(Path("a.mat").read_bytes())
    content[-1] ^= 1
    Path("a.mat").write_bytes(content)
    with pytest.raises(unfold.InputError, match="incorrect data check"):
        read_arrays("a.mat")


def test_a_stream_that_lacks_its_checksum_is_noticed():
    scipy.io.savemat("a.mat", {"x": np.arange(9999.0)}, do_compression=True)
    content = Path("a.mat").read_bytes()
    Path("a.mat").write_bytes(
        content[:132] + struct.pack("<I", len(content) - 140) + content[136:-4]
    )
    with pytest.raises(unfold.InputError, match="x is damaged"):
        read_arrays("a.mat")


def test_whole_doubles_that_matlab_has_packed_are_floats():
    head = element(6, struct.pack("<II", 6, 0)) + element(5, struct.pack("<ii", 1, 2))
    top, inner = (element(14, head + element(1, x) + element(2, b"\1\xff")) for x in (b"x", b""))
    cell = element(6, struct.pack("<II", 1, 0)) + element(5, struct.pack("<ii", 1, 1))
    scipy.io.savemat("a.mat", {"index": np.int32([3]), "s": {"index": np.int64([3])}})
    with open("a.mat", "ab") as stream:
        stream.write(top + element(14, cell + element(1, b"c") + inner))
    found = read_arrays("a.mat")
    kinds = {name: array.dtype.kind for name, array in found.items()}
    assert kinds == {"index": "i", "s.index": "i", "x": "f", "c": "f"}
    assert found["x"].ravel().tolist() == found["c"].ravel().tolist() == [1, 255]


def test_damage_to_an_uncompressed_file_is_refused_and_never_crashes():
    values = {"x": 1.0, "note": "a", "z": 1j, "mask": scipy.sparse.csc_array(np.eye(2))}
    scipy.io.savemat(stream := io.BytesIO(), {"x": 1.0, "inner": values})
    whole, refused = stream.getvalue(), set()
    places = range(128, len(whole), 4)
    changes = [(at, 0) for at in places] + [(at + 1, 8) for at in places]
    for at, byte in changes + [(at + 3, 127) for at in places]:
        Path("a.mat").write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
        try:
            read_arrays("a.mat")
        except unfold.InputError:
            refused.add(at)
    assert {145, 163, 176} <= refused  # of x: its complex flag, its rows and the type of its data
