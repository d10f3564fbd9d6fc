import base64
import time
import tracemalloc
import zlib
from dataclasses import replace

import numpy as np
import pydicom
import pytest

from mri_rffast import RffastError, RffastWarning, write_scan
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.io.scan import Origin, Scan
from mri_rffast.recon.reconstruct import reconstruct
from mri_rffast.sampling.design import design_mask
from mri_rffast.workflow.examples import head_scan, shepp_logan
from mri_rffast.workflow.scan_reconstruction import reconstruct_scan
from mri_rffast.workflow.simulation import smooth_phase

pytestmark = pytest.mark.filterwarnings("ignore::mri_rffast.RffastWarning")

SHAPE = (64, 64)
HEAD = head_scan().data[0].reshape(64, 4, 64, 4).mean(axis=(1, 3))
COMPLEX_HEAD = (HEAD * smooth_phase(SHAPE, 1)).astype(np.complex64)
KSPACE = to_kspace(COMPLEX_HEAD)
MASK = design_mask(SHAPE, 3)


def stack(*planes, domain="image", **fields):
    axes = ("slice", "y", "x") if planes[0].ndim == 2 else ("slice", "coil", "y", "x")
    return Scan(np.stack(planes), axes, domain, **fields)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def test_a_magnitude_image_is_simulated_and_called_optimistic():
    result = reconstruct_scan(stack(HEAD, HEAD.T), acceleration=3)
    summary = result.summary
    assert (summary.mode, summary.optimistic) == ("simulated", True)
    assert any("optimistic" in line for line in summary.notes)
    assert summary.sampled_share == round(64 * 64 / 3) / 64**2
    assert result.scan.data.dtype == np.float32
    error = result.scan.data - [HEAD, HEAD.T]
    assert summary.scores.psnr == pytest.approx(
        20 * np.log10(HEAD.max() / np.sqrt(np.mean(error**2)))
    )
    assert summary.scores.psnr > summary.zero_filled.psnr


def test_full_kspace_is_simulated_from_the_masks_samples_alone():
    result = reconstruct_scan(stack(KSPACE, domain="kspace"), mask=MASK, method="zero-filled")
    assert (result.summary.mode, result.summary.optimistic) == ("simulated", False)
    assert_close(result.scan.data[0], to_image(KSPACE * MASK.array))
    assert result.summary.scores.psnr == pytest.approx(result.summary.zero_filled.psnr)


def test_each_plane_is_reconstructed_from_its_own_samples():
    masks = [MASK.array, np.zeros(SHAPE, bool), design_mask(SHAPE, 2, lines=True).array]
    result = reconstruct_scan(stack(*(KSPACE * mask for mask in masks), domain="kspace"))
    assert (result.summary.mode, result.summary.scores) == ("measured", None)
    assert [plane.sampled_share for plane in result.summary.planes] == [m.mean() for m in masks]
    for at in 0, 2:
        assert_close(result.scan.data[at], reconstruct(KSPACE, masks[at]).image)
    assert not result.scan.data[1].any()
    assert any(line.startswith("slice 1: no sample") for line in result.summary.notes)


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_given_mask_brings_its_stages_to_measured_kspace(filler):
    phantom, mask = shepp_logan((256, 256)), design_mask((256, 256), 4)
    scan = stack(np.where(mask.array, to_kspace(phantom), filler), domain="kspace")
    result = reconstruct_scan(scan, mask=mask)
    assert (result.summary.mode, result.summary.exact) == ("measured", True)
    assert_close(result.scan.data[0], phantom)


def test_a_measured_zero_counts_when_a_mask_is_given():
    kspace = KSPACE * MASK.array
    kspace[30, 30] = 0
    result = reconstruct_scan(stack(kspace, domain="kspace"), mask=MASK)
    assert result.summary.sampled_share == MASK.array.mean()
    assert abs(to_kspace(result.scan.data[0])[30, 30]) < 1e-3 * abs(KSPACE[30, 30])


def test_another_scans_mask_is_warned_of():
    scan = stack(KSPACE * MASK.array, domain="kspace")
    with pytest.warns(RffastWarning) as caught:
        reconstruct_scan(scan, mask=design_mask(SHAPE, 2, lines=True), method="zero-filled")
    assert any("is this the mask" in str(warning.message) for warning in caught)


def test_samples_that_the_file_calls_unmeasured_are_never_read():
    scan = stack(np.where(MASK.array, KSPACE, np.nan), domain="kspace", sampled=MASK.array)
    for mask in None, np.ones(SHAPE, bool):
        result = reconstruct_scan(scan, mask=mask, method="zero-filled")
        assert_close(result.scan.data[0], to_image(KSPACE * MASK.array))


def test_undersampled_kspace_is_not_thinned_further():
    scan = stack(KSPACE * MASK.array, domain="kspace")
    summary = reconstruct_scan(scan, acceleration=8, method="zero-filled").summary
    assert summary.sampled_share == MASK.array.mean()
    assert any("--accel" in line for line in summary.notes)


def test_partial_fourier_is_measured_unless_a_simulation_is_asked_for():
    scan = stack(KSPACE * (np.arange(64) >= 16)[:, None], domain="kspace")
    assert reconstruct_scan(scan, method="zero-filled").summary.mode == "measured"
    summary = reconstruct_scan(scan, acceleration=3, method="zero-filled").summary
    assert summary.mode == "simulated"
    assert summary.acceleration == pytest.approx(3.5, abs=0.2)


def test_zero_padding_does_not_count_towards_the_speed_asked_for():
    scan = stack(np.pad(KSPACE, ((32, 32), (8, 9))), domain="kspace")
    summary = reconstruct_scan(scan, acceleration=3, method="zero-filled").summary
    assert summary.sampled_share == MASK.n_samples / (128 * 81)
    assert any("3.00x faster than the source" in line for line in summary.notes)


def test_oversampling_is_cropped_from_the_result():
    scan = stack(KSPACE, domain="kspace", _origin=Origin("raw", (), view=(32, 64)))
    result = reconstruct_scan(scan, acceleration=1)
    assert_close(result.scan.data[0], COMPLEX_HEAD[16:48])
    assert result.summary.shape == (1, 32, 64)


@pytest.mark.parametrize("view", [None, (32, 64)])
def test_the_error_map_shares_the_dicom_study_of_its_image(tmp_path, view):
    scan = stack(KSPACE, domain="kspace", _origin=Origin("raw", (), view=view))
    result = reconstruct_scan(scan, acceleration=1, error_map=True)
    write_scan(result.scan, tmp_path / "image")
    write_scan(result.error_map, tmp_path / "error")
    files = [pydicom.dcmread(path) for path in tmp_path.glob("*/*.dcm")]
    assert len({one.SeriesInstanceUID for one in files}) == 3
    assert len({(one.StudyInstanceUID, one.FrameOfReferenceUID) for one in files}) == 1


def test_acceleration_one_returns_the_source_untouched():
    data = np.arange(2 * 3 * 5 * 7, dtype=np.int16).reshape(2, 3, 5, 7) - 9
    scan = Scan(data, ("echo", "slice", "y", "x"), affine=np.diag([1.0, 2, 3, 1]))
    result = reconstruct_scan(scan, acceleration=1)
    assert result.summary.mode == "converted"
    np.testing.assert_array_equal(result.scan.data, data, strict=True)
    np.testing.assert_array_equal(result.scan.affine, scan.affine)


def test_coils_are_combined_as_a_root_sum_of_squares():
    scan = stack(np.stack([3 * KSPACE, 4j * KSPACE]), domain="kspace")
    assert_close(reconstruct_scan(scan, acceleration=1).scan.data[0], 5 * HEAD)
    result = reconstruct_scan(scan, acceleration=2)
    assert (result.scan.axes, result.summary.n_coils) == (("slice", "y", "x"), 2)
    assert result.summary.scores.error < result.summary.zero_filled.error


def test_every_echo_and_time_point_keeps_its_place():
    weights = np.arange(1.0, 13).reshape(2, 3, 2, 1, 1)
    scan = Scan(weights * HEAD, ("echo", "time", "slice", "y", "x"))
    data = reconstruct_scan(scan, method="zero-filled").scan.data
    assert_close(data, weights * data[0, 0, 0])


def test_negative_values_keep_their_sign():
    signed = shepp_logan((256, 256)) - 0.5
    assert_close(reconstruct_scan(stack(signed), add_phase=False).scan.data[0], signed)


def test_added_phase_and_noise_make_a_simulation_harder():
    plain, turned, noisy = (
        reconstruct_scan(stack(HEAD), acceleration=2, **added).summary.scores.psnr
        for added in ({}, {"add_phase": True}, {"add_phase": True, "add_noise": 0.05})
    )
    assert plain > turned > noisy


def test_the_result_depends_on_the_seed_and_not_on_the_workers():
    scan, steps = stack(HEAD, HEAD.T, HEAD[::-1]), []
    one = reconstruct_scan(scan, add_noise=0.02, workers=1, progress=lambda *at: steps.append(at))
    two, other = (reconstruct_scan(scan, add_noise=0.02, workers=2, seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(one.scan.data, two.scan.data)
    assert not np.array_equal(one.scan.data, other.scan.data)
    assert steps == [(0, 3), (1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_scaling_the_source_scales_the_result_alone(factor):
    plain, scaled = (
        reconstruct_scan(stack(COMPLEX_HEAD * np.float32(by)), add_noise=0.01) for by in (1, factor)
    )
    assert scaled.summary.scores.psnr == pytest.approx(plain.summary.scores.psnr, abs=0.05)
    assert np.linalg.norm(scaled.scan.data / factor - plain.scan.data) < 0.01 * np.linalg.norm(HEAD)


@pytest.mark.slow
def test_planes_never_call_a_prior_at_once_and_share_one_note():
    inside, crowds = [], []

    def prior(image, sigma):
        inside.append(sigma)
        time.sleep(0.001)
        crowds.append(len(inside))
        inside.pop()
        return image

    result = reconstruct_scan(stack(COMPLEX_HEAD, COMPLEX_HEAD.T), prior=prior, workers=2)
    assert set(crowds) == {1}
    assert sum("prior's share" in note for note in result.summary.notes) == 1
    assert result.scan.settings["prior"] is True


def test_empty_planes_spoil_no_figure():
    summary = reconstruct_scan(stack(0 * COMPLEX_HEAD, COMPLEX_HEAD)).summary
    assert summary.estimated_error == pytest.approx(summary.planes[1].estimated_error)
    assert summary.scores.error == pytest.approx(summary.planes[1].scores.error)
    assert not summary.exact


def test_a_transposed_mask_is_turned_with_a_note():
    mask = design_mask((48, 64), 2)
    summary = reconstruct_scan(stack(HEAD[:, :48]), mask=mask, method="zero-filled").summary
    assert any("transposed" in line for line in summary.notes)


@pytest.mark.parametrize("turn", [np.transpose, np.fft.ifftshift])
def test_a_mask_in_another_layout_is_matched_to_the_measured_samples(turn):
    scan = stack(KSPACE * MASK.array, domain="kspace")
    result = reconstruct_scan(scan, mask=turn(MASK.array), method="zero-filled")
    assert_close(result.scan.data[0], to_image(KSPACE * MASK.array))
    assert any(line.startswith("the mask") for line in result.summary.notes)


def test_the_result_records_its_mask():
    record = reconstruct_scan(stack(HEAD), mask=MASK, method="zero-filled").scan.settings["mask"]
    bits = np.frombuffer(zlib.decompress(base64.b64decode(record["bits"])), np.uint8)
    np.testing.assert_array_equal(np.unpackbits(bits).reshape(record["shape"]), MASK.array)


@pytest.mark.slow
def test_nothing_the_size_of_the_volume_is_made_but_the_result():
    scan = stack(*[COMPLEX_HEAD] * 200)
    reconstruct_scan(replace(scan, data=scan.data[:1]), method="zero-filled")
    tracemalloc.start()
    try:
        reconstruct_scan(scan, method="zero-filled", workers=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.4 * scan.data.nbytes


@pytest.mark.parametrize(
    ("scan", "options", "cause"),
    [
        (HEAD, {}, "give a Scan"),
        (stack(HEAD, HEAD * np.nan), {}, "slice 1 holds NaN"),
        (stack(KSPACE * np.nan, domain="kspace"), {"acceleration": 1}, "NaN"),
        (stack(np.where(MASK.array, np.nan, KSPACE), domain="kspace"), {"mask": MASK}, "NaN"),
        (stack(0 * KSPACE, domain="kspace"), {}, "no sample"),
        (stack(HEAD), {"acceleration": "4"}, "acceleration"),
        (stack(HEAD), {"mask": MASK, "acceleration": 2}, "a mask fixes"),
        (stack(HEAD), {"workers": 0}, "workers"),
    ],
)
def test_bad_input_names_its_cause(scan, options, cause):
    with pytest.raises(RffastError, match=cause):
        reconstruct_scan(scan, **options)


def test_an_echo_off_centre_is_noted_only_where_there_was_one():
    moved = np.roll(KSPACE, 6, axis=0)
    for scan in (stack(moved, domain="kspace"), stack(to_image(moved))):
        notes = reconstruct_scan(scan, mask=MASK).summary.notes
        assert any("off centre" in note for note in notes) == (scan.domain == "kspace")
