import nibabel
import numpy as np
import pytest
from PIL import Image

from mri_rffast import Scan, read_scan, write_scan
from mri_rffast.io.geometry import flip, reorder

VOLUME = ("slice", "y", "x")


def picture_of(scan, path):
    write_scan(scan, path)
    with Image.open(path) as picture:
        return np.asarray(picture)


def test_sixteen_bits_are_kept(tmp_path):
    values = np.arange(0, 60000, 1250, dtype=np.uint16).reshape(6, 8)
    Image.fromarray(values).save(tmp_path / "in.png")
    np.testing.assert_array_equal(read_scan(tmp_path / "in.png").data[0], values)


def test_colour_becomes_luminance_with_a_note(tmp_path):
    Image.new("RGB", (8, 6), (0, 100, 0)).save(tmp_path / "in.png")
    scan = read_scan(tmp_path / "in.png")
    np.testing.assert_allclose(scan.data, 58.7, rtol=1e-5)
    assert "luminance" in scan.notes[0]


def test_every_plane_is_tiled_on_one_scale(tmp_path):
    data = np.arange(1, 5).reshape(2, 2, 1, 1) * np.ones((6, 6))
    picture = picture_of(Scan(data, ("echo", *VOLUME)), tmp_path / "out.png")
    np.testing.assert_array_equal(picture, np.kron([[64, 128], [191, 255]], np.ones((6, 6))))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("flipped", [[], [0], [0, 1]])
def test_an_axial_slice_shows_front_up_and_right_on_the_left(tmp_path, flipped, turned):
    data = np.zeros((1, 6, 8))
    data[0, -1, -1] = 1  # In RAS, this is the patient's front right.
    scan = flip(Scan(data, VOLUME, affine=np.eye(4)), flipped)
    picture = picture_of(reorder(scan, (1, 0, 2)) if turned else scan, tmp_path / "out.png")
    assert picture.shape == (6, 8)
    assert picture[0, 0] == 255


def test_pixels_are_made_square(tmp_path):
    affine = nibabel.affines.from_matvec(np.diag([1.0, 2, 5]))
    scan = Scan(np.ones((1, 6, 8)), VOLUME, affine=affine)
    assert picture_of(scan, tmp_path / "out.png").shape == (12, 8)


def test_blank_and_non_finite_values_are_drawn(tmp_path):
    assert not picture_of(Scan(np.zeros((1, 2, 2)), VOLUME), tmp_path / "out.png").any()
    data = np.array([[[np.nan, np.inf], [1, 4]]])
    assert picture_of(Scan(data, VOLUME), tmp_path / "out.png").tolist() == [[0, 255], [64, 255]]
