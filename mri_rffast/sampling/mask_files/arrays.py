"""A mask as an array of flags in other programs' formats: NumPy, PNG, BART and MATLAB.

Each file also holds the mask's description, in a place that those programs pass over. Each reader
returns the flags and the text in which to look for it.
"""

import warnings
from collections.abc import Mapping, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from mri_rffast.cfl import cfl_shape, read_cfl, read_sections, write_cfl
from mri_rffast.errors import RffastError
from mri_rffast.sampling.geometry import MAX_SIDE, checked_shape

Stored = tuple[np.ndarray, str]

# The name of the description among a file's variables or text chunks.
KEY = "mri_rffast"


def write_npy(path: Path, array: np.ndarray, description: str) -> None:
    """Two arrays, one after the other; `numpy.load` returns the first."""
    with path.open("wb") as stream:
        np.save(stream, array)
        np.save(stream, np.bytes_(description))


def read_npy(path: Path) -> Stored:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    _check_size(mapped.shape)
    with path.open("rb") as stream:
        stream.seek(mapped.offset + mapped.nbytes)
        return np.array(mapped), stream.read().decode("latin-1")


def read_npz(path: Path, variable: str | None) -> Stored:
    with path.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        if "[Content_Types].xml" in arrays or "mimetype" in arrays:
            raise RffastError("this is a spreadsheet's own file; save the table as CSV")
        return choose_variable(arrays, variable), ""


def write_png(path: Path, array: np.ndarray, description: str) -> None:
    from PIL import Image, PngImagePlugin

    chunks = PngImagePlugin.PngInfo()
    chunks.add_text(KEY, description)
    Image.fromarray(array.astype(np.uint8) * 255).save(path, "PNG", pnginfo=chunks)


def read_png(path: Path) -> Stored:
    from PIL import PngImagePlugin

    with PngImagePlugin.PngImageFile(path) as picture:
        checked_shape(picture.size[::-1])
        if picture.mode.startswith("I"):
            grey = np.asarray(picture)
        else:
            shade, opacity = np.moveaxis(np.asarray(picture.convert("RGBA").convert("LA")), -1, 0)
            grey = shade * (opacity > 0)
        text = picture.info.get(KEY, "")
    if len(np.unique(grey)) > 2:
        raise RffastError("a mask picture is black and white, one pixel per sample")
    return grey > (grey.min() if grey.min() < grey.max() else 0), text


def write_bart(path: Path, array: np.ndarray, description: str, lines: bool) -> None:
    """BART's axes are (readout, ky, kz), so lines are `(nx, ny)` and points `(1, ny, nz)`."""
    write_cfl(path, array.T if lines else array[None], {"Mask": description})


def read_bart(path: Path) -> Stored:
    _check_size(cfl_shape(path))
    flags, text = np.atleast_3d(read_cfl(path)), read_sections(path).get("Mask", "")
    if flags.shape[2] == 1 and "/kind=points/" not in text:
        return np.swapaxes(flags[:, :, 0], 0, 1), text
    return flags[0] if (flags == flags[:1]).all() else flags, text


def write_mat(path: Path, array: np.ndarray, description: str) -> None:
    from scipy.io import savemat

    with path.open("wb") as stream:
        savemat(stream, {"mask": array, KEY: description}, do_compression=True)


def read_mat(path: Path, variable: str | None) -> Stored:
    from scipy import io, sparse

    # SciPy warns that it will return another kind of sparse array; either will do.
    quietly = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
    with path.open("rb") as stream, quietly:
        names = [name for name, shape, _ in io.whosmat(stream) if prod(shape) <= MAX_SIDE**2]
        stored = io.loadmat(stream, variable_names=names)
    arrays = {
        name: stored[name].toarray() if sparse.issparse(stored[name]) else stored[name]
        for name in names
    }
    return choose_variable(arrays, variable), "".join(map(str, np.ravel(arrays.get(KEY, ""))))


def read_hdf5(path: Path, variable: str | None, matlab: bool) -> Stored:
    """MATLAB's version 7.3 is HDF5 with the axes reversed and text as 16-bit numbers."""
    import h5py

    with h5py.File(path, "r") as file:
        arrays = {
            name: np.transpose(item[()]) if matlab else item[()]
            for name, item in file.items()
            if isinstance(item, h5py.Dataset) and item.shape and item.size <= MAX_SIDE**2
        }
    text = "".join(map(chr, arrays[KEY].ravel())) if matlab and KEY in arrays else ""
    return choose_variable(arrays, variable), text


def choose_variable(arrays: Mapping[str, Any], variable: str | None) -> np.ndarray:
    """The array named `variable`, else the one named "mask", else the only one of flags."""
    if variable is not None and variable not in arrays:
        raise RffastError(f"it has no variable {variable}; it has {', '.join(arrays) or 'none'}")
    if (name := variable or "mask") in arrays:
        return np.asarray(arrays[name])
    names = [name for name in arrays if _holds_flags(np.asarray(arrays[name]))]
    if not names:
        raise RffastError("it holds no array of zeros and ones")
    if len(names) > 1:
        raise RffastError(
            f"it holds several masks ({', '.join(names)}); add :{names[0]} to the file's name"
        )
    return np.asarray(arrays[names[0]])


def _holds_flags(array: np.ndarray) -> bool:
    return array.size > 1 and array.dtype.kind in "biufc" and bool(np.isin(array, (0, 1)).all())


def _check_size(shape: Sequence[int]) -> None:
    if prod(shape) > MAX_SIDE**2:
        raise RffastError(f"an array of {'x'.join(map(str, shape))} is too large to be a mask")
