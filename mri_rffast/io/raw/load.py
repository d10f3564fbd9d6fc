"""What a raw file holds, a bare array or a scanner's readouts, and the way from it to a `Scan`."""

from pathlib import Path

from mri_rffast.containers.numpy_files import open_npz
from mri_rffast.errors import RffastError
from mri_rffast.io import signatures
from mri_rffast.io.raw.arrays.array_files import load_cfl, load_npy
from mri_rffast.io.raw.arrays.evidence import parse_domain
from mri_rffast.io.raw.arrays.stored import Stored, choose
from mri_rffast.io.raw.arrays.to_scan import to_scan
from mri_rffast.io.raw.readouts.labels import Acquisition
from mri_rffast.io.scan import Choices, Origin, Scan
from mri_rffast.io.signatures import TO_NIFTI
from mri_rffast.io.streams import read_head


def load(path: Path, variable: str | None) -> Stored | Acquisition:
    """The content of a `.cfl`, `.npy`, `.npz`, MATLAB or HDF5 file."""
    head = read_head(path)
    if (is_cfl := signatures.is_cfl(path, head)) or signatures.is_npy(path, head):
        if variable is not None:
            raise RffastError(f"{path}: the file holds a single array; leave out --variable")
        return load_cfl(path) if is_cfl else load_npy(path)
    if signatures.is_npz(path, head):
        with open_npz(path) as variables:
            return choose(variables, variable, Origin(".npz", (path.absolute(),)))
    if signatures.is_matlab(path, head):
        from mri_rffast.containers.matlab import open_mat

        with open_mat(path) as variables:
            origin = Origin("MATLAB", (path.absolute(),))
            return choose(variables, variable, origin, column_major=True)
    return _load_hdf5(path, variable)


def interpret(content: Stored | Acquisition, choices: Choices) -> Scan:
    if isinstance(content, Stored):
        return to_scan(content, choices)
    from mri_rffast.io.raw.readouts.by_counters import to_grid

    refuse_array_options(content, choices)
    return to_grid(content)


def refuse_array_options(acquisition: Acquisition, choices: Choices) -> None:
    if choices.axes is not None or parse_domain(choices.domain) == "image":
        raise RffastError(
            f"{acquisition.path}: {acquisition.origin.format} holds k-space and names its axes; "
            f"leave out {'--domain' if choices.axes is None else '--axes'}"
        )


def _load_hdf5(path: Path, variable: str | None) -> Stored | Acquisition:
    """ISMRMRD, fastMRI, or anyone's arrays."""
    from mri_rffast.containers.hdf5 import open_hdf5, variables_in
    from mri_rffast.io.raw.arrays import fastmri
    from mri_rffast.io.raw.arrays.ismrmrd_images import with_image_headers
    from mri_rffast.io.raw.readouts import ismrmrd_reader

    with open_hdf5(path) as file:
        if "minc-2.0" in file:  # As a bare array it would lose its scale and its geometry.
            raise RffastError(f"{path}: this is MINC, which is not read; {TO_NIFTI}")
        if group := ismrmrd_reader.find_group(file, path, variable):
            return ismrmrd_reader.read(group, path)
        if variable in (None, "kspace") and fastmri.matches(file):
            return fastmri.read(file, path)
        stored = choose(variables_in(file, path), variable, Origin("HDF5", (path.absolute(),)))
        return with_image_headers(stored, file)
