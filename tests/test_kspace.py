"""Decisions about k-space, which no spike may sway."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skimage.data import shepp_logan_phantom

from mri_rffast.errors import kind_of
from mri_rffast.fourier import to_image, to_kspace
from mri_rffast.kspace import (
    centring_notes,
    clip_spikes,
    find_peak,
    is_partial_fourier,
    partial_fourier_padding,
    readout_magnitudes,
    tolerance,
    wrapped_axes,
)

N = 80
KSPACE = to_kspace(shepp_logan_phantom()[::5, ::5] * np.array([1, 0.5j])[:, None, None])
OFFSETS = np.arange(N) - N // 2
MASKS = {
    "full": np.ones((N, N), bool),
    "lines": np.broadcast_to(((OFFSETS % 4 == 0) | (abs(OFFSETS) < 5))[:, None], (N, N)),
    "points": (np.random.default_rng(0).random((N, N)) < 0.2)
    | (np.hypot(OFFSETS[:, None], OFFSETS) < 5),
}
outside_the_peak = st.integers(0, N - 1).filter(lambda index: abs(index - N // 2) > 8)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    mask=st.sampled_from(sorted(MASKS)),
    y=outside_the_peak,
    x=st.integers(0, N - 1),
    length=st.integers(1, 8),
    size=st.floats(0.3, 1000),
    n_coils=st.integers(1, 2),
    roll=st.tuples(st.integers(0, N), st.integers(0, N)),
)
def test_a_spike_is_cut_down_and_dc_stays_the_peak(mask, y, x, length, size, n_coils, roll):
    kspace = KSPACE * MASKS[mask]
    kspace[:n_coils, y, x : x + length] += size * abs(KSPACE).max()
    rolled = np.roll(kspace, roll, (1, 2))
    before = rolled.copy()
    clipped = abs(np.roll(clip_spikes(rolled), np.negative(roll), (1, 2)))
    assert np.array_equal(rolled, before)
    assert clipped[0].argmax() == clipped[1].argmax() == N * (N // 2) + N // 2
    assert clipped[0, y, x : x + length].max() < 0.15 * abs(KSPACE).max()


@pytest.mark.parametrize("roll", [0, 13, N // 2])
@pytest.mark.parametrize("length", [1, 4])
def test_a_burst_along_one_axis_is_cut_down(roll, length):
    profile = np.linalg.norm(KSPACE[0], axis=1)
    profile[10 : 10 + length] = 1000 * profile.max()
    assert clip_spikes(np.roll(profile, roll), (0,)).argmax() == (N // 2 + roll) % N


def test_the_dc_of_scattered_points_is_left_alone():
    points = to_kspace(np.random.default_rng(0).random((N, N)) < 0.1)
    for kspace in (points, np.zeros((3, 4)), np.zeros((0, 4))):
        assert np.array_equal(clip_spikes(kspace), kspace)


@pytest.mark.parametrize("place", [0, 17, N // 2])
def test_a_spike_anywhere_on_an_outer_readout_is_cut_down(place):
    readouts = KSPACE[:, 3:5].swapaxes(0, 1).copy()
    readouts[0, 0, place] = abs(KSPACE).max()
    assert readout_magnitudes(readouts).max() < 0.1 * abs(KSPACE).max()


@pytest.mark.parametrize("corner", [(), (-2,), (-1,), (-2, -1)])
@pytest.mark.parametrize("spike", [(0, 0), (N // 2, N // 2), (4, 60)])
@pytest.mark.parametrize("mask", sorted(MASKS))
def test_dc_is_found_in_the_middle_or_the_corner_despite_a_spike(corner, spike, mask):
    kspace = np.fft.ifftshift(KSPACE * MASKS[mask], corner) if corner else KSPACE * MASKS[mask]
    kspace[:, *spike] += 1000 * abs(KSPACE).max()
    peak = find_peak(kspace)
    assert (peak.corner_axes, peak.offset) == (corner, (0, 0))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_only_a_peak_far_off_centre_gets_a_note(scale):
    def notes_for(shift):
        moved = np.roll(KSPACE, (N // 2 - 2, shift), (1, 2))
        peak = find_peak((scale * moved).astype(np.complex64))
        return centring_notes(peak.corner_axes, peak.echo_offset, peak.power.shape)

    assert list(map(kind_of, notes_for(tolerance(N)))) == ["corner"]
    notes = notes_for(tolerance(N) + 1)
    assert list(map(kind_of, notes)) == ["corner", "off-centre"]
    assert f"(-2, +{tolerance(N) + 1})" in notes[1]


@pytest.mark.parametrize("n_points", [1, 2, 3, 50])
def test_the_flat_kspace_of_a_few_points_has_no_dc_in_the_corner(n_points):
    for rng in map(np.random.default_rng, range(20)):
        image = np.zeros((32, 32))
        image.flat[rng.choice(image.size, n_points)] = rng.normal(size=n_points)
        assert find_peak(to_kspace(image)).corner_axes == ()


@pytest.mark.parametrize("axes", [(), (-2, -1)])
def test_an_object_across_the_edges_is_found(axes):
    power = abs(to_image(KSPACE[0])) ** 2
    assert wrapped_axes(np.fft.fftshift(power, axes) if axes else power, True) == axes


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (slice(None), False),
        (slice(10, -10), False),
        (slice(7, None, 8), False),
        (slice(10, None), True),
        (slice(None, 60, 2), True),
    ],
)
def test_only_a_margin_on_one_side_is_partial_fourier(rows, expected):
    mask = np.zeros((N, N), bool)
    mask[rows] = True
    assert is_partial_fourier(mask) == is_partial_fourier(mask.T) == expected


def test_only_kspace_that_was_cut_short_is_padded():
    assert partial_fourier_padding(find_peak(KSPACE[:, 20:]), -2) == (20, 0)
    assert partial_fourier_padding(find_peak(KSPACE[:, 20:]), -1) == (0, 0)
    assert partial_fourier_padding(find_peak(np.roll(KSPACE, 15, 1)), -2) == (0, 0)


def test_dc_between_skipped_lines_is_no_spike():
    kspace = KSPACE * (OFFSETS % 4 == 0)[:, None]
    for stored in kspace, to_kspace(to_image(kspace)):
        assert np.array_equal(clip_spikes(stored)[:, N // 2, N // 2], stored[:, N // 2, N // 2])
