"""Writing problem files the way that other programs do."""

import itertools

import h5py
import numpy as np
import scipy.io

from unfold.system.catalogue import CHANNELS
from unfold.system.problem import stored

LIMITS = {"P_BS_dBm": 30, "P_U_dBm": 20, "noise_power_dBm": -90, "Gamma_r_dB": 5}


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
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, dict):
            inner = group.create_group(name)
            for key, item in value.items():
                put(inner, key, item)
            return inner
        value = np.atleast_2d(value).T
        if not value.size:
            empty = group.create_dataset(name, data=np.array(value.shape[::-1], np.uint64))
            empty.attrs["MATLAB_empty"] = np.uint8(1)
            return empty
        if value.dtype == object:
            refs = file.require_group("#refs#")
            links = [put(refs, str(next(numbers)), item).ref for item in value.ravel()]
            data = np.array(links, h5py.ref_dtype).reshape(value.shape)
        elif np.iscomplexobj(value):
            data = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        else:
            data = value
        return group.create_dataset(name, data=data)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in values.items():
            put(file, name, value)


WRITERS = [scipy.io.savemat, save_v7, save_v73]
