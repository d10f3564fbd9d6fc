"""Bare arrays: their axes, their domain, and where their centre is."""

import itertools

import numpy as np
import pytest
from scipy.io import savemat

from mri_rffast.errors import RffastError, kind_of
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.reading import read_scan
from mri_rffast.sampling.design import design_masks
from mri_rffast.workflow.acquisition import plan_acquisition
from mri_rffast.workflow.settings import ScanSettings
from tests.io.raw.anatomy import error, image, kspace, kspace_3d, noise, volume, with_coils
from tests.io.raw.samples import write_fastmri

K = kspace()


@pytest.mark.slow
@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize("acceleration", [1.2, 2, 4])
def test_planes_with_samples_of_their_own_are_not_combined_as_coils(
    through_npy, acceleration, lines
):
    masks = np.array(design_masks((64, 72), 4, acceleration, lines))
    data = kspace(ny=64, nx=72)[0] + 1e-4 * noise((4, 64, 72))
    scan = through_npy(data * masks)
    assert scan.axes == ("slice", "y", "x")
    assert "--axes to join them" in plan_acquisition(scan, ScanSettings()).notes[-1]
    assert "coil" in through_npy(data * masks[0]).axes


def test_zeros_by_chance_and_a_dead_coil_leave_coils_as_coils(through_npy):
    data = np.round(20 * kspace(n_coils=8, ny=64, nx=72)[0] + noise((8, 64, 72)))
    assert np.mean(data == 0) > 0.03
    data[3] = 0
    assert "coil" in through_npy(data).axes


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["image", "kspace"])
@pytest.mark.parametrize("n_coils", [2, 8, 64])
@pytest.mark.parametrize("place", [0, 1, 2], ids=["first", "between", "last"])
def test_coils_are_found_wherever_they_are(through_npy, domain, n_coils, place):
    data = kspace(n_coils=n_coils, ny=64, nx=72)
    data = data if domain == "kspace" else to_image(data)
    scan = through_npy(np.moveaxis(data[0], 0, place))
    assert (scan.domain, scan.axes) == (domain, ("slice", "coil", "y", "x"))
    assert np.array_equal(scan.data, data)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["image", "kspace"])
@pytest.mark.parametrize("n_slices", [2, 5, 24])
def test_slices_are_not_taken_for_coils(through_npy, domain, n_slices):
    data = volume(n_slices, 64, 72)
    data = data if domain == "image" else to_kspace(data)
    scan = through_npy(data)
    assert (scan.domain, scan.axes) == (domain, ("slice", "y", "x"))


@pytest.mark.slow
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 0, 1), (2, 3, 1, 0)])
def test_slices_and_coils_are_told_apart(through_npy, order):
    k = kspace(n_slices=5, n_coils=5, ny=64, nx=72)
    assert np.array_equal(through_npy(k.transpose(order)).data, k)


@pytest.mark.parametrize("place", [0, -1])
def test_real_and_imaginary_parts_are_joined(through_npy, place):
    scan = through_npy(np.stack([K[0].real, K[0].imag], place))
    assert np.array_equal(scan.data, K)
    assert ("complex,coil,y,x", "coil,y,x,complex")[place] in scan.notes[0]


@pytest.mark.parametrize("axes", [None, "y,x,coil"])
@pytest.mark.parametrize("place", [0, 1], ids=["in halves", "alternating"])
def test_parts_that_share_the_coil_axis_are_joined(through_npy, place, axes):
    packed = np.stack([K[0].real, K[0].imag], place).reshape(-1, 40, 48)
    scan = through_npy(np.moveaxis(packed, 0, -1), axes=axes)
    assert np.array_equal(scan.data, K)
    assert "real and imaginary" in scan.notes[0]


def test_kspace_that_lost_its_imaginary_part_is_noted(through_npy):
    assert "no imaginary part" in through_npy(K[0, 0].real).notes[0]


def test_a_few_slices_of_a_narrow_object_keep_their_plane(through_npy):
    k = to_kspace(np.pad(volume(32, 24, 64)[12:20], ((0, 0), (36, 36), (0, 0))))
    k += 0.2 * noise(k.shape)
    assert through_npy(k).data.shape == (8, 96, 64)


def test_radial_spokes_are_not_taken_for_an_image(through_npy):
    angles = np.linspace(0, np.pi, 41, endpoint=False)[:, None]
    radii = np.arange(-20, 20)
    ky, kx = (np.rint(radii * f(angles)).astype(int) for f in (np.sin, np.cos))
    with pytest.raises(RffastError, match="radial"):
        through_npy(K[0][:, 20 + ky, 24 + kx])


def test_two_magnitude_slices_are_not_a_complex_image(through_npy):
    assert through_npy(np.abs(volume(2, 40, 48))).data.shape == (2, 40, 48)


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_the_scale_changes_nothing(through_npy, scale):
    scan = through_npy(K[0].astype(complex) * scale)
    assert (scan.domain, scan.data.dtype) == ("kspace", np.complex128)
    assert np.array_equal(scan.data, K.astype(complex) * scale)


@pytest.mark.parametrize("missing", [0, np.nan])
@pytest.mark.parametrize("rows", [slice(None, None, 2), slice(1, None, 4), slice(14, None)])
def test_undersampled_kspace_is_left_as_it_is(through_npy, missing, rows):
    k = np.full_like(K, missing)
    k[..., rows, :] = K[..., rows, :]
    scan = through_npy(k[0])
    assert scan.domain == "kspace"
    assert np.array_equal(scan.data, k, equal_nan=True)


def test_zero_padded_kspace_is_left_as_it_is(through_npy):
    k = np.pad(K[0], ((0, 0), (20, 20), (24, 24)))
    assert np.array_equal(through_npy(k).data[0], k)


def test_an_image_with_unruly_phase_is_not_taken_for_kspace(through_npy):
    with pytest.raises(RffastError, match="--domain"):
        through_npy(image() * np.exp(1j * np.angle(noise((40, 48)))))


def test_the_kspace_of_a_few_points_is_recognised(through_npy):
    points = np.zeros((40, 48), complex)
    points.flat[np.random.default_rng(0).choice(points.size, 60)] = noise(60)
    assert through_npy(to_kspace(points)).domain == "kspace"


def test_what_is_ambiguous_names_the_option_that_settles_it(through_npy):
    data = noise((12, 12, 12))
    with pytest.raises(RffastError, match="--axes"):
        through_npy(data)
    with pytest.raises(RffastError, match="--domain"):
        through_npy(data, axes="y,coil,x")
    scan = through_npy(data, axes="y,coil,x", domain="k-space")
    assert np.array_equal(scan.data[0], data.swapaxes(0, 1))


def test_a_name_settles_the_domain_where_the_samples_do_not(tmp_path):
    for name, domain in ("ksp", "kspace"), ("img", "image"):
        savemat(tmp_path / "a.mat", {name: noise((16, 16))})
        scan = read_scan(tmp_path / "a.mat")
        assert scan.domain == domain
        assert "--domain" in scan.notes[0]


def test_any_order_of_named_axes_gives_the_same_scan(through_npy):
    data, names = noise((2, 3, 5, 4)), ("slice", "coil", "y", "x")
    for order in itertools.permutations(range(4)):
        axes = [names[axis] for axis in order]
        scan = through_npy(data.transpose(order)[None], axes=axes, domain="image")
        assert np.array_equal(scan.data, data)


def test_averages_count_only_where_they_were_measured(through_npy):
    second = 3 * K[0]
    second[:, ::2] = 0
    scan = through_npy(np.stack([K[0], second]), axes="average,coil,y,x")
    assert error(scan.data[0, :, ::2], K[0, :, ::2]) < 1e-6
    assert error(scan.data[0, :, 1::2], 2 * K[0, :, 1::2]) < 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"axes": "y,x"}, "must name each"),
        ({"axes": "time,slice,coil,y,x"}, "must name each"),
        ({"axes": "coil,y,y"}, "twice"),
        ({"axes": "coil,y,width"}, "unknown axis 'width'"),
        ({"axes": "coil,y,time"}, "y and x"),
        ({"axes": "complex,y,x"}, "two real numbers"),
        ({"domain": "fourier"}, "image or kspace"),
        ({"variable": "k"}, "leave out --variable"),
    ],
)
def test_bad_options_are_explained(through_npy, options, cause):
    with pytest.raises(RffastError, match=cause):
        through_npy(K[0], **options)


@pytest.mark.parametrize("shape", [(), (30,), (1, 30), (0, 8)])
def test_an_array_without_a_plane_is_refused(through_npy, shape):
    with pytest.raises(RffastError, match=r"a\.npy.*no (2D plane|image)"):
        through_npy(np.ones(shape))


@pytest.mark.parametrize("shape", [(40, 48), (41, 47)])
@pytest.mark.parametrize(
    "transform",
    [
        np.fft.fft2,
        lambda x: np.fft.fft2(np.fft.ifftshift(x, (-2, -1))),
        lambda x: np.fft.fftshift(np.fft.fft2(x), (-2, -1)),
    ],
    ids=["both in the corner", "DC in the corner", "origin in the corner"],
)
def test_any_shift_convention_gives_the_same_image(through_npy, shape, transform):
    images = with_coils(image(*shape), 4)
    scan = through_npy(transform(images) / np.sqrt(np.prod(shape)))
    assert error(to_image(scan.data[0]), images) < 1e-5
    assert "corner" in scan.notes[-1]


@pytest.mark.parametrize("is_wrapped", [False, True])
def test_an_object_that_reaches_every_edge_is_centred_only_if_it_must_be(through_npy, is_wrapped):
    filling = image(50, 68)[5:45, 10:58]
    k = to_kspace(np.fft.fftshift(filling) if is_wrapped else filling)
    assert error(to_image(through_npy(k).data[0]), filling) < 1e-5


@pytest.mark.parametrize(("shift", "is_noted"), [(-2, False), (-5, True)])
def test_a_peak_off_centre_stays_with_its_mask_and_is_noted_if_far(through_npy, shift, is_noted):
    k = np.roll(K[0, 0], (shift, 1), (0, 1))
    scan = through_npy(k)
    assert np.array_equal(scan.data[0], k)
    assert any(f"({shift}, +1) samples off centre" in note for note in scan.notes) == is_noted


def test_kspace_that_was_rolled_far_keeps_its_size(through_npy):
    assert through_npy(np.roll(K[0], 7, axis=1)).data.shape == K.shape


def test_partial_fourier_without_its_zeros_is_padded(through_npy):
    scan = through_npy(K[0, :, 10:])
    assert np.array_equal(scan.data[0, :, 10:], K[0, :, 10:])
    assert np.flatnonzero(scan.sampled[0, 0, :, 0]).tolist() == list(range(10, 40))


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 1, 2, 0), (0, 3, 1, 2), (1, 3, 2, 0)])
def test_3d_kspace_is_transformed_along_its_fully_sampled_axis(through_npy, order):
    mask = np.random.default_rng(0).random((16, 20)) < 0.4
    mask[6:10, 8:12] = True
    k = kspace_3d() * mask[..., None]
    scan = through_npy(k.transpose(order))
    assert error(scan.data, to_image(k, (-1,)).transpose(3, 0, 1, 2)) < 1e-5
    assert np.array_equal(scan.sampled[0, 0], mask)


def test_3d_kspace_from_a_plain_fftn_gives_the_volume(through_npy):
    expected = np.pad(volume(12, 20, 24), ((2, 2), (0, 0), (0, 0)))
    scan = through_npy(np.fft.fftn(expected, norm="ortho"))
    assert error(to_image(scan.data), expected.transpose(2, 0, 1)) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.3, 4, 1000])
@pytest.mark.parametrize(
    "clean",
    [
        K[0] * (np.arange(40) % 2 == 0)[:, None],
        np.fft.fft2(to_image(K[0])),
        K[0, :, 10:],
        to_kspace(volume(5, 64, 72)),
        kspace_3d(),
    ],
    ids=["lines", "plain fft2", "partial Fourier", "slices", "3D"],
)
def test_spikes_decide_nothing_and_stay_in_the_data(through_npy, clean, size):
    spiky = clean.copy()
    spiky[..., 16, 17] += size * abs(clean).max()
    spiky[0, ..., 18, 5:9] += size * abs(clean).max()
    expected, scan = through_npy(clean), through_npy(spiky)
    assert (scan.domain, scan.axes, scan.notes) == ("kspace", expected.axes, expected.notes)
    assert np.linalg.norm(scan.data) == pytest.approx(np.linalg.norm(spiky), rel=1e-4)


def test_a_mask_guessed_from_zeros_is_noted(through_npy, tmp_path):
    for lines, is_guessed in (np.ones((20, 1)), False), (np.arange(20)[:, None] % 3 > 0, True):
        fastmri = write_fastmri(tmp_path / "a.h5", kspace(ny=20) * lines, (48, 20))
        for scan in read_scan(fastmri), through_npy(kspace_3d() * lines):
            assert ("guessed-mask" in map(kind_of, scan.notes)) == is_guessed


def test_the_many_peaks_of_a_periodic_pattern_are_not_partial_fourier(through_npy):
    points = np.zeros((64, 64))
    points.flat[::37] = 1
    scan = through_npy(np.fft.fft2(points))
    assert (scan.domain, scan.data.shape) == ("kspace", (1, 64, 64))


def test_of_two_axes_on_either_side_of_the_plane_the_longer_is_the_slices(through_npy):
    echoes = kspace(n_slices=10).transpose(0, 2, 3, 1)[..., None, :] * [[1], [0.5]]
    scan = through_npy(echoes)
    assert scan.axes[1:] == ("slice", "coil", "y", "x")
    assert scan.data.shape == (2, 10, 4, 40, 48)
