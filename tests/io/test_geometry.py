import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mri_rffast import Scan
from mri_rffast.io.geometry import flip, from_volumes, reorder, upright, volumes_of
from tests.io.patient import as_nifti, assert_same_in_patient, oblique_affine


@given(st.permutations(range(3)), st.lists(st.integers(0, 2), unique=True))
def test_turning_and_flipping_move_no_voxel(order, flipped):
    scan = Scan(np.arange(60.0).reshape(3, 4, 5), ("slice", "y", "x"), affine=oblique_affine())
    turned = flip(reorder(scan, order), flipped)
    assert_same_in_patient(as_nifti(turned), as_nifti(scan))
    assert_same_in_patient(as_nifti(upright(turned)), as_nifti(scan))


def test_coils_pass_the_slices_and_return():
    scan = Scan(np.arange(240).reshape(2, 3, 4, 5, 2), ("echo", "slice", "coil", "y", "x"))
    volumes, names = volumes_of(scan)
    assert (volumes.shape, names) == ((2, 4, 3, 5, 2), ("echo", "coil"))
    data, axes = from_volumes(volumes, names)
    assert axes == scan.axes
    np.testing.assert_array_equal(data, scan.data)
