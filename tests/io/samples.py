"""A small file in every format. A maker takes a folder and returns the path and `scan.data`."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
from PIL import Image

from tests.io import philips
from tests.io.dicom import scanner
from tests.io.patient import oblique_affine
from tests.io.raw.samples import SAMPLES as RAW_SAMPLES


def _values(*shape):
    return np.random.default_rng(0).integers(0, 256, shape).astype(np.float32)


def _nifti(kind, name, values):
    def make(folder):
        kind(values.T, oblique_affine()).to_filename(folder / name)
        return folder / name, values

    return make


def _png(folder):
    values = _values(1, 40, 48)
    Image.fromarray(values[0].astype(np.uint8)).save(folder / "scan.png")
    return folder / "scan.png", values


def _dicom(write):
    def make(folder):
        images = scanner.stack(7, plane="oblique")
        return write(folder, images), np.array([scanner.pixels_of(image) for image in images])

    return make


def _zipped(folder, images):
    series = scanner.save(folder / "series", images)
    return Path(shutil.make_archive(folder / "scan", "zip", series))


def _par_rec(ending):
    def make(folder):
        par = philips.pair(folder)
        return par.with_suffix(ending), philips.by_nibabel(par).get_fdata().T

    return make


SAMPLES = {
    "dicom_classic": _dicom(lambda folder, images: scanner.save(folder / "scan", images)),
    "dicom_enhanced": _dicom(
        lambda folder, images: scanner.save_one(folder / "scan.dcm", scanner.enhanced(images))
    ),
    "dicom_mosaic": _dicom(
        lambda folder, _: scanner.save_one(folder / "scan.ima", scanner.mosaic())
    ),
    "dicom_zip": _dicom(_zipped),
    "par": _par_rec(".PAR"),
    "rec": _par_rec(".REC"),
    "nifti1": _nifti(nibabel.Nifti1Image, "scan.nii", _values(2, 3, 10, 12)),
    "nifti2_complex": _nifti(nibabel.Nifti2Image, "scan.nii.gz", _values(3, 10, 12) * (1 + 2j)),
    "nifti_pair": _nifti(nibabel.Nifti1Pair, "scan.img", _values(3, 10, 12)),
    "mgz": _nifti(nibabel.MGHImage, "scan.mgz", _values(2, 3, 10, 12)),
    "png": _png,
    **RAW_SAMPLES,
}
