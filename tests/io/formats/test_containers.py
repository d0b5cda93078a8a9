import gzip
import io
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import unfold

from helpers import SOLVE_FILE, drawn


@pytest.mark.parametrize(
    ("name", "version"), [("a.npz", None), ("a.mat", "5"), ("a.mat", "7"), ("a.mat", "7.3")]
)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.97])
@pytest.mark.usefixtures("nothing_written")
def test_truncated_files(refused, name, version, share):
    drawn(3, M=6).save(name, version)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(share * len(data))])
    assert "truncated" in refused("solve", f"input={name}", "output=out.npz")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("out-unpickled"),)


@pytest.mark.usefixtures("nothing_written")
def test_pickles_are_never_run(refused):
    Path("a.npz").write_bytes(pickle.dumps(Trap()))
    assert "not a .npz file" in refused(*SOLVE_FILE)
    torch.save(Trap(), "model.npz")
    assert "pickled" in refused(*SOLVE_FILE, "model=model.npz")
    Path("run").mkdir()
    Path("run/config.yaml").write_text(
        "format_version: 1\nteacher: {method: none}\nloss: {imitation_share: 0}\n"
        "model: {layer: unfold.nn.CurvatureLayer}\noptimizer: {}\nscenario: {}"
    )
    torch.save({"format_version": 1, "trap": Trap()}, "run/last.ckpt")
    assert "not loaded" in refused("train", "resume=run")


@pytest.mark.usefixtures("nothing_written")
def test_huge_sizes_are_refused_from_the_header(refused):
    header = io.BytesIO()
    shape = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 100, 4)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("G_t.npy", header.getvalue())
    assert "past the limit" in refused(*SOLVE_FILE)
    with h5py.File("a.mat", "w") as file:
        file.create_dataset("G_r", (4, 10**7), float, chunks=True)
    assert "M = 10,000,000 is past the limit" in refused("solve", "input=a.mat", "output=out.npz")


@pytest.mark.parametrize("name", ["a.mat", "a.bin"])
@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"Octave-1-L\0\3\0\0\0G_r", "Octave's binary format"),
        (b"# Created by Octave 10.3.0", "Octave's text format"),
        (gzip.compress(b"# Created by Octave", mtime=0), "compressed with gzip"),
    ],
    ids=["binary", "text", "zip"],
)
def test_other_formats_of_octave(name, start, cause):
    Path(name).write_bytes(start + bytes(200))
    with pytest.raises(unfold.InputError, match=f"{cause}.*-v7"):
        unfold.load_problem(name)
