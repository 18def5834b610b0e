"""Writes named arrays as NumPy, MATLAB and h5py do, sharing no code with the readers."""

import h5py
import numpy as np
import scipy.io


def write_npz(path, arrays):
    with path.open("wb") as stream:
        np.savez(stream, **arrays)
    return path


def write_mat(path, arrays, **options):
    scipy.io.savemat(path, arrays, appendmat=False, **options)
    return path


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            array = np.asarray(value)
            array = array.astype(h5py.string_dtype()) if array.dtype.kind == "U" else array
            file.create_dataset(name, data=array, compression="gzip" if array.ndim else None)
    return path


def write_mat73(path, arrays):
    """MATLAB's -v7.3: HDF5 behind a 512-byte header, with reversed axes and class attributes."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            _put_matlab(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")
    return path


def _put_matlab(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            _put_matlab(node, field, inner)
    elif (array := np.asarray(value)).dtype == object:
        pool = group.file.require_group("#refs#")
        references = [_put_matlab(pool, str(len(pool)), one).ref for one in array]
        node, kind = group.create_dataset(name, data=[references], dtype=h5py.ref_dtype), "cell"
    elif array.dtype.kind == "U":
        codes = np.array([[ord(letter)] for letter in array.item()], np.uint16)
        node, kind = group.create_dataset(name, data=codes), "char"
    elif not array.size:
        node, kind = group.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        array = np.atleast_2d(array)
        while array.ndim > 2 and array.shape[-1] == 1:
            array = array[..., 0]
        kind = {"i": array.dtype.name, "b": "logical"}.get(array.dtype.kind, "double")
        if array.dtype.kind == "c":
            array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
        node = group.create_dataset(name, data=(array.view("u1") if kind == "logical" else array).T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


WRITERS = {
    "npz": write_npz,
    "mat": write_mat,
    "compressed mat": lambda path, arrays: write_mat(path, arrays, do_compression=True),
    "mat 7.3": write_mat73,
    "hdf5": write_hdf5,
}


def cells(rows):
    """A MATLAB cell array with one element per row."""
    array = np.empty(len(rows), object)
    for place, row in enumerate(rows):
        array[place] = row
    return array
