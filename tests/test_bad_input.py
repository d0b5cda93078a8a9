"""Bad input exits 2 with one message that names the cause, and writes nothing."""

import io
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from helpers import NO_TEACHER, drawn, variables

from unfold.nn.model import load_model, model_path

SOLVE = ("solve", "input=a.npz", "output=out.npz")


def with_nan(array, value=np.nan):
    array[2].flat[0] = value
    return array


@pytest.fixture(autouse=True)
def _nothing_is_written():
    yield
    assert not any(Path().glob("out*")) and not Path("runs").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: {"h_RU": None}, ["h_RU", "missing", "the file has G_t, G_r"]),
        (lambda v: {"P_BS": None}, ["P_BS or P_BS_dBm is missing"]),
        (lambda v: {"G_t": v["G_t"][:, :5]}, ["G_t", "M = 5", "M = 6"]),
        (lambda v: {"H_s": v["H_s"][:2]}, ["H_s", "n = 2", "n = 3"]),
        (lambda v: {"h_RU": v["h_RU"].swapaxes(1, 2)}, ["h_RU", "users_as_rows=true"]),
        (
            lambda v: {k: np.moveaxis(x, 0, -1) for k, x in v.items()},
            ["instance_axis=last"],
        ),
        (lambda v: {"G_r": with_nan(v["G_r"])}, ["G_r", "instance 2", "finite"]),
        (lambda v: {"P_BS": with_nan(v["P_BS"][:, None], np.inf)}, ["P_BS", "instance 2"]),
        (lambda v: {"noise_power": -90}, ["noise_power", "-90", "noise_power_dBm"]),
        (lambda v: {"P_U_dBm": 23}, ["both P_U and P_U_dBm", "0.1 W against 0.199526 W"]),
        (lambda v: {"phase_bits": 1.5}, ["phase_bits", "1.5"]),
        (lambda v: {"csi_nmse": -20}, ["csi_nmse", "-20"]),
        (lambda v: {"h_T": np.array("text")}, ["h_T"]),
        (lambda v: {"P_BS": np.array([{}], object)}, ["P_BS", "pickled"]),
        (lambda v: {"format_version": 99}, ["format_version 99", "upgrade"]),
    ],
)
def test_bad_variables(refused, change, words):
    values = variables(drawn(3, M=6))
    np.savez("a.npz", **{k: v for k, v in (values | change(values)).items() if v is not None})
    message = refused(*SOLVE)
    assert all(word in message for word in ["a.npz", *words]), message


@pytest.mark.parametrize(
    ("name", "version"), [("a.npz", None), ("a.mat", "5"), ("a.mat", "7"), ("a.mat", "7.3")]
)
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.97])
def test_truncated_files(refused, name, version, share):
    drawn(3, M=6).save(name, version)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(share * len(data))])
    assert "truncated" in refused("solve", f"input={name}", "output=out.npz")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("out-unpickled"),)


def test_pickles_are_never_run(refused):
    Path("a.npz").write_bytes(pickle.dumps(Trap()))
    assert "not a .npz file" in refused(*SOLVE)
    torch.save(Trap(), "model.npz")
    assert "pickled" in refused(*SOLVE, "model=model.npz")
    Path("run").mkdir()
    Path("run/config.yaml").write_text(
        "format_version: 1\nteacher: {method: none}\nloss: {imitation_share: 0}"
    )
    torch.save({"format_version": 1, "trap": Trap()}, "run/last.ckpt")
    assert "not loaded" in refused("train", "resume=run")


def test_a_model_cannot_import_code_by_itself(refused):
    model = load_model("unfolded_fast")
    model.architecture.layer = "somewhere.Layer"
    model.save("model.npz")
    assert "pass layer=somewhere.Layer" in refused(*SOLVE, "model=model.npz")


def test_damaged_models(refused):
    drawn(1, M=4).save("a.npz")
    assert "not a model" in refused(*SOLVE, "model=a.npz")
    Path("cut.npz").write_bytes(model_path("unfolded").read_bytes()[:5000])
    assert "truncated" in refused(*SOLVE, "model=cut.npz")
    model = load_model("unfolded")
    model.weights["adapter.bias"][0] = np.nan
    model.save("nan.npz")
    assert "adapter.bias is not finite" in refused(*SOLVE, "model=nan.npz")


def test_huge_sizes_are_refused_from_the_header(refused):
    header = io.BytesIO()
    shape = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 100, 4)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("G_t.npy", header.getvalue())
    assert "past the limit" in refused(*SOLVE)
    with h5py.File("a.mat", "w") as file:
        file.create_dataset("G_r", (4, 10**7), float, chunks=True)
    assert "M = 10,000,000 is past the limit" in refused("solve", "input=a.mat", "output=out.npz")


def test_the_output_may_not_be_the_input(refused):
    drawn(1, M=4).save("a.npz")
    before = Path("a.npz").read_bytes()
    Path("link.npz").symlink_to("a.npz")
    for output in ("a.npz", "./a.npz", "link.npz"):
        assert "also an input" in refused("solve", "input=a.npz", f"output={output}")
    assert Path("a.npz").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sovle", "unknown verb sovle"),
        ("solve a.npz", "expected key=value"),
        ("solve --input=a.npz", "unknown flag"),
        ("solve output=out.npz", "input=FILE is missing"),
        ("solve input=a.npz", "output=FILE is missing"),
        ("solve input=b.npz output=out.npz", "b.npz: no such file"),
        ("solve input=a.npz output=out.txt", "ends in .npz or .mat"),
        ("solve input=a.npz output=a.npz/out.npz", "cannot write"),
        ("solve input=a.npz output=out.npz method=best", "expected one of unfolded"),
        ("solve input=a.npz output=out.npz options.starts=3", "no option starts"),
        ("solve input=a.npz output=out.npz method=search options.starts=many", "starts"),
        ("solve input=a.npz output=out.npz method=exact options.iterations=2.5", "iterations"),
        ("solve input=a.npz output=out.npz method=exact min_rate=1", "not support min_rate"),
        ("solve input=a.npz output=out.npz device=abacus", "device abacus"),
        ("solve input=a.npz output=out.npz threads=0", "threads is 0"),
        ("solve input=a.npz output=out.npz P_BS=1 P_BS_dBm=30", "both P_BS and P_BS_dBm"),
        ("solve input=a.npz output=out.npz P_U=[1,2", "P_U=[1,2"),
        ("generate output=out.npz draws=0", "draws is 0"),
        ("generate output=out.npz scenario.K=0", "scenario.K is 0"),
        ("generate output=out.npz scenario.weights=[1,2]", "weights"),
        ("generate output=out.npz scenario.M=many", "scenario.M"),
        ("generate output=out.npz M=8", "did you mean scenario.M?"),
        ("train trainer.stpes=5", "did you mean trainer.steps?"),
        ("train +trainer.stpes=5", "trainer.stpes"),
        ("train experiment=smok", "expected one of finetune, smoke"),
        ("train optimizer.lr=-1", "optimizer.lr is -1"),
        ("train optimizer.learn=[rho]", "matches no weight"),
        ("train model.layers=0", "model.layers is 0"),
        ("train model.layer=no.Such", "cannot be imported"),
        ("train model.layer=pathlib.Path", "torch.nn.Module"),
        ("train teacher=none", "add loss=rate"),
        ("train teacher.options.starts=3", "no option starts"),
        ("train min_rate=1", "add teacher=search"),
        ("train input=a.npz scenario.M=8", "do not apply to input"),
        ("train input=a.npz " + " ".join(NO_TEACHER), "needs 10 or more"),
        ("train init=unfolded model.layers=3", "fixes the architecture"),
        ("train resume=nowhere", "expected a run's folder"),
        ("train -m trainer.stpes=5,6", "did you mean trainer.steps?"),
        ("evaluate model=nothing", "model nothing"),
        ("evaluate sweep.M=8", "expected a list"),
        ("evaluate sweep.M=[8,-1]", "scenario.M is -1"),
        ("evaluate sweep.colour=[1]", "sweep.colour"),
        ("evaluate baselines=[best]", "baselines has best"),
        ("figures only=[pie]", "only has pie"),
        ("figures style.sheet=none-such", "not a Matplotlib style"),
        ("trace output=out.npz ris_shape=[4]", "ris_shape"),
    ],
)
def test_bad_command_lines(refused, line, words):
    drawn(1, M=4).save("a.npz")
    assert words in refused(*line.split())
