"""Writing problem files the way that other programs do."""

import itertools

import h5py
import numpy as np
import pytest
import scipy.io

import unfold
from unfold.io.schema import CHANNELS
from unfold.system.problem import stored

from helpers import assert_same_problem

LIMITS = {"P_BS_dBm": 30, "P_U_dBm": 20, "noise_power_dBm": -90, "Gamma_r_dB": 5}
UPLINK = ("G_r", "h_BU", "h_RU")
RADAR_OFF = LIMITS | {"Gamma_r_dB": -np.inf}
NO_RADAR = {"P_U_dBm": 20, "noise_power_dBm": -90, "Gamma_r": 0}


def channels(problem):
    return {name: np.array(link) for name, link in stored(problem).items() if name in CHANNELS}


def as_matlab(array):
    """Move the instance axis last, and drop trailing axes of size 1, as MATLAB does."""
    array = np.moveaxis(array, 0, -1)
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def cells(items, shape=None):
    packed = np.empty(len(items), object)
    for index, item in enumerate(items):
        packed[index] = item
    return packed.reshape(shape or (1, -1))


def records(rows):
    """Return a 1×n struct array of dictionaries."""
    array = np.empty((1, len(rows)), [(name, object) for name in rows[0]])
    for index, row in enumerate(rows):
        array[0, index] = tuple(row.values())
    return array


def matlab_links(problem):
    return {name: as_matlab(link) for name, link in channels(problem).items()}


def draws(problem):
    """Return the channels of each draw."""
    return [{k: v[index] for k, v in channels(problem).items()} for index in range(len(problem))]


def save_v7(path, values):
    scipy.io.savemat(path, values, do_compression=True)


def save_v73(path, values):
    """Write HDF5 the way MATLAB does: axes reversed, complex as a compound, cells as references."""
    numbers = itertools.count()

    def put(group, name, value):
        if is_array := isinstance(value, np.ndarray) and bool(value.dtype.names):
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            inner = group.create_group(name)
            inner.attrs["MATLAB_class"] = np.bytes_("struct")
            for key, item in value.items():
                field = put(inner, key, item)
                if is_array:
                    del field.attrs["MATLAB_class"]
            return inner
        value = np.atleast_2d(value).T
        if not value.size:
            empty = group.create_dataset(name, data=np.array(value.shape[::-1], np.uint64))
            empty.attrs["MATLAB_empty"] = np.uint8(1)
            return empty
        if value.dtype == object:
            refs = file.require_group("#refs#")
            links = [put(refs, str(next(numbers)), item).ref for item in value.ravel()]
            group[name] = np.array(links, h5py.ref_dtype).reshape(value.shape)
            group[name].attrs["MATLAB_class"] = np.bytes_("cell")
            return group[name]
        if np.iscomplexobj(value):
            data = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        else:
            data = value
        return group.create_dataset(name, data=data)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            put(file, name, value)


def save_octave(path, values):
    """Write HDF5 as Octave's -hdf5 does: a group of a type and a value for each variable."""

    def put(parent, name, value):
        group = parent.create_group(name)
        group.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
        if isinstance(value, str):
            kind, group["value"] = "string", np.frombuffer(value.encode(), np.int8)[:, None]
        elif isinstance(value, range):
            parts = [(part, float) for part in ("base", "limit", "increment")]
            kind, group["value"] = (
                "double_range",
                np.array((value[0], value[-1], value.step), parts),
            )
            group["value"].attrs["OCTAVE_RANGE_NELEM"] = len(value)
        elif isinstance(value, dict) or np.asarray(value).dtype.names:
            kind = "scalar struct" if isinstance(value, dict) else "struct"
            for key in value if isinstance(value, dict) else value.dtype.names:
                put(group.require_group("value"), key, value[key])
        elif not np.size(value):
            kind, group["value"], group.attrs["OCTAVE_EMPTY_MATRIX"] = "matrix", value.shape, 1
        elif np.asarray(value).dtype == object:
            kind, group["value/dims"] = "cell", value.shape[::-1]
            for index, item in enumerate(value.ravel("F")):
                put(group["value"], f"_{index:0{len(str(value.size))}}", item)
        else:
            kind = "scalar" if np.size(value) == 1 else "matrix"
            data = np.reshape(value, ()) if kind == "scalar" else np.atleast_2d(value).T
            if np.iscomplexobj(data):
                kind = f"complex {kind}"
                data = np.rec.fromarrays([data.real, data.imag], names="real,imag")
            group["value"] = data
        group["type"] = np.bytes_(kind)

    with h5py.File(path, "w") as file:
        for name, value in values.items():
            put(file, name, value)


WRITERS = [scipy.io.savemat, save_v7, save_v73]


def save_npz(path, values):
    with open(path, "wb") as stream:
        np.savez(stream, **values)


def as_npz(links, rest=LIMITS):
    save_npz("a.npz", links | rest)
    return "a.npz"


def as_mat(links, rest=LIMITS):
    save_v7("a.mat", {k: np.moveaxis(v, 0, -1) for k, v in links.items()} | rest)
    return "a.mat"


each_format = pytest.mark.parametrize("save", [as_npz, as_mat])


def assert_reads(path, problem, rtol=1e-12):
    assert_same_problem(unfold.load_problem(path), problem, rtol)


each_writer = pytest.mark.parametrize("write", WRITERS)
