"""Comparing images in patient coordinates, however their axes are ordered and directed."""

import nibabel
import numpy as np


def canonical(image):
    """Values and affine of a NIfTI image or file, with the axes turned nearest to RAS."""
    if not isinstance(image, nibabel.Nifti1Pair):
        image = nibabel.load(image, mmap=False)
    values = np.asarray(image.dataobj)
    values = values.reshape(values.shape + (1,) * (3 - values.ndim))
    turn = nibabel.io_orientation(image.affine)
    affine = image.affine @ nibabel.orientations.inv_ornt_aff(turn, values.shape)
    return nibabel.apply_orientation(values, turn), affine


def as_nifti(scan):
    """A single-coil scan as a NIfTI image, made without the writer under test."""
    return nibabel.Nifti1Image(scan.data.T, scan.affine, dtype=scan.data.dtype)


def corners(shape, affine):
    indices = np.array(list(np.ndindex(2, 2, 2))) * (np.array(shape[:3]) - 1)
    return nibabel.affines.apply_affine(affine, indices)


def assert_same_in_patient(image, reference, tolerance=1e-6, millimetres=0.01):
    """Each voxel has the same place, and the same value to `tolerance` of the peak."""
    (values, affine), (expected, expected_affine) = canonical(image), canonical(reference)
    assert values.shape == expected.shape
    np.testing.assert_allclose(
        corners(values.shape, affine), corners(values.shape, expected_affine), atol=millimetres
    )
    np.testing.assert_allclose(values, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def oblique_affine():
    """Nearly axial, with voxels of three different sides."""
    turn = nibabel.eulerangles.euler2mat(0.3, -0.2, 0.1)
    return nibabel.affines.from_matvec(turn * (1.5, 2.0, 4.0), (-30.0, 12.0, 7.0))
