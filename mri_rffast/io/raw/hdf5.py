"""Telling the kinds of HDF5 file apart: ISMRMRD, fastMRI, or anyone's arrays."""

from pathlib import Path

from mri_rffast.errors import RffastError
from mri_rffast.io.foreign import TO_NIFTI
from mri_rffast.io.raw import fastmri, ismrmrd_file
from mri_rffast.io.raw.acquisition import Acquisition
from mri_rffast.io.raw.hdf5_arrays import opened, variables_in
from mri_rffast.io.raw.stored import Stored, choose
from mri_rffast.io.scan import Origin


def load(path: Path, variable: str | None) -> Stored | Acquisition:
    with opened(path) as file:
        if "minc-2.0" in file:  # As a bare array it would lose its scale and its geometry.
            raise RffastError(f"{path}: this is MINC, which is not read; {TO_NIFTI}")
        if group := ismrmrd_file.find_group(file, path, variable):
            return ismrmrd_file.read(group, path)
        if variable in (None, "kspace") and fastmri.matches(file):
            return fastmri.read(file, path)
        return choose(variables_in(file), variable, Origin("HDF5", (path.absolute(),)))
